"""A file as people save it gives the clean file's result, or a message that names the cause."""

import bz2
import gzip
import io
import lzma
import sys
import zipfile
from contextlib import suppress

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fastboot as fb
from fastboot.files.headers import Wanted
from fastboot.files.options import FileOptions
from fastboot.files.read import read_table

CLEAN = (
    "région,y,in2,code,note\nnord,1.5,1,01,a\nsüd,-2250.25,1,1,b\nnord,,0,01,c\nsüd,0.125,1,10,d\n"
)
WANTED = Wanted(["région", "y", "in2", "code"])
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
LINES = CLEAN.splitlines()


def quoted(gap=""):
    return "\n".join(f",{gap}".join(f'"{cell}"{gap}' for cell in line.split(",")) for line in LINES)


def zipped(**members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content)
    return file.getvalue()


FORMS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": SEMICOLONS,
    "decimal commas and thousands": SEMICOLONS.replace("2250", "2.250"),
    "tabs and decimal commas": SEMICOLONS.replace(";", "\t"),
    "thousands": CLEAN.replace("-2250.25", '"-2,250.25"'),
    "spaced thousands and a true minus": SEMICOLONS.replace("-2250", "−2\u202f250"),
    "exponents": CLEAN.replace("0.125", "1.25E-01"),
    "two encodings of an accent": CLEAN.replace("süd", "su\u0308d", 1),
    "decomposed accents": CLEAN.replace("ü", "u\u0308"),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    **{name: CLEAN.encode(name) for name in ("utf-16", "utf-32", "cp1252")},
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(**{"in/a.csv": CLEAN, "__MACOSX/._a.csv": "x", "README.pdf": "x"}),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "title rows": "Survey of y, 2024\n\ny,,,,\n" + CLEAN,
    "excel's separator hint": "sep=;\n" + SEMICOLONS,
    "blank rows": CLEAN.replace("b\n", "b\n\n,,,,\n  \n") + "\n,,,,\n",
    "stray spaces": CLEAN.replace(",", " , "),
    "trailing delimiters": CLEAN.replace("\n", ",,\n"),
    "quoted": quoted(),
    "quoted with spaces": quoted(" "),
    "line break in a cell": CLEAN.replace(",b\n", ',"two\nlines, and ""more"""\n'),
    "capitals": LINES[0].upper() + CLEAN[len(LINES[0]) :],
    **{
        f"missing as {mark}": CLEAN.replace(",,", f",{mark},")
        for mark in ("NA", ".", ".a", "#N/A", " ")
    },
    "TRUE and FALSE": CLEAN.replace("5,1,", "5,TRUE,").replace(",0,", ",FALSE,"),
    "yes and no": CLEAN.replace("5,1,", "5,Yes,").replace(",0,", ",no,"),
}


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, wanted=WANTED, **options):
        path = tmp_path / "data [1].csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, wanted, FileOptions(**options))

    return write_and_read


def assert_clean(table):
    assert sorted(table.names) == sorted(WANTED.names)
    np.testing.assert_array_equal(table.numeric("y"), [1.5, -2250.25, np.nan, 0.125])
    assert table.numeric("in2").tolist() == [1, 1, 0, 1]
    for name, wanted in (("région", ["nord", "süd"] * 2), ("code", ["01", "1", "01", "10"])):
        labels = table.labels((name,))
        assert [labels.levels[code] for code in labels.codes] == wanted


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_text(read, form):
    assert_clean(read(FORMS[form]))


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(FORMS["gzip"])))
    assert_clean(read_table("-", WANTED))


FRAME = pd.read_csv(io.StringIO(CLEAN), dtype={"code": str})
WRITERS = {
    "parquet": FRAME.to_parquet,
    "xlsx": lambda path: FRAME.to_excel(
        path, startrow=2, startcol=1, index=False, engine="xlsxwriter"
    ),
    "dta": lambda path: FRAME.to_stata(path, version=118),
    "sav": lambda path: pyreadstat.write_sav(FRAME, path),
    "xpt": lambda path: pyreadstat.write_xport(FRAME.rename(columns={"région": "region"}), path),
}


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize("pack", [bytes, gzip.compress, lambda content: zipped(data=content)])
def test_binary_formats_whatever_their_name(tmp_path, suffix, pack):
    WRITERS[suffix](tmp_path / f"data.{suffix}")
    path = tmp_path / "LLCP.XPT "
    path.write_bytes(pack((tmp_path / f"data.{suffix}").read_bytes()))
    if suffix == "xpt":  # its names are ASCII
        np.testing.assert_array_equal(read_table(path, Wanted(["Y"])).numeric("Y"), FRAME["y"])
    else:
        assert_clean(read_table(path, WANTED))
    path.write_bytes(path.read_bytes()[:120])
    with pytest.raises(fb.InputError):
        read_table(path, WANTED)


