"""Simulated truth: the defaults are unbiased where the published forms are not."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest

import fastboot as fb
from fastboot.papers import lee_kim, populations, rao
from fastboot.papers.report import Settings
from tests.helpers import quietly

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def pool():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        yield executor


def biases(*arguments, **options):
    """Relative biases and their Monte Carlo SEs, each (methods, outputs)."""
    study = quietly(fb.simulate, *arguments, rng=1, **options)
    found = (
        study.summary()["relative_bias", "relative_bias_se"]
        .to_numpy()
        .T.reshape(2, len(study.labels), -1)
    )
    print(found.swapaxes(1, 2).round(1).tolist())
    return found.swapaxes(1, 2)


def assert_matches(found, errors, table):
    """The table's own figures came from 20,000 samples: a standard error of 1% of 100 + bias."""
    table = np.reshape(table, found.shape)
    tolerance = 3 * np.hypot(errors, np.maximum(100 + table, 100) / 100)
    assert np.where(np.isnan(table), np.isnan(found), abs(found - table) <= tolerance).all(), found


def test_mean_adjustment_at_high_fractions():
    population = populations.saigo(1)
    statistic = fb.CDF(
        "y", np.quantile(population["y"], [0.1, 0.25, 0.5, 0.75, 0.9]), model=fb.LogisticModel("x")
    )
    methods = [fb.MeanAdjustedBootstrap(200), fb.MeanAdjustedBootstrap(200, shift_x=True)]
    (default, printed), _ = biases(
        population, fb.TwoPhasePlan(1800, 1000), statistic, methods, runs=1000, truth_runs=50_000
    )
    assert (np.abs(default) < 5).all()
    assert printed.mean() > 10


@pytest.mark.parametrize("model", [fb.RatioModel("x"), fb.LinearModel("x")], ids=repr)
def test_linearised_forms(model):
    methods = [
        fb.Linearization("bootstrap"),
        fb.Linearization("jackknife"),
        fb.MeanAdjustedBootstrap(100),
        fb.Jackknife(),
    ]
    found, errors = biases(
        populations.saigo(1),
        fb.TwoPhasePlan(800, 200),
        fb.Mean("y", model=model),
        methods,
        runs=20_000,
        truth_runs=100_000,
    )
    assert_matches(found, errors, [-0.8, -0.7, 0, 0])


# Lee-Kim, conservative, naive, repaired.
LEE_KIM = {
    ("40 x 30", 0.0, 0.8, 0.5): [-1, 65, -67, -1],
    ("40 x 30", 0.05, 1.0, 0.5): [76, 254, np.nan, 1],  # a naive variance of 0 is withheld
    ("40 x 30", 0.3, 0.5, 0.2): [37, 55, -22, 0],
    ("40 x 30", 0.3, 0.8, 1.0): [-1, 397, -1, -1],
}


@pytest.mark.parametrize("row", LEE_KIM)
def test_clustered_first_phase(row, pool):
    setting = lee_kim.condition(*row)
    found, errors = biases(
        *setting.values(),
        fb.Total("y"),
        lee_kim.METHODS,
        runs=1000,
        truth_runs=20_000,
        executor=pool,
    )
    assert_matches(found, errors, LEE_KIM[row])


def test_default_for_clustered_y_at_a_fraction_of_0_8(pool):
    setting = lee_kim.condition("40 x 30", 0.3, 0.8, 0.5)
    found, errors = biases(
        *setting.values(),
        fb.Total("y"),
        [None, fb.LeeKimJackknife()],
        runs=2000,
        truth_runs=40_000,
        executor=pool,
    )
    assert abs(found[0]) < 5
    assert_matches(found, errors, [-1, 117])


@pytest.mark.parametrize(
    ("explained", "table"),
    [(0.5, [0.6, -13.9, 20.6, -27.6, 1.1]), (0.8, [0.1, -40.0, 34.1, -19.5, 0.4])],
)
def test_strata_formed_from_the_first_phase(explained, table, pool):
    cell = np.repeat([0, 1, 2], [1000, 600, 400])
    noise = np.random.default_rng(1).normal(size=2000)
    noise -= (np.bincount(cell, noise) / np.bincount(cell))[cell]
    y = explained**0.5 * cell / cell.std() + (1 - explained) ** 0.5 * noise / noise.std()
    methods = [
        fb.MeanAdjustedBootstrap(200),
        fb.MeanAdjustedBootstrap(200, conditional=True),
        *(fb.Jackknife(fpc=fpc) for fpc in ("none", "naive", "auto")),
    ]
    plan = fb.TwoPhasePlan(800, 0.25, phase2_strata="cell")
    found, errors = biases(
        {"y": y, "cell": cell},
        plan,
        fb.Mean("y"),
        methods,
        runs=1000,
        truth_runs=40_000,
        executor=pool,
    )
    assert abs(found[0]) < 5
    assert_matches(found, errors, table)


@pytest.mark.parametrize(("gap", "conditional"), [(0, -35), (2, -49)])
def test_nonresponse_as_a_second_phase(gap, conditional, pool):
    stratum, kind = np.repeat([0, 1], 1000), np.arange(2000) % 2
    population = {
        "h": stratum,
        "kind": kind,
        "y": gap * stratum + 2 * kind + np.random.default_rng(1).normal(size=2000),
    }
    plan = fb.SurveyPlan(300, strata="h", response=0.6, adjust=fb.Impute("y", classes="kind"))
    methods = [
        fb.MeanAdjustedBootstrap(200),
        fb.MeanAdjustedBootstrap(200, conditional=True),
        fb.Jackknife(),
    ]
    found, errors = biases(
        population, plan, fb.Total("y"), methods, runs=1000, truth_runs=30_000, executor=pool
    )
    assert_matches(found, errors, [0, conditional, 0])


@pytest.mark.parametrize("how", ["mean", "ratio", "hotdeck"])
def test_imputation_at_a_large_fraction(how):
    step = fb.Impute("y", how=how, aux="x" if how == "ratio" else None, classes="group")
    plan = fb.SurveyPlan(0.7, strata="stratum", response="response", adjust=step)
    methods = [fb.Jackknife(), fb.Linearization(), fb.RaoWuBootstrap(100)]
    found, errors = biases(
        populations.clustered(1, 4), plan, fb.Total("y"), methods, runs=2000, truth_runs=40_000
    )
    assert_matches(found, errors, [0, 0, 0])


def test_raos_claims():
    _, fay, non_smooth, imputation = (
        section.table for section in rao.reproduce(Settings()).sections
    )
    assert (np.diff(np.log10(fay["gap"])) < -0.8).all()
    brr, damped, jackknife, _ = non_smooth["relative_bias"].to_numpy().reshape(2, 4).T
    assert ((brr > 0) & (brr < jackknife) & (damped < jackknife)).all()
    assert brr[0] < damped[0]  # the proportion has influence values, which Fay's replicates use
    adjusted, unadjusted = (imputation.filter(method=name) for name in ("adjusted", "unadjusted"))
    assert (adjusted["relative_bias"].abs() < 3 * adjusted["relative_bias_se"]).all()
    assert (unadjusted["relative_bias"] < -3 * unadjusted["relative_bias_se"]).all()
