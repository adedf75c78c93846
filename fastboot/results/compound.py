"""Estimates that are made of others, and remember it when a limit or a function is asked for."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from fastboot import limits
from fastboot.arrays import Flags, Floats, Ints
from fastboot.errors import InputError
from fastboot.estimators.base import Output
from fastboot.frozen import lazy
from fastboot.intervals import Limits
from fastboot.methods.fit import Deviations, padded
from fastboot.methods.freedom import Reach
from fastboot.methods.support import Support
from fastboot.results.estimates import NO_EVENTS, OUT_OF_RANGE, UNDEFINED, Estimates, figures
from fastboot.statistics.derivations import Derivation, Exp, Standardize
from fastboot.statistics.maps import Map, Matrix

NOT_STUDENTIZED = "the limits are not studentised, but t's on the jackknife's SE"
Placed = Iterable[tuple[Estimates, slice]]


def derive(estimates: Estimates, derivation: Derivation) -> Estimates:
    with np.errstate(all="ignore"):
        if isinstance(derivation, Exp):
            return Exponentiated(estimates)
        outputs, function = derivation.bind(estimates.outputs, estimates.estimate)
        derived = estimates.through(outputs, function)
        if isinstance(derivation, Standardize):
            assert isinstance(function, Matrix)
            derived.support = estimates.support.averaged(function, estimates.estimate)
    return _noting_lost_limits(derived, estimates)


def _noting_lost_limits(made: Estimates, given: Estimates) -> Estimates:
    if given.is_studentized:
        made.notes[NOT_STUDENTIZED] = np.isfinite(made.variance)
    return made


class Exponentiated(Estimates):
    """By the delta method, as the variance of exponentiated replicates runs too high."""

    def __init__(self, logs: Estimates) -> None:
        self.logs = logs
        made = Estimates.through(logs, *Exp().bind(logs.outputs, logs.estimate))
        self.__dict__.update(vars(made), variance_rules=logs.variance_rules, curved=self._curved)

    def _curved(self) -> Floats:
        return self.estimate[..., None] * np.expm1(self.logs.replicates)

    @property
    def is_studentized(self) -> bool:
        return self.logs.is_studentized

    def doubts(self, interval: str | None) -> dict[str, Flags]:
        """Those of its logarithms, but it is no share."""
        found = self.logs.doubts(interval)
        return {why: found[why] for why in found if why not in (NO_EVENTS, OUT_OF_RANGE)}

    def limits(self, confidence_level: float, interval: str | None) -> Limits:
        lower, upper = self.logs.limits(confidence_level, interval)
        with np.errstate(over="ignore"):
            return np.exp(lower), np.exp(upper)

    def tested(self, null: Floats) -> tuple[Estimates, Floats]:
        if (null < 0).any():
            raise InputError("After exp(), null must be a positive ratio, or 0 for no effect.")
        return self.logs.tested(np.log(np.where(null == 0, 1.0, null)))

    @lazy
    def imputations(self) -> list[Estimates] | None:
        each = self.logs.imputations
        return each and [Exponentiated(logs) for logs in each]

    @lazy
    def missing_information(self) -> Floats:
        return self.logs.missing_information


class SideBySide(Estimates):
    """The outputs of several parts, each of which keeps its own limits, doubts and tests."""

    _deviations: Any

    def __init__(
        self, parts: Sequence[Estimates], outputs: Sequence[Output] | None = None, at: Any = None
    ) -> None:
        """`at` has the positions of each part's outputs, unless they lie end to end."""
        ends = np.cumsum([0, *(len(part.outputs) for part in parts)]).tolist()
        self.parts, self.slices = parts, at or [slice(*pair) for pair in pairwise(ends)]
        outputs = outputs or [output for part in parts for output in part.outputs]
        super().__init__(outputs, *figures(self._gather, parts), self._deviations)

    def _gather(self, by_part: Sequence[np.ndarray]) -> np.ndarray:
        """A value for each of its outputs, from those for each part's."""
        return np.hstack(by_part)

    def limits(self, confidence_level: float, interval: str | None) -> Limits:
        by_part = [part.limits(confidence_level, interval) for part in self.parts]
        lower, upper = map(self._gather, zip(*by_part, strict=True))
        return lower, upper

    def doubts(self, interval: str | None) -> dict[str, Flags]:
        each = [(part.doubts(interval), np.zeros(part.estimate.shape, bool)) for part in self.parts]
        reasons = dict.fromkeys(reason for found, _ in each for reason in found)
        return {why: self._gather([found.get(why, no) for found, no in each]) for why in reasons}

    @property
    def is_studentized(self) -> bool:
        return any(part.is_studentized for part in self.parts)

    def _scatter(self, values: Floats) -> list[Floats]:
        """The reverse of `_gather`."""
        return [values[:, at] for at in self.slices]

    def tested(self, null: Floats) -> tuple[Estimates, Floats]:
        each = [part.tested(own) for part, own in zip(self.parts, self._scatter(null), strict=True)]
        return self._of([part for part, _ in each]), self._gather([moved for _, moved in each])

    def _of(self, parts: Sequence[Estimates]) -> Estimates:
        return type(self)(parts)

    @lazy
    def missing_information(self) -> Floats:
        return self._gather([part.missing_information for part in self.parts])


