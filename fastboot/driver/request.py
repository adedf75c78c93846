"""How every request is answered, for `estimate`, `each=`, `simulate` and export alike.

1. Check it against the table of rules.
2. Bind all that depends on the samples' structure alone.
3. Run it on their values.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from itertools import count, groupby
from typing import Any, NamedTuple

import numpy as np

from fastboot import checks, limits
from fastboot.arrays import Floats, Words
from fastboot.data.columns import aliased
from fastboot.driver import fast_paths  # noqa: F401  (which puts them in use)
from fastboot.driver.blind_spots import guarded_variances
from fastboot.driver.prepared import scheme_of
from fastboot.engine import Batch, Layout, Notes, refuse
from fastboot.errors import InputError
from fastboot.estimators.base import renamed
from fastboot.frozen import lazy
from fastboot.intervals import FOR_PROPORTIONS
from fastboot.kernels import _jit
from fastboot.methods.base import Job, Method, Task
from fastboot.methods.fit import Deviations, Fit, Pieces, Variances
from fastboot.methods.freedom import Df, Reach, check_df
from fastboot.methods.replication import Replication, in_pieces
from fastboot.methods.support import Support, support_of
from fastboot.results.compound import Joined, derive, pooled
from fastboot.results.estimates import Estimates
from fastboot.results.findings import Code, Finding, of_outputs, of_variances
from fastboot.results.origin import Origin
from fastboot.rules.choice import check, chosen
from fastboot.seeds import Rng, resolve_seed
from fastboot.statistics.base import Composite, Derived, Statistic, leaves
from fastboot.threads import resolve_threads

DEFAULT_SEED = 0
SMALL_JOB = 200_000  # rows x replicates below which waking other threads costs more than it saves
Asked = Sequence[Statistic]
# Estimates a task. The flag says that something will be derived from it at once.
Answer = Callable[[Task, bool], Estimates]


def check_statistics(argument: str, value: Any) -> tuple[Statistic, ...]:
    """One, several, or {name: statistic}."""
    if not isinstance(value, Mapping):
        return checks.instances(argument, value, Statistic, "Mean('y'), or a list or dict of such")
    found = zip(value, check_statistics(argument, list(value.values())), strict=True)
    return tuple(each._changed(_name=checks.text("A statistic's name", x)) for x, each in found)


class Assembly:
    """Statistics of a batch. Its tasks are kept, so that one method's fits serve the next."""

    def __init__(self, batch: Batch, statistics: Asked) -> None:
        self.batch, self.statistics, self.tasks = batch, statistics, list[Task]()

    def __call__(self, answer: Answer) -> tuple[Estimates, list[Estimates]]:
        """With every step by which they were derived or pooled, for its `notes`."""
        self.answer, self.steps, self.positions = answer, list[Estimates](), count()
        return self._joined(self.batch, self.statistics, False), self.steps

    def point_estimates(self) -> Estimates:
        """With no variance, but derived and pooled in the same way."""

        def answer(task: Task, is_input: bool) -> Estimates:
            values = np.where(np.isfinite(task.fit.estimate), task.fit.estimate, np.nan)
            nothing = np.zeros(values.shape), np.empty((*values.shape, 0))
            return without_method(task.fit, values, *nothing)

        return self(answer)[0]

    def _joined(self, batch: Batch, statistics: Asked, is_input: bool) -> Estimates:
        parts = []
        for is_composite, run in groupby(statistics, lambda each: isinstance(each, Composite)):
            if is_composite:
                parts += [self._composite(batch, each, is_input) for each in run]
                continue
            if (position := next(self.positions)) == len(self.tasks):
                self.tasks.append(Task(batch, list(run)))
            parts.append(self.answer(self.tasks[position], is_input))
        return parts[0] if len(parts) == 1 else Joined(parts)

    def _composite(self, batch: Batch, statistic: Any, is_input: bool) -> Estimates:
        inner = [statistic.statistic]
        if isinstance(statistic, Derived):
            found = derive(self._joined(batch, inner, True), statistic.derivation)
        else:
            n_draws = len(statistic._draws)
            tables = (aliased(batch.columns, statistic.columns, j) for j in range(n_draws))
            draws = [self._joined(replace(batch, columns=x), inner, is_input) for x in tables]
            found = pooled(draws, first_only=statistic.variance_from == "first")
        if statistic._name:
            found.outputs = renamed(found.outputs, statistic._name)
        self.steps.append(found)
        return found


def without_method(fit: Fit, estimate: Floats, variance: Floats, terms: Floats) -> Estimates:
    zeros = np.zeros(estimate.shape, np.int64)
    rest = zeros + np.inf, zeros, Support.blank(zeros.shape), Deviations(terms)
    return in_order(Estimates(fit.outputs, estimate, variance, *rest), fit)


def in_order(estimates: Estimates, fit: Fit) -> Estimates:
    return estimates if fit.order is None else estimates.take(fit.order)


