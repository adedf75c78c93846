"""The populations of a study as batches: one table for all runs, or one generated for each."""

import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from fastboot.arrays import Ints, Words
from fastboot.data import labels
from fastboot.data.columns import Columns
from fastboot.data.labels import Labels
from fastboot.data.table import Table
from fastboot.designs.stages import Declaration
from fastboot.engine.batch import Batch
from fastboot.seeds import POPULATION, as_keys, derive

Generator = Callable[[np.random.Generator], Any]

ROWS_HELD = 250_000  # of generated populations, at a time


class _Turn(threading.local):
    """A user's function may refill its own arrays, so no thread calls it until they are copied."""

    _lock, is_mine = threading.RLock(), 0

    def __enter__(self) -> None:
        self._lock.acquire()
        self.is_mine += 1

    def __exit__(self, *_: Any) -> None:
        self.is_mine -= 1
        self._lock.release()


ONE_AT_A_TIME = _Turn()


class Joined(Table):
    """A copy of some tables' columns, end to end. Its column types are those of the first."""

    def __init__(self, tables: Sequence[Table], names: Sequence[str]) -> None:
        first = tables[0]
        self.n_rows, self._encoded = sum(table.n_rows for table in tables), {}
        self.starts = np.cumsum([0, *(table.n_rows for table in tables)])
        self.names, self._first = first.names, getattr(first, "_first", first)
        held = [name for name in names if name in first.names]
        self._columns = {name: _join([table.raw(name) for table in tables]) for name in held}

    def raw(self, name: str) -> np.ndarray | Labels:
        self._check_name(name)
        return self._columns[name]

    def declared_order(self, name: str) -> list[Any] | None:
        return self._first.declared_order(name)


def _join(parts: list[np.ndarray | Labels]) -> np.ndarray | Labels:
    if all(isinstance(part, np.ndarray) for part in parts):
        return np.concatenate(parts)  # type: ignore[arg-type]
    code_of: dict[Any, int] = {}
    codes = []
    for part in parts:
        coded = part if isinstance(part, Labels) else labels.from_numbers(part)
        recode = [code_of.setdefault(level, len(code_of)) for level in coded.levels]
        codes.append(np.array([*recode, -1]).take(coded.codes))
    return labels.in_order(np.concatenate(codes), list(code_of))


def generate(function: Generator, key: Any, names: Sequence[str] | None = None) -> Table:
    """One run's population; of its columns, only `names` if they are given."""
    with ONE_AT_A_TIME:
        table = Table.of(function(np.random.default_rng(derive(as_keys(key), POPULATION))))
        return Joined([table], table.names if names is None else names)


def as_batch(table: Table, sizes: Ints | None = None, is_even: bool = False) -> Batch:
    """A table as one population, or as several of the given sizes that lie end to end."""
    columns = Columns(table)
    if sizes is not None:
        starts = (sizes.cumsum() - sizes)[:, None]
        rows = starts + np.minimum(np.arange(sizes.max()), sizes[:, None] - 1)
        columns = Columns(table, rows, is_drawn=True)
    return Batch(columns, Declaration()._layout(columns, None if is_even else sizes))


def generated(
    function: Generator,
    keys: Words,
    names: Sequence[str] | None,
    label_names: Sequence[Sequence[str]],
    psu: Sequence[str],
    usual_size: int,
) -> Iterator[tuple[Ints, Batch]]:
    """Populations that have the same levels, with their runs' positions among the keys.

    Those of the `usual_size` go together, and share a layout that has no padding.
    """
    alike: dict[tuple[Any, ...], list[tuple[int, Table]]] = {}
    n_rows = 0
    for position, key in enumerate(keys):
        table = generate(function, key, names)
        used = table.names if names is None else [name for name in names if name in table.names]
        text = [(name,) for name in used if name not in psu and table.is_text(name)]
        levels = [(each, *table.labels(each).levels) for each in (*label_names, *text)]
        kind = table.n_rows == usual_size, *used, *levels
        alike.setdefault(kind, []).append((position, table))
        n_rows += table.n_rows
        if n_rows >= ROWS_HELD or position == len(keys) - 1:
            for (is_usual, *_), members in alike.items():
                positions, tables = zip(*members, strict=True)
                joined = Joined(tables, tables[0].names if names is None else names)
                sizes = np.array([each.n_rows for each in tables])
                yield np.array(positions), as_batch(joined, sizes, is_usual)
            alike, n_rows = {}, 0
