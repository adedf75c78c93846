import json
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

import fastboot as fb
from fastboot.designs.design import batch_of
from fastboot.driver import export
from tests.helpers import (
    ROOT,
    assert_exact,
    code_blocks,
    environment,
    margins,
    quietly,
    survey,
    survey_data,
    two_phase_data,
)


def request_for(name, rng):
    data, pairs = survey_data(rng), survey_data(rng, 7, (2, 3))
    phased = fb.TwoPhase(two_phase_data(rng), phase2="in2", population_size=400)
    return {
        "raked bootstrap": (survey(data).rake(margins(data, "a", "b")), fb.RaoWuBootstrap(50)),
        "fay": (survey(pairs), fb.BRR(fay=0.3)),
        "two-phase regression": (phased.calibrate_to_phase1("x"), fb.MeanAdjustedBootstrap(50)),
        "two-phase jackknife": (phased.calibrate_to_phase1(["x", "z"]), fb.Jackknife()),
        "two-phase plain": (phased, fb.PostStratifiedBootstrap(50)),
        "lee-kim": (phased, fb.LeeKimJackknife()),
    }[name]


NAMES = [
    "raked bootstrap",
    "fay",
    "two-phase regression",
    "two-phase jackknife",
    "two-phase plain",
    "lee-kim",
]


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize("name", NAMES)
def test_weights_read_back_give_the_same_se(name, suffix, rng, tmp_path, monkeypatch):
    monkeypatch.setattr(export, "VALUES_AT_A_TIME", 1000)
    (design, method), asked = request_for(name, rng), [fb.Mean("y", by="d"), fb.Total("y")]
    quietly(fb.write_weights, design, method, tmp_path / f"w.{suffix}", rng=1)
    ours = quietly(fb.estimate, design, asked, method, rng=1)
    back = fb.estimate(fb.read_weights(tmp_path / f"w.{suffix}"), asked)
    assert_exact([back.estimate, back.se], [ours.estimate, ours.se])
    assert (back.df, back.labels) == (ours.df, ours.labels)
    assert {path.name for path in tmp_path.iterdir()} == {f"w.{suffix}", f"w.{suffix}.json"}


def test_failed_replicates_are_linearised():
    design = fb.Survey({"y": [1, 4, 2, 8, 5, 7], "c": [0, 0, 1, 1, 1, 1]}).poststratify(
        {"c": {0: 9, 1: 9}}
    )
    with pytest.warns(fb.ResamplingWarning, match="stands in"):
        out = fb.replicate_weights(design, fb.RaoWuBootstrap(100), rng=1)
    totals = np.array([1, 4, 2, 8, 5, 7]) @ out.weights
    assert_exact(
        out.scale * np.sum((totals - totals.mean()) ** 2),
        quietly(fb.estimate, design, fb.Total("y"), out.method, rng=1).se ** 2,
    )


def test_what_has_no_weights_is_refused(rng):
    with pytest.raises(fb.InputError, match="imputing"):
        fb.replicate_weights(survey(survey_data(rng)).impute("y"), fb.Jackknife())
    with pytest.raises(fb.InputError, match="no replicate weights"):
        fb.replicate_weights(survey(survey_data(rng)), fb.Linearization())


def test_labels_are_not_formulas_in_csv_and_exact_in_parquet(tmp_path):
    design = fb.Survey({"=name": ["=1+1", "@a", "-5", "01"]})
    for suffix in ("csv", "parquet"):
        fb.write_weights(design, fb.Jackknife(), tmp_path / f"w.{suffix}")
    assert pl.read_csv(tmp_path / "w.csv")["'=name"].to_list() == ["'=1+1", "'@a", "-5", "01"]
    assert pl.read_parquet(tmp_path / "w.parquet")["=name"].to_list() == ["=1+1", "@a", "-5", "01"]


def test_a_description_of_other_weights_is_refused(rng, tmp_path):
    for seed in (1, 2):
        fb.write_weights(*request_for("raked bootstrap", rng), tmp_path / f"{seed}.csv", rng=seed)
    shutil.copy(tmp_path / "1.csv.json", tmp_path / "2.csv.json")
    with pytest.raises(fb.InputError, match="other weights"):
        fb.read_weights(tmp_path / "2.csv")


