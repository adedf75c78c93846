"""A working model's fitted mean and variance for every row of the first phase."""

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
    reduction,
    span,
)


@in_parallel("out", 1, 2)
def linear_moments(
    first: int,
    last: int,
    columns: Floats3,
    moves: Floats4,
    cell: Ints2,
    coefficients: Floats3,
    y: Floats2,
    used: Floats2,
    weights: Floats3,
    out: Floats4,
) -> None:
    """Means and variances (2, S, B, n1) from `coefficients` (P or 1 + P, S, B). Task: (s, b).

    `columns` (S, P + 1, n1) is x, then what the variance is proportional to. The second phase
    comes first, with y, `used` (1 or 0) and `weights` (S, B, n). Outside it, the columns shift by
    the `moves` (P + 1, S, C, B) of each row's cell, if there are any.
    """
    n_slopes, n = columns.shape[1] - 1, weights.shape[2]
    has_intercept = len(coefficients) - n_slopes
    for task in range(first, last):
        s, b = divmod(task, out.shape[2])
        x, mean, variance = columns[of_sample(columns, s)], out[0, s, b], out[1, s, b]
        intercept, rank = coefficients[0, s, b] if has_intercept else 0.0, has_intercept
        for i in span(0, len(mean)):
            mean[i], variance[i] = intercept, x[n_slopes, i]
        for k in range(n_slopes):
            slope = coefficients[has_intercept + k, s, b]
            rank += slope != 0.0
            for i in span(0, len(mean)):
                mean[i] += slope * x[k, i]
            if len(moves):
                _move(slope, moves[k, s, :, b], cell[of_sample(cell, s), n:], mean[n:])
        if len(moves):
            _move(1.0, moves[n_slopes, s, :, b], cell[of_sample(cell, s), n:], variance[n:])
        n_used, mean_square = _residuals(
            y[of_sample(y, s)], used[of_sample(used, s)], weights[s, b], mean, variance
        )
        sigma2 = n_used / max(n_used - rank, 1.0) * mean_square
        for i in span(0, len(mean)):
            variance[i] = sigma2 * variance[i] if variance[i] >= 0.0 else np.nan


@helper
def _move(slope: float, by_cell: Floats, cell: Ints, out: Floats) -> None:
    for i in range(len(out)):
        out[i] += slope * by_cell[cell[i]]


@reduction
def _residuals(
    y: Floats, used: Floats, weights: Floats, mean: Floats, variance: Floats
) -> tuple[float, float]:
    """The count of rows used, and the weighted mean of their squared, standardised residuals."""
    count = size = squares = 0.0
    for i in range(len(weights)):
        weight = weights[i] * used[i]
        count, size = count + used[i], size + weight
        squares += weight * (y[i] - mean[i]) ** 2 / variance[i]
    return count, squares / size
