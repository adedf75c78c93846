"""Numba switched off, and a cache that a crash or a full disk has damaged."""

import pytest

from tests.helpers import run_python

CALLS = """
import fastboot as fb
from fastboot import kernels

def total():
    return fb.estimate(fb.Survey({"y": [1, 3]}), fb.Total("y"), threads=1).se[0]

def median():
    return kernels.weighted_quantile([1, 2, 9], [1, 1, 1], 0.5)
"""


def test_without_the_jit_every_way_in_names_the_variable(tmp_path):
    code = """
import sys, numba
from fastboot.cli.main import main

def study():
    fb.simulate({"y": [1, 2, 3, 4]}, fb.SurveyPlan(2), fb.Mean("y"), fb.RaoWuBootstrap(9), runs=3)

def own():
    statistic = fb.Custom(numba.njit(lambda y, w: y[0]), "y")
    fb.estimate(fb.Survey({"y": [1, 3], "h": ["a", "a"]}, strata="h"), statistic)

for call in (total, median, study, own):
    try:
        call()
    except fb.InputError as error:
        print(error)
sys.stderr = sys.stdout
assert main(["estimate", sys.argv[1], "--mean", "y"]) == main(["warmup"]) == 2
"""
    (tmp_path / "y.csv").write_text("y\n1\n3\n")
    output = run_python(CALLS + code, tmp_path / "y.csv", NUMBA_DISABLE_JIT="1")
    assert output.count("Unset NUMBA_DISABLE_JIT") == 6


@pytest.mark.parametrize("call", [pytest.param("total", marks=pytest.mark.slow), "median"])
def test_a_damaged_cache_is_rebuilt(tmp_path, call):
    def run():
        return run_python(f"{CALLS}print({call}())", NUMBA_CACHE_DIR=str(tmp_path))

    assert run() == "2.0\n"
    indices = list(tmp_path.rglob("*.nbi"))
    for path in indices:
        path.write_bytes(b"")
    assert run() == "2.0\n"
    assert indices and all(path.stat().st_size for path in indices)
