"""Formulas in totals under the textbook jackknife and bootstraps, by one kernel with no replicates.

It serves samples that are given, here, and draws a study's own: see simulation/execution/fused.py.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np

from fastboot.adjustments.calibration import ToTotals
from fastboot.arrays import NO_INDEX, ONES, Floats, Ints, Words, only, order_by, pick, times
from fastboot.engine import Batch, Scheme, pays
from fastboot.engine.weights.base import Fixed, Textbook
from fastboot.estimators.base import Estimator
from fastboot.kernels import _collapsed, _draws, _formulas, _fused, _fused_bootstrap
from fastboot.methods.base import Job, Task
from fastboot.methods.fit import Fit, Variances
from fastboot.methods.replication import replicated
from fastboot.rules.table import Fact
from fastboot.seeds import LATER_STAGES, OWN_DRAWS, derive
from fastboot.statistics.base import Statistic

Draws = _collapsed.Draws
Frame = _collapsed.Frame
Replicates = _fused_bootstrap.Replicates
Pass = tuple[Frame, Draws, _fused.Outputs]
Calibrated = tuple[Sequence[Floats], Floats]  # P variables (S, n), and their known totals (S, P)

MOST_COLUMNS = 48  # beyond which cells are better totalled as groups
NO_KEYS = np.empty(0, np.uint64)
TAKE_ALL = Draws(NO_KEYS, NO_KEYS, NO_INDEX)
UNCALIBRATED: Calibrated = (), ONES


def is_in_totals(statistic: Statistic) -> bool:
    return not {Fact.NOT_IN_TOTALS, Fact.MODEL, Fact.EXPORTED} & {*statistic._facts}


def calibration_of(batch: Batch) -> Calibrated | None:
    """None unless its only adjustment, if any, is a small linear calibration to known totals."""
    if not batch.adjustments:
        return UNCALIBRATED
    step, *others = batch.adjustments
    if others or not isinstance(step, ToTotals) or step.equal_within or step._known.errors:
        return None
    variables, goals, _ = step._encoded(batch.columns, batch.layout, batch.before(0).kept[1])
    is_linear = step.bounds is None and (step.distance == "linear" or variables.is_partition)
    if not (is_linear and variables.n_indicators and variables.size**2 < 2 * MOST_COLUMNS):
        return None
    # Each margin after the first has one level too many.
    kept = np.delete(np.arange(variables.size), np.cumsum(variables.margin_sizes, dtype=int)[:-1])
    columns = list(variables.columns(batch.columns.n_rows))
    return [columns[k] for k in kept], goals[:, 0, kept]


def suits(frame: Frame, textbook: Textbook) -> bool:
    if textbook.kind == "jackknife":
        return textbook.corrects or not (frame.is_unequal or (frame.probability == 1).any())
    return not frame.is_unequal and (textbook.kind == "rao-wu" or textbook.n_stages == 1)


def under(frame: Frame, textbook: Textbook) -> Frame:
    """As the method sees it."""
    probability = frame.probability if textbook.corrects else 0 * frame.probability
    return frame._replace(probability=probability, n_stages=textbook.n_stages)


def fits(estimator: Estimator, frame: Frame, calibrated: Calibrated) -> bool:
    """Whether the kernels take it. Calibration and unequal probabilities would couple domains."""
    size, n_columns = len(calibrated[0]), len(estimator.in_totals().columns)
    has_domains = estimator.domains.group is not None
    is_small = n_columns * max(size, 1) + size * (size + 1) // 2 <= MOST_COLUMNS
    return is_small and not (has_domains and (size or frame.is_unequal))


def outputs_of(
    estimator: Estimator, calibrated: Calibrated, weights: Floats, order: Ints | None
) -> _fused.Outputs:
    """For the rows in an `order` (S, n), in which their `weights` are given."""
    terms, (x, known) = estimator.in_totals(), calibrated
    columns, uses = list(terms.columns), terms.uses
    if x:
        products = [a * b for a, b in combinations_with_replacement(x, 2)]
        columns = products + [times(each, column) for column in columns for each in x]
        uses = uses + len(columns) + len(x)
    values = np.empty((len(columns), estimator.sample.n_samples, weights.shape[1]))
    for out, column in zip(values, columns, strict=True):
        np.multiply(weights, 1.0 if column is None else pick(column, order), out=out)
    uses = uses.take(np.arange(_formulas.MOST_TOTALS), axis=1, mode="clip")
    return _fused.Outputs(values, terms.formula, uses, known)


def in_domains(frame: Frame, estimator: Estimator, order: Ints | None) -> Frame:
    group = estimator.domains.group
    return frame._replace(group=NO_INDEX if group is None else pick(group, order))


def results_for(estimator: Estimator, n_samples: int, depth: int = 2) -> tuple[Floats, Ints]:
    """Room for what a kernel gives: (depth, S, T, G), and the counts (S, G, N_COUNTS)."""
    n_domains = estimator.domains.count
    counts = np.empty((n_samples, n_domains, _collapsed.N_COUNTS), np.int64)
    return np.empty((depth, n_samples, len(estimator.names), n_domains)), counts


def replicates_of(scheme: Scheme, seeds: Words, about_mean: bool) -> Replicates | None:
    if (textbook := scheme.textbook) is None or textbook.kind == "jackknife":
        return None
    streams = [derive(seeds, LATER_STAGES + d) if d else seeds for d in range(textbook.n_stages)]
    keys = np.array([derive(each, OWN_DRAWS) for each in streams])
    is_bernoulli = textbook.kind == "bernoulli"
    return Replicates(keys, scheme.n_replicates, is_bernoulli, about_mean, _draws.tallies())


def run(
    estimator: Estimator, request: Pass, replicates: Replicates | None, n_samples: int
) -> tuple[Floats, Floats, Ints]:
    """Estimates and variances (S, T, G), and the domains' counts. NaN marks an unusual sample."""
    found, counts = results_for(estimator, n_samples)
    if replicates is None:
        _fused.jackknife(*request, found, counts)
    else:
        _fused_bootstrap.bootstrap(*request, replicates, found, counts)
    (estimate, variance), terms = found, estimator.in_totals()
    if terms.formula == _formulas.VARIANCE:
        n_rows = counts[:, None, :, _collapsed.ROWS]
        estimate *= (scale := terms.unit * n_rows / (n_rows - 1))
        variance *= scale**2
    estimate += terms.origin
    return estimate, variance, counts


