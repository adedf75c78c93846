"""How the rescaled bootstrap draws a stage of unequal probabilities, and scales its counts."""

from typing import NamedTuple

import numpy as np

from ._jit import Flags2, Floats2, Ints2, Kernel, of_sample
from ._stages import PAIR, SIGNS

MOST_EXPECTED = 64  # draws of one unit, so that its count fits in a byte


class Deville(NamedTuple):
    """A stage's term of the variance, in the letters of `StageVariance`."""

    bounds: Ints2  # (S, H + 1)
    c: Floats2  # (S, U) 0 for a unit that adds nothing
    q: Floats2  # (S, U)
    total: Floats2  # (S, H) of c
    denominator: Floats2  # (S, H) D
    is_uncentred: Flags2  # (S, H)


@Kernel
def unequal_factors(
    term: Deville, step: Floats2, out_draws: Ints2, out_offset: Floats2, out_slope: Floats2
) -> None:
    """Each stratum's draws (S, H), and each unit's factor offset + slope * count (S, U).

    The factors' covariance is the term's, times the square of `step` (S, H). The draws and slopes
    arrive as zeros, and the offsets as ones.
    """
    for s in range(len(out_draws)):
        ends = term.bounds[of_sample(term.bounds, s)]
        c, q = term.c[of_sample(term.c, s)], term.q[of_sample(term.q, s)]
        for h in range(len(ends) - 1):
            n, largest = 0, 0.0
            for j in range(ends[h], ends[h + 1]):
                n += c[j] > 0
                largest = max(largest, c[j])
            if n == 0:
                continue
            total = term.total[of_sample(term.total, s), h]
            denominator = term.denominator[of_sample(term.denominator, s), h]
            most = min(total * denominator / largest**2 + 1e-9, MOST_EXPECTED * total / largest)
            m = min(n - 1, int(most))
            if term.is_uncentred[of_sample(term.is_uncentred, s), h]:
                m = SIGNS
            elif m == 0:
                m = PAIR
            out_draws[s, h] = m
            for j in range(ends[h], ends[h + 1]):
                if m == SIGNS:
                    move, expected = 2 * np.sqrt(c[j]), 0.5
                elif m == PAIR:
                    move, expected = np.sqrt(total / 2), 1.0
                else:
                    move, expected = np.sqrt(total / (denominator * m)), m * q[j]
                out_slope[s, j] = move * (c[j] > 0) * step[of_sample(step, s), h]
                out_offset[s, j] = max(1 - out_slope[s, j] * expected, 0.0)  # against rounding
