"""Woodruff's (1952) standard errors and intervals for quantiles."""

from collections.abc import Collection
from dataclasses import KW_ONLY, dataclass
from typing import Literal

import numpy as np

from fastboot import checks
from fastboot.arrays import Floats
from fastboot.engine.batch import Adjustment
from fastboot.engine.weights.base import INFINITY
from fastboot.estimators.ranks.thresholds import Inversion
from fastboot.intervals import multipliers
from fastboot.methods.base import Job, Method, Task
from fastboot.methods.bootstrap.one_phase import Bootstrap
from fastboot.methods.fit import Variances
from fastboot.methods.support import degrees_of_freedom
from fastboot.rules.table import Fact
from fastboot.statistics.base import Statistic


class Woodruff(Method):
    """Standard errors and intervals for quantiles, from an interval for the CDF (Woodruff 1952).

    The interval for the share at or below the quantile is inverted, by the quantile's own rule,
    and the SE is its half-width over t. A limit is NaN where that interval leaves 0 to 1.

    Parameters
    ----------
    method : Method, optional
        Gives the SE of the CDF, and of any other statistics asked for. By default, the design's.
    form : {"survey", "bounded", "saigo"}
        "survey" centres on F(q) and uses t on the design's degrees of freedom, as R does.
        "bounded" is the same, but has the least or greatest y in place of a NaN limit, where the
        sample is large enough for that to be a valid one. "saigo" centres on p and uses 1.96, by
        default with the analytical SE (Saigo 2007).
    replicates : a bootstrap, optional
        Is run only if the result is asked for its `replicates` or for percentile limits, which
        Woodruff's method does not have.

    Examples
    --------
    >>> import fastboot as fb
    >>> design = fb.Survey({"y": list(range(1, 101))})
    >>> result = fb.estimate(design, fb.Quantile("y", 0.5), fb.Woodruff())
    >>> print(result.estimate, *result.confidence_interval())
    [50.] [41.] [60.]
    """

    method: Method | None = None
    _: KW_ONLY
    form: Literal["survey", "bounded", "saigo"] = "survey"
    replicates: Bootstrap | None = None

    def _settle(self) -> None:
        inner = repr(self.method) if isinstance(self.method, Woodruff) else self.method
        checks.instance("Woodruff's method", inner, Method | None, "Jackknife()")
        checks.instance("replicates", self.replicates, Bootstrap | None, "RaoWuBootstrap(500)")

    @property
    def _core(self) -> Method:
        return self.method or self

    def _facts_of(self, owner: Adjustment | Statistic) -> Collection[Fact]:
        """It turns a quantile into a share."""
        facts = owner._facts
        return {*facts} - {Fact.QUANTILE, Fact.RANKS} if Fact.QUANTILE in facts else facts

    def _variances(self, task: Task, job: Job) -> Variances:
        asked = [
            each._changed(_as_shares=True) if Fact.QUANTILE in each._facts else each
            for each in task.statistics
        ]
        found = self._core._variances(Task(task.batch, asked), job)
        for estimator, outputs in found.fit.parts:
            if estimator.inversion is not None:
                estimator.summed = None  # its outputs are now quantiles
                dfs = degrees_of_freedom([estimator], found.df, job.df)
                self._invert(found, outputs, estimator.inversion, dfs)
        return found

    def _invert(self, found: Variances, outputs: slice, inversion: Inversion, dfs: Floats) -> None:
        shape, share = inversion.estimate.shape, found.estimate[:, outputs].copy()
        error = np.sqrt(found.variance[:, outputs]).reshape(shape)
        centre = inversion.p[:, None] if self.form == "saigo" else share.reshape(shape)
        interval = WoodruffInterval(inversion, centre, error, dfs.reshape(shape), self.form)
        lower, upper = interval(0.95)
        least, most = interval.probabilities(0.95)
        variance = ((upper - lower) * (error / (most - least)).reshape(lower.shape)) ** 2
        is_top = (share >= 1) & ~found.sample.layout.is_census[:, None]
        variance[(error == 0).reshape(variance.shape)] = 0.0
        variance[is_top] = np.nan  # at the largest y the CDF is 1 in every replicate
        interval.error[is_top.reshape(shape)] = np.nan
        if found.deviations is not None:  # a quantile falls as the share below it rises
            found.deviations = found.deviations.scaled_to(found.variance)
            found.deviations.values[:, outputs] *= -1
        found.estimate[:, outputs] = inversion.estimate.reshape(variance.shape)
        found.variance[:, outputs] = variance
        for reason, where in (
            ("its domain leaves Woodruff's interval no degrees of freedom", dfs <= 0),
            ("Woodruff's interval for the CDF reaches outside 0 to 1", True),
        ):
            found.withhold(reason, np.isnan(variance) & where, outputs)
        is_tied = (variance == 0).any(axis=1) & ~found.sample.layout.is_census
        found.log.caution("A Woodruff SE is 0 because ties put both limits on one value.", is_tied)
        found.intervals.append((outputs, interval))
        found.has_percentiles = False


@dataclass(frozen=True)
class WoodruffInterval:
    inversion: Inversion
    centre: Floats
    error: Floats  # the SE of the CDF: (S, T, G)
    dfs: Floats
    form: str
    answers = (None, "t")

    def probabilities(self, confidence_level: float) -> tuple[Floats, Floats]:
        """The interval for the CDF."""
        is_saigo = self.form == "saigo"
        t = multipliers(confidence_level, INFINITY if is_saigo else self.dfs)
        reach = (1.96 if is_saigo and confidence_level == 0.95 else t) * self.error
        least, most = self.centre - reach, self.centre + reach
        if self.form != "bounded":
            return least, most
        # All of n independent rows fall under the quantile with a chance of p**n at the most.
        with np.errstate(all="ignore"):
            size = 1 + self.centre * (1 - self.centre) / self.error**2
        p, tail = self.inversion.p[:, None], (1 - confidence_level) / 2
        return (
            np.where((1 - p) ** size <= tail, np.maximum(least, 1e-15), least),
            np.where(p**size <= tail, np.minimum(most, 1.0), most),
        )

    def __call__(self, confidence_level: float) -> tuple[Floats, Floats]:
        """The limits, each (S, outputs)."""
        lower, upper = (
            np.where(self.error == 0, self.inversion.estimate, self.inversion(each))
            for each in self.probabilities(confidence_level)
        )
        return lower.reshape(len(lower), -1), upper.reshape(len(upper), -1)
