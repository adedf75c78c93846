"""The plainest requests, with almost no Python: one mean, total or ratio.

Anything unusual, in the design or in the answer, is left to the general path.
"""

from typing import Any

import numpy as np

from fastboot.driver.prepared import scheme_of
from fastboot.driver.request import Request
from fastboot.engine import Batch, Block, Layout, Switch
from fastboot.estimators.base import Output
from fastboot.kernels import _jit, _ratio, _totals
from fastboot.methods.bootstrap.one_phase import BernoulliBootstrap, RaoWuBootstrap
from fastboot.methods.fit import Deviations
from fastboot.methods.jackknife.delete_one import Jackknife
from fastboot.methods.support import Support
from fastboot.results.estimates import Estimates
from fastboot.rules.choice import check
from fastboot.seeds import as_keys
from fastboot.statistics.smooth import Mean, Ratio, Total

MOST_COUNTS = 2_000_000  # beyond which blocks of replicates are as quick, and smaller
NO_VALUES, NO_UNITS, NO_COUNTS = np.empty(0), np.empty(0, np.int64), np.empty((0, 0), np.uint8)
YES, NO, NO_FAILURES = np.ones((1, 1), bool), np.zeros((1, 1), bool), np.zeros((1, 1), np.int64)
KINDS: dict[Any, str] = {Mean: "mean", Total: "total", Ratio: "ratio"}
METHODS = Jackknife, RaoWuBootstrap, BernoulliBootstrap
JACKKNIVES = Jackknife(), Jackknife(center="mean")


def is_plain(request: Request, batch: Batch) -> bool:
    """One stage at equal probabilities, and nothing that the table of rules would speak of."""
    layout, method = batch.layout, request.method
    if layout.kind != "Survey" or layout.has_adjustments or request.df or method.interval:
        return False
    if not (layout.weighted is layout.inside is layout.first_stage.unequal is None):
        return False
    if type(method) not in METHODS or (layout.stages[1:] and layout.parent_probabilities[1:]):
        return False
    return not check(method, batch, request.statistics, True)


def _deleted(layout: Layout) -> tuple[Any, float] | None:
    stage = layout.first_stage
    factors, none = np.empty((3, *stage.size.shape)), np.zeros(stage.size.shape, bool)
    count = _totals.deletion_factors(stage.size, stage.fraction, none, False, factors)[0]
    size, peers, coefficients = stage.size[0], factors[0, 0], factors[2, 0]
    if count < stage.width and (not count or stage.is_lonely.any()):
        return None
    listed = coefficients > 0
    given = NO_COUNTS, NO_VALUES, NO_VALUES, size, peers * listed
    return (*given, coefficients.repeat(size * listed)), count - np.count_nonzero(listed)


def _drawn(request: Request, batch: Batch, seed: int) -> tuple[Any, float] | None:
    stage, count = batch.layout.first_stage, getattr(request.method, "n_replicates", 0)
    if not 0 < count * stage.width <= MOST_COUNTS or np.count_nonzero(stage.is_lonely):
        return None
    scheme = scheme_of(request.method, batch, as_keys(seed))
    (weights := scheme.weights).counts.need(stage.width)
    with request.using_threads(batch.layout):
        counts = weights.counts(Block(0, count))
    given = counts[0], weights.offset[0], weights.slope[0], NO_UNITS, NO_VALUES
    return (*given, scheme.coefficients[0] * scheme.full_scale[0]), scheme.df[0]


class OneCall:
    """A prepared design keeps one, and with it the draws."""

    def __init__(self, request: Request, layout: Layout, given: Any, df: float) -> None:
        self.request, self.layout, self.df = request, layout, float(df)
        about_mean = getattr(request.method, "center", None) == "mean"
        self.replicates = _jit.bundled(_ratio.Replicates._make([*given, about_mean]))

    @staticmethod
    def of(request: Request, batch: Batch, seed: int | None) -> "OneCall | None":
        if not is_plain(request, batch):
            return None
        is_jackknife = request.method in JACKKNIVES
        found = _deleted(batch.layout) if is_jackknife else _drawn(request, batch, seed or 0)
        return found and OneCall(request, batch.layout, *found)

    @staticmethod
    def serves(statistic: Any) -> bool:
        if type(statistic) not in KINDS or Switch.fast_paths == "never":
            return False
        is_modelled = getattr(statistic, "model", None)
        return not (statistic.y[1:] or statistic.by or statistic._name or is_modelled)

    def __call__(self, batch: Batch, statistic: Any) -> Estimates | None:
        kind, layout = KINDS[type(statistic)], batch.layout
        if layout is not self.layout:
            return None
        stage, coefficients = layout.first_stage, self.replicates.coefficients
        (name,), table = statistic.y, batch.columns.table
        y, x = table.numeric(name), table.numeric(statistic.x) if kind == "ratio" else NO_VALUES
        runs, totals = NO_UNITS if stage.runs is None else stage.runs, np.zeros((2, stage.width))
        rows = stage.unit[0], runs, layout.weights[0], y, x
        top, bottom, squares, weight = _ratio.psu_totals(*rows, totals)
        if not (1e-100 < abs(top) < 1e100 and 1e-100 < abs(bottom) < 1e100):
            return None
        mean, n = top / bottom, len(y)
        spread = squares / bottom - mean * mean
        # A large mean needs centring, and a proportion has limits of its own.
        if kind != "ratio" and not spread > 1e-4 * mean * mean:
            return None
        if kind == "mean" and not squares > top * (1 + 1e-9):
            return None
        estimate, ratio, divisor = (top, 0.0, 0.0) if kind == "total" else (mean, mean, bottom)
        deviations = np.empty((1, 1, len(coefficients)))
        # Called directly, as the replicates are bundled already.
        kernel = _ratio.ratio_replicates.dispatcher or _ratio.ratio_replicates.compiled()
        variance = kernel(self.replicates, totals, ratio, divisor, deviations[0, 0])
        if not 1e-8 * estimate * estimate < variance < 1e200:
            return None
        simple = spread / (n - 1) * {"mean": 1, "total": weight**2, "ratio": np.nan}[kind]
        found = np.array([estimate, variance, self.df, n, weight, simple]).reshape(6, 1, 1)
        support = Support(found[3], found[3], found[4], found[5], (NO, YES)[kind == "mean"], NO, NO)
        label = f"ratio({name}, {statistic.x})" if kind == "ratio" else f"{kind}({name})"
        is_drawn, about_mean = len(self.replicates.counts) > 0, self.replicates.about_mean
        source = Deviations(deviations, coefficients[None], about_mean, is_drawn, not is_drawn)
        rest = NO_FAILURES, support, source, is_drawn
        return Estimates([Output(label, label, {})], found[0], found[1], found[2], *rest)
