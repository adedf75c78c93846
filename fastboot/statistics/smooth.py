"""Means, totals, variances, ratios and correlations."""

from collections.abc import Collection, Sequence
from dataclasses import KW_ONLY
from functools import partial
from typing import Annotated

from fastboot import checks
from fastboot.engine import Sample
from fastboot.estimators import of_totals
from fastboot.estimators.assisted.calibrated import CalibratedVariance, assisted_means
from fastboot.estimators.assisted.models import LogisticModel, Model, read_auxiliaries
from fastboot.estimators.base import Estimator, InTotals, Summed
from fastboot.kernels import _formulas
from fastboot.rules.table import Fact
from fastboot.statistics.base import Statistic

MODELS = "RatioModel(x), LinearModel(x) or LogisticModel(x)"


class Modelled(Statistic):
    """A statistic of one or several columns that a working model may assist."""

    y: checks.Names
    _: KW_ONLY
    model: Annotated[Model, partial(checks.instance, kind=Model, example=MODELS)] | None = None

    @property
    def _facts(self) -> Collection[Fact]:
        in_domains = [Fact.MODEL_BY_DOMAIN] * bool(self.by)
        return {Fact.MODEL, *self._model_facts, *in_domains} if self.model else ()

    @property
    def _model_facts(self) -> Collection[Fact]:
        return Fact.FITTED_CHANCES, Fact.VISITS_ROWS

    def _label(self, *arguments: str) -> str:
        """As in "mean(y)", or "mean(y ~ x)" with a working model."""
        first = arguments[0] + (f" ~ {' + '.join(self.model.x)}" if self.model else "")
        return f"{type(self).__name__.lower()}({', '.join([first, *arguments[1:]])})"


class _Linear(Modelled):
    @property
    def _model_facts(self) -> Collection[Fact]:
        return super()._model_facts if isinstance(self.model, LogisticModel) else ()

    def _prepare(self, sample: Sample) -> Sequence[Estimator]:
        names, is_mean = list(map(self._label, self.y)), not isinstance(self, Total)
        if self.model is None:
            columns, domains = self._read(sample, self.y, linear=True)
            plain = of_totals.Means if is_mean else of_totals.Totals
            sources = list(map(sample.columns.table.actual, self.y))
            estimator = plain(names, domains, columns, sources)
            if not sample.imputations.keys() & sources:
                estimator.are_shares = [is_mean and sample.columns.is_binary(y) for y in self.y]
            else:  # design effects are of the completed values
                done = {name: each.completed for name, each in sample.imputations.items()}
                estimator.summed = Summed(list(map(done.get, sources, columns)), is_mean)
            return [estimator]
        auxiliaries = read_auxiliaries(self.model, sample, self.dropna)
        columns, domains = self._read(sample, self.y, known=auxiliaries.known)
        named = dict(zip(names, self.y, strict=True))
        return assisted_means(named, Summed(columns, is_mean), domains, auxiliaries)


class Mean(_Linear):
    """The population mean of y: sum(w * y) / sum(w).

    Parameters
    ----------
    y : str or list of str
        Numeric columns.
    model : RatioModel, LinearModel or LogisticModel, optional
        On a two-phase design, gives the ratio estimator, the regression estimator or, for a 0/1 y,
        the model-calibrated one of Wu and Luan (2003).
    by : str or list of str, optional
        Columns whose labels form domains.
    dropna : bool
        Leave out rows with a missing or infinite value.

    Examples
    --------
    >>> design = fb.Survey({"y": [1, 3, 10, 16], "x": [1, 2, 4, 8], "w": [10] * 4}, weights="w")
    >>> result = fb.estimate(design, fb.Mean("y"))
    >>> print(result.estimate.round(3), result.se.round(3))
    [7.5] [3.428]
    """


class Total(_Linear):
    """The population total of y: sum(w * y).

    Parameters
    ----------
    y, model, by, dropna
        As for `Mean`.

    Examples
    --------
    >>> design = fb.Survey({"y": [1, 3, 10, 16], "x": [1, 2, 4, 8], "w": [10] * 4}, weights="w")
    >>> result = fb.estimate(design, fb.Total("y"))
    >>> print(result.estimate.round(3), result.se.round(3))
    [300.] [137.113]
    """


class Variance(Modelled):
    """The population variance of y: n / (n - 1) * sum(w * (y - mean)**2) / sum(w).

    Parameters
    ----------
    y, by, dropna
        As for `Mean`.
    model : RatioModel or LinearModel, optional
        On a two-phase design, gives the model-calibrated estimator of Wu and Luan (2003).

    Examples
    --------
    >>> design = fb.Survey({"y": [1, 3, 10, 16], "x": [1, 2, 4, 8], "w": [10] * 4}, weights="w")
    >>> result = fb.estimate(design, fb.Variance("y"))
    >>> print(result.estimate.round(3), result.se.round(3))
    [47.] [27.13]
    """

    _model_facts = Fact.NO_DERIVATIVE, Fact.VISITS_ROWS

    def _prepare(self, sample: Sample) -> Sequence[Estimator]:
        if self.model is None:
            columns, domains = self._read(sample, self.y)
            return [of_totals.Dispersions([self._label(y) for y in self.y], domains, columns)]
        auxiliaries = read_auxiliaries(self.model, sample, self.dropna)
        columns, domains = self._read(sample, self.y, known=auxiliaries.known)
        named = zip(self.y, columns, strict=True)
        return [CalibratedVariance(self._label(k), k, y, domains, auxiliaries) for k, y in named]


class _OfTwo(Statistic):
    y: checks.Names
    x: checks.Name
    _facts = ()


class Ratio(_OfTwo):
    """The total of y over the total of x.

    Parameters
    ----------
    y, by, dropna
        As for `Mean`.
    x : str
        The denominator's column.

    Examples
    --------
    >>> design = fb.Survey({"y": [1, 3, 10, 16], "x": [1, 2, 4, 8], "w": [10] * 4}, weights="w")
    >>> result = fb.estimate(design, fb.Ratio("y", "x"))
    >>> print(result.estimate.round(3), result.se.round(3))
    [2.] [0.182]
    """

    def _prepare(self, sample: Sample) -> Sequence[Estimator]:
        sources = [self.x, *self.y]
        columns, domains = self._read(sample, sources, linear=True)
        names = [f"ratio({y}, {self.x})" for y in self.y]
        sources = list(map(sample.columns.table.actual, sources))
        return [of_totals.OfTotals(names, domains, InTotals(_formulas.RATIO, columns), sources)]


class Correlation(_OfTwo):
    """Pearson's correlation of y and x.

    Parameters
    ----------
    y, by, dropna
        As for `Mean`.
    x : str
        The column that each y is correlated with.

    Examples
    --------
    >>> design = fb.Survey({"y": [1, 3, 10, 16], "x": [1, 2, 4, 8], "w": [10] * 4}, weights="w")
    >>> result = fb.estimate(design, fb.Correlation("y", "x"))
    >>> print(result.estimate.round(3), result.se.round(3))
    [0.982] [0.02]
    """

    def _prepare(self, sample: Sample) -> Sequence[Estimator]:
        (x, *ys), domains = self._read(sample, [self.x, *self.y])
        named = zip((f"correlation({y}, {self.x})" for y in self.y), ys, strict=True)
        return [of_totals.correlation(name, domains, [y, x]) for name, y in named]
