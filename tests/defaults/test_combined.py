"""Where two features meet."""

import pickle

import numpy as np
import pytest

import fastboot as fb
from tests.helpers import assert_exact, quietly, variance_ratio

RNG = np.random.default_rng
METHODS = [None, fb.Linearization(), fb.RaoWuBootstrap(60)]


@pytest.mark.parametrize("method", [*METHODS, fb.MeanAdjustedBootstrap(60)])
@pytest.mark.parametrize("how", ["mean", "hotdeck", "ratio"])
def test_a_domain_that_cuts_across_imputation_classes(how, method):
    def sample(rng):
        g, x = rng.integers(2, size=250), rng.uniform(4, 6, 250)
        y = 2 * x + 2 * g + rng.normal(0, 3, 250)
        return {"y": np.where(rng.random(250) < 0.7, y, np.nan), "g": g, "x": x}

    def design(data):
        aux = "x" if how == "ratio" else None
        return fb.Survey(data, each="run").impute("y", how=how, aux=aux, rng=1)

    result = variance_ratio(sample, design, fb.Mean("y", by="g").contrast([-1, 1]), method)
    assert abs(result.estimate.mean() - 2) < 4 * result.estimate.std() / np.sqrt(600)


HOUSEHOLDS = RNG(1).normal(10, 3, (250, 1)) + RNG(2).normal(size=(250, 4))
RESPONSES = {
    "reweighted": lambda data, **x: fb.Survey(data, **x).adjust_nonresponse("r"),
    "imputed": lambda data, **x: fb.Survey(data, **x).impute("y"),
    "two phases": lambda data, **x: fb.TwoPhase(data, phase2="r", **x),
}


