"""From a method's log to errors and warnings in words."""

from collections.abc import Sequence

import numpy as np

from fastboot import checks
from fastboot.arrays import Flags
from fastboot.engine.log import Log
from fastboot.errors import SampleError
from fastboot.methods.base import Variances

SCALE_IS_KEPT = " The scale is kept, so the SE may be too low."


def raise_if_fatal(log: Log) -> None:
    for reason in log.fatal:
        raise SampleError(f"There is no estimate: in the full sample, {reason}.")


def failure_reasons(log: Log) -> list[str]:
    reasons = []
    for reason, counts in log.failures.items():
        numbers = log.failed_replicates[reason]
        which = ", ".join(map(str, numbers)) + ", ..." * int(counts[0] > len(numbers))
        reasons.append(f"{reason} in replicate{'s' * int(counts[0] > 1)} {which}")
    return reasons


def _naming(labels: Sequence[str], where: np.ndarray) -> str:
    return checks.listing([labels[k] for k in np.flatnonzero(where).tolist()], 3)


def in_words(reasons: dict[str, Flags], labels: Sequence[str]) -> list[str]:
    """A sentence for each reason that holds for some outputs of a single sample."""
    return [
        f"For {_naming(labels, where[0])}, {reason}."
        for reason, where in reasons.items()
        if where.any()
    ]


def doubts(found: Variances) -> list[str]:
    """The warnings about a single sample."""
    log, messages = found.log, list(dict.fromkeys(found.log.cautions))
    failed = np.zeros(1, np.int64) if found.n_failed is None else found.n_failed[0]
    failed = failed * np.isfinite(found.estimate[0])
    labels = []
    if failed.any() or log.no_variance:
        labels = [output.label for each in found.estimators for output in each.describe()]
    if failed.any():
        remark = "" if found.sample.scheme.is_bootstrap else SCALE_IS_KEPT
        reasons = "; ".join(failure_reasons(log)) or "a domain is empty or a denominator is zero"
        most = f"Up to {failed.max():,}" if np.ptp(failed[failed > 0]) else f"{failed.max():,}"
        messages.append(
            f"{most} of {found.n_replicates:,} replicates are undefined and left out for "
            f"{_naming(labels, failed > 0)}: {reasons}.{remark}"
        )
    for reason, counts in log.fallbacks.items():
        messages.append(f"In {counts[0]:,} fit(s), {reason}.")
    for reason, where in log.no_variance.items():
        messages.append(f"The SE of {_naming(labels, where[0])} is NaN: {reason}.")
    return messages
