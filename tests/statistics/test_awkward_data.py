"""Each case gives a right answer, a counted warning or a clear error."""

import numpy as np
import pytest

import fastboot as fb
from tests.helpers import (
    assert_exact,
    bootstrap_tolerance,
    quietly,
    survey,
    survey_data,
    two_phase_data,
    variance,
)
from tests.naive import estimators as naive

RATIO, LINEAR, LOGISTIC = fb.RatioModel("x"), fb.LinearModel("x"), fb.LogisticModel("x")
BOOTSTRAP = fb.MeanAdjustedBootstrap(200)
every_method = pytest.mark.parametrize(
    "method", [BOOTSTRAP, fb.Jackknife(), fb.Linearization()], ids=repr
)


@pytest.fixture
def data(rng):
    return two_phase_data(rng, noise=1.0)


def run(data, statistic, method=BOOTSTRAP, population=400):
    return fb.estimate(
        fb.TwoPhase(data, phase2="in2", population_size=population), statistic, method, rng=1
    )


@pytest.mark.parametrize("model", [None, LOGISTIC], ids=repr)
def test_ties(data, model):
    tied = data | {"y": data["y"].round()}
    found = quietly(
        run, tied, [fb.Quantile("y", 0.5, model=model), fb.CDF("y", [2, 2.5], model=model)]
    )
    assert set(found.replicates[:, 0]) <= set(tied["y"])
    assert found.estimate[1] == found.estimate[2]
    with pytest.warns(fb.ResamplingWarning) as caught:
        assert run(data | {"y": (data["y"] > 5) * 1.0}, fb.Quantile("y", 0.5, model=model)).se == 0
    assert any("ties" in str(each.message) for each in caught)


@every_method
def test_constant_y(data, method):
    result = run(
        data | {"y": np.full(200, 0.1)},
        [fb.Mean("y"), fb.Mean("y", model=LINEAR), fb.Total("y")],
        method,
    )
    assert_exact(result.estimate, [0.1, 0.1, 40])
    assert (result.se <= 1e-15 * result.estimate).all()


@every_method
@pytest.mark.parametrize("model", [RATIO, LINEAR, LOGISTIC], ids=repr)
def test_constant_x_gives_the_plain_estimate(data, model, method):
    flat = data | {"x": np.full(200, 0.7)}
    asked = [
        (fb.CDF("y", 2, model=each), fb.Mean("y", model=None if each is LOGISTIC else each))
        for each in (model, None)
    ]
    assisted, plain = (run(flat, each, method) for each in asked)
    assert_exact([assisted.estimate, assisted.se], [plain.estimate, plain.se], 1e-8)


def test_x_constant_in_the_second_phase_only(data):
    with pytest.raises(fb.InputError, match="singular in the second phase"):
        run(data | {"x": np.where(data["in2"], 1, data["x"])}, fb.Mean("y", model=LINEAR))
    with pytest.raises(fb.InputError, match="total of 'x' is zero"):
        run(data | {"x": np.where(data["in2"], 0, data["x"])}, fb.Mean("y", model=RATIO))


@every_method
@pytest.mark.parametrize("model", [None, LOGISTIC, LINEAR], ids=repr)
def test_threshold_outside_the_data(data, model, method):
    result = quietly(run, data, fb.CDF("y", [-7, 20], model=model), method)
    assert "the share is 0 or 1" in result.warnings[-1]
    assert (result.estimate.tolist(), result.se.tolist()) == ([0, 1], [0, 0])


def test_separation_is_counted_and_stays_sensible(data):
    with pytest.warns(fb.ResamplingWarning, match="In 201 fit.*separation"):
        result = run(data | {"y": data["x"]}, fb.CDF("y", 2, model=LOGISTIC))
    y = data["x"][:60]
    assert (
        (data["x"] <= y[y <= 2].max()).mean()
        <= result.estimate
        <= (data["x"] < y[y > 2].min()).mean()
    )
    assert (result.n_failed, sum(result.fallbacks.values())) == (0, 201)


