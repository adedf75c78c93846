"""Each file here lists `WORKLOADS`.

A workload either brings its own `jobs`, or describes itself by `method`
and the fields after it, and each engine decides how to do it.
benchmarks/README.md has an example.
"""

import importlib
import pkgutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from benchmarks.engines import Job, names

Data = dict[str, np.ndarray]


@dataclass(frozen=True)
class Workload:
    name: str
    title: str
    make: Callable[[int], Data]  # from a number of rows
    rows: int
    replicates: int  # 0 where nothing is drawn, so that the engines must agree to rounding
    target: float | None = None  # times faster than the expert's page, on one thread each
    jobs: Mapping[str, Callable[["Workload", Data], Job]] = field(default_factory=dict)  # by engine
    runs: int = 1
    is_of_runs: bool = False  # its jobs give each run's estimates and variances, of their own draws
    two_threads: float | None = None  # the speed aimed at, over one thread's
    method: str | None = None  # rao-wu, jackknife, supplied, independent, mean-adjusted, simulation
    statistics: tuple[str, ...] = ()
    psu: str | None = "psu"
    by: str | None = None
    each: str | None = None
    adjust: str | None = None  # rake or greg
    aux: tuple[str, ...] = ("x",)
    is_prepared: bool = False  # fastboot's design is, before the timing starts

    def __post_init__(self) -> None:
        if unknown := sorted(set(self.jobs) - set(names())):
            raise ValueError(
                f"{self.name} has a job for {unknown[0]!r}. The engines are {names()}."
            )

    def shrunk(self) -> "Workload":
        return replace(
            self,
            rows=min(self.rows, 4000),
            replicates=min(self.replicates, 200),
            runs=min(self.runs, 200 if self.is_of_runs else 20),
        )


def load() -> dict[str, Workload]:
    """Studies come first."""
    modules = [
        importlib.import_module(f"{__name__}.{each.name}")
        for each in pkgutil.iter_modules(__path__)
    ]
    found = (workload for module in modules for workload in module.WORKLOADS)
    return {each.name: each for each in sorted(found, key=lambda x: (x.runs == 1, x.name))}
