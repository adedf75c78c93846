"""Calibration factors (Deville and Sarndal 1992), checked against their totals.

The calibration variables are indicators, then V numeric columns whose mean square is near 1. Rows
with the same indicators form a cell, and ``index[c]`` lists the positions of the indicators that
are 1 in cell c. The first margin has the first L positions. Its block of the equations is
diagonal, so they are held as that diagonal (L,) and a `border` (P, P - L) of the other columns.
"""

import math
from typing import NamedTuple

import numpy as np

from ._jit import (
    Flags2,
    Floats,
    Floats2,
    Floats3,
    Floats4,
    Ints,
    Ints2,
    Ints3,
    fused,
    helper,
    in_parallel,
    of_sample,
    span,
)

REDUNDANT = 1e-10  # a pivot this far below its diagonal marks a column that the others explain
CONVERGED = 1e-13  # relative gaps to the totals: where Newton stops,
ACCEPTED = 1e-9  # and the most that is put down to rounding
MAX_STEPS = 600  # with the halved ones
LINEAR, RAKING, LOGIT = range(3)
CLIPPED_SLOPE = 1e-6  # of a row at a bound: with 0, Newton's steps would stall
MET = -1  # in place of the position of the total that is missed most


@helper
def _solve(diagonal: Floats, border: Floats, right: Floats, out: Floats) -> None:
    """Elimination on the upper triangle, which it destroys. A redundant column gets zero."""
    lead, (size, width) = len(diagonal), border.shape
    for k in range(size):
        out[k] = 0.0 if k < lead else REDUNDANT * abs(border[k, k - lead])
    for k in range(size):
        pivot = diagonal[k] if k < lead else border[k, k - lead]
        out[k] = 0.0 if abs(pivot) <= out[k] else pivot
        if out[k] == 0.0:
            continue
        for i in range(max(k + 1 - lead, 0), width):
            if border[k, i] != 0.0:
                multiple, source, row = border[k, i] / pivot, border[k], border[lead + i]
                right[lead + i] -= multiple * right[k]
                for j in span(i, width):
                    row[j] -= multiple * source[j]
    for k in range(size - 1, -1, -1):
        if out[k] != 0.0:
            remainder = right[k]
            for j in range(max(k + 1 - lead, 0), width):
                remainder -= border[k, j] * out[lead + j]
            out[k] = remainder / out[k]


@fused
def _add_indicators(index: Ints, c: int, weight: float, diagonal: Floats, border: Floats) -> None:
    for m in range(index.shape[1]):
        if m == 0:
            diagonal[index[c, 0]] += weight
        for other in range(max(m, 1), index.shape[1]):
            border[index[c, m], index[c, other] - len(diagonal)] += weight


@fused
def _read_targets(targets: Floats, s: int, b: int, lead: int, out: Floats) -> float:
    """Returns the size of the population, or 0 if it is not among them."""
    population = 0.0
    for k in range(len(out)):
        out[k] = targets[k, min(s, targets.shape[1] - 1), min(b, targets.shape[2] - 1)]
        population += abs(out[k]) if k < lead else 0.0
    return population


@helper
def _worst(gap: Floats, scale: Floats, tolerance: float) -> int:
    position, largest = MET, tolerance
    for k in range(len(gap)):
        if not abs(gap[k]) <= largest * scale[k]:
            position, largest = k, abs(gap[k]) / scale[k]
    return position


class Moments(NamedTuple):
    """Weighted totals of 1 and the numeric columns, and of the columns' products."""

    sums: Floats4  # (V + 1, S, C, B)
    by_cell: Floats4  # the same, with each row's precision as a further weight
    products: Floats4  # (V (V + 1) / 2, S, 1, B), also with it: the upper triangle, row by row


