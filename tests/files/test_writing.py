"""No file is lost or leaked, wherever writing stops."""

import errno
import json
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import fastboot as fb
from fastboot.files import atomic
from fastboot.simulation.execution import checkpoint
from tests.helpers import environment, quietly, survey, survey_data

DATA = {"y": [1.0, 3, 10, 16], "h": [1, 1, 2, 2]}


def export(path, seed=1, **options):
    fb.write_weights(fb.Survey(DATA), fb.RaoWuBootstrap(20), path, rng=seed, **options)


def contents(folder):
    return {path.name: path.is_file() and path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(params=["csv", "parquet"])
def path(request, tmp_path):
    return tmp_path / f"weights.{request.param}"


@pytest.mark.parametrize("suffix", ["", ".json"])
@pytest.mark.parametrize("is_exported", [False, True])
def test_an_export_replaces_only_an_export(path, suffix, is_exported):
    for seed in range(2 * is_exported):
        export(path, seed)
    Path(f"{path}{suffix}").write_text("y\n1\n")
    before = contents(path.parent)
    with pytest.raises(fb.InputError, match="overwrite=True"):
        export(path)
    assert contents(path.parent) == before
    export(path, overwrite=True)
    assert fb.read_weights(path).scale == 1 / 19


def test_an_export_of_an_earlier_release_is_ours(tmp_path):
    for source in (Path(__file__).parents[1] / "fixtures").glob("weights_v1.*"):
        (tmp_path / source.name).write_bytes(source.read_bytes())
    export(tmp_path / "weights_v1.csv")
    assert len(fb.read_weights(tmp_path / "weights_v1.csv").replicates) == 20


@pytest.mark.parametrize("flag", ["--out", "--replicates-out"])
def test_results_replace_nothing_unasked(flag, command, tmp_path):
    pl.DataFrame(DATA).write_csv(tmp_path / "data.csv")
    (out := tmp_path / "mine.csv").write_text("mine")
    arguments = "estimate", tmp_path / "data.csv", "--mean=y", flag, out
    assert "--overwrite" in command(*arguments)[2] and out.read_text() == "mine"
    assert command(*arguments, "--overwrite")[0] == 0 and "mean(y)" in out.read_text()


def test_an_export_hides_the_design(path, rng):
    data = survey_data(rng)
    read = getattr(pl, f"read_{path.suffix[1:]}")
    zoned = {"y": [1, 2, 4, 8], "w": [1] * 4, "z": [1, 1, 2, 2], "half": [0, 1, 0, 1]}
    for design, hidden, given in (
        (survey(data, population_size="N"), {"h", "psu", "w", "N"}, data),
        (
            fb.ReplicateWeights(zoned, weights="w", zones="z", halves="half"),
            {"w", "z", "half"},
            zoned,
        ),
    ):
        fb.write_weights(design, None, path)
        assert set(given) - set(read(path).columns) == hidden
        fb.write_weights(design, None, path, keep=sorted(hidden))
        assert hidden < set(read(path).columns)


def test_text_stays_text_and_zero_has_no_sign(tmp_path):
    data = {"g": ["1", "1", "2", "2", "10", "10"], "y": [-0.0, 0.0, 0.5, 1, 3, 2]}
    fb.write_weights(fb.Survey(data), None, tmp_path / "w.csv")
    assert "-0.0" not in (tmp_path / "w.csv").read_text()
    assert json.loads((tmp_path / "w.csv.json").read_text())["text_columns"] == ["g"]
    designs = fb.Survey(data), fb.read_weights(tmp_path / "w.csv")
    ours, back = (quietly(fb.estimate, each, fb.Regression("y", "g")).labels for each in designs)
    assert ours == back


@pytest.mark.parametrize("error", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left")])
@pytest.mark.parametrize("n_flushed", [0, 1])
def test_a_failure_while_flushing_leaves_the_earlier_pair(error, n_flushed, path, monkeypatch):
    export(path)
    before, calls = contents(path.parent), iter([None] * n_flushed)

    def fsync(descriptor):
        if next(calls, error):
            raise error

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises((KeyboardInterrupt, fb.InputError)):
        export(path, 2)
    assert contents(path.parent) == before


def test_ctrl_c_between_the_renames_finishes_them(path, monkeypatch):
    export(path)
    rename, errors = os.replace, [KeyboardInterrupt()]

    def replace(*move):
        rename(*move)
        if errors:
            raise errors.pop()

    monkeypatch.setattr(os, "replace", replace)
    with pytest.raises(KeyboardInterrupt):
        export(path, 2)
    about = json.loads(Path(f"{path}.json").read_text())
    assert (about["seed"], about["sha256"]) == (2, atomic.sha256(path))


def test_a_kill_leaves_the_earlier_pair_and_the_next_export_tidies(path):
    export(path)
    before = contents(path.parent)
    code = (
        "import os, sys, fastboot as fb; os.fsync = lambda _: os.kill(os.getpid(), 9); "
        "fb.write_weights(fb.Survey({'y': [1, 2]}), None, sys.argv[1])"
    )
    done = subprocess.run([sys.executable, "-c", code, path], env=environment())
    assert done.returncode == -signal.SIGKILL
    assert before.items() < contents(path.parent).items()
    export(path)
    assert contents(path.parent) == before


def test_exports_that_race_leave_a_pair(tmp_path):
    with ThreadPoolExecutor(3) as pool:
        for _ in range(15):
            list(pool.map(partial(export, tmp_path / "w.csv"), range(3)))
            assert len(fb.read_weights(tmp_path / "w.csv").replicates) == 20
    assert len(contents(tmp_path)) == 2


def test_a_full_disk_under_out_keeps_every_earlier_file(command, tmp_path, monkeypatch):
    (study := tmp_path / "study.toml").write_text(command("simulate", "--example")[1])
    arguments = "simulate", study, "--out", tmp_path / "out", "--runs"
    assert command(*arguments, 4)[0] == 0
    before, calls = contents(tmp_path / "out"), iter(range(3))

    def fsync(descriptor):
        if next(calls, None) is None:
            raise OSError(errno.ENOSPC, "No space left")

    monkeypatch.setattr(os, "fsync", fsync)
    assert "Earlier files are whole" in command(*arguments, 5)[2]
    assert contents(tmp_path / "out") == before


def test_a_name_that_is_taken_is_left_alone_whatever_exists_says(tmp_path, monkeypatch):
    (path := tmp_path / "study.json").write_text("theirs")
    monkeypatch.setattr(Path, "exists", lambda self: False)
    checkpoint._add_file(path, b"ours")
    assert path.read_text() == "theirs"


@pytest.mark.parametrize("settings", [{"sd": 6.0}, [0, {"sd": 6.0}]])
def test_a_checkpoint_sees_a_setting_that_only_later_runs_show(settings, tmp_path):
    held, calls = settings if isinstance(settings, dict) else settings[1], []

    def population(rng):
        calls.append(1)
        sd = (settings if isinstance(settings, dict) else settings[1])["sd"]
        return {"y": rng.normal(size=40) * (sd if rng.random() < 0.01 else 1)}

    run = partial(
        fb.simulate, population, fb.SurveyPlan(9), fb.Mean("y"), rng=1, checkpoint=tmp_path
    )
    assert np.array_equal(run(runs=5).estimates, run(runs=9).estimates[:5])
    held["sd"] = 1.0
    with pytest.raises(fb.InputError, match="differs in its functions"):
        run(runs=9)
