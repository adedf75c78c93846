"""Counts (S, B, U) times unit totals: the replicate totals (Q, S, G, B) of any bootstrap.

Replicates go side by side, one in each lane, over a tile of units that stays in the first-level
cache. Every sum runs in order of unit, so neither tiles nor lanes change a result.
"""

from typing import Any

import numpy as np
from numba import njit, prange

from ._jit import (
    OPTIONS,
    Counts,
    Floats,
    Ints,
    Kernel,
    fused,
    helper,
    of_sample,
    share,
    span,
    worker,
)
from ._lanes import HAS_WIDE_REGISTERS, LANES, TALLIED, load, load_whole, store, transpose
from ._totals import Entries

BYTE_TILE = 1024  # units
ABREAST = 2 * LANES if HAS_WIDE_REGISTERS else LANES  # replicates in a tile of floats
FLOAT_TILE = 96 if HAS_WIDE_REGISTERS else 160


@helper
def _side_by_side(counts: Counts, start: int, stop: int, out: Counts) -> None:
    """The counts of some units in up to LANES replicates, unit by unit."""
    j = start
    while j < stop and j + TALLIED <= counts.shape[1]:
        transpose(counts, j, out, (j - start) * LANES)
        j += TALLIED
    for lane in span(0, min(len(counts), LANES)):
        for k in span(j - start, max(stop, j) - start):
            out[k * np.uint64(LANES) + lane] = counts[lane, np.uint64(start) + k]


@Kernel
@njit(parallel=True, **OPTIONS)
def counted_totals(counts: Counts, table: Floats, n_parts: int, out: Floats) -> None:
    """Add the products with a dense table (Q, S, first units) of one group. Task: (s, b)."""
    for part in prange(n_parts):
        first, last = share(part, n_parts, counts.shape[0] * counts.shape[1])
        _counted_totals(first, last, counts, table, out)


@worker
def _counted_totals(first: int, last: int, counts: Counts, table: Floats, out: Floats) -> None:
    tile, n_units = np.zeros(BYTE_TILE * LANES, np.uint8), table.shape[2]
    while first < last:
        s, start = divmod(first, counts.shape[1])
        stop = min(counts.shape[1], start + last - first)
        for b in range(start, stop, LANES):
            for j in range(0, n_units, BYTE_TILE):
                end, beyond = min(b + LANES, stop), min(j + BYTE_TILE, n_units)
                _side_by_side(counts[s, b:end], j, beyond, tile)
                _add_dense_tile(tile, j, beyond, table, s, b, end, out)
        first += stop - start


@helper
def _add_dense_tile(
    tile: Counts, first: int, last: int, table: Floats, s: int, start: int, stop: int, out: Floats
) -> None:
    """Two columns at a time, which share the work of turning counts into floats."""
    for q in range(0, len(table), 2):
        partner = min(q + 1, len(table) - 1)
        left, right = table[q, s, first:last], table[partner, s, first:last]
        left_sums = load(out[q, s, 0], start, stop)
        if partner == q:
            for j in range(len(left)):
                left_sums += left[j] * load_whole(tile, j * LANES)
        else:
            right_sums = load(out[partner, s, 0], start, stop)
            for j in range(len(left)):
                counts = load_whole(tile, j * LANES)
                left_sums, right_sums = left_sums + left[j] * counts, right_sums + right[j] * counts
            store(out[partner, s, 0], start, stop, right_sums)
        store(out[q, s, 0], start, stop, left_sums)


@Kernel
@njit(parallel=True, **OPTIONS)
def counted_group_totals(counts: Counts, table: Entries, n_parts: int, out: Floats) -> None:
    """Add the products with a sparse table that is held by group. Task: (s, b)."""
    for part in prange(n_parts):
        first, last = share(part, n_parts, counts.shape[0] * counts.shape[1])
        _counted_group_totals(first, last, counts, table, out)


