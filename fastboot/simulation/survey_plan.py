"""Stratified samples of one or two stages."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fastboot import checks
from fastboot.arrays import (
    Floats,
    Ints,
    Words,
    bounds_of,
    group_sums,
    locate,
    pick,
)
from fastboot.checks import Names
from fastboot.data.columns import Columns
from fastboot.designs.design import Design
from fastboot.designs.survey import Survey
from fastboot.engine.batch import Adjustment, Batch
from fastboot.engine.layout import Layout
from fastboot.errors import InputError
from fastboot.seeds import derive, uniforms
from fastboot.simulation.frame import (
    COUNT,
    COUNT_WITHIN,
    PSU,
    WEIGHT,
    FrameSampler,
    allocate,
    simple_random,
)
from fastboot.simulation.plans import Plan, Size, sample_size
from fastboot.simulation.sampler import FIRST_STAGE, SECOND_STAGE, Sampler


class SurveyPlan(Plan):
    """`n` rows (or PSUs) from each stratum, then all or `n_within` of each PSU's rows.

    A sample size is an integer for each stratum, a fraction of it (rounded, but at least 2), or
    {label: integer}. The first stage is simple random or, if `size` names a column, with
    replacement and probability proportional to its total in the PSU.

    `response` is a probability of responding, or a column of them. Nonrespondents lose the columns
    that `adjust` imputes or, if it imputes none, the y of every statistic.
    """

    n: Size
    n_within: Size | None
    size: str | None

    def __init__(
        self,
        n: Size,
        *,
        strata: Names | None = None,
        psu: str | None = None,
        n_within: Size | None = None,
        size: str | None = None,
        response: float | str | None = None,
        adjust: Adjustment | Sequence[Adjustment] | None = None,
    ) -> None:
        super().__init__(strata, psu, response, adjust)
        if n_within is not None and psu is None:
            raise InputError("n_within needs psu.")
        self._set(
            n=sample_size("n", n),
            n_within=None if n_within is None else sample_size("n_within", n_within),
            size=None if size is None else checks.name("size", size),
        )

    @property
    def _column_names(self) -> list[str]:
        return [*super()._column_names, *filter(None, [self.size])]

    def _sampler(self, populations: Batch, outcomes: Sequence[str], is_finite: bool) -> Sampler:
        return _SurveySampler(self, populations, outcomes, is_finite)


class _SurveySampler(FrameSampler):
    plan: SurveyPlan

    def __init__(
        self, plan: SurveyPlan, populations: Batch, outcomes: Sequence[str], is_finite: bool
    ) -> None:
        super().__init__(plan, populations, plan.n, outcomes, is_finite)
        frame, self.rows_taken = self.frame, self.unit_rows
        self.has_correction = is_finite and plan.size is None
        if isinstance(plan.n_within, Mapping):
            wanted = frame.by_unit(allocate("n_within", plan.n_within, frame.size, self.strata))
            self.rows_taken = np.minimum(wanted, self.unit_rows)
        elif plan.n_within is not None:
            self.rows_taken = np.minimum(
                allocate("n_within", plan.n_within, self.unit_rows, ()), self.unit_rows
            )
        self.sizes_vary |= bool(plan.psu) and self._is_uneven(self.rows_taken)
        if plan.size is None:
            self._check_enough()
        else:
            measure = self.population.finite(plan.size)
            self.population.require(measure > 0, plan.size, "is not positive")
            self.measure = group_sums(frame.unit, frame.width, self.is_live * 1.0, measure)
            self.ends = bounds_of(self.measure)

    def _proportional_first_stage(self, keys: Words) -> tuple[Ints, Floats]:
        first, stop = (
            pick(bounds, self.stratum)
            for bounds in (self.frame.bounds[:, :-1], self.frame.bounds[:, 1:])
        )
        mass = pick(self.ends, stop) - pick(self.ends, first)
        places = pick(self.ends, first) + mass * uniforms(derive(keys, FIRST_STAGE), mass.shape[1])
        units = np.clip(locate(self.ends, places, inclusive=True) - 1, first, stop - 1)
        return units, mass / (pick(self.take, self.stratum) * pick(self.measure, units))

    def _select(self, keys: Words, runs: Ints) -> tuple[Columns, Layout]:
        draw = (
            self._simple_first_stage if self.plan.size is None else self._proportional_first_stage
        )
        units, weights = draw(keys)
        if self.plan.n_within is None:
            return self._assemble(*self._whole_units(units), weights, self.has_correction)
        sizes, take = pick(self.unit_rows, units), self._of_drawn(self.rows_taken, units)
        places = simple_random(derive(keys, SECOND_STAGE), pick(self.offsets, units), sizes, take)
        return self._assemble(
            places, take, weights * sizes / np.maximum(take, 1), self.has_correction, sizes
        )

    def _declared(self, data: dict[str, Any]) -> Design:
        return Survey(
            data,
            weights=WEIGHT,
            strata=self.plan.strata,
            psu=PSU if self.plan.psu else None,
            population_size=[name for name in (COUNT, COUNT_WITHIN) if name in data],
        )
