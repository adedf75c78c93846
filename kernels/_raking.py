"""Raking by proportional fitting, with replicates side by side in lanes."""

import math

import numpy as np

from ._jit import (
    Flags,
    Flags2,
    Floats,
    Floats2,
    Floats3,
    Ints,
    Ints1,
    Ints2,
    helper,
    in_parallel,
    of_sample,
    span,
)
from ._lanes import LANES, lanes_of, load, store

CONVERGED = 1e-13  # the largest relative gap to a total
MAX_SWEEPS = 60


@in_parallel("out", 0, 2)
def proportional_factors(
    first: int,
    last: int,
    weights: Floats3,
    index: Ints2,
    bounds: Ints1,
    targets: Floats3,
    start: Floats2,
    out: Floats3,
    out_point: Floats3,
    out_unsolved: Flags2,
) -> None:
    """Factors (S, C, B) that bring cell weights (S, C, B) to the margins `targets` (P, S, B).

    `index` (C, margins) holds each cell's levels, and `bounds` cuts the levels into margins.
    `start` (S, P) has the logarithms of the levels' factors; if `out_point` (S, B, P) is not empty,
    it receives them. A replicate that does not settle is flagged (S, B). Task: (s, b).
    """
    size, n_margins = len(targets), index.shape[1]
    mass, gap, is_moving = np.empty(len(index) * LANES), np.empty(LANES), np.empty(LANES, np.bool_)
    factor, goal, ratio = np.empty(size * LANES), np.empty(size * LANES), np.empty(size * LANES)
    while first < last:
        s, b = divmod(first, out.shape[2])
        width = min(LANES, out.shape[2] - b, last - first)
        first += width
        for k in range(size):
            level, wanted = math.exp(start[s, k]), targets[k, min(s, targets.shape[1] - 1)]
            for lane in range(LANES):
                factor[k * LANES + lane] = level
                goal[k * LANES + lane] = wanted[min(b + lane, len(wanted) - 1)]
        for c in range(len(index)):
            cell = load(weights[of_sample(weights, s), c], b, b + width)
            for m in range(n_margins):
                cell = cell * load(factor, index[c, m] * LANES, len(factor))
            store(mass, c * LANES, len(mass), cell)
        for lane in range(LANES):
            is_moving[lane] = lane < width
        ratio.fill(1.0)
        for _ in range(MAX_SWEEPS):
            gap.fill(0.0)
            for m in range(n_margins):
                _sum_margin(index, m, bounds, mass, ratio)
                _fit_margin(bounds[m], bounds[m + 1], goal, is_moving, ratio, factor, gap)
            for lane in range(width):  # one that has stopped is left alone: its bits are its own
                if is_moving[lane]:
                    out_unsolved[s, b + lane] = not gap[lane] < CONVERGED
                    is_moving[lane] = CONVERGED <= gap[lane] < np.inf
            if not is_moving.any():
                break
        for c in range(len(index)):
            cell = lanes_of(1.0)
            for m in range(n_margins):
                cell = cell * load(factor, index[c, m] * LANES, len(factor))
            store(out[s, c], b, b + width, cell)
        for k in range(out_point.shape[2]):
            for lane in range(width):
                out_point[s, b + lane, k] = math.log(factor[k * LANES + lane])


@helper
def _sum_margin(index: Ints, m: int, bounds: Ints, mass: Floats, ratio: Floats) -> None:
    """Apply the last margin's ratios to the cells, and put this one's sums in place of its own."""
    previous = (m or index.shape[1]) - 1
    for i in span(bounds[m] * LANES, bounds[m + 1] * LANES):
        ratio[i] = 0.0
    for c in range(len(index)):
        i, j, k = c * LANES, index[c, previous] * LANES, index[c, m] * LANES
        cell = load(mass, i, i + LANES) * load(ratio, j, j + LANES)
        store(mass, i, i + LANES, cell)
        store(ratio, k, k + LANES, load(ratio, k, k + LANES) + cell)


@helper
def _fit_margin(
    first: int,
    last: int,
    goal: Floats,
    is_moving: Flags,
    ratio: Floats,
    factor: Floats,
    gap: Floats,
) -> None:
    for k in span(first, last):
        for lane in span(0, LANES):
            i = k * np.uint64(LANES) + lane
            change = goal[i] / ratio[i] if is_moving[lane] & (goal[i] != ratio[i]) else 1.0
            gap[lane] = max(gap[lane], abs(change - 1.0) if change > 0.0 else np.inf)
            ratio[i] = change
            factor[i] *= change
