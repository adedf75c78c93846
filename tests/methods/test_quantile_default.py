"""The default for quantiles: Woodruff's limits, with a bootstrap's replicates for those who ask."""

import csv
import pickle

import numpy as np
import pytest

import fastboot as fb
from fastboot.rules import conditions
from tests.helpers import assert_exact, quietly, survey, survey_data

MEDIAN, BOOTSTRAP = fb.Quantile("y", 0.5), fb.RaoWuBootstrap(2000)


def test_a_medians_interval_covers_with_two_equal_units_in_each_stratum(rng):
    stratum = np.repeat(np.arange(32), 500)
    population = {"h": stratum, "y": rng.normal(stratum / 32, 1)}
    plan, methods = fb.SurveyPlan(2, strata="h"), [None, fb.RaoWuBootstrap(100)]
    study = quietly(fb.simulate, population, plan, MEDIAN, methods, runs=4000, rng=1)
    truth = np.quantile(population["y"], 0.5, method="inverted_cdf")
    default, bootstrap = ((study.lower <= truth) & (truth <= study.upper)).mean(axis=(1, 2))
    assert default >= 0.925
    assert bootstrap < 0.9


def test_the_default_is_woodruffs_and_keeps_the_bootstraps_replicates(rng):
    design = survey(survey_data(rng))
    asked = fb.Quantile("y", [0.4, 0.5], by="d")
    found = fb.estimate(design, asked)
    woodruff = fb.estimate(design, asked, fb.Woodruff(fb.Jackknife()))
    assert_exact(
        [found.se, *found.confidence_interval()], [woodruff.se, *woodruff.confidence_interval()]
    )
    assert_exact(found.cov, woodruff.cov)

    bootstrap = fb.estimate(design, asked, BOOTSTRAP, rng=found.seed)
    for result in (pickle.loads(pickle.dumps(found)), found):
        assert result.replicates.shape == (result.n_replicates, 4)
        assert (result.replicates == bootstrap.replicates).all()
        assert (
            result.to_dict(0.9, method="percentile")["ci_lower"]
            == bootstrap.to_dict(0.9, method="percentile")["ci_lower"]
        )
    assert_exact(found.contrast([-1, 1, 0, 0]).replicates, np.diff(bootstrap.replicates[:, :2]))


def test_the_command_line_still_takes_the_bootstraps_flags(command, tmp_path):
    (tmp_path / "a.csv").write_text("y\n" + "\n".join(map(str, range(99))))
    flags = "--median", "y", "--n-replicates", 50, "--interval", "percentile", "--seed", 1
    default, named = (
        command("estimate", tmp_path / "a.csv", *flags, "--format", "csv", *more)[1]
        for more in ((), ("--method", "rao-wu-bootstrap"))
    )
    assert "Woodruff" in default
    assert "Woodruff" not in named
    rows = [next(csv.DictReader(text.splitlines())) for text in (default, named)]
    assert rows[0]["ci_lower"] == rows[1]["ci_lower"]


@pytest.mark.parametrize("rule", ["upper", "school", "hf7"])
def test_a_census_has_its_own_quantile_for_limits(rule):
    design = fb.Survey({"y": [1, 2, 3, 4, 7, 9]}, population_size=6)
    found = fb.estimate(design, fb.Quantile("y", 0.5, rule=rule))
    assert found.se == 0
    assert_exact(found.confidence_interval(), [found.estimate] * 2)


def test_with_many_psus_no_default_passes_over_the_rows_for_each(rng, monkeypatch):
    monkeypatch.setattr(conditions, "MANY_UNITS", 50)
    design = fb.Survey(survey_data(rng))
    for statistic in (fb.Gini("y"), fb.Regression("binary", "x", family="logistic")):
        assert fb.estimate(design, statistic).method == BOOTSTRAP
    assert fb.estimate(design, MEDIAN).method.method == fb.Jackknife()
    assert fb.estimate(design, fb.Regression("y", "x")).method == fb.Jackknife()
    totals = {"x": fb.estimate(design, fb.Total("x")).estimate[0]}
    for distance, method in (("linear", fb.Jackknife()), ("raking", BOOTSTRAP)):
        calibrated = design.calibrate(totals, distance=distance)
        assert fb.estimate(calibrated, fb.Mean("y")).method == method


def test_the_ends_of_the_data_are_limits_only_where_they_cover():
    """Six rows all fall on one side of the median 3.1% of the time, and five rows 6.3%."""
    six, five = (fb.Survey({"y": np.arange(1, n + 1)}) for n in (6, 5))
    assert_exact(quietly(fb.estimate, six, MEDIAN).confidence_interval(), [[1], [6]])
    for asked in (
        (five, MEDIAN),
        (six, MEDIAN, fb.Woodruff(form="survey")),
        (six, fb.Quantile("y", 0.8)),
    ):
        with pytest.warns(fb.ResamplingWarning, match="runs out of data"):
            assert np.isnan(fb.estimate(*asked).confidence_interval()).any()
