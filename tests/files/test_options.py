"""Missing codes, value labels and encodings, from Python, the command line and study files."""

import io
import json
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
import xlsxwriter

import fastboot as fb
from fastboot.cli.main import main
from fastboot.cli.study_file import StudyFile
from tests.files.test_read import FORMS

ANSWERS = pd.DataFrame(
    {
        "age": [9, 9, 30, 40, 62],
        "answer": [1, 2, 9, 1, 2],
        "h": [9, 9, 1, 1, 1],
        "w": [9.0] * 5,
    }
)
WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False, engine="xlsxwriter"),
    "dta": lambda frame, path: frame.to_stata(path, write_index=False),
    "sav": pyreadstat.write_sav,
    "por": pyreadstat.write_por,
}


@pytest.fixture
def save(tmp_path):
    def write(content, suffix="csv"):
        path = tmp_path / f"data.{suffix}"
        if isinstance(content, pd.DataFrame):
            WRITERS[suffix](content, path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def estimates(command):
    """({label: estimate}, standard error's text) of a command that succeeds."""

    def run(path, flags):
        status, out, err = command("estimate", path, *flags.split(), "--threads=1", "--format=json")
        assert status == 0, err
        return {row["label"]: row["estimate"] for row in json.loads(out)}, err

    return run


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_columns_code_touches_no_other(suffix, save, estimates):
    path = save(ANSWERS, suffix)
    found, err = estimates(path, "--mean age --mean answer --dropna --missing Answer=9")
    assert list(found.values()) == pytest.approx([30, 1.5]) and "warning" not in err
    frame = fb.read_table(path, ["age", "answer"], missing={"answer": [8, 9], "h": 9})
    assert frame.rows() == [(9, 1), (9, 2), (30, None), (40, 1), (62, 2)]


@pytest.mark.parametrize("suffix", ["csv", "dta"])
def test_a_bare_code_counts_its_losses_and_spares_the_design(suffix, save, estimates):
    flags = "--weights w --strata h --total age --mean answer --dropna --missing 9"
    found, err = estimates(save(ANSWERS, suffix), flags)
    assert found["total(age)"] == pytest.approx(9 * 132)
    assert "2 in 'age', 1 in 'answer'" in err and "kept as a value in the design's 'w'" in err
    assert "'h'" in err


def test_a_bare_code_spares_replicate_weights(save, estimates):
    path = save("y,w,r1,r2\n1,1,0,2\n3,1,2,0\n0,1,1,1\n")
    flags = "--weights w --replicates r. --scale 0.5 --mean y --dropna --missing 0"
    assert estimates(path, flags)[0] == {"mean(y)": 2}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--weights w --missing=-9", "'w' is missing"),
        ("--missing yy=9", "no column 'yy'. Did you mean 'y'"),
        ("--missing y=8,9", "once for each code"),
        ("--value-labels", "does not apply to a text file"),
    ],
)
def test_mistakes_with_codes(flags, message, save, command):
    status, _, err = command("estimate", save("y,w\n9,1\n2,-9\n3,1\n"), "--mean=y", *flags.split())
    assert status == 2 and message in err


def test_a_code_is_matched_by_its_value(save):
    path = save('y,g\n9.0,<=5\n"9,000",a\n2.5,a\nNA,a\n')
    assert fb.read_table(path, decimal="point", missing={"y": 9})["y"].to_list() == [
        None,
        9000,
        2.5,
        None,
    ]
    with pytest.warns(fb.ResamplingWarning, match="1 in 'g'"):
        assert fb.read_table(path, "g", missing="<=5")["g"][0] is None
    typed = pd.DataFrame({"y": np.float32([99.9, 1]), "id": [2**60 + 1, 9]})
    found = fb.read_table(save(typed, "parquet"), missing={"y": 99.9, "id": 9})
    assert found.rows() == [(None, 2**60 + 1), (1, None)]


