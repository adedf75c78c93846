"""Columns of text cells, read as numbers or as labels according to how they are used."""

import re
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
from fastboot.errors import InputError

MISSING = ("", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", ".")
_YES, _NO = ("true", "t", "yes", "y", "1"), ("false", "f", "no", "n", "0")
_TRUTH = dict.fromkeys(_YES, 1.0) | dict.fromkeys(_NO, 0.0)
_OTHER_MARK = {".": ",", ",": "."}
_LIKE_A_NUMBER = r"^[-+−(.,\p{Sc}\s]{0,3}\d[\d\s.,'’]*([eE][-+]?\d+)?[%)\p{Sc}]?$"
_PLAIN_NUMBER = re.compile(r"-?(0|[1-9]\d{0,14})(\.\d+)?", re.ASCII)


@dataclass(frozen=True)
class Notation:
    decimal: str | None = None  # as the user gave it
    usual: str | None = "."  # the mark to assume where a file gives no sign of either
    missing: Sequence[str] = MISSING


def numbers_among(marks: Sequence[str]) -> list[float]:
    return [float(mark) for mark in marks if _PLAIN_NUMBER.fullmatch(mark)]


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


class CellTable(Table):
    """A table of text. `lines` are the rows' line numbers in the file."""

    def __init__(self, cells: pl.DataFrame, lines: Ints, notation: Notation) -> None:
        stripped = pl.all().str.strip_chars()
        is_missing = stripped.is_in(["", *notation.missing])
        if codes := numbers_among(notation.missing):  # -9 may have been saved as -9.0
            value = stripped.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
            is_missing |= value.is_in(codes).fill_null(False)
        cells = cells.select(pl.when(~is_missing).then(stripped).name.keep())
        super().__init__(cells)
        self._cells, self.lines, self.notation = cells, lines, notation

    def rewritten(self, change: Callable[[pl.Series], pl.Series]) -> "CellTable":
        """With `change` made to every cell and column name."""
        cells = dict(zip(change(pl.Series(self.names)), map(change, self._cells), strict=True))
        return CellTable(pl.DataFrame(cells), self.lines, self.notation)

    def describe_row(self, row: int) -> str:
        return f"line {self.lines[row]}"

    def _labels(self, name: str) -> Labels:
        """Numbers where they are written plainly, so that 2 sorts before 10; but 01 is not 1."""
        text = self.raw(name)
        assert isinstance(text, Labels)
        if all(map(_PLAIN_NUMBER.fullmatch, text.levels)):
            numbers = [float(level) for level in text.levels]
            if len(set(numbers)) == len(numbers):
                return labels.in_order(text.codes, numbers)
        # An accented letter has two encodings, which must not split a PSU or a stratum.
        composed = labels.from_objects([unicodedata.normalize("NFC", each) for each in text.levels])
        if len(composed.levels) == len(text.levels):
            return text
        return Labels(np.append(composed.codes, -1).take(text.codes), composed.levels)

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
            self._refuse(name, values.is_null() & cells.is_not_null(), "must be numeric, but {}.")
        self._refuse_sums(name, values)
        return values.to_numpy()

    def _refuse_sums(self, name: str, values: pl.Series) -> None:
        """A spreadsheet's closing sum, whatever its label. If short or signed, it may be chance."""
        last = values.tail(3)
        above = values.head(-3).sum() + last.fill_null(0).cum_sum() - last
        is_sum = ((last - above).abs() < 1e-5 * above.abs()).fill_null(False)
        if is_sum.any() and not (values < 0).any() and (values > 0).sum() > 10:
            where = pl.repeat(False, len(values) - 3, eager=True).append(is_sum)
            self._refuse(name, where, "ends in a total: {}, the sum of the rows above. Remove it.")

    def _may_be_thousands(self, cells: pl.Series) -> bool:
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
            self._refuse(name, odd, "mixes decimal points and commas: {}.")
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
            row = int(where.arg_true()[0])
            found = f"{self.describe_row(row)} holds {checks.brief(self._column(name)[row])}"
            raise InputError(f"Column {name!r} {problem.format(found)}")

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
