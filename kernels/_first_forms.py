"""The quadratic forms that a design's `order` or `joint` matrix gives its first stage."""

import numpy as np

from ._forms import Pairs
from ._jit import Flags2, Floats2, Floats3, Ints1, Ints2, Kernel, of_sample


@Kernel
def pair_neighbours(
    order: Ints2, is_listed: Flags2, count: Ints2, probability: Floats2, circular: bool, out: Pairs
) -> None:
    """Each listed unit (S, U) with the next in `order`. Each stratum has a `count` (S, H) of them.

    A unit that is alone in its stratum differs from zero. `out` (S, U) arrives as zeros.
    """
    units = np.empty(order.shape[1], np.int64)
    for s in range(len(out.load)):
        p, n_listed = probability[of_sample(probability, s)], 0
        for j in order[of_sample(order, s)]:
            if is_listed[of_sample(is_listed, s), j]:
                units[n_listed] = j
                n_listed += 1
        first = d = 0
        for n in count[of_sample(count, s)]:
            factor = 1.0 if n == 1 else 0.5 if circular else 0.5 * n / (n - 1)
            for k in range(n if circular or n == 1 else n - 1):
                left, right = units[first + k], units[first + k + 1 if k + 1 < n else first]
                out.left[s, d], out.right[s, d] = left, right if n > 1 else -1
                out.load[s, d] = np.sqrt((1 - (p[left] + p[right]) / 2) * factor)
                d += 1
            first += n


@Kernel
def joint_forms(
    joint: Floats2,
    index: Ints2,
    probability: Floats2,
    is_listed: Flags2,
    sample: Ints1,
    first_unit: Ints1,
    yates_grundy: bool,
    out: Floats3,
) -> bool:
    """The forms (strata, m, m) of strata of one size, each given by its sample and first unit.

    An entry is 1 - p_j * p_k / p_jk, where units have the places `index` (S, U) in `joint`. Yates
    and Grundy's form takes each row's sum from its diagonal, unless the unit is alone. `out`
    arrives as zeros, which stay for the units that are not listed. False if some p_jk is 0.
    """
    for h in range(len(out)):
        s, first, m = sample[h], first_unit[h], out.shape[1]
        place, p = (
            index[of_sample(index, s), first:],
            probability[of_sample(probability, s), first:],
        )
        listed = is_listed[of_sample(is_listed, s), first:]
        for j in range(m):
            row_sum, n_listed = 0.0, 0
            for k in range(m):
                if listed[j] and listed[k]:
                    both = p[j] if j == k else joint[place[j], place[k]]
                    if not both > 0:
                        return False
                    out[h, j, k] = 1 - p[j] * p[k] / both
                    row_sum += out[h, j, k]
                    n_listed += 1
            if yates_grundy and n_listed > 1:
                out[h, j, j] -= row_sum
    return True
