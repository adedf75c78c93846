"""Jackknives in which a replicate revisits only the cells that it changes."""

from dataclasses import replace
from typing import Any

import numpy as np

from fastboot import limits
from fastboot.arrays import Floats, Ints, crossed, group_sums, of_sample, pick
from fastboot.data.labels import compress
from fastboot.engine import Block, PerBlock, Scheme, Terms, Units, Weights, pays
from fastboot.engine.adjusted.calibration import EMPTY, Variables, poststratified
from fastboot.engine.weights.base import Fixed
from fastboot.engine.weights.delete_one import DeleteOne
from fastboot.estimators.of_totals import LevelTotals
from fastboot.kernels import _poststrata, _table_jackknife
from fastboot.methods.base import Job, Task
from fastboot.methods.fit import Fit, Variances
from fastboot.methods.replication import Tally, blocks, replicated, variances_of
from fastboot.statistics.tables import Count, Share, Table

MANY_VISITS = 2_000_000  # cells x rows, from which a jackknife of rows updates single cells
FEW_PEERS = 16  # rows in a stratum, below which its replicates share too little for that
FEW_VALUES = 250_000  # kept, they let a printed table mark the cells with few effective PSUs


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
        inner, n_cells = self.inner, len(self.variables.index)
        assert self.variables.cell is not None
        base, unit = of_sample(inner.base, s), of_sample(inner.units.unit, s)
        order = np.zeros(inner.units.n_units, np.int64)  # each unit's row, if that has weight
        order[unit[base != 0]] = np.flatnonzero(base)
        weight = np.where(unit[order] == np.arange(len(order)), base[order], 0)
        cell = of_sample(self.variables.cell, s)[order]
        group = 0 * cell if terms.group is None else of_sample(terms.group, s)[order]
        pair, keys = compress(np.append(np.where(group < 0, -1, cell * terms.n_groups + group), -1))
        pair, (pair_cell, pair_group) = pair[:-1] - 1, np.divmod(keys[1:], terms.n_groups)
        values = [weight * (1 if x is None else of_sample(x, s)[order]) for x in terms.values]
        rows = _poststrata.Rows(of_sample(inner.bounds, s), cell, weight, pair, np.array(values))
        sizes = np.asarray(np.bincount(cell, weight, n_cells), float)
        starts = np.searchsorted(pair_cell, np.arange(n_cells + 1))
        totals = np.array([np.bincount(pair + 1, x, len(keys))[1:] for x in values], float)
        return rows, _poststrata.Cells(of_sample(self.goals, s), sizes, starts, pair_group, totals)

    def totals(self, terms: Terms) -> PerBlock:
        full, inner = self.full.totals(terms), self.inner
        tables = [self._tables(terms, s) for s in range(self.n_samples)]  # each is a large job

        def compute(block: Block) -> Floats:
            if block.is_full:
                return full(block)
            out = block.empty(self.n_samples, len(terms.values), terms.n_groups, block.size)
            is_empty = np.empty((len(out), block.size), bool)
            for s, (rows, cells) in enumerate(tables):
                replicates = _poststrata.Replicates._make(of_sample(x, s) for x in inner.of(block))
                _poststrata.deleted_row_totals(rows, cells, replicates, out[s], is_empty[s])
            block.fail(EMPTY, is_empty)
            return np.ascontiguousarray(out.swapaxes(0, 1))

        return compute


@replicated.fast_path
def table_jackknife(task: Task, job: Job, about_mean: bool) -> Variances | None:
    scheme, batch, weights = job.bound, task.batch, job.bound.weights
    if not isinstance(weights, DeleteOne) or about_mean or job.must_keep or batch.adjustments:
        return None
    if not all(isinstance(each, Share | Count | Table) for each in task.statistics):
        return None
    fit = Fit(batch, task.statistics, replace(scheme, weights=Fixed(weights.base, batch.n_samples)))
    n_values = fit.origin.shape[1] * scheme.n_replicates
    if not pays(n_values > min(job.keep, FEW_VALUES)):
        return None
    limits.WORK.check(n_values)
    tally = Tally(fit.at_full)
    for table, outputs in fit.parts:
        assert isinstance(table, LevelTotals)
        tally.cdd[:, outputs], tally.count[:, outputs] = _tally(table, weights, scheme, job)
    tally.c[:] = scheme.coefficients.sum(axis=1, keepdims=True)
    return variances_of(fit, tally, fit.log(), False, None)


def by_unit(cell: Ints, weights: Floats, units: Units, bounds: Ints) -> _table_jackknife.Rows:
    order, ends = units.order if units.runs is None else (None, units.runs[None])
    return _table_jackknife.Rows(pick(cell, order), pick(weights, order), ends, pick(ends, bounds))


def _tally(table: LevelTotals, weights: DeleteOne, scheme: Scheme, job: Job) -> tuple[Any, Any]:
    """Each output's sum of squares, and its count of defined replicates: (S, outputs)."""
    n_samples, whole = weights.n_samples, table.whole.swapaxes(1, 2)
    key = crossed(table.domains.group, table.cell, whole.shape[2])
    rows = by_unit(key, weights.base, weights.units, weights.bounds)
    squares, counts = np.zeros(whole.shape), np.zeros(whole.shape[:2])
    for block in blocks(scheme, 48 * n_samples, 1e-9 * whole.size):
        replicates = weights.of(block), scheme.coefficients[:, block.replicates]
        _table_jackknife.tally_deletions(*replicates, rows, whole, table.is_share, squares, counts)
        job.progress(block.replicates.stop, scheme.n_replicates)
    return table.by_output(squares.swapaxes(1, 2)[:, : len(table.names)]), table.by_output(counts)
