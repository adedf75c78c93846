"""One driver serves `estimate`, a bound request and export."""

import sys
import warnings

import pytest

import fastboot as fb
from fastboot.designs.design import batch_of
from fastboot.driver.estimate import KEPT_AT_ONCE
from fastboot.driver.request import Request
from fastboot.seeds import as_keys
from tests.helpers import ROOT, assert_exact, quietly, survey, survey_data
from tests.rules.grid import ADJUSTMENTS, DESIGNS

OURS = str(ROOT / "fastboot"), str(ROOT / "kernels")


def n_calls(job):
    """Of our own Python functions, once everything is loaded."""
    job()
    calls = []
    sys.setprofile(lambda frame, event, _: event == "call" and calls.append(frame.f_code))
    try:
        job()
    finally:
        sys.setprofile(None)
    return sum(code.co_filename.startswith(OURS) for code in calls)


def test_a_bootstrap_of_a_clustered_mean_takes_few_calls(rng):
    data = survey_data(rng)

    def declare_and_estimate():
        fb.estimate(survey(data), fb.Mean("y"), fb.RaoWuBootstrap(200), rng=1)

    batch = batch_of(survey(data))
    request = Request.of(batch, fb.Mean("y"), fb.RaoWuBootstrap(200), "design", None)
    bound = request.bind(batch, as_keys(1))
    counts = n_calls(declare_and_estimate), n_calls(lambda: bound.answer(batch, KEPT_AT_ONCE))
    assert counts[0] <= 400 and counts[1] <= 200, counts


def test_what_is_bound_serves_other_values(rng):
    data = survey_data(rng)
    batch = batch_of(survey(data))
    bound = Request.of(batch, fb.Mean("x"), None, "design", None).bind(batch, as_keys(1))
    other = type(batch)(batch.columns.override("x", data["y"][None]), batch.layout)
    assert_exact(bound.answer(other).estimates.se[0], fb.estimate(survey(data), fb.Mean("y")).se)


@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.parametrize("step", ["none", "raked, then trimmed"])
def test_export_takes_the_default_and_the_warnings_of_estimate(name, step):
    design = quietly(lambda: ADJUSTMENTS[step](DESIGNS[name]()))
    result = quietly(fb.estimate, design, fb.Total("y"), rng=1)
    with warnings.catch_warnings(record=True, action="always") as caught:
        exported = fb.replicate_weights(design, rng=1)
    if not isinstance(result.method, fb.Linearization):  # which has no weights
        assert exported.method == result.method
        said = [str(each.message).replace("the weights", "total(y)") for each in caught]
        assert [text.split(" Use ")[0] for text in said] == [
            text.split(" Use ")[0] for text in result.warnings
        ]


def test_many_trimmed_rows_are_not_exported_as_a_square(rng):
    data = {"y": rng.random(6000), "w": rng.uniform(1, 3, 6000)}
    design = fb.Survey(data, weights="w").trim(2.5)
    assert fb.replicate_weights(design).weights.shape == (6000, 2000)


def test_export_warns_as_estimate_does(rng):
    design = DESIGNS["clusters, large fraction"]()
    for job in (
        fb.replicate_weights,
        lambda *given: fb.estimate(given[0], fb.Total("y"), given[1]),
    ):
        with pytest.warns(fb.ResamplingWarning, match="ignores the sampling fraction"):
            job(design, fb.BRR(fay=0.5))
