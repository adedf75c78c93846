"""The plainest requests, with almost no Python: one mean, total or ratio of one-stage replicates.

Anything unusual, in the design or in the answer, is left to the general path.
"""

from typing import Any

import numpy as np

from fastboot.driver.request import Bound
from fastboot.engine.batch import Batch
from fastboot.engine.block import Block
from fastboot.engine.dispatch import Switch
from fastboot.engine.weights.delete_one import DeleteOne
from fastboot.engine.weights.multiplied import Counted
from fastboot.estimators.base import Output
from fastboot.frozen import lazy
from fastboot.kernels import _jit, _ratio
from fastboot.methods.fit import Deviations
from fastboot.methods.replication import Replication
from fastboot.methods.support import Support
from fastboot.results.estimates import Estimates
from fastboot.statistics.smooth import Mean, Ratio, Total

MOST_COUNTS = 2_000_000  # beyond which blocks of replicates are as quick, and smaller
NO_VALUES, NO_UNITS, NO_COUNTS = np.empty(0), np.empty(0, np.int64), np.empty((0, 0), np.uint8)
YES, NO, NO_FAILURES = np.ones((1, 1), bool), np.zeros((1, 1), bool), np.zeros((1, 1), np.int64)
KINDS: dict[Any, str] = {Mean: "mean", Total: "total", Ratio: "ratio"}


class OneCall:
    """A prepared design keeps one, and with it the draws."""

    def __init__(self, bound: Bound) -> None:
        self.bound, self.scheme, self.stage = bound, bound.scheme, bound.layout.first_stage
        self.coefficients = self.scheme.coefficients * self.scheme.full_scale[0]
        self.about_mean = getattr(bound.request.method, "center", None) == "mean"

    @staticmethod
    def of(bound: Bound) -> "OneCall | None":
        layout, scheme, request = bound.layout, bound.scheme, bound.request
        if type(request.method)._variances is not Replication._variances or request.interval:
            return None
        if not scheme.textbook or scheme.textbook.n_stages > 1 or layout.has_adjustments:
            return None
        stage = layout.first_stage
        is_plain = layout.weighted is None and layout.inside is None and stage.unequal is None
        is_doubtful = bound.cautions or scheme.cautions or np.count_nonzero(stage.is_lonely)
        n_counts = scheme.n_replicates * (stage.width if scheme.is_bootstrap else 2)
        is_known = isinstance(scheme.weights, Counted | DeleteOne) and request.df is None
        is_served = is_plain and is_known and not is_doubtful and 0 < n_counts <= MOST_COUNTS
        return OneCall(bound) if is_served else None

    @lazy
    def replicates(self) -> Any:
        weights = self.scheme.weights
        counted, deleted = (NO_COUNTS, NO_VALUES, NO_VALUES), (NO_UNITS, NO_UNITS)
        if isinstance(weights, DeleteOne):
            deleted = weights.replicates.unit[0], weights.replicates.stratum[0]
        else:
            weights.counts.need(self.stage.width)
            counts = weights.counts(Block(0, self.scheme.n_replicates))
            counted = counts[0], weights.offset[0], weights.slope[0]
        rest = self.stage.bounds[0], self.coefficients[0], self.about_mean
        return _jit.bundled(_ratio.Replicates._make([*counted, *deleted, *rest]))

    def __call__(self, batch: Batch, statistic: Any) -> Estimates | None:
        kind, layout, stage = KINDS.get(type(statistic)), batch.layout, self.stage
        if not kind or layout is not self.bound.layout or Switch.fast_paths == "never":
            return None
        if statistic.y[1:] or statistic.by or statistic._name or getattr(statistic, "model", None):
            return None
        (name,), table = statistic.y, batch.columns.table
        y, x = table.numeric(name), table.numeric(statistic.x) if kind == "ratio" else NO_VALUES
        runs, totals = NO_UNITS if stage.runs is None else stage.runs, np.zeros((2, stage.width))
        rows = stage.unit[0], runs, layout.weights[0], y, x
        top, bottom, squares, weight = _ratio.psu_totals(*rows, totals)
        if not (1e-100 < abs(top) < 1e100 and 1e-100 < abs(bottom) < 1e100):
            return None
        mean, n, scheme = top / bottom, len(y), self.scheme
        spread = squares / bottom - mean * mean
        # A large mean needs centring, and a proportion has limits of its own.
        if kind != "ratio" and not spread > 1e-4 * mean * mean:
            return None
        if kind == "mean" and not squares > top * (1 + 1e-9):
            return None
        estimate, ratio, divisor = (top, 0.0, 0.0) if kind == "total" else (mean, mean, bottom)
        deviations = np.empty((1, 1, scheme.n_replicates))
        # Called directly, as the replicates are bundled already.
        kernel = _ratio.ratio_replicates.dispatcher or _ratio.ratio_replicates.compiled()
        variance = kernel(self.replicates, totals, ratio, divisor, deviations[0, 0])
        if not 1e-8 * estimate * estimate < variance < 1e200:
            return None
        simple = spread / (n - 1) * {"mean": 1, "total": weight**2, "ratio": np.nan}[kind]
        found = np.array([estimate, variance, scheme.df[0], n, weight, simple]).reshape(6, 1, 1)
        support = Support(found[3], found[3], found[4], found[5], (NO, YES)[kind == "mean"], NO, NO)
        label = f"ratio({name}, {statistic.x})" if kind == "ratio" else f"{kind}({name})"
        source = Deviations(
            deviations, self.coefficients, self.about_mean, scheme.is_bootstrap, scheme.by_unit
        )
        rest = NO_FAILURES, support, source, scheme.is_bootstrap
        return Estimates([Output(label, label, {})], found[0], found[1], found[2], *rest)
