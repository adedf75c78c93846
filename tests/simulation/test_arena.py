"""Estimators and engines side by side, through to a paper's table."""

import numpy as np
import polars as pl
import pytest

import fastboot as fb
from tests.cases import CLUSTERS, EVEN, UNEVEN, generated_clusters
from tests.helpers import assert_exact, quietly

MEAN = fb.Mean("y")
CHAINS = {"HT": None, "GREG": fb.Calibrate("x"), "raked": [fb.Rake(["kind", "group"])]}
RESPONSE = {"none": None, "hot deck": fb.Impute("y", how="hotdeck"), "weighted": fb.Nonresponse()}
METHODS = [None, fb.RaoWuBootstrap(20)]


@pytest.fixture(scope="module")
def study():
    plan = fb.SurveyPlan(60, adjust=CHAINS)
    return fb.simulate(
        EVEN, plan, [fb.Total("y"), fb.Mean("y", by="group")], METHODS, runs=50, rng=1
    )


@pytest.mark.parametrize("population", [UNEVEN, generated_clusters])
@pytest.mark.parametrize(("chains", "response"), [(CHAINS, None), (RESPONSE, 0.8)])
def test_chains_equal_studies_of_each_alone(population, chains, response, tmp_path):
    def run(adjust, **options):
        plan = fb.SurveyPlan(10, response=response, adjust=adjust, **CLUSTERS)
        asked = [fb.Total("y", dropna=True), fb.Mean("y", by="group", dropna=True)]
        return quietly(
            fb.simulate, population, plan, asked, METHODS, truth_runs=9, rng=1, **options
        )

    run(chains, runs=7, checkpoint=tmp_path)
    together = run(chains, runs=20, checkpoint=tmp_path)
    alone = [run(steps, runs=20) for steps in chains.values()]
    for name in ("estimates", "variances", "lower", "upper", "mse"):
        assert_exact(getattr(together, name), np.concatenate([getattr(x, name) for x in alone], -1))
    assert len(set(together.labels)) == 9
    assert fb.load_study(tmp_path).estimators().equals(together.estimators())
    last = list(chains)[-1]
    assert repr(together.design(3, last)) == repr(alone[-1].design(3))


def test_chains_draw_their_samples_once():
    calls = []

    def rows(rng):
        calls.append(1)
        return rng.choice(960, 50, replace=False)

    fb.simulate(
        EVEN, fb.GivenSamples(rows, population_size=960, adjust=CHAINS), MEAN, runs=200, rng=1
    )
    assert 200 <= len(calls) <= 200 + 2 + len(CHAINS)  # with the runs that are tried out


def test_the_table_of_estimators(study):
    errors, table = (study.estimates - study.truth).reshape(50, 3, 3), study.estimators("GREG")
    assert table["estimator"].to_list() == np.repeat(list(CHAINS), 3).tolist()
    assert table["label"].n_unique() == 3
    mse = np.mean(errors**2, axis=0)
    assert_exact(table["mse_ratio"], (mse / mse[1]).ravel())
    assert_exact(table["rmse"], np.sqrt(mse).ravel())
    assert_exact(table["percent_bias"], 100 * errors.mean(axis=0).ravel() / study.truth)
    assert table["mse_ratio_se"][3:6].max() < 1e-12


def test_paired_ses_match_their_spread_over_studies():
    plan = fb.SurveyPlan(100, adjust={"HT": None, "GREG": fb.Calibrate("x")})
    found, n = [], 120
    for seed in range(n):
        each = fb.simulate(EVEN, plan, MEAN, [None, fb.RaoWuBootstrap(10)], runs=400, rng=seed)
        rows = [
            each.differences(x).row(0)[-2:] for x in ("relative_bias", "coverage", "length", "cv")
        ]
        found.append([*rows, each.estimators().row(1)[-2:]])
    values, errors = np.transpose(found)
    ratios = values.std(axis=1, ddof=1) / np.sqrt(np.mean(errors**2, axis=1))
    assert abs(ratios - 1).max() < 3.5 / np.sqrt(2 * n), ratios


def winsorised(y, w):
    return np.minimum(y, 1.2) @ w / w.sum()


def test_a_statistic_as_the_truth():
    rivals = {"plain": MEAN, "winsorised": fb.Custom(winsorised, "y", smooth=True)}
    own, shared, by_name = (
        fb.simulate(EVEN, fb.SurveyPlan(0.5), rivals, runs=20, rng=1, truth=truth)
        for truth in (None, MEAN, {"winsorised": MEAN})
    )
    assert own.labels == list(rivals) and own.truth[1] < own.truth[0]
    assert_exact([shared.truth, by_name.truth], EVEN["y"].mean())
    assert_exact(shared.variances, own.variances)  # so the correction stays
    assert shared.summary()["coverage"][1] == 0 and "truth: Mean('y')" in repr(shared)
    assert shared.estimators().select("estimator", "label").rows() == [
        (x, "mean(y)") for x in rivals
    ]
    for truth, cause in ((fb.Mean("y", by="group"), "outputs"), ({"other": MEAN}, "names 'other'")):
        with pytest.raises(fb.InputError, match=cause):
            fb.simulate(EVEN, fb.SurveyPlan(9), rivals, runs=2, truth=truth)


def test_named_outputs_in_estimate():
    asked = {
        "m": fb.Mean("y", by="group"),
        "q": fb.Quantile("y", [0.25, 0.5]),
        "gap": fb.Mean("y", by="group").contrast([1, -1]),
        "fit": fb.Regression("y", "x"),
    }
    design = fb.Survey(EVEN)
    named, plain = fb.estimate(design, asked), fb.estimate(design, list(asked.values()))
    assert named.labels[:5] == [
        "m | group=0",
        "m | group=1",
        *(f"q: {x}" for x in plain.labels[2:4]),
        "gap",
    ]
    assert_exact([named.estimate, named.se], [plain.estimate, plain.se])
    assert named.wald("x").p == plain.wald("x").p


