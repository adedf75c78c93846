"""Rao's review of survey resampling has no tables; these show its claims in numbers."""

from typing import Any, cast

import numpy as np
import polars as pl

import fastboot as fb
from fastboot.papers import populations
from fastboot.papers.report import BIAS, ERRORS, Report, Section, Settings

GAP = {"": "{gap:.1e}"}
BIAS_COLUMNS = ("method", "relative_bias", "relative_bias_se")


def _plan(**options: Any) -> fb.SurveyPlan:
    """Two clusters from each stratum, with replacement."""
    return fb.SurveyPlan(2, strata="stratum", psu="cluster", size="one", **options)


def _gap(variances: np.ndarray, reference: np.ndarray) -> dict[str, float]:
    gaps = np.abs(variances / reference - 1).ravel()
    return {"gap": gaps.mean(), "gap_se": gaps.std(ddof=1) / np.sqrt(len(gaps))}


def _post_stratification(settings: Settings) -> Section:
    kinds = ("robust", "customary")
    grid = fb.simulate_grid(
        {
            count: {"population": populations.clustered(settings.seed, count)}
            for count in (10, 40, 160)
        },
        plan=_plan(adjust=fb.Poststratify("group")),
        statistics=fb.Total("y"),
        methods=[fb.Jackknife(), *map(fb.Linearization, kinds)],
        runs=settings.size(2000, 100),
        **settings.run,
    )
    rows = [
        {"against": kind, "strata": count, **_gap(study.variances[0], reference)}
        for count, study in grid.items()
        for kind, reference in zip(kinds, study.variances[1:], strict=True)
    ]
    title = "Post-stratified total: mean of |jackknife / linearised - 1|, by the number of strata"
    note = "The jackknife tends to the robust form far faster than to the customary one."
    return Section(
        "post_stratification", title, pl.DataFrame(rows), note, ["against"], "strata", GAP
    )


def _fay(settings: Settings) -> Section:
    steps = (1.0, 0.1, 0.01, 0.001)
    methods = [fb.Linearization(), *(fb.BRR(fay=1 - step) for step in steps)]
    population = populations.clustered(settings.seed)
    runs = settings.size(2000, 100)
    study = fb.simulate(population, _plan(), fb.Ratio("y", "x"), methods, runs=runs, **settings.run)
    rows = [
        {"statistic": "ratio", "epsilon": step, **_gap(variances, study.variances[0])}
        for step, variances in zip(steps, study.variances[1:], strict=True)
    ]
    title = "Fay's method: mean of |BRR / linearised - 1|, by epsilon = 1 - fay"
    note = "For a smooth statistic, Fay's method tends to linearisation."
    return Section("fay", title, pl.DataFrame(rows), note, ["statistic"], "epsilon", GAP)


def _non_smooth(settings: Settings) -> Section:
    study = fb.simulate(
        populations.clustered(settings.seed),
        _plan(),
        [fb.Quantile("y", 0.5), fb.LowIncomeProportion("y")],
        {
            "BRR": fb.BRR(),
            "Fay 0.5": fb.BRR(fay=0.5),
            "jackknife": fb.Jackknife(),
            "Rao-Wu": fb.RaoWuBootstrap(200),
        },
        runs=settings.size(10_000, 300),
        truth_runs=settings.size(50_000, 3000),
        **settings.run,
    )
    note = (
        f"31 strata, 372 elements, {study.runs:,} runs. {ERRORS} "
        "Use neither the jackknife nor a small epsilon for these."
    )
    table = study.summary().select("label", *BIAS_COLUMNS)
    return Section(
        "non_smooth",
        "% bias for the median and the low income proportion",
        table,
        note,
        ["method"],
        "label",
        {"": BIAS},
    )


def _imputation(settings: Settings) -> Section:
    conditions = {}
    for how, aux in (("mean", None), ("ratio", "x"), ("hotdeck", None)):
        for name, adjusted in (("adjusted", True), ("unadjusted", False)):
            step = fb.Impute("y", how=cast(Any, how), aux=aux, classes="group", rao_shao=adjusted)
            conditions[how, name] = {"plan": _plan(response="response", adjust=step)}
    population = populations.clustered(settings.seed, 32)
    runs = settings.size(20_000, 500)
    grid = fb.simulate_grid(
        conditions, population, None, fb.Total("y"), fb.Jackknife(), runs=runs, **settings.run
    )
    rows = [
        {
            "imputation": how,
            **study.summary().select(BIAS_COLUMNS).row(0, named=True),
            "method": name,
        }
        for (how, name), study in grid.items()
    ]
    note = (
        f"32 strata, two classes responding at 0.8 and 0.6, {runs:,} runs. "
        "Treating imputed values as observed underestimates."
    )
    title = "% bias of the jackknife after imputation, with and without the Rao-Shao adjustment"
    return Section(
        "imputation", title, pl.DataFrame(rows), note, ["imputation"], "method", {"": BIAS}
    )


def reproduce(settings: Settings) -> Report:
    return Report(
        [part(settings) for part in (_post_stratification, _fay, _non_smooth, _imputation)]
    )
