"""A design, a statistic and a method give a result."""

import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fastboot import checks, limits
from fastboot.arrays import Words
from fastboot.designs.design import Design, samples_of, typical_batch
from fastboot.designs.split import Split
from fastboot.driver.assembly import Assembly, estimates_of, refuse_to_keep
from fastboot.driver.blind_spots import guarded_variances
from fastboot.driver.each import Each
from fastboot.engine.batch import Batch
from fastboot.errors import InputError, ResamplingWarning
from fastboot.methods.base import Job, Method, Variances
from fastboot.methods.bootstrap.one_phase import Bootstrap
from fastboot.methods.deviations import Deviations
from fastboot.methods.large_samples import in_linear_time
from fastboot.methods.support import Df, check_df
from fastboot.methods.woodruff import Woodruff
from fastboot.progress import Report, reporting
from fastboot.results.estimates import Estimates
from fastboot.results.findings import doubts, in_words, raise_if_fatal
from fastboot.results.result import Result
from fastboot.rules.choice import default_method
from fastboot.seeds import Rng, as_keys, resolve_seed
from fastboot.statistics.base import Statistic, leaves
from fastboot.statistics.tables import Table
from fastboot.threads import threads_for

KEPT_AT_ONCE = 1_000_000  # replicate values; a result computes more only if it is asked for them


def estimate(
    design: Design,
    statistics: Statistic | Sequence[Statistic],
    method: Method | None = None,
    *,
    df: str | float = "design",
    rng: Rng = None,
    threads: int | None = None,
    progress: Any = None,
) -> Result:
    """Estimate statistics and their standard errors.

    Parameters
    ----------
    design
        A `Survey`, `TwoPhase` or `ReplicateWeights`, with any adjustments and `where`.
    statistics
        One, like ``Mean("y")``, or a list. They share the replicates, and so have a covariance.
    method
        By default, the method that is unbiased for the design and statistics. The result names it.
    df
        The degrees of freedom of each output's interval and tests: the "design"'s, a number, or
        the "domain"'s. Those are PSUs less strata, counting only the ones with rows of the domain,
        and k - 1 fewer for a regression with k coefficients, as in R.
    rng
        A seed or a NumPy generator. The same seed gives the same bits on any number of threads.
    threads
        By default all cores.
    progress
        True or False; by default a long run shows a bar in a terminal or notebook. A function is
        called with (done, total).

    Returns
    -------
    Result
        Estimates and standard errors, from which come intervals, tables, contrasts and tests.

    Raises
    ------
    InputError
        If the data or the request cannot give a right answer. Doubts about one that is given are
        raised as `ResamplingWarning`.

    Examples
    --------
    >>> import fastboot as fb
    >>> data = {"y": [1, 3, 10, 16], "h": [1, 1, 2, 2], "w": [10] * 4}
    >>> result = fb.estimate(fb.Survey(data, weights="w", strata="h"), fb.Total("y"))
    >>> print(result.estimate, result.se.round(3), result.method)
    [300.] [63.246] Jackknife()
    """
    batch, statistics, df = typical_batch(design), check_statistics(statistics), check_df(df)
    plain = leaves(statistics)
    if method is None:
        method = in_linear_time(default_method(batch.layout, plain), batch, plain)
    method = check_method(method)._resolved(batch.layout, plain)
    seed = seed_for(method, rng)
    samples = samples_of(design)
    with np.errstate(all="ignore"):
        if isinstance(samples, Split):
            with reporting(progress, "Samples") as report:
                result = Each(samples, method, seed, df, threads).result(statistics, report)
        else:
            with reporting(progress, "Replicates") as report:
                result = _of_one(batch, statistics, method, seed, df, threads, report)
    for message in result.warnings:
        warnings.warn(message, ResamplingWarning, stacklevel=2)
    if (spare := _spare_bootstrap(method)) is None:
        return result
    resample = partial(estimate, design, statistics, spare, rng=seed, threads=threads)
    return replace(result, n_replicates=spare.n_replicates, _resample=resample)


