"""A million rows with 80 columns of successive-difference weights."""

import numpy as np

from benchmarks.workloads import Data, Workload
from benchmarks.workloads.multistage import clustered


def sample(rows: int) -> Data:
    rng = np.random.default_rng(1)
    data = {"w": rng.uniform(50, 150, rows), "y": clustered(np.arange(rows) // 50)}
    factors = np.array([1 - 0.5**0.5, 1, 1, 1 + 0.5**0.5])
    return data | {f"rep{k}": data["w"] * factors[rng.integers(4, size=rows)] for k in range(1, 81)}


WORKLOADS = [
    Workload(
        "W6",
        "Supplied weights: mean and median",
        sample,
        1_000_000,
        replicates=0,
        target=2,
        method="supplied",
        statistics=("mean", "median"),
    )
]
