"""The method that is unbiased for a design and its statistics."""

from collections.abc import Sequence

from fastboot.engine.layout import Layout
from fastboot.methods.base import (
    Method,
)
from fastboot.methods.bootstraps import RaoWuBootstrap
from fastboot.methods.jackknife import Jackknife
from fastboot.methods.replication import Replication, SuppliedWeights
from fastboot.methods.two_phase_bootstraps import MeanAdjustedBootstrap
from fastboot.methods.woodruff import Woodruff
from fastboot.statistics.base import Statistic
from fastboot.statistics.quantiles import Quantile

DEFAULT_REPLICATES = 2000


def default_replication(layout: Layout, statistics: Sequence[Statistic] = ()) -> Replication:
    if layout.supplied is not None:
        return SuppliedWeights(center=layout.supplied.center)
    if layout.phase2 is not None:
        return (
            MeanAdjustedBootstrap(DEFAULT_REPLICATES) if layout.is_stratified_srs else Jackknife()
        )
    if any(statistic._is_rank_based for statistic in statistics):
        return RaoWuBootstrap(DEFAULT_REPLICATES)
    return Jackknife()


def default_method(layout: Layout, statistics: Sequence[Statistic]) -> Method:
    """`default_replication`, but a jackknife reaches quantiles through Woodruff's method."""
    method = default_replication(layout, statistics)
    if isinstance(method, Jackknife) and any(isinstance(each, Quantile) for each in statistics):
        return Woodruff(method)
    return method
