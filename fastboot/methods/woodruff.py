"""Woodruff's (1952) standard errors and intervals for quantiles."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fastboot import checks
from fastboot.arrays import Floats
from fastboot.designs.design import Design
from fastboot.designs.two_phase import TwoPhase
from fastboot.engine.sample import Sample
from fastboot.errors import InputError
from fastboot.intervals import critical_value
from fastboot.methods.base import Deviations, Job, Method, Variances, with_outputs
from fastboot.methods.defaults import default_replication
from fastboot.methods.jackknife import Jackknife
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

    def _resolved(self, design: Design, statistics: Sequence[Statistic]) -> "Woodruff":
        if self.method is not None:
            return self
        is_simple = isinstance(design, TwoPhase) and design._is_srs and not design._steps
        if self.form == "saigo" and is_simple and not any(s.by or s.dropna for s in statistics):
            return Woodruff(Linearization(), form=self.form)
        others = [each for each in statistics if not isinstance(each, Quantile)]
        return Woodruff(default_replication(design, others), form=self.form)

    def _variances(self, design: Design, statistics: Sequence[Statistic], job: Job) -> Variances:
        method = self._resolved(design, statistics).method
        inversions: dict[Estimator, Inversion] = {}
        assert method is not None
        asked = [
            _Shares(each, inversions) if isinstance(each, Quantile) else each for each in statistics
        ]
        found = method._variances(design, asked, job)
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
        variance = ((upper - lower) / (2 * interval.multiplier(0.95))) ** 2
        is_top = (found.estimate[:, outputs] >= 1) & (not found.sample.is_census)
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
        if (variance == 0).any() and not found.sample.is_census:
            found.log.cautions.append(
                "A Woodruff SE is 0 because ties put both limits on one value."
            )
        found.intervals.append((outputs, interval))
        found.has_percentiles = False


@dataclass(frozen=True)
class WoodruffInterval:
    inversion: Inversion
    centre: Floats
    error: Floats  # the SE of the CDF: (S, T, G)
    df: float | None  # None for the normal multiplier

    def multiplier(self, confidence_level: float) -> float:
        if self.df is None and confidence_level == 0.95:
            return 1.96
        return critical_value(confidence_level, np.inf if self.df is None else self.df)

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


def default_method(design: Design, statistics: Sequence[Statistic]) -> Method:
    """`default_replication`, but a jackknife reaches quantiles through Woodruff's method."""
    method = default_replication(design, statistics)
    if isinstance(method, Jackknife) and any(isinstance(each, Quantile) for each in statistics):
        return Woodruff(method)
    return method
