"""What all designs share: their data, their design weights and their chain of adjustments."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from fastboot.arrays import Floats
from fastboot.checks import Names
from fastboot.data.columns import Columns
from fastboot.data.table import Table
from fastboot.designs.steps import CalibrationStep, ImputationStep, Step
from fastboot.engine.sample import Sample, Scheme
from fastboot.errors import InputError
from fastboot.frozen import Frozen
from fastboot.seeds import Rng, as_keys, resolve_seed

Totals = Mapping[str, Mapping[Any, float] | float]


class Design(Frozen, ABC):
    """How a sample was drawn. An adjustment gives a new design, and is redone in each replicate."""

    weights: str | None
    _columns: Columns
    _steps: tuple[Step, ...] = ()

    @property
    def _observed(self) -> Columns:
        """The rows in which y is observed."""
        return self._columns

    @abstractmethod
    def _unreplicated(self) -> Scheme:
        """The design weights, as a scheme with no replicates."""

    @abstractmethod
    def _unadjusted(self, scheme: Scheme) -> Sample: ...

    def _sample(self, scheme: Scheme) -> Sample:
        sample = self._unadjusted(scheme)
        for step in self._steps:
            sample = step.apply(sample)
        return sample

    def _weight_column(self) -> Floats:
        assert self.weights is not None
        values = self._columns.finite(self.weights)
        if values.min() <= 0:
            self._columns.require(values >= 0, self.weights, "is negative")
            if not values.any(axis=1).all():
                raise InputError(f"Every weight in column {self.weights!r} is zero.")
        return values

    def _then(self, step: Step) -> Self:
        with np.errstate(all="ignore"):
            step.check(self._observed, self._steps)
        return self._changed(_steps=(*self._steps, step))

    def poststratify(self, totals: Totals) -> Self:
        """Scale the weights to known counts: ``{column: {level: count}}``.

        For crossed post-strata, give a tuple of columns and tuples of levels.
        """
        return self._then(CalibrationStep("poststratify", totals, "linear", None, None))

    def rake(self, totals: Totals) -> Self:
        """Scale the weights to the known counts of several margins."""
        return self._then(CalibrationStep("rake", totals, "raking", None, None))

    def calibrate(
        self,
        totals: Totals,
        *,
        distance: str = "linear",
        bounds: Sequence[float] | None = None,
        count: float | None = None,
    ) -> Self:
        """Calibrate the weights to known counts of levels and totals of numeric columns.

        `distance` is "linear" (GREG), "raking" or "logit"; the last keeps the factor on each
        weight within `bounds`. `count` is the population size, which adds an intercept.
        """
        return self._then(CalibrationStep("calibrate", totals, distance, bounds, count))

    def impute(
        self,
        column: str,
        *,
        how: str = "mean",
        aux: str | None = None,
        classes: Names | None = None,
        rng: Rng = None,
        rao_shao: bool = True,
    ) -> Self:
        """Fill the gaps of a column by its class "mean", a "ratio" to `aux`, or a "hotdeck".

        Means, totals and ratios of the column then include the variance due to imputing, assuming
        that response is uniform within `classes`. `rng` seeds the choice of donors. With
        `rao_shao=False` imputed values count as observed, which understates the SE.
        """
        seeds = as_keys(resolve_seed(rng))
        return self._then(ImputationStep(column, how, aux, classes, seeds, rao_shao))

    def _arguments(self) -> list[str]:
        return [f"<{self._columns.n_rows:,} rows>", *super()._arguments()[1:]]

    def __repr__(self) -> str:
        return super().__repr__() + "".join(f".{step!r}" for step in self._steps)

    def _open(self, data: Any) -> Columns:
        columns = data if isinstance(data, Columns) else Columns(Table.of(data))
        self._set(data=None if isinstance(data, Columns | Table) else data, _columns=columns)
        return columns
