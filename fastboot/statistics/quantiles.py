"""Distribution functions and quantiles."""

from collections.abc import Collection, Sequence
from dataclasses import KW_ONLY
from typing import Any

import numpy as np

from fastboot import checks, limits
from fastboot.arrays import Floats
from fastboot.engine import Sample
from fastboot.errors import InputError
from fastboot.estimators.assisted.calibrated import QUANTILE, SHARE, ModelDistribution, with_gaps
from fastboot.estimators.assisted.models import Auxiliaries, read_auxiliaries
from fastboot.estimators.base import OF_SHARES, Domains, Estimator
from fastboot.estimators.ranks.thresholds import Inversion, shares_up_to
from fastboot.estimators.ranks.windows import RULES, RankEstimator, RuleName, Windows
from fastboot.rules.table import Fact
from fastboot.statistics.base import number_label
from fastboot.statistics.smooth import Modelled


class _OfDistribution(Modelled):
    def _columns(
        self, sample: Sample, n_points: int
    ) -> tuple[list[Floats], Domains, Auxiliaries | None]:
        """With the model's `Auxiliaries`, if any."""
        auxiliaries = read_auxiliaries(self.model, sample, self.dropna) if self.model else None
        decks = [None if self.model else self._hot_deck(sample, name) for name in self.y]
        self._refuse_imputed(sample, [y for y, deck in zip(self.y, decks, strict=True) if not deck])
        columns, domains = self._read(sample, self.y, True, getattr(auxiliaries, "known", None))
        for k, deck in enumerate(decks):
            if deck:
                columns[k] = np.nan_to_num(deck.filled(sample.columns).numeric(deck.name))
        limits.OUTPUTS.check(len(self.y) * n_points * domains.count)
        if auxiliaries is None:
            return columns, domains, None
        limits.STORED.check(len(self.y) * n_points * auxiliaries.first.columns.n_rows)
        if domains.group is not None:
            raw = sum(sample.columns.numeric(name) * 0 for name in self.y)
            columns = [with_gaps(y, np.asarray(raw)) for y in columns]
        return columns, domains, auxiliaries

    def _labels(self, name: str, points: Sequence[float], *more: str) -> list[str]:
        return [self._label(name, number_label(point), *more) for point in points]


class CDF(_OfDistribution):
    """The share of the population with y <= each of `at`.

    Parameters
    ----------
    y, by, dropna
        As for `Mean`.
    at : float or list of float
        The thresholds, in any order. They are compared at the precision of the column.
    model : RatioModel, LinearModel or LogisticModel, optional
        On a two-phase design, gives the empirical-likelihood estimator of Wu and Luan (2003). Its
        weights are built anew at each point, so the estimates need not rise with `at`.

    Examples
    --------
    >>> fb.estimate(fb.Survey({"y": [1, 2, 2, 5]}), fb.CDF("y", [1, 2])).estimate.tolist()
    [0.25, 0.75]
    """

    at: checks.Numbers

    _is_proportion = True

    def _prepare(self, sample: Sample) -> Sequence[Estimator]:
        columns, domains, auxiliaries = self._columns(sample, len(self.at))
        found: list[Estimator] = []
        for name, y in zip(self.y, columns, strict=True):
            names = self._labels(name, self.at)
            at = np.array(sample.columns.table.as_stored(name, self.at))
            if auxiliaries is not None:
                found.append(ModelDistribution(names, domains, auxiliaries, y, SHARE, at[None]))
                continue
            deck = self._hot_deck(sample, name)
            found.append(shares_up_to(names, domains, y, at[None, :, None], at, deck))
        for estimator in found:
            # A model gains on the second phase's n, at which Korn and Graubard would cap it.
            estimator.interval = "beta" if self.model else OF_SHARES
        return found


