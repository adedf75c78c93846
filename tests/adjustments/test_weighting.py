"""Trimming, estimated totals and one weight for a household."""

import json

import numpy as np
import pytest

import fastboot as fb
from tests.adjustments.test_calibration import MEAN, all_weights, every_distance, figures
from tests.conftest import REFERENCE
from tests.files.test_weights import r_blocks, run_r
from tests.helpers import (
    ROOT,
    assert_exact,
    bootstrap_tolerance,
    code_blocks,
    margins,
    quietly,
    survey,
    survey_data,
)

METHODS = [fb.Jackknife(), fb.BRR(fay=0.3), fb.RaoWuBootstrap(15), fb.BernoulliBootstrap(15)]
TOTAL = fb.Total("y")


@pytest.fixture
def api(reference_data):
    design = fb.Survey(reference_data("api_response.csv"), strata="stype", weights="pw")
    cases = json.loads((REFERENCE / "schemes.json").read_text())
    return design, {case["id"]: case["estimate"] + case["se"] for case in cases}


def test_trimming_agrees_with_r(api):
    design, wanted = api
    assert_exact(figures(design.trim(40), fb.Mean("api00")), wanted["trim"], 1e-9)


def test_estimated_totals_agree_with_r(api):
    design, wanted = api
    totals, cov = {"api99": 3.9e6, "meals": 3e5}, [[3.6e9, -6e8], [-6e8, 1.6e8]]
    found = figures(design.calibrate(totals, count=6194, cov=cov), fb.Total("api00"))
    assert_exact(found, wanted["estimated-totals"], 1e-9)


def naive_trim(weights, multipliers, cap):
    """By bisection on the factor of the weights that stay under the cap."""
    low, high = np.ones(weights.shape[1]), np.full(weights.shape[1], 100.0)
    for _ in range(60):
        middle = (low + high) / 2
        trimmed = np.minimum(cap * multipliers, middle * weights)
        is_short = trimmed.sum(axis=0) < weights.sum(axis=0)
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    return trimmed


@pytest.mark.parametrize("method", METHODS)
def test_trimming_caps_the_weight_without_its_multiplier(rng, method):
    data = survey_data(rng)
    design = survey(data, population_size="N")
    multipliers = all_weights(design, method) / data["w"][:, None]
    for before in (design, design.rake(margins(data, "a", "b"))):
        wanted = naive_trim(all_weights(before, method), multipliers, 2.5)
        assert_exact(all_weights(before.trim(2.5), method), wanted)


def test_a_cap_at_or_below_the_mean_weight():
    design = fb.Survey({"w": [1, 2, 3, 10], "y": [1, 2, 4, 8]}, weights="w")
    assert figures(design.trim(4), TOTAL)[0] == pytest.approx(60)
    with pytest.raises(fb.InputError, match=r"cap of 3\.9 is below the mean weight"):
        figures(design.trim(3.9))
    with pytest.warns(fb.ResamplingWarning, match=r"below the mean weight.* replicate 1\."):
        fb.estimate(design.trim(4.8), MEAN)


