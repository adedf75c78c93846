"""A user's compiled statistic inside the parallel loop."""

from functools import lru_cache
from typing import Any

import numba
import numpy as np
from numba import njit, prange

from ._jit import OPTIONS, Floats, Ints, Kernel, share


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

    @njit(**OPTIONS)
    def evaluate(
        first: int,
        last: int,
        values: Floats,
        sizes: Ints,
        weights: Floats,
        out: Floats,
        out_raised: Ints,
    ) -> None:
        for task in range(first, last):
            s, b = divmod(task, out.shape[2])
            try:
                stored = store(values[s, : sizes[s]], weights[s, b, : sizes[s]], out[s, :, b])
            except Exception:
                stored = False
            out_raised[s, b] = not stored

    @njit(parallel=True, **OPTIONS)
    def custom_statistic(
        values: Floats, sizes: Ints, weights: Floats, n_parts: int, out: Floats, out_raised: Ints
    ) -> None:
        """`out` (S, outputs, B) under weights (S, B, n). `out_raised` (S, B) marks exceptions."""
        for part in prange(n_parts):
            first, last = share(part, n_parts, out_raised.size)
            evaluate(first, last, values, sizes, weights, out, out_raised)

    return Kernel(custom_statistic, cache=False)