def test_workbooks_with_several_sheets(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx", engine="xlsxwriter") as book:
        for name, frame in (
            ("about", FRAME[["note"]]),
            ("one", FRAME),
            ("two", pd.DataFrame({"y": [1.234, 1 / 3]})),
        ):
            frame.to_excel(book, sheet_name=name, index=False)
    assert_clean(read_table(tmp_path / "book.xlsx", WANTED))
    assert fb.read_table(tmp_path / "book.xlsx").shape == FRAME.shape
    with pytest.raises(fb.InputError, match="--sheet"):
        read_table(tmp_path / "book.xlsx", Wanted(["y"]))
    assert read_table(tmp_path / "book.xlsx", Wanted(["y"]), FileOptions(sheet="two")).numeric(
        "y"
    ).tolist() == [1.234, 1 / 3]


@pytest.mark.parametrize(
    ("text", "as_point", "as_comma"),
    [
        ('y,x\n"1,234",1\n7,2\n', 1234, 1.234),
        ("y;x\n1,234;1\n7;2\n", 1234, 1.234),
        ("y;x\n1.234;1\n7;2\n", 1.234, 1234),
        ('y,x\n"1,234",1.5\n7,2\n', 1234, 1.234),
    ],
)
def test_ambiguous_numbers_are_refused_until_a_flag_settles_them(read, text, as_point, as_comma):
    wanted = Wanted(["y", "x"])
    with pytest.raises(fb.InputError, match="ambiguous: line 2 holds '1.234'.*--decimal"):
        read(text, wanted).numeric("y")
    assert [read(text, wanted, decimal=mark).numeric("y")[0] for mark in ("point", "comma")] == [
        as_point,
        as_comma,
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (LINES[0], "no rows"),
        (CLEAN.replace("y,", "yy,", 1), "Did you mean 'yy'"),
        (CLEAN.replace("note", "y"), "Several columns"),
        (CLEAN.replace("1.5", "1,5"), "Line 2 has 6"),
        (CLEAN.replace(",1,b", ",1"), "Line 3 has 4"),
        (CLEAN.replace(",b", ',"b'), "stray quote"),
        (CLEAN + "Source: our survey\n", "Line 6 has 1"),
        (CLEAN + "Total,-2248.625,3,,\n", "row of totals"),
        (CLEAN + LINES[0], "line 6 holds 'y'"),
        (CLEAN.replace("1.5", "1.5%"), "line 2 holds '1.5%'"),
        (SEMICOLONS.replace("1,5", "1.5"), "mixes decimal points and commas: line 2"),
        (FORMS["gzip"][:30], "gzip file is damaged"),
        (FORMS["xz"][:30], "xz file is damaged"),
        (FORMS["zip"][:60], "zip file is damaged"),
        (zipped(a=CLEAN, b=CLEAN), "holds a.* b. Unpack it"),
        (CLEAN.replace(",b", ",b\0"), "Line 3 holds a zero byte"),
        (bytes(range(256)), "encoding"),
    ],
    ids=lambda value: "bytes" if isinstance(value, bytes) else None,  # gzip holds the time
)
def test_what_cannot_be_read_is_named(read, content, message):
    with pytest.raises(fb.InputError, match=message):
        read(content).numeric("y")


def test_a_single_column(read):
    np.testing.assert_array_equal(
        read("y\n1,5\n\n2\n\n", Wanted(["y"])).numeric("y"), [1.5, np.nan, 2]
    )


def test_na_can_be_a_label(read):
    assert read("c,y\nNA,1\nZA,2\n", Wanted(["c"]), missing=[""]).labels(("c",)).levels == [
        "NA",
        "ZA",
    ]


@pytest.mark.parametrize("slip", ["NORD", "Nord.", "Ｎｏｒｄ"])
def test_two_spellings_of_a_label_are_pointed_out(read, slip):
    with pytest.raises(fb.InputError, match=f"'{slip}'.*spell them alike"):
        read(f"c,y\nNord,1\n{slip},2\n", Wanted(["c"])).labels(("c",))


def test_totals_may_spell_accents_as_the_file_does(read):
    found = read(FORMS["decomposed accents"]).labels(("région",))
    assert found.position(["süd", "su\u0308d"]) == [1, 1]


def test_plain_numbers_sort_as_numbers(read):
    assert read("c,y\n10,1\n9,2\n", Wanted(["c"])).labels(("c",)).levels == [9, 10]


PIECES = st.sampled_from(
    [*',;\t"\n\r .-eE019y\0\ufeff', "NA", "in2", "TRUE", "1,234", "Total", "é", "PAR1", "inf"]
)
EDITS = st.lists(
    st.tuples(
        st.integers(0, 200),
        st.integers(0, 4),
        st.one_of(PIECES.map(str.encode), st.binary(max_size=3)),
    ),
    max_size=5,
)


