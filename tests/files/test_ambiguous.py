"""A file is read rightly, or refused with the cause, in Python as on the command line."""

import csv
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest

import fastboot as fb
from fastboot.files.write import csv_text
from tests.helpers import quietly


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data"


def estimate(path, statistic, design=None, **options):
    return quietly(
        fb.estimate, fb.Survey(fb.read_table(path, **options), **design or {}), statistic
    )


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("w,y,,\n1,2,a,b\n3,4,c,d\n", {"w": [1, 3], "y": [2, 4]}),
        ("region,sex,\nnorth,f,x\nsouth,m,x\n", {"region": ["north", "south"], "sex": ["f", "m"]}),
        ("Source:,census,\nw,y,z\n1,2,a\n3,4,b\n", {"w": [1, 3], "y": [2, 4], "z": ["a", "b"]}),
    ],
)
def test_a_header_with_unnamed_columns(text, rows, path):
    path.write_text(text)
    assert fb.read_table(path).to_dict(as_series=False) == rows


def generated(rng):
    """A table as it might be saved, and its named columns."""
    n, delimiter = rng.integers(3, 30), rng.choice(list(",;\t|"))
    kinds = [
        lambda: rng.integers(-50, 5000, n).tolist(),
        lambda: (rng.integers(1, 900, n) + 0.25).tolist(),
        lambda: rng.choice(["north", "süd", "a, b", 'say "x"', "p;q"], n).tolist(),
    ]
    columns = {f"v{chr(97 + k)}": kinds[rng.integers(3)]() for k in range(rng.integers(2, 6))}
    unnamed = [kinds[rng.integers(3)]() for _ in range(rng.choice([0, 0, 1, 2]))]
    header = [*columns, *[""] * len(unnamed)]
    titles = [[], [["A survey"]], [["A survey"], []], [["Year", "2024"], []]][rng.integers(4)]
    if rng.random() < 0.5:  # as a spreadsheet saves them
        titles = [row + [""] * (len(header) - len(row)) for row in titles]
    rows = [list(row) for row in zip(*columns.values(), *unnamed, strict=True)]
    if delimiter == ";" and rng.random() < 0.5:
        rows = [[str(cell).replace(".", ",") for cell in row] for row in rows]
    text = io.StringIO()
    ending, quoting = (
        rng.choice(["\n", "\r\n"]),
        int(rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])),
    )
    csv.writer(text, delimiter=delimiter, lineterminator=ending, quoting=quoting).writerows(
        [*titles, header, *rows]
    )
    return text.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "cp1252", "utf-16"])), columns


@pytest.mark.parametrize("is_named", [False, True])
def test_generated_tables_come_back_whole_or_are_refused(is_named, path, rng):
    n_refused = 0
    for _ in range(300):
        content, columns = generated(rng)
        path.write_bytes(content)
        try:
            found = fb.read_table(path, list(columns) if is_named else None)
        except fb.InputError:
            n_refused += 1
            continue
        assert found.to_dict(as_series=False) == columns, content
    assert n_refused <= (0 if is_named else 30)


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
@pytest.mark.parametrize("codes", [(-1, -2), (98, 99)])
def test_codes_labelled_as_no_answer(write, codes, path, command):
    names = dict(zip(codes, ["Don't know", "No answer"], strict=True))
    write(pd.DataFrame({"y": [7, 8, 9, 6, *codes]}), path, variable_value_labels={"y": names})
    with pytest.raises(fb.InputError, match=r"No answer.*missing.*as_is"):
        estimate(path, fb.Mean("y"))
    assert "No answer" in command("estimate", path, "--mean=y")[2]
    assert estimate(path, fb.Mean("y", dropna=True), missing={"y": codes}).estimate == 7.5
    assert estimate(path, fb.Total("y"), as_is=True).estimate == 30 + sum(codes)
    assert len(estimate(path, fb.Share("y")).labels) == 6


@pytest.mark.parametrize(
    ("values", "names"),
    [
        ([0, 3, 4, 9, 10], {0: "never", 10: "always"}),
        ([1, 2, 5, 5, 4], dict(enumerate("abcde", 1))),
    ],
)
def test_labelled_answers_are_numbers(values, names, path):
    pyreadstat.write_dta(pd.DataFrame({"y": values}), path, variable_value_labels={"y": names})
    assert estimate(path, fb.Total("y")).estimate == sum(values)


