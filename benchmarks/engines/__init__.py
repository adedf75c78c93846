"""Each file here is an engine, with

- ``version() -> str``, which raises ImportError if the engine is not installed, and
- ``prepare(workload, data)``, which returns a function of no arguments, or None if it cannot do
  that workload. Only that function is timed: it builds the design, makes replicates and estimates,
  and returns an `Answer`.

Every engine but fastboot, numba and numpy counts as a released one.
"""

import importlib
import pkgutil
from collections.abc import Callable, Sequence
from itertools import pairwise
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from benchmarks.workloads import Data, Workload


class Answer(NamedTuple):
    estimate: Sequence[float] | Any
    se: Sequence[float] | Any
    seconds: float | None = None  # from an engine that has to time itself, in another process
    peak_mb: float | None = None
    share_done: float = 1.0  # a loop over runs may do a part of them, and its time is scaled up
    se_error: float | None = None  # the SEs' relative Monte Carlo error, unless a bootstrap's


def pooled(truth: Any, variances: Any, share_done: float = 1.0) -> Answer:
    """A simulation's answer: the root mean of its variance estimates (runs,) or (runs, outputs)."""
    variances = np.reshape(variances, (len(variances), -1))
    mean = variances.mean(axis=0)
    error = (variances.std(axis=0, ddof=1) / mean).max() / (2 * np.sqrt(len(variances)))
    return Answer(np.ravel(truth), np.sqrt(mean), share_done=share_done, se_error=float(error))


Job = Callable[[], Answer]


def names() -> list[str]:
    return [each.name.removeprefix("with_") for each in pkgutil.iter_modules(__path__)]


def load(name: str) -> ModuleType:
    return importlib.import_module(f"{__name__}.with_{name}")


def job(name: str, work: "Workload", data: "Data") -> Job | None:
    """The workload's own job for that engine, or else what the engine makes of its description."""
    if name in work.jobs:
        return work.jobs[name](work, data)
    if work.method is None:
        return None
    if work.each is None or name == "fastboot":
        return load(name).prepare(work, data)
    return _in_a_loop(load(name), work, data)


def _in_a_loop(engine: ModuleType, work: "Workload", data: "Data") -> Job | None:
    """The first few samples of a table, a call for each. Splitting it is not timed."""
    starts = np.flatnonzero(np.diff(data[work.each], prepend=-1, append=-1))
    count = min(getattr(engine, "SAMPLES_TIMED", 20), len(starts) - 1)
    calls = [
        engine.prepare(work, {name: values[slice(*rows)] for name, values in data.items()})
        for rows in pairwise(starts[: count + 1])
    ]

    def run() -> Answer:
        answers = [call() for call in calls]
        estimates, ses, seconds, peaks, *_ = zip(*answers, strict=True)
        total = None if seconds[0] is None else sum(seconds)
        share = count / (len(starts) - 1)
        return Answer(np.concatenate(estimates), np.concatenate(ses), total, peaks[0], share)

    return run if calls[0] else None
