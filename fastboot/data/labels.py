"""Labels as integer codes in sorted order."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from fastboot.arrays import Ints


@dataclass(frozen=True)
class Labels:
    codes: Ints  # -1 where the label is missing
    levels: Sequence[Any]

    def position(self, keys: Sequence[Any]) -> list[int | None]:
        """The code of each key. A key may be the level's text, as in JSON and TOML."""
        known = {str(level): code for code, level in enumerate(self.levels)}
        known.update({level: code for code, level in enumerate(self.levels)})
        return [known.get(key, known.get(str(key))) for key in keys]


def compress(keys: Ints) -> tuple[Ints, Ints]:
    """Integer keys as codes from 0, and the sorted distinct keys."""
    flat = keys.ravel()
    is_new = flat[1:] != flat[:-1]
    if 8 * np.count_nonzero(is_new) < len(is_new):  # long runs, as in a file sorted by PSU
        starts = np.append(0, np.flatnonzero(is_new) + 1)
        codes, distinct = compress(flat[starts])
        return spread_over_runs(codes, starts, flat).reshape(keys.shape), distinct
    low, high = int(keys.min()), int(keys.max())
    if high - low > 4 * keys.size + 1024:
        distinct, codes = np.unique(keys, return_inverse=True)
        return codes.reshape(keys.shape), distinct
    shifted = keys - low if low else keys
    present = np.zeros(high - low + 1, dtype=bool)
    present[shifted] = True
    distinct = np.flatnonzero(present)
    if len(distinct) == len(present):
        return shifted, distinct + low
    return (np.cumsum(present) - 1).take(shifted), distinct + low


def spread_over_runs(codes: Ints, starts: Ints, keys: Ints) -> Ints:
    """Each run's code for all its rows. Runs of `keys` that are codes already need no copy."""
    if np.array_equal(codes, keys[starts]):
        return keys
    return codes.repeat(np.diff(starts, append=len(keys)))


def from_numbers(values: np.ndarray) -> Labels:
    if values.dtype.kind in "ib" or (values.dtype.kind == "u" and values.dtype.itemsize < 8):
        codes, distinct = compress(values.astype(np.int64, copy=False))
        return Labels(codes, distinct.astype(values.dtype).tolist())
    distinct, codes = np.unique(values, return_inverse=True)
    return in_order(codes, distinct.tolist())


def from_objects(values: list[Any]) -> Labels:
    code_of = {level: code for code, level in enumerate(dict.fromkeys(values))}
    codes = np.fromiter(map(code_of.__getitem__, values), np.int64, len(values))
    return in_order(codes, list(code_of))


def in_order(codes: Ints, levels: list[Any]) -> Labels:
    """Sort the levels, and turn None and NaN into code -1."""
    levels = [plain(level) for level in levels]
    kept = [code for code, level in enumerate(levels) if level is not None]
    try:
        kept.sort(key=levels.__getitem__)
    except TypeError:  # numbers and text together
        kept.sort(key=lambda code: (not isinstance(levels[code], Real), str(levels[code])))
    recode = np.full(len(levels) + 1, -1)
    recode[kept] = np.arange(len(kept))
    return Labels(recode.take(codes), [levels[code] for code in kept])


def plain(level: Any) -> Any:
    if isinstance(level, np.generic):
        level = level.item()
    if isinstance(level, float):
        return None if level != level else int(level) if level.is_integer() else level
    return None if type(level).__name__ in ("NAType", "NaTType") else level


def cross(parts: Sequence[Labels]) -> Labels:
    """The combinations that occur, with tuples for levels. Missing in any part is missing."""
    codes = parts[0].codes
    levels = [(level,) for level in parts[0].levels]
    for part in parts[1:]:
        width = len(part.levels)
        keys = codes * width + part.codes
        missing = (codes < 0) | (part.codes < 0)
        keys[missing] = -1
        codes, distinct = compress(keys)
        if distinct[0] < 0:
            codes, distinct = codes - 1, distinct[1:]
        levels = [(*levels[key // width], part.levels[key % width]) for key in distinct.tolist()]
    return Labels(codes, levels)
