"""Traps in the interface, and advice that must work."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import fastboot as fb
from tests.helpers import assert_exact, quietly

RNG = np.random.default_rng
Y, LEVELS = [1, 2, 3, 11, 12, 13], ["low"] * 3 + ["high"] * 3


def through_parquet(folder):
    pq.write_table(FACTORS["arrow"](folder), folder / "t.parquet")
    return fb.read_table(folder / "t.parquet")


FACTORS = {
    "pandas": lambda _: pd.DataFrame({"y": Y, "g": pd.Categorical(LEVELS, ["low", "high"])}),
    "polars": lambda _: pl.DataFrame(
        {"y": Y, "g": pl.Series(LEVELS, dtype=pl.Enum(["low", "high"]))}
    ),
    "arrow": lambda _: pa.table({"y": Y, "g": pa.array(LEVELS).dictionary_encode()}),
    "parquet": through_parquet,
}


@pytest.mark.parametrize("name", FACTORS)
def test_a_factor_keeps_its_order(name, tmp_path):
    design = fb.Survey(FACTORS[name](tmp_path))
    assert fb.estimate(design, fb.Mean("y", by="g").contrast([-1, 1])).estimate == 10
    assert_exact(fb.estimate(design, fb.Regression("y", "g")).estimate, [2, 10])


def two_factors(is_full=True):
    rng = RNG(1)
    sex, age = rng.choice(["f", "m"], 400), rng.choice(["a", "b", "c"], 400)
    age = np.where((sex == "m") & (age == "c") & (not is_full), "b", age)
    data = {"sex": sex, "age": age, "y": rng.normal(size=400) + (sex == "m")}
    return quietly(fb.estimate, fb.Survey(data), fb.Regression("y", ["sex", "age", ("sex", "age")]))


def test_a_list_of_terms_is_a_joint_test():
    result, rows = two_factors(), np.eye(6)
    for terms, tested in (
        (["sex", "age"], [1, 2, 3]),
        (("sex", "age"), [4, 5]),
        (["sex", ("sex", "age")], [1, 4, 5]),
    ):
        assert result.wald(terms).statistic == pytest.approx(result.wald(rows[tested]).statistic)
    assert "of sex and age" in repr(result.wald(["sex", "age"]))


def test_wald_leaves_out_an_empty_cell():
    result = two_factors(is_full=False)
    assert result.wald(("sex", "age")).p == pytest.approx(result.test().p[4])
    assert result.wald(["age", ("sex", "age")]).df[0] == 3


@pytest.mark.parametrize("kind", [fb.Mean, fb.Share, lambda y, **x: fb.Ratio(y, "x", **x)])
def test_each_output_drops_only_its_own_gaps(kind):
    design = fb.Survey({"a": [1, 2, None, 2, 1, 1], "b": [None, 2, 2, None, 1, 1], "x": [1, 2] * 3})
    both = fb.estimate(design, kind(["a", "b"], dropna=True))
    assert_exact(both.se, fb.estimate(design, [kind(name, dropna=True) for name in "ab"]).se)
    assert set(both.n) == {4, 5}
    assert set(fb.estimate(design, kind(["a", "b"], dropna="listwise")).n) == {3}


@pytest.mark.parametrize("method", [fb.RaoWuBootstrap(50), fb.Linearization()])
@pytest.mark.parametrize("kind", [fb.LowIncomeProportion, fb.PovertyGap])
@pytest.mark.filterwarnings("ignore:.*overstates the variance of PovertyGap")
def test_a_poverty_line_for_each_wave(kind, method):
    y = RNG(2).lognormal(size=200)
    data = {"y": np.r_[y, 2 * y], "year": np.repeat([1, 2], 200), "id": np.tile(np.arange(200), 2)}
    result = fb.estimate(fb.Survey(data, psu="id"), kind("y", line_by="year"), method, rng=1)
    alone = fb.estimate(fb.Survey({"y": y}), kind("y"), method, rng=1)
    assert_exact([result.estimate, result.se], np.tile([alone.estimate, alone.se], 2))
    assert result.contrast([-1, 1]).se < 1e-9 and "line by year" in result.labels[0]


@pytest.mark.parametrize("edit", [lambda y: y.__imul__(10), lambda y: y.sort()])
def test_a_result_notices_that_its_data_were_edited(edit):
    y = RNG(3).permutation(100) + 1.0
    data = {"y": y, "g": np.arange(100) % 2, "unused": np.full(100, 987654.321)}
    median = fb.estimate(fb.Survey(data), fb.Quantile("y", 0.5))
    means = fb.estimate(fb.Survey(data, each="g"), fb.Mean("y"))
    stored = pickle.dumps([median, means])
    assert data["unused"][:1].tobytes() not in stored
    before = pickle.loads(stored)[0].confidence_interval(method="percentile")
    edit(y)
    assert pickle.loads(stored)[0].confidence_interval(method="percentile") == before
    for later in (lambda: median.replicates, lambda: means.contrast([-1, 1])):
        with pytest.raises(fb.InputError, match="'y' has changed"):
            later()


def test_series_are_not_paired_by_position():
    data = {"y": pd.Series([10, 2, 1], list("cba")), "w": pd.Series([1, 1, 100], list("abc"))}
    with pytest.raises(fb.InputError, match="differ in their index"):
        fb.Survey(data, weights="w")
    design = fb.Survey(pd.DataFrame(data), weights="w")
    assert fb.estimate(design, fb.Mean("y")).estimate == pytest.approx(1003 / 102)


@pytest.mark.parametrize("names", [["a", "b"], ["b", "a"]])
def test_a_level_may_be_absent_from_a_plausible_value(names):
    design = fb.Survey({"a": [1, 1, 2, 2, 1, 2, 1, 2], "b": [1, 1, 2, 3, 1, 2, 3, 2]})
    result = quietly(fb.estimate, design, fb.Plausible(fb.Share("y"), {"y": names}))
    assert_exact(result.estimate, np.array([7, 7, 2]) / 16)


@pytest.mark.parametrize("policy", ["certainty", "adjust"])
def test_a_plan_takes_lonely_psu(policy):
    population = {"y": RNG(4).normal(size=100), "psu": np.arange(100) // 10}
    plan = fb.SurveyPlan(4, psu="psu", n_within=1, lonely_psu=policy)
    study = fb.simulate(population, plan, fb.Mean("y"), runs=3, rng=1)
    assert_exact(fb.estimate(study.design(1), fb.Mean("y")).se ** 2, study.variances[0, 1])


def test_a_number_and_a_column_as_population_sizes():
    data = {"y": [1, 4, 2, 8], "psu": [1, 1, 2, 2], "M": [5] * 4, "N": [1000] * 4}
    designs = (fb.Survey(data, psu="psu", population_size=[n, "M"]) for n in (1000, "N"))
    assert_exact(*(fb.estimate(each, fb.Total("y")).se for each in designs))


def test_no_advice_is_to_remove_a_row():
    data = {"y": [1, 2, 2, 1], "x": [1, 2, 3, 5], "g": ["a", None, "b", "a"], "r": [1, 3, 0, 1]}
    design = fb.Survey(data)
    for attempt, remedy in (
        (lambda: fb.estimate(design, fb.Regression("y", "x", family="logistic")), "Recode"),
        (lambda: design.rake({"g": {"a": 3, "b": 4}}), "fill it in"),
        (lambda: design.adjust_nonresponse("r"), "all others with 0"),
    ):
        with pytest.raises(fb.InputError, match=remedy):
            attempt()
