"""The one place where data files are opened. Only the columns needed are parsed."""

import io
import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import IO

from fastboot.errors import InputError
from fastboot.files import containers, delimited, missing, spreadsheet, typed
from fastboot.files.atomic import PathLike
from fastboot.files.cells import CellTable, Notation
from fastboot.files.decoding import decode
from fastboot.files.headers import Wanted
from fastboot.files.options import ENCODING_REMEDY, FileOptions
from fastboot.files.typed import TypedTable

__all__ = ["FileOptions", "read_table"]


def read_table(
    path: PathLike, wanted: Wanted, options: FileOptions | None = None
) -> CellTable | TypedTable:
    """`path` may be "-" for standard input."""
    options = options or FileOptions()
    labelled = options.value_labels if isinstance(options.value_labels, Sequence) else ()
    wanted = replace(wanted, mentioned=[*missing.columns_named(options), *labelled])
    try:
        with io.BytesIO(sys.stdin.buffer.read()) if str(path) == "-" else open(path, "rb") as file:
            table = _read(file, wanted, options)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None
    missing.apply(table, options)
    return table


def _read(file: IO[bytes], wanted: Wanted, options: FileOptions) -> CellTable | TypedTable:
    kind, file = containers.unpacked(file)
    if kind == "parquet":
        return typed.parquet(file, wanted, options)
    if kind == "text":
        options.allow("a text file", "delimiter", "decimal", "encoding")
        text = delimited.tidied(decode(file.read(), options.encoding, ENCODING_REMEDY))
        rows, delimiter = delimited.split(text, wanted, options.delimiter)
        usual = delimited.usual_mark(text, delimiter)
    elif kind == "spreadsheet":
        options.allow("a spreadsheet", "sheet", "decimal")
        usual = "."
        rows = spreadsheet.split(file, wanted, options.sheet, options.decimal_mark or usual)
    else:
        return typed.statistical(file, kind, wanted, options)
    notation = Notation(options.decimal_mark, usual, missing.usual_marks(options))
    table = CellTable(rows.cells, rows.lines, notation)
    for row, label in rows.named_totals.items():
        table.doubt_total(row, label)
    return table
