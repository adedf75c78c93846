"""What a front-end meets: many requests of one design, and a large file of weights."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl

import fastboot as fb
from benchmarks.checks import Check, Row, Settings
from benchmarks.measure import best_times
from benchmarks.report import duration, times
from benchmarks.workloads import multistage

READ = """
import sys
from benchmarks.measure import memory_mb
from fastboot.cli.main import main

flags = "--weights w --replicates rep[0-9]+ --preset acs --mean y".split()
assert not main(["estimate", sys.argv[1], *flags])
print(memory_mb())
"""


def prepared(settings: Settings) -> Iterator[Row]:
    rows = 4000 if settings.tiny else 200_000
    data, method = multistage.sample(rows), fb.RaoWuBootstrap(200)
    chance = 1 / (1 + np.exp(-1 - 0.2 * np.log(data["x"])))
    data["responded"] = np.random.default_rng(3).random(rows) < chance
    plain = fb.Survey(data, weights="w", strata="stratum", psu="psu")
    plain = plain.adjust_nonresponse("responded", x=["x", "z"])
    plain = plain.rake(multistage.margins(rows)).trim(220)
    ready = plain.prepare(method, rng=1)
    requests = {
        "A mean": lambda design: (design, fb.Mean("y")),
        "A new column, a mask and 5 domains": lambda design: (
            design.with_columns(new=data["v"]).where(data["z"] > 1),
            fb.Mean("new", by="b"),
        ),
    }
    for title, request in requests.items():
        jobs = [
            lambda request=request: fb.estimate(*request(plain), method, rng=1),
            lambda request=request: fb.estimate(*request(ready)),
        ]
        np.testing.assert_allclose(*(job().se for job in jobs), rtol=1e-10)
        slow, quick = best_times(jobs, settings.seconds(2))
        measured = f"{duration(quick)} prepared, {times(slow / quick)} as quick"
        yield Row(
            f"{title}, after nonresponse, raking and trimming", measured, "25x", slow > 25 * quick
        )


def whole_weights(settings: Settings) -> Iterator[Row]:
    rows, rng = 4000 if settings.tiny else 1_000_000, np.random.default_rng(1)
    w = rng.integers(50, 150, rows)
    columns = {
        f"rep{k}": (w * rng.choice([0.3, 1, 1, 1.7], rows)).astype(int) for k in range(1, 81)
    }
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "weights.parquet"
        pl.DataFrame({"w": w, "y": rng.normal(size=rows)} | columns).write_parquet(path)
        peak = float(subprocess.check_output([sys.executable, "-c", READ, path]).split()[-1])
    title = f"Peak memory for {8 * 81 * rows / 1e6:.0f} MB of integer weights in Parquet"
    yield Row(title, f"{peak:,.0f} MB", "1,400 MB", not peak * 1.048576 > 1400)


CHECKS = [
    Check(f"back_end.{run.__name__}", "As a back end", run, is_alone=True)
    for run in (prepared, whole_weights)
]
