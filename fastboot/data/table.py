"""One face for pandas, Polars and Arrow tables and dicts. Columns are encoded on first use."""

import copy
import difflib
import re
from collections.abc import Callable, Iterable, Mapping
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from fastboot import checks, limits
from fastboot.arrays import Floats
from fastboot.data import labels
from fastboot.data.labels import Labels
from fastboot.errors import InputError

MOST_CODES = 20  # text that is all digits counts as labels up to this many levels


class Table:
    """The user's data, which is never modified. Numeric columns are not copied."""

    def __init__(self, data: Any) -> None:
        self._data, self.names, self.n_rows = _open(data)
        self._encoded: dict[tuple[str, Any], Any] = {}
        if self.n_rows == 0:
            raise InputError("The data have no rows.")
        limits.ROWS.check(self.n_rows)

    @staticmethod
    def of(data: Any) -> "Table":
        return data if isinstance(data, Table) else Table(data)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_encoded": {}}

    def select(self, names: Iterable[str]) -> "Table":
        """Those of `names` that are columns, as a table that is cheap to send elsewhere."""
        chosen, wanted = copy.copy(self), set(names)
        chosen.names = [name for name in self.names if name in wanted]
        chosen._data = {name: self._data[name] for name in chosen.names}
        return chosen

    def describe_row(self, row: int) -> str:
        return f"row {row} (counting from 0)"

    def _check_name(self, name: str) -> None:
        if name not in self.names:
            raise no_such_column(name, self.names)
        if self.names.count(name) > 1:
            raise InputError(f"Several columns are named {name!r}.")

    def raw(self, name: str) -> np.ndarray | Labels:
        """A numeric column as an array, any other as labels."""
        if ("raw", name) not in self._encoded:
            self._check_name(name)
            try:
                self._encoded["raw", name] = self._load(name)
            except TypeError as error:
                raise InputError(f"Column {name!r} must hold numbers or text ({error}).") from None
        return self._encoded["raw", name]

    def _load(self, name: str) -> np.ndarray | Labels:
        return _decode(self._data[name])

    def is_text(self, name: str) -> bool:
        """Whether a column holds labels: words, or categories of any type."""
        return self.holds_words(name) or self.declared_order(name) is not None

    def declared_order(self, name: str) -> list[Any] | None:
        """The categories of a pandas Categorical, Polars Enum or Arrow dictionary, used or not."""
        if not isinstance(self.raw(name), Labels):
            return None
        return _categories(self._data[name])

    def has_value_labels(self, name: str) -> bool:
        """Whether a Stata or SPSS file gives names to the column's codes."""
        return False

    def holds_words(self, name: str) -> bool:
        """Numbers saved as text, or with a slip, are no words."""
        raw = self.raw(name)
        if not isinstance(raw, Labels) or all(map(_is_number, raw.levels)):
            return False
        n_digits = sum(bool(re.fullmatch(r"[-+.,\d]+", str(level))) for level in raw.levels)
        most = max(MOST_CODES, len(raw.levels) // 2)
        return not any(map(_is_number, raw.levels)) and n_digits <= most

    def numeric(self, name: str) -> Floats:
        """A column as float64, with NaN where it is missing."""
        if ("numeric", name) not in self._encoded:
            self._encoded["numeric", name] = self._as_numeric(name)
        return self._encoded["numeric", name]

    def _as_numeric(self, name: str) -> Floats:
        raw = self.raw(name)
        if isinstance(raw, Labels):
            raw = np.array([*self._numbers(name, raw), np.nan], dtype=float).take(raw.codes)
        return raw.astype(np.float64, copy=False)

    def _numbers(self, name: str, column: Labels) -> list[float]:
        wrong = [code for code, level in enumerate(column.levels) if not _is_number(level)]
        if wrong:
            row = int(np.isin(column.codes, wrong).argmax())
            raise InputError(
                f"Column {name!r} must be numeric, but {self.describe_row(row)} holds "
                f"{checks.brief(column.levels[column.codes[row]])}."
            )
        return [float(level) for level in column.levels]

    def labels(self, names: tuple[str, ...]) -> Labels:
        """The labels of one column, or tuples for the combinations of several."""
        if ("labels", names) not in self._encoded:
            parts = [self._labels(name) for name in names]
            self._encoded["labels", names] = parts[0] if len(parts) == 1 else labels.cross(parts)
        return self._encoded["labels", names]

    def _labels(self, name: str) -> Labels:
        raw = self.raw(name)
        return raw if isinstance(raw, Labels) else labels.from_numbers(raw)

    def column(self, name: str) -> np.ndarray:
        """A column as a plain array, with None for missing text."""
        raw = self.raw(name)
        return (
            np.array([*raw.levels, None], object).take(raw.codes)
            if isinstance(raw, Labels)
            else raw
        )


def no_such_column(name: str, names: list[str]) -> InputError:
    by_case = {str(known).casefold(): known for known in names}
    nearest = [repr(by_case[key]) for key in difflib.get_close_matches(name.casefold(), by_case)]
    if nearest:
        return InputError(f"There is no column {name!r}. Did you mean {' or '.join(nearest)}?")
    shown = checks.listing([repr(known) for known in names], 12)
    return InputError(f"There is no column {name!r}. The columns are {shown}.")


def _is_number(value: Any) -> bool:
    return isinstance(value, Real | Decimal)


def _library(value: Any) -> str:
    """The data-frame library of a table or column, found without importing any."""
    packages = {kind.__module__.partition(".")[0] for kind in type(value).__mro__}
    return next(iter(packages & {"pandas", "polars", "pyarrow"}), "")


def _open(data: Any) -> tuple[Any, list[str], int]:
    library = _library(data)
    if library == "polars" and hasattr(data, "collect_schema"):
        data = data.collect() if hasattr(data, "collect") else data.clone()
        return data, data.columns, data.height
    if library == "pandas" and data.ndim == 2:
        return data.copy(deep=False), list(data.columns), len(data)
    if library == "pyarrow" and hasattr(data, "column_names"):
        return data, data.column_names, data.num_rows
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names}
    if not isinstance(data, Mapping) or not data:
        raise InputError(
            "The data must be a pandas, Polars or Arrow table or a dict of columns, "
            f"not {checks.brief(data)}."
        )
    lengths = {}
    for name, column in data.items():
        if (
            isinstance(column, str)
            or getattr(column, "ndim", 1) != 1
            or not hasattr(column, "__len__")
        ):
            raise InputError(f"Column {name!r} must be one-dimensional.")
        lengths[len(column)] = name
    if len(lengths) > 1:
        found = ", ".join(f"{name!r} has {length}" for length, name in lengths.items())
        raise InputError(f"The columns differ in length: {found}.")
    return dict(data), list(data), next(iter(lengths))


