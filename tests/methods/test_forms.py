"""Joint probabilities and systematic samples."""

from functools import partial

import numpy as np
import pytest

import fastboot as fb
from tests.helpers import assert_exact, quietly
from tests.naive import forms

TOTAL = fb.Total("y")
SIZES = np.array([3.0, 1, 4, 1.5, 5, 7, 2, 6])
SAMPLES, CHANCES, JOINT = forms.sampford(4 * SIZES / SIZES.sum())


def variance(design, method=None, statistic=TOTAL, **options):
    return fb.estimate(design, statistic, method, **options).se ** 2


def with_joint(y, joint, sampling="pps", **more):
    data = {"y": y, "p": joint.diagonal()} | more
    strata = "h" if "h" in more else None
    return fb.Survey(data, strata=strata, probability="p", sampling=sampling, joint=joint)


@pytest.mark.parametrize(
    ("method", "sampling", "se"),
    [
        (None, "pps", [2406525.80921635, 2408090.52059836]),
        (fb.Linearization(), "pps", [2406525.80921635, 2408090.52059836]),
        (fb.Linearization("horvitz-thompson"), "pps", [2604404.47780058, 2523712.36945779]),
        (fb.FayReplication(), "poisson", [2604404.47780058, 2523712.36945779]),
    ],
)
def test_joint_probabilities_agree_with_r(reference_data, reference_file, method, sampling, se):
    joint = np.loadtxt(reference_file("election_joint.csv"), delimiter=",")
    data = reference_data("election_pps.csv")
    design = fb.Survey(data, probability="p", sampling=sampling, joint=joint)
    result = fb.estimate(design, [fb.Total("Bush"), fb.Total("Kerry")], method)
    assert_exact(result.estimate, [64518472.38054, 51202102.0962483], 1e-9)
    assert_exact(result.se, se, 1e-9)
    assert result.method == (method or fb.FayReplication())


@pytest.mark.parametrize(
    ("method", "se"),
    [
        (None, 61124.7643480952),
        (fb.Linearization(), 61124.7643480952),
        (fb.SuccessiveDifference(64, circular=True), 68246.959800419),
    ],
)
def test_systematic_samples_agree_with_r(reference_data, method, se):
    data = reference_data("api_systematic.csv").sample(fraction=1, shuffle=True, seed=1)
    design = fb.Survey(data, population_size=6120, order="order")
    result = fb.estimate(design, fb.Total("api00"), method)
    assert_exact([*result.estimate, *result.se], [4135284, se], 1e-9)
    assert result.method == (method or fb.Linearization())


def test_joint_forms_are_unbiased_over_every_sample(rng):
    y = SIZES * rng.normal(1, 1, 8)
    population = {"y": y, "p": JOINT.diagonal()}
    rows = [np.flatnonzero(each) for each in SAMPLES]
    plan = fb.GivenSamples(rows, probability="p", sampling="pps", joint=JOINT)
    methods = [None, fb.Linearization(), fb.Linearization("horvitz-thompson")]
    study = quietly(fb.simulate, population, plan, TOTAL, methods, runs=len(rows), rng=1)
    truth = CHANCES @ (study.estimates[:, 0] - y.sum()) ** 2
    assert_exact(study.variances[:2, :, 0] @ CHANCES, [truth, truth], 1e-9)
    z = y / JOINT.diagonal()
    own = np.array([forms.horvitz_thompson(z[s], JOINT[np.ix_(s, s)]) for s in rows])
    assert_exact(own @ CHANCES, truth, 1e-9)
    assert_exact(study.variances[2, :, 0], np.where(own < 0, np.nan, own), 1e-8)


