"""The two-phase ratio estimator under two bootstraps: the paper's Table 1 and Figure 1."""

from collections.abc import Callable

import numpy as np
import polars as pl

import fastboot as fb
from fastboot.papers.populations import Population
from fastboot.papers.report import BIAS, ERRORS, Report, Section, Settings

CELLS = [(cx, rho) for rho in (0.9, 0.8, 0.7) for cx in (1.4, 0.77, 0.33)]
METHODS = {
    "v0": fb.Linearization("v0"),
    "v1": fb.Linearization("v1"),
    "vB1": fb.PostStratifiedBootstrap(200),
    "vB1a": fb.PostStratifiedBootstrap(200, center="estimate"),
    "vB2": fb.ProportionateBootstrap(200),
    "vB2a": fb.ProportionateBootstrap(200, center="estimate"),
    "vJ": fb.Jackknife(),
    "vJL": fb.Linearization("jackknife"),
    "vBL": fb.Linearization("proportionate"),
}

# In the order of CELLS: MSE(v) / MSE(v0), and relative bias in percent.
PRINTED_RATIO = {
    "v1": (0.23, 0.70, 0.76, 0.82, 0.89, 0.93, 0.90, 0.94, 0.96),
    "vB1": (0.27, 0.96, 1.27, 0.95, 1.11, 1.39, 1.13, 1.23, 1.35),
    "vB1a": (0.28, 0.97, 1.29, 0.97, 1.09, 1.39, 1.14, 1.25, 1.38),
    "vB2": (0.27, 1.00, 1.23, 0.95, 1.11, 1.35, 1.09, 1.23, 1.31),
    "vB2a": (0.27, 1.01, 1.25, 0.96, 1.10, 1.36, 1.09, 1.24, 1.33),
    "vJ": (0.23, 0.69, 0.75, 0.82, 0.87, 0.93, 0.97, 0.97, 0.97),
    "vJL": (0.24, 0.71, 0.77, 0.89, 0.85, 0.94, 1.04, 1.02, 1.01),
}
PRINTED_BIAS = {
    "v1": (0.10, -1.43, 2.15, -1.07, -10.53, -2.70, -6.52, 2.09, 5.51),
    "vB1": (1.13, -0.69, 1.65, 1.67, -10.69, -3.05, -0.72, 2.97, 5.45),
    "vB1a": (2.14, 0.30, 2.75, 2.69, -9.76, -2.06, -0.46, 4.08, 6.55),
    "vB2": (0.59, -1.44, 0.91, 0.86, -10.23, -2.88, -2.99, 1.55, 4.53),
    "vB2a": (1.67, -0.44, 1.92, 1.89, -9.36, -1.81, -2.07, 2.56, 5.62),
    "vJ": (3.01, 0.22, 2.52, 3.83, -8.77, -1.54, 0.38, 4.58, 6.61),
    "vJL": (0.10, -0.87, 1.89, 0.20, -10.18, -2.38, -3.56, 2.73, 5.55),
}
NOTE = (
    "The printed table reproduces only in part. Not reproduced: the ratios at Cx = 1.4, rho = 0.9 "
    "(printed near 0.25); the biases near -10 at Cx = 0.77, rho = 0.8; v1's ratios, printed up to "
    "0.13 higher; and several ratios of the bootstraps and vJL. With K = 200 the bootstraps are "
    "less stable than v1."
)


def model(cx: float, rho: float) -> Callable[[np.random.Generator], Population]:
    """A first phase of 400 from an infinite population whose mean is 100."""

    def generate(rng: np.random.Generator) -> Population:
        x = rng.gamma(1 / cx**2, 100 * cx**2, 400)
        return {"x": x, "y": x + np.sqrt(x) * rng.normal(0, 10 * cx * (1 / rho**2 - 1) ** 0.5, 400)}

    return generate


def reproduce(settings: Settings) -> Report:
    ratio = fb.RatioModel("x")
    grid = fb.simulate_grid(
        {cell: {"population": model(*cell)} for cell in CELLS},
        plan=fb.TwoPhasePlan(400, 80),
        statistics=fb.Mean("y", model=ratio),
        methods=METHODS,
        runs=settings.size(5000, 200),
        truth_runs=settings.size(30_000, 1000),
        truth=100,
        ancillary=[fb.Mean("x", model=ratio), fb.Mean("x")],  # the two phases' means of x
        **settings.run,
    )
    rows = []
    for k, (cx, rho) in enumerate(CELLS):
        for row in grid[cx, rho].summary("v0").iter_rows(named=True):
            name, efficiency = row["method"], row["relative_efficiency"]
            rows.append(
                {
                    "rho": rho,
                    "method": name,
                    "cx": f"Cx = {cx}",
                    "mse_ratio": 1 / efficiency,
                    "mse_ratio_se": row["relative_efficiency_se"] / efficiency**2,
                    **{key: row[key] for key in ("relative_bias", "relative_bias_se", "mse")},
                    "printed_ratio": PRINTED_RATIO[name][k] if name in PRINTED_RATIO else None,
                    "printed_bias": PRINTED_BIAS[name][k] if name in PRINTED_BIAS else None,
                }
            )
    study = grid[1.4, 0.8]
    c = study.ancillary[:, 0] / study.ancillary[:, 1]
    cells = {
        "ours": "{mse_ratio:.2f} " + BIAS,
        "printed": "{printed_ratio:.2f} {printed_bias:+6.1f}",
    }
    tails = study.conditional(10, on=c).filter(pl.col("group").is_in([0, 9]))
    tails = tails.with_columns(
        tenth=pl.when(pl.col("group") == 0).then(pl.lit("lowest")).otherwise(pl.lit("highest"))
    )
    title = "Table 1. MSE(v) / MSE(v0) and % bias of variance estimators; n1 = 400, n = 80"
    sections = [
        Section(
            "table1",
            title,
            pl.DataFrame(rows),
            f"{study.runs:,} runs. {ERRORS} {NOTE}",
            ["rho", "method"],
            "cx",
            cells,
        ),
        Section(
            "conditional",
            "Conditional % bias in the outer tenths of c = xbar1 / xbar, at Cx = 1.4, rho = 0.8",
            tails.select("method", "tenth", "ancillary", "relative_bias", "relative_bias_se"),
            "As in the paper's Figure 1, v0 and v1 do not track the conditional MSE, and the "
            "others do.",
            ["method"],
            "tenth",
            {"": BIAS},
        ),
    ]
    return Report(
        sections, {"figure1": lambda: study.plot_conditional(10, on={"c = xbar1 / xbar": c})}
    )
