"""Quantile rules and distribution functions, against explicit weights, NumPy and R."""

import tracemalloc

import numpy as np
import pytest

import fastboot as fb
from fastboot.estimators.ranks import windows
from tests.helpers import assert_exact, quietly, survey, survey_data
from tests.naive import ranks

NUMPY_RULES = {
    "hf1": "inverted_cdf",
    "hf2": "averaged_inverted_cdf",
    "hf4": "interpolated_inverted_cdf",
    "hf5": "hazen",
    "hf6": "weibull",
    "hf7": "linear",
    "hf8": "median_unbiased",
    "hf9": "normal_unbiased",
}


@pytest.fixture
def data(rng):
    return survey_data(rng, n_strata=6, rows=(50, 90))


@pytest.mark.parametrize("rule", NUMPY_RULES)
def test_equal_weights_give_numpys_quantiles(rng, rule):
    y, p = rng.normal(size=16).round(1), [0, 0.03, 0.25, 0.4, 0.5, 0.97, 1]
    design = fb.Survey({"y": y, "w": np.full(16, 0.3)}, weights="w")
    found = quietly(fb.estimate, design, fb.Quantile("y", p, rule=rule), fb.Jackknife())
    np.testing.assert_allclose(
        found.estimate, np.quantile(y, p, method=NUMPY_RULES[rule]), atol=1e-12
    )


@pytest.mark.parametrize("rule", ranks.RULES)
@pytest.mark.parametrize("decimals", [1, 9])
@pytest.mark.parametrize("reach", [0.1, windows.FIRST_REACH])  # the first misses most windows
def test_every_replicate_follows_the_rule(data, monkeypatch, rule, decimals, reach):
    monkeypatch.setattr(windows, "FIRST_REACH", reach)
    y, p = data["y"].round(decimals), [0, 0.002, 0.3, 0.5, 0.995, 1]
    design, method = survey(data | {"y": y}), fb.RaoWuBootstrap(12)
    asked = [fb.Quantile("y", p, rule=rule), fb.Quantile("y", p, rule=rule, by="d")]
    found = quietly(fb.estimate, design, asked, method, rng=1)
    wanted = [
        [ranks.quantile(y, w, each, rule) for each in p]
        + [ranks.quantile(y, w * (data["d"] == d), each, rule) for each in p for d in (0, 1)]
        for w in (data["w"], *fb.replicate_weights(design, method, rng=1).weights.T)
    ]
    assert_exact([found.estimate, *found.replicates], wanted)


@pytest.mark.parametrize(
    ("name", "y"),
    [("quantile-rules", "income"), ("quantile-ties-zero-weights", "y"), ("quantile-ends", "y")],
)
def test_rules_against_r(inference_case, name, y):
    design, method, wanted = inference_case(name)
    for rule in windows.RULES:
        found = quietly(fb.estimate, design, fb.Quantile(y, wanted["p"], rule=rule), method)
        # Where R leaves the data at the ends, the answer is the least or greatest y.
        np.testing.assert_allclose(found.estimate, wanted.get(rule, [1, 1, 12]), rtol=1e-8)


@pytest.mark.parametrize("rule", ["hf7", "hf4"])
def test_woodruff_against_r(inference_case, rule):
    design, method, wanted = inference_case("quantile-woodruff-jkn")
    asked = fb.Quantile("income", [0.25, 0.5, 0.75], rule=rule)
    found = fb.estimate(design, asked, fb.Woodruff(method)).to_dict()
    found["se_per_replicate"] = quietly(fb.estimate, design, asked, method).se
    for name, values in wanted[rule].items():
        np.testing.assert_allclose(found[name], values, rtol=1e-8)


@pytest.mark.parametrize("method", [fb.RaoWuBootstrap(30), fb.Woodruff(fb.Jackknife())], ids=repr)
@pytest.mark.parametrize("rule", ["math", "school", "hf7", "pooled"])
def test_scales_and_weightless_rows_move_no_quantile(data, method, rule):
    def run(**changed):
        found = fb.estimate(survey(data | changed), fb.Quantile("y", 0.4, rule=rule), method, rng=1)
        return np.array([found.estimate, found.se])

    data["w"][:40] = 0
    plain = run()
    assert_exact(run(y=np.r_[np.tile([-1e200, 1e200], 20), data["y"][40:]]), plain)
    for scale in (1e-100, 1e100):
        assert_exact(run(w=data["w"] * scale), plain)
        assert_exact(run(y=data["y"] * scale) / scale, plain)


def test_labels_and_refusals(data):
    asked = [fb.Quantile("y", 0.5), fb.Quantile("y", 0.5, rule="hf7")]
    assert repr(asked) == "[Quantile('y', 0.5), Quantile('y', 0.5, rule='hf7')]"
    assert fb.estimate(survey(data), asked).labels == ["quantile(y, 0.5)", "quantile(y, 0.5, hf7)"]
    for options, message in [
        ({"rule": "hf3"}, "rule must be one of"),
        ({"p": 1.5}, "between 0 and 1"),
        ({"p": 1, "model": fb.LinearModel("x")}, "strictly between"),
        ({"rule": "hf7", "model": fb.LinearModel("x")}, "needs rule='math'"),
    ]:
        with pytest.raises(fb.InputError, match=message):
            fb.Quantile("y", **{"p": 0.5} | options)


@pytest.mark.parametrize(
    "method", [fb.Jackknife(), fb.RaoWuBootstrap(30), fb.Linearization()], ids=repr
)
@pytest.mark.parametrize("by", [None, "b"])
def test_many_thresholds_are_like_a_few(data, method, by):
    design = survey(data | {"y": data["y"].round(1)}).poststratify({"a": {0: 900, 1: 1300}})
    at = [1.5, -1, 0.7, 0.71, 2, 1.5, 99, 1, 1.1, 0.5]
    p = np.array([5, 1, 9, 3, 5, 7, 2, 8, 4, 6]) / 10
    for kind, points, way in ((fb.CDF, at, method), (fb.Quantile, p, fb.Woodruff(method))):
        together, apart = (
            quietly(fb.estimate, design, asked, way, rng=1)
            for asked in (kind("y", points, by=by), [kind("y", each, by=by) for each in points])
        )
        assert_exact([together.estimate, together.se], [apart.estimate, apart.se])
        assert together.fallbacks == apart.fallbacks


def test_a_threshold_meets_a_column_at_its_precision():
    design = fb.Survey({"y": np.array([0.1, 0.2, 0.2, 0.5], np.float32)})
    assert fb.estimate(design, fb.CDF("y", 0.2)).estimate == 0.75


def test_thresholds_cost_no_memory_by_row_and_stop_at_the_limit(rng):
    n = 40_000
    data = {"y": rng.random(n), "psu": np.arange(n) // 400, "d": np.arange(n) % 2000}
    design, at = fb.Survey(data, psu="psu"), np.linspace(0.01, 0.99, 1000)
    fb.estimate(design, fb.CDF("y", at[:20]), threads=1)
    tracemalloc.start()
    try:
        fb.estimate(design, fb.CDF("y", at), threads=1)
        with pytest.raises(fb.InputError, match="2,000,000 outputs is beyond the limit"):
            fb.estimate(design, fb.CDF("y", at, by="d"))
        assert tracemalloc.get_traced_memory()[1] < 8 * n * len(at) / 10
    finally:
        tracemalloc.stop()
