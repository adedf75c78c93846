"""Every kind of table gives the same columns."""

import multiprocessing
import os

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import fastboot as fb
from fastboot.data import labels
from fastboot.data.table import Table
from fastboot.simulation.execution.identity import hash_of_table

ORDER = ["low", "mid", "high"]
GRADES = pd.DataFrame({"g": pd.Categorical(["high", None, "low"], ORDER)})


@pytest.mark.parametrize(
    "data",
    [
        GRADES,
        {"g": GRADES["g"].array},
        pa.Table.from_pandas(GRADES),
        pl.DataFrame({"g": ["high", None, "low"]}, {"g": pl.Enum(ORDER)}),
    ],
)
def test_a_declared_order_is_kept(data):
    table = Table(data)
    assert table.declared_order("g") == ORDER
    assert table.labels(("g",)).levels == ["low", "high"]
    assert table.labels(("g",)).codes.tolist() == [1, -1, 0]


@pytest.mark.parametrize("column", [["b", "a"], [2, 1], pl.Series(["b"], dtype=pl.Categorical)])
def test_other_columns_declare_no_order(column):
    assert Table({"g": column}).declared_order("g") is None


def test_numbered_categories_are_labels_that_still_read_as_numbers():
    plain = {"y": [1, 2, 3, 11, 12, 13, 1, 2, 3], "x": [1, 1, 1, 2, 2, 2, 3, 3, 3]}
    data = pd.DataFrame(plain).astype({"x": "category"})
    result = fb.estimate(fb.Survey(data), [fb.Regression("y", "x"), fb.Mean("x")], threads=1)
    np.testing.assert_allclose(result.estimate, [2, 10, 0, 2], atol=1e-12)
    assert hash_of_table(Table(data)) == hash_of_table(Table(plain))


def spelt(found):
    return [found.levels[code] if code >= 0 else None for code in found.codes]


TEXT_COLUMNS = {
    "list": list,
    "masked": lambda cells: np.ma.array(cells, object, mask=[cell is None for cell in cells]),
    "objects": lambda cells: np.array(cells, object),
    "pandas objects": lambda cells: pd.Series(cells, dtype=object),
    "pandas text": lambda cells: pd.Series(cells, dtype="string[pyarrow]"),
    "polars": lambda cells: pl.concat([pl.Series(cells[:9]), pl.Series(cells[9:])], rechunk=False),
    "polars categorical": lambda cells: pl.Series(cells, dtype=pl.Categorical),
    "arrow": lambda cells: pa.chunked_array([cells[:9], cells[9:]]),
    "arrow dictionaries": lambda cells: pa.chunked_array(
        [pa.array(part).dictionary_encode() for part in (cells[:9], cells[9:])]
    ),
}


