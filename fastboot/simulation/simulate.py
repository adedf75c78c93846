"""A design, a statistic and a method, repeated over samples from a population."""

import concurrent.futures as futures
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np

from fastboot import checks, limits
from fastboot.arrays import Flags
from fastboot.data.table import Table
from fastboot.driver.request import check_statistics
from fastboot.errors import InputError, ResamplingWarning
from fastboot.files.atomic import PathLike
from fastboot.methods.base import Method
from fastboot.methods.support import check_df
from fastboot.progress import reporting
from fastboot.results.findings import Code
from fastboot.seeds import Rng, resolve_seed
from fastboot.simulation.execution.checkpoint import Checkpoint
from fastboot.simulation.execution.executors import Processes, Threads, work_through
from fastboot.simulation.execution.experiment import Experiment
from fastboot.simulation.execution.identity import unrepeated
from fastboot.simulation.execution.records import RUNS, TRUTH_RUNS, Records, Span
from fastboot.simulation.execution.runs import compute
from fastboot.simulation.plans.base import Plan
from fastboot.simulation.plans.two_phase import TwoPhasePlan
from fastboot.simulation.reporting.study import Study
from fastboot.statistics.base import Statistic
from fastboot.threads import resolve_threads
from fastboot.version import __version__

Methods = Method | Sequence[Method] | Mapping[str, Method] | None


