"""Jackknives of two phases: that of Rao and Sitter (1995), and that of Lee and Kim (2002)."""

from dataclasses import replace

import numpy as np

from fastboot import arrays
from fastboot.arrays import Floats, Ints, Pair, Words, group_sums, pick
from fastboot.engine import Block, Layout, PerBlock, Phase, Scheme, Terms, Units, Weights, shared
from fastboot.engine.weights.base import Fixed, added, spliced
from fastboot.engine.weights.delete_one import DeleteOne, Deletions, deletions
from fastboot.engine.weights.scaled import Scaled, ratio_adjusted
from fastboot.methods.replication import Replication
from fastboot.methods.second_phase import LOST_CELL, on_two_phases

FEW_CELLS = 16  # up to this many, each replicate may as well visit them all


def with_second_phase(
    scheme: Scheme, layout: Layout, replicates: Deletions, restored: Floats | None
) -> Scheme:
    """The first phase's `scheme`, which deletes `replicates`, carried over to both phases.

    `restored` (S, H) is the fraction by which its correction has shrunk the second's variance.
    None asks for Rao and Sitter's form, with nothing restored or damped.
    """
    phase, is_damped = layout.subsample, restored is not None
    restored = 0 * layout.first_stage.fraction if restored is None else restored
    if phase.probability is not None or (is_damped and layout.phase_clustering is not None):

        def weigh(rows: Ints, base: Floats) -> Weights:
            return PhaseRows(layout, rows).weights(replicates, base)

        return on_two_phases(scheme, layout, weigh, layout.first_stage.by_row(restored), is_damped)
    return _restored(_reweighted(scheme, layout, replicates, is_damped), layout, restored)


class PhaseRows:
    """The rows of one phase of a two-phase design, by PSU and by cell."""

    def __init__(self, layout: Layout, rows: Ints, place: Ints | None = None) -> None:
        """With the `place` (S, C) of each cell in its stratum, cells of one place go together."""
        stage, phase, self.n_samples = layout.first_stage, layout.subsample, layout.n_samples
        self.units, self.bounds = stage.units_of(rows), stage.bounds
        self.cell = pick(phase.cell, rows) if phase.n_cells > 1 else None
        self.cells = Terms([None], self.cell, phase.n_cells)
        if place is not None:
            self.cells = Terms([None], pick(place, self.cell), int(place.max()) + 1)
        self.is_live = phase.is_live[:, : rows.shape[1]]

    def weights(self, replicates: Deletions, base: Floats) -> Weights:
        return DeleteOne(replicates, self.units, self.bounds, base, self.n_samples)

    def cell_sizes(self, replicates: Deletions, scale: Floats) -> PerBlock:
        """Each cell's count of rows in each replicate, times its `scale` (S, C)."""
        by_row = scale if self.cell is None else pick(scale, self.cell)
        return self.weights(replicates, by_row * self.is_live).totals(self.cells)


def _reweighted(scheme: Scheme, layout: Layout, replicates: Deletions, is_damped: bool) -> Scheme:
    """The weights of both phases, when each replicate recomputes its cells' ratios of counts.

    If it `is_damped`, a part of each weight only follows its cell's size.
    """
    phase, place, moved = layout.subsample, None, replicates
    if phase.n_cells > FEW_CELLS and layout.has_nested_cells.all():
        # A deletion then changes only the cells of its own stratum.
        strata, n_strata = layout.cell_strata, layout.first_stage.size.shape[1]
        starts = arrays.bounds_of(arrays.group_counts(strata, n_strata))
        place = arrays.rank_by(strata, n_strata) - pick(starts, strata)
        moved = replicates._replace(outside=np.zeros(replicates.unit.shape))
    everyone, subsample = (PhaseRows(layout, rows, place) for rows in (phase.order, phase.rows))
    wanted = shared(everyone.cell_sizes(moved, np.ones((1, phase.n_cells))))

    def to_size(deleted: Deletions, share: Floats | float) -> Weights:
        found = subsample.cell_sizes(deleted, phase.first_sizes / phase.second_sizes)
        inner = subsample.weights(deleted, layout.base * share)
        return ratio_adjusted(inner, subsample.cells, wanted, found, LOST_CELL)

    second = to_size(moved, phase.damping if is_damped else 1.0)
    if is_damped:
        none = deletions(moved.unit, moved.stratum, 1.0, 1.0, float(place is None))
        second = added(second, to_size(none, 1 - phase.damping))
    if place is not None:
        others = subsample.weights(deletions(moved.unit, moved.stratum, 0.0, 0.0), layout.base)
        second = spliced(Fixed(layout.base, layout.n_samples), added(second, others), 0)
    first = everyone.weights(replicates, layout.first_base)
    return replace(scheme, weights=second, first_phase=first)


