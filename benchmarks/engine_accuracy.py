"""fastboot, svy and R survey on the same two-stage samples: bias, coverage and time."""

import argparse
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

import fastboot as fb
from benchmarks.report import replace_generated

K = 200
Answers = Iterator[
    tuple[str, Any, float]
]  # a name; variance, lower, upper (3, runs); seconds a run
IN_R = """
suppressMessages(library(survey))
samples <- read.csv("samples.csv")
forms <- list(
  linearisation = identity,
  "Rao-Wu" = function(design) as.svrepdesign(design, "subbootstrap", replicates = {K})
)
set.seed(1)
for (name in names(forms)) {{
  seconds <- system.time(found <- sapply(split(samples, samples$run), function(rows) {{
    design <- svydesign(~X_psu + X_row, strata = ~stratum, fpc = ~X_N + X_N_within, data = rows)
    mean <- svymean(~y, suppressWarnings(forms[[name]](design)))
    c(SE(mean)^2, confint(mean, df = degf(design)))
  }}))[["elapsed"]]
  write.table(cbind(t(found), seconds), paste0(name, ".txt"), row.names = FALSE, col.names = FALSE)
}}
"""


def population() -> dict[str, Any]:
    """Four strata of 40 PSUs of 20 rows."""
    rng, row = np.random.default_rng(1), np.arange(3200)
    y = rng.lognormal(0, 0.15, 160).repeat(20) * rng.lognormal(0, 0.5, 3200)
    return {"stratum": row // 800, "psu": row // 20, "y": y}


def with_svy(samples: pl.DataFrame) -> Answers:
    import svy

    sizes = svy.PopSize(psu="_N", ssu="_N_within")
    design = svy.Design(stratum="stratum", psu="_psu", ssu="_row", wgt="_weight", pop_size=sizes)
    for name, method in (("linearisation", "taylor"), ("Rao-Wu", "replication")):
        found, began = [], time.perf_counter()
        for run, rows in enumerate(samples.partition_by("run")):
            sample = svy.Sample(rows, design)
            if method == "replication":
                sample = sample.weighting.create_bs_wgts(K, rstate=run)
            mean = sample.estimation.mean("y", method=method).to_polars()
            found.append([mean["se"][0] ** 2, mean["lci"][0], mean["uci"][0]])
        yield f"svy, {name}", np.transpose(found), (time.perf_counter() - began) / len(found)


def with_r_survey(samples: pl.DataFrame) -> Answers:
    with tempfile.TemporaryDirectory() as folder:
        samples.write_csv(Path(folder, "samples.csv"))
        subprocess.run(["Rscript", "-e", IN_R.format(K=K)], cwd=folder, check=True)
        for name in ("linearisation", "Rao-Wu"):
            found = np.loadtxt(Path(folder, f"{name}.txt")).T
            yield f"R survey, {name}", found[:3], found[3, 0] / found.shape[1]


ENGINES = {"svy": with_svy, "r_survey": with_r_survey}


def compared(runs: int, engines: list[str]) -> fb.Study:
    plan = fb.SurveyPlan(16, strata="stratum", psu="psu", n_within=4)
    methods = {
        "fastboot, default": None,
        "fastboot, linearisation": fb.Linearization(),
        "fastboot, Rao-Wu": fb.RaoWuBootstrap(K),
    }
    request: Any = population(), plan, fb.Mean("y"), methods
    study = fb.simulate(*request, runs=runs, truth_runs=100 * runs, rng=1, threads=1)
    samples = study.samples()
    for engine in engines:
        for name, (variances, lower, upper), seconds in ENGINES[engine](samples):
            study = study.with_method(name, variances, lower=lower, upper=upper, seconds=seconds)
    return study


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--engines", nargs="*", choices=ENGINES, help="default: both")
    parser.add_argument("--page", type=Path, help="a page whose table to replace")
    options = parser.parse_args()
    engines = list(ENGINES) if options.engines is None else options.engines
    if "r_survey" in engines and not shutil.which("Rscript"):
        parser.error("R is not installed. Give --engines svy.")
    study = compared(options.runs, engines)
    times = [
        "ms a run",
        "---:",
        *(
            f"{1000 * each:.2g}" if each < 0.01 else f"{1000 * each:.0f}"
            for each in study.timings()["seconds"]
        ),
    ]
    lines = study.table(["relative_bias", "coverage"]).replace("mean(y): ", "").splitlines()
    print(text := "\n".join(f"{line} {cell} |" for line, cell in zip(lines, times, strict=True)))
    if options.page:
        replace_generated(options.page, text, "engines")


if __name__ == "__main__":
    main()
