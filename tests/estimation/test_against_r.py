"""Tables, intervals, derived quantities, tests and pooling, against R's survey and mitools."""

import numpy as np
import polars as pl
import pytest

import fastboot as fb

PLAUSIBLE = {"pv": [f"pv{j}" for j in range(1, 6)]}


def assert_close(found, wanted):
    np.testing.assert_allclose(np.ravel(found), np.ravel(wanted), rtol=1e-8, atol=0)


def assert_result(result, wanted, order=slice(None)):
    assert_close(result.estimate[order], wanted["estimate"])
    assert_close(result.se[order], wanted["se"])


def assert_test(test, wanted):
    for name in ("statistic", "df", "p"):
        assert_close(getattr(test, name), wanted[name])


def with_columns(design, **columns):
    arguments = {name: getattr(design, name) or None for name in ("weights", "strata", "psu")}
    sizes = design.population_size or None
    return fb.Survey(design.data.with_columns(**columns), **arguments, population_size=sizes)


def test_shares_and_counts(inference_case):
    design, method, wanted = inference_case("share-count-jkn")
    shares, counts = (fb.estimate(design, kind("race"), method) for kind in (fb.Share, fb.Count))
    for result, figures in ((shares, wanted["share"]), (counts, wanted["count"])):
        assert_result(result, figures)
        assert_close(result.deff(replace=False), figures["deff"])
        assert (set(result.n), result.df) == ({wanted["n"]}, wanted["df"])
        assert result.n_level.tolist() == wanted["n_level"]
    assert_close(shares.cv, wanted["share"]["cv"])
    assert_close(shares.deff(replace=True), wanted["share"]["deff_replace"])
    assert_close(shares.effective_n, wanted["n"] / np.array(wanted["share"]["deff_replace"]))


def test_design_effects_of_domains(inference_case):
    design, method, wanted = inference_case("deff-domain-lin")
    result = fb.estimate(design, fb.Mean("api00", by="stype"), method)
    assert_result(result, wanted)
    assert_close(result.deff(), wanted["deff"])
    assert_close(result.deff(replace=True), wanted["deff_replace"])
    assert result.n.tolist() == wanted["n"]


@pytest.mark.parametrize("values", ["cell", "row", "column"])
def test_table(values, inference_case):
    design, method, wanted = inference_case("table-jkn")
    result = fb.estimate(design, fb.Table("edu", "sex", values=values), method)
    by_column = np.arange(6).reshape(3, 2).T.ravel()
    assert_result(result, wanted[values], slice(None) if values == "column" else by_column)


@pytest.mark.parametrize(
    ("name", "condition"),
    [("interval-jkn", None), ("interval-rare-domain-lin", {"race": 4, "agecat": "(0,19]"})],
)
@pytest.mark.parametrize(
    "statistic",
    [fb.Mean("HI_CHOL", dropna=True), fb.Share("HI_CHOL", levels=1, dropna=True)],
    ids=repr,
)
def test_logit_and_beta_limits(name, condition, statistic, inference_case):
    design, method, wanted = inference_case(name)
    design = design.where(condition) if condition else design
    result = fb.estimate(design, statistic, method, df="domain")
    assert_result(result, wanted)
    assert (result.n, result.dfs) == (wanted["n"], wanted["df"])
    for kind in ("logit", "beta"):
        assert_close(result.confidence_interval(method=kind), wanted[kind])
    capped = result.confidence_interval(method="korn-graubard")
    assert_close(capped, wanted["beta"])  # the cap does not bind here


def test_the_cap_on_the_effective_sample_size(inference_case):
    design, method, wanted = inference_case("interval-cap-lin")
    design = with_columns(design, y=(pl.col("stype") == "E") | (pl.col("awards") == "Yes"))
    result = fb.estimate(design, fb.Share("y", levels=True), method)
    assert_result(result, wanted)
    assert (result.n, result.df) == (wanted["n"], wanted["df"])
    assert_close(result.confidence_interval(method="beta"), wanted["beta"])
    assert_close(result.confidence_interval(), wanted["korn_graubard"])


