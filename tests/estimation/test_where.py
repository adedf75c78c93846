import numpy as np
import pytest

import fastboot as fb
from tests.helpers import assert_exact, margins, quietly, survey, survey_data, two_phase_data

STATISTICS = [
    fb.Mean("y"),
    fb.Total("y"),
    fb.Variance("y"),
    fb.Ratio("y", "x"),
    fb.Quantile("y", 0.5),
    fb.LowIncomeProportion("y"),
    fb.Regression("y", "x"),
    fb.Count(),
    fb.PairTotal("y", lambda a, b: abs(a - b)),
    fb.Custom(lambda y, w: y @ w / w.sum(), "y"),
]


def assert_is_a_domain(design, statistic, method):
    found = quietly(fb.estimate, design.where("d"), statistic, method, rng=1)
    wanted = quietly(fb.estimate, design, statistic._changed(by=("d",)), method, rng=1)
    for name in ("estimate", "se", "n"):
        assert_exact(getattr(found, name), getattr(wanted, name)[1::2], 1e-9)


@pytest.mark.parametrize("statistic", STATISTICS, ids=lambda each: type(each).__name__)
def test_a_subpopulation_is_a_domain(statistic, rng):
    data = survey_data(rng)
    assert_is_a_domain(survey(data), statistic, fb.RaoWuBootstrap(20))
    if not isinstance(statistic, fb.PairTotal):
        assert_is_a_domain(survey(data).rake(margins(data, "a", "b")), statistic, fb.Jackknife())


@pytest.mark.parametrize(
    "statistic",
    [
        fb.Mean("y"),
        fb.Mean("y", model=fb.LinearModel("x")),
        fb.Total("y", model=fb.RatioModel("x")),
        fb.Mean("high", model=fb.LogisticModel("z")),
        fb.Variance("y", model=fb.LinearModel("x")),
        fb.CDF("y", 2, model=fb.LogisticModel("x")),
        fb.Quantile("y", 0.5, model=fb.LinearModel("x")),
    ],
    ids=repr,
)
def test_in_two_phases(statistic, rng):
    data = two_phase_data(rng)
    design = fb.TwoPhase(data | {"high": data["y"] > 2}, phase2="in2")
    assert_is_a_domain(design, statistic, fb.MeanAdjustedBootstrap(20))
    assert_is_a_domain(design, statistic, fb.Woodruff(fb.Jackknife()))


def test_with_imputation_and_supplied_weights(rng):
    data = survey_data(rng)
    data |= {f"r{k}": data["w"] * rng.uniform(0.5, 1.5, len(data["w"])) for k in range(8)}
    supplied = fb.ReplicateWeights(data, weights="w", replicates=r"r\d", scale=1)
    assert_is_a_domain(supplied, fb.Mean("y"), None)
    data["y"] = np.where(data["x"] > 1.5, np.nan, data["y"])
    imputed = survey(data, population_size="N").impute("y")
    assert_is_a_domain(imputed, fb.Mean("y"), fb.Linearization())


def test_values_may_be_missing_outside_and_absent_domains_are_left_out(rng):
    data = survey_data(rng, rows=(20, 30))
    gappy = data | {name: np.where(data["b"] == 0, np.nan, data[name]) for name in "yad"}
    asked = [fb.Mean("y", by=["b", "a"]), fb.Share("a"), fb.Regression("y", "x")]
    found, wanted = (
        fb.estimate(survey(each).where({"b": [1, 2]}).where("d"), asked) for each in (gappy, data)
    )
    assert found.labels[:4] == [f"mean(y) | b={b}, a={a}" for b in (1, 2) for a in (0, 1)]
    assert_exact([found.estimate, found.se], [wanted.estimate, wanted.se])
    at_once = fb.estimate(survey(gappy).where({"d": 1, "b": range(1, 9)}), asked)
    assert_exact(at_once.se, wanted.se)
    assert_exact(fb.estimate(survey(gappy).where("d", dropna=True), asked).se, wanted.se)
    with pytest.raises(fb.InputError, match="'d' is missing in row.*dropna"):
        survey(gappy).where("d")


def test_a_nonrespondent_needs_no_answer_to_the_condition(rng):
    data = survey_data(rng)
    gappy = data | {name: np.where(data["a"], data[name], np.nan) for name in "yd"}
    design = survey(gappy).adjust_nonresponse("a")
    assert_is_a_domain(design, fb.Mean("y"), fb.Jackknife())


def test_a_predictor_has_only_the_levels_inside(rng):
    data = survey_data(rng)
    design = survey(data | {"g": np.array(["p", "q", "r"])[data["b"]]}).where({"g": ["q", "r"]})
    slope = fb.estimate(design, fb.Regression("y", "g"))
    gap = fb.estimate(design, fb.Mean("y", by="g")).contrast([-1, 1])
    assert_exact([slope.estimate[1:], slope.se[1:]], [gap.estimate, gap.se])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: d.where("b"), "must be 0 or 1"),
        (lambda d: d.where({"b": 7}), "no level 7. Its levels are 0, 1, 2"),
        (lambda d: d.where({"b": 0}).where({"b": 1}), "No row"),
        (lambda d: d.where(3), "must be a 0/1 column"),
        (lambda d: d.where("a").poststratify({"d": {0: 9, 1: 9}}), "Adjust first"),
        (lambda d: fb.replicate_weights(d.where("a")), "subpopulation"),
    ],
)
def test_refusals(call, message, rng):
    with pytest.raises(fb.InputError, match=message):
        call(survey(survey_data(rng)))


def test_repr():
    design = fb.Survey({"a": [0, 1, 1]}).where({"a": 1})
    assert repr(design) == "Survey(<3 rows>).where({'a': 1})"
