"""One total or ratio of totals and all its replicates, in a single call."""

from typing import NamedTuple

import numpy as np

from ._jit import Floats, Floats1, Floats2, Ints1, Kernel, reduction, span
from ._lanes import short_dot


class Replicates(NamedTuple):
    """Of U PSUs: a table of multipliers, or else one deletion for each replicate."""

    unit: Ints1  # (n,) of each row
    runs: Ints1  # (U + 1,) where the PSUs start, or empty if their rows are not together
    bounds: Ints1  # (H + 1,) of the strata's PSUs
    moves: Floats2  # (K, U) the multipliers less 1, or empty
    deleted: Ints1  # (K,), whose stratum's others make up for it
    stratum: Ints1  # (K,)
    coefficients: Floats1  # (K,)
    about_mean: bool


@reduction
def _sums(w: Floats, y: Floats, x: Floats, start: int, stop: int) -> tuple[float, float, float]:
    """Of w * y, w * x and w * y**2. An empty x is a column of ones."""
    above = below = squares = 0.0
    if len(x):
        for i in span(start, stop):
            above, below = above + w[i] * y[i], below + w[i] * x[i]
    else:
        for i in span(start, stop):
            above, below, squares = above + w[i] * y[i], below + w[i], squares + w[i] * y[i] * y[i]
    return above, below, squares


@Kernel
def ratio_replicates(
    given: Replicates, w: Floats1, y: Floats1, x: Floats1, is_ratio: bool, out: Floats1
) -> tuple[float, float, float, float]:
    """`out` (K,) takes the deviations. Returns the variance, and the three `_sums` of all rows."""
    n_units = given.bounds[-1]
    totals, squares = np.zeros((2, n_units)), 0.0
    above, below = totals[0], totals[1]
    for j in range(len(given.runs) - 1):
        above[j], below[j], own = _sums(w, y, x, given.runs[j], given.runs[j + 1])
        squares += own
    for i in span(0, 0 if len(given.runs) else len(w)):
        above[given.unit[i]] += w[i] * y[i]
        below[given.unit[i]] += w[i] * x[i] if len(x) else w[i]
        squares += w[i] * y[i] * y[i]
    top, bottom = above.sum(), below.sum()
    for j in range(n_units if is_ratio else 0):
        above[j] -= top / bottom * below[j]
    by_stratum = np.zeros((2, len(given.bounds) - 1))
    for h in range(by_stratum.shape[1]):
        for j in span(given.bounds[h], given.bounds[h + 1]):
            by_stratum[0, h] += above[j]
            by_stratum[1, h] += below[j]
    for k in range(len(out)):
        if len(given.moves):
            moved, gained = short_dot(given.moves[k], above), short_dot(given.moves[k], below)
        else:
            j, h = given.deleted[k], given.stratum[k]
            n = given.bounds[h + 1] - given.bounds[h]
            moved = (by_stratum[0, h] - n * above[j]) / (n - 1)
            gained = (by_stratum[1, h] - n * below[j]) / (n - 1)
        left = bottom + gained if is_ratio else 1.0
        out[k] = moved / left if not is_ratio or left / bottom > 1e-3 else np.nan
    centre, variance = out.sum() / len(out) if given.about_mean else 0.0, 0.0
    for k in range(len(out)):
        variance += given.coefficients[k] * (out[k] - centre) ** 2
    return variance, top, bottom, squares
