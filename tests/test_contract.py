"""What holds for every named case."""

import gc
from functools import cache

import numpy as np
import pytest

import fastboot as fb
from fastboot.designs.design import batch_of
from fastboot.engine.sample import Sample
from fastboot.methods.replication import Replication
from fastboot.simulation.execution.records import RUNS, Span
from fastboot.simulation.execution.runs import compute
from tests.cases import CASES
from tests.helpers import assert_exact, quietly
from tests.naive import statistics as naive

N_RUNS = 24
every_case = pytest.mark.parametrize("name", CASES)


@cache
def study_of(name):
    return quietly(fb.simulate, *CASES[name][:4], runs=N_RUNS, rng=1, threads=1)


@every_case
def test_every_run_has_a_variance(name):
    assert np.isnan(study_of(name).variances).any() == CASES[name].has_gaps


@every_case
def test_a_run_equals_estimate_on_its_sample(name):
    """The sample is then alone, declared by its columns, and has no padding."""
    case, study = CASES[name], study_of(name)
    for run in (0, N_RUNS - 1, np.isnan(study.variances).any(axis=(0, 2)).argmax() or 20):
        design = study.design(run)
        for position, method in enumerate(case.methods):
            request = design, case.statistics, method
            if np.isnan(study.variances[position, run]).all():
                with pytest.raises(fb.InputError):
                    fb.estimate(*request)
                continue
            result = quietly(fb.estimate, *request, rng=study.rng(run, position), threads=1)
            assert result.labels == study.labels
            assert_exact(result.estimate, study.estimates[run], 1e-9)
            assert_exact(result.se**2, study.variances[position, run], 1e-9)
            limits = study.lower[position, run], study.upper[position, run]
            assert_exact(result.confidence_interval(), limits, 1e-9)
            assert (result.n_failed == study.n_failed[position, run]).all()


@every_case
@pytest.mark.parametrize("setting", ["never", "always"])
def test_fast_paths_change_no_result(name, setting, fast_paths):
    usual = study_of(name)
    fast_paths(setting)
    other = quietly(fb.simulate, *CASES[name][:4], runs=N_RUNS, rng=1, threads=1)
    assert_exact(other.estimates, usual.estimates, 1e-9)
    for key in ("variances", "lower", "upper"):
        assert_exact(getattr(other, key), getattr(usual, key), 1e-9)
    assert (other.n_failed == usual.n_failed).all()
    assert other.notes().equals(usual.notes())


@every_case
def test_bits_and_notes_do_not_depend_on_the_batch(name):
    experiment = study_of(name)._experiment
    whole = compute(experiment, Span(RUNS, 0, N_RUNS))
    assert max(drawn.batch.n_samples for drawn in experiment.draw(Span(RUNS, 0, N_RUNS))) > 2
    worst = int(np.isnan(whole.arrays["estimates"]).sum(axis=1).argmax())
    for start, stop in ((3, 4), (worst, worst + 1), (18, N_RUNS)):
        part = compute(experiment, Span(RUNS, start, stop))
        for key, values in part.arrays.items():
            np.testing.assert_array_equal(values, whole.arrays[key][start:stop], err_msg=key)
        notes = (
            {key: counts.tolist() for key, counts in events if counts.any()}
            for events in (
                part.events.items(),
                [(key, counts[start:stop]) for key, counts in whole.events.items()],
            )
        )
        assert next(notes) == next(notes)


@every_case
def test_bits_do_not_depend_on_threads(name):
    """`simulate` shares out runs, and `estimate` a sample's replicates."""
    case, study = CASES[name], study_of(name)
    other = quietly(fb.simulate, *case[:4], runs=8, rng=1, threads=2)
    np.testing.assert_array_equal(other.variances, study.variances[:, :8])
    design = usable_design(name)
    for method in case.methods[::2]:
        one, two = (
            quietly(fb.estimate, design, case.statistics, method, rng=1, threads=threads)
            for threads in (1, 2)
        )
        np.testing.assert_array_equal([one.estimate, one.se], [two.estimate, two.se])


@pytest.mark.parametrize("name", [name for name in CASES if "incomes" not in name][::4])
def test_a_request_leaves_no_array_to_the_garbage_collector(name):
    """A loop of large requests would otherwise hold several requests' memory."""
    request = usable_design(name), CASES[name].statistics, CASES[name].methods[0]
    quietly(fb.estimate, *request, rng=1)
    gc.disable()
    try:
        before = sum(type(each) is Sample for each in gc.get_objects())
        quietly(fb.estimate, *request, rng=1)
        assert sum(type(each) is Sample for each in gc.get_objects()) <= before
    finally:
        gc.enable()


def usable_design(name):
    study = study_of(name)
    return study.design(int(np.isnan(study.variances).sum(axis=(0, 2)).argmin()))


def has_oracle(statistic):
    has_options = any(
        f"{option}=" in repr(statistic) for option in ("model", "rule", "categorical", "offset")
    )
    is_simple = type(statistic).__name__ in naive.FORMULAS and not has_options
    return is_simple and len(statistic.y) == 1 and getattr(statistic, "x", "x") in ("x", ("x",))


EXPORTABLE = [
    name
    for name, case in CASES.items()
    if not any(each._imputes for each in case.plan.adjust)
    and any(isinstance(method, Replication) for method in case.methods)
]


@pytest.mark.parametrize("name", EXPORTABLE)
def test_exported_weights_give_the_naive_oracle_the_same_variance(name):
    case, design = CASES[name], usable_design(name)
    asked = [*filter(has_oracle, case.statistics)] or [fb.Mean("y", dropna=True)]
    for method in (each for each in case.methods if isinstance(each, Replication)):
        result = quietly(fb.estimate, design, asked, method, rng=1, threads=1)
        exported = quietly(fb.replicate_weights, design, method, rng=1, threads=1)
        counts = batch_of(design).layout.weights[0, exported.rows] != 0
        if "_responded" in design.data:  # a variance counts only the respondents in its n
            counts &= design.data["_responded"][exported.rows] == 1
        data = {key: values[exported.rows][counts] for key, values in design.data.items()}
        # The oracle is slow, so it checks a spread of a jackknife's many replicates.
        chosen = np.unique(np.linspace(0, len(exported.rscales) - 1, 25).astype(int))
        full, *replicates = (
            np.hstack(
                [naive.outputs(type(each).__name__, vars(each), data, w[counts]) for each in asked]
            )
            for w in (exported.full_weights, *exported.weights.T[chosen])
        )
        assert_exact(result.estimate, full, 1e-7)
        found = result.replicates[np.isfinite(result.replicates).any(axis=1)]
        is_whole = result.n_failed == result.n_failed.min()
        assert_exact(found[chosen][:, is_whole], np.array(replicates)[:, is_whole], 1e-7)
        centre = found.mean(axis=0) if exported.center == "mean" else full
        variance = exported.scale * exported.rscales @ (found - centre) ** 2
        assert_exact(result.se[is_whole] ** 2, variance[is_whole], 1e-6)
