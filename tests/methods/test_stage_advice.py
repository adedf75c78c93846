"""What a method says of a design that it cannot honour, and whether its advice works."""

import json
import warnings

import numpy as np
import polars as pl
import pytest

import fastboot as fb
from tests.helpers import assert_exact, quietly

ROWS = np.arange(48)
DATA = {
    "y": np.random.default_rng(1).gamma(2, size=48),
    "h": ROWS // 24,
    "c": ROWS // 4,
    "d": ROWS // 2,
    "p": 0.2 + ROWS // 4 / 20,
    "N": np.full(48, 10),
    "two": np.full(48, 2),
    "M": np.full(48, 9),
    "in2": ROWS % 4 > 0,
}
TOTAL = fb.Total("y")
TWO = {"strata": "h", "psu": "c", "population_size": ["N", "M"]}
PPS = {"strata": "h", "psu": "c", "probability": "p", "sampling": "pps"}
POISSON = PPS | {"sampling": "poisson"}
P = DATA["p"][::4]
REPULSION = 1 - 0.05 * np.equal.outer(*[DATA["h"][::4]] * 2)  # as a fixed size brings about
JOINT = PPS | {"joint": np.where(np.eye(12), P, np.outer(P, P) * REPULSION)}


def silently(design, method=None, statistic=TOTAL):
    with warnings.catch_warnings(action="error"):
        return fb.estimate(design, statistic, method, rng=1)


@pytest.mark.parametrize(
    ("design", "method"),
    [
        (fb.Survey(DATA, **PPS), fb.BernoulliBootstrap(9)),
        (fb.Survey(DATA, **PPS), fb.Jackknife(groups=3)),
        (fb.Survey(DATA | {"p": np.minimum(DATA["p"] * 2, 1)}, **PPS | {"strata": None}), fb.BRR()),
        (fb.Survey(DATA, **POISSON), fb.BRR()),
        (fb.Survey(DATA, **POISSON), fb.Woodruff(fb.BernoulliBootstrap(9))),
        (fb.Survey(DATA, **JOINT), fb.RaoWuBootstrap(9)),
        (fb.TwoPhase(DATA, phase2="in2", **PPS), fb.LeeKimJackknife()),
        (fb.TwoPhase(DATA, phase2="in2", **POISSON), fb.MeanAdjustedBootstrap(9)),
        (fb.TwoPhase(DATA, phase2="in2", **POISSON), fb.Linearization("v1")),
    ],
    ids=repr,
)
def test_an_untaught_method_is_refused(design, method):
    with pytest.raises(fb.InputError, match="does not suit .* Use "):
        fb.estimate(design, TOTAL, method)
    if not isinstance(method, fb.Woodruff | fb.Linearization):
        with pytest.raises(fb.InputError, match="does not suit .* Use "):
            fb.replicate_weights(design, method)


@pytest.mark.parametrize("declared", [PPS, POISSON, TWO], ids=["pps", "poisson", "two stages"])
def test_the_default_covers_the_design(declared):
    for design in (fb.Survey(DATA, **declared), fb.TwoPhase(DATA, phase2="in2", **declared)):
        assert silently(design).se > 0
        assert silently(design, None, fb.Quantile("y", 0.5)).se > 0


def test_ignoring_the_order_is_a_warning():
    design = fb.Survey(DATA, order="c", population_size=480)
    with pytest.warns(fb.ResamplingWarning, match="ignores the order"):
        fb.estimate(design, TOTAL, fb.RaoWuBootstrap(9))
    with pytest.warns(fb.ResamplingWarning, match="ignores the order"):
        fb.replicate_weights(design, fb.Jackknife())


@pytest.mark.parametrize(
    "declared",
    [TWO, {"strata": "h", "psu": ["c", "d"], "population_size": ["N", "two", "M"]}],
    ids=["the second", "only the third"],
)
def test_an_unseen_stage_is_a_warning(declared):
    design = fb.Survey(DATA, **declared)
    first = fb.Jackknife(stages="first"), fb.RaoWuBootstrap(9, stages="first")
    for method in first:
        assert "only the first stage" in "".join(
            quietly(fb.estimate, design, TOTAL, method).warnings
        )
    assert_exact(
        silently(design, fb.Jackknife(stages="all")).se, silently(design, fb.Linearization()).se
    )


def test_a_lonely_later_unit_stops_the_default_only_where_it_matters():
    data = {name: values[3:] for name, values in DATA.items()}
    with pytest.raises(fb.InputError, match=r"lonely_psu policy.*stages='first'"):
        fb.estimate(fb.Survey(data, **TWO), TOTAL)
    first = quietly(fb.estimate, fb.Survey(data, **TWO), TOTAL, fb.Jackknife(stages="first"))
    for policy in ("certainty", "remove", "average", "adjust"):
        design = fb.Survey(data, **TWO, lonely_psu=policy)
        assert quietly(fb.estimate, design, TOTAL).se > first.se
    assert silently(fb.Survey(data | {"N": data["N"] * 100}, **TWO)).method.stages == "first"


@pytest.mark.parametrize("declared", [PPS, POISSON], ids=["pps", "poisson"])
def test_no_correction_under_unequal_probabilities(declared):
    z = np.bincount(DATA["c"], DATA["y"] / DATA["p"]).reshape(2, 6)
    with pytest.warns(fb.ResamplingWarning, match="ignores the sampling fraction"):
        found = fb.estimate(fb.Survey(DATA, **declared), TOTAL, fb.Jackknife(fpc="none"))
    assert_exact(found.se**2, 6 * z.var(axis=1, ddof=1).sum() if declared is PPS else (z**2).sum())


