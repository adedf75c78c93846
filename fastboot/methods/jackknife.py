"""Delete-one jackknives, for one phase and for two (Rao and Sitter 1995)."""

from dataclasses import replace
from typing import Any

import numpy as np

from fastboot import checks
from fastboot.arrays import (
    Flags,
    Floats,
    Ints,
    Words,
    bounds_of,
    leading,
    pick,
    positions_where,
    rank_by,
    side_by_side,
)
from fastboot.engine.block import PerBlock
from fastboot.engine.collapse import Units
from fastboot.engine.delete_one import DeleteOne, Deletions, deletions
from fastboot.engine.layout import Layout
from fastboot.engine.log import Notes
from fastboot.engine.phase import Phase
from fastboot.engine.sample import Scheme
from fastboot.engine.scaled import ratio_adjusted
from fastboot.engine.stage import Stage
from fastboot.engine.weights import Fixed, Spliced, Terms, Weights
from fastboot.methods.base import (
    at_large_fraction,
    ignored_fraction,
)
from fastboot.methods.replication import Replication


class Jackknife(Replication):
    """Delete one (first-phase) PSU at a time: sum of (n_h - 1) / n_h * (t_j - t)**2.

    `fpc` sets the finite population correction. "naive" multiplies by 1 - f_h, which is right for
    one phase but also shrinks a second phase's variance. "auto" does that and, on a two-phase
    design, restores the difference with one more replicate for each second-phase row. "none"
    makes no correction and is conservative. Not for quantiles: see `Woodruff`.
    """

    fpc: str
    _is_random = False

    def __init__(self, *, fpc: str = "auto", center: str = "estimate") -> None:
        super().__init__(center, fpc=checks.choice("fpc", fpc, ("auto", "none", "naive")))

    def _pads(self, layout: Layout) -> bool:
        return True

    def _scheme(self, layout: Layout, seeds: Words) -> Scheme:
        if not layout.stages:
            raise self._refuse(layout, "")
        layout.check_lonely()
        stage, adjusted = layout.first_stage, layout.is_adjusted
        fraction = stage.fraction * (self.fpc != "none")
        listed = ((stage.size > 1) & (fraction < 1)) | adjusted
        replicates, coefficients = delete_each_psu(stage, listed, adjusted, 1 - fraction)
        scheme = Scheme(
            DeleteOne(replicates, stage.units, stage.bounds, layout.weights, layout.n_samples),
            coefficients=coefficients,
            scale=layout.lonely_scale,
            df=layout.df + adjusted.sum(axis=1),
            is_jackknife=True,
            shared=(listed.tobytes(), coefficients.shape[1]),
            omitted=layout.omitted(fraction),
            cautions=self._cautions(layout),
        )
        if layout.phase2 is None:
            return scheme
        scheme = replace(scheme, **_reweight_cells(layout, layout.phase2, replicates))
        return _restore_second_phase(scheme, layout, layout.phase2, fraction * (self.fpc == "auto"))

    def _cautions(self, layout: Layout) -> Notes:
        fraction, phase = layout.first_stage.fraction, layout.phase2
        if self.fpc == "none":
            return ignored_fraction(self, fraction, "Jackknife()")
        if self.fpc == "auto" or phase is None:
            return {}
        return at_large_fraction(
            fraction * (phase.counts[1] > 0)[:, None],
            lambda largest: (
                f"{self!r} shrinks the second phase's variance by the first phase's fraction (up "
                f"to {largest}), so the SE is too low. Jackknife() corrects this."
            ),
        )


def delete_each_psu(
    stage: Stage, listed: Flags, adjusted: Flags, correction: Floats
) -> tuple[Deletions, Floats]:
    """A replicate for each PSU of the `listed` strata, with its coefficient: (S, K).

    Its stratum's others get n / (n - 1). An `adjusted` stratum is deleted whole, and the other
    strata make up for it.
    """
    count, n_strata = (stage.size * listed).sum(axis=1), stage.size.shape[1]
    width = int(count.max())
    if listed.all() and width == stage.width == count.min():
        unit, stratum = np.arange(width)[None], stage.stratum
    else:
        unit = positions_where(stage.by_unit(listed) & stage.is_live, width)
        stratum = pick(stage.stratum, unit)
    peers = stage.size / np.maximum(stage.size - 1, 1)
    outside = np.where(adjusted, n_strata / max(n_strata - 1, 1), 1.0)
    coefficients = pick(1 / (peers * outside) * correction, stratum)
    if count.min() < width:
        coefficients = coefficients * leading(count, width)
    return deletions(
        unit, stratum, 0.0, *(per_replicate(each, stratum) for each in (peers, outside))
    ), coefficients


def per_replicate(per_stratum: Floats, stratum: Ints) -> Floats:
    """A value that all strata share takes no memory."""
    return (
        per_stratum[:1, :1]
        if per_stratum.min() == per_stratum.max()
        else pick(per_stratum, stratum)
    )


class PhaseRows:
    """The rows of one phase of a two-phase design, by PSU and by cell."""

    def __init__(self, layout: Layout, phase: Phase, rows: Ints) -> None:
        stage, self.n_samples = layout.first_stage, layout.n_samples
        self.units, self.bounds = Units(pick(stage.unit, rows), stage.width), stage.bounds
        self.cells = Terms(
            [None], pick(phase.cell, rows) if phase.n_cells > 1 else None, phase.n_cells
        )
        self.is_live = phase.is_live[:, : rows.shape[1]]

    def weights(self, replicates: Deletions, base: Floats) -> Weights:
        return DeleteOne(replicates, self.units, self.bounds, base, self.n_samples)

    def cell_sizes(self, replicates: Deletions, scale: Floats) -> PerBlock:
        """Each cell's count of rows in each replicate, times its `scale` (S, C)."""
        by_row = scale if self.cells.group is None else pick(scale, self.cells.group)
        return self.weights(replicates, by_row * self.is_live).totals(self.cells)


def _reweight_cells(layout: Layout, phase: Phase, replicates: Deletions) -> dict[str, Any]:
    """The weights of both phases, when each replicate recomputes its cells' ratios of counts."""
    everyone, subsample = (
        PhaseRows(layout, phase, phase.order),
        PhaseRows(layout, phase, phase.rows),
    )
    second = ratio_adjusted(
        subsample.weights(replicates, layout.base),
        subsample.cells,
        wanted=everyone.cell_sizes(replicates, np.ones((1, phase.n_cells))),
        found=subsample.cell_sizes(replicates, phase.first_sizes / phase.second_sizes),
        reason="a cell lost its whole second phase (merge cells)",
    )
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
