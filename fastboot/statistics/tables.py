"""Shares, counts and two-way tables."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, replace
from math import prod
from typing import Any, Literal

import numpy as np

from fastboot import checks, limits
from fastboot.arrays import Flags
from fastboot.checks import Name, Names, OptionalNames
from fastboot.data.labels import Labels
from fastboot.engine import Sample
from fastboot.errors import InputError
from fastboot.estimators import of_totals
from fastboot.estimators.base import DROPNA_REMEDY, OF_SHARES, Domains, Estimator
from fastboot.estimators.of_totals import LevelTotals
from fastboot.seeds import as_keys, uniforms
from fastboot.statistics.base import Statistic


class Noise(Statistic):
    """Made-up values in a table's domains, to learn whether a method can see a variance there."""

    table: LevelTotals

    def _prepare(self, sample: Sample) -> Sequence[Estimator]:
        domains = replace(self.table.domains, sample=sample)
        noise = 1 + uniforms(as_keys(0), domains.n_rows)
        kind = of_totals.Means if self.table.is_share else of_totals.Totals
        return [kind(["noise"], domains, [noise])]


class _OfLevels(Statistic):
    _facts = ()

    @property
    def _label_names(self) -> list[Sequence[str]]:
        return [*((name,) for name in self.y), *super()._label_names]

    def _classify(
        self, sample: Sample, names: Sequence[str], chosen: Sequence[Any] | None = None
    ) -> tuple[list[Labels], Flags | None]:
        """Each column's levels in the order of the outputs, and the rows that have them all."""
        found, known = [], None
        for name in names:
            columns, deck = sample.columns, self._hot_deck(sample, name)
            if deck and isinstance(self, _OfEachColumn):
                columns = deck.filled(columns)
            else:
                self._refuse_imputed(sample, [name])
            labels = columns.labels((name,), None if self.dropna else DROPNA_REMEDY, sample.counted)
            if not labels.is_complete and labels.codes.min() < 0:
                is_known = labels.codes >= 0
                known = is_known if known is None else known & is_known
            order = sample.columns.table.every_level(name) if chosen is None else chosen
            found.append(labels if order is None else _reordered(labels, order))
            if not found[-1].levels:
                raise InputError(f"No row has a label in {name}.")
        return found, known


def _reordered(labels: Labels, order: Sequence[Any]) -> Labels:
    """Codes into `order`, whose levels need not occur. Other levels get the code after its last."""
    recode, levels = np.full(len(labels.levels) + 1, len(order)), list(order)
    recode[-1] = -1
    for place, code in enumerate(labels.position(order)):
        if code is not None:
            if recode[code] < len(order):
                raise InputError(f"levels has {labels.levels[code]!r} twice.")
            recode[code], levels[place] = place, labels.levels[code]
    return Labels(recode.take(labels.codes), levels)


class _OfEachColumn(_OfLevels):
    _: KW_ONLY
    levels: Any = None

    def _settle(self) -> None:
        if self.levels is not None:
            given = checks.several(self.levels)
            self._set(levels=[getattr(each, "item", lambda x=each: x)() for each in given])
            if not self.y or not given:
                raise InputError("levels needs a column y, and at least one of its levels.")

    def _prepare(self, sample: Sample) -> Sequence[Estimator]:
        columns, known = self._classify(sample, self.y, self.levels)
        _, domains = self._observe(sample, [], known)
        if not self.y:
            return [LevelTotals(domains, np.zeros_like(domains.codes), {}, False)]
        return [self._of(domains, *pair) for pair in zip(self.y, columns, strict=True)]

    def _of(self, domains: Domains, name: str, labels: Labels) -> Estimator:
        table = LevelTotals(domains, labels.codes, {name: labels.levels}, isinstance(self, Share))
        if not (deck := self._hot_deck(domains.sample, name)):
            return table
        indicators = [labels.codes == code for code in range(len(labels.levels))]
        kind = of_totals.Means if table.is_share else of_totals.Totals
        estimator = of_totals.of_hot_deck(table.names, domains, deck, indicators, kind)
        estimator.interval = OF_SHARES if table.is_share else "t"
        return estimator


