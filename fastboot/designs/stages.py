"""Strata, sampling units and population sizes, encoded stage by stage."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fastboot import checks
from fastboot.arrays import Flags, Floats, Ints, per_group, rank_by
from fastboot.data.columns import Columns
from fastboot.data.labels import compress, spread_over_runs
from fastboot.engine.collapse import Units
from fastboot.errors import InputError

PopulationSize = float | str | Sequence[str] | None


@dataclass(frozen=True, eq=False)
class Stage:
    """Units numbered stratum by stratum. The strata of a later stage are the units before it."""

    units: Units
    stratum: Ints  # of each unit
    size: Ints  # units drawn from each stratum
    population: Floats  # units that each stratum has; infinity where there is no correction

    @cached_property
    def bounds(self) -> Ints:
        return np.concatenate([[0], np.cumsum(self.size)])

    @cached_property
    def fraction(self) -> Floats:
        return self.size / self.population

    @property
    def is_whole(self) -> Flags:
        return self.fraction == 1

    @property
    def is_lonely(self) -> Flags:
        return (self.size == 1) & ~self.is_whole

    @property
    def is_varied(self) -> Flags:
        """The strata that have a sampling variance, and the units to estimate it."""
        return (self.size > 1) & ~self.is_whole

    def df(self, weights: Floats, counted: Flags | bool = True) -> int:
        """Units less strata, in the varied strata that are `counted`. Weightless units are out."""
        size, counted = self.size, self.is_varied & counted
        if weights.min() == 0:
            has_weight = np.bincount(self.units.unit, weights[0], len(self.stratum)) > 0
            size = np.bincount(self.stratum[has_weight], minlength=len(size))
        return max(int((size - 1).clip(0)[counted].sum()), int(counted.any()))

    def by_row(self, per_stratum: np.ndarray) -> np.ndarray:
        return per_stratum[self.stratum][self.units.unit]


def present_labels(columns: Columns, names: tuple[str, ...]) -> tuple[Ints, list[Any]]:
    """The first sample's codes, counting only the levels that it holds, and those levels."""
    if not names:
        return np.zeros(columns.n_rows, np.int64), [None]
    found = columns.labels(names)
    if columns.rows is None:
        return found.codes[0], list(found.levels)
    codes, present = compress(found.codes[0])
    return codes, [found.levels[code] for code in present.tolist()]


def population_sizes(value: Any) -> tuple[Any, ...]:
    """The argument `population_size` as one entry for each stage."""
    if value is None or isinstance(value, str) or checks.several(value) != (value,):
        return checks.optional_names("population_size", value)
    return () if value == np.inf else (checks.positive("population_size", value),)


def encode_stages(
    columns: Columns, stratum: Ints, n_strata: int, psu: tuple[str, ...], sizes: tuple[Any, ...]
) -> list[Stage]:
    if len(sizes) > len(psu) + 1:
        raise InputError(f"population_size lists {len(sizes)} stages but psu lists {len(psu)}.")
    stages = []
    for depth in range(max(len(psu), len(sizes), 1)):
        if depth < len(psu):
            labels = columns.labels(psu[depth : depth + 1])
            unit, parent = _nested(stratum, labels.codes[0], len(labels.levels))
            size = np.bincount(parent, minlength=n_strata)
        else:  # the rows are the units
            unit = rank_by(stratum, n_strata)
            size = np.bincount(stratum, minlength=n_strata)
            parent = np.repeat(np.arange(n_strata), size)
        population = np.full(n_strata, np.inf)
        if depth < len(sizes):
            population = _population(columns, sizes[depth], stratum, size)
        stages.append(Stage(Units(unit, len(parent)), parent, size, population))
        stratum, n_strata = unit, len(parent)
    return stages


def _nested(stratum: Ints, label: Ints, n_labels: int) -> tuple[Ints, Ints]:
    """Each row's unit, and each unit's stratum. A label in two strata is two units."""
    starts = np.flatnonzero((stratum[1:] != stratum[:-1]) | (label[1:] != label[:-1])) + 1
    starts = np.append(0, starts)
    units, keys = compress(stratum[starts] * n_labels + label[starts])
    return spread_over_runs(units, starts, label), keys // n_labels


def _population(columns: Columns, given: str | float, stratum: Ints, size: Ints) -> Floats:
    if not isinstance(given, str):
        if len(size) > 1:
            raise InputError(
                "With strata, population_size must be a column that holds each stratum's count."
            )
        if given < size[0]:
            raise InputError(f"population_size is {given:g}, below the {size[0]:,} units sampled.")
        return np.array([given])
    values = columns.finite(given)[0]
    population, _ = per_group(values, stratum, len(size))
    columns.require((values == population[stratum])[None], given, "changes within its stratum")
    columns.require(
        (population >= size)[stratum][None],
        given,
        "is below the number of units sampled",
        "population_size is a count of units, not a sampling fraction.",
    )
    return population
