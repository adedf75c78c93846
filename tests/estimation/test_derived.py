"""Contrasts, transforms, tests and pooling, against their formulas written out."""

import inspect
import math
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fastboot as fb
from fastboot.methods.base import Method
from tests.helpers import assert_exact, margins, quietly, survey, survey_data, two_phase_data

WEIGHTS = np.array([[1, -1, 0], [0.5, 0.5, -1]])
PLAUSIBLE = {"pv": ["y", "y2", "y3"]}


def with_values(rng, **options):
    data = survey_data(rng, **options)
    return data | {name: data["y"] + rng.normal(0, 0.5, len(data["y"])) for name in ("y2", "y3")}


def cases(rng):
    data = survey_data(rng, n_strata=6, rows=(20, 30))
    design, means = survey(data, population_size="N"), fb.Mean("y", by="b")
    gappy = survey(data | {"y": np.where(data["a"], data["y"], np.nan)}, population_size="N")
    phased = fb.TwoPhase(two_phase_data(rng), phase2="in2", population_size=1000)
    three = [fb.Mean("y", model=fb.RatioModel("x")), fb.Mean(["y", "z"])]
    return {
        "jackknife": (design, means, fb.Jackknife(center="mean")),
        "bootstrap": (design.rake(margins(data, "a", "d")), means, fb.RaoWuBootstrap(60)),
        "brr": (survey(data), means, fb.BRR(fay=0.3)),
        "linearised": (design.poststratify(margins(data, "a")), means, fb.Linearization()),
        "imputed": (gappy.impute("y"), means, fb.RaoWuBootstrap(60)),
        "imputed, linearised": (gappy.impute("y"), means, fb.Linearization()),
        "woodruff": (design, fb.Quantile("y", 0.5, by="b"), fb.Woodruff(fb.Jackknife())),
        "two phases": (phased, three, fb.Jackknife()),
        "two phases, linearised": (phased, three, fb.Linearization()),
    }


@pytest.mark.parametrize("case", cases(np.random.default_rng(0)))
def test_a_contrast_is_l_v_l(case, rng):
    result = quietly(fb.estimate, *cases(rng)[case], rng=1)
    for derived in (result.contrast(WEIGHTS), result.transform(lambda t: WEIGHTS @ t)):
        assert_exact(derived.estimate, WEIGHTS @ result.estimate)
        assert_exact(derived.cov, WEIGHTS @ result.cov @ WEIGHTS.T, 1e-7)
        assert_exact(derived.dfs, [result.df] * 2)


def test_a_transform_is_taken_in_each_replicate_and_failures_are_counted(rng):
    method = fb.RaoWuBootstrap(200, interval="percentile")
    result = fb.estimate(survey(survey_data(rng)), fb.Mean("y"), method, rng=1)
    floor = np.sort(result.replicates[:, 0])[4]
    with pytest.warns(fb.ResamplingWarning, match="undefined in some replicates"):
        derived = result.transform(lambda t: np.log(t[0] - floor - 1e-9))
    above, at = result.replicates[:, 0] - floor - 1e-9, result.estimate - floor - 1e-9
    values = np.where(above > 0, np.log(abs(above)), np.log(at) + above / at - 1)
    assert derived.n_failed == 5
    assert_exact(derived.se, values.std(ddof=1), 1e-7)
    limits = np.quantile(values, [0.025, 0.975])
    assert_exact(np.ravel(derived.confidence_interval()), limits, 1e-7)  # a numerical slope


def test_an_output_without_an_se_spoils_only_what_uses_it(rng):
    data = survey_data(rng)
    data["g"] = np.where((data["h"] == 0) & (data["psu"] == 0), 2, data["a"])
    for method in (fb.Jackknife(), fb.Linearization()):
        result = quietly(fb.estimate, survey(data), fb.Mean("y", by="g"), method, df="domain")
        for derived in (
            result.contrast(WEIGHTS),
            result.transform(lambda t: [t[0] / t[1], t[2] / t[1]]),
        ):
            assert np.isnan(derived.se).tolist() == [False, True]
            assert derived.dfs.tolist() == [result.df - 1, result.df]