class Quantile(_OfDistribution):
    """The value of y at which its weighted distribution function reaches each of `p`.

    Parameters
    ----------
    y, by, dropna
        As for `Mean`.
    p : float or list of float
        Probabilities. 0 and 1 give the least and the greatest y, which have no SE.
    rule : str
        "math" is the least y whose cumulated weight reaches p, "upper" the least whose weight
        passes it, and "school" their mean. "hf4" to "hf9" interpolate, as Hyndman and Fan's types
        do at equal weights ("hf7" is NumPy's); with ties and unequal weights they depend on the
        order of the rows. "pooled" is "hf4" after adding up the weights of tied rows. "hf1" is
        "math" and "hf2" is "school". Rows of weight zero never count.
    model : RatioModel, LinearModel or LogisticModel, optional
        On a two-phase design, takes the weights of `CDF` at the plain second-phase quantile
        (Saigo 2007). It needs the rule "math".

    Examples
    --------
    >>> design = fb.Survey({"y": list(range(1, 101))})
    >>> asked = [fb.Quantile("y", 0.5, rule=rule) for rule in ("math", "upper", "school")]
    >>> fb.estimate(design, asked).estimate.tolist()
    [50.0, 51.0, 50.5]
    """

    p: checks.Numbers
    _: KW_ONLY
    rule: RuleName = "math"
    _as_shares = ""  # set by `Woodruff`, to "up to" or "below"

    def _settle(self) -> None:
        for p in self.p:
            if self.model is not None or p not in (0, 1):
                checks.probability("p", p)
        if self.model is not None and RULES[self.rule] != RULES["math"]:
            raise InputError(f"A quantile with a model needs rule='math', not {self.rule!r}.")

    @property
    def _facts(self) -> Collection[Fact]:
        return {Fact.QUANTILE, Fact.RANKS, Fact.STEPS, Fact.NOT_IN_TOTALS, *super()._facts}

    def _prepare(self, sample: Sample) -> Sequence[Estimator]:
        columns, domains, auxiliaries = self._columns(sample, len(self.p))
        found = []
        for name, y in zip(self.y, columns, strict=True):
            names = self._labels(name, self.p, *[self.rule] * (self.rule != "math"))
            p, rule = np.array(self.p), RULES[self.rule]
            estimator: Estimator
            if (deck := self._hot_deck(sample, name)) and domains.are_parts:
                self._check_within_classes(sample, deck)
            if auxiliaries is not None:
                estimator = ModelDistribution(names, domains, auxiliaries, y, QUANTILE, p[None])
                if self._as_shares:
                    estimator = self._shares(estimator, auxiliaries)
            elif self._as_shares:  # for Woodruff's method: the CDF at quantiles that stay fixed
                inversion = Inversion(y, domains, sample.final[None], p, rule)
                at = self._thresholds(inversion.estimate)
                estimator = shares_up_to(names, domains, y, at, p, deck)
                if deck:  # the interval must centre on the share of the column that it inverts
                    plain = shares_up_to(names, domains, y, at, p)
                    gap = plain(sample.full) - estimator(sample.full)
                    estimator.origin = plain.origin + gap[..., 0]
                estimator.inversion = inversion
            else:
                estimator = RankEstimator(names, Windows(y, domains, rule), self.p)
            if not self._as_shares and (edge := np.minimum(p, 1 - p)).min() < 0.1:
                n_rows = domains.sums(np.ones((1, domains.n_rows)))[:, None]
                is_last = (edge[:, None] * n_rows < 1) & ~sample.layout.is_census[:, None, None]
                estimator.withheld = {"no row lies beyond it": is_last & (edge[:, None] < 0.1)}
            found.append(estimator)
        return found

    def _check_within_classes(self, sample: Sample, deck: Any) -> None:
        if sample.layout.inside is not None or not set(self.by) <= set(deck.asked.classes):
            raise InputError(
                f"A domain's quantile of {deck.name!r} would be pulled towards that of its donors. "
                "Ask for it with by, and list those columns among the classes of impute."
            )

    def _thresholds(self, quantiles: Floats) -> Floats:
        return np.nextafter(quantiles, -np.inf) if self._as_shares == "below" else quantiles

    def _shares(self, quantiles: ModelDistribution, auxiliaries: Auxiliaries) -> Estimator:
        """The same under a working model."""
        domains, sample, y, p = quantiles.domains, quantiles.sample, quantiles.y, np.array(self.p)
        estimate = fit_at = quantiles(sample.full)[..., 0]
        if domains.are_parts:
            everyone = Domains.where(sample, np.isfinite(y))
            fit_at = Inversion(y, everyone, sample.final[None], p, RULES["math"]).estimate
        names, at = quantiles.names, self._thresholds(estimate)
        shares = ModelDistribution(names, domains, auxiliaries, y, SHARE, fit_at[..., 0], at)
        weights = quantiles.tilted.swapaxes(0, 1)
        shares.inversion = Inversion(y, domains, weights, p, RULES[self.rule], estimate)
        return shares
