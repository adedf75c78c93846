"""What the rows of each domain amount to: their number, their spread and their PSUs."""

import numpy as np

from ._jit import (
    Floats,
    Floats2,
    Floats3,
    Ints,
    Ints2,
    Ints3,
    Kernel,
    helper,
    of_sample,
    reduction,
    span,
)
from ._layout import counting_sort

ROWS, WEIGHT, FIRST, SECOND, OUTSIDE, ORIGIN = range(6)


@Kernel
def moments(group: Ints2, weights: Floats2, values: Floats2, out: Floats3) -> None:
    """Sums over each group's rows of nonzero weight: `out` (S, G, 6) must arrive as zeros.

    With d a value less the group's ORIGIN, they are of 1, w, w * d, w * d**2. OUTSIDE is 0 unless
    some group has a value outside 0 to 1. An empty `group` is one group; empty `values` give the
    first two.
    """
    for s in range(len(out)):
        w, y = weights[of_sample(weights, s)], values[of_sample(values, s)]
        if group.shape[1]:
            _by_group(group[of_sample(group, s)], w, y, out[s])
        else:
            _of_all(w, y, out[s, 0])


@helper
def _by_group(group: Ints, weights: Floats, values: Floats, out: Floats) -> None:
    is_outside = False
    for i in span(0, len(group)):
        if group[i] < 0 or weights[i] == 0:
            continue
        sums, w = out[np.uint64(group[i])], weights[i]
        if not len(values):
            sums[ROWS], sums[WEIGHT] = sums[ROWS] + 1, sums[WEIGHT] + w
            continue
        y = values[i]
        if sums[ROWS] == 0:
            sums[ORIGIN] = y
        d = y - sums[ORIGIN]
        added = sums[ROWS] + 1, sums[WEIGHT] + w, sums[FIRST] + w * d, sums[SECOND] + w * d * d
        sums[ROWS], sums[WEIGHT], sums[FIRST], sums[SECOND] = added
        is_outside |= (y < 0) | (y > 1)
    for sums in out:
        sums[OUTSIDE] = is_outside


@reduction
def _of_all(weights: Floats, values: Floats, out: Floats) -> None:
    rows = weight = first = second = outside = origin = 0.0
    for i in span(len(values), len(weights)):
        rows += 1.0 if weights[i] != 0 else 0.0
        weight += weights[i]
    for i in span(0, len(values)):
        if weights[i] != 0:
            origin = values[i]
            break
    for i in span(0, len(values)):
        d = values[i] - origin
        rows += 1.0 if weights[i] != 0 else 0.0
        weight += weights[i]
        first += weights[i] * d
        second += weights[i] * d * d
        outside += 1.0 if (weights[i] != 0) & ((values[i] < 0) | (values[i] > 1)) else 0.0
    out[ROWS], out[WEIGHT], out[FIRST], out[SECOND] = rows, weight, first, second
    out[OUTSIDE], out[ORIGIN] = outside, origin


@Kernel
def units_and_strata(group: Ints2, unit: Ints2, stratum: Ints2, worth: Ints2, out: Ints3) -> None:
    """Each group's units, their strata, the total `worth` (S, H) of those, and its rows.

    `group` and `unit` (S, n) are each row's, and `stratum` (S, U) each unit's, or -1 to leave the
    unit out. `out` (4, S, G) arrives as zeros.
    """
    n, n_groups = group.shape[1], out.shape[2]
    latest, counts = np.empty((2, n_groups), np.int64), np.empty(n_groups, np.int64)
    by_unit, by_stratum, keys = np.empty(n, np.int64), np.empty(n, np.int64), np.empty(n, np.int64)
    starts, ends = np.empty(stratum.shape[1] + 2, np.int64), np.empty(worth.shape[1] + 2, np.int64)
    last_unit, last_stratum = latest[0], latest[1]
    for s in range(out.shape[1]):
        units, strata = unit[of_sample(unit, s)], stratum[of_sample(stratum, s)]
        groups, own = group[of_sample(group, s)], worth[of_sample(worth, s)]
        is_in_order = _rises(units) and _rises(strata)
        if not is_in_order:
            counting_sort(units, starts, by_unit)
            for i in span(0, n):
                keys[i] = strata[np.uint64(units[np.uint64(by_unit[i])])]
            counting_sort(keys, ends, by_stratum)
        latest.fill(-1)
        counts.fill(0)  # rows in the high half, and units in the low
        for k in span(0, n):
            i = k if is_in_order else np.uint64(by_unit[np.uint64(by_stratum[k])])
            if groups[i] < 0:
                continue
            g, j = np.uint64(groups[i]), units[i]
            h = strata[np.uint64(j)]
            # With no branch, which would be a coin toss.
            counts[g] += (1 << 32) + ((last_unit[g] != j) & (h >= 0))
            last_unit[g] = j
            if last_stratum[g] < h:
                last_stratum[g] = h
                out[1, s, g] += 1
                out[2, s, g] += own[np.uint64(h)]
        for c in range(n_groups):
            out[3, s, c], out[0, s, c] = divmod(counts[c], 1 << 32)


@helper
def _rises(keys: Ints) -> bool:
    n_falls = 0
    for i in span(1, len(keys)):
        n_falls += keys[i] < keys[i - np.uint64(1)]
    return n_falls == 0
