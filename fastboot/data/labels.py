"""Labels as integer codes, in their declared or else in sorted order."""

import unicodedata
from collections import defaultdict
from collections.abc import Callable, Container, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from numbers import Real
from typing import Any

import numpy as np

from fastboot.arrays import Flags, Ints, group_counts
from fastboot.kernels import _labels

FEW_ROWS = 256  # up to here, a dict is quicker than a kernel
FEW_LEVELS = 4096  # a hash table for this many stays in the cache
_FLOAT32_MAX = float(np.finfo(np.float32).max)


@dataclass(frozen=True)
class Labels:
    codes: Ints  # -1 where the label is missing
    levels: Sequence[Any]
    is_complete: bool = False  # known to have no -1, which spares looking

    def position(self, keys: Sequence[Any]) -> list[int | None]:
        """The code of each key. A key may be the level's text, as in JSON and TOML."""
        known: dict[Any, int] = {  # a key taken from a column of 4-byte floats
            float(np.float32(level)): code
            for code, level in enumerate(self.levels)
            if isinstance(level, float) and abs(level) < _FLOAT32_MAX
        }
        for code, level in enumerate(self.levels):
            if isinstance(level, bool):  # as JSON and R spell it
                known |= {str(level).lower(): code, str(level).upper(): code}
        known.update({str(level): code for code, level in enumerate(self.levels)})
        known.update({level: code for code, level in enumerate(self.levels)})
        return [known.get(key, known.get(_spelling(key, known))) for key in keys]

    def among(self, rows: Flags | None) -> list[int]:
        """The codes that the flagged rows have; with None, all."""
        if rows is None:
            return list(range(len(self.levels)))
        counts = group_counts(self.codes, len(self.levels), rows)
        return np.flatnonzero(counts.any(axis=0)).tolist()

    def spelt(self) -> np.ndarray:
        """Each row's level, or None."""
        return np.array([*self.levels, None], object).take(self.codes)


def _spelling(key: Any, known: Container[Any]) -> str:
    """A key's text, with its accents composed as those of a text file's labels are."""
    text = str(key)
    return text if text in known else unicodedata.normalize("NFC", text)


def compress(keys: Ints) -> tuple[Ints, Ints]:
    """Integer keys as codes from 0, and the sorted distinct keys."""
    flat = keys.astype(np.int64, copy=False).ravel()
    if not len(flat):
        return flat.reshape(keys.shape), flat
    codes, distinct = np.empty(len(flat), np.int64), np.empty(len(flat), np.int64)
    n_distinct = _labels.rank_close_keys(flat, codes, distinct)
    if n_distinct < 0:
        codes, first = as_they_appear(flat)
        distinct, ranks = np.unique(flat[first], return_inverse=True)
        return ranks.take(codes).reshape(keys.shape), distinct
    are_codes = distinct[0] == 0 and distinct[n_distinct - 1] == n_distinct - 1
    return (flat if are_codes else codes).reshape(keys.shape), distinct[:n_distinct].copy()


def as_they_appear(keys: np.ndarray) -> tuple[Ints, Ints]:
    """Codes for the bits of 8-byte keys, in order of appearance, and each code's first row."""
    return _hashed(_labels.number_keys, keys.view(np.int64), len(keys))


def _hashed(kernel: Callable[..., int], source: np.ndarray, n_rows: int) -> tuple[Ints, Ints]:
    codes = np.empty(n_rows, np.int64)
    for room in (min(n_rows, FEW_LEVELS), n_rows):
        first = np.empty(1 << room.bit_length(), np.int64)
        if (n_levels := kernel(source, codes, first)) >= 0:
            return codes, first[:n_levels]
    raise TypeError("the kernel declines these labels")


