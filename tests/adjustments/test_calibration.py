"""Every calibration meets its totals, or says that it does not."""

from unittest.mock import Mock

import numpy as np
import pytest

import fastboot as fb
from fastboot.kernels import _poststrata
from tests.helpers import assert_exact, margins, quietly, survey, survey_data

DISTANCES = [{}, {"distance": "raking"}, {"distance": "logit", "bounds": (0.2, 5)}]
every_distance = pytest.mark.parametrize("options", DISTANCES, ids=["linear", "raking", "logit"])
MEAN = fb.Mean("y")


def figures(design, statistic=MEAN, method=None):
    result = quietly(fb.estimate, design, statistic, method or fb.Jackknife(), rng=1, threads=1)
    return np.r_[result.estimate, result.se]


def all_weights(design, method=None):
    """The full sample's and then each defined replicate's: (rows, 1 + K)."""
    found = quietly(fb.replicate_weights, design, method or fb.Jackknife(), rng=1, threads=1)
    return np.c_[found.full_weights, found.weights]


def gamma_data(rng, n=200):
    x = rng.gamma(2.0, size=n)
    return {"x": x, "y": x + rng.normal(size=n), "w": np.full(n, 5.0), "psu": np.arange(n) % 20}


def with_row(data, **row):
    return {name: np.append(values, row.get(name, values[0])) for name, values in data.items()}


def clustered(data):
    return fb.Survey(data, weights="w", psu="psu")


@every_distance
@pytest.mark.parametrize("wild", [99_999_999, np.nan])
def test_a_row_of_weight_zero_has_no_influence(rng, options, wild):
    data = gamma_data(rng)
    plain, padded = (
        clustered(each).calibrate({"x": 2100}, count=1000, **options)
        for each in (data, with_row(data, x=wild, w=0))
    )
    assert_exact(data["x"] @ all_weights(padded)[:-1], np.full(21, 2100.0))
    for method in (fb.Jackknife(), fb.Linearization()):
        assert_exact(figures(padded, MEAN, method), figures(plain, MEAN, method))


@every_distance
def test_a_row_of_tiny_weight_switches_off_no_constraint(rng, options):
    data = with_row(gamma_data(rng), x=-99_999_999, w=1e-30)
    design = clustered(data).calibrate({"x": 2400}, count=1000, **options)
    assert_exact(data["x"] @ all_weights(design), np.full(21, 2400.0))


@pytest.mark.parametrize("weight", [0, 1e-30])
def test_nor_does_such_a_row_in_two_phases(rng, weight):
    data = gamma_data(rng) | {"in2": np.arange(200) < 80, "cell": np.zeros(200)}
    wild, tame = (
        fb.TwoPhase(with_row(data, x=x, w=weight), phase2="in2", weights="w", psu="psu")
        for x in (99_999_999, 1)
    )
    wanted = figures(tame.calibrate_to_phase1("x"))
    assert_exact(figures(wild.calibrate_to_phase1("x")), wanted)
    assert_exact(figures(wild, fb.Mean("y", model=fb.LinearModel("x"))), wanted)
    cdf = fb.CDF("y", 2, model=fb.LinearModel("x"))
    assert_exact(figures(wild, cdf), figures(tame, cdf))


@pytest.mark.parametrize("step", ["poststratify", "rake", "calibrate"])
def test_a_level_that_only_rows_of_weight_zero_hold(rng, step):
    data = survey_data(rng)
    totals = margins(data, "b") if step == "poststratify" else margins(data, "a", "b")
    wanted = figures(getattr(survey(data), step)(totals))
    for level in (7, np.nan):
        adjust = getattr(survey(with_row(data, b=level, w=0)), step)
        assert_exact(figures(adjust(totals)), wanted)
    totals["b"] |= {0: totals["b"][0] - 1, 7: 1}
    with pytest.raises(fb.InputError, match="7 of 'b' has a total but no sampled row that has"):
        getattr(survey(with_row(data, b=7, w=0)), step)(totals)


