"""Every stage, under any probabilities: against R, and against the variance as a plain matrix."""

import json
from pathlib import Path

import numpy as np
import pytest

import fastboot as fb
from fastboot.designs.design import batch_of
from tests.conftest import REFERENCE
from tests.helpers import assert_exact, quietly
from tests.naive.stages import total_form

ALL = fb.Jackknife(stages="all")
THREE = {"strata": "stratum", "psu": ["cnum", "dnum"], "population_size": ["N1", "N2", "N3"]}
PPS = {"probability": "p", "sampling": "pps"}
R_DESIGNS = {
    "2stage-apiclus2-total": {"psu": "dnum", "population_size": ["fpc1", "fpc2"]},
    "2stage-apiclus2-mean-jackknife": {"psu": "dnum", "population_size": ["fpc1", "fpc2"]},
    "2stage-mu284-total": {"psu": ["id1", "id2"], "population_size": ["n1", "n2"]},
    "3stage-total": THREE,
    "3stage-mean": THREE,
    "3stage-mean-jackknife": THREE,
    "3stage-lonely-district": THREE | {"lonely_psu": "certainty"},
    "3stage-with-replacement-second": THREE | {"sampling": ["srs", "replacement"]},
    "pps-brewer": PPS,
    "pps-deville": PPS,
    "pps-certainty-deville": PPS,
    "pps-certainty-brewer": PPS,
    "pps-2stage-brewer": {"psu": "dnum", "probability": ["p1", "p2"], "sampling": ["pps", "srs"]},
    "poisson-total": {"probability": "p", "sampling": "poisson"},
}


@pytest.mark.parametrize("name", R_DESIGNS)
def test_figures_from_r(name, reference_data):
    reference_data("mu284.csv")
    cases = json.loads((REFERENCE / "schemes.json").read_text())
    case = next(each for each in cases if each["id"] == name)
    data, declared = reference_data(Path(case["data"]).name), R_DESIGNS[name]
    if "lonely" in name:
        data = data.filter(data["lonely"] == 1)
        with pytest.raises(fb.InputError, match="only one of their units"):
            fb.estimate(fb.Survey(data, **THREE), fb.Total("enroll"))
    design = fb.Survey(data, **declared)
    kind = {"total": fb.Total, "mean": fb.Mean}[case["statistic"]["name"]]
    statistic = kind(case["statistic"]["columns"])
    exact = {"linearization": fb.Linearization("brewer" if "brewer" in name else None)}
    for label, method in (exact | {"jackknife": None}).items():
        if label in case["exact_for"]:
            result = fb.estimate(design, statistic, method)
            assert_exact(result.estimate, case["estimate"], case["rtol"])
            assert_exact(result.se, case["se"], case["rtol"])
    if "bootstrap" in case["exact_for"]:
        for kind in (fb.RaoWuBootstrap, fb.BernoulliBootstrap)[: 2 - ("probability" in declared)]:
            result = fb.estimate(design, statistic, kind(100_000, stages="all"), rng=1, threads=1)
            np.testing.assert_allclose(result.se**2, case["bootstrap_variance"], rtol=0.02)


def test_hajek_and_the_counts_of_replicates(reference_data):
    election = fb.Survey(reference_data("election_pps.csv"), **PPS)
    assert_exact(
        fb.estimate(election, fb.Total("Bush"), fb.Linearization("hajek")).se, 2432464.41, 1e-8
    )
    two = fb.Survey(reference_data("apiclus2.csv"), **R_DESIGNS["2stage-apiclus2-total"])
    three = fb.Survey(reference_data("api_3stage.csv"), **THREE)
    assert [len(fb.replicate_weights(each).rscales) for each in (two, three)] == [85, 161]


