"""Delete-one jackknives, for one phase and for two (Rao and Sitter 1995; Lee and Kim 2002)."""

import numpy as np

from fastboot import checks
from fastboot.arrays import Flags, Floats, Ints, Words, group_sums, rank_by
from fastboot.designs.design import Design
from fastboot.designs.stages import Stage
from fastboot.designs.survey import StagedDesign, Survey
from fastboot.designs.two_phase import TwoPhase
from fastboot.engine.block import Block, PerBlock
from fastboot.engine.collapse import Units
from fastboot.engine.delete_one import DeleteOne, Deletions, deletions
from fastboot.engine.sample import Scheme
from fastboot.engine.scaled import Scaled, ratio_adjusted
from fastboot.engine.weights import Added, Fixed, Spliced, Terms, Weights
from fastboot.methods.base import LARGE_FRACTION, ignored_fraction
from fastboot.methods.replication import Replication


class Jackknife(Replication):
    """Delete one (first-phase) PSU at a time: sum of (n_h - 1) / n_h * (t_j - t)**2.

    `fpc` sets the finite population correction. "naive" multiplies by 1 - f_h, which is right for
    one phase but also shrinks a second phase's variance. "auto" does that and, on a two-phase
    design, restores the difference with one more replicate for each second-phase row. "none"
    makes no correction and is conservative. Not for quantiles: see `Woodruff`.
    """

    fpc: str

    def __init__(self, *, fpc: str = "auto", center: str = "estimate") -> None:
        super().__init__(center, fpc=checks.choice("fpc", fpc, ("auto", "none", "naive")))

    def _scheme(self, design: Design, seeds: Words) -> Scheme:
        if not isinstance(design, Survey | TwoPhase):
            raise self._refuse(design, "")
        design._check_lonely()
        stage = design._first_stage
        fraction = stage.fraction * (self.fpc != "none")
        adjusted = stage.is_lonely & (design.lonely_psu == "adjust")
        replicates, coefficients = _delete_each(stage, (stage.size > 1) & (fraction < 1), adjusted)
        coefficients *= 1 - fraction[replicates.stratum]
        cautions = self._cautions(design)
        if isinstance(design, TwoPhase):
            restored = fraction * (self.fpc == "auto")
            return _two_phase(design, replicates, coefficients, restored, cautions)
        return Scheme(
            DeleteOne(replicates, stage.units, stage.bounds, design._base, len(seeds)),
            coefficients=coefficients,
            scale=design._lonely_scale,
            df=design._df + adjusted.sum(),
            is_jackknife=True,
            omitted=design._omitted(fraction),
            cautions=cautions,
        )

    def _cautions(self, design: StagedDesign) -> tuple[str, ...]:
        largest = design._first_stage.fraction.max()
        if largest <= LARGE_FRACTION or self.fpc == "auto":
            return ()
        if self.fpc == "none":
            return (ignored_fraction(repr(self), largest, "Jackknife()"),)
        if isinstance(design, TwoPhase) and not design._in_second.all():
            return (
                f"{self!r} shrinks the second phase's variance by the first phase's fraction (up "
                f"to {largest:.2f}), so the SE is too low. Jackknife() corrects this.",
            )
        return ()


def _delete_each(stage: Stage, varied: Flags, adjusted: Flags) -> tuple[Deletions, Floats]:
    """A replicate for each PSU of the `varied` strata. An `adjusted` stratum is deleted whole."""
    unit = np.flatnonzero((varied | adjusted)[stage.stratum])
    stratum, n_strata = stage.stratum[unit], len(stage.size)
    peers = stage.size / np.maximum(stage.size - 1, 1)
    outside = np.where(adjusted, n_strata / max(n_strata - 1, 1), 1.0)
    by_unit = [each[stratum] if np.ptp(each) else each[0] for each in (peers, outside)]
    replicates = deletions(unit, stratum, 0.0, *by_unit)
    return replicates, (1 / (peers * outside))[stratum]


class _Phase:
    """The rows of one phase of a two-phase design, by PSU and by cell."""

    def __init__(self, design: TwoPhase, rows: Ints) -> None:
        stage, n_cells = design._first_stage, len(design._cell_labels)
        self.units = Units(stage.units.unit[rows], stage.units.n_units)
        self.cells = Terms([None], design._cell[None, rows] if n_cells > 1 else None, n_cells)
        self.bounds, self.n_samples = stage.bounds, design._columns.n_samples

    def weights(self, replicates: Deletions, base: Floats) -> Weights:
        return DeleteOne(replicates, self.units, self.bounds, base, self.n_samples)

    def cell_sizes(self, replicates: Deletions, scale: Floats) -> PerBlock:
        """Each cell's count of rows in each replicate, times its `scale`."""
        cell = self.cells.group
        base = np.full((1, len(self.units.unit)), scale[0]) if cell is None else scale[cell]
        return self.weights(replicates, base).totals(self.cells)


