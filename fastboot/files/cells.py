"""Columns of text cells, read as numbers or as labels according to how they are used."""

import re
import shlex
import string
import unicodedata
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import chain, compress
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from fastboot import checks
from fastboot.arrays import Floats, Ints
from fastboot.data import labels
from fastboot.data.labels import Labels
from fastboot.data.table import AS_IS, LABEL, NUMBER, PREDICTOR
from fastboot.errors import InputError
from fastboot.files.table import FileTable
from fastboot.frozen import lazy

MISSING: tuple[str, ...] = ("", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", ".")
MISSING += tuple(f".{letter}" for letter in string.ascii_letters + "_")  # Stata's and SAS's
UNCOMPUTED = "#FORMULA WITH NO STORED VALUE"
_FORMULA_ERRORS = {"#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!"}
_FORMULA_ERRORS.add(UNCOMPUTED)
_LIKE_A_LABEL = r"^[-+]?(0\d|\d{16,}$|\d+[eE]\d+$)|^\+\d+$"
_YES, _NO = ("true", "t", "yes", "y", "1"), ("false", "f", "no", "n", "0")
_TRUTH = dict.fromkeys(_YES, 1.0) | dict.fromkeys(_NO, 0.0)
_IS_TOTAL = "looks like a row of totals, not an observation. Remove it."
_OTHER_MARK = {".": ",", ",": "."}
_LIKE_A_NUMBER = r"^[-+−(.,\p{Sc}\s]{0,3}\d[\d\s.,'’]*([eE][-+]?\d+)?[%)\p{Sc}]?$"
_PLAIN_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,14})(\.[0-9]+)?")


class Notation(NamedTuple):
    decimal: str | None = None  # as the user gave it
    usual: str | None = "."  # the mark to assume where a file gives no sign of either
    missing: Sequence[str] = MISSING
    hides_errors: bool = False  # a formula's error arrives as a blank


def _is_grouped(cells: pl.Series, mark: str) -> pl.Series:
    """Numbers with thousands set off by the other mark."""
    return cells.str.contains(rf"^[-+]?[1-9]\d{{0,2}}(\{_OTHER_MARK[mark]}\d{{3}})+(\{mark}\d*)?$")


def _parse(cells: pl.Series, mark: str) -> pl.Series:
    """Null where a cell is no number when `mark` is the decimal mark."""
    other = _OTHER_MARK[mark]
    is_possible = ~cells.str.contains(other, literal=True) | _is_grouped(cells, mark)
    plain = cells.str.replace_all(other, "", literal=True).str.replace(",", ".", literal=True)
    return plain.cast(pl.Float64, strict=False).set(~is_possible.fill_null(False), None)


def _tidied(cells: pl.Series) -> pl.Series:
    spaced = cells.str.contains(r"^[-+−]?\d{1,3}([\s'’]\d{3})+([.,]\d*)?$").fill_null(False)
    joined = cells.str.replace_all(r"[\s'’]", "").zip_with(spaced, cells)
    return joined.str.replace("−", "-", literal=True)


