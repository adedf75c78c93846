"""Weights whose multipliers are any real numbers. `Counted` is the fast case of these."""

import numpy as np

from fastboot.arrays import Floats, Ints, pick
from fastboot.engine.block import Block, PerBlock
from fastboot.engine.weights.base import Fixed, Terms, Weights
from fastboot.engine.weights.collapse import Units
from fastboot.kernels import _factors


class Factors(Weights):
    """base * the multiplier of each row's unit.

    `multipliers` gives them for a block, (S, B, U) or (1, B, U). It is called once for each block,
    however many `Factors` share it, and never for the full sample.
    """

    def __init__(self, multipliers: PerBlock, units: Units, base: Floats, n_samples: int) -> None:
        self.multipliers, self.units, self.base = multipliers, units, base
        self.n_samples, self.n_rows = n_samples, base.shape[1]

    def _of(self, block: Block) -> Floats:
        return np.asarray(block.once(self.multipliers, self.multipliers))

    def totals(self, terms: Terms) -> PerBlock:
        full = Fixed(self.base, self.n_samples).totals(terms)
        kernel, collapse = (
            (_factors.factor_totals, self.units.dense)
            if terms.n_groups == 1
            else (_factors.factor_group_totals, self.units.by_group)
        )
        table = collapse(terms, self.base, self.n_samples)

        def compute(block: Block) -> Floats:
            if block.is_full:
                return full(block)
            out = block.filled(0.0, len(terms.values), self.n_samples, terms.n_groups, block.size)
            kernel(self._of(block), table, self.n_samples * block.size, out)
            return out

        return compute

    def rows(self, rows: Ints | None = None) -> PerBlock:
        full = Fixed(self.base, self.n_samples).rows(rows)
        unit, base = pick(self.units.unit, rows), pick(self.base, rows)

        def compute(block: Block) -> Floats:
            if block.is_full:
                return full(block)
            out = block.empty(self.n_samples, block.size, base.shape[1])
            _factors.factor_weights(self._of(block), unit, base, self.n_samples * block.size, out)
            return out

        return compute