def test_no_likelihood_root_falls_back_to_plain_weights(data):
    low = np.argsort(data["x"])[
        :20
    ]  # a second phase so lopsided that no weights reach the first's mean
    y = np.full(200, np.nan)
    y[low] = np.arange(20) % 3 + 0.1 * np.arange(20)
    with pytest.warns(fb.ResamplingWarning, match="no root"):
        result = run(
            data | {"in2": np.isfinite(y), "y": y},
            fb.CDF("y", 1.75, model=LOGISTIC),
            fb.Linearization(),
        )
    assert_exact(result.estimate, (y[low] <= 1.75).mean())


@pytest.mark.parametrize(
    "method", [fb.MeanAdjustedBootstrap(50_000), fb.Jackknife(), fb.Linearization()], ids=repr
)
def test_no_rows_outside_the_second_phase(data, method):
    whole = {name: values[:60] for name, values in data.items()}
    result = run(
        whole,
        [fb.Mean("y", model=RATIO), fb.Mean("y", model=LINEAR), fb.CDF("y", 2, model=LOGISTIC)],
        method,
    )
    columns = np.array([whole["y"], whole["y"], whole["y"] <= 2])
    assert_exact(result.estimate, columns.mean(axis=1))
    tolerance = bootstrap_tolerance(50_000) if hasattr(method, "n_replicates") else 1e-8
    assert_exact(result.se**2, (1 / 60 - 1 / 400) * columns.var(axis=1, ddof=1), tolerance)


@pytest.mark.parametrize(
    "method",
    [BOOTSTRAP, fb.MeanAdjustedBootstrap(9, shift_x=True), fb.Jackknife(), fb.Linearization()],
    ids=repr,
)
def test_census(data, method):
    whole = {name: values[:60] for name, values in data.items()}
    asked = [fb.Total("y", model=RATIO), fb.Mean("y", model=LINEAR), fb.CDF("y", 2, model=LOGISTIC)]
    result = run(whole, asked, method, population=60)
    assert_exact(result.estimate, [whole["y"].sum(), whole["y"].mean(), (whole["y"] <= 2).mean()])
    assert (result.se < 1e-12).all()


def test_population_below_the_sample(data):
    with pytest.raises(fb.InputError, match="150, below the 200"):
        run(data, fb.Mean("y"), population=150)


@pytest.mark.parametrize(("column", "row"), [("y", 7), ("x", 7), ("x", 150), ("in2", 150)])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_missing_values_are_named(data, column, row, value):
    data[column] = np.where(np.arange(200) == row, value, data[column])
    with pytest.raises(fb.InputError, match=f"'{column}' is missing or infinite in row {row} "):
        run(data, fb.Mean("y", model=LINEAR))


@pytest.mark.parametrize("model", [RATIO, LINEAR], ids=repr)
def test_dropping_a_missing_auxiliary_leaves_the_row_out_of_both_phases(data, model):
    data["x"][[3, 150]] = np.nan
    rest = {name: values[np.isfinite(data["x"])] for name, values in data.items()}
    for kind in (fb.Mean, lambda y, **options: fb.CDF(y, 2, **options)):
        assert_exact(
            run(data, kind("y", model=model, dropna=True)).estimate,
            run(rest, kind("y", model=model)).estimate,
        )


@pytest.mark.parametrize("model", [RATIO, LINEAR], ids=repr)
def test_domains_of_an_assisted_estimate(data, model):
    data["all"] = np.ones(200)
    for kind in (fb.Mean, fb.Variance, lambda y, **options: fb.Quantile(y, 0.5, **options)):
        assert_exact(
            run(data, kind("y", model=model, by="all")).replicates,
            run(data, kind("y", model=model)).replicates,
        )
    parts = run(data, fb.Total("y", model=model, by="d"))
    whole = run(data, fb.Total("y", model=model))
    assert_exact(parts.replicates.sum(axis=1), whole.replicates[:, 0])
    assert_exact(parts.cov.sum(), whole.se**2)


