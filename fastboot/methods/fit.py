"""Statistics fitted on a batch, their variances, and what those are made of."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from fastboot import limits
from fastboot.arrays import Flags, Floats, Ints, group_support, pick
from fastboot.engine import Batch, Block, Log, Sample, Scheme
from fastboot.estimators.base import Estimator, Linearised, Outputs
from fastboot.frozen import lazy
from fastboot.methods.freedom import Df, degrees_of_freedom, satterthwaite, units_and_strata
from fastboot.rules.table import Fact
from fastboot.statistics.base import Statistic

MOST_LEFT_OUT = 0.05  # of a bootstrap's replicates, for which the others can make up
MATERIAL = 0.05  # of a variance


def are_too_many(left_out: Ints, defined: Ints, is_bootstrap: bool) -> Flags:
    """Whether the replicates for which nothing stands in leave no SE."""
    return np.asarray(left_out > is_bootstrap * MOST_LEFT_OUT * (left_out + defined))


@dataclass(frozen=True, eq=False)
class Deviations:
    """For S samples and O outputs: K replicates less the estimate, then any further terms.

    The variance is sum(coefficients * (replicate - centre)**2) + sum(term**2). A method without
    replicates may give terms that only have the right correlations.
    """

    values: Floats  # (S, O, K + terms)
    coefficients: Floats = field(default_factory=lambda: np.empty((1, 0)))  # (S or 1, K)
    about_mean: bool = False  # the centre is the replicates' mean, and not the estimate
    is_bootstrap: bool = False  # the replicates that survive make up for those that fail
    by_unit: bool = False  # each value is due to one sampling unit
    n_stand_ins: Ints | int = 0  # (S, O) replicates in which a function was just now undefined

    @property
    def n_replicates(self) -> int:
        return self.coefficients.shape[1]

    @property
    def replicates(self) -> Floats:
        return self.values[..., : self.n_replicates]

    @property
    def others(self) -> Floats:
        return self.values[..., self.n_replicates :]

    def _counted(self) -> Flags:
        return np.isfinite(self.replicates) & (self.coefficients[:, None] > 0)

    def counts(self) -> tuple[Ints, Ints]:
        """How many replicates (S, O) are defined, and how many failed."""
        defined = self._counted().sum(axis=2)
        return defined, np.count_nonzero(self.coefficients, axis=1)[:, None] - defined

    def terms(self) -> Floats:
        """(S, O, R), whose squares add to the variance. A replicate that failed gives 0."""
        others = np.nan_to_num(self.others, nan=0.0, posinf=0.0, neginf=0.0)
        if not self.n_replicates:
            return others
        counted, (defined, failed) = self._counted(), self.counts()
        values = np.where(counted, self.replicates, 0.0)
        if self.about_mean:
            values -= counted * (values.sum(axis=2) / defined.clip(1))[..., None]
        values *= np.sqrt(self.coefficients)[:, None]
        if self.is_bootstrap:
            values *= np.sqrt(1 + failed / (defined - 1).clip(1))[..., None]
        return np.concatenate([values, others], axis=2) if others.size else values

    def scaled_to(self, variance: Floats) -> "Deviations":
        """Plain terms with the same correlations, whose squares add to `variance` (S, O)."""
        terms = self.terms()
        length = np.square(terms).sum(axis=2)
        scale = np.sqrt(np.nan_to_num(variance) / np.where(length > 0, length, np.inf))
        return Deviations(terms * scale[..., None], by_unit=self.by_unit)

    def take(self, outputs: Ints) -> "Deviations":
        return replace(self, values=self.values.take(outputs, axis=1), n_stand_ins=0)


@dataclass(frozen=True)
class Pieces:
    """A jackknife's deviations that are too many to hold: a few replicates at a time, on demand.

    They are centred on the estimate, so every sum of squares adds up over them.
    """

    make: Callable[[], Iterator[Deviations]]

    def __call__(self) -> Deviations:
        held, n_values = [], 0
        for piece in self.make():
            limits.STORED.check(n_values := n_values + piece.values.size)
            held.append(piece)
        coefficients = np.hstack([piece.coefficients for piece in held])
        return replace(piece, values=np.dstack([x.values for x in held]), coefficients=coefficients)

    def map(self, change: Callable[[Deviations], Deviations]) -> "Pieces":
        return Pieces(partial(composed, partial(map, change), self.make))


def composed(change: Callable[[Any], Any], make: Callable[[], Any]) -> Any:
    """For what a result computes later. Under `partial` it can be pickled, as no closure can."""
    return change(make())


def padded(arrays: Sequence[Floats], fill: float = 0.0) -> list[Floats]:
    """Up to one width: only some outputs have the terms that come last."""
    width = max(each.shape[2] for each in arrays)
    return [np.dstack([x, np.full((*x.shape[:2], width - x.shape[2]), fill)]) for x in arrays]


def _moves_little(sample: Sample) -> bool:
    """Whether ranks need their influence values. A jackknife of one's own stays as it is named."""
    scheme, supplied = sample.scheme, sample.layout.supplied
    if not scheme.n_replicates or scheme.is_bootstrap or (scheme.by_unit and not supplied):
        return False
    return bool(scheme.typical_deviation.min() < 0.55 or (supplied and supplied.moves_little))


