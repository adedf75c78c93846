"""What a jackknife inside every replicate costs."""

from collections.abc import Iterator
from functools import partial

import fastboot as fb
from benchmarks.checks import Check, Row, Settings
from benchmarks.measure import best_times
from benchmarks.report import duration, times
from benchmarks.workloads import multistage, simulation

MOST = 10


def studentized(settings: Settings) -> Iterator[Row]:
    rows, runs, k = (4000, 5, 99) if settings.tiny else (100_000, 200, 999)
    data, ratio = multistage.sample(rows), fb.Ratio("y", "x")
    options = {"rng": 1, "threads": 1, "progress": False}

    def estimate(strata, method, n_rows=rows, psu="psu"):
        columns = {name: data[name][:n_rows] for name in ("y", "x", "w", "psu")}
        design = fb.Survey(columns | {"h": strata[:n_rows]}, weights="w", strata="h", psu=psu)
        return fb.estimate(design, ratio, method, **options).confidence_interval()

    frame = simulation.population(rows)
    frame, plan = frame | {"x": data["x"]}, fb.SurveyPlan(20, strata="stratum")
    for title, job in {
        "100 strata of 20 PSUs": partial(estimate, data["stratum"]),
        "1,000 strata of 2 PSUs": partial(estimate, data["psu"] // 2),
        "20,000 rows, no clusters": partial(estimate, 0 * data["psu"], n_rows=rows // 5, psu=None),
        "200 runs of W8": partial(fb.simulate, frame, plan, ratio, runs=runs, **options),
    }.items():
        methods = fb.StudentizedBootstrap(k), fb.RaoWuBootstrap(k)
        own, plain = best_times([partial(job, each) for each in methods], settings.seconds(0.7))
        yield Row(
            f"`StudentizedBootstrap(999)` of a ratio: {title}",
            f"{duration(own)}, {times(own / plain)} `RaoWuBootstrap`",
            f"{MOST}x",
            own <= MOST * plain,
        )


CHECKS = [Check("intervals.studentized", "Studentised intervals", studentized)]
