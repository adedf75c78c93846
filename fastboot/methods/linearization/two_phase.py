"""Closed-form variances of model-assisted estimators under two simple random samples.

A is the second phase (n rows), B the other first-phase rows (n1 - n), and N the population size.
"""

from typing import Any

import numpy as np

from fastboot.arrays import Floats, Pair, upper_products
from fastboot.engine import Layout, Sample
from fastboot.errors import UnsuitedError
from fastboot.estimators.assisted.calibrated import LogisticMean, ModelDistribution, pair_sums
from fastboot.estimators.assisted.models import Auxiliaries, LinearFit, read_auxiliaries, solve
from fastboot.estimators.base import Estimator

WithTerms = tuple[Floats, list[Floats]]  # variances (S, outputs), and the terms (S, R) of each


class Phases:
    def __init__(self, layout: Layout) -> None:
        """Of samples that are not padded."""
        self.n, self.n1 = layout.base.shape[1], layout.width
        self.population = layout.first_stage.population[:, 0]
        self.c1, self.c2 = 1 / self.n1 - 1 / self.population, 1 / self.n - 1 / self.n1

    def terms(self, y: Floats, residual: Floats) -> Floats:
        """Terms whose products give v0, from which the correlations between outputs are taken."""
        first = np.sqrt(self.c1[:, None] / (self.n - 1)) * _centred(y)
        second = np.sqrt(self.c2 / (self.n - 1)) * _centred(residual)
        return np.concatenate([first, second], axis=1)

    def split(self, terms: Floats) -> Floats:
        """A plain statistic's terms, laid out like `terms`."""
        share = np.where(self.c1 != 0, self.c1 / (self.c1 + self.c2), 0.0)[:, None]
        return np.concatenate([np.sqrt(share) * terms, np.sqrt(1 - share) * terms], axis=1)


def _centred(values: Floats) -> Floats:
    return values - values.mean(axis=1, keepdims=True)


def _cov(left: Floats, right: Floats) -> Floats:
    return np.asarray((_centred(left) * _centred(right)).sum(axis=1) / max(left.shape[1] - 1, 1))


def _var(values: Floats) -> Floats:
    return _cov(values, values) if values.shape[1] else np.zeros(len(values))


def calibrated_variance(y: Floats, mean: Floats, variance: Floats, slope: Any = None) -> Floats:
    """var_A(y) + slope * (first-phase less second-phase model expectation of it)."""
    n = y.shape[1]
    if slope is None:
        ones, model = np.ones((len(y), 1, n)), (y, mean[:, None, :n], variance[:, None, :n])
        sums = pair_sums(model, ones, ones[:, 0], np.zeros((1, n), np.int64), 1)
        slope = np.where(sums[4] == 0, 0.0, sums[3] / sums[4])[:, 0, 0]
    gap = _var(mean) - _var(mean[:, :n]) + variance.mean(axis=1) - variance[:, :n].mean(axis=1)
    return np.asarray(_var(y) + slope * gap)


def _wu_luan(kind: str, at: Phases, y: Floats, residual: Floats, model: Pair) -> Floats:
    """`model` is each first-phase row's fitted mean and variance."""
    if kind == "v0":
        return at.c1 * _var(y) + at.c2 * _var(residual)
    (mean, variance), slope = model, 1.0 if kind == "v2" else None
    first = calibrated_variance(y, mean, variance, slope)
    return at.c1 * first + at.c2 * calibrated_variance(residual, 0 * mean, variance, slope)


def assisted(kind: str | None, estimator: Estimator) -> WithTerms:
    statistic, sample, at = estimator.statistic, estimator.sample, Phases(estimator.sample.layout)
    if estimator.domains.codes.min() < 0:
        raise UnsuitedError(
            "Linearization of a model-assisted statistic does not cover missing values. Leave the "
            "method out."
        )
    if isinstance(estimator, LogisticMean):
        found = [_of_chances(kind or "v1", at, estimator.total, 0, None)]
    elif isinstance(estimator, ModelDistribution):
        shares = estimator(sample.full)[:, :, 0, 0].T
        found = [_of_chances(kind or "v1", at, estimator, *pair) for pair in enumerate(shares)]
    else:
        auxiliaries = read_auxiliaries(statistic.model, sample, statistic.dropna)
        columns = map(sample.columns.numeric, statistic.y)
        found = [_of_mean(kind or "jackknife", at, auxiliaries, y, sample) for y in columns]
    is_total = estimator.summed is not None and not estimator.summed.is_mean
    size = sample.base.sum(axis=1, keepdims=True) if is_total else np.ones((1, 1))
    variances, terms = zip(*found, strict=True)
    return np.stack(variances, axis=1) * size**2, [each * size for each in terms]


