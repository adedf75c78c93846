"""Counts (S, B, U) times unit totals: the replicate totals (Q, S, G, B) of any bootstrap.

Replicates go side by side, one in each lane, over a tile of units that stays in the first-level
cache. Every sum runs in order of unit, so neither tiles nor lanes change a result.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._jit import (
    Counts,
    Counts3,
    Floats,
    Floats3,
    Floats4,
    Ints,
    fused,
    helper,
    in_parallel,
    of_sample,
    span,
    staggered,
)
from ._lanes import HAS_WIDE_REGISTERS, LANES, TALLIED, load, load_whole, store, transpose
from ._totals import Entries

ABREAST = 2 * LANES if HAS_WIDE_REGISTERS else LANES  # replicates in a tile
BYTE_TILE, FLOAT_TILE = 512, 96 if HAS_WIDE_REGISTERS else 128  # units
OFTEN = 4  # uses of a count, from which it pays to turn the whole tile into floats first
Sums = tuple[Any, Any]  # in ABREAST replicates


@helper
def _fill_tile(counts: Counts, start: int, stop: int, out: Counts) -> None:
    """The counts of some units in up to ABREAST replicates, unit by unit."""
    for lane in range(0, len(counts), LANES):
        j = start
        while j < stop and j + TALLIED <= counts.shape[1]:
            transpose(counts[lane:], j, out[(j - start) * ABREAST + lane :], ABREAST)
            j += TALLIED
        while j < stop:
            for b in span(lane, min(lane + LANES, len(counts))):
                out[np.uint64((j - start) * ABREAST) + b] = counts[b, np.uint64(j)]
            j += 1


@fused
def _sums_so_far(totals: Floats, start: int, stop: int) -> Sums:
    return load(totals, start, stop), load(totals, start + LANES, stop)


@fused
def _plus(sums: Sums, total: float, tile: NDArray[Any], at: int) -> Sums:
    low, high = sums
    if ABREAST > LANES:
        high = high + total * load_whole(tile, at + LANES)
    return low + total * load_whole(tile, at), high


@fused
def _keep(totals: Floats, start: int, stop: int, sums: Sums) -> None:
    store(totals, start, stop, sums[0])
    if ABREAST > LANES:
        store(totals, start + LANES, stop, sums[1])


@in_parallel("counts", 0, 1)
def counted_totals(first: int, last: int, counts: Counts3, table: Floats3, out: Floats4) -> None:
    """Add the products with a dense table (Q, S, first units) of one group. Task: (s, b)."""
    tile, n_units = np.zeros(BYTE_TILE * ABREAST, np.uint8), table.shape[2]
    while first < last:
        s, start = divmod(first, counts.shape[1])
        stop = min(counts.shape[1], start + last - first)
        for b in range(start, stop, ABREAST):
            for j in range(0, n_units, BYTE_TILE):
                end, beyond = min(b + ABREAST, stop), min(j + BYTE_TILE, n_units)
                _fill_tile(counts[s, b:end], j, beyond, tile)
                _add_dense_tile(tile, j, beyond, table, s, b, end, out)
        first += stop - start


@helper
def _add_dense_tile(
    tile: Counts, first: int, last: int, table: Floats, s: int, start: int, stop: int, out: Floats
) -> None:
    """Two columns at a time: their sums just fit the registers."""
    for q in range(0, len(table), 2):
        partner = min(q + 1, len(table) - 1)
        left, right = table[q, s, first:last], table[partner, s, first:last]
        left_sums = _sums_so_far(out[q, s, 0], start, stop)
        if partner == q:
            for j in range(len(left)):
                left_sums = _plus(left_sums, left[j], tile, j * ABREAST)
        else:
            right_sums = _sums_so_far(out[partner, s, 0], start, stop)
            for j in range(len(left)):
                left_sums = _plus(left_sums, left[j], tile, j * ABREAST)
                right_sums = _plus(right_sums, right[j], tile, j * ABREAST)
            _keep(out[partner, s, 0], start, stop, right_sums)
        _keep(out[q, s, 0], start, stop, left_sums)


@in_parallel("counts", 0, 1)
def counted_group_totals(
    first: int, last: int, counts: Counts3, table: Entries, out: Floats4
) -> None:
    """Add the products with a sparse table that is held by group. Task: (s, b)."""
    n_groups, n_replicates, n_units = out.shape[2], counts.shape[1], counts.shape[2]
    n_entries = table.offsets[0, -1] + 1
    as_floats = n_entries * ((len(out) + 1) // 2) > OFTEN * n_units
    # A sparse table needs longer tiles, or most groups would have few entries in one.
    length = (24 if as_floats else 8) * n_units * n_groups // n_entries
    length = min(max(length, FLOAT_TILE if as_floats else BYTE_TILE), n_units)
    tile, done = np.zeros((length + TALLIED) * ABREAST, np.uint8), np.empty(n_groups, np.int64)
    room = staggered(min(table.key.shape[1], length * n_groups))
    near = np.zeros(n_groups + 1, np.int64), np.empty(room, np.int64), np.empty((len(out), room))
    spare = np.empty(as_floats * length * ABREAST + 8)
    floats = spare[(-np.int64(spare.ctypes.data) & 63) // 8 :]  # aligned with the cache's lines
    while first < last:
        s, start = divmod(first, n_replicates)
        stop = min(n_replicates, start + last - first)
        for j in range(0, n_units, length):
            beyond = _cut_tile(table, s, j, j + length, done, near)
            for b in range(start, stop if beyond > j else start, ABREAST):
                end = min(b + ABREAST, stop)
                _fill_tile(counts[s, b:end], j, beyond, tile)
                if as_floats:
                    for i in range(0, (beyond - j) * ABREAST, LANES):
                        store(floats, i, i + LANES, load_whole(tile, i))
                    _add_sparse_tile(floats, near, s, b, end, out)
                else:
                    _add_sparse_tile(tile, near, s, b, end, out)
        first += stop - start


@helper
def _cut_tile(table: Entries, s: int, start: int, stop: int, done: Ints, out: Any) -> int:
    """Copy a tile's entries side by side, where all its replicates then read them in one stream.

    Each group's begin where the last tile's were `done`. Returns the unit after the last entry's.
    """
    offsets, unit = table.offsets[of_sample(table.offsets, s)], table.key[of_sample(table.key, s)]
    (ends, places, totals), beyond, count = out, start, np.uint64(0)
    for g in range(len(done)):
        first, last = np.uint64(done[g] if start else offsets[g]), np.uint64(offsets[g + 1])
        e, own = first, places[count:]
        while e < last and unit[e] < stop:
            own[e - first] = (unit[e] - start) * ABREAST
            e += np.uint64(1)
        if e > first:
            beyond = max(beyond, unit[e - np.uint64(1)] + 1)
            for q in range(len(totals)):
                source, copy = table.totals[q, s, first:e], totals[q, count:]
                for k in range(0, len(source), LANES):
                    store(copy, k, len(source), load(source, k, len(source)))
        count += e - first
        done[g], ends[g + 1] = e, count
    return beyond


@helper
def _add_sparse_tile(
    tile: NDArray[Any], entries: Any, s: int, start: int, stop: int, out: Floats
) -> None:
    ends, places, totals = entries
    for q in range(0, len(out), 2):
        partner = min(q + 1, len(out) - 1)
        left, right = totals[q], totals[partner]
        for g in range(len(ends) - 1):
            if ends[g] == ends[g + 1]:
                continue
            left_sums = _sums_so_far(out[q, s, g], start, stop)
            if partner == q:
                for e in span(ends[g], ends[g + 1]):
                    left_sums = _plus(left_sums, left[e], tile, places[e])
            else:
                right_sums = _sums_so_far(out[partner, s, g], start, stop)
                for e in span(ends[g], ends[g + 1]):
                    left_sums = _plus(left_sums, left[e], tile, places[e])
                    right_sums = _plus(right_sums, right[e], tile, places[e])
                _keep(out[partner, s, g], start, stop, right_sums)
            _keep(out[q, s, g], start, stop, left_sums)
