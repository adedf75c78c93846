"""Post-stratification, raking and calibration (Deville and Sarndal 1992)."""

from collections.abc import Collection, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Annotated, Any, Self

import numpy as np

from fastboot import checks
from fastboot.adjustments.totals import KnownTotals, covariance_root, matched, replicate_targets
from fastboot.arrays import Flags, Floats, Ints, Pair, Words
from fastboot.checks import Names, OptionalNames
from fastboot.data.columns import Columns
from fastboot.data.predictors import predictors
from fastboot.engine import Adjustment, Batch, Block, Influence, Layer, Sample, Scheme, Weights
from fastboot.engine.adjusted import calibration
from fastboot.engine.adjusted.calibration import Variables, poststratified
from fastboot.engine.adjusted.distance import LINEAR, Distance, check_bounds
from fastboot.engine.adjusted.households import Households
from fastboot.engine.layout.layout import Layout
from fastboot.errors import InputError
from fastboot.rules.table import Fact
from fastboot.seeds import normals

Bounds = Annotated[Any, check_bounds]
Encoded = tuple[Variables, Floats, Households | None]  # with their totals, as `KnownTotals.encode`


class ToTotals(Adjustment):
    """A design gives it its totals; a plan, those of the population."""

    x: Sequence[str] = field(default=(), init=False)
    bounds: Any = field(default=None, init=False)
    equal_within: Sequence[str] = field(default=(), init=False)
    _margins: Sequence[Sequence[str]] = field(init=False)  # that a plan takes from the population
    _totals: KnownTotals | None = field(default=None, init=False)

    distance = "linear"

    @property
    def _column_names(self) -> list[str]:
        return [*self._controlled, *self.equal_within]

    @property
    def _facts(self) -> Collection[Fact]:
        found = [Fact.ESTIMATED_TOTALS] * bool(self._known.errors)
        return found + [Fact.VISITS_ROWS] * (bool(self.x) and self._distance != LINEAR)

    @property
    def _controlled(self) -> list[str]:
        return [*(name for names in self._label_names for name in names), *self.x]

    @property
    def _known(self) -> KnownTotals:
        assert self._totals is not None
        return self._totals

    @classmethod
    def _to(
        cls, totals: Any, count: Any = None, rescale: Any = False, cov: Any = None, **options: Any
    ) -> Self:
        """As a design asks for it."""
        is_single = options.get("bounds") is None and not options.get("equal_within")
        known = KnownTotals.given(totals, count, is_single, checks.flag("rescale", rescale), cov)
        adjustment = cls.__new__(cls)
        adjustment._set(_totals=known, x=tuple(known.sums), **options)
        adjustment._set(bounds=adjustment._distance.bounds)
        return adjustment

    @property
    def _label_names(self) -> list[Sequence[str]]:
        return list(self._margins if self._totals is None else self._totals.margins)

    def _with_population_totals(self, populations: Batch) -> Self:
        is_single = self.bounds is None and not self.equal_within
        totals = KnownTotals.of(populations, self._label_names, self.x, is_single)
        return self._changed(_totals=totals)

    def _of_samples(self, samples: Ints) -> Self:
        return self._changed(_totals=self._known.of_samples(samples))

    def _as_call(self) -> str:
        options = f", distance={self.distance!r}" if isinstance(self, Calibrate) else ""
        options += f", bounds={self.bounds}" * bool(self.bounds)
        options += ", cov=<matrix>" * bool(self._known.errors)
        options += f", equal_within={list(self.equal_within)}" * bool(self.equal_within)
        return f"{type(self).__name__.lower()}(<totals of {', '.join(self._controlled)}>{options})"

    @property
    def _distance(self) -> Distance:
        return Distance.of(self.distance, self.bounds)

    def _adds_replicates(self, scheme: Scheme) -> bool:
        return self._known.n_errors > 0 and not scheme.is_bootstrap

    def _encoded(self, columns: Columns, layout: Layout, has_weight: Flags) -> Encoded:
        def encode(_: Columns) -> Encoded:
            names = self.equal_within
            households = Households(names, columns, layout, has_weight) if names else None
            return *self._known.encode(columns, layout.base, has_weight, households), households

        return columns.once((self._known, self.equal_within), encode)

    def _check(self, batch: Batch) -> None:
        columns, has_weight = batch.kept
        self._encoded(columns, batch.layout, has_weight)

    def _apply(self, sample: Sample) -> Layer:
        columns, before = sample.columns, sample.weights
        variables, goals, households = self._encoded(columns, sample.layout, sample.has_weight)
        if households is not None:
            households.check(sample.final)
        distance, (scheme, targets) = self._distance, replicate_targets(sample, goals)
        problem = before, variables, targets
        if variables.is_partition and self.bounds is None:
            after, distance = poststratified(*problem), LINEAR
        elif distance == LINEAR:
            after = calibration.linearly_calibrated(*problem, n_replicates=scheme.n_replicates)
        else:
            after = calibration.iteratively_calibrated(*problem, distance, sample.full)
        return Calibration(variables, before, after, distance, scheme)


class Poststratify(ToTotals):
    """Post-stratify each run's sample to the population's counts. See `Survey.poststratify`.

    Parameters
    ----------
    columns
        A column of labels, or several whose combinations are the post-strata.

    Examples
    --------
    >>> fb.SurveyPlan(50, adjust=fb.Poststratify("sex"))
    SurveyPlan(50, adjust=Poststratify('sex'))
    """

    columns: Names

    def _settle(self) -> None:
        self._set(_margins=(self.columns,))


