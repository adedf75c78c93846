"""One total or ratio of totals: a pass over the rows, and then all its replicates."""

from typing import NamedTuple

import numpy as np

from ._jit import Counts, Counts2, Floats, Floats1, Floats2, Ints1, Kernel, fused, reduction, span
from ._lanes import LANES, add_up, lanes_of, load, total

Sums = tuple[float, float, float, float]  # of w * y, w * x, w * y**2 and w


class Replicates(NamedTuple):
    """Of U PSUs: multipliers offset + slope * count, or else one deletion for each replicate."""

    counts: Counts2  # (K, at least U), or empty
    offset: Floats1  # (U,)
    slope: Floats1  # (U,)
    deleted: Ints1  # (K,), whose stratum's others make up for it
    stratum: Ints1  # (K,)
    bounds: Ints1  # (H + 1,) of the strata's PSUs
    coefficients: Floats1  # (K,)
    about_mean: bool


@fused
def _sums(w: Floats, y: Floats, x: Floats, start: int, stop: int) -> tuple[float, float]:
    above = below = lanes_of(0.0)
    for i in range(start, stop, LANES):
        weights = load(w, i, stop)
        above += weights * load(y, i, stop)
        below += weights * load(x, i, stop) if len(x) else weights
    return add_up(above), add_up(below)


@reduction
def _moments(w: Floats, y: Floats) -> tuple[float, float]:
    squares = mass = 0.0
    for i in span(0, len(w)):
        squares, mass = squares + w[i] * y[i] * y[i], mass + w[i]
    return squares, mass


@Kernel
def psu_totals(unit: Ints1, runs: Ints1, w: Floats1, y: Floats1, x: Floats1, out: Floats2) -> Sums:
    """`out` (2, U) arrives as zeros, and takes the totals of y and x. An empty x is all ones.

    `runs` (U + 1,) are where the PSUs start, or empty if their rows are not together.
    """
    above, below = out[0], out[1]
    for j in range(len(runs) - 1):
        above[j], below[j] = _sums(w, y, x, runs[j], runs[j + 1])
    for i in span(0, 0 if len(runs) else len(w)):
        above[np.uint64(unit[i])] += w[i] * y[i]
        below[np.uint64(unit[i])] += w[i] * x[i] if len(x) else w[i]
    top, bottom = total(above), total(below)
    squares, mass = (np.nan, total(w)) if len(x) else _moments(w, y)
    return top, bottom, squares, mass


@reduction
def _counted(counts: Counts, above: Floats, below: Floats) -> tuple[float, float]:
    moved = gained = 0.0
    for j in span(0, len(above)):
        count = np.float64(np.int32(counts[j]))
        moved, gained = moved + count * above[j], gained + count * below[j]
    return moved, gained


@Kernel
def ratio_replicates(
    given: Replicates, totals: Floats2, ratio: float, bottom: float, out: Floats1
) -> float:
    """`out` (K,) takes the deviations; returns the variance. For a total, `bottom` is 0."""
    scratch, is_counted = np.empty(totals.shape), len(given.counts) > 0
    above, below = scratch[0], scratch[1]
    sums, fixed_above, fixed_below = np.zeros((2, len(given.bounds) - 1)), 0.0, 0.0
    for h in range(sums.shape[1]):
        for j in span(given.bounds[h], given.bounds[h + 1]):
            above[j], below[j] = totals[0, j] - ratio * totals[1, j], totals[1, j]
            sums[0, h] += above[j]
            sums[1, h] += below[j]
    for j in range(len(above) * is_counted):
        fixed_above += (given.offset[j] - 1) * above[j]
        fixed_below += (given.offset[j] - 1) * below[j]
        above[j], below[j] = given.slope[j] * above[j], given.slope[j] * below[j]
    centre = variance = 0.0
    for k in range(len(out)):
        if is_counted:
            moved, gained = _counted(given.counts[k], above, below)
            moved, gained = fixed_above + moved, fixed_below + gained
        else:
            j, h = given.deleted[k], given.stratum[k]
            n = given.bounds[h + 1] - given.bounds[h]
            moved = (sums[0, h] - n * above[j]) / (n - 1)
            gained = (sums[1, h] - n * below[j]) / (n - 1)
        if bottom != 0.0:
            moved = moved / (bottom + gained) if gained / bottom > -0.999 else np.nan
        out[k] = moved
        centre += given.about_mean * moved / len(out)
    for k in range(len(out)):
        variance += given.coefficients[k] * (out[k] - centre) ** 2
    return variance