def test_standardising_to_the_own_shares_and_an_empty_cell(rng):
    data = survey_data(rng, rows=(20, 30))
    sizes = dict(enumerate(np.bincount(data["b"], data["w"])))
    standard = fb.estimate(survey(data), fb.Share("a", by="b")).standardize("b", sizes)
    crude = fb.estimate(survey(data), fb.Share("a"))
    assert standard.labels == ["standardized share(a=0)", "standardized share(a=1)"]
    assert_exact(
        [standard.estimate, standard.n, standard.n_level, standard.effective_n * standard.se**2],
        [crude.estimate, crude.n, crude.n_level, crude.effective_n * crude.se**2],
    )
    assert "Korn-Graubard" in repr(standard)
    data["b"][(data["a"] == 1) & (data["b"] == 2)] = 0
    cells = fb.estimate(survey(data), fb.Mean("y", by=["a", "b"]))
    with pytest.warns(fb.ResamplingWarning, match="a=1.*cell is empty"):
        assert np.isnan(cells.standardize("b", sizes).estimate).tolist() == [False, True]
    assert np.isfinite(cells.standardize("b", {"0": 1, "1": 1, "2": 0}).se).all()


def test_statistics_of_every_kind_share_one_covariance(rng, monkeypatch):
    design, means = survey(survey_data(rng)), fb.Mean("y", by="b")
    asked = [fb.Share("a"), means.contrast(WEIGHTS), means.exp(), fb.Table("a", "d", values="row")]
    method = fb.RaoWuBootstrap(50)
    result = fb.estimate(design, asked, method, rng=1)
    alone = [fb.estimate(design, each, method, rng=1) for each in asked]
    moves = [each.replicates for each in alone]
    moves[2] = alone[2].estimate * np.log(moves[2])  # exp() follows its tangent
    assert_exact(result.cov, np.cov(np.hstack(moves).T))
    assert_exact(result.replicates, np.hstack([each.replicates for each in alone]))
    assert_exact(result.confidence_interval(), np.hstack([r.confidence_interval() for r in alone]))
    assert_exact(result.test().p, np.hstack([each.test().p for each in alone]))
    monkeypatch.setattr("fastboot.driver.estimate.KEPT_AT_ONCE", 1)
    later = pickle.loads(pickle.dumps(fb.estimate(design, asked, method, rng=1)))
    assert_exact(later.cov, result.cov)


def test_wald_of_one_contrast_is_the_t_test_and_domains_are_tested_apart(rng):
    design = survey(survey_data(rng, n_strata=8))
    result = fb.estimate(design, fb.Mean("y", by=["b", "a"]))
    tests = result.wald("a")
    assert tests.labels == [f"mean(y) | b={b}" for b in range(3)]
    assert_exact(tests.p, result.contrast(np.kron(np.eye(3), [-1, 1])).test().p)
    fits = fb.estimate(design, fb.Regression(["y", "binary"], "x", by="a"), df=np.inf)
    assert_exact(fits.wald("x").p, fits.test().p[[2, 3, 6, 7]])
    assert_exact(fits.test().p, 2 * stats.norm.sf(abs(fits.estimate / fits.se)))


def test_rubins_rules_in_a_mixed_request(rng):
    design, method = survey(with_values(rng)), fb.RaoWuBootstrap(30)
    result = fb.estimate(
        design, [fb.Plausible(fb.Mean("pv"), PLAUSIBLE), fb.Mean("x")], method, rng=1
    )
    each = [fb.estimate(design, fb.Mean([y, "x"]), method, rng=1) for y in PLAUSIBLE["pv"]]
    values = np.array([one.estimate for one in each])
    cov = np.mean([one.cov for one in each], axis=0) + 4 / 3 * np.cov(values.T)
    assert_exact(result.cov, cov)
    assert result.dfs[1] == result.df > result.dfs[0]
    assert_exact(result.contrast([1, -1]).se ** 2, [1, -1] @ cov @ [1, -1])
    assert_exact(result.transform(lambda t: t[0] ** 2).estimate, np.mean(values[:, 0] ** 2))


