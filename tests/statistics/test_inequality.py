"""Gini's coefficient, the quintile share ratio, and the poverty rate and gap."""

import numpy as np
import pytest

import fastboot as fb
from fastboot.estimators.ranks import windows
from tests.helpers import assert_exact, margins, quietly, survey, survey_data
from tests.naive import estimators as naive
from tests.naive import ranks


@pytest.fixture
def data(rng):
    data = survey_data(rng, n_strata=6, rows=(30, 50))
    return data | {"y": data["y"] ** 1.5 - 0.3}  # a few are negative


def poverty(y="y", rule="upper", **options):
    return [
        fb.QuintileShareRatio(y, rule=rule, **options),
        fb.LowIncomeProportion(y, share=0.6, strict=True, rule=rule, **options),
        fb.PovertyGap(y, rule=rule, **options),
    ]


@pytest.mark.parametrize("rule", ["upper", "school", "pooled", "hf6", "hf7"])
@pytest.mark.parametrize("reach", [0.1, windows.FIRST_REACH])  # the first misses most windows
@pytest.mark.filterwarnings("ignore:.*overstates the variance of PovertyGap")
def test_every_replicate_against_explicit_weights(data, monkeypatch, rule, reach):
    monkeypatch.setattr(windows, "FIRST_REACH", reach)
    y = data["y"] = (data["y"] * 64).round() / 64
    design, method = survey(data).rake(margins(data, "a", "b")), fb.RaoWuBootstrap(6)
    found = fb.estimate(design, [fb.Gini("y", by="d"), *poverty(rule=rule, by="d")], method, rng=1)
    exported, domains = (
        fb.replicate_weights(design, method, rng=1),
        [data["d"] == 0, data["d"] == 1],
    )
    wanted = [
        [ranks.gini(y, w * inside) for inside in domains]
        + [ranks.share_ratio(y, w * inside, rule) for inside in domains]
        + [each(y, w, inside, rule) for each in (ranks.rate, ranks.gap) for inside in domains]
        for w in (exported.full_weights, *exported.weights.T)
    ]
    assert_exact([found.estimate, *found.replicates], wanted)


@pytest.mark.parametrize("n_domains", [1, 2, 9])
def test_linearisations_follow_their_formulas(data, n_domains):
    data["d"] = np.arange(len(data["y"])) % n_domains
    found = fb.estimate(survey(data), poverty(by="d"), fb.Linearization())
    wanted = [
        [
            naive.closed_form(z * data["w"], data["h"], data["psu"])
            for z in ranks.linearised(data["y"], data["w"], data["d"] == d, "upper")
        ]
        for d in range(n_domains)
    ]
    assert_exact(found.se**2, np.ravel(wanted, "F"))


def test_ginis_linearisation_is_its_derivative(rng):
    data = survey_data(rng, rows=(3, 6))
    y, w, steps = data["y"].round(1) - 0.5, data["w"], 1e-30j * np.eye(len(data["w"]))
    found = fb.estimate(survey(data | {"y": y}), fb.Gini("y", by="d"), fb.Linearization())
    for d, se in enumerate(found.se):
        z = np.array([ranks.gini(y, (w + step) * (data["d"] == d)).imag for step in steps]) / 1e-30
        assert_exact(se**2, naive.closed_form(z * w, data["h"], data["psu"]))


@pytest.mark.parametrize(
    ("name", "asked"),
    [
        ("gini-jkn", [fb.Gini("income"), fb.Gini("income", by="sex")]),
        ("gini-lin", fb.Gini("income")),
        (
            "poverty-jkn",
            sum(map(list, zip(poverty("income"), poverty("income", by="sex"), strict=True)), []),
        ),
    ],
)
def test_against_r(inference_case, name, asked):
    design, method, wanted = inference_case(name)
    found = quietly(fb.estimate, design, asked, method)
    np.testing.assert_allclose([found.estimate, found.se], [wanted["estimate"], wanted["se"]], 1e-8)


def test_defaults_and_the_jackknifes_warning(data):
    assert fb.estimate(survey(data), fb.Gini("y")).method == fb.Jackknife()
    for statistic in poverty():
        wanted = bootstrap = fb.RaoWuBootstrap(2000)
        if isinstance(statistic, fb.PovertyGap):  # of under 1,000 rows
            wanted = fb.Woodruff(fb.Jackknife(), replicates=bootstrap)
        assert fb.estimate(survey(data), statistic).method == wanted
        with pytest.warns(fb.ResamplingWarning, match="is not consistent"):
            fb.estimate(survey(data), statistic, fb.Jackknife())