def test_none_and_all(inference_case):
    design, method, wanted = inference_case("interval-zero-one-lin")
    design = with_columns(design, y=pl.col("api00") > 900).where({"stype": "H"})
    with pytest.warns(fb.ResamplingWarning, match="ignore clustering"):
        result = fb.estimate(design, fb.Share("y", levels=[True, False]), method, df="domain")
    assert (result.n[0], result.dfs[0], result.estimate[0]) == (wanted["n"], wanted["df"], 0)
    for kind in (None, "logit", "beta"):
        limits = np.transpose(result.confidence_interval(method=kind))
        assert_close(limits, [wanted["zero"], wanted["one"]])


@pytest.mark.parametrize("method", [fb.Linearization(), fb.Jackknife(), fb.BRR()], ids=repr)
def test_degrees_of_freedom_of_domains(method, inference_case):
    design, _, wanted = inference_case("domain-df")
    result = fb.estimate(design, fb.Mean("highbp", by="race"), method, df="domain")
    assert (result.df, result.dfs.tolist()) == (wanted["design"], wanted["domain"])


def test_supplied_weights_take_the_rank_of_a_domain(inference_case):
    design, _, wanted = inference_case("domain-df")
    data = design.data.to_dict()
    stratum, psu, w = (data[name].to_numpy() for name in ("stratid", "psuid", "finalwgt"))
    for r, (h, j) in enumerate(sorted(set(zip(stratum, psu, strict=True)))):
        data[f"r{r}"] = w * np.where(stratum == h, 2.0 * (psu != j), 1.0)
    declared = {"weights": "finalwgt", "replicates": r"r\d+", "scale": 0.5}
    asked = fb.Mean("highbp", by="race")
    ranked = fb.estimate(fb.ReplicateWeights(data, **declared), asked, df="domain")
    stated = fb.estimate(fb.ReplicateWeights(data, **declared, df=31), asked, df="domain")
    assert ranked.dfs.tolist() == wanted["r_jackknife_rank"]
    assert stated.dfs.tolist() == [31] * 3


def test_t_tests(inference_case):
    design, method, wanted = inference_case("contrast-ttest-jkn")
    gap = fb.estimate(design, fb.Mean("income", by="sex"), method, df=39).contrast([-1, 1])
    assert_result(gap, wanted)
    assert_test(gap.test(), wanted["two_sample"])
    assert_close(gap.confidence_interval(), wanted["two_sample"]["ci"])
    mean = fb.estimate(design, fb.Mean("income"), method, df=39)
    assert_test(mean.test(27000), wanted["one_sample"])


@pytest.mark.parametrize("name", ["transform-jkn", "transform-lin"])
def test_transform(name, inference_case):
    design, method, wanted = inference_case(name)
    asked = fb.Mean("HI_CHOL", by="RIAGENDR", dropna=True)

    def ratios(t):
        return {"ratio": t[1] / t[0], "log_ratio": np.log(t[1] / t["mean(HI_CHOL) | RIAGENDR=1"])}

    for result in (
        fb.estimate(design, asked, method).transform(ratios),
        fb.estimate(design, asked.transform(ratios), method),
    ):
        assert result.labels == wanted["labels"]
        assert_result(result, wanted)
        assert_close(result.cov[0, 1], wanted["cov"])


@pytest.mark.parametrize(
    ("name", "by"), [("standardize-lin", "race"), ("standardize-jkn", "RIAGENDR")]
)
def test_standardize(name, by, inference_case):
    design, method, wanted = inference_case(name)
    asked = fb.Mean("HI_CHOL", by=[by, "agecat"], dropna=True)
    standard = asked.standardize("agecat", [55901, 77670, 72816, 45364])
    assert_result(fb.estimate(design, standard, method), wanted)


def test_wald(inference_case):
    design, method, wanted = inference_case("wald-equal-means-jkn")
    result = fb.estimate(design, fb.Mean("income", by="edu"), method)
    for weights in ("edu", [[1, -1, 0], [0, 1, -1], [1, 0, -1]]):
        assert_test(result.wald(weights, adjusted=False), wanted["plain"])
        assert_test(result.wald(weights, adjusted=True), wanted["adjusted"])


@pytest.mark.parametrize(
    ("name", "sides"),
    [
        ("chisq-jkn", ("race", "agecat")),
        ("chisq-lin", ("sch.wide", "stype")),
        ("chisq-empty-cell-lin", ("sch.wide", "awards")),
    ],
)
@pytest.mark.parametrize("values", ["count", "row"])
@pytest.mark.filterwarnings("ignore:.*ignore clustering")
def test_independence(name, sides, values, inference_case):
    design, method, wanted = inference_case(name)
    result = fb.estimate(design, fb.Table(*sides, values=values), method)
    for kind, figures in wanted.items():
        test = result.independence(kind)
        if kind == "first_order":  # R prints the statistic before its correction
            assert_close([test.df, test.p], [figures["df"], figures["p"]])
        else:
            assert_test(test, figures)