def test_format_1_still_opens():
    result = fb.estimate(
        fb.read_weights(Path(__file__).parents[1] / "fixtures" / "weights_v1.csv"), fb.Total("y")
    )
    assert (result.estimate, result.se.round(3), result.df) == (300, 63.246, 2)


def r_blocks():
    return [code for kind, code in code_blocks(ROOT / "docs" / "weights.md") if kind == "r"]


def run_r(code, folder):
    if (
        not shutil.which("Rscript")
        or subprocess.run(
            ["Rscript", "-e", "library(survey); library(jsonlite)"], capture_output=True
        ).returncode
    ):
        pytest.skip("R with survey and jsonlite is not installed")
    (folder / "script.R").write_text(code)
    variables = environment(FASTBOOT_PYTHON=sys.executable)
    done = subprocess.run(
        ["Rscript", "script.R"], cwd=folder, capture_output=True, text=True, env=variables
    )
    assert done.returncode == 0, done.stderr
    return [float(word) for word in done.stdout.splitlines()[-1].split()]


@pytest.mark.parametrize("name", NAMES[:4])
def test_r_gets_our_se_from_the_documented_declaration(name, rng, tmp_path):
    design, method = request_for(name, rng)
    fb.write_weights(design, method, tmp_path / "weights.csv", rng=1)
    ours = fb.estimate(design, fb.Mean("y"), method, rng=1)
    found = run_r(
        r_blocks()[0]
        + 'm <- svymean(~y, design); cat(sprintf("%.17g", c(coef(m), SE(m), degf(design))))',
        tmp_path,
    )
    np.testing.assert_allclose(found, [*ours.estimate, *ours.se, ours.df], rtol=1e-9)


@pytest.mark.parametrize("has_df", [True, False])
def test_r_keeps_the_df_in_a_subset_and_labels_apart(has_df, rng, tmp_path):
    data = survey_data(rng)
    data |= {"code": np.array(["01", "1"])[data["a"]], "rep_party": data["x"]}
    design, method = survey(data), fb.RaoWuBootstrap(8)
    fb.write_weights(design, method, tmp_path / "weights.csv", rng=1)
    ours = fb.estimate(design, fb.Mean("y", by="code"), method, rng=1)
    if not has_df:
        beside = tmp_path / "weights.csv.json"
        beside.write_text(json.dumps(json.loads(beside.read_text()) | {"df": None}))
    check = """
    part <- subset(design, code == "01")
    m <- svymean(~y, part)
    takes_degf <- "degf" %in% names(formals(survey:::svrepdesign.default))
    cat(sprintf("%.17g", c(coef(m), SE(m), degf(if (takes_degf) part else design))))
    """
    wanted = [ours.estimate[0], ours.se[0], ours.df if has_df else 7]
    assert ours.df != 7
    np.testing.assert_allclose(run_r(r_blocks()[0] + check, tmp_path), wanted, rtol=1e-9)