def households(rng, n=300):
    home = np.repeat(np.arange(n), rng.integers(1, 5, n))
    x, a = rng.gamma(2.0, size=len(home)), rng.integers(2, size=len(home))
    y = x + a + rng.normal(size=len(home))
    w = rng.uniform(1, 3, n)[home]
    return {"home": home, "psu": home // 5, "h": home // 100, "w": w, "x": x, "a": a, "y": y}


@pytest.mark.parametrize("step", ["trim", "equal_within"])
def test_linearisation_is_the_limit_of_small_replicates(rng, step):
    data = households(rng)
    data |= {"h": data["psu"] // 2}
    totals = margins(data, "a") | {"x": 2.1 * data["w"].sum()}
    design = survey(data).trim(2.4)
    if step == "equal_within":
        design = design.calibrate(totals, equal_within="home", distance="raking")
    found = figures(design, MEAN, fb.Linearization())
    assert_exact(found, figures(design, MEAN, fb.BRR(fay=0.99999)), 1e-5)


def test_what_has_no_linearisation_is_refused(rng):
    data = survey_data(rng)
    for design in (
        survey(data).rake(margins(data, "a", "b")).trim(3),
        survey(data).calibrate({"x": 400}, cov=[[4]]),
    ):
        with pytest.raises(fb.InputError, match=r"no linearisation\. Use Jackknife"):
            figures(design, MEAN, fb.Linearization())


def estimated(rng):
    """A sample, totals from another, and the variance B'VB that these add to the total of y."""
    data, other = (survey_data(rng, n_strata=8) for _ in range(2))
    other |= {"no": 1 - other["a"]}
    control = fb.estimate(survey(other), fb.Total(["x", "a", "no"]))
    totals = {"x": control.estimate[0], "a": {1: control.estimate[1], 0: control.estimate[2]}}
    x = np.c_[data["x"], data["a"], 1 - data["a"]]
    slopes = np.linalg.solve(x.T * data["w"] @ x, x.T * data["w"] @ data["y"])
    return data, totals, control, slopes @ control.cov @ slopes


@pytest.mark.parametrize("method", [*METHODS[:2], None])
def test_estimated_totals_add_their_variance(rng, method):
    data, totals, control, added = estimated(rng)
    design = survey(data)
    if method is None:
        columns = {f"r{k}": w for k, w in enumerate(all_weights(design).T)}
        design = fb.ReplicateWeights(
            data | columns, weights="r0", replicates=[*columns][1:], scale=0.7
        )
    known, found = (
        quietly(fb.estimate, design.calibrate(totals, cov=cov), TOTAL, method)
        for cov in (None, control)
    )
    assert_exact(found.se**2, known.se**2 + added, 1e-9)
    assert found.n_replicates == known.n_replicates + 3


@every_distance
def test_a_controlled_total_keeps_the_error_of_its_estimate(rng, options):
    data, totals, control, _ = estimated(rng)
    design, statistic = survey(data).calibrate(totals, cov=control, **options), fb.Total(["x", "a"])
    assert_exact(figures(design, statistic)[2:], control.se[:2], 1e-8)
    found = figures(design, statistic, fb.RaoWuBootstrap(2000))[2:]
    assert_exact(found**2, control.se[:2] ** 2, bootstrap_tolerance(2000))


@pytest.mark.parametrize(
    ("cov", "count", "message"),
    [
        (np.eye(3), None, "3 x 3, but there are 2 totals"),
        ([[1, 2], [2, 1]], None, "no covariance matrix"),
        ([[1, 0.5], [0, 1]], None, "no covariance matrix"),
        ([[1, 0], [0, np.nan]], None, "must be finite"),
        ("wide", None, "a matrix or a Result"),
        (np.eye(2), 400, "same population as count"),
    ],
)
def test_bad_covariances(rng, cov, count, message):
    with pytest.raises(fb.InputError, match=message):
        survey(survey_data(rng)).calibrate({"a": {0: 200, 1: 200}}, cov=cov, count=count)


@every_distance
@pytest.mark.parametrize("psu", ["psu", ["psu", "home"]])
def test_members_keep_one_weight_and_totals_are_met(rng, options, psu):
    data = households(rng)
    totals = margins(data, "a") | {"x": 2.1 * data["w"].sum()}
    design = fb.Survey(data | {"within": data["home"] % 5}, weights="w", strata="h", psu=psu)
    weights = all_weights(design.calibrate(totals, equal_within="within", **options))
    assert_exact(weights, weights[np.searchsorted(data["home"], data["home"])])
    assert_exact(data["x"] @ weights / totals["x"], 1.0)
    assert_exact(data["a"] @ weights / totals["a"][1], 1.0)
    size = np.bincount(data["home"])
    means = {name: (np.bincount(data["home"], data[name]) / size)[data["home"]] for name in "ax"}
    plain = survey(data | means).calibrate(
        {"x": totals["x"], "a": totals["a"][1]}, count=sum(totals["a"].values()), **options
    )
    assert_exact(weights, all_weights(plain), 1e-9)


def test_households_that_cannot_share_a_weight(rng):
    data = households(rng)
    totals = margins(data, "a")
    with pytest.raises(fb.InputError, match="Declare psu='home'"):
        fb.Survey(data, weights="w").calibrate(totals, equal_within="home")
    with pytest.raises(fb.InputError, match="weights differ within 'home'"):
        figures(survey(data).poststratify(totals).calibrate(totals, equal_within="home"))


def test_exported_weights_carry_the_whole_chain(rng):
    data, totals, control, _ = estimated(rng)
    data["r"] = rng.random(len(data["y"])) < 0.8
    design = survey(data, population_size="N").adjust_nonresponse("r", classes="d")
    design = design.calibrate(totals, cov=control, distance="raking")
    design = design.trim(np.quantile(all_weights(design)[:, 0], 0.95))
    for method in METHODS:
        found = quietly(fb.replicate_weights, design, method, rng=1)
        replicates = data["y"] @ found.weights
        centre = replicates.mean() if found.center == "mean" else data["y"] @ found.full_weights
        se = np.sqrt(found.scale * found.rscales @ (replicates - centre) ** 2)
        assert se == pytest.approx(figures(design, TOTAL, method)[1], 1e-9)


def test_plans_print_as_released():
    assert repr(fb.Calibrate("x")) == "Calibrate(x='x')"
    plan = fb.Calibrate("x", cov=np.eye(1), equal_within="home")
    assert repr(plan) == "Calibrate(x='x', cov=[[1.0]], equal_within='home')"


@pytest.mark.slow
@pytest.mark.parametrize("step", ["trim", "cov", "equal_within"])
def test_variances_are_unbiased(rng, step):
    population, runs = households(rng, 8000), 6000
    population["size"] = 0.2 + population["x"]
    error = [[(0.02 * population["x"].sum()) ** 2]]
    plan = {
        "trim": fb.SurveyPlan(200, size="size", adjust=fb.Trim(1.1 * len(population["x"]) / 100)),
        "cov": fb.SurveyPlan(200, adjust=fb.Calibrate("x", cov=error)),
        "equal_within": fb.SurveyPlan(
            150, psu="home", adjust=fb.Calibrate("x", margins="a", equal_within="home")
        ),
    }[step]
    methods = [fb.Jackknife(), fb.RaoWuBootstrap(50), *[fb.Linearization()] * (step != "cov")]
    study = quietly(
        fb.simulate, population, plan, [MEAN, TOTAL], methods, runs=runs, rng=1, threads=1
    )
    bias = study.variances.mean(axis=1) / study.estimates.var(axis=0) - 1
    assert abs(bias).max() < bootstrap_tolerance(runs)


def test_r_reads_the_manuals_weights_back(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {}
    exec(code_blocks(ROOT / "docs" / "weighting.md")[0][1], scope)
    check = 'm <- svymean(~income, design, na.rm = TRUE); cat(sprintf("%.17g", c(coef(m), SE(m))))'
    found = run_r(r_blocks()[0] + check, tmp_path)
    assert_exact(found, figures(scope["final"], fb.Mean("income")), 1e-9)


@pytest.mark.parametrize(
    ("kind", "method"),
    [
        ("two phases", fb.Jackknife()),
        ("two phases", fb.MeanAdjustedBootstrap(10)),
        ("two phases", fb.TwoPhaseBootstrap(10)),
        ("two stages", fb.Jackknife(stages="all")),
        ("two stages", fb.RaoWuBootstrap(10, stages="all")),
        ("two stages", fb.Jackknife(groups=5, stages="first")),
    ],
)
def test_the_steps_serve_other_designs(rng, kind, method):
    x = rng.gamma(4.0, size=200)
    data = {"x": x, "in2": np.arange(200) % 2, "row": np.arange(200), "psu": np.arange(200) // 10}
    if kind == "two phases":
        design = fb.TwoPhase(data, phase2="in2", population_size=1000)
    else:
        data |= {"N": np.full(200, 50), "M": np.full(200, 20)}
        design = fb.Survey(data, psu=["psu", "row"], population_size=["N", "M"])
    design = design.calibrate({"x": 4400}, count=1000, cov=[[49]])
    found = quietly(fb.replicate_weights, design, method, rng=1)
    deviations = x[found.rows] @ found.weights - 4400
    error = bootstrap_tolerance(len(deviations)) if found.center == "mean" else 1e-6
    assert found.scale * found.rscales @ deviations**2 == pytest.approx(49, rel=error)
    cap = np.quantile(found.full_weights, 0.95)
    trimmed = all_weights(design.trim(cap), method)
    assert trimmed[:, 0].max() == pytest.approx(cap)
    assert_exact(trimmed.sum(axis=0), np.full(1 + len(deviations), 1000.0))
