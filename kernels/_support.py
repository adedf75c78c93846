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

ROWS, WEIGHT, FIRST, SECOND, OUTSIDE, ORIGIN = range(6)


@Kernel
def moments(group: Ints2, weights: Floats2, values: Floats2, out: Floats3) -> None:
    """Sums over each group's rows of nonzero weight: `out` (S, G, 6) must arrive as zeros.

    With d a value less the group's ORIGIN, they are of 1, w, w * d, w * d**2, and of the values
    that lie OUTSIDE 0 to 1. An empty `group` is one group; with empty `values` only two are taken.
    """
    for s in range(len(out)):
        w, y = weights[of_sample(weights, s)], values[of_sample(values, s)]
        if group.shape[1]:
            _by_group(group[of_sample(group, s)], w, y, out[s])
        else:
            _of_all(w, y, out[s, 0])


@helper
def _by_group(group: Ints, weights: Floats, values: Floats, out: Floats) -> None:
    for i in span(0, len(group)):
        if group[i] < 0 or weights[i] == 0:
            continue
        g, w = np.uint64(group[i]), weights[i]
        if len(values):
            if out[g, ROWS] == 0:
                out[g, ORIGIN] = values[i]
            d = values[i] - out[g, ORIGIN]
            out[g, FIRST] += w * d
            out[g, SECOND] += w * d * d
            out[g, OUTSIDE] += (values[i] < 0) | (values[i] > 1)
        out[g, ROWS] += 1
        out[g, WEIGHT] += w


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
def units_and_strata(
    order: Ints2, bounds: Ints2, unit: Ints2, stratum: Ints2, worth: Ints2, out: Ints3
) -> None:
    """The units in which each group has rows, their strata, and the total `worth` (S, H) of those.

    Group g has the rows ``order[s, bounds[s, g]:bounds[s, g + 1]]``. `unit` (S, n) is each row's,
    and `stratum` (S, U) each unit's, or -1 to leave the unit out. `out` (3, S, G) arrives as zeros.
    """
    unit_seen, stratum_seen = (
        np.empty(stratum.shape[1], np.int64),
        np.empty(worth.shape[1], np.int64),
    )
    for s in range(out.shape[1]):
        rows, ends = order[of_sample(order, s)], bounds[of_sample(bounds, s)]
        units, strata = unit[of_sample(unit, s)], stratum[of_sample(stratum, s)]
        unit_seen.fill(-1)
        stratum_seen.fill(-1)
        for g in range(out.shape[2]):
            n_units = 0
            for k in span(ends[g], ends[g + 1]):
                j = np.uint64(units[np.uint64(rows[k])])
                h = strata[j]
                if h < 0:
                    continue
                n_units += unit_seen[j] != g  # with no branch, which would be a coin toss
                unit_seen[j] = g
                if stratum_seen[np.uint64(h)] != g:
                    stratum_seen[h] = g
                    out[1, s, g] += 1
                    out[2, s, g] += worth[of_sample(worth, s), h]
            out[0, s, g] = n_units
