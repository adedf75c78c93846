"""Totals and weights under real multipliers on units, (S, B, U)."""

import numpy as np
from numba import njit, prange

from ._jit import OPTIONS, Floats, Ints, Kernel, of_sample, share, span, worker
from ._totals import Entries, add_dots


@Kernel
@njit(parallel=True, **OPTIONS)
def factor_totals(factors: Floats, table: Floats, n_parts: int, out: Floats) -> None:
    """Add factors times a dense table (Q, S, U) to `out` (Q, S, 1, B). Task: (s, b)."""
    for part in prange(n_parts):
        first, last = share(part, n_parts, out.shape[1] * out.shape[3])
        _factor_totals(first, last, factors, table, out)


@worker
def _factor_totals(first: int, last: int, factors: Floats, table: Floats, out: Floats) -> None:
    for task in range(first, last):
        s, b = divmod(task, out.shape[3])
        add_dots(factors[of_sample(factors, s), b, : table.shape[2]], table, s, 0, out[:, s, 0, b])


@Kernel
@njit(parallel=True, **OPTIONS)
def factor_group_totals(factors: Floats, table: Entries, n_parts: int, out: Floats) -> None:
    """The same for a sparse table that is held by group; `out` is (Q, S, G, B). Task: (s, b)."""
    for part in prange(n_parts):
        first, last = share(part, n_parts, out.shape[1] * out.shape[3])
        _factor_group_totals(first, last, factors, table, out)


@worker
def _factor_group_totals(
    first: int, last: int, factors: Floats, table: Entries, out: Floats
) -> None:
    for task in range(first, last):
        s, b = divmod(task, out.shape[3])
        by_unit, t = factors[of_sample(factors, s), b], of_sample(table.key, s)
        offsets, unit = table.offsets[t], table.key[t]
        for q in range(len(out)):
            totals = table.totals[q, s]
            for g in range(out.shape[2]):
                total = 0.0
                for e in span(offsets[g], offsets[g + 1]):
                    total += by_unit[np.uint64(unit[e])] * totals[e]
                out[q, s, g, b] += total


@Kernel
@njit(parallel=True, **OPTIONS)
def factor_weights(factors: Floats, unit: Ints, base: Floats, n_parts: int, out: Floats) -> None:
    """Weights (S, B, rows) of the rows whose units are `unit` (S, rows). Task: (s, b)."""
    for part in prange(n_parts):
        first, last = share(part, n_parts, out.shape[0] * out.shape[1])
        _factor_weights(first, last, factors, unit, base, out)


@worker
def _factor_weights(
    first: int, last: int, factors: Floats, unit: Ints, base: Floats, out: Floats
) -> None:
    for task in range(first, last):
        s, b = divmod(task, out.shape[1])
        by_unit = factors[of_sample(factors, s), b]
        units, weights = unit[of_sample(unit, s)], base[of_sample(base, s)]
        for i in span(0, len(units)):
            out[s, b, i] = weights[i] * by_unit[np.uint64(units[i])]