def _of_chances(kind: str, at: Phases, estimator: ModelDistribution, t: int, share: Any) -> Pair:
    """Wu and Luan's section 4 for a CDF; with no `share`, their mean of a 0/1 y."""
    indicator = (estimator.y <= estimator.fit_at[:, t, None]) * 1.0
    g = estimator.fitted[:, t]
    in_a, spread = g[:, : at.n], g * (1 - g)
    if share is None:
        product, squares = (in_a * indicator).sum(axis=1), (in_a * in_a).sum(axis=1)
    else:
        product, squares = _cov(in_a, indicator), _var(in_a)
    residual = indicator - np.where(squares > 1e-24, product / squares, 0.0)[:, None] * in_a
    if kind == "v2" and share is not None:
        first = share * (1 - share) / (1 - 1 / at.population)
        variance = at.c1 * first + at.c2 * calibrated_variance(residual, 0 * g, spread)
    else:
        variance = _wu_luan(kind, at, indicator, residual, (g, spread))
    return variance, at.terms(indicator, residual)


def _of_mean(kind: str, at: Phases, auxiliaries: Auxiliaries, y: Floats, sample: Sample) -> Pair:
    n, is_ratio = at.n, not auxiliaries.has_intercept
    if not is_ratio:
        y = y - y[:, :1]
    elif kind == "v2":
        auxiliaries.require_positive_variance()
    mean, variance = (each[:, 0] for each in LinearFit(auxiliaries, y, None)(sample.full))
    residual, in_a = y - mean[:, :n], mean[:, :n]
    terms = at.terms(y, residual)
    if kind in ("v0", "v2") or (kind == "v1" and not is_ratio):
        return _wu_luan(kind, at, y, residual, (mean, variance)), terms

    # The other forms weight each residual by its calibration factor.
    if is_ratio:
        x = auxiliaries.x[0]
        factor = 1.0 if kind == "v1" else (x.mean(axis=1) / x[:, :n].mean(axis=1))[:, None]
    else:
        first, second = auxiliaries.first, auxiliaries.second
        weights = first.calibrate(second, auxiliaries.x, auxiliaries.variance)
        factor = weights.in_full(sample.full) / sample.base
        if kind == "jackknife" and auxiliaries.variance is None:
            return _jackknife(at, auxiliaries.scaled(), residual, mean, factor - 1), terms
    own, shared = _var(factor * residual), 2 * _cov(factor * residual, in_a)
    if kind == "proportionate":
        between = (n - 1) * _var(in_a) + (at.n1 - n - 1) * _var(mean[:, n:])
        return (n - 1) / n * (own / n + shared / at.n1) + between / at.n1**2, terms
    spread, w, f = _var(mean), n / at.n1, n / at.population
    if kind == "bootstrap":
        apart = ((w - f) * _var(in_a) + (1 - w) * _var(mean[:, n:])) / (1 - f)
        spread = np.where(f < 1, apart, spread)
    return (at.c1 + at.c2) * own + at.c1 * (shared + spread), terms


def _jackknife(at: Phases, x: list[Floats], residual: Floats, mean: Floats, tilt: Floats) -> Floats:
    """Of the regression estimator: Saigo's (6). `tilt` is the calibration factor less one."""
    n, centred = at.n, np.array([column[:, : at.n] for column in x])
    products = np.array(upper_products(list(centred))).sum(axis=2, keepdims=True).repeat(n, axis=2)
    leverage = 1 / n + (centred * solve(products, centred)).sum(axis=0)
    moved = tilt * residual / (1 - leverage)
    fitted = mean[:, :n] - mean.mean(axis=1, keepdims=True)
    return np.asarray(
        (at.c1 + at.c2) * _var(residual)
        + at.c1 * _var(mean)
        + (moved * (moved + 2 * residual)).sum(axis=1) / n**2
        + 2 * (moved * fitted).sum(axis=1) / (n * (at.n1 - 1))
    )