def test_plausible_values_may_be_predictors_domains_levels_and_quantiles(rng):
    data = with_values(rng, rows=(30, 40))
    data |= {f"{y}_high": np.where(data[y] > 1.2, "yes", "no") for y in PLAUSIBLE["pv"]}
    names = PLAUSIBLE | {"high": [f"{y}_high" for y in PLAUSIBLE["pv"]]}
    for asked, name in [
        (fb.Regression("binary", "pv", family="logistic").exp(), "pv"),
        (fb.Quantile("pv", 0.5), "pv"),
        (fb.Mean("x", by="high"), "high"),
        (fb.Share("high"), "high"),
    ]:
        method = fb.Woodruff(fb.Jackknife())
        found = fb.estimate(survey(data), fb.Plausible(asked, {name: names[name]}), method)
        tables = [data | {name: data[column]} for column in names[name]]
        wanted = fb.pool([fb.estimate(survey(table), asked, method) for table in tables])
        assert found.labels == wanted.labels
        assert_exact(found.confidence_interval(), wanted.confidence_interval())


def test_odds_ratios_are_pooled_as_logs(rng):
    design = survey(with_values(rng))
    fit = fb.Regression("binary", "pv", family="logistic")
    inside, outside = fb.Plausible(fit.exp(), PLAUSIBLE), fb.Plausible(fit, PLAUSIBLE)
    logs = fb.estimate(design, outside)
    for asked in (inside, outside.exp()):
        odds = fb.estimate(design, asked)
        assert_exact(odds.estimate, np.exp(logs.estimate))
        assert_exact(odds.confidence_interval(), np.exp(logs.confidence_interval()))


def test_a_trend_between_pooled_results(rng):
    asked = fb.Plausible(fb.Mean("pv", by="a"), PLAUSIBLE)
    years = {year: fb.estimate(survey(with_values(rng)), asked) for year in (2018, 2022)}
    gaps = [each.contrast([-1, 1]) for each in years.values()]
    variances, dfs = np.hstack([g.se**2 for g in gaps]), np.hstack([g.dfs for g in gaps])
    both = fb.combine(years)
    trend = both.contrast([1, -1, -1, 1])
    assert both.labels[0] == "mean(pv) | a=0, sample=2018" and both.cov[0, 2] == 0
    assert_exact(trend.se**2, variances.sum())
    assert_exact(trend.dfs, variances.sum() ** 2 / (variances**2 / dfs).sum())
    assert_exact(both.wald("sample").p[0], both.contrast([-1, 0, 1, 0]).test().p)


def test_series_are_matched_by_label_and_frames_read_as_matrices(rng):
    result = fb.estimate(survey(survey_data(rng)), fb.Mean("y", by="b"))
    shares = pd.Series({2: 5, 0: 1, 1: 0})
    wanted = result.estimate @ [1, 0, 5]
    assert_exact(result.standardize("b", shares).estimate, wanted / 6)
    assert_exact(result.contrast(shares.rename(dict(enumerate(result.labels)))).estimate, wanted)
    assert_exact(result.contrast(pd.DataFrame(WEIGHTS)).estimate, WEIGHTS @ result.estimate)


def test_a_contrast_of_default_quantiles_keeps_their_bootstrap(rng):
    result = fb.estimate(survey(survey_data(rng)), fb.Quantile("y", [0.25, 0.75]), rng=1)
    assert_exact(result.contrast([-1, 1]).replicates, np.diff(result.replicates))


def descendants(kind):
    return [each for child in kind.__subclasses__() for each in (child, *descendants(child))]


def test_every_method_takes_an_interval():
    for kind in descendants(Method):
        assert inspect.signature(kind).parameters["interval"].default is None
    assert repr(fb.RaoWuBootstrap(9, interval="logit")) == "RaoWuBootstrap(9, interval='logit')"
    assert repr(fb.Woodruff(fb.BRR(fay=0.5))) == "Woodruff(method=BRR(fay=0.5))"
    assert fb.Jackknife(interval="t") != fb.Jackknife() == fb.Jackknife(interval=None)


@pytest.mark.parametrize(
    "wrap", [lambda i: fb.Woodruff(interval=i), lambda i: fb.Woodruff(fb.Jackknife(interval=i))]
)
def test_the_interval_of_a_method_is_the_results_own(wrap, rng):
    result = fb.estimate(survey(survey_data(rng)), fb.CDF("y", [1, 2]), wrap("logit"))
    assert_exact(result.confidence_interval(), result.confidence_interval(method="logit"))
    gap = result.contrast([-1, 1])
    assert_exact(gap.confidence_interval(), stats.t.interval(0.95, gap.df, gap.estimate, gap.se))


