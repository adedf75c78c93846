"""Two-phase samples."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fastboot import checks
from fastboot.arrays import (
    Floats,
    Ints,
    Words,
    order_by,
    pick,
)
from fastboot.checks import Names
from fastboot.data.columns import Columns
from fastboot.data.labels import Labels
from fastboot.designs.design import Design
from fastboot.designs.stages import with_second_phase
from fastboot.designs.two_phase import TwoPhase
from fastboot.engine.batch import Adjustment, Batch
from fastboot.engine.layout import CELLS, Layout, subsample
from fastboot.errors import InputError
from fastboot.seeds import derive
from fastboot.simulation.frame import (
    COUNT,
    PHASE2,
    PSU,
    WEIGHT,
    FrameSampler,
    allocate,
    places_within,
    simple_random,
)
from fastboot.simulation.plans import Plan, Size, sample_size
from fastboot.simulation.sampler import SECOND_STAGE, Sampler


class TwoPhasePlan(Plan):
    """Simple random samples of `n1` rows (or PSUs) in each stratum, then of `n2` rows in each cell.

    Cells are `phase2_strata`, or else the strata. Where their sizes are random, a cell with fewer
    than `n2` rows is taken whole. For sizes and `response`, see `SurveyPlan`.
    """

    n1: Size
    n2: Size
    phase2_strata: tuple[str, ...]

    def __init__(
        self,
        n1: Size,
        n2: Size,
        *,
        strata: Names | None = None,
        psu: str | None = None,
        phase2_strata: Names | None = None,
        response: float | str | None = None,
        adjust: Adjustment | Sequence[Adjustment] | None = None,
    ) -> None:
        super().__init__(strata, psu, response, adjust)
        cells = checks.optional_names("phase2_strata", phase2_strata)
        self._set(n1=sample_size("n1", n1), n2=sample_size("n2", n2), phase2_strata=cells)

    @property
    def _column_names(self) -> list[str]:
        return [*super()._column_names, *self.phase2_strata]

    @property
    def _label_names(self) -> list[tuple[str, ...]]:
        return [*super()._label_names, *filter(None, [self.phase2_strata])]

    def _sampler(self, populations: Batch, outcomes: Sequence[str], is_finite: bool) -> Sampler:
        return _TwoPhaseSampler(self, populations, outcomes, is_finite)


class _TwoPhaseSampler(FrameSampler):
    plan: TwoPhasePlan

    def __init__(
        self, plan: TwoPhasePlan, populations: Batch, outcomes: Sequence[str], is_finite: bool
    ) -> None:
        super().__init__(plan, populations, plan.n1, outcomes, is_finite)
        self._check_enough()
        self.cells = plan.phase2_strata or plan.strata
        self.first_few = None  # rows are in the order drawn, so a stratum's first are a subsample
        if plan.psu or self.cells != plan.strata:
            self.sizes_vary = True
            return
        second = allocate("n2", plan.n2, self.take, self.strata)
        if (second > self.take).any():
            raise InputError("n2 is larger than n1.")
        self.first_few = places_within(self.take, self.stratum) < pick(second, self.stratum)

    def _select(self, keys: Words, runs: Ints) -> tuple[Columns, Layout]:
        units, weights = self._simple_first_stage(keys)
        columns, layout = self._assemble(*self._whole_units(units), weights, self.is_finite)
        if self.first_few is not None:
            return columns, replace(
                layout,
                phase2=subsample(
                    self.first_few, self.stratum, layout.is_live, replace(self.names, noun=CELLS)
                ),
            )
        cell = (
            columns.labels(self.cells)
            if self.cells
            else Labels(np.zeros((1, layout.width), np.int64), [None])
        )
        order, bounds = order_by(np.where(layout.is_live, cell.codes, -1), len(cell.levels))
        sizes = np.diff(bounds)
        take = np.minimum(allocate("n2", self.plan.n2, sizes, cell.levels), sizes)
        chosen = simple_random(derive(keys, SECOND_STAGE), bounds[:, :-1], sizes, take)
        is_in = np.zeros((len(keys), layout.width), bool)
        np.put_along_axis(is_in, pick(order, chosen), True, axis=1)
        return columns, with_second_phase(layout, columns, is_in, self.cells)

    def _added_columns(self, layout: Layout) -> dict[str, Floats]:
        assert layout.phase2 is not None
        return super()._added_columns(layout) | {PHASE2: layout.phase2.is_in * 1.0}

    def _declared(self, data: dict[str, Any]) -> Design:
        return TwoPhase(
            data,
            phase2=PHASE2,
            population_size=COUNT if self.is_finite else None,
            strata=self.plan.strata,
            psu=PSU if self.plan.psu else None,
            weights=WEIGHT,
            phase2_strata=self.plan.phase2_strata,
        )