def test_change_between_independent_samples(inference_case):
    design, method, wanted = inference_case("independent-change-lin")
    each = {
        name: fb.estimate(
            fb.Survey(design.data.filter(rows), weights="w", strata="stratum", psu="psu"),
            fb.Mean("income"),
            method,
        )
        for name, rows in (("a", pl.col("stratum") <= 3), ("b", pl.col("stratum") > 3))
    }
    both = fb.combine(each)
    assert both.dfs.tolist() == wanted["df_each"]
    assert_result(both.contrast([-1, 1]), wanted)
    assert_close(both.contrast([-1, 1]).dfs, wanted["df"])
    assert_close(both.contrast(np.eye(2)).contrast([-1, 1]).dfs, wanted["df"])


def assert_pooled(result, wanted, order=slice(None)):
    assert_result(result, wanted, order)
    assert_close(result.dfs[order], wanted["df"])
    assert_close(result.missing_information[order], wanted["missing_information"])


def test_plausible_means(inference_case):
    design, method, wanted = inference_case("plausible-mean-jkn")
    asked, weights = fb.Mean("pv", by="sex"), [[1, 0], [0, 1], [-1, 1]]
    plausible = fb.Plausible(asked, PLAUSIBLE)
    assert_pooled(fb.estimate(design, plausible, method).contrast(weights), wanted["mitools"])
    assert_pooled(
        fb.estimate(design, plausible.contrast(weights), method, df=np.inf), wanted["infinite"]
    )
    first = fb.Plausible(asked.contrast(weights), PLAUSIBLE, variance_from="first")
    assert_close(fb.estimate(design, first, method).se, wanted["se_first"])
    each = [
        fb.estimate(with_columns(design, pv=pl.col(name)), asked, method)
        for name in PLAUSIBLE["pv"]
    ]
    assert_pooled(fb.pool(each).contrast(weights), wanted["mitools"])
    assert_pooled(fb.pool(each, df=np.inf).contrast(weights), wanted["infinite"])


def test_plausible_regression(inference_case):
    design, method, wanted = inference_case("plausible-regression-lin")
    asked = fb.Plausible(fb.Regression("pv", ["edu", "sex"]), PLAUSIBLE)
    result = fb.estimate(design, asked, method, df="domain")
    assert_pooled(result, wanted)
    assert_close(result.cov[1], wanted["cov_row_2"])


RATES = {"family": "poisson", "categorical": {"edu": "low"}, "exposure": "years"}
REGRESSIONS = {
    "poisson-jkn": ("visits", ["edu", "sex"], RATES, None),
    "poisson-lin": ("visits", ["edu", "sex"], RATES, None),
    "interaction-jkn": (
        "api00",
        ["stype", "meals", ("stype", "meals")],
        {"categorical": {"stype": "M"}},
        ("meals", "stype"),
    ),
    "odds-ratio-lin": (
        "HI_CHOL",
        ["race", "agecat", "RIAGENDR"],
        {"family": "logistic", "categorical": {"race": None}, "dropna": True},
        "race",
    ),
}


@pytest.mark.parametrize("name", REGRESSIONS)
def test_inference_on_coefficients(name, inference_case):
    design, method, wanted = inference_case(name)
    y, x, options, term = REGRESSIONS[name]
    result = fb.estimate(design, fb.Regression(y, x, **options), method, df="domain")
    assert set(result.dfs) == {wanted["df"]}
    assert_close(result.test().p, wanted["p"])
    assert_close(result.confidence_interval(), [wanted["ci_lower"], wanted["ci_upper"]])
    if term:
        assert_test(result.wald(term, adjusted=False), wanted["term_test"])
    if "odds_ratio" in wanted:
        odds = result.exp()
        assert_close(odds.estimate, wanted["odds_ratio"])
        assert_close(odds.confidence_interval(), [wanted["or_lower"], wanted["or_upper"]])
        assert_close([odds.test().p, odds.test(1).p], [wanted["p"]] * 2)
        assert_test(odds.wald(term, adjusted=False), wanted["term_test"])