@pytest.mark.parametrize("kind", TEXT_COLUMNS)
@pytest.mark.parametrize(
    ("n_rows", "odd"), [(30, None), (3000, ""), (3000, None), (3000, "a\0"), (40_000, "\x01")]
)
def test_text_is_encoded_exactly(kind, n_rows, odd, rng):
    """Lengths straddle the kernel's words, and the largest case outgrows its first table."""
    stems = ["", "a", "é北", "1234567", "12345678", "a long shared beginning "]
    cells = [f"{stems[k % 6]}{k // 6 or ''}" for k in rng.integers(n_rows // 3, size=n_rows)]
    cells[5] = cells[20] = odd
    found = Table({"g": TEXT_COLUMNS[kind](cells)}).labels(("g",))
    levels = sorted(found.levels) if "dictionar" in kind else found.levels
    assert levels == sorted(set(cells) - {None})
    assert spelt(found) == cells


@pytest.mark.parametrize("n_rows", [1, 50, 30_000])
@pytest.mark.parametrize(("low", "high"), [(0, 3), (-5, 900), (0, 10**9), (-(2**63), 2**63 - 1)])
def test_compress_agrees_with_sorting(n_rows, low, high, rng):
    keys = rng.choice(rng.integers(low, high, n_rows), (2, n_rows))
    distinct, codes = np.unique(keys, return_inverse=True)
    for found, wanted in zip(labels.compress(keys), (codes, distinct), strict=True):
        np.testing.assert_array_equal(found, wanted, strict=True)


@pytest.mark.parametrize("kind", ["f8", ">f8", "f4", "f2", np.longdouble])
def test_floats_as_labels(kind):
    assert spelt(labels.from_numbers(np.array([3, -0.0, 0, 3], kind))) == [3, 0, 0, 3]
    assert spelt(labels.from_numbers(np.array([3, np.inf], kind))) == [3, np.inf]
    found = labels.from_numbers(np.array([2.5, np.nan, -0.0, 0.0, -np.nan, -1], kind))
    assert spelt(found) == [2.5, None, 0, 0, None, -1] and found.levels == [-1, 0, 2.5]


TICKS = [3, 1, 2, 0, None, 3]
CLOSE_LABELS = {
    **{unit: np.array(TICKS, f"datetime64[{unit}]") for unit in ("ns", "ps")},
    "numpy durations": np.array(TICKS, "timedelta64[ns]"),
    "pandas": pd.Series(np.array(TICKS, "datetime64[ns]")),
    **{
        f"polars {kind}": pl.Series(TICKS).cast(kind)
        for kind in (pl.Datetime("ns"), pl.Datetime("ns", "UTC"), pl.Duration("ns"), pl.Time)
    },
    **{
        f"arrow {kind}": pa.array(TICKS).cast(kind)
        for kind in (pa.timestamp("ns"), pa.duration("ns"), pa.time64("ns"))
    },
    "large integers and NaN": [np.nan if k is None else 2**60 + k for k in TICKS],
    "polars Int32": pl.Series([None if k is None else 2**30 + k for k in TICKS], dtype=pl.Int32),
    "polars Int128": pl.Series([None if k is None else 2**70 + k for k in TICKS], dtype=pl.Int128),
}


@pytest.mark.parametrize("kind", CLOSE_LABELS)
def test_distinct_labels_never_merge(kind):
    assert Table({"h": CLOSE_LABELS[kind]}).labels(("h",)).codes.tolist() == [3, 1, 2, 0, -1, 3]


@pytest.mark.parametrize("key", [1.1, "1.1", np.float32(1.1), float(np.float32(1.1))])
def test_a_four_byte_label_is_found_as_typed(key):
    design = fb.Survey({"g": np.float32([1.1, 1.1, 2, 2]), "y": [1, 3, 0, 0]})
    result = fb.estimate(design.poststratify({"g": {key: 10, 2: 4}}), fb.Total("y"), threads=1)
    assert result.estimate[0] == pytest.approx(20)


@pytest.mark.parametrize(
    "column",
    [np.float32([0.2]), pd.array([0.2, None], "Float32"), pa.array([0.2, None], "float32")],
)
def test_typed_numbers_take_the_precision_of_the_column(column):
    table = Table({"y": column})
    assert table.as_stored("y", [0.2, 1e300]) == [table.numeric("y")[0], np.inf]


def test_columns_are_aligned():
    values = np.frombuffer(b"x" + np.arange(4.0).tobytes(), offset=1)
    assert not values.flags.aligned
    found = Table({"y": values}).numeric("y")
    assert found.flags.aligned and found.tolist() == [0, 1, 2, 3]


def test_other_shapes_of_frame():
    repeated = pd.DataFrame([[1, 2, 3]], columns=["a", "a", "y"])
    for data in (repeated, pa.record_batch({"y": [3]}), pl.LazyFrame({"y": [3]})):
        assert Table(data).numeric("y").tolist() == [3]
    with pytest.raises(fb.InputError, match="Several columns"):
        Table(repeated).numeric("a")


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_reads_a_polars_frame():
    part = pl.DataFrame({"text": ["b", "a", None] * 20_000, "whole": [1, None, 2] * 20_000})
    frame = pl.concat([part, part], rechunk=False).with_columns(
        category=pl.col("text").cast(pl.Categorical),
        enum=pl.col("text").cast(pl.Enum(["b", "a"])),
        time=pl.col("whole").cast(pl.Datetime("ns")),
    )
    frame.sort("text")  # Polars' threads now run, and the child will not have them

    def count_levels():
        table = Table(frame)
        return [len(table.labels((name,)).levels) for name in table.names if table.is_text(name)]

    assert count_levels() == [2] * 4
    child = multiprocessing.get_context("fork").Process(target=count_levels)
    child.start()
    child.join(30)
    child.kill()
    assert child.exitcode == 0


def test_a_warning_shows_a_labels_escape_codes_as_text():
    design = fb.Survey({"y": [1, 2, 3], "g": ["\x1b[2J", "b", "b"]})
    with pytest.warns(fb.ResamplingWarning) as caught:
        fb.estimate(design, fb.Mean("y", by="g"), threads=1)
    said = "".join(str(each.message) for each in caught)
    assert "\\x1b[2J" in said and "\x1b" not in said


def test_a_blank_column_of_domains_is_not_sent_to_dropna():
    design = fb.Survey({"y": [1, 2, 3], "g": [None] * 3})
    with pytest.raises(fb.InputError, match="'g' is missing .* No row has a label"):
        fb.estimate(design, fb.Mean("y", by="g"))


def test_runs_of_text_that_nearly_agree_stay_apart(rng):
    levels = ["", "a", "a\0", "ab", "abcdefgh", "abcdefghi", "abcdefghj", "x" * 17, "x" * 16 + "y"]
    codes = rng.integers(len(levels), size=400).repeat(rng.integers(1, 4, 400))
    found = labels.from_objects(np.array(levels, object)[codes])
    assert found.levels == levels
    assert (found.codes == codes).all()