@every_distance
def test_powers_of_the_year_are_all_met(rng, options):
    data, truth = gamma_data(rng), rng.uniform(3, 7, 200)
    year, found = rng.integers(1990, 2011, 200) * 1.0, []
    for origin in (0, 2000):
        powers = {f"p{k}": (year - origin) ** k for k in (1, 2, 3)}
        totals = {name: x @ truth for name, x in powers.items()}
        design = clustered(data | powers).calibrate(totals, count=truth.sum(), **options)
        found.append(all_weights(design))
    assert_exact(*found, 1e-6)  # the cubic is 1e-8 of its total, which has 16 digits


@every_distance
def test_a_redundant_total_is_met_or_named(rng, options):
    data = gamma_data(rng)
    design = clustered(data | {"twice": 2 * data["x"] + 1})
    assert_exact(
        figures(design.calibrate({"x": 2100, "twice": 5200}, count=1000, **options)),
        figures(design.calibrate({"x": 2100}, count=1000, **options)),
    )
    with pytest.raises(fb.InputError, match="the total of 'twice' cannot be met"):
        figures(design.calibrate({"x": 2100, "twice": 5201}, count=1000, **options))


def test_rounding_noise_is_not_calibrated_to(rng):
    data = gamma_data(rng)
    design = clustered(data | {"copy": data["x"].astype(np.float32)})
    with pytest.raises(fb.InputError, match="the total of 'copy' cannot be met"):
        figures(design.calibrate({"x": 2100, "copy": 2101}, count=1000))


@every_distance
def test_a_replicate_names_the_total_that_it_misses(rng, options):
    data = gamma_data(rng)
    design = clustered(data | {"rare": (data["psu"] == 3) * data["x"]})
    totals = {"x": 2100, "rare": 5 * data["x"][3::20].sum()}
    with pytest.warns(fb.ResamplingWarning, match=r"'rare' cannot be met.* in replicate 4\."):
        fb.estimate(design.calibrate(totals, count=1000, **options), MEAN, fb.Jackknife())


@every_distance
@pytest.mark.parametrize("count", [None, 1000])
def test_extreme_scales(rng, options, count):
    data = gamma_data(rng)

    def at(of_x, of_weights, of_totals, method):
        design = clustered(data | {"x": data["x"] * of_x, "w": data["w"] * of_weights})
        totals, size = {"x": 2100 * of_x * of_totals}, count and count * of_totals
        return figures(design.calibrate(totals, count=size, **options), MEAN, method)

    scales = [(x, w, w) for x in (1e-100, 1e100) for w in (1e-100, 1e100)]
    if count and "bounds" not in options:
        scales += [(1, 1e100, 1), (1, 1e-100, 1)]
    for method in (fb.Jackknife(), fb.Linearization()):
        for scale in scales:
            assert_exact(at(*scale, method), at(1, 1, 1, method), 1e-9)


def test_rounded_margins(rng):
    design = survey(survey_data(rng))
    totals = {"a": {0: 3000, 1: 3194}, "d": {0: 3100, 1: 3095}}
    with pytest.raises(fb.InputError, match=r"6194; d: 6195.*rescale=True \(--rescale\)"):
        design.rake(totals)
    counts = figures(design.rake(totals, rescale=True), fb.Total("d"))
    assert counts[0] == pytest.approx(3095 * 6194 / 6195, 1e-12)
    counts = figures(design.calibrate(totals, count=100, rescale=True), fb.Total("a"))
    assert counts[0] == pytest.approx(3194 * 100 / 6194, 1e-12)


@pytest.mark.parametrize("spell", [float, np.float32, str])
def test_a_post_stratum_in_four_bytes(spell):
    design = fb.Survey({"cell": np.float32([1.1, 1.1, 2.2, 2.2]), "y": [1, 3, 4, 8]})
    assert figures(design.poststratify({"cell": {spell(1.1): 30, spell(2.2): 10}}))[0] == 3


