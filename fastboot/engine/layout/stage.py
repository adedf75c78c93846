"""One stage of sampling, in each sample of a batch."""

from dataclasses import dataclass

import numpy as np

from fastboot import arrays
from fastboot.arrays import NO_INDEX, Flags, Floats, Ints, cut, group_sums, pick
from fastboot.engine.weights.collapse import Units
from fastboot.frozen import lazy
from fastboot.kernels import _layout

LONG_RUN = 8  # rows of a unit, from which summing them as vectors pays


@dataclass(frozen=True, eq=False)
class Stage:
    """Units numbered stratum by stratum. The strata of a later stage are the units before it.

    Padding units come last and hold no row. As strata of the next stage, their size is 0.
    """

    unit: Ints  # (S, n) of each row
    stratum: Ints  # (S, U) of each unit
    size: Ints  # (S, H) units drawn from each stratum
    population: Floats  # (S, H) units that it has; infinity where there is no correction
    sampling: str = "srs"  # or "pps" or "poisson". With replacement is "srs" with no correction.
    unequal: Floats | None = None  # (S, U) in (0, 1], for those two; `population` is then infinity
    runs: Ints | None = None  # see `Units`

    def cut(self, samples: Ints, n_rows: int, n_strata: int, n_units: int) -> "Stage":
        units = cut(self.unit, samples, n_rows), cut(self.stratum, samples, n_units)
        size = cut(self.size, samples, n_strata, 0)
        population = cut(self.population, samples, n_strata, np.inf)
        unequal = None if self.unequal is None else cut(self.unequal, samples, n_units)
        return Stage(*units, size, population, self.sampling, unequal)

    @property
    def width(self) -> int:
        """U: the units, padding included."""
        return self.stratum.shape[1]

    @lazy
    def numbers(self) -> Ints:
        return np.arange(self.width)[None]

    @lazy
    def units(self) -> Units:
        return Units(self.unit, self.width, runs=self.runs)

    def units_of(self, rows: Ints | None) -> Units:
        """Of some rows (S, m), or of all."""
        return self.units if rows is None else Units(pick(self.unit, rows), self.width)

    @lazy
    def bounds(self) -> Ints:
        return arrays.bounds_of(self.size)

    @property
    def n_units(self) -> Ints:
        return self.bounds[:, -1]

    @lazy
    def is_live(self) -> Flags:
        return arrays.leading(self.n_units, self.width)

    @lazy
    def first_rows(self) -> Ints:
        """A row (S, U) of each unit: its first, unless the unit is padding."""
        order, offsets = arrays.order_by(self.unit, self.width)
        return pick(order, np.minimum(offsets[:, :-1], order.shape[1] - 1))

    @lazy
    def fraction(self) -> Floats:
        """n / N (S, H) or, where probabilities are unequal, their mean over the sampled units."""
        if self.unequal is None:
            return self.size / self.population
        return self.sums(self.unequal) / np.maximum(self.size, 1)

    @lazy
    def probability(self) -> Floats:
        """Each unit's chance of inclusion, given its stratum; 0 with no correction: (S, U)."""
        if self.unequal is None:
            return arrays.pick_lightly(self.fraction, self.stratum)
        return self.unequal

    @lazy
    def is_certain(self) -> Flags:
        """For each unit (S, U)."""
        return self.by_unit(self.is_whole) if self.unequal is None else self.unequal == 1

    @lazy
    def n_uncertain(self) -> Ints:
        """The units (S, H) that were drawn by chance: the n of every variance formula."""
        if self.unequal is None:
            return self.size * ~self.is_whole
        is_uncertain = self.is_live & ~self.is_certain
        return arrays.group_counts(self.stratum, self.size.shape[1], is_uncertain)

    @lazy
    def is_whole(self) -> Flags:
        """The strata (S, H) in which every sampled unit was sure to be."""
        if self.unequal is None:
            return self.fraction == 1
        return (self.n_uncertain == 0) & (self.size > 0)

    @lazy
    def is_lonely(self) -> Flags:
        return (self.n_uncertain == 1) & (self.sampling != "poisson")

    @lazy
    def is_varied(self) -> Flags:
        """The strata that have a sampling variance, and the units to estimate it."""
        return self.n_uncertain > (self.sampling != "poisson")

    def sums(self, per_unit: Floats, factor: Floats | None = None) -> Floats:
        """Over each stratum's live units: (S, H)."""
        return group_sums(self.stratum, self.size.shape[1], per_unit * self.is_live, factor)

    @lazy
    def row_strata(self) -> Ints:
        return pick(self.stratum, self.unit)

    def by_unit(self, per_stratum: np.ndarray) -> np.ndarray:
        return pick(per_stratum, self.stratum)

    def by_row(self, per_stratum: np.ndarray) -> np.ndarray:
        return pick(self.by_unit(per_stratum), self.unit)

    def df(self, weighted: Flags | None, counted: Flags | None = None) -> Ints:
        """Units less strata, in the varied strata that are `counted`. Weightless units are out."""
        size = self.n_uncertain
        counted = self.is_varied if counted is None else self.is_varied & counted
        if weighted is not None:
            has_weight = group_sums(self.unit, self.width, weighted * 1.0) > 0
            if self.unequal is not None:
                has_weight = has_weight & ~self.is_certain
            size = np.maximum(arrays.group_counts(self.stratum, size.shape[1], has_weight), 1)
        return np.maximum(((size - 1) * counted).sum(axis=1), counted.any(axis=1))


