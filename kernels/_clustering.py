"""How far the rows of one cluster respond, or enter a second phase, together."""

import math

import numpy as np

from ._jit import Flags2, Floats2, Ints2, Kernel, of_sample

SURE = 4.0  # standard errors by which the pairs must differ from independent ones


@Kernel
def shares(
    unit: Ints2, n_units: int, is_in: Flags2, chance: Floats2, counts: Flags2, out: Floats2
) -> bool:
    """Each sample's share in all its rows (S, n), or 0 unless it is clear. Returns whether any is.

    Over the pairs of rows in a unit, the products of their residuals add to `together`. They would
    add to `most` if units responded whole, and have the variance 2 * `noise` if rows did alone.
    """
    earlier, is_any = np.empty((n_units, 3)), False  # each unit's sums over its rows so far
    for s in range(len(out)):
        units, is_counted = unit[of_sample(unit, s)], counts[of_sample(counts, s)]
        responded, chances = is_in[of_sample(is_in, s)], chance[of_sample(chance, s)]
        together = most = noise = 0.0
        earlier.fill(0.0)
        for i in range(len(units)):
            if not is_counted[i]:
                continue
            j, p = units[i], chances[i] if responded[i] and chances[i] > 0 else 1.0
            odds = max(1 / p - 1, 0.0)
            residual, variance = odds if responded[i] else -1.0, odds / p
            together += 2 * residual * earlier[j, 0]
            most += 2 * math.sqrt(variance) * earlier[j, 1]
            noise += 2 * variance * earlier[j, 2]
            earlier[j, 0] += residual
            earlier[j, 1] += math.sqrt(variance)
            earlier[j, 2] += variance
        is_clear = together > SURE * math.sqrt(2 * noise) and most > 0
        out[s].fill(min(together / most, 1.0) if is_clear else 0.0)
        is_any |= is_clear
    return is_any
