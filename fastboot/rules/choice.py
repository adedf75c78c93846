"""The method that is unbiased for a design and its statistics."""

from collections.abc import Sequence

from fastboot.engine.layout.layout import Layout
from fastboot.methods.balanced.quadratic import FayReplication, SuccessiveDifference
from fastboot.methods.base import LARGE_FRACTION, Method
from fastboot.methods.bootstrap.one_phase import RaoWuBootstrap
from fastboot.methods.bootstrap.two_phase import MeanAdjustedBootstrap
from fastboot.methods.jackknife.delete_one import Jackknife
from fastboot.methods.replication import Replication, SuppliedWeights
from fastboot.methods.stage_variance import reaches
from fastboot.methods.woodruff import Woodruff
from fastboot.statistics.base import Statistic
from fastboot.statistics.quantiles import Quantile

DEFAULT_REPLICATES = 2000


def default_replication(layout: Layout, statistics: Sequence[Statistic] = ()) -> Replication:
    if layout.supplied is not None:
        return SuppliedWeights(center=layout.supplied.center)
    if layout.phase2 is not None:
        if layout.is_stratified_srs:
            return MeanAdjustedBootstrap(DEFAULT_REPLICATES)
        return Jackknife(stages=default_stages(layout))
    if layout.joint is not None:
        return FayReplication()
    stages = default_stages(layout)
    of_ranks = [each for each in statistics if each._is_rank_based]
    # Successive differences move too little for ranks, except through Woodruff's method, and
    # leave later stages to a jackknife.
    is_invertible = stages == "first" and all(isinstance(each, Quantile) for each in of_ranks)
    if layout.order is not None and (not of_ranks or is_invertible):
        return SuccessiveDifference(stages=stages)
    if of_ranks:
        return RaoWuBootstrap(DEFAULT_REPLICATES, stages=stages)
    return Jackknife(stages=stages)


def default_stages(layout: Layout) -> str:
    """Every stage that adds to the variance, unless one that adds little cannot be estimated."""
    later = list(zip(layout.stages, reaches(layout), strict=False))[1:]
    is_refused = layout.lonely_psu == "fail" and any(
        (stage.is_lonely & (reach > 0)).any() for stage, reach in later
    )
    if not later or (is_refused and later[0][1].max() <= LARGE_FRACTION):
        return "first"
    return "all"


def default_method(layout: Layout, statistics: Sequence[Statistic]) -> Method:
    """`default_replication`, but quantiles go through Woodruff's method where that covers better.

    The jackknife is not consistent for them. Rao and Wu's rescaling breaks ties in the cumulated
    weights towards the estimate, so it is kept only for replicates and for other statistics.
    """
    method = default_replication(layout, statistics)
    is_quantile = [isinstance(each, Quantile) for each in statistics]
    if any(is_quantile) and isinstance(method, RaoWuBootstrap):
        of_shares = default_replication(layout) if all(is_quantile) else method
        return Woodruff(of_shares, form="bounded", replicates=method)
    if any(is_quantile) and isinstance(method, FayReplication | SuccessiveDifference):
        return Woodruff(method, form="bounded")
    return Woodruff(method) if any(is_quantile) and isinstance(method, Jackknife) else method
