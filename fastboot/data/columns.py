"""The columns of a batch of samples: chosen rows of a table, checked for missing values."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fastboot.arrays import Flags, Floats, Ints, cut, of_sample, pick
from fastboot.data.extended import Aliased
from fastboot.data.labels import Labels, from_numbers
from fastboot.data.table import Table
from fastboot.errors import InputError, SampleError
from fastboot.kernels import _collapse
from fastboot.limits import MAGNITUDES


@dataclass(frozen=True, eq=False)
class Columns:
    table: Table
    rows: Ints | None = None  # (S, n) rows of the table; None is one sample of them all
    overrides: dict[str, Floats] = field(default_factory=dict)  # columns made for these samples
    is_drawn: bool = False  # one of many samples, whose outputs must agree whatever levels it holds
    gaps: dict[str, Flags] = field(default_factory=dict)  # where these samples lack a table's value
    has_own_domains: bool = False  # only those in which it has rows are reported
    _known: dict[Hashable, Any] = field(default_factory=dict, init=False)

    @property
    def n_samples(self) -> int:
        return 1 if self.rows is None else len(self.rows)

    @property
    def n_rows(self) -> int:
        return self.table.n_rows if self.rows is None else self.rows.shape[1]

    @property
    def numbers(self) -> Ints:
        """Of the rows (S, n), each in its own table where several lie end to end."""
        rows = np.arange(self.n_rows)[None] if self.rows is None else self.rows
        starts = self.table.starts
        return np.asarray(rows - starts[starts.searchsorted(rows, "right") - 1])

    def once(self, key: Hashable, compute: Callable[["Columns"], Any]) -> Any:
        """compute(self), shared by all who ask with the same key."""
        if key not in self._known:
            self._known[key] = compute(self)
        return self._known[key]

    def _moved(self, rows: Ints, move: Callable[[np.ndarray], np.ndarray]) -> "Columns":
        """With other rows, to which `move` brings the samples' own columns and gaps."""
        overrides = {name: move(values) for name, values in self.overrides.items()}
        gaps = {name: move(flags) for name, flags in self.gaps.items()}
        return replace(self, rows=rows, overrides=overrides, gaps=gaps)

    def take(self, rows: Ints) -> "Columns":
        """Some rows (S, m) of each sample."""
        chosen = rows if self.rows is None else pick(self.rows, rows)
        return self._moved(chosen, lambda values: pick(values, rows))

    def cut(self, samples: Ints, width: int) -> "Columns":
        """Some of the samples, cut or padded to `width`."""
        rows = np.arange(self.n_rows)[None] if self.rows is None else self.rows
        return self._moved(cut(rows, samples, width), lambda values: cut(values, samples, width))

    def override(self, name: str, values: Floats) -> "Columns":
        return replace(self, overrides={**self.overrides, name: values})

    def with_gaps(self, name: str, is_missing: Flags) -> "Columns":
        return replace(self, gaps={**self.gaps, name: is_missing})

    def end_to_end(self, flags: Flags) -> "Columns":
        """The flagged rows (S, n) of all samples, as one."""

        def kept(values: Any) -> Any:
            return np.broadcast_to(values, flags.shape)[flags][None]

        return self._moved(kept(self.rows), kept)

    def to_dict(self, s: int, n_rows: int) -> dict[str, np.ndarray]:
        """One sample's first rows as plain columns."""
        rows = slice(n_rows) if self.rows is None else self.rows[s, :n_rows]
        data = {name: self.table.column(name)[rows] for name in self.table.names}
        for name, flags in self.gaps.items():
            blank: Any = None if self.table.holds_words(name) else np.nan
            data[name] = np.where(of_sample(flags, s)[:n_rows], blank, data[name])
        return data | {name: of_sample(x, s)[:n_rows].copy() for name, x in self.overrides.items()}

    def numeric(self, name: str) -> Floats:
        """(S, n), with NaN where a value is missing."""
        if name in self.overrides:
            return self.overrides[name]
        own, is_whole = self.table.numeric(name)[None], self.rows is self.table.grid
        values = own.reshape(self.n_samples, -1) if is_whole else pick(own, self.rows)
        return np.where(self.gaps[name], np.nan, values) if name in self.gaps else values

    def is_binary(self, name: str) -> bool:
        """Whether the whole table has only 0 and 1 there, which no sample's chance can change."""
        own = self.overrides.get(name)
        values = self.table.numeric(name) if own is None else own.ravel()
        return all(((x == 0) | (x == 1) | np.isnan(x)).all() for x in (values[:16], values))

    def finite(
        self, name: str, remedy: str = "", needed: Flags | None = None, values: Floats | None = None
    ) -> Floats:
        """A column, or `values` in its place, with 0 in the rows that are not `needed`."""
        values = self.numeric(name) if values is None else values
        if needed is not None and not needed.all():  # a row of weight 0 may hold anything
            values = np.where(needed, values, 0.0)
        self.require(np.isfinite(values), name, "is missing or infinite", remedy)
        return values

    def indicator(self, name: str, values: Floats | None = None, remedy: str = "") -> Flags:
        """Of a 0/1 column, or of `values` in its place."""
        values = self.finite(name) if values is None else values
        self.require((values == 0) | (values == 1), name, "must be 0 or 1, but is not", remedy)
        return values == 1

    def labels(
        self, names: Sequence[str], remedy: str | None = "", needed: Flags | None = None
    ) -> Labels:
        """Codes (S, n) into the whole table's levels.

        A label may be missing only in a row that is not `needed`, or with `remedy=None`.
        """
        if not names:  # the whole sample is one group
            return Labels(np.zeros((1, self.n_rows), np.int64), [None])
        if len(names) == 1 and names[0] in self.overrides:
            values = self.overrides[names[0]]
            if remedy is not None:
                self.finite(names[0], needed=needed)
            # The table's own levels too, which must not depend on the samples drawn.
            levels = self.table.labels(names).levels if names[0] in self.table.names else ()
            found = from_numbers(np.append(values, np.array(levels, float)))
            return Labels(found.codes[: values.size].reshape(values.shape), found.levels)
        found = self.table.labels(names)
        codes = pick(found.codes[None], self.rows)
        is_complete = found.is_complete
        for name in self.gaps.keys() & names:
            codes, is_complete = np.where(self.gaps[name], -1, codes), False
        if remedy is not None and not is_complete and codes.min() < 0:
            remedy = remedy if found.levels else "No row has a label. Choose another column."
            for name in names:
                known = self.labels((name,), None).codes >= 0
                is_fine = known if needed is None else known | ~needed
                self.require(is_fine, name, "is missing", remedy)
        return Labels(codes, found.levels, is_complete)

    def keys(self, names: Sequence[str]) -> tuple[Ints, Sequence[Any] | None]:
        """Integers (S, n) in the order of the labels, and the levels that they stand for.

        A column of integers is its own keys, with no levels, which spares encoding it.
        """
        if len(names) == 1 and names[0] not in self.overrides:
            raw = self.table.raw(names[0])
            if isinstance(raw, np.ndarray) and raw.dtype.kind == "i":
                return pick(raw[None], self.rows).astype(np.int64, copy=False), None
        found = self.labels(names)
        return found.codes, found.levels

    def require(self, holds: Flags, name: str, problem: str, remedy: str = "") -> None:
        """Raise an error that names the column and the first row where `holds` is False."""
        if holds.all():
            return
        sample = int((~holds).any(axis=1).argmax())
        wrong = np.flatnonzero(~holds[sample])
        if self.rows is not None:  # padding repeats a row
            wrong = np.unique(self.rows[sample, wrong])

        others = f" and {len(wrong) - 1:,} more" if len(wrong) > 1 else ""
        where = self.table.describe_row(int(wrong[0]))
        remedy = remedy or "Correct the value, and keep the row: it is part of the design."
        raise InputError(f"Column {name!r} {problem} in {where}{others}. {remedy}")


def aliased(columns: Columns, choices: Mapping[str, Sequence[str]], j: int) -> Columns:
    """In which each name stands for the j-th of its `choices` of columns."""
    table = Aliased(columns.table, choices, j)

    def renamed(by_column: dict[str, Any]) -> dict[str, Any]:
        actual = {name: name for name in by_column} | table.aliases
        return {name: by_column[each] for name, each in actual.items() if each in by_column}

    overrides, gaps = renamed(columns.overrides), renamed(columns.gaps)
    return replace(columns, table=table, overrides=overrides, gaps=gaps)


def are_ordinary(values: Floats, as_weights: bool = False) -> bool:
    """Whether one pass shows that a column (S, n) needs no closer look."""
    return bool(_collapse.are_ordinary(values, *MAGNITUDES, as_weights))


def check_magnitude(name: str, largest: Floats) -> None:
    """`largest` (S,) is each sample's largest absolute value."""
    least, most = MAGNITUDES
    if (is_beyond := (largest > most) | ((largest < least) & (largest > 0))).any():
        problem = (
            f"The largest value of column {name!r} is beyond the limits of {least:g} and {most:g} "
            "in size. Rescale the column or, if that value is a code, mark it as missing."
        )
        raise SampleError(problem, {problem: is_beyond})
