"""Who responds, or enters a second phase: its random part, and the fit of its propensity."""

import numpy as np

from ._jit import (
    Floats2,
    Floats3,
    Ints2,
    Words1,
    in_parallel,
    of_sample,
    span,
)
from ._logistic import (
    CHUNK,
    CONVERGED,
    DIVERGED,
    Workspace,
    fit_logistic,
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


@in_parallel("out", 0, 1)
def fit_propensities(
    first: int,
    last: int,
    x: Floats3,
    sampled: Floats3,
    answered: Floats3,
    start: Floats2,
    out: Floats3,
    out_coefficients: Floats3,
) -> None:
    """The logistic p (S, B, n) that solves sum((answered - sampled * p) * (1, x)) = 0.

    x is (S, P, n) and `start` (S, P + 1). Where some row has no chance, all get NaN. Task: (s, b).
    """
    size, share_answered = start.shape[1], np.empty(out.shape[2])
    work = Workspace(np.zeros((size, size)), np.zeros((3, size)), np.zeros((3, CHUNK)))
    for task in range(first, last):
        s, b = divmod(task, out.shape[1])
        columns, weights, fit = x[of_sample(x, s)], sampled[s, b], out_coefficients[s, b]
        for i in span(0, len(weights)):
            share_answered[i] = 0.0 if weights[i] == 0.0 else answered[s, b, i] / weights[i]
        for k in range(size):
            fit[k] = start[s, k]
        status = fit_logistic(columns, share_answered, weights, work, fit)
        predict_probabilities(columns, fit, weights, out[s, b])
        has_failed = status == DIVERGED
        if status != CONVERGED:  # where everyone responds, a propensity rightly goes to 1
            for i in span(0, len(weights)):
                has_failed |= weights[i] != 0.0 and out[s, b, i] < HOPELESS
        if has_failed:
            for i in span(0, len(weights)):
                out[s, b, i] = np.nan
