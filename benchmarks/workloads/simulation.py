"""Samples of 20 from each of 10 strata, with 500 replicates for each."""

import numpy as np

from benchmarks.workloads import Data, Workload
from benchmarks.workloads.multistage import clustered


def population(rows: int) -> Data:
    return {"stratum": np.arange(rows) % 10, "y": clustered(np.arange(rows) // 50)}


WORKLOADS = [
    Workload(
        "W8",
        "Simulation of 1,000 runs",
        population,
        100_000,
        500,
        target=2,
        runs=1000,
        two_threads=1.7,
        method="simulation",
        statistics=("mean",),
    )
]