@pytest.mark.parametrize("is_bootstrap", [False, True])
@pytest.mark.parametrize(("of_psus", "of_rows"), [(0.6, 1), (0.75, 0.8)])
@pytest.mark.parametrize("kind", RESPONSES)
def test_whole_psus_respond(kind, of_psus, of_rows, is_bootstrap):
    def sample(rng):
        y = HOUSEHOLDS[rng.choice(250, 225, replace=False)]
        r = (rng.random((225, 1)) < of_psus) & (rng.random((225, 4)) < of_rows)
        return {"y": np.where(r, y, np.nan).ravel(), "r": r.ravel(), "psu": np.arange(900) // 4}

    def design(data):
        return RESPONSES[kind](data, psu="psu", population_size=250, each="run")

    rng = RNG(3)
    truth = np.var([np.nanmean(sample(rng)["y"]) for _ in range(8000)])
    bootstrap = fb.TwoPhaseBootstrap if kind == "two phases" else fb.RaoWuBootstrap
    method = bootstrap(100) if is_bootstrap else None
    variance_ratio(sample, design, fb.Mean("y"), method, truth, 60, 4 * np.sqrt(2 / 8000))


@pytest.mark.parametrize("method", [None, fb.Linearization()])
@pytest.mark.parametrize("members", [2, 3])
def test_equal_within_keeps_the_variance_inside_households(members, method):
    rng, n = RNG(4), 300 * members
    home, x = np.arange(n) // members, rng.normal(5, 1, n)
    data = {"y": rng.normal(size=n), "x": x, "home": home, "N": [400] * n, "M": [6] * n}
    data["mean"] = x.reshape(300, -1).mean(axis=1)[home]
    design = fb.Survey(data, psu="home", population_size=["N", "M"])
    shared = design.calibrate({"x": 12_000}, count=2400, equal_within="home")
    on_means = design.calibrate({"mean": 12_000}, count=2400)
    assert_exact(*(fb.estimate(each, fb.Mean("y"), method).se for each in (shared, on_means)))


@pytest.mark.parametrize("method", [fb.Jackknife(), fb.RaoWuBootstrap(3000)])
def test_exported_weights_keep_their_correction(method, tmp_path):
    rng = RNG(5)
    r = rng.random(400) < 0.6
    design = fb.Survey(
        {"y": np.where(r, rng.normal(10, 3, 400), np.nan), "r": r}, population_size=450
    )
    fb.write_weights(design, method, tmp_path / "w.parquet", rng=1)
    for step, column in (("impute", "y"), ("adjust_nonresponse", "r")):
        own, back = (
            fb.estimate(getattr(each, step)(column), fb.Mean("y")).se
            for each in (design, fb.read_weights(tmp_path / "w.parquet"))
        )
        assert back == pytest.approx(own, rel=1e-9 if method == fb.Jackknife() else 4 / 6000**0.5)


@pytest.mark.parametrize("n", [4, 9])
def test_a_take_all_stratum_with_nonresponse_is_no_census(n):
    data = {"y": [5.0] + [np.nan] * (n - 1), "r": np.arange(n) == 0, "b": [1] * n}
    design = fb.Survey(data, population_size=n).adjust_nonresponse("r")
    assert np.isnan(quietly(fb.estimate, design, fb.Mean("y")).se)
    assert np.isnan(
        quietly(fb.estimate, fb.Survey(data, population_size=n).impute("y"), fb.Mean("y")).se
    )
    design = fb.Survey(data | {"r": np.arange(n) < 3}, population_size=n).adjust_nonresponse("r")
    lower, upper = quietly(fb.estimate, design, fb.Share("b")).confidence_interval()
    assert upper - lower > 0.5


@pytest.mark.parametrize("asked", [fb.Count("age"), fb.Count(by="age")])
def test_a_result_as_cov_is_matched_by_label(asked):
    rng, levels = RNG(6), np.array(["young", "mid", "old"])
    ages = levels[rng.choice(3, 300, p=[0.1, 0.3, 0.6])]
    other = fb.estimate(fb.Survey({"age": ages}, population_size=9000), asked)
    totals = dict(zip(["mid", "old", "young"], other.estimate, strict=True))
    code = rng.integers(3, size=200)
    design = fb.Survey({"age": levels[code], "y": 3.0 * code + rng.normal(size=200)})
    by_label = design.calibrate({"age": {level: totals[level] for level in levels}}, cov=other)
    in_order = design.calibrate({"age": totals}, cov=other.cov)
    assert_exact(*(fb.estimate(each, fb.Mean("y")).se for each in (by_label, in_order)))
    with pytest.raises(fb.InputError, match="no outputs that could be the total for 'y'"):
        design.calibrate({"age": totals, "y": 9}, cov=other)


@pytest.mark.parametrize("size", [50_000, 50])
def test_customary_keeps_the_scale_of_the_weights(size):
    data = {"y": RNG(7).normal(size=500), "g": np.arange(500) % 2}
    design = fb.Survey(data).poststratify({"g": {0: size / 2, 1: size / 2}})
    kinds = map(fb.Linearization, ("customary", "robust"))
    assert_exact(*(fb.estimate(design, fb.Mean("y"), kind).se for kind in kinds))


@pytest.mark.parametrize("method", [fb.Jackknife(), fb.TwoPhaseBootstrap(200)])
def test_a_cap_does_not_move_with_the_size_of_its_cell(method):
    i = np.arange(1000)
    data = {"cell": np.searchsorted([700, 850], i, "right"), "in2": (i % 50 < 5) | (i > 800)}
    design = fb.TwoPhase(data, phase2="in2", phase2_strata="cell", population_size=1e4).trim(60)
    result = quietly(fb.estimate, design, fb.Count(by="cell"), method, rng=1)
    assert result.estimate[0] == 70 * 60 and not result.se[0] > 1e-6


@pytest.mark.parametrize("statistic", [fb.PovertyGap("y"), fb.LowIncomeProportion("y")])
@pytest.mark.parametrize("size", [700, 1200])
def test_poverty_is_not_linearised_at_a_large_fraction(statistic, size):
    design = fb.Survey({"y": RNG(8).lognormal(size=600)}, population_size=size)
    with pytest.warns(fb.ResamplingWarning, match="underestimates"):
        fb.estimate(design, statistic, fb.Linearization())
    with pytest.warns(fb.ResamplingWarning, match="Use RaoWuBootstrap"):
        fb.estimate(design, statistic, fb.Jackknife())


@pytest.mark.parametrize(
    "statistic", [fb.QuintileShareRatio("y", rule="upper"), fb.LowIncomeProportion("y", by="g")]
)
def test_a_bootstrap_of_few_poor_rows_should_centre_on_its_mean(statistic):
    data = {"y": RNG(8).lognormal(size=2400), "g": np.arange(2400) % 2}
    few, method = {k: x[:600] for k, x in data.items()}, fb.RaoWuBootstrap(50, center="estimate")
    with pytest.warns(fb.ResamplingWarning, match=r"too high. Use RaoWuBootstrap\(50\)"):
        fb.estimate(fb.Survey(few), statistic, method, rng=1)
    assert not fb.estimate(fb.Survey(data), statistic, method, rng=1).warnings


@pytest.mark.parametrize("is_clustered", [False, True])
def test_the_gap_of_few_poor_rows_has_the_true_variance(is_clustered):
    """A bootstrap's is a fifth too high."""
    rng, runs = RNG(8), 3000
    frame = {"y": rng.normal(20, 5, 30_000), "psu": np.arange(30_000) // 3}
    plan = fb.SurveyPlan(100, psu="psu") if is_clustered else fb.SurveyPlan(300)
    study = fb.simulate(frame, plan, fb.PovertyGap("y", share=0.85), runs=runs, rng=1)
    found = study.summary().row(0, named=True)
    assert abs(found["relative_bias"]) < 4 * found["relative_bias_se"]
    assert found["coverage"] > 92.5 - 2 * found["coverage_se"]


@pytest.mark.parametrize(("n", "is_skewed"), [(50, False), (80, True)])
def test_the_share_ratio_of_few_rows_covers(n, is_skewed):
    """On the plain scale and n - 1 df, it covers under 91%."""
    z = RNG(8).normal(size=20_000)
    frame = {"y": np.exp(0.7 * z) if is_skewed else np.maximum(20 + 5.5 * z, 0.5)}
    study = fb.simulate(frame, fb.SurveyPlan(n), fb.QuintileShareRatio("y"), runs=4000, rng=1)
    found = study.summary().row(0, named=True)
    assert found["coverage"] > 92.5 - 2 * found["coverage_se"]


def test_a_gap_keeps_its_bootstrap_where_a_density_would_not_serve():
    y, gap = RNG(8).lognormal(size=1500), fb.PovertyGap("y")
    few = fb.Survey({"y": y[:400]})
    result = fb.estimate(few, gap)
    assert result.se == pytest.approx(fb.estimate(few, gap, fb.Linearization()).se)
    with pytest.warns(fb.ResamplingWarning, match="overstates"):
        assert result.replicates.shape == (2000, 1)
        both = fb.estimate(few, [gap, fb.LowIncomeProportion("y")])
        assert both.se[0] == result.se and both.replicates.shape == (2000, 2)
    half = fb.Survey({"y": y[:400]}, population_size=800)
    for design in half, fb.Survey({"y": y}), fb.Survey({"y": y[:400].round(1)}):
        assert fb.estimate(design, gap).method == fb.RaoWuBootstrap(2000)
    with pytest.warns(fb.ResamplingWarning, match="underestimates"):
        fb.estimate(half, gap, result.method)


def test_exp_takes_the_delta_method_and_keeps_its_replicates():
    """The variance of exponentiated bootstrap replicates was half as much again as the truth."""
    design = fb.Survey({"y": RNG(8).normal(size=30) * 3})
    logs = fb.estimate(design, fb.Mean("y"), fb.RaoWuBootstrap(200), rng=1)
    assert logs.exp().se == pytest.approx(np.exp(logs.estimate) * logs.se)
    assert logs.exp().contrast([1]).se == pytest.approx(logs.exp().se)
    odds, mean = logs.exp(), fb.Mean("y")
    listed = fb.estimate(design, [mean.exp(), mean], fb.RaoWuBootstrap(200), rng=1)
    for same in (odds, odds.contrast([1]), pickle.loads(pickle.dumps(listed.contrast([1, 0])))):
        assert same.replicates == pytest.approx(np.exp(logs.replicates))
        assert same.transform(np.log).se == pytest.approx(logs.se)
        limits = np.quantile(np.exp(logs.replicates), [0.025, 0.975])
        found = same.contrast([1]).confidence_interval(method="percentile")
        assert np.ravel(found) == pytest.approx(limits)


@pytest.mark.parametrize(("top", "ratio"), [(750, 50 / 7), (500, 100 / 21)])
def test_a_quintile_cut_inside_tied_values(top, ratio):
    design = fb.Survey({"y": np.minimum(np.arange(10.0, 1001, 10), top)})
    result = fb.estimate(design, fb.QuintileShareRatio("y"))
    assert result.estimate == pytest.approx(ratio) and result.se > 0.5
    assert quietly(fb.estimate, design, fb.QuintileShareRatio("y", rule="upper")).estimate == 0


@pytest.mark.parametrize("weight", [1.01, 0.5])
def test_deff_reads_no_fraction_into_the_weights(weight):
    data = {"y": [1, 2, 5, 6, 3, 4], "psu": [1, 1, 2, 2, 3, 3], "w": [weight] * 6}
    result = fb.estimate(fb.Survey(data, psu="psu", weights="w"), fb.Mean("y"))
    assert result.deff() == pytest.approx(16 / 7)
    assert fb.estimate(fb.Survey(data, population_size=8), fb.Mean("y")).deff() == pytest.approx(1)


@pytest.mark.parametrize(("method", "factor"), [(fb.Linearization(), 2), (fb.Jackknife(), 1.5)])
def test_lonely_psus_are_averaged_within_a_domain(method, factor):
    data = {"y": [1, 3, 10, 16, 50], "h": [1, 1, 2, 2, 3], "w": [10] * 5, "g": [0, 0, 1, 1, 1]}
    design = fb.Survey(data, strata="h", weights="w", lonely_psu="average")
    assert_exact(fb.estimate(design, fb.Total("y", by="g"), method).se, [20, 60 * factor**0.5])


def test_results_of_one_sample_are_not_combined():
    design = fb.Survey(
        {"y": np.arange(40.0), "g": np.arange(40) % 2, "psu": np.arange(40) // 4}, psu="psu"
    )
    for others in (design.where({"g": 1}), design):
        each = [fb.estimate(x, fb.Mean("y")) for x in (design.where({"g": 0}), others)]
        with pytest.raises(fb.InputError, match="by="):
            fb.combine(dict(enumerate(each)))


@pytest.mark.parametrize("value", [0, 1])
def test_a_model_keeps_a_domain_proportion_in_range(value):
    for seed in range(5):
        rng = RNG(seed)
        x = rng.normal(size=400)
        g = x + rng.normal(size=400) > 0.8
        b = np.where(g, value, rng.random(400) < 1 / (1 + np.exp(-x)))
        design = fb.TwoPhase({"x": x, "g": g, "b": b, "in2": np.arange(400) < 60}, phase2="in2")
        asked = fb.Mean("b", model=fb.LogisticModel("x"), by="g")
        result = quietly(fb.estimate, design, asked, fb.Jackknife())
        assert result.estimate[1] == pytest.approx(value) and 0 < result.estimate[0] < 1


@pytest.mark.parametrize("size", [1, 2])
def test_pairs_with_a_nearly_degenerate_kernel(size):
    def sample(rng):
        return {"y": rng.normal(size=100), "psu": np.arange(100) // size, "w": np.full(100, 1e4)}

    def design(data):
        return fb.Survey(data, psu="psu", weights="w", each="run")

    asked = fb.PairTotal("y", lambda a, b: np.cos(3 * (a - b)) + np.cos(6 * (a - b)))
    variance_ratio(sample, design, asked, runs=1000, allowed=0.1)


@pytest.mark.parametrize("kind", [fb.Mean, fb.Total])
def test_plausible_values_keep_their_imputed_rows(kind):
    rng = RNG(9)
    data = {name: np.where(rng.random(200) < 0.7, rng.normal(size=200), np.nan) for name in "ab"}
    design = fb.Survey(data).impute("a").impute("b")
    pooled = fb.pool(
        [fb.estimate(fb.Survey({"y": data[name]}).impute("y"), kind("y")) for name in "ab"]
    )
    result = fb.estimate(design, fb.Plausible(kind("y", dropna=True), {"y": ["a", "b"]}))
    assert_exact([result.estimate, result.se], [pooled.estimate, pooled.se])


@pytest.mark.parametrize(
    "plan", [fb.SurveyPlan(20, adjust=fb.Poststratify("g")), fb.SurveyPlan(9, strata="g")]
)
def test_a_models_truth_refuses_each_populations_own_totals(plan):
    def population(rng):
        return {"y": rng.normal(size=200), "g": rng.integers(2, size=200)}

    with pytest.raises(fb.InputError, match="Leave truth out"):
        fb.simulate(population, plan, fb.Mean("y"), truth=0, runs=5)
    assert fb.simulate(population, plan, fb.Mean("y"), runs=5).runs == 5
