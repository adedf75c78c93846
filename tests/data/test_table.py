"""Every kind of table gives the same columns."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import fastboot as fb
from fastboot.data.table import Table
from fastboot.simulation import fingerprints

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
def test_a_declared_order_is_kept_beside_the_sorted_levels(data):
    table = Table(data)
    assert table.declared_order("g") == ORDER
    assert table.labels(("g",)).levels == ["high", "low"]
    assert table.labels(("g",)).codes.tolist() == [0, -1, 1]


@pytest.mark.parametrize("column", [["b", "a"], [2, 1], pl.Series(["b"], dtype=pl.Categorical)])
def test_other_columns_declare_no_order(column):
    assert Table({"g": column}).declared_order("g") is None


def test_numbered_categories_are_labels_that_still_read_as_numbers():
    plain = {"y": [1, 2, 3, 11, 12, 13, 1, 2, 3], "x": [1, 1, 1, 2, 2, 2, 3, 3, 3]}
    data = pd.DataFrame(plain).astype({"x": "category"})
    result = fb.estimate(fb.Survey(data), [fb.Regression("y", "x"), fb.Mean("x")], threads=1)
    np.testing.assert_allclose(result.estimate, [2, 10, 0, 2], atol=1e-12)
    assert fingerprints.of_table(Table(data)) == fingerprints.of_table(Table(plain))