@dataclass(frozen=True, eq=False)
class Request:
    statistics: Asked
    method: Method
    df: Df = None
    threads: int | None = None
    in_study: bool = False  # which needs no advice, and no design effects
    is_default: bool = False  # no method was named
    origin: Origin | None = None  # of a result, which may compute more later

    @staticmethod
    def of(batch: Batch, statistics: Any, method: Any, df: Any, threads: Any) -> "Request":
        """From a user's arguments, with the method that `batch` gets by default."""
        statistics, df = check_statistics("statistics", statistics), check_df("df", df)
        used = chosen(method, batch, leaves(statistics))
        return Request(statistics, used, df, threads, is_default=method is None)

    @lazy
    def interval(self) -> str | None:
        return self.method.interval or self.method._core.interval

    @property
    def needs_deviations(self) -> bool:
        is_derived = any(isinstance(statistic, Composite) for statistic in self.statistics)
        return is_derived or self.interval == "percentile"

    def seed(self, rng: Rng) -> int | None:
        """Fixed where none is given and no random method was asked for; None if none is needed."""
        is_random = self.method._core._is_random or getattr(self.method, "replicates", None)
        if rng is None and (self.is_default or not is_random):
            return DEFAULT_SEED if is_random else None
        return resolve_seed(rng)

    def bind(self, batch: Batch, seeds: Words, earlier: "Bound | None" = None) -> "Bound":
        """What was checked and bound `earlier` holds for any batch with the same layout."""
        layout, core = batch.layout, self.method._core
        if self.origin is not None and self.origin.seals:
            self.origin.check()
        with np.errstate(all="ignore"):
            if earlier is not None and earlier.layout is layout:
                if not core._is_random:
                    return earlier
                cautions = earlier.cautions
            else:
                cautions = check(self.method, batch, leaves(self.statistics), not self.in_study)
                layout.check_lonely()
            return Bound(self, layout, seeds, cautions, scheme_of(core, batch, seeds))

    def using_threads(self, layout: Layout) -> AbstractContextManager[None]:
        n_replicates = getattr(self.method._core, "n_replicates", min(layout.width, 100))
        count, work = resolve_threads(self.threads), layout.n_samples * layout.width * n_replicates
        return _jit.using_threads(1 if self.threads is None and work < SMALL_JOB else count)


class Outcome(NamedTuple):
    estimates: Estimates
    findings: list[Finding]
    passes: list[Variances]  # the method's own answer to each task


@dataclass(frozen=True, eq=False)
class Bound:
    request: Request
    layout: Layout
    seeds: Words
    cautions: Notes  # from the table of rules
    scheme: Any  # what the method's `_bind` gave

    def run(self, assembly: Assembly, keep: int = 0, **options: Any) -> Outcome:
        """Deviations are kept if they are needed, or at most `keep`. `options` are a `Job`'s."""
        request, passes = self.request, list[Variances]()
        findings = [Finding(Code.CAUTION, *caution) for caution in self.cautions.items()]

        def answer(task: Task, is_input: bool) -> Estimates:
            must_keep = request.interval == "percentile" or (is_input and not self._divides(task))
            passes.append(found := self._variances(task, keep, must_keep, **options))
            findings.extend(of_variances(found, found.fit.outputs))
            return self._estimates(task, found)

        with request.using_threads(self.layout), np.errstate(all="ignore"):
            estimates, steps = assembly(answer)
            for step in steps:
                findings += of_outputs(Code.DOUBT, step.notes, step.outputs)
            if doubts := estimates.doubts(request.interval):
                findings += of_outputs(Code.DOUBT, doubts, estimates.outputs)
        return Outcome(estimates, findings, passes)

    def answer(self, batch: Batch, keep: int = 0, **options: Any) -> Outcome:
        """`run`, but a sample that has no estimate is refused."""
        outcome = self.run(Assembly(batch, self.request.statistics), keep, **options)
        fatal = [each for each in outcome.findings if each.code == Code.NO_ESTIMATE]
        refuse({str(finding.in_words("one")): finding.counts for finding in fatal})
        return outcome

    def _divides(self, task: Task) -> bool:
        """Whether its deviations can be had in `Pieces`."""
        method, is_alone = self.request.method, not task.batch.columns.is_drawn
        if not (isinstance(method, Replication) and is_alone and self.scheme.by_unit):
            return False
        if self.scheme.is_bootstrap or method.center == "mean":
            return False
        is_imputed = any(step._imputes for step in task.batch.adjustments)
        return not (is_imputed or self.layout.lonely_psu == "average")

    def _variances(self, task: Task, keep: int, must_keep: bool, **options: Any) -> Variances:
        keep = limits.STORED.most // self.layout.n_samples if must_keep else keep
        job = Job(self.scheme, self.request.df, keep, must_keep, **options)
        return guarded_variances(self.request.method, task, job)

    def _estimates(self, task: Task, found: Variances) -> Estimates:
        request, fit = self.request, found.fit
        needs_support = not request.in_study or any(
            (request.interval or output.interval) in FOR_PROPORTIONS for output in fit.outputs
        )
        # A result may be pickled, so it holds what can be bound again, and no scheme.
        held = request, task.batch, task.statistics, self.seeds
        again: Any = partial(_deviations, *held)
        if found.deviations is None and self._divides(task):
            again = Pieces(partial(pieces_of, *held))
        shape = found.estimate.shape
        support = support_of(fit.estimators) if needs_support else Support.blank(shape)
        own = found.estimate, found.variance, found.dfs(request.df), found.n_failed, support
        rest = found.deviations or again, found.has_percentiles, found.intervals
        reach = None if found.outside else Reach.of(fit.estimators, found.df, request.df)
        return in_order(Estimates(fit.outputs, *own, *rest, reach=reach), fit)


def _deviations(request: Request, batch: Batch, asked: Asked, seeds: Words) -> Deviations:
    """Those that were not kept the first time."""
    with request.using_threads(batch.layout), np.errstate(all="ignore"):
        found = request.bind(batch, seeds)._variances(Task(batch, asked), 0, True)
    if found.deviations is None:
        raise InputError(f"That needs over the limit of {limits.STORED.most:,} stored values.")
    return found.deviations


def pieces_of(request: Request, batch: Batch, asked: Asked, seeds: Words) -> Iterator[Deviations]:
    with np.errstate(all="ignore"):
        yield from in_pieces(Task(batch, asked), request.bind(batch, seeds).scheme)
