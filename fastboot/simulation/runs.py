"""How any range of a study's runs is computed, a batch of samples at a time."""

import time
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fastboot.arrays import Floats, Ints, Words
from fastboot.engine.batch import Batch
from fastboot.errors import InputError, UnsuitedError
from fastboot.estimation.report import describe_outputs
from fastboot.methods.base import Fit, Job, Method, Variances, critical_values
from fastboot.methods.blind_spots import guarded_variances
from fastboot.simulation.experiment import Drawn, Experiment
from fastboot.simulation.records import RUNS, Records, Span
from fastboot.statistics.base import Estimator, Statistic
from fastboot.statistics.smooth import Mean

FAILED = "the run failed"
UNREPORTED = "an output that the first population lacks is not reported"
UNSUITED = "no SE, as the method does not suit a statistic"


def compute(
    experiment: Experiment, span: Span, check: Callable[[], None] = lambda: None
) -> Records:
    """`check` is called often, and may raise to stop the work."""
    records = experiment.blank(span.series, span.size)
    with np.errstate(all="ignore"):
        for drawn in experiment.draw(span):
            check()
            _Runs(experiment, records, drawn, check).fill(with_variances=span.series == RUNS)
    return records


class _Runs:
    """The runs of one batch, on their way into the records."""

    def __init__(
        self, experiment: Experiment, records: Records, drawn: Drawn, check: Callable[[], None]
    ) -> None:
        self.experiment, self.records, self.drawn, self.check = experiment, records, drawn, check
        self.shared: dict[Hashable, Any] = {}

    def _failing(self, method: int, runs: Ints) -> Callable[[Ints, str], None]:
        return lambda samples, reason: self.records.note(
            method, f"{FAILED}: {reason}", runs[samples], 1
        )

    def _fit(self, samples: Ints, batch: Batch) -> Fit:
        batch.check()
        return Fit.plain(batch, self.experiment.statistics, self.shared)

    def fill(self, with_variances: bool) -> None:
        experiment, records, drawn = self.experiment, self.records, self.drawn
        for samples, batch, fit in drawn.batch.attempt(
            self._fit, self._failing(-1, drawn.positions)
        ):
            runs, align = drawn.positions[samples], self._aligner(fit.estimators)
            truth = drawn.truth if len(drawn.truth) == 1 else drawn.truth[samples]
            records.arrays["estimates"][runs] = align(_defined(fit.estimate))
            records.arrays["truths"][runs] = truth if experiment.truth else align(truth)
            for label in set(describe_outputs(fit.estimators)[0]) - set(experiment.labels):
                records.note(-1, f"{UNREPORTED}: {label}", runs, 1)
            for reason, where in fit.log().fatal.items():
                records.note(-1, f"{FAILED}: {reason}", runs, where)
            if not with_variances:
                continue
            for position in range(len(experiment.methods)):
                began = time.thread_time()
                self._apply(
                    position, batch, runs, experiment.method_keys(drawn.keys[samples], position)
                )
                records.seconds[runs, position] = (time.thread_time() - began) / len(runs)
            for position, ancillary in enumerate(experiment.ancillaries):
                named = replace(batch, columns=drawn.sampler.named(batch))
                records.arrays["ancillary"][runs, position] = _ancillary(ancillary, named)

    def _apply(self, position: int, batch: Batch, runs: Ints, keys: Words) -> None:
        methods = [each for each in self.experiment.methods if each is not None]
        method, layout = methods[position], batch.layout
        if method._core._pads(layout):
            parts = [(np.arange(len(runs)), batch)]
        else:
            parts = self.shared.get(batch) or self.shared.setdefault(
                batch, list(batch.by_shape(False))
            )
        for members, part in parts:

            def variances(
                samples: Ints, batch: Batch, seeds: Words = keys[members]
            ) -> tuple[Variances | None, list[str]]:
                job = Job(
                    seeds[samples],
                    0,
                    lambda done, total: self.check(),
                    self.shared,
                    methods[position + 1 :],
                )
                return _of_suited(method, batch, self.experiment.statistics, job)

            own = runs[members]
            for samples, _, (found, refusals) in part.attempt(
                variances, self._failing(position, own)
            ):
                for refusal in refusals:
                    self.records.note(position, f"{UNSUITED}: {refusal}", own[samples], 1)
                if found is not None:
                    self._store(position, own[samples], found)

    def _store(self, position: int, runs: Ints, found: Variances) -> None:
        records, align, log = self.records, self._aligner(found.estimators), found.log
        lower, upper = _limits(found, self.experiment.confidence_level)
        for name, values in (("variances", found.variance), ("lower", lower), ("upper", upper)):
            records.arrays[name][runs, position] = align(values)
        if found.n_failed is not None and found.n_failed.any():
            records.arrays["n_failed"][runs, position] = np.nan_to_num(align(found.n_failed))
        notes: dict[str, Any] = log.cautions | log.fallbacks
        notes |= {
            f"a replicate failed: {reason}": counts for reason, counts in log.failures.items()
        }
        notes |= {
            f"no SE: {reason}": where.sum(axis=1) for reason, where in log.no_variance.items()
        }
        for text, counts in notes.items():
            records.note(position, text, runs, counts)

    def _aligner(self, estimators: Sequence[Estimator]) -> Callable[[Any], Any]:
        """Generated populations may differ in their domains; an output that is absent gives NaN."""
        found, wanted = describe_outputs(estimators)[0], self.experiment.labels
        if tuple(found) == wanted:
            return lambda values: values
        position = {label: k for k, label in enumerate(found)}
        index = np.array([position.get(label, -1) for label in wanted])
        return lambda values: np.where(index < 0, np.nan, values[:, index])


def _of_suited(
    method: Method, batch: Batch, statistics: Sequence[Statistic], job: Job
) -> tuple[Variances | None, list[str]]:
    """The variances of the statistics that the method suits, and why it refuses the others."""
    try:
        return guarded_variances(method, batch, statistics, job), []
    except UnsuitedError:
        suited, refusals = [], []
    for statistic in statistics:
        try:
            method._variances(batch, [statistic], job)
            suited.append(statistic)
        except UnsuitedError as error:
            refusals.append(str(error))
    return guarded_variances(method, batch, suited, job) if suited else None, refusals


def _defined(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, np.nan)


def _limits(found: Variances, confidence_level: float) -> tuple[Floats, Floats]:
    reach = critical_values(confidence_level, found.df)[:, None] * np.sqrt(found.variance)
    lower, upper = found.estimate - reach, found.estimate + reach
    for outputs, interval in found.intervals:
        lower[:, outputs], upper[:, outputs] = interval(confidence_level)
    return lower, upper


def _ancillary(ancillary: Any, batch: Batch) -> Floats:
    layout = batch.layout
    if callable(ancillary):
        sizes = np.broadcast_to(layout.n_rows, layout.n_samples)
        return np.array(
            [float(ancillary(batch.columns.to_dict(*pair))) for pair in enumerate(sizes)]
        )
    if isinstance(ancillary, Statistic):
        values = _defined(Fit(batch, [ancillary]).estimate)
        if values.shape[1] > 1:
            raise InputError(f"An ancillary must have one output, but {ancillary!r} has several.")
        return values[:, 0]
    observed = Fit(Batch(batch.columns, layout), [Mean(ancillary)]).estimate[:, 0]
    if layout.phase2 is None:
        return _defined(observed)
    first_phase = Batch(batch.columns, replace(layout, phase2=None))
    return _defined(Fit(first_phase, [Mean(ancillary)]).estimate[:, 0] - observed)
