"""Poisson and PPS second phases, and the methods that serve any two-phase design."""

import itertools
import json

import numpy as np
import pytest

import fastboot as fb
from tests.conftest import REFERENCE
from tests.helpers import assert_exact, bootstrap_tolerance, quietly, survey_data, variance
from tests.naive import subsamples as naive

LINEAR = fb.LinearModel("x")
both_samplings = pytest.mark.parametrize("sampling", ["poisson", "pps"])


@pytest.fixture
def data(rng):
    """In each cell `a`, a systematic PPS subsample with a few certain rows."""
    data = survey_data(rng, n_strata=8)
    p, is_in = np.ones(len(data["y"])), np.ones(len(data["y"]), bool)
    for cell in (0, 1):
        rows = np.flatnonzero(data["a"] == cell)[3:]
        size = data["x"][rows].clip(0.5, 1.5)
        p[rows] = len(rows) // 3 * size / size.sum()
        is_in[rows] = np.diff(np.floor(np.cumsum([0.5, *p[rows]]))) > 0
    return data | {"p": p, "in2": is_in, "y": np.where(is_in, data["y"], np.nan)}


def design_of(data, sampling, /, **changes):
    first = {"weights": "w", "strata": "h", "psu": "psu", "population_size": "N"}
    second = {
        "phase2_strata": "a",
        "phase2_probability": sampling and "p",
        "phase2_sampling": sampling,
    }
    return fb.TwoPhase(data, phase2="in2", **first | second | changes)


def test_figures_from_r(reference_data):
    design = fb.TwoPhase(
        reference_data("api_2ph_unequal.csv"),
        phase2="poisson",
        population_size="N1",
        phase2_probability="p2",
        phase2_sampling="poisson",
    )
    cases = json.loads((REFERENCE / "schemes.json").read_text())
    case = next(each for each in cases if each["id"] == "2phase-poisson-total")
    for method in (None, fb.Linearization()):
        result = fb.estimate(design, fb.Total("api00"), method)
        assert_exact(result.estimate, case["estimate"], case["rtol"])
        assert_exact(result.se, case["se"], case["rtol"])
    found = variance(design, fb.Total("api00"), fb.TwoPhaseBootstrap(100_000))
    assert_exact(found, case["bootstrap_variance"], 0.02)


def test_poisson_variance_is_unbiased_over_all_samples():
    """An empty second phase is refused, but its total and its variance are both 0."""
    y, cluster = np.array([3.0, 1, 4, 9, 2]), np.array([0, 0, 1, 2, 2])
    p, square, mean_variance = np.array([0.3, 0.6, 1, 0.8, 0.5]), 0.0, 0.0
    for pair in itertools.combinations(range(3), 2):
        rows = np.isin(cluster, pair)
        for is_in in map(np.array, itertools.product((False, True), repeat=rows.sum())):
            chance = np.where(is_in, p[rows], 1 - p[rows]).prod() / 3
            square += chance * (1.5 * (y / p)[rows] @ is_in - y.sum()) ** 2
            if chance and is_in.any():
                data = {"y": y[rows], "c": cluster[rows], "p": p[rows], "in2": is_in}
                design = fb.TwoPhase(
                    data,
                    phase2="in2",
                    psu="c",
                    population_size=3,
                    phase2_probability="p",
                    phase2_sampling="poisson",
                )
                mean_variance += chance * variance(design, fb.Total("y"), fb.Jackknife())
    assert_exact(mean_variance, square)


@both_samplings
def test_jackknife_equals_the_naive_one(data, sampling):
    w, x, y, p = data["w"], data["x"], np.nan_to_num(data["y"]), data["p"]

    def estimate(a, b):
        d = w * b / p
        slope, intercept = np.polyfit(x, y, 1, w=np.sqrt(d))
        x_mean = (w * a) @ x / (w @ a)
        return np.array([d @ y, d @ y / (d @ x) * x_mean, intercept + slope * x_mean])

    fraction = np.full(len(w), 0.25)
    first, cells = (
        naive.deletions(data["h"], data["psu"], fraction),
        data["a"] if sampling == "pps" else None,
    )
    wanted = naive.two_phase_jackknife(estimate, first, fraction, p, data["in2"], cells)
    statistics = [fb.Total("y"), fb.Mean("y", model=fb.RatioModel("x")), fb.Mean("y", model=LINEAR)]
    result = fb.estimate(design_of(data, sampling), statistics)
    assert_exact(result.estimate, estimate(np.ones(len(w)), data["in2"]))
    assert_exact(result.se**2 / wanted, 1, 1e-8)


