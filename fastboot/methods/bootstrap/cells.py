"""The cells of a two-phase bootstrap, each split into its second phase (A) and other rows (B)."""

from dataclasses import dataclass

import numpy as np

from fastboot.arrays import Flags, Floats, Ints, Words, pick, rank_by, spread
from fastboot.engine.block import PerBlock
from fastboot.engine.layout.layout import Layout
from fastboot.engine.layout.phase import Phase
from fastboot.engine.weights.base import Terms, Weights
from fastboot.engine.weights.collapse import Units
from fastboot.engine.weights.counted import Counted, Counts, Draws, bernoulli
from fastboot.engine.weights.scaled import Scaled
from fastboot.frozen import lazy
from fastboot.seeds import derive


@dataclass(frozen=True)
class Cells:
    """The rows of a stratified simple random sample, in cells that lie inside strata.

    A method's `rows` are positions (S, m) among them, or None for all in their own order.
    """

    layout: Layout
    seeds: Words

    @property
    def phase(self) -> Phase:
        return self.layout.subsample

    @lazy
    def part_sizes(self) -> Ints:
        """Of A in each cell, then of B."""
        in_a = self.phase.second_sizes
        return np.concatenate([in_a, self.phase.first_sizes - in_a], axis=1)

    def ranks(self, group: Ints, n_groups: int) -> Ints:
        """Each row's number, group by group. Padding comes last."""
        return rank_by(np.where(self.layout.is_live, group, -1), n_groups)

    @lazy
    def unit(self) -> Ints:
        """Rows are numbered with all of A first, so that a plain statistic draws no B."""
        return self.ranks(
            self.phase.cell + self.phase.n_cells * ~self.phase.is_in, 2 * self.phase.n_cells
        )

    def counted(
        self,
        draws: Counts,
        rows: Ints | None,
        base: Floats,
        a_held: Floats | float = 0.0,
        b_held: Floats | float = 0.0,
    ) -> Weights:
        """Weights of `rows`: base * (held + (1 - held) * count), with `held` by cell in A and B."""
        width, unit = self.layout.width, pick(self.unit, rows)
        by_part = np.broadcast_arrays(a_held, b_held, self.phase.second_sizes)[:2]
        held = pick(np.concatenate(by_part, axis=1) * 1.0, spread(self.part_sizes, width))
        units = Units(unit, width, int(unit.max()) + 1)
        return Counted(draws, units, base, self.layout.n_samples, held, 1 - held)

    def by_cell(self, weights: Weights, rows: Ints | None, factors: PerBlock | None) -> Weights:
        if factors is None:
            return weights
        return Scaled(weights, factors, pick(self.phase.cell, rows), self.phase.n_cells)

    def _shares(
        self, stream: int, groups: Ints, unit: Ints, counts: Flags, sizes: Ints
    ) -> PerBlock:
        cell, draws = self.phase.cell, Draws(derive(self.seeds, stream), groups)
        share = np.where(counts, 1 / pick(sizes, cell), 0.0)
        weights = Counted(draws, Units(unit, self.layout.width), share, self.layout.n_samples)
        return weights.totals(Terms([None], np.where(counts, cell, -1), self.phase.n_cells))

    def resampled_sizes(self, fraction: Floats) -> PerBlock | None:
        """Each cell's size over its observed size, when the rows' cell labels are resampled."""
        if self.phase.n_cells <= self.layout.first_stage.size.shape[1]:
            return None
        stage, sizes = self.layout.first_stage, self.phase.first_sizes
        return self._shares(
            2, bernoulli(stage.size, fraction), stage.unit, self.layout.is_live, sizes
        )

    def resampled_response(self) -> PerBlock:
        """The same for the size of A, when membership of A is drawn afresh in each cell."""
        phase = self.phase
        groups = bernoulli(phase.first_sizes, np.zeros((1, phase.n_cells)))
        return self._shares(
            3, groups, self.ranks(phase.cell, phase.n_cells), phase.is_in, phase.second_sizes
        )
