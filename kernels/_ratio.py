"""One total or ratio of totals: a pass over the rows, and then all its replicates."""

from typing import NamedTuple

import numpy as np

from ._jit import Counts, Counts2, Floats, Floats1, Floats2, Ints1, Kernel, fused, reduction, span
from ._lanes import total

Sums = tuple[float, float, float, float]  # of w * y, w * x, w * y**2 and w


class Replicates(NamedTuple):
    """Of U PSUs: multipliers offset + slope * count, or else one deletion for each replicate."""

    counts: Counts2  # (K, at least U), or empty
    offset: Floats1  # (U,), or empty
    slope: Floats1  # (U,), or empty
    size: Ints1  # (H,) PSUs of each stratum
    peers: Floats1  # (H,) the multiplier of a deleted PSU's peers; 0 where none is deleted
    coefficients: Floats1  # (K,)
    about_mean: bool


@reduction
def _sums(w: Floats, y: Floats, x: Floats, start: int, stop: int) -> Sums:
    above = below = squares = mass = 0.0
    for i in span(start, stop if len(x) else start):
        above, below, mass = above + w[i] * y[i], below + w[i] * x[i], mass + w[i]
    for i in span(start, start if len(x) else stop):
        above, squares, mass = above + w[i] * y[i], squares + w[i] * y[i] * y[i], mass + w[i]
    return above, below if len(x) else mass, squares, mass


@Kernel
def psu_totals(unit: Ints1, runs: Ints1, w: Floats1, y: Floats1, x: Floats1, out: Floats2) -> Sums:
    """`out` (2, U) arrives as zeros, and takes the totals of y and x. An empty x is all ones.

    `runs` (U + 1,) are where the PSUs start, or empty if their rows are not together.
    """
    above, below = out[0], out[1]
    squares = mass = 0.0
    for j in range(len(runs) - 1):
        above[j], below[j], more, weight = _sums(w, y, x, runs[j], runs[j + 1])
        squares, mass = squares + more, mass + weight
    for i in span(0, 0 if len(runs) else len(w)):
        above[np.uint64(unit[i])] += w[i] * y[i]
        below[np.uint64(unit[i])] += w[i] * x[i] if len(x) else w[i]
        squares, mass = squares + w[i] * y[i] * y[i], mass + w[i]
    return total(above), total(below), squares, mass


@reduction
def _counted(counts: Counts, above: Floats, below: Floats) -> tuple[float, float]:
    moved = gained = 0.0
    for j in span(0, len(above)):
        count = np.float64(np.int32(counts[j]))
        moved, gained = moved + count * above[j], gained + count * below[j]
    return moved, gained


@fused
def _deviation(moved: float, gained: float, bottom: float) -> float:
    if bottom == 0.0:
        return moved
    return moved / (bottom + gained) if abs(bottom + gained) > 1e-3 * abs(bottom) else np.nan


@Kernel
def ratio_replicates(
    given: Replicates, totals: Floats2, ratio: float, bottom: float, out: Floats1
) -> float:
    """`out` (K,) takes the deviations; returns the variance. For a total, `bottom` is 0."""
    scratch = np.empty(totals.shape)
    above, below, fixed_above, fixed_below = scratch[0], scratch[1], 0.0, 0.0
    for j in span(0, len(above)):
        above[j], below[j] = totals[0, j] - ratio * totals[1, j], totals[1, j]
    for j in span(0, len(given.offset)):
        fixed_above += (given.offset[j] - 1) * above[j]
        fixed_below += (given.offset[j] - 1) * below[j]
        above[j], below[j] = given.slope[j] * above[j], given.slope[j] * below[j]
    for k in range(len(given.counts)):
        moved, gained = _counted(given.counts[k], above, below)
        out[k] = _deviation(fixed_above + moved, fixed_below + gained, bottom)
    first = n_done = 0
    for h in range(len(given.peers)):
        peers, n = given.peers[h], given.size[h]
        own, mass, found = above[first : first + n], below[first : first + n], out[n_done:]
        moved, gained = (peers - 1) * total(own), (peers - 1) * total(mass)
        for j in span(0, n if peers else 0):
            found[j] = _deviation(moved - peers * own[j], gained - peers * mass[j], bottom)
        first, n_done = first + n, n_done + (n if peers else 0)
    centre, variance = total(out) / len(out) if given.about_mean else 0.0, 0.0
    for k in span(0, len(out)):
        variance += given.coefficients[k] * (out[k] - centre) ** 2
    return variance
