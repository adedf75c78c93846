"""Weights of the jackknife family: each replicate singles out one unit of one stratum."""

import numpy as np

from fastboot.arrays import Floats, Ints, pick, spread
from fastboot.engine.block import Block, PerBlock
from fastboot.engine.weights.base import Fixed, Terms, Weights
from fastboot.engine.weights.collapse import Units, add_entries, merge_units
from fastboot.kernels import _totals

Deletions = _totals.Deletions


def deletions(
    unit: Ints,
    stratum: Ints,
    own: Floats | float,
    peers: Floats | float,
    outside: Floats | float = 1.0,
) -> Deletions:
    """One replicate for each `unit` (S, K): multipliers for it, its peers and the rest."""
    multipliers = (np.asarray(each, float) for each in (own, peers, outside))
    return Deletions._make(np.broadcast_arrays(unit, stratum, *multipliers))


class DeleteOne(Weights):
    """`bounds` (S, H + 1) cuts the units into strata. Replicates count from `first`."""

    def __init__(
        self,
        replicates: Deletions,
        units: Units,
        bounds: Ints,
        base: Floats,
        n_samples: int,
        first: int = 0,
    ) -> None:
        self.replicates, self.first = replicates, first
        self.units, self.bounds, self.base = units, bounds, base
        self.n_samples, self.n_rows = n_samples, base.shape[1]

    def _in(self, block: Block) -> Deletions:
        start = block.start - self.first
        return Deletions._make(column[:, start : start + block.size] for column in self.replicates)

    def totals(self, terms: Terms) -> PerBlock:
        units = self.units.by_unit(terms, self.base, self.n_samples)
        strata, parent = merge_units(units, self.bounds, terms.n_groups)
        whole = add_entries(strata.totals, strata.key, terms.n_groups)

        def compute(block: Block) -> Floats:
            if block.is_full:
                return block.filled(whole[..., None], *whole.shape, 1)
            out = block.empty(*whole.shape, block.size)
            n_tasks = self.n_samples * block.size
            _totals.delete_one_totals(self._in(block), units, parent, strata, whole, n_tasks, out)
            return out

        return compute

    def rows(self, rows: Ints | None = None) -> PerBlock:
        full = Fixed(self.base, self.n_samples).rows(rows)
        unit = pick(self.units.unit, rows)
        base = pick(self.base, rows)
        stratum = pick(spread(np.diff(self.bounds), self.units.n_units), unit)

        def compute(block: Block) -> Floats:
            if block.is_full:
                return full(block)
            out = block.empty(self.n_samples, block.size, base.shape[1])
            n_tasks = self.n_samples * block.size
            _totals.delete_one_weights(self._in(block), unit, stratum, base, n_tasks, out)
            return out

        return compute
