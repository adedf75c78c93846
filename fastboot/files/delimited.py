"""CSV and TSV as people save them."""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from fastboot import checks
from fastboot.arrays import Ints
from fastboot.errors import InputError
from fastboot.files.headers import ROWS_SEARCHED, Wanted, find_header, is_header

DELIMITERS = ",;\t|"
_TOTAL = r"(?:(?:\w+ )?(?:sub.?)?totals?|sum|overall|all)(?: [\w ()]+)?:?"
AT_A_TIME = 1 << 22  # characters
WIDE = 500  # columns, which the csv module reads better if they are short: Polars takes 50 KB each
NumberedRow = tuple[int, list[str]]


class Rows(NamedTuple):
    cells: dict[str, pl.Series]  # the wanted columns, as text
    lines: Ints
    named_totals: pl.Series  # the word by which a row calls itself a sum, if any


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
    lines = (line[0] for line in re.finditer(".*\n|.+", text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    line = 1
    try:
        for row in reader:
            yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise InputError(
                f"Line {line} cannot be read ({error}). Look for a stray quote, or for a cell of "
                f"over {csv.field_size_limit():,} characters, which only Parquet is sure to hold."
            ) from None


def split(text: str, wanted: Wanted, delimiter: str | None) -> tuple[Rows, str]:
    """The wanted columns, and the delimiter."""
    delimiter = "\t" if delimiter in ("tab", r"\t") else delimiter
    if delimiter is not None:
        is_usable = len(delimiter) == 1 and delimiter.isascii() and delimiter not in '"\r\n'
        checks.expect(is_usable, "The delimiter", "one character or 'tab'", delimiter)
    start = text[: 1 << 21]
    found = []
    for candidate in delimiter or DELIMITERS:
        rows = list(itertools.islice(_rows(start, candidate), ROWS_SEARCHED))
        if any(cell.strip() for _, row in rows for cell in row):
            score, position, _ = best = find_header([row for _, row in rows], wanted)
            n_regular = sum(len(row) == len(rows[position][1]) for _, row in rows)
            if not score[0]:  # with no name to go by, decimal commas would pass for more columns
                score = 0, is_header(rows[position][1])
            found.append(((*score, n_regular, -position), candidate, rows[position], best))
    if not found:
        raise InputError("The file is empty.")
    _, delimiter, (header_line, header), best = max(found, key=lambda each: each[0])
    best.check()
    positions = wanted.positions(header)
    is_long = len(positions) < WIDE or len(text) > WIDE * 4 * len(positions)
    if regular := is_long and _split_regular(text, delimiter, header_line, len(header), positions):
        return regular, delimiter
    below = (row for row in _rows(text, delimiter, strict=True) if row[0] > header_line)
    return gather(below, header, positions), delimiter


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
    columns = used if len(used := sorted({*positions.values()})) < width else None
    layout: Any = {"has_header": False, "schema": schema, "columns": columns}
    pieces, start, n_lines = [], 0, 0
    while start < len(text) and width > 1:
        stop = text.find("\n", start + AT_A_TIME) + 1 or len(text)
        lines = pl.Series(text[start:stop].removesuffix("\n").split("\n"), dtype=pl.String)
        numbers = np.arange(n_lines, n_lines := n_lines + len(lines)) + 1
        is_row = (numbers > header_line) & lines.str.contains(rf'[^{mark}\s"]').to_numpy()
        bare = lines.str.replace_all(rf'(^|{mark})"[^"]*"', "${1}").filter(numbers > header_line)
        is_full = bare.str.count_matches(delimiter, literal=True) == width - 1
        start, lines = stop, lines.filter(is_row)
        has_stray_quote = bare.str.contains('"', literal=True).any()
        if has_stray_quote or not is_full.filter(is_row[numbers > header_line]).all():
            return None
        if len(lines):
            body = io.BytesIO(lines.str.join("\n").item().encode() + b"\n")
            try:
                read = pl.read_csv(body, separator=delimiter, **layout)
                pieces.append((read, numbers[is_row], _named_totals(lines, mark)))
            except pl.exceptions.PolarsError:
                return None
    if not pieces:
        return None
    frames, numbered, named = zip(*pieces, strict=True)
    by_position = dict(zip(used, pl.concat(frames), strict=True))
    cells = {name: by_position[k] for name, k in positions.items()}
    return Rows(cells, np.concatenate(numbered), pl.concat(named))


def _named_totals(lines: pl.Series, mark: str) -> pl.Series:
    return lines.str.extract(rf'(?i)(?:^|{mark})[ "]*({_TOTAL})[ "]*(?:{mark}|$)')


def gather(rows: Iterable[NumberedRow], header: Sequence[str], positions: dict[str, int]) -> Rows:
    """The wanted cells of rows below a header. Blank rows are skipped; ragged ones are refused."""
    width = max(k for k, name in enumerate(header) if name.strip()) + 1
    kept: list[list[str]] = []
    lines, joined = [], []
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
        kept.append([row[k] for k in positions.values()])
        lines.append(line)
        joined.append("\t".join(row))
    while len(header) == 1 and kept and not kept[-1][0]:
        del kept[-1], lines[-1]
    columns = pl.DataFrame(kept, {str(k): pl.String for k in range(len(positions))}, orient="row")
    named = _named_totals(pl.Series(joined[: len(kept)], dtype=pl.String), "\t")
    return Rows(dict(zip(positions, columns, strict=True)), np.array(lines), named)
