"""The columns of a batch of samples: chosen rows of a table, checked for missing values."""

from dataclasses import dataclass, field, replace

import numpy as np

from fastboot.arrays import Flags, Floats, Ints, pick
from fastboot.data.labels import Labels, from_numbers
from fastboot.data.table import Table
from fastboot.errors import InputError


@dataclass(frozen=True, eq=False)
class Columns:
    table: Table
    rows: Ints | None = None  # (S, n) rows of the table; None is one sample of them all
    overrides: dict[str, Floats] = field(default_factory=dict)  # columns made for these samples

    @property
    def n_samples(self) -> int:
        return 1 if self.rows is None else len(self.rows)

    @property
    def n_rows(self) -> int:
        return self.table.n_rows if self.rows is None else self.rows.shape[1]

    @property
    def is_drawn(self) -> bool:
        """Whether these are samples of a study, whose outputs must agree from run to run."""
        return bool(self.overrides)

    def take(self, rows: Ints) -> "Columns":
        """The same rows of every sample."""
        chosen = rows[None] if self.rows is None else self.rows.take(rows, axis=1)
        overrides = {name: values.take(rows, axis=1) for name, values in self.overrides.items()}
        return Columns(self.table, chosen, overrides)

    def override(self, name: str, values: Floats) -> "Columns":
        return replace(self, overrides={**self.overrides, name: values})

    def to_dict(self, s: int = 0) -> dict[str, np.ndarray]:
        """One sample as plain columns."""
        rows = slice(None) if self.rows is None else self.rows[s]
        data = {name: self.table.column(name)[rows] for name in self.table.names}
        return data | {
            name: values[min(s, len(values) - 1)].copy() for name, values in self.overrides.items()
        }

    def numeric(self, name: str) -> Floats:
        """(S, n), with NaN where a value is missing."""
        if name in self.overrides:
            return self.overrides[name]
        return pick(self.table.numeric(name)[None], self.rows)

    def finite(self, name: str, remedy: str = "") -> Floats:
        values = self.numeric(name)
        self.require(np.isfinite(values), name, "is missing or infinite", remedy)
        return values

    def indicator(self, name: str) -> Flags:
        values = self.finite(name)
        self.require((values == 0) | (values == 1), name, "must be 0 or 1, but is not")
        return values == 1

    def labels(self, names: tuple[str, ...], remedy: str | None = "") -> Labels:
        """Codes (S, n) into the whole table's levels. `remedy=None` allows missing labels."""
        if len(names) == 1 and names[0] in self.overrides:
            values = self.overrides[names[0]]
            found = from_numbers(
                values.ravel() if remedy is None else self.finite(names[0]).ravel()
            )
            return Labels(found.codes.reshape(values.shape), found.levels)
        found = self.table.labels(names)
        codes = pick(found.codes[None], self.rows)
        if remedy is not None and codes.min() < 0:
            for name in names:
                known = self.labels((name,), None).codes >= 0
                self.require(known, name, "is missing", remedy)
        return Labels(codes, found.levels)

    def require(self, holds: Flags, name: str, problem: str, remedy: str = "") -> None:
        """Raise an error that names the column and the first row where `holds` is False."""
        if holds.all():
            return
        sample = int((~holds).any(axis=1).argmax())
        wrong = np.flatnonzero(~holds[sample])
        row = int((wrong if self.rows is None else self.rows[sample, wrong]).min())
        others = f" and {len(wrong) - 1:,} more" if len(wrong) > 1 else ""
        where = self.table.describe_row(row)
        raise InputError(f"Column {name!r} {problem} in {where}{others}. {remedy}".strip())
