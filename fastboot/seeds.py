"""Seeds: from what a user passes as `rng` to the keys of independent streams."""

from typing import Any

import numpy as np

from fastboot import checks
from fastboot.arrays import Floats, Words
from fastboot.kernels import _random

Rng = int | np.random.Generator | np.random.SeedSequence | None

# The streams under a run's key, and under a method's seed. A depth is added to the last two.
FIRST_STAGE, SECOND_STAGE, RESPONSE, POPULATION, ADJUSTMENTS, METHODS = range(6)
OWN_DRAWS, DONORS, CELL_SIZES, CLASS_SIZES, SECOND_PHASE = 0, 1, 2, 3, 99
LAYERS, LATER_STAGES = 100, 1 << 16


def resolve_seed(rng: Any) -> int:
    """A seed below 2**64 that, passed as `rng`, repeats the result."""
    if rng is None or isinstance(rng, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(rng).integers(2**53))  # survives JSON and R
    seed = checks.integer("rng (the seed)", rng, 0)
    return seed if seed < 2**64 else resolve_seed(np.random.SeedSequence(seed))


def as_keys(seed: int) -> Words:
    return np.array([seed], dtype=np.uint64)


def derive(keys: Words, position: Any) -> Words:
    """The keys of the streams at `position` under `keys`. Both broadcast."""
    if isinstance(position, int) and keys.ndim == 1:  # the usual case, and 20 calls of NumPy
        _random.derive_keys(keys, position, out := np.empty(len(keys), np.uint64))
        return out
    return np.asarray(_random.word(_random.mix(keys), np.atleast_1d(position).astype(np.uint64)))


def uniforms(keys: Words, n: int) -> np.ndarray:
    """n uniform numbers in [0, 1) for each key: (S, n)."""
    return (derive(keys[:, None], np.arange(n)) >> np.uint64(11)) * 2.0**-53


def normals(keys: Words, count: int) -> Floats:
    """(keys, count), by Box and Muller's transform."""
    radius, turn = np.split(uniforms(keys, 2 * count), 2, axis=1)
    return np.asarray(np.sqrt(-2 * np.log1p(-radius)) * np.cos(2 * np.pi * turn))
