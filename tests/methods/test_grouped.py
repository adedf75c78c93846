"""The delete-a-group and paired jackknives."""

import numpy as np
import pytest

import fastboot as fb
from tests.helpers import assert_exact, quietly


def stratified(rng, sizes, population=None):
    h = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    data = {"h": h, "y": rng.gamma(2, size=len(h)) + 3 * h, "d": rng.integers(2, size=len(h))}
    return data | {"N": np.array(population or [3 * n for n in sizes])[h]}


def variance(design, method, statistic=None, **options):
    return fb.estimate(design, statistic or fb.Total("y"), method, **options).se ** 2


def test_jk2_agrees_with_r(reference_data):
    data = reference_data("scd.csv")
    design = fb.Survey(data, strata="ESA", psu="ambulance", weights="w")
    result = fb.estimate(design, fb.Total("alive"), fb.Jackknife(paired=True))
    assert_exact(result.se, [21.4941852602047], 1e-9)
    assert (result.n_replicates, result.df) == (3, 3)


@pytest.mark.parametrize("policy", ["certainty", "average"])
def test_jk2_is_exact_for_totals_with_a_correction(rng, policy):
    data = stratified(rng, [2, 5, 2, 1, 2, 2], [3, 5, 40, 9, 2, 8])
    design = fb.Survey(data, strata="h", population_size="N", lonely_psu=policy)
    total = fb.Total("y", by="h")
    for statistic in (fb.Total("y"), total):
        found = quietly(variance, design, fb.Jackknife(paired=True), statistic)
        assert_exact(found, quietly(variance, design, fb.Jackknife(), statistic), 1e-9)


@pytest.mark.parametrize("sizes", [[2] * 40, [5] * 16, [50, 100]])
def test_delete_a_group_is_unbiased_over_the_shuffle(rng, sizes):
    data = stratified(rng, sizes)
    design = fb.Survey(data, strata="h", population_size="N")
    same_sample = fb.GivenSamples([np.arange(sum(sizes))] * 3000, strata="h", population_size="N")
    study = fb.simulate(
        data, same_sample, fb.Total("y"), fb.Jackknife(groups=15), runs=3000, rng=1, threads=1
    )
    ratios = study.variances.ravel() / variance(design, fb.Linearization())
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(3000) < 0.04


def test_as_many_groups_as_psus_is_the_delete_one_jackknife(rng):
    design = fb.Survey({"y": rng.normal(size=12), "x": rng.uniform(1, 2, 12)}, population_size=30)
    assert_exact(variance(design, fb.Jackknife(groups=12)), variance(design, fb.Jackknife()), 1e-9)


@pytest.mark.parametrize("method", [fb.Jackknife(groups=7), fb.Jackknife(paired=True)], ids=repr)
def test_exported_weights_give_the_same_variance(rng, method):
    data = stratified(rng, [2] * 30)
    design = fb.Survey(data, strata="h", population_size="N")
    out = fb.replicate_weights(design, method, rng=3)
    deviations = data["y"] @ out.weights - data["y"] @ out.full_weights
    assert_exact(variance(design, method, rng=3), [out.scale * out.rscales @ deviations**2], 1e-9)
    assert out.weights.min() >= 0
    assert (out.weights.shape[1], out.df) == ((7, 6) if method.groups else (30, 30))


def test_refusals(rng):
    data = stratified(rng, [2, 3, 1])
    adjusted = fb.Survey(data, strata="h", lonely_psu="adjust")
    with pytest.raises(fb.InputError, match="more than two PSUs in stratum 1"):
        fb.estimate(adjusted, fb.Total("y"), fb.Jackknife(paired=True))
    with pytest.raises(fb.InputError, match="lonely PSU to 'adjust'"):
        fb.estimate(adjusted, fb.Total("y"), fb.Jackknife(groups=2))
    with pytest.raises(fb.InputError, match="does not suit two phases"):
        fb.estimate(fb.TwoPhase(data, phase2="d"), fb.Total("y"), fb.Jackknife(groups=2))
    with pytest.raises(fb.InputError, match="not both"):
        fb.Jackknife(groups=2, paired=True)