def random_sample(seed, samplings, least=2):
    """Shuffled rows, with certainty units and whole strata; a stratum has `least` others."""
    rng, rows = np.random.default_rng(seed), []

    def add(above):
        depth = len(above) // 2
        if depth == len(samplings):
            return rows.append(above)
        n = rng.integers(least, 4 + (depth == 0))
        p = rng.uniform(0.05, 0.98, n)
        if samplings[depth] in ("srs", "replacement"):
            p[:] = (
                1
                if rng.random() < 0.2 and samplings[depth] == "srs"
                else n / (n + rng.integers(1, 6))
            )
        elif rng.random() < 0.4:
            p = np.append(p, 1)
        for j in rng.permutation(len(p)):
            add([*above, j, p[j]])

    add([0])
    add([1])
    columns = np.array(rows)[rng.permutation(len(rows))].T
    depths = range(len(samplings))
    data = {
        "h": columns[0],
        "y": rng.gamma(2, size=len(rows)),
        "g": rng.integers(11, size=len(rows)),
    }
    data |= {f"u{k}": columns[1 + 2 * k] for k in depths}
    data |= {f"p{k}": columns[2 + 2 * k] for k in depths}
    declared = {"psu": [f"u{k}" for k in depths], "probability": [f"p{k}" for k in depths]}
    stages = [
        (data[f"u{k}"], data[f"p{k}"] * (kind != "replacement"), kind)
        for k, kind in enumerate(samplings)
    ]
    return data, declared | {"strata": "h", "sampling": samplings}, stages


SAMPLINGS = [
    ["pps"],
    ["poisson"],
    ["srs", "srs"],
    ["pps", "srs"],
    ["srs", "poisson"],
    ["poisson", "pps"],
    ["srs", "replacement", "srs"],
    ["srs", "srs", "srs"],
    ["pps", "pps", "poisson"],
]
every_design = pytest.mark.parametrize("samplings", SAMPLINGS, ids="-".join)


def moves(design, method):
    """Each replicate's multipliers less 1, and the coefficients."""
    found = quietly(fb.replicate_weights, design, method, rng=1, threads=1)
    assert found.weights.min() >= 0
    return found.weights / found.full_weights[:, None] - 1, found.scale * found.rscales


def assert_bootstrap_has(form, design, method):
    """Up to 10,000 covariances, each within 5.5 standard errors: one false alarm in 2,500."""
    moved, coefficients = moves(design, method)
    k = len(coefficients)
    moved = moved * np.sqrt(coefficients * k)
    mean = moved @ moved.T / k
    error = np.sqrt(np.maximum(moved**2 @ (moved**2).T / k - mean**2, 0) / k)
    assert (abs(mean - form) <= 5.5 * error + 1e-4 * abs(form) + 1e-12).all()
    assert (abs(moved.mean(axis=1)) <= 5.5 * moved.std(axis=1) / np.sqrt(k) + 1e-12).all()


@every_design
@pytest.mark.parametrize("seed", range(3))
def test_closed_forms_and_the_jackknife_are_exact(samplings, seed):
    data, declared, stages = random_sample(seed, samplings)
    design = fb.Survey(data, **declared)
    z = data["y"] / np.prod([data[name] for name in declared["probability"]], axis=0)
    inside = np.stack([z, *(z * (data["g"] == g) for g in np.unique(data["g"]))])
    methods = [(form, fb.Linearization(form)) for form in ("deville", "hajek", "brewer")]
    for form, method in [*methods, ("deville", ALL)]:
        matrix = total_form(data["h"], stages, form)
        wanted = np.einsum("gi,ij,gj->g", inside, matrix, inside)
        found = quietly(fb.estimate, design, [fb.Total("y"), fb.Total("y", by="g")], method).se ** 2
        is_given = ~np.isnan(found)
        assert is_given[0]
        np.testing.assert_allclose(found[is_given], wanted[is_given], 1e-9, 1e-12 * wanted[0])
    moved, coefficients = moves(design, ALL)
    np.testing.assert_allclose(moved * coefficients @ moved.T, matrix, atol=1e-12)


