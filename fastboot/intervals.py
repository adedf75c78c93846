"""Confidence limits, from arrays of estimates, standard errors and degrees of freedom."""

from typing import NamedTuple

import numpy as np

from fastboot.arrays import Flags, Floats, Pair
from fastboot.errors import InputError
from fastboot.on_demand import special

FOR_PROPORTIONS = ("logit", "beta", "korn-graubard")
INTERVALS = ("t", "percentile", *FOR_PROPORTIONS)
# Those on which a variance and a correlation have no bound: there, its slope, and back.
SCALES = {
    "log": (np.log, lambda x: 1 / x, np.exp),
    "fisher-z": (np.arctanh, lambda x: 1 / (1 - x * x), np.tanh),
}
ROUNDING_SE = 1e-11  # of the estimate
ROUNDING = 1e-12  # a proportion this near 0 or 1 is there

Limits = Pair


class GivenLimits(NamedTuple):
    """A method's own, at one `level`, or else at a study's. See `Estimates.own_limits`."""

    limits: Floats
    answers: tuple[str | None, ...] = (None,)
    level: float | None = None

    def __call__(self, confidence_level: float) -> Floats:
        if self.level not in (None, confidence_level):
            raise InputError("The function's limits are taken as 95%. For others, give method='t'.")
        return self.limits


def is_rounding(variance: Floats, estimate: Floats) -> Flags:
    """Whether a variance is only the rounding error of an output that cannot vary."""
    return np.asarray(variance <= ROUNDING_SE**2 * estimate**2)


def multipliers(confidence_level: float, dfs: Floats) -> Floats:
    """Student's two-sided multiplier for each of `dfs`; NaN where that is not positive."""
    least, most = np.min(dfs, initial=np.inf), np.max(dfs, initial=-np.inf)
    if least == most:
        distinct, position = np.array([least]), None
    elif 0 <= most - least < np.size(dfs) and not (dfs % 1).any():  # these spare a sort
        distinct, position = np.arange(least, most + 1), (dfs - least).astype(np.intp)
    else:
        distinct, position = np.unique(dfs, return_inverse=True)
    tail = (1 + confidence_level) / 2
    found = np.where(np.isinf(distinct), special.ndtri(tail), special.stdtrit(distinct, tail))
    found, shape = np.where(distinct > 0, found, np.nan), np.shape(dfs)
    return np.broadcast_to(found[0], shape) if position is None else found[position].reshape(shape)


def margin(confidence_level: float, se: Floats, dfs: Floats) -> Floats:
    """Half the width of the t interval. What cannot vary needs no degrees of freedom."""
    return np.where(se == 0, 0.0, multipliers(confidence_level, dfs) * se)


def t_limits(confidence_level: float, estimate: Floats, se: Floats, dfs: Floats) -> Limits:
    with np.errstate(all="ignore"):
        reach = margin(confidence_level, se, dfs)
        return estimate - reach, estimate + reach


def rescaled_limits(
    scale: str, confidence_level: float, estimate: Floats, se: Floats, dfs: Floats
) -> Limits:
    """t limits on one of the `SCALES`, or on the plain one where the estimate is at its end."""
    there, slope, back = SCALES[scale]
    plain = t_limits(confidence_level, estimate, se, dfs)
    moved = t_limits(confidence_level, there(estimate), se * slope(estimate), dfs)
    lower, upper = np.where(np.isfinite(there(estimate)) & (se > 0), back(moved), plain)
    return lower, upper


def percentiles(confidence_level: float, values: Floats) -> Limits:
    """NumPy's quantiles of the finite values on the last axis, without its loop over the others."""
    is_finite = np.isfinite(values)
    ordered = np.sort(np.where(is_finite, values, np.nan))
    last = (is_finite.sum(axis=-1, keepdims=True) - 1).clip(0)
    place = last * np.array([1 - confidence_level, 1 + confidence_level]) / 2
    below = np.take_along_axis(ordered, np.floor(place).astype(np.int64), -1)
    above = np.take_along_axis(ordered, np.ceil(place).astype(np.int64), -1)
    found = below + (above - below) * (place % 1)
    return found[..., 0], found[..., 1]


def is_all_or_none(p: Floats) -> Flags:
    return (abs(p) < ROUNDING) | (abs(p - 1) < ROUNDING)


def is_out_of_range(p: Floats) -> Flags:
    """Negative weights can put a share there."""
    return (p <= -ROUNDING) | (p - 1 >= ROUNDING)


def proportion_limits(
    kind: str, confidence_level: float, p: Floats, se: Floats, n: Floats, dfs: Floats
) -> Limits:
    """Limits of one of `FOR_PROPORTIONS`. At 0 and 1 they are Clopper and Pearson's on n rows."""
    tail, t = (1 - confidence_level) / 2, multipliers(confidence_level, dfs)
    spread = p * (1 - p)
    if kind == "logit":
        centre, half_width = special.logit(p), t * se / spread
        lower, upper = special.expit(centre - half_width), special.expit(centre + half_width)
    else:
        size = spread * (multipliers(confidence_level, n - 1) / (t * se)) ** 2
        if kind == "korn-graubard":
            size = np.minimum(size, n)
        events = size * p
        lower = special.betaincinv(events, size - events + 1, tail)
        upper = special.betaincinv(events + 1, size - events, 1 - tail)
    reach = np.where(np.isnan(se), np.nan, 1 - tail ** (1 / n))
    is_end = is_all_or_none(p)
    cases = [is_out_of_range(p), is_end & (p < 0.5), is_end, se <= ROUNDING * p]
    return (
        np.select(cases, [np.nan, 0 * reach, 1 - reach, p], lower),
        np.select(cases, [np.nan, reach, 1 + 0 * reach, p], upper),
    )
