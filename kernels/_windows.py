"""The two passes over the rows that cut a window of y. An empty `group` is one group of all."""

import numpy as np

from ._jit import Floats1, Floats2, Floats3, Ints2, Kernel, of_sample, span
from ._lanes import short_dot


@Kernel
def histogram(
    y: Floats2,
    group: Ints2,
    weights: Floats2,
    low: Floats1,
    width: Floats1,
    out_mass: Floats3,
    out_squares: Floats2,
) -> None:
    """Add weights into equal bins (S, G, bins) from `low` (S,), and their squares into (S, G).

    The end bins are open.
    """
    top, places = out_mass.shape[2] - 1.0, np.empty(512, np.int32)
    for s in range(len(out_mass)):
        row, groups, mass = y[of_sample(y, s)], group[of_sample(group, s)], out_mass[s]
        weight, start, per_unit = weights[of_sample(weights, s)], low[s], 1.0 / width[s]
        for first in range(0, len(row), len(places)):
            some, own = row[first : first + len(places)], weight[first : first + len(places)]
            for i in span(0, len(some)):  # apart, so that it vectorises
                places[i] = np.int32(min(max((some[i] - start) * per_unit, 0.0), top))
            labels = groups[first : first + len(places)]
            for i in span(0, len(labels)):
                if labels[i] >= 0:
                    mass[np.uint64(labels[i]), np.uint32(places[i])] += own[i]
                    out_squares[s, np.uint64(labels[i])] += own[i] * own[i]
            if len(groups) == 0:
                out_squares[s, 0] += short_dot(own, own)
                for i in span(0, len(own)):
                    mass[0, np.uint32(places[i])] += own[i]


@Kernel
def cut(
    y: Floats2,
    group: Ints2,
    low: Floats2,
    high: Floats2,
    mark: Floats2,
    out_below: Floats2,
    out_rows: Ints2,
    out_counts: Ints2,
) -> None:
    """List the rows from their group's `low` to its `high` (S, G); flag those under its `mark`.

    `out_counts` (S, G) must arrive as zeros, and counts the listed rows.
    """
    for s in range(len(out_rows)):
        row, groups = y[of_sample(y, s)], group[of_sample(group, s)]
        below, listed, n_listed = out_below[s], out_rows[s], np.uint64(0)
        if len(groups) == 0:
            least, most, line = low[s, 0], high[s, 0], mark[s, 0]
            for i in span(0, len(row)):
                below[i] = row[i] < line
            for i in span(0, len(row)):
                listed[n_listed] = i  # kept only if the count moves on, which spares a branch
                n_listed += np.uint64((least <= row[i]) & (row[i] <= most))
            out_counts[s, 0] = n_listed
            continue
        for i in span(0, len(row)):
            g, is_inside = np.uint64(max(groups[i], 0)), groups[i] >= 0
            below[i] = is_inside & (row[i] < mark[s, g])
            listed[n_listed] = i
            n_listed += np.uint64(is_inside & (low[s, g] <= row[i]) & (row[i] <= high[s, g]))
        for k in span(0, n_listed):
            out_counts[s, groups[listed[k]]] += 1
