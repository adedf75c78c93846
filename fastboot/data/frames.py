"""Columns out of dicts and data frames: numbers as arrays, anything else as labels.

Narwhals tells the libraries apart, and is loaded only when one of them is met. Values come by each
library's own calls, because Narwhals has none for the codes of text, and refuses repeated names.
None of those calls enters Polars' thread pool, which can hang in a forked child.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from fastboot import checks
from fastboot.data import labels
from fastboot.data.labels import Labels
from fastboot.errors import InputError
from fastboot.on_demand import nw, pl

Column = np.ndarray | Labels
_NUMBERS = {int, float, bool, np.float64, np.int64}


def _is_arrow(value: Any) -> bool:
    pa = nw.dependencies.get_pyarrow()
    return bool(pa) and isinstance(value, pa.Table | pa.RecordBatch | pa.ChunkedArray | pa.Array)


def opened(data: Any) -> tuple[Any, list[str], int]:
    """A snapshot that gives columns by name, the names, and the number of rows."""
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names}
    if not isinstance(data, Mapping) or not data:
        return _opened_frame(data)
    lengths = {}
    for name, column in data.items():
        is_sequence = hasattr(column, "__len__") and not isinstance(column, str)
        if not is_sequence or getattr(column, "ndim", 1) != 1:
            raise InputError(f"Column {name!r} must be one-dimensional.")
        lengths[len(column)] = name
    if len(lengths) > 1:
        found = ", ".join(f"{name!r} has {length}" for length, name in lengths.items())
        raise InputError(f"The columns differ in length: {found}.")
    indexed = [(name, x.index) for name, x in data.items() if hasattr(x, "reindex")]
    for name, index in indexed[1:]:
        if not index.equals(indexed[0][1]):
            raise InputError(
                f"The series {indexed[0][0]!r} and {name!r} differ in their index, so their rows "
                "may not match. Give pandas.DataFrame(data) to pair them by it, or give arrays."
            )
    return dict(data), list(data), next(iter(lengths))


def _opened_frame(data: Any) -> tuple[Any, list[str], int]:
    if nw.dependencies.is_pandas_like_dataframe(data):
        return data.copy(deep=False), list(data.columns), len(data)
    if nw.dependencies.is_polars_dataframe(data):
        return data.clone(), data.columns, len(data)
    if _is_arrow(data) and hasattr(data, "schema"):
        return data, data.schema.names, len(data)
    if isinstance(lazy := nw.from_native(data, pass_through=True), nw.LazyFrame):
        return _opened_frame(lazy.collect().to_native())
    tables = "a pandas, Polars or Arrow table or a dict of columns"
    raise InputError(f"The data must be {tables}, not {checks.brief(data)}.")


def decoded(column: Any) -> Column:
    if isinstance(column, np.ndarray):
        return _of_array(column)
    if isinstance(column, list | tuple | range):
        return _of_cells(list(column))
    if nw.dependencies.is_polars_series(column):
        return _of_polars(column)
    if hasattr(column, "factorize"):  # a pandas series, index or array
        return _of_pandas(column)
    return _of_arrow(column) if _is_arrow(column) else _of_cells(list(column))


def categories(column: Any) -> list[Any] | None:
    """The categories that a column declares, in their order."""
    if isinstance(column, np.ndarray | list | tuple | range):
        return None
    if nw.dependencies.is_polars_series(column):
        found = column.dtype.categories if column.dtype == pl.Enum else None
    elif _is_arrow(column):
        found = getattr(_in_one_piece(column), "dictionary", None)
        found = None if found is None else found.to_pylist()
    else:
        found = getattr(getattr(column, "dtype", None), "categories", None)
    if found is None:
        return None
    return [level for level in dict.fromkeys(map(labels.plain, found)) if level is not None]


def _of_array(column: np.ndarray) -> Column:
    if column.dtype.kind in "iufb" and (type(column) is np.ndarray or not np.ma.is_masked(column)):
        values = np.asarray(column)
        return values if values.flags.aligned else np.require(values, requirements="A")
    if column.dtype.kind == "M" and np.datetime_data(column.dtype)[0] in ("ns", "ps", "fs", "as"):
        coarse = column.astype("datetime64[us]")  # all that Python's own times can hold
        is_fine = ((coarse != column) & ~np.isnat(column)).any()
        column = np.ma.array(column.astype(str), mask=np.isnat(column)) if is_fine else coarse
    return labels.from_objects(column)


def _of_cells(cells: list[Any]) -> Column:
    if isinstance(cells[0], str) or not set(map(type, cells)) <= _NUMBERS:
        return labels.from_objects(cells)
    values = np.asarray(cells)
    return _exactly(values, lambda: cells) if values.dtype.kind == "f" else _of_array(values)


def _exactly(values: np.ndarray, as_list: Callable[[], list[Any]]) -> Column:
    """Integers with gaps come as floats, which would merge labels beyond 2**53."""
    is_large = np.isfinite(values) & (np.abs(values) >= np.float64(2**53))
    return labels.from_objects(as_list()) if is_large.any() else values


def _of_pandas(column: Any) -> Column:
    is_numpy = isinstance(column.dtype, np.dtype)
    if column.dtype.kind not in "iufb":
        if is_numpy and column.dtype.kind == "O" and isinstance(column.array[0], str):
            return labels.from_objects(column.to_numpy())
        codes, levels = column.factorize()
        return labels.in_order(codes, levels.tolist())
    if hasattr(column.dtype, "fill_value"):  # sparse
        return _of_array(np.asarray(column))
    if is_numpy or not column.isna().any():
        return _of_array(column.to_numpy())
    kind = column.dtype.numpy_dtype if column.dtype.kind == "f" else float
    return _exactly(column.to_numpy(dtype=kind, na_value=np.nan), column.tolist)


def _of_polars(column: Any) -> Column:
    column, kind = column.alias(""), column.dtype  # Polars takes some names for patterns
    if kind.is_float() or (kind.is_integer() and "128" not in str(kind)):
        if kind.is_float() or not column.null_count():
            return _of_array(column.to_numpy())
        return _exactly(column.cast(pl.Float64).to_numpy(), column.to_list)
    if kind == pl.Time or getattr(kind, "time_unit", None) == "ns":
        ticks = column.to_physical()
        if (ticks.drop_nulls().to_numpy() % 1000).any():  # finer than Python's own times
            return decoded(column.to_numpy() if kind == pl.Datetime else ticks)
    if len(column) > labels.FEW_ROWS and kind in (pl.String, pl.Categorical, pl.Enum):
        codes, first = labels.as_they_appear(column.hash().to_numpy())
        levels = column.gather(first)
        if levels.gather(codes).equals(column):  # no two share a hash
            return labels.in_order(codes, levels.to_list())
    return _of_cells(column.to_list())


def _in_one_piece(column: Any) -> Any:
    dictionaries = (getattr(chunk, "dictionary", None) for chunk in getattr(column, "chunks", ()))
    if any(each and each.null_count for each in dictionaries):  # which Arrow cannot join
        column = column.cast(column.type.value_type).dictionary_encode()
    return column.combine_chunks() if hasattr(column, "chunks") else column


def _of_arrow(column: Any) -> Column:
    types, kind = nw.dependencies.get_pyarrow().types, column.type
    if types.is_integer(kind) or types.is_floating(kind):
        values = column.to_numpy(zero_copy_only=False)
        return _exactly(values, column.to_pylist) if column.null_count else _of_array(values)
    if getattr(kind, "unit", None) == "ns":
        ticks = column.cast("int64")
        if (ticks.drop_null().to_numpy() % 1000).any():
            is_instant = types.is_timestamp(kind)
            return decoded(column.to_numpy(zero_copy_only=False) if is_instant else ticks)
    if types.is_string(kind) or types.is_large_string(kind):
        column = column.dictionary_encode()
    elif not types.is_dictionary(kind):
        return _of_cells(column.to_pylist())
    column = _in_one_piece(column)
    codes, used = labels.compress(column.indices.cast("int64").fill_null(-1).to_numpy())
    levels = [*column.dictionary.to_pylist(), None]
    return labels.merged(codes, [levels[code] for code in used.tolist()])
