"""Small symmetric systems that may be singular. LAPACK would raise, and compiles slowly."""

import numpy as np

from ._jit import Floats, Floats2, fused, in_parallel, span

REDUNDANT = 1e-10  # a pivot this far below its diagonal marks a column that the others explain


@fused
def solve_symmetric(matrix: Floats, right: Floats, out: Floats) -> int:
    """Solve by elimination on the upper triangle, destroying both inputs. Returns the rank.

    A redundant column gets a zero coefficient and a zero pivot. What is left in `right` at its
    position is the amount by which its equation is missed.
    """
    size = rank = len(right)
    for k in range(size):
        out[k] = REDUNDANT * abs(matrix[k, k])
    for k in range(size):
        pivot = matrix[k, k]
        if abs(pivot) <= out[k]:
            matrix[k, k] = 0.0
            rank -= 1
            continue
        for i in range(k + 1, size):
            if matrix[k, i] != 0.0:
                multiple = matrix[k, i] / pivot
                right[i] -= multiple * right[k]
                for j in span(i, size):
                    matrix[i, j] -= multiple * matrix[k, j]
    for k in range(size - 1, -1, -1):
        remainder = right[k]
        for j in span(k + 1, size):
            remainder -= matrix[k, j] * out[j]
        out[k] = 0.0 if matrix[k, k] == 0.0 else remainder / matrix[k, k]
    return rank


@in_parallel("out", 1)
def solve_many(first: int, last: int, upper: Floats2, right: Floats2, out: Floats2) -> None:
    """Solve M systems given as upper triangles, row by row (P(P+1)/2, M), and right sides (P, M).

    Redundant columns get zero. Task: m.
    """
    size = len(right)
    matrix, vector, solution = np.empty((size, size)), np.empty(size), np.empty(size)
    for m in range(first, last):
        entry = 0
        for i in range(size):
            vector[i] = right[i, m]
            for j in range(i, size):
                matrix[i, j] = upper[entry, m]
                entry += 1
        solve_symmetric(matrix, vector, solution)
        for i in range(size):
            out[i, m] = solution[i]