class Fit:
    """Statistics prepared on a batch under a scheme, with their full-sample estimates."""

    def __init__(self, batch: Batch, statistics: Sequence[Statistic], scheme: Scheme | None = None):
        self.sample = sample = batch.sample(scheme)
        if statistics[1:] and sample.layout.inside is None and not sample.columns.has_own_domains:
            # Before any is prepared, if they are sure to have too many between them.
            limits.OUTPUTS.check(sum(each._least_outputs(sample.columns) for each in statistics))
        self.parts, stop = list[tuple[Estimator, slice]](), 0  # each with the place of its outputs
        self.statistics = statistics
        for statistic in chain.from_iterable(map(Statistic._apart, statistics)):
            for estimator in statistic._prepare(sample):
                rests_on_ranks = not estimator.is_smooth and Fact.POVERTY in statistic._facts
                if rests_on_ranks and _moves_little(sample):
                    estimator = Linearised(estimator)
                estimator.statistic = statistic
                self.parts.append((estimator, slice(stop, stop := stop + estimator.size)))
        limits.OUTPUTS.check(stop)
        self.order: Ints | None = None  # in which the outputs are reported, unless as they come
        for estimator, outputs in self.parts:
            if estimator.order is not None:
                self.order = np.arange(stop) if self.order is None else self.order
                self.order[outputs] = outputs.start + estimator.order
        self.estimators = [estimator for estimator, _ in self.parts]
        self.origin = np.hstack([each.by_output(each.origin) for each in self.estimators])
        began = time.perf_counter()
        self.at_full = self(sample.full)[..., 0].copy()  # less the origins
        self.seconds = time.perf_counter() - began
        self._events = sample.full.events()

    def __call__(self, block: Block) -> Floats:
        """All outputs less their origins: (S, O, B)."""
        values = [each(block).reshape(len(self.origin), -1, block.size) for each in self.estimators]
        return values[0] if len(values) == 1 else np.concatenate(values, axis=1)

    @lazy
    def outputs(self) -> Outputs:
        parts = [(each.statistic._name, each.describe()) for each in self.estimators]
        return Outputs(parts, self.origin.shape[1])

    @property
    def estimate(self) -> Floats:
        return self.at_full + self.origin

    def log(self) -> Log:
        log = Log(self.sample.n_samples, self.sample.cautions)
        log.record(self._events)

        return log


