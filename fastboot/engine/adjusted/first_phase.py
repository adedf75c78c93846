"""What the first phase of a two-phase sample tells a replicate about the auxiliaries."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fastboot.arrays import Flags, Floats, standardised
from fastboot.data.columns import Columns
from fastboot.engine.adjusted import calibration
from fastboot.engine.adjusted.basis import orthonormalise
from fastboot.engine.adjusted.calibration import Variables
from fastboot.engine.adjusted.distance import LINEAR, Distance
from fastboot.engine.block import Block, PerBlock
from fastboot.engine.weights.base import Shift, Terms, Weights


@dataclass(frozen=True)
class FirstPhase:
    """All first-phase rows, with the `n_second` rows of the second phase first."""

    columns: Columns
    weights: Weights
    n_second: int
    has_weight: Flags | None = None  # unless every row has
    shift: Shift | None = None

    def standardised(self, x: Floats) -> Floats:
        """x on a scale that suits a fit to the second phase; 0 in the rows that have no weight."""
        if self.has_weight is None:
            return standardised(x, np.ones((1, self.n_second), bool))[0]
        scaled = standardised(x, self.has_weight[:, : self.n_second])[0]
        return np.where(self.has_weight, scaled, 0.0)

    def orthonormal(self, second: Weights, x: Sequence[Floats]) -> list[Floats]:
        """Columns that span the same as x, given an intercept, however alike those are."""
        found = np.empty((len(x), second.n_samples, self.columns.n_rows))
        has_weight = True if self.has_weight is None else self.has_weight
        for column, values in zip(found, x, strict=True):
            column[...] = np.where(has_weight, values, 0.0)
        orthonormalise(found, second.in_full(Block()), None, 1)
        return list(found * has_weight)

    def totals(self, columns: Sequence[Floats]) -> PerBlock:
        """The total weight, then the total of each column: (1 + P, S, B)."""
        plain = self.weights.totals(Terms([None, *columns]))
        if self.shift is None or not columns:
            return lambda block: plain(block)[:, :, 0]
        cell = self.shift.cell.copy()
        cell[:, : self.n_second] = -1
        moved = self.weights.totals(Terms([None], cell, self.shift.gain.shape[1]))
        shifts = self.shift.of(columns)

        def compute(block: Block) -> Floats:
            totals = plain(block)[:, :, 0]
            for by_cell in np.moveaxis(shifts(block) * moved(block), 2, 0):
                totals[1:] += by_cell
            return totals

        return compute

    def calibrate(
        self, second: Weights, x: list[Floats], variance: Floats | None, distance: Distance = LINEAR
    ) -> Weights:
        """Second-phase weights that reproduce each replicate's first-phase totals of (1, x)."""
        n = self.n_second
        x = self.orthonormal(second, x)
        variables = Variables(None, np.zeros((1, 1), np.int64), 1, [column[:, :n] for column in x])
        targets = self.totals(x)
        if distance != LINEAR and x:
            return calibration.iteratively_calibrated(second, variables, targets, distance, Block())
        precision = None if variance is None else 1.0 / variance[:, :n]
        reason = "the regression on the auxiliaries is singular in the second phase"
        return calibration.linearly_calibrated(second, variables, targets, precision, reason)
