"""Workloads that must be no slower than in an older checkout."""

import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.checks import Check, Row, Settings
from benchmarks.report import duration, times

NAMES = "W3", "W4", "W6", "W8", "X6", "T1", "T2"
TURNS = 8  # processes of each, which differ by some 5% among themselves
ROOT = Path(__file__).resolve().parents[2]
# That checkout's fastboot, on this one's workloads.
TIMED = """
import sys
sys.path.insert(0, sys.argv[1])
import fastboot
sys.path.insert(0, sys.argv[2])
from benchmarks import measure, workloads
from benchmarks.engines import with_fastboot

measure._settle()
for work in map(workloads.load().get, sys.argv[3:]):
    job = with_fastboot.prepare(work, work.make(work.rows))
    job()
    print(measure.best_time(job, 0.4))
"""


def _seconds(checkout: Path) -> list[float]:
    command = [sys.executable, "-c", TIMED, str(checkout.resolve()), str(ROOT), *NAMES]
    return list(map(float, subprocess.check_output(command).split()))


def no_slower(settings: Settings) -> Iterator[Row]:
    if settings.baseline is None:
        return
    turns = np.array([[_seconds(ROOT), _seconds(settings.baseline)] for _ in range(TURNS)])
    for name, (ours, theirs) in zip(NAMES, turns.T, strict=True):
        ratio, error = (ours / theirs).mean(), (ours / theirs).std(ddof=1) / TURNS**0.5
        measured = f"{duration(ours.min())}: {times(ratio)} its time, SE {error:.3f}"
        yield Row(f"{name} against the baseline", measured, "1x + 2 SE", ratio <= 1 + 2 * error)


CHECKS = [Check("no_slower", "Against an older checkout", no_slower)]
