"""An expert's NumPy. It gives SEs alone; the estimates to check are worked out beforehand."""

from functools import partial

import numpy as np

from benchmarks import expert_numpy as expert
from benchmarks import two_phase_numpy
from benchmarks.engines import Answer, Job, pooled
from benchmarks.workloads import Data, Workload, multistage

SAMPLES_TIMED = 1000


def version() -> str:
    return np.__version__


def _raked(data: Data, margins: dict[str, dict[int, float]]) -> np.ndarray:
    weights = data["w"].copy()
    for _ in range(20):
        for name, margin in margins.items():
            weights *= (list(margin.values()) / np.bincount(data[name], weights))[data[name]]
    return weights


def prepare(work: Workload, data: Data) -> Job | None:
    y, k = data["y"], work.replicates
    if work.method == "mean-adjusted":
        return two_phase_numpy.prepare(work, data)
    if work.method == "simulation":
        truth = y.mean()
        return lambda: pooled(truth, expert.w8(data, k=k, runs=work.runs) ** 2)
    if work.method == "independent":
        data = data | {"stratum": np.zeros(len(y), int), "w": np.ones(len(y))}
    if work.method == "independent" or work.psu is None:
        data = data | {"psu": np.arange(len(y))}
    w = data["w"]
    mean = np.average(y, weights=w)
    median = np.quantile(y, 0.5, weights=w, method="inverted_cdf")
    match work.method, work.statistics, work.by, work.adjust:
        case "rao-wu" | "independent", ("mean",), None, None:
            estimate, ses = mean, partial(expert.w1, data, k)
        case "rao-wu", ("median",), None, None:
            estimate, ses = median, partial(expert.w2, data, k)
        case "rao-wu", ("mean",), None, "rake":
            margins = multistage.margins(len(y))
            estimate = np.average(y, weights=_raked(data, margins))
            ses = partial(expert.w3, data, margins, k)
        case "rao-wu", ("mean",), "domain", None:
            domain = np.unique(data["domain"], return_inverse=True)[1]
            estimate = np.bincount(domain, w * y) / np.bincount(domain, w)
            ses = partial(expert.w4, data, k)
        case "jackknife", ("ratio",), None, None:
            estimate, ses = w @ y / (w @ data["x"]), partial(expert.w5, data)
        case "supplied", ("mean", "median"), None, None:
            estimate, ses = [mean, median], partial(expert.w6, data)
        case _:
            return None
    estimates = np.atleast_1d(estimate)
    return lambda: Answer(estimates, np.atleast_1d(ses()))