def test_study_files_take_the_same_options(tmp_path):
    ANSWERS.to_stata(tmp_path / "people.dta", value_labels={"answer": {1: "yes", 2: "no"}})
    study = """
        runs = 2
        plan = {type = "SurveyPlan", n = 2, strata = "h"}
        statistics = [{type = "Mean", y = "age", by = "answer"}]
        [population]
        file = "people.dta"  # für die Übung
        value_labels = true
        missing = """

    def population(codes):
        (tmp_path / "study.toml").write_bytes((study + codes).encode("cp1252"))
        return StudyFile(tmp_path / "study.toml").conditions[None]["population"]

    table = population("{answer = [9]}")
    assert table.column("answer").tolist() == ["yes", "no", None, "yes", "no"]
    assert table.numeric("age").mean() == 30
    with pytest.warns(fb.ResamplingWarning):
        assert population("9").labels(("h",)).levels == [1, 9]


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
def test_value_labels_on_request(write, tmp_path, estimates):
    path, names = tmp_path / "data", {1: "yes", 2: "no", 8: "other", 9: "other"}
    frame = pd.DataFrame({"answer": [2, 1, 3, 8, 9, np.nan], "y": range(6)})
    write(frame, path, variable_value_labels={"answer": names})
    assert fb.read_table(path)["answer"].to_list() == [2, 1, 3, 8, 9, None]
    shown = fb.read_table(path, value_labels=True)["answer"]
    assert shown.dtype == pl.Enum(["yes", "no", "3", "other (8)", "other (9)"])
    shown = fb.read_table(path, value_labels="answer", missing={"answer": 8})["answer"]
    assert shown.to_list() == ["no", "yes", "3", None, "other", None]
    found, _ = estimates(path, "--total y --by answer --dropna --value-labels")
    assert found["total(y) | answer=yes"] == 1
    with pytest.raises(fb.InputError, match="'y' has no value labels"):
        fb.read_table(path, value_labels="y")


@pytest.mark.parametrize("suffix", ["dta", "parquet"])
def test_four_byte_floats(suffix, save, estimates):
    frame = pd.DataFrame({"y": [0.1, 0.2, 0.2, 0.5], "g": [1.1, 1.1, 2, 2]}, dtype="float32")
    path = save(frame, suffix)
    found, _ = estimates(path, '--total y --by g --poststratify {"g":{"1.1":4,"2":2}}')
    assert found["total(y) | g=1.1"] == pytest.approx(0.6)
    assert list(estimates(path, "--cdf y --at 0.2")[0].values()) == [0.75]
    assert fb.read_table(path).dtypes == [pl.Float32] * 2


FOREIGN = {"cp1251": ["Москва", "Тверь"], "gbk": ["北京", "上海"], "shift_jis": ["東京", "大阪"]}


@pytest.mark.parametrize("encoding", FOREIGN)
def test_other_encodings_keep_labels_apart_and_are_right_when_named(encoding, save):
    rows = "".join(f"{FOREIGN[encoding][k % 2]},{k % 5}\n" for k in range(8))
    path = save(f"g,y\n{rows}".encode(encoding))
    try:
        assert fb.read_table(path)["g"].n_unique() == 2
    except fb.InputError as error:  # Shift JIS has bytes that Windows-1252 lacks
        assert encoding == "shift_jis" and "--encoding" in str(error)
    assert fb.read_table(path, encoding=encoding)["g"].to_list() == FOREIGN[encoding] * 4


@pytest.mark.parametrize("words", ["МЖ", "✓✗"])
def test_utf_8_that_is_dense_with_symbols(words, save):
    path = save("g,y\n" + "".join(f"{words[k % 2]},1\n" for k in range(200)))
    assert fb.read_table(path)["g"].to_list() == [*words] * 100


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("words", [["≥65", "a"], ["nord", "€20"], ["Łódź"] * 2, ["\x1b[31m", "é"]])
def test_unicode_is_never_taken_for_anything_else(encoding, words, save):
    path = save("g,y\n{},1\n{},2\n".format(*words).encode(encoding))
    if encoding.endswith("e"):  # no byte-order mark
        with pytest.raises(fb.InputError, match="--encoding"):
            fb.read_table(path)
        assert fb.read_table(path, encoding=encoding)["g"].to_list() == words
        return
    assert fb.read_table(path)["g"].to_list() == words