@pytest.mark.parametrize("n", range(11, 600, 35))
def test_rounding_does_not_move_a_row_that_is_an_interpolated_quintile(rng, n):
    y = np.sort(rng.lognormal(size=n))  # n - 1 is a multiple of 5
    wanted = y[4 * (n // 5) + 1 :].sum() / y[: n // 5 + 1].sum()
    for weight in (1, 0.1, 7 / 3, 100 / 34):
        design = fb.Survey({"y": y, "w": np.full(n, weight)}, weights="w")
        found = fb.estimate(design, fb.QuintileShareRatio("y", rule="hf7"), fb.RaoWuBootstrap(2))
        assert_exact(found.estimate, [wanted])


def test_rounding_does_not_decide_who_is_on_the_line():
    design = fb.Survey({"y": [1, 1.8, 3, 4, 5]})
    asked = [fb.LowIncomeProportion("y", share=0.6, strict=strict) for strict in (False, True)]
    assert quietly(fb.estimate, design, asked, rng=1).estimate.tolist() == [0.4, 0.2]


@pytest.mark.parametrize("method", [fb.RaoWuBootstrap(30), fb.Linearization()], ids=repr)
def test_undefined_domains_leave_the_others_alone(data, method):
    asked = [fb.Gini("y", by="b"), *poverty(by="b")]
    data["y"] = np.choose(data["b"], [data["y"], -abs(data["y"]), 5.0])
    found = quietly(fb.estimate, survey(data), asked, method, rng=1)
    gini, ratio, rate, gap = found.estimate.reshape(4, 3)
    assert np.isnan([gini[1], ratio[1], gap[2]]).all()
    assert (gini[2], rate[1], rate[2]) == (0, 1, 0)
    assert (found.se[::3] > 0).all()


@pytest.mark.parametrize("method", [fb.RaoWuBootstrap(30), fb.Linearization()], ids=repr)
@pytest.mark.filterwarnings("ignore:.*overstates the variance of PovertyGap")
def test_scales_and_weightless_rows_move_nothing(data, method):
    def run(**changed):
        found = fb.estimate(survey(data | changed), [fb.Gini("y"), *poverty(by="d")], method, rng=1)
        return found.estimate, found.se

    data["w"][:40] = 0
    plain = run()
    assert_exact(run(y=np.r_[np.tile([-1e200, 1e200], 20), data["y"][40:]]), plain)
    for scale in (1e-100, 1e100):
        assert_exact(run(w=data["w"] * scale), plain)
        assert_exact(run(y=data["y"] * scale), plain)
        assert_exact(run(y=data["y"] * scale, w=data["w"] * scale), plain)


def test_imputed_columns_are_refused(data):
    data["y"][::7] = np.nan
    for statistic in (fb.Gini("y"), *poverty()):
        with pytest.raises(fb.InputError, match="is imputed"):
            fb.estimate(survey(data).impute("y"), statistic)


@pytest.mark.slow
def test_simulated_biases(rng):
    """Lognormal incomes in 100 PSUs of 10, at two weights. Only Gini's jackknife holds."""
    psu = np.arange(100_000) // 10
    y = np.exp(rng.normal(0, 0.3, 10_000)[psu] + rng.normal(0, 0.6, len(psu)))
    study = quietly(
        fb.simulate,
        {"y": y, "psu": psu, "h": psu < 3777},
        fb.SurveyPlan(50, strata="h", psu="psu"),
        [fb.Gini("y"), *poverty()],
        [fb.Linearization(), fb.RaoWuBootstrap(50), fb.Jackknife()],
        runs=4000,
        rng=1,
    )
    bias = 100 * (study.variances.mean(axis=1) / study.estimates.var(axis=0) - 1)
    # Four standard errors of a variance from 4,000 runs are 9%.
    np.testing.assert_allclose(bias[:2], [[1, 0, -1, 4], [0, 2, 7, 13]], atol=10)
    assert abs(bias[2, 0] - 2) < 10
    # The others' size depends on the population and the weights; their sign must be beyond doubt.
    variances, squares = study.variances[2], (study.estimates - study.estimates.mean(axis=0)) ** 2
    excess = (variances - squares)[:, 1:]
    assert (excess.mean(axis=0) > 4 * excess.std(axis=0) / np.sqrt(len(excess))).all()


@pytest.mark.parametrize("method", [fb.RaoWuBootstrap(30), fb.Linearization()], ids=repr)
@pytest.mark.filterwarnings("ignore:.*overstates the variance of PovertyGap")
def test_a_subpopulation_keeps_the_whole_samples_line(data, method):
    design, asked = survey(data), [fb.Gini("y"), *poverty()]
    part = fb.estimate(design.where({"d": 1}), asked, method, rng=1)
    both = fb.estimate(design, [fb.Gini("y", by="d"), *poverty(by="d")], method, rng=1)
    assert_exact([part.estimate, part.se], [both.estimate[1::2], both.se[1::2]])
    data["y"][np.argmax(data["d"] == 0)] = np.nan
    with pytest.raises(fb.InputError, match="'y' is missing"):
        fb.estimate(survey(data).where({"d": 1}), asked[2], method)