def _categories(column: Any) -> list[Any] | None:
    library = _library(column)
    if library == "pyarrow" and hasattr(column.type, "index_type"):
        chunks = getattr(column, "chunks", [column])
        found = [level for chunk in chunks for level in chunk.dictionary.to_pylist()]
    elif library and hasattr(getattr(column, "dtype", None), "categories"):
        if library == "polars" and type(column.dtype).__name__ != "Enum":
            return None
        found = list(column.dtype.categories)
    else:
        return None
    return [level for level in dict.fromkeys(map(labels.plain, found)) if level is not None]


def _exactly(values: np.ndarray, as_list: Callable[[], list[Any]]) -> np.ndarray | Labels:
    """A column with gaps comes as floats, which would merge integer labels beyond 2**53."""
    is_large = np.isfinite(values) & (np.abs(values) >= 2**53)
    return labels.from_objects(as_list()) if is_large.any() else values


def _decode(column: Any) -> np.ndarray | Labels:
    library = _library(column)
    if library == "pandas":
        if column.dtype.kind not in "iufb":
            codes, levels = column.factorize()
            return labels.in_order(codes, list(levels))
        if isinstance(column.dtype, np.dtype) or not column.isna().any():
            return np.asarray(column.to_numpy())
        return _exactly(column.to_numpy(dtype=float, na_value=np.nan), column.tolist)
    # Text goes through Python lists: Polars' own thread pool can hang in a forked child.
    if library == "polars":
        is_number = column.dtype.is_integer() or column.dtype.is_float()
        if not is_number:
            return _decode(column.to_list())
        values = np.asarray(column.to_numpy())
        return _exactly(values, column.to_list) if column.null_count() else values
    if library == "pyarrow":
        is_number = str(column.type).startswith(("int", "uint", "float", "double"))
        if not is_number:
            return _decode(column.to_pylist())
        values = column.to_numpy(zero_copy_only=False)
        return _exactly(values, column.to_pylist) if column.null_count else values
    if isinstance(column, np.ndarray):
        if column.dtype.kind in "iufb" and not np.ma.is_masked(column):
            return np.asarray(column)
        if column.dtype == "datetime64[ns]":  # these would turn into integers
            column = column.astype("datetime64[us]")
        return labels.from_objects(column.tolist())
    cells = list(column)
    if set(map(type, cells)) <= {int, float, bool, np.float64, np.int64}:
        return _decode(np.asarray(cells))
    return labels.from_objects(cells)
