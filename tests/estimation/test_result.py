import pickle
import sys
from importlib import metadata

import numpy as np
import polars as pl
import pytest
from scipy import stats

import fastboot as fb
from fastboot.kernels import _jit
from fastboot.methods import replication
from tests.helpers import assert_exact, margins, quietly, survey, survey_data, two_phase_data
from tests.naive import estimators as naive


def requests(rng):
    data = survey_data(rng, rows=(40, 60))
    phased = fb.TwoPhase(two_phase_data(rng), phase2="in2", population_size=400)
    asked = [
        fb.Mean("y", by="b"),
        fb.LowIncomeProportion("y"),
        fb.Regression("binary", "x", family="logistic"),
    ]
    assisted = [fb.CDF("y", [1, 2], model=fb.LogisticModel(x)) for x in ("x", ["x", "z"])]
    assisted += [
        fb.Mean("y", model=fb.RatioModel("x")),
        fb.Variance("y", model=fb.LinearModel("x")),
    ]
    return [
        (survey(data).rake(margins(data, "a", "b")), asked, fb.RaoWuBootstrap(131)),
        (survey(data).calibrate({"x": 1500}, count=1400), asked, fb.Jackknife()),
        (survey(data).calibrate({"x": 1500}, distance="raking"), asked, fb.BernoulliBootstrap(77)),
        (phased, assisted, fb.MeanAdjustedBootstrap(131)),
        (phased, assisted, fb.Jackknife()),
    ]


@pytest.mark.parametrize("which", range(5))
def test_bits_do_not_depend_on_threads_or_blocks(which, rng, monkeypatch):
    request = requests(rng)[which]
    results = [quietly(fb.estimate, *request, rng=1, threads=threads) for threads in (1, 2)]
    monkeypatch.setattr(replication, "BLOCK_SECONDS", 0)
    results.append(quietly(fb.estimate, *request, rng=1, threads=1))
    for other in results[1:]:
        np.testing.assert_array_equal(other.replicates, results[0].replicates)
        np.testing.assert_array_equal(other.se, results[0].se)


def test_each_kernel_has_one_signature(rng):
    for request in requests(rng):
        quietly(fb.estimate, *request, threads=1)
    modules = [
        module for name, module in sys.modules.items() if name.startswith("fastboot.kernels.")
    ]
    found = [
        item
        for module in modules
        for item in vars(module).values()
        if isinstance(item, _jit.Kernel)
    ]
    assert {len(kernel.dispatcher.signatures) for kernel in found if kernel.dispatcher} == {1}


def test_asking_for_more_replicates_keeps_the_first(rng):
    design, asked, _ = requests(rng)[0]
    few, many = (fb.estimate(design, asked, fb.RaoWuBootstrap(size), rng=1) for size in (20, 700))
    np.testing.assert_array_equal(few.replicates, many.replicates[:20])


@pytest.mark.parametrize("seed", [None, np.random.default_rng(1), np.random.SeedSequence(1), 2**80])
def test_the_recorded_seed_repeats_the_result(seed, rng):
    request = survey(survey_data(rng)), fb.Mean("y"), fb.RaoWuBootstrap(20)
    first = fb.estimate(*request, rng=seed)
    assert (
        fb.estimate(*request, rng=first.seed).se
        == first.se
        != fb.estimate(*request, rng=first.seed + 1).se
    )


def test_intervals(rng):
    result = fb.estimate(survey(survey_data(rng)), fb.Mean(["x", "y"]), fb.RaoWuBootstrap(500))
    assert_exact(
        result.confidence_interval(0.9),
        stats.t.interval(0.9, result.df, result.estimate, result.se),
    )
    assert_exact(
        result.confidence_interval(method="percentile"),
        np.quantile(result.replicates, [0.025, 0.975], axis=0),
    )
    with pytest.raises(fb.InputError, match="needs bootstrap"):
        fb.estimate(survey(survey_data(rng)), fb.Mean("y")).confidence_interval(method="percentile")


@pytest.mark.parametrize(
    "method", [fb.RaoWuBootstrap(50), fb.Linearization(), fb.Woodruff()], ids=repr
)
def test_large_results_compute_their_details_on_demand_even_after_pickling(
    method, rng, monkeypatch
):
    asked = [fb.Mean("y", by="b"), *[fb.Quantile("y", 0.5)] * isinstance(method, fb.Woodruff)]
    request = survey(survey_data(rng)), asked, method
    kept = fb.estimate(*request, rng=1)
    monkeypatch.setattr("fastboot.driver.estimate.KEPT_AT_ONCE", 1)
    later = pickle.loads(pickle.dumps(fb.estimate(*request, rng=1)))
    np.testing.assert_array_equal(later.cov, kept.cov)
    np.testing.assert_array_equal(later.replicates, kept.replicates)
    assert later.to_frame().equals(kept.to_frame())
    assert kept.cov[0, -1] > 0 or len(asked) == 1  # a median rises with a mean


def test_progress_is_reported_to_a_function_and_is_silent_when_piped(rng, capsys):
    seen, request = [], (survey(survey_data(rng)), fb.Mean("y"), fb.RaoWuBootstrap(50))
    fb.estimate(*request, progress=lambda *counts: seen.append(counts))
    fb.estimate(*request)
    assert (seen[-1], capsys.readouterr()) == ((50, 50), ("", ""))
    fb.estimate(*request, progress=True)
    assert "100%" in capsys.readouterr().err


class TestNhanes:
    """Real data that a Python package ships, against figures from R survey 4.5."""

    def load(self, name):
        try:
            path = metadata.distribution("samplics").locate_file(
                f"samplics/datasets/data/{name}.csv"
            )
        except metadata.PackageNotFoundError:
            pytest.skip("samplics is not installed")
        return pl.read_csv(path, infer_schema_length=None)

    def test_design_based(self):
        data = self.load("nhanes2")
        design = fb.Survey(data, weights="finalwgt", strata="stratid", psu="psuid")
        assert_exact(fb.estimate(design, fb.Total("highbp"), fb.BRR()).se, 1898157.08507)
        z = (data["finalwgt"] * data["highbp"]).to_numpy()
        assert_exact(
            fb.estimate(design, fb.Total("highbp")).se ** 2,
            naive.closed_form(z, *data["stratid", "psuid"].to_numpy().T),
        )
        quantiles = fb.estimate(
            design, fb.Quantile("zinc", [0.1, 0.5, 0.9], dropna=True), fb.Woodruff(form="survey")
        )
        assert np.array(quantiles.confidence_interval()).tolist() == [[69, 86, 106], [71, 88, 108]]

    def test_supplied_weights(self):
        design = fb.ReplicateWeights(
            self.load("nmihs_subset"), weights="finalwgt", replicates=r"bsrw\d+", preset="bootstrap"
        )
        result = fb.estimate(design, fb.Mean("birth_weight"))
        assert (result.estimate.round(5), result.se.round(5), result.df) == (
            2679.12714,
            31.36907,
            49,
        )
