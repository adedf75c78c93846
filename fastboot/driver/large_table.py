"""The jackknife of one large table's shares, in two kernels and almost no Python."""

from functools import partial
from typing import Any

import numpy as np

from fastboot import limits
from fastboot.driver.fast_paths.jackknife import FEW_VALUES, by_unit
from fastboot.driver.one_call import is_plain
from fastboot.driver.request import Request, pieces_of
from fastboot.engine import Batch, Switch, pays
from fastboot.estimators.base import OF_SHARES, Output, Outputs, described
from fastboot.estimators.of_totals import cell_names
from fastboot.kernels import _table_jackknife, _tables
from fastboot.methods.fit import Pieces
from fastboot.methods.jackknife.delete_one import Jackknife, delete_each_psu
from fastboot.methods.support import Support
from fastboot.results.estimates import Estimates
from fastboot.seeds import as_keys
from fastboot.statistics.tables import Table

MOST_VISITS = 50_000_000  # cells x PSUs, as a kernel cannot be interrupted


def large_table(request: Request, batch: Batch) -> Estimates | None:
    """None unless every cell has rows and every stratum replicates."""
    (asked, *others), table = request.statistics, batch.columns.table
    if others or type(asked) is not Table or asked.by or asked._name or asked.values != "cell":
        return None
    is_jackknife = Switch.fast_paths != "never" and request.method == Jackknife()
    if not (is_jackknife and is_plain(request, batch)):
        return None
    stage, (rows, columns) = batch.layout.first_stage, [table.labels((name,)) for name in asked.y]
    limits.OUTPUTS.check(size := len(rows.levels) * len(columns.levels))
    if not (1 < size < MOST_VISITS / stage.width and pays(size * stage.width > FEW_VALUES)):
        return None
    none, (w,) = np.zeros(stage.size.shape, bool), batch.layout.weights
    deletions, coefficients, listed = delete_each_psu(stage, stage.fraction, none, False)
    if not listed.all() or any(table.every_level(name) for name in asked.y):
        return None
    cell, sums = np.empty((1, len(w)), np.int64), np.zeros((size, 2))
    if not _tables.cross(rows.codes, columns.codes, len(columns.levels), w, cell[0], sums):
        return None
    (n_level, totals), by_psu = sums.T[:, None], by_unit(cell, w[None], stage.units, stage.bounds)
    variance, count, weight = np.zeros((1, size)), np.zeros((1, 1)), totals.sum()
    given = deletions, coefficients, by_psu, totals[None], True
    _table_jackknife.tally_deletions(*given, variance[None], count)
    share = totals / weight
    if count < stage.width or not (variance > 1e-8 * share * share).all() or share.min() < 1e-9:
        return None
    n, weight, dfs = np.full((size, 3), [len(w), weight, stage.width - listed.size]).T[:, None]
    support = Support(n, n_level, weight, share * (1 - share) / (n - 1), yes := n > 0, yes, yes)
    levels = {asked.rows: rows.levels, asked.columns: columns.levels}
    outputs = Outputs([("", partial(_of_cells, levels, size))], size)
    later = Pieces(partial(pieces_of, request, batch, [asked], as_keys(0)))
    return Estimates(outputs, share, variance, dfs, np.zeros((1, size), np.int64), support, later)


def _of_cells(levels: dict[str, Any], size: int) -> list[Output]:
    return described(cell_names("share", levels), levels, (), [OF_SHARES] * size, ((), ()))
