"""Tests, limits and degrees of freedom where levels are absent or statistics look alike."""

import numpy as np
import pandas as pd
import pytest

import fastboot as fb
from tests.helpers import quietly


@pytest.fixture
def data(rng):
    """Six strata of two PSUs, so 6 df. The domain g = 1 has no row at the level "mid"."""
    row = np.arange(240)
    g, level = row // 2 % 2, rng.choice(["low", "mid", "high"], 240)
    level[(g == 1) & (level == "mid")] = "low"
    frame = pd.DataFrame({"h": row // 40, "psu": row // 20, "g": g, "s": row % 2, "level": level})
    frame["ordered"] = pd.Categorical(level, ["low", "unused", "mid", "high"], ordered=True)
    for name in ("x", "y", "y2", "y3"):
        frame[name] = rng.normal(size=240)
    return frame


def design_of(data, **options):
    return fb.Survey(data, strata="h", psu="psu", **options)


@pytest.mark.parametrize(("rows", "by"), [("ordered", None), ("level", "g")])
def test_each_leaves_out_the_rows_of_a_table_that_no_sample_has(data, rows, by):
    data["year"] = data.index // 4 % 2
    table = fb.Table(rows, "s", values="row", by=by)
    result = quietly(fb.estimate, design_of(data, each="year"), table)
    expected = data.groupby(["year", rows, *[by] * bool(by)], observed=True)["s"].mean()
    assert result.estimate[["s=1" in label for label in result.labels]] == pytest.approx(
        expected.to_numpy()
    )


def test_two_fits_with_the_same_labels_get_a_wald_test_each(data):
    fits = [fb.Regression("y", "x"), fb.Regression("y", "x", offset="y2")]
    result = fb.estimate(design_of(data), fits)
    assert result.wald("x").p == pytest.approx(result.test().p[[1, 3]])


def test_a_refused_test_names_its_domain(data):
    data["part"] = np.where(data["psu"].isin([0, 2]), "thin", "wide")
    design = design_of(data)
    table, means = fb.Table("g", "s", by="part"), fb.Mean("y", by=["part", "s"])
    with pytest.raises(fb.InputError, match="For part=thin: .*`where`"):
        quietly(fb.estimate, design, table, df="domain").independence()
    with pytest.raises(fb.InputError, match="part=thin: .*`where`"):
        quietly(fb.estimate, design, means, df="domain").wald("s")
    assert 0 < fb.estimate(design.where({"part": "wide"}), means, df="domain").wald("s").p < 1


def test_an_absent_level_costs_a_fit_no_degree_of_freedom(data):
    result = quietly(fb.estimate, design_of(data), fb.Regression("y", "level", by="g"), df="domain")
    assert result.dfs.reshape(3, 2)[0].tolist() == [6 - 2, 6 - 1]


def test_a_list_of_shares_is_refused_where_the_levels_are_not_sorted(data):
    data["ordered"] = data["ordered"].cat.remove_unused_categories()
    result = fb.estimate(design_of(data), fb.Table("ordered", "s", values="row"))
    with pytest.raises(fb.InputError, match="Give a dict"):
        result.standardize("ordered", [1, 0, 0])
    low = result.standardize("ordered", {"low": 1, "mid": 0, "high": 0})
    assert low.estimate[1] == pytest.approx(data["s"][data["level"] == "low"].mean())


def test_the_rule_for_the_variance_survives_beside_other_statistics(data):
    design, values = design_of(data), {"pv": ["y", "y2", "y3"]}
    first = fb.Plausible(fb.Mean("pv"), values, variance_from="first")
    logs = fb.estimate(design, [first.exp(), fb.Mean("x")], fb.Linearization())
    each = [fb.estimate(design, fb.Mean(y), fb.Linearization()) for y in values["pv"]]
    between = np.var([one.estimate for one in each], ddof=1)
    variance = each[0].se ** 2 + 4 / 3 * between
    assert logs.transform(lambda t: np.log(t[0])).se ** 2 == pytest.approx(variance)
    mixed = fb.estimate(design, [first, fb.Plausible(fb.Mean("pv"), values)])
    assert "mean(pv)" in repr(mixed)
    with pytest.raises(fb.InputError, match="variance_from"):
        mixed.contrast([0, 1])


def test_studentised_limits_get_no_warning_about_korn_and_graubards(data):
    data["first"], data["event"] = data["psu"] % 2 == 0, data["x"] > 0
    design, method = design_of(data).where("first"), fb.StudentizedBootstrap(199)
    share = quietly(fb.estimate, design, fb.Share("event", levels=True), method, rng=1)
    mean = quietly(fb.estimate, design, fb.Mean("event"), method, rng=1)
    assert not any("degrees of freedom" in text for text in share.warnings)
    np.testing.assert_allclose(share.confidence_interval(), mean.confidence_interval())


@pytest.mark.parametrize("rule", ["all", "first"])
def test_each_takes_a_contrast_within_each_plausible_value(data, rule):
    means = fb.Plausible(fb.Mean("pv", by="s"), {"pv": ["y", "y2", "y3"]}, variance_from=rule)
    together = fb.estimate(design_of(data, each="g"), means).contrast([0, 0, 1, -1])
    alone = fb.estimate(design_of(data[data["g"] == 1]), means.contrast([1, -1]))
    assert together.se == pytest.approx(alone.se)
    assert together.dfs == pytest.approx(alone.dfs)


def test_a_share_that_negative_weights_put_below_zero(data):
    data["high"] = data["x"] > 0
    design = design_of(data).calibrate({"x": 480}, count=240)
    result = quietly(fb.estimate, design, fb.Share("high"))
    assert result.estimate[0] < 0
    assert np.isnan(result.confidence_interval()).all()
    assert any("outside 0 to 1" in text for text in result.warnings)
    assert not any("is 0 or 1" in text for text in result.warnings)
    assert np.isfinite(result.confidence_interval(method="t")).all()
    assert np.isnan([result.deff(replace=True), result.effective_n]).all()
    table = quietly(fb.estimate, design, fb.Table("high", "s"))
    with pytest.raises(fb.InputError, match="negative cell"):
        table.independence()
    assert 0 < table.independence("wald").p < 1