@pytest.mark.parametrize(("df", "ending"), [(12.0, " dof(12)"), (None, "")])
def test_the_stata_declaration_names_its_columns_and_needs_no_long_list(
    df, ending, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    (code,) = [code for _, code in code_blocks(ROOT / "docs" / "weights.md") if "svyset" in code]
    exec(code, {"Path": Path, "about": {"df": df}, "scales": [0.5] * 2999 + [0.25]})
    first, *others = Path("declare.do").read_text().splitlines()
    assert first.endswith("jkrweight(rep_1-rep_3000)" + ending)
    assert (len(others), others[-1]) == (3000, "char rep_3000[jk_multiplier] 0.25")


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_negative_weights_from_linear_calibration_read_back(suffix, rng, tmp_path):
    data = survey_data(rng)
    totals = {"x": 0.6 * data["w"] @ data["x"]}
    design = survey(data).calibrate(totals, count=data["w"].sum())
    quietly(fb.write_weights, design, fb.Jackknife(), tmp_path / f"w.{suffix}")
    asked = [fb.Mean("y", by="d"), fb.Regression("y", "x")]
    back = fb.estimate(fb.read_weights(tmp_path / f"w.{suffix}"), asked)
    ours = quietly(fb.estimate, design, asked, fb.Jackknife())
    assert_exact([back.estimate, back.se], [ours.estimate, ours.se], 1e-8)


def test_a_stored_scale_is_trusted(rng, tmp_path):
    data = {"y": rng.normal(size=40), "w": np.full(40, 50.0), "psu": np.arange(40) // 2}
    design = fb.Survey(data, weights="w", psu="psu", population_size=22)
    fb.write_weights(design, fb.Jackknife(), tmp_path / "w.csv")
    back = fb.estimate(fb.read_weights(tmp_path / "w.csv"), fb.Mean("y"))
    assert_exact(back.se, fb.estimate(design, fb.Mean("y")).se)


def test_labels_survive_the_command_line_round_trip(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    labels = {"code": ["1.1", "1.10"], "country": ["NA", "-"], "text": ["+ve", "'=x"]}
    pl.DataFrame({name: pair * 2 for name, pair in labels.items()}).write_csv("data.csv")
    assert command("weights", "data.csv", "--missing=-9", "--out", "w.csv")[0] == 0
    table = batch_of(fb.read_weights("w.csv")).columns.table
    assert {name: table.column(name)[:2].tolist() for name in labels} == labels


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_unusual_columns_are_written(suffix, tmp_path):
    data = pd.DataFrame(
        {
            "band": pd.cut([1, 2, 3], 2),
            "gap": pd.to_timedelta([1, 2, 3], "D"),
            "id": pd.array([2**60, 2**60 + 1, None]),
        }
    )
    fb.write_weights(fb.Survey(data), fb.Jackknife(), tmp_path / f"w.{suffix}")
    written = getattr(pl, f"read_{suffix}")(tmp_path / f"w.{suffix}")
    assert written["band"].to_list() == list(map(str, data["band"]))
    assert written["id"].to_list() == [2**60, 2**60 + 1, None]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("copy.csv", "replicate weights, which would be ignored"),
        ("w.csv --weights full_weight", "replicate weights, which would be ignored"),
        ("w.csv --out w.csv.json", "is an input"),
        ("w.csv --out result.xlsx", "csv or json"),
        ("w.csv --sheet first", "does not apply to a text file"),
        ("w.csv --df 3 --df 4", "given twice"),
        ("""w.csv --rake '{"a": {"0": 1, "0": 2}}'""", "given twice"),
    ],
)
def test_slips_with_an_exported_file(command, arguments, message, rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fb.write_weights(*request_for("fay", rng), "w.csv")
    shutil.copy("w.csv", "copy.csv")
    status, _, errors = command("estimate", *shlex.split(arguments), "--mean", "y")
    assert status == 2
    assert message in errors
    assert "df 3;" in command("estimate", "w.csv", "--mean", "y", "--df", "3")[1]


def test_identifiers_names_and_permissions_survive(command, tmp_path):
    source, path = tmp_path / "data.csv", tmp_path / "weights.csv"
    source.write_text("id,-d\n12E3,1\n13E1,2\n14E1,6\n")
    path.touch(0o600)
    assert command("weights", source, "--out", path, "--overwrite")[0] == 0
    assert "12E3" in path.read_text()
    assert path.stat().st_mode & 0o777 == 0o600
    assert fb.estimate(fb.read_weights(path), fb.Mean("-d")).estimate == [3]
    assert command("estimate", path, "--mean=-d")[0] == 0


def test_replicate_columns_that_nobody_declared_are_refused(command, tmp_path, rng):
    names = ["y", "pw", *(f"PW{k}" for k in range(1, 81))]
    pl.DataFrame({name: rng.uniform(1, 2, 9) for name in names}).write_csv(tmp_path / "acs.csv")
    status, _, errors = command("estimate", tmp_path / "acs.csv", "--weights", "pw", "--mean", "y")
    assert status == 2 and "ReplicateWeights" in errors
    assert command("estimate", tmp_path / "acs.csv", "--weights=pw", "--mean=y", "--trust")[0] == 0