def test_a_users_own_methods_get_the_probabilities():
    def signs(key, probability, out):
        out[:] = 1 + np.sqrt(1 - probability)

    design = fb.Survey(DATA, **POISSON)
    own = fb.CustomVariance(lambda z, probability: (1 - probability) @ z**2)
    assert_exact(silently(design, own).se, silently(design).se)
    found = fb.replicate_weights(design, fb.CustomBootstrap(signs, 2), rng=1)
    assert_exact(found.weights[:, 0], (1 + np.sqrt(1 - DATA["p"])) / DATA["p"])


def test_weights_are_not_guessed_from_too_few_stages(reference_data):
    data, psu = reference_data("mu284.csv"), ["id1", "id2"]
    with pytest.raises(fb.InputError, match="Give weights, or a population size"):
        fb.Survey(data, psu=psu, population_size="n1")
    weighted = data.with_columns(w=pl.col("n1") / 5 * pl.col("n2") / 3)
    for design in (
        fb.Survey(data, psu=psu, population_size=["n1", "n2"]),
        fb.Survey(weighted, psu=psu, population_size="n1", weights="w"),
    ):
        assert_exact(fb.estimate(design, fb.Total("y1")).estimate, 15_080)


def test_a_psu_left_lonely_by_deleting_rows_is_sent_to_domains():
    is_kept = (DATA["h"] == 0) | (DATA["c"] == 6)
    kept = {name: values[is_kept] for name, values in DATA.items()}
    with pytest.raises(fb.InputError, match=r"as a domain, with by\. Otherwise merge.*lonely_psu"):
        fb.estimate(fb.Survey(kept, strata="h", psu="c"), TOTAL)
    design = fb.Survey(DATA | {"kept": is_kept, "part": DATA["y"] * is_kept}, strata="h", psu="c")
    domain = quietly(fb.estimate, design, fb.Total("y", by="kept")).se[1]
    assert_exact(domain, silently(design, None, fb.Total("part")).se)
    assert silently(fb.Survey(kept, psu="c")).se > 0
    assert silently(fb.Survey(kept, strata="h", psu="c", lonely_psu="average")).se > 0


@pytest.mark.parametrize(("method", "se"), [(fb.Jackknife(), 75.9), (fb.Linearization(), 93.0)])
def test_a_certainty_stratum_does_not_dilute_the_average(method, se):
    """R gives 70.3 and 80.5, and these figures only once the stratum that adds nothing is gone."""
    data = {
        "y": [1, 5, 9, 6, 2, 4, 7, 3],
        "h": [1, 1, 1, 3, 2, 2, 2, 2],
        "N": [30] * 3 + [10] + [4] * 4,
    }
    for rows in (8, 4):
        part = {name: values[:rows] for name, values in data.items()}
        design = fb.Survey(part, strata="h", population_size="N", lonely_psu="average")
        assert fb.estimate(design, TOTAL, method).se.round(1) == se


def test_from_the_command_line(command, tmp_path):
    path, out = tmp_path / "sample.csv", tmp_path / "weights.parquet"
    pl.DataFrame(DATA).write_csv(path)
    flags = ["--strata", "h", "--psu", "c", "--probability", "p", "--sampling", "pps"]
    both = [*flags, "--population-size", "-", "--population-size", "M"]
    design = fb.Survey(DATA, **PPS, population_size=[None, "M"])

    def se(*arguments):
        status, printed, errors = command(
            "estimate", *arguments, "--total", "y", "--format", "json"
        )
        assert status == 0, errors
        return json.loads(printed)[0]["se"]

    assert_exact(se(path, *both), silently(design).se)
    assert_exact(se(path, *both, "--center", "estimate"), silently(design).se)
    assert se(path, *both, "--stages", "first") < silently(design).se
    bootstrap = ["--method", "rao-wu", "--stages", "all", "--n-replicates", 40, "--seed", 1]
    assert command("weights", path, *both, *bootstrap, "--out", out)[0] == 0
    assert_exact(se(out), silently(design, fb.RaoWuBootstrap(40, stages="all")).se)

    np.savetxt(tmp_path / "joint.csv", JOINT["joint"][:5, :5], delimiter=",")
    for name, message in (("joint.csv", "joint has 5 rows"), ("sample.csv", "with no header")):
        status, _, errors = command(
            "estimate", path, *flags, "--joint", tmp_path / name, "--total", "y"
        )
        assert status == 2
        assert message in errors


def test_from_a_study_file(command, tmp_path):
    pl.DataFrame(DATA).write_csv(tmp_path / "frame.csv")
    (tmp_path / "study.toml").write_text(
        """
        format_version = 1
        seed = 1
        runs = 20
        population = { file = "frame.csv" }
        plan = { type = "SurveyPlan", n=6, psu="c", n_within=2, size="p", draw="sampford" }
        statistics = [{ type = "Total", y = "y" }]
        methods = [{ type = "Jackknife", stages = "all" }, { type = "Linearization" }]
        """
    )
    status, printed, errors = command("simulate", tmp_path / "study.toml", "--format", "json")
    assert status == 0, errors
    assert_exact(*(row["relative_bias"] for row in json.loads(printed)))
