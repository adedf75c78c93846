"""Whole studies: Saigo's against an older version's, a million runs, Dask, and stopping."""

import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import fastboot as fb
from benchmarks.checks import Check, Row, Settings
from benchmarks.measure import best_time, memory_mb
from benchmarks.report import duration, times
from fastboot.papers import populations

# Run inside a checkout, which may be older than these benchmarks.
SAIGO = """
import sys, time, warnings
from fastboot.papers import report, saigo

def seconds(divisor, threads):
    class Settings(report.Settings):
        def size(self, full, quick):  # the numbers of runs are the only sizes this large
            return full // divisor if full >= 5000 else full
    began = time.perf_counter()
    saigo.run_studies(Settings(threads=threads))
    return time.perf_counter() - began

warnings.simplefilter("ignore")
seconds(2500, 1)
print(*(seconds(int(sys.argv[1]), int(threads)) for threads in sys.argv[2:]))
"""


def _saigo(checkout: Path, divisor: int, *threads: int) -> list[float]:
    command = [sys.executable, "-c", SAIGO, *map(str, (divisor, *threads))]
    variables = os.environ | {"PYTHONPATH": str(checkout.resolve())}
    done = subprocess.run(command, cwd=checkout, env=variables, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr[-150:])
    return list(map(float, done.stdout.split()))


def saigo(settings: Settings) -> Iterator[Row]:
    divisor, repeats = (2500, 1) if settings.tiny else (25, 2)
    *ones, two = _saigo(Path(fb.__file__).parents[1], divisor, *[1] * repeats, 2)
    one, title = min(ones), "T3: a 25th of the runs of `reproduce saigo`"
    yield Row(title, f"{duration(one)}; on two threads, {duration(two)}")
    if settings.baseline is not None:
        old = min(_saigo(settings.baseline, divisor, *[1] * repeats))
        revision = ["git", "-C", str(settings.baseline), "rev-parse", "--short", "HEAD"]
        name = subprocess.run(revision, capture_output=True, text=True).stdout.strip()
        measured = f"{times(one / old)} the time of {duration(old)}"
        yield Row(f"T3 against {name or 'the baseline'}", measured, "0.5x", one <= old / 2)


def million_runs(settings: Settings) -> Iterator[Row]:
    """A run's record is as large whatever the sample, so small samples show the memory."""
    request = populations.saigo(1), fb.SurveyPlan(20), fb.Mean("y"), fb.RaoWuBootstrap(20)
    runs = 100 if settings.tiny else 1_000_000
    seconds = best_time(lambda: fb.simulate(*request, runs=runs, progress=False).summary(), 0)
    yield Row(
        "A million runs of a mean of 20 rows, K = 20, and the process's peak memory",
        f"{duration(seconds)}, {memory_mb():.0f} MB",
        "500 MB",
        memory_mb() <= 500,
    )


def _ratio_study(runs: int, **options: Any) -> float:
    statistic, method = fb.Mean("y", model=fb.RatioModel("x")), fb.MeanAdjustedBootstrap(2000)
    request = populations.saigo(1), fb.TwoPhasePlan(800, 200), statistic, method
    return best_time(partial(fb.simulate, *request, runs=runs, rng=1, progress=False, **options), 0)


def dask(settings: Settings) -> Iterator[Row]:
    from distributed import Client, LocalCluster

    _ratio_study(10)
    runs = 10 if settings.tiny else int(4 * 500 / _ratio_study(500, threads=2))
    local = _ratio_study(runs, threads=2)
    options = {
        "host": "127.0.0.1",
        "protocol": "tcp",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
        "processes": not settings.tiny,
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        _ratio_study(min(runs, 200), executor=client)
        remote = _ratio_study(runs, executor=client)
    measured = f"{times(remote / local)} the time of {duration(local)}"
    yield Row("Two warm Dask workers against two threads", measured, "1.3x", remote <= 1.3 * local)


def stopping(settings: Settings) -> Iterator[Row]:
    _ratio_study(10)
    others = set(threading.enumerate())
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    threading.Timer(1.0, os.kill, (os.getpid(), signal.SIGINT)).start()
    began = time.perf_counter()
    try:
        _ratio_study(1_000_000, threads=2)
    except KeyboardInterrupt:
        for thread in set(threading.enumerate()) - others:
            thread.join(5)
    stop = time.perf_counter() - began - 1.0
    yield Row("From Ctrl-C until every thread has stopped", f"{stop:.2f} s", "1 s", stop <= 1)

    design, totals = fb.Survey({"y": np.arange(10)}), {"y": dict.fromkeys(range(10**6), 1)}
    began = time.perf_counter()
    try:
        design.calibrate(totals)
    except fb.InputError:
        refusal = time.perf_counter() - began
    yield Row("Refusing a million calibration levels", duration(refusal), "2 s", refusal <= 2)


SECTION = "Whole studies"
CHECKS = [
    Check("T3", SECTION, saigo),
    Check("million_runs", SECTION, million_runs, is_alone=True),
    Check("dask", SECTION, dask),
    Check("stopping", SECTION, stopping),
]
