"""Single passes over the rows that turn them into unit totals. A slot or group of -1 is skipped.

To `nearest_to_zero` and `group_support`, an empty `group` is one group of all the rows.
"""

import numpy as np

from ._jit import (
    Flags2,
    Floats,
    Floats1,
    Floats2,
    Floats3,
    Ints,
    Ints1,
    Ints2,
    Kernel,
    helper,
    in_parallel,
    of_sample,
    span,
)
from ._lanes import short_dot, total


@helper
def _accumulate(slot: Ints, weights: Floats, values: Floats, out: Floats) -> None:
    # Rows of one unit are usually adjacent, so a run is summed in a register.
    current, running = -1, 0.0
    for i in span(0, len(slot)):
        if slot[i] != current:
            if current >= 0:
                out[current] += running
            current, running = slot[i], 0.0
        running += weights[i] * values[i] if len(values) else weights[i]
    if current >= 0:
        out[current] += running


@Kernel
def accumulate(slot: Ints2, weights: Floats2, values: Floats2, out: Floats2) -> None:
    """Add weights * values (S, n) into `out` (S, M) by slot. Empty values stand for ones."""
    for s in range(len(out)):
        _accumulate(
            slot[of_sample(slot, s)],
            weights[of_sample(weights, s)],
            values[of_sample(values, s)],
            out[s],
        )


@in_parallel("out", 0, allocates=False)
def sum_runs(
    first: int, last: int, bounds: Ints1, weights: Floats1, values: Floats1, out: Floats1
) -> None:
    """The same for one sample whose rows (n,) lie unit by unit, cut by `bounds`. Task: j."""
    for j in span(first, last):
        own = weights[bounds[j] : bounds[j + 1]]
        out[j] = short_dot(own, values[bounds[j] : bounds[j + 1]]) if len(values) else total(own)


@Kernel
def cross_totals(
    unit: Ints2, group: Ints2, weights: Floats2, values: Floats2, out: Floats3
) -> None:
    """Add weights * values (S, n) into `out` (S, G, U) by each row's unit and group."""
    for s in range(len(out)):
        units, groups = unit[of_sample(unit, s)], group[of_sample(group, s)]
        row_weights, column, table = (
            weights[of_sample(weights, s)],
            values[of_sample(values, s)],
            out[s],
        )
        for i in span(0, len(units)):
            if groups[i] >= 0:
                term = row_weights[i] * column[i] if len(column) else row_weights[i]
                table[np.uint64(groups[i]), np.uint64(units[i])] += term


@Kernel
def compact(out_totals: Floats3, out_offsets: Ints2, out_unit: Ints2) -> None:
    """Turn a table (Q, S, G * U) into `Entries` by group, in place, less the pairs that are 0."""
    n_groups = out_offsets.shape[1] - 1
    n_units = out_unit.shape[1] // n_groups
    occurs = np.empty(n_units, np.uint8)
    for s in range(len(out_unit)):
        out_offsets[s, 0] = 0
        for g in range(n_groups):  # one at a time, which stays in the cache
            occurs.fill(0)
            for q in range(len(out_totals)):
                own = out_totals[q, s, g * n_units :]
                for j in span(0, n_units):
                    occurs[j] |= own[j] != 0.0
            units, count = out_unit[s, out_offsets[s, g] :], np.uint64(0)
            for j in span(0, n_units):
                units[count] = j
                count += np.uint64(occurs[j])
            for q in range(len(out_totals)):
                own, kept = out_totals[q, s, g * n_units :], out_totals[q, s, out_offsets[s, g] :]
                for e in span(0, count):
                    kept[e] = own[np.uint64(units[e])]
            out_offsets[s, g + 1] = out_offsets[s, g] + np.int64(count)


@Kernel
def number_by_unit(
    order: Ints2,
    offsets: Ints2,
    group: Ints2,
    n_groups: int,
    out_slot: Ints2,
    out_offsets: Ints2,
    out_group: Ints2,
) -> None:
    """Number the (unit, group) pairs that occur: the entries of a sparse table.

    Unit j has rows ``order[s, offsets[s, j]:offsets[s, j + 1]]``; an empty `order` is their own.
    Writes each row's entry (S, n), each unit's range of entries (S, U + 1) and each entry's group.
    """
    latest = np.empty(n_groups, np.int64)
    for s in range(len(out_slot)):
        bounds, groups = offsets[of_sample(offsets, s)], group[of_sample(group, s)]
        rows = order[of_sample(order, s)]
        for g in range(n_groups):
            latest[g] = -1
        n_entries = out_offsets[s, 0] = 0
        for j in range(len(bounds) - 1):
            first_entry = n_entries
            for k in range(bounds[j], bounds[j + 1]):
                g = groups[i := rows[k] if len(rows) else k]
                if g >= 0:
                    is_new = latest[g] < first_entry
                    entry = n_entries if is_new else latest[g]
                    n_entries += is_new
                    latest[g], out_group[s, entry], out_slot[s, i] = entry, g, entry
            out_offsets[s, j + 1] = n_entries


