"""Quantiles under counted weights, by a walk along the sorted rows from a pivot near the answer.

Only the rows between the pivot and a replicate's quantile are weighed. No weight may be negative.
"""

from typing import NamedTuple

import numpy as np

from ._jit import (
    Counts,
    Counts3,
    Floats2,
    Floats3,
    Floats4,
    Ints2,
    fused,
    in_parallel,
)


class Path(NamedTuple):
    """Each group's sorted rows (S, m), which weigh offset + slope * the count of their unit."""

    y: Floats2
    unit: Ints2
    offset: Floats2
    slope: Floats2
    bounds: Ints2  # (S, G + 1)
    pivot: Ints2  # (S, G) the row at which each walk starts


@fused
def _walk(path: Path, s: int, g: int, counts: Counts, excess: float) -> float:
    """`excess` is the weight before the pivot, less the target."""
    unit, offset, slope = path.unit[s], path.offset[s], path.slope[s]
    i, one = np.uint64(path.pivot[s, g]), np.uint64(1)
    start, stop = np.uint64(path.bounds[s, g]), np.uint64(path.bounds[s, g + 1])
    if excess < 0.0:
        while i < stop:
            excess += offset[i] + slope[i] * counts[np.uint64(unit[i])]
            if excess >= 0.0:
                return path.y[s, i]
            i += one
    else:
        while i > start:
            i -= one
            excess -= offset[i] + slope[i] * counts[np.uint64(unit[i])]
            if excess < 0.0:
                return path.y[s, i]
    return np.inf


@in_parallel("out", 0, 2)
def walk(
    first: int, last: int, path: Path, counts: Counts3, totals: Floats4, p: float, out: Floats3
) -> None:
    """The least y (S, G, B) whose cumulated weight reaches p; infinity off the path. Task: (s, b).

    `totals` (2, S, G, B) weigh each group and its rows before the pivot. An empty group gives NaN.
    """
    for task in range(first, last):
        s, b = divmod(task, out.shape[2])
        for g in range(out.shape[1]):
            total, before = totals[0, s, g, b], totals[1, s, g, b]
            is_weighed = total > 0.0
            out[s, g, b] = (
                _walk(path, s, g, counts[s, b], before - p * total) if is_weighed else np.nan
            )
