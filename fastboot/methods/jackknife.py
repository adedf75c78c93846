"""Delete-one jackknives, for one phase and for two (Rao and Sitter 1995)."""

import numpy as np

from fastboot import checks
from fastboot.arrays import (
    Flags,
    Floats,
    Ints,
    Words,
    leading,
    pick,
    positions_where,
)
from fastboot.engine.delete_one import DeleteOne, Deletions, deletions
from fastboot.engine.layout import Layout
from fastboot.engine.log import Notes
from fastboot.engine.sample import Scheme
from fastboot.engine.stage import Stage
from fastboot.methods.base import (
    at_large_fraction,
    ignored_fraction,
)
from fastboot.methods.replication import Replication
from fastboot.methods.two_phase_jackknife import with_second_phase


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
        return with_second_phase(scheme, layout, replicates, fraction * (self.fpc == "auto"))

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
