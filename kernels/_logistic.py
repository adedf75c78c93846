"""Weighted logistic regression by Newton's method, on a logistic function that vectorises."""

import math
from typing import Any, NamedTuple

import numpy as np

from ._jit import Floats, fused, helper
from ._lanes import LANES, add_up, as_exponent, lanes_of, load, short_dot, store, total
from ._linalg import solve_symmetric

CONVERGED, SEPARATED, SINGULAR, DIVERGED, UNFINISHED = range(5)

# The Newton decrement per unit of weight at which to stop. The step is still taken, so the error
# left in the coefficients is of this order too.
DECREMENT = 1e-9
MAX_STEPS = 100
CHUNK = 512  # rows per pass, so that the intermediate columns stay in the first-level cache

_LN2 = math.log(2)
NEG_LOG2_E = -1 / _LN2  # exp(-x) = 2**(NEG_LOG2_E * x)
_ROUNDER = 1.5 * 2.0**52 + 1023  # adding it leaves a whole number in the low bits, as an exponent


@fused
def power_of_two(exponent: Any) -> tuple[Any, Any]:
    """A numerator and a denominator in each lane, to a relative 1e-13, within 2**+-1000."""
    z = min(max(exponent, -1000.0), 1000.0)
    shifted = z + _ROUNDER
    r = z - (shifted - _ROUNDER)  # 2**z = 2**k * 2**r, with k whole and |r| <= 1/2
    # The [5/5] Pade form 2**r = (even + odd) / (even - odd) shares the one division needed.
    square = r * r
    even = 30240 / _LN2**5 + square * (3360 / _LN2**3 + square * (30 / _LN2))
    odd = r * (15120 / _LN2**4 + square * (420 / _LN2**2 + square))
    return as_exponent(shifted) * (even + odd), even - odd


@fused
def logistic(halvings: Any) -> Any:
    """1 / (1 + 2**halvings) in each lane, and 1e-301 at the least."""
    top, bottom = power_of_two(halvings)
    return bottom / (bottom + top)


class Workspace(NamedTuple):
    """Scratch space for `fit_logistic`."""

    hessian: Floats  # (P + 1, P + 1)
    vectors: Floats  # (3, P + 1): gradient, its copy, step
    columns: Floats  # (3, CHUNK)


@fused
def further_terms(
    x: Floats, i: int, stop: int, coefficients: Floats, scale: float, sums: Any
) -> Any:
    """`sums` plus the scaled terms of a linear predictor from the second column of x (P, n) on."""
    for k in range(2, len(coefficients)):
        sums += scale * coefficients[k] * load(x[k - 1], i, stop)
    return sums


@helper
def predict_probabilities(x: Floats, coefficients: Floats, weights: Floats, out: Floats) -> float:
    """Fill `out` with the fitted probabilities, and return their weighted total."""
    intercept, slope, column = NEG_LOG2_E * coefficients[0], NEG_LOG2_E * coefficients[1], x[0]
    n, sums = len(out), lanes_of(0.0)
    for i in range(0, n, LANES):
        score = intercept + slope * load(column, i, n)
        mean = logistic(further_terms(x, i, n, coefficients, NEG_LOG2_E, score))
        store(out, i, n, mean)
        sums += mean * load(weights, i, n)
    return add_up(sums)


@fused
def _moments(x: Floats, y: Floats, weights: Floats, at: Floats) -> Any:
    """With one auxiliary, the log-likelihood's first three derivatives: 2 + 3 + 4 sums."""
    n, intercept, slope = len(y), NEG_LOG2_E * at[0], NEG_LOG2_E * at[1]
    g0 = g1 = h0 = h1 = h2 = t0 = t1 = t2 = t3 = lanes_of(0.0)
    for i in range(0, n, LANES):
        u, weight = load(x, i, n), load(weights, i, n)
        mean = logistic(intercept + slope * u)
        residual, variance = weight * (load(y, i, n) - mean), weight * mean * (1.0 - mean)
        skew, square = variance * (1.0 - 2.0 * mean), u * u
        g0, g1 = g0 + residual, g1 + residual * u
        h0, h1, h2 = h0 + variance, h1 + variance * u, h2 + variance * square
        t0, t1, t2, t3 = t0 + skew, t1 + skew * u, t2 + skew * square, t3 + skew * u * square
    return (
        (add_up(g0), add_up(g1)),
        (add_up(h0), add_up(h1), add_up(h2)),
        (add_up(t0), add_up(t1), add_up(t2), add_up(t3)),
    )


