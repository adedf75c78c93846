"""Studies of 40,000 runs, against a page of Numba that fuses each of them in one loop by hand."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from scipy.special import ndtri, stdtrit

import fastboot as fb
from benchmarks import expert_studies as expert
from benchmarks.engines import Answer, Job
from benchmarks.workloads import Data, Workload

N, PSUS, WITHIN, K, DOMAINS = 60, 40, 5, 200, 10


def schools(rows: int = 0) -> Data:
    """Like California's `apipop`: 6,194 schools of three types, in 757 districts of 1 to over 500.

    Scores are whole numbers, and half their variance lies between districts.
    """
    rng = np.random.default_rng(1)
    sizes = np.exp(1.3 + 1.22 * ndtri((np.arange(757) + 0.5) / 757)).round().clip(1).astype(int)
    sizes[-1] += 6194 - sizes.sum()
    cluster = np.repeat(np.arange(757), rng.permutation(sizes))
    x = (630 + rng.normal(0, 90, 757)[cluster] + rng.normal(0, 90, 6194)).round()
    kind = rng.permutation(np.repeat(np.arange(3), [4421, 755, 1018]))
    data = {"cluster": cluster, "kind": kind, "x": x, "y": (x + rng.normal(30, 30, 6194)).round()}
    cell = np.searchsorted(np.quantile(x, [0.25, 0.5, 0.75]), x)
    return data | {"cell": cell, "domain": rng.integers(DOMAINS, size=6194)}


STRATA = {"n": N, "strata": "kind"}
STAGES = fb.SurveyPlan(PSUS, psu="cluster", n_within=WITHIN)
STUDIES: dict[str, tuple[Any, ...]] = {
    "M1": (fb.SurveyPlan(**STRATA), fb.Mean("y")),
    "M2": (STAGES, fb.Mean("y")),
    "M3": (STAGES, fb.Mean("y"), fb.RaoWuBootstrap(K, stages="first")),
    "M3s": (STAGES, fb.Mean("y"), fb.RaoWuBootstrap(K)),
    "M4": (fb.SurveyPlan(**STRATA), fb.Quantile("y", 0.5)),
    "M5": (fb.SurveyPlan(**STRATA, adjust=fb.Calibrate("x")), fb.Total("y")),
    "M6": (fb.SurveyPlan(**STRATA), fb.Mean("y", by="domain")),
}


def with_fastboot(work: Workload, data: Data) -> Job:
    def run() -> Answer:
        study = fb.simulate(data, *STUDIES[work.name], runs=work.runs, rng=1, progress=False)
        return Answer(study.estimates, study.variances[0])

    return run


def with_numba(work: Workload, data: Data) -> Job:
    def run() -> Answer:
        numba.set_num_threads(1)
        label = data["cluster" if work.name[1] in "23" else "kind"]
        order, bounds = label.argsort(kind="stable"), np.append(0, np.bincount(label).cumsum())
        y, x, domain = (data[name][order] for name in ("y", "x", "domain"))
        page: Callable[..., Any] = getattr(expert, work.name.lower())
        arguments = {
            "M1": (y, bounds, N),
            "M2": (y, bounds, PSUS, WITHIN),
            "M3": (y, bounds, PSUS, WITHIN, K),
            "M3s": (y, bounds, PSUS, WITHIN, K),
            "M4": (y, bounds, N, stdtrit(3 * (N - 1), 0.975)),
            "M5": (y, x, bounds, N),
            "M6": (y, domain, DOMAINS, bounds, N),
        }
        try:
            return Answer(*page(*arguments[work.name], work.runs, 1))
        finally:
            numba.set_num_threads(numba.config.NUMBA_NUM_THREADS)

    return run


TITLES = {
    "M1": ("60 schools of each of 3 types: a mean", 4),
    "M2": ("40 districts, then up to 5 schools: a mean", 6),
    "M3": ("M2 by 200 bootstrap replicates of the first stage", 1.5),
    "M3s": ("M2 by 200 bootstrap replicates of both stages", 1.5),
    "M4": ("M1's median", 2),
    "M5": ("M1's total, calibrated on one x", 6),
    "M6": ("M1 in ten domains", 4),
}
JOBS = {"fastboot": with_fastboot, "numba": with_numba}
WORKLOADS = [
    Workload(
        name, title, schools, 6194, K, 1 / most, JOBS, 40_000, is_of_runs=True, two_threads=1.7
    )
    for name, (title, most) in TITLES.items()
]
