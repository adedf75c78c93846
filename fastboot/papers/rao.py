"""Rao's review of survey resampling has no tables; these show its claims in numbers."""

from itertools import product
from typing import Any

import numpy as np
import polars as pl

import fastboot as fb
from fastboot.papers.populations import clustered
from fastboot.papers.report import BIASES, ERRORS, Report, Section, Settings

GAP = "{gap:.1e}"
FILES = ["post_stratification.csv", "fay.csv", "non_smooth.csv", "imputation.csv"]


def _plan(**options: Any) -> fb.SurveyPlan:
    """Two clusters from each stratum, with replacement."""
    return fb.SurveyPlan(2, strata="stratum", psu="cluster", size="one", **options)


def _gap(variances: np.ndarray, reference: np.ndarray) -> dict[str, float]:
    gaps = np.abs(variances / reference - 1).ravel()
    return {"gap": gaps.mean(), "gap_se": gaps.std(ddof=1) / np.sqrt(len(gaps))}


def _post_stratification(settings: Settings) -> Section:
    kinds, plan = ("robust", "customary"), _plan(adjust=fb.Poststratify("group"))
    conditions = {count: {"population": clustered(settings.seed, count)} for count in (10, 40, 160)}
    methods, runs = [fb.Jackknife(), *map(fb.Linearization, kinds)], settings.size(2000, 100)
    grid = settings.grid(conditions, None, plan, fb.Total("y"), methods, runs=runs)
    table = pl.DataFrame(
        {"against": kind, "strata": count, **_gap(study.variances[0], reference)}
        for count, study in grid.items()
        for kind, reference in zip(kinds, study.variances[1:], strict=True)
    )
    title = "Post-stratified total: mean of |jackknife / linearised - 1|, by the number of strata"
    note = "The jackknife tends to the robust form far faster than to the customary one."
    return Section("post_stratification", title, table, note, "strata", ["against"], GAP)


def _fay(settings: Settings) -> Section:
    steps, runs = (1.0, 0.1, 0.01, 0.001), settings.size(2000, 100)
    methods = [fb.Linearization(), *(fb.BRR(fay=1 - step) for step in steps)]
    population = clustered(settings.seed)
    study = settings.study(population, _plan(), fb.Ratio("y", "x"), methods, runs=runs)
    table = pl.DataFrame(
        {"statistic": "ratio", "epsilon": step, **_gap(variances, study.variances[0])}
        for step, variances in zip(steps, study.variances[1:], strict=True)
    )
    title = "Fay's method: mean of |BRR / linearised - 1|, by epsilon = 1 - fay"
    note = "For a smooth statistic, Fay's method tends to linearisation."
    return Section("fay", title, table, note, "epsilon", ["statistic"], GAP)


def _non_smooth(settings: Settings) -> Section:
    statistics = [fb.Quantile("y", 0.5), fb.LowIncomeProportion("y")]
    request = clustered(settings.seed), _plan(), statistics
    methods = {"BRR": fb.BRR(), "Fay 0.5": fb.BRR(fay=0.5), "jackknife": fb.Jackknife()}
    methods["Rao-Wu"] = fb.RaoWuBootstrap(200)
    runs, truth_runs = settings.size(10_000, 300), settings.size(50_000, 3000)
    table = settings.study(*request, methods, runs=runs, truth_runs=truth_runs).summary()
    title = "% bias for the median and the low income proportion"
    note = (
        f"31 strata, 372 elements, {runs:,} runs. {ERRORS} The jackknife fails for both, and Fay's "
        "method for the median. For the proportion, fastboot applies Fay's weights to its "
        "influence values."
    )
    return Section("non_smooth", title, table.select("label", "method", *BIASES), note, "label")


def _imputation(settings: Settings) -> Section:
    conditions, ways = {}, list[Any](["mean", "ratio", "hotdeck"])
    for how, name in product(ways, ("adjusted", "unadjusted")):
        aux = "x" if how == "ratio" else None
        step = fb.Impute("y", how=how, aux=aux, classes="group", rao_shao=name == "adjusted")
        conditions[how, name] = {"plan": _plan(response="response", adjust=step)}
    request = clustered(settings.seed, 32), None, fb.Total("y"), fb.Jackknife()
    runs = settings.size(20_000, 500)
    table = settings.grid(conditions, *request, runs=runs, names=["imputation", "way"]).summary()
    table = table.select("imputation", pl.col("way").alias("method"), *BIASES)
    note = (
        f"32 strata, two classes responding at 0.8 and 0.6, {runs:,} runs. "
        "Treating imputed values as observed underestimates."
    )
    title = "% bias of the jackknife after imputation, with and without the Rao-Shao adjustment"
    return Section("imputation", title, table, note, "method", ["imputation"])


def reproduce(settings: Settings) -> Report:
    parts = _post_stratification, _fay, _non_smooth, _imputation
    return Report([part(settings) for part in parts])
