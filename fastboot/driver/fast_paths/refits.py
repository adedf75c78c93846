"""How far each replicate moves a linear fit, found without visiting every row again."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fastboot import limits
from fastboot.arrays import Flags, Floats, Ints, times
from fastboot.engine import Block, PerBlock, Sample, Terms, pays
from fastboot.engine.weights.delete_one import DeleteOne, deletions
from fastboot.estimators.base import Domains
from fastboot.estimators.regression.coefficients import Coefficients, refit
from fastboot.estimators.regression.model_matrix import ModelMatrix
from fastboot.kernels import _jit, _least_squares

ROOM = 12_000_000  # unit totals that are kept without a second thought
BATCH_ROWS = 120_000  # about as many as a study draws at a time
MANY_DELETIONS = 500
AT_ONCE = 4_000_000  # values of products that exist while they are collapsed


class _Part(NamedTuple):
    """Columns of which each row has at most one: `first` + its `code`, with the value `values`."""

    first: int
    values: Floats | None
    width: int = 1
    position: np.ndarray | None = None  # (S, n) for a coded term, as the kernels hold it


class _Table(NamedTuple):
    """Products of pairs of parts, totalled for each combination of the levels of `coded`."""

    coded: Sequence[_Part]
    pairs: Sequence[tuple[_Part, _Part]]

    @property
    def n_cells(self) -> int:
        return int(np.prod([part.width for part in self.coded]))

    def places(self) -> Ints:
        """The two coefficients of each pair in each cell, the lower first: (2, pairs * cells)."""
        codes = np.indices([part.width for part in self.coded]).reshape(-1, self.n_cells)
        shift = {id(part): code for part, code in zip(self.coded, codes, strict=True)}
        zero = np.zeros(self.n_cells, np.int64)
        found = [[part.first + shift.get(id(part), zero) for part in pair] for pair in self.pairs]
        return np.sort(np.concatenate(found, axis=1), axis=0)

    def totals(self, domains: Domains) -> Iterator[tuple[int, PerBlock]]:
        sample, group, n_groups = domains.sample, domains.group, domains.count
        for part in reversed(self.coded):
            assert part.position is not None
            code = part.position.astype(np.int64) - part.first
            inner = domains.codes if group is None else group
            group = np.where((code < 0) | (inner < 0), -1, code * n_groups + inner)
            n_groups *= part.width
        step = int(np.clip(AT_ONCE // domains.n_rows, 2, 64))
        for start in range(0, len(self.pairs), step):
            products = [times(a.values, b.values) for a, b in self.pairs[start : start + step]]
            yield self.n_cells, sample.weights.totals(Terms(products, group, n_groups))


def _tables(matrix: ModelMatrix, residuals: Floats) -> list[_Table]:
    """Every entry of the normal equations that can be nonzero. The residuals are column P."""
    x, response = matrix.x, _Part(matrix.size, residuals)
    dense = [_Part(0, None), *(_Part(k + 1, x.values[:, k]) for k in range(x.n_dense))]
    carried = [None if c < 0 else x.values[:, c] for c in x.carrier]
    coded = [
        _Part(matrix.places[term].start, carried[t], term.width, x.position[:, t])
        for t, term in enumerate(matrix.coded)
    ]
    pairs = [(part, other) for k, part in enumerate(dense) for other in (*dense[k:], response)]
    tables = [_Table([], pairs)]
    for t, part in enumerate(coded):
        tables.append(_Table([part], [(part, other) for other in (*dense, part, response)]))
        tables += [_Table([other, part], [(other, part)]) for other in coded[:t]]
    return tables


def _n_stored(sample: Sample, tables: Sequence[_Table], n_groups: int) -> int:
    """About how many values the collapsed tables hold, with the indices of the sparse ones."""
    n_rows = n_units = sample.columns.n_rows
    if sample.columns.is_drawn:  # the way that a run takes must not depend on its batch
        n_rows = n_units = max(n_rows, BATCH_ROWS)
    elif not sample.has_adjustments:
        n_units = int(sample.layout.psu.max()) + 1
    return sum(
        min(n_rows, n_units * n_groups * table.n_cells) * (len(table.pairs) + 2 * bool(table.coded))
        for table in tables
    )


@refit.fast_path
def without_rows(fit: Coefficients) -> PerBlock | None:
    sample, matrix, aliased = fit.sample, fit.matrix, fit.problem.aliased
    if fit.family != "linear" or not sample.scheme.n_replicates:
        return None
    tables = _tables(matrix, fit.residuals)
    n_stored = _n_stored(sample, tables, matrix.domains.count)
    if isinstance(sample.weights, DeleteOne) and pays(n_stored > ROOM / 8):  # as quick, and leaner
        return _from_deletions(sample.weights, fit)
    if n_stored > ROOM:
        n_units = sample.layout.first_stage.units.n_units if sample.layout.stages else 0
        if not sample.scheme.by_unit or n_units <= MANY_DELETIONS:
            return None
        # A pass for each of many deletions would take the square of the rows.
        limits.CROSS_PRODUCTS.check(n_stored)
    return _from_totals(matrix, tables, aliased)


def _from_deletions(weights: DeleteOne, fit: Coefficients) -> PerBlock:
    matrix, residuals, aliased = fit.matrix, fit.residuals, fit.problem.aliased
    (n_samples, n_groups, size), codes = aliased.shape, fit.domains.codes
    rows = _least_squares.Rows(residuals, weights.base, codes, *weights.units.order, weights.bounds)
    whole = np.empty((n_samples, n_groups, size, size + 1))
    _least_squares.whole_equations(matrix.x, rows, whole)
    most_parts = _jit.active_threads()
    held, stratum = np.full((most_parts, 2), -1), np.empty((most_parts, *whole.shape[1:]))
    nothing = deletions(first := np.zeros((1, 1), np.int64), first, own=1.0, peers=1.0)

    def compute(block: Block) -> Floats:
        out = block.empty(n_samples, size, n_groups, block.size)
        chosen = nothing if block.is_full else weights.of(block)
        given = matrix.x, rows, chosen, whole, aliased, held, stratum
        _least_squares.solve_deletions(*given, out, most_parts=most_parts)
        return out

    return compute


def _from_totals(matrix: ModelMatrix, tables: Sequence[_Table], aliased: Flags) -> PerBlock:
    row, column = np.concatenate([table.places() for table in tables], axis=1)
    pieces = [piece for table in tables for piece in table.totals(matrix.domains)]
    n_samples, n_groups, size = aliased.shape

    def compute(block: Block) -> Floats:
        shape, start = (n_samples, n_groups, block.size), 0
        entries = block.empty(len(row), *shape)
        for n_cells, totals in pieces:
            found = totals(block).reshape(-1, n_samples, n_cells, *shape[1:]).swapaxes(1, 2)
            stop = start + len(found) * n_cells
            entries[start:stop].reshape(found.shape)[...] = found
            start = stop
        out = block.empty(n_samples, size, *shape[1:])
        return _least_squares.solve_totals(entries, row, column, aliased, out)

    return compute
