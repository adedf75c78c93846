"""A user's own bootstrap, variance formula and statistic."""

import numba
import numpy as np
import pytest

import fastboot as fb
from fastboot.kernels import uniform
from tests.cases import geometric_mean, signs, textbook
from tests.helpers import assert_exact, bootstrap_tolerance, margins, quietly, survey, survey_data
from tests.naive import draws
from tests.naive import estimators as naive

SMOOTH = [fb.Mean("y", by="d"), fb.Ratio("y", "x"), fb.Regression("binary", "x", family="logistic")]
ADJUSTMENTS = {
    "none": lambda design, data: design,
    "raked": lambda design, data: design.rake(margins(data, "a", "b")),
    "calibrated": lambda design, data: design.calibrate({"x": 1.1 * data["w"] @ data["x"]}),
}


@pytest.fixture
def data(rng):
    return survey_data(rng, psus=(3, 7))


@pytest.mark.parametrize("adjustment", ADJUSTMENTS)
def test_compiled_and_plain_functions_give_the_same_bits(data, adjustment):
    design = ADJUSTMENTS[adjustment](survey(data, population_size="N"), data)
    ranks = [fb.Quantile("y", 0.5, by="d"), fb.Gini("y"), fb.Custom(geometric_mean, "y")]
    compiled, plain = (
        quietly(fb.estimate, design, SMOOTH + ranks, fb.CustomBootstrap(function, 30), rng=1)
        for function in (signs, signs.py_func)
    )
    assert np.isfinite(compiled.replicates).all()
    np.testing.assert_array_equal(compiled.replicates, plain.replicates)


@pytest.mark.parametrize("adjustment", ADJUSTMENTS)
@pytest.mark.parametrize("function", [textbook, textbook.py_func], ids=["compiled", "plain"])
def test_the_textbook_formula_is_linearisation(data, adjustment, function):
    design = ADJUSTMENTS[adjustment](survey(data, population_size="N"), data)
    own, ours = (
        fb.estimate(design, SMOOTH, method)
        for method in (fb.CustomVariance(function), fb.Linearization())
    )
    assert_exact(own.cov, ours.cov)
    assert own.df == ours.df


def test_each_stratum_and_replicate_has_its_own_stream(data):
    method, n_replicates = fb.CustomBootstrap(signs, 40_000), 40_000
    z = data["w"] * data["y"]
    totals = np.bincount(data["h"] * 10 + data["psu"], z)
    found = fb.estimate(survey(data, population_size="N"), fb.Total("y"), method, rng=1)
    wanted = 0.81 * 0.75 * totals @ totals
    assert abs(found.se[0] ** 2 / wanted - 1) < bootstrap_tolerance(n_replicates)


def test_uniform_is_the_stream_of_its_key():
    for key in (0, 2**63 - 1, 2**64 - 1):
        assert uniform(key, 5) == (draws.word(key, 5) >> 11) * 2.0**-53


def test_exported_weights_are_the_multipliers(data):
    exported = fb.replicate_weights(survey(data), fb.CustomBootstrap(signs, 9), rng=1)
    assert_exact(abs(exported.weights / data["w"][:, None] - 1), 0.9)
    result = fb.estimate(survey(data), fb.Mean("y"), fb.CustomBootstrap(signs, 9), rng=1)
    assert_exact(result.replicates[:, 0], [naive.mean(data["y"], w) for w in exported.weights.T])


def sometimes_missing(key, probability, out):
    out[:] = 1 + 0.1 * uniform(key, 1)
    if uniform(key, 0) < 0.005:
        out[-1] = np.nan


