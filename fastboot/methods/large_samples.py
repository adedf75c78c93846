"""The default where a jackknife, with its replicate for each unit, would take quadratic time."""

from collections.abc import Sequence

from fastboot.engine.batch import Batch
from fastboot.estimators.assisted.models import LogisticModel
from fastboot.methods.base import Method
from fastboot.methods.bootstrap.one_phase import RaoWuBootstrap
from fastboot.methods.bootstrap.two_phase import TwoPhaseBootstrap
from fastboot.methods.jackknife.delete_one import Jackknife
from fastboot.methods.stage_variance import stages_seen
from fastboot.rules.choice import DEFAULT_REPLICATES
from fastboot.statistics.base import Statistic
from fastboot.statistics.custom import Custom
from fastboot.statistics.smooth import Mean, Total

MANY_UNITS = 5000
MANY_GROUPS = 100  # domains, or cells that cross strata: every replicate visits them all


def in_linear_time(default: Method, batch: Batch, statistics: Sequence[Statistic]) -> Method:
    """The `default` method, with a bootstrap for a jackknife that the request has outgrown."""
    core, layout = default._core, batch.layout
    if not isinstance(core, Jackknife):
        return default
    if not _is_quadratic(batch, statistics, stages_seen(layout, core.stages)):
        return default
    method: Method = RaoWuBootstrap(DEFAULT_REPLICATES, stages=core.stages)
    if layout.phase2 is not None:
        stages = core.stages if len(layout.stages) > 1 else "all"
        method = TwoPhaseBootstrap(DEFAULT_REPLICATES, stages=stages)
    return method if default is core else default._changed(method=method)


def _is_quadratic(batch: Batch, statistics: Sequence[Statistic], n_stages: int) -> bool:
    layout = batch.layout
    phase = layout.phase2
    if layout.stages[n_stages - 1].n_units.max() <= MANY_UNITS:
        return False
    if phase is not None and phase.n_cells > MANY_GROUPS:
        is_simple = phase.probability is None and layout.first_stage.unequal is None
        if not (is_simple and n_stages == 1 and layout.has_nested_cells.all()):
            return True
    return any(each._visits_rows for each in batch.adjustments) or any(
        _visits_rows(each) or _n_domains(batch, each) > MANY_GROUPS for each in statistics
    )


def _visits_rows(statistic: Statistic) -> bool:
    """Whether each replicate must, because the statistic is no function of totals."""
    model = getattr(statistic, "model", None)
    if isinstance(statistic, Mean | Total):
        return isinstance(model, LogisticModel)
    return (
        model is not None
        or isinstance(statistic, Custom)
        or getattr(statistic, "_visits_rows", False)
    )


def _n_domains(batch: Batch, statistic: Statistic) -> int:
    return len(batch.columns.labels(statistic.by, None).levels) if statistic.by else 1