def _of_one(
    batch: Batch,
    statistics: Sequence[Statistic],
    method: Method,
    seed: int | None,
    df: Df,
    threads: int | None,
    report: Report,
) -> Result:
    request = _Request(method, as_keys(seed or 0), df, threads)
    passes: list[Variances] = []
    assembly = Assembly(partial(request.answer, passes, report))
    estimates = assembly(batch, statistics)
    if method._interval is not None:
        estimates.limits(0.95, method._interval)  # refuses one that does not suit
    messages = [message for found in passes for message in doubts(found)]
    messages += [text for each in assembly.derived for text in in_words(each.notes, each.labels)]
    messages += in_words(estimates.doubts(method._interval), estimates.labels)
    fallbacks: Counter[str] = Counter()
    for found in passes:
        fallbacks.update({reason: int(counts[0]) for reason, counts in found.log.fallbacks.items()})
    tables = [each for each in statistics if isinstance(each, Table)]
    return Result(
        estimates,
        float(passes[0].df[0]) if isinstance(df, str) else df,
        method,
        seed,
        passes[0].n_replicates,
        dict(fallbacks),
        tuple(dict.fromkeys(messages)),
        method._interval,
        partial(request.counts, batch, tables[0]) if len(tables) == 1 else None,
    )


@dataclass(frozen=True)
class _Request:
    """What it takes to run the method, now or when a result is asked for more."""

    method: Method
    keys: Words
    df: Df
    threads: int | None

    def _run(
        self,
        batch: Batch,
        statistics: Sequence[Statistic],
        keep: int,
        report: Report = lambda done, total: None,
    ) -> Variances:
        job = Job(self.keys, keep, report, df=self.df)
        with threads_for(self.threads, work(batch, self.method)), np.errstate(all="ignore"):
            return guarded_variances(self.method, batch, statistics, job)

    def answer(
        self,
        passes: list[Variances],
        report: Report,
        batch: Batch,
        statistics: Sequence[Statistic],
        is_input: bool,
    ) -> Estimates:
        keeps_all = is_input or self.method._interval == "percentile"
        found = self._run(
            batch, statistics, limits.STORED.most if keeps_all else KEPT_AT_ONCE, report
        )
        raise_if_fatal(found.log)
        passes.append(found)
        return estimates_of(found, self.df, recompute=partial(self._deviations, batch, statistics))

    def _deviations(self, batch: Batch, statistics: Sequence[Statistic]) -> Deviations:
        return self._run(batch, statistics, limits.STORED.most).deviations or refuse_to_keep()

    def counts(self, batch: Batch, table: Table) -> Estimates:
        found = self._run(batch, [table._changed(values="count")], limits.STORED.most)
        return estimates_of(found, self.df, with_support=False)


def seed_for(method: Method, rng: Rng) -> int | None:
    """None where no seed is given or needed, so that the same request gives the same output."""
    is_random = method._core._is_random or _spare_bootstrap(method) is not None
    return None if rng is None and not is_random else resolve_seed(rng)


def _spare_bootstrap(method: Method) -> Bootstrap | None:
    """What gives the replicates of a method that has none of its own."""
    return method.replicates if isinstance(method, Woodruff) else None


def work(batch: Batch, method: Method) -> int:
    """A rough count of rows x replicates."""
    n_rows = batch.layout.width
    return n_rows * getattr(method._core, "n_replicates", min(n_rows, 100))


def check_statistics(statistics: Any) -> tuple[Statistic, ...]:
    return checks.instances("statistics", statistics, Statistic, "Mean('y'), or a list of such")


def check_method(method: Any) -> Method:
    if not isinstance(method, Method):
        raise InputError(
            f"method must be like Jackknife() or RaoWuBootstrap(500), not {checks.brief(method)}."
        )
    return method
