"""Calibration, redone in every replicate (Deville and Sarndal 1992; Rao, section 2)."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from fastboot.arrays import Floats, Ints, for_each_sample, group_sums, pick, times, upper_products
from fastboot.engine.block import Block, PerBlock
from fastboot.engine.explicit import Computed
from fastboot.engine.scaled import Scaled, ratio_adjusted
from fastboot.engine.weights import Terms, Weights
from fastboot.kernels import _calibration
from fastboot.threads import n_parts

INFEASIBLE = "the calibration is infeasible"


@dataclass(frozen=True)
class Variables:
    """Indicator columns, held as cells of rows that share them, followed by numeric columns."""

    cell: Ints | None  # (S, n); None is one cell
    index: Ints  # (C, margins): the positions of the indicators that are 1 in each cell
    n_indicators: int
    numeric: Sequence[Floats] = field(default_factory=list)

    @property
    def basis(self) -> list[Floats | None]:
        return [None, *self.numeric]

    @property
    def is_partition(self) -> bool:
        return self.index.shape[1] == 1 and not self.numeric

    def by_cell(self, values: Sequence[Floats | None]) -> Terms:
        return Terms(values, self.cell, len(self.index))

    def products(self, precision: Floats | None = None) -> Terms:
        return self.by_cell(upper_products(self.basis, precision))

    def coefficients(self, block: Block, moments: Floats, sums: Floats, targets: Floats) -> Floats:
        out = block.empty(*sums.shape)
        n_tasks = sums.shape[1] * sums.shape[3]
        _calibration.linear_coefficients(moments, sums, self.index, targets, n_parts(n_tasks), out)
        return out

    def residuals(self, z: Floats, weights: Floats) -> Floats:
        """What a weighted regression on these variables leaves of z (S, n)."""
        n_samples = len(z)
        cell = np.zeros((1, z.shape[1]), np.int64) if self.cell is None else self.cell
        sums = self.by_cell([times(z, column) for column in self.basis]).sums(weights, n_samples)
        moments = self.products().sums(weights, n_samples)
        if self.is_partition:
            return z - pick(np.where(moments[0] == 0, 0.0, sums[0] / moments[0]), cell)
        by_margin = np.repeat(sums[0], self.index.shape[1], axis=1)
        indicators = group_sums(self.index.reshape(1, -1), self.n_indicators, by_margin)
        targets = np.concatenate([indicators.T, sums[1:].sum(axis=2)])[..., None]
        fit = self.coefficients(Block(), moments[..., None], 0 * sums[..., None], targets)[..., 0]
        for coefficients, column in zip(fit, self.basis, strict=True):
            z = z - pick(coefficients, cell) * (1.0 if column is None else column)
        return z


def poststratified(inner: Weights, variables: Variables, targets: Floats) -> Weights:
    cells = variables.by_cell([None])
    wanted = targets[None, :, variables.index[:, 0], None]
    reason = f"{INFEASIBLE}, as a post-stratum is empty"
    return ratio_adjusted(inner, cells, lambda _: wanted, inner.totals(cells), reason)


def linearly_calibrated(
    inner: Weights,
    variables: Variables,
    targets: PerBlock,
    precision: Floats | None = None,
    reason: str = INFEASIBLE,
) -> Weights:
    """GREG: weights times 1 + precision * x'lambda, with totals `targets` (P, S, B)."""
    basis = variables.basis
    moments = inner.totals(variables.products(precision))
    sums = None if precision is None else inner.totals(variables.by_cell(basis))

    def factors(block: Block) -> Floats:
        products, wanted = moments(block), targets(block)
        current = products[: len(basis)] if sums is None else sums(block)
        found = variables.coefficients(block, products, current, wanted)
        block.fail(reason, np.isnan(found[0, :, 0]) & np.isfinite(products[0, :, 0]))
        if precision is None:
            found[0] += 1.0
            return found
        return np.concatenate([np.ones_like(found[:1]), found])

    terms = basis if precision is None else [None, *(times(precision, column) for column in basis)]
    return Scaled(inner, factors, variables.cell, len(variables.index), terms)


def iteratively_calibrated(
    inner: Weights, variables: Variables, targets: Floats, bounds: tuple[float, float], full: Block
) -> Weights:
    """Raking, for bounds (0, inf), or the bounded logit. `targets` is (S, P)."""
    n_samples, by_row = inner.n_samples, bool(variables.numeric)
    if by_row:  # the factor differs from row to row, so nothing collapses
        cell = np.zeros((1, inner.n_rows), np.int64) if variables.cell is None else variables.cell
        index = variables.index[cell]
        numeric = np.stack(variables.numeric, axis=2)
        before = inner.rows()
    else:
        index = variables.index[None]
        numeric = np.empty((1, len(variables.index), 0))
        before = inner.totals(variables.by_cell([None]))
    problem = _calibration.Problem(index, numeric, targets, *bounds)
    start = for_each_sample(np.zeros_like(targets), n_samples)

    def solve(block: Block) -> Floats:
        weights = before(block) if by_row else before(block)[0].transpose(0, 2, 1)
        factors = block.empty(*weights.shape)
        points = block.empty(n_samples, block.size, start.shape[1])
        _calibration.newton_factors(
            problem, weights, start, n_parts(n_samples * block.size), factors, points
        )
        failed = np.isnan(factors[..., 0])
        block.fail(INFEASIBLE, failed & np.isfinite(weights[..., 0]))
        if block is full:  # replicates start from the full sample's solution
            start[:] = np.where(failed, 0.0, points[:, 0])
        return (
            weights * factors if by_row else np.ascontiguousarray(factors.transpose(0, 2, 1))[None]
        )

    if by_row:
        computed = Computed(solve, n_samples, inner.n_rows)
        full.once(computed, solve)
        return computed
    full.once(solve, solve)
    return Scaled(inner, solve, variables.cell, len(variables.index))
