"""A user's compiled statistic inside the parallel loop."""

from functools import lru_cache
from typing import Any

import numba
import numpy as np
from numba import njit

from ._jit import (
    OPTIONS,
    Flags2,
    Floats,
    Floats2,
    Floats3,
    Ints1,
    Kernel,
    in_parallel,
)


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