def _restored(scheme: Scheme, layout: Layout, restored: Floats) -> Scheme:
    """Add f1 times the second phase's variance, which the correction 1 - f1 took from it.

    Each second-phase row gets a replicate that moves weight from it to its cell by the step
    sqrt(f1 * (1 - f2) * m / (m - 1)), with coefficient 1. `restored` is f1 by stratum, or 0.
    """
    phase = layout.subsample
    first_fraction = layout.observed(layout.first_stage.by_row(restored))
    second_fraction, is_live = phase.of_rows(phase.fraction), phase.is_live[:, : phase.widths[0]]
    scheme = replace(scheme, omitted=first_fraction * second_fraction)
    share = first_fraction * (1 - second_fraction) * is_live
    count = np.count_nonzero(share, axis=1)
    if not count.any():
        return scheme
    chosen, by_row = arrays.positions_where(share > 0, count.max()), phase.row_cells
    unit, cell = arrays.rank_by(np.where(is_live, by_row, -1), phase.n_cells), pick(by_row, chosen)
    m = pick(phase.second_sizes, cell)
    step = np.sqrt(pick(share, chosen) * m / np.maximum(m - 1, 1))
    nudges = deletions(pick(unit, chosen), cell, 1 + step / m - step, 1 + step / m)
    at, n_samples, units = scheme.n_replicates, layout.n_samples, Units(unit, unit.shape[1])
    bounds = arrays.bounds_of(phase.second_sizes)
    extra = DeleteOne(nudges, units, bounds, layout.base, n_samples, at)
    assert scheme.first_phase is not None
    first = spliced(scheme.first_phase, Fixed(layout.first_base, n_samples), at)
    scheme = scheme.followed_by(arrays.leading(count, count.max()) * 1.0)
    return replace(scheme, weights=spliced(scheme.weights, extra, at), first_phase=first)


class LeeKimJackknife(Replication):
    """The two-phase jackknife of Lee and Kim (2002), as published: one replicate for each cluster.

    It overestimates when y is clustered and the first-phase fraction is large (by 117% in one case
    at 0.8), and when clusters hold uneven shares of a cell. `Jackknife()` repairs both.
    It is their equations (5)-(10), for equal first-phase weights and cells inside each stratum.

    Parameters
    ----------
    center
        "estimate", or the "mean" of the replicates.

    Examples
    --------
    >>> data = {"y": [1, 3, 8, None, None, None], "in2": [1, 1, 1, 0, 0, 0]}
    >>> design = fb.TwoPhase(data, phase2="in2", population_size=12)
    >>> round(fb.estimate(design, fb.Mean("y"), fb.LeeKimJackknife()).se.item(), 3)
    1.803
    """

    _is_random, _pads = False, ("TwoPhase",)

    def _scheme(self, layout: Layout, seeds: Words) -> Scheme:
        phase = layout.subsample
        stage, size = layout.first_stage, phase.second_sizes[..., None]
        everyone, subsample = PhaseRows(layout, phase.order), PhaseRows(layout, phase.rows)
        unit, stratum, n = np.arange(stage.width)[None], stage.stratum, stage.by_unit(stage.size)
        delta = 1 - np.sqrt((1 - stage.probability) * (n - 1) / n)
        replicates = deletions(unit, stratum, delta, (n - delta) / np.maximum(n - 1, 1))
        growth = everyone.cell_sizes(replicates, 1 / phase.first_sizes)

        inside = deletions(unit, stratum, 1.0, 0.0, 0.0)
        outside = deletions(unit, stratum, 0.0, 1.0)
        held = subsample.cell_sizes(inside, np.ones((1, phase.n_cells)))
        squared_odds = _cluster_odds(subsample, phase)
        sampled = pick(stage.fraction, layout.cell_strata) * phase.fraction

        def factors(block: Block) -> Pair:
            """Equation (10), for the rows inside and outside the replicate's cluster."""
            grown, own = growth(block), held(block)
            if block.is_full:  # both parts then hold every row
                return grown, np.zeros_like(grown)
            rest = size - own
            others = squared_odds[..., None] - (own / rest) ** 2
            damped = np.where(rest == 0, 1.0, 1 - np.sqrt((1 - sampled[..., None]) / (1 + others)))
            raised = np.where(rest == 0, 1.0, (size - damped * own) / rest)
            return grown * damped, grown * raised

        def part(which: Deletions, k: int) -> Weights:
            inner, cells = subsample.weights(which, layout.base), (subsample.cell, phase.n_cells)
            return Scaled(inner, lambda block: block.once(factors, factors)[k], *cells)

        first = everyone.weights(replicates, layout.first_base)
        scheme = Scheme(added(part(inside, 0), part(outside, 1)), first, stage.is_live * 1.0)
        return replace(scheme, df=layout.df, by_unit=True, omitted=phase.of_rows(sampled))


def _cluster_odds(subsample: PhaseRows, phase: Phase) -> Floats:
    """For each cell, the sum of its clusters' squared odds."""
    pairs = subsample.units.by_unit(subsample.cells, subsample.is_live * 1.0, subsample.n_samples)
    count, size = pairs.totals[0], pick(phase.second_sizes, pairs.key)
    odds = np.where(count == size, 0.0, count / np.maximum(size - count, 1))
    return group_sums(pairs.key, phase.n_cells, odds, odds)
