"""Totals under explicit columns of weights, which are read where they lie and never copied.

A column is given by its address and its step in elements. The caller keeps it alive.
"""

from typing import Any

import numpy as np
from numba import carray, njit, prange, types
from numba.extending import intrinsic

from ._jit import OPTIONS, Floats, Ints, Kernel, of_sample, share, span, worker
from ._totals import CHUNK, add_dots


@intrinsic
def _pointer(typing_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

    return types.CPointer(types.float64)(types.int64), generate


@Kernel
@njit(parallel=True, **OPTIONS)
def column_totals(
    addresses: Ints, steps: Ints, values: Floats, group: Ints, n_parts: int, out: Floats
) -> None:
    """Add to `out` (S, B, G, Q) the totals of values (Q, S, n) under each column (S, B).

    An empty `group` (S, n) puts every row in one group. Task: (s, b).
    """
    for part in prange(n_parts):
        first, last = share(part, n_parts, addresses.size)
        _column_totals(first, last, addresses, steps, values, group, out)


@worker
def _column_totals(
    first: int, last: int, addresses: Ints, steps: Ints, values: Floats, group: Ints, out: Floats
) -> None:
    n_columns, _, n_rows = values.shape
    gathered = np.empty(CHUNK)
    for start in range(0, n_rows, CHUNK):
        size = min(CHUNK, n_rows - start)
        for task in range(first, last):
            s, b = divmod(task, addresses.shape[1])
            step = steps[s, b]
            weights = carray(_pointer(addresses[s, b] + 8 * start * step), (size - 1) * step + 1)
            if step > 1:
                for i in span(0, size):
                    gathered[i] = weights[i * np.uint64(step)]
                weights = gathered[:size]
            if group.shape[1] == 0:
                add_dots(weights, values, s, start, out[s, b, 0])
                continue
            groups = group[of_sample(group, s), start : start + size]
            for q in range(n_columns):
                column, sums = values[q, s, start : start + size], out[s, b, :, q]
                for i in span(0, size):
                    if groups[i] >= 0:
                        sums[np.uint64(groups[i])] += weights[i] * column[i]


@Kernel
@njit(parallel=True, **OPTIONS)
def column_entries(addresses: Ints, steps: Ints, rows: Ints, n_parts: int, out: Floats) -> None:
    """Copy the given rows of each column (B,) to `out` (B, rows). Task: b."""
    for part in prange(n_parts):
        first, last = share(part, n_parts, len(out))
        _column_entries(first, last, addresses, steps, rows, out)


@worker
def _column_entries(
    first: int, last: int, addresses: Ints, steps: Ints, rows: Ints, out: Floats
) -> None:
    for b in range(first, last):
        column, step = _pointer(addresses[b]), steps[b]
        for i in span(0, len(rows)):
            out[b, i] = column[rows[i] * step]
