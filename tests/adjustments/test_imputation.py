import numpy as np
import pytest
from scipy import stats

import fastboot as fb
from fastboot.designs.design import batch_of
from tests.helpers import assert_exact, margins, quietly, survey, survey_data, variance
from tests.naive import estimators as naive


@pytest.fixture
def data(rng):
    data = survey_data(rng)
    return data | {"y": np.where(rng.random(len(data["y"])) < 0.7, data["y"], np.nan)}


def impute(design, how):
    return design.impute("y", how=how, aux="x" if how == "ratio" else None, classes="a", rng=5)


def completed(data, how):
    return batch_of(impute(survey(data), how)).sample().imputations["y"].completed[0]


def ratios(data, w, z):
    seen = w * np.isfinite(data["y"])
    return (
        np.bincount(data["a"], seen * np.nan_to_num(data["y"])) / np.bincount(data["a"], seen * z)
    )[data["a"]]


def response_rates(data, w):
    rates = np.bincount(data["a"], w * np.isfinite(data["y"])) / np.bincount(data["a"], w)
    return rates[data["a"]]


def test_mean_imputation_of_a_simple_random_sample(data):
    y, n = data["y"][np.isfinite(data["y"])], len(data["y"])
    assert_exact(
        variance(fb.Survey(data).impute("y"), fb.Mean("y")),
        (n - 1) / n * y.var(ddof=1) / (len(y) - 1),
    )


@pytest.mark.parametrize("how", ["mean", "ratio", "hotdeck"])
class TestRaoShao:
    def test_replicates_move_the_imputed_values(self, data, how):
        z, missing = data["x"] if how == "ratio" else np.ones(len(data["y"])), np.isnan(data["y"])
        filled, fit = completed(data, how), ratios(data, data["w"], z)
        assert_exact(filled[~missing], data["y"][~missing])
        if how != "hotdeck":
            assert_exact(filled[missing], (fit * z)[missing])
        wanted = []
        for w in naive.jackknife_multipliers(data["h"], data["psu"])[0] * data["w"]:
            refit, odds = ratios(data, w, z), 1 / response_rates(data, w) - 1
            y = filled + np.where(missing, (refit - fit) * z, odds * (filled - refit * z))
            wanted.append(
                [*np.bincount(data["d"], w * y), naive.mean(y, w), w @ data["x"] / (w @ y)]
            )
        asked = [fb.Total("y", by="d"), fb.Mean("y"), fb.Ratio("x", "y")]
        assert_exact(fb.estimate(impute(survey(data), how), asked).replicates, wanted)

    def test_linearised_form_and_the_term_for_a_correction(self, data, how):
        z = data["x"] if how == "ratio" else np.ones(len(data["y"]))
        missing = np.isnan(data["y"])
        w = data["w"]
        filled = completed(data, how)
        k = (np.bincount(data["a"], w * z) / np.bincount(data["a"], w * z * ~missing))[data["a"]]
        residual = filled - ratios(data, w, z) * z
        sampling = naive.closed_form(
            w * (filled + ~missing * (k - 1) * residual), data["h"], data["psu"]
        )
        spread = np.where(missing, 1, k**2 * (1 - response_rates(data, w)))
        extra = 0.25 * np.sum((w * residual) ** 2 * spread)
        infinite, finite = (impute(survey(data, population_size=size), how) for size in (None, "N"))
        assert_exact(variance(infinite, fb.Total("y"), fb.Linearization()), sampling)
        assert_exact(variance(finite, fb.Total("y"), fb.Linearization()), 0.75 * sampling + extra)
        assert_exact(
            variance(finite, fb.Total("y")), 0.75 * variance(infinite, fb.Total("y")) + extra
        )

    def test_between_two_calibrations(self, data, how):
        design = impute(survey(data).poststratify(margins(data, "b")), how).rake(
            margins(data, "a", "d")
        )
        found = [
            variance(design, fb.Mean("y", by="b"), method)
            for method in (fb.Linearization(), fb.BRR(fay=1 - 1e-5))
        ]
        assert_exact(*found, 1e-3)


