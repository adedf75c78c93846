"""Inequality and poverty, as fractions."""

from collections.abc import Collection, Sequence
from dataclasses import KW_ONLY

import numpy as np

from fastboot.arrays import Floats
from fastboot.checks import Groups, Names, Positive
from fastboot.engine import Sample
from fastboot.estimators.base import DROPNA_REMEDY, Domains, Estimator, Linearised
from fastboot.estimators.ranks import inequality
from fastboot.estimators.ranks.windows import RULES, RuleName, Windows
from fastboot.rules.table import Fact
from fastboot.statistics.base import Statistic, number_label


class Gini(Statistic):
    """Gini's coefficient: the mean absolute difference of y over twice its mean.

    It is NaN where the total of y is not positive. Negative values stay in.

    Parameters
    ----------
    y, by, dropna
        As for `Mean`.

    Examples
    --------
    >>> fb.estimate(fb.Survey({"y": [1, 2, 3, 4]}), fb.Gini("y")).estimate.round(3).tolist()
    [0.25]
    """

    y: Names
    _facts = Fact.NOT_IN_TOTALS, Fact.VISITS_ROWS, Fact.REFITS

    def _prepare(self, sample: Sample) -> Sequence[Estimator]:
        columns, domains = self._read(sample, self.y)
        named = zip(self.y, columns, strict=True)
        return [inequality.GiniCoefficient(f"gini({name})", y, domains) for name, y in named]


class _OfQuantiles(Statistic):
    y: Names
    _: KW_ONLY
    rule: RuleName | None = None

    @property
    def _facts(self) -> Collection[Fact]:
        rest = (Fact.RANKS, Fact.POVERTY) if self.rule else (Fact.VISITS_ROWS, Fact.REFITS)
        return Fact.NOT_IN_TOTALS, *rest

    def _labels(self, kind: str, usual_rule: str | None, *arguments: str) -> list[str]:
        rule = [str(self.rule)] * (self.rule != usual_rule)
        return [f"{kind}({', '.join([y, *arguments, *rule])})" for y in self.y]


class QuintileShareRatio(_OfQuantiles):
    """The total of y in the richest fifth over that in the poorest: (1 - L(0.8)) / L(0.2).

    It is NaN where the second is not positive.

    Parameters
    ----------
    y, by, dropna
        As for `Mean`. Each domain has its own quantiles.
    rule : str, optional
        By default the Lorenz curve L is interpolated. With one of `Quantile`'s rules, whole rows
        lie above or at most at the quantiles; "upper" is Eurostat's cut, as in R's laeken.

    Examples
    --------
    >>> design = fb.Survey({"y": list(range(1, 101))})
    >>> fb.estimate(design, fb.QuintileShareRatio("y")).estimate.round(3).tolist()
    [8.619]
    """

    def _prepare(self, sample: Sample) -> Sequence[Estimator]:
        (columns, domains), rule = self._read(sample, self.y), RULES.get(self.rule or "")
        named = zip(self._labels("quintile_share_ratio", None), columns, strict=True)
        return [inequality.ShareRatio(label, y, domains, rule) for label, y in named]


class _OfPovertyLine(_OfQuantiles):
    _: KW_ONLY
    share: Positive = 0.6
    rule: RuleName = "upper"
    line_by: Groups = None

    def _settle(self) -> None:
        self._set(by=(*(name for name in self.line_by if name not in self.by), *self.by))

    @property
    def _line(self) -> list[str]:
        by = [f"line by {' x '.join(self.line_by)}"] * bool(self.line_by)
        return [number_label(self.share), *by]

    def _poor(self, sample: Sample, strict: bool) -> list[inequality.Poor]:
        domains = self._read(sample, self.y)[1]
        columns: list[Floats] = [sample.columns.numeric(name) for name in self.y]
        if not self.dropna:  # rows outside a subpopulation still set the line
            for name, y in zip(self.y, columns, strict=True):
                is_usable = np.isfinite(y) | ~sample.has_weight
                sample.columns.require(is_usable, name, "is missing or infinite", DROPNA_REMEDY)
        known = np.logical_and.reduce([np.isfinite(y) for y in columns]) & sample.has_weight
        everyone = Domains.where(sample, None if known.all() else known)
        line = np.zeros(domains.count, np.int64)
        if self.line_by:
            labels = sample.columns.labels(self.line_by, None)
            group = np.where(known, labels.codes, -1)
            everyone = Domains(sample, group, self.line_by, labels.levels)
            keys = [tuple(key[name] for name in self.line_by) for key, _ in domains.named]
            line = np.array(labels.position([key if len(key) > 1 else key[0] for key in keys]))
        medians = (Windows(np.where(known, y, 0.0), everyone, RULES[self.rule]) for y in columns)
        return [inequality.Poor(each, line, domains, self.share, strict) for each in medians]


class LowIncomeProportion(_OfPovertyLine):
    """The share of the population with y at or below a line, which is `share` times the median.

    The at-risk-of-poverty rate is ``LowIncomeProportion(y, share=0.6, strict=True, rule="upper")``.

    Parameters
    ----------
    y, by, dropna
        As for `Mean`. Domains all keep the whole population's line.
    share : float
        The line as a multiple of the median, which every replicate finds anew.
    strict : bool
        Leave out those exactly on the line.
    rule : str
        How the median is found, as for `Quantile`.
    line_by : str or list of str, optional
        Columns, such as the year, whose levels each have a line of their own. They join `by`.

    Examples
    --------
    >>> design = fb.Survey({"y": list(range(1, 101))})
    >>> asked = [fb.LowIncomeProportion("y"), fb.LowIncomeProportion("y", strict=True)]
    >>> fb.estimate(design, asked).estimate.tolist()
    [0.25, 0.24]
    """

    _: KW_ONLY
    share: Positive = 0.5
    strict: bool = False
    rule: RuleName = "math"

    _is_proportion = True

    def _prepare(self, sample: Sample) -> Sequence[Estimator]:
        labels = self._labels("low_income", "math", *self._line, *["strict"] * self.strict)
        return list(map(inequality.Rate, labels, self._poor(sample, self.strict)))


class PovertyGap(_OfPovertyLine):
    """The relative median poverty gap: 1 - (the median of the y below the line) / the line.

    It is NaN where nobody is poor.

    Parameters
    ----------
    y, share, by, line_by, dropna
        As for `LowIncomeProportion`.
    rule : str
        How both medians are found, as for `Quantile`. The default is that of R's laeken.

    Examples
    --------
    >>> design = fb.Survey({"y": list(range(1, 100))})
    >>> fb.estimate(design, fb.PovertyGap("y")).estimate.tolist()
    [0.5]
    """

    _as_shares = ""  # set by `Woodruff`

    @property
    def _facts(self) -> Collection[Fact]:
        return *super()._facts, Fact.GAP

    def _prepare(self, sample: Sample) -> Sequence[Estimator]:
        labels = self._labels("poverty_gap", "upper", *self._line)
        gaps = list(map(inequality.Gap, labels, self._poor(sample, strict=True)))
        return list(map(Linearised, gaps)) if self._as_shares else gaps
