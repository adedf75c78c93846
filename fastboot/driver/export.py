"""Replicate weights written out, for other software."""

import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from pathlib import Path
from typing import Any, cast

import numpy as np

from fastboot import checks, limits
from fastboot.arrays import Floats, Ints
from fastboot.designs.design import Design, batch_of, design_columns
from fastboot.designs.supplied import ReplicateWeights
from fastboot.driver.request import Request
from fastboot.engine import Block, PerBlock, Sample
from fastboot.errors import InputError, warn
from fastboot.estimators.base import Domains, Estimator, InTotals
from fastboot.estimators.of_totals import OfTotals
from fastboot.files.atomic import PathLike
from fastboot.frozen import lazy
from fastboot.kernels import _formulas
from fastboot.limits import Limit
from fastboot.methods.base import Method
from fastboot.methods.fit import are_too_many
from fastboot.methods.replication import Replication, blocks
from fastboot.methods.stand_ins import STEP
from fastboot.progress import reporting
from fastboot.results.findings import Code, in_words
from fastboot.rules.table import Fact
from fastboot.seeds import Rng, as_keys
from fastboot.statistics.base import Statistic

VALUES_AT_A_TIME = 4_000_000
ABOUT_THE_SUM = Code.NO_SE, Code.DOUBT  # and not about the weights


class _WeightSum(Statistic):
    """What an export estimates, to learn which replicates are defined and what is in doubt."""

    y: Sequence[str] = field(default=(), init=False)
    _facts = (Fact.EXPORTED,)

    def _prepare(self, sample: Sample) -> Sequence[Estimator]:
        total = InTotals(_formulas.TOTAL, [None], [slice(1)])
        return [OfTotals(["the weights"], Domains(sample), total)]


def export_request(design: Design, method: Method | None, threads: Any = None) -> Request:
    batch = batch_of(design)
    request = Request.of(batch, _WeightSum(), method, "design", threads)
    if not isinstance(request.method, Replication):
        raise InputError(f"{request.method!r} has no replicate weights.")
    if batch.layout.inside is not None:
        raise InputError("Weights cannot carry a subpopulation. Export before `where`.")
    if batch.layout.supplied and batch.layout.supplied.row_scale is not None:
        raise InputError(
            "One set of weights has one scale, but these rows differ in theirs or have no "
            "replicates. Export the rows of one year or country."
        )
    if any(step._imputes for step in batch.adjustments):
        raise InputError("Weights cannot carry the variance due to imputing. Export before impute.")
    return replace(request, method=request.method._changed(interval=None))


