"""Weighted least squares in every replicate, from totals of cross-products."""

from dataclasses import replace

import numpy as np

from fastboot.arrays import Floats, times, upper_products
from fastboot.engine.block import Block, PerBlock
from fastboot.engine.weights import Terms, Weights
from fastboot.kernels import _linalg
from fastboot.threads import n_parts


def solve(upper: Floats, right: Floats) -> Floats:
    """Solve symmetric systems along the first axis; see `solve_many`."""
    out = np.empty(right.shape)
    flat = upper.reshape(len(upper), -1), right.reshape(len(right), -1)
    _linalg.solve_many(*flat, n_parts(right[0].size), out.reshape(len(out), -1))
    return out


def least_squares(
    weights: Weights, x: Terms, y: Floats, precision: Floats | None = None
) -> PerBlock:
    """The coefficients of y on x in each group: (P, S, G, B)."""
    size, response = len(x.values), times(precision, y)
    columns = [
        *upper_products(x.values, precision),
        *(times(response, column) for column in x.values),
    ]
    totals = weights.totals(replace(x, values=columns))

    def compute(block: Block) -> Floats:
        sums = totals(block)
        return solve(sums[:-size], sums[-size:])

    return compute