@every_design
def test_the_bootstraps_have_the_covariance_of_a_total(samplings):
    data, declared, stages = random_sample(4, samplings)
    design, matrix = fb.Survey(data, **declared), total_form(data["h"], stages)
    assert_bootstrap_has(matrix, design, fb.RaoWuBootstrap(20_000, stages="all"))
    bernoulli = fb.BernoulliBootstrap(20_000, stages="all")
    if {"pps", "poisson"} & set(samplings):
        with pytest.raises(fb.InputError, match="does not suit"):
            fb.estimate(design, fb.Total("y"), bernoulli)
    else:
        assert_bootstrap_has(matrix, design, bernoulli)


@pytest.mark.parametrize(
    "p",
    [[0.1, 0.95, 0.9], [0.3, 0.99], [0.02, 0.05, 0.1, 0.4, 0.5, 1], [0.999] + [1 - 1e-5] * 90],
    ids=["a pair", "only two", "several draws", "many draws of one"],
)
def test_awkward_probabilities(p):
    p, rows = np.array(p), np.arange(len(p))
    matrix = total_form(rows * 0, [(rows, p, "pps")])
    assert_bootstrap_has(matrix, fb.Survey({"p": p}, **PPS), fb.RaoWuBootstrap(20_000))


@pytest.mark.parametrize("samplings", SAMPLINGS[3::4], ids="-".join)
@pytest.mark.parametrize("method", [ALL, fb.RaoWuBootstrap(30, stages="all")], ids=repr)
def test_estimates_use_the_exported_weights(samplings, method):
    """Totals, domains and quantiles each take another path to the multipliers."""
    data, declared, _ = random_sample(5, samplings)
    data["half"] = data["g"] % 2
    plain, y = fb.Survey(data, **declared), data["y"]
    design = plain.poststratify({"half": {0: 300, 1: 200}})
    asked = [fb.Total("y"), fb.Total("y", by="half"), fb.Quantile("y", 0.47)]
    for each in (design, plain):
        w = fb.replicate_weights(each, method, rng=1).weights
        median = [np.quantile(y, 0.47, weights=column, method="inverted_cdf") for column in w.T]
        wanted = [y @ w, y * (1 - data["half"]) @ w, y * data["half"] @ w, median]
        found = quietly(fb.estimate, each, asked, method, rng=1).replicates
        assert_exact(
            found.reshape(-1, 4).T if found.shape[-1] == 4 else found, np.array(wanted), 1e-9
        )


@pytest.mark.parametrize("samplings", SAMPLINGS[2:4], ids="-".join)
@pytest.mark.parametrize("policy", ["certainty", "adjust", "average"])
def test_lonely_later_units(samplings, policy):
    data, declared, stages = random_sample(8, samplings, least=1)
    design = fb.Survey(data, **declared, lonely_psu=policy)
    first, second = batch_of(design).layout.stages
    assert second.is_lonely.any() and not first.is_lonely.any()
    matrix = total_form(data["h"], stages, lonely_as_poisson=policy == "adjust")
    if policy == "average":
        later = matrix - total_form(data["h"], stages[:1])
        matrix = matrix + later * second.is_lonely.sum() / second.is_varied.sum()
    if policy == "adjust":
        with pytest.warns(fb.ResamplingWarning, match="lonely PSU at zero"):
            fb.estimate(design, fb.Total("y"), ALL)
        with pytest.raises(fb.InputError, match="does not suit"):
            fb.estimate(design, fb.Total("y"), fb.BernoulliBootstrap(9, stages="all"))
    else:
        found = (fb.estimate(design, fb.Total("y"), each).se for each in (ALL, fb.Linearization()))
        assert_exact(*found)
        if "pps" not in samplings:
            assert_bootstrap_has(matrix, design, fb.BernoulliBootstrap(20_000, stages="all"))
    moved, coefficients = moves(design, ALL)
    np.testing.assert_allclose(moved * coefficients @ moved.T, matrix, atol=1e-12)
    assert_bootstrap_has(matrix, design, fb.RaoWuBootstrap(20_000, stages="all"))


