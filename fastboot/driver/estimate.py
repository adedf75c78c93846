"""A design, a statistic and a method give a result: of one sample, or of each in a table."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fastboot import limits
from fastboot.arrays import Flags, Ints, Words, group_counts
from fastboot.data.labels import compress
from fastboot.designs.design import Design, samples_of, typical_batch
from fastboot.designs.split import Split
from fastboot.driver.one_call import OneCall, large_table
from fastboot.driver.request import Outcome, Request
from fastboot.engine.batch import Batch
from fastboot.engine.held import Held
from fastboot.errors import SampleError, warn
from fastboot.estimators.base import Output
from fastboot.methods.base import Method
from fastboot.progress import Report, reporting
from fastboot.results.compound import Overruled
from fastboot.results.estimates import Estimates
from fastboot.results.findings import Code, Finding, in_words
from fastboot.results.independent import Independent, Part, Unknown
from fastboot.results.origin import Origin
from fastboot.results.result import Result
from fastboot.rules.choice import chosen
from fastboot.rules.table import Fact
from fastboot.seeds import Rng, as_keys, derive
from fastboot.statistics.base import Composite, Statistic, leaves
from fastboot.statistics.smooth import Total
from fastboot.statistics.tables import Table
from fastboot.threads import resolve_threads

KEPT_AT_ONCE = 1_000_000  # replicate values; a result computes more only if it is asked for them
FEW_SAMPLES = 32


class Answered(NamedTuple):
    """A request for one sample or for each of a table's, as a `Result` needs it."""

    estimates: Estimates
    findings: list[Finding]
    warnings: tuple[str, ...]
    df: float
    n_replicates: int


def of_each(request: Request, split: Split, key: Words, report: Report) -> Answered:
    parts, lost, findings = list[Part](), list[tuple[Ints, Batch]](), list[Finding]()
    told: dict[str, list[Ints]] = defaultdict(list)  # the positions of the samples that each is of
    df, n_replicates, n_done, n_kept = np.inf, 0, 0, 0

    def answer(positions: Ints, samples: Ints, batch: Batch) -> Outcome:
        batch.check()
        return request.bind(batch, derive(key, positions[samples])).answer(batch)

    def give_up(positions: Ints, batch: Batch, samples: Ints, reason: str) -> None:
        if len(samples):
            told[f"Every output is NaN. {reason}"].append(positions[samples])
            lost.append((positions[samples], batch.select(samples)))

    for positions, shaped in _batches(split, request):
        attempts = shaped.attempt(partial(answer, positions), partial(give_up, positions, shaped))
        for samples, batch, (estimates, found, passes) in attempts:
            own = positions[samples]
            parts.append(Part(own, estimates, _has_domains(batch, estimates.outputs)))
            findings += found
            for finding in found:
                where: Any = np.asarray(finding.counts) > 0
                if finding.outputs:
                    where = (where & _has_domains(batch, finding.outputs)).any(axis=1)
                if (text := finding.in_words("each")) and where.any():
                    told[text].append(own[np.broadcast_to(where, len(own))])
            df, coefficients = min(df, passes[0].df.min()), passes[0].sample.scheme.coefficients
            n_replicates = max(n_replicates, int(np.count_nonzero(coefficients, axis=1).max()))
            n_kept += request.needs_deviations * estimates.estimate.size * n_replicates
            limits.STORED.check(n_kept)
        report(n_done := n_done + len(positions), len(split.levels))
    messages = tuple(f"{_naming(split, np.concatenate(told[text]))}: {text}" for text in told)
    if not parts:
        raise SampleError(f"No sample can be estimated. {messages[0]}")
    outputs = max((part.estimates.outputs for part in parts), key=len)
    for positions, batch in lost:
        if batch.columns.has_own_domains:
            outputs = _outputs_in(batch, outputs)
        unknown = Unknown(outputs, len(positions))
        parts.append(Part(positions, unknown, _has_domains(batch, outputs)))
    estimates = Independent(split.column, split.levels, parts)
    return Answered(estimates, findings, messages, float(df), n_replicates)


