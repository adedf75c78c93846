"""Normal equations in every replicate, without a pass over the rows for each.

The equations are held in reverse order. The widest categorical term, whose block is diagonal, is
then eliminated first and fills nothing in.
"""

import numpy as np
from numba import njit, prange

from ._jit import OPTIONS, Floats, Ints, Kernel, helper, share, span, worker
from ._linalg import solve_symmetric
from ._regression import Flags, hold_at_zero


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


@Kernel
@njit(parallel=True, **OPTIONS)
def solve_totals(
    totals: Floats, row: Ints, column: Ints, aliased: Flags, n_parts: int, out: Floats
) -> None:
    """Coefficients (S, P, G, B) from the nonzero cross-products (E, S, G, B). Task: (s, b).

    Entry e lies at row[e] <= column[e]; column P is the right side. `aliased` is (S, G, P).
    """
    for part in prange(n_parts):
        first, last = share(part, n_parts, out.shape[0] * out.shape[3])
        _solve_totals(first, last, totals, row, column, aliased, out)


@worker
def _solve_totals(
    first: int, last: int, totals: Floats, row: Ints, column: Ints, aliased: Flags, out: Floats
) -> None:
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
