"""Weights times factors that each replicate sets for itself. This is how every adjustment acts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fastboot.arrays import ONES, Flags, Floats, Ints, crossed, pick, times
from fastboot.data.labels import compress
from fastboot.engine.block import Block, PerBlock, shared
from fastboot.engine.weights.base import Terms, Weights
from fastboot.kernels import _totals


@dataclass(eq=False)
class Scaled(Weights):
    """Row i of cell c weighs inner * (the sum over f of factors[f, s, c, b] * basis[f][s, i]).

    Its totals follow from the inner totals by cell, so no row is visited again.
    """

    inner: Weights
    factors: PerBlock
    cell: Ints | None = None
    n_cells: int = 1
    basis: Sequence[Floats | None] = (None,)

    def __post_init__(self) -> None:
        self.n_samples, self.n_rows = self.inner.n_samples, self.inner.n_rows
        self.cell, self.factors = self.cell if self.n_cells > 1 else None, shared(self.factors)

    def _pairs(self, terms: Terms) -> tuple[Ints | None, Ints]:
        """Each row's (group, cell) pair, and each pair's group * n_cells + cell."""
        n_pairs = terms.n_groups * self.n_cells
        if self.cell is None or terms.group is None:
            return terms.group if self.cell is None else self.cell, np.arange(n_pairs)
        pair = crossed(terms.group, self.cell, self.n_cells)
        if n_pairs <= max(self.n_rows // 4, 16) or pair.max() < 0:
            return pair, np.arange(n_pairs)
        pair, distinct = compress(pair)
        return (pair - 1, distinct[1:]) if distinct[0] < 0 else (pair, distinct)

    def _inner_totals(self, terms: Terms, is_by_cell: bool) -> PerBlock:
        return self.inner.totals(terms)

    def totals(self, terms: Terms) -> PerBlock:
        pair, keys = self._pairs(terms)
        values = [times(basis, column) for basis in self.basis for column in terms.values]
        inner = self._inner_totals(Terms(values, pair, len(keys)), terms.group is None)
        group, cell = np.divmod(keys, self.n_cells)
        shape = len(terms.values), self.n_samples, terms.n_groups

        def compute(block: Block) -> Floats:
            out = block.filled(0.0, *shape, block.size)
            return _totals.scale_totals(inner(block), self.factors(block), group, cell, out)

        return compute

    def rows(self, rows: Ints | None = None) -> PerBlock:
        inner = self.inner.rows(rows)
        shape = 1, self.n_rows if rows is None else rows.shape[1]
        cell = np.zeros(shape, np.int64) if self.cell is None else pick(self.cell, rows)
        basis = ONES[None]
        if any(each is not None for each in self.basis):
            columns = [np.ones(shape) if each is None else pick(each, rows) for each in self.basis]
            basis = np.stack(np.broadcast_arrays(*columns))

        def compute(block: Block) -> Floats:
            out = block.empty(self.n_samples, block.size, shape[1])
            return _totals.scale_weights(inner(block), self.factors(block), cell, basis, out)

        return compute


class FromCellSums(Scaled):
    """Factors (1, S, C, B) that `solve` finds from the inner weights' sums by cell (S, C, B).

    A mean needs those sums too, so the first statistic that asks for them supplies them.
    """

    def __init__(self, inner: Weights, solve: Callable[..., Floats], cells: Terms) -> None:
        sums: list[PerBlock] = []

        def factors(block: Block) -> Floats:
            if not sums:
                sums.append(inner.totals(cells))
            return solve(block, block.once(sums[0], sums[0])[0])

        super().__init__(inner, factors, cells.group, cells.n_groups)
        self._sums = sums

    def _inner_totals(self, terms: Terms, is_by_cell: bool) -> PerBlock:
        totals = self.inner.totals(terms)
        if self._sums or not is_by_cell or not terms.values or terms.values[0] is not None:
            return totals
        self._sums.append(totals)
        return shared(totals)


def restricted(weights: Weights, kept: Flags) -> Weights:
    """The same weights, but zero outside the rows that are `kept` (S, n)."""
    shape = 1, weights.n_samples, 1
    return Scaled(weights, lambda block: np.ones((*shape, block.size)), basis=[kept * 1.0])


def ratio_adjusted(
    inner: Weights, cells: Terms, wanted: PerBlock, found: PerBlock, reason: str
) -> Weights:
    """Scale each cell by wanted / found. A replicate fails if it empties a cell that is wanted."""
    cell = cells.group, cells.n_groups
    return Scaled(inner, lambda at: cell_ratios(at, wanted(at), found(at), reason), *cell)


def cell_ratios(block: Block, goal: Floats, current: Floats, reason: str) -> Floats:
    """goal / current, (1, S, C, B), with NaN in every cell of a replicate that fails."""
    if np.isfinite(ratio := goal / current).all():
        return ratio
    ratio = np.where((goal == 0) & (current == 0), 1.0, ratio)
    block.fail(reason, ((goal != 0) & (current == 0)).any(axis=(0, 2)))
    return np.where(np.isfinite(ratio).all(axis=2, keepdims=True), ratio, np.nan)
