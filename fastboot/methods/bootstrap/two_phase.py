"""Bootstraps that resample, in each cell, the second phase (A) and the other rows (B)."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from fastboot import checks
from fastboot.arrays import Floats, Ints, Words, pick
from fastboot.engine.block import Block, PerBlock
from fastboot.engine.layout.layout import Layout
from fastboot.engine.layout.phase import Phase, Response
from fastboot.engine.log import Notes, note, note_each, refuse
from fastboot.engine.weights.base import Weights
from fastboot.engine.weights.collapse import Units
from fastboot.engine.weights.counted import Counted, Draws, bernoulli, with_replacement
from fastboot.engine.weights.scaled import Scaled
from fastboot.engine.weights.scheme import Scheme, Shift
from fastboot.kernels import _draws
from fastboot.methods.base import ignored_fraction
from fastboot.methods.bootstrap.cells import Cells
from fastboot.methods.bootstrap.one_phase import Bootstrap
from fastboot.methods.bootstrap.stages import RescaledStages
from fastboot.methods.heeding import ANY_PROBABILITIES
from fastboot.methods.second_phase import on_two_phases
from fastboot.methods.stage_variance import STAGES, omitted_share, stages_seen

LOST_SHARE = 0.05  # of the first phase's variance, above which leaving it out is worth a warning
SMALL_PHASE = 100  # at 60 rows of unequal weight, variances fall up to 17% short
SMALL_CELL = 10  # below this, n draws from n lose over a tenth of the variance


class _TwoPhaseBootstrap(Bootstrap):
    def _pads(self, layout: Layout) -> bool:
        return layout.phase2 is not None  # classes of respondents are not counted beforehand

    def _cells(self, layout: Layout, seeds: Words) -> Cells:
        if layout.phase2 is None:
            raise self._refuse(layout, "Use RaoWuBootstrap or BernoulliBootstrap.")
        if not layout.is_stratified_srs:
            needs = "It needs no clusters, equal weights in each stratum and cells inside strata."
            if layout.phase2.probability is not None:
                needs = "It needs equal probabilities in a cell."
            raise self._refuse(layout, f"{needs} Use Jackknife() or TwoPhaseBootstrap.")
        layout.check_lonely()
        return Cells(layout, layout.phase2, seeds)

    def _weighted(
        self, layout: Layout, second: Weights, first: Weights | None, cautions: Notes
    ) -> Scheme:
        return Scheme(
            second,
            first,
            np.ones((1, self.n_replicates)),
            df=layout.df,
            is_bootstrap=True,
            replicate_bytes=layout.width,
            cautions=cautions,
        )

    def _uncorrected(self, cells: Cells, weigh: Callable[[Ints, Floats], Weights]) -> Scheme:
        """The scheme in which `weigh` gives the weights of some rows, from their design weights."""
        layout, fraction = cells.layout, cells.layout.first_stage.fraction
        sizes = cells.resampled_sizes(np.zeros_like(fraction))
        second, first = (
            cells.by_cell(weigh(rows, base), rows, sizes) for rows, base in _phases(cells)
        )
        smallest = cells.phase.second_sizes.min(axis=1)
        cautions = ignored_fraction(self, fraction, "MeanAdjustedBootstrap") | note_each(
            smallest < SMALL_CELL,
            smallest,
            lambda size: (
                f"{self!r} underestimates by a factor (n - 1) / n in a cell of n second-phase "
                f"rows, and the smallest has {size}. MeanAdjustedBootstrap does not."
            ),
        )
        return self._weighted(layout, second, first, cautions)


def _phases(cells: Cells) -> list[tuple[Ints, Floats]]:
    return [(cells.phase.rows, cells.layout.base), (cells.phase.order, cells.layout.first_base)]


class MeanAdjustedBootstrap(_TwoPhaseBootstrap):
    """Saigo's (2007) bootstrap for two phases of simple random sampling, at any fractions.

    In each cell, A and B get a Bernoulli bootstrap with counts c. The second-phase multiplier is c;
    the first-phase one is c in B and fB + (1 - fB) * c in A.

    It also serves ``Survey(...).impute(...)``, with respondents as A.

    Parameters
    ----------
    n_replicates
        The number of replicates.
    conditional
        Whether to hold the sizes of the cells fixed. Otherwise they are resampled too.
    shift_x
        Whether to shift the x of B instead, as printed: the same for ratio and regression
        estimators, but up to 30% too high for a model-calibrated CDF at high fractions.
    center
        The "mean" of the replicates, or the "estimate".

    References
    ----------
    Saigo (2007), *Mean-adjusted bootstrap for two-phase sampling*.

    Examples
    --------
    >>> import fastboot as fb
    >>> data = {"y": [i % 8 for i in range(40)], "in2": [1, 0] * 20}
    >>> design = fb.TwoPhase(data, phase2="in2")
    >>> result = fb.estimate(design, fb.Mean("y"), fb.MeanAdjustedBootstrap(2000), rng=1)
    >>> round(result.se.item(), 1)
    0.5
    """

    conditional: bool
    shift_x: bool

    def __init__(
        self,
        n_replicates: int,
        *,
        conditional: bool = False,
        shift_x: bool = False,
        center: str = "mean",
    ) -> None:
        super().__init__(n_replicates, center=center)
        self._set(
            conditional=checks.flag("conditional", conditional),
            shift_x=checks.flag("shift_x", shift_x),
        )

    def _scheme(self, layout: Layout, seeds: Words) -> Scheme:
        if layout.response is not None:
            return self._nonresponse(layout, layout.response, seeds)
        cells = self._cells(layout, seeds)
        phase, (of_a, of_b) = cells.phase, cells.fractions
        draws, sizes = self._draws(cells)
        held = 0.0 if self.shift_x else of_b
        second = cells.by_cell(cells.counted(draws, phase.rows, layout.base), phase.rows, sizes)
        first = cells.by_cell(
            cells.counted(draws, phase.order, layout.first_base, held), phase.order, sizes
        )
        shift = None
        if self.shift_x:
            share = phase.is_live[:, : phase.widths[0]] / phase.of_rows(phase.second_sizes)
            gain = np.where(of_a < 1, of_a / (1 - of_a), 0.0)
            shift = Shift(
                pick(phase.cell, phase.order), gain, cells.counted(draws, phase.rows, share)
            )
        scheme = self._weighted(layout, second, first, self._cautions(cells, cells.sizes_vary))
        return replace(
            scheme, shift=shift, omitted=phase.of_rows(of_a) if layout.n_adjustments else None
        )

    def _draws(self, cells: Cells) -> tuple[Draws, PerBlock | None]:
        draws = Draws(
            cells.seeds, bernoulli(cells.part_sizes, np.concatenate(cells.fractions, axis=1))
        )
        return draws, None if self.conditional else cells.resampled_sizes(
            cells.layout.first_stage.fraction
        )

    def _cautions(self, cells: Cells, sizes_vary: bool, uses_b: bool = True) -> Notes:
        cautions = Notes()
        if self.conditional and sizes_vary:
            cautions[
                f"{self!r} holds the sizes of the cells fixed, although they vary from sample to "
                "sample, so the SE is too low as an unconditional one."
            ] = True
        is_lone = cells.part_sizes[:, cells.phase.n_cells :] == 1
        lost = ((1 - cells.fractions[1]) * is_lone).sum(axis=1) / cells.layout.n_rows
        return cautions | note_each(
            uses_b & (lost > LOST_SHARE),
            is_lone.sum(axis=1),
            lambda count: (
                f"In {count:,} cell(s) only one row lacks y, which {self!r} cannot resample, so an "
                "SE that uses the auxiliaries may be too low. Use Jackknife()."
            ),
        )

    def _nonresponse(self, layout: Layout, response: Response, seeds: Words) -> Scheme:
        is_simple = (layout.has_equal_weights & ~layout.is_clustered).all()
        if layout.n_adjustments > 1 or not is_simple or self.shift_x:
            needs = (
                "For nonresponse it needs no clusters, equal weights in each stratum, one imputed "
                "column, no other adjustment and no shift_x."
            )
            raise self._refuse(layout, f"{needs} Use BernoulliBootstrap or Jackknife().")
        replace(layout, lonely_psu="fail").check_lonely()
        phase, base = layout.respondents, layout.base
        is_single = ((phase.second_sizes == 1) & (phase.first_sizes > 1)).any(axis=1)
        problem = (
            f"An imputation class has a single respondent for {response.column!r} in some stratum, "
            f"which {self!r} cannot resample. Merge classes, or use Jackknife()."
        )
        refuse(note(is_single, problem))
        cells = Cells(layout, phase, seeds)
        (draws, sizes), of_b = self._draws(cells), cells.fractions[1]
        sampled = cells.by_cell(cells.counted(draws, None, base, of_b), None, sizes)
        respondents = cells.by_cell(cells.counted(draws, None, base, b_held=1.0), None, sizes)
        if not self.conditional:
            respondents = cells.by_cell(respondents, None, cells.resampled_response())
        cautions = self._cautions(cells, phase.n_cells > 1, response.uses_auxiliary)
        scheme = self._weighted(layout, sampled, None, cautions)
        return replace(scheme, respondents=respondents, omitted=pick(of_b, phase.cell))


class ProportionateBootstrap(_TwoPhaseBootstrap):
    """Draw n rows from the second phase and n1 - n from the others, with replacement.

    It needs simple random samples at both phases, and makes no finite population correction.

    Parameters
    ----------
    n_replicates
        The number of replicates.
    center
        The "mean" of the replicates, or the "estimate".

    Examples
    --------
    >>> import fastboot as fb
    >>> data = {"y": [i % 8 for i in range(40)], "in2": [1, 0] * 20}
    >>> design = fb.TwoPhase(data, phase2="in2")
    >>> result = fb.estimate(design, fb.Mean("y"), fb.ProportionateBootstrap(2000), rng=1)
    >>> round(result.se.item(), 1)
    0.5
    """

    def _scheme(self, layout: Layout, seeds: Words) -> Scheme:
        cells = self._cells(layout, seeds)
        draws = Draws(seeds, with_replacement(cells.part_sizes, cells.part_sizes))
        return self._uncorrected(cells, partial(cells.counted, draws))


class PostStratifiedBootstrap(_TwoPhaseBootstrap):
    """Draw n1 rows from the whole first phase, then reweight its two parts to their observed sizes.

    A draw that leaves a part empty is made again. It needs simple random samples at both phases,
    and makes no finite population correction.

    Parameters
    ----------
    n_replicates
        The number of replicates.
    center
        The "mean" of the replicates, or the "estimate".

    Examples
    --------
    >>> import fastboot as fb
    >>> data = {"y": [i % 8 for i in range(40)], "in2": [1, 0] * 20}
    >>> design = fb.TwoPhase(data, phase2="in2")
    >>> result = fb.estimate(design, fb.Mean("y"), fb.PostStratifiedBootstrap(2000), rng=1)
    >>> round(result.se.item(), 1)
    0.5
    """

    def _scheme(self, layout: Layout, seeds: Words) -> Scheme:
        cells = self._cells(layout, seeds)
        phase = cells.phase
        part = 2 * phase.cell + ~phase.is_in
        unit, draws = (
            cells.ranks(part, 2 * phase.n_cells),
            _NonEmptyDraws(seeds, phase, layout.width),
        )

        def weigh(rows: Ints, base: Floats) -> Weights:
            counted = Counted(draws, Units(pick(unit, rows), layout.width), base, layout.n_samples)
            return Scaled(counted, draws.factors, pick(part, rows), 2 * phase.n_cells)

        return self._uncorrected(cells, weigh)


class TwoPhaseBootstrap(Bootstrap):
    """A bootstrap for any two-phase design: clusters, stages and unequal probabilities at both.

    The first phase gets the Rao-Wu multipliers a. A second-phase row gets
    a * (1 +- sqrt(P * (1 - p) / M)) with a random sign, where P and p are its probabilities at the
    two phases and M is the mean square of a. That restores what the first phase's correction took
    from the second. Cells of a fixed size are then brought back to it.

    Parameters
    ----------
    n_replicates
        The number of replicates.
    center
        The "mean" of the replicates, or the "estimate".
    stages
        "all" the stages of the first phase, or only the "first".

    Examples
    --------
    >>> import fastboot as fb
    >>> data = {"y": [i % 8 for i in range(240)], "in2": [1, 0] * 120, "p": [0.5] * 240}
    >>> design = fb.TwoPhase(data, phase2="in2", phase2_probability="p", phase2_sampling="poisson")
    >>> result = fb.estimate(design, fb.Mean("y"), fb.TwoPhaseBootstrap(2000), rng=1)
    >>> round(result.se.item(), 1)
    0.2
    """

    stages: str

    def __init__(self, n_replicates: int, *, center: str = "mean", stages: str = "all") -> None:
        super().__init__(n_replicates, center=center)
        self._set(stages=checks.choice("stages", stages, STAGES))

    def _pads(self, layout: Layout) -> bool:
        return True

    def _stages_covered(self, layout: Layout) -> int:
        return len(layout.stages) if self.stages == "all" else 1

    def _heeds(self, layout: Layout) -> frozenset[str]:
        return ANY_PROBABILITIES

    def _scheme(self, layout: Layout, seeds: Words) -> Scheme:
        phase = layout.phase2
        if phase is None:
            raise self._refuse(layout, "Use RaoWuBootstrap.")
        layout.check_lonely()
        n_stages = stages_seen(layout, self.stages)
        first = RescaledStages(layout, n_stages, seeds)
        scheme = first.scheme(self.n_replicates)
        is_small = (phase.n_uncertain > 0) & (phase.n_uncertain < SMALL_CELL)
        cautions = phase.names.notes(
            is_small,
            lambda where: (
                f"The second phase has under {SMALL_CELL} rows drawn by chance in {where}, so the "
                f"SE of {self!r} may be too low. Use Jackknife()."
            ),
        )
        cautions |= note(
            (phase.probability is not None) & (phase.counts[0] < SMALL_PHASE),
            f"With unequal probabilities and under {SMALL_PHASE} rows in the second phase, the SE "
            f"of {self!r} is somewhat low, except for a total. Jackknife() does better.",
        )
        scheme = replace(scheme, seeds=seeds, cautions=scheme.cautions | cautions)
        return on_two_phases(scheme, layout, first.weights, omitted_share(layout, n_stages))


class _NonEmptyDraws(Draws):
    """Draws from each cell, whose first units are A, in which neither A nor B is left out."""

    def __init__(self, seeds: Words, phase: Phase, width: int) -> None:
        super().__init__(seeds, with_replacement(phase.first_sizes, phase.first_sizes))
        self.in_a = phase.second_sizes
        self.need(width)

    def _with_factors(self, block: Block) -> tuple[np.ndarray, Floats]:
        n_samples = len(self.keys)
        counts = block.empty(n_samples, block.size, self._width, dtype=np.uint8)
        factors = block.empty(1, n_samples, 2 * self.in_a.shape[1], block.size)
        _draws.draw_both_parts(
            self.keys,
            block.start,
            self.groups,
            self.in_a,
            n_samples * block.size,
            counts,
            factors[0],
        )
        return counts, factors

    def _make(self, block: Block) -> np.ndarray:
        return np.asarray(block.once(self._with_factors, self._with_factors)[0])

    def factors(self, block: Block) -> Floats:
        """Each part's observed size over the number of its draws."""
        if block.is_full:
            return np.ones((1, len(self.keys), 2 * self.in_a.shape[1], 1))
        return np.asarray(block.once(self._with_factors, self._with_factors)[1])
