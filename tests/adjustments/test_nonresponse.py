"""Reweighting for unit nonresponse."""

import json

import numpy as np
import pytest

import fastboot as fb
from tests.conftest import REFERENCE
from tests.helpers import (
    assert_exact,
    bootstrap_tolerance,
    margins,
    quietly,
    survey,
    survey_data,
    variance,
)
from tests.naive import subsamples as naive

MODELS = {
    "classes": ({"classes": "b"}, lambda d, w, r: naive.by_classes(w, r, d["b"])),
    "one class": ({}, lambda d, w, r: naive.by_classes(w, r, 0 * d["b"])),
    "logistic": ({"x": "x"}, lambda d, w, r: naive.by_propensity(w, r, d["x"])),
    "both": (
        {"x": "x", "classes": "a"},
        lambda d, w, r: naive.by_propensity(w, r, np.column_stack([d["x"], d["a"]])),
    ),
}
every_model = pytest.mark.parametrize("model", MODELS)


@pytest.fixture
def data(rng):
    data = survey_data(rng, n_strata=6)
    data["r"] = rng.random(len(data["y"])) < 1 / (1 + np.exp(-data["x"]))
    return data | {"y": np.where(data["r"], data["y"], np.nan)}


def elements(rng, n, fraction):
    x = rng.normal(size=n)
    r = rng.random(n) < 1 / (1 + np.exp(-0.5 - 0.5 * x))
    y = np.where(r, x + rng.normal(size=n), np.nan)
    data = {"x": x, "r": r, "y": y, "a": np.arange(n) % 2, "b": np.arange(n) % 3}
    return fb.Survey(data, population_size=n / fraction)


@pytest.mark.parametrize(
    ("name", "model"), [("classes", {"classes": "awards"}), ("logistic", {"x": "meals"})]
)
def test_figures_from_r(reference_data, name, model):
    design = fb.Survey(reference_data("api_response.csv"), weights="pw", strata="stype")
    cases = json.loads((REFERENCE / "schemes.json").read_text())
    case = next(each for each in cases if each["id"] == f"nonresponse-{name}")
    result = fb.estimate(design.adjust_nonresponse("responded", **model), fb.Mean("api00"))
    assert_exact(result.estimate, case["estimate"], case["rtol"])
    assert_exact(result.se, case["se"], case["rtol"])


@every_model
def test_jackknife_refits_and_adds_the_variance_of_response(data, model):
    arguments, reweighted = MODELS[model]
    w, r, y = data["w"], data["r"] * 1.0, np.nan_to_num(data["y"])
    fraction, final = np.full(len(w), 0.25), reweighted(data, w, r)
    wanted = sum(
        coefficient * ((reweighted(data, w * a, r) - final) @ y) ** 2
        for a, coefficient in naive.deletions(data["h"], data["psu"], fraction)
    )
    for j in np.flatnonzero(r):
        without = reweighted(data, w, r * (np.arange(len(r)) != j))
        wanted += 0.25 * (1 - w[j] / final[j]) * ((without - final) @ y) ** 2
    design = survey(data, population_size="N").adjust_nonresponse("r", **arguments)
    result = fb.estimate(design, fb.Total("y"), fb.Jackknife())
    assert_exact(result.estimate, final @ y, 1e-8)
    assert_exact(result.se**2, wanted, 1e-6)


@every_model
@pytest.mark.parametrize("fraction", [0.7, 1.0])
def test_methods_agree(rng, model, fraction):
    """With 1,700 rows the jackknife's added replicates are shared, which costs a CV of 4.5%."""
    design = elements(rng, 1700 if model == "classes" else 600, fraction)
    design, mean = design.adjust_nonresponse("r", **MODELS[model][0]), fb.Mean("y")
    wanted = variance(design, mean, fb.Linearization())
    tolerance = bootstrap_tolerance(1000) if model == "classes" else 0.04
    assert_exact(variance(design, mean, fb.Jackknife()), wanted, tolerance)
    for method in (fb.RaoWuBootstrap(4000), fb.BernoulliBootstrap(4000)):
        assert_exact(variance(design, mean, method), wanted, bootstrap_tolerance(4000))


def test_in_a_census_only_response_varies(rng):
    design = elements(rng, 200, 1.0)
    y = design.data["y"][design.data["r"]]
    wanted = (1 - len(y) / 200) * y.var() / len(y)
    assert_exact(variance(design.adjust_nonresponse("r"), fb.Mean("y"), fb.Linearization()), wanted)


def test_the_added_replicates_are_limited(rng):
    design = elements(rng, 3000, 1.0).adjust_nonresponse("r")
    assert fb.replicate_weights(design).weights.shape == (3000, 1000)


@pytest.mark.parametrize("method", [fb.Jackknife(), fb.RaoWuBootstrap(30), fb.BRR(fay=0.5)])
def test_a_chain_exports_and_reads_nothing_of_nonrespondents(data, method):
    totals = margins(data, "a", "d")
    blank = data | {name: np.where(data["r"], data[name], np.nan) for name in "ad"}
    design = survey(blank, population_size="N").adjust_nonresponse("r", x="x").rake(totals)
    exported = quietly(fb.replicate_weights, design, method, rng=1)
    assert not exported.weights[~data["r"]].any()
    assert_exact((data["a"] == 1) @ exported.weights, totals["a"][1], 1e-8)
    y = np.nan_to_num(data["y"])
    deviations = y @ exported.weights - y @ exported.full_weights
    deviations -= deviations.mean() * (exported.center == "mean")
    wanted = exported.scale * exported.rscales @ deviations**2
    assert_exact(variance(design, fb.Total("y"), method), wanted, 1e-8)
    assert np.isfinite(variance(design, fb.Quantile("y", 0.5, by="d"), method)).all()