def test_strata_and_certainty_units_with_joint_probabilities(rng):
    p = np.r_[JOINT.diagonal()[:4], JOINT.diagonal()[5:], 1, 1]
    h, joint, y = np.array([0, 0, 0, 0, 1, 1, 1, 1, 2]), np.outer(p, p), rng.gamma(2, size=9)
    joint[:4, :4], joint[4:7, 4:7] = JOINT[:4, :4], JOINT[5:, 5:]
    mixed, z = rng.permutation(9), y / p
    design = with_joint(y[mixed], joint[np.ix_(mixed, mixed)], h=h[mixed], d=mixed % 2)
    wanted = [forms.yates_grundy(z * inside, joint) for inside in (1, np.arange(9) % 2)]
    for method in (fb.FayReplication(), fb.Linearization()):
        assert_exact(variance(design, method, [TOTAL, fb.Total("y", by="d")])[::2], wanted, 1e-9)
    out = fb.replicate_weights(design)
    assert out.weights.min() >= 0
    assert (out.weights[p[mixed] == 1] == 1).all()
    deviations = y[mixed] @ out.weights - z.sum()
    assert_exact(out.scale * out.rscales @ deviations**2, wanted[0], 1e-9)


def test_a_form_that_can_be_negative():
    joint = np.array([[0.5, 0.4, 0.2], [0.4, 0.5, 0.2], [0.2, 0.2, 0.5]])
    design = with_joint([1.0, 2, 9], joint)
    exact = forms.yates_grundy(np.array([2.0, 4, 18]), joint)
    assert_exact(variance(design, fb.Linearization()), [exact], 1e-9)
    with pytest.raises(fb.InputError, match="repair=True"):
        variance(design)
    with pytest.warns(fb.ResamplingWarning, match="was repaired"):
        assert variance(design, fb.FayReplication(repair=True)) > exact
    with pytest.warns(fb.ResamplingWarning, match="negative"):
        assert np.isnan(variance(with_joint([1.0, 9, 5], joint), fb.Linearization()))


@pytest.mark.parametrize("circular", [False, True])
def test_successive_differences_are_exact_with_enough_replicates(rng, circular):
    h = rng.permutation(np.repeat([0, 1, 2], [2, 14, 25]))
    p = np.where((rng.random(41) < 0.2) & (h > 0), 1, rng.uniform(0.05, 0.9, 41))
    data = {"h": h, "p": p, "y": rng.gamma(2, size=41), "k": rng.permutation(41)}
    design = fb.Survey(data, strata="h", probability="p", sampling="pps", order="k")
    strata = [[i for i in data["k"].argsort() if h[i] == each] for each in range(3)]
    wanted = sum(forms.successive_differences((data["y"] / p)[s], p[s], circular) for s in strata)
    method = fb.SuccessiveDifference(44, circular=circular)
    assert_exact(variance(design, method), [wanted], 1e-9)
    if not circular:
        assert_exact(variance(design, fb.Linearization()), [wanted], 1e-9)
    out = fb.replicate_weights(design, method, rng=1)
    assert out.weights.min() > 0
    assert out.scale == 4 / 44


def test_with_few_replicates_they_are_right_on_average(rng):
    data = {"y": np.arange(200) + rng.normal(size=200), "k": np.arange(200)}
    plan = fb.GivenSamples([np.arange(200)] * 2000, order="k")
    methods = [fb.SuccessiveDifference(32), fb.Linearization()]
    study = quietly(fb.simulate, data, plan, TOTAL, methods, runs=2000, rng=1)
    ratios = (study.variances[0] / study.variances[1]).ravel()
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(2000) < 0.03


def test_many_domains_take_the_form_too(rng):
    data = {"y": rng.normal(size=60), "k": rng.permutation(60), "d": np.arange(60) % 12}
    design, totals = fb.Survey(data, order="k"), fb.Total("y", by="d")
    assert_exact(variance(design, fb.Linearization(), totals), variance(design, None, totals), 1e-9)


