"""Trimming of large weights."""

from dataclasses import dataclass

import numpy as np

from fastboot.arrays import Floats
from fastboot.checks import Positive
from fastboot.engine import Adjustment, Block, Influence, Layer, Sample, Terms, Weights
from fastboot.engine.weights.explicit import Computed
from fastboot.engine.weights.scaled import ratio_adjusted
from fastboot.kernels import _trimming
from fastboot.rules.table import Fact


class Trim(Adjustment):
    """Cap each run's weights, and scale up the others to keep their sum.

    Parameters
    ----------
    upper
        The largest weight. See `Survey.trim`.

    Examples
    --------
    >>> fb.SurveyPlan(50, size="turnover", adjust=fb.Trim(40))
    SurveyPlan(50, size='turnover', adjust=Trim(40.0))
    """

    upper: Positive
    _facts = Fact.LATE_TRIMMING, Fact.VISITS_ROWS

    def _as_call(self) -> str:
        return f"trim({self.upper!r})"

    def _apply(self, sample: Sample) -> Layer:
        before = sample.weights.rows()
        design, phase = sample.scheme.weights, sample.layout.phase2
        if phase is not None and phase.sampling != "poisson":  # a cap ignores its cell's size
            cell = phase.row_cells
            counts = Terms([np.nan_to_num(1 / sample.base, posinf=0.0)], cell, phase.n_cells)
            found = design.totals(counts)
            wanted = found(Block()).copy()
            design = ratio_adjusted(design, counts, lambda _: wanted, found, "a cell is empty")
        multiplied = None if design is sample.weights else design.rows()
        base, reason = sample.base, f"the cap of {self.upper:g} is below the mean weight (raise it)"

        def compute(block: Block) -> Floats:
            weights = before(block)
            drawn, out = multiplied(block) if multiplied else weights, block.empty(*weights.shape)
            _trimming.trimmed_weights(weights, drawn, base, self.upper, out)
            block.fail(reason, np.isnan(out[..., 0]) & np.isfinite(weights[..., 0]))
            return out

        return _Trimming(Computed(compute, sample.n_samples, sample.columns.n_rows), self.upper)


@dataclass(frozen=True, eq=False)
class _Trimming(Layer):
    weights: Weights
    upper: float

    def pull_back(self, z: Influence, sample: Sample, is_robust: bool) -> Floats:
        """Of the first adjustment. After another, a capped row would follow its design weight."""
        base, after = sample.base, self.weights.in_full(sample.full)
        free = np.where(after < self.upper, base, 0.0)
        mass = free.sum(axis=1, keepdims=True)
        mean = (free * z.values).sum(axis=1, keepdims=True) / np.where(mass == 0, 1.0, mass)
        return np.asarray(mean + (z.values - mean) * np.where(base == 0, 0.0, after / base))
