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
from fastboot.engine import Batch
from fastboot.seeds import POPULATION, derive

Generator = Callable[[np.random.Generator], Any]
Names = Sequence[str] | None  # of the columns that are read; None for all

VALUES_HELD = 2_400_000  # of generated populations at a time, counting up to ten columns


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

    def __init__(self, first: Table, names: Names, sizes: Sequence[int], parts: Any) -> None:
        """`parts` has every table's raw column, for each of those `names` that `first` has."""
        self.n_rows, self.starts = sum(sizes), np.cumsum([0, *sizes])
        self.names, self._first = first.names, getattr(first, "_first", first)
        columns = zip(_among(first, names), parts, strict=True)
        self._encoded = {("raw", name): _join(each) for name, each in columns}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__

    def declared_order(self, name: str) -> list[Any] | None:
        return self._first.declared_order(name)


def _among(table: Table, names: Names) -> list[str]:
    return table.names if names is None else [name for name in names if name in table.names]


def _join(parts: Sequence[np.ndarray | Labels]) -> np.ndarray | Labels:
    if Labels not in map(type, parts):
        return np.concatenate(parts)  # type: ignore[arg-type]
    code_of: dict[Any, int] = {}
    codes = []
    for part in parts:
        coded = part if isinstance(part, Labels) else labels.from_numbers(part)
        recode = [code_of.setdefault(level, len(code_of)) for level in coded.levels]
        codes.append(np.array([*recode, -1]).take(coded.codes))
    return labels.in_order(np.concatenate(codes), list(code_of))


def generate(function: Generator, keys: Words, names: Names) -> Iterator[Table]:
    """Each run's population; of its columns, only `names` if they are given.

    Each step is taken for several runs in a row, as Python is twice as quick in a short loop.
    """
    # NumPy reads a seed's two halves as it would the whole, only sooner.
    seeds, start, step = derive(keys, POPULATION).astype("<u8")[:, None].view("<u4"), 0, 1
    while start < len(seeds):
        rngs = [np.random.Generator(np.random.PCG64(x)) for x in seeds[start : start + step]]
        with ONE_AT_A_TIME:
            copies = [_copied(function(rng), names) for rng in rngs]
        tables = list(map(Table.of, copies))
        start, step = start + step, VALUES_HELD // (64 * tables[-1].n_rows) + 1
        yield from tables


def _copied(data: Any, names: Names) -> Any:
    if type(data) is dict and set(map(type, data.values())) == {np.ndarray}:
        return {name: x.copy() if names is None or name in names else x for name, x in data.items()}
    table = Table.of(data)
    return Joined(table, names, [table.n_rows], [[table.raw(x)] for x in _among(table, names)])


def as_batch(table: Table, sizes: Ints | None = None, is_even: bool = False) -> Batch:
    """A table as one population, or as several of the given sizes that lie end to end."""
    rows = table.grid = np.arange(table.n_rows).reshape(-1, table.starts[1]) if is_even else None
    if sizes is not None and not is_even:
        rows = np.minimum(np.arange(sizes.max()), sizes[:, None] - 1) + table.starts[:-1, None]
    columns = Columns(table, rows, is_drawn=sizes is not None)
    return Batch(columns, Declaration()._layout(columns, None if is_even else sizes))


def generated(
    function: Generator,
    keys: Words,
    names: Names,
    label_names: Sequence[Sequence[str]],
    psu: Sequence[str],
    usual_size: int,
) -> Iterator[tuple[Ints, Batch]]:
    """Populations that have the same levels, with their runs' positions among the keys.

    Those of the `usual_size` go together, and share a layout that has no padding.
    """
    alike, n_held = dict[Any, list[Any]](), 0  # by kind: the first table, then all their columns
    for position, table in enumerate(generate(function, keys, names)):
        raw = {name: table.raw(name) for name in _among(table, names)}
        text = [(x,) for x in raw if type(raw[x]) is Labels and x not in psu and table.is_text(x)]
        levels = [(each, *table.labels(each).levels) for each in (*label_names, *text)]
        kind = table.n_rows == usual_size, *raw, *levels
        # Tables that were all kept would set off Python's full collections of garbage.
        alike.setdefault(kind, [table]).append((position, table.n_rows, *raw.values()))
        n_held += table.n_rows * min(len(table.names), 10)
        if n_held >= VALUES_HELD or position == len(keys) - 1:
            for (is_usual, *_), (first, *members) in alike.items():
                positions, sizes, *parts = zip(*members, strict=True)
                joined = Joined(first, names, sizes, parts)
                yield np.array(positions), as_batch(joined, np.array(sizes), is_usual)
            alike, n_held = {}, 0
