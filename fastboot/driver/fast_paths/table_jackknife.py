"""The jackknife of shares and counts, whose many replicate values are squared as they are made."""

from dataclasses import replace

import numpy as np

from fastboot import limits
from fastboot.arrays import Floats, pick
from fastboot.engine.dispatch import pays
from fastboot.engine.weights.base import Fixed
from fastboot.engine.weights.delete_one import DeleteOne, Deletions
from fastboot.engine.weights.scheme import Scheme
from fastboot.estimators.levels import LevelTotals
from fastboot.kernels import _table_jackknife
from fastboot.methods.base import Job, Task
from fastboot.methods.fit import Fit, Variances
from fastboot.methods.replication import Tally, blocks, replicated, variances_of
from fastboot.statistics.tables import Count, Share, Table

FEW_VALUES = 250_000  # kept, they let a printed table mark the cells with few effective PSUs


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
    return variances_of(fit, tally, fit.log())


def _tally(table: LevelTotals, weights: DeleteOne, scheme: Scheme, job: Job) -> Floats:
    """Each output's sum of squares, and its count of defined replicates: (2, S, outputs)."""
    n_samples, n_groups, n_domains = weights.n_samples, table.groups.n_groups, table.domains.count
    assert table.groups.group is not None
    rows, ends = weights.units.in_order, weights.units.ends
    sorted_rows = _table_jackknife.Rows(
        pick(table.groups.group, rows), pick(weights.base, rows), ends, pick(ends, weights.bounds)
    )
    whole = table.whole.swapaxes(1, 2)
    cell, domain = np.divmod(np.arange(n_groups), n_domains)
    cells = _table_jackknife.Cells(domain * whole.shape[2] + cell, np.ascontiguousarray(whole))
    squares, counts = np.zeros(whole.shape), np.zeros(whole.shape[:2])
    for block in blocks(scheme, 48 * n_samples, 1e-9 * whole.size):
        _table_jackknife.tally_deletions(
            Deletions._make(column[:, block.replicates] for column in weights.replicates),
            scheme.coefficients[:, block.replicates],
            sorted_rows,
            cells,
            table.is_share,
            n_samples,
            squares,
            counts,
        )
        job.progress(block.replicates.stop, scheme.n_replicates)
    both = np.stack(np.broadcast_arrays(squares, counts[..., None]))[..., : len(table.names)]
    return both.swapaxes(2, 3).reshape(2, n_samples, -1)
