"""What every plan has. A plan says how each run's sample is drawn from the population."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, replace
from numbers import Integral
from typing import Annotated, Any, NamedTuple

import numpy as np

from fastboot import checks, limits
from fastboot.adjustments.nonresponse import RESPONDED, Nonresponse
from fastboot.arrays import Flags, Floats, Ints, Words, side_by_side
from fastboot.data.columns import Columns
from fastboot.data.labels import Labels
from fastboot.designs.design import Design, adjusted
from fastboot.designs.stages import Declaration
from fastboot.engine import Adjustment, Batch, Layout, Notes
from fastboot.errors import InputError
from fastboot.frozen import Value, parts
from fastboot.kernels import _collapsed
from fastboot.seeds import ADJUSTMENTS, RESPONSE, derive, uniforms

Size = int | float | Mapping[Any, int | float]


def sample_size(argument: str, value: Any) -> Size:
    if isinstance(value, Mapping):
        return {label: _count_or_fraction(argument, n) for label, n in value.items()}
    return _count_or_fraction(argument, value)


def _count_or_fraction(argument: str, value: Any) -> int | float:
    if isinstance(value, Integral) or checks.positive(argument, value) > 1:
        limits.ROWS.check(checks.integer(argument, value, 1))
        return int(value)
    return float(value)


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


def _response(argument: str, value: Any) -> float | str:
    if not isinstance(value, str) and checks.positive(argument, value) > 1:
        raise InputError(f"response must be a probability or a column of them, not {value}.")
    return value if isinstance(value, str) else float(value)


def _steps(argument: str, value: Any) -> tuple[Adjustment, ...]:
    steps = () if value is None else checks.several(value)
    return steps and checks.instances(argument, steps, Adjustment, "[Rake(['a', 'b'])]")


class Chain(Value):
    """One of a plan's rival ways to adjust the same samples."""

    name: checks.Text
    steps: Annotated[Any, _steps]


def _adjust(argument: str, value: Any) -> tuple[Any, ...]:
    if isinstance(value, Mapping):
        return tuple(Chain(*pair) for pair in value.items())
    is_checked = isinstance(value, tuple) and all(isinstance(each, Chain) for each in value)
    return tuple(value) if is_checked else _steps(argument, value)


SampleSize = Annotated[Size, sample_size]


class Plan(Value, ABC):
    _: KW_ONLY
    response: Annotated[float | str, _response, checks.COLUMNS] | None = None
    adjust: Annotated[Any, _adjust] = None

    @property
    def _chains(self) -> Sequence[Chain]:
        """Those that it names, or else its one, which has no name."""
        is_named = self.adjust and isinstance(self.adjust[0], Chain)
        return self.adjust if is_named else [Chain("-", self.adjust)._changed(name="")]

    @abstractmethod
    def _sampler(self) -> type["Sampler"]: ...

    @property
    def _frame(self) -> Declaration:
        """The strata and PSUs of the population from which it draws, if it does."""
        return Declaration()

    @property
    def _most_runs(self) -> int | None:
        """How many samples it has, if it cannot draw more."""
        return None


class Drawable(NamedTuple):
    """One population as the fused pass draws from it."""

    frame: _collapsed.Frame
    order: Ints  # (1, N) of its rows
    weights: Floats  # (1, N) that each has if it is drawn, in that order
    draws: Callable[[Words], _collapsed.Draws]  # from the runs' keys


class Sampler(ABC):
    """`populations` holds one for all runs, or one for each of the runs that will be drawn."""

    sizes_vary = True  # if not, samples need no padding. Either way, they are batched by shape.
    shares_layout = False  # whether every sample has the same structure and weights

    def __init__(self, plan: Plan, populations: Batch, outcomes: Sequence[str], is_finite: bool):
        self.plan, self.population, self.is_finite = plan, populations.columns, is_finite
        self.populations = populations
        self.outcomes, self._shared = outcomes, dict[int, Layout]()
        self.chains = [
            [step._with_population_totals(populations) for step in chain.steps]
            for chain in plan._chains
        ]
        if plan.response is None and any(map(_reweights, self.chains)):
            raise InputError("Nonresponse needs the plan's response, a probability or column.")
        if isinstance(plan.response, str):
            chance = self.population.finite(plan.response)
            is_valid = (chance >= 0) & (chance <= 1)
            self.population.require(is_valid, plan.response, "is not a probability")
        self._settle(populations)

    @abstractmethod
    def _settle(self, populations: Batch) -> None:
        """Work out what serves every run."""

    @abstractmethod
    def _select(self, keys: Words, runs: Ints) -> tuple[Columns, Layout]:
        """The samples, padded to the largest of them."""

    @abstractmethod
    def _declared(self, data: dict[str, Any], batch: Batch) -> Design:
        """The same design as a user would declare it, on the columns that `named` gives."""

    def remarks(self, batch: Batch) -> Notes:
        """On how these samples were drawn."""
        return {}

    def drawable(self) -> Drawable | None:
        """None if a kernel cannot draw its samples."""
        return None

    def _added_columns(self, layout: Layout) -> dict[str, Floats]:
        """The layout in columns, for a user who looks at a sample."""
        return {}

    def _needs_no_padding(self, layout: Layout) -> Flags:
        """The samples (S,) whose size is sure to be common. Each must tell by itself alone."""
        return np.array([not self.sizes_vary])

    def _sampled(self, rows: Ints) -> Columns:
        return replace(self.population.take(rows), is_drawn=True)

    def draw(
        self, keys: Words, runs: Ints, chains: Sequence[int]
    ) -> Iterator[tuple[int, Ints, Batch]]:
        """For each of those chains, batches of one shape with their positions among the keys."""
        columns, layout = self._select(keys, runs)
        if (response := self.plan.response) is not None:
            chance = columns.numeric(response) if isinstance(response, str) else response
            responds = uniforms(derive(keys, RESPONSE), columns.n_rows) < chance
            columns = columns.override(RESPONDED, responds * 1.0)
        is_exact = self._needs_no_padding(layout)
        for k in chains:
            batch = self._adjusted(k, columns, layout, keys)
            for pads in (False, True):
                for samples, shaped in batch.by_shape(pads, among=is_exact != pads):
                    yield k, samples, shaped

    def _adjusted(self, k: int, columns: Columns, layout: Layout, keys: Words) -> Batch:
        steps = self.chains[k]
        # After reweighting nonrespondents count in no statistic, and its model needs their values.
        if self.plan.response is not None and not _reweights(steps):
            for name in [each._imputes for each in steps if each._imputes] or self.outcomes:
                columns = columns.with_gaps(name, columns.numeric(RESPONDED) == 0)
        if self.shares_layout:  # one object for all batches of a size, so that it is bound once
            if (kept := self._shared.get(k)) is None or kept.n_samples != len(keys):
                kept = self._shared[k] = replace(layout, has_adjustments=bool(steps))
            layout = kept
        batch = Batch(columns, layout)
        for position, adjustment in enumerate(steps):
            batch = batch.then(adjustment._seeded(derive(derive(keys, ADJUSTMENTS), position)))
        return batch

    def named(self, batch: Batch) -> Columns:
        columns = batch.columns
        return replace(columns, overrides=self._added_columns(batch.layout) | columns.overrides)

    def design(self, batch: Batch) -> Design:
        """Of a batch of one."""
        data = self.named(batch).to_dict(0, batch.layout.n_rows[0])
        return adjusted(self._declared(data, batch), batch.adjustments)


def _reweights(steps: Sequence[Adjustment]) -> bool:
    return any(isinstance(each, Nonresponse) for each in steps)
