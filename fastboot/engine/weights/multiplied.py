"""Weights with a multiplier for each unit: any real number or, quicker, a + b * a count."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from fastboot.arrays import NO_INDEX, ONES, Flags, Floats, Ints, Words, for_each_sample, pick
from fastboot.engine.block import Block, PerBlock, shared
from fastboot.engine.layout.stage import Stage
from fastboot.engine.weights.base import Terms, Weights, replicated_rows, replicated_totals, writer
from fastboot.engine.weights.collapse import Units, add_entries
from fastboot.frozen import lazy
from fastboot.kernels import _draws, _factors, _products, _stages, _totals
from fastboot.seeds import OWN_DRAWS, derive


class Counts(ABC):
    """A small whole number for each unit in each replicate."""

    _n_needed = 0

    @abstractmethod
    def _make(self, block: Block) -> np.ndarray:
        """uint8 (S, B, at least the units that are needed)."""

    def need(self, n_units: int) -> None:
        """Units beyond those that some statistic needs are never drawn."""
        self._n_needed = max(self._n_needed, n_units)

    def keep_total(self, values: Floats) -> Flags:
        """The samples in which counts times `values` (S, first units) have a fixed total."""
        return np.zeros(len(values), bool)

    def __call__(self, block: Block) -> np.ndarray:
        return np.asarray(block.once((self, self._n_needed), self._make))


class Draws(Counts):
    """Random counts, from a table of groups that `with_replacement` and `bernoulli` make."""

    def __init__(self, seeds: Words, groups: Ints) -> None:
        self.keys, self.groups, self._width = derive(seeds, OWN_DRAWS), groups, 0

    def need(self, n_units: int) -> None:
        if n_units > self._n_needed:
            starts = self.groups[..., _draws.START]
            ends = starts + self.groups[..., _draws.SIZE]
            width = ends.max(where=starts < n_units, initial=n_units)  # whole groups
            self._width = max(self._width, width)
            super().need(n_units)  # last, as threads share a prepared design's draws

    def _make(self, block: Block) -> np.ndarray:
        out = block.empty(len(self.keys), block.size, self._width + _draws.TALLIED, dtype=np.uint8)
        return _draws.draw_counts(self.keys, block.start, self.groups, _draws.tallies(), out)

    def keep_total(self, values: Floats) -> Flags:
        return _draws.keeps_total(self.groups, values, np.empty(len(values), bool))


def _groups(size: Ints, n_draws: Ints, fraction: Floats, listed: Flags | None) -> Ints:
    listed = np.ones((1, size.shape[1]), bool) if listed is None else listed
    out = np.zeros((max(len(size), len(fraction), len(listed)), size.shape[1], 5), np.int64)
    return _draws.list_groups(size, n_draws, fraction, listed, out)


def with_replacement(size: Ints, n_draws: Ints, listed: Flags | None = None) -> Ints:
    """Draws from groups of units (S, G) that lie end to end; or from the `listed` ones only."""
    return _groups(size, n_draws, ONES, listed)


def bernoulli(size: Ints, fraction: Floats, listed: Flags | None = None) -> Ints:
    """The same for the Bernoulli bootstrap of simple random samples with the given fractions."""
    return _groups(size, size, fraction, listed)


@dataclass(eq=False)
class Counted(Weights):
    """base * (offset + slope * count), with an offset and a slope for each unit: (S, U)."""

    counts: Counts
    units: Units
    base: Floats
    n_samples: int
    offset: Any = None
    slope: Any = None

    def __post_init__(self) -> None:
        self.n_rows, shape = self.base.shape[1], (1, self.units.n_units)
        if self.offset is None:
            self.offset, self.slope = np.zeros(shape), np.ones(shape)

    def totals(self, terms: Terms) -> PerBlock:
        self.counts.need(self.units.reach)
        return self._dense(terms) if terms.n_groups == 1 else self._sparse(terms)

    def _dense(self, terms: Terms) -> PerBlock:
        table = self.units.dense(terms, self.base, self.n_samples)
        sums = np.empty((2, *table.shape[:2], 1))
        _totals.split_affine(self.offset, self.slope, table, sums)
        whole, constant = sums[..., None]
        varying = slice(None)
        # A sum of weights that the draws keep must not vary at all.
        if terms.values[0] is None and (is_kept := self.counts.keep_total(table[0])).any():
            constant[0, is_kept], table[0, is_kept] = whole[0, is_kept], 0.0
            varying = slice(int(is_kept.all()), None)

        def add(block: Block, out: Floats) -> None:
            _products.counted_totals(self.counts(block), table[varying], out[varying])

        return replicated_totals(whole, add, constant)

    def _sparse(self, terms: Terms) -> PerBlock:
        table = self.units.by_group(terms, self.base, self.n_samples)
        sums = np.zeros((2, len(terms.values), self.n_samples, terms.n_groups))
        _totals.split_affine_by_group(self.offset, self.slope, *table, sums)
        whole, constant = sums[..., None]
        add = writer(_products.counted_group_totals, self.counts, table)
        return replicated_totals(whole, add, constant)

    def rows(self, rows: Ints | None = None) -> PerBlock:
        self.counts.need(self.units.reach)
        base = pick(self.base, rows)

        @cache  # often only the full sample's weights are wanted
        def by_row() -> tuple[Ints, Floats, Floats]:
            unit = pick(self.units.unit, rows)
            offset, slope = base * pick(self.offset, unit), base * pick(self.slope, unit)
            is_own_unit = rows is None and (unit == np.arange(self.n_rows)).all()
            return NO_INDEX if is_own_unit else unit, offset, slope

        def write(block: Block, out: Floats) -> None:
            _totals.counted_weights(self.counts(block), *by_row(), out)

        return replicated_rows(base, self.n_samples, write)


class Factors(Weights):
    """base * the multiplier of each row's unit.

    `multipliers` gives them for a block, (S, B, U) or (1, B, U). It is called once for each block,
    however many `Factors` share it, and never for the full sample.
    """

    def __init__(self, multipliers: PerBlock, units: Units, base: Floats, n_samples: int) -> None:
        self.multipliers, self.units, self.base = shared(multipliers), units, base
        self.n_samples, self.n_rows = n_samples, base.shape[1]

    def totals(self, terms: Terms) -> PerBlock:
        whole, is_dense = terms.sums(self.base, self.n_samples)[..., None], terms.n_groups == 1
        kernel = _factors.factor_totals if is_dense else _factors.factor_group_totals
        collapse = self.units.dense if is_dense else self.units.by_group
        table = collapse(terms, self.base, self.n_samples)
        return replicated_totals(whole, writer(kernel, self.multipliers, table), 0.0)

    def rows(self, rows: Ints | None = None) -> PerBlock:
        unit, base = pick(self.units.unit, rows), pick(self.base, rows)
        write = writer(_factors.factor_weights, self.multipliers, unit, base)
        return replicated_rows(base, self.n_samples, write)


class UnequalDraws(Counts):
    """`n_draws` (S, H) from each stratum of a stage, with the chances (S, U). See `Groups`."""

    def __init__(self, seeds: Words, stage: Stage, n_draws: Ints, chance: Floats) -> None:
        chance = for_each_sample(chance, max(len(chance), len(stage.bounds)))
        cutoff, alias = np.ones(chance.shape), np.zeros(chance.shape, np.int64)
        _stages.alias_tables(stage.bounds, chance, cutoff, alias)
        self.keys, self.width = derive(seeds, OWN_DRAWS), stage.width
        self.groups = _stages.Groups(stage.bounds, n_draws, chance, cutoff, alias)

    def _make(self, block: Block) -> np.ndarray:
        out = block.empty(len(self.keys), block.size, self.width, dtype=np.uint8)
        return _stages.draw_unequal(self.keys, block.start, self.groups, out)


class KeptOrReplaced(Counts):
    """The last stage's counts, when each stage keeps its units with the chances `keep` (S, H)."""

    def __init__(self, seeds: Words, stages: Sequence[Stage], keep: Sequence[Floats]) -> None:
        self.seeds, self.stages, self.keep = seeds, stages, keep

    def _make(self, block: Block) -> np.ndarray:
        shape = 2, len(self.seeds), block.size
        above = np.ones((*shape, self.keep[0].shape[1]), np.uint8)
        for depth, (stage, keep) in enumerate(zip(self.stages, self.keep, strict=True)):
            out = block.empty(*shape, stage.width, dtype=np.uint8)
            keys = derive(derive(self.seeds, OWN_DRAWS), depth)
            _stages.keep_or_replace(keys, block.start, stage.bounds, keep, above, out)
            above = out
        return np.asarray(above[0])