class Rake(ToTotals):
    """Rake each run's sample to the population's margins, as `Survey.rake` does.

    Parameters
    ----------
    columns
        Columns of labels, one for each margin.
    bounds
        The least and the greatest factor on a weight.

    Examples
    --------
    >>> fb.SurveyPlan(50, adjust=fb.Rake(["sex", "age"]))
    SurveyPlan(50, adjust=Rake(['sex', 'age']))
    """

    columns: Names
    _: KW_ONLY
    bounds: Bounds | None = None

    distance = "raking"

    def _settle(self) -> None:
        self._set(_margins=tuple(zip(self.columns)))


class Calibrate(ToTotals):
    """Calibrate each run's sample to the population's size, and to its other totals.

    Parameters
    ----------
    x
        Numeric columns whose totals are met.
    margins
        Columns of labels whose counts are met.
    distance, bounds, equal_within
        As in `Survey.calibrate`.
    cov
        The covariance matrix of errors in the totals of `x`. Each run draws its own from the normal
        distribution, and its variance allows for them.

    Examples
    --------
    >>> fb.SurveyPlan(50, adjust=fb.Calibrate("hours", margins="sex"))
    SurveyPlan(50, adjust=Calibrate(x='hours', margins='sex'))
    """

    x: OptionalNames = None
    _: KW_ONLY
    margins: OptionalNames = None
    distance: str = "linear"
    bounds: Bounds | None = None
    cov: Any = None
    equal_within: OptionalNames = None

    def _settle(self) -> None:
        self._set(_margins=tuple(zip(self.margins)))
        if self.cov is not None:
            cov = matched(self.cov, [(name, None) for name in self.x])[0]
            covariance_root(cov, len(self.x))
            self._set(cov=np.atleast_2d(cov).astype(float).tolist())

    def _seeded(self, seeds: Words) -> Self:
        if self.cov is None:
            return self
        root = covariance_root(self.cov, len(self.x))
        normal = normals(seeds, len(root))
        errors: dict[Any, Floats] = {name: root[:, [k]] for k, name in enumerate(self.x)}
        drawn = {name: (normal * x.T).sum(axis=1, keepdims=True) for name, x in errors.items()}
        sums = {name: self._known.sums[name] + error for name, error in drawn.items()}
        return self._changed(_totals=replace(self._known, sums=sums, errors=errors))


@dataclass(frozen=True, eq=False)
class Calibration(Layer):
    variables: Variables
    before: Weights
    weights: Weights
    distance: Distance
    scheme: Scheme  # with any replicates for the errors of estimated totals

    def after(self, sample: Sample) -> Sample:
        found = super().after(sample)
        return found if self.scheme is sample.scheme else replace(found, scheme=self.scheme)

    def _factors_and_slopes(self, full: Block) -> Pair:
        before, after = self.before.in_full(full), self.weights.in_full(full)
        factor = np.where(before == 0, 1.0, after / before)
        return factor, before * self.distance.slope(factor)

    def regression(self, sample: Sample, is_robust: bool) -> Pair:
        """Each row's factor, and its weight in the regression that the calibration amounts to.

        The customary form has one factor for all, which brings the weights to their final sum.
        """
        factor, slope = sample.full.once(self, self._factors_and_slopes)
        if not is_robust:
            before = self.before.in_full(sample.full)
            factor = np.divide(*((x * before).sum(axis=1, keepdims=True) for x in (factor, 1.0)))
        return factor, slope

    def pull_back(self, z: Influence, sample: Sample, is_robust: bool) -> Floats:
        factor, slope = self.regression(sample, is_robust)
        return self.variables.residuals(z.values, slope) * factor


class CalibrateToPhase1(Adjustment):
    """Calibrate each run's second phase, with an intercept, to its first-phase totals.

    Parameters
    ----------
    x, categorical, distance, bounds
        As in `TwoPhase.calibrate_to_phase1`.

    Examples
    --------
    >>> fb.TwoPhasePlan(200, 50, adjust=fb.CalibrateToPhase1("x"))
    TwoPhasePlan(200, 50, adjust=CalibrateToPhase1('x'))
    """

    x: Names
    _: KW_ONLY
    categorical: OptionalNames = None
    distance: str = "linear"
    bounds: Bounds | None = None

    def _settle(self) -> None:
        Distance.of(self.distance, self.bounds)
        for name in set(self.categorical) - set(self.x):
            raise InputError(f"categorical names {name!r}, which is not in x.")

    @property
    def _facts(self) -> Collection[Fact]:
        return [Fact.VISITS_ROWS] * (Distance(self.distance, self.bounds) != LINEAR)

    @property
    def _label_names(self) -> list[Sequence[str]]:
        return [(name,) for name in self.categorical]

    def _as_call(self) -> str:
        return f"calibrate_to_phase1({', '.join([str(list(self.x)), *self._arguments()[1:]])})"

    def _auxiliaries(self, first_phase: Columns, has_weight: Flags | None) -> list[Floats]:
        terms = predictors(first_phase, self.x, self.categorical)
        return [first_phase.finite(name, needed=has_weight, values=x) for name, _, x in terms]

    def _check(self, batch: Batch) -> None:
        if batch.layout.phase2 is None:
            raise InputError("CalibrateToPhase1 needs a TwoPhasePlan.")
        self._auxiliaries(batch.columns, batch.layout.weighted)

    def _apply(self, sample: Sample) -> Layer:
        first = sample.first_phase
        assert first is not None
        x = self._auxiliaries(first.columns, first.has_weight)
        distance = Distance(self.distance, self.bounds)
        return _ToFirstPhase(first.calibrate(sample.weights, x, None, distance))


@dataclass(frozen=True, eq=False)
class _ToFirstPhase(Layer):
    weights: Weights

    def pull_back(self, z: Influence, sample: Sample, is_robust: bool) -> Floats:
        raise NotImplementedError("the table of rules refuses to linearise two adjusted phases")
