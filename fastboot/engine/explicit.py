"""Weights that exist row by row: columns that the user supplied, or a block computed on demand."""

from collections.abc import Sequence

import numpy as np

from fastboot.arrays import NO_INDEX, Flags, Floats, Ints, for_each_sample
from fastboot.engine.block import Block, PerBlock
from fastboot.engine.weights import Fixed, Terms, Weights
from fastboot.kernels import _supplied
from fastboot.threads import n_parts


class _RowTotals:
    """Totals of some terms under columns of weights that are given by address and step."""

    def __init__(self, terms: Terms, n_samples: int, n_rows: int) -> None:
        self.values = np.empty((len(terms.values), n_samples, n_rows))
        for column, values in zip(self.values, terms.values, strict=True):
            column[...] = 1.0 if values is None else values
        self.group, self.n_groups = NO_INDEX, terms.n_groups
        if terms.group is not None and terms.n_groups == 1:
            self.values[:, for_each_sample(terms.group < 0, n_samples)] = 0.0
        elif terms.group is not None:
            self.group = terms.group

    def __call__(self, block: Block, addresses: Ints, steps: Ints) -> Floats:
        out = block.filled(0.0, *addresses.shape, self.n_groups, len(self.values))
        _supplied.column_totals(
            addresses, steps, self.values, self.group, n_parts(addresses.size), out
        )
        return np.ascontiguousarray(out.transpose(3, 0, 2, 1))


class _SharedPass:
    """Terms that are totalled together under supplied weights. More may join until it starts."""

    def __init__(self, n_rows: int, group: Ints | None = None, n_groups: int = 1) -> None:
        self.n_rows, self.group, self.n_groups = n_rows, group, n_groups
        self.values: list[Floats | None] = []
        self.totals: _RowTotals | None = None

    def __call__(self, block: Block, addresses: Ints, steps: Ints) -> Floats:
        if self.totals is None:
            self.totals = _RowTotals(Terms(self.values, self.group, self.n_groups), 1, self.n_rows)
        return self.totals(block, addresses[None], steps[None])


class Supplied(Weights):
    """One sample's full weights (n,) and K float64 replicate columns, perhaps with their sums."""

    def __init__(self, base: Floats, columns: Sequence[Floats], sums: Floats | None = None) -> None:
        self.n_samples, self.n_rows, self.sums = 1, len(base), sums
        self._shared = _SharedPass(self.n_rows)
        self.columns = [_steppable(column) for column in (base, *columns)]  # keeps them alive
        self.addresses = np.array([column.ctypes.data for column in self.columns])
        self.steps = np.array([max(column.strides[0] // 8, 1) for column in self.columns])

    def _in(self, block: Block) -> tuple[Ints, Ints]:
        chosen = slice(block.start + 1, block.start + 1 + block.size)
        return self.addresses[chosen], self.steps[chosen]

    def totals(self, terms: Terms) -> PerBlock:
        # The weights may be gigabytes, so all terms asked for at the outset share one pass.
        if terms.group is not None or self._shared.totals is not None:
            shared = _SharedPass(self.n_rows, terms.group, terms.n_groups)
        else:
            shared = self._shared
        places: list[int | None] = []  # None where `sums` has the answer
        for column in terms.values:
            if column is None and terms.group is None and self.sums is not None:
                places.append(None)
            else:
                places.append(len(shared.values))
                shared.values.append(column)
        full = Fixed(self.columns[0][None], 1).totals(terms)

        def compute(block: Block) -> Floats:
            if block.is_full:
                return full(block)
            out = block.empty(len(places), 1, terms.n_groups, block.size)
            for totals, place in zip(out, places, strict=True):
                if place is not None:
                    found = block.once(shared, lambda _: shared(block, *self._in(block)))
                    totals[...] = found[place]
                elif self.sums is not None:
                    totals[...] = self.sums[block.replicates]
            return out

        return compute

    def rows(self, rows: Ints | None = None) -> PerBlock:
        chosen = np.arange(self.n_rows) if rows is None else rows[0]

        def compute(block: Block) -> Floats:
            out = block.empty(block.size, len(chosen))
            _supplied.column_entries(*self._in(block), chosen, n_parts(block.size), out)
            return out[None]

        return compute

    def in_one_psu(self, group: Ints, n_groups: int) -> Flags:
        """The groups whose rows all take the same factors, up to rounding and adjustments."""
        alike = np.ones(n_groups, bool)
        for step in (max(self.n_rows // (16 * n_groups), 1), 1):  # a few rows settle most groups
            rows = np.arange(0, self.n_rows, step)
            rows = rows[(group[rows] >= 0) & alike[group[rows]] & (self.columns[0][rows] != 0)]
            alike &= np.bincount(group[rows], self._departs(rows, group[rows]), n_groups) == 0
            if not alike.any():
                break
        return alike

    def _departs(self, rows: Ints, group: Ints) -> Flags:
        """Whether a row's factors are far from those of the first row in its group."""
        _, first, position = np.unique(group, return_index=True, return_inverse=True)
        leader, full = first[position], self.columns[0][rows]
        gap, reach = np.zeros((2, len(rows)))
        for column in self.columns[1:]:
            factor = column[rows] / full
            gap += (factor - factor[leader]) ** 2
            reach += (factor - 1) ** 2
        return np.asarray(gap > reach / 4)  # in two PSUs, the gap is about twice the reach


def _steppable(column: Floats) -> Floats:
    in_place = column.flags.aligned and column.strides[0] > 0 and column.strides[0] % 8 == 0
    return column if in_place else column.copy()


class Computed(Weights):
    """Weights that `compute` makes for all rows, a block at a time: (S, B, n)."""

    def __init__(self, compute: PerBlock, n_samples: int, n_rows: int) -> None:
        self.compute = compute
        self.n_samples = n_samples
        self.n_rows = n_rows

    def totals(self, terms: Terms) -> PerBlock:
        totals = _RowTotals(terms, self.n_samples, self.n_rows)

        def compute(block: Block) -> Floats:
            weights = np.ascontiguousarray(block.once(self, self.compute))
            position = np.arange(self.n_samples * block.size).reshape(self.n_samples, -1)
            addresses = weights.ctypes.data + 8 * self.n_rows * position
            return totals(block, addresses, np.ones_like(addresses))

        return compute

    def rows(self, rows: Ints | None = None) -> PerBlock:
        if rows is None:
            return lambda block: block.once(self, self.compute)
        return lambda block: np.take_along_axis(block.once(self, self.compute), rows[:, None], 2)
