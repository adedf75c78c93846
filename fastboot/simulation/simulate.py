"""A design, a statistic and a method, repeated over samples from a population."""

import concurrent.futures as futures
import copy
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from types import SimpleNamespace
from typing import Any

import numpy as np

from fastboot import checks, limits
from fastboot.driver.request import check_statistics
from fastboot.errors import InputError, warn
from fastboot.files.atomic import PathLike
from fastboot.methods.base import Method
from fastboot.progress import reporting
from fastboot.results.findings import Code
from fastboot.seeds import Rng, resolve_seed
from fastboot.simulation.execution.checkpoint import Checkpoint
from fastboot.simulation.execution.executors import Processes, Threads, work_through
from fastboot.simulation.execution.experiment import Experiment, needs_python
from fastboot.simulation.execution.identity import contents, unrepeated
from fastboot.simulation.execution.populations import ONE_AT_A_TIME
from fastboot.simulation.execution.records import RUNS, TRUTH_RUNS, Records, Span
from fastboot.simulation.execution.runs import compute
from fastboot.simulation.plans.base import Plan
from fastboot.simulation.plans.two_phase import TwoPhasePlan
from fastboot.simulation.reporting.study import Study, distinct
from fastboot.statistics.base import Statistic, leaves
from fastboot.threads import resolve_threads
from fastboot.version import __version__

Statistics = Statistic | Sequence[Statistic] | Mapping[str, Statistic]
Methods = Method | Sequence[Method] | Mapping[str, Method] | None

FUSED_ROWS = 1_000_000  # sampled rows in a first span, which the fused pass takes in milliseconds


def simulate(
    population: Any,
    plan: Plan,
    statistics: Statistics,
    methods: Methods = None,
    *,
    runs: int,
    truth_runs: int | None = None,
    truth: float | Sequence[float] | Statistic | Mapping[str, Statistic] | None = None,
    ancillary: Any = None,
    confidence_level: float = 0.95,
    df: str | float | None = None,
    rng: Rng = None,
    threads: int | None = None,
    progress: Any = None,
    checkpoint: PathLike | None = None,
    executor: Any = None,
) -> Study:
    """Draw many samples from a population, and apply every variance method to each.

    Run k depends only on the seed and k, so threads, workers and checkpoints change no result.

    Parameters
    ----------
    population : table or callable
        A table, or a function of a NumPy generator that returns one and is called for each run.
    plan : Plan
        How each sample is drawn and adjusted, as by `SurveyPlan` or `TwoPhasePlan`.
    statistics : Statistic, sequence of Statistic or {name: Statistic}
        What to estimate from each sample.
    methods : Method, sequence of Method or {name: Method}, optional
        The variance methods to compare. None is the design's default, and an empty list is none.
    runs : int
        The number of samples.
    truth_runs : int, optional
        Further samples, with no variance estimates, from which the true MSE is taken.
    truth : Statistic, {name: Statistic}, float or sequence of float, optional
        By default each statistic aims at its own value in the population. A statistic here is the
        target of them all, or of those named. Numbers with a generated population are taken as the
        model's, so no finite population correction is made.
    ancillary : str, Statistic or callable, optional
        What to record for `Study.conditional`: a statistic, a function of the sample's dict of
        columns, or a column name (for its first-phase less its second-phase mean, or with one
        phase its weighted mean). Several go in a list or a dict.
    confidence_level : float, default 0.95
        That of the intervals whose coverage is measured.
    df : "design", "domain" or float, optional
        The intervals' degrees of freedom, as for `estimate`. Each method chooses its `interval`.
    rng : int, numpy.random.Generator or numpy.random.SeedSequence, optional
        The seed. None takes the checkpoint's, or else a fresh one, which `Study.seed` gives.
    threads : int, optional
        By default ``FASTBOOT_THREADS``, or else all cores. With an `executor` other than Dask's,
        the number of its workers, if it does not tell that itself.
    progress : bool or callable, optional
        Whether to show a bar (by default, in a terminal or notebook), or a function of
        (done, total).
    checkpoint : path, optional
        A folder for finished runs. Calling again resumes, and raising `runs` extends.
    executor : distributed.Client or concurrent.futures.Executor, optional
        Workers to use in place of `threads`.

    Returns
    -------
    Study
        Every run's estimates, variances and limits, and the measures made from them.

    See Also
    --------
    simulate_grid : Several conditions as one study.
    load_study : The runs in a checkpoint.

    Examples
    --------
    >>> population = {"y": np.arange(500.0)}
    >>> methods = {"corrected": fb.Jackknife(), "uncorrected": fb.Jackknife(fpc="none")}
    >>> study = fb.simulate(population, fb.SurveyPlan(250), fb.Mean("y"), methods, runs=50, rng=1)
    >>> study.variances.shape
    (2, 50, 1)
    >>> print(np.allclose(study.variances[1], 2 * study.variances[0]))
    True
    """
    return Simulation(locals()).run()