@helper
def fit_one_quickly(x: Floats, y: Floats, weights: Floats, out: Floats) -> bool:
    """Chebyshev's third-order steps from a good start `out` (2,), which halve the passes needed.

    They have no safeguards: on False, start again with `fit_logistic`.
    """
    tolerance = DECREMENT ** (2 / 3) * total(weights[: len(y)])
    for _ in range(8):
        (g0, g1), (h0, h1, h2), (t0, t1, t2, t3) = _moments(x, y, weights, out)
        inverse = 1.0 / (h0 * h2 - h1 * h1)
        a, b = (h2 * g0 - h1 * g1) * inverse, (h0 * g1 - h1 * g0) * inverse
        if not 0.0 < h0 * h2 * inverse < 1e6:
            return False
        bend0 = (t0 * a * a + 2 * t1 * a * b + t2 * b * b) / 2
        bend1 = (t1 * a * a + 2 * t2 * a * b + t3 * b * b) / 2
        out[0] += a - (h2 * bend0 - h1 * bend1) * inverse
        out[1] += b - (h0 * bend1 - h1 * bend0) * inverse
        if a * g0 + b * g1 < tolerance and abs(a) + abs(b) < 0.02:
            return True
    return False


@helper
def add_cross_products(
    x: Floats, start: int, residual: Floats, variance: Floats, work: Workspace
) -> None:
    """Add (1, x)' residual to the gradient and (1, x)' diag(variance) (1, x) to the Hessian."""
    hessian, gradient, scaled = work.hessian, work.vectors[0], work.columns[2]
    n, stop = len(residual), start + len(residual)
    gradient[0] += total(residual)
    hessian[0, 0] += total(variance)
    size = min(len(gradient), len(x) + 1)
    for k in range(1, size):
        column = x[k - 1, start:stop]
        slope = first = second = lanes_of(0.0)
        for i in range(0, n, LANES):
            u = load(column, i, n)
            product = load(variance, i, n) * u
            store(scaled, i, n, product)
            slope, first, second = (
                slope + load(residual, i, n) * u,
                first + product,
                second + product * u,
            )
        gradient[k] += add_up(slope)
        hessian[0, k] += add_up(first)
        hessian[k, k] += add_up(second)
        for other in range(k + 1, size):
            hessian[k, other] += short_dot(scaled, x[other - 1, start:stop])


@fused
def clear(work: Workspace) -> None:
    for k in range(len(work.hessian)):
        work.vectors[0, k] = 0.0
        for other in range(len(work.hessian)):
            work.hessian[k, other] = 0.0


@helper
def derivatives(x: Floats, y: Floats, weights: Floats, at: Floats, work: Workspace) -> None:
    clear(work)
    intercept, slope, column = NEG_LOG2_E * at[0], NEG_LOG2_E * at[1], x[0]
    for start in range(0, len(y), CHUNK):
        n = min(CHUNK, len(y) - start)
        residual, variance = work.columns[0, :n], work.columns[1, :n]
        for i in range(0, n, LANES):
            row, stop = start + i, start + n
            score = intercept + slope * load(column, row, stop)
            mean = logistic(further_terms(x, row, stop, at, NEG_LOG2_E, score))
            weight = load(weights, row, stop)
            store(residual, i, n, weight * (load(y, row, stop) - mean))
            store(variance, i, n, weight * (mean - mean * mean))
        add_cross_products(x, start, residual, variance, work)


@fused
def newton_step(
    work: Workspace, tolerance: float, ascent: float, out: Floats, solve: Any
) -> tuple[int, float]:
    """Move `out` by the derivatives in `work`. Returns a status and the next `ascent`.

    That is the slope of the log-likelihood along the last step, where that step began, and 0 at
    first. The coefficients stay finite under separation, where the likelihood goes flat while the
    steps stay long.
    """
    gradient, saved, step = work.vectors[0], work.vectors[1], work.vectors[2]
    slope = 0.0
    for k in range(len(out)):
        slope += gradient[k] * step[k]
        saved[k] = gradient[k]
    if ascent > 0.0 and slope < -0.9 * ascent:  # far past the top: take half of it back
        for k in range(len(out)):
            step[k] /= 2
            out[k] -= step[k]
        return UNFINISHED, ascent / 2
    rank = solve(work.hessian, gradient, step)
    decrement = steepness = longest = largest = 0.0
    for k in range(len(out)):
        decrement, steepness = decrement + saved[k] * step[k], steepness + abs(saved[k])
        longest, largest = max(longest, abs(step[k])), max(largest, abs(out[k]))
    if not abs(decrement) < np.inf:
        return DIVERGED, 0.0
    done = abs(decrement) <= tolerance
    if done and longest > 0.05:
        return SEPARATED if steepness <= 1000 * tolerance else DIVERGED, 0.0
    shrink = min(1.0, (4.0 + largest) / longest)
    for k in range(len(out)):
        step[k] *= shrink
        out[k] += step[k]
    if done:
        return CONVERGED if rank == len(out) else SINGULAR, 0.0
    return UNFINISHED, decrement * shrink


@helper
def fit_logistic(x: Floats, y: Floats, weights: Floats, work: Workspace, out: Floats) -> int:
    """Fit y (n,) on an intercept and standardised x (P, >= n), starting from `out` (P + 1,).

    Returns a status.
    """
    tolerance, ascent = DECREMENT * abs(total(weights[: len(y)])), 0.0
    for _ in range(MAX_STEPS):
        derivatives(x, y, weights, out, work)
        status, ascent = newton_step(work, tolerance, ascent, out, solve_symmetric)
        if status != UNFINISHED:
            return status
    return DIVERGED
