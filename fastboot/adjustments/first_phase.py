"""Calibration of a second phase to the first."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fastboot.arrays import Flags, Floats
from fastboot.checks import Names
from fastboot.data.columns import Columns
from fastboot.data.predictors import predictors
from fastboot.engine.batch import Adjustment, Batch
from fastboot.engine.sample import Influence, Layer, Sample
from fastboot.engine.weights.base import Weights
from fastboot.errors import InputError


class CalibrateToPhase1(Adjustment):
    """Calibrate each run's second phase, with an intercept, to its first-phase totals.

    Parameters
    ----------
    x
        Columns that the whole first phase has. See `TwoPhase.calibrate_to_phase1`.

    References
    ----------
    Wu and Luan (2003), *Optimal calibration estimators under two-phase sampling*.

    Examples
    --------
    >>> import fastboot as fb
    >>> fb.TwoPhasePlan(200, 50, adjust=fb.CalibrateToPhase1("x"))
    TwoPhasePlan(200, 50, adjust=CalibrateToPhase1('x'))
    """

    x: Names

    @property
    def _column_names(self) -> Sequence[str]:
        return self.x

    def _as_call(self) -> str:
        return f"calibrate_to_phase1({list(self.x)})"

    def _auxiliaries(self, first_phase: Columns, has_weight: Flags | None) -> list[Floats]:
        terms = predictors(first_phase, self.x)
        for name, _, values in terms:
            is_known = np.isfinite(values) | (False if has_weight is None else ~has_weight)
            first_phase.require(is_known, name, "is missing or infinite")
        return [values for _, _, values in terms]

    def _check(self, batch: Batch) -> None:
        if batch.layout.phase2 is None:
            raise InputError("CalibrateToPhase1 needs a TwoPhasePlan.")
        self._auxiliaries(batch.columns, batch.layout.weighted)

    def _apply(self, sample: Sample) -> Layer:
        first = sample.first_phase
        assert first is not None
        x = self._auxiliaries(first.columns, first.has_weight)
        return _ToFirstPhase(first.calibrate(sample.weights, x))


@dataclass(frozen=True, eq=False)
class _ToFirstPhase(Layer):
    weights: Weights

    def pull_back(self, z: Influence, sample: Sample, is_robust: bool) -> Floats:
        raise NotImplementedError("the table of rules refuses to linearise two adjusted phases")
