"""The two-phase ratio estimator under two bootstraps: the paper's Table 1 and Figure 1."""

import numpy as np
import polars as pl

import fastboot as fb
from fastboot.papers.populations import Generator, Population
from fastboot.papers.report import BIAS, BIASES, ERRORS, PRINTED, Report, Section, Settings

CELLS = [(cx, rho) for rho in (0.9, 0.8, 0.7) for cx in (1.4, 0.77, 0.33)]
METHODS = {
    "v0": fb.Linearization("v0"),
    "v1": fb.Linearization("v1"),
    "vB1": fb.PostStratifiedBootstrap(200),
    "vB1a": fb.PostStratifiedBootstrap(200, center="estimate"),
    "vB2": fb.ProportionateBootstrap(200),
    "vB2a": fb.ProportionateBootstrap(200, center="estimate"),
    "vJ": fb.Jackknife(fpc="naive"),
    "vJL": fb.Linearization("jackknife"),
    "vBL": fb.Linearization("proportionate"),
}

NOTE = (
    "The printed table reproduces only in part. Not reproduced: the ratios at Cx = 1.4, rho = 0.9 "
    "(printed near 0.25); the biases near -10 at Cx = 0.77, rho = 0.8; v1's ratios, printed up to "
    "0.13 higher; and several ratios of the bootstraps and vJL. With K = 200 the bootstraps are "
    "less stable than v1."
)
FILES = ["table1.csv", "conditional.csv", "figure1.png"]


def model(cx: float, rho: float) -> Generator:
    """A first phase of 400 from an infinite population whose mean is 100."""

    def generate(rng: np.random.Generator) -> Population:
        x = rng.gamma(1 / cx**2, 100 * cx**2, 400)
        return {"x": x, "y": x + np.sqrt(x) * rng.normal(0, 10 * cx * (1 / rho**2 - 1) ** 0.5, 400)}

    return generate


def _table_1(grid: fb.StudyGrid) -> Section:
    rows = []
    for k, (cx, rho) in enumerate(CELLS):
        for row in grid[cx, rho].summary("v0").iter_rows(named=True):
            name, ratio = row["method"], 1 / row["relative_efficiency"]
            ours = {"mse_ratio": ratio, "mse_ratio_se": row["relative_efficiency_se"] * ratio**2}
            ours |= {key: row[key] for key in (*BIASES, "mse")}
            for what, printed in PRINTED["two_phase_ratio"].items():
                ours[f"printed_{what}"] = printed[name][k] if name in printed else None
            rows.append({"rho": rho, "method": name, "cx": f"Cx = {cx}", **ours})
    cells = {
        "ours": "{mse_ratio:.2f} " + BIAS,
        "printed": "{printed_ratio:.2f} {printed_bias:+6.1f}",
    }
    title = "Table 1. MSE(v) / MSE(v0) and % bias of variance estimators; n1 = 400, n = 80"
    note = f"{grid[CELLS[0]].runs:,} runs. {ERRORS} {NOTE}"
    return Section("table1", title, pl.DataFrame(rows), note, "cx", ["rho", "method"], cells)


def _tails(study: fb.Study, c: np.ndarray) -> Section:
    tails = study.conditional(10, on=c).filter(pl.col("group").is_in([0, 9]))
    tenth = pl.col("group").replace_strict({0: "lowest", 9: "highest"}).alias("tenth")
    title = "Conditional % bias in the outer tenths of c = xbar1 / xbar, at Cx = 1.4, rho = 0.8"
    note = "As in the paper's Figure 1, v0 and v1 do not track the conditional MSE; the others do."
    table = tails.select("method", tenth, "ancillary", *BIASES)
    return Section("conditional", title, table, note, "tenth")


def reproduce(settings: Settings) -> Report:
    ratio, conditions = fb.RatioModel("x"), {cell: {"population": model(*cell)} for cell in CELLS}
    request = None, fb.TwoPhasePlan(400, 80), fb.Mean("y", model=ratio), METHODS
    sizes = {"runs": settings.size(5000, 200), "truth_runs": settings.size(30_000, 1000)}
    means = [fb.Mean("x", model=ratio), fb.Mean("x")]  # of the two phases
    grid = settings.grid(conditions, *request, truth=100, ancillary=means, **sizes)
    study = grid[1.4, 0.8]
    c = study.ancillary[:, 0] / study.ancillary[:, 1]
    figures = {"figure1": lambda: study.plot_conditional(10, on={"c = xbar1 / xbar": c})}
    return Report([_table_1(grid), _tails(study, c)], figures)