def test_an_empty_domain_is_nan_with_the_reason(data):
    with pytest.warns(fb.ResamplingWarning, match="d=2 is NaN: no row"):
        result = run(data | {"d": np.where(data["in2"], data["d"], 2)}, fb.Mean("y", by="d"))
    assert (
        np.isnan(result.se).tolist() == np.isnan(result.estimate).tolist() == [False, False, True]
    )


def test_a_bootstrap_counts_its_stand_ins():
    design = fb.Survey({"y": [1, 4, 2, 8, 5, 7], "d": [0, 0, 1, 1, 1, 1]})
    with pytest.warns(fb.ResamplingWarning, match="replicates are undefined"):
        result = fb.estimate(design, fb.Mean("y", by="d"), fb.RaoWuBootstrap(300), rng=1)
    made = fb.replicate_weights(design, fb.RaoWuBootstrap(300), rng=1).weights
    assert result.n_failed.tolist() == [
        (~made[:2].any(axis=0)).sum(),
        (~made[2:].any(axis=0)).sum(),
    ]
    assert_exact(result.se, result.replicates.std(axis=0, ddof=1))


@pytest.mark.parametrize(
    "method", [fb.Jackknife(), fb.RaoWuBootstrap(50), fb.Linearization()], ids=repr
)
def test_a_large_mean_changes_no_se(rng, method):
    data = survey_data(rng)
    data["y"] = (data["y"] * 2**20).round() / 2**20  # so that adding 1e9 is itself exact
    asked = [
        fb.Mean("y", by="d"),
        fb.Variance("y"),
        fb.Correlation("y", "x"),
        fb.Regression("y", "x"),
    ]
    moved = data | {"y": data["y"] + 1e9}
    assert_exact(
        variance(survey(moved), asked, method), variance(survey(data), asked, method), 1e-8
    )
    assert_exact(
        *(
            variance(fb.Survey(each, population_size=999), fb.Total("y"), method)
            for each in (moved, data)
        ),
        1e-6,
    )


@every_method
def test_large_means_change_no_assisted_se(data, method):
    data |= {name: (data[name] * 2**20).round() / 2**20 for name in "xy"}
    moved = data | {name: data[name] + 1e9 for name in "xy"}
    found = [
        run(
            table,
            [
                fb.Mean("y", model=LINEAR),
                fb.Total("y", model=LINEAR),
                fb.CDF("y", 2 + offset, model=LOGISTIC),
            ],
            method,
        ).se
        for table, offset in ((data, 0), (moved, 1e9))
    ]
    assert_exact(*found, 1e-6)


def test_regression_that_cannot_be_fitted(rng):
    data = survey_data(rng)
    with pytest.raises(fb.InputError, match="singular"):
        fb.estimate(survey(data | {"twice": 2 * data["x"]}), fb.Regression("y", ["x", "twice"]))
    with pytest.raises(fb.InputError, match="separated"):
        fb.estimate(
            survey(data | {"binary": data["x"] > 1}),
            fb.Regression("binary", "x", family="logistic"),
        )


def test_text_predictors_become_dummies(rng):
    data = survey_data(rng)
    result = fb.estimate(
        survey(data | {"kind": np.array(list("pqr"))[data["b"]]}), fb.Regression("y", "kind")
    )
    assert result.labels == ["linear(y: intercept)", "linear(y: kind=q)", "linear(y: kind=r)"]
    assert_exact(
        result.estimate,
        naive.linear(data["y"], naive.with_intercept(naive.dummies(data["b"])[:, 1:]), data["w"]),
    )


def test_several_low_income_proportions_drop_the_same_rows(rng):
    y = rng.lognormal(size=500)
    design = fb.Survey({"y": y, "z": np.where(y < 0.7, np.nan, y)})
    result = fb.estimate(design, fb.LowIncomeProportion(["y", "z"], dropna="listwise"), rng=1)
    kept = y[y >= 0.7]
    wanted = np.mean(kept <= np.quantile(kept, 0.5, method="inverted_cdf") / 2)
    np.testing.assert_allclose(result.estimate, wanted)
