"""What the tables of all files share: missing codes, and the refusal of what is ambiguous."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl

from fastboot.arrays import Floats
from fastboot.data.table import LABEL, Table

_NUMBER = r"-?(?:0|[1-9]\d{0,14})(?:\.\d+)?(?:[eE][-+]?\d+)?"
_RANGE = re.compile(rf"({_NUMBER})(?: *(?:-|–|:|\.\.|to) *({_NUMBER}))?", re.ASCII)


def ranges_among(codes: Sequence[str]) -> list[list[float]]:
    """The least and the greatest value of each code like 9 or 7-9."""
    found = filter(None, map(_RANGE.fullmatch, codes))
    return [sorted(map(float, (match[1], match[2] or match[1]))) for match in found]


class FileTable(Table):
    """Columns that have no name of their own, because Polars takes some names for patterns."""

    def __init__(self, columns: Mapping[str, pl.Series]) -> None:
        super().__init__({name: column.alias("") for name, column in columns.items()})

    def _column(self, name: str) -> pl.Series:
        self._check_name(name)
        return self._data[name]

    def _sure_numbers(self, name: str) -> Floats:
        raise NotImplementedError

    def holds(self, name: str, codes: Sequence[str]) -> pl.Series:
        """Where a column holds one of `codes`. -9 may have been saved as -9.0."""
        column, found = self._column(name), np.zeros(self.n_rows, bool)
        if is_text(column):
            found |= column.cast(pl.String).is_in(list(codes)).fill_null(False).to_numpy()
        if ranges := ranges_among(codes):
            values = self._sure_numbers(name)
            for ends in ranges:
                least, most = ends if is_text(column) else self.as_stored(name, ends)
                found |= (least <= values) & (values <= most)
        return pl.Series(found)

    def blank(self, name: str, where: pl.Series) -> None:
        if where.any():
            self._data[name] = self._data[name].zip_with(~where, self._data[name].clear(len(where)))
            self._encoded.clear()

    def doubt(self, use: str, name: str) -> str | None:
        """North, NORTH and North. may be one label, typed by several hands."""
        if use != LABEL or (column := self._column(name)).dtype != pl.String:
            return None
        words = column.filter(column.str.contains(r"^\D{3}")).unique().str.normalize("NFC").unique()
        folded = words.str.normalize("NFKC").str.to_lowercase().str.strip_chars_end(".")
        if not (is_twin := folded.is_duplicated()).any():
            return None
        one, other, *_ = words.filter(folded == folded.filter(is_twin).min()).sort()
        both = f"{one!r} and {other!r}"
        return f"Column {name!r} holds {both}. If they are one label, spell them alike."


def is_text(column: pl.Series) -> bool:
    return column.dtype in (pl.String, pl.Categorical, pl.Enum)
