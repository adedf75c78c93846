"""The shares of a 50 x 10 table, on the multistage sample."""

import numpy as np

import fastboot as fb
from benchmarks import expert_numpy as expert
from benchmarks.engines import Answer, Job
from benchmarks.workloads import Data, Workload, multistage


def sample(rows: int) -> Data:
    return multistage.sample(rows) | {"answer": np.random.default_rng(3).integers(10, size=rows)}


def with_fastboot(work: Workload, data: Data) -> Job:
    method = fb.RaoWuBootstrap(work.replicates) if work.replicates else fb.Jackknife()

    def run() -> Answer:
        design = fb.Survey(data, weights="w", strata="stratum", psu="psu")
        result = fb.estimate(design, fb.Table("domain", "answer"), method, rng=1, progress=False)
        return Answer(result.estimate, result.se)

    return run


def with_numpy(work: Workload, data: Data) -> Job:
    if work.replicates:
        return lambda: Answer(*expert.table_bootstrap(data, work.replicates))
    return lambda: Answer(*expert.table_jackknife(data))


JOBS = {"fastboot": with_fastboot, "numpy": with_numpy}
WORKLOADS = [
    Workload("W9j", "Jackknife of a 50 x 10 table", sample, 100_000, 0, target=1.2, jobs=JOBS),
    Workload(
        "W9", "Rao-Wu bootstrap of a 50 x 10 table", sample, 100_000, 500, target=1, jobs=JOBS
    ),
]
