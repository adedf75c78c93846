"""A table seen with some of its columns under other names."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fastboot.arrays import Floats
from fastboot.data.columns import Columns
from fastboot.data.labels import Labels
from fastboot.data.table import Table


class _Aliased(Table):
    def __init__(self, table: Table, aliases: Mapping[str, str]) -> None:
        self._table, self._aliases, self._encoded = table, aliases, {}
        self.names = [*table.names, *(name for name in aliases if name not in table.names)]
        self.n_rows = table.n_rows

    def _actual(self, name: str) -> str:
        return self._aliases.get(name, name)

    def describe_row(self, row: int) -> str:
        standing = ", ".join(f"{actual!r} for {name!r}" for name, actual in self._aliases.items())
        return f"{self._table.describe_row(row)} (with {standing})"

    def raw(self, name: str) -> np.ndarray | Labels:
        return self._table.raw(self._actual(name))

    def numeric(self, name: str) -> Floats:
        return self._table.numeric(self._actual(name))

    def labels(self, names: Sequence[str]) -> Labels:
        return self._table.labels(tuple(map(self._actual, names)))

    def declared_order(self, name: str) -> list[Any] | None:
        return self._table.declared_order(self._actual(name))

    def has_value_labels(self, name: str) -> bool:
        return self._table.has_value_labels(self._actual(name))


def aliased(columns: Columns, aliases: Mapping[str, str]) -> Columns:
    """`aliases` gives the column that each name stands for."""

    def renamed(by_column: dict[str, Any]) -> dict[str, Any]:
        actual = {name: name for name in by_column} | dict(aliases)
        return {name: by_column[each] for name, each in actual.items() if each in by_column}

    return replace(
        columns,
        table=_Aliased(columns.table, aliases),
        overrides=renamed(columns.overrides),
        gaps=renamed(columns.gaps),
    )
