"""Woodruff's (1952) standard errors and intervals for quantiles."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fastboot import checks
from fastboot.arrays import (
    Floats,
)
from fastboot.engine.batch import Batch
from fastboot.engine.layout import Layout
from fastboot.engine.sample import INFINITY, Sample
from fastboot.errors import InputError
from fastboot.methods.base import (
    Deviations,
    Job,
    Method,
    Variances,
    critical_values,
    with_outputs,
)
from fastboot.methods.linearization import Linearization
from fastboot.statistics.base import Estimator, Statistic
from fastboot.statistics.quantiles import Inversion, Quantile


class Woodruff(Method):
    """Invert an interval for the CDF at the quantile; the SE is its half-width over t.

    `method` gives the SE of the CDF, and of any other statistics asked for; by default it is the
    design's. `form="survey"` centres on F(q) and uses t on the design's degrees of freedom, as R
    does. `form="saigo"` centres on p and uses 1.96, by default with the analytical SE.
    """

    method: Method | None
    form: str

    def __init__(self, method: Method | None = None, *, form: str = "survey") -> None:
        if method is not None and (not isinstance(method, Method) or isinstance(method, Woodruff)):
            raise InputError(
                f"Woodruff needs another method, like Jackknife(), not {checks.brief(method)}."
            )
        self._set(method=method, form=checks.choice("form", form, ("survey", "saigo")))

    @property
    def _core(self) -> Method:
        return self.method or self

    def _resolved(self, layout: Layout, statistics: Sequence[Statistic]) -> "Woodruff":
        if self.method is not None:
            return self
        is_simple = layout.is_srs and not layout.n_adjustments
        if self.form == "saigo" and is_simple and not any(s.by or s.dropna for s in statistics):
            return Woodruff(Linearization(), form=self.form)
        from fastboot.methods.defaults import default_replication  # which may choose Woodruff

        others = [each for each in statistics if not isinstance(each, Quantile)]
        return Woodruff(default_replication(layout, others), form=self.form)

    def _variances(self, batch: Batch, statistics: Sequence[Statistic], job: Job) -> Variances:
        method = self._resolved(batch.layout, statistics).method
        inversions: dict[Estimator, Inversion] = {}
        assert method is not None
        asked = [
            _Shares(each, inversions) if isinstance(each, Quantile) else each for each in statistics
        ]
        found = method._variances(batch, asked, job)
        for estimator, outputs in with_outputs(found.estimators):
            if estimator in inversions:
                self._invert(found, outputs, inversions[estimator])
        return found

    def _invert(self, found: Variances, outputs: slice, inversion: Inversion) -> None:
        shape, is_survey = inversion.estimate.shape, self.form == "survey"
        centre = (
            found.estimate[:, outputs].reshape(shape).copy() if is_survey else inversion.p[:, None]
        )
        error = np.sqrt(found.variance[:, outputs]).reshape(shape)
        interval = WoodruffInterval(inversion, centre, error, found.df if is_survey else None)
        lower, upper = interval(0.95)
        variance = ((upper - lower) / (2 * interval.multiplier(0.95)[:, 0])) ** 2
        is_top = (found.estimate[:, outputs] >= 1) & ~found.sample.layout.is_census[:, None]
        variance[(error == 0).reshape(variance.shape)] = 0.0
        variance[is_top] = np.nan  # at the largest y the CDF is 1 in every replicate
        interval.error[is_top.reshape(shape)] = np.nan
        if found.deviations is not None:  # a quantile falls as the share below it rises
            values = found.deviations.values
            offset = np.array(found.deviations.centre)
            slope = -np.nan_to_num(np.sqrt(variance[0] / found.variance[0, outputs]))[:, None]
            values[outputs] *= slope
            if offset.ndim:
                offset[outputs] *= slope
            found.deviations = Deviations(values, found.deviations.coefficients, offset)
        found.estimate[:, outputs] = inversion.estimate.reshape(variance.shape)
        found.variance[:, outputs] = variance
        where = np.zeros(found.variance.shape, bool)
        where[:, outputs] = np.isnan(variance)
        found.withhold("Woodruff's interval for the CDF reaches outside 0 to 1", where)
        is_tied = (variance == 0).any(axis=1) & ~found.sample.layout.is_census
        found.log.caution("A Woodruff SE is 0 because ties put both limits on one value.", is_tied)
        found.intervals.append((outputs, interval))
        found.has_percentiles = False


@dataclass(frozen=True)
class WoodruffInterval:
    inversion: Inversion
    centre: Floats
    error: Floats  # the SE of the CDF: (S, T, G)
    df: Floats | None  # (S,); None for the normal multiplier

    def multiplier(self, confidence_level: float) -> Floats:
        """(S, 1, 1)."""
        if self.df is None and confidence_level == 0.95:
            return np.full((1, 1, 1), 1.96)
        return critical_values(confidence_level, INFINITY if self.df is None else self.df)[
            :, None, None
        ]

    def __call__(self, confidence_level: float) -> tuple[Floats, Floats]:
        """The limits, each (S, outputs)."""
        reach = np.where(self.error == 0, 0.0, self.multiplier(confidence_level) * self.error)
        lower, upper = (self.inversion(self.centre + sign * reach) for sign in (-1, 1))
        return lower.reshape(len(lower), -1), upper.reshape(len(upper), -1)


class _Shares(Statistic):
    """Stands in for a quantile with its CDF, and records how to invert that."""

    quantile: Quantile
    inversions: dict[Estimator, Inversion]

    def __init__(self, quantile: Quantile, inversions: dict[Estimator, Inversion]) -> None:
        self._set(**quantile.__dict__, quantile=quantile, inversions=inversions)

    def _prepare(self, sample: Sample) -> Sequence[Estimator]:
        prepared = self.quantile._prepare_shares(sample)
        self.inversions.update(prepared)
        return [estimator for estimator, _ in prepared]