def test_donors_come_from_the_class_in_proportion_to_their_weight():
    n = 9000
    data = {
        "y": [0, 1, 50, 50] + [None] * n,
        "w": [1, 2, 9, 9] + [1] * n,
        "class": [0, 0, 1, 1] + [0] * n,
    }
    design = fb.Survey(data, weights="w").impute(
        "y", how="hotdeck", classes="class", rng=1, rao_shao=False
    )
    with pytest.warns(fb.ResamplingWarning, match="count as observed"):
        ones = fb.estimate(design, fb.Total("y")).estimate[0] - 902
    assert stats.binomtest(round(ones), n, 2 / 3).pvalue > 1e-4


def test_a_replicate_with_no_respondents_keeps_the_fit_and_warns():
    design = fb.Survey({"y": [1, None, 3, 5], "class": [0, 0, 1, 1]}).impute("y", classes="class")
    result = quietly(fb.estimate, design, fb.Total("y"))
    assert_exact(result.replicates[0], 4 / 3 * 9)
    assert "lost all its respondents" in result.warnings[0] and "one PSU" in result.warnings[1]


def test_a_class_with_no_respondent_is_refused():
    with pytest.raises(fb.InputError, match="class 'b' has no respondent"):
        fb.estimate(
            fb.Survey({"y": [1, 2, None], "class": list("aab")}).impute("y", classes="class"),
            fb.Mean("y"),
        )


@pytest.mark.parametrize(
    "statistic", [fb.Quantile("y", 0.5), fb.Variance("y"), fb.Regression("x", "y")], ids=repr
)
def test_statistics_that_the_adjustment_does_not_suit_are_refused(data, statistic):
    with pytest.raises(fb.InputError, match="is imputed"):
        fb.estimate(impute(survey(data), "mean"), statistic)


@pytest.mark.parametrize("method", [fb.Jackknife(), fb.Linearization()], ids=repr)
def test_columns_that_go_missing_together_share_their_response_variance(method, rng):
    y = np.where(rng.random(700) < 0.6, rng.normal(10, 2, 700), np.nan)
    design = fb.Survey({"a": y, "b": 2 * y}, population_size=1000).impute("a").impute("b")
    means = fb.estimate(design, fb.Mean(["a", "b"]), method)
    assert_exact(means.cov, means.se[0] ** 2 * np.array([[1, 2], [2, 4]]))
    assert not variance(design, fb.Ratio("b", "a"), method) > 1e-16


@pytest.mark.parametrize("shared", [0.0, 0.5, 1.0])
def test_a_ratio_of_two_imputed_columns_in_a_census(shared, rng):
    """Only response varies, so its variance can be simulated in a line."""
    x = rng.normal(10, 2, 4000)
    y = 2 * x + rng.normal(size=4000)
    first = rng.random((2000, 4000))
    second = np.where(rng.random(first.shape) < shared, first, rng.random(first.shape))
    xs, ys = np.where(first < 0.6, x, np.nan), np.where(second < 0.7, y, np.nan)
    squares = (np.nanmean(ys, axis=1) / np.nanmean(xs, axis=1) - y.sum() / x.sum()) ** 2
    designs = [fb.Survey({"x": xs[k], "y": ys[k]}, population_size=4000) for k in range(30)]
    found = [variance(each.impute("x").impute("y"), fb.Ratio("y", "x"))[0] for each in designs]
    assert abs(np.mean(found) - squares.mean()) < 4 * np.hypot(stats.sem(found), stats.sem(squares))


def test_holding_the_response_fixed_across_strata_warns(rng):
    y = np.where(rng.random(200) < 0.7, rng.normal(size=200), np.nan)
    design = fb.Survey({"y": y, "h": np.arange(200) % 2}, strata="h").impute("y")
    with pytest.warns(fb.ResamplingWarning, match="too low"):
        fb.estimate(design, fb.Mean("y"), fb.MeanAdjustedBootstrap(50, conditional=True))


def test_regression_imputation_is_refitted_in_each_replicate(data, rng):
    data["z"] = 1e4 + rng.normal(size=len(data["y"]))
    seen, x = np.isfinite(data["y"]), np.column_stack([data["w"] ** 0, data["x"], data["z"] - 1e4])

    def total(w):
        y = data["y"].copy()
        for rows in (data["a"] == a for a in np.unique(data["a"])):
            root = np.sqrt(w[rows & seen])
            fit = np.linalg.lstsq(x[rows & seen] * root[:, None], y[rows & seen] * root)[0]
            y[rows & ~seen] = x[rows & ~seen] @ fit
        return w @ y

    design = survey(data).impute("y", how="regression", aux=["x", "z"], classes="a")
    weights = naive.jackknife_multipliers(data["h"], data["psu"])[0] * data["w"]
    assert_exact(fb.estimate(design, fb.Total("y")).replicates[:, 0], list(map(total, weights)))
    methods = fb.Linearization(), fb.BRR(fay=1 - 1e-5)
    assert_exact(*(variance(design, fb.Mean("y", by="b"), each) for each in methods), 1e-3)
    with pytest.raises(fb.InputError, match="collinear"):
        fb.estimate(
            survey(data).impute("y", how="regression", aux=["a", "x"], classes="a"), fb.Mean("y")
        )


