"""The one place where data files are opened. Only the columns needed are parsed."""

import gzip
import importlib
import io
import sys
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from fastboot import checks
from fastboot.data import labels
from fastboot.data.labels import Labels
from fastboot.data.table import Table
from fastboot.errors import InputError
from fastboot.files import delimited
from fastboot.files.atomic import PathLike
from fastboot.files.cells import MISSING, CellTable, Notation, numbers_among
from fastboot.files.headers import ROWS_SEARCHED, Wanted, find_header

SPREADSHEETS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
STATISTICAL = {
    ".dta": "dta",
    ".sav": "sav",
    ".zsav": "sav",
    ".por": "por",
    ".sas7bdat": "sas7bdat",
    ".xpt": "xport",
}
DECIMALS = {"point": ".", "comma": ",", ".": ".", ",": ","}


@dataclass(frozen=True)
class FileOptions:
    """What a file cannot always say for itself."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    missing: Sequence[str] | None = None

    def allow(self, kind: str, *names: str) -> None:
        """Refuse the options that this kind of file has no use for."""
        for name, value in vars(self).items():
            if value is not None and name not in ("missing", *names):
                raise InputError(f"The option {name} does not apply to {kind}.")

    def notation(self, usual: str | None) -> Notation:
        decimal = (
            None
            if self.decimal is None
            else DECIMALS[checks.choice("decimal", self.decimal, DECIMALS)]
        )
        return Notation(decimal, usual, MISSING if self.missing is None else self.missing)


class FileTable(Table):
    """Typed columns, in which the values that `missing` names are missing too."""

    def __init__(
        self, data: Any, missing: Sequence[str] | None, labelled: Sequence[str] = ()
    ) -> None:
        super().__init__(data)
        self.labelled = labelled
        self.marks = [*(missing or ()), *numbers_among(missing or ())]

    def _load(self, name: str) -> np.ndarray | Labels:
        raw = super()._load(name)
        if not self.marks:
            return raw
        if isinstance(raw, Labels):
            levels = [None if level in self.marks else level for level in raw.levels]
            return labels.in_order(raw.codes, levels)
        is_marked = np.isin(raw, [mark for mark in self.marks if isinstance(mark, float)])
        return np.where(is_marked, np.nan, raw) if is_marked.any() else raw

    def has_value_labels(self, name: str) -> bool:
        return name in self.labelled

    def describe_row(self, row: int) -> str:
        return f"row {row + 1}"


def read_table(path: PathLike, wanted: Wanted, options: FileOptions | None = None) -> Table:
    """`path` may be "-" for standard input."""
    options = options or FileOptions()
    suffix = Path(path).suffix.lower()
    if suffix == ".gz" and Path(Path(path).stem).suffix.lower() in STATISTICAL:
        raise InputError(f"{path} must be unpacked first.")
    try:
        if str(path) == "-":
            return _from_bytes(sys.stdin.buffer.read(), wanted, options)
        with open(path, "rb") as file:
            if suffix in SPREADSHEETS:
                return _spreadsheet(file, wanted, options)
            if suffix in STATISTICAL:
                return _statistical(str(path), STATISTICAL[suffix], wanted, options)
            if file.peek(4).startswith(b"PAR1") and file.seekable():
                return _parquet(file, wanted, options)
            return _from_bytes(file.read(), wanted, options)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None


def _from_bytes(content: bytes, wanted: Wanted, options: FileOptions) -> Table:
    if content.startswith(b"\x1f\x8b"):
        try:
            content = gzip.decompress(content)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"The gzip file is damaged: {error}.") from None
    if content.startswith(b"PAR1") and b"\0" in content[:4096]:
        return _parquet(io.BytesIO(content), wanted, options)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _spreadsheet(io.BytesIO(content), wanted, options)
    options.allow("a text file", "delimiter", "decimal", "encoding")
    delimiter = "\t" if options.delimiter in ("tab", r"\t") else options.delimiter
    if delimiter is not None and (
        len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n'
    ):
        raise InputError(f"The delimiter must be one character or 'tab', not {delimiter!r}.")
    text = delimited.decode(content, options.encoding)
    cells, lines, delimiter = delimited.split(text, wanted, delimiter)
    return CellTable(cells, lines, options.notation(delimited.usual_mark(text, delimiter)))


def _parquet(file: Any, wanted: Wanted, options: FileOptions) -> Table:
    options.allow("Parquet")
    try:
        header = list(pl.read_parquet_schema(file))
        positions = wanted.positions(header)
        file.seek(0)
        frame = pl.read_parquet(file, columns=sorted(set(positions.values())))
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        raise InputError(f"The Parquet file cannot be read: {error}") from None
    return FileTable(
        {name: frame.get_column(header[k]) for name, k in positions.items()}, options.missing
    )


def _optional(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError("This kind of file needs fastboot's 'formats' extra.") from None


def _cell_text(value: Any) -> str:
    """A numeric cell is written so that no decimal mark can be mistaken in it."""
    if isinstance(value, float):
        text = str(int(value)) if value.is_integer() else repr(value)
        return text + "0" * (text[-4:-3] == "." and "e" not in text)
    return str(value)


def _spreadsheet(file: Any, wanted: Wanted, options: FileOptions) -> Table:
    options.allow("a spreadsheet", "sheet", "decimal")
    calamine = _optional("python_calamine")
    try:
        book = calamine.CalamineWorkbook.from_filelike(file)
        names = [options.sheet] if options.sheet in book.sheet_names else book.sheet_names
        sheets = {
            name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names
        }
    except (calamine.CalamineError, ValueError) as error:
        raise InputError(
            f"The file is not a readable spreadsheet (unpack a zip archive first): {error}."
        ) from None
    if options.sheet is not None and options.sheet not in names:
        raise InputError(
            f"There is no sheet {options.sheet!r}. The sheets are {checks.listing(names, 12)}."
        )
    found = {}
    for name, rows in sheets.items():
        top = [list(map(_cell_text, row)) for row in rows[:ROWS_SEARCHED]]
        if any(cell.strip() for row in top for cell in row):
            found[name] = find_header(top, wanted)
    if not found:
        raise InputError("The file is empty.")
    best = [name for name, (score, _) in found.items() if score[0] == max(found.values())[0][0]]
    if len(best) > 1 and found[best[0]][0][0]:
        raise InputError(
            f"Sheets {checks.listing(best)} all have these columns. Choose one with --sheet."
        )
    rows = (list(map(_cell_text, row)) for row in sheets[best[0]])
    position = found[best[0]][1]
    header = next(row for k, row in enumerate(rows) if k == position)
    cells, lines = delimited.gather(enumerate(rows, position + 2), header, wanted.positions(header))
    return CellTable(cells, lines, options.notation("."))


def _statistical(path: str, kind: str, wanted: Wanted, options: FileOptions) -> Table:
    options.allow("a Stata, SPSS or SAS file", "encoding")
    pyreadstat = _optional("pyreadstat")
    read = getattr(pyreadstat, f"read_{kind}")
    settings = {"output_format": "dict"}
    if options.encoding and kind != "por":
        settings["encoding"] = options.encoding
    try:
        about = read(path, metadataonly=True, **settings)[1]
        header = about.column_names
        positions = wanted.positions(header)
        columns = read(path, usecols=[header[k] for k in positions.values()], **settings)[0]
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
        raise InputError(f"Cannot read {path}: {error}.") from None
    return FileTable(
        {name: _without_blanks(columns[header[k]]) for name, k in positions.items()},
        options.missing,
        [name for name, k in positions.items() if header[k] in about.variable_value_labels],
    )


def _without_blanks(values: Any) -> Any:
    """These formats store missing text as an empty string."""
    if isinstance(values, np.ndarray) and values.dtype != object:
        return values
    return [
        (value.strip() or None) if isinstance(value, str) else np.nan if value is None else value
        for value in values
    ]
