"""One face for pandas, Polars and Arrow tables and dicts. Columns are encoded on first use."""

import copy
import difflib
import os
import re
from collections.abc import Iterable, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from fastboot import checks, limits
from fastboot.arrays import Floats
from fastboot.data import frames, labels
from fastboot.data.labels import Labels
from fastboot.errors import InputError

MOST_CODES = 20  # text that is all digits counts as labels up to this many levels
DOUBTS = "_fastboot_doubts"  # on a frame from `read_table`: {(use, column): refusal}
AS_IS = "To take it as it stands, give as_is=True (--as-is)."
USES = NUMBER, LABEL, PREDICTOR = "number", "label", "predictor"
_DIGITS = re.compile(r"[-+.,\d]+")


class Table:
    """The user's data, which is never modified. Numeric columns are not copied."""

    has_doubts = False
    starts = np.zeros(1, np.int64)  # of the tables of which it is made
    grid: Any = None  # if those are of one size, the rows of each (S, n), which need no gathering

    def __init__(self, data: Any) -> None:
        if not isinstance(data, dict) and (doubts := getattr(data, DOUBTS, None)):
            self._doubts: dict[tuple[str, str], str] = doubts
            self.has_doubts = True
        self._data, self.names, self.n_rows = frames.opened(data)
        self._encoded: dict[tuple[str, Any], Any] = {}
        self.token = os.urandom(8)  # which its copies share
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

    def actual(self, name: str) -> str:
        """The column that a name stands for."""
        return name

    def _check_name(self, name: str) -> None:
        if ("names", None) not in self._encoded:
            self._encoded["names", None] = set(self.names)
        if name not in (distinct := self._encoded["names", None]):
            raise no_such_column(name, self.names)
        if len(distinct) < len(self.names) and self.names.count(name) > 1:
            raise InputError(f"Several columns are named {name!r}.")

    def raw(self, name: str) -> np.ndarray | Labels:
        """A numeric column as an array, any other as labels."""
        if ("raw", name) not in self._encoded:
            self._check_name(name)
            try:
                self._encoded["raw", name] = frames.decoded(self._data[name])
            except TypeError as error:
                raise InputError(f"Column {name!r} must hold numbers or text ({error}).") from None
        return self._encoded["raw", name]

    def typed(self, name: str) -> Any:
        """`raw`, if its type alone says what it holds."""
        self.refuse_doubt(NUMBER, name)
        return self.raw(name)

    def is_text(self, name: str) -> bool:
        """Whether a column holds labels: words, or categories of any type."""
        return self.holds_words(name) or self.declared_order(name) is not None

    def declared_order(self, name: str) -> list[Any] | None:
        """The categories of a pandas Categorical, Polars Enum or Arrow dictionary, used or not."""
        return frames.categories(self._data[name]) if isinstance(self.raw(name), Labels) else None

    def every_level(self, name: str) -> list[Any] | None:
        """Those that a table must show, if some might have no rows."""
        return self.declared_order(name)

    def doubt(self, use: str, name: str) -> str | None:
        """Why the file that a column came from leaves that use of it ambiguous."""
        return self._doubts.get((use, name))

    def refuse_doubt(self, use: str, name: str) -> None:
        if self.has_doubts and (found := self.doubt(use, name)):
            raise InputError(f"{found} {AS_IS}")

    def holds_words(self, name: str) -> bool:
        """Numbers saved as text, or with a slip, are no words."""
        raw = self.raw(name)
        if not isinstance(raw, Labels) or all(map(_is_number, raw.levels)):
            return False
        n_digits = sum(bool(_DIGITS.fullmatch(str(level))) for level in raw.levels)
        most = max(MOST_CODES, len(raw.levels) // 2)
        return not any(map(_is_number, raw.levels)) and n_digits <= most

    def numeric(self, name: str) -> Floats:
        """A column as float64, with NaN where it is missing."""
        if ("numeric", name) not in self._encoded:
            self.refuse_doubt(NUMBER, name)
            self._encoded["numeric", name] = self.as_numeric(name)
        return self._encoded["numeric", name]

    def as_stored(self, name: str, numbers: Sequence[float]) -> list[float]:
        """Numbers that a user typed, at the column's precision: 0.2 equals a 4-byte 0.2."""
        raw = self.raw(name) if name in self.names else None
        if not isinstance(raw, np.ndarray) or raw.dtype.kind != "f" or raw.itemsize >= 8:
            return list(numbers)
        with np.errstate(over="ignore"):
            return [float(raw.dtype.type(number)) for number in numbers]

    def as_numeric(self, name: str) -> Floats:
        raw = self.raw(name)
        if isinstance(raw, Labels):
            raw = np.array([*self._numbers(name, raw), np.nan], dtype=float).take(raw.codes)
        return raw.astype(np.float64, copy=False)

    def _numbers(self, name: str, column: Labels) -> list[float]:
        wrong = [code for code, level in enumerate(column.levels) if not _is_number(level)]
        if wrong:
            row = int(np.isin(column.codes, wrong).argmax())
            value = column.levels[column.codes[row]]
            is_digits = isinstance(value, str) and _DIGITS.fullmatch(value)
            raise InputError(
                f"Column {name!r} must be numeric, but {self.describe_row(row)} holds "
                f"{checks.brief(value)}{', as text. Convert the column' if is_digits else ''}."
            )
        return [float(level) for level in column.levels]

    def labels(self, names: Sequence[str]) -> Labels:
        """The labels of one column, or tuples for the combinations of several."""
        if ("labels", names) not in self._encoded:
            for name in names if self.has_doubts else ():
                self.refuse_doubt(LABEL, name)
            parts = [self._labels(name) for name in names]
            self._encoded["labels", names] = parts[0] if len(parts) == 1 else labels.cross(parts)
        return self._encoded["labels", names]

    def _labels(self, name: str) -> Labels:
        raw = self.raw(name)
        if not isinstance(raw, Labels):
            return labels.from_numbers(raw)
        order = self.declared_order(name)
        return raw if order is None else labels.as_declared(raw, order)

    def column(self, name: str) -> np.ndarray:
        """A column as a plain array, with None for missing text."""
        raw = self.raw(name)
        return raw.spelt() if isinstance(raw, Labels) else raw


def no_such_column(name: str, names: list[str]) -> InputError:
    by_case = {str(known).casefold(): known for known in names}
    nearest = [repr(by_case[key]) for key in difflib.get_close_matches(name.casefold(), by_case)]
    if nearest:
        return InputError(f"There is no column {name!r}. Did you mean {' or '.join(nearest)}?")
    return InputError(f"There is no column {name!r}. The columns are {checks.quoted(names, 12)}.")


def _is_number(value: Any) -> bool:
    return isinstance(value, Real | Decimal)
