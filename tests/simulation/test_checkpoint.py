import errno
import os
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import fastboot as fb
from fastboot.kernels import _random
from fastboot.simulation.execution import executors

FIXTURES = Path(__file__).parents[1] / "fixtures"
POPULATION = {"y": np.arange(200) ** 2 % 37 * 1.0, "x": np.arange(200) % 11 + 1.0}


def run(folder, **changes):
    arguments = {
        "population": POPULATION,
        "plan": fb.SurveyPlan(20),
        "statistics": [fb.Mean("y"), fb.Quantile("y", 0.5)],
        "methods": [fb.RaoWuBootstrap(30), fb.Jackknife()],
        "runs": 40,
        "truth_runs": 30,
        "ancillary": "x",
        "rng": 1,
    }
    return fb.simulate(**arguments | changes, checkpoint=folder)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def assert_same(study, other):
    np.testing.assert_array_equal(study.variances, other.variances)
    assert study.summary().equals(other.summary())
    assert study.notes().equals(other.notes())


def test_raising_runs_computes_only_the_new_ones(tmp_path, monkeypatch):
    run(tmp_path)
    before, spans, compute = contents(tmp_path), [], executors.compute
    monkeypatch.setattr(
        executors,
        "compute",
        lambda self, span, *rest: spans.append(span) or compute(self, span, *rest),
    )
    extended = run(tmp_path, runs=100, rng=None)
    # The first two runs of each series are recomputed to check the checkpoint.
    assert sum(span.size for span in spans if span.stop > 2) == 60
    assert before.items() <= contents(tmp_path).items()
    assert_same(extended, run(None, runs=100))
    assert_same(extended, fb.load_study(tmp_path))
    assert_same(run(tmp_path, runs=7), run(None, runs=7))


@pytest.mark.parametrize(
    ("changes", "part"),
    [
        ({"rng": 2}, "seed"),
        ({"plan": fb.SurveyPlan(21)}, "plan"),
        ({"methods": [fb.RaoWuBootstrap(31), fb.Jackknife()]}, "methods"),
        ({"statistics": fb.Mean("x")}, "statistics"),
        ({"population": POPULATION | {"y": np.append(POPULATION["y"][:-1], 5)}}, "population"),
    ],
)
def test_another_study_is_refused_and_nothing_is_touched(tmp_path, changes, part):
    run(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(fb.InputError, match=f"differs in its .*{part}"):
        run(tmp_path, **changes)
    assert contents(tmp_path) == before


def test_a_change_that_the_first_runs_do_not_show_is_caught(tmp_path):
    def capped(cap):
        return fb.Custom(lambda y, w: np.minimum(y, cap) @ w, "y")

    assert_same(run(tmp_path, statistics=capped(99)), run(tmp_path, statistics=capped(99)))
    with pytest.raises(fb.InputError, match="differs in its functions"):
        run(tmp_path, statistics=capped(1000))


def test_a_function_that_has_changed_out_of_sight_is_caught(tmp_path):
    power = SimpleNamespace(of_y=1)
    statistic = fb.Custom(lambda y, w: y**power.of_y @ w, "y")
    run(tmp_path, statistics=statistic)
    power.of_y = 2
    with pytest.raises(fb.InputError, match="holds other estimates"):
        run(tmp_path, statistics=statistic, runs=50)


@pytest.mark.parametrize("damage", ["cut short", "one byte", "empty", "other runs"])
def test_a_damaged_block_is_set_aside_and_recomputed(tmp_path, damage):
    sound = run(tmp_path / "ours")
    block, later = sorted((tmp_path / "ours").glob("runs-*"))[:2]
    data = block.read_bytes()
    where = data.index(sound.estimates[0].tobytes())
    damaged = {
        "cut short": data[:-40],
        "one byte": data[:where] + bytes([data[where] ^ 1]) + data[where + 1 :],
        "empty": b"",
        "other runs": later.read_bytes(),
    }[damage]
    block.write_bytes(damaged)
    with pytest.warns(fb.ResamplingWarning, match="damaged"):
        assert_same(run(tmp_path / "ours"), sound)
    assert [path.read_bytes() for path in (tmp_path / "ours").glob("*.damaged")] == [damaged]


@pytest.mark.parametrize("text", ["", "[]", '{"format_version": 1}', '{"format_version": 2}', None])
def test_a_bad_manifest_is_refused(tmp_path, text):
    run(tmp_path)
    manifest = tmp_path / "study.json"
    manifest.unlink() if text is None else manifest.write_text(text)
    before = contents(tmp_path)
    with pytest.raises(fb.InputError, match="study.json"):
        run(tmp_path)
    assert contents(tmp_path) == before


def test_a_full_disk_leaves_earlier_blocks_whole(tmp_path, monkeypatch):
    run(tmp_path)
    before = contents(tmp_path)

    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(fb.InputError, match="No space left"):
        patch.setattr(os, "fsync", full)
        run(tmp_path, runs=80)
    assert contents(tmp_path) == before


def test_another_stream_extends_only_if_it_gives_the_stored_runs(tmp_path, monkeypatch):
    first = run(tmp_path)
    monkeypatch.setattr(_random, "STREAM_VERSION", _random.STREAM_VERSION + 1)
    assert run(tmp_path).summary().equals(first.summary())
    assert (run(tmp_path, runs=41).estimates[:40] == first.estimates).all()


def test_a_grid_resumes_with_its_own_seed(tmp_path):
    conditions = {"a/b": {"plan": fb.SurveyPlan(5)}, "a b": {"plan": fb.SurveyPlan(9)}}
    first, again = (
        fb.simulate_grid(conditions, POPULATION, None, fb.Mean("y"), runs=9, checkpoint=tmp_path)
        for _ in range(2)
    )
    assert first.summary().equals(again.summary())
    assert len(list(tmp_path.iterdir())) == 2


def test_a_hidden_change_is_caught_where_only_truth_runs_are_stored(tmp_path):
    setting = SimpleNamespace(scale=1)
    statistic = fb.Custom(lambda y, w: setting.scale * (y @ w), "y")
    run(tmp_path, statistics=statistic, runs=2)
    for block in tmp_path.glob("runs-*"):
        block.unlink()
    setting.scale = 3
    with pytest.raises(fb.InputError, match="holds other estimates"):
        run(tmp_path, statistics=statistic, runs=2)


def grid(folder, *sizes):
    conditions = {n: {"plan": fb.SurveyPlan(n)} for n in sizes}
    return fb.simulate_grid(conditions, POPULATION, None, fb.Mean("y"), runs=5, checkpoint=folder)


def test_a_condition_added_in_front_takes_the_stored_seed(tmp_path):
    seed = grid(tmp_path, 20)[20].seed
    assert [study.seed for study in grid(tmp_path, 10, 20).values()] == [seed, seed]


def test_a_mistake_in_the_last_condition_is_found_before_the_first_is_run(tmp_path):
    with pytest.raises(fb.InputError, match="Condition 5000: The plan draws"):
        grid(tmp_path, 20, 5000)
    assert not any(tmp_path.iterdir())
