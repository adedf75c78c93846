"""Shares and counts are means and totals of indicators, under every design and method."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import fastboot as fb
from tests.helpers import assert_exact, margins, quietly, survey, survey_data, two_phase_data

DECLARATION = ("weights", "strata", "psu", "population_size")


def with_indicators(data):
    cells = {f"{a}{b}": (data["a"] == a) & (data["b"] == b) for a in (0, 1) for b in (0, 1, 2)}
    levels = {f"b{b}": data["b"] == b for b in (0, 1, 2)}
    return data | {name: flags * 1.0 for name, flags in (cells | levels).items()}


def cases(rng):
    data = with_indicators(survey_data(rng, rows=(25, 40)))
    plain = survey(data, population_size="N")
    phased = two_phase_data(rng, n=120, n1=300)
    phased |= {"a": rng.integers(2, size=300), "b": rng.integers(3, size=300)}
    phased = fb.TwoPhase(with_indicators(phased), phase2="in2", population_size=2000)
    supplied = data | {f"r{k}": data["w"] * rng.uniform(0.5, 1.5, len(data["w"])) for k in range(8)}
    return {
        "jackknife": (plain, fb.Jackknife()),
        "bootstrap": (plain, fb.RaoWuBootstrap(40)),
        "linearised": (plain, fb.Linearization()),
        "rows as units": (fb.Survey(data, weights="w", strata="h"), fb.Linearization()),
        "two stages": (
            fb.Survey(
                data | {"M": 0 * data["N"] + 90},
                strata="h",
                psu="psu",
                population_size=["N", "M"],
            ),
            fb.Linearization(),
        ),
        "raked": (plain.rake(margins(data, "d", "h")), fb.RaoWuBootstrap(40)),
        "calibrated": (plain.calibrate({"x": 1000}, count=900), fb.Linearization()),
        "supplied": (fb.ReplicateWeights(supplied, weights="w", replicates=r"r\d", scale=1), None),
        "two phases": (phased, fb.MeanAdjustedBootstrap(40)),
        "two phases, jackknife": (phased.calibrate_to_phase1("x"), fb.Jackknife()),
        "two phases, linearised": (phased, fb.Linearization()),
    }


@pytest.mark.parametrize("case", cases(np.random.default_rng(0)))
def test_cells_equal_indicator_columns(case, rng):
    design, method = cases(rng)[case]
    levels, cells = ["b0", "b1", "b2"], ["00", "01", "02", "10", "11", "12"]
    by_row = np.arange(12).reshape(3, 2, 2).swapaxes(0, 1).ravel()
    for asked, plain, order in [
        (fb.Share("b"), fb.Mean(levels), None),
        (fb.Share("b", levels=[2, 0], by="d"), fb.Mean(["b2", "b0"], by="d"), None),
        (fb.Count("b", by="d"), fb.Total(levels, by="d"), None),
        (fb.Table("a", "b"), fb.Mean(cells), None),
        (fb.Table("a", "b", values="count", by="d"), fb.Total(cells, by="d"), None),
        (fb.Table("a", "b", values="row", by="d"), fb.Mean(levels, by=["a", "d"]), by_row),
        (fb.Table("b", "a", values="column"), fb.Mean(levels, by="a"), None),
    ]:
        found, wanted = (quietly(fb.estimate, design, one, method, rng=1) for one in (asked, plain))
        order = np.arange(len(wanted.labels)) if order is None else order
        for name in ("estimate", "se", "n", "effective_n"):
            assert_exact(getattr(found, name), getattr(wanted, name)[order], 1e-9)
        assert_exact(found.cov, wanted.cov[np.ix_(order, order)], 1e-8)


@pytest.mark.parametrize("values", ["cell", "row", "count"])
@pytest.mark.parametrize("case", ["linearised", "rows as units", "two stages"])
def test_a_large_table_is_linearised_in_one_pass(case, values, rng, fast_paths):
    design, method = cases(rng)[case]
    design.data["k"] = rng.integers(12, size=len(design.data["y"]))
    design = fb.Survey(design.data, **{name: getattr(design, name) or None for name in DECLARATION})
    asked = fb.Table("b", "k", values=values, by="d")
    found = quietly(fb.estimate, design, asked, method)
    fast_paths("never")
    assert_exact(found.se, quietly(fb.estimate, design, asked, method).se, 1e-9)


def test_labels_and_columns(rng):
    design = survey(survey_data(rng))
    result = fb.estimate(design, fb.Table("a", "b", values="row"))
    assert result.labels[:4] == [*(f"share(b={b}) | a=0" for b in range(3)), "share(b=0) | a=1"]
    frame = result.to_frame(extra=["n", "n_level", "moe", "cv"])
    assert frame.select("a", "b").rows() == [(a, b) for a in range(2) for b in range(3)]
    counted = pl.DataFrame(design.data).group_by("a", "b").len().sort("a", "b")["len"]
    assert frame["n_level"].to_list() == counted.to_list()
    assert_exact(frame["moe"], stats.t.ppf(0.975, result.df) * result.se)
    assert "Korn-Graubard" in repr(result)
    assert repr(pickle.loads(pickle.dumps(result)).independence()) == repr(result.independence())


@pytest.mark.parametrize("library", ["polars", "pandas"])
def test_declared_order_and_unused_categories(library):
    order, values = ["low", "mid", "high"], ["high", "low", "low", "high", "low", "low"]
    data = (
        pl.DataFrame({"g": pl.Series(values, dtype=pl.Enum(order)), "k": [0, 1] * 3})
        if library == "polars"
        else pd.DataFrame({"g": pd.Categorical(values, order), "k": [0, 1] * 3})
    )
    counts = fb.estimate(fb.Survey(data), fb.Count("g"))
    assert counts.labels == [f"count(g={level})" for level in order]
    assert counts.estimate.tolist() == [4, 0, 2]
    table = fb.estimate(fb.Survey(data), fb.Table("g", "k", values="count"))
    assert table.estimate.tolist() == [2, 2, 0, 0, 1, 1]
    assert table.independence().df == (1, 5)  # the empty row is left out


def test_missing_labels(rng):
    data = survey_data(rng)
    data["c"] = np.where(data["x"] > 1.5, None, np.where(data["a"], "yes", "no"))
    with pytest.raises(fb.InputError, match="'c' is missing in row.*dropna"):
        fb.estimate(survey(data), fb.Share("c"))
    found = fb.estimate(survey(data), fb.Share("c", levels="yes", dropna=True))
    data["c"] = np.where(data["x"] > 1.5, np.nan, data["a"])
    wanted = fb.estimate(survey(data), fb.Mean("c", dropna=True))
    assert_exact([found.estimate, found.se, found.n], [wanted.estimate, wanted.se, wanted.n])
    with pytest.raises(fb.InputError, match="is imputed"):
        fb.estimate(survey(data).impute("c"), fb.Share("c"))


def test_one_test_for_each_domain(rng):
    design = survey(survey_data(rng, n_strata=8, rows=(30, 40)))
    tests = fb.estimate(design, fb.Table("a", "b", by="d")).independence()
    alone = [fb.estimate(design.where({"d": d}), fb.Table("a", "b")) for d in (0, 1)]
    assert tests.labels == ["d=0", "d=1"]
    assert_exact(tests.p, [each.independence().p for each in alone])


def test_rao_scott_is_pearson_under_simple_random_sampling(rng):
    data = {"a": rng.integers(2, size=5000), "b": rng.integers(3, size=5000)}
    pearson = stats.chi2_contingency(stats.contingency.crosstab(*data.values()).count).statistic
    result = fb.estimate(fb.Survey(data), fb.Table("a", "b"), fb.Linearization())
    # The design effects are 1, up to terms of the order X2 / n.
    assert result.independence("first_order").statistic == pytest.approx(pearson, rel=0.005)


def test_design_effect_is_one_for_a_simple_random_sample(rng):
    design = fb.Survey({"y": 1e9 + rng.normal(size=50)}, population_size=200)
    result = fb.estimate(design, [fb.Mean("y"), fb.Total("y"), fb.Variance("y")])
    assert_exact(result.deff(), [1, 1, np.nan])
    assert_exact(result.deff(replace=True), [0.75, 0.75, np.nan])
    unweighted = fb.estimate(fb.Survey(design.data), fb.Mean("y"))
    assert_exact(unweighted.to_dict(extra="deff")["deff"], 1)
    assert np.isnan(unweighted.deff(replace=False))


@pytest.mark.parametrize("method", [fb.Jackknife(), fb.Linearization()], ids=repr)
def test_effective_psus(method, rng):
    y = np.append(rng.normal(size=39), 30)
    result = fb.estimate(fb.Survey({"y": y, "x": np.arange(40) % 2}), fb.Total(["y", "x"]), method)
    shares = (y - y.mean()) ** 2 / ((y - y.mean()) ** 2).sum()
    assert_exact(result.effective_psus, [1 / (shares**2).sum(), 40])
    assert [line.endswith("*") for line in repr(result).splitlines()[2:4]] == [True, False]
    drawn = fb.estimate(fb.Survey({"y": y}), fb.Total("y"), fb.RaoWuBootstrap(20))
    assert np.isnan(drawn.effective_psus) and "*" not in repr(drawn)


def test_a_domain_without_degrees_of_freedom(rng):
    data = survey_data(rng)
    design = survey(data).where({"psu": 0})
    with pytest.warns(fb.ResamplingWarning, match="no degrees of freedom"):
        result = fb.estimate(design, fb.Mean("y"), df="domain")
    assert result.dfs == 0 and result.se > 0
    assert np.isnan([*result.confidence_interval(), result.test().p]).all()


def test_domain_degrees_of_freedom_in_two_phases_and_with_certainty(rng):
    data = two_phase_data(rng)
    phased = fb.TwoPhase(data, phase2="in2")
    assert fb.estimate(phased, fb.Mean("y", by="d"), df="domain").dfs.tolist() == [29, 29]
    data = {"h": [0] * 4 + [1] * 6, "N": [4] * 4 + [60] * 6, "d": [0, 1] * 5, "y": rng.random(10)}
    design = fb.Survey(data, strata="h", population_size="N")
    assert fb.estimate(design, fb.Mean("y", by="d"), df="domain").dfs.tolist() == [2, 2]


def test_domain_degrees_of_freedom_reach_into_a_certainty_psu(rng):
    psu = np.repeat([0, 1, 2, 3], 6)
    data = {"h": psu > 0, "psu": psu, "N": np.where(psu > 0, 90, 1), "M": [50] * 24}
    data |= {"d": np.arange(24) % 2, "y": rng.random(24)}
    design = fb.Survey(data, strata="h", psu="psu", population_size=["N", "M"])
    for method, df in ((fb.Linearization(), 2 + 2), (fb.Jackknife(stages="first"), 2)):
        result = quietly(fb.estimate, design, fb.Mean("y", by="d"), method, df="domain")
        assert result.dfs.tolist() == [df, df]


def test_a_census_has_exact_shares():
    design = fb.Survey({"a": [0, 0, 1, 1]}, population_size=4)
    result = fb.estimate(design, fb.Share("a", levels=[1, 2]))
    assert np.array(result.confidence_interval()).tolist() == [[0.5, 0], [0.5, 0]]
    assert "df 0" in repr(result.contrast([1, 1]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: fb.Table("a", "a"), "twice"),
        (lambda d: fb.Table("a", "b", values="percent"), "one of"),
        (lambda d: fb.Count(levels=[1]), "needs a column"),
        (lambda d: fb.estimate(d, fb.Share("a", levels=[1, "1"])), "twice"),
        (lambda d: fb.estimate(d, fb.Share("a")).independence(), "one Table"),
        (lambda d: fb.estimate(d, fb.Mean("y"), df="rows"), "'design', 'domain' or a number"),
        (lambda d: fb.estimate(d, fb.Mean("y"), df=0), "positive"),
        (lambda d: fb.estimate(d, fb.Mean("y")).to_frame(extra="size"), "one of"),
        (lambda d: quietly(fb.estimate, d.where("a"), fb.Table("a", "b")).independence(), "fewer"),
    ],
)
def test_refusals(call, message, rng):
    with pytest.raises(fb.InputError, match=message):
        call(survey(survey_data(rng)))