@pytest.mark.parametrize("version", [114, 117])
@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("utf-8", ["Łódź", "Zürich"]),
        ("utf-8", ["Москва", "北京"]),
        ("cp1252", ["Côte d’Azur", "süd"]),
        ("cp1251", FOREIGN["cp1251"]),
    ],
)
def test_old_stata_files_say_no_encoding(version, encoding, words, tmp_path):
    path, stored = tmp_path / "old.dta", [each.encode(encoding).decode("latin-1") for each in words]
    frame = pd.DataFrame({"region": stored, "code": [1, 2]})
    names = {"code": dict(enumerate(stored, 1))}
    frame.to_stata(path, version=version, write_index=False, value_labels=names)
    given = encoding if encoding == "cp1251" else None
    found = fb.read_table(path, encoding=given, value_labels=True)
    assert found["region"].to_list() == found["code"].to_list() == words


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_totals_in_any_usual_encoding(encoding, save, estimates):
    totals = save('{"g": {"nord": 10, "süd": 30}}'.encode(encoding), "json")
    path = save("g,y\nnord,1\nnord,1\nsüd,2\nsüd,2\n")
    assert estimates(path, f"--total y --poststratify {totals}")[0]["total(y)"] == pytest.approx(70)


@pytest.mark.parametrize("suffix", ["parquet", "dta", "sav"])
def test_numbers_stored_as_text(suffix, save, estimates):
    path = save(pd.DataFrame({"y": ["1,5", "NA", " 3"], "w": ["10", "10", "20"]}), suffix)
    assert estimates(path, "--weights w --total y --dropna")[0] == {"total(y)": 75}
    assert fb.read_table(path).rows() == [(1.5, 10), (None, 10), (3, 20)]


@pytest.mark.parametrize(
    ("text", "total"),
    [("g,y\n" + "a,1\n" * 12 + "a,12\n", 24), ("g,y\nShell,1\nEni,2\nTotal,7\n", 10)],
)
def test_what_only_looks_like_a_total_is_read_as_is(text, total, save, estimates, command):
    assert "--as-is" in command("estimate", save(text), "--total=y")[2]
    assert estimates(save(text), "--total y --as-is")[0] == {"total(y)": total}


@pytest.mark.parametrize("flags", ["--mean y", "--mean x --by y"])
def test_a_formulas_error_is_named(flags, tmp_path, command, estimates):
    path = tmp_path / "book.xlsx"
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        sheet.write_column(0, 0, ["x", 1, 2, 3, 4])
        sheet.write_column(0, 1, ["y", 5, None, 5])
        sheet.write_formula(2, 1, "=1/0", None, "#DIV/0!")
        sheet.write_formula(4, 1, "=NA()", None, "#N/A")
    status, _, err = command("estimate", path, "--dropna", *flags.split())
    assert status == 2 and "line 3 holds '#DIV/0!'" in err and "--missing 'y=#DIV/0!'" in err
    assert list(estimates(path, f"{flags} --dropna --missing y=#DIV/0!")[0].values()) in ([5], [2])


def test_csv_is_utf8_on_any_console(save, monkeypatch):
    path, raw = save("g,y\nŁódź,1\nŁódź,2\n"), io.BytesIO()
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(raw, "cp1252"))
    assert main(["estimate", str(path), "--mean=y", "--by=g", "--format=csv", "--threads=1"]) == 0
    assert "g=Łódź" in raw.getvalue().decode()


@pytest.mark.parametrize("form", FORMS)
def test_a_frame_needs_no_names_to_find_its_table(form, save):
    frame = fb.read_table(save(FORMS[form])).rename(str.lower)
    assert frame.columns == ["région", "y", "in2", "code", "note"]
    assert frame["y"].to_list() == [1.5, -2250.25, None, 0.125]
    assert frame["région"].to_list() == ["nord", "süd"] * 2
    assert frame["code"].to_list() == ["01", "1", "01", "10"]


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("a;b\n1,5;2,5\n3,5;4,5\n", {"a": [1.5, 3.5], "b": [2.5, 4.5]}),
        ("y\n1,5\n2,5\n", {"y": [1.5, 2.5]}),
        ("2023,2024\n1,2\n3,4\n", {"2023": [1, 3], "2024": [2, 4]}),
        ("psu,z\n1.1,-0.0\n1.10,0.0\n", {"psu": ["1.1", "1.10"], "z": [0, 0]}),
        ("in2,y\nTRUE,Inf\nfalse,1\n", {"in2": [True, False], "y": [np.inf, 1]}),
    ],
)
def test_types_in_a_frame(text, columns, save):
    assert fb.read_table(save(text)).to_dict(as_series=False) == columns


