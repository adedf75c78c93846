from importlib import metadata
from typing import Any

import numpy as np
import polars as pl

from benchmarks.engines import Answer, Job, pooled
from benchmarks.workloads import Data, Workload, multistage

RUNS_TIMED = 30


def version() -> str:
    return metadata.version("svy")


def _estimate(sample: Any, work: Workload, name: str) -> pl.DataFrame:
    if name == "logistic":
        fit = sample.glm.fit("event", x=list(work.aux), family="binomial", method="replication")
        return pl.DataFrame([{"est": each.est, "se": each.se} for each in fit.coefs])
    columns = ("y", "x") if name == "ratio" else ("y",)
    centre = "rep_mean" if work.method in ("rao-wu", "simulation") else "estimate"
    found = getattr(sample.estimation, name)(
        *columns, by=work.by, method="replication", variance_center=centre
    ).to_polars()
    if work.by:
        found = found.sort(pl.col(work.by).cast(pl.String).str.extract(r"(\d+)").cast(int))
    return found.select("est", "se")


def prepare(work: Workload, data: Data) -> Job | None:
    if work.method in ("mean-adjusted", "independent"):
        return None
    import svy

    frame = pl.DataFrame(
        {
            name: values.tolist() if values.dtype == object else values
            for name, values in data.items()
        }
    )

    def replicated(table: pl.DataFrame, psu: str | None) -> Any:
        if psu is None:  # its replicate weights need a PSU column
            table, psu = table.with_row_index("own"), "own"
        weighting = svy.Sample(table, svy.Design(stratum="stratum", psu=psu, wgt="w")).weighting
        return (
            weighting.create_jk_wgts()
            if work.method == "jackknife"
            else weighting.create_bs_wgts(work.replicates, rstate=1)
        )

    def run() -> Answer:
        if work.method == "supplied":
            weights = svy.RepWeights(method="sdr", prefix="rep", n_reps=80)
            sample = svy.Sample(frame, svy.Design(wgt="w", rep_wgts=weights))
        else:
            sample = replicated(frame, work.psu)
        if work.adjust == "rake":
            sample = sample.weighting.rake(controls=multistage.margins(len(frame)), tol=1e-7)
        elif work.adjust == "greg":
            sample = sample.weighting.calibrate(controls=multistage.totals(len(frame)))
        found = pl.concat(_estimate(sample, work, name) for name in work.statistics)
        return Answer(found["est"], found["se"])

    def simulate() -> Answer:
        rng = np.random.default_rng(1)
        runs = min(work.runs, RUNS_TIMED)
        variances = []
        strata = [np.flatnonzero(data["stratum"] == h) for h in range(10)]
        for _ in range(runs):
            sample = frame[np.concatenate([rng.choice(rows, 20, replace=False) for rows in strata])]
            variances.append(
                _estimate(replicated(sample.with_columns(w=1.0), None), work, "mean")["se"][0] ** 2
            )
        return pooled(data["y"].mean(), variances, runs / work.runs)

    return simulate if work.method == "simulation" else run