class CellTable(FileTable):
    """A table of text. `lines` are the rows' line numbers in the file."""

    texts: Container[str] = ()  # columns that are known to hold labels

    def __init__(
        self, cells: Mapping[str, pl.Series], lines: Ints, notation: Notation, unit: str = "line"
    ) -> None:
        # All in one call, as each costs as much as thousands of cells.
        saved = pl.concat([each.alias("") for each in cells.values()]).rechunk().str.strip_chars()
        is_missing = saved.is_in(["", *notation.missing]).fill_null(False)
        known, n = saved.set(is_missing, None), len(lines)
        super().__init__({name: known.slice(k * n, n) for k, name in enumerate(cells)})
        self._saved = {name: saved.slice(k * n, n) for k, name in enumerate(cells)}
        self.lines, self.notation, self._unit = lines, notation, unit

    def select(self, names: Iterable[str]) -> Any:
        chosen: Any = super().select(names)
        chosen._saved = {name: self._saved[name] for name in chosen.names}
        chosen._usual_mark = self._usual_mark
        return chosen

    def rewritten(self, change: Callable[[pl.Series], pl.Series]) -> "CellTable":
        """With `change` made to every cell and column name."""
        cells = zip(change(pl.Series(self.names)), map(change, self._data.values()), strict=True)
        return CellTable(dict(cells), self.lines, self.notation)

    def typed(self, name: str) -> None:
        return None

    def describe_row(self, row: int) -> str:
        return f"{self._unit} {self.lines[row]}"

    def _readings(self, name: str) -> list[pl.Series]:
        """A column's numbers under each decimal mark that it may have, with null for the rest."""
        cells = _tidied(self._column(name))
        marks = self.notation.decimal or _marks_shown(cells) or self.notation.usual or ".,"
        return [_parse(cells, mark) for mark in marks]

    def _sure_numbers(self, name: str) -> Floats:
        one, other = (self._readings(name) * 2)[:2]
        return np.where((one == other).fill_null(True), one.fill_null(other).to_numpy(), np.nan)

    def refuse_totals(self, labels: pl.Series) -> None:
        """Rows that `labels` call totals, if the word leaves little doubt or they are sums."""
        rows = labels.is_not_null().arg_true().to_numpy().astype(np.int64)
        for row in rows[[0, -1]].tolist() if len(rows) else ():
            is_alone = row in (0, self.n_rows - 1) and (labels == labels[row]).sum() == 1
            is_named = re.match("sub.?total" + "|grand|total|sum" * is_alone, labels[row].lower())
            readings = (each for name in self.names[:30] for each in self._readings(name))
            if is_named or any(_are_sums(each.fill_null(0).to_numpy(), rows) for each in readings):
                raise InputError(f"Line {self.lines[row]} ({labels[row]!r}) {_IS_TOTAL} {AS_IS}")

    @lazy
    def _plain(self) -> set[str]:
        """Columns of plain numbers, which leave few doubts. One call serves a wide file's."""
        cells = pl.concat(self._data.values()).str.contains(rf"^{_PLAIN_NUMBER.pattern}$")
        is_plain = cells.fill_null(True).to_numpy().reshape(len(self.names), -1).all(axis=1)
        return set(compress(self._data, is_plain))

    def doubt(self, use: str, name: str) -> str | None:
        cells, saved = self._column(name), self._saved[name]
        if name in self._plain and not self.notation.hides_errors:
            if use == NUMBER:
                return self._closing_sum(name)
            if use == LABEL or self.numbers(name) is not None:
                return None
        if (is_error := cells.is_in(_FORMULA_ERRORS)).any():
            row = is_error.arg_true()[0]
            flag = shlex.quote(f"{name}={cells[row]}")
            return (
                f"Column {name!r} has a formula's error: {self._cell(name, row)}. Correct or "
                f"recalculate it, or if it marks a missing value, give --missing {flag}."
            )
        if self.notation.hides_errors and (is_blank := saved == "").any():
            return (
                f"Column {name!r} is blank in {self.describe_row(is_blank.arg_true()[0])}, as a "
                "formula's error is in this format. Save the workbook as .xlsx."
            )
        if use == NUMBER:
            return self._closing_sum(name)
        may_be_slope = use == PREDICTOR and not (self.holds_words(name) or self._is_boolean(cells))
        if may_be_slope and self.numbers(name) is None:
            return (
                f"Column {name!r} holds numbers among letters or codes, so it may be a slope or "
                "levels. Name the missing codes in missing, or list it in categorical."
            )
        may_be_label = use == LABEL and "NA" in self.notation.missing and (saved == "NA").any()
        if may_be_label and cells.str.contains("^[A-Z]{2}$").mean() == 1:
            return (
                f"In column {name!r}, NA is read as missing, but may be a label like "
                f"{cells.max()!r}. If it is, give missing='' (--missing '')."
            )
        return super().doubt(use, name)

    def _labels(self, name: str) -> Labels:
        """Numbers where they are written plainly, so that 2 sorts before 10; but 01 is not 1."""
        text = self.raw(name)
        if not isinstance(text, Labels):
            return super()._labels(name)
        if name not in self.texts and all(map(_PLAIN_NUMBER.fullmatch, text.levels)):
            numbers = [float(level) for level in text.levels]
            if len(set(numbers)) == len(numbers):
                return labels.in_order(text.codes, numbers)
        # An accented letter has two encodings, which must not split a PSU or a stratum.
        if not all(map(str.isascii, text.levels)):
            composed = [unicodedata.normalize("NFC", each) for each in text.levels]
            text = labels.merged(text.codes, composed)
        return text

    def holds_words(self, name: str) -> bool:
        cells = self._column(name).drop_nulls()
        n_like_numbers = cells.str.contains(_LIKE_A_NUMBER).sum()
        is_words = not self._is_boolean(cells) and 2 * n_like_numbers < len(cells)
        return is_words or name in self.texts

    @staticmethod
    def _is_boolean(cells: pl.Series) -> bool:
        return bool(cells.str.to_lowercase().is_in(list(_TRUTH)).all())

    def as_numeric(self, name: str) -> Floats:
        cells = self._column(name)
        values = cells.cast(pl.Float64, strict=False)
        is_plain = values.null_count() == cells.null_count()
        if not is_plain and self._is_boolean(cells):
            values = cells.str.to_lowercase().replace_strict(_TRUTH, return_dtype=pl.Float64)
        elif not is_plain or self.notation.decimal == "," or self._may_be_thousands(cells):
            cells = _tidied(cells)
            values = _parse(cells, self.notation.decimal or self._decimal_mark(name, cells))
            self._refuse_words(name, values.is_null() & cells.is_not_null())
        return values.to_numpy()

    def _closing_sum(self, name: str) -> str | None:
        """A spreadsheet's total, whatever its label."""
        with suppress(InputError), np.errstate(all="ignore"):
            values = np.nan_to_num(self.as_numeric(name))
            last = values[-3:]
            above = values[:-3].sum() + last.cumsum() - last
            is_sum = abs(last - above) < 1e-5 * abs(above)
            if is_sum.any() and values.min() >= 0 and (values > 0).sum() > 10:
                line = self.lines[len(values) - 3 + is_sum.argmax()]
                return f"Line {line}, where {name!r} is the sum of the rows above, {_IS_TOTAL}"
        return None

    def _may_be_thousands(self, cells: pl.Series) -> bool:
        if len(cells) and re.search(r"\.(\d{4}|\d?\d?$)", cells[0] or ""):  # which settles it
            return False
        pointed = cells.filter(cells.str.contains(".", literal=True))
        return len(pointed) > 0 and bool(_is_grouped(pointed.head(1000), ",").all())

    @lazy
    def _usual_mark(self) -> str | None:
        marks = set[str]().union(*map(_marks_shown, self._data.values()))
        return None if len(marks) > 1 else next(iter(marks), self.notation.usual)

    def _decimal_mark(self, name: str, cells: pl.Series) -> str:
        """The mark under which every cell of a column has one sure value."""
        shown = _marks_shown(cells)
        if len(shown) > 1:
            odd = min((cells.str.contains(mark, literal=True) for mark in ".,"), key=pl.Series.sum)
            self._refuse(name, odd, "mixes decimal points and commas: {}. Use one of them.")
        mark = next(iter(shown)) if shown else self._usual_mark
        for candidate in ".,":
            where = cells.str.contains(rf"^[-+]?[1-9]\d{{0,2}}\{candidate}\d{{3}}$")
            if candidate == mark or (mark and (_is_grouped(cells, mark) & ~where).any()):
                continue
            advice = "Say which mark is the decimal one with --decimal point or --decimal comma."
            problem = "is ambiguous: {}, which may have decimals or thousands."
            self._refuse(name, where, f"{problem} {advice}")
        return mark or "."

    def _refuse(self, name: str, where: pl.Series, problem: str) -> None:
        if where.any():
            found = self._cell(name, where.arg_true()[0])
            raise InputError(f"Column {name!r} {problem.replace('{}', found, 1)}")

    def _refuse_words(self, name: str, where: pl.Series) -> None:
        if where.any():
            value = self._column(name)[where.arg_true()[0]]
            remedy = "Write it as a plain number."
            if not re.search(r"\d", value):
                flag = shlex.quote(f"{name}={value[:40]}")
                remedy = f"Correct it, or if it marks a missing value, give --missing {flag}."
            if where[0] and where.sum() == 1:
                remedy += " If the row holds units or is a second header, remove it."
            self._refuse(name, where, "must be numeric, but {}. " + remedy)

    def _cell(self, name: str, row: int) -> str:
        return f"{self.describe_row(row)} holds {checks.brief(self._column(name)[row])}"

    def numbers(self, name: str) -> pl.Series | None:
        """A column as numbers, unless that would lose a word or a label's form, or merge labels."""
        if ("numbers", name) not in self._encoded:
            self._encoded["numbers", name] = self._harmless_numbers(name)
        return self._encoded["numbers", name]

    def _harmless_numbers(self, name: str) -> pl.Series | None:
        cells = self._column(name)
        if name not in self._plain and cells.str.contains(_LIKE_A_LABEL).any():
            return None
        values = cells.cast(pl.Int64, strict=False)
        if values.null_count() > cells.null_count():
            readings = (_parse(_tidied(cells), mark) for mark in ".,")
            plain = cells.cast(pl.Float64, strict=False)
            if all(each.null_count() > cells.null_count() for each in chain([plain], readings)):
                return None
            values = pl.Series(self.as_numeric(name), nan_to_null=True)
            is_signed = values != 0  # -0.0 is no other label than 0.0
            if values.filter(is_signed).n_unique() < cells.filter(is_signed).n_unique():
                return None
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
                if pl.Series(values := self.as_numeric(name)).n_unique() == cells.n_unique():
                    return values
        return super().column(name)


def _marks_shown(cells: pl.Series) -> set[str]:
    """The decimal marks under which some cell is a number, while under the other it is none."""
    point, comma = (_parse(cells, mark).is_not_null() for mark in ".,")
    return {mark for mark, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()}


def _are_sums(values: Floats, rows: Ints) -> bool:
    """Whether most of these rows add up the others: those above, those below, or all."""
    before = np.cumsum([0, *np.delete(values, rows)])
    edges = np.array([0, *(rows - np.arange(len(rows))), len(before) - 1])
    sums = np.where(np.diff(edges) > 1, np.diff(before[edges]), np.nan)
    is_sum = np.isclose(values[rows], [sums[:-1], sums[1:], 0 * rows + before[-1]], 1e-3, 0)
    return bool((is_sum & (values[rows] != 0)).any(axis=0).mean() > 0.7)
