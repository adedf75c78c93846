"""Weights cut back to a cap, with the others scaled up to keep their sum."""

import numpy as np

from ._jit import (
    Floats,
    Floats2,
    Floats3,
    in_parallel,
    of_sample,
    reduction,
)

MAX_STEPS = 200


@in_parallel("out", 0, 1)
def trimmed_weights(
    first: int,
    last: int,
    weights: Floats3,
    design: Floats3,
    base: Floats2,
    cap: float,
    out: Floats3,
) -> None:
    """a * min(cap, rho * weights / a), with the multiplier a = `design` (S, B, n) / `base` (S, n).

    A replicate whose sum cannot be kept gets NaN. Task: (s, b).
    """
    for task in range(first, last):
        s, b = divmod(task, out.shape[1])
        row, drawn, full, most = weights[s, b], design[s, b], base[of_sample(base, s)], out[s, b]
        for i in range(len(row)):
            most[i] = cap * (drawn[i] / full[i] if full[i] != 0.0 else 1.0)
        rho, is_settled = 1.0, False
        for _ in range(MAX_STEPS):
            free, excess, size = _split(row, most, rho)
            is_settled = abs(excess - (rho - 1.0) * free) <= 1e-13 * size
            if is_settled or not free > 0.0:
                break
            rho = 1.0 + excess / free
        for i in range(len(row)):
            capped = most[i] if _is_over(rho * row[i], most[i]) else rho * row[i]
            most[i] = capped if is_settled else np.nan


@reduction
def _is_over(weight: float, most: float) -> bool:
    """A supplied replicate may have a negative multiplier, which turns the comparison round."""
    return ((most > 0.0) & (weight > most)) | ((most < 0.0) & (weight < most))


@reduction
def _split(weights: Floats, most: Floats, rho: float) -> tuple[float, float, float]:
    """The sum of the weights that stay under the cap, what the others lose, and the size of all."""
    free = excess = size = 0.0
    for i in range(len(weights)):
        is_over = _is_over(rho * weights[i], most[i])
        free += 0.0 if is_over else weights[i]
        excess += weights[i] - most[i] if is_over else 0.0
        size += abs(weights[i])
    return free, excess, size
