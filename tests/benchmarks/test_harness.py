"""The benchmarks' answer check and bookkeeping. No test depends on a time."""

import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest

import fastboot as fb
from benchmarks import compare, engine_accuracy, engines, report, workloads
from benchmarks.agreement import disagreement, with_error
from benchmarks.checks import unequal_samples
from benchmarks.engines import Answer

pytestmark = pytest.mark.filterwarnings("ignore::fastboot.ResamplingWarning")
WORKLOADS = workloads.load()


def verdict(name, estimate=1.0, se=1.0, outputs=1, is_released=False):
    """On an answer whose last output is given, against a reference of ones."""
    work, ones = WORKLOADS[name], np.ones(outputs)
    reference = with_error(work, Answer(ones, ones))
    reference = reference._replace(se_error=reference.se_error / np.sqrt(10))
    answer = Answer([*ones[1:], estimate], [*ones[1:], se])
    return disagreement(work, reference, answer, is_released)


@pytest.mark.parametrize("outputs", [1, 50])
def test_the_check_fails_on_a_nan_and_on_an_se_beyond_monte_carlo_error(outputs):
    # With 500 replicates, an SE's own error is about 3.2%.
    assert verdict("W4", se=1.09, outputs=outputs) is None
    assert "not finite" in verdict("W4", estimate=np.nan, outputs=outputs)
    assert "not finite" in verdict("W4", se=np.nan, outputs=outputs)
    assert "not positive" in verdict("W4", se=0, outputs=outputs)
    assert "estimates differ" in verdict("W4", estimate=1.02, outputs=outputs)
    assert "SEs differ" in verdict("W4", se=1.18, outputs=outputs)
    assert "SEs differ" in verdict("W4", se=0.82, outputs=outputs)


def test_only_a_released_engines_median_may_differ_where_nothing_is_drawn():
    assert "SEs differ" in verdict("W5", se=1.00001, is_released=True)
    assert "SEs differ" in verdict("W6", se=1.00001, outputs=2)
    assert verdict("W6", se=1.1, outputs=2, is_released=True) is None


def test_many_samples_show_a_small_bias():
    work, ones = WORKLOADS["F2"], np.ones(10_000)
    reference = with_error(work, Answer(ones, ones))
    assert (
        disagreement(work, reference, Answer(ones[:1000], ones[:1000], share_done=0.1), False)
        is None
    )
    biased = Answer(ones[:1000], 1.01 * ones[:1000], share_done=0.1)
    assert "SEs differ" in disagreement(work, reference, biased, False)


@pytest.mark.parametrize("name", ["W1s", "W2", "W3", "W5s", "W6", "W8", "X6", "F1"])
def test_the_experts_numpy_agrees(name):
    found = compare.compare(WORKLOADS[name], ["fastboot", "numpy"], tiny=True)
    assert [each.get("problem") for each in found["engines"].values()] == [None, None]


@pytest.mark.slow
@pytest.mark.parametrize("name", WORKLOADS)
def test_numpy_agrees_at_full_size_where_the_check_is_sharpest(name):
    work = WORKLOADS[name]
    data = work.make(work.rows)
    reference = compare.reference_answer(work, data)
    for job in filter(None, (engines.job(each, work, data) for each in ("fastboot", "numpy"))):
        assert disagreement(work, reference, job(), False) is None


@pytest.mark.parametrize("ddof", [1, 0])
def test_a_workload_with_its_own_jobs_and_no_ratio_to_a_wrong_peer(ddof):
    def ours(work, data):
        def run():
            result = fb.estimate(fb.Survey(data), fb.Mean("y"))
            return Answer(result.estimate, result.se)

        return run

    def theirs(work, data):
        y = data["y"]
        return lambda: Answer([y.mean()], [y.std(ddof=ddof) / np.sqrt(len(y))])

    jobs = {"fastboot": ours, "numpy": theirs}
    work = workloads.Workload("N", "A mean", lambda n: {"y": np.arange(n)}, 50, 0, jobs=jobs)
    found = compare.compare(work, engines.names(), tiny=True)
    assert list(found["engines"]) == ["fastboot", "numpy"]
    assert (found["to_expert"] is None) == ("problem" in found["engines"]["numpy"]) == (ddof == 0)


def test_the_report_shows_losses_and_misses():
    timing = {"seconds": 0.002, "peak_mb": 1}
    found = {"title": "Work", "target": 2, "to_expert": 0.5, "to_released": 120.0}
    found["engines"] = dict.fromkeys(("fastboot", "numpy", "svy"), timing)
    machine = dict.fromkeys(("cpu", "cpu features", "threads", "platform", "python", "numba"), "")
    text = report.markdown(
        {"machine": machine, "engines": {}, "workloads": {"W": found}, "checks": {}}
    )
    assert "| **0.500x** | svy: 2 ms, 1 MB | 120x |" in text
    assert "| 0.500x | 2x **missed** |" in text


def test_the_generated_schools_are_as_unequal_as_the_real_ones(reference_data):
    real = np.unique(reference_data("apipop.csv")["dnum"], return_counts=True)[1]
    sizes = np.bincount(unequal_samples.schools()["cluster"])
    assert (len(sizes), sizes.sum()) == (len(real), real.sum())
    for summary in (np.std, np.max, lambda n: np.mean(n < 5), lambda n: np.mean(n == 1)):
        assert summary(sizes) == pytest.approx(summary(real), rel=0.1)


def test_a_job_for_an_unknown_engine_is_an_error():
    with pytest.raises(ValueError, match="job for 'nunpy'"):
        replace(workloads.load()["W1"], jobs={"nunpy": print})


def test_engines_agree_on_the_same_samples():
    pytest.importorskip("svy")
    has_r = (
        shutil.which("Rscript")
        and not subprocess.run(["Rscript", "-e", "library(survey)"], capture_output=True).returncode
    )
    study = engine_accuracy.compared(3, ["svy", *["r_survey"] * bool(has_r)])
    assert len(study.method_names) == 5 + 2 * bool(has_r)
    np.testing.assert_allclose(study.variances[5 if has_r else 1], study.variances[1])
