"""Cox's model, against its formulas written out, R's figures and a simulated truth."""

import numpy as np
import polars as pl
import pytest
from scipy.optimize import root

import fastboot as fb
from tests.helpers import assert_exact, quietly, survey, survey_data, variance_ratio

LINEARISED = fb.Linearization()


def score(b, data, x, w, ties, stratum):
    total, r = np.zeros(len(b)), np.exp(x @ b)
    for s, t in {*zip(stratum, data["t"], strict=True)}:
        at_risk = (stratum == s) & (data["t"] >= t)
        e = at_risk & (data["t"] == t) & (data["e"] == 1)
        for k in range(d := e.sum() if w[e].any() else 0):
            mass = w * r * (at_risk - e * k / d * (ties == "efron"))
            total += w[e] @ (x[e] - mass @ x / mass.sum()) / d
    return total


def naive(data, w, ties="efron", strata=None):
    x, stratum = np.c_[data["x"], data["a"]], data[strata] if strata else 0 * w
    return root(score, np.zeros(2), (data, x, w, ties, stratum), tol=1e-13).x


@pytest.fixture
def data(rng):
    data = survey_data(rng, 3, (2, 4), (8, 14))
    t = rng.exponential(np.exp(-0.5 * data["x"] + 0.4 * data["a"]))
    return data | {"t": np.ceil(4 * t), "e": (rng.random(len(t)) < 0.7) * 1}


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("strata", [None, "d"])
def test_each_replicate_and_each_derivative(data, ties, strata):
    design, model = survey(data), fb.Cox("t", "e", ["x", "a"], ties=ties, strata=strata)
    result, exported = fb.estimate(design, model, fb.Jackknife()), fb.replicate_weights(design)
    assert result.labels == ["cox(t: x)", "cox(t: a)"]
    assert_exact(result.estimate, naive(data, data["w"], ties, strata), 1e-8)
    assert_exact(
        result.replicates, [naive(data, w, ties, strata) for w in exported.weights.T], 1e-8
    )
    found = fb.influence(design, model)
    for row in range(0, len(found), 9):
        step = 1e-4 * data["w"] * (np.arange(len(found)) == row)
        up, down = (naive(data, data["w"] + sign * step, ties, strata) for sign in (1, -1))
        assert_exact(found[row], (up - down) / 2e-4, 1e-5)


def test_domains_are_subpopulations_and_missing_rows_are_left_out(data):
    model, design = fb.Cox("t", "e", "x"), survey(data)
    by = quietly(fb.estimate, design, fb.Cox("t", "e", "x", by="d"), LINEARISED)
    for level in (0, 1):
        gaps = survey(data | {"t": np.where(data["d"] == level, data["t"], np.nan)})
        with pytest.raises(fb.InputError, match="'t' is missing"):
            fb.estimate(gaps, model)
        for asked in (design.where({"d": level}), model), (gaps, model._changed(dropna=True)):
            alone = quietly(fb.estimate, *asked, LINEARISED)
            assert_exact([by.estimate[level], by.se[level]], [*alone.estimate, *alone.se], 1e-8)


def test_only_the_order_of_times_and_the_spread_of_x_matter(data):
    moved = data | {
        "t": (np.log(data["t"]) + 70 * data["w"]) - 70 * data["w"] - 5,
        "x": 1e9 + 1e3 * data["x"],
    }
    plain, found = (fb.estimate(survey(each), fb.Cox("t", "e", "x")) for each in (data, moved))
    assert_exact(1e3 * np.r_[found.estimate, found.se], np.r_[plain.estimate, plain.se], 1e-7)


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (lambda data: {"e": data["e"] + 1}, {}, "'e'.*0"),
        (lambda data: {"e": data["e"] * 0}, {}, "no events"),
        (lambda data: {"e": data["e"] * data["a"]}, {"categorical": "a"}, "separated"),
        (lambda data: {"x": -data["t"] - np.arange(len(data["t"])) / 1e4}, {}, None),
        (lambda data: {}, {"strata": "a"}, "singular"),
        (lambda data: {"t": np.where(data["a"], np.inf, 1)}, {}, "'t'.*infinite"),
    ],
)
def test_what_has_no_fit_says_why(data, change, options, cause):
    data = (
        data | {"t": data["t"] + np.arange(len(data["t"])) / 1e4 * (cause is None)} | change(data)
    )
    with pytest.raises((fb.InputError, fb.ResamplingWarning), match=cause or "singular|separated"):
        fb.estimate(survey(data), fb.Cox("t", "e", ["x", "a"], **options))


def test_the_command_line(data, command, tmp_path):
    pl.DataFrame(data).write_csv(tmp_path / "a.csv")
    flags = "--cox", "t", "e", "x", "a", "--ties", "breslow", "--cox-strata", "d", "--weights", "w"
    status, out, _ = command("estimate", tmp_path / "a.csv", *flags, "--format", "csv")
    assert status == 0
    assert_exact(
        pl.read_csv(out.encode())["estimate"], naive(data, data["w"], "breslow", "d"), 1e-8
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, LINEARISED, fb.Jackknife()], ids=str)
def test_a_case_cohort_variance_is_the_true_one(method):
    def cohort(rng):
        x = rng.normal(size=1500)
        t, kept = rng.exponential(8 * np.exp(-0.5 * x)), np.zeros(1500, bool)
        kept[rng.choice(np.flatnonzero(t >= 1), 250, replace=False)] = True
        return {"x": x, "y": t.clip(0, 1), "e": t < 1, "in2": kept | (t < 1)}

    def design(data):
        return fb.TwoPhase(data, phase2="in2", phase2_strata="e", each="run")

    variance_ratio(cohort, design, fb.Cox("y", "e", "x"), method, runs=1000)


def test_a_second_phase_raked_to_levels_on_the_command_line(data, command, tmp_path):
    data["in2"] = np.arange(len(data["t"])) % 3 > 0
    pl.DataFrame(data).write_csv(tmp_path / "a.csv")
    flags = "--phase2 in2 --calibrate-to-phase1 b --categorical b --distance raking --cox t e x"
    out = command("estimate", tmp_path / "a.csv", *flags.split(), "--format", "csv")[1]
    design = fb.TwoPhase(data, phase2="in2")
    design = design.calibrate_to_phase1("b", categorical="b", distance="raking")
    assert_exact(pl.read_csv(out.encode())["se"], fb.estimate(design, fb.Cox("t", "e", "x")).se)
