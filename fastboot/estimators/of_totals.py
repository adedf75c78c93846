"""Estimators that are a formula in weighted totals. These never visit a row per replicate."""

from abc import abstractmethod
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np

from fastboot import limits
from fastboot.arrays import Flags, Floats, Ints, side_by_side
from fastboot.engine import Block, Influence, PerBlock, Terms
from fastboot.estimators.base import OF_SHARES, Domains, Estimator, InTotals, OnDemand, Summed
from fastboot.kernels import _formulas, _tables

CONSTANT = 1e-13  # of a column's mean square: a smaller variance is rounding
Names = Sequence[str]
Columns = Sequence[Floats]
Levels = dict[str, Sequence[Any]]  # of each of a table's columns
Sources = Sequence[Any]  # names of data columns, or imputations


class OfTotals(Estimator):
    """`sources` has the data column, or the `Imputation`, in which each of `columns` is linear."""

    def __init__(self, names: Names, domains: Domains, terms: InTotals, sources: Sources = ()):
        super().__init__(names, domains)
        sample, self._in_totals, self.columns = self.sample, terms, terms.columns
        self.origin, self._totals = self.origin + terms.origin, domains.totals(self.columns)
        apart = sample.scheme.respondents is not None
        self._imputed, self._adjustments = dict[int, Any](), dict[int, PerBlock]()
        for q, source in enumerate(sources if sample.layers else ()):
            each = sample.imputations.get(source, source)
            if getattr(each, "rao_shao", False):
                self._imputed[q], self.has_imputed, groups = each, True, domains.terms([])
                self._adjustments[q] = each.adjustment(sample.weights, groups, apart)
                self.withheld = self.withheld | each.unsupported(groups, sample.final)

    def totals(self, block: Block) -> Floats:
        if block.is_full:
            return np.asarray(block.once(self._totals, self._totals))
        totals = self._totals(block)
        for q, adjustment in self._adjustments.items():
            totals[q] += adjustment(block)
        return totals

    def formula(self, sums: np.ndarray) -> np.ndarray:
        """From totals (Q, S, G, B), real or complex, to values (T, S, G, B)."""
        formula, _, arguments, *_ = self._in_totals
        least = CONSTANT if formula == _formulas.CORRELATION else -1.0
        return np.asarray(_formulas.evaluate(formula, [sums[k] for k in arguments], least))

    def __call__(self, block: Block) -> Floats:
        return self.formula(self.totals(block)).swapaxes(0, 1)

    def in_totals(self) -> InTotals:
        return self._in_totals

    def influence(self) -> list[Influence]:
        # A complex step differentiates the formula itself, exactly, so no gradient is hand-written.
        totals = self.totals(self.sample.full)
        shape = self.sample.n_samples, self.domains.n_rows
        found = [Influence(np.zeros(shape)) for _ in self.names]
        for q, column in enumerate(self.columns):
            nudged, step = totals.astype(complex), self._step(totals[q], column)
            nudged[q] += step * 1j
            slopes = self.formula(nudged).imag[..., 0] / step[..., 0]
            for output, slope in zip(found, slopes, strict=True):
                if not slope.any():
                    continue
                slope = self.domains.to_rows(np.nan_to_num(slope)) * np.ones(shape)
                output.values[...] += slope if column is None else slope * column
                if q in self._imputed:
                    each = self._imputed[q]
                    output.imputed[each] = output.imputed.get(each, 0.0) + slope
        return found

    def _step(self, total: Floats, column: Floats | None) -> Floats:
        """Far below the scale of a column's total (S, G, 1), whatever its units."""
        size = abs(total)
        if column is not None and not size.all():
            terms = self.domains.terms([abs(column)])
            whole = terms.sums(self.sample.base, self.sample.n_samples)[0, ..., None]
            size = np.where(size == 0, whole, size)
        return np.where(size > 0, np.ldexp(1e-30, np.frexp(size)[1]), 1e-100)


def _in_units(domains: Domains, columns: Sequence[Floats]) -> tuple[list[Floats], Floats]:
    """Centred columns, each over a power of two (S, T, G) that keeps its squares in range."""
    centred = _centre_all(domains, columns)[0]
    units = [np.ldexp(1.0, np.frexp(domains.sums(abs(y)))[1]) for y in centred]
    pairs = zip(centred, units, strict=True)
    scaled: list[Floats] = [y / domains.to_rows(unit) for y, unit in pairs]
    return scaled, side_by_side(*(unit[:, None] for unit in units))


def _centre_all(domains: Domains, columns: Columns) -> tuple[list[Floats], Floats]:
    centred, origins = zip(*map(domains.centred, columns), strict=True)
    return list(centred), side_by_side(*(origin[:, None] for origin in origins))


class Means(OfTotals):
    def __init__(self, names: Names, domains: Domains, y: Columns, sources: Sources = ()) -> None:
        centred, origin = _centre_all(domains, y)
        terms = InTotals(_formulas.RATIO, [None, *centred], origin=origin)
        super().__init__(names, domains, terms, [None, *sources])
        self.summed = Summed(y, is_mean=True)


def of_hot_deck(
    names: Names, domains: Domains, hot_deck: Any, indicators: Sequence[Flags], kind: Any
) -> OfTotals:
    """`Means` or `Totals` of an imputed column's indicators, each adjusted like a hot deck."""
    limits.STORED.check(8 * len(indicators) * hot_deck.y.size)
    sources = [hot_deck.of_values(each * 1.0) for each in indicators]
    estimator: OfTotals = kind(names, domains, [each.expanded for each in sources], sources)
    estimator.summed = Summed([each * 1.0 for each in indicators], kind is Means)
    return estimator


