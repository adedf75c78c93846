"""Totals and weights under real multipliers on units, (S, B, U)."""

import numpy as np

from ._jit import (
    Floats,
    Floats2,
    Floats3,
    Floats4,
    Ints2,
    fused,
    in_parallel,
    of_sample,
    span,
)
from ._lanes import LANES, add_up, lanes_of, load, load_whole
from ._totals import Entries


@fused
def _dot_both(weights: Floats, left: Floats, right: Floats) -> tuple[float, float]:
    """In lanes, so that neither a column's partner nor zeros at its end change its rounding."""
    left_sums = right_sums = lanes_of(0.0)
    n, whole = len(left), len(left) - len(left) % LANES
    for i in range(0, whole, LANES):
        weight = load_whole(weights, i)
        left_sums += weight * load_whole(left, i)
        right_sums += weight * load_whole(right, i)
    if whole < n:
        weight = load(weights, whole, n)
        left_sums += weight * load(left, whole, n)
        right_sums += weight * load(right, whole, n)
    return add_up(left_sums), add_up(right_sums)


@fused
def _dot_one(weights: Floats, values: Floats) -> float:
    sums, n, whole = lanes_of(0.0), len(values), len(values) - len(values) % LANES
    for i in range(0, whole, LANES):
        sums += load_whole(weights, i) * load_whole(values, i)
    if whole < n:
        sums += load(weights, whole, n) * load(values, whole, n)
    return add_up(sums)


@fused
def _add_dots(weights: Floats, table: Floats, s: int, out: Floats) -> None:
    """Add to out[q] the product of `weights` with ``table[q, s]``, two columns a pass."""
    for q in range(0, len(table) - 1, 2):
        left, right = _dot_both(weights, table[q, s], table[q + 1, s])
        out[q] += left
        out[q + 1] += right
    if len(table) % 2:
        out[len(table) - 1] += _dot_one(weights, table[len(table) - 1, s])


@in_parallel("out", 1, 3)
def factor_totals(first: int, last: int, factors: Floats3, table: Floats3, out: Floats4) -> None:
    """Add factors times a dense table (Q, S, U) to `out` (Q, S, 1, B). Task: (s, b)."""
    for task in range(first, last):
        s, b = divmod(task, out.shape[3])
        _add_dots(factors[of_sample(factors, s), b, : table.shape[2]], table, s, out[:, s, 0, b])


@in_parallel("out", 1, 3)
def factor_group_totals(
    first: int, last: int, factors: Floats3, table: Entries, out: Floats4
) -> None:
    """The same for a sparse table that is held by group; `out` is (Q, S, G, B). Task: (s, b)."""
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


@in_parallel("out", 0, 1)
def factor_weights(
    first: int, last: int, factors: Floats3, unit: Ints2, base: Floats2, out: Floats3
) -> None:
    """Weights (S, B, rows) of the rows whose units are `unit` (S, rows). Task: (s, b)."""
    for task in range(first, last):
        s, b = divmod(task, out.shape[1])
        by_unit = factors[of_sample(factors, s), b]
        units, weights = unit[of_sample(unit, s)], base[of_sample(base, s)]
        for i in span(0, len(units)):
            out[s, b, i] = weights[i] * by_unit[np.uint64(units[i])]