def test_a_label_of_an_unused_code_leaves_a_number(path):
    frame = pd.DataFrame({"w": [1.5, 2.5], "g": [1, 2]})
    names = {"w": {999999: "Missing"}, "g": {1: "a", 2: "b"}}
    pyreadstat.write_sav(frame, path, variable_value_labels=names)
    assert fb.read_table(path, value_labels=True).rows() == [(1.5, "a"), (2.5, "b")]


def test_labelled_codes_are_no_slope(path, rng):
    frame = pd.DataFrame({"g": np.arange(12) % 3 + 1, "y": rng.normal(size=12)})
    pyreadstat.write_dta(frame, path, variable_value_labels={"g": {1: "a", 2: "b", 3: "c"}})
    with pytest.raises(fb.InputError, match="no slope"):
        estimate(path, fb.Regression("y", "g"))
    assert len(estimate(path, fb.Regression("y", "g", categorical="g")).labels) == 3
    assert len(estimate(path, fb.Regression("y", "g"), as_is=True).labels) == 2


@pytest.mark.parametrize("letter", ["N", "refused"])
def test_letters_among_numbers_are_no_levels(letter, path):
    path.write_text(f"x,y\n1,2\n2,1\n3,5\n4,4\n{letter},9\n{letter},8\n")
    with pytest.raises(fb.InputError, match="numbers among letters"):
        estimate(path, fb.Regression("y", "x"))
    assert (
        len(estimate(path, fb.Regression("y", "x", dropna=True), missing={"x": letter}).labels) == 2
    )


@pytest.mark.parametrize(
    ("rows", "line"),
    [
        ("a,10\nb,20\nc,5\nAll firms,35", 5),
        ("a,10\nb,20\nSubtotal,30\nc,5\nd,6\nSubtotal,11", 4),
        ("a,10\nb,20\nNorth total,30\nc,5\nd,6\nSouth total,11", 4),
    ],
)
def test_rows_of_totals(rows, line, path):
    path.write_text(f"firm,y\n{rows}\n")
    with pytest.raises(fb.InputError, match=f"Line {line} .* totals"):
        fb.read_table(path)


def test_all_may_be_an_answer(path):
    path.write_text("g,y\n" + "some,3\nall,2\nnone,4\nall,8\n" * 5)
    assert len(fb.read_table(path)) == 20


@pytest.mark.parametrize("others", [("EU", "AS"), ("ZA", "BW")])
def test_na_among_labels_of_two_letters(others, path):
    path.write_text("g,y\n" + "".join(f"{g},{k}\n" for k, g in enumerate([*others, "NA"] * 2)))
    asked = fb.Mean("y", by="g", dropna=True)
    with pytest.raises(fb.InputError, match="NA is read as missing"):
        estimate(path, asked)
    assert len(estimate(path, asked, missing="").labels) == 3
    assert len(estimate(path, asked, as_is=True).labels) == 2


def test_two_spellings_in_a_typed_file(path):
    pl.DataFrame({"c": ["North", "NORTH", "South"], "y": [1, 2, 4]}).write_parquet(path)
    with pytest.raises(fb.InputError, match="spell them alike"):
        estimate(path, fb.Mean("y"), {"psu": "c"})


@pytest.mark.parametrize("asked", [fb.Mean("y", dropna=True), fb.Mean("x", by="y", dropna=True)])
def test_a_formula_with_no_stored_value(asked, path):
    book = openpyxl.Workbook()
    for row in (["x", "y"], [1, 5], [2, "=A3*2"], [3, 7]):
        book.active.append(row)
    book.save(path)
    with pytest.raises(fb.InputError, match="NO STORED VALUE"):
        estimate(path, asked)


