"""Cox models and bounded calibrations against R survey 4.5, where its figures are at hand."""

import json

import numpy as np
import polars as pl
import pytest

import fastboot as fb
from tests.conftest import REFERENCE
from tests.helpers import assert_exact, quietly

METHODS = {"se_jackknife": fb.Jackknife(), "se_linearization": fb.Linearization()}


@pytest.fixture
def case(reference_data):
    def find(name):
        reference_data("income.csv")
        found = {each["id"]: each for each in json.loads((REFERENCE / "models.json").read_text())}
        data, columns = reference_data(found[name]["data"][5:]), found[name]["design"]
        if "phase2" in columns:
            return fb.TwoPhase(data, phase2="phase2", phase2_strata="rel"), found[name]
        if "years" in data.columns:
            data = data.with_columns(t=(2 * pl.col("years")).ceil(), e=pl.col("visits") > 1)
        columns = {key.replace("fpc", "population_size"): v for key, v in columns.items()}
        return fb.Survey(data, **columns), found[name]

    return find


def agree(design, statistics, case):
    """Returns the result under the jackknife."""
    wanted = case["expected"]
    for key in sorted(METHODS.keys() & wanted.keys(), reverse=True):
        result = quietly(fb.estimate, design, statistics, METHODS[key])
        assert_exact(result.estimate, wanted["estimate"], case["rtol"])
        assert_exact(result.se, wanted[key], case["rtol"])
    return result


def test_efron(case):
    design, known = case("cox-efron")
    result = agree(design, fb.Cox("t", "e", ["sex", "edu", "pv1"]), known)
    test, wanted = result.wald(["sex", "edu"], adjusted=False), known["expected"]
    assert_exact([test.statistic, test.p], [wanted["wald"][x] for x in ("statistic", "p")], 1e-6)
    by_domain = fb.estimate(design, fb.Cox("t", "e", ["sex", "edu", "pv1"]), df="domain")
    assert by_domain.dfs[0] == wanted["df_domain"]


def test_breslow_in_strata(case):
    design, known = case("cox-breslow-strata")
    model = fb.Cox("t", "e", ["sex", "pv1", ("sex", "pv1")], ties="breslow", strata="edu")
    agree(design, model, known)


def test_case_cohort(case):
    design, known = case("cox-case-cohort")
    model = fb.Cox("edrel", "rel", ["stage", "unfav", "age"], categorical="stage")
    agree(design, model, known)
    for name, method in ("linearization", fb.Linearization()), ("bootstrap", None):
        found = fb.estimate(design, model, method, rng=1).se
        assert_exact(found, known["expected"]["se_r_twophase"], known["resampling"][name])


def test_second_phase_raked(case):
    design, known = case("second-phase-raked")
    x = ["rel", "stage", "instit", "age"]
    raked = design.calibrate_to_phase1(x, categorical="stage", distance="raking")
    agree(raked, [fb.Mean("unfav"), fb.Cox("edrel", "rel", ["unfav", "age"])], known)


@pytest.mark.parametrize(
    ("name", "totals", "bounds", "columns"),
    [
        ("linear", {"sex": {"f": 20500, "m": 21500}, "years": 1e5}, (0.88, 1.15), "income visits"),
        (
            "raking",
            {"stype": {"E": 4421, "H": 755, "M": 1018}, "api99": 3914069},
            (0.55, 2.2),
            "api00 enroll",
        ),
    ],
)
def test_bounds(case, name, totals, bounds, columns):
    design, known = case(f"bounded-{name}")
    bounded, (y, z) = design.calibrate(totals, distance=name, bounds=bounds), columns.split()
    agree(bounded, [fb.Mean(y), fb.Total(z)], known)
    after, before = (fb.replicate_weights(each).full_weights for each in (bounded, design))
    at_bounds = [np.isclose(after / before, bound, rtol=1e-12).sum() for bound in bounds]
    assert at_bounds == known["expected"]["n_at_bounds"]
    summary = known["expected"]["weights"]
    assert_exact([after.min(), after.max()], [summary["min"], summary["max"]], known["rtol"])
    with pytest.raises(fb.InputError, match=r"bounds \(0.95, 1.05\)"):
        fb.estimate(design.calibrate(totals, distance=name, bounds=(0.95, 1.05)), fb.Mean(y))
