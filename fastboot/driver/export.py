"""Replicate weights written out, for other software."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np

from fastboot import limits
from fastboot.arrays import Floats, Ints
from fastboot.designs.design import Design, batch_of
from fastboot.driver.request import Request
from fastboot.engine.sample import Sample
from fastboot.errors import InputError, ResamplingWarning
from fastboot.estimators.base import Domains, Estimator
from fastboot.estimators.of_totals import OfTotals
from fastboot.methods.base import Method
from fastboot.methods.replication import Replication, blocks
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
        domains = Domains(sample.columns.n_rows)
        return [OfTotals(["the weights"], sample, domains, [None], lambda sums: sums)]


def export_request(design: Design, method: Method | None, threads: Any = None) -> Request:
    batch = batch_of(design)
    request = Request.of(batch, _WeightSum(), method, "design", threads)
    if not isinstance(request.method, Replication):
        raise InputError(f"{request.method!r} has no replicate weights.")
    if batch.layout.inside is not None:
        raise InputError(
            "Weights cannot carry a subpopulation. Export the design as it was before `where`."
        )
    if any(step._imputes for step in batch.adjustments):
        raise InputError(
            "Weights alone cannot carry the variance due to imputing; export before impute."
        )
    return replace(request, method=request.method._changed(interval=None))


class WeightStream:
    """Final replicate weights, a slab of rows at a time. Undefined replicates are left out."""

    def __init__(self, design: Design, request: Request, rng: Rng, limit: limits.Limit) -> None:
        batch, self._request, self.seed = batch_of(design), request, request.seed(rng)
        self.method = cast(Replication, request.method)
        self.rows = batch.layout.observed(np.arange(batch.layout.width)[None])[0]
        bound = request.bind(batch, as_keys(self.seed or 0))
        limit.check(len(self.rows) * bound.scheme.n_replicates)
        estimates, findings, (found,) = bound.answer(batch, keep=limits.STORED.most)
        self._sample, scheme = found.sample, found.sample.scheme  # with any added replicates
        limit.check(len(self.rows) * scheme.n_replicates)
        with np.errstate(all="ignore"):
            self.full_weights = found.sample.final[0].copy()
        self._defined = np.isfinite(estimates.replicates[0, 0])
        self.rscales, self.df = scheme.coefficients[0, self._defined], float(scheme.df[0])
        if len(self.rscales) < 2:
            raise InputError(
                "There are no replicates to export: the sample is a census, or they all failed."
            )
        self.scale = float(scheme.scale[0]) / (len(self.rscales) - 1 if scheme.is_bootstrap else 1)
        for message in in_words(each for each in findings if each.code not in ABOUT_THE_SUM):
            warnings.warn(message, ResamplingWarning, stacklevel=3)

    def slabs(self) -> Iterator[tuple[slice, Floats]]:
        """(positions in `rows`, their weights in every replicate)."""
        sample, n_replicates = self._sample, len(self._defined)
        step = max(1, VALUES_AT_A_TIME // n_replicates)
        for start in range(0, len(self.rows), step):
            rows = np.arange(start, min(start + step, len(self.rows)))
            slab = np.empty((n_replicates, len(rows)))
            with self._request.using_threads(sample.layout), np.errstate(all="ignore"):
                weights = sample.weights.rows(rows[None])
                for block in blocks(sample.scheme, 8 * len(rows) + sample.full.n_bytes, 0.0):
                    slab[block.replicates] = weights(block)[0]
            yield slice(start, start + len(rows)), slab[self._defined].T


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
    >>> import fastboot as fb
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
        Replicates in which an adjustment fails are left out, with a warning.

    Examples
    --------
    >>> import fastboot as fb
    >>> fb.replicate_weights(fb.Survey({"w": [2, 4, 6]}, weights="w"), fb.Jackknife()).weights
    array([[0., 3., 3.],
           [6., 0., 6.],
           [9., 9., 0.]])
    """
    stream = WeightStream(design, export_request(design, method, threads), rng, limits.STORED)
    weights = np.empty((len(stream.rows), len(stream.rscales)), order="F")
    for rows, slab in stream.slabs():
        weights[rows] = slab
    return ExportedWeights(
        weights,
        stream.full_weights,
        stream.rows.copy(),
        stream.scale,
        stream.rscales,
        stream.method.center,
        stream.df,
        stream.method,
        stream.seed,
    )
