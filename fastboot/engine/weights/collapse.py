"""Collapse rows to totals by resampling unit, so that a replicate costs units and not rows."""

from dataclasses import dataclass

import numpy as np

from fastboot.arrays import NO_INDEX, ONES, Floats, Ints, or_zeros, order_by, pick
from fastboot.engine.weights.base import Terms
from fastboot.frozen import lazy
from fastboot.kernels import _collapse, _totals

Entries = _totals.Entries
ROWS_FOR_A_THREAD = 100_000


@dataclass(eq=False)
class Units:
    unit: Ints  # (S, n) the resampling unit of each row
    n_units: int
    reach: int = 0  # no row lies in a unit from here on; by default `n_units`
    runs: Ints | None = None  # (U + 1,) where a single sample's units start, if rows lie in order

    def __post_init__(self) -> None:
        self.reach = self.reach or self.n_units

    @lazy
    def order(self) -> tuple[Ints, Ints]:
        if self.runs is not None:
            return np.arange(self.unit.shape[1])[None], self.runs[None]
        return order_by(self.unit, self.n_units)

    def dense(self, terms: Terms, weights: Floats, n_samples: int) -> Floats:
        """Totals (Q, S, `reach`) of terms that have one group."""
        if self.runs is not None and terms.group is None:
            out = np.empty((len(terms.values), 1, self.n_units))
            for column, sums in zip(terms.values, out, strict=True):
                values, most = ONES if column is None else column, weights.size // ROWS_FOR_A_THREAD
                _collapse.sum_runs(self.runs, weights[0], values[0], sums[0], most_parts=most)
            return out
        slot = self.unit if terms.group is None else self.unit | terms.group  # -1 has every bit
        return Terms(terms.values, slot, self.reach).sums(weights, n_samples)

    def _through_a_table(self, terms: Terms, weights: Floats, n_samples: int) -> Entries:
        """`by_group` with no sorting, where a place for every pair takes little room."""
        shape = len(terms.values), n_samples, self.reach * terms.n_groups
        table = np.zeros((*shape[:2], terms.n_groups, self.reach))
        for column, sums in zip(terms.values, table, strict=True):
            values = ONES if column is None else column
            _collapse.cross_totals(self.unit, terms.group, weights, values, sums)
        offsets = np.empty((n_samples, terms.n_groups + 1), np.int64)
        found = Entries(offsets, np.empty(shape[1:], np.int64), table.reshape(shape))
        _collapse.compact(found.totals, found.offsets, found.key)
        return found

    def by_group(self, terms: Terms, weights: Floats, n_samples: int) -> Entries:
        """Totals of the (unit, group) pairs that occur, in order of group."""
        assert terms.group is not None
        if self.reach * terms.n_groups <= 2 * self.unit.shape[1]:
            return self._through_a_table(terms, weights, n_samples)
        shape = max(len(self.unit), len(terms.group)), self.unit.shape[1]
        slot, units = np.full(shape, -1), np.empty(shape, np.int64)
        offsets = np.zeros((len(slot), terms.n_groups + 1), np.int64)
        _collapse.number_by_group(self.order[0], self.unit, terms.group, slot, offsets, units)
        n_entries = offsets[:, -1].max()
        totals = Terms(terms.values, slot, n_entries).sums(weights, n_samples)
        return Entries(offsets, np.ascontiguousarray(units[:, :n_entries]), totals)

    def by_unit(self, terms: Terms, weights: Floats, n_samples: int) -> Entries:
        """The same in order of unit. With one group, a unit with no row may get an entry too."""
        if terms.n_groups == 1 and self.reach == self.n_units <= self.unit.shape[1]:
            offsets, groups = np.arange(self.n_units + 1)[None], np.zeros((1, self.n_units), int)
            return Entries(offsets, groups, self.dense(terms, weights, n_samples))
        group = or_zeros(terms.group, self.unit.shape[1])
        slot, offsets, groups = _number(*self.order, group, terms.n_groups)
        totals = Terms(terms.values, slot, groups.shape[1]).sums(weights, n_samples)
        return Entries(offsets, groups, totals)


def merge_units(table: Entries, bounds: Ints, n_groups: int) -> tuple[Entries, Ints]:
    """The table of strata, which own the units cut by `bounds`, and each entry's place in it."""
    n_entries, ends = table.key.shape[1], pick(table.offsets, bounds)
    if bounds.shape[1] == 2 and n_groups == 1:  # one entry, and zeros cost no memory
        parent, groups = (np.zeros((1, width), np.int64) for width in (n_entries, 1))
        offsets = np.array([[0, 1]])
    else:
        parent, offsets, groups = _number(NO_INDEX, ends, table.key, n_groups)
    return Entries(offsets, groups, add_entries(table.totals, parent, groups.shape[1])), parent


def add_entries(totals: Floats, slot: Ints, n_slots: int) -> Floats:
    """Entries (Q, S, E) added up by slot."""
    out = np.zeros((*totals.shape[:2], n_slots))
    for column, sums in zip(totals, out, strict=True):
        _collapse.accumulate(slot, column, ONES, sums)
    return out


def _number(order: Ints, bounds: Ints, group: Ints, n_groups: int) -> tuple[Ints, Ints, Ints]:
    n_samples, n_rows = max(len(bounds), len(group)), group.shape[1]
    slot = np.full((n_samples, n_rows), -1)
    groups = np.full((n_samples, min(n_rows, (bounds.shape[1] - 1) * n_groups)), -1)
    offsets = np.empty((n_samples, bounds.shape[1]), np.int64)
    _collapse.number_by_unit(order, bounds, group, n_groups, slot, offsets, groups)
    return slot, offsets, np.ascontiguousarray(groups[:, : max(offsets[:, -1].max(), 1)])
