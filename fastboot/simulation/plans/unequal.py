"""Samples without replacement, with probabilities proportional to size.

Units lie end to end, group by group, between each sample's `bounds` (S, G + 1). The groups are the
strata of a frame, or the cells of a first phase.
"""

from typing import NamedTuple

import numpy as np

from fastboot.arrays import Floats, Ints, Words
from fastboot.kernels import _unequal

FIXED_SIZE = {
    "sampford": _unequal.SAMPFORD,
    "systematic": _unequal.SYSTEMATIC,
    "random_systematic": _unequal.RANDOM_SYSTEMATIC,
    "pivotal": _unequal.PIVOTAL,
}
DRAWS = (*FIXED_SIZE, "poisson")

# Cells in Sampford's tables, beyond which rejection is cheaper: if they serve every run, or one.
SHARED_TABLES, OWN_TABLES = 2**23, 2**13


class Drawn(NamedTuple):
    positions: Ints  # (S, most drawn), rising; padding repeats the last, or is 0 if there is none
    counts: Ints  # (S, G) drawn from each group
    probability: Floats  # (S, N) of every unit, drawn or not; 1 beyond the last group


def proportional(
    draw: str, keys: Words, size: Floats, bounds: Ints, take: Ints, is_fixed: bool = False
) -> Drawn:
    """For each key, `take` (S, G) units of each group, by one of `DRAWS`; "poisson" on average.

    Sizes (S, N) must be positive. A group with too few units is taken whole. `is_fixed` says that
    every run of the study has these same sizes: a run's draw must not depend on its batch.
    """
    take = np.minimum(take, np.diff(bounds))
    probability = np.empty((max(len(size), len(take)), size.shape[1]))
    _unequal.inclusion_probabilities(size, bounds, take, probability)
    width = int(take.sum(axis=1).max())
    if draw in FIXED_SIZE:
        out = np.empty((len(keys), max(width, 1)), np.int64)
        room = SHARED_TABLES if is_fixed else OWN_TABLES
        _unequal.fixed_size(FIXED_SIZE[draw], keys, probability, bounds, take, room, out)
        return Drawn(out, take, probability)
    counts = np.empty((len(keys), take.shape[1]), np.int64)
    while True:
        out = np.empty((len(keys), width + 5 * int(width**0.5) + 1), np.int64)
        _unequal.poisson(keys, probability, bounds, out, counts)
        width = int(counts.sum(axis=1).max())
        if width < out.shape[1]:
            return Drawn(out[:, : max(width, 1)], counts, probability)
