"""How any range of a study's runs is computed, a batch of samples at a time."""

import time
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fastboot.arrays import Floats, Ints, Words
from fastboot.driver.assembly import Assembly, estimates_of, point_estimates
from fastboot.driver.blind_spots import guarded_variances
from fastboot.engine.batch import Batch
from fastboot.errors import InputError, UnsuitedError
from fastboot.estimators.levels import LevelTotals
from fastboot.intervals import FOR_PROPORTIONS, Limits
from fastboot.limits import STORED
from fastboot.methods.base import Fit, Job, Method
from fastboot.methods.bootstrap.studentized import StudentizedBootstrap
from fastboot.results.estimates import Estimates
from fastboot.simulation.execution.experiment import Drawn, Experiment
from fastboot.simulation.execution.records import RUNS, Records, Span
from fastboot.statistics.base import Composite, Statistic
from fastboot.statistics.smooth import Mean

FAILED = "the run failed"
UNREPORTED = "an output that the first population lacks is not reported"
UNSUITED = "no SE, as the method does not suit a statistic"
KEPT_AT_A_TIME = 4_000_000  # replicate values, where percentiles or derived quantities need them


class _Found(NamedTuple):
    estimates: Estimates
    limits: Limits
    notes: dict[str, Any]  # how often each arose in each sample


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

    def _fit(self, samples: Ints, batch: Batch) -> tuple[Estimates, list[Fit]]:
        batch.check()
        return point_estimates(batch, self.experiment.statistics, self.shared)

    def fill(self, with_variances: bool) -> None:
        experiment, records, drawn = self.experiment, self.records, self.drawn
        for samples, batch, (found, fits) in drawn.batch.attempt(
            self._fit, self._failing(-1, drawn.positions)
        ):
            runs, align = drawn.positions[samples], self._aligner(found.labels)
            truth = drawn.truth if len(drawn.truth) == 1 else drawn.truth[samples]
            records.arrays["estimates"][runs] = align(found.estimate)
            records.arrays["truths"][runs] = truth if experiment.truth else align(truth)
            for label in set(found.labels) - set(experiment.labels):
                records.note(-1, f"{UNREPORTED}: {label}", runs, 1)
            for reason, where in _most(fit.log().fatal for fit in fits).items():
                records.note(-1, f"{FAILED}: {reason}", runs, where)
            if not with_variances:
                continue
            for position in range(len(experiment.methods)):
                began = time.thread_time()
                keys = experiment.method_keys(drawn.keys[samples], position)
                self._apply(position, batch, runs, keys, sum(fit.origin.shape[1] for fit in fits))
                records.seconds[runs, position] = (time.thread_time() - began) / len(runs)
            for position, ancillary in enumerate(experiment.ancillaries):
                named = replace(batch, columns=drawn.sampler.named(batch))
                records.arrays["ancillary"][runs, position] = _ancillary(ancillary, named)

    def _apply(self, position: int, batch: Batch, runs: Ints, keys: Words, n_outputs: int) -> None:
        methods = [each for each in self.experiment.methods if each is not None]
        method, layout = methods[position], batch.layout
        if method._core._pads(layout):
            parts = [(np.arange(len(runs)), batch)]
        else:
            parts = self.shared.get(batch) or self.shared.setdefault(
                batch, list(batch.by_shape(False))
            )
        is_derived = any(isinstance(each, Composite) for each in self.experiment.statistics)
        is_studentized = isinstance(method._core, StudentizedBootstrap)
        if is_derived or is_studentized or method._interval == "percentile":
            width = max(getattr(method._core, "n_replicates", 0), layout.width, n_outputs)
            parts = list(_at_most(max(KEPT_AT_A_TIME // (n_outputs * width), 1), parts))
        for members, part in parts:

            def variances(
                samples: Ints, batch: Batch, seeds: Words = keys[members]
            ) -> tuple[_Found | None, list[str]]:
                job = Job(
                    seeds[samples],
                    0,
                    lambda done, total: self.check(),
                    self.shared,
                    methods[position + 1 :],
                    df=self.experiment.df,
                )
                infer = partial(_infer, method, batch, job, self.experiment.confidence_level)
                return _of_suited(infer, self.experiment.statistics)

            own = runs[members]
            for samples, _, (found, refusals) in part.attempt(
                variances, self._failing(position, own)
            ):
                for refusal in refusals:
                    self.records.note(position, f"{UNSUITED}: {refusal}", own[samples], 1)
                if found is not None:
                    self._store(position, own[samples], found)

    def _store(self, position: int, runs: Ints, found: _Found) -> None:
        records, (estimates, (lower, upper), notes) = self.records, found
        align = self._aligner(estimates.labels)
        for name, values in (("variances", estimates.variance), ("lower", lower), ("upper", upper)):
            records.arrays[name][runs, position] = align(values)
        if estimates.n_failed.any():
            records.arrays["n_failed"][runs, position] = np.nan_to_num(align(estimates.n_failed))
        for text, counts in notes.items():
            records.note(position, text, runs, counts)

    def _aligner(self, found: Sequence[str]) -> Callable[[Any], Any]:
        """Generated populations may differ in their domains; an output that is absent gives NaN."""
        wanted = self.experiment.labels
        if tuple(found) == wanted:
            return lambda values: values
        position = {label: k for k, label in enumerate(found)}
        index = np.array([position.get(label, -1) for label in wanted])
        return lambda values: np.where(index < 0, np.nan, values[:, index])


def _at_most(size: int, parts: Iterable[tuple[Ints, Batch]]) -> Iterator[tuple[Ints, Batch]]:
    for members, batch in parts:
        for chosen in np.array_split(np.arange(len(members)), -(-len(members) // size)):
            yield members[chosen], batch if len(chosen) == len(members) else batch.select(chosen)


def _infer(
    method: Method, batch: Batch, job: Job, level: float, statistics: Sequence[Statistic]
) -> _Found:
    interval = method._interval
    notes: list[dict[str, Any]] = []

    def answer(part: Batch, plain: Sequence[Statistic], is_input: bool) -> Estimates:
        own = replace(job, keep=STORED.most if is_input or interval == "percentile" else 0)
        if part is not batch:  # with other plausible values, nothing that was computed holds
            own = replace(own, shared={}, later=())
        found = guarded_variances(method, part, plain, own)
        log = found.log
        notes.append(log.cautions | log.fallbacks)
        notes.append({f"a replicate failed: {why}": counts for why, counts in log.failures.items()})
        notes.append({f"no SE: {why}": where.sum(axis=1) for why, where in log.no_variance.items()})
        has_shares = any(isinstance(each, LevelTotals) for each in found.estimators)
        return estimates_of(found, job.df, with_support=has_shares or interval in FOR_PROPORTIONS)

    assembly = Assembly(answer)
    estimates = assembly(batch, statistics)
    for reasons in (*(each.notes for each in assembly.derived), estimates.doubts(interval)):
        notes.append({why: where.sum(axis=1) for why, where in reasons.items() if where.any()})
    return _Found(estimates, estimates.limits(level, interval), _most(notes))


def _most(each: Iterable[Mapping[str, Any]]) -> dict[str, Any]:
    """For each note, its highest count in any pass over the samples."""
    found: dict[str, Any] = {}
    for notes in each:
        found |= {text: np.maximum(found.get(text, 0), counts) for text, counts in notes.items()}
    return found


def _of_suited(
    infer: Callable[[Sequence[Statistic]], _Found], statistics: Sequence[Statistic]
) -> tuple[_Found | None, list[str]]:
    """What a method finds for the statistics that it suits, and why it refuses the others."""
    try:
        return infer(statistics), []
    except UnsuitedError:
        suited, refusals = [], []
    for statistic in statistics:
        try:
            infer([statistic])
            suited.append(statistic)
        except UnsuitedError as error:
            refusals.append(str(error))
    return infer(suited) if suited else None, refusals


def _defined(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, np.nan)


def _ancillary(ancillary: Any, batch: Batch) -> Floats:
    layout = batch.layout
    if callable(ancillary):
        sizes = np.broadcast_to(layout.n_rows, layout.n_samples)
        return np.array(
            [float(ancillary(batch.columns.to_dict(*pair))) for pair in enumerate(sizes)]
        )
    if isinstance(ancillary, Statistic):
        values = point_estimates(batch, [ancillary])[0].estimate
        if values.shape[1] > 1:
            raise InputError(f"An ancillary must have one output, but {ancillary!r} has several.")
        return values[:, 0]
    observed = Fit(Batch(batch.columns, layout), [Mean(ancillary)]).estimate[:, 0]
    if layout.phase2 is None:
        return _defined(observed)
    first_phase = Batch(batch.columns, replace(layout, phase2=None))
    return _defined(Fit(first_phase, [Mean(ancillary)]).estimate[:, 0] - observed)
