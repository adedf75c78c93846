import itertools
import tracemalloc

import numba
import numpy as np
import pytest

import fastboot as fb
from fastboot.methods import replication
from tests.helpers import assert_exact, quietly, survey, survey_data, two_phase_data
from tests.naive import estimators
from tests.naive import two_phase as naive


def distance(left, right):
    return np.abs(left - right)


def squared(left, right):
    return (left - right) ** 2


def test_calibrated_variance_with_a_stratified_second_phase(rng):
    data = two_phase_data(rng, 40, 120)
    cell = (data["x"] > 2) * 1
    first, second = np.bincount(cell), np.bincount(cell[:40])

    def pair_weight(i, j):
        same = cell[i] == cell[j]
        return (
            first[cell[i]] * (first[cell[j]] - same) / (second[cell[i]] * (second[cell[j]] - same))
        )

    y, x = data["y"][:40], data["x"]
    mu, a = naive.normal_fit(y, estimators.with_intercept(x), x, (first / second)[cell[:40]])
    design = fb.TwoPhase(data | {"cell": cell}, phase2="in2", phase2_strata="cell")
    result = fb.estimate(design, fb.Variance("y", model=fb.LinearModel("x", variance="x")), rng=1)
    assert_exact(result.estimate, naive.calibrated_variance(y, mu, a, pair_weight))


def test_pair_total_is_unbiased_over_all_samples(rng):
    y, cluster, estimates = rng.normal(size=8), np.repeat(np.arange(4), 2), []
    for chosen in itertools.combinations(range(4), 2):
        rows = np.isin(cluster, chosen)
        for second in itertools.combinations(range(4), 3):
            data = {"y": y[rows], "c": cluster[rows], "in2": np.isin(range(4), second)}
            design = fb.TwoPhase(data, phase2="in2", psu="c", population_size=4)
            estimates.append(quietly(fb.estimate, design, fb.PairTotal("y", distance)).estimate)
    assert_exact(np.mean(estimates), distance(y[:, None], y).sum() / 2)


def test_pair_total_calibrated_on_its_expectation(rng):
    data = two_phase_data(rng, 40, 120)
    statistic = fb.PairTotal(
        "y", squared, expectation=lambda a, b: squared(a, b) + 0.25 * (a + b), aux="x"
    )
    result = fb.estimate(fb.TwoPhase(data, phase2="in2", population_size=500), statistic, rng=1)
    assert_exact(
        result.estimate,
        500 * 499 * naive.calibrated_variance(data["y"][:40], data["x"], 0.25 * data["x"]),
    )


def test_pair_total_has_the_variance_of_its_projection(rng):
    y = rng.normal(size=50)
    design = fb.Survey({"y": y}, population_size=200)
    row_sums = 199 / 49 * distance(y[:, None], y).sum(axis=1)
    for method in (fb.Jackknife(), fb.Linearization()):
        found = fb.estimate(design, fb.PairTotal("y", distance), method).se ** 2
        assert_exact(found, 200**2 * (1 / 50 - 1 / 200) * row_sums.var(ddof=1))


def test_pair_total_needs_no_quadratic_memory(rng):
    design = fb.Survey({"y": rng.normal(size=4000)})
    tracemalloc.start()
    fb.estimate(design, fb.PairTotal("y", distance), fb.Linearization())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 4000**2 / 4


def test_an_asymmetric_pair_function_is_refused():
    with pytest.raises(fb.InputError, match="symmetric"):
        fb.estimate(fb.Survey({"y": [1, 2, 4]}), fb.PairTotal("y", np.subtract))


def mean(y, w):
    return (y * w).sum() / w.sum()


def totals(values, w):
    return np.array([(values[:, 0] * w).sum(), (values[:, 1] * w).sum()])


def fussy(y, w):
    if w[0] == 0:
        raise KeyError("the first row is gone")
    return 1.0


@pytest.mark.parametrize("wrap", [lambda function: function, numba.njit], ids=["python", "njit"])
class TestCustom:
    def test_agrees_with_the_built_in_statistics(self, wrap, rng):
        design, method = survey(survey_data(rng)), fb.RaoWuBootstrap(40)
        own = fb.estimate(
            design,
            [fb.Custom(wrap(mean), "y", by="d"), fb.Custom(wrap(totals), ["y", "x"])],
            method,
            rng=1,
            threads=2,
        )
        assert own.labels == ["mean | d=0", "mean | d=1", "totals[0]", "totals[1]"]
        assert_exact(
            own.replicates,
            fb.estimate(
                design, [fb.Mean("y", by="d"), fb.Total(["y", "x"])], method, rng=1
            ).replicates,
        )

    def test_an_exception_in_a_replicate_reaches_the_user(self, wrap):
        statistic = fb.Custom(wrap(fussy), "y", smooth=True)
        with pytest.raises(KeyError, match="first row is gone"):
            fb.estimate(fb.Survey({"y": range(50)}), statistic, fb.RaoWuBootstrap(200), threads=2)
        with pytest.raises(KeyError, match="first row is gone"):
            fb.simulate({"y": range(50)}, fb.SurveyPlan(9), statistic, runs=9)


@pytest.mark.parametrize(
    "method", [fb.Jackknife(), fb.Linearization(), fb.RaoWuBootstrap(50)], ids=repr
)
def test_pairs_inside_psus_vary_as_a_plain_total(method, rng):
    home = np.repeat(np.arange(60), rng.integers(1, 6, 60))
    data = {"home": home, "pairs": (np.bincount(home)[home] - 1) / 2, "in2": np.ones(len(home))}
    statistics = [fb.PairTotal("home", np.equal), fb.Total("pairs")]
    result = fb.estimate(fb.Survey(data, psu="home", population_size=300), statistics, method)
    assert_exact(result.estimate[0], result.estimate[1])
    assert_exact(result.se[0], result.se[1])
    phases = fb.TwoPhase(data, phase2="in2", psu="home", population_size=300)
    assert_exact(*fb.estimate(phases, statistics).se)


def test_a_plain_function_may_keep_its_weights(monkeypatch, rng):
    monkeypatch.setattr(replication, "BLOCK_BYTES", 1)
    design, method, kept = survey(survey_data(rng)), fb.RaoWuBootstrap(200), []
    statistic = fb.Custom(lambda y, w: kept.append(w) or y @ w, "y")
    fb.estimate(design, statistic, method, rng=1)
    assert_exact(np.array(kept[-200:]).T, fb.replicate_weights(design, method, rng=1).weights)


@pytest.mark.parametrize("sort", [False, True])
def test_kept_gaps_stay_in_their_own_domain(sort):
    data = {"y": [3, np.nan, 1, 10, 20, np.nan, 30, 2], "g": list("aaabbbba")}
    total = fb.Custom(lambda y, w: np.nansum(y * w), "y", by="g", sort=sort, missing="keep")
    assert_exact(quietly(fb.estimate, fb.Survey(data), total, rng=1).estimate, [6, 60])
