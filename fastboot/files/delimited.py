"""CSV and TSV as people save them."""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from fastboot.arrays import Ints
from fastboot.errors import InputError
from fastboot.files.headers import ROWS_SEARCHED, Wanted, find_header, is_header, total_label

DELIMITERS = ",;\t|"
AT_A_TIME = 1 << 22  # characters
NumberedRow = tuple[int, list[str]]


class Rows(NamedTuple):
    cells: pl.DataFrame  # the wanted columns, as text
    lines: Ints
    named_totals: dict[int, str]  # a first or last row that calls itself a sum, and by what word


def tidied(text: str) -> str:
    """With plain line ends, and no end-of-file mark."""
    if (at := text.find("\0")) >= 0:
        line = text.count("\n", 0, at) + 1
        raise InputError(
            f"Line {line} holds a zero byte. Remove it, or if the file has many, name its "
            "encoding, as in --encoding utf-16-le."
        )
    text = text.rstrip("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _rows(text: str, delimiter: str, strict: bool = False) -> Iterator[NumberedRow]:
    if strict:  # spaces after a closing quote are harmless; anything else there is not
        text = re.sub(rf'" +(?=[{re.escape(delimiter)}\n]|$)', '"', text)
    reader = csv.reader(
        (line[0] for line in re.finditer(".*\n|.+", text)),
        delimiter=delimiter,
        skipinitialspace=True,
        strict=strict,
    )
    line = 1
    try:
        for row in reader:
            yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise InputError(
                f"Line {line} cannot be read, perhaps for a stray quote ({error})."
            ) from None


def split(text: str, wanted: Wanted, delimiter: str | None) -> tuple[Rows, str]:
    """The wanted columns, and the delimiter."""
    delimiter = "\t" if delimiter in ("tab", r"\t") else delimiter
    if delimiter is not None and (
        len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n'
    ):
        raise InputError(f"The delimiter must be one character or 'tab', not {delimiter!r}.")
    start = text[: 1 << 21]
    found = []
    for candidate in delimiter or DELIMITERS:
        rows = list(itertools.islice(_rows(start, candidate), ROWS_SEARCHED))
        if any(cell.strip() for _, row in rows for cell in row):
            score, position = find_header([row for _, row in rows], wanted)
            n_regular = sum(len(row) == len(rows[position][1]) for _, row in rows)
            if not score[0]:  # with no name to go by, decimal commas would pass for more columns
                score = 0, is_header(rows[position][1])
            found.append(((*score, n_regular, -position), candidate, rows[position]))
    if not found:
        raise InputError("The file is empty.")
    _, delimiter, (header_line, header) = max(found, key=lambda each: each[0])
    positions = wanted.positions(header)
    regular = _split_regular(text, delimiter, header_line, len(header), positions)
    if regular is None:
        below = itertools.dropwhile(
            lambda row: row[0] <= header_line, _rows(text, delimiter, strict=True)
        )
        regular = gather(below, header, positions)
    return regular, delimiter


def usual_mark(text: str, delimiter: str) -> str | None:
    """A decimal point, unless the delimiter or any column, asked for or not, hints at commas."""
    edge = '"' if delimiter == "," else rf'[{re.escape(delimiter)}"\n]'
    has_commas = re.search(rf"{edge} *[-+]?[\d.]+,(\d\d?|\d{{4,}}) *{edge}", text[: 1 << 16])
    return None if delimiter == ";" or has_commas else "."


def _split_regular(
    text: str, delimiter: str, header_line: int, width: int, positions: dict[str, int]
) -> Rows | None:
    """The quick way, where every line is a full row or blank. Polars would pad or cut any other."""
    mark, schema = rf"\x{ord(delimiter):02x}", {str(k): pl.String for k in range(width)}
    pieces, start, n_lines, ends, names = [], 0, 0, list[str](), list[pl.Series]()
    while start < len(text) and width > 1:
        stop = text.find("\n", start + AT_A_TIME) + 1 or len(text)
        lines = pl.Series(text[start:stop].removesuffix("\n").split("\n"), dtype=pl.String)
        numbers = np.arange(n_lines, n_lines := n_lines + len(lines)) + 1
        is_row = (numbers > header_line) & lines.str.contains(rf'[^{mark}\s"]').to_numpy()
        bare = lines.str.replace_all(rf'(^|{mark})"[^"]*"', "${1}").filter(numbers > header_line)
        is_full = bare.str.count_matches(delimiter, literal=True) == width - 1
        start, lines = stop, lines.filter(is_row)
        if (
            bare.str.contains('"', literal=True).any()
            or not is_full.filter(is_row[numbers > header_line]).all()
        ):
            return None
        if len(lines):
            body = io.BytesIO(lines.str.join("\n").item().encode() + b"\n")
            try:
                used = sorted({*positions.values()})
                read = pl.read_csv(
                    body,
                    has_header=False,
                    separator=delimiter,
                    schema=schema,
                    columns=used if len(used) < width else None,
                )
                by_position = dict(zip(used, read, strict=True))
                cells = pl.DataFrame({name: by_position[k] for name, k in positions.items()})
                pieces.append((cells, numbers[is_row]))
            except pl.exceptions.PolarsError:
                return None
            ends = [*(ends or lines)[:1], lines[-1]]
            names.append(lines.filter(lines.str.contains("(?i)total|sum")))
    if not pieces:
        return None
    frames, numbered = zip(*pieces, strict=True)
    first, last = (next(_rows(line, delimiter))[1] for line in ends)
    cells, like_totals = pl.concat(frames), pl.concat(names)
    return Rows(
        cells, np.concatenate(numbered), _named_totals(first, last, like_totals, len(cells))
    )


def _named_totals(first: list[str], last: list[str], rows: Any, n_rows: int) -> dict[int, str]:
    """`rows` are the text of at least those that name a total."""
    found = {0: total_label(first, rows[1:]), n_rows - 1: total_label(last, rows[:-1])}
    return {row: label for row, label in found.items() if label}


def gather(rows: Iterable[NumberedRow], header: Sequence[str], positions: dict[str, int]) -> Rows:
    """The wanted cells of rows below a header. Blank rows are skipped; ragged ones are refused."""
    width = max(k for k, name in enumerate(header) if name.strip()) + 1
    kept: list[list[str]] = []
    lines, leads, first, last = [], [], [""], [""]
    for line, row in rows:
        if not "".join(row).strip():
            if len(header) > 1:
                continue
            row = [""]  # in a file of one column, this is how a missing value is saved
        elif len(row) < width or "".join(row[len(header) :]).strip():
            raise InputError(
                f"Line {line} has {len(row)} field(s), but the header has {width}. Remove notes "
                "below the table, and quote values that hold the delimiter."
            )
        else:
            first, last = first if kept else row, row
        kept.append([row[k] for k in positions.values()])
        lines.append(line)
        leads.append(row[0])
    while len(header) == 1 and kept and not kept[-1][0]:
        del kept[-1], lines[-1]
    cells = pl.DataFrame(kept, dict.fromkeys(positions, pl.String), orient="row")
    return Rows(cells, np.array(lines), _named_totals(first, last, leads[: len(kept)], len(kept)))