class Share(_OfEachColumn):
    """The share of the population at each level of y.

    Its confidence limits are Korn and Graubard's.

    Parameters
    ----------
    y
        One or several columns of labels or codes.
    levels
        The levels to report, in this order. The others still count in the denominator, and one
        that no row has gets a share of 0. By default all, in their declared or else sorted order.
    by, dropna
        Columns whose labels form domains, and whether to leave out rows with a missing value.

    Examples
    --------
    >>> design = fb.Survey({"smokes": ["no", "yes", "no", "no"], "w": [1, 2, 3, 4]}, weights="w")
    >>> result = fb.estimate(design, fb.Share("smokes"))
    >>> print(result.labels, result.estimate, result.n_level)
    ['share(smokes=no)', 'share(smokes=yes)'] [0.8 0.2] [3 1]
    """

    y: Names


class Count(_OfEachColumn):
    """The size of the population at each level of y: the sum of its rows' weights.

    Parameters
    ----------
    y
        One or several columns of labels or codes. Without it, the size of each domain.
    levels, by, dropna
        As for `Share`.

    Examples
    --------
    >>> design = fb.Survey({"smokes": ["no", "yes", "no", "no"], "w": [1, 2, 3, 4]}, weights="w")
    >>> result = fb.estimate(design, [fb.Count(), fb.Count("smokes", levels="yes")])
    >>> print(result.labels, result.estimate)
    ['count', 'count(smokes=yes)'] [10.  2.]
    """

    y: OptionalNames = None


class Table(_OfLevels):
    """A two-way table of shares or counts, row by row. `Result.independence` tests it.

    Parameters
    ----------
    rows, columns
        Two columns of labels or codes. Their levels come in declared or else sorted order.
    values
        Shares of the whole table ("cell"), within each "row" or within each "column", all with
        Korn and Graubard's limits; or each cell's "count".
    by, dropna
        Columns whose labels each get a table, and whether to leave out rows with a missing value.

    Examples
    --------
    >>> data = {"sex": list("ffffmmmm"), "smokes": [0, 0, 1, 1, 0, 1, 1, 1]}
    >>> table = fb.Table("sex", "smokes", values="row")
    >>> result = fb.estimate(fb.Survey(data), table)
    >>> result.labels[1]
    'share(smokes=1) | sex=f'
    >>> result.estimate.reshape(2, 2)
    array([[0.5 , 0.5 ],
           [0.25, 0.75]])
    """

    rows: Name
    columns: Name
    _: KW_ONLY
    values: Literal["cell", "row", "column", "count"] = "cell"
    _is_joint = True

    def _settle(self) -> None:
        self._set(y=(self.rows, self.columns))
        checks.names("The table", [*self.y, *self.by])

    def _prepare(self, sample: Sample) -> Sequence[Estimator]:
        (rows, columns), known = self._classify(sample, self.y)
        _, domains = self._observe(sample, [], known)
        shape = len(rows.levels), len(columns.levels), domains.count
        limits.OUTPUTS.check(prod(shape))
        if self.values in ("cell", "count"):
            cell = rows.codes * len(columns.levels) + columns.codes
            levels = {self.rows: rows.levels, self.columns: columns.levels}
            return [LevelTotals(domains, cell, levels, self.values == "cell")]
        sides = [(self.rows, rows), (self.columns, columns)]
        given, (name, labels) = sides if self.values == "row" else sides[::-1]
        parts, levels = _split(domains, *given), {name: labels.levels}
        estimator = LevelTotals(parts, labels.codes, levels, True)
        if self.values == "row":
            by_column = np.arange(prod(shape)).reshape(shape[1], shape[0], shape[2])
            estimator.order = by_column.swapaxes(0, 1).ravel()
        return [estimator]


def _split(domains: Domains, name: str, labels: Labels) -> Domains:
    """Each domain within each level of another column."""
    levels = labels.levels
    if domains.by:
        levels = [(level, *key.values()) for level in levels for key, _ in domains.named]
    return Domains(domains.sample, domains.crossed(labels.codes), (name, *domains.by), levels)
