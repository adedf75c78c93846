"""A page of Numba for each study, fused by hand. Its jobs come with their workloads."""

import numba

from benchmarks.workloads import Data, Workload


def version() -> str:
    return numba.__version__


def prepare(work: Workload, data: Data) -> None:
    return None
