"""From the start of Python to an answer, on all cores."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.checks import Check, Row, Settings
from benchmarks.measure import ONE_THREAD, best_time

# An installed package has its bytecode.
UNSET = {*ONE_THREAD, "PYTHONDONTWRITEBYTECODE"}


def _timed(title: str, arguments: list[str], aim: int, seconds: float, cache: str = "") -> Row:
    variables = {name: value for name, value in os.environ.items() if name not in UNSET}
    variables |= {"NUMBA_CACHE_DIR": cache} if cache else {}
    command = [sys.executable, *arguments]
    job = partial(subprocess.run, command, env=variables, capture_output=True, check=True)
    best = best_time(job, seconds)
    return Row(title, f"{best:.1f} s", f"{aim} s", best <= aim)


def imports(settings: Settings) -> Iterator[Row]:
    yield _timed("`import fastboot`", ["-c", "import fastboot"], 1, settings.seconds(1.5))
    yield _timed("`fastboot --help`", ["-m", "fastboot", "--help"], 1, settings.seconds(1.5))


def mean(settings: Settings) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        path, cache = Path(folder) / "data.csv", "" if settings.tiny else folder
        path.write_text("y\n" + "\n".join(map(str, range(500))))
        command = ["-m", "fastboot", "estimate", str(path), "--mean", "y"]
        if not settings.tiny:
            yield _timed("A mean from the command line, empty cache", command, 10, 0, cache)
        yield _timed("A mean from the command line, cached", command, 2, settings.seconds(2), cache)


def study(settings: Settings) -> Iterator[Row]:
    if not settings.tiny:
        with tempfile.TemporaryDirectory() as folder:
            command = ["-m", "fastboot", "reproduce", "saigo", "--quick"]
            yield _timed("`fastboot reproduce saigo --quick`, empty cache", command, 40, 0, folder)


CHECKS = [Check(f"start_up.{run.__name__}", "Start-up", run) for run in (imports, mean, study)]