@in_parallel("out", 1, 3)
def linear_coefficients(
    first: int,
    last: int,
    moments: Moments,
    index: Ints2,
    lead: int,
    targets: Floats3,
    adds_one: bool,
    out: Floats4,
    out_missed: Ints2,
) -> None:
    """GREG coefficients on (1, numeric columns) in each cell: `out` is (V + 1, S, C, B).

    `targets` (P, S, B) are the totals to meet, and `out_missed` (S, B) names one that is not met.
    With `adds_one`, they give the whole factor and not its excess over 1. Task: (s, b).
    """
    sums, by_cell, products = moments
    size, n_numeric = len(targets), len(sums) - 1
    shift = size - n_numeric - 1  # numeric column v, counted from 1, sits at v + shift
    diagonal, border = np.empty(lead), np.empty((size, size - lead))
    gap, right, scale, solution = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    for task in range(first, last):
        s, b = divmod(task, out.shape[3])
        diagonal.fill(0.0)
        border.fill(0.0)
        population, mass = _read_targets(targets, s, b, lead, gap), 0.0
        for c in range(len(index)):
            mass += abs(by_cell[0, s, c, b])
            _add_indicators(index, c, by_cell[0, s, c, b], diagonal, border)
            for m in range(index.shape[1]):
                for v in range(1, n_numeric + 1):
                    border[index[c, m], v + shift - lead] += by_cell[v, s, c, b]
        entry = 0
        for k in range(shift + 1, size):
            for other in range(k, size):
                border[k, other - lead] = products[entry, s, 0, b]
                entry += 1
        for k in range(size):
            own = mass if k > shift else diagonal[k] if k < lead else border[k, k - lead]
            scale[k] = abs(gap[k]) + math.sqrt(abs(own) / (mass or 1.0)) * (population or mass)
        # Weights that are far too large shrink first, or their factor would be lost beside 1.
        start = population / mass if adds_one and 0.0 < population < 0.01 * mass else 1.0
        for c in range(len(index)):
            for m in range(index.shape[1]):
                gap[index[c, m]] -= start * sums[0, s, c, b]
            for v in range(1, n_numeric + 1):
                gap[v + shift] -= start * sums[v, s, c, b]
        for k in range(size):
            right[k] = gap[k]
        _solve(diagonal, border, right, solution)

        for c in range(len(index)):
            level = 0.0
            for m in range(index.shape[1]):
                level += solution[index[c, m]]
            out[0, s, c, b] = start + level if adds_one else level
            gained = level * by_cell[0, s, c, b]
            for v in range(1, n_numeric + 1):
                out[v, s, c, b] = solution[v + shift]
                gained += solution[v + shift] * by_cell[v, s, c, b]
                gap[v + shift] -= level * by_cell[v, s, c, b]
            for m in range(index.shape[1]):
                gap[index[c, m]] -= gained
        entry = 0
        for k in range(shift + 1, size):
            for other in range(k, size):
                gap[k] -= products[entry, s, 0, b] * solution[other]
                if other > k:
                    gap[other] -= products[entry, s, 0, b] * solution[k]
                entry += 1
        out_missed[s, b] = _worst(gap, scale, 100 * ACCEPTED)


class Problem(NamedTuple):
    """A calibration of C cells that needs iterating. With numeric columns, every row is a cell."""

    indicators: Ints3  # (S, C, margins)
    numeric: Floats3  # (S, C, V)
    targets: Floats3  # (P, S, B)
    lead: int
    distance: int
    lower: float  # bounds on the factor; plain raking has 0 and infinity
    upper: float


class _Equations(NamedTuple):
    diagonal: Floats
    border: Floats
    gap: Floats
    scale: Floats


@helper
def _factor(score: float, distance: int, lower: float, upper: float) -> tuple[float, float, float]:
    """With its slope, and its integral for the distances that are clipped."""
    if distance == LOGIT:
        steepness = (upper - lower) / ((1.0 - lower) * (upper - 1.0))
        share = 1.0 / (1.0 + (upper - 1.0) / (1.0 - lower) * math.exp(-steepness * score))
        slope = (upper - lower) * steepness * share * (1.0 - share)
        return lower + (upper - lower) * share, slope, 0.0
    free = 1.0 + score if distance == LINEAR else math.exp(score)
    factor = lower if free < lower else upper if free > upper else free
    if distance == LINEAR:
        integral = factor * score - (factor - 1.0) ** 2 / 2
        return factor, 1.0 if factor == free else CLIPPED_SLOPE, integral
    if factor == free:
        return factor, factor, factor
    return factor, CLIPPED_SLOPE, factor * (1.0 + score - math.log(factor))