class Joined(SideBySide):
    """Parts that one method estimated from one sample, with the same replicates."""

    def __init__(self, parts: Sequence[Estimates]) -> None:
        super().__init__(parts)
        self.has_percentiles = all(part.has_percentiles for part in parts)
        self.variance_rules = frozenset(rule for part in parts for rule in part.variance_rules)
        self.reach = Reach.joined([x.reach for x in parts], [len(x.outputs) for x in parts])
        if any(part.curved for part in parts) and not self.variance_rules:
            self.curved = self._curved

    def _curved(self) -> Floats:
        return np.hstack([part.replicates for part in self.parts])

    @property
    def is_at_hand(self) -> bool:
        return all(part.is_at_hand for part in self.parts)

    @lazy
    def imputations(self) -> list[Estimates] | None:
        each = [part.imputations for part in self.parts]
        counts = {len(found) for found in each if found}
        if len(counts) > 1:
            raise InputError(
                "Statistics with different numbers of plausible values have no joint covariance."
            )
        pairs = list(zip(self.parts, each, strict=True))
        return [
            Joined([found[j] if found else part for part, found in pairs])
            for j in range(max(counts, default=0))
        ] or None

    def _deviations(self) -> Deviations:
        if imputations := self.imputations:
            return Pooled(imputations, first_only=pooling_rule(self)).deviations
        each = [part.deviations for part in self.parts]
        if not all(part.n_replicates for part in each):
            each = [part.terms() for part in self.parts]
        return replace(each[0], values=np.hstack(padded([part.values for part in each])))

    def through(self, outputs: Sequence[Output], function: Map) -> Estimates:
        if imputations := self.imputations:
            return Pooled(imputations, first_only=pooling_rule(self)).through(outputs, function)
        return super().through(outputs, function)


class Stacked(SideBySide):
    """Parts from independent samples."""

    def _of(self, parts: Sequence[Estimates]) -> Estimates:
        outputs = [output for part in parts for output in part.outputs]
        pairs = zip(outputs, self.outputs, strict=True)
        named = [new._replace(label=old.label, domain=old.domain) for new, old in pairs]
        return Stacked(parts, named)

    def _deviations(self) -> Deviations:
        terms = [part.terms().values for part in self.parts]
        ends = np.cumsum([0, *(each.shape[2] for each in terms)]).tolist()
        limits.STORED.check(self.estimate.size * ends[-1])
        values = np.zeros((*self.estimate.shape, ends[-1]))
        for each, outputs, (start, stop) in zip(terms, self.slices, pairwise(ends), strict=True):
            values[:, outputs, start:stop] = each
        return Deviations(values, by_unit=all(part.deviations.by_unit for part in self.parts))

    def through(self, outputs: Sequence[Output], function: Map) -> Estimates:
        return _Sum(self, outputs, function, zip(self.parts, self.slices, strict=True))


class _Sum(Estimates):
    """A function of independent samples, with Satterthwaite's df. `shares` are each one's part.

    `samples` pairs each one's estimates with their place among the outputs of `given`.
    """

    def __init__(
        self, given: Estimates, outputs: Sequence[Output], function: Map, samples: Placed
    ) -> None:
        tangent = function.tangent(given.estimate, given.se)
        assert isinstance(tangent, Matrix)
        self.shares = [sample.through(outputs, tangent.on(at)) for sample, at in samples]
        estimate = function(given.estimate[..., None])[..., 0]
        estimate = np.where(np.isfinite(estimate), estimate, np.nan)
        _, variances, dfs, n_failed, support = figures(np.array, self.shares)
        variance = np.where(np.isnan(estimate), np.nan, variances.sum(axis=0))
        inverse_df = np.where(variances > 0, (variances / variance) ** 2 / dfs.clip(0), 0.0)
        dfs = np.where(variance > 0, 1 / inverse_df.sum(axis=0), dfs.min(axis=0))
        rest = dfs, n_failed.max(axis=0), Support.blank(estimate.shape, n=support.n.min(axis=0))
        super().__init__(outputs, estimate, variance, *rest, self._deviations)
        self.notes = {UNDEFINED: np.isnan(estimate)}

    def _deviations(self) -> Deviations:
        return Deviations(np.concatenate([each.terms().values for each in self.shares], axis=2))

    def through(self, outputs: Sequence[Output], function: Map) -> Estimates:
        return _Sum(self, outputs, function, [(share, slice(None)) for share in self.shares])


