"""A quantile under counted weights, by a walk from the middle of a window."""

import numpy as np

from fastboot.arrays import Floats, group_sums, pick
from fastboot.engine import Block, PerBlock
from fastboot.engine.weights.multiplied import Counted
from fastboot.estimators.ranks.windows import FEW_ROWS, SortedRows, Windows, in_window
from fastboot.kernels import _rules, _walks


@in_window.fast_path
def walk(windows: Windows, p: float, level: int) -> PerBlock | None:
    weights, domains, n_samples = windows.sample.weights, windows.domains, windows.sample.n_samples
    tolerance = {_rules.LOWER: _rules.REACHED, _rules.UPPER: _rules.PASSED}.get(windows.rule.kind)
    if not isinstance(weights, Counted) or tolerance is None or p in (0, 1):
        return None
    if domains.n_rows < FEW_ROWS or min(weights.offset.min(), weights.slope.min()) < 0:
        return None
    low, high = windows.limits(p, level + 0.5)  # rows that no walk reaches cost only their sorting
    start, width, shares, _ = windows.histogram
    mark = (start + (shares < p).sum(axis=2) * width).clip(low, high)
    rows, before = SortedRows.between(windows.y, domains, low, high, mark, is_stable=False)
    group = pick(domains.codes, rows.rows) if domains.count > 1 else 0 * rows.rows
    n_before = group_sums(group, domains.count, (rows.y < pick(mark, group)) * 1.0)
    unit, base = pick(weights.units.unit, rows.rows), pick(weights.base, rows.rows)
    offset, slope = (base * pick(each, unit) for each in (weights.offset, weights.slope))
    pivot = rows.bounds[:, :-1] + n_before.astype(np.int64)
    path = _walks.Path(rows.y, unit, offset, slope, rows.bounds, pivot)
    totals = weights.totals(domains.terms([None, before]))

    def compute(block: Block) -> Floats:
        if block.is_full:
            none = np.zeros((n_samples, 1, weights.units.n_units), np.uint8)
            walked = path._replace(offset=base), none
        else:
            walked = path, weights.counts(block)
        out = block.empty(*pivot.shape, block.size)
        return _walks.walk(*walked, totals(block), p * tolerance, out)

    return compute
