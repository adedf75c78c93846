"""Saigo (2007), Tables 1 and 2 and Figures 1 and 2."""

from typing import Any

import numpy as np
import polars as pl

import fastboot as fb
from fastboot.papers import populations
from fastboot.papers.report import BIAS, BIASES, ERRORS, PRINTED, Report, Section, Settings

LEVELS = (0.10, 0.25, 0.50, 0.75, 0.90)
# This study is a new user's first command, so its kernels are compiled side by side, slowest first.
KERNELS = """model_distribution draw_counts counted_totals number_units quantiles pair_sums
    simple_random delete_one_totals sums_up_to histogram cut standardise nearest_to_zero
    order_by_group number_by_unit scale_weights tally_replicates group_support number_strata spread
    delete_one_weights counted_weights are_ordinary positions_where split_affine accumulate
    list_groups gather derive_keys""".split()  # noqa: SIM905

CELLS = {
    "% bias": BIAS,
    "  printed": "{printed_bias:+6.1f}",
    "CV": "{cv:6.2f}",
    "  printed ": "{printed_cv:6.2f}",
}
FILES = ["table1.csv", "table2.csv", "figure1.png", "figure2.png"]


def run_studies(settings: Settings) -> fb.StudyGrid:
    population = populations.saigo(settings.seed)
    model = fb.LogisticModel("x")
    thresholds = np.quantile(population["y"], LEVELS, method="inverted_cdf")
    of_shares = {
        "bootstrap": fb.MeanAdjustedBootstrap(200, shift_x=True),
        "analytical": fb.Linearization("v1"),
        "jackknife": fb.Jackknife(fpc="none", center="mean"),
        "jackknife x (1-f1)": fb.Jackknife(fpc="naive", center="mean"),
    }
    bootstrap = fb.MeanAdjustedBootstrap(settings.size(1000, 200), shift_x=True)
    woodruff = fb.Woodruff(fb.Linearization("v1"), form="saigo")
    table_1 = {"statistics": fb.CDF("y", thresholds, model=model), "methods": of_shares}
    table_2: dict[str, Any] = {"statistics": fb.Quantile("y", LEVELS, model=model)}
    table_2["methods"] = {"bootstrap": bootstrap, "Woodruff": woodruff}
    conditions, plan = {"table1": table_1, "table2": table_2}, fb.TwoPhasePlan(800, 200)
    sizes = {"runs": settings.size(5000, 200), "truth_runs": settings.size(50_000, 5000)}
    ancillary = {"first-phase less second-phase mean of x": "x"}
    return settings.grid(conditions, population, plan, ancillary=ancillary, **sizes)


def _beside(number: int, what: str, study: fb.Study, note: str) -> Section:
    table = study.summary().select("method", *BIASES, "cv", "cv_se")  # level by level
    bias, cv = PRINTED["saigo"][f"table{number}"].values()
    rows = [(p, bias[m][k], cv[m][k]) for k, p in enumerate(LEVELS) for m in study.method_names]
    level, *theirs = pl.DataFrame(rows, ["level", "printed_bias", "printed_cv"], orient="row")
    table, title = table.insert_column(1, level), f"Table {number}. Variance estimators of {what}"
    return Section(f"table{number}", title, table.hstack(theirs), note, "level", cells=CELLS)


def reproduce(settings: Settings) -> Report:
    shares, quantiles = run_studies(settings).values()
    runs = f"{shares.runs:,} runs, true MSE from {shares.truth_runs:,}"
    size = f"N = 2,000, n1 = 800, n = 200; {runs}. {ERRORS}"
    caveat = (
        "Table 2 depends strongly on the population drawn, and the paper's is not published: from "
        "one population to another these biases vary with a standard deviation of 6 to 10 points. "
        "On average the bootstrap lies above Woodruff, as printed."
    )
    sections = [_beside(1, "the model-calibrated CDF", shares, size)]
    sections.append(_beside(2, "its quantiles", quantiles, caveat))
    groups = settings.size(20, 5)
    figures = {
        "figure1": lambda: shares.plot_conditional(groups, labels=shares.labels[::4]),
        "figure2": lambda: quantiles.plot_conditional(groups, labels=quantiles.labels[::4]),
    }
    return Report(sections, figures)
