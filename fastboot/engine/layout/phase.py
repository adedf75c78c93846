"""Subsamples of a sample's rows: a second phase, or the respondents to one question."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastboot import arrays
from fastboot.arrays import Flags, Floats, Ints, Pair, cut, group_counts, group_sums, pick
from fastboot.engine.log import GroupNames
from fastboot.frozen import lazy


@dataclass(frozen=True, eq=False)
class Phase:
    """A subsample of the rows in each cell."""

    is_in: Flags  # (S, n); False for padding
    cell: Ints  # (S, n)
    first_sizes: Ints  # (S, C) each cell's rows
    second_sizes: Ints  # (S, C) and those of them that are in the subsample
    names: GroupNames
    widths: tuple[int, int]  # of the subsample and of the other rows, padding included
    sampling: str = "srs"  # or "pps", of a fixed size too; or "poisson", which has one cell
    probability: Floats | None = None  # (S, n) of every row, for those two
    is_ordered: bool = False  # it was drawn along the rows, which lie cluster by cluster

    def cut(self, samples: Ints, n_rows: int, n_cells: int, widths: tuple[int, int]) -> "Phase":
        by_row = cut(self.is_in, samples, n_rows, False), cut(self.cell, samples, n_rows)
        first, second = (cut(x, samples, n_cells, 0) for x in (self.first_sizes, self.second_sizes))
        p = None if self.probability is None else cut(self.probability, samples, n_rows)
        names = self.names.cut(samples, n_cells)
        return Phase(*by_row, first, second, names, widths, self.sampling, p, self.is_ordered)

    @property
    def n_cells(self) -> int:
        return self.first_sizes.shape[1]

    @lazy
    def counts(self) -> tuple[Ints, Ints]:
        """The live rows (S,) of the subsample, and the others."""
        inside = self.second_sizes.sum(axis=1)
        return inside, self.first_sizes.sum(axis=1) - inside

    @lazy
    def rows(self) -> Ints:
        return arrays.positions_where(self.is_in, self.widths[0])

    @lazy
    def order(self) -> Ints:
        """`rows`, then the others: the order of first-phase weights. Each part has its padding."""
        others = arrays.positions_where(~self.is_in, self.widths[1])
        return np.concatenate([self.rows, others], axis=1)

    @lazy
    def is_live(self) -> Flags:
        """For each place in `order`."""
        parts = [arrays.leading(*pair) for pair in zip(self.counts, self.widths, strict=True)]
        return np.concatenate(parts, axis=1)

    @lazy
    def row_cells(self) -> Ints:
        return pick(self.cell, self.rows)

    @lazy
    def fraction(self) -> Floats:
        return self.second_sizes / self.first_sizes

    def of_rows(self, per_cell: np.ndarray) -> np.ndarray:
        """Each subsampled row's value of its cell."""
        return pick(per_cell, self.row_cells)

    @lazy
    def by_row(self) -> Floats:
        """Each first-phase row's probability (S, n)."""
        return pick(self.fraction, self.cell) if self.probability is None else self.probability

    @lazy
    def chance(self) -> Floats:
        """The probability of each subsampled row; 1 for padding."""
        return np.where(self.is_live[:, : self.widths[0]], pick(self.by_row, self.rows), 1.0)

    @lazy
    def one_minus_pi(self) -> Floats:
        return 1 - self.chance

    @lazy
    def n_uncertain(self) -> Ints:
        """The subsampled rows (S, C) that might have been missed."""
        if self.probability is None:
            return self.second_sizes * (self.second_sizes < self.first_sizes)
        return group_counts(self.row_cells, self.n_cells, self.one_minus_pi > 0)

    @lazy
    def shares(self) -> Pair:
        """Each subsampled row's share q of its cell's 1 - p, and Deville's 1 - sum(q**2)."""
        total = self.of_rows(group_sums(self.row_cells, self.n_cells, self.one_minus_pi))
        shares = self.one_minus_pi / np.where(total > 0, total, 1.0)
        return shares, 1 - self.of_rows(group_sums(self.row_cells, self.n_cells, shares, shares))

    @lazy
    def damping(self) -> Floats:
        """For each subsampled row, the share of a jackknife's move within its cell that is due.

        Deleting one of m of M rows, and bringing the rest back to size, overstates that variance by
        m (M - 1) / ((m - 1) M). From m = 100 that is under 1%, and the textbook jackknife stands.
        """
        m, size = self.second_sizes, self.first_sizes
        if self.probability is not None:
            m, size = self.n_uncertain, size - (m - self.n_uncertain)
        due = np.where((m > 1) & (m < 100), (m - 1) * size / (m * (size - 1)).clip(1), 1.0)
        share = self.of_rows(np.sqrt(due))
        return share if self.probability is None else np.where(self.one_minus_pi > 0, share, 1.0)

    @lazy
    def quota(self) -> Floats:
        """What each place in `order` adds to its cell's `n_uncertain`, whatever p's rounding."""
        p, cell = pick(self.by_row, self.order), pick(self.cell, self.order)
        p = np.where(self.is_live & (p < 1), p, 0.0)
        total = group_sums(cell, self.n_cells, p)
        return p * pick(self.n_uncertain / np.where(total > 0, total, 1.0), cell)

    @lazy
    def excess(self) -> Floats:
        """By how much a pair inside a cell outweighs the product of its two weights, less one."""
        if self.sampling == "poisson":
            return np.zeros((1, 1))
        return (1 - self.fraction) / np.maximum(self.second_sizes - 1, 1)


class Response(NamedTuple):
    """Who gave a value of an imputed column, for a method that resamples them as a phase."""

    responded: Flags  # (S, n)
    classes: Ints  # (S, n)
    uses_auxiliary: bool

    def cut(self, samples: Ints, n_rows: int) -> "Response":
        by_row = cut(self.responded, samples, n_rows), cut(self.classes, samples, n_rows)
        return Response(*by_row, self.uses_auxiliary)
