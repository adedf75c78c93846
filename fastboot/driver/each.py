"""A request answered for each of the independent samples in a table."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fastboot import limits
from fastboot.arrays import Flags, Ints, Words, group_counts
from fastboot.data.labels import compress
from fastboot.designs.split import Split
from fastboot.driver.request import Outcome, Request
from fastboot.engine import Batch
from fastboot.errors import SampleError
from fastboot.estimators.base import Output
from fastboot.progress import Report
from fastboot.results.estimates import Estimates
from fastboot.results.findings import Finding
from fastboot.results.independent import Independent, Part, Unknown
from fastboot.seeds import derive
from fastboot.statistics.base import Composite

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
