"""Studies whose samples differ in shape, against twins whose samples have one shape."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import fastboot as fb
from benchmarks.checks import Check, Row, Settings
from benchmarks.measure import best_times
from benchmarks.report import times
from benchmarks.workloads import Data
from benchmarks.workloads.studies import schools

RUNS, REPLICATES = 2000, 200


def clusters(sizes: np.ndarray) -> Data:
    rng, cluster = np.random.default_rng(1), np.repeat(np.arange(len(sizes)), sizes)
    x = 630 + rng.normal(0, 90, len(sizes))[cluster] + rng.normal(0, 90, len(cluster))
    cell = np.searchsorted(np.quantile(x, [0.25, 0.5, 0.75]), x)
    return {"cluster": cluster, "cell": cell, "x": x, "y": x + rng.normal(30, 30, len(x))}


def studies(name: str, runs: int) -> list[Any]:
    """The study and its twin, as functions of no arguments."""
    simulate = partial(fb.simulate, runs=runs, rng=1, progress=False)
    if name == "S3":
        request = fb.Mean("y", model=fb.RatioModel("x")), fb.MeanAdjustedBootstrap(REPLICATES)
        plans = (
            fb.TwoPhasePlan(800, 50, phase2_strata="cell"),
            fb.TwoPhasePlan(200, 50, strata="cell"),
        )
        return [partial(simulate, schools(), plan, *request) for plan in plans]
    equal = clusters(np.full(300, 20))
    unequal = {key: values[1:] for key, values in equal.items()} if name == "S1" else schools()
    options: dict[str, Any] = {"methods": fb.RaoWuBootstrap(REPLICATES)}
    if name == "S4":
        options = {"methods": [], "runs": 1, "truth_runs": runs}
    plan = fb.SurveyPlan(40, psu="cluster", n_within=5)
    return [partial(simulate, each, plan, fb.Mean("y"), **options) for each in (unequal, equal)]


STUDIES = {
    "S1": ("40 x 5 from 300 clusters of 20 rows, less one row", 1.5),
    "S2": ("40 districts x up to 5 schools", 2),
    "S3": ("800 schools, then 50 from each of 4 cells formed from them", 2),
    "S4": ("S2's truth runs", 3),
}


def against_twin(name: str, settings: Settings) -> Iterator[Row]:
    (title, aim), runs = STUDIES[name], 20 if settings.tiny else RUNS
    own, twin = best_times(studies(name, runs), settings.seconds(12))
    measured = f"{1e6 * own / runs:,.0f} µs a run, {times(own / twin)} its twin"
    yield Row(f"{name}: {title}", measured, f"{aim}x", own / twin <= aim)


CHECKS = [
    Check(name, "Samples that differ in shape", partial(against_twin, name)) for name in STUDIES
]