def simulate(
    population: Any,
    plan: Plan,
    statistics: Statistic | Sequence[Statistic],
    methods: Methods = None,
    *,
    runs: int,
    truth_runs: int | None = None,
    truth: float | Sequence[float] | None = None,
    ancillary: Any = None,
    confidence_level: float = 0.95,
    df: str | float = "design",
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
    statistics : Statistic or sequence of Statistic
        What to estimate from each sample.
    methods : Method, sequence of Method or {name: Method}, optional
        The variance methods to compare. None is the design's default, and an empty list is none.
    runs : int
        The number of samples.
    truth_runs : int, optional
        Further samples, with no variance estimates, from which the true MSE is taken.
    truth : float or sequence of float, optional
        The true values, if not those of the population. With a generated population they are
        taken as the model's, so no finite population correction is made.
    ancillary : str, Statistic or callable, optional
        What to record for `Study.conditional`: a statistic, a function of the sample's dict of
        columns, or a column name (for its first-phase less its second-phase mean, or with one
        phase its weighted mean). Several go in a list or a dict.
    confidence_level : float, default 0.95
        That of the intervals whose coverage is measured.
    df : "design", "domain" or float, default "design"
        The intervals' degrees of freedom, as for `estimate`. Each method chooses its `interval`.
    rng : int, numpy.random.Generator or numpy.random.SeedSequence, optional
        The seed. None takes the checkpoint's, or else a fresh one, which `Study.seed` gives.
    threads : int, optional
        By default ``FASTBOOT_THREADS``, or else all cores.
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
    >>> import numpy as np
    >>> import fastboot as fb
    >>> population = {"y": np.arange(500.0)}
    >>> methods = {"corrected": fb.Jackknife(), "uncorrected": fb.Jackknife(fpc="none")}
    >>> study = fb.simulate(population, fb.SurveyPlan(250), fb.Mean("y"), methods, runs=50, rng=1)
    >>> study.variances.shape
    (2, 50, 1)
    >>> print(np.allclose(study.variances[1], 2 * study.variances[0]))
    True
    """
    sizes = {
        RUNS: checks.integer("runs", runs, 1),
        TRUTH_RUNS: checks.integer("truth_runs", truth_runs or 0, 0),
    }
    limits.RUNS.check(max(sizes.values()))
    most = plan._most_runs if isinstance(plan, Plan) else None
    if most is not None and (sizes[RUNS] > most or sizes[TRUTH_RUNS]):
        raise InputError(
            f"The plan has {most:,} samples, so runs can be at most that, with no truth_runs. "
            "For more, give it a function that draws them."
        )
    n_threads = resolve_threads(threads)
    stored = None if checkpoint is None else Checkpoint(checkpoint)
    seed = None if rng is None else resolve_seed(rng)
    asked, statistics = _listed(methods), check_statistics(statistics)
    ancillaries = None if ancillary is None else _listed(ancillary)

    def settled() -> tuple[Experiment, dict[str, list[str]]]:
        found = checked_experiment(
            population,
            plan,
            statistics,
            asked,
            truth,
            ancillaries,
            confidence_level,
            df,
            seed,
            stored,
        )
        limits.STORED.check(
            len(found.labels) * (runs * (2 + 4 * len(found.methods)) + 2 * sizes[TRUTH_RUNS])
        )
        described = (_ancillary_name(each, plan) for each in found.ancillaries)
        return found, {
            "methods": _names(
                methods, (getattr(each, "name", None) or repr(each) for each in found.methods)
            ),
            "ancillaries": _names(ancillary, described),
        }

    experiment, names = settled()
    if stored is not None and stored.manifest is None:
        stored.begin(experiment, names)
        if seed is None and stored.seed != experiment.seed:  # another job began it meanwhile
            experiment, names = settled()
    if experiment.uses_varying_totals():
        warnings.warn(
            "The plan takes each generated population's own totals or stratum sizes as known, but "
            "they vary about the given truth. Every variance will look too small unless the "
            "populations are far larger than the samples.",
            ResamplingWarning,
            stacklevel=2,
        )

    records = {series: experiment.blank(series, size) for series, size in sizes.items()}
    finished = {series: np.zeros(size, bool) for series, size in sizes.items()}

    def place(span: Span, part: Records) -> None:
        records[span.series].place(span.start, part)
        finished[span.series][span.start : span.stop] = True

    if stored is not None:
        if obstacle := _resume(stored, experiment, records, finished, place):
            remark = f"the checkpoint {obstacle}, so these runs are as another version stored them"
            return as_stored(stored, records, [remark])
        stored.rename(names)
    _fill_gaps(experiment, finished, place, stored, executor, n_threads, progress)
    axes = experiment.labels, names["methods"], names["ancillaries"]
    study = Study(
        records, *axes, experiment.seed, confidence_level, experiment.remarks(), experiment
    )
    _report_failures(study, records[RUNS])
    return study


def _resume(
    stored: Checkpoint,
    experiment: Experiment,
    records: dict[str, Records],
    finished: dict[str, Flags],
    place: Callable[[Span, Records], None],
) -> str | None:
    """Place the stored runs. If today's code would not give them, say why: they must be all."""
    assert stored.manifest is not None
    obstacle = stored.check(experiment)
    if not obstacle and not stored.has_blocks:
        # Of jobs that start together, one stores the first run and the others must match it.
        stored.write(Span(RUNS, 0, 1), compute(experiment, Span(RUNS, 0, 1)))
    for span, part in stored.blocks(set_aside=not obstacle):
        place(span, part)
    if not obstacle and (name := unrepeated(experiment, records, finished)):
        obstacle = f"holds other {name} than this study now gives"
        if stored.manifest["fastboot_version"] == __version__:  # then it is the study that changed
            raise stored.refusal(obstacle)
    if obstacle and any(_gaps(finished)):
        raise stored.refusal(f"{obstacle}, so it opens but cannot be extended")
    return obstacle


def checked_experiment(
    population: Any,
    plan: Any,
    statistics: Any,
    methods: Methods,
    truth: Any,
    ancillary: Any,
    confidence_level: Any,
    df: Any,
    rng: Rng,
    stored: Checkpoint | None,
) -> Experiment:
    """Its first runs are tried, which finds mistakes, and compiles, before any worker starts.

    A checkpoint that has been begun must match it, and supplies the seed if there is none.
    """
    if not isinstance(plan, Plan):
        raise InputError(
            f"plan must be a SurveyPlan, TwoPhasePlan or GivenSamples, not {checks.brief(plan)}."
        )
    if stored is not None and rng is None:
        rng = stored.seed
    with np.errstate(all="ignore"):
        experiment = Experiment(
            population if callable(population) else Table.of(population),
            plan,
            check_statistics(statistics),
            _listed(methods),
            None if truth is None else checks.numbers("truth", truth),
            () if ancillary is None else tuple(map(_check_ancillary, _listed(ancillary))),
            checks.probability("confidence_level", confidence_level),
            resolve_seed(rng),
            check_df(df),
        ).piloted()
    if stored is not None and stored.manifest is not None:
        stored.check(experiment)
    first = compute(experiment, experiment.first_runs(2))
    refusals = [event.reason for event in first.events if event.code == Code.UNSUITED]
    if refusals and np.isnan(first.arrays["variances"]).all():  # no method suits any statistic
        raise InputError(refusals[0])
    return experiment


def _gaps(finished: dict[str, np.ndarray]) -> Iterator[Span]:
    for series, flags in finished.items():
        edges = np.flatnonzero(np.diff(flags, prepend=True, append=True)).tolist()
        yield from (Span(series, *pair) for pair in zip(edges[::2], edges[1::2], strict=True))


def _fill_gaps(
    experiment: Experiment,
    finished: dict[str, np.ndarray],
    place: Callable[[Span, Records], None],
    stored: Checkpoint | None,
    executor: Any,
    n_threads: int,
    progress: Any,
) -> None:
    counts = {series: int(flags.sum()) for series, flags in finished.items()}
    sizes = {series: len(flags) for series, flags in finished.items() if len(flags)}
    total = sum(sizes.values())
    with ExitStack() as stack:
        report = stack.enter_context(
            reporting(progress, "Runs (through Python)" if experiment.slow_parts() else "Runs")
        )

        def receive(span: Span, part: Records) -> None:
            if stored is not None:
                stored.write(span, part)
            place(span, part)
            counts[span.series] += span.size
            # The two series differ in cost but advance together, so the laggard tells the time.
            report(min(total * counts[each] // sizes[each] for each in sizes), total)

        gaps = list(_gaps(finished))
        if executor is not None and gaps:
            try:
                return work_through(gaps, workers_for(experiment, executor), receive)
            except (futures.BrokenExecutor, OSError) as error:  # or a cluster is out of reach
                message = (
                    f"The executor broke ({error}), so the study is being finished in this process."
                )
                warnings.warn(message, ResamplingWarning, stacklevel=3)
                gaps = list(_gaps(finished))
        pool = futures.ThreadPoolExecutor(min(n_threads, experiment.useful_threads()), "fastboot")
        stack.callback(pool.shutdown, wait=False, cancel_futures=True)
        work_through(gaps, Threads(experiment, pool), receive)


def _report_failures(study: Study, records: Records) -> None:
    for event, counts in records.events.items():
        if event.code == Code.NO_ESTIMATE and counts.all() and len(counts) > 1:
            raise InputError(f"Every run failed: {event.reason}")
    for text in sorted(event.text for event in records.events if event.code == Code.UNREPORTED)[:1]:
        warnings.warn(f"In some runs {text}.", ResamplingWarning, stacklevel=3)
    lacking = np.isnan(study.estimates).any(axis=1) | np.isnan(study.variances).any(axis=(0, 2))
    if lacking.any():
        warnings.warn(
            f"{lacking.sum():,} of {study.runs:,} runs lack an estimate or a variance, and are "
            "left out of the measures that need it: each method is judged against the MSE of the "
            "runs in which it gave a variance. Study.notes() gives the reasons.",
            ResamplingWarning,
            stacklevel=3,
        )


def _listed(items: Any) -> tuple[Any, ...]:
    return tuple(items.values()) if isinstance(items, Mapping) else checks.several(items)


def _names(items: Any, defaults: Iterable[str]) -> list[str]:
    """A mapping's keys or else the defaults, made distinct."""
    names = list(map(str, items if isinstance(items, Mapping) else defaults))
    return [f"{name} #{k}" if name in names[:k] else name for k, name in enumerate(names)]


def _check_ancillary(ancillary: Any) -> Any:
    if not (callable(ancillary) or isinstance(ancillary, str | Statistic)):
        raise InputError(
            "An ancillary must be a column, a statistic or a function, not "
            f"{checks.brief(ancillary)}."
        )
    return ancillary


def _ancillary_name(ancillary: Any, plan: Plan) -> str:
    if isinstance(ancillary, str):
        return f"mean({ancillary})" + ": first phase - second" * isinstance(plan, TwoPhasePlan)
    return str(getattr(ancillary, "__name__", None) or repr(ancillary))


def workers_for(experiment: Experiment, executor: Any) -> Threads:
    if isinstance(executor, futures.ThreadPoolExecutor):
        return Threads(experiment, executor)
    if isinstance(executor, futures.Executor):
        return Processes(experiment, executor)
    if hasattr(executor, "scatter") and hasattr(executor, "get_executor"):
        from fastboot.simulation.execution.dask_workers import DaskWorkers

        return DaskWorkers(experiment, executor)
    raise InputError(
        "executor must be a dask.distributed.Client or a concurrent.futures.Executor, not "
        f"{checks.brief(executor)}."
    )


def as_stored(
    stored: Checkpoint, records: dict[str, Records], remarks: Sequence[str] = ()
) -> Study:
    """A study of stored runs, under their stored names."""
    held: Any = stored.manifest
    axes = held["labels"], held["methods"], held["ancillaries"]
    return Study(records, *axes, held["study"]["seed"], held["study"]["confidence_level"], remarks)