@Kernel
def number_by_group(
    order: Ints2, unit: Ints2, group: Ints2, out_slot: Ints2, out_offsets: Ints2, out_unit: Ints2
) -> None:
    """Like `number_by_unit`, but group by group. `out_offsets` (S, G + 1) must arrive as zeros."""
    latest = np.empty(out_offsets.shape[1] - 1, np.int64)
    for s in range(len(out_slot)):
        groups, units, ends = (
            group[of_sample(group, s)],
            unit[of_sample(unit, s)],
            out_offsets[s, 1:],
        )
        for is_counting in (True, False):  # the first pass finds where each group starts
            latest.fill(-1)
            for row in order[of_sample(order, s)]:
                i = np.uint64(row)
                if groups[i] >= 0:
                    g = np.uint64(groups[i])
                    ends[g] += latest[g] != units[i]
                    latest[g] = units[i]
                    if not is_counting:
                        out_slot[s, i], out_unit[s, ends[g] - 1] = ends[g] - 1, units[i]
            if is_counting:
                start = 0
                for k in range(len(ends)):
                    ends[k], start = start, start + ends[k]


@Kernel
def are_ordinary(values: Floats2, least: float, most: float, as_weights: bool) -> bool:
    """Whether all values (S, n) are below `most` in size, and some in each sample above `least`.

    `as_weights`, every one must be above it.
    """
    for s in range(len(values)):
        row, n_below, n_above = values[s], 0, 0
        for i in span(0, len(row)):
            n_below += abs(row[i]) < most
            n_above += (row[i] if as_weights else abs(row[i])) > least
        if n_below < len(row) or n_above < (len(row) if as_weights else 1):
            return False
    return True


@Kernel
def nearest_to_zero(values: Floats2, group: Ints2, out: Floats2) -> None:
    """Each group's value of least magnitude, (S, G); but 0 where its values differ so much that
    subtracting one gains no precision. Most groups show that within their first few rows.
    """
    farthest = np.empty(out.shape[1])
    for s in range(len(out)):
        row, groups = values[of_sample(values, s)], group[of_sample(group, s)]
        nearest, unsettled = out[s], out.shape[1]
        nearest.fill(np.inf)
        farthest.fill(0.0)
        for i in span(0, len(row)):
            g = groups[i] if len(groups) else 0
            if g < 0 or nearest[g] == 0.0:
                continue
            nearest[g] = row[i] if abs(row[i]) < abs(nearest[g]) else nearest[g]
            farthest[g] = max(farthest[g], abs(row[i]))
            if not farthest[g] < 2 * abs(nearest[g]) < np.inf:
                nearest[g], unsettled = 0.0, unsettled - 1
                if unsettled == 0:
                    break
        for g in range(len(nearest)):
            nearest[g] = nearest[g] if abs(nearest[g]) < np.inf else 0.0


@Kernel
def group_support(
    group: Ints2, unit: Ints2, weights: Floats2, enough: int, out_rows: Ints2, out_unit: Ints2
) -> None:
    """Count each group's rows of nonzero weight, and find its only unit (-1 if it has several).

    Stops once every group has `enough` rows and two units. Outputs (S, G) must arrive as zeros.
    """
    for s in range(len(out_rows)):
        groups, row_weights = group[of_sample(group, s)], weights[of_sample(weights, s)]
        units, unsettled = unit[of_sample(unit, s)], out_rows.shape[1]
        for i in range(len(units)):
            g = groups[i] if len(groups) else 0
            if g < 0 or row_weights[i] == 0 or (out_rows[s, g] >= enough and out_unit[s, g] < 0):
                continue
            alone = out_rows[s, g] == 0 or out_unit[s, g] == units[i]
            out_unit[s, g] = units[i] if alone else -1
            out_rows[s, g] += 1
            unsettled -= out_rows[s, g] >= enough and not alone
            if unsettled == 0:
                break


@Kernel
def standardise(values: Floats2, used: Flags2, out: Floats2, out_constants: Floats2) -> None:
    """(values - centre) / spread, (S, n), with both constants (2, S) taken from the `used` rows.

    `used` may cover only the first rows. A constant column comes out as exact zeros.
    """
    for s in range(len(out)):
        row, counts = values[of_sample(values, s)], used[of_sample(used, s)]
        origin = mean = reach = squares = count = 0.0
        for i in span(0, len(counts)):
            if counts[i]:
                origin = origin if count else row[i]
                mean, count = mean + (row[i] - origin), count + 1.0
                reach = max(reach, abs(row[i] - origin))
        mean, unit = mean / max(count, 1.0), 1.0 / reach if reach > 1e-300 else 0.0
        for i in span(0, len(counts)):
            if counts[i]:
                squares += ((row[i] - origin - mean) * unit) ** 2  # scaled, or it might overflow
        spread = reach * np.sqrt(squares / count) if squares > 0.0 else 1.0
        for i in span(0, len(row)):
            out[s, i] = (row[i] - origin - mean) / spread
        out_constants[0, s], out_constants[1, s] = origin + mean, spread
