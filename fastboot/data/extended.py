"""A table with columns added or replaced, which leaves the first as it is."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from fastboot.arrays import Floats
from fastboot.data.labels import Labels
from fastboot.data.table import Table
from fastboot.errors import InputError


class Extended(Table):
    def __init__(self, base: Table, added: dict[str, Any]) -> None:
        super().__init__(added)
        if self.n_rows != base.n_rows:
            sizes = f"{self.n_rows:,} values, but the data have {base.n_rows:,} rows"
            raise InputError(f"{self.names[0]!r} has {sizes}.")
        if isinstance(base, Extended):
            base, self._data = base._base, base._data | self._data
        self._base: Table = base
        self.names, self.token = list(dict.fromkeys([*base.names, *self._data])), base.token

    def _holder(self, name: str) -> Any:
        return self._base if name in self.names and name not in self._data else super()

    def select(self, names: Iterable[str]) -> Table:
        chosen = Extended(self._base.select(wanted := set(names)), self._data)
        chosen._data = {name: x for name, x in self._data.items() if name in wanted}
        chosen.names = [name for name in self.names if name in wanted]
        return chosen

    def describe_row(self, row: int) -> str:
        return self._base.describe_row(row)

    def refuse_doubt(self, use: str, name: str) -> None:
        self._holder(name).refuse_doubt(use, name)

    def raw(self, name: str) -> Any:
        return self._holder(name).raw(name)

    def numeric(self, name: str) -> Floats:
        return self._holder(name).numeric(name)

    def labels(self, names: Sequence[str]) -> Labels:
        return super().labels(names) if self._data.keys() & names else self._base.labels(names)

    def _labels(self, name: str) -> Labels:
        return super()._labels(name) if name in self._data else self._base.labels((name,))

    def declared_order(self, name: str) -> Any:
        return self._holder(name).declared_order(name)

    def holds_words(self, name: str) -> bool:
        return bool(self._holder(name).holds_words(name))

    def column(self, name: str) -> np.ndarray:
        return np.asarray(self._holder(name).column(name))