class Nested(Weights):
    """`inner` weights on the units of a later stage, times the multipliers of their strata.

    `above` gives those for a block, (S, B, H), and is never asked about the full sample.
    """

    def __init__(self, inner: Counted, stage: Stage, above: PerBlock) -> None:
        self.inner, self.stage, self.above = inner, stage, shared(above)
        self.n_samples, self.n_rows = inner.n_samples, inner.n_rows

    def rows(self, rows: Ints | None = None) -> PerBlock:
        inner = self.inner.rows(rows)
        stratum = pick(self.stage.stratum, pick(self.inner.units.unit, rows))

        def compute(block: Block) -> Floats:
            out = inner(block)
            if not block.is_full:
                _stages.scale_by_group(self.above(block), stratum, out)
            return out

        return compute

    def totals(self, terms: Terms) -> PerBlock:
        inner, stage = self.inner, self.stage
        if terms.n_groups > 1:
            return self._by_unit.totals(terms)
        inner.counts.need(stage.width)
        table = inner.units.dense(terms, inner.base, self.n_samples)
        whole = add_entries(table, np.zeros((1, stage.width), np.int64), 1)[..., None]
        constant = add_entries(table * inner.offset, stage.stratum, stage.size.shape[1])
        table *= inner.slope

        def add(block: Block, out: Floats) -> None:
            _factors.factor_totals(above := self.above(block), constant, out)
            _stages.nested_totals(inner.counts(block), above, stage.bounds, table, out)

        return replicated_totals(whole, add, 0.0)

    @lazy
    def _by_unit(self) -> Factors:
        inner, stage = self.inner, self.stage
        each, ones = Units(stage.numbers, stage.width), np.ones((1, stage.width))
        multipliers = Nested(replace(inner, units=each, base=ones), stage, self.above).rows()
        return Factors(multipliers, inner.units, inner.base, self.n_samples)
