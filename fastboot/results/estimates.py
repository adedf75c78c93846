"""O outputs of S samples, with their uncertainty. `estimate` has one sample; `simulate` many."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from operator import itemgetter, methodcaller
from typing import Any

import numpy as np

from fastboot import checks, intervals, limits
from fastboot.arrays import Flags, Floats, Ints
from fastboot.errors import UnsuitedError
from fastboot.estimators.base import Output
from fastboot.frozen import lazy
from fastboot.intervals import FOR_PROPORTIONS, Limits
from fastboot.methods.fit import Deviations, Pieces, are_too_many, composed
from fastboot.methods.freedom import Reach
from fastboot.methods.support import Support
from fastboot.statistics.maps import Map, Matrix, Tangent

NO_DF = "the limits and p are NaN, as the domain's PSUs leave no degrees of freedom"
NO_EVENTS = "the share is 0 or 1, so the limits rest on the number of rows and ignore clustering"
OUT_OF_RANGE = (
    "the limits are NaN, as negative weights put the share outside 0 to 1. Use interval='t', or "
    "calibrate with bounds"
)
UNDEFINED = "the value is undefined, as where a cell is empty or a denominator is zero"
NO_SE = "the SE is NaN, as the function is undefined beside the estimate"
FAILED = "the function is undefined in some replicates (see n_failed), where its tangent stands in"


@dataclass(eq=False)
class Estimates:
    """Arrays are (S, O).

    `own_limits` pairs some of a method's outputs with a function of the confidence level that gives
    their limits. It serves the intervals in its `answers`, by default only None: the output's own.
    It may have `warnings` about those limits, by reason, and say that it `is_studentized`.
    """

    outputs: Sequence[Output]
    estimate: Floats
    variance: Floats
    dfs: Floats  # infinite for a census
    n_failed: Ints
    support: Support
    source: Deviations | Callable[[], Deviations]  # large ones are computed on demand
    has_percentiles: bool = False
    own_limits: Sequence[tuple[slice, Any]] = ()
    places: Ints | None = None  # of the outputs among the method's, if they have moved
    notes: dict[str, Flags] = field(default_factory=dict)  # what went wrong in deriving them
    reach: Reach | None = None
    # For each part that was pooled, whether only its first imputation's variance counts.
    variance_rules: frozenset[bool] = frozenset()
    curved: Callable[[], Floats] | None = None  # the `replicates`, if `deviations` are a tangent's

    @property
    def labels(self) -> list[str]:
        return [output.label for output in self.outputs]

    @lazy
    def se(self) -> Floats:
        return np.sqrt(self.variance)

    @lazy
    def deviations(self) -> Deviations:
        return self.source() if callable(self.source) else self.source

    @property
    def replicates(self) -> Floats:
        """Less the estimate: (S, O, K)."""
        return self.curved() if self.curved else self.deviations.replicates

    @property
    def is_at_hand(self) -> bool:
        """Whether `deviations` would cost no new pass over the data."""
        return not callable(self.source)

    def terms(self) -> Deviations:
        return self.deviations.scaled_to(self.variance)

    def cov(self) -> Floats:
        """The first sample's covariance matrix."""
        limits.COVARIANCE.check(len(self.outputs))
        if len(se := self.se[0]) == 1:
            return se[None] ** 2
        cov = self._products()
        cov[np.isnan(se)] = cov[:, np.isnan(se)] = np.nan
        np.fill_diagonal(cov, se**2)
        return cov

    def _products(self) -> Floats:
        if isinstance(self.source, Pieces):
            pieces = (piece.terms()[0] for piece in self.source.make())
            return np.asarray(sum(terms @ terms.T for terms in pieces))
        terms = self.terms().values[0]
        return np.asarray(terms @ terms.T)

    def take(self, chosen: Ints) -> "Estimates":
        """Some outputs of those that a method gave."""
        outputs, taken = [self.outputs[k] for k in chosen], methodcaller("take", chosen)
        later = partial(composed, taken, partial(getattr, self, "deviations"))
        own = figures(lambda each: each[0][:, chosen], [self])
        places = chosen if self.places is None else self.places[chosen]
        source: Any = later() if self.is_at_hand else later
        if isinstance(self.source, Pieces):
            source = self.source.map(taken)
        rest = source, self.has_percentiles, self.own_limits, places
        reach, curved = self.reach and self.reach.take(chosen), itemgetter(np.s_[:, chosen])
        return Estimates(outputs, *own, *rest, reach=reach, curved=self._curve(curved))

    def _curve(self, change: Callable[[Floats], Floats]) -> Callable[[], Floats] | None:
        return self.curved and partial(composed, change, self.curved)

    def through(self, outputs: Sequence[Output], function: Map) -> "Estimates":
        """A function of the outputs: in each replicate, and by its tangent for any other terms."""
        estimate = function(self.estimate[..., None])[..., 0]
        estimate[~np.isfinite(estimate)] = np.nan
        tangent = function.tangent(self.estimate, self.se)
        move = partial(_moved, function, tangent, self.estimate)
        source: Pieces | Deviations
        if isinstance(self.source, Pieces):
            pieces: Iterable[Deviations] = (source := self.source.map(move)).make()
        else:
            given = self.deviations if self.deviations.n_replicates else self.terms()
            if self.curved and given.n_replicates and function is not tangent:
                given = replace(given, values=np.dstack([self.replicates, given.others]))
            pieces = [source := move(given)]
        variance, counts = np.zeros(estimate.shape), np.zeros((3, *estimate.shape), np.int64)
        for piece in pieces:
            variance += np.square(piece.terms()).sum(axis=2)
            counts += np.broadcast_arrays(*piece.counts(), piece.n_stand_ins)
        defined, left_out, replaced = counts
        is_lost = are_too_many(left_out, defined, piece.is_bootstrap)
        is_lost |= ~np.isfinite(piece.others).all(axis=2)
        has_inputs = tangent.least(np.isfinite(self.variance) * 1.0) > 0
        is_defined = np.isfinite(estimate)
        variance[is_lost | ~has_inputs | ~is_defined | np.isinf(variance)] = np.nan
        inherited = -tangent.least(-1.0 * self.n_failed).clip(max=0).astype(np.int64)
        notes = {UNDEFINED: ~is_defined, NO_SE: np.isnan(variance) & is_defined & has_inputs}
        notes[FAILED] = (replaced > 0) & np.isfinite(variance)
        support = Support.blank(estimate.shape, n=tangent.least(self.support.n))
        dfs, reach = tangent.least(self.dfs), self.reach
        if reach is not None and isinstance(tangent, Matrix):
            dfs, reach = reach.widened(tangent.uses, dfs), reach.through(tangent.uses)
        own = estimate, variance, dfs, np.maximum(left_out + replaced, inherited), support
        curved = self._curve(tangent) if function is tangent else None
        rest = source, self.has_percentiles
        return Estimates(outputs, *own, *rest, notes=notes, reach=reach, curved=curved)

    def joint_df(self) -> float:
        """The first sample's, for a test of all the outputs."""
        least, every = self.dfs.min(axis=1, keepdims=True), np.ones((1, 1, self.dfs.shape[1]), bool)
        return float((self.reach.widened(every, least) if self.reach else least)[0, 0])

    def tested(self, null: Floats) -> tuple["Estimates", Floats]:
        """The estimates on the scale where they are tested, and `null` (S, O) on that scale."""
        return self, null

    @lazy
    def imputations(self) -> list["Estimates"] | None:
        """What was pooled, if anything."""
        return None

    @lazy
    def missing_information(self) -> Floats:
        return np.full(self.estimate.shape, np.nan)

    def limits(self, confidence_level: float, interval: str | None) -> Limits:
        """Lower and upper limits. With no `interval`, each output gets its own."""
        kinds = self._kinds(interval)
        if not self.own_limits and (kinds == "t").all():
            return intervals.t_limits(confidence_level, self.estimate, self.se, self.dfs)
        found = np.full((2, *self.estimate.shape), np.nan)
        for own, positions, places in self._own(interval):
            found[..., positions] = np.array(own(confidence_level))[..., places]
            kinds[positions] = ""
        with np.errstate(all="ignore"):
            for kind in set(kinds) - {""}:
                chosen = kinds == kind
                found[..., chosen] = self._limits_of(kind, confidence_level, chosen)
        return found[0], found[1]

    def _own(self, interval: str | None) -> Iterator[tuple[Any, Ints, Ints]]:
        """The `own_limits` that serve, with their outputs' positions here and among their own."""
        for outputs, own in self.own_limits:
            if interval in getattr(own, "answers", (None,)):
                places = np.arange(len(self.outputs)) if self.places is None else self.places
                start = outputs.start or 0
                chosen = np.flatnonzero((places >= start) & (places < (outputs.stop or np.inf)))
                yield own, chosen, places[chosen] - start

    @property
    def is_studentized(self) -> bool:
        return any(getattr(own, "is_studentized", False) for _, own in self.own_limits)

    def _own_doubts(self, interval: str | None) -> dict[str, Flags]:
        found: dict[str, Flags] = {}
        for own, positions, places in self._own(interval):
            for reason, where in getattr(own, "warnings", {}).items():
                flags = found.setdefault(reason, np.zeros(self.estimate.shape, bool))
                flags[:, positions] = where[:, places]
        return found

    def _kinds(self, interval: str | None) -> np.ndarray:
        return np.array([interval or output.interval for output in self.outputs], object)

    def _limits_of(self, kind: str, level: float, chosen: Flags) -> Limits:
        estimate, se, dfs = (each[:, chosen] for each in (self.estimate, self.se, self.dfs))
        if kind == "t":
            return intervals.t_limits(level, estimate, se, dfs)
        if kind in intervals.SCALES:
            return intervals.rescaled_limits(kind, level, estimate, se, dfs)
        if kind == "percentile":
            if not self.has_percentiles:
                raise UnsuitedError(
                    "A percentile interval needs bootstrap replicates that carry the whole "
                    "variance, which the method does not give here."
                )
            values = self.replicates[:, chosen] + estimate[..., None]
            return intervals.percentiles(level, np.where(np.isnan(se)[..., None], np.nan, values))
        others = np.flatnonzero(chosen & ~self.support.is_proportion.all(axis=0)).tolist()
        if others:
            raise UnsuitedError(
                f"A {kind} interval is for proportions, such as a Share or the Mean of a 0/1 "
                f"column, not for {checks.listing([self.outputs[k].label for k in others], 3)}."
            )
        n = np.where(self.support.is_sampled, self.support.n, np.inf)
        return intervals.proportion_limits(kind, level, estimate, se, n[:, chosen], dfs)

    def doubts(self, interval: str | None) -> dict[str, Flags]:
        """What a reader of these limits must know, by reason."""
        shares = self.estimate[self.support.is_proportion]
        if self.dfs.min() > 0 and (not shares.size or abs(shares - 0.5).max() < 0.5 - 1e-9):
            return self._own_doubts(interval)
        kinds, support = self._kinds(interval), self.support
        for _, positions, _ in self._own(interval):
            kinds[positions] = ""  # a method's own limits are used
        is_share = np.isin(kinds, FOR_PROPORTIONS)
        is_out = is_share & intervals.is_out_of_range(self.estimate)
        is_end = is_share & intervals.is_all_or_none(self.estimate)
        is_end &= support.is_sampled & np.isfinite(self.variance)
        has_no_df = (self.dfs <= 0) & (self.variance > 0) & ~is_end
        found = {NO_DF: has_no_df, NO_EVENTS: is_end, OUT_OF_RANGE: is_out}
        return found | self._own_doubts(interval)


def _moved(function: Map, tangent: Tangent, estimate: Floats, given: Deviations) -> Deviations:
    if not given.n_replicates:
        return replace(given, values=tangent(given.others), n_stand_ins=0)
    moved, n_stand_ins = function.change(estimate, given.replicates), 0
    if function is not tangent and (is_lost := ~np.isfinite(moved)).any():
        np.copyto(moved, tangent(given.replicates), where=is_lost)
        n_stand_ins = (is_lost & np.isfinite(moved) & (given.coefficients[:, None] > 0)).sum(axis=2)
    values = np.dstack([moved, tangent(given.others)]) if given.others.size else moved
    return replace(given, values=values, n_stand_ins=n_stand_ins)


def figures(
    combine: Callable[[Any], Any], each: Sequence[Estimates]
) -> tuple[Floats, Floats, Floats, Ints, Support]:
    """Every array that has a value for each output, as `combine` makes it from those of `each`."""
    arrays = ((one.estimate, one.variance, one.dfs, one.n_failed, *one.support) for one in each)
    estimate, variance, dfs, n_failed, *support = map(combine, zip(*arrays, strict=True))
    return estimate, variance, dfs, n_failed, Support(*support)
