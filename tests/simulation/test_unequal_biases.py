"""Relative biases, in percent, on public populations that are drawn without replacement."""

import numpy as np
import pytest

import fastboot as fb
from tests.helpers import quietly

pytestmark = pytest.mark.slow


def biases(population, plan, y, methods, runs=20_000):
    study = quietly(
        fb.simulate, population, plan, fb.Total(y), methods, runs=runs, rng=1, threads=1
    )
    return study.summary().select("relative_bias", "relative_bias_se").to_numpy().T


def assert_near(found, expected, their_error=1.5):
    bias, error = found
    assert (abs(bias - expected) < 3 * np.hypot(error, their_error)).all(), found


@pytest.mark.parametrize(
    ("draw", "n", "expected"),
    [
        ("sampford", 40, -0.2),
        ("sampford", 10, 2.3),
        ("systematic", 40, 73),
        ("pivotal", 40, 46),
        ("poisson", 40, 0),
    ],
)
def test_devilles_form_needs_a_well_mixed_design(reference_data, draw, n, expected):
    plan = fb.SurveyPlan(n, size="P75", draw=draw)
    found = biases(reference_data("mu284_population.csv"), plan, "RMT85", fb.Jackknife())
    assert_near(found, expected)


@pytest.mark.parametrize(("by", "expected"), [("meals", [5, 12, 244]), ("api99", [-13, 67, 1684])])
def test_successive_differences_on_sorted_schools(reference_data, by, expected):
    schools = reference_data("apipop.csv").drop_nulls("enroll")
    key, y = schools[by].to_numpy(), schools["api00"].to_numpy()

    def frame(rng):
        """One order of the ties has only some 30 samples, whose variance is largely luck."""
        return {"y": y[np.argsort(key + rng.random(len(y)))], "one": np.ones(len(y))}

    methods = [fb.SuccessiveDifference(), fb.SuccessiveDifference(circular=True), fb.Jackknife()]
    found = biases(frame, fb.SurveyPlan(200, size="one", draw="systematic"), "y", methods, 4000)
    assert_near(found, expected, 4 * (1 + np.array(expected) / 100))


@pytest.mark.parametrize("n", [30, 200])
@pytest.mark.parametrize("trend", [0, 1])
def test_successive_differences_under_unequal_probabilities(n, trend):
    """Over frames with no order or a smooth one, and with certainty units at the larger size."""

    def frame(rng):
        size = rng.lognormal(0, 0.6, 600)
        return {
            "size": size,
            "y": size * (5 + trend * np.linspace(0, 1, 600) + rng.normal(size=600)),
        }

    plan = fb.SurveyPlan(n, size="size", draw="systematic")
    assert_near(biases(frame, plan, "y", [None, fb.Linearization()], 6000), 0, 1)


def test_repairing_a_systematic_samples_joint_probabilities(reference_data):
    """Exact: the start decides the sample, and changes it only where it meets a unit's edge."""
    towns, n = reference_data("mu284_population.csv"), 40
    size, y = towns["P75"].to_numpy(), towns["RMT85"].to_numpy()
    p = n * size / size.sum()
    while p.max() > 1:
        p = np.where(p >= 1, 1.0, size * (n - (p >= 1).sum()) / size[p < 1].sum())
    edges = p.cumsum()
    cuts = np.unique(np.r_[0, (edges % 1).round(9), 1])
    chance, starts = np.diff(cuts), (cuts[:-1] + cuts[1:]) / 2
    drawn = np.zeros((len(starts), len(p)), bool)
    np.put_along_axis(drawn, np.searchsorted(edges, starts[:, None] + np.arange(n)), True, 1)
    joint = (drawn.T * chance) @ drawn

    def variance(rows):
        data, given = {"y": y[rows], "p": p[rows]}, joint[np.ix_(rows, rows)]
        design = fb.Survey(data, probability="p", sampling="pps", joint=given)
        result = quietly(fb.estimate, design, fb.Total("y"), fb.FayReplication(repair=True))
        # In a fifth of the samples the repair leaves nothing, and that SE of 0 is withheld.
        is_withheld = any("would give 0 whatever the data" in each for each in result.warnings)
        return 0.0 if is_withheld else result.se.item() ** 2

    truth = chance @ (drawn @ (y / p) - y.sum()) ** 2
    assert_near((100 * (chance @ [*map(variance, drawn)] / truth - 1), 0), 45)