@pytest.mark.filterwarnings("ignore::fastboot.ResamplingWarning")
@settings(derandomize=True, max_examples=400, deadline=None, database=None)
@given(st.sampled_from(list(FORMS)), EDITS)
def test_any_bytes_give_a_table_or_an_input_error(tmp_path_factory, form, edits):
    content = FORMS[form].encode() if isinstance(FORMS[form], str) else FORMS[form]
    for position, cut, inserted in edits:
        position %= len(content)
        content = content[:position] + inserted + content[position + cut :]
    path = tmp_path_factory.getbasetemp() / "edited.csv"
    path.write_bytes(content)
    with suppress(fb.InputError):
        assert fb.read_table(path).width
    try:
        table = read_table(path, WANTED)
        lengths = {
            len(table.labels(("code",)).codes),
            len(table.column("région")),
            len(table.numeric("y")),
            len(table.numeric("in2")),
        }
    except fb.InputError as error:
        assert str(error)
    else:
        assert lengths == {table.n_rows} == {len(table.lines)}


def test_numbers_are_read_to_the_last_bit(read, rng):
    values = rng.normal(size=300) * 10.0 ** rng.integers(-20, 20, 300)
    text = pl.DataFrame({"y": values, "x": values}).write_csv()
    for form in (text, text.replace(",", ";").replace(".", ",")):
        assert (read(form, Wanted(["y"])).numeric("y") == values).all()


@pytest.mark.parametrize("suffix", ["csv", "parquet", "dta", "sav", "xlsx"])
def test_a_code_for_missing_applies_to_every_kind_of_file(suffix, tmp_path):
    frame = pd.DataFrame({"y": [1.5, -9.0, 3.0], "g": ["a", "?", "b"]})
    path = tmp_path / f"data.{suffix}"
    {
        "csv": lambda: frame.to_csv(path),
        "parquet": lambda: frame.to_parquet(path),
        "dta": lambda: frame.to_stata(path),
        "sav": lambda: pyreadstat.write_sav(frame, path),
        "xlsx": lambda: frame.to_excel(path, engine="xlsxwriter"),
    }[suffix]()
    with pytest.warns(fb.ResamplingWarning, match="1 in 'y', 1 in 'g'"):
        table = read_table(path, Wanted(["y", "g"]), FileOptions(missing=["-9", "?"]))
    np.testing.assert_array_equal(table.numeric("y"), [1.5, np.nan, 3])
    assert table.column("g").tolist() == ["a", None, "b"]


@pytest.mark.parametrize("ending", [",78", "All,78\nMean,6.5"])
def test_a_closing_sum_is_doubted_whatever_its_label(read, ending):
    rows = "".join(f"{k},{k}\n" for k in range(1, 13))
    with pytest.raises(fb.InputError, match="Line 14.* a row of totals"):
        read(f"id,y\n{rows}{ending}\n", Wanted(["y"])).numeric("y")


def test_bands_are_labels_but_amounts_are_not(read):
    table = read("age,pay\n0-24,$5\n25-49,$6\n50+,$7\n", Wanted(["age", "pay"]))
    assert (table.is_text("age"), table.is_text("pay")) == (True, False)


def column_of(tmp_path, text, name="y"):
    (tmp_path / "data.csv").write_text(text)
    return read_table(tmp_path / "data.csv", Wanted([name])).numeric(name).tolist()


@pytest.mark.parametrize(
    "text", [",y,smoker\n0,5,N\n1,6,Y\n2,7,N\n", "y\n\n,y,smoker,\n0,5,Y,a\n1,6,y,b\n2,7,N,c\n"]
)
def test_a_value_that_spells_a_name_is_not_the_header(text, tmp_path):
    assert column_of(tmp_path, text) == [5, 6, 7]
    with pytest.raises(fb.InputError, match="no column 'n'"):
        column_of(tmp_path, text, "n")


def test_decimal_commas_in_a_column_not_asked_for_make_a_point_ambiguous(tmp_path):
    with pytest.raises(fb.InputError, match="ambiguous"):
        column_of(tmp_path, "y\tw\n1.250\t1,5\n987\t2,5\n")
    assert column_of(tmp_path, "y\tw\n1.250\t1.5\n987\t2.5\n") == [1.25, 987]


@pytest.mark.parametrize("gap", ["", "\n"])
def test_a_total_above_the_rows_is_refused(gap, tmp_path):
    with pytest.raises(fb.InputError, match="Line 2 .* like a row of totals"):
        column_of(tmp_path, f"id,y\nTotal,6\n{gap}a,1\nb,2\nc,3\n")


def test_plausible_values_leave_the_other_columns_of_a_text_file_numeric(read, rng):
    data = {"a": rng.normal(size=40), "b": rng.normal(size=40), "x": np.arange(40) % 4}
    table = read(pl.DataFrame(data).write_csv(), Wanted(list(data)))
    slope = fb.Plausible(fb.Regression("y", "x"), {"y": ["a", "b"]})
    found, expected = (fb.estimate(fb.Survey(each), slope) for each in (table, data))
    assert found.labels == expected.labels
    np.testing.assert_allclose(found.estimate, expected.estimate)