@pytest.mark.parametrize(
    ("text", "message"),
    [("y;x\n1,234;1\n7;2\n", "ambiguous"), ('"y","x"\n"1",5,6\n"2",7,8\n"3",9,9\n', "3 field")],
)
def test_a_frame_is_never_guessed(text, message, save):
    with pytest.raises(fb.InputError, match=message):
        fb.read_table(save(text))


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
def test_a_missing_code_may_be_a_value_label(write, tmp_path, estimates, command):
    path, names = tmp_path / "data", {1: "2", 2: "1", 8: "Unsure", 9: "Refused"}
    write(ANSWERS, path, variable_value_labels={"answer": names})
    flags = "--mean answer --dropna --missing answer=Unsure --missing answer="
    found, err = estimates(path, flags + "Refused")
    assert found == {"mean(answer)": 1.5} and "warning" not in err
    assert "No cell holds 'Refuse'" in command("estimate", path, *f"{flags}Refuse".split())[2]
    assert fb.read_table(path, missing={"answer": 1})["answer"].to_list() == [None, 2, 9, None, 2]


@pytest.mark.parametrize("code", ["answer=8;9", "answer=>7", "answer=09", "answer:9"])
def test_a_code_that_cannot_match_is_refused(code, save, command):
    assert (
        "No cell holds" in command("estimate", save(ANSWERS), "--mean=answer", "--missing", code)[2]
    )


@pytest.mark.parametrize("suffix", ["csv", "dta"])
@pytest.mark.parametrize("code", ["7-9", "8..99"])
def test_a_range_of_codes(code, suffix, save, estimates):
    flags = f"--mean answer --dropna --missing answer={code}"
    assert estimates(save(ANSWERS, suffix), flags)[0] == {"mean(answer)": 1.5}


@pytest.mark.parametrize(("decimal", "unit"), [("comma", 1), ("point", 1000)])
def test_a_sheets_numeric_cells_need_no_decimal_mark(decimal, unit, save, estimates):
    path = save(pd.DataFrame({"y": ["1,234", "2,500"], "w": [1.5, 1.125]}), "xlsx")
    found, _ = estimates(path, f"--total y --weights w --decimal {decimal}")
    assert found["total(y)"] == pytest.approx(unit * (1.234 * 1.5 + 2.5 * 1.125))


@pytest.mark.parametrize("pattern", [r"rep\.[12]", "^rep.[12]$", "(REP.1|REP.2)"])
def test_any_pattern_that_misses_replicates_is_pointed_out(pattern, save, estimates, command):
    path = save("y,w,rep.1,rep.2,rep.3\n1,2,0,3,3\n3,2,3,0,3\n8,2,3,3,0\n")
    flags = f"--mean y --weights w --replicates {pattern} --preset jackknife"
    assert estimates(path, f"{flags} --trust")[0] == {"mean(y)": 4}
    err = command("estimate", path, *flags.split())[2]
    assert "leaves out rep.3" in err


@pytest.mark.parametrize(
    "flags",
    [
        "--phase2 seen --model linear --aux g --method jackknife",
        "--phase2 seen --calibrate-to-phase1 g --method jackknife",
        "--adjust-nonresponse seen --response-x g",
    ],
)
def test_labelled_codes_as_a_slope_of_any_model(flags, tmp_path, estimates, command):
    g = np.repeat([1, 2, 3], 8)
    frame = pd.DataFrame({"g": g, "y": 10.0 * (g == 2), "seen": 1 * (np.arange(24) % 8 < 3 + g)})
    frame.to_stata(tmp_path / "a.dta", value_labels={"g": {1: "a", 2: "b", 3: "c"}})
    assert "no slope" in command("estimate", tmp_path / "a.dta", "--mean=y", *flags.split())[2]
    found, err = estimates(tmp_path / "a.dta", f"--mean y {flags} --value-labels")
    assert list(found.values()) == pytest.approx([10 / 3]) and "slope" not in err


def test_a_row_of_units_is_to_be_removed(save, command):
    status, _, err = command("estimate", save("g,y\n-,kg\na,1\na,2\n"), "--mean=y")
    assert status == 2 and "holds units" in err