class Totals(OfTotals):
    """Centred, so that a large y does not scale up the rounding in a fixed sum of weights."""

    needs_two_psus = False

    def __init__(self, names: Names, domains: Domains, y: Columns, sources: Sources = ()) -> None:
        centred, origin = _centre_all(domains, y)
        terms = InTotals(_formulas.TOTAL, [None, *centred])
        super().__init__(names, domains, terms, [None, *sources])
        self._size = self.totals(self.sample.full)[0]
        self._per_weight = origin.swapaxes(0, 1)[..., None]
        self.origin, self.summed = origin * self._size[:, None, :, 0], Summed(y, is_mean=False)
        self._in_totals = InTotals(_formulas.TOTAL, y, (slice(None),))

    def formula(self, sums: np.ndarray) -> np.ndarray:
        change = sums[0] - self._size
        change -= np.where(abs(change.real) < 1e-12 * abs(self._size), change.real, 0.0)
        return np.asarray(sums[1:] + self._per_weight * change)


class Dispersions(OfTotals):
    min_rows, interval = 3, "log"

    def __init__(self, names: Sequence[str], domains: Domains, y: Sequence[Floats]) -> None:
        centred, unit = _in_units(domains, y)
        columns, end = [None, *centred, *(each * each for each in centred)], len(y) + 1
        arguments = 0, slice(1, end), slice(end, None)
        terms = InTotals(_formulas.VARIANCE, columns, arguments, unit=unit**2)
        super().__init__(names, domains, terms)
        n_rows = domains.sums((self.sample.base != 0) * 1.0)[:, None]
        self._scale = (n_rows / (n_rows - 1) * unit**2).swapaxes(0, 1)[..., None]

    def formula(self, sums: np.ndarray) -> np.ndarray:
        return np.asarray(self._scale * super().formula(sums))


def correlation(name: str, domains: Domains, columns: Sequence[Floats]) -> OfTotals:
    (y, x), _ = _in_units(domains, columns)
    products, arguments = [None, y, y * y, x, x * x, x * y], (slice(1), 1, 2, 3, 4, 5)
    estimator = OfTotals([name], domains, InTotals(_formulas.CORRELATION, products, arguments))
    estimator.min_rows, estimator.interval = 3, "fisher-z"
    return estimator


def cell_names(kind: str, levels: Levels) -> list[str]:
    parts = product(*([f"{name}={level}" for level in own] for name, own in levels.items()))
    return [f"{kind}({each})" for each in map(", ".join, parts)] if levels else [kind]


class InCells(Estimator):
    """The weight of the rows that each output marks, or its share of the domain's weight.

    Each row lies in one `cell` (S, n), and cells are totalled as groups, so that a row costs the
    same for any number of outputs.
    """

    is_share = True

    def __init__(self, names: Sequence[str], domains: Domains, cell: Ints, n_cells: int) -> None:
        super().__init__(names, domains)
        self.cell, self.groups = cell, Terms([None], domains.crossed(cell), n_cells * domains.count)
        self._totals = self.sample.weights.totals(self.groups)

    @abstractmethod
    def marks(self, t: int) -> Flags:
        """The rows (S, n) that output t counts."""

    def by_cell(self, totals: Floats) -> Floats:
        """Totals (S, `groups`, ...) as (S, cells, G, ...)."""
        return totals.reshape(len(totals), -1, self.domains.count, *totals.shape[2:])

    @property
    def whole(self) -> Floats:
        """The full sample's totals (S, cells, G)."""
        return self.by_cell(self._totals(self.sample.full)[0, ..., 0])

    def influence(self) -> Sequence[Influence]:
        if not self.is_share:
            ones = np.ones((self.sample.n_samples, 1))
            return OnDemand(lambda t: Influence(self.marks(t) * ones), len(self.names))
        shares, size = np.nan_to_num(self(self.sample.full)[..., 0]), self.whole.sum(axis=1)
        size = self.domains.to_rows(np.where(abs(size) > 0, size, np.inf))

        def of_output(t: int) -> Influence:
            return Influence((self.marks(t) - self.domains.to_rows(shares[:, t])) / size)

        return OnDemand(of_output, len(self.names))

    def in_totals(self) -> InTotals:
        columns = OnDemand(lambda q: self.marks(q - 1) * 1.0 if q else None, len(self.names) + 1)
        if self.is_share:
            return InTotals(_formulas.RATIO, columns)
        return InTotals(_formulas.TOTAL, columns, (slice(1, None),))


class LevelTotals(InCells):
    """Each output is a cell that crosses the `levels` of the columns. One more holds other rows."""

    def __init__(self, domains: Domains, cell: Ints, levels: Levels, is_share: bool) -> None:
        names = cell_names("share" if is_share else "count", levels)
        super().__init__(names, domains, cell, len(names) + bool(cell.max() == len(names)))
        self.levels, self.interval = levels, OF_SHARES if is_share else "t"
        self.is_share = self.needs_two_psus = is_share

    def marks(self, t: int) -> Flags:
        return np.asarray(self.cell == t)

    def __call__(self, block: Block) -> Floats:
        totals = self.by_cell(np.ascontiguousarray(self._totals(block)[0]))
        if self.is_share:
            _tables.to_shares(totals.reshape(*totals.shape[:2], -1))
        return totals[:, : len(self.names)]
