"""Regression on categories, interactions and counts, against dense fits and R."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import fastboot as fb
from tests.helpers import assert_exact, margins, quietly, survey, survey_data, two_phase_data
from tests.naive import estimators as naive
from tests.naive import models

FAMILIES = {"linear": "y", "logistic": "binary", "poisson": "count"}
TERMS = ["wide", ("x", "wide"), "b", "x", "z", ("b", "z"), ("x", "z"), "other", "a", ("a", "wide")]
LEVELS = {"wide": 3, "b": None, "other": None, "a": 1}


@pytest.fixture
def data(rng):
    data = survey_data(rng, rows=(120, 160))
    n = len(data["y"])
    return data | {
        "wide": rng.integers(6, size=n),
        "other": rng.integers(7, size=n),
        "z": rng.normal(3, 1, n),
        "count": rng.poisson(data["x"]) / 2,
        "years": rng.uniform(0.5, 2, n),
        "shift": rng.normal(0, 0.2, n),
    }


def dense_matrix(data):
    wide = np.delete(naive.dummies(data["wide"]), 3, axis=1)
    b, other = (naive.dummies(data[name])[:, 1:] for name in ("b", "other"))
    x, z, a = data["x"][:, None], data["z"][:, None], 1 - data["a"][:, None]
    return naive.with_intercept(
        np.hstack([wide, x * wide, b, x, z, b * z, x * z, other, a, a * wide])
    )


def full_model(family, **options):
    exposure = "years" if family == "poisson" else None
    options |= {"family": family, "categorical": LEVELS, "offset": "shift", "exposure": exposure}
    return fb.Regression(FAMILIES[family], TERMS, **options)


def dense_arguments(data, family):
    offset = data["shift"] + np.log(data["years"]) * (family == "poisson")
    return {
        "family": family,
        "y": data[FAMILIES[family]],
        "x": dense_matrix(data),
        "offset": offset,
    }


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("by", [None, "d"])
def test_every_kind_of_term_against_a_dense_fit(data, family, by):
    arguments = dense_arguments(data, family)
    insides = [1.0] if by is None else [data["d"] == 0, data["d"] == 1]
    multipliers, _ = naive.jackknife_multipliers(data["h"], data["psu"])
    wanted = [
        np.ravel([models.fit(w=data["w"] * m * inside, **arguments) for inside in insides], "F")
        for m in (1.0, *multipliers[:3])
    ]
    found = fb.estimate(survey(data), full_model(family, by=by), fb.Jackknife())
    np.testing.assert_allclose([found.estimate, *found.replicates[:3]], wanted, atol=2e-6)
    assert_exact(found.estimate, wanted[0], 1e-8)

    variances = [
        [
            naive.closed_form(z * data["w"] * inside, data["h"], data["psu"])
            for z in models.influence(w=data["w"] * inside, **arguments)
        ]
        for inside in insides
    ]
    found = fb.estimate(survey(data), full_model(family, by=by), fb.Linearization())
    assert_exact(found.se**2, np.ravel(variances, "F"), 1e-8)


@pytest.mark.parametrize("method", [fb.Jackknife(), fb.RaoWuBootstrap(20)], ids=repr)
@pytest.mark.parametrize("design", ["plain", "raked", "unclustered"])
@pytest.mark.parametrize("by", [None, "d"])
def test_a_linear_fit_is_the_same_with_no_room_for_totals(data, fast_paths, method, design, by):
    design = {
        "plain": survey(data, population_size="N"),
        "raked": survey(data).rake(margins(data, "a", "b")),
        "unclustered": fb.Survey(data, weights="w", strata="h"),
    }[design]
    asked = design, full_model("linear", by=by), method
    collapsed = fb.estimate(*asked, rng=1)
    for setting in ("always", "never"):
        fast_paths(setting)
        assert_exact(fb.estimate(*asked, rng=1).replicates, collapsed.replicates, 1e-8)


def test_labels_and_repr(data):
    asked = fb.Regression("y", ["b", "x", ("b", "x")], categorical={"b": 1})
    assert repr(asked) == "Regression('y', ['b', 'x', ('b', 'x')], categorical={'b': 1})"
    assert repr(fb.Regression("y", ("x", "z"))) == "Regression('y', ['x', 'z'])"
    terms = ["intercept", "b=0", "b=2", "x", "b=0:x", "b=2:x"]
    assert fb.estimate(survey(data), asked).labels == [f"linear(y: {term})" for term in terms]


CASES = {
    "poisson-jkn": ("visits", ["edu", "sex"], "poisson", {"edu": "low"}, "years"),
    "poisson-lin": ("visits", ["edu", "sex"], "poisson", {"edu": "low"}, "years"),
    "interaction-jkn": ("api00", ["stype", "meals", ("stype", "meals")], "linear", {"stype": "M"}),
    "odds-ratio-lin": ("HI_CHOL", ["race", "agecat", "RIAGENDR"], "logistic", "race"),
}


@pytest.mark.parametrize("name", CASES)
def test_against_r(inference_case, name):
    design, method, wanted = inference_case(name)
    arguments = zip(("y", "x", "family", "categorical", "exposure"), CASES[name], strict=False)
    found = fb.estimate(design, fb.Regression(**dict(arguments), dropna=True), method)
    np.testing.assert_allclose(found.estimate, wanted["estimate"], rtol=1e-8)
    np.testing.assert_allclose(found.se, wanted["se"], rtol=1e-8)


def test_categories_are_not_a_slope():
    y, codes = [1, 2, 3, 11, 12, 13, 1, 2, 3], [1, 1, 1, 2, 2, 2, 3, 3, 3]
    for column, categorical in ((pd.Categorical(codes), None), (codes, "g")):
        design = fb.Survey(pd.DataFrame({"y": y, "g": column}))
        found = fb.estimate(design, fb.Regression("y", "g", categorical=categorical))
        np.testing.assert_allclose(found.estimate, [2, 10, 0], atol=1e-12)


@pytest.mark.parametrize("method", [fb.Jackknife(), fb.Linearization()], ids=repr)
@pytest.mark.parametrize("third", ["c", "A"])  # the second sorts first
def test_a_level_in_rows_of_weight_zero(method, third):
    data = {"y": [1, 3, 6, 8, 50], "g": [*"aabb", third], "w": [1, 1, 1, 1, 0]}
    with pytest.warns(fb.ResamplingWarning) as caught:
        found = fb.estimate(fb.Survey(data, weights="w"), fb.Regression("y", "g"), method)
    assert any("a level of 'g' has no rows" in str(each.message) for each in caught)
    is_absent = np.array([f"g={third}" in label for label in found.labels])
    assert_exact(found.estimate[~is_absent], [2, 5])
    assert np.isnan(found.se).tolist() == np.isnan(found.estimate).tolist() == is_absent.tolist()


def test_a_level_in_another_domain():
    data = {"y": [1, 3, 6, 8, 2, 4, 9, 11], "g": list("aabbaacc"), "d": [0] * 4 + [1] * 4}
    found = quietly(fb.estimate, fb.Survey(data), fb.Regression("y", "g", by="d"))
    assert_exact(found.estimate, [2, 3, 5, np.nan, np.nan, 7])
    assert np.isnan(found.se).tolist() == np.isnan(found.estimate).tolist()


def test_a_level_in_other_runs():
    population = {"y": np.r_[np.tile([2.0, 7.0], 30), 40], "g": [*"ab" * 30, "c"]}
    study = quietly(
        fb.simulate, population, fb.SurveyPlan(20), fb.Regression("y", "g"), runs=40, rng=1
    )
    assert_exact(study.estimates[:, :2], [[2, 5]] * 40)
    assert 0 < np.isnan(study.estimates[:, 2]).sum() < 40


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("method", [fb.Jackknife(), fb.Linearization()], ids=repr)
def test_an_absent_reference_spares_the_other_terms(data, family, method):
    data["d"] = np.where(data["wide"] == 0, 1, data["d"])
    x, options = ["wide", "x", "z", ("wide", "z")], {"family": family, "by": "d"}
    asked = [
        fb.Regression(FAMILIES[family], x, categorical={"wide": level}, **options)
        for level in (0, 1)
    ]
    absent, present = (quietly(fb.estimate, survey(data), each, method) for each in asked)
    assert any("reference level of 'wide'" in text for text in absent.warnings)
    kept = [k for k in range(0, len(absent.se), 2) if np.isfinite(absent.estimate[k])]
    assert [absent.labels[k] for k in kept] == [f"{family}({FAMILIES[family]}: x) | d=0"]
    assert_exact(absent.estimate[kept], present.estimate[kept], 1e-8)
    assert_exact(absent.se[kept], present.se[kept], 1e-6)


def test_an_empty_cell_of_an_interaction(data):
    data["a"] = np.where(data["b"] == 2, 0, data["a"])
    asked = fb.Regression("y", ["a", "b", ("a", "b")], categorical=["a", "b"])
    found = quietly(fb.estimate, survey(data), asked)
    b = naive.dummies(data["b"])
    x = naive.with_intercept(np.column_stack([data["a"], b[:, 1:], data["a"] * b[:, 1]]))
    assert_exact(found.estimate, [*naive.linear(data["y"], x, data["w"]), np.nan])


@pytest.mark.parametrize(
    ("x", "named"),
    [
        (["z", "kind", "is_q"], "kind=q, is_q are collinear"),
        (["x", "z", "moved"], "intercept, x, moved are collinear"),
        (["x", "seven"], "intercept, seven are collinear"),
        (["x", "zero"], "zero is always zero"),
    ],
)
def test_a_singular_fit_names_its_columns(data, x, named):
    data["kind"], data["is_q"] = np.array(list("pqr"))[data["b"]], data["b"] == 1
    data |= {"moved": 2 * data["x"] + 5, "seven": 7 + 0 * data["x"], "zero": 0 * data["x"]}
    with pytest.raises(fb.InputError, match=f"singular, as {named}"):
        fb.estimate(survey(data), fb.Regression("y", x))
    found = quietly(fb.estimate, survey(data), fb.Regression("y", x, by="d"))
    assert np.isnan(found.estimate).all()
    assert any(named in text for text in found.warnings)


@pytest.mark.parametrize("family", ["logistic", "poisson"])
@pytest.mark.parametrize("level", [0, 5])
def test_a_level_with_no_events_is_separation(data, family, level):
    y = FAMILIES[family]
    data[y] = data[y] * (data["wide"] != level)
    with pytest.raises(fb.InputError, match=f"separated, as {y} is always 0.* wide={level}"):
        fb.estimate(
            survey(data), fb.Regression(y, ["x", "wide"], family=family, categorical="wide")
        )


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("method", [fb.Jackknife(), fb.Linearization()], ids=repr)
def test_scales_and_weightless_rows_move_nothing(data, family, method):
    y = FAMILIES[family]
    asked = fb.Regression(y, ["x", "b", ("x", "b")], family=family, categorical="b")
    data["w"][:3] = 0
    plain = fb.estimate(survey(data), asked, method)
    is_slope = np.array(["x" in label.partition(":")[2] for label in plain.labels])
    for scale in (1e-100, 1e100):
        factors = {"w": 1.0, "x": np.where(is_slope, 1 / scale, 1)}
        factors |= {"linear": {y: scale}, "logistic": {}, "poisson": {y: 1.0}}[family]
        for name, factor in factors.items():
            found = fb.estimate(survey(data | {name: data[name] * scale}), asked, method)
            level = np.log(scale) * (name == "count") * (np.arange(6) == 0)
            np.testing.assert_allclose((found.estimate - level) / factor, plain.estimate, 1e-8)
            np.testing.assert_allclose(found.se / factor, plain.se, 1e-8)
    data["x"][:3], data[y][:3] = [1e150, -1e12, 99_999_999], 1 if family == "logistic" else 1e30
    found = fb.estimate(survey(data), asked, method)
    assert_exact([found.estimate, found.se], [plain.estimate, plain.se], 1e-8)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": ["x", ("x", "z")]}, "needs its main effects: add 'z'"),
        ({"x": ["x", "z", ("x", "z"), ("z", "x")]}, "twice"),
        ({"x": []}, "column name"),
        ({"categorical": "b"}, "'b', which is not in x"),
        ({"x": "b", "categorical": {"b": 7}}, "7 is not a level of 'b'.*0, 1, 2"),
        ({"x": "b", "categorical": {"b": [0, 1]}}, "one level"),
        ({"categorical": "x"}, "model columns is beyond the limit"),
        ({"exposure": "years"}, "needs family='poisson'"),
        ({"family": "poisson", "exposure": "count"}, "'count' is not positive in row"),
        ({"family": "poisson", "y": "shift"}, "'shift' is negative in row"),
    ],
)
def test_refusals(data, arguments, message):
    with pytest.raises(fb.InputError, match=message):
        fb.estimate(survey(data), fb.Regression(**{"y": "y", "x": "x"} | arguments))


def peak_bytes(*asked):
    tracemalloc.start()
    try:
        fb.estimate(*asked, threads=1)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("method", [fb.Jackknife(), fb.Linearization()], ids=repr)
def test_levels_cost_no_dense_dummies(rng, method):
    n = 100_000
    data = {"y": rng.normal(size=n), "g": rng.integers(101, size=n), "psu": np.arange(n) // 1000}
    asked = fb.Survey(data, psu="psu"), fb.Regression("y", "g", categorical="g"), method
    fb.estimate(*asked, threads=1)
    assert peak_bytes(*asked) < 8 * n * 100 / 4


@pytest.mark.parametrize("absent", ["a", "z"])  # the first is the reference
@pytest.mark.parametrize("model", [fb.LinearModel, fb.LogisticModel])
def test_an_absent_level_leaves_a_working_model_as_it_is(rng, absent, model):
    data = two_phase_data(rng) | {"g": rng.choice(["b", "c"], 200), "w": np.full(200, 2.0)}
    data["w"][[5, 150]] = 0
    asked = [
        fb.CDF("y", 2, model=model(["x", "g"])),
        fb.Mean("y", model=fb.LinearModel(["x", "g"])),
    ]
    found = [
        fb.estimate(fb.TwoPhase(data | {"g": g}, phase2="in2", weights="w"), asked, fb.Jackknife())
        for g in (data["g"], np.where(data["w"] == 0, absent, data["g"]))
    ]
    assert_exact(*([each.estimate, each.se] for each in found), 1e-7)

    population = two_phase_data(rng, n=2000, n1=2000) | {"g": rng.choice(["b", "c"], 2000)}
    plan, method = fb.TwoPhasePlan(120, 50), fb.MeanAdjustedBootstrap(20)
    studies = [
        quietly(fb.simulate, population | {"g": g}, plan, asked, method, runs=3, rng=1)
        for g in (population["g"], np.where(np.arange(2000) == 7, absent, population["g"]))
    ]
    assert_exact(*([each.estimates, each.variances[0]] for each in studies), 1e-6)


def test_absent_levels_do_not_make_a_domain_too_small():
    data = {"y": [1, 3, 6, 8, *range(24)], "g": [*"aabb", *"abcdefgh" * 3], "d": [0] * 4 + [1] * 24}
    found = quietly(fb.estimate, fb.Survey(data), fb.Regression("y", "g", by="d"))
    assert np.isfinite(found.se[[0, 2]]).all()


def test_value_labels_fitted_as_a_slope_are_pointed_out(tmp_path, command):
    pyreadstat = pytest.importorskip("pyreadstat")
    frame = pd.DataFrame({"y": [1.0, 2, 3, 11, 12, 13, 1, 2, 4], "g": np.repeat([1, 2, 3], 3)})
    labels = {"g": {1: "north", 2: "south", 3: "west"}}
    pyreadstat.write_dta(frame, str(tmp_path / "a.dta"), variable_value_labels=labels)
    asked = "estimate", tmp_path / "a.dta", "--regression", "y", "g"
    assert "'g' has value labels, so it may be no slope" in command(*asked)[2]
    assert "slope" not in command(*asked, "--categorical", "g")[2]


def test_deletions_give_the_same_bits_on_two_threads(data, fast_paths):
    fast_paths("always")
    asked = fb.Survey(data, weights="w", strata="h"), full_model("linear", by="d")
    one, two = (fb.estimate(*asked, threads=threads).replicates for threads in (1, 2))
    assert (one == two).all()


def test_a_table_of_cross_products_past_the_limit_is_refused(rng):
    data = {f"x{k}": rng.normal(size=12_000) for k in range(140)}
    design = fb.Survey(data | {"a": np.arange(12_000) % 2}).poststratify({"a": {0: 9, 1: 9}})
    with pytest.raises(fb.InputError, match="cross-products of model columns is beyond the limit"):
        fb.estimate(design, fb.Regression("a", list(data)), fb.Jackknife())
