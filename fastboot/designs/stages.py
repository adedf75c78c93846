"""From the columns that declare a design to the `Layout` of one sample, or of many."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastboot import checks
from fastboot.arrays import Flags, Floats, Ints, leading, pick
from fastboot.data.columns import Columns
from fastboot.designs.replicate_sources import known_weights
from fastboot.engine.layout import CELLS, STRATA, Layout, subsample
from fastboot.engine.log import GroupNames
from fastboot.engine.stage import Stage, encode_stage, number_units
from fastboot.errors import InputError

PopulationSize = float | str | Sequence[str] | None

LONELY_POLICIES = ("fail", "certainty", "remove", "average", "adjust")


@dataclass(frozen=True)
class Declaration:
    """The arguments that say how a (first-phase) sample was drawn, checked."""

    weights: str | None = None
    strata: tuple[str, ...] = ()
    psu: tuple[str, ...] = ()
    population_size: tuple[Any, ...] = ()  # one entry for each stage
    lonely_psu: str = "fail"
    blank_as_zero: bool = False

    @staticmethod
    def of(
        weights: Any = None,
        strata: Any = None,
        psu: Any = None,
        population_size: Any = None,
        lonely_psu: Any = "fail",
        blank_as_zero: Any = False,
    ) -> "Declaration":
        found = Declaration(
            None if weights is None else checks.name("weights", weights),
            checks.optional_names("strata", strata),
            checks.optional_names("psu", psu),
            _population_sizes(population_size),
            checks.choice("lonely_psu", lonely_psu, LONELY_POLICIES),
            checks.flag("blank_as_zero", blank_as_zero),
        )
        n_sizes, n_stages = len(found.population_size), len(found.psu)
        if n_sizes > n_stages + 1:
            raise InputError(f"population_size lists {n_sizes} stages but psu lists {n_stages}.")
        if weights is None and 0 < n_sizes < n_stages:
            raise InputError(
                f"psu lists {n_stages} stages but population_size only {n_sizes}, so the weights "
                "cannot be worked out. Give weights, or a population size for every stage."
            )
        return found

    @property
    def column_names(self) -> list[str]:
        named = [self.weights, *self.strata, *self.psu, *self.population_size]
        return [name for name in named if isinstance(name, str)]

    def layout(self, columns: Columns, n_rows: Ints | None = None) -> Layout:
        """Of samples that have `n_rows` (S,) live rows each. If so, it awaits `Batch.by_shape`."""
        width = columns.n_rows
        is_live = None if n_rows is None else leading(n_rows, width)
        n_rows = np.array([width]) if n_rows is None else n_rows
        keys, levels = columns.keys(self.strata) if self.strata else (None, None)
        names, stages = GroupNames(STRATA), list[Stage]()
        for depth in range(max(len(self.psu), len(self.population_size), 1)):
            label = columns.keys(self.psu[depth : depth + 1])[0] if depth < len(self.psu) else None
            stage, first_row = encode_stage(
                stages[-1].unit if stages else keys, label, n_rows, width
            )
            if depth == 0 and keys is not None:
                names = GroupNames(STRATA, pick(keys, first_row), levels)
            if depth < len(self.population_size):
                stage = replace(
                    stage,
                    population=_population(columns, self.population_size[depth], stage, first_row),
                )
            stages.append(stage)
        weights, weighted = self._weights(columns, stages, is_live)
        return Layout(
            columns.n_samples,
            n_rows,
            weights,
            tuple(stages),
            names,
            self.lonely_psu,
            weighted=weighted,
        )

    def _weights(
        self, columns: Columns, stages: list[Stage], is_live: Flags | None
    ) -> tuple[Floats, Flags | None]:
        """With the rows that have any, unless all do."""
        has_zeros = is_live is not None
        if self.weights is None:
            weights: Floats = np.ones((1, columns.n_rows))
            for stage in stages[: len(self.population_size)]:
                weights = weights * stage.by_row(stage.population / np.maximum(stage.size, 1))
        else:
            weights = columns.numeric(self.weights)
            if not (weights.min() > 0 and weights.max() < np.inf):
                weights, has_zeros = (
                    known_weights(columns, self.weights, weights, self.blank_as_zero),
                    True,
                )
                columns.require(weights >= 0, self.weights, "is negative")
                if not columns.is_drawn and not weights.any():
                    raise InputError(f"Every weight in column {self.weights!r} is zero.")
        if is_live is not None:
            weights = weights * is_live
        return weights, weights != 0 if has_zeros else None


def with_second_phase(
    layout: Layout, columns: Columns, is_in: Flags, cells: tuple[str, ...]
) -> Layout:
    """With a second phase of the rows flagged (S, n), drawn in the cells that `cells` label."""
    cell, names = np.zeros((1, layout.width), np.int64), GroupNames(CELLS)
    if cells:
        keys, levels = columns.keys(cells)
        cell, first_row, _ = number_units(None, keys, layout.n_rows, layout.width)
        names = GroupNames(CELLS, pick(keys, first_row), levels)
    return replace(layout, phase2=subsample(is_in, cell, layout.is_live, names))


def _population_sizes(value: Any) -> tuple[Any, ...]:
    if value is None or isinstance(value, str) or checks.several(value) != (value,):
        return checks.optional_names("population_size", value)
    return () if value == np.inf else (checks.positive("population_size", value),)


def _population(columns: Columns, given: str | float, stage: Stage, first_row: Ints) -> Floats:
    if not isinstance(given, str):
        if stage.size.shape[1] > 1:
            raise InputError(
                "With strata, population_size must be a column that holds each stratum's count."
            )
        if given < stage.size.max():
            raise InputError(
                f"population_size is {given:g}, below the {stage.size.max():,} units sampled."
            )
        return np.array([[given]])
    values = columns.finite(given)
    population = pick(values, first_row)
    columns.require(values == stage.by_row(population), given, "changes within its stratum")
    if (population < stage.size).any():
        columns.require(
            stage.by_row(population >= stage.size),
            given,
            "is below the number of units sampled",
            "population_size is a count of units, not a sampling fraction.",
        )
    return population
