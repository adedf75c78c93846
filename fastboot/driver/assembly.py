"""From a request to its `Estimates`, for `estimate` and `simulate` alike."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np

from fastboot import limits
from fastboot.arrays import Floats
from fastboot.data.aliases import aliased
from fastboot.engine.batch import Batch
from fastboot.errors import InputError
from fastboot.estimators.base import Estimator
from fastboot.methods.base import Fit, Variances, with_outputs
from fastboot.methods.deviations import Deviations
from fastboot.methods.support import Df, Support, degrees_of_freedom, support_of
from fastboot.results.compound import Joined, derive, pooled
from fastboot.results.estimates import Estimates
from fastboot.statistics.base import Composite, Derived, Statistic
from fastboot.statistics.plausible import Plausible

# Estimates plain statistics. The flag says that something will be derived from them at once.
Answer = Callable[[Batch, Sequence[Statistic], bool], Estimates]


class Assembly:
    """Asks for plain statistics as often as a request needs, and puts the answers together."""

    def __init__(self, answer: Answer) -> None:
        self._answer = answer
        self.derived: list[Estimates] = []  # every step, for its `notes`

    def __call__(
        self, batch: Batch, statistics: Sequence[Statistic], is_input: bool = False
    ) -> Estimates:
        parts = []
        for is_composite, run in groupby(statistics, lambda each: isinstance(each, Composite)):
            if is_composite:
                parts += [self._composite(batch, each, is_input) for each in run]
            else:
                parts.append(self._answer(batch, list(run), is_input))
        return parts[0] if len(parts) == 1 else Joined(parts)

    def _composite(self, batch: Batch, statistic: Statistic, is_input: bool) -> Estimates:
        if isinstance(statistic, Derived):
            inputs = self(batch, [statistic.statistic], True)
            self.derived.append(derive(inputs, statistic.derivation))
            return self.derived[-1]
        assert isinstance(statistic, Plausible)
        batches = [replace(batch, columns=aliased(batch.columns, one)) for one in statistic._draws]
        each = [self(one, [statistic.statistic], is_input) for one in batches]
        self.derived.append(pooled(each, first_only=statistic.variance_from == "first"))
        return self.derived[-1]


def estimates_of(
    found: Variances,
    df: Df,
    with_support: bool = True,
    recompute: Callable[[], Deviations] | None = None,
) -> Estimates:
    """What a method found. `recompute` gives the deviations that it did not keep."""
    request, shape = (found.sample, found.estimators, found.df, df), found.estimate.shape
    estimates = Estimates(
        [output for estimator in found.estimators for output in estimator.describe()],
        found.estimate,
        found.variance,
        degrees_of_freedom(*request),
        np.zeros(shape, np.int64) if found.n_failed is None else found.n_failed,
        support_of(*request) if with_support else Support.blank(shape),
        found.deviations or recompute or refuse_to_keep,
        found.has_percentiles,
        found.intervals,
    )
    return _in_order(estimates, found.estimators)


def point_estimates(
    batch: Batch, statistics: Sequence[Statistic], shared: dict[Hashable, Any] | None = None
) -> tuple[Estimates, list[Fit]]:
    """Estimates with no variance, and the fits of the plain statistics behind them."""
    fits = []

    def answer(part: Batch, plain: Sequence[Statistic], is_input: bool) -> Estimates:
        fits.append(Fit.plain(part, plain, {} if shared is None else shared))
        return _without_variance(fits[-1].estimators, fits[-1].estimate)

    return Assembly(answer)(batch, statistics), fits


def _without_variance(estimators: Sequence[Estimator], values: Floats) -> Estimates:
    """Values (S, O) alone, to be derived and pooled in the same way as estimates."""
    outputs = [output for estimator in estimators for output in estimator.describe()]
    zeros, support = np.zeros(values.shape), Support.blank(values.shape)
    terms = Deviations(np.empty((*values.shape, 0)))
    values = np.where(np.isfinite(values), values, np.nan)
    estimates = Estimates(outputs, values, zeros, zeros + np.inf, zeros.astype(int), support, terms)
    return _in_order(estimates, estimators)


def _in_order(estimates: Estimates, estimators: Sequence[Estimator]) -> Estimates:
    if all(estimator.order is None for estimator in estimators):
        return estimates
    order = np.arange(len(estimates.outputs))
    for estimator, outputs in with_outputs(estimators):
        if estimator.order is not None:
            order[outputs] = outputs.start + estimator.order
    return estimates.take(order)


def refuse_to_keep() -> Deviations:
    raise InputError(
        f"That needs more than the limit of {limits.STORED.most:,} {limits.STORED.what}."
    )
