"""Relative biases of the variance over repeated samples, in percent, against a simulated truth."""

import numpy as np
import polars as pl
import pytest

import fastboot as fb
from tests.helpers import quietly

pytestmark = pytest.mark.slow

QUOTED_ERROR = 1.5  # of the figures below, which come from simulations written apart from fastboot
K = 100


def assert_biases(population, plan, statistics, wanted, runs=3000, truth_runs=30_000):
    methods = list(wanted)
    study = quietly(
        fb.simulate, population, plan, statistics, methods, runs=runs, truth_runs=truth_runs, rng=1
    )
    summary = study.summary()
    found, error = (
        summary[name].to_numpy().reshape(-1, len(methods)).T
        for name in ("relative_bias", "relative_bias_se")
    )
    print(plan, found.round(1), error.round(1))
    gap = abs(found - np.array(list(wanted.values())).reshape(found.shape))
    assert not (gap > 3.5 * np.hypot(error, QUOTED_ERROR)).any(), found.round(1)
    assert np.isfinite(found).all()


@pytest.mark.parametrize(
    ("n", "first", "rao_wu", "bernoulli", "jackknife"),
    [
        (158, [-10, -41, -46], [-2, -2, 5], [0, 0, 5], [0, -0.5, np.nan]),
        (20, [2, -6, 8], [2, -5, 11], [2, -6, 12], [0, 1.5, np.nan]),
    ],
)
def test_three_schools_in_each_district(n, first, rao_wu, bernoulli, jackknife, reference_data):
    schools = reference_data("apipop.csv").filter(pl.len().over("dnum").is_between(8, 40))
    wanted = {
        fb.RaoWuBootstrap(K, stages="first"): first,
        fb.RaoWuBootstrap(K, stages="all"): rao_wu,
        fb.BernoulliBootstrap(K, stages="all"): bernoulli,
        fb.Jackknife(stages="all"): jackknife,
    }
    statistics = [fb.Total("api00"), fb.Mean("api00"), fb.Quantile("api00", 0.5)]
    assert_biases(schools, fb.SurveyPlan(n, psu="dnum", n_within=3), statistics, wanted)


@pytest.mark.parametrize(
    ("n", "draw", "wanted"),
    [
        (40, "sampford", {"deville": -0.2, "hajek": -0.3, "brewer": 0.7}),
        (10, "sampford", {"deville": 2.3, "hajek": 1.3, "brewer": 5.2}),
        (40, "random_systematic", {"deville": -2}),
        (40, "poisson", {"deville": 0}),
    ],
)
def test_municipalities_by_size(n, draw, wanted, reference_data):
    methods = {fb.Linearization(kind): bias for kind, bias in wanted.items()}
    methods |= dict.fromkeys([fb.Jackknife(), fb.RaoWuBootstrap(K)], wanted["deville"])
    plan = fb.SurveyPlan(n, size="P75", draw=draw)
    towns = reference_data("mu284_population.csv")
    assert_biases(towns, plan, fb.Total("RMT85"), methods, 10_000, 50_000)


@pytest.mark.parametrize(
    ("n", "draw", "fpc", "bias"),
    [
        (40, "sampford", "none", 30.3),
        (10, "sampford", "none", 59.2),
        (40, "systematic", "auto", 73),
    ],
)
def test_where_the_approximations_miss(n, draw, fpc, bias, reference_data):
    plan, towns = fb.SurveyPlan(n, size="P75", draw=draw), reference_data("mu284_population.csv")
    assert_biases(towns, plan, fb.Total("RMT85"), {fb.Jackknife(fpc=fpc): bias}, 5000, 50_000)


def test_average_stands_in_for_lonely_later_units():
    """A quarter of the PSUs give one row; the others give two, weighted to vary as much."""
    rng, psu = np.random.default_rng(1), np.repeat(np.arange(120), 40)
    take = np.where(np.arange(120) % 4 == 0, 1, 2)
    y = rng.normal(size=(120, 40))
    y = (y - y.mean(axis=1, keepdims=True)) / y.std(axis=1, keepdims=True)
    y *= np.sqrt(take / (1 - take / 40))[:, None]
    frame = {"y": y.ravel(), "psu": psu, "N": np.full(4800, 120), "M": np.full(4800, 40)}

    def draw(rng):
        chosen = rng.permutation(120)[:100]
        places = rng.random((100, 40)).argsort(axis=1)[:, :2] + 40 * chosen[:, None]
        return places[np.arange(2) < take[chosen, None]]

    plan = fb.GivenSamples(draw, psu="psu", population_size=["N", "M"], lonely_psu="average")
    methods = [kind(K, stages="all") for kind in (fb.RaoWuBootstrap, fb.BernoulliBootstrap)]
    wanted = dict.fromkeys([*methods, fb.Jackknife(stages="all"), fb.Linearization()], 0)
    assert_biases(frame, plan, fb.Total("y"), wanted, 1000, 15_000)
