"""Quantiles as the smallest y whose cumulated weight reaches p, with no interpolation."""

import numpy as np
from numba import njit, prange

from ._jit import OPTIONS, Floats, Ints, Kernel, fused, helper, of_sample, share, span, worker

# Rounding must not decide a tie: the median of 1..6 is 3 whatever the common weight.
REACHED = 1.0 - 1e-10


@fused
def first_reaching(y: Floats, weights: Floats, needed: float) -> float:
    """The first of the sorted y whose cumulated weight reaches `needed`; infinity if none does."""
    cumulated = 0.0
    for i in range(len(y)):
        cumulated += weights[i]
        # Negative weights can take back what a tied value has reached.
        if cumulated >= needed and (i + 1 == len(y) or y[i + 1] != y[i]):
            return y[i]
    return np.inf


@helper
def _invert(y: Floats, weights: Floats, below: float, total: float, probability: float) -> float:
    target = probability * total * REACHED
    if not target > 0.0:
        return np.nan
    return np.inf if below >= target else first_reaching(y, weights, target - below)


@Kernel
@njit(parallel=True, **OPTIONS)
def invert_window(
    y: Floats,
    offsets: Ints,
    weights: Floats,
    below: Floats,
    total: Floats,
    probability: Floats,
    n_parts: int,
    out: Floats,
) -> None:
    """Quantiles (S, G, B) from a window of each group's rows, sorted by y and cut by `offsets`.

    `below` and `total` (S, G, B) are the weight under the window and in the whole group.
    Infinity marks a quantile outside the window, NaN an empty group. Task: (s, b).
    """
    for part in prange(n_parts):
        first, last = share(part, n_parts, out.shape[0] * out.shape[2])
        _invert_window(first, last, y, offsets, weights, below, total, probability, out)


@worker
def _invert_window(
    first: int,
    last: int,
    y: Floats,
    offsets: Ints,
    weights: Floats,
    below: Floats,
    total: Floats,
    probability: Floats,
    out: Floats,
) -> None:
    for task in range(first, last):
        s, b = divmod(task, out.shape[2])
        for g in range(out.shape[1]):
            start, stop = offsets[s, g], offsets[s, g + 1]
            out[s, g, b] = _invert(
                y[s, start:stop],
                weights[s, b, start:stop],
                below[s, g, b],
                total[s, g, b],
                probability[s, g],
            )


@Kernel
@njit(parallel=True, **OPTIONS)
def add_weight_up_to(
    y: Floats, group: Ints, weights: Floats, line: Floats, n_parts: int, out: Floats
) -> None:
    """Add to `out` (S, G, B) the weights of the sorted rows with y <= line (S, B). Task: (s, b)."""
    for part in prange(n_parts):
        first, last = share(part, n_parts, out.shape[0] * out.shape[2])
        _add_weight_up_to(first, last, y, group, weights, line, out)


@worker
def _add_weight_up_to(
    first: int, last: int, y: Floats, group: Ints, weights: Floats, line: Floats, out: Floats
) -> None:
    for task in range(first, last):
        s, b = divmod(task, out.shape[2])
        for i in range(y.shape[1]):
            if not y[s, i] <= line[s, b]:
                break
            out[s, group[s, i], b] += weights[s, b, i]


@Kernel
@njit(**OPTIONS)
def bin_rows(y: Floats, group: Ints, low: Floats, width: Floats, n_bins: int, out: Ints) -> None:
    """Each row's slot, group * n_bins + bin, in equal bins from low (S,); the end bins are open."""
    for s in range(len(out)):
        row, groups, per_unit = y[of_sample(y, s)], group[of_sample(group, s)], 1.0 / width[s]
        for i in span(0, len(row)):
            position = min(max((row[i] - low[s]) * per_unit, 0.0), n_bins - 1.0)
            out[s, i] = groups[i] * n_bins + np.int32(position) if groups[i] >= 0 else -1
