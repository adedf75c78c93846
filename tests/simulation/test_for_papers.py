"""Measures over the right runs, a grid's columns, and plots."""

from collections import namedtuple

import numpy as np
import pytest

import fastboot as fb
from tests.helpers import quietly

POPULATION = {"y": np.arange(400) ** 2 % 37 * 1.0, "rare": np.arange(400) % 20 == 0}
METHODS = {"corrected": fb.Jackknife(), "_plain $": fb.Jackknife(fpc="none")}


def small_domain(**options):
    request = POPULATION, fb.SurveyPlan(40), fb.Mean("y", by="rare"), METHODS
    return quietly(fb.simulate, *request, runs=2000, rng=1, ancillary="y", threads=1, **options)


def test_a_method_is_judged_against_the_runs_in_which_it_gave_a_variance():
    study = small_domain()
    variances, squares = study.variances[0, :, 1], (study.estimates[:, 1] - study.truth[1]) ** 2
    has = np.isfinite(variances)
    assert (np.isfinite(squares) & ~has).mean() > 0.2
    mse, row = squares[has].mean(), study.summary().row(2, named=True)
    assert row["mse"] == pytest.approx(np.nanmean(squares))
    assert row["relative_bias"] == pytest.approx(100 * (variances[has].mean() / mse - 1))
    assert row["cv"] == pytest.approx(np.sqrt(((variances[has] - mse) ** 2).mean()) / mse)
    residuals = (variances - variances[has].mean() / mse * squares)[has]
    wanted_se = 100 * residuals.std(ddof=1) / np.sqrt(has.sum()) / mse
    assert row["relative_bias_se"] == pytest.approx(wanted_se)
    assert study.conditional(1)["relative_bias"][2] == pytest.approx(row["relative_bias"])
    other = study.summary().row(3, named=True)
    assert other["relative_efficiency"] == pytest.approx((row["cv"] / other["cv"]) ** 2)

    with_truth = small_domain(truth_runs=10_000).summary().row(2, named=True)
    gap = abs(with_truth["relative_bias"] - row["relative_bias"])
    assert (
        gap < 4 * row["relative_bias_se"] < 100 * variances[has].mean() * (1 / mse - 1 / row["mse"])
    )


def grid(conditions, **options):
    shared = {"plan": fb.SurveyPlan(10), "runs": 20, "rng": 1, "threads": 1} | options
    return fb.simulate_grid(
        conditions, POPULATION, statistics=fb.Mean("y"), methods=METHODS, **shared
    )


@pytest.fixture(scope="module")
def crossed():
    return grid(
        {
            (power, n): {"population": {"y": POPULATION["y"] ** power}, "plan": fb.SurveyPlan(n)}
            for power in (1, 2.5)
            for n in np.array([40, 10, 20])
        },
        names=["power", "n"],
        ancillary="y",
    )


def test_the_parts_of_a_name_are_columns(crossed):
    summary = crossed.summary()
    measures = crossed[1, 10].summary().columns
    assert summary.columns == ["condition", *measures, "power", "n"]
    part = summary.filter(power=2.5, n=10).drop("condition", "power", "n")
    assert part.equals(crossed[2.5, 10].summary())
    Key = namedtuple("Key", "shape method")
    assert grid({Key("flat", 1): {}}).summary().columns[-2:] == ["shape", "condition_method"]
    assert grid({("a", 1): {}}).conditions.columns == ["condition", "condition_1", "condition_2"]
    with pytest.raises(fb.InputError, match="one entry for each part"):
        grid({("a", 1): {}}, names="a")


def test_settings_that_differ_are_columns():
    conditions = {
        "a": {"plan": fb.TwoPhasePlan(100, 20), "columns": {"rho": 0.5}},
        "b": {"plan": fb.TwoPhasePlan(100, 30), "runs": 10},
    }
    assert grid(conditions).conditions.to_dict(as_series=False) == {
        "condition": ["a", "b"],
        "rho": [0.5, None],
        "runs": [20, 10],
        "n2": [20, 30],
    }


def test_a_plot_across_a_grid_shows_its_summary(crossed):
    pytest.importorskip("matplotlib")
    panels = crossed.plot_bias("n").axes
    assert [axes.get_title() for axes in panels] == ["mean(y), power = 1.0", "mean(y), power = 2.5"]
    x, y = panels[1].containers[0].lines[0].get_data()
    wanted = crossed.summary().filter(power=2.5, method="corrected").sort("n")
    np.testing.assert_allclose(x.astype(float), [10, 20, 40], atol=1)
    np.testing.assert_array_equal(y, wanted["relative_bias"])
    (axes,) = crossed.plot("cv").axes
    assert len(axes.get_xticklabels()) == 6
    with pytest.raises(fb.InputError, match="x must be one of"):
        crossed.plot_coverage("m")


def test_every_plot_draws_on_the_axes_given(crossed):
    figure = pytest.importorskip("matplotlib.figure").Figure()
    axes, study = figure.subplots(6), crossed[1, 10]
    drawn = [
        study.plot_bias(ax=axes[0]),
        study.plot_coverage(ax=axes[1]),
        study.plot_conditional(2, ax=axes[2]),
        crossed.plot_bias(ax=axes[3]),
        crossed.plot_coverage("n", ax=axes[4:]),
    ]
    assert all(each is figure for each in drawn) and not figure.legends
    assert all(each.lines for each in axes) and len(figure.axes) == 6
    assert [text.get_text() for text in axes[0].get_legend().get_texts()] == list(METHODS)
    with pytest.raises(fb.InputError, match="ax must be 2 Matplotlib axes"):
        crossed.plot_bias("n", ax=axes[0])
