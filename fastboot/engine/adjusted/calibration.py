"""Calibration, redone in every replicate (Deville and Sarndal 1992; Rao, section 2).

Targets are a function of a block, which gives (P, S, B); either of the last two may be 1.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from fastboot.arrays import Flags, Floats, Ints, for_each_sample, group_sums, or_zeros, pick, times
from fastboot.engine.adjusted.basis import cross_products, products_under, stacked
from fastboot.engine.adjusted.distance import RAKING, Distance
from fastboot.engine.block import Block, PerBlock
from fastboot.engine.dispatch import general
from fastboot.engine.weights.base import Terms, Weights
from fastboot.engine.weights.explicit import Computed
from fastboot.engine.weights.scaled import FromCellSums, Scaled, cell_ratios
from fastboot.kernels import _calibration, _raking

INFEASIBLE = "the calibration is infeasible"
EMPTY = f"{INFEASIBLE}, as a post-stratum is empty"


@dataclass(frozen=True)
class Variables:
    """Indicator columns, held as cells of rows that share them, followed by numeric columns."""

    cell: Ints | None  # (S, n); None is one cell
    index: Ints  # (C, margins): the positions of the indicators that are 1 in each cell
    n_indicators: int
    numeric: Sequence[Floats] = ()  # each with a mean square near 1
    margin_sizes: Sequence[int] = ()  # where there are several margins
    names: Sequence[str] = ()  # what messages call each column's total

    @property
    def basis(self) -> list[Floats | None]:
        return [None, *self.numeric]

    @property
    def is_partition(self) -> bool:
        return self.index.shape[1] == 1 and not len(self.numeric)

    @property
    def size(self) -> int:
        return self.n_indicators + len(self.numeric)

    @property
    def n_leading(self) -> int:
        """The levels of the first margin."""
        return self.margin_sizes[0] if self.margin_sizes else self.n_indicators

    def by_cell(self, values: Sequence[Floats | None]) -> Terms:
        return Terms(values, self.cell, len(self.index))

    def columns(self, n_rows: int) -> Iterator[Floats]:
        """Each variable in turn: (S, n)."""
        for position in range(self.n_indicators):
            yield ((self.index == position).any(axis=1) * 1.0)[or_zeros(self.cell, n_rows)]
        yield from self.numeric

    def totals(self, weights: Floats, n_samples: int) -> Floats:
        """Of every variable: (S, P)."""
        sums = self.by_cell(self.basis).sums(weights, n_samples)
        by_margin = np.repeat(sums[0], self.index.shape[1], axis=1)
        counts = group_sums(self.index.reshape(1, -1), self.n_indicators, by_margin)
        return np.hstack([counts, sums[1:].cumsum(axis=2)[..., -1].T])

    def coefficients(
        self, block: Block, moments: _calibration.Moments, targets: Floats, adds_one: bool
    ) -> tuple[Floats, Ints]:
        """Those of `basis` in each cell (V + 1, S, C, B), and a total (S, B) that they miss."""
        out = block.empty(*moments.sums.shape)
        missed = np.empty((out.shape[1], block.size), np.int64)
        cells = self.index, self.n_leading
        _calibration.linear_coefficients(moments, *cells, targets, adds_one, out, missed)
        return out, missed

    def report(self, block: Block, missed: Ints, is_new: Flags, reason: str = INFEASIBLE) -> None:
        """Fail the replicates that miss a total, unless they had failed before."""
        is_missed = is_new & (missed != _calibration.MET)
        for k in np.unique(missed[is_missed]).tolist() if is_missed.any() else ():
            cause = f"{self.names[k]} cannot be met, so " if self.names else ""
            block.fail(cause + reason, is_missed & (missed == k))

    def residuals(self, z: Floats, weights: Floats) -> Floats:
        """What a weighted regression on these variables leaves of z (S, n)."""
        n_samples, cell = max(len(z), len(weights)), or_zeros(self.cell, z.shape[1])
        by_cell = self.by_cell(self.basis).sums(weights, n_samples)
        if self.is_partition:
            sums = self.by_cell([z]).sums(weights, n_samples)
            return z - pick(np.where(by_cell[0] == 0, 0.0, sums[0] / by_cell[0]), cell)
        targets = self.totals(weights * z, n_samples).T[..., None]
        products: Floats = np.empty((0, n_samples, 1, 1))
        if len(self.numeric):
            products = products_under(for_each_sample(weights, n_samples), stacked(self.numeric))
        moments = _calibration.Moments(0 * by_cell[..., None], by_cell[..., None], products)
        fit = self.coefficients(Block(), moments, targets, False)[0][..., 0]
        for coefficients, column in zip(fit, self.basis, strict=True):
            z = z - pick(coefficients, cell) * (1.0 if column is None else column)
        return z


def linearly_calibrated(
    inner: Weights,
    variables: Variables,
    targets: PerBlock,
    precision: Floats | None = None,
    reason: str = INFEASIBLE,
    n_replicates: int | None = None,
) -> Weights:
    """GREG: weights times 1 + precision * x'lambda."""
    basis = variables.basis
    terms = [times(precision, column) for column in basis]
    by_cell = inner.totals(variables.by_cell(terms))
    sums = None if precision is None else inner.totals(variables.by_cell(basis))
    n_replicates = inner.n_rows if n_replicates is None else n_replicates
    products = cross_products(inner, variables.numeric, precision, n_replicates)

    def factors(block: Block) -> Floats:
        found = by_cell(block)
        current = found if sums is None else sums(block)
        moments = _calibration.Moments(current, found, products(block))
        fit, missed = variables.coefficients(block, moments, targets(block), precision is None)
        if (missed != _calibration.MET).any():
            variables.report(block, missed, np.isfinite(found[0, :, 0]), reason)
            np.copyto(fit, np.nan, where=(missed != _calibration.MET)[:, None])
        return fit if precision is None else np.concatenate([np.ones_like(fit[:1]), fit])

    columns = basis if precision is None else [None, *terms]
    return Scaled(inner, factors, variables.cell, len(variables.index), columns)