def _two_phase(
    design: TwoPhase,
    replicates: Deletions,
    coefficients: Floats,
    restored: Floats,
    cautions: tuple[str, ...],
) -> Scheme:
    """Each replicate recomputes its cells' ratios of counts. `restored` is f1 by stratum, or 0."""
    rows, n_samples = design._second_rows, design._columns.n_samples
    everyone, subsample = _Phase(design, design._row_order), _Phase(design, rows)
    first = everyone.weights(replicates, design._first_weights)
    second = ratio_adjusted(
        subsample.weights(replicates, design._second_weights),
        subsample.cells,
        wanted=everyone.cell_sizes(replicates, np.ones(len(design._first_sizes))),
        found=subsample.cell_sizes(replicates, design._first_sizes / design._second_sizes),
        reason="a cell lost its whole second phase (merge cells)",
    )
    cell, size = design._cell[rows], design._second_sizes
    first_fraction = restored[design._row_strata[rows]]
    second_fraction = (size / design._first_sizes)[cell]
    share = first_fraction * (1 - second_fraction)
    splice = len(coefficients)
    chosen = np.flatnonzero(share)
    if len(chosen):
        m = size[cell[chosen]]
        step = np.sqrt(share[chosen] * m / (m - 1))
        unit = rank_by(cell, len(size))
        nudges = deletions(unit[chosen], cell[chosen], 1 + step / m - step, 1 + step / m)
        bounds = np.concatenate([[0], np.cumsum(size)])
        extra = DeleteOne(
            nudges, Units(unit, len(unit)), bounds, design._second_weights, n_samples, splice
        )
        second = Spliced(second, extra, splice)
        first = Spliced(first, Fixed(design._first_weights, n_samples), splice)
        coefficients = np.concatenate([coefficients, np.ones(len(chosen))])
    return Scheme(
        second,
        first,
        coefficients,
        df=design._df,
        is_jackknife=True,
        splice=splice,
        omitted=(first_fraction * second_fraction)[None],
        cautions=cautions,
    )


class LeeKimJackknife(Replication):
    """The two-phase jackknife of Lee and Kim (2002), as published: one replicate for each cluster.

    It overestimates when y is clustered and the first-phase fraction is large (by 117% in one case
    at 0.8), and when clusters hold uneven shares of a cell. `Jackknife()` repairs both.
    """

    def __init__(self, *, center: str = "estimate") -> None:
        super().__init__(center)

    def _scheme(self, design: Design, seeds: Words) -> Scheme:
        if not isinstance(design, TwoPhase):
            raise self._refuse(design, "Use Jackknife().")
        if not (design._has_nested_cells and design._has_equal_weights):
            needs = "It needs equal weights in each stratum and cells that do not cross strata."
            raise self._refuse(design, f"{needs} Use Jackknife().")
        design._check_lonely()
        stage, rows, size = design._first_stage, design._second_rows, design._second_sizes
        everyone, subsample = _Phase(design, design._row_order), _Phase(design, rows)
        unit, stratum = np.arange(stage.units.n_units), stage.stratum
        n = stage.size[stratum]
        delta = 1 - np.sqrt((1 - stage.fraction[stratum]) * (n - 1) / n)
        replicates = deletions(unit, stratum, delta, (n - delta) / np.maximum(n - 1, 1))
        growth = everyone.cell_sizes(replicates, 1 / design._first_sizes)

        inside = deletions(unit, stratum, 1.0, 0.0, 0.0)
        outside = deletions(unit, stratum, 0.0, 1.0)
        held = subsample.cell_sizes(inside, np.ones(len(size)))
        pair, count = np.unique(
            stage.units.unit[rows] * len(size) + design._cell[rows], return_counts=True
        )
        cell = pair % len(size)
        is_alone = count == size[cell]
        odds = np.where(is_alone, 0.0, count / np.maximum(size[cell] - count, 1))
        squared_odds = group_sums(cell[None], len(size), odds[None], odds[None])[0, :, None]
        first_fraction = np.zeros(len(size))
        first_fraction[design._cell] = stage.fraction[design._row_strata]
        sampled = (first_fraction * size / design._first_sizes)[:, None]

        def factors(block: Block) -> tuple[Floats, Floats]:
            """Equation (10), for the rows inside and outside the replicate's cluster."""
            grown, own = growth(block), held(block)
            if block.is_full:  # both parts then hold every row
                return grown, 0 * grown
            rest = size[:, None] - own
            damped = 1 - np.sqrt((1 - sampled) / (1 + squared_odds - (own / rest) ** 2))
            damped = np.where(rest == 0, 1.0, damped)
            raised = np.where(rest == 0, 1.0, (size[:, None] - damped * own) / rest)
            return grown * damped, grown * raised

        def part(which: Deletions, index: int) -> Weights:
            return Scaled(
                subsample.weights(which, design._second_weights),
                lambda block: block.once(factors, factors)[index],
                subsample.cells.group,
                len(size),
            )

        return Scheme(
            Added(part(inside, 0), part(outside, 1)),
            everyone.weights(replicates, design._first_weights),
            np.ones(len(unit)),
            df=design._df,
            is_jackknife=True,
            omitted=sampled[design._cell[rows]].T,
            cautions=_lee_kim_cautions(design, np.isin(np.arange(len(size)), cell[is_alone])),
        )


def _lee_kim_cautions(design: TwoPhase, in_one_cluster: Flags) -> tuple[str, ...]:
    subsampled = design._second_sizes < design._first_sizes
    cautions = []
    if design._is_clustered and subsampled.any():
        cautions.append(
            "LeeKimJackknife() is biased upward when y is clustered or clusters hold uneven shares "
            "of a cell, most at a large first-phase fraction. Jackknife() repairs this."
        )
    if (in_one_cluster & subsampled).any():
        cautions.append(
            "One cluster holds the whole second phase of "
            f"{design._name_cells(in_one_cluster & subsampled)}, which then adds no second-phase "
            "variance, so the SE may be too low. Merge cells."
        )
    return tuple(cautions)
