"""A million rows in shapes that collapse badly, against a tenth as many."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import fastboot as fb
from benchmarks.checks import Check, Row, Settings
from benchmarks.measure import best_times, memory_mb
from benchmarks.report import duration
from benchmarks.workloads import Data, multistage, two_phase

SHAPES = {
    "no clusters, jackknife": lambda d, n: (
        fb.Survey(d, weights="w", strata="stratum"),
        fb.Mean("y"),
    ),
    "no clusters, jackknife, GREG": lambda d, n: (
        fb.Survey(d, weights="w").calibrate(multistage.totals(n)),
        fb.Mean("y"),
    ),
    "5,000 domains, 200 replicates": lambda d, n: (
        fb.Survey(d, weights="w", psu="psu"),
        fb.Mean("y", by="many"),
        fb.RaoWuBootstrap(200),
    ),
    "5,000 domains, linearised": lambda d, n: (
        fb.Survey(d, weights="w"),
        fb.Mean("y", by="many"),
        fb.Linearization(),
    ),
    "raking on a continuous variable, 20 replicates": lambda d, n: (
        fb.Survey(d, weights="w", psu="psu").calibrate(
            {"x": 168 * n}, count=100 * n, distance="raking"
        ),
        fb.Mean("y"),
        fb.RaoWuBootstrap(20),
    ),
    "text labels, jackknife": lambda d, n: (
        fb.Survey(d, weights="w", strata="stratum", psu="text"),
        fb.Mean("y"),
    ),
}


def _growth(
    title: str, job: Callable[[Data], Any], tables: list[Data], aim: int, settings: Settings
) -> Row:
    small, large = best_times([partial(job, each) for each in tables], settings.seconds(0.3))
    measured = f"{duration(large)}, {large / small:.1f}x a tenth of that size"
    return Row(title, measured, f"{aim}x", large / small <= aim)


def _sizes(settings: Settings) -> tuple[int, int]:
    return (2000, 20_000) if settings.tiny else (100_000, 1_000_000)


def two_phases(settings: Settings) -> Iterator[Row]:
    def table(rows: int) -> Data:
        data = two_phase.sample(rows)
        return {"x": data["x"], "y": data["y"], "in2": np.arange(rows) % 10 == 0}

    def job(method: Any, data: Data) -> None:
        design = fb.TwoPhase(data, phase2="in2", population_size=3 * len(data["y"]))
        fb.estimate(design, fb.Mean("y", model=fb.LinearModel("x")), method)

    tables = list(map(table, _sizes(settings)))
    for method, aim in ((fb.Jackknife(), 12), (fb.MeanAdjustedBootstrap(1000), 30)):
        title = f"Two-phase regression mean with n2 = 100,000, `{method!r}`"
        yield _growth(title, partial(job, method), tables, aim, settings)
    yield Row("Peak memory of that process", f"{memory_mb():.0f} MB", "500 MB", memory_mb() <= 500)


def awkward_shapes(settings: Settings) -> Iterator[Row]:
    def table(rows: int) -> Data:
        data = multistage.sample(rows)
        names = np.array([f"psu {code}" for code in range(rows // 50)], object)
        many = np.random.default_rng(2).integers(min(5000, rows // 20), size=rows)
        return data | {"many": many, "text": names[data["psu"]]}

    def job(shape: Any, data: Data) -> None:
        fb.estimate(*shape(data, len(data["y"])))

    tables = list(map(table, _sizes(settings)))
    for title, shape in SHAPES.items():
        yield _growth(title[0].upper() + title[1:], partial(job, shape), tables, 12, settings)
    yield Row("Peak memory of that process", f"{memory_mb():.0f} MB")


CHECKS = [
    Check(f"large.{run.__name__}", "A million rows", run, is_alone=True)
    for run in (two_phases, awkward_shapes)
]
