"""The structure of samples: rows into units, units into strata, and back again.

Samples differ in size, so each output is padded by repeating its last live entry.
"""

from typing import Any

import numpy as np

from ._jit import (
    Flags2,
    Ints,
    Ints1,
    Ints2,
    Kernel,
    fused,
    helper,
    of_sample,
    span,
    worker,
)

GLANCE = 256  # rows that show whether a file is shuffled
STRIDE = 8  # rows that one comparison of vectors passes over
DIGITS = 256  # of a radix sort


@fused
def pad(out: Ints, n_live: Any) -> None:
    last = out[n_live - 1] if n_live else 0
    for i in span(n_live, len(out)):
        out[i] = last


@Kernel
def number_units(
    stratum: Ints2, label: Ints2, n_rows: Ints1, out_unit: Ints2, out_row: Ints2, out_count: Ints1
) -> bool:
    """Number each sample's distinct (stratum, label) pairs in sorted order. Keys may be any int64.

    An empty `stratum` is one stratum, and with an empty `label` each row is a unit. Writes each
    row's unit (S, n), each unit's first row (S, n; not padded) and the count of units (S,).
    Returns whether the last sample's rows already lie unit by unit.
    """
    width = out_unit.shape[1]
    starts, scratch = np.empty(width + 1, np.int64), np.empty((2, width), np.int64)
    tally, is_in_order = np.empty(DIGITS, np.int64), False
    for s in range(len(out_unit)):
        n = n_rows[of_sample(n_rows, s)]
        major, minor = stratum[of_sample(stratum, s), :n], label[of_sample(label, s), :n]
        unit, first, count = out_unit[s], out_row[s], 0
        if not (len(major) or len(minor)):  # as in a population with no frame
            for i in span(0, n):
                unit[i] = first[i] = i
            out_count[s], is_in_order = n, True
            pad(unit, n)
            continue
        head = min(n, GLANCE)
        is_in_order = _is_sorted(major, minor, starts[: _find_runs(major, minor, head, starts) + 1])
        if not is_in_order:
            count = _number_by_table(major, minor, unit, first)
        if count == 0:
            runs = starts[: _find_runs(major, minor, n, starts) + 1]
            is_in_order = _is_sorted(major, minor, runs)
            if is_in_order:
                count = _number_in_turn(runs, unit, first)
            else:
                count = _number_by_sorting(major, minor, runs, scratch, tally, unit, first)
        out_count[s] = count
        pad(unit, n)
    return is_in_order


@fused
def _key(keys: Ints, i: Any) -> Any:
    return keys[np.uint64(i)] if len(keys) else 0


@fused
def _changes(major: Ints, minor: Ints, i: Any) -> Any:
    before = i - np.uint64(1)
    return (major[i] ^ major[before]) | (minor[i] ^ minor[before])


@helper
def _find_runs(major: Ints, minor: Ints, n: int, out: Ints) -> int:
    """Files are usually sorted by PSU, and then only the first row of each run needs looking at."""
    if len(minor) == 0:
        for i in span(0, n + 1):
            out[i] = i
        return n
    major, count, out[0] = major if len(major) else minor, 1, 0
    for start in range(1, n, STRIDE):
        first, changes = np.uint64(start), 0
        if start + STRIDE <= n:
            for i in span(0, STRIDE):
                changes |= _changes(major, minor, first + i)
            if changes == 0:
                continue
        for i in span(start, min(start + STRIDE, n)):
            out[np.uint64(count)] = i
            count += _changes(major, minor, i) != 0
    out[count] = n
    return count


@helper
def _is_sorted(major: Ints, minor: Ints, runs: Ints) -> bool:
    for r in range(1, len(runs) - 1):
        before, after = _key(major, runs[r - 1]), _key(major, runs[r])
        if before > after or (before == after and _key(minor, runs[r - 1]) > _key(minor, runs[r])):
            return False
    return True


@fused
def _fill_run(runs: Ints, r: Any, unit: Any, out: Ints) -> None:
    start, stop = runs[np.uint64(r)], runs[np.uint64(r + 1)]
    out[np.uint64(start)] = unit
    if stop > start + 1:
        for i in span(start, stop):
            out[i] = unit


@helper
def _number_in_turn(runs: Ints, out_unit: Ints, out_row: Ints) -> int:
    for r in range(len(runs) - 1):
        out_row[r] = runs[r]
        _fill_run(runs, r, r, out_unit)
    return len(runs) - 1


@helper
def _extent(keys: Ints) -> tuple[Any, Any]:
    low = high = _key(keys, 0)
    for i in span(0, len(keys)):
        low, high = min(low, keys[i]), max(high, keys[i])
    return low, high


@worker
def _number_by_table(major: Ints, minor: Ints, out_unit: Ints, out_row: Ints) -> int:
    """Through a table with a place for every pair. Returns 0 if that would be too large."""
    (top, bottom), (left, right) = _extent(major), _extent(minor)
    n_places = (float(bottom) - top + 1) * (float(right) - left + 1)
    if not n_places <= 8 * len(minor) or max(-float(top), bottom, -float(left), right) > 2.0**52:
        return 0
    table, width = np.zeros(int(n_places), np.int32), right - left + 1
    for k in span(0, len(minor)):  # backwards, so that the first row is the one that stays
        i = np.uint64(len(minor) - 1) - k
        out_unit[i] = (_key(major, i) - top) * width + minor[i] - left
        table[np.uint64(out_unit[i])] = i + np.uint64(1)
    count = 0
    for place in span(0, len(table)):
        if table[place]:
            out_row[count], table[place] = table[place] - 1, count
            count += 1
    for i in span(0, len(minor)):
        out_unit[i] = table[np.uint64(out_unit[i])]
    return count


