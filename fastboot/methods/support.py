"""What each output rests on: its rows, their weight and spread, and their degrees of freedom."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fastboot import checks
from fastboot.arrays import NO_INDEX, ONES, Flags, Floats, Ints, order_by
from fastboot.errors import InputError
from fastboot.estimators.base import Domains, Estimator
from fastboot.estimators.of_totals import LevelTotals
from fastboot.kernels import _support
from fastboot.statistics.maps import Matrix

Df = str | float  # "design", "domain" or a number


class Support(NamedTuple):
    """Arrays are (S, O)."""

    n: Floats  # rows of the domain that have weight
    n_level: Floats  # those of them at the level of a share or count
    weight: Floats
    simple_variance: Floats  # of a mean or total, from n rows drawn at random with replacement
    is_mean: Flags
    is_proportion: Flags
    is_sampled: Flags  # for a proportion: whether any of its rows might have been missed
    df: Floats  # for a proportion: those of Korn and Graubard's limits

    @staticmethod
    def blank(shape: tuple[int, ...], n: Floats | None = None) -> "Support":
        unknown, no = np.broadcast_to(np.nan, shape), np.broadcast_to(False, shape)
        n = unknown if n is None else n
        return Support(n, n, unknown, unknown, no, no, no, unknown)

    def averaged(self, shares: Matrix, estimate: Floats) -> "Support":
        """That of weighted averages of outputs whose domains do not overlap."""
        added = Matrix(shares.uses * 1.0, shares.uses)
        n, n_level, weight = (added(each[..., None])[..., 0] for each in self[:3])
        is_mean = shares.least(self.is_mean * 1.0) == 1
        spread = self.simple_variance * (self.n - 1)
        within, mean, square = (
            shares(each[..., None])[..., 0] for each in (spread, estimate, estimate**2)
        )
        simple = np.where(is_mean, (within + square - mean**2) / (n - 1), np.nan)
        flags = (
            shares.least(self.is_proportion * 1.0) == 1,
            shares.least(-1.0 * self.is_sampled) == -1,
        )
        return Support(n, n_level, weight, simple, is_mean, *flags, shares.least(self.df))


def check_df(argument: str, df: Any) -> Df:
    if isinstance(df, str) and df not in ("design", "domain"):
        raise InputError(f"df must be 'design', 'domain' or a number, not {checks.brief(df)}.")
    return df if isinstance(df, str) else checks.degrees_of_freedom(argument, df)


def degrees_of_freedom(estimators: Sequence[Estimator], design_df: Floats, choice: Df) -> Floats:
    """(S, O). A census has none and needs none, so it gets the normal distribution's."""
    parts = []
    for estimator in estimators:
        df = usable(design_df) if isinstance(choice, str) else np.full((1, 1), choice)
        if choice == "domain":
            df = _domain_df(estimator.domains, design_df) + 1 - estimator.n_coefficients
        parts.append(estimator.by_output(df))
    return np.hstack(parts)


def usable(design_df: Floats) -> Floats:
    return np.where(design_df > 0, design_df, np.inf)[:, None]


def _domain_df(domains: Domains, design_df: Floats) -> Floats:
    """Units less strata (S, G), of those that hold rows of the domain; at most the design's."""
    sample, layout, most = domains.sample, domains.sample.layout, usable(design_df)
    if domains.group is None:
        return most
    group = domains.group
    if sample.has_adjustments:
        group = np.where(sample.final != 0, group, -1)
    order, bounds = order_by(group, domains.count)
    if not layout.stages:
        by_domain = np.split(order[0], bounds[0, 1:])[:-1]
        return np.minimum([[layout.supplied.df_within(rows) for rows in by_domain]], most)

    def count(unit: Ints, stratum: Ints, n_strata: int) -> Ints:
        out = np.zeros((2, sample.n_samples, domains.count), np.int64)
        return _support.units_and_strata(order, bounds, unit, stratum, n_strata, out)

    # A later stage counts where those before it took everything, if the method sees that stage.
    counts, is_reached = np.zeros((2, 1, 1), np.int64), np.ones((1, 1), bool)
    of_first = layout.first_stage.df(layout.weighted) + layout.lonely_centred.sum(axis=1)
    for stage in layout.stages:
        is_counted = stage.by_unit(stage.is_varied & is_reached) & ~stage.is_certain
        stratum = np.where(is_counted, stage.stratum, -1)
        counts = counts + count(layout.observed(stage.unit), stratum, stage.size.shape[1])
        is_reached = stage.by_unit((stage.size > 0) & is_reached) & stage.is_certain
        is_reached = is_reached & (design_df > of_first)[:, None]
        if not is_reached.any():
            break
    df = np.where(counts[0] > 0, counts[0] - counts[1], np.inf)
    if layout.phase2 is not None:
        cell = layout.observed(layout.phase2.cell)
        rows, cells = count(np.arange(domains.n_rows)[None], cell, layout.phase2.n_cells)
        df = np.where(layout.is_clustered[:, None], np.minimum(df, rows - cells), rows - cells)
    return np.minimum(df, most)


def support_of(estimators: Sequence[Estimator], design_df: Floats, choice: Df) -> Support:
    parts = [_support_of(estimator, design_df, choice) for estimator in estimators]
    return parts[0] if len(parts) == 1 else Support(*map(np.hstack, zip(*parts, strict=True)))


def _support_of(estimator: Estimator, design_df: Floats, choice: Df) -> Support:
    sample, domains = estimator.sample, estimator.domains
    is_proportion: Any = estimator.statistic._is_proportion

    def moments(group: Ints | None, n_groups: int, values: Floats = ONES) -> Floats:
        out = np.zeros((sample.n_samples, n_groups, 6))
        return _support.moments(NO_INDEX if group is None else group, sample.final, values, out)

    spread: Any = np.nan
    if isinstance(estimator, LevelTotals):
        sums = estimator.by_cell(moments(estimator.groups.group, estimator.groups.n_groups))
        n, weight = (sums[..., k].sum(axis=1)[:, None] for k in (_support.ROWS, _support.WEIGHT))
        n_level, share = (
            sums[:, : len(estimator.names), :, k] for k in (_support.ROWS, _support.WEIGHT)
        )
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
    df: Any = np.nan
    is_sampled: Any = False
    if np.any(is_proportion):
        df = _domain_df(domains, design_df) if isinstance(choice, str) else choice
        has_certain = sample.layout.certain.any()
        is_sampled = sample.sampled_rows(domains.terms([None])) > 0 if has_certain else True
    simple = spread / (n - 1) * (1.0 if is_mean else weight**2)
    fields = n, n_level, weight, simple, is_mean, is_proportion, is_sampled, df
    return Support._make(map(estimator.by_output, fields))
