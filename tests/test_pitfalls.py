"""Tiny inputs on which survey software has gone wrong."""

import numpy as np
import pytest

import fastboot as fb
from tests.helpers import (
    assert_exact,
    bootstrap_tolerance,
    margins,
    quietly,
    survey,
    survey_data,
    two_phase_data,
    variance,
)
from tests.naive import estimators as naive

T = {"h": [1, 1, 2, 2], "y": [1, 3, 10, 16], "w": [10] * 4}
L = {"h": [1, 1, 2, 2, 3], "y": [1, 3, 10, 16, 50], "w": [10] * 5}
A = {"y": [1, 0], "w": [10, 10], "r1": [12, 10], "r2": [12, 10], "r3": [14, 10], "r4": [10, 10]}
K, TOTAL = 100_000, fb.Total("y")
BOOTSTRAPS = [fb.RaoWuBootstrap(K), fb.BernoulliBootstrap(K)]
METHODS = [fb.Jackknife(), fb.BRR(), fb.BRR(fay=0.5), fb.Linearization(), *BOOTSTRAPS]


def stratified(data, **options):
    return fb.Survey(data, weights="w", strata="h", **options)


def supplied(data=A, **options):
    return fb.ReplicateWeights(data, weights="w", **{"replicates": r"r\d"} | options)


def assert_variance(design, method, wanted):
    tolerance = bootstrap_tolerance(K) if hasattr(method, "n_replicates") else 1e-10
    np.testing.assert_allclose(variance(design, TOTAL, method), wanted, rtol=tolerance)


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_lonely_psu(method):
    with pytest.raises(fb.InputError, match="stratum 3"):
        fb.estimate(stratified(L), TOTAL, method)
    assert_variance(stratified(L, lonely_psu="certainty"), method, 4000)
    assert variance(stratified(L, lonely_psu="average"), TOTAL, method) > 4800
    assert variance(stratified(L, lonely_psu="adjust"), TOTAL, method) > 40_000


def test_psu_labels_reused_across_strata():
    result = fb.estimate(stratified(T | {"psu": [1, 2, 1, 2]}, psu="psu"), TOTAL)
    assert (result.se.round(3), result.df) == (63.246, 2)


def test_degrees_of_freedom_come_from_the_design():
    assert fb.estimate(stratified(T), TOTAL, fb.RaoWuBootstrap(4000)).df == 2


def test_the_users_degrees_of_freedom_are_used():
    result = fb.estimate(supplied(scale=1, df=10), TOTAL)
    assert ((result.confidence_interval()[1] - result.estimate) / result.se).round(3) == 2.228


@pytest.mark.parametrize("method", [fb.Jackknife(), *BOOTSTRAPS], ids=repr)
def test_the_correction_is_applied(method):
    assert_variance(stratified(T | {"w": [2] * 4, "N": [4] * 4}, population_size="N"), method, 80)
    assert (
        fb.estimate(
            stratified(T | {"w": [1] * 4, "N": [2] * 4}, population_size="N"), TOTAL, method
        ).se
        == 0
    )


@pytest.mark.parametrize("center", ["estimate", "mean"])
def test_certainty_stratum(center):
    data = {"h": [1, 1, 1, 2, 2], "y": [100, 200, 900, 1, 3], "N": [3, 3, 3, 8, 8]}
    assert_variance(
        fb.Survey(data, strata="h", population_size="N"), fb.Jackknife(center=center), 48
    )


def test_unequal_strata_have_their_own_coefficients():
    assert_variance(
        fb.Survey({"h": [1, 1, 2, 2, 2], "y": [1, 3, 2, 4, 9]}, strata="h"), fb.Jackknife(), 43
    )


@pytest.mark.parametrize("n_strata", [2, 3, 4, 11, 12, 51, 99, 1000])
@pytest.mark.parametrize("fay", [0, 0.5])
def test_half_samples_are_balanced(n_strata, fay, rng):
    y = rng.normal(size=(n_strata, 2))
    design = fb.Survey({"h": np.repeat(np.arange(n_strata), 2), "y": y.ravel()}, strata="h")
    assert_variance(design, fb.BRR(fay=fay), np.sum(np.diff(y) ** 2))
    assert_variance(stratified(T), fb.BRR(fay=fay), 4000)


def test_supplied_scale_is_used():
    assert fb.estimate(supplied(scale=0.1), TOTAL).se.round(3) == 1.549


def test_acs_centres_on_the_estimate():
    for center, se in ((None, 4.899), ("mean", 2.828)):
        design = supplied(preset="acs", center=center, trust=True)
        assert fb.estimate(design, TOTAL).se.round(3) == se


def test_pattern_must_not_catch_the_main_weight():
    with pytest.raises(fb.InputError, match="includes the full-sample weight"):
        supplied(replicates=r"[rw]\d?", scale=1)


def test_missing_replicate_weight_is_an_error_but_a_negative_one_is_not():
    with pytest.raises(fb.InputError, match="'r2' is missing or infinite in row 1"):
        supplied(A | {"r2": [12, None]}, scale=1)
    assert_exact(variance(supplied(A | {"r4": [-1, 10]}, scale=1), TOTAL), 24 + 121)


