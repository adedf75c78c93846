"""Stratified samples of one or two stages."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, replace
from typing import Annotated, Any

import numpy as np

from fastboot import checks
from fastboot.arrays import NO_INDEX, ONES, Floats, Ints, Words, bounds_of, group_sums, pick
from fastboot.data.columns import Columns
from fastboot.designs.design import Design
from fastboot.designs.stages import LONELY_POLICIES
from fastboot.designs.survey import Survey
from fastboot.engine import Batch, Layout
from fastboot.engine.log import GroupNames
from fastboot.errors import InputError
from fastboot.frozen import lazy
from fastboot.kernels import _collapsed, _sampling
from fastboot.seeds import FIRST_STAGE, SECOND_STAGE, derive, uniforms
from fastboot.simulation.plans import unequal
from fastboot.simulation.plans.base import (
    Drawable,
    Sampler,
    SampleSize,
    has_fractions,
    sizes_to_draw,
)
from fastboot.simulation.plans.frame import ORDER, PROBABILITY, FramePlan, FrameSampler
from fastboot.simulation.plans.unequal import Draw

NO_UNBIASED_VARIANCE = (
    "A sample that is drawn in the frame's order has no unbiased variance estimator: the bias "
    "depends on that order. draw='sampford' does not."
)


class SurveyPlan(FramePlan):
    """A stratified sample of rows or of PSUs, then of all or some of each PSU's rows.

    Parameters
    ----------
    n
        Rows (or PSUs) to draw from each stratum: an integer, a fraction of the stratum (rounded,
        but at least 2), or {label: either}.
    strata, psu
        Columns of labels.
    n_within
        Rows to draw from each PSU, by simple random sampling, in the same forms. None takes all.
    size
        A column whose total in the PSU makes its probability. None is simple random sampling.
    draw
        How PSUs are drawn by `size`. None is with replacement. The others are without, and take
        for certain any PSU whose probability would exceed 1:

        - "sampford" (Sampford 1967) is the one that the variance formulas suit best.
        - "random_systematic" is systematic sampling of a shuffled frame.
        - "systematic" and "pivotal" go through the frame in the order of its rows. Such a sample
          has no unbiased variance estimator; it is declared with its `order`.
        - "poisson" takes each PSU by itself, so `n` is only the mean size.
    lonely_psu
        As in `Survey`, for a stratum or PSU from which only one unit is drawn.
    response
        A probability of responding, or a column of them. Nonrespondents lose the columns that
        `adjust` imputes or, if it imputes none, the y of every statistic.
    adjust
        Steps that are applied to each sample in turn, like ``[Rake(["sex", "age"])]``. Or
        {name: steps or None}, for every statistic under each such chain on the same samples.

    Examples
    --------
    >>> towns = {"people": [1, 2, 3, 4, 5, 45], "y": [2, 3, 7, 8, 9, 95]}
    >>> plan = fb.SurveyPlan(3, size="people", draw="sampford")
    >>> study = fb.simulate(towns, plan, fb.Total("y"), runs=10, rng=1)
    >>> study.design(0)
    Survey(<3 rows>, weights='_weight', probability='_probability', sampling='pps')
    """

    n: SampleSize
    _: KW_ONLY
    n_within: SampleSize | None = None
    size: checks.Name | None = None
    draw: Draw | None = None
    lonely_psu: Annotated[str, checks.one_of(LONELY_POLICIES)] = "fail"

    def _settle(self) -> None:
        self._set(_first_size=self.n)
        if self.n_within is not None and self.psu is None:
            raise InputError("n_within needs psu.")
        if self.draw is not None and self.size is None:
            raise InputError("draw needs size. For equal probabilities, name a column of ones.")

    def _sampler(self) -> type[Sampler]:
        return _SurveySampler if self.draw is None else _UnequalSampler


class _SurveySampler(FrameSampler):
    plan: SurveyPlan

    def _settle(self, populations: Batch) -> None:
        super()._settle(populations)
        plan, frame = self.plan, self.frame
        self.has_correction &= plan.size is None or plan.draw is not None
        self.has_second_stage = plan.n_within is not None
        if isinstance(plan.n_within, Mapping):
            if has_fractions(plan.n_within):
                raise InputError("n_within takes one fraction, or whole numbers by stratum.")
            by_stratum = sizes_to_draw("n_within", plan.n_within, frame.size, self.strata)
            self.rows_taken = np.minimum(frame.by_unit(by_stratum), self.unit_rows)
        elif plan.n_within is not None:
            wanted = sizes_to_draw("n_within", plan.n_within, self.unit_rows, ())
            self.rows_taken = np.minimum(wanted, self.unit_rows)
        self.sizes_vary |= bool(plan.psu) and self._is_uneven(self.rows_taken)
        is_even = not plan.psu or not self._is_uneven(self.unit_rows)
        self.shares_layout = is_even and plan.size is None and not self.population.is_drawn
        if plan.size is None or plan.draw is not None:
            self._check_enough()
        if plan.size is not None:
            measure = self.population.finite(plan.size)
            self.population.require(measure > 0, plan.size, "is not positive")
            self.measure = group_sums(frame.unit, frame.width, self.is_live * 1.0, measure)

    def _is_uneven(self, by_unit: Ints) -> bool:
        """Whether the units of some stratum differ in this."""
        return bool((by_unit != self.frame.by_unit(pick(by_unit, self.frame.bounds[:, :-1]))).any())

    @lazy
    def ends(self) -> Floats:
        return bounds_of(self.measure)

    def _proportional_first_stage(self, keys: Words) -> tuple[Ints, Floats]:
        first, stop = (pick(self.frame.bounds, self.stratum + k) for k in (0, 1))
        mass = pick(self.ends, stop) - pick(self.ends, first)
        places = pick(self.ends, first) + mass * uniforms(derive(keys, FIRST_STAGE), mass.shape[1])
        n_passed = _sampling.locate(self.ends, places, True, np.empty(places.shape, np.int64))
        units = np.clip(n_passed - 1, first, stop - 1)
        return units, mass / (pick(self.take, self.stratum) * pick(self.measure, units))

    def _select(self, keys: Words, runs: Ints) -> tuple[Columns, Layout]:
        draw = self._proportional_first_stage if self.plan.size else self._simple_first_stage
        return self._sample_of(keys, *draw(keys))

    @property
    def _expected(self) -> Floats:
        """How often each PSU is drawn, on average."""
        if self.plan.size is None:
            return self.frame.by_unit(self.take / self.frame.size)
        return self.measure * self.frame.by_unit(self.take / self.frame.sums(self.measure))

    def _units(self, keys: Words) -> Ints:
        """The PSUs drawn, unless the fused pass can draw them itself."""
        return self._proportional_first_stage(keys)[0] if self.plan.size else NO_INDEX

    def drawable(self) -> Drawable | None:
        plan, frame, expected = self.plan, self.frame, self._expected
        if plan.draw == "poisson" or plan.response is not None:
            return None
        within = self.rows_taken / self.unit_rows if plan.n_within else np.ones((1, 1))
        has_stage = plan.n_within and self.has_correction
        weights = 1 / (expected * within)
        most_rows = self.take
        if plan.psu:
            weights = pick(weights, pick(frame.unit, self.order))
            by_psu = frame.by_unit(self.take) * self.rows_taken
            most_rows = np.maximum.reduceat(by_psu[0], frame.bounds[0, :-1])
        probability = expected if self.has_correction else 0 * expected
        psus = frame.bounds, self.take, probability, self.offsets
        rows = self.rows_taken if plan.psu else NO_INDEX, within if has_stage else ONES
        is_unequal = plan.draw is not None and self.has_correction
        found = _collapsed.Frame(*psus, *rows, NO_INDEX, is_unequal, 0, int(most_rows.sum()))

        def draws(keys: Words) -> _collapsed.Draws:
            first = derive(keys[:0] if plan.size else keys, FIRST_STAGE)
            second = derive(keys if plan.n_within else keys[:0], SECOND_STAGE)
            return _collapsed.Draws(first, second, self._units(keys))

        return Drawable(found, self.order, weights, draws)

    def _declared(self, data: dict[str, Any], batch: Batch) -> Design:
        options, first = self._first_phase(data), batch.layout.first_stage
        if first.unequal is not None:
            options |= {"probability": PROBABILITY, "sampling": first.sampling}
        order = None if batch.layout.order is None else ORDER
        return Survey(data, **options, order=order, lonely_psu=self.plan.lonely_psu)


class _UnequalSampler(_SurveySampler):
    """Its first stage is drawn without replacement, by size."""

    reserved = {*FrameSampler.reserved, PROBABILITY, ORDER}

    def _settle(self, populations: Batch) -> None:
        super()._settle(populations)
        plan, frame = self.plan, self.frame
        self.sampling = "poisson" if plan.draw == "poisson" else "pps"
        if self.sampling == "poisson" and not self.is_finite:
            raise InputError(
                "The variance of a Poisson sample is about its own population's value, not a "
                "model's. Leave truth out."
            )
        self.sizes_vary |= self.sampling == "poisson"
        # Units are numbered by their labels, but listed as their rows come.
        self.listing = np.arange(frame.width)[None] if plan.strata else self.order
        if plan.psu:
            first_rows = pick(self.order, self.offsets[:, :-1].clip(max=self.order.shape[1] - 1))
            keys = np.broadcast_arrays(first_rows, frame.stratum, ~frame.is_live)
            self.listing = np.lexsort(keys, axis=1)
        listed = pick(self.measure, self.listing)
        self.chances = unequal.inclusion_probabilities(listed, frame.bounds, self.take)
        del self.measure, listed
        is_fixed = self.sampling == "pps" and not self.population.is_drawn
        self.fixed = unequal.uncertain_units(self.chances, frame.bounds) if is_fixed else None

    def _drawn(self, keys: Words) -> unequal.Drawn:
        assert self.plan.draw is not None
        frame = self.chances, self.frame.bounds, self.take, self.fixed
        return unequal.proportional(self.plan.draw, derive(keys, FIRST_STAGE), *frame)

    @property
    def _expected(self) -> Floats:
        if self.plan.psu:
            return group_sums(self.listing, self.frame.width, self.chances)
        return self.chances

    def _units(self, keys: Words) -> Ints:
        return pick(self.listing, self._drawn(keys).positions)

    def _select(self, keys: Words, runs: Ints) -> tuple[Columns, Layout]:
        places, take = self._drawn(keys)
        probability, names = pick(self.chances, places), self.names
        weights = take.any(axis=1, keepdims=True) / probability
        if self.sampling == "poisson":
            take, names = _without_empty_strata(take, names)
        columns, layout = self._sample_of(keys, pick(self.listing, places), weights, take)
        first, *later = layout.stages
        if self.has_correction:
            endless = np.full((1, take.shape[1]), np.inf)
            first = replace(first, population=endless, sampling=self.sampling, unequal=probability)
        if self.plan.draw in unequal.IN_FRAME_ORDER:
            cautions = {NO_UNBIASED_VARIANCE: True}
            layout = replace(layout, order=np.arange(first.width)[None], cautions=cautions)
        return columns, replace(layout, stages=(first, *later), strata=names)


def _without_empty_strata(take: Ints, names: GroupNames) -> tuple[Ints, GroupNames]:
    """As a table would declare the sample. One that is wholly empty keeps a unit, of weight 0."""
    kept = np.argsort(take == 0, axis=1, kind="stable")
    take = pick(take, kept)
    take[:, 0] = np.maximum(take[:, 0], 1)
    return take, names if names.keys is None else replace(names, keys=pick(names.keys, kept))