def from_numbers(values: np.ndarray) -> Labels:
    kind, size = values.dtype.kind, values.dtype.itemsize
    if kind in "ib" or (kind == "u" and size < 8):
        codes, distinct = compress(values)
        return Labels(codes, distinct.astype(values.dtype).tolist(), True)
    if size > 8:
        return from_objects(values.tolist())
    codes, first = as_they_appear(values if size == 8 else values.astype(np.float64))
    distinct, ranks = np.unique(values[first], return_inverse=True)
    if size == 8 and kind == "f" and (distinct == np.round(distinct.clip(-(2**53), 2**53))).all():
        return Labels(ranks.take(codes), distinct.astype(np.int64).tolist())  # as Stata's and R's
    levels = distinct.tolist()
    if size < 8:  # 1.1 as it was typed, not 1.100000023841858
        levels = [
            level if level.is_integer() else float(str(short))
            for level, short in zip(levels, distinct, strict=True)
        ]
    return in_order(ranks.take(codes), levels)


def from_objects(values: list[Any] | np.ndarray) -> Labels:
    if len(values) > FEW_ROWS and isinstance(values[0], str):
        objects = np.fromiter(values, object, len(values)) if isinstance(values, list) else values
        objects = np.ascontiguousarray(objects.tolist() if np.ma.isMA(objects) else objects, object)
        addresses = np.frombuffer(objects.data, np.int64)
        with suppress(TypeError):  # not all are plain text
            codes, first = _hashed(_labels.number_strings, addresses, len(values))
            return in_order(codes, objects[first].tolist())
    code_of: dict[Any, int] = defaultdict(count().__next__)
    cells = values if isinstance(values, list) else values.tolist()
    codes = np.fromiter(map(code_of.__getitem__, cells), np.int64, len(values))
    return in_order(codes, list(code_of))


def in_order(codes: Ints, levels: list[Any]) -> Labels:
    """Sort distinct levels, and turn None and NaN into code -1."""
    if not set(map(type, levels)) <= {str, int}:
        levels = [plain(level) for level in levels]
    kept = [code for code, level in enumerate(levels) if level is not None]
    try:
        kept.sort(key=levels.__getitem__)
    except TypeError:  # numbers and text together
        kept.sort(key=lambda code: (not isinstance(levels[code], Real), str(levels[code])))
    return rearranged(codes, levels, kept)


def rearranged(codes: Ints, levels: Sequence[Any], kept: list[int], others: int = -1) -> Labels:
    """With only the `kept` levels, in that order. A row at any other gets the code `others`."""
    if kept == list(range(len(levels))):
        return Labels(codes.astype(np.int64, copy=False), levels)
    recode = np.full(len(levels) + 1, others)
    recode[kept], recode[-1] = np.arange(len(kept)), -1
    return Labels(recode.take(codes), [levels[code] for code in kept])


def as_declared(found: Labels, order: Sequence[Any]) -> Labels:
    """In the order of a column's categories."""
    place = {level: k for k, level in enumerate(order)}
    kept = sorted(range(len(found.levels)), key=lambda k: place.get(found.levels[k], len(order)))
    return rearranged(found.codes, found.levels, kept)


def merged(codes: Ints, levels: list[Any]) -> Labels:
    """Like `in_order`, for levels that may repeat."""
    found = from_objects(levels)
    return Labels(np.append(found.codes, -1).take(codes), found.levels)


def plain(level: Any) -> Any:
    if isinstance(level, np.generic):
        level = level.item()
    if isinstance(level, float | np.floating):
        return None if level != level else int(level) if level.is_integer() else level
    return None if type(level).__name__ in ("NAType", "NaTType") else level


def cross(parts: Sequence[Labels]) -> Labels:
    """The combinations that occur, with tuples for levels. Missing in any part is missing."""
    codes = parts[0].codes
    levels = [(level,) for level in parts[0].levels]
    for part in parts[1:]:
        width = len(part.levels)
        keys = codes * width + part.codes
        keys[(codes < 0) | (part.codes < 0)] = -1
        codes, distinct = compress(keys)
        if distinct[0] < 0:
            codes, distinct = codes - 1, distinct[1:]
        levels = [(*levels[key // width], part.levels[key % width]) for key in distinct.tolist()]
    return Labels(codes, levels)
