"""Bootstraps that resample, in each cell, the second phase (A) and the other rows (B)."""

from collections.abc import Callable
from dataclasses import KW_ONLY, replace
from functools import partial
from typing import Any

import numpy as np

from fastboot.arrays import Flags, Floats, Ints, Words, pick, rank_by, spread
from fastboot.checks import Stages
from fastboot.engine import Block, Layout, PerBlock, Phase, Scheme, Terms, Units, Weights
from fastboot.engine.weights.base import Shift
from fastboot.engine.weights.multiplied import Counted, Counts, Draws, bernoulli, with_replacement
from fastboot.engine.weights.scaled import Scaled
from fastboot.frozen import lazy
from fastboot.kernels import _draws
from fastboot.methods.bootstrap.one_phase import Bootstrap, RescaledStages
from fastboot.methods.second_phase import on_two_phases
from fastboot.methods.stage_variance import stages_seen
from fastboot.seeds import CELL_SIZES, CLASS_SIZES, derive


class Cells:
    """The rows of a stratified simple random sample, in cells that lie inside strata.

    A method's `rows` are positions (S, m) among them, or None for all in their own order.
    """

    def __init__(self, layout: Layout, seeds: Words) -> None:
        self.layout, self.seeds, self.phase = layout, seeds, layout.subsample
        in_a, in_both = self.phase.second_sizes, self.phase.first_sizes
        self.part_sizes = np.concatenate([in_a, in_both - in_a], axis=1)  # of A, then of B

    def ranks(self, group: Ints, n_groups: int) -> Ints:
        """Each row's number, group by group. Padding comes last."""
        return rank_by(np.where(self.layout.is_live, group, -1), n_groups)

    @lazy
    def unit(self) -> Ints:
        """Rows are numbered with all of A first, so that a plain statistic draws no B."""
        phase = self.phase
        return self.ranks(phase.cell + phase.n_cells * ~phase.is_in, 2 * phase.n_cells)

    def counted(
        self, draws: Counts, rows: Ints | None, base: Floats, a_held: Any = 0.0, b_held: Any = 0.0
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

    def _shares(self, stream: int, groups: Ints, unit: Ints, rows: Flags, sizes: Ints) -> PerBlock:
        cell, draws = self.phase.cell, Draws(derive(self.seeds, stream), groups)
        share = np.where(rows, 1 / pick(sizes, cell), 0.0)
        weights = Counted(draws, Units(unit, self.layout.width), share, self.layout.n_samples)
        return weights.totals(Terms([None], np.where(rows, cell, -1), self.phase.n_cells))

    def resampled_sizes(self, fraction: Floats) -> PerBlock | None:
        """Each cell's size over its observed size, when the rows' cell labels are resampled."""
        if self.phase.n_cells <= self.layout.first_stage.size.shape[1]:
            return None
        stage, sizes = self.layout.first_stage, self.phase.first_sizes
        groups = bernoulli(stage.size, fraction)
        return self._shares(CELL_SIZES, groups, stage.unit, self.layout.is_live, sizes)

    def resampled_response(self) -> PerBlock:
        """The same for the size of A, when membership of A is drawn afresh in each cell."""
        phase = self.phase
        groups = bernoulli(phase.first_sizes, np.zeros((1, phase.n_cells)))
        unit = self.ranks(phase.cell, phase.n_cells)
        return self._shares(CLASS_SIZES, groups, unit, phase.is_in, phase.second_sizes)


class _OfCells(Bootstrap):
    _pads = ("TwoPhase",)  # classes of respondents are not counted beforehand

    def _weighted(self, layout: Layout, second: Weights, first: Weights | None) -> Scheme:
        ones, n_bytes = np.ones((1, self.n_replicates)), layout.width
        return Scheme(second, first, ones, df=layout.df, is_bootstrap=True, replicate_bytes=n_bytes)

    def _uncorrected(self, cells: Cells, weigh: Callable[[Ints, Floats], Weights]) -> Scheme:
        """The scheme in which `weigh` gives the weights of some rows, from their design weights."""
        layout, phase = cells.layout, cells.phase
        sizes = cells.resampled_sizes(np.zeros_like(layout.first_stage.fraction))
        second = cells.by_cell(weigh(phase.rows, layout.base), phase.rows, sizes)
        first = cells.by_cell(weigh(phase.order, layout.first_base), phase.order, sizes)
        return self._weighted(layout, second, first)


class MeanAdjustedBootstrap(_OfCells):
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

    Examples
    --------
    >>> data = {"y": [i % 8 for i in range(40)], "in2": [1, 0] * 20}
    >>> design = fb.TwoPhase(data, phase2="in2")
    >>> result = fb.estimate(design, fb.Mean("y"), fb.MeanAdjustedBootstrap(2000), rng=1)
    >>> round(result.se.item(), 1)
    0.5
    """

    _: KW_ONLY
    conditional: bool = False
    shift_x: bool = False

    def _scheme(self, layout: Layout, seeds: Words) -> Scheme:
        cells, (of_a, of_b) = Cells(layout, seeds), layout.part_fractions
        draws = Draws(seeds, bernoulli(cells.part_sizes, np.concatenate([of_a, of_b], axis=1)))
        sizes = None if self.conditional else cells.resampled_sizes(layout.first_stage.fraction)
        if layout.response is not None:
            return self._nonresponse(cells, draws, sizes)
        phase, held = cells.phase, 0.0 if self.shift_x else of_b
        second = cells.by_cell(cells.counted(draws, phase.rows, layout.base), phase.rows, sizes)
        first = cells.counted(draws, phase.order, layout.first_base, held)
        first, shift = cells.by_cell(first, phase.order, sizes), None
        if self.shift_x:
            share = phase.is_live[:, : phase.widths[0]] / phase.of_rows(phase.second_sizes)
            gain = np.where(of_a < 1, of_a / (1 - of_a), 0.0)
            counts = cells.counted(draws, phase.rows, share)
            shift = Shift(pick(phase.cell, phase.order), gain, counts)
        omitted = phase.of_rows(of_a) if layout.has_adjustments else None
        return replace(self._weighted(layout, second, first), shift=shift, omitted=omitted)

    def _nonresponse(self, cells: Cells, draws: Draws, sizes: PerBlock | None) -> Scheme:
        layout, base, of_b = cells.layout, cells.layout.base, cells.layout.part_fractions[1]
        replace(layout, lonely_psu="fail").check_lonely()
        sampled = cells.by_cell(cells.counted(draws, None, base, of_b), None, sizes)
        respondents = cells.by_cell(cells.counted(draws, None, base, b_held=1.0), None, sizes)
        if not self.conditional:
            respondents = cells.by_cell(respondents, None, cells.resampled_response())
        scheme = self._weighted(layout, sampled, None)
        return replace(scheme, respondents=respondents, omitted=pick(of_b, cells.phase.cell))


class ProportionateBootstrap(_OfCells):
    """Draw n rows from the second phase and n1 - n from the others, with replacement.

    It needs simple random samples at both phases, and makes no finite population correction.

    Parameters
    ----------
    n_replicates, center
        As in `RaoWuBootstrap`.

    Examples
    --------
    >>> data = {"y": [i % 8 for i in range(40)], "in2": [1, 0] * 20}
    >>> design = fb.TwoPhase(data, phase2="in2")
    >>> result = fb.estimate(design, fb.Mean("y"), fb.ProportionateBootstrap(2000), rng=1)
    >>> round(result.se.item(), 1)
    0.5
    """

    def _scheme(self, layout: Layout, seeds: Words) -> Scheme:
        cells = Cells(layout, seeds)
        draws = Draws(seeds, with_replacement(cells.part_sizes, cells.part_sizes))
        return self._uncorrected(cells, partial(cells.counted, draws))


class PostStratifiedBootstrap(_OfCells):
    """Draw n1 rows from the whole first phase, then reweight its two parts to their observed sizes.

    A draw that leaves a part empty is made again. It needs simple random samples at both phases,
    and makes no finite population correction.

    Parameters
    ----------
    n_replicates, center
        As in `RaoWuBootstrap`.

    Examples
    --------
    >>> data = {"y": [i % 8 for i in range(40)], "in2": [1, 0] * 20}
    >>> design = fb.TwoPhase(data, phase2="in2")
    >>> result = fb.estimate(design, fb.Mean("y"), fb.PostStratifiedBootstrap(2000), rng=1)
    >>> round(result.se.item(), 1)
    0.5
    """

    def _scheme(self, layout: Layout, seeds: Words) -> Scheme:
        cells, phase = Cells(layout, seeds), layout.subsample
        unit = cells.ranks(part := 2 * phase.cell + ~phase.is_in, 2 * phase.n_cells)
        draws = _NonEmptyDraws(seeds, phase, layout.width)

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
    n_replicates, center, stages
        As in `RaoWuBootstrap`.

    Examples
    --------
    >>> data = {"y": [i % 8 for i in range(240)], "in2": [1, 0] * 120, "p": [0.5] * 240}
    >>> design = fb.TwoPhase(data, phase2="in2", phase2_probability="p", phase2_sampling="poisson")
    >>> result = fb.estimate(design, fb.Mean("y"), fb.TwoPhaseBootstrap(2000), rng=1)
    >>> round(result.se.item(), 1)
    0.2
    """

    _: KW_ONLY
    stages: Stages | None = None
    _pads = ("TwoPhase",)

    def _scheme(self, layout: Layout, seeds: Words) -> Scheme:
        n_stages = stages_seen(layout, self.stages)
        first = RescaledStages(layout, n_stages, seeds)
        scheme = replace(first.scheme(self.n_replicates), seeds=seeds)
        return on_two_phases(scheme, layout, first.weights, layout.omitted_share(n_stages))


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
        _draws.draw_both_parts(self.keys, block.start, self.groups, self.in_a, counts, factors[0])
        return counts, factors

    def _make(self, block: Block) -> np.ndarray:
        return np.asarray(block.once(self._with_factors, self._with_factors)[0])

    def factors(self, block: Block) -> Floats:
        """Each part's observed size over the number of its draws."""
        if block.is_full:
            return np.ones((1, len(self.keys), 2 * self.in_a.shape[1], 1))
        return np.asarray(block.once(self._with_factors, self._with_factors)[1])
