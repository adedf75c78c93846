"""What a method is asked, and what it answers, for a batch of S samples with O outputs."""

import functools
import inspect
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fastboot import checks, limits
from fastboot.arrays import Flags, Floats, Ints, Words, group_support, pick
from fastboot.engine.batch import Batch
from fastboot.engine.block import Block
from fastboot.engine.layout.layout import Layout
from fastboot.engine.log import Log, Notes, note_each
from fastboot.engine.sample import Sample
from fastboot.engine.weights.scheme import Scheme
from fastboot.errors import InputError
from fastboot.estimators.base import Estimator
from fastboot.frozen import Value
from fastboot.intervals import INTERVALS
from fastboot.methods.deviations import Deviations
from fastboot.methods.heeding import REFUSED, features
from fastboot.methods.support import Df
from fastboot.statistics.base import Statistic, check_outputs

LARGE_FRACTION = 0.05  # a sampling fraction above which ignoring it is worth a warning


@dataclass(frozen=True)
class Job:
    seeds: Words  # (S,)
    keep: int = 0  # the most replicate values worth keeping, for each sample
    progress: Callable[[int, int], None] = lambda done, total: None
    shared: dict[Hashable, Any] = field(default_factory=dict)  # among the methods of one batch
    later: Sequence["Method"] = ()  # those of them that are still to come
    df: Df = "design"

    def keeps(self, n_values: int) -> bool:
        return self.keep > 0 and n_values <= self.keep


