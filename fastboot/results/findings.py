"""What casts doubt on a result: a code with its data, and the only place that puts it in words."""

from collections.abc import Iterable, Sequence
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np

from fastboot import checks
from fastboot.arrays import Flags
from fastboot.engine import Log
from fastboot.estimators.base import Output
from fastboot.methods.fit import Variances

STAND_IN = " Where it can, the linearised deviation stands in."


class Code(StrEnum):
    """Checkpoints store these values."""

    CAUTION = "caution"  # from the table of rules, a design or a statistic
    NO_ESTIMATE = "no estimate"
    LEFT_OUT = "left out"  # replicates that are undefined, by output
    FAILED = "failed"  # the same, by reason
    FALLBACK = "fallback"
    NO_SE = "no SE"
    DOUBT = "doubt"  # about some outputs' limits, or about deriving them
    UNSUITED = "unsuited"
    UNREPORTED = "unreported"


class Words(NamedTuple):
    """None where a reader is told by another code."""

    one: str | None  # of a single sample
    each: str | None  # of some of a table's samples
    study: str | None


WORDS = {
    Code.CAUTION: Words("{reason}", "{reason}", "{reason}"),
    Code.NO_ESTIMATE: Words(
        "There is no estimate: in the full sample, {reason}.", None, "the run failed: {reason}"
    ),
    Code.LEFT_OUT: Words(
        "{count} of {total:,} replicates are undefined for {outputs}: {detail}",
        "Some replicates are undefined (see n_failed): {reason}",
        None,
    ),
    Code.FAILED: Words(None, None, "a replicate failed: {reason}"),
    Code.FALLBACK: Words("In {count} fit(s), {reason}.", "In some fits, {reason}.", "{reason}"),
    Code.NO_SE: Words(
        "The SE of {outputs} is NaN: {reason}.", "An SE is NaN: {reason}.", "no SE: {reason}"
    ),
    Code.DOUBT: Words("For {outputs}, {reason}.", "For some outputs, {reason}.", "{reason}"),
    Code.UNSUITED: Words(None, None, "no SE, as the method does not suit a statistic: {reason}"),
    Code.UNREPORTED: Words(
        None, None, "an output that the first population lacks is not reported: {reason}"
    ),
}


class Finding(NamedTuple):
    code: Code
    reason: str
    counts: Any = True  # how often it arose: (S,), or (S, O) where it has `outputs`
    outputs: Sequence[Output] = ()
    detail: str = ""  # the reason, with what is known of the first sample alone
    total: int = 0  # of which `counts` are a part

    def in_words(self, reader: str) -> str | None:
        """`reader` is one of the fields of `Words`."""
        if (template := getattr(WORDS[self.code], reader)) is None:
            return None
        counts = np.atleast_1d(np.atleast_1d(self.counts)[0])
        flagged = np.flatnonzero(counts).tolist() if self.outputs else []
        labels = [self.outputs[k].label for k in flagged]
        count = "Up to " * (len(set(counts[counts > 0])) > 1) + f"{counts.max() * 1:,}"
        figures = self._asdict() | {"count": count, "outputs": checks.listing(labels, 3)}
        return str(template.format(**figures))


def in_words(findings: Iterable[Finding]) -> tuple[str, ...]:
    """The warnings about a single sample."""
    return tuple(dict.fromkeys(filter(None, [each.in_words("one") for each in findings])))


def of_outputs(code: Code, reasons: dict[str, Flags], outputs: Sequence[Output]) -> list[Finding]:
    return [Finding(code, why, where, outputs) for why, where in reasons.items() if where.any()]


def of_log(log: Log) -> list[Finding]:
    """Those that hold for whole samples."""
    by_code: Any = {Code.NO_ESTIMATE: log.fatal, Code.CAUTION: log.cautions}
    by_code |= {Code.FAILED: log.failures, Code.FALLBACK: log.fallbacks}
    return [Finding(code, *item) for code, reasons in by_code.items() for item in reasons.items()]


def of_variances(found: Variances, outputs: Sequence[Output]) -> list[Finding]:
    log, findings = found.log, of_log(found.log)
    if (failed := found.n_failed * np.isfinite(found.estimate)).any():
        numbered = []
        for reason, counts in sorted(log.failures.items()):  # not in the order that blocks met them
            numbers = log.failed_replicates[reason]
            which = ", ".join(map(str, numbers)) + ", ..." * int(counts[0] > len(numbers))
            numbered.append(f"{reason} in replicate{'s' * int(counts[0] > 1)} {which}")
        reason, detail = (
            ("; ".join(reasons) or "a domain is empty or a denominator is zero") + f".{STAND_IN}"
            for reasons in (sorted(log.failures), numbered)
        )
        findings.append(Finding(Code.LEFT_OUT, reason, failed, outputs, detail, found.n_replicates))
    return findings + of_outputs(Code.NO_SE, log.no_variance, outputs)
