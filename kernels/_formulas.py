"""The formulas in totals. Each serves lanes in a kernel, and real or complex arrays outside one."""

from typing import Any

import numpy as np

from ._jit import Floats, Ints, fused
from ._lanes import LANES, choose, load_whole, root, store

# They take totals of (y), (x, y), (1, y, yy) and (1, y, yy, x, xx, xy).
TOTAL, RATIO, VARIANCE, CORRELATION = range(4)
MOST_TOTALS = 6


@fused
def evaluate(formula: int, t: Any, least: float) -> Any:
    """It is not finite where a variance falls below the `least` share of its mean square."""
    if formula == TOTAL:
        return t[0]
    if formula == RATIO:
        return t[1] / t[0]
    y, yy = t[1] / t[0], t[2] / t[0]
    of_y = yy - y * y
    if formula == VARIANCE:
        return of_y / (least * yy <= of_y)
    x, xx = t[3] / t[0], t[4] / t[0]
    of_x = xx - x * x
    is_defined = (least * yy <= of_y) * (least * xx <= of_x)
    return (t[5] / t[0] - x * y) / (root(of_y * of_x) * is_defined)


@fused
def get(totals: Floats, k: int) -> Any:
    """Total k of an array that holds LANES replicates of each."""
    return load_whole(totals, k * LANES)


@fused
def put(totals: Floats, k: int, lanes: Any) -> None:
    store(totals, k * LANES, (k + 1) * LANES, lanes)


@fused
def unless_below(lanes: Any, least: float) -> Any:
    """1, or NaN where the lanes are smaller than that in size."""
    return choose(least <= max(lanes, 0.0 - lanes), 1.0, np.nan)


@fused
def in_lanes(formula: int, totals: Floats, uses: Ints, least_divisor: float, least: float) -> Any:
    """`evaluate` of the totals that it `uses` (MOST_TOTALS,), unless its divisor has vanished."""
    first, second, third = get(totals, uses[0]), get(totals, uses[1]), get(totals, uses[2])
    t = first, second, third, get(totals, uses[3]), get(totals, uses[4]), get(totals, uses[5])
    value = evaluate(formula, t, least)
    return value if formula == TOTAL else value * unless_below(first, least_divisor)
