"""Delete-one jackknives, for one phase and for two (Rao and Sitter 1995)."""

from dataclasses import KW_ONLY, replace
from typing import Literal

import numpy as np

from fastboot.arrays import Flags, Floats, Ints, Words, leading, pick, positions_where
from fastboot.checks import Center, Replicates, Stages
from fastboot.engine.layout.layout import Layout
from fastboot.engine.layout.stage import Stage
from fastboot.engine.weights.delete_one import DeleteOne, Deletions, deletions
from fastboot.engine.weights.scheme import Scheme
from fastboot.errors import InputError
from fastboot.methods.jackknife.grouped import delete_a_group, delete_one_of_each_pair
from fastboot.methods.jackknife.stages import StageJackknife, uncorrected
from fastboot.methods.jackknife.two_phase import with_second_phase
from fastboot.methods.replication import Replication
from fastboot.methods.second_phase import on_two_phases
from fastboot.methods.stage_variance import omitted_share, stages_seen


class Jackknife(Replication):
    """Delete one (first-phase) PSU at a time: sum of (n_h - 1) / n_h * (t_j - t)**2.

    Under PPS the deleted weight goes to the others in proportion to 1 - p, which gives a total
    Deville's variance; in a Poisson sample they keep their own. Not for quantiles: see `Woodruff`.

    Parameters
    ----------
    fpc
        The finite population correction. "naive" multiplies by 1 - f_h, which is right for one
        phase but also shrinks a second phase's variance. "auto" does that and, on a two-phase
        design, restores the difference with one more replicate for each second-phase row. "none"
        makes no correction and is conservative.
    center
        "estimate" or "mean" (of the replicates). A Poisson sample and `paired` need the first.
    stages
        "first", or "all" for a replicate for each unit of the later stages too, which matters when
        the first-stage fraction is large.
    groups
        Delete a group: PSUs are dealt at random into this many sets, with a replicate for each.
        For a total it equals the delete-one variance on average, with at most `groups` - 1 degrees
        of freedom. It needs equal probabilities within strata.
    paired
        JK2: one replicate for each stratum, which must have two PSUs. For a total it is exact.

    Examples
    --------
    >>> import fastboot as fb
    >>> design = fb.Survey({"y": [1, 3, 10, 16], "h": [1, 1, 2, 2]}, strata="h")
    >>> for method in (fb.Jackknife(), fb.Jackknife(paired=True)):
    ...     result = fb.estimate(design, fb.Total("y"), method)
    ...     print(result.n_replicates, result.se**2)
    4 [40.]
    2 [40.]
    """

    _: KW_ONLY
    fpc: Literal["auto", "none", "naive"] = "auto"
    center: Center = "estimate"
    stages: Stages = "first"
    groups: Replicates | None = None
    paired: bool = False
    _pads = "Survey", "TwoPhase"

    def _settle(self) -> None:
        if self.paired and self.groups:
            raise InputError("Give groups or paired, not both.")
        if self.paired and self.center == "mean":
            raise InputError("A paired jackknife must be centred on the estimate. Drop center.")
        if self.stages == "all" and (self.groups or self.paired):
            raise InputError("groups and paired see only the first stage. Drop them or stages.")

    @property
    def _is_random(self) -> bool:  # type: ignore[override]
        return self.groups is not None

    def _scheme(self, layout: Layout, seeds: Words) -> Scheme:
        if self.groups or self.paired:
            return self._grouped(layout, seeds)
        has_later = self.fpc != "none" and stages_seen(layout, self.stages) > 1
        if has_later or layout.first_stage.unequal is not None:
            return self._in_stages(layout)
        stage, adjusted = layout.first_stage, layout.lonely_centred
        fraction = stage.fraction * (self.fpc != "none")
        listed = ((stage.size > 1) & (fraction < 1)) | adjusted
        replicates, coefficients = delete_each_psu(stage, listed, adjusted, 1 - fraction)
        scheme = Scheme(
            DeleteOne(replicates, stage.units, stage.bounds, layout.weights, layout.n_samples),
            coefficients=coefficients,
            scale=layout.lonely_scale,
            df=layout.df + adjusted.sum(axis=1),
            by_unit=True,
            shared=(listed.tobytes(), coefficients.shape[1]),
            omitted=layout.omitted(fraction),
        )
        if layout.phase2 is None:
            return scheme
        return with_second_phase(scheme, layout, replicates, fraction * (self.fpc == "auto"))

    def _in_stages(self, layout: Layout) -> Scheme:
        seen = uncorrected(layout) if self.fpc == "none" else layout
        n_stages = stages_seen(seen, self.stages)
        jackknife = StageJackknife(seen, n_stages)
        scheme = jackknife.scheme()
        if layout.phase2 is None:
            return scheme
        restored = omitted_share(seen, n_stages) * (self.fpc != "naive")
        return on_two_phases(replace(scheme, df=layout.df), layout, jackknife.weights, restored)

    def _grouped(self, layout: Layout, seeds: Words) -> Scheme:
        corrects = self.fpc != "none"
        if self.groups is None:
            scheme = delete_one_of_each_pair(layout, corrects)
        else:
            scheme = delete_a_group(layout, self.groups, seeds, corrects)
        return replace(scheme, by_unit=True, omitted=scheme.omitted if corrects else None)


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
