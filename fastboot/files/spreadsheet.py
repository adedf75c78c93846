"""Excel and OpenDocument workbooks."""

import io
import lzma
import re
import zipfile
import zlib
from typing import IO, Any

from fastboot import checks
from fastboot.errors import InputError
from fastboot.files import delimited
from fastboot.files.headers import ROWS_SEARCHED, Wanted, find_header
from fastboot.files.typed import optional

_ERROR_CELL = re.compile(rb'(<(?:\w+:)?c [^<>]*\bt=)"e"')
DAMAGE = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.error)


def _cell_text(value: Any, mark: str = ".") -> str:
    """A numeric cell is written so that no decimal mark can be mistaken in it."""
    if isinstance(value, float):
        text = str(int(value)) if value.is_integer() else repr(value)
        return text.replace(".", mark) + "0" * (text[-4:-3] == "." and "e" not in text)
    return str(value)


def _with_errors_as_text(file: IO[bytes]) -> IO[bytes]:
    """Calamine would give a cell such as #DIV/0! as a blank."""
    if zipfile.is_zipfile(file):
        with zipfile.ZipFile(file) as book:
            parts = {name: book.read(name) for name in book.namelist()}
        faulty = [name for name, part in parts.items() if "sheets/" in name and b't="e"' in part]
        if faulty:
            file = io.BytesIO()
            with zipfile.ZipFile(file, "w") as book:
                for name, part in parts.items():
                    book.writestr(
                        name, _ERROR_CELL.sub(rb'\1"str"', part) if name in faulty else part
                    )
    file.seek(0)
    return file


def _sheets(file: IO[bytes], sheet: str | None) -> dict[str, list[list[Any]]]:
    calamine = optional("python_calamine")
    try:
        book = calamine.CalamineWorkbook.from_filelike(_with_errors_as_text(file))
        if sheet is None or sheet in book.sheet_names:
            names = book.sheet_names if sheet is None else [sheet]
        sheets = {name: book.get_sheet_by_name(name, load_merged_cells=False) for name in names}
        return {name: each.to_python(skip_empty_area=False) for name, each in sheets.items()}
    except (calamine.CalamineError, *DAMAGE) as error:
        raise InputError(f"The file is not a readable spreadsheet: {error}.") from None
    known = checks.listing(book.sheet_names, 12)
    raise InputError(f"There is no sheet {sheet!r}. The sheets are {known}.")


def split(file: IO[bytes], wanted: Wanted, sheet: str | None, mark: str) -> delimited.Rows:
    """The wanted columns of the one sheet that has them, with `mark` in its numeric cells."""
    sheets = _sheets(file, sheet)
    found = {}
    for name, rows in sheets.items():
        top = [list(map(_cell_text, row)) for row in rows[:ROWS_SEARCHED]]
        if any(cell.strip() for row in top for cell in row):
            found[name] = find_header(top, wanted)
    if not found:
        raise InputError("The file is empty.")
    most = max(n_names for (n_names, _), _ in found.values())
    best = [name for name, ((n_names, _), _) in found.items() if n_names == most]
    if not most:  # a sheet of notes has one column
        best = [name for name in best if found[name][0][1] > 1] or best
    if len(best) > 1 and (most or not wanted.names):
        raise InputError(
            f"Sheets {checks.listing(best)} may each hold the data. Choose one with --sheet."
        )
    cells = ([_cell_text(value, mark) for value in row] for row in sheets[best[0]])
    position = found[best[0]][1]
    header = next(row for k, row in enumerate(cells) if k == position)
    return delimited.gather(enumerate(cells, position + 2), header, wanted.positions(header))
