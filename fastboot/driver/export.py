"""Replicate weights written out, for other software."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastboot import limits
from fastboot.arrays import Floats, Ints
from fastboot.designs.design import Design, batch_of
from fastboot.driver.estimate import check_method, seed_for, work
from fastboot.engine.log import Log
from fastboot.engine.weights.base import Terms
from fastboot.errors import InputError, ResamplingWarning
from fastboot.methods.base import Method
from fastboot.methods.replication import Replication, blocks
from fastboot.results.findings import SCALE_IS_KEPT, failure_reasons, raise_if_fatal
from fastboot.rules.choice import default_replication
from fastboot.seeds import Rng, as_keys
from fastboot.threads import threads_for

VALUES_AT_A_TIME = 4_000_000


class WeightStream:
    """Final replicate weights, a slab of rows at a time. Undefined replicates are left out."""

    def __init__(
        self, design: Design, method: Method | None, rng: Rng, threads: Any = None
    ) -> None:
        batch = batch_of(design)
        method = default_replication(batch.layout) if method is None else check_method(method)
        if not isinstance(method, Replication):
            raise InputError(f"{method!r} has no replicate weights.")
        if batch.layout.inside is not None:
            raise InputError(
                "Weights cannot carry a subpopulation. Export the design as it was before `where`."
            )
        self.method = method
        self.seed = seed_for(method, rng)
        self._threads = (threads, work(batch, method))
        with threads_for(*self._threads), np.errstate(all="ignore"):
            scheme = method._checked_scheme(batch.layout, as_keys(self.seed or 0))
            self._sample = sample = batch.sample(scheme)
            drawn = scheme.weights
            self._scheme = scheme = sample.scheme  # an adjustment may have added replicates
            if sample.imputations:
                raise InputError(
                    "Weights alone cannot carry the variance due to imputing; export before impute."
                )
            limits.WORK.check(sample.columns.n_rows * scheme.n_replicates)
            log, sums = Log(1), sample.weights.totals(Terms([None]))
            self.full_weights = sample.final[0].copy()
            log.record(sample.full)
            raise_if_fatal(log)
            self._defined = np.ones(scheme.n_replicates, bool)
            for block in blocks(scheme, sample.full.n_bytes, 0.0):
                self._defined[block.replicates] = np.isfinite(sums(block)).ravel()
                log.record(block)
        self.rows = batch.layout.observed(np.arange(batch.layout.width)[None])[0]
        self.rscales = scheme.coefficients[0, self._defined]
        self.df = float(scheme.df[0])
        if len(self.rscales) < 2:
            raise InputError(
                "There are no replicates to export: the sample is a census, or they all failed."
            )
        self.scale = float(scheme.scale[0]) / (len(self.rscales) - 1 if scheme.is_bootstrap else 1)
        self.warnings = [*scheme.cautions, *getattr(drawn, "late_cautions", ())]
        if not self._defined.all():
            self.warnings.append(
                f"{(~self._defined).sum():,} of {len(self._defined):,} replicates are undefined "
                f"and left out: {'; '.join(failure_reasons(log))}."
                + ("" if scheme.is_bootstrap else SCALE_IS_KEPT)
            )
        for message in self.warnings:
            warnings.warn(message, ResamplingWarning, stacklevel=3)

    def slabs(self) -> Iterator[tuple[slice, Floats]]:
        """(positions in `rows`, their weights in every replicate)."""
        n_replicates = len(self._defined)
        step = max(1, VALUES_AT_A_TIME // n_replicates)
        for start in range(0, len(self.rows), step):
            rows = np.arange(start, min(start + step, len(self.rows)))
            slab = np.empty((n_replicates, len(rows)))
            with threads_for(*self._threads), np.errstate(all="ignore"):
                weights = self._sample.weights.rows(rows[None])
                for block in blocks(self._scheme, 8 * len(rows) + self._sample.full.n_bytes, 0.0):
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
        A replication method; by default, the one that suits the design.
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
    limits.STORED.check(batch_of(design).observed.n_rows * getattr(method, "n_replicates", 1))
    stream = WeightStream(design, method, rng, threads)
    limits.STORED.check(len(stream.rows) * len(stream.rscales))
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
