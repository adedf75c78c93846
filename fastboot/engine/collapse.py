"""Collapse rows to totals by resampling unit, so that a replicate costs units and not rows."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from fastboot.arrays import ONES, Floats, Ints, order_by
from fastboot.engine.weights import Terms
from fastboot.kernels import _collapse, _totals

Entries = _totals.Entries


class Units:
    """The resampling unit of each row."""

    def __init__(self, unit: Ints, n_units: int) -> None:
        self.unit, self.n_units = unit, n_units

    @cached_property
    def order(self) -> tuple[Ints, Ints]:
        return order_by(self.unit, self.n_units)

    @cached_property
    def span(self) -> tuple[int, int]:
        return int(self.unit.min()), int(self.unit.max()) + 1

    def dense(self, terms: Terms, weights: Floats, n_samples: int) -> Floats:
        """Totals (Q, S, units in `span`) of terms that have one group."""
        first, stop = self.span
        slot = (self.unit - first if first else self.unit)[None]
        if terms.group is not None:
            slot = np.where(terms.group < 0, -1, slot)
        return _by_slot(slot, stop - first, weights, terms.values, n_samples)

    def by_group(self, terms: Terms, weights: Floats, n_samples: int) -> Entries:
        """Totals of the (unit, group) pairs that occur, in order of group."""
        assert terms.group is not None
        slot, units = np.full(terms.group.shape, -1), np.empty(terms.group.shape, np.int64)
        offsets = np.zeros((len(slot), terms.n_groups + 1), np.int64)
        _collapse.number_by_group(self.order[0], self.unit, terms.group, slot, offsets, units)
        n_entries = offsets[:, -1].max()
        totals = _by_slot(slot, n_entries, weights, terms.values, n_samples)
        return Entries(offsets, np.ascontiguousarray(units[:, :n_entries]), totals)

    def by_unit(self, terms: Terms, weights: Floats, n_samples: int) -> Entries:
        """The same in order of unit."""
        if terms.group is None:
            slot, offsets, groups = self._entries
        else:
            order, bounds = self.order
            slot, offsets, groups = _number(order, bounds[None], terms.group, terms.n_groups)
        totals = _by_slot(slot, groups.shape[1], weights, terms.values, n_samples)
        return Entries(offsets, groups, totals)

    @cached_property
    def _entries(self) -> tuple[Ints, Ints, Ints]:
        """What `_number` gives for one group. Where most units have no row, they get no entry."""
        if self.n_units > len(self.unit):
            order, bounds = order_by(self.unit, self.n_units)
            return _number(order, bounds[None], np.zeros((1, len(order)), np.int64), 1)
        offsets = np.arange(self.n_units + 1)
        return self.unit[None], offsets[None], np.zeros((1, self.n_units), np.int64)


def merge_units(table: Entries, bounds: Ints, n_groups: int) -> tuple[Entries, Ints]:
    """The table of strata, which own the units cut by `bounds`, and each entry's place in it."""
    n_entries, ends = table.key.shape[1], table.offsets[:, bounds]
    if len(bounds) == 2 and n_groups == 1:  # one stratum has one entry, and zeros cost no memory
        parent, groups = (np.zeros((len(ends), width), np.int64) for width in (n_entries, 1))
        offsets = np.tile([0, 1], (len(ends), 1))
    else:
        parent, offsets, groups = _number(np.arange(n_entries), ends, table.key, n_groups)
    return Entries(offsets, groups, add_entries(table.totals, parent, groups.shape[1])), parent


def add_entries(totals: Floats, slot: Ints, n_slots: int) -> Floats:
    """Entries (Q, S, E) added up by slot."""
    out = np.zeros((*totals.shape[:2], n_slots))
    for column, sums in zip(totals, out, strict=True):
        _collapse.accumulate(slot, column, ONES, sums)
    return out


def _number(order: Ints, bounds: Ints, group: Ints, n_groups: int) -> tuple[Ints, Ints, Ints]:
    slot = np.full(group.shape, -1)
    groups = np.full((len(group), min(group.shape[1], (bounds.shape[1] - 1) * n_groups)), -1)
    offsets = np.empty((len(group), bounds.shape[1]), np.int64)
    _collapse.number_by_unit(order, bounds, group, n_groups, slot, offsets, groups)
    return slot, offsets, np.ascontiguousarray(groups[:, : max(offsets[:, -1].max(), 1)])


def _by_slot(
    slot: Ints, n_slots: int, weights: Floats, values: Sequence[Floats | None], n_samples: int
) -> Floats:
    out = np.zeros((len(values), n_samples, n_slots))
    for column, sums in zip(values, out, strict=True):
        _collapse.accumulate(slot, weights, ONES if column is None else column, sums)
    return out
