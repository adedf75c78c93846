"""What the built-in plans share: a population arranged by stratum and PSU, and draws from it."""

from dataclasses import KW_ONLY, field
from typing import Any

import numpy as np

from fastboot import arrays, limits
from fastboot.arrays import NO_INDEX, Floats, Ints, Words, leading, order_by, pick, spread
from fastboot.checks import Groups, Name
from fastboot.data.columns import Columns
from fastboot.designs.stages import Declaration
from fastboot.engine import Batch, Layout, Stage
from fastboot.errors import InputError
from fastboot.kernels import _sampling
from fastboot.seeds import FIRST_STAGE, SECOND_STAGE, derive
from fastboot.simulation.plans.base import Plan, Sampler, Size, has_fractions, sizes_to_draw

# The columns that a drawn sample gains when a user looks at it.
WEIGHT, PSU, COUNTS, PHASE2 = "_weight", "_psu", ("_N", "_N_within"), "_phase2"
PROBABILITY, ORDER = "_probability", "_order"


def simple_random(keys: Words, starts: Ints, sizes: Ints, take: Ints) -> Ints:
    """Positions (S, most taken) from groups with the given starts and sizes (S, G)."""
    out = np.empty((len(keys), take.sum(axis=1).max()), np.int64)
    return _sampling.simple_random(keys, starts, sizes, take, out)


class FramePlan(Plan):
    _: KW_ONLY
    strata: Groups = None
    psu: Name | None = None
    _first_size: Size = field(init=False)

    @property
    def _frame(self) -> Declaration:
        return Declaration(strata=self.strata, psu=self.psu)


class FrameSampler(Sampler):
    plan: FramePlan
    reserved = {WEIGHT, PSU, *COUNTS, PHASE2}
    has_second_stage = False

    def _settle(self, populations: Batch) -> None:
        plan, n, self.has_correction = self.plan, self.plan._first_size, self.is_finite
        for name in self.reserved & set(self.population.table.names):
            raise InputError(f"The column name {name!r} is kept for drawn samples; rename it.")
        frame = populations.layout
        if plan.strata or plan.psu:
            frame = plan._frame._layout(self.population, frame.n_rows)
        self.frame, self.names, self.is_live = frame.first_stage, frame.strata, frame.is_live
        self.strata = self.population.labels(plan.strata).levels
        self.order, self.offsets = self.frame.unit, NO_INDEX  # which only PSUs need
        self.unit_rows = np.broadcast_to(1, (1, self.frame.width))
        if plan.strata or plan.psu:
            live = np.where(self.is_live, self.frame.unit, -1)
            self.order, offsets = order_by(live, self.frame.width)
        if plan.psu:
            self.offsets, self.unit_rows = offsets, np.diff(offsets)
        self.rows_taken = self.unit_rows
        self.take = sizes_to_draw("The sample size", n, self.frame.size, self.strata)
        limits.SAMPLE_ROWS.check(int(self.take.sum(axis=1).max()))
        self.stratum = spread(self.take)  # of each unit drawn
        # Only the plan and a fixed population may decide this, as a run's bits depend on it.
        self.sizes_vary = self.population.is_drawn and (bool(plan.psu) or has_fractions(n))

    def _check_enough(self) -> None:
        take = np.broadcast_to(self.take, self.frame.size.shape)
        for s, h in np.argwhere(take > self.frame.size):
            where = f"stratum {self.strata[h]!r}" if self.plan.strata else "the population"
            has = f"{where} has {self.frame.size[s, h]:,}"
            raise InputError(f"The plan draws {take[s, h]:,} units, but {has}.")

    def _simple_first_stage(self, keys: Words) -> tuple[Ints, Floats]:
        """The units drawn, and their weights."""
        starts, sizes = self.frame.bounds[:, :-1], self.frame.size
        units = simple_random(derive(keys, FIRST_STAGE), starts, sizes, self.take)
        return units, pick(sizes / self.take, self.stratum)

    def _sample_of(
        self, keys: Words, units: Ints, weights: Floats, take: Ints | None = None
    ) -> tuple[Columns, Layout]:
        """From the units drawn and their weights. `take` (S, H) counts them, if chance does."""
        take, stratum = (self.take, self.stratum) if take is None else (take, spread(take))
        n_rows = take.sum(axis=1)
        if self.plan.psu:  # counts that cannot differ by sample are held once
            counts = pick(self.rows_taken, units if self.sizes_vary else units[:1])
            counts = counts * leading(n_rows, units.shape[1])
            n_rows, starts = counts.sum(axis=1), pick(self.offsets, units)
        own = np.minimum(np.arange(n_rows.max()), n_rows[:, None] - 1)  # each row as a unit
        psu = spread(counts) if self.plan.psu else own
        uncounted = np.full(self.take.shape, np.inf)
        population = self.frame.size * 1.0 if self.has_correction else uncounted
        stages, places = [Stage(psu, stratum, take, population)], units
        if self.has_second_stage:
            sizes = pick(self.unit_rows, units)
            places = simple_random(derive(keys, SECOND_STAGE), starts, sizes, counts)
            weights = weights * sizes / np.maximum(counts, 1)
            if self.has_correction:
                stages.append(Stage(own, psu, counts, np.maximum(sizes, 1.0)))
        elif self.plan.psu:
            places = pick(starts - arrays.bounds_of(counts)[:, :-1], psu) + own
        weights = pick(weights, psu) * leading(n_rows, places.shape[1])
        lonely_psu = getattr(self.plan, "lonely_psu", "fail")
        layout = Layout(len(places), n_rows, weights, tuple(stages), self.names, lonely_psu)
        return self._sampled(pick(self.order, places)), layout

    def _added_columns(self, layout: Layout) -> dict[str, Floats]:
        columns, first = {WEIGHT: layout.weights}, layout.first_stage
        for name, stage in zip(COUNTS, layout.stages, strict=False):
            if np.isfinite(stage.population).any():
                columns[name] = stage.by_row(stage.population)
        if self.plan.psu:
            columns[PSU] = first.unit * 1.0
        if first.unequal is not None:
            columns[PROBABILITY] = pick(first.unequal, first.unit)
        return columns | ({} if layout.order is None else {ORDER: first.unit * 1.0})

    def _first_phase(self, data: dict[str, Any]) -> dict[str, Any]:
        """The arguments that declare it, by those columns."""
        sizes, psu = [name if name in data else None for name in COUNTS], self.plan.psu and PSU
        return {"weights": WEIGHT, "strata": self.plan.strata, "psu": psu, "population_size": sizes}