@pytest.mark.parametrize("kind", [fb.RaoWuBootstrap, fb.BernoulliBootstrap])
def test_stages_below_one_with_no_correction_change_nothing(kind):
    data, declared, _ = random_sample(1, ["replacement", "srs"])
    design = fb.Survey(data, **declared)
    first, every = (
        fb.estimate(design, fb.Mean("y"), kind(50, stages=s), rng=1) for s in ("first", "all")
    )
    assert first.se == every.se
    assert repr(fb.estimate(design, fb.Mean("y")).method) == "Jackknife()"


def test_an_empty_poisson_subsample_counts_through_a_row_of_no_weight():
    data = {"c": [1, 2, 3], "y": [2.0, 5, 0], "w": [8, 4, 0], "N": [6] * 3, "q": [0.25, 0.5, 1]}
    design = fb.Survey(
        data,
        weights="w",
        psu="c",
        population_size="N",
        probability=[None, "q"],
        sampling=[None, "poisson"],
    )
    wanted = 0.5 * 3 * np.var([16, 20, 0], ddof=1) + 0.5 * (0.75 * 16**2 + 0.5 * 20**2)
    assert_exact(fb.estimate(design, fb.Total("y")).se ** 2, wanted)


@pytest.mark.parametrize("samplings", SAMPLINGS[:6], ids="-".join)
def test_imputation_restores_what_every_stage_omits(samplings):
    """With every row's probability near 1, the variance is almost all that of response."""
    rng, n = np.random.default_rng(3), 400
    y = np.where(rng.random(n) < 0.6, rng.normal(size=n), np.nan)
    data = {"y": y, "c": np.arange(n) // 10, "p": np.full(n, 0.9)}
    design = fb.Survey(
        data,
        psu="c" if len(samplings) > 1 else None,
        probability=["p"] * len(samplings),
        sampling=samplings,
    ).impute("y")
    closed = fb.estimate(design, fb.Mean("y"), fb.Linearization()).se
    assert_exact(fb.estimate(design, fb.Mean("y")).se, closed, 0.02)
    bootstrap = fb.estimate(design, fb.Mean("y"), fb.RaoWuBootstrap(2000, stages="all"), rng=1)
    assert_exact(bootstrap.se, closed, 0.03)
    responded = np.isfinite(y).sum()
    population = n / 0.9 ** len(samplings)
    assert_exact(closed, np.nanstd(y) * np.sqrt(1 / responded - 1 / population), 0.1)


@pytest.mark.parametrize("samplings", SAMPLINGS[:5], ids="-".join)
def test_a_second_phase_under_any_first(samplings):
    data, declared, stages = random_sample(2, samplings)
    rng, n = np.random.default_rng(0), len(data["y"])
    data["q"] = rng.uniform(0.5, 0.9, n)
    data["in2"] = rng.random(n) < data["q"]
    design = fb.TwoPhase(
        data, phase2="in2", phase2_probability="q", phase2_sampling="poisson", **declared
    )
    first = np.prod([data[name] for name in declared["probability"]], axis=0)
    u = data["in2"] * data["y"] / first / data["q"]
    wanted = u @ total_form(data["h"], stages) @ u + (first * (1 - data["q"]) * u**2).sum()
    for method in (ALL, fb.Linearization()):
        assert_exact(fb.estimate(design, fb.Total("y"), method).se ** 2, wanted)


@pytest.mark.parametrize("samplings", SAMPLINGS[3::5], ids="-".join)
@pytest.mark.parametrize("form", ["deville", "brewer"])
def test_a_large_table_has_the_variances_of_its_cells(samplings, form):
    data, declared, _ = random_sample(6, samplings)
    data["g"], data["half"] = np.arange(len(data["y"])) % 9, (data["y"] > 1.6) * 1
    design = fb.Survey(data | {f"is{g}": data["g"] == g for g in range(9)}, **declared)
    table, cells = fb.Share("g", by="half"), fb.Mean([f"is{g}" for g in range(9)], by="half")
    found, wanted = (
        quietly(fb.estimate, design, each, fb.Linearization(form)).se for each in (table, cells)
    )
    assert_exact(found[wanted > 0], wanted[wanted > 0], 1e-8)
