"""From replicates of any first phase to those of both, for any second-phase probabilities."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from fastboot.arrays import Floats, Ints, group_sums, pick, side_by_side
from fastboot.engine import Block, Layout, Phase, Scheme, Terms, Weights
from fastboot.engine.layout.clustering import by_cluster
from fastboot.engine.weights.base import Fixed, added, spliced
from fastboot.engine.weights.scaled import Scaled
from fastboot.engine.weights.thinning import thinning
from fastboot.methods.stage_variance import stage_variances
from fastboot.seeds import SECOND_PHASE

Weigh = Callable[[Ints, Floats], Weights]  # rows (S, m) and their base, times the multipliers

LOST_CELL = "a cell lost its whole second phase (merge cells)"


def on_two_phases(
    scheme: Scheme, layout: Layout, weigh: Weigh, omitted: Floats, is_damped: bool = False
) -> Scheme:
    """The first phase's `scheme`, whose correction leaves out `omitted` (S, n) of a row's variance.

    The second phase is thinned as a Poisson sample. If its size is fixed, each replicate is then
    brought back to that size, and a jackknife `is_damped`.
    """
    phase, n_own = layout.subsample, scheme.n_replicates
    gain: Floats | float = 1.0
    if phase.sampling != "poisson":  # the return to a fixed size shrinks or stretches a deviation
        shares, denominator = phase.shares
        gain = (1.0 if scheme.is_bootstrap else (1 - shares) ** 2) / denominator
        gain = gain / phase.damping**2 if is_damped else gain
    scheme = replace(scheme, omitted=layout.observed(omitted), df=layout.df, shared=None)
    scheme, thin = thinning(scheme, phase.chance, layout.phase_clustering, SECOND_PHASE, gain)

    def weighted(rows: Ints, base: Floats) -> Weights:
        if scheme.n_replicates == n_own:
            return weigh(rows, base)
        return spliced(weigh(rows, base), Fixed(base, layout.n_samples), n_own)

    if phase.sampling == "poisson":
        second = thin(weighted(phase.rows, layout.base), layout.base)
    else:
        ones = phase.is_live[:, : phase.widths[0]] * 1.0
        counts = thin(weighted(phase.rows, ones), ones)
        moving = phase.damping if is_damped else 1.0
        sized = partial(_at_fixed_size, phase, weighted(phase.order, phase.quota))
        second = sized(counts, layout.base * moving)
        if is_damped:
            second = added(second, sized(Fixed(ones, layout.n_samples), layout.base * (1 - moving)))
    return replace(scheme, weights=second, first_phase=weighted(phase.order, layout.first_base))


def _at_fixed_size(phase: Phase, quotas: Weights, counts: Weights, base: Floats) -> Weights:
    """Multipliers b become b * (1 + (1 - p) * k), with k such that each cell's meet its quota."""
    cell, one_minus_pi = phase.row_cells, phase.one_minus_pi
    by_cell = (cell if phase.n_cells > 1 else None), phase.n_cells
    found = counts.totals(Terms([(one_minus_pi > 0) * 1.0, one_minus_pi], *by_cell))
    wanted = quotas.totals(Terms([None], pick(phase.cell, phase.order), phase.n_cells))
    largest = np.zeros((max(len(cell), len(one_minus_pi)), phase.n_cells))
    np.maximum.at(largest, (np.arange(len(largest))[:, None], cell), one_minus_pi)

    def factors(block: Block) -> Floats:
        out = block.filled(1.0, 2, counts.n_samples, phase.n_cells, block.size)
        if block.is_full:
            out[1] = 0.0
            return out
        (count, room), (goal,) = found(block), wanted(block)
        out[1] = np.where(room == 0, 0.0, (goal - count) / room)
        is_lost = ((room == 0) & (goal != 0)).any(axis=1)
        is_negative = (out[1] * largest[..., None] < -1 - 1e-9).any(axis=1)
        block.fail(LOST_CELL, is_lost)
        block.fail("keeping the size of the second phase made a weight negative", is_negative)
        out[:] = np.where((is_lost | is_negative)[:, None], np.nan, out)
        return out

    return Scaled(counts, factors, cell, phase.n_cells, [base, base * one_minus_pi])


class BothPhases:
    """The variance of a total under the replicates above, in the form of a `StageVariance`."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.phase, self.levels = layout, layout.subsample, stage_variances(layout)

    def deviations(self, z: Floats, weights: Floats) -> Floats:
        layout, phase, weighted = self.layout, self.phase, weights * z
        by_row, gain = np.zeros((1, layout.width)), np.ones((1, 1))
        if phase.sampling != "poisson":
            (shares, denominator), cell = phase.shares, phase.row_cells
            centre = group_sums(cell, phase.n_cells, shares, weighted)
            weighted = weighted - pick(centre, cell) * (phase.one_minus_pi > 0)
            gain = 1 / denominator
            by_row = group_sums(phase.order, layout.width, phase.quota) * pick(centre, phase.cell)
        by_row = by_row + group_sums(phase.rows, layout.width, weighted)
        lacking = layout.observed(layout.row_probability) * phase.one_minus_pi * gain
        first = [level.deviations(by_row, layout.is_live * 1.0) for level in self.levels]
        second = by_cluster(np.sqrt(lacking) * weighted, layout.phase_clustering)
        return side_by_side(*first, second)
