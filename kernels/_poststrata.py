"""The delete-one jackknife of post-stratified rows, in which a replicate revisits only one cell."""

from typing import NamedTuple

import numpy as np

from ._jit import (
    Flags1,
    Floats1,
    Floats2,
    Floats3,
    Ints1,
    fused,
    in_parallel,
)


class Rows(NamedTuple):
    """One sample's rows, in the order of their units. A pair is a cell's part of a group."""

    bounds: Ints1  # (H + 1,) of the strata
    cell: Ints1  # (n,)
    weight: Floats1  # (n,)
    pair: Ints1  # (n,); -1 outside every group
    values: Floats2  # (Q, n), weighted


class Cells(NamedTuple):
    goal: Floats1  # (C,)
    weight: Floats1  # (C,)
    bounds: Ints1  # (C + 1,) of each cell's pairs
    group: Ints1  # (pairs,)
    values: Floats2  # (Q, pairs)


class Replicates(NamedTuple):
    """Each is (B,): the multipliers of a row, of the rest of its stratum, and of other strata."""

    row: Ints1
    stratum: Ints1
    own: Floats1
    peers: Floats1
    outside: Floats1


@in_parallel("out", 2)
def deleted_row_totals(
    first: int,
    last: int,
    rows: Rows,
    cells: Cells,
    replicates: Replicates,
    out: Floats3,
    out_empty: Flags1,
) -> None:
    """Totals (Q, G, B), and the replicates that empty a cell. Task: b."""
    n_columns, n_groups, _ = out.shape
    weight, values = np.empty(cells.weight.shape), np.empty(cells.values.shape)
    totals, state = np.empty((n_columns, n_groups)), (-1, 0.0, 0.0)
    for b in range(first, last):
        h, peers, outside = replicates.stratum[b], replicates.peers[b], replicates.outside[b]
        if (h, peers, outside) != state:  # the totals if the row itself were one of its peers
            state = h, peers, outside
            weight.fill(0.0)
            values.fill(0.0)
            totals.fill(0.0)
            for i in range(rows.bounds[h], rows.bounds[h + 1]):
                weight[rows.cell[i]] += rows.weight[i]
                for q in range(n_columns if rows.pair[i] >= 0 else 0):
                    values[q, rows.pair[i]] += rows.values[q, i]
            for c in range(len(weight)):
                weight[c] = outside * (cells.weight[c] - weight[c]) + peers * weight[c]
                ratio = _ratio(cells.goal[c], weight[c])
                for p in range(cells.bounds[c], cells.bounds[c + 1]):
                    for q in range(n_columns):
                        inside = values[q, p]
                        values[q, p] = outside * (cells.values[q, p] - inside) + peers * inside
                        totals[q, cells.group[p]] += ratio * values[q, p]
        i, change = replicates.row[b], replicates.own[b] - peers
        c = rows.cell[i]
        before = _ratio(cells.goal[c], weight[c])
        after = _ratio(cells.goal[c], weight[c] + change * rows.weight[i])
        out_empty[b] = not np.isfinite(after)
        for q in range(n_columns):
            for g in range(n_groups):
                out[q, g, b] = np.nan if out_empty[b] else totals[q, g]
            for p in range(cells.bounds[c], cells.bounds[c + 1]):
                moved = values[q, p] + (change * rows.values[q, i] if p == rows.pair[i] else 0.0)
                g = cells.group[p]
                out[q, g, b] = (out[q, g, b] - before * values[q, p]) + after * moved


@fused
def _ratio(goal: float, weight: float) -> float:
    return 1.0 if goal == 0.0 and weight == 0.0 else goal / weight