class WeightBlocks:
    """What `weight_blocks` returns. It can be gone through any number of times.

    Attributes
    ----------
    weights
        The full sample's, after every adjustment.
    rows, scale, rscales, center, df, method, seed
        As in `ExportedWeights`.
    """

    _size = 1  # replicates in a block

    def __init__(
        self, design: Design, method: Method | None, rng: Rng, threads: Any, limit: Limit | None
    ) -> None:
        if held := (batch := batch_of(design)).held:
            method, rng = held.or_given(method, rng)
        self._request = request = export_request(design, method, threads)
        self.seed, check = request.seed(rng), limit.check if limit else int
        self.method = cast(Replication, request.method)
        self.center, layout = self.method.center, batch.layout
        self.rows = layout.observed(np.arange(layout.width)[None])[0]
        bound = request.bind(batch, as_keys(self.seed or 0))
        check(len(self.rows) * bound.scheme.n_replicates)
        estimates, findings, (found,) = bound.answer(batch, keep=limits.STORED.most)
        self._sample, scheme = found.sample, found.sample.scheme  # with any added replicates
        check(len(self.rows) * scheme.n_replicates)
        with np.errstate(all="ignore"):
            self.weights = found.sample.final[0].copy()
        self._defined = np.isfinite(estimates.replicates[0, 0])
        self.rscales, self.df = scheme.coefficients[0, self._defined], float(scheme.df[0])
        self._batch, self._scheme = batch, bound.scheme
        if are_too_many((~self._defined).sum(), self._defined.sum(), scheme.is_bootstrap):
            reasons = "; ".join(found.log.failures)
            raise InputError(f"Replicates fail that may carry much of a variance: {reasons}.")
        if len(self.rscales) < 2:
            raise InputError("There are no replicates to export: the sample is a census.")
        self.scale = float(scheme.scale[0]) / (len(self.rscales) - 1 if scheme.is_bootstrap else 1)
        for message in in_words(each for each in findings if each.code not in ABOUT_THE_SUM):
            warn(message)

    @lazy
    def _shrunk(self) -> PerBlock:
        weights = self._batch.sample(self._scheme.shrunk(STEP)).weights.rows()
        weights(Block())  # replicates start from the full sample's solution
        return weights

    def _replicates(self) -> Iterator[Floats]:
        """A few at a time: (replicates, rows). One that fails is linearised, or else left out."""
        sample, weights = self._sample, self._sample.weights.rows()
        for block in blocks(sample.scheme, 8 * len(self.rows) + sample.full.n_bytes, 0.0):
            with self._request.using_threads(sample.layout), np.errstate(all="ignore"):
                found = weights(block)[0]
                if (is_lost := np.isnan(found[:, 0])).any():
                    near = self._shrunk(Block(block.start, block.size))[0, is_lost]
                    found = found.copy()  # a prepared design's are read-only
                    found[is_lost] = sample.final + (near - sample.final) / STEP
            yield found[self._defined[block.replicates]]

    def __iter__(self) -> Iterator[Floats]:
        each = chain.from_iterable(self._replicates())
        while some := list(islice(each, self._size)):
            yield np.array(some).T

    def __len__(self) -> int:
        return -(-len(self.rscales) // self._size)

    def _matrix(self) -> Floats:
        found, done = np.empty((len(self.rscales), len(self.rows))), 0
        for some in self._replicates():
            found[done : (done := done + len(some))] = some
        return found.T

    def _slabs(self, folder: Path) -> Iterator[tuple[slice, Floats]]:
        """(positions in `rows`, their weights in every replicate); through a file, if many."""
        n_rows, n_replicates = len(self.rows), len(self.rscales)
        if n_rows <= (step := max(1, VALUES_AT_A_TIME // n_replicates)):
            yield slice(0, n_rows), self._matrix()
            return
        with tempfile.TemporaryFile(dir=folder) as file:
            for some in self._replicates():
                file.write(some.data)
            for start in range(0, n_rows, step):
                slab = np.empty((n_replicates, min(step, n_rows - start)))
                for k, weights in enumerate(slab):
                    file.seek(8 * (k * n_rows + start))
                    file.readinto(weights.data)
                yield slice(start, start + slab.shape[1]), slab.T


@dataclass(frozen=True, eq=False, repr=False)
class ExportedWeights:
    """What `replicate_weights` returns.

    The variance is ``scale * sum(rscales * (replicate estimate - centre)**2)``.

    Attributes
    ----------
    weights, full_weights
        Rows x replicates, and the full sample's. Both are after every adjustment.
    rows
        The rows of the data that they belong to: all, or the second phase.
    scale, rscales
        The overall scale, and one coefficient for each replicate.
    center
        "estimate", or the replicates' "mean".
    df, method, seed
        The degrees of freedom, and how the weights were made. `seed` is None if none is needed.

    Examples
    --------
    >>> y = [1, 3, 8]
    >>> found = fb.replicate_weights(fb.Survey({"y": y}), fb.Jackknife())
    >>> deviations = y @ found.weights - y @ found.full_weights
    >>> print(round(found.scale * found.rscales @ deviations**2, 6))
    39.0
    """

    weights: Floats
    full_weights: Floats
    rows: Ints
    scale: float
    rscales: Floats
    center: str
    df: float
    method: Method
    seed: int | None

    def __repr__(self) -> str:
        n_rows, n_replicates = self.weights.shape
        return (
            f"<{n_replicates:,} replicate weights for {n_rows:,} rows from {self.method!r}: "
            f"scale {self.scale:.6g}, center {self.center!r}, df {self.df:g}>"
        )


def replicate_weights(
    design: Design, method: Method | None = None, *, rng: Rng = None, threads: int | None = None
) -> ExportedWeights:
    """The final weights of every replicate, as `estimate` uses them with the same `rng`.

    To write them to a file without holding them all, use `write_weights`.

    Parameters
    ----------
    design
        With any adjustments but `impute`, whose variance no weights can carry.
    method
        A replication method; by default, the one that `estimate` takes for a total.
    rng, threads
        As in `estimate`.

    Returns
    -------
    ExportedWeights
        Where an adjustment fails in a replicate, it is linearised there, with a warning.

    Examples
    --------
    >>> fb.replicate_weights(fb.Survey({"w": [2, 4, 6]}, weights="w"), fb.Jackknife()).weights
    array([[0., 3., 3.],
           [6., 0., 6.],
           [9., 9., 0.]])
    """
    stream = WeightBlocks(design, method, rng, threads, limits.STORED)
    how = stream.scale, stream.rscales, stream.center, stream.df, stream.method, stream.seed
    return ExportedWeights(stream._matrix(), stream.weights, stream.rows, *how)


def weight_blocks(
    design: Design,
    method: Method | None = None,
    *,
    size: int = 50,
    rng: Rng = None,
    threads: int | None = None,
) -> WeightBlocks:
    """The weights of `replicate_weights` as arrays (rows, at most `size`), however many they are.

    Refit any model under each column. The variance is
    ``scale * sum(rscales * (replicate estimate - centre)**2)``.

    Parameters
    ----------
    design, method, rng, threads
        As in `replicate_weights`.
    size
        The most replicates in a block.

    Examples
    --------
    >>> blocks = fb.weight_blocks(fb.Survey({"y": [1, 3, 8]}), size=2)
    >>> [block.shape for block in blocks], blocks.center
    ([(3, 2), (3, 1)], 'estimate')
    """
    size, found = checks.integer("size", size, 1), WeightBlocks(design, method, rng, threads, None)
    found._size = size
    return found


def write_weights(
    design: Design,
    method: Method | None,
    path: PathLike,
    *,
    keep: checks.Names | None = None,
    overwrite: bool = False,
    rng: Rng = None,
    threads: int | None = None,
    progress: Any = None,
) -> None:
    """Write a design's replicate weights, after every adjustment, to a file for other software.

    The weights are those of `replicate_weights`, streamed so that they are never all in memory.
    The scale, coefficients, centre and degrees of freedom go to the same name plus ".json".

    Parameters
    ----------
    design : Survey, TwoPhase or ReplicateWeights
        A two-phase design gives its second-phase rows. One with imputation is refused.
    method : Method or None
        A jackknife, BRR or a bootstrap; None for the design's default.
    path : str or Path
        A name that ends in .csv or .parquet. An earlier export there is replaced, on success.
    keep : str or list of str, optional
        The data columns to write beside the weights. By default all but those that declare the
        design, such as its strata and PSUs, which replicate weights are published to hide.
    overwrite : bool, default False
        Whether to replace any other file of that name.
    rng, threads, progress
        As in `estimate`, which uses the same replicates under the same seed.

    See Also
    --------
    read_weights, replicate_weights

    Examples
    --------
    >>> import pathlib, tempfile
    >>> design = fb.Survey({"y": [1, 3], "w": [10, 10]}, weights="w")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "weights.csv")
    ...     fb.write_weights(design, fb.Jackknife(), path, keep="y")
    ...     print(path.read_text().strip())
    row,y,full_weight,rep_1,rep_2
    0,1,10.0,0.0,20.0
    1,3,10.0,20.0,0.0
    """
    from fastboot.driver import weights_file as weights

    table = batch_of(design).columns.table
    hidden = set(design_columns(design))
    names = [name for name in table.names if name not in hidden]
    names = names if keep is None else list(checks.optional_names("keep", keep))
    may_replace = weights.check_destination(Path(path), names, checks.flag("overwrite", overwrite))
    stream = WeightBlocks(design, method, rng, threads, limits.EXPORTED)
    with reporting(progress, "Rows") as report:
        weights.write(stream, table, names, Path(path), may_replace, report)


def read_weights(path: PathLike) -> ReplicateWeights:
    """Read the design in a file that `write_weights` or ``fastboot weights`` wrote.

    Parameters
    ----------
    path : str or Path
        The .csv or .parquet file. Its description, of the same name plus ".json", must lie beside
        it, and is refused if it belongs to other weights.

    Returns
    -------
    ReplicateWeights
        All the file's columns, with the stored scale, coefficients, centre and degrees of freedom.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> data = {"y": [1, 3, 10, 16], "h": [1, 1, 2, 2], "w": [10] * 4}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "weights.csv")
    ...     fb.write_weights(fb.Survey(data, weights="w", strata="h"), fb.Jackknife(), path)
    ...     design = fb.read_weights(path)
    >>> print(fb.estimate(design, fb.Total("y")).se.round(3))
    [63.246]
    """
    from fastboot.driver import weights_file as weights

    return weights.read(Path(path))
