"""Jobs that share a folder, and studies that change between two calls."""

import json
import os
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import fastboot as fb
from fastboot.simulation.execution import experiment
from fastboot.simulation.execution.checkpoint import Checkpoint

POPULATION = {"y": np.arange(200) ** 2 % 37 * 1.0, "g": np.arange(200) % 2}


def run(folder, n=20, statistic=None, methods=None, population=POPULATION, plan=None, **options):
    request = population, plan or fb.SurveyPlan(n), statistic or fb.Mean("y"), methods
    return fb.simulate(*request, checkpoint=folder, **{"runs": 30, "threads": 1} | options)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def meanwhile(monkeypatch):
    """Let another job run to its end while the next is starting, after it has seen no manifest."""

    def arrange(job, folder):
        begin, done = Checkpoint.begin, []

        def slow_begin(*arguments):
            monkeypatch.setattr(Checkpoint, "begin", begin)
            done.extend([job(), contents(folder)])
            begin(*arguments)

        monkeypatch.setattr(Checkpoint, "begin", slow_begin)
        return done

    return arrange


@pytest.mark.parametrize("has_links", [True, False])
@pytest.mark.parametrize(("quick", "slow"), [(20, 30), (30, 20)])
def test_a_slow_job_of_another_study_is_refused(
    tmp_path, meanwhile, monkeypatch, quick, slow, has_links
):
    def no_links(*_):
        raise PermissionError

    if not has_links:
        monkeypatch.setattr(os, "link", no_links)
    done = meanwhile(lambda: run(tmp_path, quick, rng=1), tmp_path)
    with pytest.raises(fb.InputError, match="differs in its plan"):
        run(tmp_path, slow, rng=1)
    assert contents(tmp_path) == done[1]
    assert fb.load_study(tmp_path).summary().equals(done[0].summary())


def test_a_slow_unseeded_twin_takes_the_seed_and_the_runs(tmp_path, meanwhile):
    done = meanwhile(lambda: run(tmp_path), tmp_path)
    slow = run(tmp_path, runs=50)
    assert slow.seed == done[0].seed
    assert done[1].items() <= contents(tmp_path).items()
    np.testing.assert_array_equal(slow.variances, run(None, runs=50, rng=slow.seed).variances)


def test_unseeded_twin_grids_agree(tmp_path, meanwhile):
    def grid(*sizes):
        conditions = {n: {"plan": fb.SurveyPlan(n)} for n in sizes}
        return fb.simulate_grid(
            conditions, POPULATION, None, fb.Mean("y"), runs=9, checkpoint=tmp_path
        )

    done = meanwhile(lambda: grid(10, 5), tmp_path)
    slow = grid(5, 10, 15)
    assert {study.seed for study in slow.values()} == {done[0][5].seed}
    assert done[1].items() <= contents(tmp_path).items()


def test_a_grid_is_refused_before_it_runs_any_condition(tmp_path):
    def grid(**sizes):
        conditions = {name: {"plan": fb.SurveyPlan(n)} for name, n in sizes.items()}
        fb.simulate_grid(conditions, POPULATION, None, fb.Mean("y"), runs=9, checkpoint=tmp_path)

    grid(b=5)
    before = contents(tmp_path)
    with pytest.raises(fb.InputError, match="Condition 'b'.*differs in its plan"):
        grid(a=5, b=6)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("difference", ["none", "plan", "hidden"])
def test_jobs_that_start_at_once(tmp_path, monkeypatch, difference):
    gate, begin = threading.Barrier(2), Checkpoint.begin
    monkeypatch.setattr(Checkpoint, "begin", lambda *given: [gate.wait(120), begin(*given)])

    def job(k):
        scale = [1 + k * (difference == "hidden")]
        statistic = fb.Custom(lambda y, w: scale[0] * (y @ w), "y")
        return run(tmp_path, 20 + k * (difference == "plan"), statistic, [])

    with ThreadPoolExecutor(2) as pool:
        jobs = [pool.submit(job, k) for k in range(2)]
    refused = [each for each in jobs if isinstance(each.exception(), fb.InputError)]
    assert len(refused) == (difference != "none")
    for study in (each.result() for each in jobs if each not in refused):
        np.testing.assert_array_equal(fb.load_study(tmp_path).estimates, study.estimates)


def test_a_block_of_another_study_is_left_as_it_is(tmp_path):
    sound = run(tmp_path / "ours", rng=1)
    run(tmp_path / "theirs", rng=2)
    block = min((tmp_path / "theirs").glob("runs-*"))
    stray = Path(shutil.copy(block, tmp_path / "ours"))
    before = contents(tmp_path)
    with pytest.raises(fb.InputError, match="runs of another study"):
        run(tmp_path / "ours")
    with pytest.warns(fb.ResamplingWarning, match="another study"):
        assert fb.load_study(tmp_path / "ours").runs == 0
    assert contents(tmp_path) == before
    stray.unlink()
    np.testing.assert_array_equal(run(tmp_path / "ours").variances, sound.variances)


def test_a_job_stops_if_its_folder_is_given_to_another_study(tmp_path):
    theirs = {}

    def take_over(done, total):
        if not theirs:
            shutil.rmtree(tmp_path)
            run(tmp_path, 30)
            theirs.update(contents(tmp_path))

    with pytest.raises(fb.InputError, match="taken by another study"):
        run(tmp_path, progress=take_over)
    assert contents(tmp_path) == theirs


def test_runs_of_a_former_default_open_but_are_not_extended(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(experiment, "chosen", lambda *_: fb.RaoWuBootstrap(20))
        first = run(tmp_path, rng=1)
    before = contents(tmp_path)
    assert run(tmp_path).summary().equals(first.summary())
    with pytest.raises(fb.InputError, match="no longer the default.*load_study.*another folder"):
        run(tmp_path, runs=40)
    assert contents(tmp_path) == before


def test_a_checkpoint_holds_every_argument(tmp_path):
    run(tmp_path, methods=fb.RaoWuBootstrap(9))
    stored = json.loads((tmp_path / "study.json").read_text())
    method = {"n_replicates": 9, "stages": None, "center": "mean", "interval": None}
    assert stored["format_version"] == 2
    assert stored["study"]["methods"] == [{"type": "RaoWuBootstrap", "fpc": "auto", **method}]


def test_a_named_method_is_not_taken_for_the_default(tmp_path):
    run(tmp_path, methods=fb.RaoWuBootstrap(2000))
    with pytest.raises(fb.InputError, match="differs in its methods"):
        run(tmp_path)


@pytest.mark.parametrize(("error", "is_rounding"), [(1e-13, True), (1e-5, False)])
def test_stored_runs_are_compared_to_rounding(tmp_path, error, is_rounding):
    """The SE of a controlled total is all rounding, so it differs wholly between CPUs."""
    request = {
        "population": {"y": POPULATION["y"] * 1e6},
        "plan": fb.SurveyPlan(20, adjust=fb.Calibrate("y")),
        "statistic": fb.Total("y"),
        "methods": fb.Jackknife(),
    }
    total = run(tmp_path, **request, runs=1).estimates[0, 0]
    (block,) = tmp_path.glob("runs-*")
    with np.load(block) as archive:
        members = dict(archive)
    assert json.loads(members["header"].tobytes())["span"] == ["runs", 0, 1]
    np.savez(block, **members | {"variances": members["variances"] + (error * total) ** 2})
    if is_rounding:
        assert run(tmp_path, **request, runs=3).runs == 3
    else:
        with pytest.raises(fb.InputError, match="holds other variances"):
            run(tmp_path, **request, runs=3)
