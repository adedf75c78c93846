"""What each output rests on: its rows, and their weight and spread."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fastboot.arrays import NO_INDEX, ONES, Flags, Floats, Ints
from fastboot.estimators.base import Estimator
from fastboot.estimators.of_totals import LevelTotals
from fastboot.kernels import _support
from fastboot.statistics.maps import Matrix


class Support(NamedTuple):
    """Arrays are (S, O)."""

    n: Floats  # rows of the domain that have weight
    n_level: Floats  # those of them at the level of a share or count
    weight: Floats
    simple_variance: Floats  # of a mean or total, from n rows drawn at random with replacement
    is_mean: Flags
    is_proportion: Flags
    is_sampled: Flags  # for a proportion: whether any of its rows might have been missed

    @staticmethod
    def blank(shape: tuple[int, ...], n: Floats | None = None) -> "Support":
        unknown, no = np.broadcast_to(np.nan, shape), np.broadcast_to(False, shape)
        n = unknown if n is None else n
        return Support(n, n, unknown, unknown, no, no, no)

    def averaged(self, shares: Matrix, estimate: Floats) -> "Support":
        """That of weighted averages of outputs whose domains do not overlap."""
        added = Matrix(shares.uses * 1.0, shares.uses)
        n, n_level, weight = (added(each[..., None])[..., 0] for each in self[:3])
        is_mean = shares.least(self.is_mean * 1.0) == 1
        moments = self.simple_variance * (self.n - 1), estimate, estimate**2
        within, mean, square = (shares(each[..., None])[..., 0] for each in moments)
        simple = np.where(is_mean, (within + square - mean**2) / (n - 1), np.nan)
        is_proportion = shares.least(self.is_proportion * 1.0) == 1
        is_sampled = shares.least(-1.0 * self.is_sampled) == -1
        return Support(n, n_level, weight, simple, is_mean, is_proportion, is_sampled)


def support_of(estimators: Sequence[Estimator]) -> Support:
    parts = list(map(_support_of, estimators))
    return parts[0] if len(parts) == 1 else Support(*map(np.hstack, zip(*parts, strict=True)))


def _support_of(estimator: Estimator) -> Support:
    sample, domains = estimator.sample, estimator.domains
    is_proportion: Any = estimator.statistic._is_proportion

    def moments(group: Ints | None, n_groups: int, values: Floats = ONES) -> Floats:
        out = np.zeros((sample.n_samples, n_groups, 6))
        return _support.moments(NO_INDEX if group is None else group, sample.final, values, out)

    spread: Any = np.nan
    if isinstance(estimator, LevelTotals):
        sums = estimator.by_cell(moments(estimator.groups.group, estimator.groups.n_groups))
        n, weight = (sums[..., k].sum(axis=1)[:, None] for k in (_support.ROWS, _support.WEIGHT))
        at_level = sums[:, : len(estimator.names)]
        n_level, share = at_level[..., _support.ROWS], at_level[..., _support.WEIGHT]
        spread, is_mean = share / weight * (1 - share / weight), estimator.is_share
        is_proportion = is_mean
    else:
        columns, is_mean = estimator.summed or ([ONES], False)
        sums = np.stack([moments(domains.group, domains.count, y) for y in columns], axis=1)
        n_level = n = sums[..., _support.ROWS]
        weight = sums[..., _support.WEIGHT]
        if estimator.summed:
            spread = sums[..., _support.SECOND] / weight - (sums[..., _support.FIRST] / weight) ** 2
        if is_mean:
            is_proportion = ~sums[..., _support.OUTSIDE].any(axis=2, keepdims=True)
    is_sampled: Any = False
    if np.any(is_proportion):
        has_certain = sample.layout.certain.any()
        is_sampled = sample.sampled_rows(domains.terms([None])) > 0 if has_certain else True
    simple = spread / (n - 1) * (1.0 if is_mean else weight**2)
    fields = n, n_level, weight, simple, is_mean, is_proportion, is_sampled
    found = np.empty((len(fields), sample.n_samples, len(estimator.names), domains.count))
    for out, values in zip(found, map(np.asarray, fields), strict=True):
        out[...] = values[:, None] if values.ndim == 2 else values
    flat = found.reshape(*found.shape[:2], -1)
    return Support(*flat[:4], *flat[4:] > 0)