def _batches(split: Split, request: Request) -> Iterator[tuple[Ints, Batch]]:
    statistics, table = request.statistics, split.columns.table
    n_domains = max((len(table.labels(x.by).levels) for x in statistics if x.by), default=1)
    is_plain = not any(isinstance(each, Composite) for each in statistics)
    for positions, batch in split.parts:
        layout = batch.layout
        is_even = len(next(layout.shapes(False))[0]) == layout.n_samples
        pads = not is_even and layout.kind in request.method._core._pads
        for samples, shaped in batch.by_shape(pads):
            if n_domains <= max(layout.width, FEW_SAMPLES) or not is_plain:
                yield positions[samples], shaped
                continue
            # Most samples lack most domains, so a few at a time are given only their own.
            for some in np.array_split(np.arange(len(samples)), len(samples) // FEW_SAMPLES + 1):
                few = shaped.select(some)
                columns = replace(few.columns, has_own_domains=True)
                yield positions[samples[some]], replace(few, columns=columns)


def _outputs_in(batch: Batch, like: Sequence[Output]) -> list[Output]:
    """The same statistics as another batch's outputs, in this one's domains."""
    found = []
    for output in {(each.name, *each.domain): each for each in like}.values():
        labels = batch.columns.labels(by := tuple(output.domain), None)
        for code in np.unique(labels.codes[labels.codes >= 0]).tolist():
            level = labels.levels[code] if len(by) > 1 else [labels.levels[code]] * len(by)
            found.append(output.in_domain(dict(zip(by, level, strict=True))))
    return found


def _naming(split: Split, positions: Ints) -> str:
    distinct = np.unique(positions).tolist()
    names = ", ".join(repr(split.levels[s]) for s in distinct[:3]) + ", ..." * (len(distinct) > 3)
    return f"In {len(distinct):,} of {len(split.levels):,} samples ({split.column} = {names})"


def _has_domains(batch: Batch, outputs: Sequence[Output]) -> Flags:
    """Whether each sample has a row in each output's domain: (S, O)."""
    found, layout = np.ones((batch.n_samples, len(outputs)), bool), batch.layout
    rows = layout.is_live if layout.inside is None else layout.is_live & layout.inside
    for by in {tuple(output.domain) for output in outputs} - {()}:
        if not set(by) <= set(batch.columns.table.names):
            continue
        labels = batch.columns.labels(by, None)
        codes, present = compress(labels.codes)
        has_rows = group_counts(codes, len(present), rows) > 0
        code_of = {labels.levels[code]: k for k, code in enumerate(present.tolist()) if code >= 0}
        for k, output in enumerate(outputs):
            if tuple(output.domain) == by:
                level = tuple(output.domain.values())
                code = code_of.get(level if len(by) > 1 else level[0])
                # A table also has outputs for unused categories, and for pairs that no row has.
                found[:, k] = code is not None and has_rows[:, code]
    return found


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
    >>> import fastboot as fb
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


def _result(request: Request, samples: Batch | Split, seed: int | None, report: Report) -> Result:
    assert request.origin is not None
    answered = _answered(request, samples, seed, report)
    others = _other_defaults(request, request.origin.batch)
    if others:
        answered = _each_as_alone(answered, others, samples, seed)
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
        counts = partial(_counts, replace(request, statistics=tables), samples, seed)
    if spare := getattr(request.method, "replicates", None):  # for one that has none of its own
        again = replace(request, method=spare, is_default=False)
        resample = partial(_result, again, samples, seed, _silent)
    if counts or resample or not answered.estimates.is_at_hand:
        request.origin.seal()
    return Result(
        answered.estimates,
        answered.df if isinstance(request.df, str | None) else request.df,
        (request.method, *(each.method for each in others)) if others else request.method,
        seed,
        spare.n_replicates if spare else answered.n_replicates,
        dict(fallbacks),
        answered.warnings,
        request.interval,
        counts,
        resample,
        (request.origin,),
    )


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


def _each_as_alone(
    joint: Answered, others: list[Request], samples: Batch | Split, seed: int | None
) -> Answered:
    """A default SE must not depend on what else is asked for."""
    own, warnings = [], joint.warnings
    for alone in others:
        found = _answered(alone, samples, alone.seed(seed), _silent)
        places = {label: k for k, label in enumerate(joint.estimates.labels)}
        own.append((np.array([places[label] for label in found.estimates.labels]), found.estimates))
        warnings = tuple(dict.fromkeys(warnings + found.warnings))
    return joint._replace(estimates=Overruled(joint.estimates, own), warnings=warnings)


def _silent(done: int, total: int) -> None:
    return


def _answered(
    request: Request, samples: Batch | Split, seed: int | None, report: Report
) -> Answered:
    if isinstance(samples, Split):
        return of_each(request, samples, as_keys(seed or 0), report)
    if table := large_table(request, samples):
        report(n_psus := samples.layout.first_stage.width, n_psus)
        return Answered(table, [], (), float(table.dfs[0, 0]), n_psus)
    bound = request.bind(samples, as_keys(seed or 0))
    estimates, findings, (first, *_) = bound.answer(samples, keep=KEPT_AT_ONCE, progress=report)
    return Answered(estimates, findings, in_words(findings), float(first.df[0]), first.n_replicates)


def _counts(request: Request, samples: Batch | Split, seed: int | None) -> Estimates:
    return _answered(request, samples, seed, _silent).estimates
