"""Intervals, tables and derived statistics inside `simulate`."""

import numpy as np
import pytest
from scipy import stats

import fastboot as fb
from tests.helpers import assert_exact, quietly

PLAUSIBLE = {"pv": [f"pv{j}" for j in range(5)]}


def population(rng, n_psus=1200, sizes=(8, 13)):
    """`a` and `b` are clustered but independent, and make no difference to y."""
    psu = np.repeat(np.arange(n_psus), rng.integers(*sizes, n_psus))
    n = len(psu)

    def clustered():
        return 0.5 * rng.normal(size=n_psus)[psu] + rng.normal(size=n)

    x = rng.gamma(4.0, size=n)
    data = {"psu": psu, "h": psu % 4, "x": x, "y": 2 + x / 2 + clustered()}
    data |= {"a": np.digitize(clustered(), [-0.5, 0.5]), "d": np.arange(n) % 2}
    data |= {"b": np.where(clustered() > 0.3, "yes", "no"), "rare": (clustered() > 2) * 1.0}
    return data | {name: data["y"] + rng.normal(size=n) for name in PLAUSIBLE["pv"]}


def plausible_values(rng, group, weights):
    """Draws of an ability from its posterior, given a score with as much error as signal.

    The ability has the mean 0 in every group, which the draws do not know.
    """
    score, size = rng.normal(0, 2**0.5, len(group)), np.bincount(group, weights)
    mean = np.bincount(group, weights * score) / size
    se = np.sqrt(2 * np.bincount(group, weights**2)) / size
    return {
        name: rng.normal((rng.normal(mean, se)[group] + score) / 2, 0.5**0.5)
        for name in PLAUSIBLE["pv"]
    }


MEANS = fb.Mean("y", by="a")
CASES = {
    "tables": (
        [fb.Table("a", "b", values="row"), fb.Count("b", by="d"), fb.Share("rare", levels=1)],
        [fb.Jackknife(), fb.Linearization(), fb.RaoWuBootstrap(30, interval="percentile")],
    ),
    "proportions": (
        [fb.Mean("rare", by="d"), fb.Share("b", by="a").standardize("a", [1, 2, 1])],
        [fb.Jackknife(interval="logit"), fb.Linearization(interval="beta"), None],
    ),
    "derived": (
        [
            MEANS.contrast([[1, -1, 0], [0, 1, -1]]),
            fb.Total("x"),
            MEANS.transform(lambda t: np.log(t[1:] / t[0])).exp(),
        ],
        [fb.Jackknife(), fb.Linearization(), fb.RaoWuBootstrap(30, interval="percentile")],
    ),
    "quantiles": ([fb.Quantile("y", 0.5, by="d").contrast([-1, 1])], [None, fb.Woodruff()]),
    "plausible": (
        [fb.Plausible(fb.Mean("pv", by="d"), PLAUSIBLE).transform(lambda t: t[0] * t[1])],
        [fb.Jackknife(), fb.Linearization()],
    ),
}


@pytest.mark.parametrize("df", ["design", "domain"])
@pytest.mark.parametrize("case", CASES)
def test_a_run_is_what_estimate_gives_whatever_its_batch(case, df, rng):
    data, (asked, methods) = population(rng, 200), CASES[case]
    request = data, fb.SurveyPlan(24, strata="h", psu="psu"), asked, methods
    study, fewer = (quietly(fb.simulate, *request, runs=runs, df=df, rng=1) for runs in (30, 3))
    for name in ("variances", "lower", "upper"):
        np.testing.assert_array_equal(getattr(study, name)[:, :3], getattr(fewer, name))
    assert_exact(
        study.truth,
        quietly(fb.estimate, fb.Survey(data), asked, fb.Woodruff(fb.Linearization())).estimate,
    )
    for m, method in enumerate(methods):
        for run in (0, 29):
            seed = study.rng(run, m)
            result = quietly(fb.estimate, study.design(run), asked, method, df=df, rng=seed)
            assert result.labels == study.labels
            assert_exact(study.estimates[run], result.estimate, 1e-9)
            assert_exact(study.variances[m, run], result.se**2, 1e-7)
            limits = study.lower[m, run], study.upper[m, run]
            assert_exact(limits, result.confidence_interval(), 1e-7)


def test_a_transform_is_not_called_for_each_run(rng):
    calls = []

    def ratio(t):
        calls.append(t.shape)
        return t[1] / t[0]

    asked = fb.Mean("y", by="d").transform(ratio)
    fb.simulate(population(rng, 100), fb.SurveyPlan(30), asked, runs=3000, rng=1, threads=1)
    assert len(calls) < 500