def test_pps_with_equal_probabilities_is_simple_random(data):
    data["p"] = (np.bincount(data["a"], data["in2"]) / np.bincount(data["a"]))[data["a"]]
    for method in (fb.Jackknife(), fb.TwoPhaseBootstrap(50)):
        found, wanted = (
            variance(design_of(data, each), fb.Total("y"), method) for each in ("pps", None)
        )
        assert_exact(found, wanted)


@pytest.mark.parametrize("sampling", [None, "poisson", "pps"])
@pytest.mark.parametrize("first", ["elements", "census", "two stages", "pps"])
def test_methods_agree(data, sampling, first):
    n = len(data["y"])
    data |= {
        "all": np.bincount(data["h"])[data["h"]],
        "M": np.full(n, 25),
        "p1": 0.3 + data["psu"] / 10,
    }
    changes = {
        "elements": {"psu": None, "strata": None, "population_size": 2 * n},
        "census": {"psu": None, "population_size": "all"},
        "two stages": {"population_size": ["N", "M"], "strata": "h"},
        "pps": {"population_size": None, "probability": "p1", "sampling": "pps"},
    }[first]
    design, total = design_of(data, sampling, **changes), fb.Total("y")
    wanted = variance(design, total)
    found = variance(design, total, fb.TwoPhaseBootstrap(5000))
    assert_exact(found, wanted, bootstrap_tolerance(5000))
    if sampling:
        found = variance(design, total, fb.Linearization())
        assert_exact(found, wanted, 1e-10 if sampling == "poisson" else 0.03)


@pytest.mark.parametrize("first", ["two stages", "pps", "poisson"])
def test_a_whole_second_phase_leaves_the_first_as_it_is(rng, first):
    data = survey_data(rng)
    data |= {"in2": data["w"] > 0, "M": np.full(len(data["w"]), 25), "p1": 0.3 + data["psu"] / 10}
    declared = {"weights": "w", "strata": "h", "psu": "psu"} | (
        {"population_size": ["N", "M"]}
        if first == "two stages"
        else {"probability": "p1", "sampling": first}
    )
    found = variance(fb.TwoPhase(data, phase2="in2", **declared), fb.Total("y"))
    assert_exact(found, variance(fb.Survey(data, **declared), fb.Total("y"), fb.Linearization()))


@both_samplings
@pytest.mark.parametrize("method", [fb.Jackknife(), fb.TwoPhaseBootstrap(40)])
def test_exported_weights_give_the_same_variance(data, sampling, method):
    design = design_of(data, sampling).calibrate_to_phase1("x")
    exported = quietly(fb.replicate_weights, design, method, rng=1)
    deviations = data["y"][exported.rows] @ (exported.weights - exported.full_weights[:, None])
    deviations -= deviations.mean() * (exported.center == "mean")
    wanted = exported.scale * exported.rscales @ deviations**2
    assert_exact(variance(design, fb.Total("y"), method), wanted, 1e-8)


@pytest.mark.parametrize(
    "method",
    [
        fb.MeanAdjustedBootstrap(20),
        fb.ProportionateBootstrap(20),
        fb.PostStratifiedBootstrap(20),
        fb.LeeKimJackknife(),
        *map(fb.Linearization, (None, "v0", "v1", "v2", "jackknife")),
    ],
)
def test_methods_for_equal_probabilities_refuse(data, method):
    design = design_of(data, "poisson", psu=None, strata=None, weights=None, population_size=None)
    with pytest.raises(fb.InputError, match=r"Use Jackknife\(\)"):
        fb.estimate(design, fb.Mean("y", model=LINEAR), method)


@pytest.mark.parametrize(
    ("p", "sampling", "message"),
    [
        (lambda d: d["p"], None, "go together"),
        (lambda d: 1 / d["p"], "poisson", r"not a probability in \(0, 1\]"),
        (lambda d: d["p"] * d["in2"], "poisson", "needs some chance"),
        (lambda d: np.where(d["in2"], d["p"], 1), "poisson", "is 1 outside"),
        (lambda d: np.where(d["in2"], d["p"], np.nan), "pps", "outside the second phase too"),
        (lambda d: d["p"] * 0.9, "pps", "does not add up .* cells 0, 1"),
    ],
)
def test_bad_probabilities(data, p, sampling, message):
    with pytest.raises(fb.InputError, match=message):
        design_of(data | {"p": p(data)}, sampling, phase2_probability="p")


def test_probabilities_may_be_rounded_or_known_only_where_needed(data):
    for sampling, p, tolerance in (
        ("pps", data["p"].round(3), 0.005),
        ("poisson", np.where(data["in2"], data["p"], np.nan), 1e-12),
    ):
        found = variance(design_of(data | {"p": p}, sampling), fb.Total("y"))
        assert_exact(found, variance(design_of(data, sampling), fb.Total("y")), tolerance)


