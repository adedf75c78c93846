"""Trimming of large weights."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fastboot import checks
from fastboot.arrays import Floats
from fastboot.engine.batch import Adjustment
from fastboot.engine.block import Block
from fastboot.engine.sample import Influence, Layer, Sample
from fastboot.engine.weights.base import Weights
from fastboot.engine.weights.explicit import Computed
from fastboot.errors import InputError
from fastboot.kernels import _trimming


class Trim(Adjustment):
    """Cap each run's weights, and scale up the others to keep their sum.

    Parameters
    ----------
    upper
        The largest weight. See `Survey.trim`.

    Examples
    --------
    >>> import fastboot as fb
    >>> fb.SurveyPlan(50, size="turnover", adjust=fb.Trim(40))
    SurveyPlan(50, size='turnover', adjust=Trim(40.0))
    """

    upper: float

    def __init__(self, upper: float) -> None:
        self._set(upper=checks.positive("upper", upper))

    @property
    def _column_names(self) -> Sequence[str]:
        return ()

    @property
    def _visits_rows(self) -> bool:
        return True

    def _as_call(self) -> str:
        return f"trim({self.upper!r})"

    def _apply(self, sample: Sample) -> Layer:
        before = sample.weights.rows()
        design = sample.scheme.weights.rows() if sample.is_adjusted else None
        reason = f"the cap of {self.upper:g} is below the mean weight (raise it)"

        def compute(block: Block) -> Floats:
            weights = before(block)
            drawn, out = weights if design is None else design(block), block.empty(*weights.shape)
            _trimming.trimmed_weights(
                weights, drawn, sample.base, self.upper, len(out) * block.size, out
            )
            block.fail(reason, np.isnan(out[..., 0]) & np.isfinite(weights[..., 0]))
            return out

        trimmed = Computed(compute, sample.n_samples, sample.columns.n_rows)
        return _Trimming(trimmed, self.upper, is_first=not sample.is_adjusted)


@dataclass(frozen=True, eq=False)
class _Trimming(Layer):
    weights: Weights
    upper: float
    is_first: bool

    def pull_back(self, z: Influence, sample: Sample, is_robust: bool) -> Floats:
        if not self.is_first:  # a capped row follows its design weight, not the step before
            raise InputError("trim after another adjustment has no linearisation. Use Jackknife().")
        base, after = sample.base, self.weights.rows()(sample.full)[:, 0]
        free = np.where(after < self.upper, base, 0.0)
        mass = free.sum(axis=1, keepdims=True)
        mean = (free * z.values).sum(axis=1, keepdims=True) / np.where(mass == 0, 1.0, mass)
        return np.asarray(mean + (z.values - mean) * np.where(base == 0, 0.0, after / base))
