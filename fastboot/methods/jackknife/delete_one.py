"""Delete-one jackknives, for one phase and for two (Rao and Sitter 1995)."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fastboot import checks, limits
from fastboot.arrays import Flags, Floats, Ints, Words, leading, pick, positions_where
from fastboot.driver.fast_paths import table_jackknife
from fastboot.engine.batch import Batch
from fastboot.engine.layout.layout import Layout
from fastboot.engine.layout.stage import Stage
from fastboot.engine.log import Notes
from fastboot.engine.weights.delete_one import DeleteOne, Deletions, deletions
from fastboot.engine.weights.scheme import Scheme
from fastboot.errors import InputError
from fastboot.methods.base import Job, Variances, at_large_fraction, ignored_fraction
from fastboot.methods.heeding import ANY_PROBABILITIES
from fastboot.methods.jackknife.grouped import delete_a_group, delete_one_of_each_pair
from fastboot.methods.jackknife.stages import StageJackknife, uncorrected
from fastboot.methods.jackknife.two_phase import with_second_phase
from fastboot.methods.replication import Replication
from fastboot.methods.second_phase import on_two_phases
from fastboot.methods.stage_variance import STAGES, omitted_share, stages_seen
from fastboot.statistics.base import Statistic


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

    fpc: str
    stages: str
    groups: int | None
    paired: bool

    def __init__(
        self,
        *,
        fpc: str = "auto",
        center: str = "estimate",
        stages: str = "first",
        groups: int | None = None,
        paired: bool = False,
    ) -> None:
        if groups is not None:
            groups = checks.integer("groups", groups, 2)
            limits.REPLICATES.check(groups)
        if checks.flag("paired", paired) and groups:
            raise InputError("Give groups or paired, not both.")
        if paired and center == "mean":
            raise InputError("A paired jackknife must be centred on the estimate. Drop center.")
        if checks.choice("stages", stages, STAGES) == "all" and (groups or paired):
            raise InputError("groups and paired see only the first stage. Drop them or stages.")
        fpc = checks.choice("fpc", fpc, ("auto", "none", "naive"))
        super().__init__(center, fpc=fpc, stages=stages, groups=groups, paired=bool(paired))

    @property
    def _is_random(self) -> bool:  # type: ignore[override]
        return self.groups is not None

    def _pads(self, layout: Layout) -> bool:
        return True

    def _stages_covered(self, layout: Layout) -> int:
        return len(layout.stages) if self.stages == "all" else 1

    def _heeds(self, layout: Layout) -> frozenset[str]:
        if self.groups:
            return frozenset()
        return frozenset({"pps"}) if self.paired else ANY_PROBABILITIES

    def _variances(self, batch: Batch, statistics: Sequence[Statistic], job: Job) -> Variances:
        if self.center == "estimate" and table_jackknife.serves(batch, statistics, job):
            scheme = self._checked_scheme(batch.layout, job.seeds)
            if found := table_jackknife.variances(batch, statistics, scheme, job):
                return found
        return super()._variances(batch, statistics, job)

    def _scheme(self, layout: Layout, seeds: Words) -> Scheme:
        if self.groups or self.paired:
            return self._grouped(layout, seeds)
        if not layout.stages:
            raise self._refuse(layout, "")
        layout.check_lonely()
        n_stages = stages_seen(layout, self.stages)
        seen = (*layout.stages[:n_stages], layout.phase2)
        # No unit makes up for a deleted one, so the replicates' mean is far from the estimate.
        if self.center == "mean" and any(each and each.sampling == "poisson" for each in seen):
            raise self._refuse(layout, "A Poisson sample needs center='estimate'.")
        has_later = self.fpc != "none" and n_stages > 1
        if has_later or layout.first_stage.unequal is not None:
            return self._in_stages(layout)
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

    def _in_stages(self, layout: Layout) -> Scheme:
        seen = uncorrected(layout) if self.fpc == "none" else layout
        n_stages = stages_seen(seen, self.stages)
        jackknife = StageJackknife(seen, n_stages)
        scheme = jackknife.scheme()
        scheme = replace(scheme, cautions=scheme.cautions | self._cautions(layout))
        if layout.phase2 is None:
            return scheme
        restored = omitted_share(seen, n_stages) * (self.fpc != "naive")
        return on_two_phases(replace(scheme, df=layout.df), layout, jackknife.weights, restored)

    def _grouped(self, layout: Layout, seeds: Words) -> Scheme:
        self._require_one_phase(layout)
        corrects = self.fpc != "none"
        if self.groups is None:
            scheme = delete_one_of_each_pair(layout, corrects)
        elif layout.first_stage.unequal is not None or layout.is_adjusted.any():
            raise self._refuse(
                layout, "It needs equal probabilities, and no PSU to 'adjust'. Use Jackknife()."
            )
        else:
            scheme = delete_a_group(layout, self.groups, seeds, corrects)
        return replace(
            scheme,
            is_jackknife=True,
            omitted=scheme.omitted if corrects else None,
            cautions=scheme.cautions | self._cautions(layout),
        )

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
