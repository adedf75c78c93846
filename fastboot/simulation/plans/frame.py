"""What the built-in plans share: a population arranged by stratum and PSU, and draws from it."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, field
from typing import Annotated, Any, NamedTuple

import numpy as np

from fastboot import checks, limits
from fastboot.arrays import (
    NO_INDEX,
    Floats,
    Ints,
    Words,
    bounds_of,
    leading,
    order_by,
    pick,
    side_by_side,
    spread,
)
from fastboot.checks import Groups, Name
from fastboot.data.columns import Columns
from fastboot.data.labels import Labels
from fastboot.designs.stages import Declaration
from fastboot.engine.batch import Batch
from fastboot.engine.layout.layout import Layout
from fastboot.engine.layout.stage import Stage
from fastboot.errors import InputError
from fastboot.frozen import parts
from fastboot.kernels import _sampling, _unequal
from fastboot.seeds import FIRST_STAGE, SECOND_STAGE, derive
from fastboot.simulation.plans.base import Plan, Sampler, Size

# The columns that a drawn sample gains when a user looks at it.
WEIGHT, PSU, COUNTS, PHASE2 = "_weight", "_psu", ("_N", "_N_within"), "_phase2"
PROBABILITY, ORDER = "_probability", "_order"
FIXED_SIZE = "sampford", "systematic", "random_systematic", "pivotal"
Draw = Annotated[str, checks.one_of([*FIXED_SIZE, "poisson"])]
# Cells in Sampford's tables, beyond which rejection is cheaper: if they serve every run, or one.
SHARED_TABLES, OWN_TABLES = 2**23, 2**13
IN_FRAME_ORDER = ("systematic", "pivotal")


def sizes_to_draw(argument: str, size: Size, available: Ints, levels: Sequence[Any]) -> Ints:
    """How many to draw from each group: (S, G), or (1, G) where that is the same for all."""
    if isinstance(size, float):
        return np.minimum(np.maximum(np.rint(size * available).astype(np.int64), 2), available)
    take = np.zeros((1, available.shape[1]), np.int64)
    if not isinstance(size, Mapping):
        return take + size
    own = dict[int, Ints]()
    for label, code in zip(size, Labels(take, levels).position(list(size)), strict=True):
        if code is None:
            raise InputError(f"{argument} names {label!r}, which is not a label in the population.")
        own[code] = sizes_to_draw(argument, size[label], available[:, [code]], ())
    if len(own) < take.shape[1]:
        lacking = [repr(label) for code, label in enumerate(levels) if code not in own]
        raise InputError(f"{argument} has no size for {checks.listing(lacking)}.")
    return side_by_side(*(own[code] for code in sorted(own)))


def has_fractions(*sizes: Size) -> bool:
    return any(isinstance(each, float) for each in parts(sizes))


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
            places = pick(starts - bounds_of(counts)[:, :-1], psu) + own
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


class Drawn(NamedTuple):
    positions: Ints  # (S, most drawn), rising; padding repeats the last, or is 0 if there is none
    counts: Ints  # (S, G) drawn from each group


def inclusion_probabilities(size: Floats, bounds: Ints, take: Ints) -> Floats:
    """Of every unit (S, N), from its positive size; 1 beyond the last group."""
    out = np.empty((max(len(size), len(take), len(bounds)), size.shape[1]))
    return _unequal.inclusion_probabilities(size, bounds, np.minimum(take, np.diff(bounds)), out)


def uncertain_units(probability: Floats, bounds: Ints) -> _unequal.Uncertain:
    n_samples = max(len(probability), len(bounds))
    groups, units = (n_samples, bounds.shape[1] - 1), (n_samples, probability.shape[1])
    whole = np.empty(groups, np.int64), np.empty(units, np.int64)
    out = _unequal.Uncertain._make([*whole, *np.empty((3, *units)), np.empty(groups)])
    return _unequal.list_uncertain(probability, bounds, out)


def proportional(
    draw: str, keys: Words, probability: Floats, bounds: Ints, take: Ints, fixed: Any = None
) -> Drawn:
    """For each key, `take` (S, G) units of each group, by a `Draw`; "poisson" on average.

    A group with too few units is taken whole. `fixed` has the `uncertain_units`, if and only if
    every run of the study has these probabilities: a run's draw must not depend on its batch.
    """
    take = np.minimum(take, np.diff(bounds))
    width = int(take.sum(axis=1).max())
    if draw in FIXED_SIZE:
        out = np.empty((len(keys), max(width, 1)), np.int64)
        units = fixed or uncertain_units(probability, bounds)
        room = SHARED_TABLES if fixed else OWN_TABLES
        _unequal.fixed_size(getattr(_unequal, draw.upper()), keys, units, bounds, take, room, out)
        return Drawn(out, take)
    counts = np.empty((len(keys), take.shape[1]), np.int64)
    while True:
        out = np.empty((len(keys), width + 5 * int(width**0.5) + 1), np.int64)
        _unequal.poisson(keys, probability, bounds, out, counts)
        width = int(counts.sum(axis=1).max())
        if width < out.shape[1]:
            return Drawn(out[:, : max(width, 1)], counts)
