"""Studies of a user's own schemes, samples and populations."""

import json
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest

import fastboot as fb
from fastboot.simulation.execution.records import RUNS, Span
from tests.cases import CLUSTERS, EVEN, OPEN, UNEVEN, YOURS, geometric_mean, signs, textbook
from tests.helpers import assert_exact, quietly

FRAME = {"y": np.arange(100.0) ** 1.5, "w": np.full(100, 10.0)}
ROWS = np.arange(100).reshape(10, 10).T


def own_study(**options):
    case = OPEN["given samples"]
    methods = [YOURS[0], fb.CustomVariance(textbook.py_func)]
    return fb.simulate(case.population, case.plan, fb.Mean("y"), methods, runs=12, rng=1, **options)


def notes(study):
    return " ".join(study.notes()["note"])


def test_on_a_process_pool_and_on_dask():
    wanted = own_study().variances
    assert np.isfinite(wanted).all()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        np.testing.assert_array_equal(own_study(executor=pool).variances, wanted)
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "processes": False}
    options |= {"protocol": "tcp://", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=1, **options) as cluster,
        cluster.get_client() as client,
    ):
        np.testing.assert_array_equal(own_study(executor=client).variances, wanted)


def test_a_checkpoint_knows_its_functions_and_rows(tmp_path):
    def run(runs, rows=ROWS, factor=1.0, size=0.9, **options):
        def scheme(key, probability, out):
            signs(np.uint64(key), probability, out)
            out[0] *= size if key % 50 == 0 else 1  # too seldom for a recomputed run to show it

        methods = [
            fb.CustomBootstrap(scheme, 2),
            fb.CustomVariance(lambda z, probability: factor * z.var()),
        ]
        plan = fb.GivenSamples(rows, weights="w")
        return fb.simulate(FRAME, plan, fb.Mean("y"), methods, runs=runs, rng=1, **options)

    run(4, checkpoint=tmp_path)
    extended = run(10, ROWS.tolist(), checkpoint=tmp_path)
    np.testing.assert_array_equal(extended.variances, run(10).variances)
    assert extended.timings()["runs"].to_list() == [6, 6]
    assert (extended.timings()["seconds"] >= 0).all()
    last_differs = np.vstack([ROWS[:-1], ROWS[:1]])
    for change in ({"rows": last_differs}, {"factor": 2.0}, {"size": 0.8}):
        with pytest.raises(fb.InputError, match="checkpoint"):
            run(10, checkpoint=tmp_path, **change)


def test_given_samples_are_used_as_given():
    rows = [[3, 3, 50], np.array([99.0, 0.0]), range(20)]
    study = fb.simulate(FRAME, fb.GivenSamples(rows), fb.Mean("y"), runs=3)
    samples = [FRAME["y"][np.array(each, int)] for each in rows]
    assert_exact(study.estimates[:, 0], [y.mean() for y in samples])
    assert_exact(study.variances[0, :, 0], [y.var(ddof=1) / len(y) for y in samples])


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ([[0, 100]] * 2, {}, "Run 0 has row 100"),
        ([[0, 1], [2, -1]], {}, "Run 1 has row -1"),
        ([[0, 1]], {}, "has 1 samples"),
        ([[True, False]] * 2, {}, "flatnonzero"),
        ([0, 1, 2], {}, "whole row numbers"),
        ([[0.5, 1]] * 2, {}, "whole row numbers"),
        ([[0, [1, 2]]] * 2, {}, "whole row numbers"),
        ("rows.csv", {}, "rows must hold"),
        (lambda: [0, 1], {}, r"function of \(rng\)"),
    ],
)
def test_mistakes_in_given_samples_are_named(rows, options, message):
    with pytest.raises(fb.InputError, match=message):
        fb.simulate(FRAME, fb.GivenSamples(rows, **options), fb.Mean("y"), runs=2)


