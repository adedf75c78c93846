"""What the delete-one jackknife does about a second phase (Rao and Sitter 1995)."""

from dataclasses import replace
from typing import Any

import numpy as np

from fastboot.arrays import (
    Floats,
    Ints,
    bounds_of,
    group_counts,
    leading,
    pick,
    positions_where,
    rank_by,
    side_by_side,
)
from fastboot.engine.block import PerBlock
from fastboot.engine.layout.layout import Layout
from fastboot.engine.layout.phase import Phase
from fastboot.engine.weights.base import Added, Fixed, Spliced, Terms, Weights
from fastboot.engine.weights.collapse import Units
from fastboot.engine.weights.delete_one import DeleteOne, Deletions, deletions
from fastboot.engine.weights.scaled import ratio_adjusted
from fastboot.engine.weights.scheme import Scheme
from fastboot.methods.second_phase import LOST_CELL, on_two_phases

FEW_CELLS = 16  # up to this many, each replicate may as well visit them all


def with_second_phase(
    scheme: Scheme, layout: Layout, replicates: Deletions, restored: Floats
) -> Scheme:
    """The first phase's `scheme`, which deletes `replicates`, carried over to both phases.

    `restored` (S, H) is the fraction by which its correction has shrunk the second's variance.
    """
    assert layout.phase2 is not None
    if layout.phase2.probability is not None:
        phase = layout.phase2

        def weigh(rows: Ints, base: Floats) -> Weights:
            return PhaseRows(layout, phase, rows).weights(replicates, base)

        return on_two_phases(scheme, layout, weigh, layout.first_stage.by_row(restored))
    scheme = replace(scheme, **_reweight_cells(layout, layout.phase2, replicates))
    return _restore_second_phase(scheme, layout, layout.phase2, restored)


class PhaseRows:
    """The rows of one phase of a two-phase design, by PSU and by cell."""

    def __init__(self, layout: Layout, phase: Phase, rows: Ints, place: Ints | None = None) -> None:
        """With the `place` (S, C) of each cell in its stratum, cells of one place go together."""
        stage, self.n_samples = layout.first_stage, layout.n_samples
        self.units, self.bounds = Units(pick(stage.unit, rows), stage.width), stage.bounds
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


def _reweight_cells(layout: Layout, phase: Phase, replicates: Deletions) -> dict[str, Any]:
    """The weights of both phases, when each replicate recomputes its cells' ratios of counts."""
    place, moved = None, replicates
    if phase.n_cells > FEW_CELLS and layout.has_nested_cells.all():
        # A deletion then changes only the cells of its own stratum.
        strata, n_strata = layout.cell_strata, layout.first_stage.size.shape[1]
        place = rank_by(strata, n_strata) - pick(bounds_of(group_counts(strata, n_strata)), strata)
        moved = deletions(
            replicates.unit, replicates.stratum, replicates.own, replicates.peers, 0.0
        )
    everyone, subsample = (
        PhaseRows(layout, phase, rows, place) for rows in (phase.order, phase.rows)
    )
    second = ratio_adjusted(
        subsample.weights(moved, layout.base),
        subsample.cells,
        wanted=everyone.cell_sizes(moved, np.ones((1, phase.n_cells))),
        found=subsample.cell_sizes(moved, phase.first_sizes / phase.second_sizes),
        reason=LOST_CELL,
    )
    if place is not None:
        others = subsample.weights(deletions(moved.unit, moved.stratum, 0.0, 0.0), layout.base)
        second = Spliced(Fixed(layout.base, layout.n_samples), Added(second, others), 0)
    return {"weights": second, "first_phase": everyone.weights(replicates, layout.first_base)}


def _restore_second_phase(scheme: Scheme, layout: Layout, phase: Phase, restored: Floats) -> Scheme:
    """Add f1 times the second phase's variance, which the correction 1 - f1 took from it.

    Each second-phase row gets a replicate that moves weight from it to its cell by the step
    sqrt(f1 * (1 - f2) * m / (m - 1)), with coefficient 1. `restored` is f1 by stratum, or 0.
    """
    first_fraction = layout.observed(layout.first_stage.by_row(restored))
    second_fraction, is_live = phase.of_rows(phase.fraction), phase.is_live[:, : phase.widths[0]]
    scheme = replace(scheme, omitted=first_fraction * second_fraction)
    share = first_fraction * (1 - second_fraction) * is_live
    count = np.count_nonzero(share, axis=1)
    if not count.any():
        return scheme
    chosen, by_row = positions_where(share > 0, count.max()), layout.observed(phase.cell)
    unit, cell = rank_by(np.where(is_live, by_row, -1), phase.n_cells), pick(by_row, chosen)
    m = pick(phase.second_sizes, cell)
    step = np.sqrt(pick(share, chosen) * m / np.maximum(m - 1, 1))
    nudges = deletions(pick(unit, chosen), cell, 1 + step / m - step, 1 + step / m)
    splice, n_samples = scheme.n_replicates, layout.n_samples
    extra = DeleteOne(
        nudges,
        Units(unit, unit.shape[1]),
        bounds_of(phase.second_sizes),
        layout.base,
        n_samples,
        splice,
    )
    assert scheme.first_phase is not None
    return replace(
        scheme,
        weights=Spliced(scheme.weights, extra, splice),
        first_phase=Spliced(scheme.first_phase, Fixed(layout.first_base, n_samples), splice),
        coefficients=side_by_side(scheme.coefficients, leading(count, count.max()) * 1.0),
        splices=(splice,),
    )