def pooling_rule(estimates: Estimates) -> bool:
    """The `first_only` with which its `imputations` are pooled."""
    if len(estimates.variance_rules) > 1:
        raise InputError(
            "Statistics that differ in variance_from have no joint covariance. Give them the "
            "same, or estimate them apart."
        )
    return True in estimates.variance_rules


def pooled(each: Sequence[Estimates], **rules: Any) -> Estimates:
    for other in each[1:]:
        if other.labels != each[0].labels:
            odd = sorted(set(other.labels) ^ set(each[0].labels)) or ["their order"]
            raise InputError(f"What is pooled must have the same outputs, but differs in {odd[0]}.")
    logs = [one.logs for one in each if isinstance(one, Exponentiated)]
    with np.errstate(all="ignore"):
        if len(logs) == len(each):
            return Exponentiated(pooled(logs, **rules))
        return _noting_lost_limits(Pooled(each, **rules), each[0])


class Pooled(Estimates):
    """Rubin's rules, with the degrees of freedom of R's mitools."""

    def __init__(
        self, each: Sequence[Estimates], *, df: float | None = None, first_only: bool = False
    ) -> None:
        self.each, self.complete_df, self.first_only = list(each), df, first_only
        m, self._for_variance = len(each), each[:1] if first_only else each
        estimate = _mean([one.estimate for one in each])
        within = _mean([one.variance for one in self._for_variance])
        between = _mean([(one.estimate - estimate) ** 2 for one in each]) * m / (m - 1)
        variance = within + (1 + 1 / m) * between
        missing = np.nan_to_num(1 - within / variance)
        observed = np.nan_to_num(within / (within + between), nan=1.0)
        *_, dfs, n_failed, supports = figures(np.array, each)
        k = dfs.min(axis=0) if df is None else np.full_like(within, df)
        complete = np.where(np.isinf(k), 0.0, (k + 3) / ((k + 1) * k * observed))
        dfs = np.where(k > 0, 1 / (missing**2 / (m - 1) + complete), k)
        support = Support._make(x.all(axis=0) if x.dtype == bool else _mean(x) for x in supports)
        rest = dfs, n_failed.max(axis=0), support
        super().__init__(each[0].outputs, estimate, variance, *rest, self._deviations)
        self.variance_rules = frozenset([first_only])
        for reason in each[0].notes:
            self.notes[reason] = np.any([x.notes[reason] for x in each if reason in x.notes], 0)
        missing = np.where(np.isnan(variance), np.nan, missing)
        self.missing_information = missing + 2 * (1 - missing) / (dfs + 3)
        self.imputations = self.each

    def _deviations(self) -> Deviations:
        m, chosen = len(self.each), self._for_variance
        within = [one.terms().values / np.sqrt(len(chosen)) for one in chosen]
        between = np.stack([one.estimate - self.estimate for one in self.each], axis=2)
        return Deviations(np.concatenate([*within, between * np.sqrt((1 + 1 / m) / (m - 1))], 2))

    def through(self, outputs: Sequence[Output], function: Map) -> Estimates:
        each = [one.through(outputs, function) for one in self.each]
        return Pooled(each, df=self.complete_df, first_only=self.first_only)


def _mean(arrays: Any) -> Floats:
    """Added one by one, so that the bits do not depend on the shape."""
    return np.asarray(sum(arrays) / len(arrays))


class Overruled(SideBySide):
    """Outputs of one method, of which some have the SEs and limits that their own method gives.

    The first part has them all, and gives the correlations. `at` has each part's positions.
    """

    def __init__(self, parts: Sequence[Estimates], at: Sequence[Ints]) -> None:
        super().__init__(parts, (joint := parts[0]).outputs, at)
        self.reach, self.has_percentiles = joint.reach, joint.has_percentiles
        self._ratio = (self.se / np.where(joint.se > 0, joint.se, 1))[..., None]
        self.curved = joint._curve(partial(np.multiply, self._ratio))

    def _gather(self, by_part: Sequence[np.ndarray]) -> np.ndarray:
        found = np.array(by_part[0])
        for positions, values in zip(self.slices[1:], by_part[1:], strict=True):
            found[:, positions] = values
        return found

    def _of(self, parts: Sequence[Estimates]) -> Estimates:
        return Overruled(parts, self.slices)

    def _deviations(self) -> Deviations:
        given = self.parts[0].deviations
        return replace(given, values=given.values * self._ratio)

    def limits(self, confidence_level: float, interval: str | None) -> Limits:
        limits = self.parts[0].limits if interval == "percentile" else super().limits
        return limits(confidence_level, interval)
