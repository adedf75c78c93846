"""Running sums that turn replicates into variances, and sums over pairs in one pass."""

import numpy as np
from numba import njit, prange

from ._jit import OPTIONS, Floats, Ints, Kernel, of_sample, share, span, worker


@Kernel
@njit(parallel=True, **OPTIONS)
def tally_replicates(
    values: Floats, estimate: Floats, coefficients: Floats, n_parts: int, out: Floats
) -> None:
    """Add a block of replicates (M, B) to `out` (M, 5), leaving out the undefined ones. Task: m.

    With d the deviation from `estimate` (M,), the sums are of 1, d, c, c * d and c * d**2. They run
    in replicate order, so they do not depend on how the replicates were cut into blocks.
    """
    for part in prange(n_parts):
        first, last = share(part, n_parts, len(out))
        _tally_replicates(first, last, values, estimate, coefficients, out)


@worker
def _tally_replicates(
    first: int, last: int, values: Floats, estimate: Floats, coefficients: Floats, out: Floats
) -> None:
    for m in range(first, last):
        count, plain, mass, linear, squares = out[m, 0], out[m, 1], out[m, 2], out[m, 3], out[m, 4]
        for b in span(0, len(coefficients)):
            deviation = values[m, b] - estimate[m]
            if abs(deviation) < np.inf and coefficients[b] > 0.0:
                count += 1.0
                plain += deviation
                mass += coefficients[b]
                linear += coefficients[b] * deviation
                squares += coefficients[b] * deviation * deviation
        out[m, 0], out[m, 1], out[m, 2], out[m, 3], out[m, 4] = count, plain, mass, linear, squares


@Kernel
@njit(parallel=True, **OPTIONS)
def pair_sums(
    y: Floats,
    mean: Floats,
    variance: Floats,
    weights: Floats,
    base: Floats,
    group: Ints,
    n_parts: int,
    out: Floats,
) -> None:
    """Weighted sums of 1, v, u, u*v and u*u over the pairs inside each group: `out` (5, S, G, B).

    v = (y_i - y_j)**2 and u = (mean_i - mean_j)**2 + variance_i + variance_j. `y`, `base` and
    `group` are (S, n), the others (S, B, n). A pair weighs weights_i * weights_j; a row pairs with
    its own bootstrap copies, but not with itself, whose weight is `base`. Task: (s, b).
    """
    for part in prange(n_parts):
        first, last = share(part, n_parts, out.shape[1] * out.shape[3])
        _pair_sums(first, last, y, mean, variance, weights, base, group, out)


@worker
def _pair_sums(
    first: int,
    last: int,
    y: Floats,
    mean: Floats,
    variance: Floats,
    weights: Floats,
    base: Floats,
    group: Ints,
    out: Floats,
) -> None:
    centres, sums = np.empty((out.shape[2], 3)), np.empty((out.shape[2], 9))
    for task in range(first, last):
        s, b = divmod(task, out.shape[3])
        ys, groups, own = y[of_sample(y, s)], group[of_sample(group, s)], base[of_sample(base, s)]
        centres.fill(0.0)
        sums.fill(0.0)
        for i in span(0, weights.shape[2]):
            g, w = groups[i], weights[s, b, i]
            if g >= 0:
                centres[g, 0] += w
                centres[g, 1] += w * ys[i]
                centres[g, 2] += w * mean[s, b, i]
        for i in span(0, weights.shape[2]):
            g, w, a = groups[i], weights[s, b, i], variance[s, b, i]
            if g < 0 or centres[g, 0] == 0.0:
                continue
            z = ys[i] - centres[g, 1] / centres[g, 0]
            m = mean[s, b, i] - centres[g, 2] / centres[g, 0]
            k = m * m + a
            sums[g, 0] += w * own[i]
            sums[g, 1] += w * own[i] * a
            sums[g, 2] += w * own[i] * a * a
            sums[g, 3] += w * z * z
            sums[g, 4] += w * m * m
            sums[g, 5] += w * m * z
            sums[g, 6] += w * k
            sums[g, 7] += w * k * z * z
            sums[g, 8] += w * k * k
        for g in range(out.shape[2]):
            mass, zz, mm, mz, k = centres[g, 0], sums[g, 3], sums[g, 4], sums[g, 5], sums[g, 6]
            out[0, s, g, b] = (mass * mass - sums[g, 0]) / 2
            out[1, s, g, b] = mass * zz
            out[2, s, g, b] = mass * k - sums[g, 1]
            out[3, s, g, b] = mass * sums[g, 7] + k * zz + 2 * mz * mz
            out[4, s, g, b] = mass * sums[g, 8] + k * k + 2 * mm * mm - 2 * sums[g, 2]