def test_many_cells_inside_strata(rng):
    """A deletion visits only its stratum's cells. Strata are independent, so variances add."""
    data = survey_data(rng, n_strata=10, psus=(4, 7))
    data["in2"] = rng.random(len(data["y"])) < 0.7
    total = fb.Total("y", by="d")
    found = variance(design_of(data, None, phase2_strata=["h", "a"]), total)
    parts = ({name: x[data["h"] == h] for name, x in data.items()} for h in range(10))
    assert_exact(found, sum(variance(design_of(part, None), total) for part in parts))


def test_a_large_sample_leaves_a_jackknife_that_would_be_quadratic(rng):
    def default(n, declare, statistic):
        x = rng.uniform(1, 2, n)
        data = {
            "x": x,
            "y": rng.random(n) < 0.5,
            "g": np.arange(n) % 101,
            "in2": np.arange(n) % 50 == 0,
        }
        return quietly(fb.estimate, declare(data), statistic, rng=1, threads=1).method

    logistic, spread = fb.Regression("y", "x", family="logistic"), fb.Variance("y", model=LINEAR)

    def two_phase(data):
        return fb.TwoPhase(data, phase2="in2", weights="x")

    assert default(5000, fb.Survey, fb.Mean("y", by="g")) == fb.Jackknife()
    assert default(5001, fb.Survey, fb.Mean("y", by="in2")) == fb.Jackknife()
    assert default(5001, fb.Survey, fb.Mean("y", by="g")) == fb.RaoWuBootstrap(2000)
    assert default(5001, fb.Survey, logistic) == fb.RaoWuBootstrap(2000)
    assert default(5001, two_phase, fb.Mean("y", model=LINEAR)) == fb.Jackknife()
    assert default(5001, two_phase, spread) == fb.TwoPhaseBootstrap(2000)
    found = default(5001, lambda data: fb.Survey(data).adjust_nonresponse("y", x="x"), fb.Mean("x"))
    assert found == fb.RaoWuBootstrap(2000)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("draw", "psu"), [("poisson", None), ("sampford", None), ("sampford", "cluster")]
)
def test_simulated_bias(reference_data, draw, psu):
    schools = reference_data("apipop.csv").drop_nulls("enroll").sample(600, seed=1)
    population = {
        "y": schools["api00"].to_numpy(),
        "x": schools["api99"].to_numpy(),
        "size": schools["enroll"].clip(200, 1000).to_numpy(),
        "cluster": np.arange(600) // 10,
    }
    plan = fb.TwoPhasePlan(40 if psu else 420, 60, psu=psu, phase2_size="size", phase2_draw=draw)
    statistics = [
        fb.Total("y"),
        fb.Mean("y"),
        fb.Mean("y", model=LINEAR),
        fb.Mean("y", model=fb.RatioModel("x")),
        fb.CDF("y", 667, model=LINEAR),
        fb.Variance("y", model=LINEAR),
    ]
    methods = [fb.Jackknife(), fb.TwoPhaseBootstrap(100)]
    study = quietly(
        fb.simulate,
        population,
        plan,
        statistics,
        methods,
        runs=600,
        truth_runs=10_000,
        rng=1,
        threads=1,
    )
    jackknife, bootstrap = study.summary().partition_by("method")
    assert (jackknife["relative_bias"].abs() < 3 + 3 * jackknife["relative_bias_se"]).all()
    # With 60 rows it is known to fall up to 9% short, and further for a variance; it warns.
    assert (bootstrap["relative_bias"].abs() < 9 + 3 * bootstrap["relative_bias_se"])[:5].all()
    assert any("somewhat low" in str(row) for row in study.notes().rows())


@pytest.mark.slow
def test_pairs_in_a_poisson_phase(rng):
    x = rng.uniform(1, 4, 300)
    plan = fb.TwoPhasePlan(200, 60, phase2_size="x", phase2_draw="poisson")
    gaps = fb.PairTotal("y", lambda a, b: abs(a - b))
    population = {"x": x, "y": x + rng.normal(size=300)}
    study = quietly(
        fb.simulate, population, plan, gaps, runs=500, truth_runs=4000, rng=1, threads=1
    )
    (row,) = study.summary().to_dicts()
    assert abs(row["relative_bias"]) < 3 + 3 * row["relative_bias_se"]
    with pytest.raises(fb.InputError, match="joint probabilities"):
        fb.simulate(population, fb.TwoPhasePlan(200, 60, phase2_size="x"), gaps, runs=2)
