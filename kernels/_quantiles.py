"""Quantiles as the smallest y whose cumulated weight reaches p, with no interpolation."""

import numpy as np

from ._jit import Floats, fused

# Rounding must not decide a tie: the median of 1..6 is 3 whatever the common weight.
REACHED = 1.0 - 1e-10


@fused
def first_reaching(y: Floats, weights: Floats, needed: float) -> float:
    """The first of the sorted y whose cumulated weight reaches `needed`; infinity if none does."""
    cumulated = 0.0
    for i in range(len(y)):
        cumulated += weights[i]
        # Negative weights can take back what a tied value has reached.
        if cumulated >= needed and (i + 1 == len(y) or y[i + 1] != y[i]):
            return y[i]
    return np.inf
