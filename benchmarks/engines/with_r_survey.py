"""R's survey package, timed inside R so that starting it and reading the data do not count."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import polars as pl

from benchmarks.engines import Answer, Job
from benchmarks.workloads import Data, Workload, multistage

PATIENCE = 60  # seconds
SAMPLES_TIMED = 1  # each call starts R
# On large tables it took 5 to 25 times as long as svy, or over a minute, so it waits to be named.
SKIPPED_ABOVE_ROWS = 1000
SCRIPT = """
suppressMessages(library(survey)); set.seed(1)
d <- read.csv("data.csv"); {untimed}
invisible(gc(reset = TRUE)); before <- sum(gc()[, 2])
seconds <- Inf; deadline <- Sys.time() + 0.5
while (Sys.time() < deadline) {{
  began <- Sys.time(); design <- {design}; {adjust}; found <- list({statistics})
  seconds <- min(seconds, as.numeric(Sys.time() - began, units = "secs"))
}}
answers <- c(unlist(lapply(found, coef)), unlist(lapply(found, SE)))
cat(seconds, sum(gc()[, 6]) - before, sprintf("%.17g", answers))
"""


def version() -> str:
    command = ["Rscript", "-e", 'cat(format(packageVersion("survey")))']
    found = (
        subprocess.run(command, capture_output=True, text=True).stdout
        if shutil.which("Rscript")
        else ""
    )
    if not found:
        raise ImportError("R survey is not installed")
    return found


def _script(work: Workload, rows: int) -> str:
    kind = (
        '"JKn", mse = TRUE'
        if work.method == "jackknife"
        else f'"subbootstrap", replicates = {work.replicates}'
    )
    sampled = f"svydesign(~{work.psu or 1}, strata = ~stratum, weights = ~w, data = d)"
    design = f"as.svrepdesign({sampled}, type = {kind})"
    if work.method == "supplied":
        design = (
            'svrepdesign(data = d, weights = ~w, repweights = "rep[0-9]+", '
            'type = "successive-difference", mse = TRUE)'
        )
    adjust = "NULL"
    if work.adjust == "rake":
        counts = multistage.margins(rows)
        tables = ", ".join(
            f"data.frame({name} = c{tuple(each)}, Freq = c{tuple(each.values())})"
            for name, each in counts.items()
        )
        adjust = f"design <- rake(design, list(~a, ~b, ~c), list({tables}))"
    elif work.adjust == "greg":
        totals = tuple(multistage.totals(rows).values())
        adjust = f"design <- calibrate(design, ~0 + x + z + v, c{totals}, compress = FALSE)"
    calls = {
        "mean": ("svymean", ""),
        "median": ("svyquantile", ', quantiles = 0.5, interval.type = "quantile"'),
        "ratio": ("svyratio", ", denominator = ~x"),
    }
    statistics = []
    for name in work.statistics:
        if name == "logistic":
            statistics.append(
                f"svyglm(event ~ {' + '.join(work.aux)}, design, family = quasibinomial())"
            )
        else:
            function, more = calls[name]
            statistics.append(
                f"svyby(~y, ~{work.by}, design, {function}{more})"
                if work.by
                else f"{function}(~y, design = design{more})"
            )
    return SCRIPT.format(untimed="", design=design, adjust=adjust, statistics=", ".join(statistics))


def timed(script: str, data: Data) -> Answer:
    """`script` is a `SCRIPT`, filled in."""
    with tempfile.TemporaryDirectory() as folder:
        columns = {name: x.tolist() if x.dtype == object else x for name, x in data.items()}
        pl.DataFrame(columns).write_csv(Path(folder) / "data.csv")
        (Path(folder) / "job.R").write_text(script)
        done = subprocess.run(
            ["Rscript", "job.R"], cwd=folder, capture_output=True, text=True, timeout=PATIENCE
        )
    if done.returncode:
        raise RuntimeError(done.stderr.strip().splitlines()[0])
    seconds, peak, *values = map(float, done.stdout.split())
    return Answer(values[: len(values) // 2], values[len(values) // 2 :], seconds, peak)


def prepare(work: Workload, data: Data) -> Job | None:
    if work.method not in ("rao-wu", "jackknife", "supplied"):
        return None
    return lambda: timed(_script(work, len(data["y"])), data)