def _as_frame(batch: Batch, n_stages: int) -> tuple[Frame, Ints | None]:
    """With the order of the rows, unless they are the PSUs, in order."""
    layout, first = batch.layout, batch.layout.first_stage
    last = layout.stages[n_stages - 1]
    order, ends = None, NO_INDEX
    if n_stages > 1 or layout.is_padded or not np.array_equal(last.unit, last.numbers):
        order, ends = order_by(only(layout.is_live, last.unit), last.width)
    offsets = pick(ends, last.bounds) if n_stages > 1 else ends
    offsets = offsets if n_stages > 1 or layout.is_clustered.any() else NO_INDEX
    fraction = np.where(last.size > 0, last.fraction, 1.0) if n_stages > 1 else ONES
    psus = first.bounds, first.size, first.probability, offsets, np.diff(offsets), fraction
    return Frame(*psus, NO_INDEX, first.unequal is not None, n_stages, layout.width), order


@replicated.fast_path
def given_samples(task: Task, job: Job, about_mean: bool) -> Variances | None:
    scheme, batch, layout = job.bound, task.batch, task.batch.layout
    textbook, statistics = scheme.textbook, task.statistics
    # One sample's bootstrap is better shared out between threads, and its replicates kept.
    needs_replicates = job.must_keep or (job.keep if scheme.is_bootstrap else about_mean)
    if textbook is None or needs_replicates or not all(map(is_in_totals, statistics)):
        return None
    stages = layout.stages[: textbook.n_stages]
    samplings = [stage.sampling for stage in stages]
    if samplings[0] == "poisson" or samplings[1:] not in ([], ["srs"]):
        return None
    if len(stages) > 1 and (stages[1].n_units < layout.n_rows).all():
        return None
    n_values = sum(each._least_outputs(batch.columns) for each in statistics) * scheme.n_replicates
    if not pays(n_values > job.keep) or (calibrated := calibration_of(batch)) is None:
        return None
    frame, order = _as_frame(batch, len(stages))
    if not suits(frame, textbook):
        return None
    fit = Fit(batch, statistics, replace(scheme, weights=Fixed(layout.base, layout.n_samples)))
    if not all(fits(estimator, frame, calibrated) for estimator in fit.estimators):
        return None
    frame, weights, variances = under(frame, textbook), pick(layout.base, order), []
    replicates = replicates_of(scheme, scheme.seeds, about_mean)
    for estimator in fit.estimators:
        outputs = outputs_of(estimator, calibrated, weights, order)
        request = in_domains(frame, estimator, order), TAKE_ALL, outputs
        _, variance, _ = run(estimator, request, replicates, layout.n_samples)
        variances.append(estimator.by_output(variance))
    variance = np.hstack(variances)
    ends_in_rows = len(stages) == 1 or stages[1].n_units == layout.n_rows
    is_usual = np.isfinite(variance).all(axis=1) & ends_in_rows
    if not is_usual.all():
        found = replicated.function(task, job, about_mean)
        found.estimate[is_usual] = fit.estimate[is_usual]
        found.variance[is_usual] = variance[is_usual]
        return found
    job.progress(scheme.n_replicates, scheme.n_replicates)
    found = Variances(fit, variance, scheme.df)
    found.has_percentiles = scheme.is_bootstrap
    return found
