"""Post-stratification, raking and calibration to known totals (Deville and Sarndal 1992)."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from fastboot import checks
from fastboot.adjustments.totals import KnownTotals
from fastboot.arrays import Floats, Ints
from fastboot.checks import Names
from fastboot.engine import calibration
from fastboot.engine.batch import Adjustment, Batch
from fastboot.engine.block import Block
from fastboot.engine.calibration import Variables
from fastboot.engine.sample import Influence, Layer, Sample
from fastboot.engine.weights import Weights
from fastboot.errors import InputError


class ToTotals(Adjustment):
    """A design gives it its totals; a plan, those of the population."""

    x: tuple[str, ...] = ()
    distance = "linear"
    bounds: tuple[float, ...] | None = None
    _totals: KnownTotals | None = None

    @property
    def _column_names(self) -> Sequence[str]:
        return [*(name for names in self._label_names for name in names), *self.x]

    @property
    def _known(self) -> KnownTotals:
        assert self._totals is not None
        return self._totals

    @classmethod
    def _to(cls, totals: Any, count: Any = None, **options: Any) -> Self:
        """As a design asks for it."""
        known = KnownTotals.given(totals, count, options.get("distance") != "logit")
        adjustment = cls.__new__(cls)
        adjustment._set(_totals=known, x=tuple(known.sums), **options)
        adjustment._limits()
        return adjustment

    @property
    def _label_names(self) -> Sequence[tuple[str, ...]]:
        return self._margins() if self._totals is None else list(self._totals.margins)

    @abstractmethod
    def _margins(self) -> Sequence[tuple[str, ...]]:
        """Those that a plan takes from the population."""

    def _knowing(self, populations: Batch) -> Self:
        return self._changed(
            _totals=KnownTotals.of(populations, self._margins(), self.x, self.distance != "logit")
        )

    def _of_samples(self, samples: Ints) -> Self:
        return self._changed(_totals=self._known.of_samples(samples))

    def _as_call(self) -> str:
        distance = f", distance={self.distance!r}" if isinstance(self, Calibrate) else ""
        return (
            f"{type(self).__name__.lower()}(<totals of {', '.join(self._column_names)}>{distance})"
        )

    def _limits(self) -> tuple[float, float] | None:
        """The bounds on a weight's factor; None for the linear distance."""
        if checks.choice("distance", self.distance, ("linear", "raking", "logit")) != "logit":
            if self.bounds is not None:
                raise InputError("bounds need distance='logit'.")
            return (0.0, np.inf) if self.distance == "raking" else None
        found = () if self.bounds is None else checks.numbers("bounds", self.bounds)
        if len(found) != 2 or not found[0] < 1 < found[1]:
            raise InputError(
                f"distance='logit' needs bounds=(lower, upper) on either side of 1, "
                f"not {self.bounds!r}."
            )
        return found[0], found[1]

    def _check(self, batch: Batch) -> None:
        self._known.encode(batch.observed, batch.layout.has_weight)

    def _apply(self, sample: Sample) -> Layer:
        variables, targets = self._known.encode(sample.columns, sample.layout.has_weight)
        before, bounds = sample.weights, self._limits()
        if variables.is_partition and self.distance != "logit":
            after, bounds = calibration.poststratified(before, variables, targets), None
        elif bounds is None:
            wanted = np.ascontiguousarray(targets.T[..., None])
            after = calibration.linearly_calibrated(before, variables, lambda _: wanted)
        else:
            after = calibration.iteratively_calibrated(
                before, variables, targets, bounds, sample.full
            )
        return Calibration(variables, before, after, bounds)


class Poststratify(ToTotals):
    """Post-stratify each run's sample to the population's counts.

    Parameters
    ----------
    columns
        A column of labels, or several whose combinations are the post-strata.

    References
    ----------
    Rao, *Resampling methods for complex surveys*, section 2.

    Examples
    --------
    >>> import fastboot as fb
    >>> fb.SurveyPlan(50, adjust=fb.Poststratify("sex"))
    SurveyPlan(50, adjust=Poststratify('sex'))
    """

    columns: tuple[str, ...]

    def __init__(self, columns: Names) -> None:
        self._set(columns=checks.names("columns", columns))

    def _margins(self) -> Sequence[tuple[str, ...]]:
        return [self.columns]


class Rake(ToTotals):
    """Rake each run's sample to the population's margins.

    Parameters
    ----------
    columns
        Columns of labels, one for each margin.

    References
    ----------
    Deville and Sarndal (1992), *Calibration estimators in survey sampling*.

    Examples
    --------
    >>> import fastboot as fb
    >>> fb.SurveyPlan(50, adjust=fb.Rake(["sex", "age"]))
    SurveyPlan(50, adjust=Rake(['sex', 'age']))
    """

    columns: tuple[str, ...]
    distance = "raking"

    def __init__(self, columns: Names) -> None:
        self._set(columns=checks.names("columns", columns))

    def _margins(self) -> Sequence[tuple[str, ...]]:
        return [(name,) for name in self.columns]


class Calibrate(ToTotals):
    """Calibrate each run's sample to the population's size, and to its other totals.

    Parameters
    ----------
    x
        Numeric columns whose totals are met.
    margins
        Columns of labels whose counts are met.
    distance, bounds
        As in `Survey.calibrate`.

    References
    ----------
    Deville and Sarndal (1992), *Calibration estimators in survey sampling*.

    Examples
    --------
    >>> import fastboot as fb
    >>> fb.SurveyPlan(50, adjust=fb.Calibrate("hours", margins="sex"))
    SurveyPlan(50, adjust=Calibrate(x='hours', margins='sex'))
    """

    margins: tuple[str, ...]

    def __init__(
        self,
        x: Names | None = None,
        *,
        margins: Names | None = None,
        distance: str = "linear",
        bounds: Sequence[float] | None = None,
    ) -> None:
        self._set(
            x=checks.optional_names("x", x),
            margins=checks.optional_names("margins", margins),
            distance=distance,
            bounds=None if bounds is None else checks.numbers("bounds", bounds),
        )

    def _margins(self) -> Sequence[tuple[str, ...]]:
        return [(name,) for name in self.margins]


@dataclass(frozen=True, eq=False)
class Calibration(Layer):
    variables: Variables
    before: Weights
    weights: Weights
    bounds: tuple[float, float] | None  # None for the linear distance

    def _factors_and_slopes(self, full: Block) -> tuple[Floats, Floats]:
        """Each row's factor, and its weight in the regression that the calibration amounts to."""
        before = self.before.rows()(full)[:, 0]
        after = self.weights.rows()(full)[:, 0]
        factor = np.where(before == 0, 1.0, after / before)
        if self.bounds is None:
            return factor, before
        lower, upper = self.bounds
        return factor, before * (factor - lower) * (1.0 if upper == np.inf else upper - factor)

    def pull_back(self, z: Influence, sample: Sample, is_robust: bool) -> Floats:
        factor, slope = sample.full.once(self, self._factors_and_slopes)
        residuals = self.variables.residuals(z.values, slope)
        return residuals * factor if is_robust else residuals
