"""Bootstraps that resample, in each cell, the second phase (A) and the other rows (B)."""

from dataclasses import replace

import numpy as np

from fastboot import checks
from fastboot.arrays import Floats, Ints, Words, rank_by
from fastboot.data.labels import compress
from fastboot.designs.design import Design
from fastboot.designs.steps import ImputationStep
from fastboot.designs.survey import Survey
from fastboot.designs.two_phase import TwoPhase
from fastboot.engine.block import Block, PerBlock
from fastboot.engine.collapse import Units
from fastboot.engine.counted import Counted, Counts, Draws, bernoulli, with_replacement
from fastboot.engine.first_phase import Shift
from fastboot.engine.sample import Scheme
from fastboot.engine.scaled import Scaled
from fastboot.engine.weights import Weights
from fastboot.errors import SampleError
from fastboot.methods.base import LARGE_FRACTION, ignored_fraction
from fastboot.methods.bootstraps import Bootstrap
from fastboot.methods.cells import Cells
from fastboot.seeds import derive

LOST_SHARE = 0.05  # of the first phase's variance, above which leaving it out is worth a warning
SMALL_CELL = 10  # below this, n draws from n lose over a tenth of the variance


class _TwoPhaseBootstrap(Bootstrap):
    def _cells(self, design: Design, seeds: Words) -> tuple[TwoPhase, Cells]:
        if not isinstance(design, TwoPhase):
            raise self._refuse(design, "Use RaoWuBootstrap or BernoulliBootstrap.")
        if not design._is_stratified_srs:
            needs = "It needs no clusters, equal weights in each stratum and cells inside strata."
            raise self._refuse(design, f"{needs} Use Jackknife().")
        design._check_lonely()
        return design, Cells(design._first_stage, design._cell, design._in_second, seeds)

    def _weighted(
        self, design: TwoPhase | Survey, second: Weights, first: Weights | None
    ) -> Scheme:
        coefficients = np.ones(self.n_replicates)
        n_rows = design._columns.n_rows
        return Scheme(second, first, coefficients, df=design._df, is_bootstrap=True, n_units=n_rows)

    def _counted_phases(
        self, design: TwoPhase, cells: Cells, draws: Counts, unit: Ints
    ) -> list[Weights]:
        return [
            Counted(draws, Units(unit[rows], len(unit)), base, len(cells.seeds))
            for rows, base in _phases(design)
        ]

    def _uncorrected(self, design: TwoPhase, cells: Cells, phases: list[Weights]) -> Scheme:
        sizes = cells.resampled_sizes(np.zeros_like(cells.stage.fraction))
        cautions = []
        second, first = (
            cells.by_cell(weights, rows, sizes)
            for weights, (rows, _) in zip(phases, _phases(design), strict=True)
        )
        largest = cells.stage.fraction.max()
        smallest = cells.a_sizes.min()
        if largest > LARGE_FRACTION:
            cautions.append(ignored_fraction(repr(self), largest, "MeanAdjustedBootstrap"))
        if smallest < SMALL_CELL:
            cautions.append(
                f"{self!r} underestimates by a factor (n - 1) / n in a cell of n second-phase "
                f"rows, and the smallest has {smallest}. MeanAdjustedBootstrap does not."
            )
        return replace(self._weighted(design, second, first), cautions=tuple(cautions))


def _phases(design: TwoPhase) -> list[tuple[Ints, Floats]]:
    return [
        (design._second_rows, design._second_weights),
        (design._row_order, design._first_weights),
    ]


