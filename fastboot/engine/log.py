"""Everything that casts doubt on a batch's results, by reason and by sample."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastboot import checks
from fastboot.arrays import Flags, Floats, Ints, cut
from fastboot.engine.block import Block
from fastboot.errors import SampleError

Notes = dict[str, Any]  # a sentence, and the samples that it holds for: flags (S,), or True


def note(where: Any, text: str) -> Notes:
    return {text: where} if np.count_nonzero(where) else {}


def note_each(where: Any, detail: np.ndarray, word: Callable[[Any], str]) -> Notes:
    """Sentences that quote each sample's own `detail` (S, ...). Each is worded only once."""
    if not where.any():
        return {}
    if len(detail) == 1:
        return {word(detail[0]): where}
    where, notes = np.broadcast_to(where, len(detail)), Notes()
    distinct, which = np.unique(detail, axis=0, return_inverse=True)
    for k in np.unique(which.ravel()[where]).tolist():
        text = word(distinct[k])
        notes[text] = notes.get(text, False) | (where & (which.ravel() == k))
    return notes


def refuse(reasons: Notes) -> None:
    """Give up on the samples that have a reason against them."""
    for text in reasons:
        raise SampleError(text, reasons)


def refuse_where(where: Any, reason: str) -> None:
    refuse(note(where, reason))


@dataclass(frozen=True, eq=False)
class GroupNames:
    """What messages call each sample's strata, or its cells."""

    noun: tuple[str, str]  # singular and plural
    keys: Ints | None = None  # (S, G); None where the sample is not divided
    levels: Sequence[Any] | None = None  # what the keys stand for, if not for themselves

    def cut(self, samples: Ints, width: int) -> "GroupNames":
        return self if self.keys is None else replace(self, keys=cut(self.keys, samples, width))

    def refuse(self, which: Flags, problem: str) -> None:
        """Give up on the samples in which a group is flagged. Their names go in place of {}."""
        refuse(self.notes(which, problem.format))

    def notes(self, which: Flags, word: Callable[[str], str]) -> Notes:
        """Sentences that name the groups flagged (S, G), as in "strata 1, 2"."""
        if not which.any():
            return {}
        if self.keys is None:
            return {word("the sample"): which.any(axis=1)}

        def name(detail: Ints) -> str:
            keys = detail[1, detail[0] > 0].tolist()
            labels = [repr(key if self.levels is None else self.levels[key]) for key in keys]
            return word(f"{self.noun[len(labels) > 1]} {checks.listing(labels)}")

        detail = np.stack(np.broadcast_arrays(which, which * self.keys), axis=1)
        return note_each(which.any(axis=1), detail, name)


class Log:
    def __init__(self, n_samples: int, cautions: Notes | None = None) -> None:
        self.n_samples, self.cautions = n_samples, dict(cautions or {})
        self.fatal: dict[str, Flags] = {}  # the full sample's estimate is undefined
        self.failures: dict[str, Ints] = {}  # replicates that are undefined
        self.failed_replicates: dict[str, list[int]] = {}  # the first few, in the first sample
        self.fallbacks: dict[str, Ints] = {}  # fits that took a second-best way
        self.no_variance: dict[str, Flags] = {}  # outputs (S, O) whose SE is NaN

    def caution(self, text: str, where: Any = True) -> None:
        self.cautions |= note(self.cautions.get(text, False) | where, text)

    def record(self, block: Block, coefficients: Floats | None = None) -> None:
        """A replicate whose coefficient (S, B) is 0 is padding, and what befalls it is left out."""
        if not (block.failures or block.fallbacks):
            return
        counts = np.ones((self.n_samples, block.size), bool)
        if coefficients is not None:
            counts &= coefficients > 0
        for is_lost in () if block.is_full else self.fatal.values():
            counts[is_lost] = False  # alone, such a sample would get no replicates
        merged: dict[str, Flags] = {}
        for reason, where in block.failures:
            merged[reason] = merged.get(reason, False) | (where & counts)
        for reason, where in merged.items():
            if block.is_full:
                self.fatal[reason] = where[:, 0]
            elif where.any():
                self.failures[reason] = self.failures.get(reason, 0) + where.sum(axis=1)
                numbers = self.failed_replicates.setdefault(reason, [])
                numbers += (block.start + 1 + np.flatnonzero(where[0])[: 5 - len(numbers)]).tolist()
        for reason, where in block.fallbacks:
            fits = np.moveaxis(where, 0, -2).reshape(-1, len(where), block.size).sum(axis=0)
            if (found := (fits * counts).sum(axis=1)).any():
                self.fallbacks[reason] = self.fallbacks.get(reason, 0) + found
