"""The one place where data files are opened. Only the columns needed are parsed."""

import bz2
import gzip
import io
import lzma
import re
import sys
import zipfile
from collections.abc import Sequence
from dataclasses import replace
from typing import IO, Any

from fastboot import checks, limits
from fastboot.errors import InputError, refusing
from fastboot.files import delimited, missing, spreadsheet, typed
from fastboot.files.atomic import PathLike
from fastboot.files.cells import CellTable, Notation
from fastboot.files.decoding import decode
from fastboot.files.headers import Wanted
from fastboot.files.options import ENCODING_REMEDY, FileOptions
from fastboot.files.spreadsheet import DAMAGE
from fastboot.files.typed import TypedTable


def read_table(
    path: PathLike, wanted: Wanted, options: FileOptions | None = None
) -> CellTable | TypedTable:
    """`path` may be "-" for standard input."""
    options = options or FileOptions()
    labelled = options.value_labels if isinstance(options.value_labels, Sequence) else ()
    wanted = replace(wanted, mentioned=[*missing.columns_named(options), *labelled])
    is_piped, guard = str(path) == "-", refusing(OSError, f"Cannot read {path}")
    with guard, io.BytesIO(sys.stdin.buffer.read()) if is_piped else open(path, "rb") as file:
        table = _read(file, wanted, options)
    missing.apply(table, options)
    table.has_doubts = not options.as_is
    table._encoded.clear()
    return table


def _read(file: IO[bytes], wanted: Wanted, options: FileOptions) -> CellTable | TypedTable:
    kind, file = unpacked(file)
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
    hides_errors = kind == "spreadsheet" and not spreadsheet.is_xlsx(file)
    notation = Notation(options.decimal_mark, usual, missing.usual_marks(options), hides_errors)
    table = CellTable(rows.cells, rows.lines, notation)
    if not options.as_is:
        table.refuse_totals(rows.named_totals)
    return table


MOST_LAYERS = 3
_SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9]1AY&SY",
    "xz": rb"\xfd7zXZ\x00",
    "zip": rb"PK\x03\x04",
    "spreadsheet": rb"\xd0\xcf\x11\xe0",
    "parquet": rb"PAR1[\x00-\x08\x15]",
    "dta": rb"<stata_dta>",
    "old dta": rb"[\x66-\x73][\x00-\x02]\x01",
    "sav": rb"\$FL[23]",
    "por": rb".{0,200}SPSS PORT FILE",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
    "other archive": rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|.{257}ustar[\x00 ]",
}
_STREAMS: dict[str, Any] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
_WORKBOOK_PARTS = {"[Content_Types].xml", "content.xml"}
_NOT_DATA = re.compile(r"/$|(^|/)(\.|__MACOSX/|readme)|\.(pdf|docx?|html?|md)$", re.IGNORECASE)


def unpacked(file: IO[bytes]) -> tuple[str, IO[bytes]]:
    """The kind of data, and a seekable file of it with any compression undone."""
    file = file if file.seekable() else io.BytesIO(file.read())
    for _ in range(MOST_LAYERS + 1):
        start = file.read(512)
        file.seek(0)
        found = (kind for kind, sign in _SIGNATURES.items() if re.match(sign, start, re.DOTALL))
        kind = next(found, "text")
        if kind == "other archive":
            break
        if kind != "zip" and kind not in _STREAMS:
            return kind, file
        with refusing(DAMAGE, f"The {kind} file is damaged or locked"):
            content = _only_member(file) if kind == "zip" else _inflated(_STREAMS[kind](file))
        if content is None:
            file.seek(0)
            return "spreadsheet", file
        file = io.BytesIO(content)
    raise InputError("This kind of archive must be unpacked first.")


def _inflated(stream: IO[bytes]) -> bytes:
    content = io.BytesIO()
    while content.write(stream.read(1 << 24)):
        limits.UNPACKED.check(content.tell())
    return content.getvalue()


def _only_member(file: IO[bytes]) -> bytes | None:
    """The data in a zip archive, beside any documents. None for a workbook, which is one too."""
    with zipfile.ZipFile(file) as archive:
        limits.UNPACKED.check(sum(member.file_size for member in archive.infolist()))
        if _WORKBOOK_PARTS & set(archive.namelist()):
            return None
        names = [name for name in archive.namelist() if not _NOT_DATA.search(name)]
        if len(names) != 1:
            held = checks.listing(names or archive.namelist())
            raise InputError(f"The zip archive holds {held}. Unpack it, and name one data file.")
        return archive.read(names[0])
