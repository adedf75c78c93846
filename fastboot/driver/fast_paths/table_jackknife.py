"""The jackknife of shares and counts, whose many replicate values are squared as they are made."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fastboot import limits
from fastboot.arrays import Floats, pick
from fastboot.engine.batch import Batch
from fastboot.engine.weights.base import Fixed
from fastboot.engine.weights.delete_one import DeleteOne, Deletions
from fastboot.engine.weights.scheme import Scheme
from fastboot.estimators.levels import LevelTotals
from fastboot.kernels import _table_jackknife
from fastboot.methods.base import Fit, Job, Variances
from fastboot.methods.replication import blocks
from fastboot.statistics.base import Statistic
from fastboot.statistics.tables import Count, Share, Table

FEW_VALUES = 250_000  # kept, they let a printed table mark the cells with few effective PSUs


def serves(batch: Batch, statistics: Sequence[Statistic], job: Job) -> bool:
    """Whether the request is all tables, unadjusted, and can do without its replicates."""
    return (
        all(isinstance(each, Share | Count | Table) for each in statistics)
        and batch.layout.kind == "Survey"
        and not batch.layout.n_adjustments
        and job.keep < limits.STORED.most
    )


def variances(
    batch: Batch, statistics: Sequence[Statistic], scheme: Scheme, job: Job
) -> Variances | None:
    """About the estimate. None under other weights, or if the replicates are few enough to keep."""
    weights = scheme.weights
    if not isinstance(weights, DeleteOne):
        return None
    fit = Fit(batch, statistics, replace(scheme, weights=Fixed(weights.base, batch.n_samples)))
    n_values = fit.origin.shape[1] * scheme.n_replicates
    if job.keeps(n_values) and n_values <= FEW_VALUES:
        return None
    limits.WORK.check(n_values)
    tables = [each for each in fit.estimators if isinstance(each, LevelTotals)]
    squares, n_defined = np.concatenate([_tally(each, weights, scheme, job) for each in tables], 2)
    n_failed = (scheme.coefficients > 0).sum(axis=1, keepdims=True) - n_defined.astype(np.int64)
    variance = scheme.scale[:, None] * squares
    found = Variances(
        fit.sample,
        fit.estimators,
        fit.estimate,
        variance,
        scheme.df,
        fit.log(),
        n_failed,
        scheme.n_replicates,
    )
    found.withhold_unsupported()
    is_blind = (n_failed > 0) & (variance <= 1e-24 * found.estimate**2)
    found.withhold("only the replicates that failed would have moved it", is_blind)
    found.withhold("its variance overflows", ~np.isfinite(variance))
    return found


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
