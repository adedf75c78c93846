import json
import os
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from fastboot.kernels import _jit

REFERENCE = Path(__file__).resolve().parents[2] / "shared" / "reference"

os.environ.setdefault("MPLBACKEND", "Agg")
_jit.PATIENCE = 0  # a test that asks for threads gets them


@pytest.fixture
def reference_file():
    """The path of a public data file, which is not part of the project."""

    def find(name):
        if not (REFERENCE / "data" / name).exists():
            pytest.skip("the reference data are not beside the checkout")
        return REFERENCE / "data" / name

    return find


@pytest.fixture
def reference_data(reference_file):
    return lambda name: pl.read_csv(reference_file(name), infer_schema_length=None)


@pytest.fixture
def inference_case(reference_data):
    """The design, the method and R's figures of a named case."""
    import fastboot as fb

    def find(name):
        if not (REFERENCE / "inference.json").exists():
            pytest.skip("the reference values are not beside the checkout")
        cases = json.loads((REFERENCE / "inference.json").read_text())
        case = next(each for each in cases if each["id"] == name)
        columns = {key.replace("fpc", "population_size"): v for key, v in case["design"].items()}
        design = fb.Survey(reference_data(Path(case["data"]).name), **columns)
        method = fb.Linearization() if case["method"] == "linearization" else fb.Jackknife()
        return design, method, case["expected"]

    return find


@pytest.fixture
def rng():
    return np.random.default_rng(20070601)


@pytest.fixture
def command(capsys):
    """Run the command line in this process: (exit status, standard output, standard error)."""
    from fastboot.cli.main import main

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def fast_paths(monkeypatch):
    """Sets the one switch: "never", "where they pay" or "always"."""
    from fastboot.engine.dispatch import Switch

    return lambda setting: monkeypatch.setattr(Switch, "fast_paths", setting)
