"""Plans that draw by size, without replacement."""

import numpy as np
import pytest

import fastboot as fb
from fastboot.designs.design import batch_of
from fastboot.simulation.plans.unequal import FIXED_SIZE
from tests.cases import CLUSTERS, UNEVEN, generated_clusters
from tests.helpers import assert_exact, quietly


def study_of(population, plan, runs, statistic=None, **options):
    statistic = statistic or fb.Total("y")
    return quietly(fb.simulate, population, plan, statistic, runs=runs, rng=1, threads=1, **options)


@pytest.mark.parametrize("draw", [*FIXED_SIZE, "poisson"])
@pytest.mark.parametrize("population", [UNEVEN, generated_clusters], ids=["fixed", "generated"])
def test_totals_are_unbiased_and_runs_declare_their_designs(population, draw):
    plan = fb.SurveyPlan(3, n_within=2, size="x", draw=draw, **CLUSTERS)
    study = study_of(population, plan, 600)
    errors = study.estimates - study._records["runs"].arrays["truths"]
    assert abs(errors.mean()) < 4 * errors.std() / np.sqrt(600)
    for run in range(3):
        design = study.design(run)
        assert design.sampling == ("poisson" if draw == "poisson" else "pps",)
        result = quietly(fb.estimate, design, fb.Total("y"))
        assert_exact(result.estimate, study.estimates[run], 1e-9)


def test_poisson_samples_may_miss_strata_or_be_empty():
    frame = {"y": np.arange(1.0, 13), "one": np.ones(12), "h": np.repeat(list("abc"), 4)}
    study = study_of(frame, fb.SurveyPlan(1, strata="h", size="one", draw="poisson"), 3000)
    is_empty, exact = study.estimates[:, 0] == 0, 3 * np.square(frame["y"]).sum()
    assert abs(is_empty.mean() - 0.75**12) < 4 * np.sqrt(0.75**12 / 3000)
    assert (np.isnan(study.variances[0, :, 0]) >= is_empty).all()
    assert study.estimates.var() == pytest.approx(exact, rel=4 * np.sqrt(2 / 3000))
    n_strata = set()
    for run in np.flatnonzero(~is_empty)[:12]:
        n_strata.add(batch_of(study.design(run)).layout.first_stage.size.shape[1])
        result = quietly(fb.estimate, study.design(run), fb.Total("y"))
        np.testing.assert_allclose(result.se**2, study.variances[0, run], 1e-9)
    assert len(n_strata) > 1


def test_a_systematic_sample_follows_the_rows_and_says_what_that_costs(rng):
    frame = {"y": np.arange(60.0), "one": np.ones(60), "label": rng.permutation(60)}
    study = study_of(frame, fb.SurveyPlan(6, psu="label", size="one", draw="systematic"), 200)
    assert set(study.estimates.ravel().round()) == {10.0 * (150 + 6 * k) for k in range(10)}
    assert "no unbiased variance estimator" in str(study.notes().rows())


def test_a_models_truth_takes_no_correction():
    plan = fb.SurveyPlan(9, size="x", draw="sampford")
    study = study_of(generated_clusters, plan, 3, fb.Mean("y"), truth=2.1)
    assert study.design(0).probability == ()
    with pytest.raises(fb.InputError, match="Leave truth out"):
        study_of(generated_clusters, fb.SurveyPlan(9, size="x", draw="poisson"), 3, truth=600)


def test_bad_plans():
    with pytest.raises(fb.InputError, match="draw needs size"):
        fb.SurveyPlan(3, draw="sampford")
    with pytest.raises(fb.InputError, match="draw must be"):
        fb.SurveyPlan(3, size="x", draw="brewer")
    with pytest.raises(fb.InputError, match="draws 3 units, but the population has 2"):
        study_of({"y": [1, 2]}, fb.SurveyPlan(3, size="y", draw="pivotal"), 2)
    with pytest.raises(fb.InputError, match="is not positive"):
        study_of({"y": [1, 0, 2]}, fb.SurveyPlan(2, size="y", draw="pivotal"), 2)
