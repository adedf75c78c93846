"""Normal equations in every replicate, without a pass over the rows for each.

The equations are held in reverse order. The widest categorical term, whose block is diagonal, is
then eliminated first and fills nothing in.
"""

from typing import NamedTuple

import numpy as np

from ._jit import (
    Flags3,
    Floats,
    Floats2,
    Floats4,
    Ints1,
    Ints2,
    Kernel,
    fused,
    helper,
    in_parallel,
    of_sample,
    span,
)
from ._linalg import solve_symmetric
from ._regression import Flags, Matrix, entry, hold_at_zero
from ._totals import Deletions


@helper
def _solve_reversed(
    matrix: Floats, right: Floats, aliased: Flags, solution: Floats, out: Floats
) -> None:
    """Write the coefficients in their own order, or NaN if the system is singular."""
    last = len(right) - 1
    for k in range(len(right)):
        if aliased[k]:
            hold_at_zero(last - k, matrix, right)
    is_singular = solve_symmetric(matrix, right, solution) <= last
    for k in range(len(right)):
        out[k] = np.nan if is_singular else solution[last - k]


@in_parallel("out", 0, 3)
def solve_totals(
    first: int, last: int, totals: Floats4, row: Ints1, column: Ints1, aliased: Flags3, out: Floats4
) -> None:
    """Coefficients (S, P, G, B) from the nonzero cross-products (E, S, G, B). Task: (s, b).

    Entry e lies at row[e] <= column[e]; column P is the right side. `aliased` is (S, G, P).
    """
    size = out.shape[1]
    matrix, right, solution = np.empty((size, size)), np.empty(size), np.empty(size)
    for task in range(first, last):
        s, b = divmod(task, out.shape[3])
        for g in range(out.shape[2]):
            for j in range(size):
                for k in span(j, size):
                    matrix[j, k] = 0.0
            for e in range(len(row)):
                if column[e] == size:
                    right[size - 1 - row[e]] = totals[e, s, g, b]
                else:
                    matrix[size - 1 - column[e], size - 1 - row[e]] = totals[e, s, g, b]
            _solve_reversed(matrix, right, aliased[s, g], solution, out[s, :, g, b])


class Rows(NamedTuple):
    """A linear fit's rows (S, n), and the units and strata that they form."""

    residuals: Floats2
    weights: Floats2
    group: Ints2
    order: Ints2  # the rows in order of unit
    units: Ints2  # (S, U + 1) each unit's range of `order`
    strata: Ints2  # (S, H + 1) each stratum's range of units


@helper
def _moments(
    x: Matrix, rows: Rows, s: int, first_unit: int, last_unit: int, row: Floats, out: Floats
) -> None:
    """The reversed equations (G, P, P + 1) of a range of units. `row` (P + 1,) is scratch."""
    size = out.shape[1]
    tail = size - 1 - x.n_dense  # where the dense columns, the intercept and the residual begin
    for g in range(len(out)):
        for j in range(size):
            for k in span(j, size + 1):
                out[g, j, k] = 0.0
    bounds = rows.units[of_sample(rows.units, s)]
    for i in rows.order[of_sample(rows.order, s), bounds[first_unit] : bounds[last_unit]]:
        g = rows.group[of_sample(rows.group, s), i]
        if g < 0:
            continue
        weight = rows.weights[of_sample(rows.weights, s), i]
        row[size - 1], row[size] = 1.0, rows.residuals[s, i]
        for k in range(x.n_dense):
            row[size - 2 - k] = x.values[s, k, i]
        for j in range(tail, size):
            _add_multiple(weight * row[j], row[j:], out[g, j, j:])
        for t in range(len(x.carrier)):
            if x.position[s, t, i] >= 0:
                j, scaled = size - 1 - x.position[s, t, i], weight * entry(x, s, t, i)
                _add_multiple(scaled, row[tail:], out[g, j, tail:])
                for u in range(t + 1):
                    if x.position[s, u, i] >= 0:
                        out[g, j, size - 1 - x.position[s, u, i]] += scaled * entry(x, s, u, i)


@fused
def _add_multiple(multiple: float, values: Floats, out: Floats) -> None:
    for k in range(len(out)):
        out[k] += multiple * values[k]


@Kernel
def whole_equations(x: Matrix, rows: Rows, out: Floats4) -> None:
    """The reversed equations of every row: (S, G, P, P + 1)."""
    row = np.empty(out.shape[3])
    for s in range(len(out)):
        _moments(x, rows, s, 0, rows.units.shape[1] - 1, row, out[s])


@in_parallel("out", 0, 3)
def solve_deletions(
    first: int,
    last: int,
    x: Matrix,
    rows: Rows,
    deletions: Deletions,
    whole: Floats4,
    aliased: Flags3,
    out_held: Ints2,
    out_stratum: Floats4,
    out: Floats4,
) -> None:
    """Coefficients (S, P, G, B) of delete-one replicates, by updating `whole`. Task: (s, b).

    Each part keeps its latest stratum's equations in `out_stratum`, and their (s, h) in `out_held`,
    from one call to the next. The differences are grouped so that a level lying inside the deleted
    unit comes to exactly zero.
    """
    size, part = out.shape[1], -(-first * len(out_held) // (out.shape[0] * out.shape[3]))
    held, stratum = out_held[part], out_stratum[part]
    unit, row = np.empty(stratum.shape), np.empty(size + 1)
    matrix, right, solution = np.empty((size, size + 1)), np.empty(size), np.empty(size)
    for task in range(first, last):
        s, b = divmod(task, out.shape[3])
        d, strata = of_sample(deletions.unit, s), rows.strata[of_sample(rows.strata, s)]
        deleted, h = deletions.unit[d, b], deletions.stratum[d, b]
        own, peers, outside = deletions.own[d, b], deletions.peers[d, b], deletions.outside[d, b]
        if held[0] != s or held[1] != h:
            held[0], held[1] = s, h
            _moments(x, rows, s, strata[h], strata[h + 1], row, stratum)
        _moments(x, rows, s, deleted, deleted + 1, row, unit)
        for g in range(out.shape[2]):
            for j in range(size):
                for k in span(j, size + 1):
                    matrix[j, k] = (
                        outside * (whole[s, g, j, k] - stratum[g, j, k])
                        + peers * (stratum[g, j, k] - unit[g, j, k])
                        + own * unit[g, j, k]
                    )
                right[j] = matrix[j, size]
            _solve_reversed(matrix, right, aliased[s, g], solution, out[s, :, g, b])
