"""A design, a statistic and a method give a result."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from fastboot.designs.design import Design, samples_of, typical_batch
from fastboot.designs.split import Split
from fastboot.driver.each import Answered, of_each
from fastboot.driver.request import Request
from fastboot.engine.batch import Batch
from fastboot.errors import ResamplingWarning
from fastboot.methods.base import Method
from fastboot.progress import Report, reporting
from fastboot.results.estimates import Estimates
from fastboot.results.findings import Code, in_words
from fastboot.results.result import Result
from fastboot.seeds import Rng, as_keys
from fastboot.statistics.base import Statistic
from fastboot.statistics.tables import Table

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
        By default, the first that is sound for the design and statistics. The result names it.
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
    request = Request.of(typical_batch(design), statistics, method, df, threads)
    samples, seed = samples_of(design), request.seed(rng)
    with reporting(progress, "Samples" if isinstance(samples, Split) else "Replicates") as report:
        answered = _answered(request, samples, seed, report)
    if request.interval is not None:
        answered.estimates.limits(0.95, request.interval)  # refuses one that does not suit
    fallbacks: dict[str, int] = {}
    for code, reason, counts, *_ in answered.findings:
        if code == Code.FALLBACK:
            fallbacks[reason] = fallbacks.get(reason, 0) + int(counts.sum())
    for message in answered.warnings:
        warnings.warn(message, ResamplingWarning, stacklevel=2)
    tables = [
        each._changed(values="count") for each in request.statistics if isinstance(each, Table)
    ]
    counts = (
        partial(_counts, replace(request, statistics=tables), samples, seed) if tables else None
    )
    spare = getattr(request.method, "replicates", None)  # for a method that has none of its own
    return Result(
        answered.estimates,
        answered.df if isinstance(request.df, str) else request.df,
        request.method,
        seed,
        spare.n_replicates if spare else answered.n_replicates,
        fallbacks,
        answered.warnings,
        request.interval,
        counts if len(tables) == 1 else None,
        spare and partial(estimate, design, request.statistics, spare, rng=seed, threads=threads),
    )


def _answered(
    request: Request, samples: Batch | Split, seed: int | None, report: Report
) -> Answered:
    if isinstance(samples, Split):
        return of_each(request, samples, as_keys(seed or 0), report)
    bound = request.bind(samples, as_keys(seed or 0))
    estimates, findings, (first, *_) = bound.answer(samples, keep=KEPT_AT_ONCE, progress=report)
    return Answered(estimates, findings, in_words(findings), float(first.df[0]), first.n_replicates)


def _counts(request: Request, samples: Batch | Split, seed: int | None) -> Estimates:
    return _answered(request, samples, seed, lambda done, total: None).estimates
