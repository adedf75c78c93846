"""Quantiles of sorted rows under each rule. Rows of weight zero count for nothing.

The rows are a window of the data: `below` weighs those under it, and infinity marks an answer
that lies outside it.
"""

from typing import NamedTuple

import numpy as np

from ._jit import (
    Floats,
    Floats2,
    Floats3,
    Ints2,
    fused,
    helper,
    in_parallel,
)
from ._lanes import LANES, add_up, load
from ._quantiles import REACHED

LOWER, UPPER, MIDDLE, INTERPOLATED, POOLED = range(5)
PASSED = 2.0 - REACHED
LEAST = 1e-300  # a target that the first weighted row reaches
BIN = 2 * LANES  # rows that are summed at once, on the way to the bin that is scanned


class Rule(NamedTuple):
    """Interpolation places y_k at (C_k - a * w_k) / (W + b * w_n), for cumulated weights C."""

    kind: int
    a: float = 0.0
    b: float = 0.0


@helper
def _reach(
    y: Floats, weights: Floats, below: float, target: float, pools: bool
) -> tuple[int, float]:
    """The first row whose cumulated weight reaches the target, or len(y), and that weight.

    If it `pools` tied rows, it stops only at their last: a negative weight may be among them.
    """
    n, cumulated = len(y), below
    for start in range(0, n, BIN):
        stop = min(start + BIN, n)
        low, high = load(weights, start, stop), load(weights, start + LANES, stop)
        if cumulated + add_up(max(low, 0.0) + max(high, 0.0)) < target:
            cumulated += add_up(low + high)
            continue
        for i in range(start, stop):
            cumulated += weights[i]
            if cumulated >= target and not (pools and i + 1 < n and y[i + 1] == y[i]):
                return i, cumulated
    return n, cumulated


@fused
def _neighbour(weights: Floats, i: int, step: int) -> int:
    """The nearest weighted row before or after row i; -1 or len(weights) if there is none."""
    i += step
    while 0 <= i < len(weights) and weights[i] == 0.0:
        i += step
    return i


@fused
def _greatest(y: Floats, weights: Floats, cumulated: float, total: float) -> float:
    """The answer past the last row, which is known only if no weight lies above the window."""
    i = _neighbour(weights, len(y), -1)
    return y[i] if i >= 0 and cumulated >= total * REACHED else np.inf


@helper
def _step(y: Floats, weights: Floats, below: float, total: float, target: float) -> float:
    target = max(target, LEAST)
    if below >= target:
        return np.inf
    i, cumulated = _reach(y, weights, below, target, True)
    return y[i] if i < len(y) else _greatest(y, weights, cumulated, total)


@fused
def _interpolated(
    y: Floats, weights: Floats, below: float, total: float, target: float, rule: Rule
) -> float:
    if below >= max(target, LEAST):
        return np.inf
    i, cumulated = _reach(y, weights, below, max(target, LEAST), rule.kind == POOLED)
    if i == len(y):
        return _greatest(y, weights, cumulated, total)
    first, own = i, weights[i]
    while rule.kind == POOLED and first > 0 and y[first - 1] == y[i]:
        first -= 1
        own += weights[first]
    place = cumulated - rule.a * own
    if target <= place:
        other = _neighbour(weights, first, -1)
        if other < 0:
            return y[i] if below == 0.0 else np.inf
        other_place = cumulated - own - rule.a * weights[other]
    else:
        other = _neighbour(weights, i, 1)
        if other == len(y):
            return _greatest(y, weights, cumulated, total)
        other_place = cumulated + (1.0 - rule.a) * weights[other]
    # On a row's own place the answer is exactly its y: whole rows are then counted up to it.
    rounding = (1.0 - REACHED) * abs(target)
    if abs(target - place) <= rounding:
        return y[i]
    if abs(target - other_place) <= rounding:
        return y[other]
    return y[i] + min(max((target - place) / (other_place - place), 0.0), 1.0) * (y[other] - y[i])


@fused
def quantile(
    y: Floats, weights: Floats, below: float, total: float, last: float, p: float, rule: Rule
) -> float:
    if not (total > 0.0 and 0.0 <= p <= PASSED):
        return np.nan
    if rule.kind >= INTERPOLATED:
        return _interpolated(y, weights, below, total, p * (total + rule.b * last), rule)
    found = _step(y, weights, below, total, p * total * (PASSED if rule.kind == UPPER else REACHED))
    if rule.kind == MIDDLE:
        return found / 2 + _step(y, weights, below, total, p * total * PASSED) / 2
    return found


class Weighed(NamedTuple):
    """Each group's sorted rows, cut by `bounds`, under a block of replicates."""

    y: Floats2  # (S, m)
    bounds: Ints2  # (S, G + 1)
    weights: Floats3  # (S, B, m)


@in_parallel("out", 0, 2)
def quantiles(
    first: int,
    stop: int,
    rows: Weighed,
    below: Floats3,
    total: Floats3,
    last: Floats3,
    p: Floats2,
    rule: Rule,
    out: Floats3,
) -> None:
    """Quantiles (S, G, B) at p (S, G); NaN for an empty group. Task: (s, b).

    `below`, `total` and `last` (S, G, B) weigh the rows under the window, the whole group and its
    greatest weighted row. Only a rule with b != 0 needs the last.
    """
    for task in range(first, stop):
        s, b = divmod(task, out.shape[2])
        for g in range(out.shape[1]):
            start, end = rows.bounds[s, g], rows.bounds[s, g + 1]
            y, weights = rows.y[s, start:end], rows.weights[s, b, start:end]
            out[s, g, b] = quantile(
                y, weights, below[s, g, b], total[s, g, b], last[s, g, b], p[s, g], rule
            )