@every_model
def test_supplied_weights_are_refitted(data, model):
    exported = fb.replicate_weights(survey(data), fb.Jackknife())
    supplied = fb.ReplicateWeights(
        data,
        weights="w",
        replicates=exported.weights,
        scale=1,
        rscales=exported.rscales,
        center="estimate",
    )
    found, wanted = (
        variance(each.adjust_nonresponse("r", **MODELS[model][0]), fb.Mean("y"))
        for each in (supplied, survey(data))
    )
    assert_exact(found, wanted, 1e-8)


def test_it_follows_calibration_and_itself_and_precedes_imputation(rng):
    design = elements(rng, 900, 0.8)
    data = dict(design.data)
    data["r2"] = np.where(data["r"], rng.random(900) < 0.8, np.nan)
    data["y"] = np.where(rng.random(900) < 0.8, data["y"], np.nan)
    design = fb.Survey(data, population_size=1125).poststratify({"a": {0: 500, 1: 625}})
    design = design.adjust_nonresponse("r", x="x").adjust_nonresponse("r2", classes="b").impute("y")
    wanted = variance(design, fb.Mean("y"), fb.Linearization())
    assert_exact(variance(design, fb.Mean("y"), fb.Jackknife()), wanted, 0.04)
    found = variance(design, fb.Mean("y"), fb.RaoWuBootstrap(4000))
    assert_exact(found, wanted, bootstrap_tolerance(4000))


def test_a_level_in_which_all_respond_keeps_its_weights(data):
    data |= {
        "r": data["r"] | (data["a"] == 1),
        "y": data["x"],
        "level": np.array(["p", "q"])[data["a"]],
    }
    design = survey(data, population_size="N")
    found, wanted = (
        fb.estimate(design.adjust_nonresponse("r", **model), fb.Mean("y"), fb.Jackknife())
        for model in ({"x": "level"}, {"classes": "level"})
    )
    assert_exact(found.estimate, wanted.estimate, 1e-6)
    assert_exact(found.se, wanted.se, 1e-4)


@pytest.mark.parametrize(
    ("change", "model", "message"),
    [
        (lambda d: {"r": d["r"] & (d["b"] != 1)}, {"classes": "b"}, "Nobody in class 1 responded"),
        (lambda d: {"r": d["r"] & (d["a"] != 1)}, {"x": "a"}, "no chance of responding"),
        (lambda d: {"r": d["r"] * 2}, {}, "'r' must be 0 or 1"),
        (lambda d: {"r": np.where(d["r"], 1, np.nan)}, {}, "Mark a nonrespondent with 0"),
        (lambda d: {"x": d["y"]}, {"x": "x"}, "Nonrespondents need it too"),
        (lambda d: {"b": d["y"] * 0}, {"classes": "b"}, "Nonrespondents need it too"),
        (lambda d: {"y": d["y"] * np.where(d["a"], 1, np.nan)}, {}, "'y' is missing"),
    ],
)
def test_bad_input(data, change, model, message):
    with pytest.raises(fb.InputError, match=message):
        fb.estimate(survey(data | change(data)).adjust_nonresponse("r", **model), fb.Mean("y"))


def test_misplaced_requests(data):
    with pytest.raises(fb.InputError, match="nonresponse first"):
        survey(data).impute("y").adjust_nonresponse("r")
    with pytest.raises(fb.InputError, match="needs the plan's response"):
        fb.simulate(data, fb.SurveyPlan(20, adjust=fb.Nonresponse()), fb.Mean("x"), runs=2)


def test_a_replicate_that_loses_a_class_fails(data):
    first = np.flatnonzero(data["r"] & (data["b"] == 1))[0]
    data["r"] &= (data["b"] != 1) | (np.arange(len(data["r"])) == first)
    with pytest.warns(fb.ResamplingWarning, match="lost all its respondents"):
        result = fb.estimate(survey(data).adjust_nonresponse("r", classes="b"), fb.Mean("y"))
    assert result.n_failed == 1


@pytest.mark.slow
@pytest.mark.parametrize("fraction", [0.2, 0.7])
@pytest.mark.parametrize("model", [{"classes": "b"}, {"x": "x"}])
def test_the_variance_is_unbiased(rng, fraction, model):
    x = rng.normal(size=int(250 / fraction))
    b = np.digitize(x, [-0.5, 0.5])
    p = 1 / (1 + np.exp(-0.6 - 0.6 * (x if "x" in model else b - 1)))
    population = {"x": x, "b": b, "p": p, "y": x + rng.normal(size=len(x))}
    plan = fb.SurveyPlan(250, response="p", adjust=fb.Nonresponse(**model))
    methods = [fb.Jackknife(), fb.RaoWuBootstrap(100), fb.Linearization()]
    study = quietly(
        fb.simulate, population, plan, fb.Mean("y"), methods, runs=1000, truth_runs=20_000, rng=1
    )
    bias = study.summary()["relative_bias"].to_numpy()
    assert (abs(bias) < 4 + 3 * 100 * np.sqrt(2 / 20_000)).all()


def test_trimming_follows_it(rng):
    design = elements(rng, 800, 0.7).adjust_nonresponse("r", x="x").trim(2.8)
    weights = fb.replicate_weights(design, fb.RaoWuBootstrap(2), rng=1).full_weights
    assert weights.max() == pytest.approx(2.8)
    wanted = variance(design, fb.Mean("y"), fb.Jackknife())
    found = variance(design, fb.Mean("y"), fb.RaoWuBootstrap(4000))
    assert_exact(found, wanted, bootstrap_tolerance(4000))
