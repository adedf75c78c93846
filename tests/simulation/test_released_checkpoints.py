"""Every stored checkpoint opens whole, by every way in. Never regenerate a fixture."""

import csv
import json
import shutil

import numpy as np
import pytest

import fastboot as fb
from fastboot.simulation.grid import _folder_name
from tests.helpers import ROOT, quietly
from tests.simulation import released_studies as released

FIXTURES = ROOT / "tests" / "fixtures"
FOLDERS = {name: FIXTURES / "released" / name for name in released.STUDIES}
FOLDERS |= {name: FIXTURES / name for name in ("checkpoint_v1", "checkpoint_v2")}


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def assert_whole(study, folder):
    """Against the blocks, as NumPy alone reads them."""
    manifest, n_runs, notes = json.loads((folder / "study.json").read_text()), 0, set()
    assert (study.labels, study.method_names) == (manifest["labels"], manifest["methods"])
    for path in folder.glob("runs-*.npz"):
        runs = slice(*map(int, path.stem.split("-")[1:]))
        with np.load(path) as block:
            np.testing.assert_array_equal(study.estimates[runs], block["estimates"])
            np.testing.assert_array_equal(study.ancillary[runs], block["ancillary"])
            for name in ("variances", "lower", "upper", "n_failed"):
                found = getattr(study, name).swapaxes(0, 1)[runs]
                np.testing.assert_array_equal(found, block[name])
            events = json.loads(block["header"].tobytes())["events"]
            notes |= {e[1] for e, n in zip(events, block["events"], strict=True) if n.any()}
        n_runs = max(n_runs, runs.stop)
    assert study.runs == n_runs
    assert study.truth_runs == max(int(path.stem[-9:]) for path in folder.glob("truth-*.npz"))
    assert notes <= set(study.notes()["note"])


@pytest.mark.parametrize("name", FOLDERS)
def test_it_opens_through_load_study_and_the_command_line(name, command):
    folder, before = FOLDERS[name], contents(FOLDERS[name])
    assert_whole(study := fb.load_study(folder), folder)
    status, out, _ = command("simulate", "--checkpoint", folder, "--format", "csv")
    assert status == 0
    shown = [float(row["relative_bias"]) for row in csv.DictReader(out.splitlines())]
    np.testing.assert_array_equal(shown, study.summary()["relative_bias"])
    assert contents(folder) == before


@pytest.mark.parametrize("name", released.STUDIES)
def test_its_own_call_opens_it(name, tmp_path):
    folder = shutil.copytree(FOLDERS[name], tmp_path / name)
    study = quietly(released.run, name, released.STORED, folder)
    assert_whole(study, FOLDERS[name])
    with np.load(FIXTURES / "released" / f"{name}.npz") as wanted:
        np.testing.assert_array_equal(study.variances, wanted["variances"][:, : study.runs])


def test_they_open_as_a_grid(tmp_path, command):
    conditions = {}
    for name, request in released.STUDIES.items():
        shutil.copytree(FOLDERS[name], tmp_path / _folder_name(name))
        conditions[name] = dict(zip(("plan", "statistics", "methods"), request, strict=True))
    sizes = {"runs": released.STORED, "truth_runs": released.STORED // 2}
    called = quietly(
        fb.simulate_grid, conditions, released.POPULATION, checkpoint=tmp_path, **sizes
    )
    loaded = fb.load_study(tmp_path)
    for name in released.STUDIES:
        assert_whole(called[name], FOLDERS[name])
        assert_whole(loaded[name.replace("_", "-")], FOLDERS[name])
    status, out, _ = command("simulate", "--checkpoint", tmp_path, "--format", "csv")
    assert (status, len(out.splitlines())) == (0, 1 + len(loaded.summary()))


def test_runs_that_todays_code_would_not_give_are_not_extended(tmp_path):
    """Its methods saw only the first stage."""
    folder = shutil.copytree(FOLDERS["unequal_clusters"], tmp_path / "copy")
    before = contents(folder)
    with pytest.raises(fb.InputError, match="cannot be extended.*load_study.*another folder"):
        released.run("unequal_clusters", released.EXTENDED, folder)
    assert contents(folder) == before
