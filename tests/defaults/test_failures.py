"""A replicate that fails has its linearised deviation in its place, or else there is no SE."""

import numpy as np
import pytest

import fastboot as fb
from tests.helpers import assert_exact, quietly

RNG = np.random.default_rng


def post_stratum_in_one_psu(n_psus):
    psu = np.arange(10 * n_psus) // 10
    group = np.where(np.arange(len(psu)) < 6, "rare", "usual")
    y = RNG(1).normal(size=len(psu)) + 5 * (psu == 0)
    totals = {"g": {"rare": 100, "usual": 900}}
    return fb.Survey({"y": y, "psu": psu, "g": group}, psu="psu").poststratify(totals), y, psu


@pytest.mark.parametrize("n_psus", [6, 10])
def test_a_post_stratum_inside_one_psu(n_psus, tmp_path):
    design, y, psu = post_stratum_in_one_psu(n_psus)
    with pytest.warns(fb.ResamplingWarning, match=f"1 of {n_psus} replicates are undefined"):
        result = fb.estimate(design, fb.Mean("y"))
    usual, own = y[6:], psu[6:]
    moved = [usual[own != j].mean() - usual.mean() for j in range(n_psus)]
    moved[0] = -n_psus / (n_psus - 1) * (usual - usual.mean())[own == 0].sum() / len(usual)
    wanted = 0.9 * np.sqrt((n_psus - 1) / n_psus * np.square(moved).sum())
    assert result.se == pytest.approx(wanted, rel=1e-4) and result.n_failed == 1
    quietly(fb.write_weights, design, None, tmp_path / "w.csv")
    back = fb.estimate(fb.read_weights(tmp_path / "w.csv"), fb.Mean("y"))
    assert_exact(back.se, result.se, 1e-6)


def rare_event(n=100):
    y = np.r_[np.arange(n) < 1, np.arange(n) < 0.4 * n] * 1.0
    return fb.Survey({"y": y, "x": np.arange(2 * n) // n})


@pytest.mark.parametrize("n", [100, 400])
def test_the_only_event_carries_the_variance(n):
    slope = fb.Regression("y", "x", family="logistic")
    log_ratio = fb.Mean("y", by="x").transform(lambda p: np.log(p[1] / p[0]))
    for statistic in (slope, log_ratio):
        found = quietly(fb.estimate, rare_event(n), statistic)
        linearised = quietly(fb.estimate, rare_event(n), statistic, fb.Linearization())
        assert found.se[-1] == pytest.approx(linearised.se[-1], rel=0.02)
        assert found.n_failed[-1] == 1


@pytest.mark.parametrize("family", ["linear", "poisson"])
def test_a_lost_level_costs_only_its_own_coefficient(family):
    rng, psu = RNG(2), np.arange(240) // 20
    data = {"x": rng.normal(size=240), "psu": psu, "county": np.array(list("aaaabbbcdefg"))[psu]}
    data["y"] = rng.poisson(np.exp(1 + data["x"] * rng.normal(0.3, 0.2, 12)[psu])) * 1.0
    statistic = fb.Regression("y", ["x", "county"], family=family)
    result = quietly(fb.estimate, fb.Survey(data, psu="psu"), statistic)
    rests = ({name: values[psu != j] for name, values in data.items()} for j in range(12))
    slopes = np.array([quietly(fb.estimate, fb.Survey(x), statistic).estimate[1] for x in rests])
    assert_exact(result.se[1] ** 2, 11 / 12 * np.square(slopes - result.estimate[1]).sum(), 1e-6)
    assert result.n_failed.tolist() == [0, 0, 0, 1, 1, 1, 1, 1]


@pytest.mark.parametrize("how", ["mean", "hotdeck"])
def test_a_class_whose_respondents_lie_in_one_psu(how):
    i = np.arange(400)
    y = np.where((i % 2 == 0) & (i >= 20), np.nan, RNG(3).normal(size=400))
    data = {"y": y, "psu": i // 20, "c": np.where(i % 2, "odd", "even")}
    design = fb.Survey(data, psu="psu").impute("y", classes="c", how=how, rng=1)
    result = quietly(fb.estimate, design, fb.Mean("y"))
    assert np.isnan(result.se).all() and "class 'even'" in result.warnings[-1]


def test_with_nothing_to_stand_in_there_is_no_se():
    design = post_stratum_in_one_psu(6)[0]
    with pytest.warns(fb.ResamplingWarning) as caught:
        result = fb.estimate(design, fb.Quantile("y", 0.5), fb.RaoWuBootstrap(200), rng=1)
    assert np.isnan(result.se).all() and any("Merge" in str(each.message) for each in caught)
