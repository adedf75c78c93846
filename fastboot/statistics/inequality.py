"""Inequality and poverty, as fractions. A poverty line is the whole sample's, in every domain."""

from collections.abc import Sequence
from dataclasses import KW_ONLY

import numpy as np

from fastboot.arrays import Floats
from fastboot.checks import Names, Positive
from fastboot.engine.sample import Sample
from fastboot.estimators.base import DROPNA_REMEDY, Domains, Estimator
from fastboot.estimators.ranks import inequality
from fastboot.estimators.ranks.windows import RULES, RuleName, Windows
from fastboot.rules.table import Fact
from fastboot.statistics.base import Statistic, number_label


class Gini(Statistic):
    """Gini's coefficient: the mean absolute difference of y over twice its mean.

    It is NaN where the total of y is not positive. Negative values stay in.

    Parameters
    ----------
    y : str or list of str
        Incomes, or any other amounts.
    by, dropna
        As for `Mean`.

    Examples
    --------
    >>> import fastboot as fb
    >>> fb.estimate(fb.Survey({"y": [1, 2, 3, 4]}), fb.Gini("y")).estimate.round(3).tolist()
    [0.25]
    """

    y: Names
    _facts = Fact.NOT_IN_TOTALS, Fact.VISITS_ROWS, Fact.REFITS

    def _prepare(self, sample: Sample) -> Sequence[Estimator]:
        columns, domains = self._read(sample, self.y)
        return [
            inequality.GiniCoefficient(f"gini({name})", y, domains)
            for name, y in zip(self.y, columns, strict=True)
        ]


class _OfQuantiles(Statistic):
    y: Names
    _: KW_ONLY
    rule: RuleName = "upper"
    _facts = Fact.NOT_IN_TOTALS, Fact.RANKS, Fact.POVERTY

    def _label(self, kind: str, usual_rule: str, *arguments: str) -> str:
        return f"{kind}({', '.join([*arguments, *[self.rule] * (self.rule != usual_rule)])})"


class QuintileShareRatio(_OfQuantiles):
    """The total of y above its 0.8 quantile, over the total at or below its 0.2 quantile.

    It is NaN where the second is not positive. The jackknife overstates its variance, and warns.

    Parameters
    ----------
    y : str or list of str
        Incomes, or any other amounts.
    rule : str
        How the quantiles are found, as for `Quantile`. The default is that of R's laeken.
    by : str or list of str, optional
        Columns whose labels form domains, each with its own quantiles.
    dropna : bool
        Leave out rows with a missing or infinite value.

    Examples
    --------
    >>> import fastboot as fb
    >>> design = fb.Survey({"y": list(range(1, 101))})
    >>> fb.estimate(design, fb.QuintileShareRatio("y", rule="math")).estimate.round(3).tolist()
    [8.619]
    """

    def _prepare(self, sample: Sample) -> Sequence[Estimator]:
        columns, domains = self._read(sample, self.y)
        labels = [self._label("quintile_share_ratio", "upper", name) for name in self.y]
        return [
            inequality.ShareRatio(label, y, domains, RULES[self.rule])
            for label, y in zip(labels, columns, strict=True)
        ]


class _OfPovertyLine(_OfQuantiles):
    _: KW_ONLY
    share: Positive = 0.6

    def _poor(self, sample: Sample, strict: bool) -> list[inequality.Poor]:
        domains = self._read(sample, self.y)[1]
        columns: list[Floats] = [sample.columns.numeric(name) for name in self.y]
        if not self.dropna:  # rows outside a subpopulation still set the line
            for name, y in zip(self.y, columns, strict=True):
                is_usable = np.isfinite(y) | ~sample.has_weight
                sample.columns.require(is_usable, name, "is missing or infinite", DROPNA_REMEDY)
        known = np.logical_and.reduce([np.isfinite(y) for y in columns]) & sample.has_weight
        everyone = Domains.where(sample, None if known.all() else known)
        medians = (Windows(np.where(known, y, 0.0), everyone, RULES[self.rule]) for y in columns)
        return [inequality.Poor(each, domains, self.share, strict) for each in medians]


class LowIncomeProportion(_OfPovertyLine):
    """The share of the population with y at or below a line, which is `share` times the median.

    The at-risk-of-poverty rate is ``LowIncomeProportion(y, share=0.6, strict=True, rule="upper")``.
    The jackknife overstates its variance, and warns.

    Parameters
    ----------
    y : str or list of str
        Incomes, or any other amounts.
    share : float
        The line as a multiple of the median, which every replicate finds anew.
    strict : bool
        Leave out those exactly on the line.
    rule : str
        How the median is found, as for `Quantile`.
    by : str or list of str, optional
        Columns whose labels form domains. They all keep the whole population's line.
    dropna : bool
        Leave out rows with a missing or infinite value.

    Examples
    --------
    >>> import fastboot as fb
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
        line = number_label(self.share), *["strict"] * self.strict
        return [
            inequality.Rate(self._label("low_income", "math", name, *line), poor)
            for name, poor in zip(self.y, self._poor(sample, self.strict), strict=True)
        ]


class PovertyGap(_OfPovertyLine):
    """The relative median poverty gap: 1 - (the median of the y below the line) / the line.

    It is NaN where nobody is poor. The jackknife overstates its variance, and warns.

    Parameters
    ----------
    y : str or list of str
        Incomes, or any other amounts.
    share : float
        The line as a multiple of the median, which every replicate finds anew.
    rule : str
        How both medians are found, as for `Quantile`. The default is that of R's laeken.
    by : str or list of str, optional
        Columns whose labels form domains. They all keep the whole population's line.
    dropna : bool
        Leave out rows with a missing or infinite value.

    Examples
    --------
    >>> import fastboot as fb
    >>> design = fb.Survey({"y": list(range(1, 100))})
    >>> fb.estimate(design, fb.PovertyGap("y")).estimate.tolist()
    [0.5]
    """

    def _prepare(self, sample: Sample) -> Sequence[Estimator]:
        return [
            inequality.Gap(
                self._label("poverty_gap", "upper", name, number_label(self.share)), poor
            )
            for name, poor in zip(self.y, self._poor(sample, strict=True), strict=True)
        ]
