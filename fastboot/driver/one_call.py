"""A prepared design's plainest requests, by one kernel and almost no Python.

The general path answers a total of noise once. Whatever that result does not owe to y, such as its
degrees of freedom, serves every later mean, total and ratio. Anything unusual is left to it too.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from fastboot.engine.batch import Batch
from fastboot.engine.block import Block
from fastboot.engine.weights.delete_one import DeleteOne
from fastboot.estimators.base import Output
from fastboot.kernels import _jit, _ratio
from fastboot.methods.fit import Deviations
from fastboot.methods.support import Support
from fastboot.results.estimates import Estimates
from fastboot.results.origin import Origin
from fastboot.results.result import Result
from fastboot.statistics.smooth import Mean, Ratio, Total

MOST_MOVES = 2_000_000  # beyond which drawing them again is as quick as reading them
NO_COLUMN, NO_UNITS = np.empty(0), np.empty(0, np.int64)
YES, NO = np.ones((1, 1), bool), np.zeros((1, 1), bool)
KINDS: dict[Any, str] = {Mean: "mean", Total: "total", Ratio: "ratio"}


class OneCall:
    def __init__(self, batch: Batch, scheme: Any, usual: Result) -> None:
        layout, stage, weights = batch.layout, batch.layout.first_stage, scheme.weights
        self.layout, self.usual, self.weights = layout, usual, np.ascontiguousarray(layout.base[0])
        self.like: Deviations = usual._estimates.deviations
        moves, deleted = np.empty((0, 0)), (NO_UNITS, NO_UNITS)
        if isinstance(weights, DeleteOne):
            deleted = weights.replicates.unit[0], weights.replicates.stratum[0]
        else:
            rows = stage.first_rows
            moves = weights.rows(rows)(Block(0, scheme.n_replicates))[0] / self.weights[rows] - 1
        runs = NO_UNITS if stage.runs is None else stage.runs
        arrays = stage.unit[0], runs, stage.bounds[0], moves, *deleted, self.like.coefficients[0]
        self.replicates = _jit.bundled(_ratio.Replicates._make([*arrays, self.like.about_mean]))
        self.kernel = _ratio.ratio_replicates.compiled()

    @staticmethod
    def of(batch: Batch, scheme: Any, answer: Callable[[], Result]) -> "OneCall | None":
        """`answer` gives the total of some noise."""
        layout, textbook = batch.layout, getattr(scheme, "textbook", None)
        if not textbook or textbook.n_stages > 1 or batch.adjustments:
            return None
        stage = layout.first_stage
        is_plain = layout.weighted is None and layout.inside is None and stage.unequal is None
        n_moves = scheme.n_replicates * (1 if textbook.kind == "jackknife" else stage.width)
        if not is_plain or stage.is_lonely.any() or not 0 < n_moves <= MOST_MOVES:
            return None
        usual = answer()
        return None if usual.warnings or usual._interval else OneCall(batch, scheme, usual)

    def __call__(self, batch: Batch, statistic: Any) -> Result | None:
        kind, usual, table = KINDS.get(type(statistic)), self.usual, batch.columns.table
        if not kind or batch.layout is not self.layout or len(statistic.y) > 1 or statistic.by:
            return None
        if getattr(statistic, "model", None):
            return None
        (name,), is_ratio = statistic.y, kind == "ratio"
        y = np.ascontiguousarray(table.numeric(name))
        x = np.ascontiguousarray(table.numeric(statistic.x)) if is_ratio else NO_COLUMN
        deviations = np.empty((1, 1, usual.n_replicates))
        variance, top, bottom, squares = self.kernel(
            self.replicates, self.weights, y, x, kind != "total", deviations[0, 0]
        )
        if not (1e-100 < abs(top) < 1e100 and 1e-100 < abs(bottom) < 1e100):
            return None
        mean, n = top / bottom, len(y)
        estimate, spread = top if kind == "total" else mean, squares / bottom - mean * mean
        # A share has limits of its own, and a large mean needs centring.
        is_usual = is_ratio or (spread > 1e-4 * mean * mean and abs(squares / top - 1) > 1e-9)
        if not (is_usual and 1e-8 * estimate * estimate < variance < 1e200):
            return None
        simple = np.nan if is_ratio else spread / (n - 1) * (bottom**2 if kind == "total" else 1)
        found = np.array([estimate, variance, n, bottom, simple]).reshape(5, 1, 1)
        weight = usual._estimates.support.weight
        support = Support(
            found[2], found[2], weight, found[4], YES if kind == "mean" else NO, NO, NO
        )
        label = f"ratio({name}, {statistic.x})" if is_ratio else f"{kind}({name})"
        like, known = self.like, usual._estimates
        source = Deviations(
            deviations, like.coefficients, like.about_mean, like.is_bootstrap, like.by_unit
        )
        rest = known.dfs, known.n_failed, support, source, known.has_percentiles
        estimates = Estimates([Output(label, label, {})], found[0], found[1], *rest)
        origin = Origin(batch, (usual._origins[0].declared[0], statistic))
        return Result(
            estimates, usual.df, usual.method, usual.seed, usual.n_replicates, _origins=(origin,)
        )
