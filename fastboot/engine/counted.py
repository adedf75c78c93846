"""Weights whose multiplier is offset + slope * count: every bootstrap, and half-samples."""

from abc import ABC, abstractmethod

import numpy as np

from fastboot.arrays import NO_INDEX, Floats, Ints, Words, pick
from fastboot.engine.block import Block, PerBlock
from fastboot.engine.collapse import Units
from fastboot.engine.weights import Fixed, Terms, Weights
from fastboot.kernels import _draws, _totals
from fastboot.seeds import derive
from fastboot.threads import n_parts


class Counts(ABC):
    """A small whole number for each unit in each replicate."""

    n_needed = 0  # units beyond those that some statistic uses are never drawn

    @abstractmethod
    def _make(self, block: Block) -> np.ndarray:
        """uint8 (S, B, at least n_needed)."""

    def keep_total(self, values: Floats, first: int) -> bool:
        """Whether counts times `values` (S, units from `first`) have a total that never varies."""
        return False

    def __call__(self, block: Block) -> np.ndarray:
        return np.asarray(block.once((self, self.n_needed), self._make))


class Draws(Counts):
    """Random counts, from a table of groups that `with_replacement` and `bernoulli` make."""

    def __init__(self, seeds: Words, groups: Ints) -> None:
        self.keys, self.groups = derive(seeds, 0), groups
        self.starts, self.sizes = groups[:, _draws.START], groups[:, _draws.SIZE]

    def _make(self, block: Block) -> np.ndarray:
        return self._draw(self.keys, block)

    def keep_total(self, values: Floats, first: int) -> bool:
        # A group's counts have a fixed sum, so values may change only where a group starts or ends.
        edges = np.flatnonzero(np.diff(values, prepend=0.0, append=0.0).any(axis=0)) + first
        bounds = np.concatenate([self.starts, self.starts + self.sizes])
        return len(edges) <= len(bounds) and set(edges.tolist()) <= set(bounds.tolist())

    def _draw(self, keys: Words, block: Block) -> np.ndarray:
        groups = self.groups[: np.searchsorted(self.starts, self.n_needed)]
        width = max(self.n_needed, groups[-1:, [_draws.START, _draws.SIZE]].sum())
        out = block.empty(len(keys), block.size, width, dtype=np.uint8)
        _draws.draw_counts(keys, block.start, groups, n_parts(len(keys) * block.size), out)
        return out


def with_replacement(start: Ints, size: Ints, n_draws: Ints) -> Ints:
    never = np.zeros_like(size)
    return np.column_stack([start, size, n_draws, never, never])


def bernoulli(start: Ints, size: Ints, fraction: Floats) -> Ints:
    """Groups for the Bernoulli bootstrap of simple random samples with the given fractions."""
    pairs = list(zip(size.tolist(), fraction.tolist(), strict=True))
    rules = {pair: _draws.bernoulli_rule(*pair) for pair in set(pairs)}
    found = np.array([rules[pair] for pair in pairs], dtype=np.int64).reshape(-1, 2)
    return np.column_stack([start, size, size, found])


class Counted(Weights):
    """base * (offset + slope * count), where offset and slope are numbers or one for each unit."""

    def __init__(
        self,
        counts: Counts,
        units: Units,
        base: Floats,
        n_samples: int,
        offset: Floats | float = 0.0,
        slope: Floats | float = 1.0,
    ) -> None:
        self.counts, self.units, self.base = counts, units, base
        self.n_samples, self.n_rows = n_samples, base.shape[1]
        self.offset = np.broadcast_to(offset, units.n_units)
        self.slope = np.broadcast_to(slope, units.n_units)

    def totals(self, terms: Terms) -> PerBlock:
        first, stop = self.units.span
        self.counts.n_needed = max(self.counts.n_needed, stop)
        varying = slice(None)
        if terms.n_groups == 1:
            dense = self.units.dense(terms, self.base, self.n_samples)
            whole = dense.sum(axis=2, keepdims=True)
            constant = (dense * self.offset[first:stop]).sum(axis=2, keepdims=True)
            dense *= self.slope[first:stop]
            if terms.values[0] is None and self.counts.keep_total(dense[0], first):
                constant[0], varying = whole[0], slice(1, None)
            kernel, table = _totals.counted_totals, (first, dense[varying])
        else:
            whole = terms.sums(self.base, self.n_samples)
            constant = np.zeros_like(whole)
            if self.offset.any():
                constant = terms.sums(self.base * self.offset.take(self.units.unit), self.n_samples)
            sloped = self.base * self.slope.take(self.units.unit)
            kernel = _totals.counted_group_totals
            table = (self.units.by_group(terms, sloped, self.n_samples),)  # type: ignore[assignment]

        def compute(block: Block) -> Floats:
            if block.is_full:
                return block.filled(whole[..., None], *whole.shape, 1)
            out = block.filled(constant[..., None], *whole.shape, block.size)
            kernel(self.counts(block), *table, n_parts(self.n_samples * block.size), out[varying])
            return out

        return compute

    def rows(self, rows: Ints | None = None) -> PerBlock:
        self.counts.n_needed = max(self.counts.n_needed, self.units.span[1])
        full = Fixed(self.base, self.n_samples).rows(rows)
        unit = pick(self.units.unit[None], rows)
        base = pick(self.base, rows)
        offset, slope = base * self.offset[unit], base * self.slope[unit]
        if rows is None and np.array_equal(unit[0], np.arange(self.n_rows)):
            unit = NO_INDEX

        def compute(block: Block) -> Floats:
            if block.is_full:
                return full(block)
            out = block.empty(self.n_samples, block.size, base.shape[1])
            n_tasks = self.n_samples * block.size
            _totals.counted_weights(self.counts(block), unit, offset, slope, n_parts(n_tasks), out)
            return out

        return compute
