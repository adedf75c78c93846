"""Running sums that turn replicates into variances, and sums over pairs in one pass."""

import numpy as np

from ._jit import (
    Flags2,
    Floats2,
    Floats3,
    Floats4,
    Ints2,
    Kernel,
    in_parallel,
    of_sample,
    span,
)
from ._totals import Entries


@in_parallel("estimate", 0, 1)
def tally_replicates(
    first: int, last: int, values: Floats3, estimate: Floats2, coefficients: Floats2, out: Floats3
) -> None:
    """Add a block of replicates (S, O, B) to `out` (5, S, O), if they are defined. Task: (s, o).

    With d the deviation from `estimate` and c the coefficient (S, B), the sums are of 1, d, c,
    c * d and c * d**2. They run in replicate order, so they do not depend on the blocks.
    """
    for task in range(first, last):
        s, o = divmod(task, estimate.shape[1])
        sums, by_replicate = out[:, s, o], coefficients[of_sample(coefficients, s)]
        count, plain, mass, linear, squares = sums[0], sums[1], sums[2], sums[3], sums[4]
        for b in span(0, len(by_replicate)):
            deviation = values[s, o, b] - estimate[s, o]
            if abs(deviation) < np.inf and by_replicate[b] > 0.0:
                count += 1.0
                plain += deviation
                mass += by_replicate[b]
                linear += by_replicate[b] * deviation
                squares += by_replicate[b] * deviation * deviation
        sums[0], sums[1], sums[2], sums[3], sums[4] = count, plain, mass, linear, squares


@Kernel
def domain_variances(
    units: Entries,
    bounds: Ints2,
    coefficient: Floats2,
    centre: Floats2,
    adjusted: Flags2,
    out: Floats2,
) -> None:
    """Add one stage's variance of each group's total to `out` (S, G), in time linear in the rows.

    `units` holds one column by unit, and `bounds` (S, H + 1) cuts them into strata. A unit adds
    its `coefficient` (S, U) times the square of its total about its stratum's sum of totals times
    `centre` (S, U) or, if that is `adjusted` (S, H), about the mean of all units.
    """
    n_groups = out.shape[1]
    overall, means, held = np.empty(n_groups), np.zeros(n_groups), np.zeros(n_groups)
    for s in range(len(out)):
        t = of_sample(units.key, s)
        offsets, group, totals = units.offsets[t], units.key[t], units.totals[0, s]
        ends, lonely = bounds[of_sample(bounds, s)], 0.0
        c, q = coefficient[of_sample(coefficient, s)], centre[of_sample(centre, s)]
        overall.fill(0.0)
        for e in range(offsets[ends[-1]]):
            overall[group[e]] += totals[e] / ends[-1]
        for h in range(len(ends) - 1):
            mass = 0.0
            for j in range(ends[h], ends[h + 1]):
                mass += c[j]
                for e in range(offsets[j], offsets[j + 1]):
                    means[group[e]] += q[j] * totals[e]
                    held[group[e]] += c[j]
            is_adjusted = adjusted[of_sample(adjusted, s), h]
            lonely += mass * is_adjusted
            for j in range(ends[h], ends[h + 1]):
                for e in range(offsets[j], offsets[j + 1]):
                    if is_adjusted:
                        out[s, group[e]] += c[j] * totals[e] * (totals[e] - 2 * overall[group[e]])
                    else:
                        out[s, group[e]] += c[j] * (totals[e] - means[group[e]]) ** 2
            for e in range(offsets[ends[h]], offsets[ends[h + 1]]):
                if not is_adjusted:  # the units that a group misses have a total of zero
                    out[s, group[e]] += (mass - held[group[e]]) * means[group[e]] ** 2
                means[group[e]] = held[group[e]] = 0.0
        for g in range(n_groups):
            out[s, g] += lonely * overall[g] ** 2


@in_parallel("out", 1, 3)
def pair_sums(
    first: int,
    last: int,
    y: Floats2,
    mean: Floats3,
    variance: Floats3,
    weights: Floats3,
    base: Floats2,
    group: Ints2,
    out: Floats4,
) -> None:
    """Weighted sums of 1, v, u, u*v and u*u over the pairs inside each group: `out` (5, S, G, B).

    v = (y_i - y_j)**2 and u = (mean_i - mean_j)**2 + variance_i + variance_j. `y`, `base` and
    `group` are (S, n), the others (S, B, n). A pair weighs weights_i * weights_j; a row pairs with
    its own bootstrap copies, but not with itself, whose weight is `base`. Task: (s, b).
    """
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
