"""Columns of text cells, read as numbers or as labels according to how they are used."""

import math
import re
import shlex
import string
import unicodedata
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import polars as pl

from fastboot import checks
from fastboot.arrays import Floats, Ints
from fastboot.data import labels
from fastboot.data.labels import Labels
from fastboot.data.table import Table
from fastboot.errors import InputError, warn

MISSING: tuple[str, ...] = ("", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", ".")
MISSING += tuple(f".{letter}" for letter in string.ascii_letters + "_")  # Stata's and SAS's
_FORMULA_ERRORS = {"#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!"}
_LIKE_A_LABEL = r"^[-+]?(0\d|\d{16,}$|\d+[eE]\d+$)|^\+\d+$"
_YES, _NO = ("true", "t", "yes", "y", "1"), ("false", "f", "no", "n", "0")
_TRUTH = dict.fromkeys(_YES, 1.0) | dict.fromkeys(_NO, 0.0)
_OTHER_MARK = {".": ",", ",": "."}
_LIKE_A_NUMBER = r"^[-+−(.,\p{Sc}\s]{0,3}\d[\d\s.,'’]*([eE][-+]?\d+)?[%)\p{Sc}]?$"
_PLAIN_NUMBER = re.compile(r"-?(0|[1-9]\d{0,14})(\.\d+)?", re.ASCII)
_WORD = re.compile(r"^\D{3}")
_CODE = re.compile(rf"{_PLAIN_NUMBER.pattern}([eE][-+]?\d+)?", re.ASCII)


@dataclass(frozen=True)
class Notation:
    decimal: str | None = None  # as the user gave it
    usual: str | None = "."  # the mark to assume where a file gives no sign of either
    missing: Sequence[str] = MISSING


def numbers_among(marks: Sequence[str]) -> list[float]:
    return [float(mark) for mark in marks if _CODE.fullmatch(mark)]


def _grouped(mark: str) -> str:
    return rf"[1-9]\d{{0,2}}(\{_OTHER_MARK[mark]}\d{{3}})+"


def _is_grouped(cells: pl.Series, mark: str) -> pl.Series:
    """Numbers with thousands set off by the other mark."""
    return cells.str.contains(rf"^[-+]?{_grouped(mark)}(\{mark}\d*)?$")


def _parse(cells: pl.Series, mark: str) -> pl.Series:
    """Null where a cell is no number when `mark` is the decimal mark."""
    other = _OTHER_MARK[mark]
    is_possible = ~cells.str.contains(other, literal=True) | _is_grouped(cells, mark)
    plain = cells.str.replace_all(other, "", literal=True).str.replace(",", ".", literal=True)
    return plain.cast(pl.Float64, strict=False).set(~is_possible.fill_null(False), None)


def _tidied(cells: pl.Series) -> pl.Series:
    spaced = cells.str.contains(r"^[-+−]?\d{1,3}([\s'’]\d{3})+([.,]\d*)?$").fill_null(False)
    return (
        cells.str.replace_all(r"[\s'’]", "")
        .zip_with(spaced, cells)
        .str.replace("−", "-", literal=True)
    )


def _of_every_cell(
    change: Callable[[pl.Series], pl.Series], cells: pl.DataFrame, names: Sequence[str]
) -> pl.DataFrame:
    """In one call, as each costs as much as thousands of cells."""
    whole, n = change(pl.concat([each.alias("") for each in cells], rechunk=True)), len(cells)
    return pl.DataFrame({name: whole.slice(k * n, n) for k, name in enumerate(names)})


class CellTable(Table):
    """A table of text. `lines` are the rows' line numbers in the file."""

    def __init__(
        self, cells: pl.DataFrame, lines: Ints, notation: Notation, unit: str = "line"
    ) -> None:
        def cleaned(text: pl.Series) -> pl.Series:
            text = text.str.strip_chars()
            return text.set(text.is_in(["", *notation.missing]).fill_null(False), None)

        cells = _of_every_cell(cleaned, cells, cells.columns)
        super().__init__(cells)
        self._cells, self.lines, self.notation, self._unit = cells, lines, notation, unit

    def rewritten(self, change: Callable[[pl.Series], pl.Series]) -> "CellTable":
        """With `change` made to every cell and column name."""
        cells = _of_every_cell(change, self._cells, change(pl.Series(self.names)).to_list())
        return CellTable(cells, self.lines, self.notation)

    def describe_row(self, row: int) -> str:
        return f"{self._unit} {self.lines[row]}"

    def _readings(self, name: str) -> list[pl.Series]:
        """A column's numbers under each decimal mark that it may have, with null for the rest."""
        cells = _tidied(self._column(name))
        marks = self.notation.decimal or _marks_shown(cells) or self.notation.usual or ".,"
        return [_parse(cells, mark) for mark in marks]

    def holds(self, name: str, codes: Sequence[str]) -> pl.Series:
        """Where a column holds one of `codes`. -9 may have been saved as -9.0."""
        found = self._column(name).is_in(list(codes)).fill_null(False)
        if numbers := numbers_among(codes):
            one, *others = self._readings(name)
            other = others[0] if others else one
            is_sure = (one == other).fill_null(True)
            found |= one.fill_null(other).is_in(numbers).fill_null(False) & is_sure
        return found

    def blank(self, name: str, where: pl.Series) -> None:
        if where.any():
            self._data = self._cells = self._cells.with_columns(self._column(name).set(where, None))
            self._encoded.clear()

    def doubt_total(self, row: int, label: str) -> None:
        """Refuse a row that is called a total and is one. The name alone may be a real label."""
        said = f"Line {self.lines[row]} looks like a row of totals ({label!r})"
        for values in (each for name in self.names for each in self._readings(name)):
            if values[row] and math.isclose(values.sum(), 2 * values[row], rel_tol=1e-3):
                raise InputError(f"{said}, not an observation. Remove it.")
        warn(f"{said}, but is read as an observation. If it is none, remove it.")

    def _labels(self, name: str) -> Labels:
        """Numbers where they are written plainly, so that 2 sorts before 10; but 01 is not 1."""
        text = self.raw(name)
        if not isinstance(text, Labels):
            return super()._labels(name)
        if errors := _FORMULA_ERRORS.intersection(text.levels):
            self._refuse_value(name, self._column(name).is_in(errors), "has a formula's error: {}.")
        if all(map(_PLAIN_NUMBER.fullmatch, text.levels)):
            numbers = [float(level) for level in text.levels]
            if len(set(numbers)) == len(numbers):
                return labels.in_order(text.codes, numbers)
        # An accented letter has two encodings, which must not split a PSU or a stratum.
        if not all(map(str.isascii, text.levels)):
            composed = [unicodedata.normalize("NFC", each) for each in text.levels]
            text = labels.merged(text.codes, composed)
        self._doubt_spellings(name, text)
        return text

    def _doubt_spellings(self, name: str, found: Labels) -> None:
        """North, NORTH and North. may be one label, typed by several hands."""
        seen: dict[str, int] = {}
        for code, level in enumerate(found.levels):
            word = unicodedata.normalize("NFKC", level).casefold().rstrip(".")
            if (other := seen.setdefault(word, code)) != code and _WORD.search(word):
                rows = (int((found.codes == each).argmax()) for each in (other, code))
                warn(
                    f"In column {name!r}, {' and '.join(self._cell(name, row) for row in rows)}. "
                    "They are read as two labels. If they are one, spell them alike."
                )
                return

    def holds_words(self, name: str) -> bool:
        cells = self._column(name).drop_nulls()
        n_like_numbers = cells.str.contains(_LIKE_A_NUMBER).sum()
        return not self._is_boolean(cells) and 2 * n_like_numbers < len(cells)

    def _column(self, name: str) -> pl.Series:
        self._check_name(name)
        return self._cells.get_column(name)

    @staticmethod
    def _is_boolean(cells: pl.Series) -> bool:
        return bool(cells.str.to_lowercase().is_in(list(_TRUTH)).all())

    def _as_numeric(self, name: str) -> Floats:
        cells = self._column(name)
        values = cells.cast(pl.Float64, strict=False)
        is_plain = values.null_count() == cells.null_count()
        if not is_plain and self._is_boolean(cells):
            return (
                cells.str.to_lowercase().replace_strict(_TRUTH, return_dtype=pl.Float64).to_numpy()
            )
        if not is_plain or self.notation.decimal == "," or self._may_be_thousands(cells):
            cells = _tidied(cells)
            values = _parse(cells, self.notation.decimal or self._decimal_mark(name, cells))
            is_word = values.is_null() & cells.is_not_null()
            self._refuse_value(name, is_word, "must be numeric, but {}.")
        self._doubt_sums(name, values)
        return values.to_numpy()

    def _doubt_sums(self, name: str, column: pl.Series) -> None:
        """A spreadsheet's closing sum, whatever its label. It may also be chance."""
        values = column.fill_null(0).to_numpy() if column.null_count() else column.to_numpy()
        with np.errstate(all="ignore"):
            last = values[-3:]
            above = values[:-3].sum() + last.cumsum() - last
            is_sum = abs(last - above) < 1e-5 * abs(above)
        if is_sum.any() and not (values < 0).any() and (values > 0).sum() > 10:
            warn(
                f"Column {name!r} may end in a total: "
                f"{self._cell(name, len(values) - 3 + int(is_sum.argmax()))}, the sum of the rows "
                "above. It is read as an observation. If it is none, remove it."
            )

    def _may_be_thousands(self, cells: pl.Series) -> bool:
        if len(cells) and re.search(r"\.(\d{4}|\d?\d?$)", cells[0] or ""):  # which settles it
            return False
        pointed = cells.filter(cells.str.contains(".", literal=True))
        return len(pointed) > 0 and bool(_is_grouped(pointed.head(1000), ",").all())

    def _decimal_mark(self, name: str, cells: pl.Series) -> str:
        """The mark under which every cell of a column has one sure value."""
        shown = _marks_shown(cells)
        doubtful = {
            mark: cells.str.contains(rf"^[-+]?[1-9]\d{{0,2}}\{mark}\d{{3}}$") for mark in ".,"
        }
        if len(shown) > 1:
            odd = min(
                (cells.str.contains(mark, literal=True) for mark in ".,"),
                key=lambda found: found.sum(),
            )
            self._refuse(name, odd, "mixes decimal points and commas: {}. Use one of them.")
        elsewhere = shown or set().union(*(_marks_shown(other) for other in self._cells))
        if not elsewhere and self.notation.usual:
            elsewhere = {self.notation.usual}
        mark = next(iter(elsewhere)) if len(elsewhere) == 1 else None
        for candidate, where in doubtful.items():
            if candidate == mark or (mark and (_is_grouped(cells, mark) & ~where).any()):
                continue
            advice = "Say which mark is the decimal one with --decimal point or --decimal comma."
            self._refuse(
                name, where, "is ambiguous: {}, which may have decimals or thousands. " + advice
            )
        return mark or "."

    def _refuse(self, name: str, where: pl.Series, problem: str) -> None:
        if where.any():
            found = self._cell(name, where.arg_true()[0])
            raise InputError(f"Column {name!r} {problem.replace('{}', found, 1)}")

    def _refuse_value(self, name: str, where: pl.Series, problem: str) -> None:
        if where.any():
            value = self._column(name)[where.arg_true()[0]]
            remedy = "Write it as a plain number."
            if not re.search(r"\d", value) or value in _FORMULA_ERRORS:
                flag = shlex.quote(f"{name}={value[:40]}")
                remedy = f"Correct it, or if it marks a missing value, give --missing {flag}."
            if where[0] and where.sum() == 1 and value not in _FORMULA_ERRORS:
                remedy += " If the row holds units or is a second header, remove it."
            self._refuse(name, where, f"{problem} {remedy}")

    def _cell(self, name: str, row: int) -> str:
        return f"{self.describe_row(row)} holds {checks.brief(self._column(name)[row])}"

    def numbers(self, name: str) -> pl.Series | None:
        """A column as numbers, unless that would lose a word or a label's form, or merge labels."""
        cells = self._column(name)
        if cells.str.contains(_LIKE_A_LABEL).any():
            return None
        values = cells.cast(pl.Int64, strict=False)
        if values.null_count() > cells.null_count():
            readings = (_parse(_tidied(cells), mark) for mark in ".,")
            if cells.cast(pl.Float64, strict=False).null_count() > cells.null_count() and all(
                each.null_count() > cells.null_count() for each in readings
            ):
                return None
            values = pl.Series(name, self.numeric(name), nan_to_null=True)
            is_signed = values != 0  # -0.0 is no other label than 0.0
            if values.filter(is_signed).n_unique() < cells.filter(is_signed).n_unique():
                return None
        else:
            self._doubt_sums(name, values.cast(pl.Float64))
        return values

    def series(self, name: str) -> pl.Series:
        cells = self._column(name)
        if (numbers := self.numbers(name)) is not None:
            return numbers
        if (lower := cells.str.to_lowercase()).is_in(["true", "false"]).all():
            return lower == "true"
        return cells.str.normalize("NFC")

    def column(self, name: str) -> np.ndarray:
        """Numbers, unless that would lose a word or an identifier's form, or merge two labels."""
        cells = self._column(name)
        if not cells.str.contains(r"^-?(0\d|\d{16,}$|\d+[eE]\d+$)|^[+\p{L}]").any():
            with suppress(InputError):
                if pl.Series(self.numeric(name)).n_unique() == cells.n_unique():
                    return self.numeric(name)
        return super().column(name)


def _marks_shown(cells: pl.Series) -> set[str]:
    """The decimal marks under which some cell is a number, while under the other it is none."""
    point, comma = (_parse(cells, mark).is_not_null() for mark in ".,")
    return {mark for mark, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()}
