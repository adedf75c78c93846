"""Nonresponse and unequal second phases, from flags and study files."""

import numpy as np
import polars as pl
import pytest

import fastboot as fb
from fastboot.cli.study_file import StudyFile
from tests.helpers import assert_exact, quietly, survey, survey_data

DATA = survey_data(np.random.default_rng(1))
DATA |= {"r": np.arange(len(DATA["y"])) % 2, "p": 0.3 + 0.4 * DATA["a"]}
DATA["y"] = np.where(DATA["r"], DATA["y"], np.nan)
REQUESTS = {
    "--weights w --strata h --psu psu --adjust-nonresponse r --response-classes a --response-x x": (
        survey(DATA).adjust_nonresponse("r", classes="a", x="x"),
        None,
    ),
    "--phase2 r --phase2-probability p --phase2-sampling poisson --method two-phase-bootstrap": (
        fb.TwoPhase(DATA, phase2="r", phase2_probability="p", phase2_sampling="poisson"),
        fb.TwoPhaseBootstrap(2000),
    ),
}


@pytest.mark.parametrize("flags", REQUESTS)
def test_flags(command, tmp_path, flags):
    pl.DataFrame(DATA, nan_to_null=True).write_csv(file := tmp_path / "data.csv")
    more = ["--mean", "y", "--format", "csv", "--seed", 1]
    status, out, _ = command("estimate", file, *flags.split(), *more)
    design, method = REQUESTS[flags]
    assert status == 0
    assert_exact(
        pl.read_csv(out.encode())["se"],
        quietly(fb.estimate, design, fb.Mean("y"), method, rng=1).se,
    )


def test_study_file(tmp_path):
    pl.DataFrame(DATA).write_csv(tmp_path / "data.csv")
    (tmp_path / "study.toml").write_text("""
        runs = 3
        population = {file = "data.csv"}
        statistics = [{type = "Mean", y = "x"}]
        methods = [{type = "TwoPhaseBootstrap", n_replicates = 20}]
        [plan]
        type = "TwoPhasePlan"
        n1 = 120
        n2 = 60
        phase2_size = "w"
        phase2_draw = "pivotal"
        response = 0.8
        adjust = [{type = "Nonresponse", classes = "a"}]
    """)
    study = fb.simulate(**StudyFile(tmp_path / "study.toml").conditions[None], rng=1)
    assert repr(study.design(0)).endswith(").adjust_nonresponse('_responded', classes='a')")
    assert np.isfinite(study.variances).all()
