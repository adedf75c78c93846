"""The totals of a table's cells, and their shares."""

import numpy as np

from ._jit import Floats1, Floats2, Floats3, Ints1, Kernel, span


@Kernel
def cross(
    row: Ints1, column: Ints1, n_columns: int, weights: Floats1, out_cell: Ints1, out: Floats2
) -> bool:
    """Each row's cell, and each cell's count and weight (C, 2). False if a code is missing."""
    for i in span(0, len(row)):
        if row[i] | column[i] < 0:
            return False
        out_cell[i] = cell = row[i] * n_columns + column[i]
        out[np.uint64(cell), 0] += 1.0
        out[np.uint64(cell), 1] += weights[i]
    return True


@Kernel
def to_shares(out: Floats3) -> None:
    """Divide totals (S, cells, M) by their sum over the cells, taken in order whatever M is."""
    whole = np.empty(out.shape[2])
    for s in range(len(out)):
        whole.fill(0.0)
        for k in range(out.shape[1]):
            totals = out[s, k]
            for m in span(0, len(whole)):
                whole[m] += totals[m]
        for k in range(out.shape[1]):
            totals = out[s, k]
            for m in span(0, len(whole)):
                totals[m] /= whole[m]
