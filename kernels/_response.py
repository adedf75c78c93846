"""Who responds, or enters a second phase: its random part, and the fit of its propensity."""

from typing import NamedTuple

import numpy as np

from ._jit import (
    Floats,
    Floats2,
    Floats3,
    Ints2,
    Words1,
    fused,
    helper,
    in_parallel,
    of_sample,
    span,
)
from ._lanes import total
from ._linalg import solve_symmetric
from ._logistic import (
    CHUNK,
    DECREMENT,
    DIVERGED,
    MAX_STEPS,
    SEPARATED,
    UNFINISHED,
    Workspace,
    derivatives,
    newton_step,
    predict_probabilities,
)
from ._random import word

HOPELESS = 1e-4  # a propensity below this, in a fit that has not settled, is on its way to 0


@in_parallel("out", 0, 1)
def jitter_weights(
    first: int,
    last: int,
    keys: Words1,
    start: int,
    rows: Ints2,
    step: Floats2,
    weights: Floats3,
    out: Floats3,
) -> None:
    """Weights (S, B, rows) times 1 + step * a sign that is random by row. Task: (s, b)."""
    for task in range(first, last):
        s, b = divmod(task, out.shape[1])
        key, row, steps = (
            word(keys[s], start + b),
            rows[of_sample(rows, s)],
            step[of_sample(step, s)],
        )
        before, after = weights[s, b], out[s, b]
        for i in span(0, len(after)):
            is_up = np.int64(word(key, row[i])) < 0
            after[i] = before[i] * (1.0 + (steps[i] if is_up else -steps[i]))


class Classes(NamedTuple):
    order: Ints2  # (S, n) the rows, class by class
    bounds: Ints2  # (S, C + 1)


@helper
def _solve_with_intercepts(hessian: Floats, right: Floats, out: Floats) -> int:
    """Row c of `hessian` (C + P, 1 + P) is a class's diagonal entry and its products with x.

    Each intercept is eliminated by itself, so the time is linear in the classes.
    """
    n_x = hessian.shape[1] - 1
    n_classes = len(right) - n_x
    for c in range(n_classes):
        for j in range(n_x if hessian[c, 0] > 0 else 0):
            multiple = hessian[c, 1 + j] / hessian[c, 0]
            right[n_classes + j] -= multiple * right[c]
            for k in range(j, n_x):
                hessian[n_classes + j, 1 + k] -= multiple * hessian[c, 1 + k]
    rank = solve_symmetric(hessian[n_classes:, 1:], right[n_classes:], out[n_classes:])
    for c in range(n_classes):
        for j in range(n_x):
            right[c] -= hessian[c, 1 + j] * out[n_classes + j]
        out[c] = right[c] / hessian[c, 0] if hessian[c, 0] > 0 else 0.0
        rank += hessian[c, 0] > 0
    return rank


@fused
def _of_class(fit: Floats, c: int, out: Floats) -> None:
    """Its intercept, and then the slopes."""
    out[0] = fit[c]
    for k in range(1, len(out)):
        out[k] = fit[len(fit) - len(out) + k]


@fused
def _add_class(own: Workspace, c: int, out: Workspace) -> None:
    shift = len(out.hessian) - len(own.hessian)
    for j in range(len(own.hessian)):
        row = shift + j if j else c
        out.vectors[0, row] += own.vectors[0, j]
        for k in range(j, len(own.hessian)):
            out.hessian[row, k] += own.hessian[j, k]


@in_parallel("out", 0, 1)
def fit_propensities(
    first: int,
    last: int,
    x: Floats2,
    classes: Classes,
    sampled: Floats3,
    answered: Floats3,
    start: Floats2,
    out: Floats3,
    out_coefficients: Floats3,
) -> None:
    """The logistic p (S, B, n) that solves sum((answered - sampled * p) * (class, x)) = 0.

    x (S, P * n) has a block (P, rows) for each class, and `start` (S, C + P) an intercept. A class
    in which everyone answered gets p = 1. Where some row has no chance, all get NaN. Task: (s, b).
    """
    n, n_classes = out.shape[2], classes.bounds.shape[1] - 1
    n_x, by_row = x.shape[1] // n, np.empty((3, n))
    weights, share_answered, fitted = by_row[0], by_row[1], by_row[2]
    own = Workspace(np.zeros((n_x + 1, n_x + 1)), np.zeros((3, n_x + 1)), np.zeros((3, CHUNK)))
    size, at, is_whole = n_classes + n_x, np.empty(n_x + 1), np.empty(n_classes, np.bool_)
    work = Workspace(np.zeros((size, n_x + 1)), np.zeros((3, size)), own.columns)
    for task in range(first, last):
        s, b = divmod(task, out.shape[1])
        order, fit = classes.order[of_sample(classes.order, s)], out_coefficients[s, b]
        bounds, columns = classes.bounds[of_sample(classes.bounds, s)], x[of_sample(x, s)]
        for c in range(n_classes):
            n_short = 0
            for i in span(bounds[c], bounds[c + 1]):
                row = np.uint64(order[i])
                weights[i] = weight = sampled[s, b, row]
                share_answered[i] = 0.0 if weight == 0.0 else answered[s, b, row] / weight
                n_short += answered[s, b, row] != weight
            is_whole[c] = n_short == 0
        for k in range(size):
            fit[k] = start[s, k]
        status, ascent, tolerance = UNFINISHED, 0.0, DECREMENT * abs(total(weights))
        for step in range(MAX_STEPS + 1):  # the last pass predicts
            is_last = status != UNFINISHED or step == MAX_STEPS
            work.hessian.fill(0.0)
            work.vectors[0].fill(0.0)
            for c in range(n_classes):
                low, high = bounds[c], bounds[c + 1]
                block = columns[n_x * low : n_x * high].reshape(n_x, high - low)
                _of_class(fit, c, at)
                if is_whole[c]:
                    fitted[low:high].fill(1.0)
                elif is_last:
                    predict_probabilities(block, at, weights[low:high], fitted[low:high])
                else:
                    derivatives(block, share_answered[low:high], weights[low:high], at, own)
                    _add_class(own, c, work)
            if is_last:
                break
            status, ascent = newton_step(work, tolerance, ascent, fit, _solve_with_intercepts)
        has_failed = status in (DIVERGED, UNFINISHED)
        for i in span(0, n if status == SEPARATED else 0):
            has_failed |= weights[i] != 0.0 and fitted[i] < HOPELESS
        for i in span(0, n):
            out[s, b, np.uint64(order[i])] = np.nan if has_failed else fitted[i]