def test_reprs_of_derived_statistics():
    asked = fb.Plausible(fb.Mean("y", by="a"), {"y": ["p", "q"]}).standardize("a", [1, 2]).exp()
    assert repr(asked) == (
        "Plausible(Mean('y', by='a'), {'y': ['p', 'q']}).standardize('a', [1.0, 2.0]).exp()"
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d, r: r.contrast([1, -1]), "2 weight.*3 outputs"),
        (lambda d, r: r.contrast({"gap": {"b=1": 1}}), "No output has the label"),
        (lambda d, r: r.contrast([1, np.nan, 0]), "finite"),
        (lambda d, r: r.transform(lambda t: t / t.sum()), "axis=0"),
        (lambda d, r: r.transform(lambda t: t.mean()), "axis=0"),
        (lambda d, r: r.transform(np.log, ["one"]), "1 name.*3 values"),
        (lambda d, r: r.standardize("a", [1, 1]), "not estimated by 'a'"),
        (lambda d, r: r.standardize("b", {0: 1, 1: 1}), "lacks the level 2"),
        (lambda d, r: r.standardize("b", [1, -1, 1]), "negative"),
        (lambda d, r: r.wald("x"), "no term or `by` column 'x'"),
        (lambda d, r: r.wald([0, 0, 0]), "nothing to test"),
        (lambda d, r: r.exp().test(-1), "positive ratio"),
        (lambda d, r: r.confidence_interval(method="beta"), "for proportions"),
        (lambda d, r: fb.estimate(d, fb.Share("b")).wald(np.eye(3)), "singular"),
        (lambda d, r: fb.estimate(d, fb.Share("b")).wald([1, 1, 1]), "singular"),
        (lambda d, r: fb.estimate(d, fb.Mean("y", by="b"), df=1).wald("b"), "degrees of freedom"),
        (lambda d, r: fb.estimate(d, fb.Total("a"), fb.Jackknife(interval="logit")), "proportions"),
        (lambda d, r: fb.estimate(d, fb.Mean("y"), fb.BRR(interval="percentile")), "bootstrap"),
        (lambda d, r: fb.Jackknife(interval="bca"), "one of"),
        (lambda d, r: fb.pool([r]), "two or more"),
        (lambda d, r: fb.pool([r, r.exp()]), "same outputs"),
        (lambda d, r: fb.combine({1: r, 2: r}), "twice"),
        (lambda d, r: fb.Plausible(fb.Mean("y"), {"y": ["a"]}), "two or more"),
        (lambda d, r: fb.Plausible(fb.Mean("y"), {"z": ["a", "b"]}), "does not read 'z'"),
    ],
)
def test_refusals(call, message, rng):
    design = survey(survey_data(rng))
    with pytest.raises(fb.InputError, match=message):
        call(design, fb.estimate(design, fb.Mean("y", by="b")))


def test_a_function_of_plain_numbers_is_explained(rng):
    with pytest.raises(TypeError, match="use NumPy's functions"):
        fb.estimate(survey(survey_data(rng)), fb.Mean("y")).transform(lambda t: math.log(t[0]))


def test_a_part_keeps_its_diagnostics_among_others(rng):
    data = survey_data(rng)
    design = survey(data | {"p": data["y"] + rng.normal(size=len(data["y"]))})
    pooled = fb.Plausible(fb.Mean("v"), {"v": ["y", "p"]})
    both = fb.estimate(design, [pooled, fb.LowIncomeProportion("x", share=0.9)])
    both.missing_information[0] = -1  # a user's own array
    assert_exact(both.missing_information[:1], fb.estimate(design, pooled).missing_information)
    years = {year: fb.estimate(survey(survey_data(rng)), fb.Mean("y")) for year in "ab"}
    assert_exact(fb.combine(years).effective_psus, [x.effective_psus[0] for x in years.values()])


def test_a_constant_of_a_column_with_gaps_has_no_variance():
    design = fb.Survey({"y": [1, 4, np.nan, 9, 2, 7]})
    constant = fb.Custom(lambda y, w: 1.0, "y", missing="keep", smooth=True)
    assert fb.estimate(design, constant, fb.Jackknife()).se == 0
