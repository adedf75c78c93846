"""Totals under explicit columns of weights, which are read where they lie and never copied.

A column is four integers: its `place`, then that of another column that multiplies it, or zeros.
The caller keeps them alive.
"""

from typing import Any

import numpy as np
from numba import carray, from_dtype, types
from numba.extending import intrinsic

from ._jit import (
    Floats,
    Floats2,
    Floats3,
    Floats5,
    Ints,
    Ints1,
    Ints2,
    Ints3,
    fused,
    helper,
    in_parallel,
    of_sample,
    reduction,
    span,
)

# Columns read side by side keep several fetches from memory in flight. The sums of a fourth would
# not fit the registers of AVX2.
ABREAST = 3
CHUNK = 8192  # rows whose values stay in the cache while the columns pass over them

Pack = tuple[Any, Any, Any]


TYPES = [np.dtype(each) for each in ("f8", "f4", "i8", "i4", "i2")]


def place(column: np.ndarray) -> tuple[int, int]:
    """Its address, and its step in elements with the position of its type in the highest byte."""
    step = max(column.strides[0] // column.itemsize, 1)
    return column.ctypes.data, step + (TYPES.index(column.dtype) << 56)


def _pointer_to(kind: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

    return intrinsic(lambda context, address: (types.CPointer(kind)(types.int64), generate))


_pointer, _float32, _int64, _int32, _int16 = (_pointer_to(from_dtype(each)) for each in TYPES)


@fused
def _value(address: int, step: int, row: Any) -> Any:
    kind, i = step >> 56, row * (step & (1 << 56) - 1)
    if kind < 2:
        return np.float64(_float32(address)[i]) if kind else _pointer(address)[i]
    if kind == 2:
        return np.float64(_int64(address)[i])
    return np.float64(_int32(address)[i]) if kind == 3 else np.float64(_int16(address)[i])


@fused
def _entry(column: Ints, row: Any, blank_as_zero: bool) -> Any:
    weight = _value(column[0], column[1], row)
    if column[2]:
        weight *= _value(column[2], column[3], row)
    return 0.0 if blank_as_zero and np.isnan(weight) else weight


@fused
def _chunk(column: Ints, start: int, size: int, blank_as_zero: bool, buffer: Floats) -> Any:
    """The address of `size` weights in a row: the column's own if it will do, else `buffer`."""
    if column[1] == 1 and column[2] == 0 and not blank_as_zero:
        return column[0] + 8 * start
    for i in range(size):
        buffer[np.uint64(i)] = _entry(column, start + i, blank_as_zero)
    return np.int64(buffer.ctypes.data)


@reduction
def _sum_products(a: Floats, b: Floats, c: Floats, x: Floats, y: Floats) -> tuple[Pack, Pack, Pack]:
    """The sums of three columns, and their products with x and with y, in one reading."""
    a1 = b1 = c1 = ax = bx = cx = ay = by = cy = 0.0
    for i in span(0, len(a)):
        a1, b1, c1 = a1 + a[i], b1 + b[i], c1 + c[i]
        ax, bx, cx = ax + a[i] * x[i], bx + b[i] * x[i], cx + c[i] * x[i]
        ay, by, cy = ay + a[i] * y[i], by + b[i] * y[i], cy + c[i] * y[i]
    return (a1, b1, c1), (ax, bx, cx), (ay, by, cy)


@helper
def _add(pack: Pack, out: Floats) -> None:
    for j in range(ABREAST):
        out[j] += pack[j]


@helper
def _rows_in_groups(groups: Ints, out: Ints) -> int:
    """Listed once for all packs, as a branch on each row would be mispredicted in each."""
    count = 0
    for i in span(0, len(groups)):
        out[np.uint64(count)] = i
        count += groups[i] >= 0
    return count


@helper
def _add_by_group(
    packed: Any, x: Floats, y: Floats, rows: Ints, groups: Ints, out: Floats, out_y: Floats
) -> None:
    """Two terms in one reading, unless `out_y` is empty."""
    for k in span(0, len(rows)):
        i = np.uint64(rows[k])
        a, b, c, g = packed[0][i], packed[1][i], packed[2][i], np.uint64(groups[i])
        with_x, with_y = (a * x[i], b * x[i], c * x[i]), (a * y[i], b * y[i], c * y[i])
        _add(with_x, out[g])
        if len(out_y):
            _add(with_y, out_y[g])


@in_parallel("out", 0, 1)
def column_totals(
    first: int,
    last: int,
    columns: Ints3,
    blank_as_zero: bool,
    terms: Ints2,
    group: Ints2,
    n_rows: int,
    out: Floats5,
    out_sums: Floats3,
) -> None:
    """Add up the terms under each of the columns (S, B, 4), taken as P packs of ABREAST.

    `terms` (Q, S) holds the addresses of their values, and an empty `group` (S, n) puts every row
    in one group. The totals go to `out` (S, P, Q, G, ABREAST), and the sums of the columns
    themselves to `out_sums` (S, P, ABREAST), which with groups may be empty. Task: (s, pack).
    """
    buffers, at = np.empty((ABREAST, CHUNK)), np.empty(ABREAST, np.int64)
    inside, n_inside = np.empty(CHUNK, np.int64), 0
    for start in range(0, n_rows, CHUNK):
        size = min(CHUNK, n_rows - start)
        for task in range(first, last):
            s, pack = divmod(task, out.shape[1])
            # A short pack repeats its last column, so a column's bits do not depend on its place.
            for j in range(ABREAST):
                column = columns[s, min(ABREAST * pack + j, columns.shape[1] - 1)]
                at[j] = _chunk(column, start, size, blank_as_zero, buffers[j])
            a, b = carray(_pointer(at[0]), size), carray(_pointer(at[1]), size)
            c = carray(_pointer(at[2]), size)
            totals = out[s, pack]
            n_plain = 0 if group.shape[1] else len(terms)
            for q in range(0, max(n_plain, min(out_sums.size, 1)), 2):  # once, for the sums
                x = carray(_pointer(terms[q, s] + 8 * start if q < n_plain else at[0]), size)
                y = carray(
                    _pointer(terms[q + 1, s] + 8 * start if q + 1 < n_plain else at[0]), size
                )
                sums, with_x, with_y = _sum_products(a, b, c, x, y)
                if q == 0:
                    _add(sums, out_sums[s, pack])
                if q < n_plain:
                    _add(with_x, totals[q, 0])
                if q + 1 < n_plain:
                    _add(with_y, totals[q + 1, 0])
            for q in range(n_plain, len(terms), 2):
                groups = group[of_sample(group, s), start : start + size]
                if q == 0 and (pack == 0 or task == first):
                    n_inside = _rows_in_groups(groups, inside)
                other = min(q + 1, len(terms) - 1)
                x = carray(_pointer(terms[q, s] + 8 * start), size)
                y = carray(_pointer(terms[other, s] + 8 * start), size)
                second = totals[other, : (other - q) * totals.shape[1]]
                _add_by_group((a, b, c), x, y, inside[:n_inside], groups, totals[q], second)


@in_parallel("out", 0)
def column_entries(
    first: int, last: int, columns: Ints2, blank_as_zero: bool, rows: Ints1, out: Floats2
) -> None:
    """Copy the given rows of each of the columns (B, 4) to `out` (B, rows). Task: b."""
    for b in range(first, last):
        column, found = columns[b], out[b]
        if column[1] == 1 and column[2] == 0 and not blank_as_zero:  # more fetches in flight
            values = _pointer(column[0])
            for i in span(0, len(rows)):
                found[i] = values[rows[i]]
            continue
        for i in span(0, len(rows)):
            found[i] = _entry(column, rows[i], blank_as_zero)
