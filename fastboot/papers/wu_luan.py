"""Wu and Luan (2003), Tables 1 to 3, on a stand-in for their population, which is not public."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

import fastboot as fb
from fastboot.data.table import Table
from fastboot.files.headers import Wanted
from fastboot.files.read import read_table
from fastboot.papers import populations
from fastboot.papers.report import BIAS, BIASES, ERRORS, Report, Section, Settings

LEVELS = (0.10, 0.25, 0.50, 0.75, 0.90)
SIZES = (40, 80, 160)
FORMULAS = {kind: fb.Linearization(kind) for kind in ("v0", "v1", "v2")}
JACKKNIVES = {"v0": FORMULAS["v0"], "vJ": fb.Jackknife(fpc="naive"), "vJc": fb.Jackknife()}
TITLES = (
    "Table 1. Efficiency against the plain second-phase estimators",
    "Table 2. % bias of the variance estimators",
    "Table 3. Their efficiency against v0",
)
EFFICIENCIES = "relative_efficiency", "relative_efficiency_se"
EFFICIENCY = "{relative_efficiency:5.2f} ({relative_efficiency_se:.2f})"
SECTIONS = ("table1", "table2", "table3", "unequal_gains", "unequal_variances")
FILES = [*(f"{name}.csv" for name in SECTIONS), "conditional.png"]


def _grid(settings: Settings, population: Any, *request: Any, **sizes: Any) -> fb.StudyGrid:
    conditions = {n: {"plan": fb.TwoPhasePlan(400, n)} for n in SIZES}
    # Failed runs are counted in the tables.
    with warnings.catch_warnings(action="ignore", category=fb.ResamplingWarning):
        sizes.setdefault("runs", settings.size(30_000, 1000))
        return settings.grid(conditions, population, None, *request, names=["n"], **sizes)


def _gains(
    settings: Settings, population: Any, plain: list[Any], assisted: list[Any], names: list[str]
) -> pl.DataFrame:
    """MSE(plain) / MSE(assisted), on the same samples."""
    rows = []
    for n, study in _grid(settings, population, plain + assisted, []).items():
        squares = np.split((study.estimates - study.truth) ** 2, 2, axis=1)
        means = [np.nanmean(each, axis=0) for each in squares]
        terms = squares[0] / means[0] - squares[1] / means[1]
        spread = np.nanstd(terms, axis=0) / np.sqrt(study.runs)
        for name, ratio, error in zip(names, means[0] / means[1], spread, strict=True):
            rows.append((n, name, ratio, ratio * error))
    return pl.DataFrame(rows, ["n", "target", *EFFICIENCIES], orient="row")


def _variance_rows(grid: fb.StudyGrid, names: list[str]) -> pl.DataFrame:
    target = pl.col("label").replace_strict(grid[SIZES[0]].labels, names).alias("target")
    return grid.summary("v0").select("n", "method", target, *BIASES, *EFFICIENCIES, "failed_runs")


def _unequal_variances(settings: Settings, table: Table) -> list[Section]:
    y, x = table.numeric("api.stu"), table.numeric("enroll")
    population = {"y": y[x > 0], "x": x[x > 0]}
    model = fb.LinearModel("x", variance="x")
    plain = [fb.Mean("y"), fb.Variance("y")]
    assisted = [fb.Mean("y", model=model), fb.Variance("y", model=model)]
    gains = _gains(settings, population, plain, assisted, ["mean", "S2"])
    formulas = _variance_rows(_grid(settings, population, assisted[0], FORMULAS), ["mean"])
    cells = {"% bias": BIAS, "efficiency against v0": EFFICIENCY}
    note = "y = api.stu and x = enroll, with the model's variance proportional to x."
    of_gains = "Unequal variances: efficiency of the estimators"
    of_formulas = "Unequal variances: the mean's variance estimators"
    return [
        Section("unequal_gains", of_gains, gains, note, "target", ["n"], EFFICIENCY),
        Section("unequal_variances", of_formulas, formulas, note, "n", cells=cells),
    ]


def reproduce(
    settings: Settings,
    population: Path | None = None,
    y: str = "api00",
    x: Sequence[str] = ("meals", "grad.sch"),
) -> Report:
    if population is None:
        table, y, x = Table(populations.households(settings.seed)), "y", ("size", "income")
    else:
        table = read_table(population, Wanted([y, *x], optional=("api.stu", "enroll")))
    model = fb.LinearModel(x)
    names = [f"F({level:.2f})" for level in LEVELS]
    census = fb.Survey(table, population_size=table.n_rows)
    at = fb.estimate(census, fb.Quantile(y, LEVELS), fb.Woodruff()).estimate
    plain = [fb.Mean(y), fb.Variance(y), fb.CDF(y, at)]
    assisted = [fb.Mean(y, model=model), fb.Variance(y, model=model), fb.CDF(y, at, model=model)]
    gains = _gains(settings, table, plain, assisted, ["mean", "S2", *names])

    runs = settings.size(30_000, 1000)
    jackknife_runs = settings.size(2000, 40)
    formulas = _grid(settings, table, assisted[::2], FORMULAS, runs=runs, ancillary=x[0])
    sizes = {"runs": jackknife_runs, "truth_runs": runs}
    jackknives = _grid(settings, table, assisted[::2], JACKKNIVES, **sizes)
    rows = [_variance_rows(grid, ["mean", *names]) for grid in (formulas, jackknives)]
    variances = pl.concat([rows[0], rows[1].filter(pl.col("method") != "v0")])
    variances = variances.sort("n", maintain_order=True)

    source = "a generated population of the same shape" if population is None else population.name
    caveat = (
        "None of the printed figures is reproduced: the paper's family expenditure data are not "
        f"public. These are for {source} (N = {table.n_rows:,}), n1 = 400 and the normal working "
        f"model. {ERRORS}"
    )
    counts = (
        f"{runs:,} runs ({jackknife_runs:,} for the jackknives). vJ is the paper's jackknife, "
        "whose factor 1 - f1 also shrinks the second phase; vJc corrects it. As in the paper, all "
        "fail in the tails at n = 40."
    )
    claim = "The paper finds v1 and v2 always better than v0; for the mean they need not be."
    down, others = ["n", "method"], variances.filter(pl.col("method") != "v0")
    sections = [
        Section("table1", TITLES[0], gains, caveat, "target", ["n"], EFFICIENCY),
        Section("table2", TITLES[1], variances, counts, "target", down),
        Section("table3", TITLES[2], others, claim, "target", down, EFFICIENCY),
    ]
    if {"api.stu", "enroll"} <= set(table.names):
        sections += _unequal_variances(settings, table)
    study = formulas[80]
    figures = {"conditional": lambda: study.plot_conditional(10, labels=study.labels[::3])}
    return Report(sections, figures)
