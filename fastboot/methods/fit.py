"""Statistics fitted on a batch, and their variances."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fastboot import limits
from fastboot.arrays import Flags, Floats, Ints, group_support, pick
from fastboot.engine.batch import Batch
from fastboot.engine.block import Block
from fastboot.engine.log import Log
from fastboot.engine.weights.scheme import Scheme
from fastboot.estimators.base import Estimator
from fastboot.estimators.outputs import Output
from fastboot.frozen import lazy
from fastboot.methods.deviations import Deviations
from fastboot.statistics.base import Statistic, check_outputs


class Fit:
    """Statistics prepared on a batch under a scheme, with their full-sample estimates."""

    def __init__(self, batch: Batch, statistics: Sequence[Statistic], scheme: Scheme | None = None):
        self.sample = sample = batch.sample(scheme)
        check_outputs(statistics, sample)
        self.estimators = list[Estimator]()
        for statistic in statistics:
            for estimator in statistic._prepare(sample):
                estimator.statistic = statistic
                self.estimators.append(estimator)
        self.parts = with_outputs(self.estimators)
        limits.OUTPUTS.check(self.parts[-1][1].stop)
        self.origin = np.empty((sample.n_samples, self.parts[-1][1].stop))
        for estimator, outputs in self.parts:
            self.origin[:, outputs] = estimator.by_output(estimator.origin, sample.n_samples)
        began = time.perf_counter()
        self.at_full = self(sample.full)[..., 0].copy()  # less the origins
        self.seconds = time.perf_counter() - began
        self._events = sample.full.events()

    def __call__(self, block: Block) -> Floats:
        """All outputs less their origins: (S, O, B)."""
        values = [each(block).reshape(len(self.origin), -1, block.size) for each in self.estimators]
        return values[0] if len(values) == 1 else np.concatenate(values, axis=1)

    @lazy
    def outputs(self) -> list[Output]:
        return [output for estimator in self.estimators for output in estimator.describe()]

    @property
    def estimate(self) -> Floats:
        return self.at_full + self.origin

    def log(self) -> Log:
        log = Log(self.sample.n_samples, self.sample.cautions)
        log.record(self._events)
        for estimator in self.estimators:
            for text in estimator.cautions:
                log.caution(text)
        return log


@dataclass
class Variances:
    fit: Fit
    variance: Floats  # (S, O)
    df: Floats  # (S,), or (1,) where the samples agree
    log: Log
    n_failed: Ints
    n_replicates: int = 0
    deviations: Deviations | None = None
    has_percentiles: bool = False
    intervals: list[tuple[slice, Any]] = field(default_factory=list)  # see `Estimates.own_limits`

    def __post_init__(self) -> None:
        self.sample, self.estimate = self.fit.sample, self.fit.estimate

    def withhold(self, reason: str, where: Flags) -> None:
        """Replace the variance by NaN, with the reason, unless it has one."""
        if not where.any():
            return
        for earlier in self.log.no_variance.values():
            where = where & ~earlier
        if where.any():
            self.variance[where] = np.nan
            self.log.no_variance[reason] = self.log.no_variance.get(reason, False) | where

    def withhold_of(self, estimator: Estimator, reason: str, flags: Flags) -> None:
        """The same for one estimator's domains (S, G), or outputs (S, T, G)."""
        where = np.zeros(self.variance.shape, bool)
        where[:, dict(self.fit.parts)[estimator]] = estimator.by_output(flags, len(where))
        self.withhold(reason, where)

    def withhold_unsupported(self) -> None:
        """Withhold each variance that the sample cannot estimate, and that would come out as 0."""
        layout, doubtful = self.sample.layout, []
        for estimator in self.fit.estimators:
            domains, enough = estimator.domains, estimator.min_rows
            enough = enough if isinstance(enough, int) else int(enough.max())
            n_rows, psu = group_support(
                domains.group, domains.count, layout.psu, layout.base, enough
            )
            if psu.max() >= 0 or n_rows.min() < enough:
                doubtful.append((estimator, n_rows, psu))
                self.withhold_of(estimator, "no row of the sample is in the domain", n_rows == 0)
        is_undefined = ~np.isfinite(self.estimate)
        self.estimate[is_undefined] = np.nan
        self.withhold("the estimate itself is undefined", is_undefined)
        for estimator, n_rows, psu in doubtful:
            varies = ~np.where(psu >= 0, pick(layout.certain, psu), layout.is_census[:, None])
            if estimator.needs_two_psus:
                self.withhold_of(estimator, "all its rows lie in one PSU", (psu >= 0) & varies)
            self.withhold_of(
                estimator, "it has too few rows", (n_rows < estimator.min_rows) & varies
            )


def with_outputs(estimators: Sequence[Estimator]) -> list[tuple[Estimator, slice]]:
    """Each estimator, and the place of its outputs among them all."""
    found, start = [], 0
    for estimator in estimators:
        found.append((estimator, slice(start, start := start + estimator.size)))
    return found
