"""`estimate` for a design with `each=`: its samples go through the driver many at a time."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fastboot import limits
from fastboot.arrays import Flags, Ints, Words, group_counts
from fastboot.designs.split import Split
from fastboot.driver.request import Outcome, Request
from fastboot.engine.batch import Batch
from fastboot.errors import SampleError
from fastboot.estimators.outputs import Output
from fastboot.methods.base import Method
from fastboot.progress import Report
from fastboot.results.estimates import Estimates
from fastboot.results.findings import Finding
from fastboot.results.independent import Independent, Part, Unknown
from fastboot.seeds import derive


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

    for positions, shaped in _batches(split, request.method):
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
        parts.append(
            Part(positions, Unknown(outputs, len(positions)), _has_domains(batch, outputs))
        )
    estimates = Independent(split.column, split.levels, parts)
    return Answered(estimates, findings, messages, float(df), n_replicates)


def _batches(split: Split, method: Method) -> Iterator[tuple[Ints, Batch]]:
    for positions, batch in split.parts:
        layout = batch.layout
        is_even = len(next(layout.shapes(False))[0]) == layout.n_samples
        for samples, shaped in batch.by_shape(not is_even and layout.kind in method._core._pads):
            yield positions[samples], shaped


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
        has_rows = group_counts(labels.codes, len(labels.levels), rows) > 0
        code_of = {level: code for code, level in enumerate(labels.levels)}
        for k, output in enumerate(outputs):
            if tuple(output.domain) == by:
                level = tuple(output.domain.values())
                code = code_of.get(level if len(by) > 1 else level[0])
                # A table also has outputs for unused categories, and for pairs that no row has.
                found[:, k] = code is not None and has_rows[:, code]
    return found