@helper
def _evaluate(
    problem: Problem, s: int, b: int, weights: Floats, point: Floats, work: _Equations, out: Floats
) -> tuple[float, float]:
    """Factors and equations at `point`.

    Returns the root sum of squares of the relative gaps, and the objective whose slope they are.
    """
    index = problem.indicators[of_sample(problem.indicators, s)]
    numeric = problem.numeric[of_sample(problem.numeric, s)]
    diagonal, border, gap, scale = work
    size, n_numeric, lead = len(point), numeric.shape[1], problem.lead
    shift = size - n_numeric
    population, weight = _read_targets(problem.targets, s, b, lead, gap), 0.0
    objective = 0.0
    for k in range(size):
        objective -= point[k] * gap[k]
        scale[k] = abs(gap[k]) + 1e-300
        if k < lead:
            diagonal[k] = 0.0
        for other in range(size - lead):
            border[k, other] = 0.0
    for c in range(len(weights)):
        score = 0.0
        for m in range(index.shape[1]):
            score += point[index[c, m]]
        for v in range(n_numeric):
            score += point[shift + v] * numeric[c, v]
        out[c], slope, integral = _factor(score, problem.distance, problem.lower, problem.upper)
        if weights[c] == 0.0:
            out[c] = min(out[c], 1e300)
            continue
        weight += abs(weights[c])
        objective += weights[c] * integral
        mass, slope = weights[c] * out[c], weights[c] * slope
        _add_indicators(index, c, slope, diagonal, border)
        for m in range(index.shape[1]):
            gap[index[c, m]] -= mass
            for v in range(n_numeric):
                border[index[c, m], shift - lead + v] += slope * numeric[c, v]
        for v in range(n_numeric):
            gap[shift + v] -= mass * numeric[c, v]
            for other in range(v, n_numeric):
                border[shift + v, shift - lead + other] += slope * numeric[c, v] * numeric[c, other]
    squares = 0.0
    for k in range(size):
        if k >= shift:
            scale[k] += population or weight
        squares += (gap[k] / scale[k]) ** 2
    return math.sqrt(squares), objective


@in_parallel("out", 0, 1)
def newton_factors(
    first: int,
    last: int,
    problem: Problem,
    weights: Floats3,
    start: Floats2,
    wanted: Flags2,
    out: Floats3,
    out_point: Floats3,
    out_missed: Ints2,
) -> None:
    """Factors (S, B, C) for cell weights (S, B, C), by damped Newton steps from `start` (S, P).

    Only the `wanted` replicates (S, B) are written. `out_point` (S, B, P) receives the multipliers,
    and `out_missed` (S, B) names a total that is not met; the factors are then NaN. Task: (s, b).
    """
    size, lead = start.shape[1], problem.lead
    is_plain = problem.distance == RAKING and problem.lower <= 0 and problem.upper == np.inf
    step, is_clipped = np.empty(size), problem.distance != LOGIT and not is_plain
    work = _Equations(np.empty(lead), np.empty((size, size - lead)), np.empty(size), np.empty(size))
    for task in range(first, last):
        s, b = divmod(task, out.shape[1])
        if not wanted[s, b]:
            continue
        point = out_point[s, b]
        for k in range(size):
            point[k] = start[s, k]
        best, least, length, missed = np.inf, np.inf, 1.0, 0
        distance, objective = _evaluate(problem, s, b, weights[s, b], point, work, out[s, b])
        for _ in range(MAX_STEPS):
            # Clipped factors leave the gaps level where the convex objective still falls.
            if objective < least if is_clipped and distance > 1e-6 else distance < best:
                if distance < CONVERGED:
                    break
                best, least = distance, objective
                length, missed = 1.0, _worst(work.gap, work.scale, 0.0)
                _solve(work.diagonal, work.border, work.gap, step)
                move = 1.0
            elif distance < ACCEPTED or length < 1e-12 or best == np.inf:
                break
            else:
                length /= 2
                move = -length
            for k in range(size):
                point[k] += move * step[k]
            distance, objective = _evaluate(problem, s, b, weights[s, b], point, work, out[s, b])
        out_missed[s, b] = MET if distance < ACCEPTED else missed
        if not distance < ACCEPTED:
            out[s, b].fill(np.nan)
