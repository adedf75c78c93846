"""The jackknife: delete one PSU, a group of them, or one of each pair."""

from dataclasses import KW_ONLY, replace
from typing import Literal

import numpy as np

from fastboot import arrays
from fastboot.arrays import Flags, Floats, Words, leading, pick, positions_where
from fastboot.checks import Center, Replicates, Stages
from fastboot.engine import Block, Layout, Scheme, Stage, Units
from fastboot.engine.weights.base import Textbook
from fastboot.engine.weights.delete_one import DeleteOne, Deletions, deletions
from fastboot.errors import InputError
from fastboot.kernels import _forms, _totals
from fastboot.methods.forms import contributing, factored_scheme
from fastboot.methods.jackknife.stages import StageJackknife
from fastboot.methods.jackknife.two_phase import with_second_phase
from fastboot.methods.replication import Replication
from fastboot.methods.second_phase import on_two_phases
from fastboot.methods.stage_variance import first_stage_scheme, stages_seen
from fastboot.seeds import OWN_DRAWS, derive, uniforms


class Jackknife(Replication):
    """Delete one (first-phase) PSU at a time: sum of (n_h - 1) / n_h * (t_j - t)**2.

    Under PPS the deleted weight goes to the others in proportion to 1 - p, which gives a total
    Deville's variance; in a Poisson sample they keep their own. Not for quantiles: see `Woodruff`.

    Parameters
    ----------
    fpc
        The finite population correction. "naive" multiplies by 1 - f_h, which is right for one
        phase but also shrinks a second phase's variance. "auto" does that and, on a two-phase
        design, restores the difference with one more replicate for each second-phase row. It also
        undoes the excess in small cells. "none" makes no correction and is conservative.
    center
        "estimate" or "mean" (of the replicates). A Poisson sample and `paired` need the first.
    stages
        "all", with a replicate for each unit of the later stages too, or only the "first". The
        default is all, unless they cannot be served and the first-stage fraction is under 0.05.
    groups
        Delete a group: PSUs are dealt at random into this many sets, with a replicate for each.
        For a total it equals the delete-one variance on average, with at most `groups` - 1 degrees
        of freedom. It needs equal probabilities within strata.
    paired
        JK2: one replicate for each stratum, which must have two PSUs. For a total it is exact.

    Examples
    --------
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
    stages: Stages | None = None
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
        corrects = self.fpc != "none"
        if self.groups or self.paired:
            if self.groups:
                scheme = delete_a_group(layout, self.groups, seeds, corrects)
            else:
                scheme = delete_one_of_each_pair(layout, corrects)
            return replace(scheme, by_unit=True, omitted=scheme.omitted if corrects else None)
        has_later = corrects and stages_seen(layout, self.stages) > 1
        if has_later or layout.first_stage.unequal is not None:
            return self._in_stages(layout)
        stage, adjusted = layout.first_stage, layout.lonely_centred
        fraction = stage.fraction if corrects else 0 * stage.fraction
        as_in_r = self.stages == "first" and bool(np.count_nonzero(adjusted))
        replicates, coefficients, listed = delete_each_psu(stage, fraction, adjusted, as_in_r)
        weights = DeleteOne(replicates, stage.units, stage.bounds, layout.weights, layout.n_samples)
        key = listed.tobytes(), as_in_r, self.fpc == "auto" and bool(layout.phase2)
        textbook = None if layout.phase2 else Textbook("jackknife", 1, corrects)
        facts = {"by_unit": True, "shared": (key, coefficients.shape[1]), "textbook": textbook}
        scheme = first_stage_scheme(layout, weights, coefficients, corrects, seeds=seeds, **facts)
        if textbook:
            return scheme
        restored = fraction if self.fpc == "auto" else None
        return with_second_phase(scheme, layout, replicates, restored)

    def _in_stages(self, layout: Layout) -> Scheme:
        seen, (first, *later) = layout, layout.stages
        if self.fpc == "none":  # as if its uncertain PSUs were drawn with replacement
            seen = replace(layout, stages=(replace(first, unequal=first.is_certain * 1.0), *later))
        n_stages = stages_seen(seen, self.stages)
        jackknife = StageJackknife(seen, n_stages)
        scheme = jackknife.scheme()
        if layout.phase2 is None:
            return replace(scheme, textbook=Textbook("jackknife", n_stages, self.fpc != "none"))
        restored = seen.omitted_share(n_stages) * (self.fpc != "naive")
        return on_two_phases(scheme, layout, jackknife.weights, restored, self.fpc == "auto")


def delete_each_psu(
    stage: Stage, fraction: Floats, adjusted: Flags, by_strata: bool
) -> tuple[Deletions, Floats, Flags]:
    """The replicates and their coefficients (S, K), and the strata that have any."""
    factors = np.empty((3, max(len(fraction), len(adjusted)), fraction.shape[1]))
    given = stage.size, fraction, adjusted, by_strata
    fewest, most, are_alike = _totals.deletion_factors(*given, factors)
    unit, stratum, listed = stage.numbers, stage.stratum, factors[2] > 0
    if fewest < stage.width:
        unit = positions_where(stage.by_unit(listed) & stage.is_live, most)
        stratum = pick(stage.stratum, unit)
    coefficients = arrays.pick_lightly(factors[2], stratum)
    if fewest < most:
        coefficients = coefficients * leading((stage.size * listed).sum(axis=1), most)
    others = factors[:2, 0, 0].tolist() if are_alike else [pick(x, stratum) for x in factors[:2]]
    return deletions(unit, stratum, 0.0, *others), coefficients, listed


def delete_a_group(layout: Layout, n_sets: int, seeds: Words, corrects: bool) -> Scheme:
    """PSUs are shuffled within strata and dealt, in one run, into sets; each is a replicate.

    With r the set's share of a stratum, a PSU gets 1 + step * (r - whether it is in the set). The
    step, sqrt((1 - f) / (1 - sum of r**2)), makes this unbiased whatever the stratum's size.
    """
    stage, (is_listed, n) = layout.first_stage, contributing(layout)
    lots = uniforms(derive(seeds, OWN_DRAWS), stage.width)
    shuffled = np.lexsort(np.broadcast_arrays(lots, stage.stratum, ~is_listed), axis=1)
    dealt_to = np.empty_like(shuffled)
    np.put_along_axis(dealt_to, shuffled, np.arange(stage.width) % n_sets, axis=1)
    least, left_over = np.divmod(n, n_sets)
    squares = (n_sets * least**2 + left_over * (2 * least + 1)) / np.maximum(n, 1) ** 2
    step = np.sqrt((n > 0) * (1 - stage.fraction * corrects) / np.where(n > 1, 1 - squares, 1.0))
    deal = _forms.Deal(stage.bounds, dealt_to, step)

    def multipliers(block: Block) -> Floats:
        out = block.empty(layout.n_samples, block.size, stage.width)
        return _forms.dealt_factors(deal, block.start, out)

    return factored_scheme(layout, multipliers, n_sets)


def delete_one_of_each_pair(layout: Layout, corrects: bool) -> Scheme:
    """A replicate for each stratum: 1 - sqrt(1 - f) for its first PSU, 1 + that for the other."""
    stage, (is_listed, n) = layout.first_stage, contributing(layout)

    # Certainty PSUs keep their weights, so they move to a stratum of their own at the end.
    unit = arrays.rank_by(np.where(is_listed, stage.stratum, -1), n.shape[1])
    bounds = arrays.side_by_side(arrays.bounds_of(n), np.array([[stage.width]]))
    count = (n > 0).sum(axis=1)
    stratum = positions_where(n > 0, count.max())
    c = stage.sums(is_listed * (1 - stage.probability * corrects)) / np.maximum(n, 1)
    step = pick(np.sqrt(c), stratum)
    first = pick(bounds, stratum).clip(max=stage.width - 1)
    replicates = deletions(first, stratum, 1 - step, 1 + step)
    units = Units(pick(unit, stage.unit), stage.width)
    weights = DeleteOne(replicates, units, bounds, layout.base, layout.n_samples)
    return first_stage_scheme(layout, weights, leading(count, count.max()) * 1.0)