@pytest.mark.parametrize("adjustment", ADJUSTMENTS)
@pytest.mark.parametrize("build", [numba.njit(sometimes_missing), sometimes_missing])
def test_a_missing_multiplier_is_a_counted_failure(data, adjustment, build):
    design, method = ADJUSTMENTS[adjustment](survey(data), data), fb.CustomBootstrap(build, 400)
    asked = [*SMOOTH, fb.Quantile("y", 0.5), fb.Gini("y"), fb.Custom(geometric_mean, "y")]
    n_defined = quietly(fb.replicate_weights, survey(data), method, rng=2).weights.shape[1]
    result = quietly(fb.estimate, design, asked, method, rng=2)
    assert 380 < n_defined < 400
    assert result.n_failed.tolist() == [400 - n_defined] * len(result.labels)
    assert any("left a multiplier missing" in text for text in result.warnings)


def test_a_function_that_returns_its_multipliers_gives_no_se(data):
    method = fb.CustomBootstrap(lambda key, probability, out: np.ones(len(out)), 5)
    result = quietly(fb.estimate, survey(data), fb.Mean("y"), method)
    assert np.isnan(result.se[0])
    assert "left a multiplier missing" in result.warnings[0]


@pytest.mark.parametrize("value", [-1.0, np.nan, np.inf])
def test_a_variance_that_is_none_gives_no_se(data, value):
    with pytest.warns(fb.ResamplingWarning, match="is NaN"):
        result = fb.estimate(survey(data), fb.Mean("y"), fb.CustomVariance(lambda z, p: value))
    assert np.isnan(result.se[0])


@numba.njit
def raising(key, probability, out):
    raise ValueError("no such scheme")


@numba.njit
def mistyped(key, probability, out):
    out[0] = "two"


def overwriting(key, probability, out):
    probability[0] = 1


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (fb.CustomBootstrap(raising, 5), "ValueError: no such scheme"),
        (fb.CustomBootstrap(raising.py_func, 5), "ValueError: no such scheme"),
        (fb.CustomBootstrap(mistyped, 5), "does not compile"),
        (fb.CustomBootstrap(overwriting, 5), "read-only"),
        (fb.CustomVariance(lambda z, probability: None), "must return a number"),
        (fb.CustomVariance(lambda z, probability: z), "must return a number"),
        (fb.CustomVariance(numba.njit(lambda z, probability: z)), "must return a number"),
    ],
)
def test_faults_of_the_function_are_named(data, method, message):
    with pytest.raises(fb.InputError, match=f"(?s)function of Custom.*{message}"):
        fb.estimate(survey(data), fb.Mean("y"), method)


def test_wrong_signatures_and_designs_are_refused(data):
    with pytest.raises(fb.InputError, match=r"\(key, probability, out\)"):
        fb.CustomBootstrap(textbook, 5)
    with pytest.raises(fb.InputError, match=r"\(z, probability\)"):
        fb.CustomVariance(signs)
    for method in (fb.CustomBootstrap(signs, 5), fb.CustomVariance(textbook)):
        with pytest.raises(fb.InputError, match="does not suit two phases"):
            fb.estimate(fb.TwoPhase(data, phase2="d"), fb.Mean("y"), method)


def test_a_statistic_is_never_called_without_rows_or_weights():
    """Compiled code checks no bounds, and the first sample of a batch may be the one that fails."""

    def ends(y, w):
        return y[w > 0][np.array([0, -1])]

    population = {"y": np.arange(1.0, 101), "rare": np.arange(100) < 8}
    unadjusted = fb.simulate(population, fb.SurveyPlan(10), fb.Mean("y"), [], runs=30, rng=1)
    samples = [unadjusted.design(run).data for run in range(30)]
    for plan in (fb.SurveyPlan(10), fb.SurveyPlan(10, adjust=fb.Poststratify("rare"))):
        asked = [
            fb.Custom(function, "y", by=None if plan.adjust else "rare", sort=True)
            for function in (ends, numba.njit(ends))
        ]
        study = quietly(fb.simulate, population, plan, asked, [], runs=30, rng=1)
        plain, compiled = np.split(study.estimates, 2, axis=1)
        assert np.isnan(plain[:, -1]).tolist() == [not each["rare"].any() for each in samples]
        np.testing.assert_array_equal(plain, compiled)