class Variances:
    """A method's answer for a fit. Arrays are (S, O), but `df` is (S,) or (1,)."""

    deviations: Deviations | None = None
    has_percentiles = False
    outside: tuple[Floats, float] | None = None  # the share due to estimated totals, and their df

    def __init__(self, fit: Fit, variance: Floats, df: Floats, log: Log | None = None) -> None:
        self.fit, self.sample, self.estimate = fit, fit.sample, fit.estimate
        self.variance, self.df, self.log = variance, df, log or fit.log()
        self.n_failed: Ints = np.zeros(variance.shape, np.int64)
        self.n_replicates = fit.sample.scheme.n_replicates
        self.intervals = list[tuple[slice, Any]]()  # see `Estimates.own_limits`

    def dfs(self, rule: Df) -> Floats:
        found = degrees_of_freedom(self.fit.estimators, self.df, rule)
        return satterthwaite(*self.outside, found) if self.outside and rule is None else found

    def finish(self, by_strata: bool = False) -> None:
        """What every method owes. Lonely PSUs are averaged over PSUs, unless `by_strata`."""
        self.withhold_unsupported()
        for estimator, outputs in self.fit.parts:
            if estimator.overstated is not None:
                share = estimator.by_output(estimator.overstated) / self.variance[:, outputs]
                self.scale(outputs, np.where(share > MATERIAL, np.maximum(1 - share, 0.1), 1.0))
            if self.sample.layout.lonely_psu == "average" and estimator.domains.group is not None:
                self._average_within(estimator, outputs, by_strata)

    def scale(self, outputs: slice, factor: Floats) -> None:
        self.variance[:, outputs] *= factor
        if self.deviations is not None:
            self.deviations.values[:, outputs] *= np.sqrt(factor)[..., None]

    def _average_within(self, estimator: Estimator, outputs: slice, by_strata: bool) -> None:
        """Only a domain's own strata stand in for its lonely ones, unless others move it too."""
        stage, domains = self.sample.layout.first_stage, estimator.domains
        if not stage.is_lonely.any() or self.sample.layers or not estimator.is_local:
            return
        rows = domains.codes, domains.count, stage.unit, stage.stratum
        worth = stage.is_lonely * 1, stage.is_varied * (1 if by_strata else stage.n_uncertain)
        lonely, others = (units_and_strata(*rows, each)[2] for each in worth)
        overall = 1 + worth[0].sum(axis=1) / worth[1].sum(axis=1).clip(1)
        self.scale(outputs, estimator.by_output((1 + lonely / others.clip(1)) / overall[:, None]))
        reason = "it lies wholly in strata of one PSU, so no other can stand in"
        self.withhold_of(estimator, reason, (lonely > 0) & (others == 0))

    def withhold(self, reason: str, flags: Flags, outputs: slice = slice(None)) -> None:
        """Replace the variance by NaN, with the reason, unless it has one."""
        if not flags.any():
            return
        where = np.zeros(self.variance.shape, bool)
        where[:, outputs] = flags
        for earlier in self.log.no_variance.values():
            where &= ~earlier
        if where.any():
            self.variance[where] = np.nan
            self.log.no_variance[reason] = self.log.no_variance.get(reason, False) | where

    def withhold_of(self, estimator: Estimator, reason: str, flags: Flags) -> None:
        """The same for one estimator's domains (S, G), or outputs (S, T, G)."""
        self.withhold(reason, estimator.by_output(flags), dict(self.fit.parts)[estimator])

    def withhold_unsupported(self) -> None:
        """Withhold each variance that the sample cannot estimate, and that would come out as 0."""
        layout, doubtful = self.sample.layout, []
        for estimator in self.fit.estimators:
            group, n_groups = estimator.domains.group, estimator.domains.count
            least = estimator.min_rows
            enough = least if isinstance(least, int) else int(least.max())
            n_rows, psu = group_support(group, n_groups, layout.psu, layout.base, enough)
            if psu.max() >= 0 or n_rows.min() < enough:
                doubtful.append((estimator, n_rows, psu))
                self.withhold_of(estimator, "no row of the sample is in the domain", n_rows == 0)
        is_undefined = ~np.isfinite(self.estimate)
        self.estimate[is_undefined] = np.nan
        self.withhold("the estimate itself is undefined", is_undefined)
        for estimator in self.fit.estimators:
            for reason, where in estimator.withheld.items():
                self.withhold_of(estimator, reason, where)
        for estimator, n_rows, psu in doubtful:
            varies = ~np.where(psu >= 0, pick(layout.certain, psu), layout.is_census[:, None])
            if estimator.needs_two_psus:
                self.withhold_of(estimator, "all its rows lie in one PSU", (psu >= 0) & varies)
            has_few = n_rows < estimator.min_rows
            self.withhold_of(estimator, "it has too few rows", has_few & varies)
