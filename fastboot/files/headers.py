"""Finding the header among a file's first rows, and the columns asked for in it."""

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import filterfalse
from string import digits
from typing import NamedTuple

from fastboot.data.table import no_such_column
from fastboot.errors import InputError

ROWS_SEARCHED = 100
_NUMBER = re.compile(r"\s*[-+]?\d[\d.,]*([eE][-+]?\d+)?\s*")
EVERY_COLUMN = re.compile(".+", re.DOTALL)
_NO_VALUE = re.compile(r"\W*(n/?a|nan|null)?\W*", re.IGNORECASE)


def folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).casefold().lstrip("'").split())


@dataclass(frozen=True)
class Wanted:
    """The columns to read: `names`, those of `optional` that exist, and matches of `pattern`."""

    names: Sequence[str] = ()
    optional: Sequence[str] = ()
    pattern: re.Pattern[str] | None = None
    mentioned: Sequence[str] = ()  # like `optional`, but no help in finding the header
    whole_series: bool = False  # also the columns that differ from a match only in their number

    def score(self, row: Sequence[str]) -> tuple[int, int]:
        """How much a row looks like the header."""
        cells = {folded(cell) for cell in row} - {""}
        return len(cells & set(map(folded, [*self.names, *self.optional]))), len(cells)

    def positions(self, header: Sequence[str]) -> dict[str, int]:
        """Each column's position, under the name by which it was asked for."""
        header = [cell.strip() for cell in header]
        found: dict[str, int] = {}
        exact, alike = dict[str, list[int]](), dict[str, list[int]]()
        for k, cell in enumerate(header):
            exact.setdefault(cell, []).append(k)
            alike.setdefault(folded(cell), []).append(k)
        matching = [*filter(self.pattern.fullmatch, filter(None, header))] if self.pattern else []
        if self.whole_series:
            stems = {cell.rstrip(digits) for cell in matching}
            numbered = [cell for cell in header if cell[-1:].isdigit()]
            series = {cell for cell in numbered if cell.rstrip(digits) in stems}.union(matching)
            matching = [cell for cell in header if cell in series]
        named = dict.fromkeys([*self.names, *self.optional])
        taken = set[int]()
        for name in dict.fromkeys([*named, *matching, *self.mentioned]):
            places = exact.get(name) or alike.get(folded(name), [])
            if len(places) > 1:
                raise InputError(f"Several columns of the file are named {name!r}. Rename one.")
            if places and name not in named and places[0] in taken:
                continue  # it was asked for by name, in another spelling
            if places:
                found[name] = places[0]
                taken.add(places[0])
            elif name in self.names:
                raise no_such_column(name, [cell for cell in header if cell])
            else:  # if it turns out to be a misspelt column, its error can then suggest these
                for cell in difflib.get_close_matches(name, header):
                    found[cell] = header.index(cell)
        if not found:
            raise InputError("The file has none of the columns asked for.")
        return found


class Header(NamedTuple):
    score: tuple[int, int]
    position: int
    is_clear: bool = True

    def check(self) -> None:
        if not self.is_clear:
            raise InputError(
                "It is unclear which of the first rows is the header. Name the columns to read, "
                "or remove the titles and give every column a name."
            )


def find_header(rows: Sequence[Sequence[str]], wanted: Wanted) -> Header:
    """The likeliest header's score and position; failing any name, the first full row's."""
    scores = [wanted.score(row) for row in rows]
    if not any(filled for _, filled in scores):
        raise InputError("The file is empty.")
    # A value may spell a name too, as Y does for y; but it lies inside the table.
    reaches = [max((k for k, cell in enumerate(row, 1) if cell.strip()), default=0) for row in rows]
    for k in range(1, len(rows)):
        if max(reaches[:k]) >= reaches[k] and any(map(_NUMBER.fullmatch, rows[k])):
            scores[k] = 0, scores[k][1]
    if most := max(scores)[0]:
        naming = [k for k, (n_names, _) in enumerate(scores) if n_names == most]
        widest = max(reaches[k] for k in naming)
        return next(Header(scores[k], k) for k in naming if 2 * reaches[k] > widest)  # not a title
    usual = Counter(filter(None, reaches)).most_common(1)[0][0]
    k = next(k for k, reach in enumerate(reaches) if reach >= usual)
    after = next((j for j in range(k + 1, len(rows)) if reaches[j]), k)
    if after > k + 1:  # a title as wide as the table may stand apart from it
        if _heads(rows[after], rows[after + 1 :]):
            return Header(scores[after], after)
        return Header(scores[k], k, not any(map(_NUMBER.fullmatch, rows[k])))
    # A shorter row above it is a title, or else a header that leaves columns unnamed.
    while any(reaches[:k]):
        above = max(j for j in range(k) if reaches[j])
        has_number, heads = any(map(_NUMBER.fullmatch, rows[k])), _heads(rows[k], rows[k + 1 :])
        if scores[above][1] < 2:
            return Header(scores[k], k, not _NUMBER.fullmatch(rows[k][reaches[above] - 1]))
        if heads or (above < k - 1 and not has_number):
            return Header(scores[k], k, not has_number)
        k = above
    return Header(scores[k], k)


def _heads(row: Sequence[str], below: Sequence[Sequence[str]]) -> bool:
    """Whether a row is unlike those below: a word over numbers, or new words over repeated ones."""
    columns = [[each[j] for each in below if j < len(each)] for j in range(len(row))]
    values = [list(filterfalse(_NO_VALUE.fullmatch, column)) for column in columns]
    pairs = zip(row, values, strict=True)
    words = [(cell, x) for cell, x in pairs if x and not _NO_VALUE.fullmatch(cell)]
    if any(all(map(_NUMBER.fullmatch, x)) and not _NUMBER.fullmatch(cell) for cell, x in words):
        return True
    is_new = not any(cell in x or _NUMBER.fullmatch(cell) for cell, x in words)
    return is_new and any(4 * len(set(x)) <= len(x) for _, x in words)


def is_header(row: Sequence[str]) -> bool:
    """Whether a row could name several columns."""
    cells = [cell for cell in row if cell.strip()]
    return len(cells) > 1 and not all(map(_NUMBER.fullmatch, cells))