@pytest.mark.parametrize("seed", range(60))
def test_totals_are_met_or_the_miss_is_told(seed):
    rng = np.random.default_rng(seed)
    data = survey_data(rng, rows=(2, 12))
    n, w = len(data["w"]), data["w"]
    data |= {
        "far": 10.0 ** rng.integers(9) + data["x"],
        "square": data["x"] ** 2 * 10.0 ** rng.integers(-50, 50),
        "sum": data["x"] + data["a"],
        "rare": (np.arange(n) < 2) * 1.0,
        "fine": np.unique(rng.integers(rng.integers(2, 25), size=n), return_inverse=True)[1],
    }
    w *= rng.random(n) > 0.05
    truth = w * rng.lognormal(0, rng.choice([0.1, 0.7]), n)
    labels = [name for name in ("a", "b", "fine") if rng.random() < 0.6]
    numbers = [name for name in ("x", "far", "square", "sum", "rare") if rng.random() < 0.3]
    totals = {name: dict(enumerate(np.bincount(data[name], truth))) for name in labels}
    totals |= {name: data[name] @ truth * rng.choice([1, 1, 1.001]) for name in numbers}
    design = survey(data).calibrate(totals, count=truth.sum(), **DISTANCES[seed % 3])
    method = fb.RaoWuBootstrap(20) if seed % 2 else fb.Jackknife()
    try:
        weights = all_weights(design, method)
    except fb.InputError as error:
        assert "cannot be met" in str(error) or "Replicates fail" in str(error)
        return
    assert_exact(weights.sum(axis=0) / truth.sum(), 1.0, 1e-7)
    for name in labels:
        for level, count in totals[name].items():
            np.testing.assert_allclose(weights[data[name] == level].sum(axis=0), count, 1e-7, 1e-9)
    for name in numbers:
        assert abs(data[name] @ weights - totals[name]).max() <= 1e-7 * abs(data[name]) @ truth
    result = quietly(fb.estimate, design, MEAN, method, rng=1, threads=1)
    assert np.isnan(result.replicates).sum() == result.n_replicates + 1 - weights.shape[1]


@pytest.mark.parametrize(
    "agreement", [0.0, 0.97]
)  # the second is too slow for proportional fitting
def test_raking_equals_naive_proportional_fitting(rng, agreement):
    data = survey_data(rng, n_strata=12, rows=(30, 40))
    data["d"] = np.where(rng.random(len(data["a"])) < agreement, data["a"], data["d"])
    data["fine"] = np.arange(len(data["a"])) % 30
    totals = margins(data, "a", "fine", "d")
    weights = all_weights(survey(data))
    for _ in range(600):
        for name, counts in totals.items():
            sums = np.eye(len(counts))[data[name]].T @ weights
            weights *= (np.array([*counts.values()])[:, None] / sums)[data[name]]
    assert_exact(all_weights(survey(data).rake(totals)), weights, 1e-9)


@pytest.mark.parametrize("large_table", [0, np.inf])
@pytest.mark.parametrize("method", [fb.Jackknife(), fb.RaoWuBootstrap(10)])
def test_cross_products_by_rows_and_by_units(rng, monkeypatch, large_table, method):
    monkeypatch.setattr("fastboot.engine.adjusted.basis.LARGE_TABLE", large_table)
    monkeypatch.setattr("fastboot.engine.adjusted.basis.AT_A_TIME", 2000)
    data = survey_data(rng, n_strata=8)
    x = np.c_[np.eye(3)[data["b"]], rng.gamma(3, size=(len(data["w"]), 6))]
    goal = x.T @ (data["w"] * rng.uniform(0.8, 1.3, len(x)))
    data |= {f"x{k}": x[:, k] for k in range(3, 9)}
    totals = {"b": dict(enumerate(goal[:3]))} | {f"x{k}": goal[k] for k in range(3, 9)}
    wanted = [
        w * (1 + x @ np.linalg.solve(x.T * w @ x, goal - w @ x))
        for w in all_weights(survey(data), method).T
    ]
    assert_exact(all_weights(survey(data).calibrate(totals), method).T, wanted, 1e-9)


