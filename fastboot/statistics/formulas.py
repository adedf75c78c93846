"""Estimators as the kernels' own formulas in totals, for methods that evaluate them in a loop."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastboot.arrays import Floats, Ints
from fastboot.estimators.base import Estimator, OnDemand
from fastboot.estimators.levels import LevelTotals
from fastboot.estimators.of_totals import OfTotals
from fastboot.estimators.ranks.thresholds import BinnedShares
from fastboot.kernels import _studentized
from fastboot.statistics.quantiles import CDF
from fastboot.statistics.smooth import Correlation, Mean, Ratio, Total, Variance
from fastboot.statistics.tables import Count, Noise, Share, Table

_SERVED = Mean, Total, Ratio, Variance, Correlation, CDF, Share, Count, Table, Noise


class InTotals(NamedTuple):
    """Up to a constant term and factor, each output is `formula` of some columns' totals."""

    formula: int
    columns: Sequence[Floats | None]  # None is a column of ones
    uses: Ints  # (T, the formula's arguments)


def in_totals(estimator: Estimator) -> InTotals | None:
    """None for an estimator that is no such formula."""
    if not isinstance(estimator.statistic, _SERVED):
        return None
    each = np.arange(len(estimator.names))

    def of_indicators(is_share: bool, indicator: Sequence[np.ndarray]) -> InTotals:
        columns = OnDemand(lambda q: indicator[q - 1] * 1.0 if q else None, len(each) + 1)
        return (
            ratios(columns)
            if is_share
            else InTotals(_studentized.TOTAL, columns, each[:, None] + 1)
        )

    def ratios(columns: Sequence[Floats | None]) -> InTotals:
        return InTotals(_studentized.RATIO, columns, np.column_stack([0 * each, each + 1]))

    match estimator, estimator.statistic, estimator.summed:
        case LevelTotals(cell=cell, is_share=is_share), _, _:
            return of_indicators(is_share, OnDemand(lambda k: cell == k, len(each)))
        case BinnedShares(y=y, at=at), _, _:
            limit = estimator.domains.to_rows if at.shape[2] > 1 else np.asarray
            return of_indicators(True, OnDemand(lambda t: y <= limit(at[:, t]), len(each)))
        case OfTotals(), _, (columns, False):
            return InTotals(_studentized.TOTAL, columns, each[:, None])
        case (OfTotals(columns=columns), Ratio(), _) | (OfTotals(columns=columns), _, (_, True)):
            return ratios(columns)
        case OfTotals(columns=columns), Variance(), _:
            uses = np.column_stack([0 * each, each + 1, each + 1 + len(each)])
            return InTotals(_studentized.VARIANCE, columns, uses)
        case OfTotals(columns=columns), Correlation(), _:
            return InTotals(_studentized.CORRELATION, columns, np.arange(len(columns))[None])
    return None