def test_the_later_stages_of_a_systematic_sample_are_covered(rng):
    psu = np.repeat(np.arange(12), 3)
    data = {"y": rng.gamma(2, size=36), "psu": psu, "N": np.full(36, 15), "M": 4 + psu}
    design = fb.Survey(data, psu="psu", population_size=["N", "M"], order="psu")
    by_psu, size = data["y"].reshape(12, 3) * 15 / 12, 4 + np.arange(12)
    wanted = forms.successive_differences(by_psu.mean(axis=1) * size, np.full(12, 0.8))
    wanted += 0.8 * (size * (size - 3) / 3 * by_psu.var(axis=1, ddof=1)).sum()
    for method in (None, fb.Linearization()):
        assert_exact(variance(design, method), [wanted], 1e-9)


def test_a_lonely_psu_that_is_adjusted_differs_from_zero():
    data = {"y": [1, 3, 10], "h": [0, 0, 1], "k": [0, 1, 2]}
    design = fb.Survey(data, strata="h", order="k", lonely_psu="adjust")
    for method in (fb.SuccessiveDifference(), fb.Linearization()):
        with pytest.warns(fb.ResamplingWarning, match="lonely PSU at zero"):
            assert_exact(variance(design, method), [104], 1e-9)


def test_refusals():
    plain = fb.Survey({"y": [1, 2, 4], "p": [0.2, 0.3, 0.4]}, probability="p", sampling="pps")
    for method, remedy in (
        (fb.SuccessiveDifference(), "with order"),
        (fb.FayReplication(), "with joint"),
        (fb.Linearization("horvitz-thompson"), "no joint ones"),
    ):
        with pytest.raises(fb.InputError, match=remedy):
            variance(plain, method)
    with pytest.raises(fb.InputError, match="The next is 52"):
        fb.SuccessiveDifference(50)


def test_fay_spreads_the_variance_of_a_poisson_total_over_its_replicates():
    rng = np.random.default_rng(1)
    y, p = rng.uniform(5, 10, 400), rng.uniform(0.1, 0.5, 400)
    joint = np.outer(p, p) + np.diag(p * (1 - p))
    design = fb.Survey({"y": y, "p": p}, probability="p", sampling="poisson", joint=joint)
    cv = np.sqrt(np.sum((1 - p) * (y / p) ** 2)) / np.sum(y / p)
    result = fb.estimate(design, fb.Total("y").transform(lambda t: np.log(t[0])))
    # The delta method is right to first order in the coefficient of variation.
    assert result.se == pytest.approx(cv, rel=cv)


@pytest.mark.parametrize(
    "kind", [fb.LowIncomeProportion, partial(fb.QuintileShareRatio, rule="upper"), fb.PovertyGap]
)
def test_poverty_measures_are_not_left_to_replicates_that_move_little(rng, kind):
    data = {"y": rng.gamma(4, size=200), "place": rng.permutation(200)}
    ordered = fb.Survey(data, population_size=2000, order="place")
    assert fb.estimate(ordered, kind("y")).method == fb.Linearization()
    joint = np.full((200, 200), 0.1 * 199 / 1999)
    np.fill_diagonal(joint, 0.1)
    for design, method in (
        (ordered, fb.SuccessiveDifference(256)),
        (with_joint(data["y"], joint), fb.FayReplication()),
    ):
        assert_exact(*(fb.estimate(design, kind("y"), x).se for x in (method, fb.Linearization())))
        with pytest.warns(fb.ResamplingWarning, match="move too little"):
            fb.estimate(design, fb.Quantile("y", 0.5), method)


def test_a_jackknife_whose_replicates_are_lopsided_is_not_centred_on_their_mean():
    data = {"y": [5, 6, 7, 8], "p": [0.5] * 4, "in2": [1, 1, 1, 0]}
    for design in (
        fb.Survey(data, probability="p", sampling="poisson"),
        fb.TwoPhase(data, phase2="in2", phase2_probability="p", phase2_sampling="poisson"),
    ):
        with pytest.raises(fb.InputError, match=r"Use Jackknife\(\)"):
            fb.estimate(design, TOTAL, fb.Jackknife(center="mean"))
    with pytest.raises(fb.InputError, match="centred on the estimate"):
        fb.Jackknife(paired=True, center="mean")
