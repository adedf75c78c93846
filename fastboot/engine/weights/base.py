"""What every kind of replicate weights can do.

Asking for totals does the work that all replicates share, once, and returns a function of a
`Block` of replicates. Adjustments wrap other weights, so any scheme goes under any adjustment.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fastboot.arrays import Floats, Ints, for_each_sample, group_sums, pick
from fastboot.engine.block import PerBlock


@dataclass(frozen=True)
class Terms:
    """Q columns (S, n) to total in G groups. None is a column of ones; group -1 is left out."""

    values: Sequence[Floats | None]
    group: Ints | None = None
    n_groups: int = 1

    def sums(self, weights: Floats, n_samples: int) -> Floats:
        """Totals (Q, S, G) under one set of weights."""
        group = np.zeros((1, weights.shape[1]), np.int64) if self.group is None else self.group
        found = [group_sums(group, self.n_groups, weights, values) for values in self.values]
        return np.stack([for_each_sample(sums, n_samples) for sums in found])


class Weights(ABC):
    """The weights of n rows in each replicate of each of S samples."""

    n_samples: int
    n_rows: int

    @abstractmethod
    def totals(self, terms: Terms) -> PerBlock:
        """Weighted totals, (Q, S, G, B). The caller may overwrite them."""

    @abstractmethod
    def rows(self, rows: Ints | None = None) -> PerBlock:
        """The weights themselves, (S, B, rows), of all rows or of the given ones (S, rows)."""


class Fixed(Weights):
    """The same weights in every replicate."""

    def __init__(self, base: Floats, n_samples: int) -> None:
        self.base = base
        self.n_samples = n_samples
        self.n_rows = base.shape[1]

    def totals(self, terms: Terms) -> PerBlock:
        whole = terms.sums(self.base, self.n_samples)
        return lambda block: block.filled(whole[..., None], *whole.shape, block.size)

    def rows(self, rows: Ints | None = None) -> PerBlock:
        base = pick(self.base, rows)
        return lambda block: block.filled(base[:, None], self.n_samples, block.size, base.shape[1])


class Combined(Weights):
    """Two sets of weights for the same rows, joined by `_join`."""

    def __init__(self, left: Weights, right: Weights) -> None:
        self.left, self.right = left, right
        self.n_samples, self.n_rows = left.n_samples, left.n_rows

    @abstractmethod
    def _join(self, left: PerBlock, right: PerBlock) -> PerBlock: ...

    def totals(self, terms: Terms) -> PerBlock:
        return self._join(self.left.totals(terms), self.right.totals(terms))

    def rows(self, rows: Ints | None = None) -> PerBlock:
        return self._join(self.left.rows(rows), self.right.rows(rows))


class Added(Combined):
    def _join(self, left: PerBlock, right: PerBlock) -> PerBlock:
        return lambda block: left(block) + right(block)


class Spliced(Combined):
    """Replicates before `at` from the left, the others from the right. No block may straddle it."""

    def __init__(self, left: Weights, right: Weights, at: int) -> None:
        super().__init__(left, right)
        self.at = at

    def _join(self, left: PerBlock, right: PerBlock) -> PerBlock:
        return lambda block: left(block) if block.start < self.at else right(block)
