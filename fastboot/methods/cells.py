"""The cells of a two-phase bootstrap, each split into its second phase (A) and other rows (B)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastboot.arrays import Flags, Floats, Ints, Words, rank_by
from fastboot.designs.stages import Stage
from fastboot.engine.block import PerBlock
from fastboot.engine.collapse import Units
from fastboot.engine.counted import Counted, Counts, Draws, bernoulli
from fastboot.engine.scaled import Scaled
from fastboot.engine.weights import Terms, Weights
from fastboot.seeds import derive


@dataclass(frozen=True)
class Cells:
    """The rows of a stratified simple random sample, in cells that lie inside strata."""

    stage: Stage
    cell: Ints
    in_a: Flags
    seeds: Words

    @cached_property
    def sizes(self) -> Ints:
        return np.bincount(self.cell)

    @cached_property
    def a_sizes(self) -> Ints:
        return np.bincount(self.cell[self.in_a], minlength=len(self.sizes))

    @cached_property
    def stratum(self) -> Ints:
        stratum = np.empty(len(self.sizes), np.int64)
        stratum[self.cell] = self.stage.stratum[self.stage.units.unit]
        return stratum

    @cached_property
    def fractions(self) -> tuple[Floats, Floats]:
        """The fractions of A and of B, in a cell population that is estimated by expansion."""
        first = self.stage.fraction[self.stratum]
        b_sizes = self.sizes - self.a_sizes
        of_a = first * self.a_sizes / self.sizes
        return of_a, np.where(b_sizes > 0, first * b_sizes / self.sizes / (1 - of_a), 0.0)

    @cached_property
    def unit(self) -> Ints:
        """Rows are numbered with all of A first, so that a plain statistic draws no B."""
        return rank_by(self.cell + len(self.sizes) * ~self.in_a, 2 * len(self.sizes))

    @cached_property
    def parts(self) -> tuple[Ints, Ints]:
        """The start and size of A in each cell, then of B."""
        size = np.concatenate([self.a_sizes, self.sizes - self.a_sizes])
        return np.cumsum(size) - size, size

    def counted(
        self,
        draws: Counts,
        rows: Ints,
        base: Floats,
        a_held: Floats | float = 0.0,
        b_held: Floats | float = 0.0,
    ) -> Weights:
        """Weights of `rows`: base * (held + (1 - held) * count), with `held` by cell in A and B."""
        by_part = [np.broadcast_to(each, len(self.sizes)) for each in (a_held, b_held)]
        held = np.concatenate(by_part).repeat(self.parts[1])
        units = Units(self.unit[rows], len(self.unit))
        return Counted(draws, units, base, len(self.seeds), held, 1 - held)

    def by_cell(self, weights: Weights, rows: Ints, factors: PerBlock | None) -> Weights:
        if factors is None:
            return weights
        return Scaled(weights, factors, self.cell[None, rows], len(self.sizes))

    def _shares(self, stream: int, groups: Ints, unit: Ints, cell: Ints, sizes: Ints) -> PerBlock:
        draws = Draws(derive(self.seeds, stream), groups)
        weights = Counted(
            draws, Units(unit, len(self.cell)), 1 / sizes[cell][None], len(self.seeds)
        )
        return weights.totals(Terms([None], cell[None], len(sizes)))

    def resampled_sizes(self, fraction: Floats) -> PerBlock | None:
        """Each cell's size over its observed size, when the rows' cell labels are resampled."""
        stage = self.stage
        if len(self.sizes) == len(stage.size):
            return None
        groups = bernoulli(stage.bounds[:-1], stage.size, fraction)
        return self._shares(2, groups, stage.units.unit, self.cell, self.sizes)

    def resampled_response(self) -> PerBlock:
        """The same for the size of A, when membership of A is drawn afresh in each cell."""
        groups = bernoulli(
            np.cumsum(self.sizes) - self.sizes, self.sizes, np.zeros(len(self.sizes))
        )
        unit = rank_by(self.cell, len(self.sizes))
        return self._shares(3, groups, unit[self.in_a], self.cell[self.in_a], self.a_sizes)
