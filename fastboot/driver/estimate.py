"""A design, a statistic and a method give a result: of one sample, or of each in a table."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import Any

from fastboot.designs.design import Design, samples_of, typical_batch
from fastboot.designs.split import Split
from fastboot.driver.each import Answered, of_each
from fastboot.driver.large_table import large_table
from fastboot.driver.one_call import OneCall
from fastboot.driver.request import Request
from fastboot.engine import Batch, Held
from fastboot.errors import warn
from fastboot.methods.base import Method
from fastboot.methods.fit import composed
from fastboot.progress import Report, reporting, silent
from fastboot.results.compound import Overruled
from fastboot.results.findings import Code, in_words
from fastboot.results.origin import Origin
from fastboot.results.result import Result
from fastboot.rules.choice import chosen
from fastboot.rules.table import Fact
from fastboot.seeds import Rng, as_keys
from fastboot.statistics.base import Statistic, leaves
from fastboot.statistics.smooth import Total
from fastboot.statistics.tables import Table
from fastboot.threads import resolve_threads

Samples = Batch | Split
Seed = int | None
KEPT_AT_ONCE = 1_000_000  # replicate values; a result computes more only if it is asked for them


def estimate(
    design: Design,
    statistics: Statistic | Sequence[Statistic] | Mapping[str, Statistic],
    method: Method | None = None,
    *,
    df: str | float | None = None,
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
        One, like ``Mean("y")``, a list, or {name: statistic}. They share the replicates, and so
        have a covariance.
    method
        By default a prepared design's, or else the first that is sound for the design and each
        statistic. The result names it.
    df
        The degrees of freedom of each output's interval and tests. By default those of the strata
        in which its domain has rows, and at most its own PSUs less one. Or the "design"'s, a
        number, or the "domain"'s: its PSUs less its strata, and k - 1 fewer for a regression with k
        coefficients, as in R. A contrast counts the PSUs of all its domains.
    rng
        A seed or a NumPy generator. The same seed gives the same bits on any number of threads.
        With neither this nor a method, the seed is always 0.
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
    >>> data = {"y": [1, 3, 10, 16], "h": [1, 1, 2, 2], "w": [10] * 4}
    >>> result = fb.estimate(fb.Survey(data, weights="w", strata="h"), fb.Total("y"))
    >>> print(result.estimate, result.se.round(3), result.method)
    [300.] [63.246] Jackknife()
    """
    samples, request = samples_of(design), None
    held, is_open = samples.held, method is None and rng is None and df is None
    method, rng = held.or_given(method, rng) if held else (method, rng)
    only = statistics[0] if isinstance(statistics, list) and len(statistics) == 1 else statistics
    if isinstance(samples, Batch) and progress in (None, False) and OneCall.serves(only):
        if threads is not None:
            resolve_threads(threads)
        if not (quick := held and is_open and held.known.get("one call")):
            request = Request.of(samples, only, method, df, threads)
            quick = OneCall.of(request, samples, rng := request.seed(rng))
        if quick and (found := quick(samples, only)):
            how = quick.request.method, quick.request.seed(rng), len(quick.replicates.coefficients)
            return Result(found, quick.df, *how, _origins=(Origin(samples, design, [only]),))
    batch = typical_batch(design)
    request = request or Request.of(batch, statistics, method, df, threads)
    origin = Origin(batch, design, request.statistics)
    with reporting(progress, "Samples" if isinstance(samples, Split) else "Replicates") as report:
        return _result(replace(request, origin=origin), samples, request.seed(rng), report)


def _prepare(design: Design, method: Method | None, rng: Rng, memory: int) -> Held:
    """For `Design.prepare`."""
    samples, batch = samples_of(design), typical_batch(design)
    request = Request.of(batch, Total("any"), method, None, None)
    seed = request.seed(rng)
    given_seed = None if rng is method is None else seed
    held = Held(method, given_seed, memory, request.method._core, seed or 0)
    if isinstance(samples, Batch):
        with request.using_threads(batch.layout):
            request.bind(batch := replace(batch, held=held), as_keys(held.seed))
        held.known["one call"] = OneCall.of(request, batch, held.seed)
    return held


Design._prepare = _prepare


def _result(request: Request, samples: Samples, seed: Seed, report: Report) -> Result:
    assert request.origin is not None
    answered = _answered(request, samples, seed, report)
    if others := _other_defaults(request, request.origin.batch):
        answered = _as_alone(answered, others, samples, seed)
    if request.interval is not None:
        answered.estimates.limits(0.95, request.interval)  # refuses one that does not suit
    fallbacks = Counter[str]()
    for finding in answered.findings:
        if finding.code == Code.FALLBACK:
            fallbacks[finding.reason] += int(finding.counts.sum())
    for message in answered.warnings:
        warn(message)
    tables = [s._changed(values="count") for s in request.statistics if isinstance(s, Table)]
    counts = resample = None
    if len(tables) == 1:
        counted = partial(_answered, replace(request, statistics=tables), samples, seed)
        counts = partial(composed, attrgetter("estimates"), counted)
    if spare := getattr(request.method, "replicates", None):  # for one that has none of its own
        again = replace(request, method=spare, is_default=False)
        resample = partial(_result, again, samples, seed, silent)
    if counts or resample or not answered.estimates.is_at_hand:
        request.origin.seal()
    df = answered.df if isinstance(request.df, str | None) else request.df
    method = (request.method, *(each.method for each in others)) if others else request.method
    how = df, method, seed, spare.n_replicates if spare else answered.n_replicates
    later = request.interval, counts, resample, (request.origin,)
    return Result(answered.estimates, *how, dict(fallbacks), answered.warnings, *later)


def _other_defaults(request: Request, batch: Batch) -> list[Request]:
    """For the statistics that would get another method by default if they were asked for alone."""
    if not request.is_default or len(request.statistics) == 1:
        return []
    groups: dict[Method, list[Statistic]] = defaultdict(list)
    for statistic in request.statistics:
        method = chosen(None, batch, leaves([statistic]))
        is_wrapped = {Fact.QUANTILE, Fact.GAP} & {*leaves([statistic])[0]._facts}
        if method != (request.method if is_wrapped else request.method._core):
            groups[method].append(statistic)
    return [replace(request, statistics=own, method=method) for method, own in groups.items()]


def _as_alone(joint: Answered, others: list[Request], samples: Samples, seed: Seed) -> Answered:
    """A default SE must not depend on what else is asked for."""
    parts, at, warnings = [joint.estimates], list[Any]([slice(None)]), joint.warnings
    places = {label: k for k, label in enumerate(joint.estimates.labels)}
    for alone in others:
        found = _answered(alone, samples, alone.seed(seed))
        parts.append(found.estimates)
        at.append([places[label] for label in found.estimates.labels])
        warnings = tuple(dict.fromkeys(warnings + found.warnings))
    return joint._replace(estimates=Overruled(parts, at), warnings=warnings)


def _answered(request: Request, samples: Samples, seed: Seed, report: Report = silent) -> Answered:
    if isinstance(samples, Split):
        return of_each(request, samples, as_keys(seed or 0), report)
    if table := large_table(request, samples):
        report(n_psus := samples.layout.first_stage.width, n_psus)
        return Answered(table, [], (), float(table.dfs[0, 0]), n_psus)
    bound = request.bind(samples, as_keys(seed or 0))
    estimates, findings, (first, *_) = bound.answer(samples, keep=KEPT_AT_ONCE, progress=report)
    return Answered(estimates, findings, in_words(findings), float(first.df[0]), first.n_replicates)
