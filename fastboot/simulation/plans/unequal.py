"""Draws with probabilities in proportion to size, without replacement."""

from typing import Annotated, Any, NamedTuple

import numpy as np

from fastboot import checks
from fastboot.arrays import Floats, Ints, Words
from fastboot.kernels import _unequal

FIXED_SIZE = "sampford", "systematic", "random_systematic", "pivotal"
Draw = Annotated[str, checks.one_of([*FIXED_SIZE, "poisson"])]
# Cells in Sampford's tables, beyond which rejection is cheaper: if they serve every run, or one.
SHARED_TABLES, OWN_TABLES = 2**23, 2**13
IN_FRAME_ORDER = ("systematic", "pivotal")


class Drawn(NamedTuple):
    positions: Ints  # (S, most drawn), rising; padding repeats the last, or is 0 if there is none
    counts: Ints  # (S, G) drawn from each group


def inclusion_probabilities(size: Floats, bounds: Ints, take: Ints) -> Floats:
    """Of every unit (S, N), from its positive size; 1 beyond the last group."""
    out = np.empty((max(len(size), len(take), len(bounds)), size.shape[1]))
    return _unequal.inclusion_probabilities(size, bounds, np.minimum(take, np.diff(bounds)), out)


def uncertain_units(probability: Floats, bounds: Ints) -> _unequal.Uncertain:
    n_samples = max(len(probability), len(bounds))
    groups, units = (n_samples, bounds.shape[1] - 1), (n_samples, probability.shape[1])
    whole = np.empty(groups, np.int64), np.empty(units, np.int64)
    out = _unequal.Uncertain._make([*whole, *np.empty((3, *units)), np.empty(groups)])
    return _unequal.list_uncertain(probability, bounds, out)


def proportional(
    draw: str, keys: Words, probability: Floats, bounds: Ints, take: Ints, fixed: Any = None
) -> Drawn:
    """For each key, `take` (S, G) units of each group, by a `Draw`; "poisson" on average.

    A group with too few units is taken whole. `fixed` has the `uncertain_units`, if and only if
    every run of the study has these probabilities: a run's draw must not depend on its batch.
    """
    take = np.minimum(take, np.diff(bounds))
    width = int(take.sum(axis=1).max())
    if draw in FIXED_SIZE:
        out = np.empty((len(keys), max(width, 1)), np.int64)
        units = fixed or uncertain_units(probability, bounds)
        room = SHARED_TABLES if fixed else OWN_TABLES
        _unequal.fixed_size(getattr(_unequal, draw.upper()), keys, units, bounds, take, room, out)
        return Drawn(out, take)
    counts = np.empty((len(keys), take.shape[1]), np.int64)
    while True:
        out = np.empty((len(keys), width + 5 * int(width**0.5) + 1), np.int64)
        _unequal.poisson(keys, probability, bounds, out, counts)
        width = int(counts.sum(axis=1).max())
        if width < out.shape[1]:
            return Drawn(out[:, : max(width, 1)], counts)
