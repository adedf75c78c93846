"""A last guard against an SE of zero that is only the method's blindness.

A variance of zero is right for a constant, a controlled total or a census. It is wrong where the
fit is exact whatever the data: a post-stratum of one row, one respondent, a domain inside one PSU
of supplied weights. To tell the two apart, y is replaced by noise. If that has no variance either,
the method cannot see one.
"""

from dataclasses import replace

import numpy as np

from fastboot import limits
from fastboot.arrays import Flags
from fastboot.engine import Batch
from fastboot.estimators.assisted.models import LogisticModel
from fastboot.estimators.base import Estimator
from fastboot.estimators.of_totals import LevelTotals
from fastboot.intervals import is_rounding
from fastboot.methods.base import Job, Method, Task
from fastboot.methods.fit import Variances
from fastboot.rules.table import Fact
from fastboot.seeds import as_keys, uniforms
from fastboot.statistics.base import Statistic
from fastboot.statistics.regression import Regression
from fastboot.statistics.smooth import Mean, Total
from fastboot.statistics.tables import Count, Noise

BLIND = (
    "the method would give 0 whatever the data, as where a cell, class or domain lies in one PSU"
)
UNDERFLOW = f"it is below the limit of {limits.LEAST_SE:g}, so rescale the data"


def guarded_variances(method: Method, task: Task, job: Job) -> Variances:
    found = method._variances(task, job)
    if not found.variance.min() > limits.LEAST_SE**2:
        # Beside an estimate of ordinary size, so small a variance is a true 0.
        is_tiny = (found.estimate != 0) & (abs(found.estimate) < 1e15 * limits.LEAST_SE)
        found.withhold(UNDERFLOW, is_tiny & (found.variance <= limits.LEAST_SE**2))
    is_flat = is_rounding(found.variance, found.estimate)
    if not (is_flat.any() and method._core._takes_any_statistic):
        return found
    is_blind = np.zeros_like(is_flat)
    for estimator, outputs in found.fit.parts:
        n_sampled = found.sample.sampled_rows(estimator.domains.terms([None]))
        is_sampled = estimator.by_output(n_sampled > 0)
        if isinstance(estimator, LevelTotals):  # a cell with no rows, or all, has no variance
            values = found.estimate[:, outputs]
            is_sampled = is_sampled & (values != 0) & ((values != 1) | (not estimator.is_share))
        is_exported = Fact.EXPORTED in estimator.statistic._facts
        if (is_flat[:, outputs] & is_sampled).any() and not is_exported:
            blind = _probe(method._core, task.batch, estimator, job)
            repeats = is_sampled.shape[1] // blind.shape[1]
            is_blind[:, outputs] = is_sampled & np.tile(blind, repeats)
    found.withhold(BLIND, is_flat & is_blind)
    return found


def _probe(method: Method, batch: Batch, estimator: Estimator, job: Job) -> Flags:
    probe: Statistic
    if isinstance(estimator, LevelTotals):
        probe = Noise(estimator)
    else:
        batch, probe = _on_noise(batch, estimator.statistic)
    found = method._variances(Task(batch, [probe]), Job(job.bound, progress=job.progress))
    return is_rounding(found.variance, found.estimate) | np.isnan(found.variance)


def _on_noise(batch: Batch, statistic: Statistic) -> tuple[Batch, Statistic]:
    columns = batch.columns
    y = columns.table.actual(statistic.y[0])
    name = y if any(each._imputes == y for each in batch.adjustments) else "\0noise"
    is_known = np.isfinite(columns.numeric(y))
    noise = np.where(is_known, 1 + uniforms(as_keys(0), columns.n_rows), np.nan)
    if isinstance(statistic, Regression):
        probe: Statistic = statistic._changed(y=(name,), family="linear")
    else:
        model = statistic.model if isinstance(statistic, Mean | Total) else None
        kind = Total if isinstance(statistic, Total | Count) else Mean
        model = None if isinstance(model, LogisticModel) else model
        dropna = statistic.dropna or Fact.OWN_RESPONSE in statistic._facts  # it keeps its gaps
        probe = kind(name, model=model, by=statistic.by, dropna=dropna)
    return replace(batch, columns=columns.override(name, noise)), probe
