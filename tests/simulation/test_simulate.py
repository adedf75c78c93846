import numpy as np
import pytest
from scipy import stats

import fastboot as fb
from tests.cases import ASSISTED, CLUSTERS, EVEN, UNEVEN, generated
from tests.helpers import assert_exact, quietly


@pytest.mark.parametrize(
    "plan",
    [
        fb.SurveyPlan(0.3, strata="stratum"),
        fb.SurveyPlan(15, n_within=2, **CLUSTERS),
        fb.SurveyPlan(15, n_within=3, size="x", **CLUSTERS),
        fb.SurveyPlan(20, size="x"),
    ],
    ids=repr,
)
def test_plans_are_unbiased_for_a_total_and_its_variance(plan):
    row = (
        fb.simulate(UNEVEN, plan, fb.Total("y"), fb.Linearization(), runs=1500, rng=2)
        .summary()
        .row(0, named=True)
    )
    assert row["truth"] == pytest.approx(UNEVEN["y"].sum())
    assert abs(row["bias"]) < 4 * row["bias_se"]
    assert abs(row["relative_bias"]) < 4 * row["relative_bias_se"]


@pytest.fixture(scope="module")
def study():
    methods = {"boot": fb.MeanAdjustedBootstrap(30), "_v0 $x^$": fb.Linearization("v0")}
    ancillary = ["x", fb.Mean("x"), lambda sample: sample["x"].mean()]
    return fb.simulate(
        EVEN,
        fb.TwoPhasePlan(200, 40),
        ASSISTED[0],
        methods,
        runs=400,
        ancillary=ancillary,
        rng=3,
    )


def test_summary_follows_its_definitions(study):
    row = study.summary().row(1, named=True)
    errors = study.estimates[:, 0] - study.truth
    (base, v) = study.variances[..., 0]
    mse, reach = np.mean(errors**2), stats.t.ppf(0.975, 39) * np.sqrt(v)
    wanted = {
        "truth": EVEN["y"].mean(),
        "bias": errors.mean(),
        "bias_se": stats.sem(errors),
        "mse": mse,
        "relative_bias": 100 * (v.mean() / mse - 1),
        "cv": np.sqrt(np.mean((v - mse) ** 2)) / mse,
        "relative_efficiency": np.mean((base - mse) ** 2) / np.mean((v - mse) ** 2),
        "coverage": 100 * np.mean(abs(errors) <= reach),
        "miss_below": 100 * np.mean(errors > reach),
        "miss_above": 100 * np.mean(errors < -reach),
        "length": 2 * reach.mean(),
        "failed_runs": 0,
    }
    assert {name: row[name] for name in wanted} == pytest.approx(wanted)


def test_conditional_summaries(study):
    assert_exact(study.ancillary[:, 0], study.ancillary[:, 2] - study.ancillary[:, 1])
    lowest, row = np.argsort(study.ancillary[:, 0])[:100], study.conditional(4).row(0, named=True)
    assert_exact(row["mse"], np.mean((study.estimates[lowest] - study.truth) ** 2))
    assert_exact(row["mean_variance"], study.variances[0, lowest].mean())
    assert study.conditional(4, on=study.ancillary[:, 0]).equals(study.conditional(4))


def test_plots_draw_labels_verbatim(study, tmp_path):
    for figure in (study.plot_bias(), study.plot_coverage(), study.plot_conditional(4)):
        figure.savefig(tmp_path / "figure.png")  # as mathematics, the second name would not parse
        assert figure.legends[0].get_texts()[-1].get_text() == "_v0 $x^$"