class Fit:
    """Statistics prepared on a batch under a scheme, with their full-sample estimates."""

    def __init__(
        self, batch: Batch, statistics: Sequence[Statistic], scheme: Scheme | None = None
    ) -> None:
        self.statistics, self.sample = statistics, batch.sample(scheme)
        self.estimators = prepare(statistics, self.sample)
        self.origin = origins(self.estimators, batch.n_samples)
        began = time.perf_counter()
        self.at_full = self(self.sample.full)[..., 0].copy()  # less the origins
        self.seconds = time.perf_counter() - began
        self._events = self.sample.full.events()

    @staticmethod
    def plain(batch: Batch, statistics: Sequence[Statistic], shared: dict[Hashable, Any]) -> "Fit":
        """With no replicates, which all who share a batch need only once."""
        key = batch, *map(id, statistics)
        if key not in shared:
            shared[key] = Fit(batch, statistics)
        return shared[key]

    def __call__(self, block: Block) -> Floats:
        return evaluate(self.estimators, block)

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
    sample: Sample
    estimators: Sequence[Estimator]
    estimate: Floats  # (S, O)
    variance: Floats
    df: Floats  # (S,), or (1,) where the samples agree
    log: Log
    n_failed: Ints | None = None
    n_replicates: int = 0
    deviations: Deviations | None = None
    has_percentiles: bool = False
    intervals: list[tuple[slice, Any]] = field(default_factory=list)  # see `Estimates.own_limits`

    def withhold(self, reason: str, where: Flags) -> None:
        """Replace the variance by NaN, with the reason, unless it has one."""
        if not where.any():
            return
        for earlier in self.log.no_variance.values():
            where = where & ~earlier
        if where.any():
            self.variance[where] = np.nan
            self.log.no_variance[reason] = self.log.no_variance.get(reason, False) | where

    def _withhold_domains(self, reason: str, outputs: slice, domains: Flags) -> None:
        where = np.zeros(self.variance.shape, bool)
        where[:, outputs] = np.tile(domains, (outputs.stop - outputs.start) // domains.shape[1])
        self.withhold(reason, where)

    def withhold_unsupported(self) -> None:
        """Withhold each variance that the sample cannot estimate, and that would come out as 0."""
        layout, doubtful = self.sample.layout, []
        for estimator, outputs in with_outputs(self.estimators):
            domains, enough = estimator.domains, estimator.min_rows
            enough = enough if isinstance(enough, int) else int(enough.max())
            n_rows, psu = group_support(
                domains.group, domains.count, layout.psu, layout.base, enough
            )
            if psu.max() >= 0 or n_rows.min() < enough:
                doubtful.append((estimator, outputs, n_rows, psu))
                self._withhold_domains(
                    "no row of the sample is in the domain", outputs, n_rows == 0
                )
        is_undefined = ~np.isfinite(self.estimate)
        self.estimate[is_undefined] = np.nan
        self.withhold("the estimate itself is undefined", is_undefined)
        for estimator, outputs, n_rows, psu in doubtful:
            varies = ~np.where(psu >= 0, pick(layout.certain, psu), layout.is_census[:, None])
            if estimator.needs_two_psus:
                self._withhold_domains("all its rows lie in one PSU", outputs, (psu >= 0) & varies)
            self._withhold_domains(
                "it has too few rows", outputs, (n_rows < estimator.min_rows) & varies
            )


class Method(Value, ABC):
    """A way to estimate variances. Of a design, it sees only the `Layout`.

    Every method also takes `interval`, the kind of confidence limits that its results and studies
    give: "t", "percentile", "logit", "beta" or "korn-graubard". None leaves each output its own.
    """

    interval: str | None = None
    _is_random = True  # one that says otherwise is given no seed

    def __init_subclass__(cls) -> None:
        if "__init__" in vars(cls):
            cls.__init__ = _taking_interval(cls.__init__)  # type: ignore[method-assign]

    def __init__(self, *, interval: str | None = None) -> None:
        self._set(interval=_checked(interval))

    @property
    def _interval(self) -> str | None:
        return self.interval or self._core.interval

    @abstractmethod
    def _variances(self, batch: Batch, statistics: Sequence[Statistic], job: Job) -> Variances: ...

    def _pads(self, layout: Layout) -> bool:
        """Whether it takes every count from the layout. If not, it gets samples of one size."""
        return False

    def _stages_covered(self, layout: Layout) -> int:
        return 1

    def _heeds(self, layout: Layout) -> frozenset[str]:
        """Which of "pps", "poisson", "order" and "joint" it has been taught."""
        return frozenset()

    def _unheeded(self, layout: Layout) -> Notes:
        """The caution for what it leaves out at no risk. It refuses anything else."""
        ignored = features(layout, self._stages_covered(layout)) - self._heeds(layout)
        for feature, reason in REFUSED.items():
            if feature in ignored:
                raise self._refuse(layout, f"{reason} Leave the method out, to get one that can.")
        if "order" not in ignored:
            return {}
        caution = (
            f"{self!r} ignores the order of a systematic sample, so the SE is usually "
            "conservative. SuccessiveDifference() and Linearization() use it."
        )
        return {caution: True}

    def _resolved(self, layout: Layout, statistics: Sequence[Statistic]) -> "Method":
        """This method with what it leaves to the design filled in."""
        return self

    @property
    def _core(self) -> "Method":
        """The method that does the work, if this one wraps another."""
        return self

    def _refuse(self, layout: Layout, instead: str) -> InputError:
        if not layout.stages:
            instead = "Leave the method out: supplied weights use themselves."
        return InputError(f"{self!r} does not suit this {layout.kind} design. {instead}")

    def _require_one_phase(self, layout: Layout) -> None:
        """Refuse a design that is no `Survey`, with advice that works; and any lonely PSU."""
        if layout.kind != "Survey":
            is_simple = layout.phase2 is not None and layout.is_stratified_srs
            bootstrap = "MeanAdjustedBootstrap" if is_simple else "TwoPhaseBootstrap"
            raise self._refuse(layout, f"Use {bootstrap} or Jackknife().")
        layout.check_lonely()


def _checked(interval: Any) -> str | None:
    return None if interval is None else checks.choice("interval", interval, INTERVALS)


def _taking_interval(init: Callable[..., None]) -> Any:
    """A constructor with one more keyword, which its signature shows to reprs and study files."""

    @functools.wraps(init)
    def wrapped(self: Method, *arguments: Any, interval: Any = None, **options: Any) -> None:
        init(self, *arguments, **options)
        self._set(interval=_checked(interval))

    signature = inspect.signature(init)
    own = [*signature.parameters.values(), inspect.signature(Method).parameters["interval"]]
    own.sort(key=lambda parameter: parameter.kind)
    wrapped.__signature__ = signature.replace(parameters=own)  # type: ignore[attr-defined]
    return wrapped


def prepare(statistics: Sequence[Statistic], sample: Sample) -> list[Estimator]:
    check_outputs(statistics, sample)
    estimators = []
    for statistic in statistics:
        for estimator in statistic._prepare(sample):
            estimator.statistic = statistic
            estimators.append(estimator)
    limits.OUTPUTS.check(sum(len(each.names) * each.domains.count for each in estimators))
    return estimators


def evaluate(estimators: Sequence[Estimator], block: Block) -> Floats:
    """All outputs less their origins: (S, O, B)."""
    parts = [estimator(block) for estimator in estimators]
    flat = [part.reshape(len(part), -1, block.size) for part in parts]
    return flat[0] if len(flat) == 1 else np.concatenate(flat, axis=1)


def origins(estimators: Sequence[Estimator], n_samples: int) -> Floats:
    parts = []
    for each in estimators:
        part = np.empty((n_samples, len(each.names), each.domains.count))
        part[...] = each.origin
        parts.append(part.reshape(n_samples, -1))
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)


def with_outputs(estimators: Sequence[Estimator]) -> Iterator[tuple[Estimator, slice]]:
    """Each estimator, and the place of its outputs among them all."""
    start = 0
    for estimator in estimators:
        stop = start + len(estimator.names) * estimator.domains.count
        yield estimator, slice(start, stop)
        start = stop


def at_large_fraction(fractions: Floats, word: Callable[[str], str]) -> Notes:
    """A caution for the samples in which any of `fractions` (S, ...) is large; it quotes one."""
    largest = fractions.max(axis=1)
    return note_each(largest > LARGE_FRACTION, largest, lambda value: word(f"{value:.2f}"))


def ignored_fraction(method: Method, fractions: Floats, instead: str) -> Notes:
    """The caution for a method that makes no finite population correction."""
    return at_large_fraction(
        fractions,
        lambda largest: (
            f"{method!r} ignores the sampling fraction (up to {largest}), so the SE is "
            f"conservative. {instead} honours it."
        ),
    )
