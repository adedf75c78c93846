"""What is kept of a range of runs: arrays whose first axis is the run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from fastboot.arrays import Ints
from fastboot.results.findings import Code, Finding

# The two series of a study: with variances, and for the MSE alone.
RUNS, TRUTH_RUNS = "runs", "truth"
Check = Callable[[], None]  # is called often, and may raise to stop the work


class Span(NamedTuple):
    series: str
    start: int
    stop: int

    @property
    def size(self) -> int:
        return self.stop - self.start


class Event(NamedTuple):
    method: int  # its position, or -1
    text: str
    code: Code = Code.CAUTION
    reason: str = ""


@dataclass
class Records:
    """`events` counts how often each arose in each run."""

    arrays: dict[str, np.ndarray]
    events: dict[Event, np.ndarray] = field(default_factory=dict)

    def __post_init__(self) -> None:
        # Each method's CPU time in each run. It differs between machines, so it is never stored.
        shape = self.arrays["variances"].shape[:2] if "variances" in self.arrays else (len(self), 0)
        self.seconds = np.full(shape, np.nan, np.float32)
        self.is_placed = np.zeros(len(self), bool)  # the runs that `place` has copied in

    @staticmethod
    def blank(series: str, n_runs: int, *names: Sequence[Any]) -> "Records":
        """`names` are the outputs, the methods and the ancillaries."""
        n_outputs, n_methods, n_ancillaries = map(len, names)
        shapes: dict[str, tuple[int, ...]] = {"estimates": (n_outputs,), "truths": (n_outputs,)}
        if series == RUNS:
            shapes |= dict.fromkeys(("variances", "lower", "upper"), (n_methods, n_outputs))
            shapes["ancillary"] = (n_ancillaries,)
        arrays = {name: np.full((n_runs, *shape), np.nan) for name, shape in shapes.items()}
        if series == RUNS:
            arrays["n_failed"] = np.zeros((n_runs, n_methods, n_outputs), np.int32)
        return Records(arrays)

    @staticmethod
    def joined(chains: dict[str, "Records"]) -> "Records":
        """The same runs under each chain, whose outputs come in turn."""
        parts = list(chains.values())
        found = Records(dict(parts[0].arrays))
        for name in found.arrays.keys() - {"ancillary"}:
            found.arrays[name] = np.concatenate([part.arrays[name] for part in parts], axis=-1)
        found.seconds = np.sum([part.seconds for part in parts], axis=0)
        for name, part in chains.items():
            for event, counts in part.events.items():
                found.events[event._replace(text=f"{name}: {event.text}")] = counts
        return found

    def __len__(self) -> int:
        return len(self.arrays["estimates"])

    def note(self, method: int, finding: Finding, runs: Ints | slice) -> None:
        """Of several passes over the same runs, the highest count stands."""
        if (text := finding.in_words("study")) is not None:
            counts = self._counts(Event(method, text, finding.code, finding.reason))
            found = finding.counts.sum(axis=1) if finding.outputs else finding.counts
            counts[runs] = np.maximum(counts[runs], found)

    def _counts(self, event: Event) -> np.ndarray:
        return self.events.setdefault(event, np.zeros(len(self), np.int32))

    def place(self, start: int, part: "Records") -> None:
        """Copy `part` in from run `start` on, as far as it fits."""
        size = max(min(len(part), len(self) - start), 0)
        for name, values in part.arrays.items():
            self.arrays[name][start : start + size] = values[:size]
        self.seconds[start : start + size] = part.seconds[:size]
        self.is_placed[start : start + size] = True
        for event, counts in part.events.items():
            self._counts(event)[start : start + size] = counts[:size]