class MeanAdjustedBootstrap(_TwoPhaseBootstrap):
    """Saigo's (2007) bootstrap for two phases of simple random sampling, at any fractions.

    In each cell, A and B get a Bernoulli bootstrap with counts c. The second-phase multiplier is c;
    the first-phase one is c in B and fB + (1 - fB) * c in A. `shift_x=True` shifts the x of B
    instead, as printed: the same for ratio and regression estimators, but up to 30% too high for a
    model-calibrated CDF at high fractions. Cell sizes are resampled too unless `conditional`.

    It also serves ``Survey(...).impute(...)``, with respondents as A.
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

    def _scheme(self, design: Design, seeds: Words) -> Scheme:
        if isinstance(design, Survey) and any(isinstance(s, ImputationStep) for s in design._steps):
            return self._nonresponse(design, seeds)
        design, cells = self._cells(design, seeds)
        (rows, second_base), (everyone, first_base) = _phases(design)
        draws, sizes = self._draws(cells)
        cautions = self._cautions(cells, sizes_vary=len(cells.sizes) > len(cells.stage.size))
        of_a, of_b = cells.fractions
        held = 0.0 if self.shift_x else of_b
        second = cells.by_cell(cells.counted(draws, rows, second_base), rows, sizes)
        first = cells.by_cell(cells.counted(draws, everyone, first_base, held), everyone, sizes)
        shift = None
        if self.shift_x:
            shares = cells.counted(draws, rows, 1 / cells.a_sizes[cells.cell[None, rows]])
            shift = Shift(cells.cell[everyone], np.where(of_a < 1, of_a / (1 - of_a), 0.0), shares)
        omitted = of_a[cells.cell[None, rows]]
        return replace(
            self._weighted(design, second, first), shift=shift, omitted=omitted, cautions=cautions
        )

    def _draws(self, cells: Cells) -> tuple[Draws, PerBlock | None]:
        draws = Draws(cells.seeds, bernoulli(*cells.parts, np.concatenate(cells.fractions)))
        return draws, None if self.conditional else cells.resampled_sizes(cells.stage.fraction)

    def _cautions(self, cells: Cells, sizes_vary: bool, uses_b: bool = True) -> tuple[str, ...]:
        cautions = []
        if self.conditional and sizes_vary:
            cautions.append(
                f"{self!r} holds the sizes of the cells fixed, although they vary from sample to "
                "sample, so the SE is too low as an unconditional one."
            )
        is_lone = cells.sizes - cells.a_sizes == 1
        if uses_b and (1 - cells.fractions[1])[is_lone].sum() > LOST_SHARE * len(cells.cell):
            cautions.append(
                f"In {is_lone.sum():,} cell(s) only one row lacks y, which {self!r} cannot "
                "resample, so an SE that uses the auxiliaries may be too low. Use Jackknife()."
            )
        return tuple(cautions)

    def _nonresponse(self, design: Survey, seeds: Words) -> Scheme:
        step, stage = design._steps[0], design._first_stage
        if (
            len(design._steps) > 1
            or design._is_clustered
            or not design._has_equal_weights
            or self.shift_x
        ):
            needs = (
                "For nonresponse it needs no clusters, equal weights in each stratum, one imputed "
                "column, no other adjustment and no shift_x."
            )
            raise self._refuse(design, f"{needs} Use BernoulliBootstrap or Jackknife().")
        assert isinstance(step, ImputationStep)
        design._changed(lonely_psu="fail")._check_lonely()
        classes = step.class_labels(design._columns)
        cell, _ = compress(design._row_strata * len(classes.levels) + classes.codes[0])
        cells = Cells(stage, cell, np.isfinite(design._columns.numeric(step.column)[0]), seeds)
        if ((cells.a_sizes == 1) & (cells.sizes > 1)).any():
            raise SampleError(
                f"An imputation class has a single respondent for {step.column!r} in some stratum, "
                f"which {self!r} cannot resample. Merge classes, or use Jackknife()."
            )
        draws, sizes = self._draws(cells)
        cautions = self._cautions(cells, len(cells.sizes) > 1, uses_b=step.aux is not None)
        rows = np.arange(len(cell))
        of_b = cells.fractions[1]
        base = design._base
        sampled = cells.by_cell(cells.counted(draws, rows, base, of_b), rows, sizes)
        respondents = cells.by_cell(cells.counted(draws, rows, base, b_held=1.0), rows, sizes)
        if not self.conditional:
            respondents = cells.by_cell(respondents, rows, cells.resampled_response())
        scheme = self._weighted(design, sampled, None)
        return replace(scheme, respondents=respondents, omitted=of_b[cell][None], cautions=cautions)


class ProportionateBootstrap(_TwoPhaseBootstrap):
    """Draw n rows from the second phase and n1 - n from the others, with replacement.

    It makes no finite population correction.
    """

    def _scheme(self, design: Design, seeds: Words) -> Scheme:
        design, cells = self._cells(design, seeds)
        start, size = cells.parts
        draws = Draws(seeds, with_replacement(start, size, size))
        return self._uncorrected(
            design, cells, self._counted_phases(design, cells, draws, cells.unit)
        )


class PostStratifiedBootstrap(_TwoPhaseBootstrap):
    """Draw n1 rows from the whole first phase, then reweight its two parts to their observed sizes.

    A draw that leaves a part empty is made again. It makes no finite population correction.
    """

    def _scheme(self, design: Design, seeds: Words) -> Scheme:
        design, cells = self._cells(design, seeds)
        part = compress(2 * cells.cell + ~cells.in_a)[0]
        start = np.cumsum(cells.sizes) - cells.sizes
        part_sizes = np.bincount(part)
        draws = _NonEmptyDraws(seeds, with_replacement(start, cells.sizes, cells.sizes), part_sizes)
        phases = self._counted_phases(design, cells, draws, rank_by(part, len(part_sizes)))

        def factors(block: Block) -> Floats:
            if block.is_full:
                return np.ones((1, len(seeds), len(part_sizes), 1))
            return np.asarray(part_sizes / draws.by_part(draws(block))).swapaxes(1, 2)[None]

        phases = [
            Scaled(weights, factors, part[None, rows], len(part_sizes))
            for weights, (rows, _) in zip(phases, _phases(design), strict=True)
        ]
        return self._uncorrected(design, cells, phases)


class _NonEmptyDraws(Draws):
    """Draws in which every part, a run of units inside a group, is drawn at least once."""

    def __init__(self, seeds: Words, groups: Ints, part_sizes: Ints) -> None:
        super().__init__(seeds, groups)
        self.part_starts = np.cumsum(part_sizes) - part_sizes
        self.n_needed = int(part_sizes.sum())

    def by_part(self, counts: np.ndarray) -> Ints:
        return np.add.reduceat(counts, self.part_starts, axis=2, dtype=np.int64)

    def _make(self, block: Block) -> np.ndarray:
        counts, attempt = self._draw(self.keys, block), 0
        first_parts = np.searchsorted(self.part_starts, self.starts)
        while (is_empty := self.by_part(counts) == 0).any():
            attempt += 1
            by_group = np.logical_or.reduceat(is_empty, first_parts, axis=2)
            again = by_group.repeat(self.sizes, axis=2)
            counts = np.where(again, self._draw(derive(self.keys, attempt), block), counts)
        return counts
