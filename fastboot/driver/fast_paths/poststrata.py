"""The jackknife of post-stratified rows, in which a replicate revisits only one cell."""

import numpy as np

from fastboot.arrays import Floats, group_sums
from fastboot.data.labels import compress
from fastboot.engine.adjusted.calibration import EMPTY, Variables, poststratified
from fastboot.engine.block import Block, PerBlock
from fastboot.engine.dispatch import pays
from fastboot.engine.weights.base import Fixed, Terms, Weights
from fastboot.engine.weights.delete_one import DeleteOne
from fastboot.kernels import _poststrata

MANY_VISITS = 2_000_000  # cells x rows, from which a jackknife of rows updates single cells
FEW_PEERS = 16  # rows in a stratum, below which its replicates share too little for that


@poststratified.fast_path
def rows_deleted(inner: Weights, variables: Variables, targets: PerBlock) -> Weights | None:
    n_cells = len(variables.index)
    if not isinstance(inner, DeleteOne) or n_cells == 1:
        return None
    has_peers = inner.n_rows >= FEW_PEERS * (inner.bounds.shape[1] - 1)
    if not pays(inner.n_rows * n_cells >= MANY_VISITS and n_cells >= 16 and has_peers):
        return None
    if group_sums(inner.units.unit, inner.units.n_units, (inner.base != 0) * 1.0).max() > 1:
        return None
    return _RowsDeleted(inner, variables, targets)


class _RowsDeleted(Weights):
    """A jackknife whose units are single rows. Its cost does not grow with the post-strata."""

    def __init__(self, inner: DeleteOne, variables: Variables, targets: PerBlock) -> None:
        self.inner, self.variables = inner, variables
        self.n_samples, self.n_rows = inner.n_samples, inner.n_rows
        self.plain = poststratified.function(inner, variables, targets)
        self.full = poststratified.function(Fixed(inner.base, inner.n_samples), variables, targets)
        self.goals = targets(Block())[variables.index[:, 0], :, 0].T

    def rows(self, rows: np.ndarray | None = None) -> PerBlock:
        full, replicates = self.full.rows(rows), self.plain.rows(rows)
        return lambda block: full(block) if block.is_full else replicates(block)

    def _tables(self, terms: Terms, s: int) -> tuple[_poststrata.Rows, _poststrata.Cells]:
        def of_sample(array: np.ndarray) -> np.ndarray:
            return np.asarray(array[min(s, len(array) - 1)])

        inner, n_cells = self.inner, len(self.variables.index)
        assert self.variables.cell is not None
        base = of_sample(inner.base)
        order = np.zeros(inner.units.n_units, np.int64)  # each unit's row, if that has weight
        order[of_sample(inner.units.unit)[base != 0]] = np.flatnonzero(base)
        weight = np.where(
            of_sample(inner.units.unit)[order] == np.arange(len(order)), base[order], 0
        )
        cell = of_sample(self.variables.cell)[order]
        group = 0 * cell if terms.group is None else of_sample(terms.group)[order]
        pair, keys = compress(np.append(np.where(group < 0, -1, cell * terms.n_groups + group), -1))
        pair, (pair_cell, pair_group) = pair[:-1] - 1, np.divmod(keys[1:], terms.n_groups)
        values = np.array(
            [weight * (1 if x is None else of_sample(x)[order]) for x in terms.values]
        )
        return _poststrata.Rows(
            of_sample(inner.bounds), cell, weight, pair, values
        ), _poststrata.Cells(
            of_sample(self.goals),
            np.asarray(np.bincount(cell, weight, n_cells), float),
            np.searchsorted(pair_cell, np.arange(n_cells + 1)),
            pair_group,
            np.array([np.bincount(pair + 1, x, len(keys))[1:] for x in values]),
        )

    def totals(self, terms: Terms) -> PerBlock:
        full, inner = self.full.totals(terms), self.inner
        tables = [self._tables(terms, s) for s in range(self.n_samples)]  # each is a large job

        def compute(block: Block) -> Floats:
            if block.is_full:
                return full(block)
            out = block.empty(self.n_samples, len(terms.values), terms.n_groups, block.size)
            is_empty, start = np.empty((len(out), block.size), bool), block.start - inner.first
            for s, (rows, cells) in enumerate(tables):
                replicates = _poststrata.Replicates._make(
                    each[min(s, len(each) - 1), start : start + block.size]
                    for each in inner.replicates
                )
                _poststrata.deleted_row_totals(
                    rows, cells, replicates, block.size, out[s], is_empty[s]
                )
            block.fail(EMPTY, is_empty)
            return np.ascontiguousarray(out.swapaxes(0, 1))

        return compute
