"""The workloads under pytest-benchmark, for tuning: ``pytest benchmarks -k W3``."""

import numpy as np
import pytest

from benchmarks import engines, workloads

CASES = [
    pytest.param(work, engine, id=f"{name}-{engine}")
    for name, work in workloads.load().items()
    for engine in ["fastboot"] + ["numpy"] * bool(work.target)
]


@pytest.mark.filterwarnings("ignore::fastboot.ResamplingWarning")
@pytest.mark.parametrize(("work", "engine"), CASES)
def test_workload(benchmark, monkeypatch, work, engine):
    monkeypatch.setenv("FASTBOOT_THREADS", "1")
    job = engines.job(engine, work, work.make(work.rows))
    job()
    benchmark.group = work.name
    assert (np.array(benchmark(job).se) > 0).all()