@pytest.mark.parametrize("method", [fb.Jackknife(), fb.Linearization(), fb.RaoWuBootstrap(20)])
def test_a_hot_decks_shares_are_the_means_of_imputed_indicators(data, method):
    data["y"] = np.where(np.isnan(data["y"]), np.nan, data["y"] > np.nanmedian(data["y"])) + 1
    design = impute(survey(data, population_size="N"), "hotdeck").rake(margins(data, "b"))
    asked = fb.Mean("y", by="d"), fb.CDF("y", 1, by="d"), fb.Share("y", levels=2, by="d")
    mean, below, share = (fb.estimate(design, each, method, rng=1) for each in asked)
    assert_exact([2 - below.estimate, 1 + share.estimate], [mean.estimate] * 2)
    assert_exact([below.se, share.se], [mean.se] * 2)


def test_which_statistics_an_imputed_column_serves(data):
    median = fb.Quantile("y", 0.5)
    for how, asked, method, cause in (
        ("mean", median, None, "known only for"),
        ("ratio", fb.Share("y"), None, "known only for"),
        ("hotdeck", median, fb.RaoWuBootstrap(9), "Woodruff"),
        ("hotdeck", fb.Quantile("y", 0.5, by="b"), None, "among the classes"),
    ):
        with pytest.raises(fb.InputError, match=cause):
            fb.estimate(impute(survey(data), how), asked, method)
    asked = [median, fb.Regression("x", "y"), fb.Gini("y"), fb.Variance("y")]
    with pytest.warns(fb.ResamplingWarning, match="count as observed"):
        found = fb.estimate(survey(data).impute("y", classes="a", rao_shao=False), asked)
    wanted = fb.estimate(survey(data | {"y": completed(data, "mean")}), asked)
    assert_exact([found.estimate, found.se], [wanted.estimate, wanted.se])


@pytest.mark.slow
@pytest.mark.parametrize("n", [400, 8000])
def test_the_median_after_a_hot_deck(n, rng):
    frame = {"c": np.arange(20_000) % 3}
    frame["y"] = rng.lognormal(frame["c"] / 3, 0.6)
    plan = fb.SurveyPlan(n, response=0.6, adjust=fb.Impute("y", how="hotdeck", classes="c"))
    study = fb.simulate(frame, plan, fb.Quantile("y", 0.5), runs=2000, truth_runs=10_000, rng=1)
    bias, coverage = study.summary().select("relative_bias", "coverage").row(0)
    assert abs(bias) < 12 and coverage > 93


def test_a_function_that_imputes_for_itself(data):
    def imputed(values, w):
        y, x = values.T
        return np.nansum(w * y) / (w @ (x * np.isfinite(y))) * (w @ x)

    own = fb.Custom(imputed, ["y", "x"], missing="keep", smooth=True)
    wanted = variance(survey(data).impute("y", how="ratio", aux="x"), fb.Total("y"))
    assert_exact(variance(survey(data), own), wanted)
    with pytest.warns(fb.ResamplingWarning, match="conservative"):
        assert fb.estimate(survey(data, population_size="N"), own).method.fpc == "none"


def test_a_hot_deck_with_no_donor_of_positive_weight_takes_the_class_mean():
    x = np.arange(12.0)
    y = np.where(x < 11, 2 * x + 1, np.nan)
    design = fb.Survey({"x": x, "y": y, "c": x >= 9}).calibrate({"x": 6.0}, count=12)
    w = quietly(fb.replicate_weights, design).full_weights
    assert (w[9:] < 0).all()
    found = quietly(fb.estimate, design.impute("y", how="hotdeck", classes="c"), fb.Total("y"))
    assert_exact(found.estimate, w[:11] @ y[:11] + w[11] * np.average(y[9:11], weights=w[9:11]))
