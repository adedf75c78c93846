"""Samples of 50 rows in 5 strata of 5 PSUs, where the cost of a call is all that counts."""

from functools import partial

import numpy as np

from benchmarks.workloads import Data, Workload
from benchmarks.workloads.multistage import clustered


def samples(rows: int) -> Data:
    rng, position = np.random.default_rng(1), np.arange(rows)
    return {
        "sample": position // 50,
        "stratum": position % 50 // 10,
        "psu": position % 50 // 2,
        "w": rng.uniform(50, 150, rows),
        "y": clustered(position // 2),
    }


workload = partial(Workload, make=samples, replicates=500, method="rao-wu", statistics=("mean",))
WORKLOADS = [
    workload("F1", "W1 on 50 rows", rows=50, target=0.4),
    workload("F1p", "F1 on a prepared design", rows=50, target=1, is_prepared=True),
    workload("F2", "10,000 such samples through `each=`", rows=500_000, each="sample", target=5),
]
