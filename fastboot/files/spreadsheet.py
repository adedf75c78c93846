"""Excel and OpenDocument workbooks."""

import io
import lzma
import re
import zipfile
import zlib
from functools import reduce
from typing import IO, Any

import numpy as np

from fastboot import checks, limits
from fastboot.errors import InputError, refusing
from fastboot.files import delimited
from fastboot.files.cells import UNCOMPUTED
from fastboot.files.headers import ROWS_SEARCHED, Wanted, find_header
from fastboot.on_demand import Library

_ERROR_CELL = re.compile(rb'(<(?:\w+:)?c [^<>]*\bt=)"e"')
_NO_VALUE = re.compile(
    rb'(<c r="\w+"(?: s="\d+")?)(?: t="n")?><f\b[^<>]*(?:/>|>[^<>]*</f>)(?:<v ?/>|<v></v>)?</c>'
)
_TOO_LARGE = "#SHEET THAT SPANS "
MOST_BLANK_ROWS = 1000  # a longer gap is closed
DAMAGE = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.error)


def _cell_text(value: Any, mark: str = ".") -> str:
    """A numeric cell is written so that no decimal mark can be mistaken in it."""
    if isinstance(value, float):
        text = str(int(value)) if value.is_integer() else repr(value)
        return text.replace(".", mark) + "0" * (text[-4:-3] == "." and "e" not in text)
    return str(value)


def is_xlsx(file: IO[bytes]) -> bool:
    return zipfile.is_zipfile(file) and "xl/workbook.xml" in zipfile.ZipFile(file).namelist()


def _mended(sheet: bytes) -> bytes:
    """Calamine gives an error or a formula with no value as a blank, and holds every gap."""
    sheet = _ERROR_CELL.sub(rb'\1"str"', sheet) if b't="e"' in sheet else sheet
    if b"<f" in sheet:
        sheet = _NO_VALUE.sub(rb'\1 t="str"><v>%s</v></c>' % UNCOMPUTED.encode(), sheet)
    rows = np.unique([0, *map(int, re.findall(rb'row\b[^<>]*? r="(\d{1,9})"', sheet))])
    moved = dict(zip(rows[1:], np.diff(rows).clip(max=MOST_BLANK_ROWS).cumsum(), strict=True))
    if (height := int(moved.get(rows[-1], 0))) < rows[-1]:
        place = re.compile(rb'( r="[A-Z]*)(\d{1,9})"')
        sheet = place.sub(lambda at: b'%s%d"' % (at[1], moved.get(int(at[2]), height)), sheet)
    far = {*re.findall(rb' r="([A-Z]{2,3})\d+"[^<>/]*>', sheet), b"Z"}
    width = max(reduce(lambda n, letter: 26 * n + letter - 64, name, 0) for name in far)
    if (size := height * width) > limits.SHEET_CELLS.most:  # which matters only if it is read
        cell = f'<row><c t="str"><v>{_TOO_LARGE}{size}</v></c></row>'
        return f"<worksheet><sheetData>{cell}</sheetData></worksheet>".encode()
    return sheet


def _readable(file: IO[bytes]) -> IO[bytes]:
    if is_xlsx(file):
        with zipfile.ZipFile(file) as book, zipfile.ZipFile(file := io.BytesIO(), "w") as copy:
            for name in book.namelist():
                is_sheet = re.fullmatch(r".*sheets/[^/]*xml", name)
                copy.writestr(name, _mended(book.read(name)) if is_sheet else book.read(name))
    file.seek(0)
    return file


def _sheets(file: IO[bytes], sheet: str | None) -> dict[str, list[list[Any]]]:
    calamine = Library("python_calamine", "formats")
    with refusing((calamine.CalamineError, *DAMAGE), "The file is not a readable spreadsheet"):
        book = calamine.CalamineWorkbook.from_filelike(_readable(file))
        names = [name for name in book.sheet_names if sheet in (None, name)]
        sheets = {name: book.get_sheet_by_name(name, load_merged_cells=False) for name in names}
        found = {name: each.to_python(skip_empty_area=False) for name, each in sheets.items()}
    if not found:
        known = checks.listing(book.sheet_names, 12)
        raise InputError(f"There is no sheet {sheet!r}. The sheets are {known}.")
    for rows in found.values():
        if len(rows) == 1 and (size := re.fullmatch(rf"{_TOO_LARGE}(\d+)", str(rows[0][0]))):
            limits.SHEET_CELLS.check(int(size[1]))
    return found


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
    most = max(header.score[0] for header in found.values())
    best = [name for name, header in found.items() if header.score[0] == most]
    if not most:  # a sheet of notes has one column
        best = [name for name in best if found[name][0][1] > 1] or best
    if len(best) > 1 and (most or not wanted.names):
        sheets_named = f"Sheets {checks.listing(best)}"
        raise InputError(f"{sheets_named} may each hold the data. Choose one with --sheet.")
    cells = ([_cell_text(value, mark) for value in row] for row in sheets[best[0]])
    found[best[0]].check()
    position = found[best[0]].position
    header = next(row for k, row in enumerate(cells) if k == position)
    return delimited.gather(enumerate(cells, position + 2), header, wanted.positions(header))
