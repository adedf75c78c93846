"""Counts for the stages of a bootstrap, and weights that multiply the stages together."""

from collections.abc import Sequence

import numpy as np

from fastboot.arrays import Floats, Ints, Words, for_each_sample, pick
from fastboot.engine.block import Block, PerBlock
from fastboot.engine.layout.stage import Stage
from fastboot.engine.weights.base import Terms, Weights
from fastboot.engine.weights.collapse import Units, add_entries
from fastboot.engine.weights.multiplied import Counted, Counts, Factors
from fastboot.frozen import lazy
from fastboot.kernels import _factors, _stages
from fastboot.seeds import OWN_DRAWS, derive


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
        self.inner, self.stage, self.above = inner, stage, above
        self.n_samples, self.n_rows = inner.n_samples, inner.n_rows

    def rows(self, rows: Ints | None = None) -> PerBlock:
        inner = self.inner.rows(rows)
        stratum = pick(self.stage.stratum, pick(self.inner.units.unit, rows))

        def compute(block: Block) -> Floats:
            out = inner(block)
            if not block.is_full:
                above = block.once(self.above, self.above)
                _stages.scale_by_group(above, stratum, out)
            return out

        return compute

    def totals(self, terms: Terms) -> PerBlock:
        inner, stage = self.inner, self.stage
        if terms.n_groups > 1:
            return self._by_unit.totals(terms)
        inner.counts.need(stage.width)
        table = inner.units.dense(terms, inner.base, self.n_samples)
        n_strata = stage.size.shape[1]
        whole = add_entries(table, np.zeros((1, stage.width), np.int64), 1)[..., None]
        constant = add_entries(table * inner.offset, stage.stratum, n_strata)
        table *= inner.slope

        def compute(block: Block) -> Floats:
            if block.is_full:
                return block.filled(whole, *whole.shape)
            out = block.filled(0.0, *whole.shape[:3], block.size)
            above = block.once(self.above, self.above)
            _factors.factor_totals(above, constant, out)
            return _stages.nested_totals(inner.counts(block), above, stage.bounds, table, out)

        return compute

    @lazy
    def _by_unit(self) -> Factors:
        inner, stage = self.inner, self.stage
        each = Units(np.arange(stage.width)[None], stage.width)
        ones = np.ones((1, stage.width))
        alone = Counted(inner.counts, each, ones, self.n_samples, inner.offset, inner.slope)
        multipliers = Nested(alone, stage, self.above).rows()
        return Factors(multipliers, inner.units, inner.base, self.n_samples)