def test_an_empty_sample_has_a_total_of_zero_and_no_variance():
    """Poisson sampling may draw one."""
    plan = fb.GivenSamples([[1, 4], [], [4, 9]], weights="w")
    study = quietly(fb.simulate, FRAME, plan, [fb.Total("y"), fb.Mean("y")], runs=3)
    assert_exact(study.estimates, [[90, 4.5], [0, np.nan], [350, 17.5]])
    assert np.isnan(study.variances[0]).all(axis=1).tolist() == [False, True, False]
    with pytest.raises(fb.InputError, match="no row"):
        study.design(1)


@pytest.mark.parametrize("threads", [1, 2])
def test_a_population_function_may_reuse_its_memory(threads):
    import pandas as pd

    array, frame = np.empty(50), pd.DataFrame({"y": np.zeros(50)})

    def refills(rng):
        array[:] = rng.normal(size=50)
        return {"y": array}

    def sets_a_column(rng):
        frame["y"] = rng.normal(size=50)
        return frame

    wanted, *others = (
        fb.simulate(each, fb.SurveyPlan(10), fb.Mean("y"), runs=200, rng=1, threads=threads)
        for each in (lambda rng: {"y": rng.normal(size=50)}, refills, sets_a_column)
    )
    for study in others:
        np.testing.assert_array_equal(study.estimates, wanted.estimates)
        np.testing.assert_array_equal(study.variances, wanted.variances)


def test_a_function_of_rows_may_reuse_its_memory():
    order = np.empty(100, np.int64)

    def refills(rng):
        order[:] = rng.permutation(100)
        return order[:10]

    found, wanted = (
        fb.simulate(FRAME, fb.GivenSamples(rows), fb.Mean("y"), runs=50, rng=1).estimates
        for rows in (refills, lambda rng: rng.permutation(100)[:10])
    )
    np.testing.assert_array_equal(found, wanted)


def test_generated_populations_may_differ_in_their_levels():
    def population(rng):
        kinds = np.array(["a", "b", "c"])[rng.permutation(3)[: rng.integers(2, 4)]]
        size = rng.integers(150, 200)
        return {"y": rng.normal(size=size), "kind": rng.choice(kinds, size)}

    asked = [fb.Mean("y", by="kind"), fb.Total("y")]
    plan = fb.SurveyPlan(0.3, strata="kind")
    study = quietly(fb.simulate, population, plan, asked, runs=25, rng=1)
    assert np.isnan(study.estimates).any()
    for run in range(25):
        result = fb.estimate(study.design(run), asked)
        known = dict(zip(result.labels, result.se**2, strict=True))
        assert_exact(study.variances[0, run], [known.get(each, np.nan) for each in study.labels])


def test_nonresponse_that_nothing_adjusts_is_noted():
    def run(adjust):
        plan = fb.SurveyPlan(80, response="response", adjust=adjust)
        return fb.simulate(EVEN, plan, fb.Mean("y", dropna=True), runs=3)

    assert "nothing reweights" in notes(run(fb.Poststratify("group")))
    assert "nothing reweights" not in notes(run(fb.Impute("y")))


def test_one_unsuitable_pair_is_nan_with_a_note():
    asked, methods = [fb.Custom(geometric_mean, "y"), fb.Mean("y")], [fb.Linearization(), *YOURS]
    request = UNEVEN, fb.SurveyPlan(6, **CLUSTERS)
    study = quietly(fb.simulate, *request, asked, methods, runs=8, rng=1)
    assert np.isnan(study.variances).all(axis=1).tolist() == [[1, 0], [0, 0], [1, 0]]
    alone = fb.simulate(*request, asked[1], methods, runs=8, rng=1)
    np.testing.assert_array_equal(study.variances[..., 1:], alone.variances)
    assert "geometric_mean, 'y'), which has no linearisation" in notes(study)
    with pytest.raises(fb.InputError, match="no linearisation"):
        fb.simulate(*request, asked[0], methods[0], runs=8)


