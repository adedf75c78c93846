import json
import re
from pathlib import Path

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fastboot as fb
from fastboot.cli.study_file import StudyFile
from fastboot.papers import populations

FORMAT_1 = (Path(__file__).parents[1] / "fixtures" / "study_v1.toml").read_text()


@pytest.fixture
def study(tmp_path):
    pl.DataFrame(populations.clustered(1, 3)).write_csv(tmp_path / "population.csv", separator=";")
    (tmp_path / "study.toml").write_text(FORMAT_1)
    return tmp_path / "study.toml"


def expected(n):
    plan = fb.SurveyPlan(n, strata="stratum", psu="cluster", adjust=fb.Poststratify("group"))
    methods = {
        "jackknife": fb.Jackknife(),
        "Woodruff(method=RaoWuBootstrap(20))": fb.Woodruff(fb.RaoWuBootstrap(20)),
    }
    request = populations.clustered(1, 3), plan, fb.Mean("y"), methods
    return fb.simulate(*request, runs=60, truth_runs=50, ancillary="x", rng=4).summary()


def test_format_1_gives_the_python_result(command, study, tmp_path):
    for _ in range(2):  # the second time from the checkpoint
        status, output, errors = command(
            "simulate",
            study,
            "--format",
            "json",
            "--checkpoint",
            tmp_path / "kept",
            "--out",
            tmp_path / "out",
        )
        assert status == 0, errors
        assert (
            pl.DataFrame(json.loads(output))
            .drop("condition", "n")
            .equals(pl.concat([expected(4), expected(8)]))
        )
    assert {"summary.csv", "notes.csv", "conditional.csv", "bias-1.png", "conditional-2.png"} <= {
        path.name for path in (tmp_path / "out").iterdir()
    }


def test_out_replaces_and_removes_only_its_own_files(command, study, tmp_path):
    out, single = tmp_path / "out", tmp_path / "single.toml"
    single.write_text(study.read_text().partition("[conditions")[0])
    out.mkdir()
    mine = {"coverage-2024.png", "conditional.txt"}
    for name in mine:
        (out / name).write_text("mine")
    assert command("simulate", study, "--runs", 10, "--out", out)[0] == 0
    assert pl.read_csv(out / "summary.csv")["n"].unique().sort().to_list() == [4, 8]
    (out / "bias-2.png").write_text("mine")
    status, _, errors = command("simulate", single, "--runs", 10, "--out", out)
    assert (status, "earlier study's bias-1.png, coverage-1.png" in errors) == (0, True), errors
    assert {path.name for path in out.iterdir() if path.read_bytes() == b"mine"} == {
        *mine,
        "bias-2.png",
    }

    (out / "summary.csv").write_text("mine")
    status, printed, errors = command("simulate", single, "--runs", 10, "--out", out)
    assert (status, printed, "--overwrite" in errors) == (2, "", True)
    assert command("simulate", single, "--runs", 10, "--out", out, "--overwrite")[0] == 0


def test_a_condition_adds_its_own_columns(command, study):
    study.write_text(FORMAT_1 + "\n[conditions.third]\nplan = { n = 6 }\ncolumns = { rho = 0.5 }\n")
    status, output, errors = command("simulate", study, "--runs", 5, "--format", "json")
    assert status == 0, errors
    found = pl.DataFrame(json.loads(output)).select("rho", "n").unique(maintain_order=True)
    assert found.rows() == [(None, 4), (None, 8), (0.5, 6)]


def test_on_a_scheduler(command, study):
    distributed = pytest.importorskip("distributed")
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster:
        remote = command(
            "simulate", study, "--format", "csv", "--scheduler", cluster.scheduler_address
        )
    assert remote[:2] == command("simulate", study, "--format", "csv")[:2]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("runs = 60", "rusn = 60", "no setting 'rusn'"),
        ("runs = 60", "runs = ", "not valid TOML"),
        ('"Mean"', '"Average"', "type must be one of"),
        ('y = "y"', 'y = "groop"', "Did you mean 'group'"),
        ('y = "y"', "", "missing a required argument: 'y'"),
        ("population.csv", "absent.csv", "Cannot read"),
        ("format_version = 1", "format_version = 2", "newer fastboot"),
    ],
)
def test_mistakes_are_named(command, study, old, new, message):
    study.write_text(FORMAT_1.replace(old, new))
    status, _, errors = command("simulate", study)
    assert (status, message in errors) == (2, True), errors


VALUES = st.sampled_from(
    [
        "0",
        "-1",
        "1.5",
        "3",
        "nan",
        "inf",
        "true",
        '""',
        '"y"',
        '"BRR"',
        "[]",
        "[1]",
        '["y", 2]',
        "[[]]",
        "{}",
        "{a = 1}",
        '{type = "Jackknife"}',
        '{type = "RatioModel", x = "x"}',
        "1979-05-27",
        "9223372036854775807",
    ]
)
KEYS = st.sampled_from(
    [
        "type",
        "n",
        "by",
        "model",
        "file",
        "sheet",
        "missing",
        "truth",
        "ancillary",
        "plan",
        "methods",
        "conditions",
        "population",
        "adjust",
        "response",
        "size",
        "name",
        "seed",
        "truth_runs",
        "example",
    ]
)


@settings(derandomize=True, max_examples=400, deadline=None, database=None)
@given(
    st.lists(
        st.tuples(st.integers(0, 99), st.none() | KEYS, st.none() | VALUES), min_size=1, max_size=2
    )
)
def test_any_study_file_gives_a_study_or_an_input_error(tmp_path_factory, edits):
    folder, lines = tmp_path_factory.getbasetemp(), [line for line in FORMAT_1.splitlines() if line]
    if not (folder / "population.csv").exists():
        pl.DataFrame(populations.clustered(1, 3)).write_csv(folder / "population.csv")
    for position, key, value in edits:
        position %= len(lines)
        changed = (
            re.sub("=.*", f"= {value}", lines[position])
            if key is None
            else f"{lines[position]}\n{key} = {value}"
        )
        lines[position] = "" if value is None else changed
    (folder / "edited.toml").write_text("\n".join(lines))
    try:
        arguments = next(iter(StudyFile(folder / "edited.toml").conditions.values()))
        assert fb.simulate(**arguments).runs == arguments["runs"]
    except (fb.InputError, fb.ResamplingWarning) as error:
        assert str(error)
