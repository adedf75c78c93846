"""Calibration factors (Deville and Sarndal 1992). A replicate that misses its totals gets NaN.

The calibration variables are indicators, then V numeric columns. Rows with the same indicators
form a cell, and ``index[c]`` lists the positions of the indicators that are 1 in cell c.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit, prange

from ._jit import OPTIONS, Floats, Ints, Kernel, helper, of_sample, share, worker
from ._linalg import solve_symmetric

CONVERGED = 1e-13  # relative gaps to the totals: where Newton stops,
ACCEPTED = 1e-9  # and the most that is put down to rounding
MAX_STEPS = 200


@Kernel
@njit(parallel=True, **OPTIONS)
def linear_coefficients(
    moments: Floats, sums: Floats, index: Ints, targets: Floats, n_parts: int, out: Floats
) -> None:
    """GREG coefficients on (1, numeric columns) in each cell: `out` is (V + 1, S, C, B).

    `sums` (V + 1, S, C, B) are the weighted totals of those columns, `moments` the totals of their
    products (upper triangle, row by row), and `targets` (P, S, B) the totals to meet. Task: (s, b).
    """
    for part in prange(n_parts):
        first, last = share(part, n_parts, out.shape[1] * out.shape[3])
        _linear_coefficients(first, last, moments, sums, index, targets, out)


@worker
def _linear_coefficients(
    first: int, last: int, moments: Floats, sums: Floats, index: Ints, targets: Floats, out: Floats
) -> None:
    size, n_numeric = len(targets), len(sums) - 1
    shift = size - n_numeric - 1  # numeric column v, counted from 1, sits at v + shift
    matrix, gap = np.empty((size, size)), np.empty(size)
    scale, solution = np.empty(size), np.empty(size)
    for task in range(first, last):
        s, b = divmod(task, out.shape[3])
        matrix.fill(0.0)
        for k in range(size):
            gap[k] = targets[k, min(s, targets.shape[1] - 1), min(b, targets.shape[2] - 1)]
            scale[k] = abs(gap[k])
        mass = 0.0
        for c in range(len(index)):
            mass += abs(moments[0, s, c, b])
            for m in range(index.shape[1]):
                gap[index[c, m]] -= sums[0, s, c, b]
                for other in range(m, index.shape[1]):
                    matrix[index[c, m], index[c, other]] += moments[0, s, c, b]
                for v in range(1, n_numeric + 1):
                    matrix[index[c, m], v + shift] += moments[v, s, c, b]
            entry = n_numeric + 1
            for v in range(1, n_numeric + 1):
                gap[v + shift] -= sums[v, s, c, b]
                for other in range(v, n_numeric + 1):
                    matrix[v + shift, other + shift] += moments[entry, s, c, b]
                    entry += 1
        for k in range(size):
            scale[k] += math.sqrt(abs(matrix[k, k]) * mass)
        solve_symmetric(matrix, gap, solution)
        failure = 0.0
        for k in range(size):
            if matrix[k, k] == 0.0 and not abs(gap[k]) <= 100 * ACCEPTED * scale[k]:
                failure = np.nan
        for c in range(len(index)):
            out[0, s, c, b] = failure
            for m in range(index.shape[1]):
                out[0, s, c, b] += solution[index[c, m]]
            for v in range(1, n_numeric + 1):
                out[v, s, c, b] = failure + solution[v + shift]


class Problem(NamedTuple):
    """A raking or logit calibration of C cells. With numeric columns, every row is a cell."""

    indicators: Ints  # (S, C, margins)
    numeric: Floats  # (S, C, V)
    targets: Floats  # (S, P)
    lower: float  # bounds on the factor; raking has 0 and infinity
    upper: float


@helper
def _factor_and_slope(score: float, lower: float, upper: float) -> tuple[float, float]:
    if upper == np.inf:
        factor = math.exp(score)
        return factor, factor
    steepness = (upper - lower) / ((1.0 - lower) * (upper - 1.0))
    share = 1.0 / (1.0 + (upper - 1.0) / (1.0 - lower) * math.exp(-steepness * score))
    return lower + (upper - lower) * share, (upper - lower) * steepness * share * (1.0 - share)


@helper
def _evaluate(
    problem: Problem, s: int, weights: Floats, point: Floats, work: Floats, out: Floats
) -> float:
    """Factors at `point`. Rows of `work`: the Jacobian, then the gaps, then their scales.

    Returns the root sum of squares of the relative gaps.
    """
    index = problem.indicators[of_sample(problem.indicators, s)]
    numeric = problem.numeric[of_sample(problem.numeric, s)]
    size, n_numeric = len(point), numeric.shape[1]
    shift, gap, scale = size - n_numeric, work[size], work[size + 1]
    for k in range(size):
        gap[k] = problem.targets[of_sample(problem.targets, s), k]
        scale[k] = abs(gap[k]) + 1e-300
        for other in range(k, size):
            work[k, other] = 0.0
    for c in range(len(weights)):
        score = 0.0
        for m in range(index.shape[1]):
            score += point[index[c, m]]
        for v in range(n_numeric):
            score += point[shift + v] * numeric[c, v]
        out[c], slope = _factor_and_slope(score, problem.lower, problem.upper)
        if weights[c] == 0.0:
            out[c] = min(out[c], 1e300)
            continue
        mass, slope = weights[c] * out[c], weights[c] * slope
        for m in range(index.shape[1]):
            gap[index[c, m]] -= mass
            for other in range(m, index.shape[1]):
                work[index[c, m], index[c, other]] += slope
            for v in range(n_numeric):
                work[index[c, m], shift + v] += slope * numeric[c, v]
        for v in range(n_numeric):
            gap[shift + v] -= mass * numeric[c, v]
            scale[shift + v] += abs(weights[c] * numeric[c, v])
            for other in range(v, n_numeric):
                work[shift + v, shift + other] += slope * numeric[c, v] * numeric[c, other]
    squares = 0.0
    for k in range(size):
        squares += (gap[k] / scale[k]) ** 2
    return math.sqrt(squares)


@Kernel
@njit(parallel=True, **OPTIONS)
def newton_factors(
    problem: Problem, weights: Floats, start: Floats, n_parts: int, out: Floats, out_point: Floats
) -> None:
    """Factors (S, B, C) for cell weights (S, B, C), by damped Newton steps from `start` (S, P).

    `out_point` (S, B, P) receives the multipliers. Task: (s, b).
    """
    for part in prange(n_parts):
        first, last = share(part, n_parts, out.shape[0] * out.shape[1])
        _newton_factors(first, last, problem, weights, start, out, out_point)


@worker
def _newton_factors(
    first: int,
    last: int,
    problem: Problem,
    weights: Floats,
    start: Floats,
    out: Floats,
    out_point: Floats,
) -> None:
    size = start.shape[1]
    work, step = np.empty((size + 2, size)), np.empty(size)
    for task in range(first, last):
        s, b = divmod(task, out.shape[1])
        point = out_point[s, b]
        for k in range(size):
            point[k] = start[s, k]
        best, length = np.inf, 1.0
        distance = _evaluate(problem, s, weights[s, b], point, work, out[s, b])
        for _ in range(MAX_STEPS):
            if distance < best:
                if distance < CONVERGED:
                    break
                best, length = distance, 1.0
                solve_symmetric(work[:size], work[size], step)
                move = 1.0
            elif distance < ACCEPTED or length < 1e-9 or best == np.inf:
                break
            else:
                length /= 2
                move = -length
            for k in range(size):
                point[k] += move * step[k]
            distance = _evaluate(problem, s, weights[s, b], point, work, out[s, b])
        if not distance < ACCEPTED:
            out[s, b].fill(np.nan)
