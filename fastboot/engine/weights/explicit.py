"""Weights that exist row by row: those that came with the data, or a block computed on demand."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastboot.arrays import NO_INDEX, Flags, Floats, Ints, Pair, crossed
from fastboot.engine.block import Block, PerBlock
from fastboot.engine.weights.base import Terms, Weights, replicated_rows, replicated_totals
from fastboot.kernels import _supplied

ENTRIES_AT_A_TIME = 1 << 20


class _RowTotals:
    """Totals of some terms under columns of weights that are given by address and step."""

    def __init__(self, terms: Terms, n_samples: int, n_rows: int) -> None:
        self.n_rows, self.n_groups = n_rows, terms.n_groups
        self.group, values = NO_INDEX, list(terms.values)
        if terms.group is not None and terms.n_groups == 1:
            values = [np.where(terms.group < 0, 0.0, 1.0 if x is None else x) for x in values]
        elif terms.group is not None:
            self.group = terms.group
            values = [np.ones((1, n_rows)) if x is None else x for x in values]
        # The kernel sums the weights in any case, so a column of ones need not exist.
        self.is_stored = np.array([x is not None for x in values], bool)
        # It trusts each column to have this length.
        whole = (np.broadcast_to(x, (len(x), n_rows)) for x in values if x is not None)
        self.values = [np.require(x, np.float64, ["C", "A"]) for x in whole]
        self.addresses = np.empty((len(self.values), n_samples), np.int64)
        for addresses, x in zip(self.addresses, self.values, strict=True):
            addresses[:] = x.ctypes.data + 8 * n_rows * (np.arange(n_samples) % len(x))

    def __call__(
        self, block: Block, columns: Ints, blank_as_zero: bool = False, needs_sums: bool = True
    ) -> Pair:
        """The totals (Q, S, G, B) under columns (S, B, 4), and the columns' own sums (S, B)."""
        n_samples, size = columns.shape[:2]
        packs, abreast = (n_samples, -(-size // _supplied.ABREAST)), _supplied.ABREAST
        packed = block.filled(0.0, *packs, len(self.values), self.n_groups, abreast)
        sums = block.filled(0.0, *packs, abreast)
        wanted = sums if needs_sums or not self.group.size else sums[:0]
        terms = self.addresses, self.group, self.n_rows
        _supplied.column_totals(columns, blank_as_zero, *terms, packed, wanted)
        sums = sums.reshape(n_samples, -1)[:, :size]
        out = block.empty(len(self.is_stored), n_samples, self.n_groups, size)
        shape = len(self.values), n_samples, self.n_groups, packs[1] * abreast
        out[self.is_stored] = packed.transpose(2, 0, 3, 1, 4).reshape(shape)[..., :size]
        out[~self.is_stored] = sums[:, None]
        return out, sums


class Supplied(Weights):
    """One sample's full weights (n,), and K sets of replicate weights that came with them."""

    def __init__(self, full: Floats, n_replicates: int) -> None:
        self.full, self.n_replicates, self.n_samples, self.n_rows = full, n_replicates, 1, len(full)

    @abstractmethod
    def entries(self, rows: Ints, replicates: slice, out: Floats) -> Floats:
        """Write the weights of some rows in some replicates to `out` (B, rows), unchecked."""

    def at(self, rows: Ints, replicates: slice = slice(None)) -> Floats:
        size = len(range(self.n_replicates)[replicates])
        return self.entries(rows, replicates, np.empty((size, len(rows))))

    def rows(self, rows: Ints | None = None) -> PerBlock:
        chosen = np.arange(self.n_rows) if rows is None else rows[0]
        full = self.full[None] if rows is None else self.full[rows]
        return replicated_rows(full, 1, lambda x, out: self.entries(chosen, x.replicates, out[0]))

    def in_one_psu(self, group: Ints, n_groups: int) -> Flags:
        """The groups whose rows all take the same factors, up to rounding and adjustments."""
        alike = np.ones(n_groups, bool)
        for step in (max(self.n_rows // (16 * n_groups), 1), 1):  # a few rows settle most groups
            rows = np.arange(0, self.n_rows, step)
            rows = rows[(group[rows] >= 0) & alike[group[rows]] & (self.full[rows] != 0)]
            alike &= np.bincount(group[rows], self._departs(rows, group[rows]), n_groups) == 0
            if not alike.any():
                break
        return alike

    def _departs(self, rows: Ints, group: Ints) -> Flags:
        """Whether a row's factors are far from those of the first row in its group."""
        _, first, position = np.unique(group, return_index=True, return_inverse=True)
        leader, full = first[position], self.full[rows]
        gap, reach = np.zeros((2, len(rows)))
        step = max(1, ENTRIES_AT_A_TIME // max(len(rows), 1))
        for start in range(0, self.n_replicates, step):
            factors = self.at(rows, slice(start, start + step)) / full
            gap += np.square(factors - factors[:, leader]).sum(axis=0)
            reach += np.square(factors - 1).sum(axis=0)
        return np.asarray(gap > reach / 4)  # in two PSUs, the gap is about twice the reach


@dataclass(eq=False)
class _SharedPass:
    """Terms that are totalled together under stored weights. More may join until it starts."""

    values: list[Floats | None]
    totals: _RowTotals | None = None


class Stored(Supplied):
    """K columns, read in place, each perhaps times its own column of `multipliers`.

    The weights may be gigabytes, so they are not read only to be checked. Their sums come out of
    the first pass for totals and go to `check`, which may raise an error.
    """

    def __init__(
        self,
        full: Floats,
        columns: Sequence[Floats],
        multipliers: Sequence[Floats],
        blank_as_zero: bool,
        check: Callable[[Floats], None] | None,
    ) -> None:
        super().__init__(_steppable(full), len(columns))
        self.blank_as_zero, self._check = blank_as_zero, check
        self._alive = [_steppable(column) for column in (self.full, *columns, *multipliers)]
        places = list(map(_supplied.place, self._alive))
        self._columns = np.zeros((1 + len(columns), 4), np.int64)  # the full weights come first
        self._columns[:, :2] = places[: 1 + len(columns)]
        self._columns[1:, 2:] = places[1 + len(columns) :] or 0
        self._shared = _SharedPass([])
        self._sums, self._is_summed = np.zeros(len(columns)), np.zeros(len(columns), bool)

    def sums(self, replicates: slice = slice(None)) -> Floats:
        """The sums of columns, by a pass of their own."""
        totals = _RowTotals(Terms([]), 1, self.n_rows)
        return totals(Block(), self._columns[None, 1:][:, replicates], self.blank_as_zero)[1][0]

    def _note_sums(self, block: Block, sums: Floats) -> None:
        self._sums[block.replicates], self._is_summed[block.replicates] = sums, True
        if self._check is not None and (self._is_summed.all() or not np.isfinite(sums).all()):
            self._check(self._sums if self._is_summed.all() else self.sums())
            self._check = None

    def _pass(self, shared: _SharedPass, block: Block) -> Floats:
        shared.totals = shared.totals or _RowTotals(Terms(shared.values), 1, self.n_rows)
        columns = self._columns[None, 1:][:, block.replicates]
        totals, sums = shared.totals(block, columns, self.blank_as_zero)
        self._note_sums(block, sums[0])
        return totals

    def totals(self, terms: Terms) -> PerBlock:
        can_join = terms.group is None and self._shared.totals is None
        own = _RowTotals(terms, 1, self.n_rows)
        shared = self._shared if can_join else _SharedPass([], own)
        places = slice(len(shared.values), len(shared.values) + len(terms.values))
        shared.values += terms.values

        def compute(block: Block) -> Floats:
            if block.is_full:
                return own(block, self._columns[None, :1])[0]
            found = block.once(shared, lambda _: self._pass(shared, block))[places]
            return block.filled(found, *found.shape)

        return compute

    def rows(self, rows: Ints | None = None) -> PerBlock:
        unchecked = super().rows(rows)

        def compute(block: Block) -> Floats:
            is_pending = self._check is not None and not block.is_full
            if is_pending and not self._is_summed[block.replicates].all():
                self._note_sums(block, self.sums(block.replicates))
            return unchecked(block)

        return compute

    def entries(self, rows: Ints, replicates: slice, out: Floats) -> Floats:
        columns = self._columns[1:][replicates]
        return _supplied.column_entries(columns, self.blank_as_zero, rows, out)


def _steppable(column: Floats) -> Floats:
    stride = column.strides[0]
    in_place = column.flags.aligned and stride > 0 and stride % column.itemsize == 0
    return column if in_place else column.copy()


class Zoned(Supplied):
    """A paired jackknife, never stored: a replicate doubles one half of a zone and drops the other.

    `sign` is 1 in the half that is doubled first and -1 in the other. With two `per_zone`, a second
    run of replicates over the zones does the reverse.
    """

    def __init__(self, full: Floats, zone: Ints, n_zones: int, sign: Floats, per_zone: int) -> None:
        super().__init__(full, n_zones * per_zone)
        self.zone, self.n_zones, self.shift = zone, n_zones, sign * full
        run, self._zone_of = np.divmod(np.arange(self.n_replicates), n_zones)
        self._direction = 1.0 - 2 * run

    def totals(self, terms: Terms) -> PerBlock:
        cell = crossed(terms.group, self.zone[None], self.n_zones)
        by_zone = Terms(terms.values, cell, terms.n_groups * self.n_zones)
        shape = len(terms.values), 1, terms.n_groups, self.n_zones
        shifts = by_zone.sums(self.shift[None], 1).reshape(shape)
        # Summed like the shifts, a domain's total is exactly 0 where its only half is dropped.
        whole = by_zone.sums(self.full[None], 1).reshape(shape).sum(axis=3, keepdims=True)

        def add(block: Block, out: Floats) -> None:
            out += self._direction[block.replicates] * shifts[..., self._zone_of[block.replicates]]

        return replicated_totals(whole, add, whole)

    def entries(self, rows: Ints, replicates: slice, out: Floats) -> Floats:
        np.multiply(self._direction[replicates, None], self.shift[rows], out=out)
        out *= self._zone_of[replicates, None] == self.zone[rows]
        out += self.full[rows]
        return out


@dataclass(eq=False)
class Computed(Weights):
    """Weights that `compute` makes for all rows, a block at a time: (S, B, n)."""

    compute: PerBlock
    n_samples: int
    n_rows: int

    def totals(self, terms: Terms) -> PerBlock:
        totals = _RowTotals(terms, self.n_samples, self.n_rows)

        def compute(block: Block) -> Floats:
            weights = np.ascontiguousarray(block.once(self, self.compute))
            position = np.arange(self.n_samples * block.size).reshape(self.n_samples, -1)
            columns = np.zeros((*position.shape, 4), np.int64)
            columns[..., 0], columns[..., 1] = weights.ctypes.data + 8 * self.n_rows * position, 1
            return totals(block, columns, needs_sums=False)[0]

        return compute

    def rows(self, rows: Ints | None = None) -> PerBlock:
        if rows is None:
            return lambda block: block.once(self, self.compute)
        return lambda block: np.take_along_axis(block.once(self, self.compute), rows[:, None], 2)


def is_storable(values: Any) -> bool:
    """Whether the kernels can read such weights where they lie."""
    return type(values) is np.ndarray and values.dtype in _supplied.TYPES
