"""Degrees of freedom and limits under default settings."""

import numpy as np
import pytest
from scipy import stats

import fastboot as fb
from tests.helpers import assert_exact, quietly

RNG = np.random.default_rng


def strata_of_four():
    i = np.arange(600)
    data = {"y": RNG(1).normal(size=600), "psu": i // 10, "h": i // 40, "few": i // 10 % 20 == 0}
    return fb.Survey(data, strata="h", psu="psu")


@pytest.mark.parametrize("method", [None, fb.Linearization(), fb.RaoWuBootstrap(500)])
def test_a_domain_borrows_no_df(method):
    def dfs(design, statistic=None, **options):
        result = quietly(fb.estimate, design, statistic or fb.Mean("y"), method, rng=1, **options)
        return result.dfs.tolist()

    design = strata_of_four()
    assert dfs(design.where({"h": 3})) == [3] and dfs(design.where({"h": 3}), df="design") == [45]
    assert dfs(design.where("few")) == [2] and dfs(design.where("few"), df="domain") == [0]
    gap = fb.Mean("y", by="h").contrast([1, -1] + [0] * 13)
    assert dfs(design, gap) == dfs(design, gap, df="domain") == [6]
    assert quietly(fb.estimate, design, fb.Mean("y", by="h"), method, rng=1).wald("h").df == (
        14,
        32,
    )


def test_nor_does_one_of_supplied_weights(tmp_path):
    fb.write_weights(strata_of_four(), None, tmp_path / "w.csv", keep=["y", "h", "few"])
    design = fb.read_weights(tmp_path / "w.csv")
    assert fb.estimate(design.where({"h": 3}), fb.Mean("y")).dfs <= 4
    assert fb.estimate(design.where("few"), fb.Mean("y")).dfs == 2


@pytest.mark.parametrize("method", [None, fb.RaoWuBootstrap(4000)])
@pytest.mark.parametrize("size", [4, 8])
def test_estimated_totals_lend_their_df(size, method):
    rng = RNG(2)
    other = fb.estimate(
        fb.Survey({"x": rng.normal(5, 1, size)}, population_size=1e5), fb.Total("x")
    )
    x = rng.normal(5, 1, 500)
    design = fb.Survey({"x": x, "y": x + rng.normal(0, 2, 500)}, population_size=1e5)
    totals = {"x": other.estimate[0]}
    known = fb.estimate(design.calibrate(totals, count=1e5), fb.Total("y"))
    result = fb.estimate(
        design.calibrate(totals, count=1e5, cov=other), fb.Total("y"), method, rng=1
    )
    share = 1 - (known.se / result.se) ** 2
    wanted = 1 / (share**2 / (size - 1) + (1 - share) ** 2 / 499)
    assert result.dfs == pytest.approx(wanted, rel=0.2 if method else 1e-6)


def test_estimated_totals_move_normally():
    design = fb.Survey({"x": np.arange(1.0, 50)}).calibrate({"x": 1000}, cov=[[100]])
    result = fb.estimate(design, fb.Total("x"), fb.RaoWuBootstrap(4000), rng=1)
    assert stats.kstest(result.replicates[:, 0], "norm", (1000, 10)).pvalue > 1e-4


@pytest.mark.parametrize("n_psus", [6, 12])
def test_supplied_bootstrap_weights_have_their_psus_df(n_psus):
    rng, n = RNG(3), 60 * n_psus
    data = {"y": rng.normal(size=n), "psu": np.arange(n) // 60, "a": rng.integers(8, size=n)}
    data["b"] = rng.integers(8, size=n)
    totals = {name: dict.fromkeys(range(8), 100) for name in "ab"}
    made = fb.replicate_weights(
        fb.Survey(data, psu="psu").rake(totals), fb.RaoWuBootstrap(200), rng=1
    )
    data["w"] = made.full_weights
    design = fb.ReplicateWeights(data, weights="w", replicates=made.weights, preset="bootstrap")
    moved = made.weights - made.full_weights[:, None]
    wanted = np.square(moved).sum() ** 2 / np.square(moved.T @ moved).sum()
    assert fb.estimate(design, fb.Mean("y")).dfs == pytest.approx(wanted)
    assert wanted == pytest.approx(n_psus - 1, abs=1)


TIED = {
    "scale": (lambda rng, n: rng.choice(5, n, p=[0.1, 0.2, 0.21, 0.3, 0.19]) + 1.0, 3),
    "heaped": (lambda rng, n: (rng.lognormal(np.log(32.2), 0.6, n) / 5).round() * 5, 30),
    "continuous": (lambda rng, n: rng.normal(size=n), 0),
}


@pytest.mark.parametrize("kind", [fb.Survey, fb.TwoPhase])
@pytest.mark.parametrize("name", TIED)
def test_a_median_covers_on_ties(name, kind):
    (draw, truth), runs = TIED[name], 600 if kind is fb.Survey else 100
    i = np.arange(300 * runs)
    data = {"y": draw(RNG(4), len(i)), "run": i // 300, "in2": i % 3 > 0}
    design = kind(data, each="run", **{"phase2": "in2"} if kind is fb.TwoPhase else {})
    lower, upper = quietly(fb.estimate, design, fb.Quantile("y", 0.5)).confidence_interval()
    assert ((lower <= truth) & (truth <= upper)).mean() > 0.95 - 3.5 * np.sqrt(0.05 * 0.95 / runs)


@pytest.mark.parametrize("p", [0.95, 0.04])
def test_no_se_where_the_interval_runs_out_of_data(p):
    y = RNG(5).lognormal(size=100)
    with pytest.warns(fb.ResamplingWarning, match="runs out of data"):
        result = fb.estimate(fb.Survey({"y": y}), fb.Quantile("y", p))
    assert np.isnan(result.se) and {y.min(), y.max()} & {*np.ravel(result.confidence_interval())}


def test_the_maximum_has_no_se():
    i = np.arange(100)
    data = {"y": RNG(6).normal(size=100), "h": i // 2, "in2": i % 2}
    made = fb.replicate_weights(fb.Survey(data, strata="h"), fb.BRR(fay=0.5))
    data["w"] = made.full_weights
    fay = fb.ReplicateWeights(data, weights="w", replicates=made.weights, fay=0.5)
    for design in (fay, fb.TwoPhase(data, phase2="in2")):
        with pytest.warns(fb.ResamplingWarning, match="beyond it"):
            assert np.isnan(fb.estimate(design, fb.Quantile("y", [0, 1])).se).all()


@pytest.mark.parametrize("events", [0, 1])
def test_a_proportion_has_the_limits_of_a_share(events):
    design = fb.Survey({"y": 1 * (np.arange(200) < events), "z": 1 * (np.arange(200) >= events)})
    asked = [fb.Share("y", levels=1), fb.Mean("y"), fb.CDF("z", 0)]
    lower, upper = quietly(fb.estimate, design, asked).confidence_interval()
    assert_exact([lower, upper], [[lower[0]] * 3, [upper[0]] * 3])
    assert 0 <= lower[0] < upper[0]


def test_a_variance_and_a_correlation_stay_in_range():
    design = fb.Survey({"y": [1, 2, 3, 30, 4], "x": [2, 1, 5, 9, 3]})
    result = fb.estimate(design, [fb.Variance("y"), fb.Correlation("y", "x")])
    (v, r), t = result.estimate, stats.t.ppf(0.975, 4) * np.array([-1, 1])
    wanted = (
        v * np.exp(t * result.se[0] / v),
        np.tanh(np.arctanh(r) + t * result.se[1] / (1 - r * r)),
    )
    assert_exact(np.transpose(result.confidence_interval()), wanted)
