"""What Python costs a study: with a new population for each run, and in the GIL that it holds."""

import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import fastboot as fb
from benchmarks.checks import Check, Row, Settings
from benchmarks.measure import best_time, best_times
from benchmarks.report import times
from benchmarks.workloads.studies import STUDIES, schools

SECONDS = 6  # of a study that is watched


def population(rng: np.random.Generator) -> dict[str, np.ndarray]:
    x = rng.gamma(2.0, size=2000)
    return {"x": x, "y": x + rng.normal(size=2000)}


def generated(settings: Settings) -> Iterator[Row]:
    runs, rng = 20 if settings.tiny else 10_000, np.random.default_rng(1)
    request = fb.SurveyPlan(200), fb.Mean("y"), fb.RaoWuBootstrap(200)
    studies = [
        partial(fb.simulate, each, *request, runs=runs, progress=False)
        for each in (population, population(rng))
    ]
    jobs = [*studies, lambda: [population(rng) and None for _ in range(runs)]]
    own, fixed, function = best_times(jobs, settings.seconds(8))
    measured = f"{1e6 * own / runs:.0f} µs a run, {times(own / (fixed + function))}"
    title = (
        "M7: a population of 2,000 for each run, against its function plus a fixed population's run"
    )
    yield Row(title, measured, "1.5x", own <= 1.5 * (fixed + function))


def _watched(name: str, runs: int) -> None:
    study = partial(fb.simulate, schools(), *STUDIES[name], rng=1, threads=1, progress=False)
    study(runs=100)
    print(flush=True)
    while True:
        study(runs=runs)


def gil(name: str, settings: Settings) -> Iterator[Row]:
    """The share of py-spy's samples in which some thread holds it."""
    if settings.tiny:
        return
    study = partial(fb.simulate, schools(), *STUDIES[name], threads=1, progress=False)
    runs = int(20_000 / best_time(partial(study, runs=20_000), 0.5))  # a second's worth
    command = f"from {__name__} import _watched; _watched({name!r}, {runs})"
    with (
        tempfile.TemporaryDirectory() as folder,
        subprocess.Popen([sys.executable, "-c", command], stdout=subprocess.PIPE) as child,
    ):
        child.stdout.readline()
        spy, path = Path(sys.executable).with_name("py-spy"), os.path.join(folder, "samples")
        options = f"record --gil --nonblocking -r 500 -f raw -d {SECONDS} -p {child.pid} -o"
        try:
            said = subprocess.run(
                [spy, *options.split(), path], capture_output=True, text=True, check=True
            )
        finally:
            child.kill()
    share = int(re.search(r"Samples: (\d+)", said.stdout)[1]) / (500 * SECONDS)
    yield Row(f"{name}: the GIL is held for", f"{share:.1%}", "4%", share <= 0.04)


SECTION = "Python in a study"
CHECKS = [
    Check("M7", SECTION, generated),
    *(Check(f"gil.{name}", SECTION, partial(gil, name)) for name in STUDIES),
]