def test_a_blank_in_a_format_that_hides_errors(path):
    def row(*cells):
        typed = '<table:table-cell office:value-type="string" office:string-value="{}"/>'
        return f"<table:table-row>{''.join(map(typed.format, cells))}</table:table-row>"

    rows = row("x", "y") + row(1, 5) + row(2, "") + row(3, 7)
    with zipfile.ZipFile(path, "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        book.writestr("content.xml", f'<table:table table:name="a">{rows}</table:table>')
    assert estimate(path, fb.Mean("x")).estimate == 2
    with pytest.raises(fb.InputError, match=r"blank in line 3.*xlsx"):
        estimate(path, fb.Mean("y", dropna=True))
    assert estimate(path, fb.Mean("y", dropna=True), as_is=True).estimate == 6


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_that_is_cut_or_doubled(version, path):
    pyreadstat.write_xport(
        pd.DataFrame({"y": np.arange(2000.0)}), path, file_format_version=version
    )
    whole = path.read_bytes()
    for content, cause in ((whole[:8192], "cut short"), (whole + whole[240:], "several members")):
        path.write_bytes(content)
        with pytest.raises(fb.InputError, match=cause):
            fb.read_table(path)


def test_dates_and_times_beyond_the_usual(path):
    frame = pd.DataFrame({"t": [99999999.0, 1]})
    pyreadstat.write_dta(frame, path, variable_format={"t": "%td"})
    with pytest.warns(fb.ResamplingWarning, match="outside the calendar"):
        assert fb.read_table(path)["t"].to_list() == [99999999, 1]
    pyreadstat.write_sav(
        pd.DataFrame({"t": [25 * 3600.0, 3600]}), path, variable_format={"t": "TIME8"}
    )
    assert fb.read_table(path)["t"].dt.total_hours().to_list() == [25, 1]


def test_long_strings_of_stata(path):
    frame = pd.DataFrame({"g": ["xxxxxx", "b"], "y": [1, 2]})
    frame.to_stata(path, version=117, convert_strl=["g"], write_index=False)
    whole = path.read_bytes()
    path.write_bytes(whole.replace(b"xxxxxx", "Мир".encode()))
    assert fb.read_table(path)["g"].to_list() == ["Мир", "b"]
    path.write_bytes(whole.replace(b"xxxxxx", "Zürich".encode("cp1252")))
    with pytest.raises(fb.InputError, match="leave that column out"):
        fb.read_table(path)
    assert fb.read_table(path, "y")["y"].to_list() == [1, 2]


def test_a_very_long_cell(path):
    path.write_text(f'y,note\n1,"a\nb"\n2,{"x" * 140_000}\n')
    with pytest.raises(fb.InputError, match=r"Line 4.*131,072 characters"):
        fb.read_table(path)


@pytest.mark.parametrize("name", ["^y$", "*", "a\nb"])
@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_names_are_never_patterns(name, suffix, tmp_path, command):
    data = {name: ["a", "a", "b", "b"], "y": [1.0, 2, 4, 8], f"{name}2": [1, None, 3, 5]}
    source, out = tmp_path / f"data.{suffix}", tmp_path / f"weights.{suffix}"
    getattr(pd.DataFrame(data), f"to_{suffix}")(source, index=False)
    asked = fb.Mean(["y", f"{name}2"], by=name, dropna=True)
    assert estimate(source, asked).estimate.tolist() == [1.5, 6, 1, 4]
    assert command("estimate", source, "--mean=y", "--by", name, "--format=csv")[0] == 0
    assert command("weights", source, "--out", out)[0] == 0
    assert quietly(fb.estimate, fb.read_weights(out), asked).estimate.tolist() == [1.5, 6, 1, 4]


@pytest.mark.parametrize(
    "column",
    [
        pd.Series([1, np.nan, 3, 3], dtype="Sparse[float]"),
        pa.DictionaryArray.from_arrays([0, 1, 2, 2], [1, None, 3]),
        pa.chunked_array([pa.array(x).dictionary_encode("encode") for x in ([1, None], [3, 3])]),
    ],
)
def test_gaps_in_unusual_columns(column):
    design = fb.Survey({"y": column})
    assert quietly(fb.estimate, design, fb.Total("y", dropna=True)).estimate == 7
    assert len(quietly(fb.estimate, design, fb.Count("y", dropna=True)).labels) == 2


def test_labels_stay_text():
    assert csv_text(pl.DataFrame({"g": ["-inf", "+nan", "-1"]})) == "g\n'-inf\n'+nan\n-1\n"
    request = {"y": np.arange(50.0)}, fb.SurveyPlan(5), fb.Mean("y")
    assert "\x1b" not in repr(fb.simulate_grid({"\x1b[31m": {}}, *request, runs=3))


@pytest.mark.parametrize(
    ("text", "named"), [("runs =\xa05", "no-break space"), ("a = “b”", "quotation")]
)
def test_a_study_file_shows_its_odd_character(text, named, path, command):
    path.write_text(f"seed = 1\n{text}\n")
    errors = command("simulate", path)[2]
    assert "line 2" in errors and named in errors and text[:3] in errors
