"""Two threads against one, beside what the machine gives to bare arithmetic."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import numba
import numpy as np

from benchmarks import engines, workloads
from benchmarks.checks import Check, Row, Settings, unequal_samples
from benchmarks.measure import best_times, on_threads
from benchmarks.report import times

SECTION = "Speed on two threads, over one"
NO_SLOWER = 0.95  # equal speeds, to the noise of a timing


@numba.njit(nogil=True, fastmath={"contract"})
def _arithmetic(values, repeats):
    for _ in range(repeats):
        for i in range(len(values)):
            x = values[i]
            values[i] = ((0.01 * x + 0.02) * x + 0.5) * x + 0.1


def bare(settings: Settings) -> Iterator[Row]:
    def job(_: int = 0) -> None:
        _arithmetic(np.zeros(1024), 10 if settings.tiny else 500_000)

    with ThreadPoolExecutor(2) as pool:
        one, two = best_times([job, lambda: list(pool.map(job, range(2)))], settings.seconds(1.5))
    yield Row("Bare arithmetic in vectors, which is what the machine allows", times(2 * one / two))


def _row(title: str, job: Callable[[], Any], aim: float | None, settings: Settings) -> Row:
    jobs = [on_threads(job, threads) for threads in (1, 2)]
    one, two = best_times(jobs, settings.seconds(4 if aim else 1))
    wanted = f"{aim}x" if aim else "no slower"
    return Row(title, times(one / two), wanted, one / two >= (aim or NO_SLOWER))


def workload(work: workloads.Workload, settings: Settings) -> Iterator[Row]:
    work = work.shrunk() if settings.tiny else work
    if work.is_of_runs and not settings.tiny:  # long enough for its start to count little
        work = replace(work, runs=int(work.runs * (10 if work.name[1] != "3" else 2)))
    job = engines.job("fastboot", work, work.make(work.rows))
    yield _row(work.name, job, work.two_threads, settings)


def study(name: str, settings: Settings) -> Iterator[Row]:
    runs = 20 if settings.tiny else unequal_samples.RUNS
    yield _row(name, unequal_samples.studies(name, runs)[0], 1.7, settings)
    if name == "S2":  # its 2,000 runs take a tenth of a second, much of it in starting
        longer = unequal_samples.studies(name, 10 * runs)[0]
        yield _row(f"{name} with ten times the runs", longer, None, settings)


CHECKS = [
    Check("threads.bare", SECTION, bare),
    *(
        Check(f"threads.{name}", SECTION, partial(workload, work), name)
        for name, work in workloads.load().items()
    ),
    *(Check(f"threads.{name}", SECTION, partial(study, name), name) for name in ("S2", "S3")),
]
