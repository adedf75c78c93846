"""Subsamples of a sample's rows: a second phase, or the respondents to one question."""

from dataclasses import dataclass

import numpy as np

from fastboot.arrays import Flags, Floats, Ints, cut, leading, pick, positions_where
from fastboot.engine.log import GroupNames
from fastboot.lazy import lazy


@dataclass(frozen=True, eq=False)
class Phase:
    """A simple random subsample of the rows in each cell."""

    is_in: Flags  # (S, n); False for padding
    cell: Ints  # (S, n)
    first_sizes: Ints  # (S, C) each cell's rows
    second_sizes: Ints  # (S, C) and those of them that are in the subsample
    names: GroupNames
    widths: tuple[int, int]  # of the subsample and of the other rows, padding included

    def cut(self, samples: Ints, n_rows: int, n_cells: int, widths: tuple[int, int]) -> "Phase":
        return Phase(
            cut(self.is_in, samples, n_rows, False),
            cut(self.cell, samples, n_rows),
            cut(self.first_sizes, samples, n_cells, 0),
            cut(self.second_sizes, samples, n_cells, 0),
            self.names.cut(samples, n_cells),
            widths,
        )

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
        return positions_where(self.is_in, self.widths[0])

    @lazy
    def order(self) -> Ints:
        """`rows`, then the others: the order of first-phase weights. Each part has its padding."""
        return np.concatenate([self.rows, positions_where(~self.is_in, self.widths[1])], axis=1)

    @lazy
    def is_live(self) -> Flags:
        """For each place in `order`."""
        parts = [leading(*pair) for pair in zip(self.counts, self.widths, strict=True)]
        return np.concatenate(parts, axis=1)

    @lazy
    def fraction(self) -> Floats:
        return self.second_sizes / self.first_sizes

    def of_rows(self, per_cell: np.ndarray) -> np.ndarray:
        """Each subsampled row's value of its cell."""
        return pick(per_cell, pick(self.cell, self.rows))

    @lazy
    def excess(self) -> Floats:
        """By how much a pair inside a cell outweighs the product of its two weights, less one."""
        return (1 - self.fraction) / np.maximum(self.second_sizes - 1, 1)


@dataclass(frozen=True, eq=False)
class Response:
    """Who gave a value of an imputed column, for a method that resamples them as a phase."""

    column: str
    responded: Flags  # (S, n)
    classes: Ints  # (S, n)
    uses_auxiliary: bool