@helper
def _sort_runs(keys: Ints, runs: Ints, order: Ints, spare: Ints, tally: Ints) -> None:
    """A stable radix sort of `order` by the runs' keys."""
    low, high = _extent(keys)
    shift, mask = np.uint64(0), np.uint64(DIGITS - 1)
    while shift < 64 and np.uint64(high - low) >> shift:
        for digit in range(DIGITS):
            tally[digit] = 0
        for k in range(len(order)):
            spare[k] = order[k]
            tally[np.uint64(keys[runs[order[k]]] - low) >> shift & mask] += 1
        done = 0
        for digit in range(DIGITS):
            tally[digit], done = done, done + tally[digit]
        for k in range(len(order)):
            place = np.uint64(keys[runs[spare[k]]] - low) >> shift & mask
            order[tally[place]] = spare[k]
            tally[place] += 1
        shift += np.uint64(8)


@helper
def _number_by_sorting(
    major: Ints, minor: Ints, runs: Ints, scratch: Ints, tally: Ints, out_unit: Ints, out_row: Ints
) -> int:
    order = scratch[0, : len(runs) - 1]
    for r in range(len(order)):
        order[r] = r
    _sort_runs(minor, runs, order, scratch[1], tally)
    _sort_runs(major, runs, order, scratch[1], tally)
    count = last = 0
    for r in order:
        i = runs[r]
        if (
            count == 0
            or len(minor) == 0
            or minor[i] != minor[last]
            or _key(major, i) != _key(major, last)
        ):
            out_row[count], last = i, i
            count += 1
        _fill_run(runs, r, count - 1, out_unit)
    return count


@Kernel
def number_strata(
    stratum: Ints2,
    first_row: Ints2,
    n_units: Ints1,
    out_stratum: Ints2,
    out_size: Ints2,
    out_row: Ints2,
    out_count: Ints1,
) -> None:
    """After `number_units`: each unit's stratum, and each stratum's count of units and first row.

    Those outputs are (S, U), and must arrive as zeros. `out_count` is (S,).
    """
    for s in range(len(out_count)):
        keys, rows, h = stratum[of_sample(stratum, s)], first_row[s], -1
        for j in range(n_units[s]):
            if j == 0 or _key(keys, rows[j]) != _key(keys, rows[j - 1]):
                h += 1
                out_row[s, h] = rows[j]
            if h:  # pages that stay untouched cost no memory
                out_stratum[s, j] = h
            out_size[s, h] += 1
        out_count[s] = h + 1
        pad(out_stratum[s], n_units[s])


@Kernel
def order_by_group(group: Ints2, out_offsets: Ints2, out_order: Ints2, out_rank: Ints2) -> None:
    """A stable counting sort of rows (S, n). Rows of group -1 come last, outside every range.

    `out_offsets` is (S, G + 2). `out_rank`, unless it is empty, gets each row's place in the order.
    """
    for s in range(len(group)):
        counting_sort(group[s], out_offsets[s], out_order[s])
        for k in span(0, out_rank.shape[1]):
            out_rank[s, np.uint64(out_order[s, k])] = k


@helper
def counting_sort(groups: Ints, ends: Ints, out: Ints) -> None:
    ends.fill(0)
    for i in span(0, len(groups)):
        if groups[i] >= 0:
            ends[np.uint64(groups[i] + 2)] += 1
    for g in range(2, len(ends)):
        ends[g] += ends[g - 1]
    for i in span(0, len(groups)):
        place = np.uint64(groups[i] + 1 if groups[i] >= 0 else len(ends) - 1)
        out[np.uint64(ends[place])] = i
        ends[place] += 1


@Kernel
def spread(sizes: Ints2, out: Ints2) -> None:
    """Lay groups of the given sizes (S, G) end to end, and write the group of each place (S, n)."""
    for s in range(len(out)):
        done = 0
        for g in range(sizes.shape[1]):
            for i in span(done, done + sizes[s, g]):
                out[s, i] = g
            done += sizes[s, g]
        pad(out[s], done)


@Kernel
def positions_where(mask: Flags2, out: Ints2) -> None:
    """The positions (S, width) at which `mask` (S, n) holds."""
    for s in range(len(out)):
        count = 0
        for i in span(0, mask.shape[1]):
            if count == out.shape[1]:
                break
            out[s, np.uint64(count)] = i
            count += mask[s, i]
        pad(out[s], count)


@Kernel
def gather(values: Ints2, index: Ints2, out: Ints2) -> None:
    """out[s] = values[s, index[s]], for values of any eight-byte type, viewed as integers."""
    for s in range(len(out)):
        row, places = values[s], index[of_sample(index, s)]
        for i in span(0, len(places)):
            out[s, i] = row[places[i]]