def test_domain_inside_one_psu():
    data = {"psu": [1, 1, 2, 3, 4], "y": [1, 3, 5, 6, 9], "d": list("aabbb")}
    with pytest.warns(fb.ResamplingWarning) as caught:
        result = fb.estimate(fb.Survey(data, psu="psu"), fb.Mean("y", by="d"))
    assert (result.estimate[0], result.n_failed.tolist(), result.n_replicates) == (2, [1, 0], 4)
    assert np.isnan(result.se).tolist() == [True, False]
    assert any("d=a is NaN: all its rows lie in one PSU" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    "method", [fb.BRR(fay=0.5), fb.RaoWuBootstrap(50), fb.Linearization(), "supplied"], ids=repr
)
def test_domain_inside_one_psu_where_no_replicate_fails(method):
    data = {"psu": [1, 1, 2, 3, 4], "y": [1, 3, 5, 6, 9], "d": list("aabbb"), "N": [5] * 5}
    design = fb.Survey(data, psu="psu", population_size="N")
    if method == "supplied":
        out = fb.replicate_weights(design, fb.RaoWuBootstrap(9), rng=1)
        columns = {f"r{k}": column for k, column in enumerate(out.weights.T)}
        design, method = supplied(data | columns | {"w": out.full_weights}, scale=out.scale), None
    assert np.isnan(variance(design, fb.Mean("y", by="d"), method)).tolist() == [True, False]


def test_low_income_line_comes_from_everyone():
    design = fb.Survey({"y": [2, 4, 10, 10, 10], "d": [0, 0, 1, 1, 1]})
    assert quietly(
        fb.estimate, design, fb.LowIncomeProportion("y", share=0.6, by="d")
    ).estimate.tolist() == [1, 0]


@pytest.mark.parametrize("weight", [1, 0.3, 0.1, 1 / 3])
def test_rounding_does_not_decide_a_tie(weight):
    design = fb.Survey({"y": range(1, 7), "w": [weight] * 6}, weights="w")
    assert quietly(fb.estimate, design, fb.Quantile("y", 0.5)).estimate == 3


def test_zero_weight_does_not_move_a_quantile():
    design = fb.Survey({"y": [1, 2, 2.1, 5, 6], "w": [1, 1, 0, 1, 1]}, weights="w")
    assert quietly(fb.estimate, design, fb.Quantile("y", [0.5, 0.51])).estimate.tolist() == [2, 5]


def test_raking_keeps_base_weights():
    design = fb.Survey({"cell": list("aab"), "w": [1, 3, 2]}, weights="w").rake(
        {"cell": {"a": 8, "b": 2}}
    )
    assert_exact(quietly(fb.replicate_weights, design, fb.Jackknife()).full_weights, [2, 6, 2])


def test_calibration_that_fails_in_one_replicate():
    data = {"a": [1, 1, 2, 2, 1, 2], "b": [1, 2, 1, 2, 1, 2], "y": [1, 5, 2, 7, 3, 4]}
    design = fb.Survey(data).rake({"a": {1: 40, 2: 20}, "b": {1: 25, 2: 35}})
    with pytest.warns(
        fb.ResamplingWarning, match=r"1 of 6 .* infeasible in replicate 2\. .*stands in"
    ):
        result = fb.estimate(design, TOTAL)
    assert result.n_failed == 1 and np.isfinite(result.replicates).all()


def test_as_many_replicates_as_rows(rng):
    data = {
        "a": rng.integers(2, size=200),
        "b": rng.integers(3, size=200),
        "w": rng.uniform(1, 2, 200),
    }
    result = fb.estimate(fb.Survey(data, weights="w").rake(margins(data, "a", "b")), fb.Total("a"))
    assert result.se < 1e-11 * result.estimate


def test_no_matrix_blow_up():
    assert fb.estimate(fb.Survey({"y": np.arange(1, 100_001)}), fb.Mean("y")).se.round(4) == 91.2875


def test_first_phase_totals_are_not_treated_as_fixed(rng):
    data = two_phase_data(rng)
    design = fb.TwoPhase(data | {"y": 3 * data["x"] + 1}, phase2="in2")
    assert_exact(
        variance(design, fb.Mean("y", model=fb.LinearModel("x")), fb.Jackknife()),
        9 * data["x"].var(ddof=1) / 200,
    )


@pytest.mark.parametrize(
    "method", [fb.Jackknife(), fb.BRR(fay=0.5), fb.Linearization(), fb.Woodruff()], ids=repr
)
def test_row_order_does_not_matter(method, rng):
    data = survey_data(rng)
    order = rng.permutation(len(data["y"]))
    shuffled = {name: values[order] for name, values in data.items()}
    asked = [fb.Ratio("y", "x", by="d"), *[fb.Quantile("y", 0.5)] * isinstance(method, fb.Woodruff)]
    first, second = (
        fb.estimate(survey(each).rake(margins(data, "a", "b")), asked, method)
        for each in (data, shuffled)
    )
    assert_exact([first.estimate, first.se], [second.estimate, second.se])
    assert naive.mean(data["y"], data["w"]) == pytest.approx(
        fb.estimate(survey(shuffled), fb.Mean("y")).estimate[0]
    )
