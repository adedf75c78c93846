"""The weighting steps, from flags and from study files."""

import json

import numpy as np
import polars as pl

import fastboot as fb
from fastboot.cli.study_file import StudyFile
from tests.helpers import assert_exact, quietly, survey, survey_data

DESIGN = "--weights", "w", "--strata", "h", "--psu", "psu", "--mean", "y", "--format", "json"


def test_flags_give_what_the_methods_give(command, rng, tmp_path):
    data = survey_data(rng, n_strata=8)
    data |= {"home": np.arange(len(data["y"])) % 3, "w": np.full(len(data["y"]), 2.0)}
    pl.DataFrame(data).write_csv(path := tmp_path / "sample.csv")
    (tmp_path / "cov.csv").write_text("25\n")
    rounded, total = {"a": {0: 400, 1: 410}, "d": {0: 405, 1: 406}}, {"x": 880}
    design = survey(data).calibrate(total, count=810, cov=[[25]], equal_within="home")
    design = design.rake(rounded, rescale=True)
    cap = float(np.quantile(fb.replicate_weights(design).full_weights, 0.9))
    wanted = quietly(fb.estimate, design.trim(cap), fb.Mean("y"))
    flags = [
        *("--calibrate", json.dumps(total), "--count", 810, "--equal-within", "home"),
        *("--totals-cov", tmp_path / "cov.csv", "--rake", json.dumps(rounded), "--trim", cap),
    ]
    status, _, error = command("estimate", path, *DESIGN, *flags)
    assert status != 0 and "--rescale" in error
    status, out, error = command("estimate", path, *DESIGN, *flags, "--rescale")
    assert status == 0, error
    (row,) = json.loads(out)
    assert_exact([row["estimate"], row["se"]], [*wanted.estimate, *wanted.se])


def test_a_study_file_takes_the_steps(tmp_path):
    (tmp_path / "people.csv").write_text("x,y,home\n1,2,1\n2,3,1\n")
    (tmp_path / "study.toml").write_text("""
        runs = 2
        population = {file = "people.csv"}
        statistics = [{type = "Mean", y = "y"}]
        [plan]
        type = "SurveyPlan"
        n = 2
        adjust = [
            {type = "Calibrate", x = "x", cov = [[4]], equal_within = "home"},
            {type = "Trim", upper = 40},
        ]
    """)
    found = StudyFile(tmp_path / "study.toml").conditions[None]["plan"].adjust
    assert found == (fb.Calibrate("x", cov=[[4]], equal_within="home"), fb.Trim(40))
