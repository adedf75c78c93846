"""Estimators that are a formula in weighted totals. These never visit a row per replicate."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

import numpy as np

from fastboot.arrays import Floats, Ints
from fastboot.engine.block import Block
from fastboot.engine.sample import Influence
from fastboot.engine.weights.base import Terms
from fastboot.estimators.base import Domains, Estimator, InTotals, OnDemand, Output, Summed, spelt
from fastboot.kernels import _studentized, _tables

Formula = Callable[[np.ndarray], np.ndarray]  # totals (Q, S, G, B) -> values (T, S, G, B)


class OfTotals(Estimator):
    """`sources` names the data column, if any, in which each of `columns` is linear."""

    moments: InTotals | None = None  # unless it is a total or a ratio

    def __init__(
        self,
        names: Sequence[str],
        domains: Domains,
        columns: Sequence[Floats | None],
        formula: Formula,
        sources: Sequence[str | None] = (),
    ) -> None:
        super().__init__(names, domains)
        sample, self.columns, self.formula = self.sample, columns, formula
        self._totals = domains.totals(columns)
        apart = sample.scheme.respondents is not None
        adjusted = [name for name, each in sample.imputations.items() if each.rao_shao]
        self._imputed = {q: name for q, name in enumerate(sources) if name in adjusted}
        self._adjustments = {
            q: sample.imputations[name].adjustment(sample.weights, domains.terms([]), apart)
            for q, name in self._imputed.items()
        }
        self.has_imputed = bool(self._imputed)

    def totals(self, block: Block) -> Floats:
        if block.is_full:
            return np.asarray(block.once(self._totals, self._totals))
        totals = self._totals(block)
        for q, adjustment in self._adjustments.items():
            totals[q] += adjustment(block)
        return totals

    def __call__(self, block: Block) -> Floats:
        return self.formula(self.totals(block)).swapaxes(0, 1)

    def in_totals(self) -> InTotals:
        if self.summed and not self.summed.is_mean:  # its own columns are centred
            return InTotals.each([None, *self.summed.columns], is_ratio=False)
        return self.moments or InTotals.each(self.columns, is_ratio=True)

    def influence(self) -> list[Influence]:
        # A complex step differentiates the formula itself, exactly, so no gradient is hand-written.
        totals = self.totals(self.sample.full)
        shape = self.sample.n_samples, self.domains.n_rows
        found = [Influence(np.zeros(shape)) for _ in self.names]
        for q, column in enumerate(self.columns):
            nudged, step = totals.astype(complex), self._step(totals[q], column)
            nudged[q] += step * 1j
            for output, slope in zip(
                found, self.formula(nudged).imag[..., 0] / step[..., 0], strict=True
            ):
                if not slope.any():
                    continue
                slope = self.domains.to_rows(np.nan_to_num(slope)) * np.ones(shape)
                output.values[...] += slope if column is None else slope * column
                if q in self._imputed:
                    name = self._imputed[q]
                    output.imputed[name] = output.imputed.get(name, 0.0) + slope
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
    """Centred columns, each over a power of two (T, S, G, 1) that keeps its squares in range."""
    centred, units = _centre_all(domains, columns)[0], []
    for y in centred:
        size = domains.sums(abs(y))
        units.append(np.ldexp(1.0, np.frexp(size)[1]))
    scaled: list[Floats] = [
        y / domains.to_rows(unit) for y, unit in zip(centred, units, strict=True)
    ]
    return scaled, np.stack(np.broadcast_arrays(*units))[..., None]


def _centre_all(domains: Domains, columns: Sequence[Floats]) -> tuple[list[Floats], Floats]:
    centred, origins = zip(*map(domains.centred, columns), strict=True)
    if len(origins) == 1:
        return list(centred), origins[0][:, None]
    return list(centred), np.stack(np.broadcast_arrays(*origins), axis=1)


def ratios(sums: np.ndarray) -> np.ndarray:
    return np.asarray(sums[1:] / sums[0])


def means(
    names: Sequence[str], domains: Domains, columns: Sequence[Floats], sources: Sequence[str] = ()
) -> OfTotals:
    centred, origin = _centre_all(domains, columns)
    estimator = OfTotals(names, domains, [None, *centred], ratios, [None, *sources])
    estimator.origin, estimator.summed = origin, Summed(columns, is_mean=True)
    return estimator


def totals(
    names: Sequence[str], domains: Domains, columns: Sequence[Floats], sources: Sequence[str] = ()
) -> OfTotals:
    centred, origin = _centre_all(domains, columns)
    per_weight = origin.swapaxes(0, 1)[..., None]

    def formula(sums: np.ndarray) -> np.ndarray:
        # Where the design fixes the sum of weights, a large y must not scale up its rounding.
        change = sums[0] - size
        change -= np.where(abs(change.real) < 1e-12 * abs(size), change.real, 0.0)
        return np.asarray(sums[1:] + per_weight * change)

    estimator = OfTotals(names, domains, [None, *centred], formula, [None, *sources])
    size = estimator.totals(domains.sample.full)[0]
    estimator.origin = origin * size[:, None, :, 0]
    estimator.needs_two_psus, estimator.summed = False, Summed(columns, is_mean=False)
    return estimator


def variances(names: Sequence[str], domains: Domains, columns: Sequence[Floats]) -> OfTotals:
    centred, unit = _in_units(domains, columns)
    n_rows = domains.sums((domains.sample.base != 0) * 1.0)[..., None]

    def formula(sums: np.ndarray) -> np.ndarray:
        mean, mean_square = np.split(sums[1:] / sums[0], 2)
        return np.asarray(n_rows / (n_rows - 1) * (mean_square - mean * mean) * unit**2)

    estimator = OfTotals(names, domains, [None, *centred, *(y * y for y in centred)], formula)
    first = np.arange(1, len(names) + 1)
    uses = np.column_stack([0 * first, first, first + len(names)])
    estimator.moments = InTotals(_studentized.VARIANCE, estimator.columns, uses)
    estimator.min_rows = 3
    return estimator


def correlation(name: str, domains: Domains, columns: Sequence[Floats]) -> OfTotals:
    (y, x), _ = _in_units(domains, columns)

    def formula(sums: np.ndarray) -> np.ndarray:
        mean_y, mean_x, yy, xx, xy = sums[1:] / sums[0]
        var_y, var_x = yy - mean_y * mean_y, xx - mean_x * mean_x
        varies = (var_y.real > 1e-13 * yy.real) & (var_x.real > 1e-13 * xx.real)
        return np.where(varies, (xy - mean_x * mean_y) / np.sqrt(var_y * var_x), np.nan)[None]

    estimator = OfTotals([name], domains, [None, y, x, y * y, x * x, x * y], formula)
    estimator.moments = InTotals(_studentized.CORRELATION, estimator.columns, np.arange(6)[None])
    estimator.min_rows = 3
    return estimator


class LevelTotals(Estimator):
    """The weight of each of some cells in each domain, or its share of the domain's weight.

    The cells cross the `levels` of each column. `cell` (S, n) is each row's place among them, or
    their number if it is in none.
    """

    def __init__(
        self, domains: Domains, cell: Ints, levels: dict[str, Sequence[Any]], is_share: bool
    ) -> None:
        kind, cells = "share" if is_share else "count", [dict[str, Any]()]
        for name, own in levels.items():
            cells = [{**cell, name: level} for cell in cells for level in own]
        parts = product(*([spelt({name: level}) for level in own] for name, own in levels.items()))
        super().__init__(
            [f"{kind}({', '.join(each)})" if each else kind for each in parts], domains
        )
        self.cell, self.cells = cell, cells
        self.is_share = self.needs_two_psus = is_share
        n_slots = len(cells) + bool(cell.max() == len(cells))
        group = cell
        if domains.group is not None:
            group = np.where(domains.group < 0, -1, cell * domains.count + domains.group)
        self.groups = Terms([None], group, n_slots * domains.count)
        self._totals = self.sample.weights.totals(self.groups)

    def by_cell(self, totals: Floats) -> Floats:
        """Totals (S, `groups`, ...) as (S, slots, G, ...). The first slots are the cells."""
        return totals.reshape(len(totals), -1, self.domains.count, *totals.shape[2:])

    def __call__(self, block: Block) -> Floats:
        totals = self.by_cell(np.ascontiguousarray(self._totals(block)[0]))
        if self.is_share:
            _tables.to_shares(totals.reshape(*totals.shape[:2], -1))
        return totals[:, : len(self.cells)]

    @property
    def whole(self) -> Floats:
        """The full sample's totals (S, slots, G)."""
        return self.by_cell(self._totals(self.sample.full)[0, ..., 0])

    def influence(self) -> Sequence[Influence]:
        totals = self.whole
        whole, ones = totals.sum(axis=1), np.ones((self.sample.n_samples, 1))
        to_rows = self.domains.to_rows

        def of_cell(k: int) -> Influence:
            values = (self.cell == k) * ones
            if self.is_share:
                values = np.nan_to_num((values - to_rows(totals[:, k] / whole)) / to_rows(whole))
            return Influence(values)

        return OnDemand(of_cell, len(self.cells))

    def in_totals(self) -> InTotals:
        columns = OnDemand(lambda q: (self.cell == q - 1) * 1.0 if q else None, len(self.cells) + 1)
        return InTotals.each(columns, self.is_share)

    def describe(self) -> list[Output]:
        interval = "korn-graubard" if self.is_share else "t"
        return [
            Output._make((name + suffix, name, key, cell, None, (), interval))
            for name, cell in zip(self.names, self.cells, strict=True)
            for key, suffix in self.domains.named
        ]
