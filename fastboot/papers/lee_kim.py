"""Lee and Kim (2002): their jackknife's bias and their comparison of SEs, on generated data."""

import multiprocessing
import warnings
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from typing import Any

import numpy as np
import polars as pl

import fastboot as fb
from fastboot.papers.populations import Generator, Population
from fastboot.papers.report import BIASES, ERRORS, Report, Section, Settings
from fastboot.threads import resolve_threads

METHODS = {
    "Lee-Kim": fb.LeeKimJackknife(),
    "conservative": fb.Jackknife(fpc="none"),
    "naive": fb.Jackknife(fpc="naive"),
    "repaired": fb.Jackknife(),
}
CLUSTERS = {"40 x 30": [30] * 40, "300 + 9 x 15": [300] + [15] * 9, "4 x 30": [30] * 4}
FRACTIONS = ((0.1, 0.5), (0.5, 0.2), (0.5, 0.5), (0.8, 0.5), (1.0, 0.5), (0.8, 1.0))
# The clusters, the intra-cluster correlation and the two sampling fractions.
ROWS = [
    *(("40 x 30", 0.0, f1, 0.5) for f1 in (0.1, 0.5, 0.8, 1.0)),
    *(("40 x 30", 0.05, f1, 0.5) for f1 in (0.5, 0.8, 1.0)),
    *(("40 x 30", 0.3, f1, f2) for f1, f2 in FRACTIONS),
    ("300 + 9 x 15", 0.0, 0.8, 0.5),
    ("4 x 30", 0.0, 0.5, 0.2),
]
FILES = ["bias.csv", "standard_errors.csv"]


def clusters(sizes: Sequence[int], correlation: float) -> Generator:
    """A new finite population for each run, in three cells, so that no figure hangs on one draw."""
    cluster = np.repeat(np.arange(len(sizes)), sizes)

    def generate(rng: np.random.Generator) -> Population:
        shared = rng.normal(0, correlation**0.5, len(sizes))[cluster]
        y = shared + rng.normal(0, (1 - correlation) ** 0.5, len(cluster))
        return {"cluster": cluster, "cell": rng.integers(3, size=len(cluster)), "y": y}

    return generate


def condition(name: str, correlation: float, f1: float, f2: float) -> dict[str, Any]:
    plan = fb.TwoPhasePlan(f1, f2, psu="cluster", phase2_strata="cell")
    return {"population": clusters(CLUSTERS[name], correlation), "plan": plan}


def _biases(settings: Settings) -> Section:
    rows = ROWS[1::3] if settings.quick else ROWS
    workers = 1 if settings.quick else resolve_threads(settings.threads)
    # Every sample has its own layout here, so processes help where threads would not.
    context = multiprocessing.get_context("spawn")
    runs, truth_runs = settings.size(1000, 60), settings.size(10_000, 400)
    conditions, keys = {row: condition(*row) for row in rows}, ["clusters", "icc", "f1", "f2"]
    with ProcessPoolExecutor(workers, context) if workers > 1 else nullcontext() as executor:
        options = {"runs": runs, "truth_runs": truth_runs, "executor": executor, "names": keys}
        grid = settings.grid(conditions, None, None, fb.Total("y"), METHODS, **options)
    table = grid.summary().select(*keys, "method", *BIASES)
    note = (
        f"{runs:,} runs, true MSE from {truth_runs:,}. {ERRORS} The published jackknife is sound "
        "for unclustered y with even counts, for a small f1, or for f2 = 1, and overestimates "
        "elsewhere. At f1 = 1 the naive variance is 0, which is withheld as nan. This table is not "
        "in the paper."
    )
    title = "% bias of jackknife variances of a two-phase total"
    return Section("bias", title, table, note, "method", keys)


def _standard_errors(settings: Settings) -> Section:
    rows, runs = [], settings.size(200, 20)
    for icc in (0.0, 0.05, 0.3):
        setting = condition("40 x 30", icc, 0.8, 0.5)
        study = settings.study(statistics=fb.Mean("y"), methods=METHODS, runs=runs, **setting)
        errors = dict(zip(METHODS, np.sqrt(study.variances[..., 0]).mean(axis=1), strict=True))
        rows += [(icc, name, se, se / errors["conservative"]) for name, se in errors.items()]
    table = pl.DataFrame(rows, ["icc", "method", "se", "share_of_conservative"], orient="row")
    note = (
        "The paper's Table 1 makes this comparison on survey data that are not public, so none of "
        "its figures is reproduced. As there, the corrected SE lies well below the conservative "
        "one."
    )
    title = "Mean SE of a mean at f1 = 0.8, f2 = 0.5, and its share of the conservative SE"
    cells = "{se:.4f} {share_of_conservative:4.0%}"
    return Section("standard_errors", title, table, note, "method", ["icc"], cells)


def reproduce(settings: Settings) -> Report:
    with warnings.catch_warnings(action="ignore", category=fb.ResamplingWarning):
        return Report([_biases(settings), _standard_errors(settings)])
