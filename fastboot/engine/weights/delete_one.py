"""Weights of the jackknife family: each replicate singles out one unit of one stratum."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fastboot.arrays import Floats, Ints, pick, spread
from fastboot.engine.block import Block, PerBlock
from fastboot.engine.weights.base import Terms, Weights, replicated_rows, replicated_totals, writer
from fastboot.engine.weights.collapse import Units, add_entries, merge_units
from fastboot.kernels import _totals

Deletions = _totals.Deletions


def deletions(unit: Ints, stratum: Ints, own: Any, peers: Any, outside: Any = 1.0) -> Deletions:
    """One replicate for each `unit` (S, K): multipliers for it, its peers and the rest."""
    given = unit, stratum, own, peers, outside
    shape = np.broadcast(*given).shape
    return Deletions._make([_stretched(each, shape) for each in given])


def _stretched(values: Any, shape: tuple[int, ...]) -> Any:
    """`np.broadcast_to`, which in a small request takes longer than the jackknife."""
    if isinstance(values, float):
        return np.ndarray(shape, float, np.array(values), strides=(0, 0))
    return values if values.shape == shape else np.broadcast_to(values, shape)


@dataclass(eq=False)
class DeleteOne(Weights):
    """`bounds` (S, H + 1) cuts the units into strata. Replicates count from `first`."""

    replicates: Deletions
    units: Units
    bounds: Ints
    base: Floats
    n_samples: int
    first: int = 0

    def __post_init__(self) -> None:
        self.n_rows, self._keys = self.base.shape[1], tuple[Any, ...]()

    def of(self, block: Block) -> Deletions:
        start = block.start - self.first
        return Deletions._make(column[:, start : start + block.size] for column in self.replicates)

    def totals(self, terms: Terms) -> PerBlock:
        units = self.units.by_unit(terms, self.base, self.n_samples)
        strata, parent = merge_units(units, self.bounds, terms.n_groups)
        keys, earlier = (units.key, strata.key, parent), self._keys
        if earlier and all(map(np.array_equal, keys, earlier)):  # statistics of the same domains
            keys = earlier
        self._keys, parent = keys, keys[2]
        units, strata = units._replace(key=keys[0]), strata._replace(key=keys[1])
        whole = add_entries(strata.totals, strata.key, terms.n_groups)
        write = writer(_totals.delete_one_totals, self.of, units, parent, strata, whole)
        return replicated_totals(whole[..., None], write)

    def rows(self, rows: Ints | None = None) -> PerBlock:
        unit, base = pick(self.units.unit, rows), pick(self.base, rows)
        stratum = pick(spread(np.diff(self.bounds), self.units.n_units), unit)
        write = writer(_totals.delete_one_weights, self.of, unit, stratum, base)
        return replicated_rows(base, self.n_samples, write)