def test_levels_are_the_populations_when_a_response_is_missing(rng):
    data, plan = population(rng, 100), fb.SurveyPlan(12, response=0.7)
    asked = [fb.Share("b", dropna=True), fb.Count("a", dropna=True)]
    study = quietly(fb.simulate, data, plan, asked, runs=200, rng=1)
    assert len(study.labels) == 5
    responded = study.estimates[:, 2:].sum(axis=1) / len(data["a"])
    assert abs(responded.mean() - 0.7) < 4 * np.sqrt(0.21 / (12 * 200))
    again = quietly(fb.estimate, study.design(7), asked[0])
    assert_exact(study.estimates[7, :2], again.estimate)


def test_an_interval_that_does_not_suit_is_refused(rng):
    request = population(rng, 100), fb.SurveyPlan(30)
    with pytest.raises(fb.InputError, match="for proportions"):
        fb.simulate(
            *request, fb.Share("b").contrast([1, -1]), fb.Jackknife(interval="beta"), runs=2
        )
    with pytest.raises(fb.InputError, match="needs bootstrap"):
        fb.simulate(*request, fb.Mean("y"), fb.Jackknife(interval="percentile"), runs=2)


def test_a_checkpoint_tells_intervals_weights_and_df_apart(rng, tmp_path):
    data = population(rng, 100)

    def run(weights=(1, -1, 0), interval="percentile", df="domain", runs=4):
        method = fb.RaoWuBootstrap(20, interval=interval)
        request = data, fb.SurveyPlan(60), MEANS.contrast(weights), method
        return fb.simulate(*request, runs=runs, df=df, rng=1, checkpoint=tmp_path)

    np.testing.assert_array_equal(run().lower, run(runs=6).lower[:, :4])
    for change in ({"weights": (1, 0, -1)}, {"interval": None}, {"df": "design"}):
        with pytest.raises(fb.InputError, match="differs in its"):
            run(**change)


PLANS = {
    "clusters": fb.SurveyPlan(80, strata="h", psu="psu"),
    "raked": fb.SurveyPlan(80, strata="h", psu="psu", adjust=fb.Rake(["d", "h"])),
    "calibrated": fb.SurveyPlan(80, strata="h", psu="psu", adjust=fb.Calibrate("x")),
    "two phases": fb.TwoPhasePlan(1500, 500, adjust=fb.CalibrateToPhase1("x")),
}


def allowance(runs):
    """Four Monte Carlo standard errors of a rate of 5%."""
    return 4 * np.sqrt(0.05 * 0.95 / runs)


@pytest.mark.slow
@pytest.mark.parametrize("plan", PLANS)
def test_coverage(plan, rng):
    asked = [
        fb.Share("b", levels="yes", by="a"),
        fb.Share("rare", levels=1),
        MEANS.transform(lambda t: t[2] / t[0]),
        MEANS.standardize("a", [1, 1, 3]),
    ]
    study = quietly(
        fb.simulate, population(rng), PLANS[plan], asked, fb.Jackknife(), runs=2000, rng=1
    )
    covered = ((study.lower[0] <= study.truth) & (study.truth <= study.upper[0])).mean(axis=0)
    print(plan, covered.round(3))
    assert (covered > 0.95 - allowance(2000)).all()
    assert (covered[-2:] < 0.95 + allowance(2000)).all()  # Korn-Graubard limits are conservative


@pytest.mark.slow
@pytest.mark.parametrize("plan", ["raked", "two phases"])
def test_the_level_of_tests(plan, rng):
    """Each run has a population of its own, in which the hypotheses hold only in expectation."""
    runs, found = 500, []
    adjust = {
        "raked": lambda design, n: design.rake({"d": {0: n / 2, 1: n / 2}}),
    }.get(plan, lambda design, n: design)
    for _ in range(runs):
        data = population(rng, 80)
        n = len(data["y"])
        data |= {"w": 1.0 + data["h"] % 2, "in2": rng.random(n) < 0.6}
        observed = data["in2"] if plan == "two phases" else 1
        data |= plausible_values(rng, data["a"], data["w"] * observed)
        declared = {"weights": "w", "strata": "h", "psu": "psu"}
        if plan == "two phases":
            design = fb.TwoPhase(data, phase2="in2", **declared).calibrate_to_phase1("x")
        else:
            design = adjust(fb.Survey(data, **declared), 1.5 * n)
        table = fb.estimate(design, fb.Table("a", "b"), fb.Jackknife())
        pooled = fb.estimate(design, fb.Plausible(fb.Mean("pv", by="a"), PLAUSIBLE), fb.Jackknife())
        tests = [table.independence(), table.independence("adjusted_wald"), pooled.wald("a")]
        found.append([test.p for test in tests])
    rejected = (np.array(found) < 0.05).mean(axis=0)
    print(plan, rejected)
    assert (abs(rejected - 0.05) < allowance(runs)).all()
    assert stats.kstest(np.array(found)[:, 0], "uniform").pvalue > 1e-4