@worker
def _counted_group_totals(
    first: int, last: int, counts: Counts, table: Entries, out: Floats
) -> None:
    n_groups, n_replicates, n_units = out.shape[2], counts.shape[1], counts.shape[2]
    # A sparse table needs longer tiles, or most groups would have few entries in one.
    length = min(max(FLOAT_TILE, 24 * n_units * n_groups // (table.key.shape[1] + 1)), n_units)
    spare, cuts = np.zeros(length * ABREAST + 8), np.empty((2, n_groups), np.int64)
    tile = spare[(-np.int64(spare.ctypes.data) & 63) // 8 :]  # aligned with the cache's lines
    as_bytes = np.zeros((length + TALLIED) * LANES, np.uint8)
    while first < last:
        s, start = divmod(first, n_replicates)
        stop = min(n_replicates, start + last - first)
        for j in range(0, n_units, length):
            _cut_tile(table, s, j, j + length, cuts)
            for b in range(start, stop, ABREAST):
                end = min(b + ABREAST, stop)
                _fill_tile(counts[s, b:end], j, min(j + length, n_units), as_bytes, tile)
                _add_sparse_tile(tile, j, table, cuts, s, b, end, out)
        first += stop - start


@helper
def _cut_tile(table: Entries, s: int, start: int, stop: int, out: Ints) -> None:
    """Each group's range of entries (2, G) in a tile, which begins where the last tile's ended."""
    offsets, unit = table.offsets[of_sample(table.offsets, s)], table.key[of_sample(table.key, s)]
    for g in range(out.shape[1]):
        out[0, g] = e = out[1, g] if start else offsets[g]
        while e < offsets[g + 1] and unit[e] < stop:
            e += 1
        out[1, g] = e


@helper
def _fill_tile(counts: Counts, start: int, stop: int, as_bytes: Counts, out: Floats) -> None:
    for lane in range(0, len(counts), LANES):
        _side_by_side(counts[lane:], start, stop, as_bytes)
        for j in range(stop - start):
            place = j * ABREAST + lane
            store(out, place, place + LANES, load_whole(as_bytes, j * LANES))


@fused
def _sums_so_far(totals: Floats, start: int, stop: int) -> tuple[Any, Any]:
    return load(totals, start, stop), load(totals, start + LANES, stop)


@fused
def _plus(sums: tuple[Any, Any], total: float, tile: Floats, place: int) -> tuple[Any, Any]:
    low, high = sums
    if ABREAST > LANES:
        high = high + total * load_whole(tile, place + LANES)
    return low + total * load_whole(tile, place), high


@fused
def _keep(totals: Floats, start: int, stop: int, sums: tuple[Any, Any]) -> None:
    store(totals, start, stop, sums[0])
    if ABREAST > LANES:
        store(totals, start + LANES, stop, sums[1])


@helper
def _add_sparse_tile(
    tile: Floats,
    first_unit: int,
    table: Entries,
    cuts: Ints,
    s: int,
    start: int,
    stop: int,
    out: Floats,
) -> None:
    """Two columns at a time: their sums just fit the registers."""
    unit = table.key[of_sample(table.key, s)]
    for q in range(0, len(out), 2):
        partner = min(q + 1, len(out) - 1)
        left, right = table.totals[q, s], table.totals[partner, s]
        for g in range(cuts.shape[1]):
            if cuts[0, g] == cuts[1, g]:
                continue
            left_sums = _sums_so_far(out[q, s, g], start, stop)
            if partner == q:
                for e in span(cuts[0, g], cuts[1, g]):
                    left_sums = _plus(left_sums, left[e], tile, (unit[e] - first_unit) * ABREAST)
            else:
                right_sums = _sums_so_far(out[partner, s, g], start, stop)
                for e in span(cuts[0, g], cuts[1, g]):
                    place = (unit[e] - first_unit) * ABREAST
                    left_sums = _plus(left_sums, left[e], tile, place)
                    right_sums = _plus(right_sums, right[e], tile, place)
                _keep(out[partner, s, g], start, stop, right_sums)
            _keep(out[q, s, g], start, stop, left_sums)
