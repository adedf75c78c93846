"""How any range of a study's runs is computed, a batch of samples at a time."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from fastboot.arrays import Floats, Ints, Words
from fastboot.driver.request import Assembly, Bound, Outcome, Request
from fastboot.engine import Batch
from fastboot.errors import InputError, UnsuitedError
from fastboot.intervals import Limits
from fastboot.methods.bootstrap.studentized import StudentizedBootstrap
from fastboot.methods.fit import Fit
from fastboot.results.estimates import Estimates
from fastboot.results.findings import Code, Finding
from fastboot.simulation.execution.experiment import Drawn, Experiment
from fastboot.simulation.execution.fused import fill_usual
from fastboot.simulation.execution.records import RUNS, Check, Records, Span
from fastboot.statistics.base import Statistic
from fastboot.statistics.smooth import Mean

KEPT_AT_A_TIME = 4_000_000  # replicate values, where percentiles or derived quantities need them
Parts = list[tuple[Ints, Assembly]]  # some samples of a batch, by their positions in it


def compute(experiment: Experiment, span: Span, check: Check = lambda: None) -> Records:
    chains, together = experiment.chains or [experiment], []
    parts = [chain.blank(span.series, span.size) for chain in chains]

    def fill(k: int, drawn: Drawn) -> None:
        check()
        _Runs(chains[k], parts[k], drawn, check).fill(with_variances=span.series == RUNS)

    with np.errstate(all="ignore"):
        for k, chain in enumerate(chains):
            if len(left := fill_usual(chain, span, parts[k], check)) == span.size:
                together.append(k)
                continue
            for drawn in chain.draw(span, left):
                fill(k, drawn)
        for drawn in experiment.draw(span, chains=together) if together else ():
            fill(drawn.chain, drawn)
    names = (chain.name for chain in experiment.plan._chains)
    return Records.joined(dict(zip(names, parts, strict=True))) if experiment.chains else parts[0]


@dataclass
class _Runs:
    """The runs of one batch, on their way into the records."""

    experiment: Experiment
    records: Records
    drawn: Drawn
    check: Check

    def _fail(self, method: int, runs: Ints, samples: Ints, reason: str) -> None:
        self.records.note(method, Finding(Code.NO_ESTIMATE, reason), runs[samples])

    def _fit(self, samples: Ints, batch: Batch) -> tuple[Assembly, Estimates]:
        batch.check()
        assembly = Assembly(batch, self.experiment.statistics)
        return assembly, assembly.point_estimates()

    def fill(self, with_variances: bool) -> None:
        experiment, records, drawn = self.experiment, self.records, self.drawn
        attempts = drawn.batch.attempt(self._fit, partial(self._fail, -1, drawn.positions))
        for samples, batch, (assembly, found) in attempts:
            runs, align = drawn.positions[samples], self._aligner(found.labels)
            truth = drawn.truth if len(drawn.truth) == 1 else drawn.truth[samples]
            records.arrays["estimates"][runs] = align(found.estimate)
            records.arrays["truths"][runs] = truth if experiment.truth else align(truth)
            for label in set(found.labels) - set(experiment.labels):
                records.note(-1, Finding(Code.UNREPORTED, label), runs)
            for task in assembly.tasks:
                for reason, where in task.fit.log().fatal.items():
                    records.note(-1, Finding(Code.NO_ESTIMATE, reason, where), runs)
            if not with_variances:
                continue
            for remark in drawn.sampler.remarks(batch).items():
                records.note(-1, Finding(Code.CAUTION, *remark), runs)
            unpadded = cache(partial(_by_exact_shape, assembly))
            for position, request in enumerate(experiment.requests):
                began = time.thread_time()
                keys = experiment.method_keys(drawn.keys[samples], position)
                pads = batch.layout.kind in request.method._core._pads
                parts = [(np.arange(len(runs)), assembly)] if pads else unpadded()
                for members, part in _few_enough(parts, request, assembly):
                    self._apply(position, part, runs[members], keys[members])
                records.seconds[runs, position] = (time.thread_time() - began) / len(runs)
            for position, ancillary in enumerate(experiment.ancillaries):
                named = replace(batch, columns=drawn.sampler.named(batch))
                records.arrays["ancillary"][runs, position] = _ancillary(ancillary, named)

    def _apply(self, position: int, assembly: Assembly, runs: Ints, keys: Words) -> None:
        """One method, to the statistics that it suits."""
        experiment, records = self.experiment, self.records
        request, *later = experiment.requests[position:]
        holds = any(type(each.method._core) is type(request.method._core) for each in later)

        def run(bound: Bound, asked: Assembly) -> tuple[Outcome, Limits]:
            outcome = bound.run(asked, holds=holds, progress=lambda done, total: self.check())
            return outcome, outcome.estimates.limits(experiment.confidence_level, request.interval)

        def of_suited(samples: Ints, batch: Batch) -> tuple[Outcome, Limits] | None:
            def of(statistics: Sequence[Statistic]) -> tuple[Outcome, Limits]:
                bound = replace(request, statistics=statistics).bind(batch, keys[samples])
                return run(bound, Assembly(batch, statistics))

            with suppress(UnsuitedError):
                bound = request.bind(batch, keys[samples], experiment.bound.get(position))
                experiment.bound[position] = bound
                is_whole = batch is assembly.batch
                return run(bound, assembly if is_whole else Assembly(batch, request.statistics))
            suited = []
            for statistic in request.statistics:
                try:
                    of([statistic])
                    suited.append(statistic)
                except UnsuitedError as error:
                    records.note(position, Finding(Code.UNSUITED, str(error)), runs[samples])
            return of(suited) if suited else None

        attempts = assembly.batch.attempt(of_suited, partial(self._fail, position, runs))
        for samples, _, found in attempts:
            if found is not None:
                self._store(position, runs[samples], *found)

    def _store(self, position: int, runs: Ints, outcome: Outcome, limits: Limits) -> None:
        arrays, estimates = self.records.arrays, outcome.estimates
        align = self._aligner(estimates.labels)
        arrays["variances"][runs, position] = align(estimates.variance)
        arrays["lower"][runs, position], arrays["upper"][runs, position] = map(align, limits)
        if estimates.n_failed.any():
            arrays["n_failed"][runs, position] = np.nan_to_num(align(estimates.n_failed))
        for finding in outcome.findings:
            if finding.code != Code.NO_ESTIMATE:  # which is noted once, for all the methods
                self.records.note(position, finding, runs)

    def _aligner(self, found: Sequence[str]) -> Callable[[Any], Any]:
        """Generated populations may differ in their domains; an output that is absent gives NaN."""
        wanted = self.experiment.labels
        if tuple(found) == wanted:
            return lambda values: values
        position = {label: k for k, label in enumerate(found)}
        index = np.array([position.get(label, -1) for label in wanted])
        return lambda values: np.where(index < 0, np.nan, values[:, index])


def _by_exact_shape(whole: Assembly) -> Parts:
    shaped = whole.batch.by_shape(False)
    return [(at, whole if x is whole.batch else Assembly(x, whole.statistics)) for at, x in shaped]


def _few_enough(parts: Parts, request: Request, whole: Assembly) -> Iterator[tuple[Ints, Assembly]]:
    """Cut, where every replicate's value must be held."""
    core, size = request.method._core, whole.batch.n_samples
    if request.needs_deviations or isinstance(core, StudentizedBootstrap):
        n_outputs = sum(len(task.fit.outputs) for task in whole.tasks)
        width = max(getattr(core, "n_replicates", 0), whole.batch.layout.width, n_outputs)
        size = max(KEPT_AT_A_TIME // (n_outputs * width), 1)
    for members, part in parts:
        if len(members) <= size:
            yield members, part
            continue
        for some in np.array_split(np.arange(len(members)), -(-len(members) // size)):
            yield members[some], Assembly(part.batch.select(some), part.statistics)


def _ancillary(ancillary: Any, batch: Batch) -> Floats:
    layout = batch.layout
    if callable(ancillary):
        sizes = np.broadcast_to(layout.n_rows, layout.n_samples)
        samples = (batch.columns.to_dict(s, size) for s, size in enumerate(sizes))
        return np.array([float(ancillary(sample)) for sample in samples])
    if isinstance(ancillary, Statistic):
        values = Assembly(batch, [ancillary]).point_estimates().estimate
        if values.shape[1] > 1:
            raise InputError(f"An ancillary must have one output, but {ancillary!r} has several.")
        return values[:, 0]
    observed = Fit(Batch(batch.columns, layout), [Mean(ancillary)]).estimate[:, 0]
    if layout.phase2 is not None:
        first_phase = Batch(batch.columns, replace(layout, phase2=None))
        observed = Fit(first_phase, [Mean(ancillary)]).estimate[:, 0] - observed
    return np.where(np.isfinite(observed), observed, np.nan)
