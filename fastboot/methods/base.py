"""What a method is asked, and what it answers, for a batch of S samples with O outputs."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fastboot.arrays import Flags, Floats, Ints, Words, for_each_sample, group_support
from fastboot.designs.design import Design
from fastboot.designs.survey import StagedDesign
from fastboot.engine.block import Block
from fastboot.engine.sample import Sample
from fastboot.errors import InputError
from fastboot.frozen import Value
from fastboot.statistics.base import Estimator, Statistic

LARGE_FRACTION = 0.05  # a sampling fraction above which ignoring it is worth a warning


@dataclass(frozen=True)
class Job:
    seeds: Words  # (S,)
    keep: int = 0  # the most replicate values worth keeping
    progress: Callable[[int, int], None] = lambda done, total: None

    def keeps(self, n_values: int) -> bool:
        return self.keep > 0 and n_values <= self.keep


class Log:
    """Everything that casts doubt on the results, by reason and by sample."""

    def __init__(self, n_samples: int, cautions: Sequence[str] = ()) -> None:
        self.n_samples, self.cautions = n_samples, list(cautions)
        self.fatal: dict[str, Flags] = {}  # the full sample's estimate is undefined
        self.failures: dict[str, Ints] = {}  # replicates that are undefined
        self.failed_replicates: dict[str, list[int]] = {}  # the first few, in the first sample
        self.fallbacks: dict[str, Ints] = {}  # fits that took a second-best way
        self.no_variance: dict[str, Flags] = {}  # outputs (S, O) whose SE is NaN

    def record(self, block: Block) -> None:
        merged: dict[str, Flags] = {}
        for reason, where in block.failures:
            merged[reason] = merged.get(reason, False) | where
        for reason, where in merged.items():
            if block.is_full:
                self.fatal[reason] = where[:, 0]
                continue
            self.failures[reason] = self.failures.get(reason, 0) + where.sum(axis=1)
            numbers = self.failed_replicates.setdefault(reason, [])
            numbers += (block.start + 1 + np.flatnonzero(where[0])[: 5 - len(numbers)]).tolist()
        for reason, where in block.fallbacks:
            counts = where.reshape(len(where), -1).sum(axis=1) * np.ones(self.n_samples, np.int64)
            self.fallbacks[reason] = self.fallbacks.get(reason, 0) + counts


@dataclass(frozen=True)
class Deviations:
    """The first sample's correlations, from sum(coefficients * d d') with d = values - centre."""

    values: Floats  # (O, R); the first `n_replicates` are replicates less the estimate
    coefficients: Floats | float = 1.0
    centre: Floats | float = 0.0
    n_replicates: int = 0


@dataclass
class Variances:
    sample: Sample
    estimators: Sequence[Estimator]
    estimate: Floats  # (S, O)
    variance: Floats
    df: float
    log: Log
    n_failed: Ints | None = None
    n_replicates: int = 0
    deviations: Deviations | None = None
    has_percentiles: bool = False
    intervals: list[tuple[slice, Any]] = field(default_factory=list)  # Woodruff's, by output

    def withhold(self, reason: str, where: Flags) -> None:
        """Replace the variance by NaN, with the reason."""
        where = where & ~np.logical_or.reduce([*self.log.no_variance.values(), where & False])
        if where.any():
            self.variance[where] = np.nan
            self.log.no_variance[reason] = self.log.no_variance.get(reason, False) | where

    def withhold_unsupported(self) -> None:
        """Withhold each variance that the sample cannot estimate, and that would come out as 0."""
        rules: dict[str, list[Flags]] = {}
        sample = self.sample
        for estimator in self.estimators:
            domains = estimator.domains
            support = group_support(
                domains.group, domains.count, sample.psu, sample.base, estimator.min_rows
            )
            n_rows, psu = (for_each_sample(each, sample.n_samples) for each in support)
            is_certain = np.where(psu >= 0, sample.certain[psu], sample.is_census)
            for reason, where in {
                "no row of the sample is in the domain": n_rows == 0,
                "all its rows lie in one PSU": (psu >= 0) & ~is_certain & estimator.needs_two_psus,
                "it has too few rows": (n_rows < estimator.min_rows) & ~is_certain,
            }.items():
                rules.setdefault(reason, []).append(np.tile(where, len(estimator.names)))
        masks = [(reason, np.concatenate(parts, axis=1)) for reason, parts in rules.items()]
        self.estimate[~np.isfinite(self.estimate)] = np.nan
        masks.insert(1, ("the estimate itself is undefined", np.isnan(self.estimate)))
        for reason, where in masks:
            self.withhold(reason, where)


class Method(Value, ABC):
    """A way to estimate variances."""

    @abstractmethod
    def _variances(
        self, design: Design, statistics: Sequence[Statistic], job: Job
    ) -> Variances: ...

    def _resolved(self, design: Design, statistics: Sequence[Statistic]) -> "Method":
        """This method with what it leaves to the design filled in."""
        return self

    @property
    def _core(self) -> "Method":
        """The method that does the work, if this one wraps another."""
        return self

    def _refuse(self, design: Design, instead: str) -> InputError:
        if not isinstance(design, StagedDesign):
            instead = "Leave the method out: supplied weights use themselves."
        return InputError(f"{self!r} does not suit this {type(design).__name__} design. {instead}")


def prepare(statistics: Sequence[Statistic], sample: Sample) -> list[Estimator]:
    estimators = []
    for statistic in statistics:
        for estimator in statistic._prepare(sample):
            estimator.statistic = statistic
            estimators.append(estimator)
    return estimators


def evaluate(estimators: Sequence[Estimator], block: Block) -> Floats:
    """All outputs less their origins: (S, O, B)."""
    parts = [estimator(block) for estimator in estimators]
    flat = [part.reshape(len(part), -1, block.size) for part in parts]
    return flat[0] if len(flat) == 1 else np.concatenate(flat, axis=1)


def origins(estimators: Sequence[Estimator], n_samples: int) -> Floats:
    shapes = [(n_samples, len(each.names), each.domains.count) for each in estimators]
    parts = [
        np.broadcast_to(each.origin, shape) for each, shape in zip(estimators, shapes, strict=True)
    ]
    return np.concatenate([part.reshape(n_samples, -1) for part in parts], axis=1)


def with_outputs(estimators: Sequence[Estimator]) -> Iterator[tuple[Estimator, slice]]:
    """Each estimator, and the place of its outputs among them all."""
    start = 0
    for estimator in estimators:
        stop = start + len(estimator.names) * estimator.domains.count
        yield estimator, slice(start, stop)
        start = stop


def ignored_fraction(name: str, largest: float, instead: str) -> str:
    """The caution for a method that makes no finite population correction."""
    return (
        f"{name} ignores the sampling fraction (up to {largest:.2f}), so the SE is conservative. "
        f"{instead} honours it."
    )
