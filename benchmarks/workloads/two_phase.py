"""Saigo's sample. No other engine has these methods, so the only peer is NumPy."""

from functools import partial

import numpy as np

from benchmarks.workloads import Data, Workload


def sample(rows: int) -> Data:
    """The first quarter is the second phase, and the population has 2.5 times the rows."""
    rng = np.random.default_rng(1)
    x = rng.gamma(1.0, size=rows)
    z = rng.normal(size=rows)
    v = rng.normal(size=rows)
    return {
        "x": x,
        "z": z,
        "v": v,
        "y": x + np.sqrt(x) * rng.normal(0, 0.5, rows),
        "in2": np.arange(rows) < rows // 4,
    }


def thresholds(data: Data) -> np.ndarray:
    return np.quantile(data["y"], [0.1, 0.25, 0.5, 0.75, 0.9])


workload = partial(Workload, make=sample, rows=800, method="mean-adjusted", statistics=("cdf",))
WORKLOADS = [
    workload(
        "T1", "Calibrated CDF at five thresholds", replicates=10_000, target=9, two_threads=1.7
    ),
    workload("T2", "Ratio estimator", replicates=50_000, statistics=("ratio",), target=11),
    workload("X5", "T1 with three auxiliaries", replicates=2000, aux=("x", "z", "v")),
]
