"""A user's compiled statistic, bootstrap or variance inside the parallel loop."""

from functools import lru_cache
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import njit

from ._jit import (
    OPTIONS,
    Flags1,
    Flags2,
    Floats,
    Floats1,
    Floats2,
    Floats3,
    Ints1,
    Ints2,
    Kernel,
    Words,
    Words1,
    in_parallel,
    reduction,
    span,
)
from ._random import word


def is_compiled(function: Any) -> bool:
    return isinstance(function, numba.core.dispatcher.Dispatcher)


@lru_cache(maxsize=32)
def custom_kernel(function: Any, is_scalar: bool, ndim: int) -> Kernel:
    """A kernel around ``function(values, weights)``, for values of one `ndim`. Not cached."""

    def store_scalar(values: Floats, weights: Floats, out: Floats) -> bool:
        out[0] = function(values, weights)
        return True

    def store_vector(values: Floats, weights: Floats, out: Floats) -> bool:
        result = function(values, weights)
        if len(result) != len(out):
            return False
        for k in range(len(out)):
            out[k] = np.float64(result[k])
        return True

    store = njit(store_scalar if is_scalar else store_vector, **OPTIONS)

    def custom_statistic(
        first: int,
        last: int,
        values: Floats3,
        sizes: Ints1,
        weights: Floats3,
        out: Floats3,
        out_left: Flags2,
    ) -> None:
        """`out` (S, outputs, B) under weights (S, B, n). `out_left` (S, B) marks what is to do:
        beforehand the replicates that are wanted, and afterwards those that raised.
        """
        for task in range(first, last):
            s, b = divmod(task, out.shape[2])
            if not out_left[s, b]:
                continue
            try:
                stored = store(values[s, : sizes[s]], weights[s, b, : sizes[s]], out[s, :, b])
            except Exception:
                stored = False
            out_left[s, b] = not stored

    custom_statistic.__annotations__["values"] = Floats2 if ndim == 2 else Floats3
    return in_parallel("out_left", 0, 1, cache=False)(custom_statistic)


class Strata(NamedTuple):
    bounds: Ints2  # (S, H + 1) of each one's PSUs
    is_varied: Flags2  # (S, H)
    probability: Floats2  # (S, U)


@lru_cache(maxsize=32)
def bootstrap_loop(function: Any) -> tuple[Kernel, Any]:
    """A kernel around ``function(key, probability, out)``, and one task of it in plain Python."""

    def replicate(
        task: int, strata: Strata, keys: Words, first_replicate: int, out: Floats
    ) -> None:
        s, b = divmod(task, out.shape[1])
        multipliers, probability, bounds = out[s, b], strata.probability[s], strata.bounds[s]
        key = word(keys[s], first_replicate + b)
        for j in span(0, len(multipliers)):
            multipliers[j] = np.nan if j < bounds[-1] else 1.0
        for h in range(len(bounds) - 1):
            start, stop = bounds[h], bounds[h + 1]
            if strata.is_varied[s, h]:
                function(word(key, h), probability[start:stop], multipliers[start:stop])
            else:
                for j in span(start, stop):
                    multipliers[j] = 1.0
        if not _is_finite(multipliers):
            multipliers.fill(np.nan)

    compiled = njit(replicate, **OPTIONS)

    @in_parallel("out_raised", 0, cache=False)
    def custom_multipliers(
        first: int,
        last: int,
        strata: Strata,
        keys: Words1,
        first_replicate: int,
        out: Floats3,
        out_raised: Flags1,
    ) -> None:
        """Multipliers (S, B, U); all NaN in a replicate that has any. Task: (s, b)."""
        for task in range(first, last):
            try:
                compiled(task, strata, keys, first_replicate, out)
                out_raised[task] = False
            except Exception:
                out_raised[task] = True

    return custom_multipliers, replicate


@lru_cache(maxsize=32)
def variance_loop(function: Any) -> tuple[Kernel, Any]:
    """The same around ``function(z, probability)``."""

    def variance(s: int, strata: Strata, z: Floats, out: Floats) -> None:
        bounds, out[s] = strata.bounds[s], 0.0
        for h in range(len(bounds) - 1):
            if strata.is_varied[s, h]:
                start, stop = bounds[h], bounds[h + 1]
                out[s] += float(
                    function(z[s, start:stop].copy(), strata.probability[s, start:stop])
                )

    compiled = njit(variance, **OPTIONS)

    @in_parallel("out", 0, cache=False)
    def custom_variances(
        first: int, last: int, strata: Strata, z: Floats2, out: Floats1, out_raised: Flags1
    ) -> None:
        """Each sample's variance (S,), from its PSUs' totals (S, U). Task: s."""
        for s in range(first, last):
            try:
                compiled(s, strata, z, out)
                out_raised[s] = False
            except Exception:
                out_raised[s] = True

    return custom_variances, variance


@reduction
def _is_finite(values: Floats) -> bool:
    zero = 0.0
    for i in range(len(values)):
        zero += values[i] * 0.0
    return zero == 0.0
