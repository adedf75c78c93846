"""Shares and counts of levels. A cell is a group of rows, so no level needs a column of its own."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np

from fastboot.arrays import Floats, Ints
from fastboot.engine.block import Block
from fastboot.engine.sample import Influence, Sample
from fastboot.engine.weights.base import Terms
from fastboot.estimators.base import Domains, Estimator, InTotals, OnDemand
from fastboot.estimators.outputs import Output, spelt
from fastboot.kernels import _tables


class LevelTotals(Estimator):
    """The weight of each of some cells in each domain, or its share of the domain's weight.

    The cells cross the `levels` of each column. `cell` (S, n) is each row's place among them, or
    their number if it is in none.
    """

    def __init__(
        self,
        sample: Sample,
        domains: Domains,
        cell: Ints,
        levels: dict[str, Sequence[Any]],
        is_share: bool,
    ) -> None:
        kind, cells = "share" if is_share else "count", [dict[str, Any]()]
        for name, own in levels.items():
            cells = [{**cell, name: level} for cell in cells for level in own]
        parts = product(*([spelt({name: level}) for level in own] for name, own in levels.items()))
        super().__init__(
            [f"{kind}({', '.join(each)})" if each else kind for each in parts], domains
        )
        self.sample, self.cell, self.cells = sample, cell, cells
        self.is_share = self.needs_two_psus = is_share
        n_slots = len(cells) + bool(cell.max() == len(cells))
        group = cell
        if domains.group is not None:
            group = np.where(domains.group < 0, -1, cell * domains.count + domains.group)
        self.groups = Terms([None], group, n_slots * domains.count)
        self._totals = sample.weights.totals(self.groups)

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
