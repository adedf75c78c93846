"""Tables as CSV and JSON."""

import json
import math
from datetime import date
from typing import Any

import numpy as np
import polars as pl

# A spreadsheet would run text that starts like this, unless it is just a number. Text that already
# has apostrophes before such a start gets one more, so that the change can be undone.
_FORMULA = r"^'*(\s*[=+\-@]|[\t\r])"


def _is_formula(text: pl.Series) -> pl.Series:
    is_word = ~text.cast(pl.Float64, strict=False).is_finite().fill_null(False)
    return (text.str.contains(_FORMULA) & is_word).fill_null(False)


def _defused(named: pl.Series) -> pl.Series:
    text = named.alias("")  # Polars takes some names for patterns
    return ("'" + text).zip_with(_is_formula(text), text).alias(named.name)


def rearmed(text: pl.Series) -> pl.Series:
    """Text as it was before `csv_text` wrote it."""
    if not text.str.starts_with("'").any():
        return text
    bare = text.str.strip_prefix("'")
    return bare.zip_with(_is_formula(bare), text)


def csv_text(table: pl.DataFrame, header: bool = True) -> str:
    """CSV in which no label is a formula: such text gets a leading apostrophe."""
    columns = [_defused(column) if column.dtype == pl.String else column for column in table]
    names = pl.DataFrame([_defused(pl.Series(table.columns)).to_list()], orient="row")
    first = names.write_csv(include_header=False) if header else ""
    return first + pl.DataFrame(columns).write_csv(include_header=False)


def json_text(table: pl.DataFrame) -> str:
    """A list of records, with null for what JSON cannot hold."""

    def plain(value: Any) -> Any:
        return None if isinstance(value, float) and not math.isfinite(value) else value

    rows = table.iter_rows(named=True)
    records = [{name: plain(value) for name, value in row.items()} for row in rows]
    return json.dumps(records, indent=2, default=str) + "\n"


def as_frame(columns: dict[str, np.ndarray]) -> pl.DataFrame:
    return pl.DataFrame({name: _series(values) for name, values in columns.items()})


def _series(values: np.ndarray) -> pl.Series:
    if values.dtype == object:
        cells = values.tolist()
        kinds = set(map(type, cells)) - {type(None)}
        if len(kinds) > 1 or not all(issubclass(kind, int | float | date) for kind in kinds):
            return pl.Series([None if cell is None else str(cell) for cell in cells])
        return pl.Series(cells)
    if values.dtype.kind != "f":
        return pl.Series(values)
    series = pl.Series(values + 0.0, nan_to_null=True)  # -0.0 would be a label of its own
    is_whole = ((series == series.round()) & (series.abs() < 2**53)).all()
    return series.cast(pl.Int64) if is_whole else series
