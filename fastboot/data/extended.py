"""Tables with columns added, replaced or renamed, which leave the first as it is."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from fastboot.data.labels import Labels, from_objects
from fastboot.data.table import Table
from fastboot.errors import InputError


def _by_its_holder(method: str) -> Any:
    return lambda view, name: getattr(view._holder(name), method)(view.actual(name))


class _View(Table):
    """A column that is not in its own data is read by the base table, under that table's rules."""

    _base: Table
    raw, numeric, column = map(_by_its_holder, ("raw", "numeric", "column"))
    declared_order, holds_words = map(_by_its_holder, ("declared_order", "holds_words"))

    def _holder(self, name: str) -> Any:
        return self._base if name in self.names and name not in self._data else super()

    def describe_row(self, row: int) -> str:
        return self._base.describe_row(row)

    def refuse_doubt(self, use: str, name: str) -> None:
        self._holder(name).refuse_doubt(use, self.actual(name))

    def labels(self, names: Sequence[str]) -> Labels:
        if self._data.keys() & names:
            return super().labels(names)
        return self._base.labels(tuple(map(self.actual, names)))

    def _labels(self, name: str) -> Labels:
        return super()._labels(name) if name in self._data else self.labels((name,))


class Extended(_View):
    def __init__(self, base: Table, added: dict[str, Any]) -> None:
        super().__init__(added)
        if self.n_rows != base.n_rows:
            sizes = f"{self.n_rows:,} values, but the data have {base.n_rows:,} rows"
            raise InputError(f"{self.names[0]!r} has {sizes}.")
        if isinstance(base, Extended):
            base, self._data = base._base, base._data | self._data
        self._base = base
        self.names, self.token = list(dict.fromkeys([*base.names, *self._data])), base.token

    def select(self, names: Iterable[str]) -> Table:
        chosen = Extended(self._base.select(wanted := set(names)), self._data)
        chosen._data = {name: x for name, x in self._data.items() if name in wanted}
        chosen.names = [name for name in self.names if name in wanted]
        return chosen


class Aliased(_View):
    def __init__(self, base: Table, choices: Mapping[str, Sequence[str]], j: int) -> None:
        self.aliases = {name: columns[j] for name, columns in choices.items()}
        self._base, self._choices, self._data, self._encoded = base, choices, {}, {}
        self.names = list(dict.fromkeys([*base.names, *choices]))
        self.n_rows, self.starts = base.n_rows, base.starts

    def actual(self, name: str) -> str:
        return self.aliases.get(name, name)

    def describe_row(self, row: int) -> str:
        standing = ", ".join(f"{actual!r} for {name!r}" for name, actual in self.aliases.items())
        return f"{self._base.describe_row(row)} (with {standing})"

    def every_level(self, name: str) -> list[Any] | None:
        if name not in self._choices or self.declared_order(name):
            return self.declared_order(name)
        each = (self._base.labels((column,)).levels for column in self._choices[name])
        return list(from_objects([level for levels in each for level in levels]).levels)
