"""Time and memory of a job, and the process in which they are taken."""

import ctypes
import multiprocessing
import os
import re
import signal
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

ONE_THREAD = dict.fromkeys(
    (
        "FASTBOOT_THREADS",
        "OPENBLAS_NUM_THREADS",
        "MKL_NUM_THREADS",
        "POLARS_MAX_THREADS",
        "RAYON_NUM_THREADS",
    ),
    "1",
)
TURNS = 4


def memory_mb(key: str = "VmHWM") -> float:
    """The peak resident memory, or with "VmRSS" the current; NaN where the system does not say."""
    status = Path("/proc/self/status")
    found = re.search(rf"{key}:\s+(\d+)", status.read_text()) if status.exists() else None
    return int(found[1]) / 1024 if found else np.nan


def one_call(job: Callable[[], Any]) -> tuple[Any, float, float]:
    """Its result, its seconds and the MB that it adds to the resident memory at its peak."""
    with suppress(OSError, AttributeError, TypeError):  # where there is Linux and glibc
        ctypes.CDLL(None).malloc_trim(0)  # or freed memory would be reused unseen
        Path("/proc/self/clear_refs").write_text("5")  # forget the peak so far
    before, began = memory_mb("VmRSS"), time.perf_counter()
    result = job()
    return result, time.perf_counter() - began, max(memory_mb() - before, 0.0)


def best_time(job: Callable[[], Any], seconds: float) -> float:
    """The best of as many calls as fit in `seconds`, and at least one."""
    best, deadline = np.inf, time.perf_counter() + seconds
    while best == np.inf or time.perf_counter() < deadline:
        began = time.perf_counter()
        job()
        best = min(best, time.perf_counter() - began)
    return best


def best_times(jobs: Sequence[Callable[[], Any]], seconds: float) -> list[float]:
    """The jobs take turns, so that a slow spell of the machine falls on all of them."""
    turn = seconds / (TURNS * len(jobs))
    turns = [[best_time(job, turn) for job in jobs] for _ in range(TURNS if seconds else 1)]
    return list(map(min, zip(*turns, strict=True)))


def on_threads(job: Callable[[], Any], threads: int) -> Callable[[], Any]:
    """Through the environment, which reaches a design's constructor too."""

    def run() -> Any:
        os.environ["FASTBOOT_THREADS"] = str(threads)
        try:
            return job()
        finally:
            os.environ["FASTBOOT_THREADS"] = "1"

    return run


class OutOfPatience(BaseException):
    """Not an Exception, which the code being timed might catch."""


@contextmanager
def patience(seconds: int) -> Iterator[None]:
    """Stop what is inside after that long, as soon as it is back in Python."""

    def expire(*_: Any) -> None:
        raise OutOfPatience(f"over {seconds} s")

    before = signal.signal(signal.SIGALRM, expire)
    signal.alarm(seconds)
    try:
        yield
    finally:
        signal.alarm(0)
        signal.signal(signal.SIGALRM, before)


def problem(error: BaseException) -> str:
    if isinstance(error, OutOfPatience):
        return str(error)
    return f"failed: {type(error).__name__}: {' '.join(str(error).split())[:160]}"


def _settle() -> None:
    import fastboot as fb

    warnings.simplefilter("ignore", fb.ResamplingWarning)
    # Once a large block is freed, glibc keeps smaller ones, which speeds NumPy's temporaries.
    np.empty(30 << 20, np.uint8)


def new_process() -> ProcessPoolExecutor:
    """One in which every library has one thread."""
    with mock.patch.dict(os.environ, ONE_THREAD):
        pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _settle)
        pool.submit(int)  # it starts now, under that environment
    return pool