class Simulation:
    """A call of `simulate`, checked and tried out. That compiles too, before any worker starts."""

    def __init__(self, arguments: dict[str, Any]) -> None:
        self.given = given = SimpleNamespace(**reusable(arguments))
        runs = checks.integer("runs", given.runs, 1)
        truth_runs = checks.integer("truth_runs", given.truth_runs or 0, 0)
        self.sizes = {RUNS: runs, TRUTH_RUNS: truth_runs}
        limits.RUNS.check(max(self.sizes.values()))
        most = given.plan._most_runs if isinstance(given.plan, Plan) else None
        if most is not None and (runs > most or given.truth_runs):
            raise InputError(
                f"The plan has {most:,} samples, so runs can be at most that, with no truth_runs. "
                "For more, give it a function that draws them."
            )
        self.n_threads = resolve_threads(given.threads)
        self.stored = None if given.checkpoint is None else Checkpoint(given.checkpoint)
        self._try_out()

    def _try_out(self) -> None:
        """A checkpoint that has been begun must match, and supplies the seed if there is none."""
        given, stored = self.given, self.stored
        seed = resolve_seed(stored.seed if stored and given.rng is None else given.rng)
        ancillaries = () if given.ancillary is None else _listed(given.ancillary)
        statistics = check_statistics("statistics", given.statistics)
        targets = _targets(given.truth, statistics)
        settings = {name: getattr(given, name) for name in ("confidence_level", "df")}
        settings |= {"truth": None if targets else given.truth, "targets": targets}
        request = given.population, given.plan, statistics, _listed(given.methods)
        with np.errstate(all="ignore"):
            asked = Experiment(*request, ancillaries, seed=seed, **settings)
            before = contents(asked)
            self.experiment = experiment = asked.piloted()
        if experiment.uses_varying_totals():
            raise InputError(
                "The plan takes each generated population's own totals or stratum sizes as known, "
                "but they vary about the given truth, so every variance would look too small. "
                "Leave truth out."
            )
        n_values = self.sizes[RUNS] * (2 + 4 * len(experiment.methods)) + 2 * self.sizes[TRUTH_RUNS]
        limits.STORED.check(len(experiment.labels) * n_values + len(ancillaries) * self.sizes[RUNS])
        methods = (  # chains may differ in their default
            " / ".join(dict.fromkeys(getattr(each, "name", None) or repr(each) for each in forms))
            for forms in zip(*(x.methods for x in experiment.chains or [experiment]), strict=True)
        )
        described = (_ancillary_name(each, given.plan) for each in ancillaries)
        self.names: dict[str, Any] = {
            "labels": list(experiment.labels),
            "methods": _names(given.methods, methods),
            "ancillaries": _names(given.ancillary, described),
            "roles": list(map(list, experiment.roles)),
            "truth": experiment.truth_in_words,
        }
        if stored and stored.manifest:
            stored.check(experiment)
        first = compute(experiment, experiment.first_runs(2))
        # A list or dict that running has changed is a counter or a cache, and no setting.
        pairs = zip(before, contents(experiment), strict=False)
        self.settings = [held if held == now else None for held, now in pairs]
        refusals = [event.reason for event in first.events if event.code == Code.UNSUITED]
        if refusals and np.isnan(first.arrays["variances"]).all():  # no method suits any statistic
            raise InputError(refusals[0])

    def run(self) -> Study:
        if (stored := self.stored) and not stored.manifest:
            stored.begin(self.experiment, self.names, self.settings)
            if self.given.rng is None and stored.seed != self.experiment.seed:
                self._try_out()  # another job began it meanwhile
        experiment, sizes = self.experiment, self.sizes.items()
        self.records = {series: experiment.blank(series, size) for series, size in sizes}
        if stored and (obstacle := self._resume(stored)):
            remark = f"the checkpoint {obstacle}, so these runs are as another version stored them"
            return Study(self.records, stored.manifest, stored.manifest["study"], [remark])
        self._fill_gaps()
        experiment = copy.copy(experiment)  # without what was prepared from the population
        study = Study(self.records, self.names, vars(experiment), experiment.remarks(), experiment)
        _report_failures(study, self.records[RUNS])
        return study

    def _gaps(self) -> Iterator[Span]:
        for series, records in self.records.items():
            edges = np.flatnonzero(np.diff(records.is_placed, prepend=True, append=True)).tolist()
            yield from (Span(series, *pair) for pair in zip(edges[::2], edges[1::2], strict=True))

    def _resume(self, stored: Checkpoint) -> str | None:
        """Place the stored runs. If today's code would not give them, say why: they must be all."""
        obstacle = stored.check(experiment := self.experiment)
        if not obstacle and not stored.has_blocks:
            # Of jobs that start together, one stores the first run and the others must match it.
            stored.write(Span(RUNS, 0, 1), compute(experiment, Span(RUNS, 0, 1)))
        for span, part in stored.blocks(set_aside=not obstacle):
            self.records[span.series].place(span.start, part)
        if not obstacle and (name := unrepeated(experiment, self.records)):
            obstacle = f"holds other {name} than this study now gives"
            if stored.manifest["fastboot_version"] == __version__:  # so the study has changed
                raise stored.refusal(obstacle)
        if obstacle and any(self._gaps()):
            raise stored.refusal(f"{obstacle}, so it opens but cannot be extended")
        if not obstacle:
            stored.rename(self.names)
        return obstacle

    def _fill_gaps(self) -> None:
        experiment, total = self.experiment, sum(self.sizes.values())

        def receive(span: Span, part: Records) -> None:
            if self.stored:
                self.stored.write(span, part)
            self.records[span.series].place(span.start, part)
            # The two series differ in cost but advance together, so the laggard tells the time.
            flags = (records.is_placed for records in self.records.values() if len(records))
            report(min(total * int(np.count_nonzero(x)) // len(x) for x in flags), total)

        title = "Runs (through Python)" if experiment.slow_parts() else "Runs"
        with reporting(self.given.progress, title) as report, ExitStack() as stack:
            if self.given.executor is not None and any(self._gaps()):
                try:
                    workers = _workers(experiment, self.given.executor, self.given.threads or 0)
                    return work_through(self._gaps(), workers, receive)
                except (futures.BrokenExecutor, OSError) as error:  # or a cluster is out of reach
                    warn(f"The executor broke ({error}), so the study is finished in this process.")
            if ONE_AT_A_TIME.is_mine:  # a user's function called this, and other threads would wait
                for gap in self._gaps():
                    receive(gap, compute(experiment, gap))
                return
            # A Python function in the inner loops would only fight for the GIL.
            holds_gil = needs_python([leaves(experiment.statistics), experiment.methods])
            pool = futures.ThreadPoolExecutor(1 if holds_gil else self.n_threads, "fastboot")
            stack.callback(pool.shutdown, wait=False, cancel_futures=True)
            is_quick = experiment.passes.get(RUNS) and not self.stored
            size = max(FUSED_ROWS // experiment.sample_rows, 2) if is_quick else 2
            work_through(self._gaps(), Threads(experiment, pool), receive, size)


def reusable(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Arguments are read several times, which would exhaust a generator of methods."""
    return {key: list(x) if isinstance(x, Iterator) else x for key, x in arguments.items()}


def _report_failures(study: Study, records: Records) -> None:
    for event, counts in records.events.items():
        if event.code == Code.NO_ESTIMATE and counts.all() and len(counts) > 1:
            raise InputError(f"Every run failed: {event.reason}")
    if unreported := [event.text for event in records.events if event.code == Code.UNREPORTED]:
        warn(f"In some runs {min(unreported)}.")
    lacking = np.isnan(study.estimates).any(axis=1) | np.isnan(study.variances).any(axis=(0, 2))
    if lacking.any():
        warn(
            f"{lacking.sum():,} of {study.runs:,} runs lack an estimate or a variance, and are "
            "left out of the measures that need it: each method is judged against the MSE of the "
            "runs in which it gave a variance. Study.notes() gives the reasons."
        )


def _listed(items: Any) -> tuple[Any, ...]:
    return tuple(items.values()) if isinstance(items, Mapping) else checks.several(items)


def _names(items: Any, defaults: Iterable[str]) -> list[str]:
    """A mapping's keys or else the defaults, made distinct."""
    return distinct(list(map(str, items if isinstance(items, Mapping) else defaults)))


def _targets(truth: Any, statistics: Sequence[Statistic]) -> tuple[Statistic, ...]:
    """One for each statistic, or none if the truth is no statistic."""
    if not isinstance(truth, Mapping):
        return (truth,) * len(statistics) * isinstance(truth, Statistic)
    named = {each._name: each for each in check_statistics("truth", truth)}
    for name in named.keys() - {each._name for each in statistics}:
        raise InputError(f"truth names {name!r}, but statistics is no dict with that key.")
    return tuple(named.get(each._name, each) for each in statistics)


def _ancillary_name(ancillary: Any, plan: Plan) -> str:
    if isinstance(ancillary, str):
        return f"mean({ancillary})" + ": first phase - second" * isinstance(plan, TwoPhasePlan)
    return str(getattr(ancillary, "__name__", None) or repr(ancillary))


def _workers(experiment: Experiment, executor: Any, count: int) -> Threads:
    if isinstance(executor, futures.ThreadPoolExecutor):
        return Threads(experiment, executor, count)
    if isinstance(executor, futures.Executor):
        return Processes(experiment, executor, count)
    is_client = hasattr(executor, "scatter") and hasattr(executor, "get_executor")
    kinds = "a dask.distributed.Client or a concurrent.futures.Executor"
    checks.expect(is_client, "executor", kinds, executor)
    from fastboot.simulation.execution.dask_workers import DaskWorkers

    return DaskWorkers(experiment, executor)