def test_two_outputs_never_share_a_label():
    twins = fb.simulate(EVEN, fb.SurveyPlan(9), [MEAN, fb.Mean("y", dropna=True)], runs=3, rng=1)
    assert twins.summary()["label"].n_unique() == len(set(twins.labels)) == 2


@pytest.mark.parametrize("population", [UNEVEN, generated_clusters])
def test_an_engine_that_works_from_the_samples(population):
    plan = fb.SurveyPlan(6, n_within=2, **CLUSTERS)
    ours = fb.simulate(population, plan, MEAN, runs=30, rng=1)
    samples = ours.samples()
    assert ours.samples([7, 3]).equals(samples.filter(pl.col("run").is_in([3, 7])))
    assert_exact(samples.filter(run=4)["y"], ours.design(4).data["y"])
    if population is UNEVEN:
        assert_exact(samples["y"], UNEVEN["y"][samples["_row"]])
    declared = {"weights": "_weight", "strata": "stratum", "psu": "_psu", "each": "run"}
    result = fb.estimate(fb.Survey(samples, population_size=["_N", "_N_within"], **declared), MEAN)
    lower, upper = result.confidence_interval()
    both = ours.with_method("limits", result.se**2, lower=lower, upper=upper, seconds=0.5)
    both = both.with_method("no limits", result.se[:, None] ** 2)
    rows = both.summary().drop("label", "method").to_numpy()
    np.testing.assert_allclose(rows[1:], rows[[0, 0]], atol=1e-7)
    assert both.timings()["seconds"][1] == 0.5 and len(ours.method_names) == 1
    with pytest.raises(fb.InputError, match=r"shape \(30, 1\), not \(29,\)"):
        ours.with_method("short", result.se[1:])


def test_one_note_for_a_finding_whatever_its_figure():
    plan = fb.SurveyPlan(10, size="x", draw="sampford", **CLUSTERS)
    notes = fb.simulate(UNEVEN, plan, MEAN, fb.Jackknife(fpc="none"), runs=40, rng=1).notes()
    assert notes["runs"].to_list() == [40] and " to 0." in notes["note"][0]


def test_a_table_keeps_labels_as_text():
    named = {"a_b & 5% | $x^2$ \\": fb.Jackknife(), "[*b*]": fb.Linearization()}
    found = fb.simulate(EVEN, fb.SurveyPlan(30), {"m_1": MEAN}, named, runs=400, rng=1)
    latex, markdown = (found.table(["coverage", "rmse"], format=x) for x in ("latex", "markdown"))
    assert r"a\_b \& 5\% \textbar{} \$x\textasciicircum{}2\$ \textbackslash{} &" in latex
    assert r"a\_b \& 5% \| \$x^2\$ \\ |" in markdown and r"\[\*b\*\]" in markdown
    coverage, se = found.summary().select("coverage", "coverage_se").row(0)
    assert f"{coverage:.1f} ({se:.1f})" in markdown and f"${coverage:.1f}$ ({se:.1f})" in latex
    assert f"{coverage:.3f}" in found.table("coverage", digits=3)
    assert latex.count("\\\\\n") == 4 and "\\toprule" in latex


def test_lines_and_panels():
    conditions = {
        (n, g): {"plan": fb.SurveyPlan(n, strata=g, adjust=CHAINS)}
        for n in (20, 40)
        for g in ("group", "kind")
    }
    grid = fb.simulate_grid(conditions, EVEN, statistics=MEAN, methods=METHODS, runs=9, rng=1)
    figure = grid.plot("rmse", "n", hue="estimator", col="strata")
    assert [len(axes.containers) for axes in figure.axes] == [3, 3]
    figure = grid.plot("coverage", "n", hue="strata", row="method", col="estimator")
    first, second, _, below, *_ = figure.axes
    assert len(figure.axes) == 6 and first.get_ylim() == second.get_ylim()
    assert second.get_ylim()[0] < second.dataLim.y0 <= second.dataLim.y1 < second.get_ylim()[1]
    assert not first.get_shared_y_axes().joined(first, below)
    wanted = grid.summary().filter(strata="group", estimator="HT", method="Jackknife()")["coverage"]
    assert_exact(first.containers[0][0].get_ydata().astype(float), wanted)
    assert len(grid.table("mse_ratio").splitlines()) == 2 + 4 * 3
    assert len(grid[20, "kind"].plot_errors().axes[0].get_xticklabels()) == 3


def test_a_study_file_has_it_all(command, tmp_path):
    (path := tmp_path / "study.toml").write_text("""
        runs = 10
        seed = 1
        population = {example = "clustered"}
        truth = {type = "Mean", y = "y"}
        plan.type = "SurveyPlan"
        plan.n = 50
        plan.adjust = {HT = [], GREG = {type = "Calibrate", x = "x"}}
        statistics = [
            {name = "mean", type = "Mean", y = "y"},
            {name = "median", type = "Quantile", y = "y", p = 0.5},
        ]
        methods = [{type = "Woodruff"}, {type = "RaoWuBootstrap", n_replicates = 20, fpc = "none"}]
    """)
    status, printed, errors = command("simulate", path, "--out", tmp_path / "out")
    assert status == 0 and "truth: Mean('y')" in printed, errors
    names = pl.read_csv(tmp_path / "out" / "estimators.csv")["estimator"].to_list()
    assert names == ["HT, mean", "HT, median", "GREG, mean", "GREG, median"]
    assert {"differences.csv", "table.md", "table.tex", "errors.png"} < {
        x.name for x in (tmp_path / "out").iterdir()
    }