@pytest.mark.parametrize("strata", [None, "h"])
def test_a_jackknife_of_rows_updates_single_post_strata(rng, monkeypatch, fast_paths, strata):
    data = survey_data(rng)
    n = len(data["w"])
    data |= {"cell": np.minimum(np.arange(n), 1 + np.arange(n) % 20), "N": np.full(n, 500)}
    data["d"][9], data["w"][30], data["y"][40] = 2, 0, np.nan  # a domain of one row, and gaps
    design = fb.Survey(data, weights="w", strata=strata, population_size="N")
    design = design.poststratify(margins(data, "cell"))
    statistics = [fb.Mean("y", by="d", dropna=True), fb.Total("x")]
    plain = quietly(fb.estimate, design, statistics, fb.Jackknife(), threads=1)
    fast_paths("always")
    monkeypatch.setattr(
        _poststrata, "deleted_row_totals", spy := Mock(wraps=_poststrata.deleted_row_totals)
    )
    monkeypatch.setattr("fastboot.driver.blind_spots.is_rounding", lambda v, _: v < 0)
    found = quietly(fb.estimate, design, statistics, fb.Jackknife(), threads=1)
    assert_exact(found.replicates, plain.replicates)
    assert spy.called and found.warnings == plain.warnings
    assert found.n_failed.tolist() == [1, 1, 2, 1]


@pytest.mark.parametrize("kind", ["robust", "customary"])
@pytest.mark.parametrize("step", ["poststratify", "rake", "calibrate"])
def test_many_linearised_domains_equal_those_taken_one_by_one(rng, fast_paths, step, kind):
    data = survey_data(rng, n_strata=8)
    data["area"] = np.where(data["b"] == 0, 0, 1 + np.arange(len(data["b"])) % 17)
    data["h"][(data["h"] == 0) & (data["psu"] == 0)] = 99  # a lonely PSU
    data |= {
        "one": np.ones(len(data["b"])),
        "row": np.arange(len(data["b"])),
        "M": data["N"] * 0 + 50,
    }
    totals = margins(data, "b") if step == "poststratify" else margins(data, "a", "b")
    totals |= {"x": 1.05 * data["x"] @ data["w"]} if step == "calibrate" else {}
    stages = {"psu": ["psu", "row"], "population_size": ["N", "M"], "lonely_psu": "adjust"}
    design = getattr(fb.Survey(data, weights="w", strata="h", **stages), step)(totals)
    request = design, [fb.Mean("y", by="area"), fb.Total(["y", "one"], by="area")]
    found = figures(*request, fb.Linearization(kind))
    fast_paths("never")
    assert_exact(found, figures(*request, fb.Linearization(kind)), 1e-9)


def test_too_many_cross_products_are_refused(rng):
    data = {f"x{k}": rng.random(60_000) for k in range(60)}
    design = fb.Survey(data).calibrate(dict.fromkeys(data, 30_000))
    with pytest.raises(fb.InputError, match=r"cross-products .* beyond the limit"):
        figures(design, fb.Mean("x0"))


@pytest.mark.parametrize("distance", ["linear", "raking"])
@pytest.mark.parametrize("seed", range(40))
def test_feasible_bounds_are_always_met_with_the_least_distance(distance, seed):
    """Totals made from a clipped factor are feasible, and that factor is the one solution."""
    rng = np.random.default_rng(seed)
    data = {"w": rng.uniform(1, 5, 150), "x": rng.lognormal(size=150), "z": rng.normal(size=150)}
    score = rng.normal(0, 0.3, 3) @ [np.ones(150), data["x"] - 1.6, data["z"]]
    final = data["w"] * np.clip(1 + score if distance == "linear" else np.exp(score), 0.6, 1.5)
    totals = {name: final @ data[name] for name in "xz"}
    design = fb.Survey(data, weights="w")
    design = design.calibrate(totals, count=final.sum(), distance=distance, bounds=(0.6, 1.5))
    found = quietly(fb.replicate_weights, design, fb.RaoWuBootstrap(2), rng=1)
    assert_exact(found.full_weights, final, 1e-7)