def number_units(
    stratum: Ints | None, label: Ints | None, n_rows: Ints, width: int
) -> tuple[Ints, Ints, Ints, bool]:
    """Each row's unit, each unit's first row, each sample's count of units, and whether the rows
    lie in their order. A label in two strata is two units. With no `label`, each row is a unit.
    """
    stratum, label = NO_INDEX if stratum is None else stratum, NO_INDEX if label is None else label
    n_samples = max(len(stratum), len(label), len(n_rows))
    unit = np.empty((n_samples, width), np.int64)
    first_row = (np.empty if n_samples == 1 else np.zeros)(unit.shape, np.int64)
    count = np.empty(n_samples, np.int64)
    is_in_order = _layout.number_units(stratum, label, n_rows, unit, first_row, count)
    return unit, first_row[:, : count.max()], count, is_in_order


def encode_stage(
    stratum: Ints | None, label: Ints | None, n_rows: Ints, width: int, is_alone: bool = False
) -> tuple[Stage, Ints]:
    """The stage, with no correction, that keys (S, n) describe; and a row of each of its strata.

    A sample that `is_alone`, never to be batched, may be summed in whichever way suits its order.
    """
    unit, first_row, n_units, is_in_order = number_units(stratum, label, n_rows, width)
    has_runs = is_alone and is_in_order and LONG_RUN * n_units[0] <= width
    parent, size, row = np.zeros((3, *first_row.shape), np.int64)
    count = np.empty(len(unit), np.int64)
    keys = NO_INDEX if stratum is None else stratum
    _layout.number_strata(keys, first_row, n_units, parent, size, row, count)
    n_strata = count.max()
    population = np.full((1, n_strata), np.inf)
    runs = np.append(first_row, width) if has_runs else None
    return Stage(unit, parent, size[:, :n_strata], population, runs=runs), row[:, :n_strata]


@dataclass(frozen=True, eq=False)
class Joint:
    """Joint inclusion probabilities of PSUs. Only pairs within a stratum count."""

    matrix: Floats  # (M, M) shared by all samples; its diagonal holds the units' own
    index: Ints  # (S, U) each unit's row and column in it

    def cut(self, samples: Ints, n_units: int) -> "Joint":
        return Joint(self.matrix, cut(self.index, samples, n_units))

    def among(self, units: slice = slice(None)) -> Floats:
        """Each sample's matrix (S, m, m) for a range of its units."""
        index = self.index[:, units]
        return self.matrix[index[:, :, None], index[:, None, :]]
