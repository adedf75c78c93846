"""Numeric calibration variables: a well-conditioned basis for them, and their cross-products."""

import math

import numpy as np

from ._jit import (
    Floats,
    Floats2,
    Floats3,
    Floats4,
    Ints,
    Ints2,
    helper,
    in_parallel,
    of_sample,
    span,
)
from ._lanes import short_dot

ROUNDING = 1e-13  # of a column's size: if the earlier ones leave less of it, it is redundant
SLIGHT = 1e-5  # of its spread: if they leave less, a total that is far off is no use to meet
TILE = 128  # rows whose products are summed together


@in_parallel("out", 1)
def orthonormalise(
    first: int,
    last: int,
    weights: Floats2,
    level: Ints2,
    n_levels: int,
    out: Floats3,
    out_goals: Floats3,
) -> None:
    """Centre columns (V, S, >= n) within levels, and make them orthonormal under weights (S, n).

    `out_goals` (S, G, P) are totals, which begin with the levels' counts and end with the columns';
    they follow. A redundant column becomes 0 in the first n rows, and keeps its unit elsewhere, so
    that a total which contradicts the others shows as missed. Task: s.
    """
    n, shift = weights.shape[1], out_goals.shape[2] - len(out)
    shares, weighted = np.empty(n), np.empty(n)
    mass, mean, units = np.empty(n_levels), np.empty(n_levels), np.empty(len(out))
    spreads = np.empty(len(out))
    for s in range(first, last):
        given, levels, goal = (
            weights[of_sample(weights, s)],
            level[of_sample(level, s)],
            out_goals[s],
        )
        whole = 0.0
        for i in range(n):
            whole += abs(given[i])
        mass.fill(0.0)
        for i in range(n):
            shares[i] = abs(given[i]) / whole
            if n_levels:
                mass[levels[i]] += shares[i]
        if n_levels and len(goal):
            whole = goal[0, :n_levels].sum()
        for v in range(len(out)):
            x, reach = out[v, s], 0.0
            for i in range(n):
                reach = max(reach, abs(x[i]))
            _scale(math.ldexp(1.0, -math.frexp(reach)[1]), x, goal, shift + v)  # without rounding
            units[v] = _norm(shares, x, weighted)
            for _ in range(2 if n_levels else 0):  # the second removes the first's rounding
                _centre(shares, levels, mass, mean, x, goal, shift + v)
            spreads[v] = _norm(shares, x, weighted)
        for v in range(len(out)):
            x = out[v, s]
            left = _norm(shares, x, weighted)
            is_far = len(goal) > 0 and abs(goal[0, shift + v]) > left * whole
            if not left > ROUNDING * units[v] or (is_far and left < SLIGHT * spreads[v]):
                _scale(1.0 / (max(spreads[v], 1e-4 * units[v]) or 1.0), x, goal, shift + v)
                x[:n].fill(0.0)
                continue
            _scale(1.0 / left, x, goal, shift + v)
            for later in range(v + 1, len(out)):
                y = out[later, s]
                slope = short_dot(weighted, y[:n]) / left
                for i in range(len(x)):
                    y[i] -= slope * x[i]
                for g in range(len(goal)):
                    goal[g, shift + later] -= slope * goal[g, shift + v]


@helper
def _scale(factor: float, x: Floats, goal: Floats, k: int) -> None:
    for i in range(len(x)):
        x[i] *= factor
    for g in range(len(goal)):
        goal[g, k] *= factor


@helper
def _norm(shares: Floats, x: Floats, out: Floats) -> float:
    for i in range(len(shares)):
        out[i] = shares[i] * x[i]
    return math.sqrt(short_dot(out, x[: len(shares)]))


@helper
def _centre(
    shares: Floats, level: Ints, mass: Floats, mean: Floats, x: Floats, goal: Floats, k: int
) -> None:
    for c in range(len(mean)):
        mean[c] = 0.0
    for i in span(0, len(shares)):
        mean[np.uint64(level[i])] += shares[i] * x[i]
    for c in range(len(mean)):
        mean[c] /= mass[c] or 1.0
        for g in range(len(goal)):
            goal[g, k] -= mean[c] * goal[g, c]
    for i in span(0, len(x)):
        x[i] -= mean[np.uint64(level[i])]


@in_parallel("out", 1, 3)
def cross_products(
    first: int,
    last: int,
    weights: Floats3,
    x: Floats3,
    known: Floats2,
    at_known: Floats2,
    out: Floats4,
) -> None:
    """Totals (V (V + 1) / 2, S, 1, B) of the products of x (V, S, n), under weights (S, B, n).

    `at_known` (V (V + 1) / 2, S) has them under the weights `known` (S, n). Most of a jackknife
    replicate is one multiple of those, so only the other rows are visited. Task: (s, b).
    """
    tile, excess, scaled = np.empty((len(x), TILE)), np.empty(TILE), np.empty(TILE)
    sums, n = np.empty(len(out)), weights.shape[2]
    for task in range(first, last):
        s, b = divmod(task, out.shape[3])
        row, old, t = weights[s, b], known[of_sample(known, s)], min(s, x.shape[1] - 1)
        multiple, held = _commonest_ratio(row, old), 0
        for entry in range(len(sums)):
            sums[entry] = multiple * at_known[entry, s]
        for i in range(n):
            excess[held] = row[i] - multiple * old[i]
            if not abs(excess[held]) <= 1e-15 * abs(row[i]):
                for v in range(len(x)):
                    tile[v, held] = x[v, t, i]
                held += 1
            if held == TILE or i == n - 1:
                _add_tile(tile, excess[:held], scaled, sums)
                held = 0
        for entry in range(len(sums)):
            out[entry, s, 0, b] = sums[entry]


@helper
def _commonest_ratio(new: Floats, old: Floats) -> float:
    """The ratio of a majority of the rows, or 0 if a vote gives none a clear lead."""
    ratio, lead = 0.0, 0
    for i in range(len(new)):
        if old[i] != 0.0:
            if lead == 0:
                ratio = new[i] / old[i]
            lead += 1 if abs(new[i] - ratio * old[i]) <= 1e-15 * abs(new[i]) else -1
    return ratio if 4 * lead > len(new) else 0.0


@helper
def _add_tile(tile: Floats, weights: Floats, scaled: Floats, sums: Floats) -> None:
    entry = 0
    for v in range(len(tile)):
        for i in range(len(weights)):
            scaled[i] = weights[i] * tile[v, i]
        for other in range(v, len(tile)):
            sums[entry] += short_dot(scaled, tile[other, : len(weights)])
            entry += 1
