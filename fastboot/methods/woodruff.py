"""Woodruff's (1952) standard errors and intervals for quantiles."""

from collections.abc import Callable, Collection
from dataclasses import KW_ONLY, dataclass, replace
from functools import cache, partial
from typing import Literal

import numpy as np

from fastboot import checks
from fastboot.arrays import Floats, Pair
from fastboot.engine import Adjustment
from fastboot.engine.weights.base import INFINITY
from fastboot.estimators.ranks.thresholds import Inversion
from fastboot.intervals import multipliers
from fastboot.methods.base import Job, Method, Task
from fastboot.methods.bootstrap.one_phase import Bootstrap
from fastboot.methods.fit import Variances
from fastboot.methods.jackknife.delete_one import Jackknife
from fastboot.rules.table import Fact
from fastboot.statistics.base import Statistic


class Woodruff(Method):
    """Standard errors and intervals for quantiles, from an interval for the CDF (Woodruff 1952).

    The interval for the share at or below the quantile is inverted, by the quantile's own rule,
    and the SE is its half-width over t. For a `PovertyGap`, a jackknife is applied to its
    influence values, which are such shares over their densities.

    Parameters
    ----------
    method : Method, optional
        Gives the SE of the CDF, and of any other statistics asked for. By default, the design's.
    form : {"bounded", "survey", "saigo"}
        "survey" centres on F(q) and uses t, as R does. "bounded" differs in two cases. Where rows
        tie at the quantile, the limits centre on p, with the larger of the SEs of the shares below
        and at or below it. Where the interval runs out of data the SE is NaN, and the limit is the
        least or greatest y if the sample is large enough for that to be valid. "saigo" centres on
        p and uses 1.96, by default with the analytical SE (Saigo 2007).
    replicates : a bootstrap, optional
        Is run only if the result is asked for its `replicates` or for percentile limits, which
        Woodruff's method does not have.

    Examples
    --------
    >>> design = fb.Survey({"y": list(range(1, 101))})
    >>> result = fb.estimate(design, fb.Quantile("y", 0.5), fb.Woodruff())
    >>> print(result.estimate, *result.confidence_interval())
    [50.] [41.] [60.]
    """

    method: Method | None = None
    _: KW_ONLY
    form: Literal["bounded", "survey", "saigo"] = "bounded"
    replicates: Bootstrap | None = None

    def _settle(self) -> None:
        inner = repr(self.method) if isinstance(self.method, Woodruff) else self.method
        checks.instance("Woodruff's method", inner, Method | None, "Jackknife()")
        checks.instance("replicates", self.replicates, Bootstrap | None, "RaoWuBootstrap(500)")

    @property
    def _core(self) -> Method:
        return self.method or self

    def _linearises(self, facts: Collection[Fact]) -> bool:
        return Fact.GAP in facts and isinstance(self.method, Jackknife)

    def _as_shares(self, statistic: Statistic, which: str) -> Statistic:
        is_turned = Fact.QUANTILE in statistic._facts or self._linearises(statistic._facts)
        return statistic._changed(_as_shares=which) if is_turned else statistic

    def _facts_of(self, owner: Adjustment | Statistic) -> Collection[Fact]:
        """It turns a quantile into a share."""
        if self._linearises(facts := owner._facts):
            return {*facts, Fact.GAP_BY_DENSITY} - {Fact.RANKS}
        if Fact.QUANTILE not in facts:
            return facts
        return {*facts} - {Fact.QUANTILE, Fact.RANKS, Fact.STEPS}

    def _variances(self, task: Task, job: Job) -> Variances:
        def of_shares(which: str, job: Job) -> Variances:
            asked = [self._as_shares(each, which) for each in task.statistics]
            return self._core._variances(Task(task.batch, asked), job)

        found = of_shares("up to", job)
        below = cache(partial(of_shares, "below", job._replace(keep=0, must_keep=False)))
        dfs = found.dfs(job.df)
        for estimator, outputs in found.fit.parts:
            if estimator.inversion is not None:
                estimator.summed = None  # its outputs are now quantiles
                self._invert(found, below, outputs, estimator.inversion, dfs[:, outputs])
        return found

    def _invert(
        self,
        found: Variances,
        below: Callable[[], Variances],
        outputs: slice,
        inversion: Inversion,
        dfs: Floats,
    ) -> None:
        """`below` is a function that gives the variances of the shares below the quantiles."""
        shape, flat = inversion.estimate.shape, dfs.shape
        share = found.estimate[:, outputs].reshape(shape).copy()
        error = np.sqrt(found.variance[:, outputs]).reshape(shape)
        is_sampled, p = ~found.sample.layout.is_census[:, None, None], inversion.p[:, None]
        own = np.where((share >= 1) & is_sampled, np.nan, error)  # no replicate moves a CDF of 1
        centre = p if self.form == "saigo" else share
        interval = WoodruffInterval(inversion, centre, own, dfs.reshape(shape), self.form)
        variance = interval.variance()
        if self.form == "bounded" and (is_tied := inversion.is_tied() & (p % 1 > 0)).any():
            larger = np.maximum(error, np.sqrt(below().variance[:, outputs]).reshape(shape))
            is_tied &= larger > 0
            centre, own = np.where(is_tied, p, share), np.where(is_tied, larger, own)
            interval = replace(interval, centre=centre, error=own)
            variance = np.where(is_tied & ~(variance > 0), interval.variance(), variance)
        if found.deviations is not None:  # a quantile falls as the share below it rises
            found.deviations = found.deviations.scaled_to(found.variance)
            found.deviations.values[:, outputs] *= -1
        found.estimate[:, outputs] = inversion.estimate.reshape(flat)
        found.variance[:, outputs] = variance = variance.reshape(flat)
        reason = "its domain leaves Woodruff's interval no degrees of freedom"
        found.withhold(reason, np.isnan(variance) & (dfs <= 0), outputs)
        reason = "too few rows lie beyond it: Woodruff's interval runs out of data"
        found.withhold(reason, np.isnan(variance), outputs)
        is_zero = (variance == 0).any(axis=1) & is_sampled[:, 0, 0]
        found.log.caution("A Woodruff SE is 0 because ties put both limits on one value.", is_zero)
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

    def probabilities(self, confidence_level: float) -> Pair:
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
        least = np.where((1 - p) ** size <= tail, np.maximum(least, 1e-15), least)
        most = np.where(p**size <= tail, np.minimum(most, 1.0), most)
        return least, most

    def variance(self) -> Floats:
        """(S, T, G), from the width of the 95% interval."""
        (lower, upper), (least, most) = self(0.95), self.probabilities(0.95)
        found = ((upper - lower).reshape(self.error.shape) * self.error / (most - least)) ** 2
        if self.form == "bounded":  # a limit in the last row makes it many times too large
            edge = 1 / np.diff(self.inversion.sorted.bounds)[:, None]
            found[(least < edge) | (most > 1 - edge)] = np.nan
        return np.where(self.error == 0, 0.0, found)

    def __call__(self, confidence_level: float) -> Floats:
        """The limits: (2, S, outputs)."""
        ends = np.array([self.inversion(each) for each in self.probabilities(confidence_level)])
        ends = np.where(self.error == 0, self.inversion.estimate, ends)
        return ends.reshape(2, len(self.inversion.estimate), -1)
