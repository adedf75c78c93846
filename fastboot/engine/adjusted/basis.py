"""Numeric calibration variables: a well-conditioned basis for them, and their cross-products."""

from collections.abc import Sequence
from functools import partial
from itertools import combinations_with_replacement, islice

import numpy as np

from fastboot import limits
from fastboot.arrays import Floats, Ints, times
from fastboot.engine.block import Block, PerBlock
from fastboot.engine.weights.base import Combined, Terms, Weights
from fastboot.engine.weights.scaled import Scaled
from fastboot.kernels import _basis
from fastboot.threads import interruptibly

AT_A_TIME = 2_000_000  # values in the columns of products that exist at once
LARGE_TABLE = 10_000_000  # totals of products by unit; beyond it, rows are visited instead,
MOST_VISITS = 2_000_000_000  # up to so many rows x replicates


def orthonormalise(
    x: Floats, weights: Floats, level: Ints | None, n_levels: int, goals: Floats | None = None
) -> None:
    """Change columns (V, S, >= n), and their totals in `goals` (S, G, P), to such a basis.

    It spans the same space, given the indicators of `n_levels` levels, so no weight changes. But
    columns as alike as year, year**2 and year**3 can then all be met.
    """
    level = np.zeros((1, x.shape[2]), np.int64) if level is None else level
    goals = np.empty((x.shape[1], 0, len(x))) if goals is None else goals
    job = partial(_basis.orthonormalise, weights, level, n_levels, x, goals)
    if len(x) * x.size > MOST_VISITS // 10:
        return interruptibly(job)
    job()


def stacked(x: Sequence[Floats]) -> Floats:
    return x if isinstance(x, np.ndarray) else np.stack(np.broadcast_arrays(*x))


def cross_products(
    inner: Weights, x: Sequence[Floats], precision: Floats | None, n_replicates: int
) -> PerBlock:
    """Totals of precision * x_j * x_k for j <= k, row by row: (V (V + 1) / 2, S, 1, B)."""
    n_products = len(x) * (len(x) + 1) // 2
    if not n_products:
        return lambda block: np.empty((0, inner.n_samples, 1, block.size))
    n_values = n_products * _table_rows(inner)
    if n_values > LARGE_TABLE and inner.n_rows * n_replicates <= MOST_VISITS:
        return _from_rows(inner, stacked(x), precision)
    limits.CROSS_PRODUCTS.check(n_values)
    columns = (times(precision, a * b) for a, b in combinations_with_replacement(x, 2))
    step = max(AT_A_TIME // inner.n_rows, 1)
    parts = [inner.totals(Terms(list(islice(columns, step)))) for _ in range(0, n_products, step)]
    shape = n_products, inner.n_samples, 1
    return lambda block: np.concatenate(
        [part(block) for part in parts], out=block.empty(*shape, block.size)
    )


def _table_rows(weights: Weights) -> int:
    """About how many numbers the weights keep for each column that they total."""
    if isinstance(weights, Scaled):
        by_cell = _table_rows(weights.inner) * weights.n_cells
        return len(weights.basis) * min(by_cell, weights.n_rows)
    if isinstance(weights, Combined):
        return min(_table_rows(weights.parts[0]), weights.n_rows)
    return int(getattr(getattr(weights, "units", None), "n_units", weights.n_rows))


def products_under(weights: Floats, x: Floats) -> Floats:
    """The same under one set of weights (S, n), with B = 1."""
    out = np.empty((len(x) * (len(x) + 1) // 2, len(weights), 1, 1))
    nothing = np.zeros_like(weights[:1]), np.zeros(out.shape[:2])
    return _basis.cross_products(weights[:, None], x, *nothing, out)


def _from_rows(inner: Weights, x: Floats, precision: Floats | None) -> PerBlock:
    rows = inner.rows()

    def weights(block: Block) -> Floats:
        return rows(block) if precision is None else rows(block) * precision[:, None]

    full = weights(Block())[:, 0]
    whole = products_under(full, x)

    def compute(block: Block) -> Floats:
        if block.is_full:
            return whole
        out = block.empty(*whole.shape[:3], block.size)
        return _basis.cross_products(weights(block), x, full, whole[..., 0, 0], out)

    return compute
