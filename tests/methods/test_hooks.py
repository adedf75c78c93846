"""Methods of a user's own that see the whole sample."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numba
import numpy as np
import pytest

import fastboot as fb
from fastboot.designs.design import batch_of
from fastboot.engine.block import Block
from fastboot.kernels import uniform
from fastboot.seeds import as_keys
from tests.cases import CLUSTERS, UNEVEN
from tests.helpers import assert_exact, margins, quietly, survey, survey_data

MEAN = fb.Mean("y")


@np.errstate(all="ignore")
def repeating(design, method):
    """A function that gives the multipliers of a built-in method, replicate by replicate."""
    layout, places = batch_of(design).layout, {}
    scheme, block = method._bind(layout, as_keys(1)), Block(0, method.n_replicates)
    multipliers = np.full((method.n_replicates, 2, layout.width), np.nan)
    rows = layout.observed(np.arange(layout.width)[None])[0]
    multipliers[:, 1, rows] = scheme.weights.rows()(block)[0] / layout.base
    if layout.phase2:
        multipliers[:, 0, layout.phase2.order[0]] = (
            scheme.first_phase.rows()(block)[0] / layout.first_base
        )

    def function(key, sample, out):
        found = multipliers[places.setdefault(key, len(places))][:, sample.row]
        out[:] = found if layout.phase2 else found[1]

    return fb.CustomReplicates(function, method.n_replicates)


@pytest.mark.parametrize("is_raked", [False, True])
@pytest.mark.parametrize("n_phases", [1, 2])
def test_the_multipliers_of_a_built_in_method_give_its_se(n_phases, is_raked, rng):
    data = survey_data(rng, psus=(8, 12))
    order = rng.permutation(len(data["y"]))
    data = {name: values[order] for name, values in data.items()}
    design, method, asked = survey(data, population_size="N"), fb.RaoWuBootstrap(30), [MEAN]
    if n_phases == 2:
        data["in2"] = np.arange(len(data["y"])) % 2
        design = fb.TwoPhase(data, phase2="in2", weights="w", strata="h", psu="psu")
        method, asked = fb.TwoPhaseBootstrap(30), [MEAN, fb.Mean("y", model=fb.RatioModel("x"))]
    own = repeating(design, method)
    design = design.rake(margins(data, "a", "b")) if is_raked else design
    asked = [*asked[: 2 - is_raked], fb.Quantile("y", 0.5)]
    ours, theirs = (quietly(fb.estimate, design, asked, each, rng=1) for each in (own, method))
    assert_exact(ours.se, theirs.se)
    assert_exact(
        quietly(fb.replicate_weights, design, own, rng=1).weights,
        quietly(fb.replicate_weights, design, method, rng=1).weights,
    )


def test_what_a_sample_holds():
    data = {"h": [2, 1, 1, 2, 1], "c": [5, 9, 8, 6, 9], "y": [1, None, 3, 4, 5], "g": list("baabb")}
    data |= {"N": [4] * 5, "M": [1, 8, 1, 1, 8], "in2": [1, 0, 1, 1, 1]}
    seen = []

    def look(key, sample):
        seen.append(sample)
        return 1.0

    design = fb.TwoPhase(data, phase2="in2", strata="h", psu="c", population_size=["N", "M"])
    fb.estimate(design, MEAN, fb.CustomMethod(look, columns=["y", "g"]))
    (sample,) = seen
    assert sample.row.tolist() == [2, 1, 4, 0, 3]
    assert sample.stratum.tolist() == [[0, 0, 0, 1, 1], [0, 1, 1, 2, 3]]
    assert sample.unit.tolist() == [[0, 1, 1, 2, 3], [0, 1, 2, 3, 4]]
    assert sample.probability.tolist() == [[0.5] * 5, [1, 0.25, 0.25, 1, 1]]
    assert sample.base_weight.tolist() == [2, 8, 8, 2, 2]
    assert sample.weight.tolist() == [3, 0, 12, 2, 2]
    assert (sample.phase2.tolist(), sample.cell.tolist()) == ([1, 0, 1, 1, 1], [0, 0, 0, 1, 1])
    assert_exact(sample.phase2_probability, [2 / 3] * 3 + [1, 1])
    np.testing.assert_array_equal(sample.values.T, [[3, np.nan, 5, 1, 4], [0, 0, 1, 1, 1]])
    assert not any(each.flags.writeable for each in sample)


def signs(key, sample, out):
    for i in range(len(out)):
        out[i] = 2.0 * (uniform(key, sample.unit[0, i]) < 0.5)


def with_limits(key, sample):
    total = np.sum(sample.weight * sample.values[:, 0])
    return np.array([[uniform(key, 0)], [total - 1], [total + 2]])


def test_compiled_and_plain_agree_in_checkpoints_and_other_processes(tmp_path):
    def run(wrap, **options):
        methods = [
            fb.CustomReplicates(wrap(signs), 9),
            fb.CustomMethod(wrap(with_limits), columns="y"),
        ]
        plan = fb.SurveyPlan(8, adjust=fb.Calibrate("x"), **CLUSTERS)
        return fb.simulate(UNEVEN, plan, fb.Total("y"), methods, rng=1, **{"runs": 12} | options)

    compiled = run(numba.njit)
    run(lambda f: f, runs=5, checkpoint=tmp_path)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        plain = run(lambda f: f, checkpoint=tmp_path, executor=pool)
    assert_exact(plain.variances, compiled.variances)
    assert_exact([plain.lower[1], plain.upper[1]], [plain.estimates - 1, plain.estimates + 2])


def test_outputs_come_in_the_order_in_which_they_are_reported(rng):
    design = survey(survey_data(rng))
    for asked in (fb.Regression("y", "x", by="a"), fb.Table("a", "d", values="column")):
        method = fb.CustomMethod(lambda key, sample: np.arange(1.0, n + 1))  # noqa: B023
        n = len(fb.estimate(design, asked).labels)
        assert_exact(fb.estimate(design, asked, method).se ** 2, np.arange(1, n + 1))


@pytest.mark.parametrize("wrap", [lambda f: f, numba.njit])
def test_faulty_functions(wrap):
    design = fb.Survey({"y": [1, 3, 8, 2]})

    def raises(key, sample, out):
        raise ValueError("no luck")

    def leaves_gaps(key, sample, out):
        out[1:] = 1 + uniform(key, 0)

    for method, message in (
        (fb.CustomReplicates(wrap(raises), 5), "ValueError: no luck"),
        (fb.CustomMethod(wrap(lambda key, sample: np.ones(2))), r"wrong shape.*\(1,\) or \(3, 1\)"),
    ):
        with pytest.raises(fb.InputError, match=message):
            fb.estimate(design, MEAN, method)
    result = quietly(fb.estimate, design, MEAN, fb.CustomReplicates(wrap(leaves_gaps), 5))
    assert result.n_failed == 5 and np.isnan(result.se)
    with pytest.warns(fb.ResamplingWarning, match="gave no variance"):
        assert np.isnan(fb.estimate(design, MEAN, fb.CustomMethod(wrap(lambda k, s: -1.0))).se)


def test_given_variances_claim_no_more_than_they_know():
    design = fb.Survey({"y": [1, 3, 8, 2], "g": [1, 1, 2, 2]})
    result = fb.estimate(
        design, fb.Mean("y", by="g"), fb.CustomMethod(lambda k, s: np.ones((3, 2)))
    )
    with pytest.raises(fb.InputError, match="no covariances"):
        result.contrast([1, -1])
    with pytest.raises(fb.InputError, match="taken as 95%"):
        result.confidence_interval(0.9)


@pytest.mark.parametrize(
    "design", [{"population_size": "N"}, {"probability": "p", "sampling": "pps"}]
)
def test_rao_wu_with_no_correction(design, rng):
    data = survey_data(rng)
    data["p"] = np.full(len(data["y"]), 0.25)
    method = fb.RaoWuBootstrap(50, fpc="none")
    with pytest.warns(fb.ResamplingWarning, match="conservative"):
        found = fb.estimate(survey(data, **design), MEAN, method, rng=1)
    assert_exact(found.se, fb.estimate(survey(data), MEAN, fb.RaoWuBootstrap(50), rng=1).se)