@pytest.mark.parametrize("truth_runs", [None, 300])
def test_monte_carlo_errors_match_the_spread_over_studies(truth_runs):
    repeats, population = 200, {"y": np.random.default_rng(0).normal(size=5000)}
    methods = [fb.Linearization(), fb.RaoWuBootstrap(10)]
    rows = [
        fb.simulate(
            population,
            fb.SurveyPlan(12),
            fb.Mean("y"),
            methods,
            runs=600,
            truth_runs=truth_runs,
            rng=seed,
            threads=1,
        )
        .summary()
        .row(1, named=True)
        for seed in range(repeats)
    ]
    for name in (
        "bias",
        "mse",
        "relative_bias",
        "cv",
        "relative_efficiency",
        "coverage",
        "miss_below",
        "length",
    ):
        values, errors = (np.array([row[key] for row in rows]) for key in (name, f"{name}_se"))
        excess = (values - values.mean()) ** 2 - errors**2
        assert abs(excess.mean()) < 4 * stats.sem(excess), name


def test_a_given_truth_of_generated_populations_means_no_correction():
    finite, model = (
        fb.simulate(generated, fb.SurveyPlan(150), fb.Mean("y"), runs=5, truth=truth, rng=1)
        for truth in (None, 2)
    )
    assert model.truth == 2 != finite.truth
    assert_exact(finite.variances, model.variances / 2)


def test_failed_runs_are_counted_and_explained():
    population = {"y": np.arange(100.0), "rare": np.arange(100) < 8}
    with pytest.warns(fb.ResamplingWarning, match="runs lack an estimate"):
        study = fb.simulate(
            population,
            fb.SurveyPlan(10, adjust=fb.Poststratify("rare")),
            fb.Mean("y"),
            runs=200,
            rng=1,
        )
    plain = fb.simulate(population, fb.SurveyPlan(10), fb.Mean("y"), [], runs=200, rng=1)
    lacking = [not plain.design(run).data["rare"].any() for run in range(200)]
    assert np.isnan(study.estimates[:, 0]).tolist() == lacking
    assert study.notes().row(0) == (
        "",
        "the run failed: the calibration is infeasible, as a post-stratum is empty",
        *[sum(lacking)] * 2,
    )


def test_a_grid_is_its_conditions(study):
    plans = {n: {"plan": fb.TwoPhasePlan(200, n)} for n in (20, 40)}
    grid = fb.simulate_grid(
        plans, EVEN, None, ASSISTED[0], fb.MeanAdjustedBootstrap(30), runs=50, rng=3
    )
    np.testing.assert_array_equal(grid[40].variances[0], study.variances[0, :50])
    assert grid.summary()["condition"].to_list() == ["20", "40"]


@pytest.mark.parametrize(
    ("plan", "options", "message"),
    [
        (fb.SurveyPlan(2000), {}, "the population has 960"),
        (fb.TwoPhasePlan(10, 20), {}, "n2 is larger"),
        (fb.SurveyPlan({0: 2}, strata="stratum"), {}, "no size for 1, 2, 3"),
        (fb.SurveyPlan(1, strata="stratum"), {}, "only one PSU"),
        (fb.SurveyPlan(9, response="x"), {}, "not a probability"),
        (fb.SurveyPlan(9), {"truth": [1, 2]}, "truth has 2"),
        (fb.SurveyPlan(9), {"executor": "tcp://"}, "executor must be"),
        ("srs", {}, "plan must be"),
    ],
)
def test_mistakes_are_named(plan, options, message):
    with pytest.raises(fb.InputError, match=message):
        fb.simulate(EVEN, plan, fb.Mean("y"), runs=5, **options)


def test_a_run_with_no_respondent_is_only_a_failed_run():
    study = quietly(
        fb.simulate,
        UNEVEN,
        fb.SurveyPlan(2, psu="cluster", response=0.1),
        fb.Mean("y", dropna=True),
        runs=60,
        rng=1,
    )
    assert 0 < np.isnan(study.estimates).sum() < 60


def test_a_generator_of_methods_serves_every_condition():
    conditions = {n: {"plan": fb.SurveyPlan(n)} for n in (5, 9)}
    methods = (fb.RaoWuBootstrap(k) for k in (10, 20))
    grid = fb.simulate_grid(conditions, {"y": np.arange(30)}, None, fb.Mean("y"), methods, runs=3)
    assert [len(study.method_names) for study in grid.values()] == [2, 2]
