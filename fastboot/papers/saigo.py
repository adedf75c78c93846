"""Saigo (2007), Tables 1 and 2 and Figures 1 and 2."""

from collections.abc import Mapping

import numpy as np
import polars as pl

import fastboot as fb
from fastboot.papers import populations
from fastboot.papers.report import BIAS, ERRORS, Report, Section, Settings

LEVELS = (0.10, 0.25, 0.50, 0.75, 0.90)

# Relative bias in percent, then CV, at each level.
PRINTED_TABLE_1 = {
    "bootstrap": ((0.27, -0.22, 0.64, 0.83, 2.73), (0.19, 0.14, 0.14, 0.15, 0.24)),
    "analytical": ((-2.29, -2.03, -0.47, -1.95, -3.26), (0.17, 0.11, 0.09, 0.11, 0.19)),
    "jackknife": ((14.24, 17.29, 22.98, 23.80, 24.97), (0.24, 0.21, 0.25, 0.27, 0.36)),
    "jackknife x (1-f1)": (
        (-31.45, -29.63, -26.21, -25.72, -25.02),
        (0.33, 0.30, 0.27, 0.27, 0.30),
    ),
}
PRINTED_TABLE_2 = {
    "bootstrap": ((6.27, 14.32, 10.05, 10.02, 10.28), (0.53, 0.53, 0.51, 0.52, 0.61)),
    "Woodruff": ((1.64, 3.75, 2.92, 0.70, -3.67), (0.50, 0.45, 0.45, 0.46, 0.52)),
}
CELLS = {
    "% bias": BIAS,
    "  printed": "{printed_bias:+6.1f}",
    "CV": "{cv:6.2f}",
    "  printed ": "{printed_cv:6.2f}",
}


def run_studies(settings: Settings) -> fb.StudyGrid:
    population = populations.saigo(settings.seed)
    model = fb.LogisticModel("x")
    thresholds = np.quantile(population["y"], LEVELS, method="inverted_cdf")
    table_1 = {
        "statistics": fb.CDF("y", thresholds, model=model),
        "methods": {
            "bootstrap": fb.MeanAdjustedBootstrap(200, shift_x=True),
            "analytical": fb.Linearization("v1"),
            "jackknife": fb.Jackknife(fpc="none", center="mean"),
            "jackknife x (1-f1)": fb.Jackknife(fpc="naive", center="mean"),
        },
    }
    table_2 = {
        "statistics": fb.Quantile("y", LEVELS, model=model),
        "methods": {
            "bootstrap": fb.MeanAdjustedBootstrap(settings.size(1000, 200), shift_x=True),
            "Woodruff": fb.Woodruff(fb.Linearization("v1"), form="saigo"),
        },
    }
    return fb.simulate_grid(
        {"table1": table_1, "table2": table_2},
        population,
        fb.TwoPhasePlan(800, 200),
        runs=settings.size(5000, 200),
        truth_runs=settings.size(50_000, 5000),
        ancillary={"first-phase less second-phase mean of x": "x"},
        **settings.run,
    )


def _beside(
    study: fb.Study, printed: Mapping[str, tuple[tuple[float, ...], tuple[float, ...]]]
) -> pl.DataFrame:
    rows = []
    for row in study.summary().iter_rows(named=True):
        k = study.labels.index(row["label"])
        ours = {key: row[key] for key in ("relative_bias", "relative_bias_se", "cv", "cv_se")}
        bias, cv = printed[row["method"]]
        rows.append(
            {
                "method": row["method"],
                "level": LEVELS[k],
                **ours,
                "printed_bias": bias[k],
                "printed_cv": cv[k],
            }
        )
    return pl.DataFrame(rows)


def reproduce(settings: Settings) -> Report:
    shares, quantiles = run_studies(settings).values()
    size = (
        f"N = 2,000, n1 = 800, n = 200; {shares.runs:,} runs, "
        f"true MSE from {shares.truth_runs:,}. {ERRORS}"
    )
    caveat = (
        "Table 2 depends strongly on the population drawn, and the paper's is not published: from "
        "one population to another these biases vary with a standard deviation of 6 to 10 points. "
        "On average the bootstrap lies above Woodruff, as printed."
    )
    sections = [
        Section(name, title, _beside(study, printed), note, ["method"], "level", CELLS)
        for name, title, study, printed, note in (
            (
                "table1",
                "Table 1. Variance estimators of the model-calibrated CDF",
                shares,
                PRINTED_TABLE_1,
                size,
            ),
            (
                "table2",
                "Table 2. Variance estimators of its quantiles",
                quantiles,
                PRINTED_TABLE_2,
                caveat,
            ),
        )
    ]
    groups = settings.size(20, 5)
    figures = {
        "figure1": lambda: shares.plot_conditional(groups, labels=shares.labels[::4]),
        "figure2": lambda: quantiles.plot_conditional(groups, labels=quantiles.labels[::4]),
    }
    return Report(sections, figures)