@pytest.mark.parametrize("is_compiled", [True, False])
def test_a_study_says_once_why_it_needs_python(is_compiled):
    method = fb.CustomVariance(textbook if is_compiled else textbook.py_func, name="mine")
    study = fb.simulate(FRAME, fb.SurveyPlan(5), fb.Mean("y"), method, runs=4)
    assert notes(study).count("not compiled with @njit") == (not is_compiled)
    assert study.method_names == ["mine"]


def test_jackknives_that_share_replicates_are_as_alone():
    request = EVEN, fb.TwoPhasePlan(80, 30), fb.Mean("y", model=fb.RatioModel("x"))
    methods = [fb.Jackknife(fpc="naive"), fb.Jackknife(), fb.Jackknife(fpc="none", center="mean")]
    together = quietly(fb.simulate, *request, methods, runs=6, rng=1)
    for method, variances in zip(methods, together.variances, strict=True):
        alone = quietly(fb.simulate, *request, method, runs=6, rng=1)
        np.testing.assert_array_equal(variances, alone.variances[0])


def test_the_limit_on_outputs_holds_for_all_statistics_together(monkeypatch):
    design = fb.Survey({"y": np.arange(4000.0), "g": np.arange(4000) % 2000})
    asked = [fb.CDF("y", np.arange(200) + k, by="g") for k in range(3)]
    monkeypatch.delattr(fb.CDF, "_prepare")  # nothing may be prepared first
    with pytest.raises(fb.InputError, match="1,200,000 outputs is beyond the limit"):
        fb.estimate(design, asked)


STUDY = """
runs = 200
seed = 1
population = {{ file = {file} }}
plan = {plan}
statistics = [{{ type = "Mean", y = "{y}" }}]
methods = [{method}]
"""


def study_file(folder, file, plan, y="y", method='{ type = "Jackknife" }'):
    path = folder / "study.toml"
    path.write_text(STUDY.format(file=json.dumps(str(file)), plan=plan, y=y, method=method))
    return path


def test_a_study_file_takes_given_samples_but_no_code(command, tmp_path):
    (tmp_path / "frame.csv").write_text("y,w\n1,2\n3,2\n10,2\n16,2\n")
    plan = '{ type = "GivenSamples", rows = [[0, 1], [2, 3]], weights = "w" }'
    status, output, errors = command(
        "simulate", study_file(tmp_path, "frame.csv", plan), "--runs", 2, "--format", "json"
    )
    assert status == 0, errors
    assert json.loads(output)[0]["mse"] == pytest.approx(5.5**2)
    method = '{ type = "CustomBootstrap", function = "signs", n_replicates = 5 }'
    status, _, errors = command("simulate", study_file(tmp_path, "frame.csv", plan, method=method))
    assert (status, "runs no code" in errors) == (2, True), errors


def test_two_stages_of_apipop_are_batched_with_a_bar(
    command, reference_file, tmp_path, monkeypatch
):
    from fastboot.cli.study_file import StudyFile

    plan = '{ type = "SurveyPlan", n = 40, psu = "dnum", n_within = 5 }'
    path = study_file(tmp_path, reference_file("apipop.csv"), plan, "api00")
    monkeypatch.setattr("fastboot.progress.PATIENCE", 0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    bars = []
    monkeypatch.setattr(
        "rich.progress.Progress.update", lambda _, task, **state: bars.append(state)
    )
    status, output, errors = command("simulate", path, "--format", "json")
    assert status == 0, errors
    assert bars[-1] == {"completed": 200, "total": 200}
    (row,) = json.loads(output)
    assert abs(row["relative_bias"]) < 4 * row["relative_bias_se"]
    study = quietly(fb.simulate, **StudyFile(path).conditions[None], progress=False)
    assert "Python" not in notes(study)
    assert len(list(study._experiment.draw(Span(RUNS, 0, 200)))) < 10