def iteratively_calibrated(
    inner: Weights, variables: Variables, targets: PerBlock, distance: Distance, full: Block
) -> Weights:
    """Under any distance but the linear one without bounds."""
    solver = _Solver(variables, targets, distance, inner.n_rows)
    if len(variables.numeric):  # the factor differs from row to row, so nothing collapses
        computed = Computed(partial(solver.of_rows, inner.rows()), inner.n_samples, inner.n_rows)
        full.once(computed, computed.compute)
        return computed
    return FromCellSums(inner, solver.of_cells, variables.by_cell([None]))


class _Solver:
    """It must meet the full sample first, because replicates start from that solution."""

    def __init__(self, variables: Variables, targets: PerBlock, distance: Distance, n_rows: int):
        self.variables, self.targets, self.distance = variables, targets, distance
        self.index, self.numeric = variables.index[None], np.empty((1, len(variables.index), 0))
        if len(variables.numeric):
            cell = or_zeros(variables.cell, n_rows)
            self.index, self.numeric = variables.index[cell], np.stack(variables.numeric, axis=2)

    def _start(self, block: Block, weights: Floats, targets: Floats) -> Floats:
        if not block.is_full:
            return self._solution
        start, lead = np.zeros((len(weights), len(targets))), self.variables.n_leading
        if self.distance == RAKING and lead:  # the weights may be on quite another scale
            size = weights.reshape(len(weights), -1).cumsum(axis=1)[:, -1]
            growth = np.log(targets[:lead, :, 0].cumsum(axis=0)[-1] / size)
            start[:, :lead] = np.where(np.isfinite(growth), growth, 0.0)[:, None]
        return start

    def _newton(
        self, block: Block, weights: Floats, start: Floats, wanted: Flags, points: Floats
    ) -> Floats:
        goals = self.targets(block), self.variables.n_leading, *self.distance.for_kernel
        problem = _calibration.Problem(self.index, self.numeric, *goals)
        factors, missed = block.empty(*weights.shape), np.full(wanted.shape, _calibration.MET)
        _calibration.newton_factors(problem, weights, start, wanted, factors, points, missed)
        bounds = self.distance.bounds
        reason = f"{INFEASIBLE} within the bounds {bounds}" if bounds else INFEASIBLE
        self.variables.report(block, missed, np.isfinite(weights[..., 0]), reason)
        points[missed != _calibration.MET] = 0.0
        return factors

    def of_rows(self, before: PerBlock, block: Block) -> Floats:
        """The calibrated weights, from those before (S, B, n)."""
        weights = before(block)
        start = self._start(block, weights, self.targets(block))
        wanted = np.ones(weights.shape[:2], bool)
        points = block.empty(*wanted.shape, start.shape[1])
        factors = self._newton(block, weights, start, wanted, points)
        if block.is_full:
            self._solution: Floats = points[:, 0]
        return np.multiply(weights, factors, out=factors)

    def of_cells(self, block: Block, sums: Floats) -> Floats:
        """The factors for cell sums (S, C, B). Newton decides where proportional fitting stalls."""
        targets, variables = self.targets(block), self.variables
        start, factors = self._start(block, sums, targets), block.empty(*sums.shape)
        unsolved = np.ones((len(sums), block.size), bool)
        points = block.empty(*unsolved.shape, start.shape[1])
        if self.distance == RAKING:
            margins = variables.index, np.cumsum([0, *variables.margin_sizes])
            kept = points if block.is_full else np.empty((0, 0, 0))
            _raking.proportional_factors(sums, *margins, targets, start, factors, kept, unsolved)
        if unsolved.any():
            found = self._newton(block, sums.transpose(0, 2, 1), start, unsolved, points)
            np.copyto(factors, found.transpose(0, 2, 1), where=unsolved[:, None])
        if block.is_full:
            self._solution = points[:, 0]
        return factors[None]


@general
def poststratified(inner: Weights, variables: Variables, targets: PerBlock) -> Weights:
    def factors(block: Block, sums: Floats) -> Floats:
        wanted = targets(block)[variables.index[:, 0]].swapaxes(0, 1)
        return cell_ratios(block, wanted[None], sums[None], EMPTY)

    return FromCellSums(inner, factors, variables.by_cell([None]))
