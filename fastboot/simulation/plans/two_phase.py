"""Two-phase samples."""

from dataclasses import KW_ONLY, replace
from typing import Any, Literal

import numpy as np

from fastboot.arrays import Flags, Floats, Ints, Words, group_counts, order_by, pick, rank_by
from fastboot.checks import Groups, Name
from fastboot.data.columns import Columns
from fastboot.designs.design import Design
from fastboot.designs.two_phase import TwoPhase, with_second_phase
from fastboot.engine import Batch, Layout, Notes, note
from fastboot.engine.layout.layout import CELLS, subsample
from fastboot.errors import InputError
from fastboot.seeds import SECOND_STAGE, derive
from fastboot.simulation.plans import unequal
from fastboot.simulation.plans.base import Sampler, SampleSize, has_fractions, sizes_to_draw
from fastboot.simulation.plans.frame import PHASE2, FramePlan, FrameSampler, simple_random
from fastboot.simulation.plans.unequal import Draw

PROBABILITY2 = "_phase2_probability"  # a column that a drawn sample gains


class TwoPhasePlan(FramePlan):
    """A simple random sample in each stratum, then a subsample of its rows in each cell.

    Parameters
    ----------
    n1, n2
        The rows (or PSUs) of each stratum and the rows of each cell, given as in `SurveyPlan`.
        Where the sizes of cells are random, one with fewer than `n2` rows is taken whole.
    strata, psu, response, adjust
        As in `SurveyPlan`.
    phase2_strata
        The columns that label the cells; by default `strata`.
    phase2_size
        A positive column, to which second-phase probabilities are proportional within a cell.
        Without it the second phase is simple random.
    phase2_draw
        How such a phase is drawn: "sampford", "systematic", "random_systematic", "pivotal", or
        "poisson", whose size is `n2` only on average.

    Examples
    --------
    >>> fb.TwoPhasePlan(400, 60, phase2_size="x", phase2_draw="poisson")
    TwoPhasePlan(400, 60, phase2_size='x', phase2_draw='poisson')
    """

    n1: SampleSize
    n2: SampleSize
    _: KW_ONLY
    phase2_strata: Groups = None
    phase2_size: Name | None = None
    phase2_draw: Draw = "sampford"

    def _settle(self) -> None:
        self._set(_first_size=self.n1)
        if self.phase2_size is None and self.phase2_draw != "sampford":
            raise InputError("phase2_draw needs phase2_size, the column of sizes to draw by.")

    def _sampler(self) -> type[Sampler]:
        return _TwoPhaseSampler


class _TwoPhaseSampler(FrameSampler):
    plan: TwoPhasePlan

    def _settle(self, populations: Batch) -> None:
        super()._settle(populations)
        plan = self.plan
        self._check_enough()
        self.cells = plan.phase2_strata or plan.strata
        self.first_few = None  # rows are in the order drawn, so a stratum's first are a subsample
        if plan.phase2_size is not None:
            size = self.population.finite(plan.phase2_size)
            self.population.require(size > 0, plan.phase2_size, "is not positive")
        if plan.psu or self.cells != plan.strata:
            self.sizes_vary = True
            return
        second = sizes_to_draw("n2", plan.n2, self.take, self.strata)
        if (second > self.take).any():
            raise InputError("n2 is larger than n1.")
        if plan.phase2_size is None:
            stops = pick(self.take.cumsum(axis=1) - self.take + second, self.stratum)
            self.first_few = np.arange(stops.shape[1]) < stops
        self.sizes_vary |= plan.phase2_draw == "poisson"
        self.shares_layout = plan.phase2_size is None and not self.population.is_drawn

    def _select(self, keys: Words, runs: Ints) -> tuple[Columns, Layout]:
        columns, layout = self._sample_of(keys, *self._simple_first_stage(keys))
        if self.first_few is not None:
            names = replace(self.names, noun=CELLS)
            phase = subsample(self.first_few, self.stratum, layout.is_live, names)
            return columns, replace(layout, phase2=phase)
        cell = columns.labels(self.cells)
        codes = np.where(layout.is_live, cell.codes, -1)
        order, bounds = order_by(codes, len(cell.levels))
        sizes = np.diff(bounds)
        take = np.minimum(sizes_to_draw("n2", self.plan.n2, sizes, cell.levels), sizes)
        keys = derive(keys, SECOND_STAGE)
        if self.plan.phase2_size is None:
            is_in = _flags(order, simple_random(keys, bounds[:, :-1], sizes, take))
            return columns, with_second_phase(layout, columns, is_in, self.cells)
        size = pick(columns.numeric(self.plan.phase2_size), order)
        chances = unequal.inclusion_probabilities(size, bounds, take)
        drawn = unequal.proportional(self.plan.phase2_draw, keys, chances, bounds, take)
        is_in = _flags(order, drawn.positions) & drawn.counts.any(axis=1, keepdims=True)
        p = pick(chances, rank_by(codes, len(cell.levels)))
        is_ordered = self.plan.phase2_draw in unequal.IN_FRAME_ORDER
        how = {"sampling": self._sampling, "probability": p, "is_ordered": is_ordered}
        return columns, with_second_phase(layout, columns, is_in, self.cells, **how)

    def remarks(self, batch: Batch) -> Notes:
        if self.first_few is not None:
            return {}
        cell = batch.columns.labels(self.cells)
        sizes = group_counts(cell.codes, len(cell.levels), batch.layout.is_live)
        is_short = (sizes_to_draw("n2", self.plan.n2, sizes, cell.levels) > sizes) & (sizes > 0)
        return note(is_short.any(axis=1), "a cell has fewer rows than n2, and is taken whole")

    def _needs_no_padding(self, layout: Layout) -> Flags:
        """Cells that are formed from the sample seldom fall short of what is to be drawn."""
        plan, phase = self.plan, layout.subsample
        is_counted = not has_fractions(plan.n1, plan.n2)
        if self.sizes_vary and is_counted and not plan.psu and self._sampling != "poisson":
            return np.asarray((phase.second_sizes < phase.first_sizes.clip(1)).all(axis=1))
        return super()._needs_no_padding(layout)

    @property
    def _sampling(self) -> Literal["poisson", "pps"]:
        return "poisson" if self.plan.phase2_draw == "poisson" else "pps"

    def _added_columns(self, layout: Layout) -> dict[str, Floats]:
        columns = super()._added_columns(layout) | {PHASE2: layout.subsample.is_in * 1.0}
        return columns | ({PROBABILITY2: layout.subsample.by_row} if self.plan.phase2_size else {})

    def _declared(self, data: dict[str, Any], batch: Batch) -> Design:
        options = self._first_phase(data) | {"phase2_strata": self.plan.phase2_strata}
        if self.plan.phase2_size:
            options |= {"phase2_probability": PROBABILITY2, "phase2_sampling": self._sampling}
        return TwoPhase(data, phase2=PHASE2, **options)


def _flags(order: Ints, chosen: Ints) -> Flags:
    """The rows (S, n) at the `chosen` places of `order`."""
    is_in = np.zeros((len(chosen), order.shape[1]), bool)
    np.put_along_axis(is_in, pick(order, chosen), True, axis=1)
    return is_in
