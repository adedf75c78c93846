"""The ordinary bootstrap, which general-purpose libraries have too."""

from functools import partial

import numpy as np

from benchmarks.workloads import Data, Workload


def sample(rows: int) -> Data:
    return {"y": np.random.default_rng(1).lognormal(0, 1, rows)}


workload = partial(
    Workload,
    make=sample,
    rows=10_000,
    replicates=10_000,
    method="independent",
)
WORKLOADS = [
    workload("W7a", "Independent sample: mean", statistics=("mean",)),
    workload("W7b", "Independent sample: median", statistics=("median",)),
]
