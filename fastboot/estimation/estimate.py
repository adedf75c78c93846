"""A design, a statistic and a method give a result."""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from fastboot import checks, limits
from fastboot.arrays import Words
from fastboot.designs.design import Design, batch_of
from fastboot.engine.batch import Batch
from fastboot.errors import InputError, ResamplingWarning
from fastboot.estimation.report import describe_outputs, doubts, raise_if_fatal
from fastboot.estimation.result import Result
from fastboot.methods.base import Deviations, Job, Method, Variances
from fastboot.methods.blind_spots import guarded_variances
from fastboot.methods.defaults import default_method
from fastboot.progress import reporting
from fastboot.seeds import Rng, as_keys, resolve_seed
from fastboot.statistics.base import Statistic
from fastboot.threads import threads_for

KEPT_AT_ONCE = 1_000_000  # replicate values; a result computes more only if it is asked for them


def estimate(
    design: Design,
    statistics: Statistic | Sequence[Statistic],
    method: Method | None = None,
    *,
    rng: Rng = None,
    threads: int | None = None,
    progress: Any = None,
) -> Result:
    """Estimate statistics and their standard errors.

    Parameters
    ----------
    method
        By default, the method that is unbiased for the design and statistics. The result names it.
    rng
        A seed or a NumPy generator. The same seed gives the same bits on any number of threads.
    threads
        By default all cores.
    progress
        True or False; by default a long run shows a bar in a terminal or notebook. A function is
        called with (done, total).

    Examples
    --------
    >>> import fastboot as fb
    >>> data = {"y": [1, 3, 10, 16], "h": [1, 1, 2, 2], "w": [10] * 4}
    >>> result = fb.estimate(fb.Survey(data, weights="w", strata="h"), fb.Total("y"))
    >>> print(result.estimate, result.se.round(3), result.method)
    [300.] [63.246] Jackknife()
    """
    batch, statistics = batch_of(design), check_statistics(statistics)
    method = default_method(batch.layout, statistics) if method is None else check_method(method)
    method = method._resolved(batch.layout, statistics)
    seed = seed_for(method, rng)
    keys = as_keys(seed or 0)
    with reporting(progress, "Replicates") as report:
        found = _run(batch, statistics, method, Job(keys, KEPT_AT_ONCE, report), threads)
    raise_if_fatal(found.log)
    labels, domains = describe_outputs(found.estimators)
    messages = doubts(found, labels, keeps_scale=not found.sample.scheme.is_bootstrap)
    for message in messages:
        warnings.warn(message, ResamplingWarning, stacklevel=2)
    return Result(
        labels,
        found.estimate[0],
        np.sqrt(found.variance[0]),
        np.zeros(len(labels), np.int64) if found.n_failed is None else found.n_failed[0],
        float(found.df[0]),
        method,
        seed,
        found.n_replicates,
        domains,
        {reason: int(counts[0]) for reason, counts in found.log.fallbacks.items()},
        tuple(messages),
        found.deviations or partial(_deviations, batch, statistics, method, keys, threads),
        found.has_percentiles,
        found.intervals,
    )


def _run(
    batch: Batch, statistics: Sequence[Statistic], method: Method, job: Job, threads: Any
) -> Variances:
    with threads_for(threads, work(batch, method)), np.errstate(all="ignore"):
        return guarded_variances(method, batch, statistics, job)


def _deviations(
    batch: Batch, statistics: Sequence[Statistic], method: Method, keys: Words, threads: Any
) -> Deviations:
    found = _run(batch, statistics, method, Job(keys, limits.STORED.most), threads)
    if found.deviations is None:
        raise InputError(
            f"That needs more than the limit of {limits.STORED.most:,} {limits.STORED.what}."
        )
    return found.deviations


def seed_for(method: Method, rng: Rng) -> int | None:
    """None where no seed is given or needed, so that the same request gives the same output."""
    return None if rng is None and not method._core._is_random else resolve_seed(rng)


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
