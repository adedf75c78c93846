"""The degrees of freedom of each output, and of any function of outputs.

By default a domain counts only the strata in which it has rows, as in Stata, and has at most its
own PSUs less one. "domain" is R's rule: its own PSUs less its strata.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from fastboot import checks
from fastboot.arrays import Flags, Floats, Ints, group_sums, of_sample, order_by, pick
from fastboot.engine import Layout
from fastboot.errors import InputError
from fastboot.estimators.base import Estimator
from fastboot.kernels import _support

Df = str | float | None  # "design", "domain", a number, or None for the default
PLENTY = 1000  # beyond which more df change no limit, and are not worth a pass over the rows
MOST_RANKS = 2000  # domains of supplied weights, beyond which each is known only by its rows


def check_df(argument: str, df: Any) -> Df:
    if isinstance(df, str) and df not in ("design", "domain"):
        raise InputError(f"df must be 'design', 'domain' or a number, not {checks.brief(df)}.")
    return df if isinstance(df, str | None) else checks.degrees_of_freedom(argument, df)


def usable(design_df: Floats) -> Floats:
    """(S, 1). A census has none and needs none, so it gets the normal distribution's."""
    return np.where(design_df > 0, design_df, np.inf)[:, None]


def degrees_of_freedom(estimators: Sequence[Estimator], design_df: Floats, rule: Df) -> Floats:
    """(S, O)."""
    parts = []
    for estimator in estimators:
        df = usable(design_df) if isinstance(rule, str | None) else np.full((1, 1), rule)
        if rule in (None, "domain") and (domains := estimator.domains).group is not None:
            df = _of_groups(domains.sample.layout, design_df, rule, domains.weighted, domains.count)
        if rule is None and estimator.most_df is not None:
            df = np.where(np.isinf(df), df, np.minimum(df, estimator.most_df))
        parts.append(estimator.by_output(df + (rule == "domain") * (1 - estimator.n_coefficients)))
    return parts[0] if len(parts) == 1 else np.hstack(parts)


def satterthwaite(share: Floats, df: Floats | float, other_df: Floats) -> Floats:
    """Of a sum of two independent variances, of which the first is a `share`."""
    pooled = 1 / (share**2 / df + (1 - share) ** 2 / other_df)
    return np.where((share > 0) & (other_df > 0), pooled, other_df)


def units_and_strata(group: Ints, n_groups: int, unit: Ints, stratum: Ints, worth: Ints) -> Ints:
    """(4, S, G). See the kernel."""
    out = np.zeros((4, max(map(len, (group, unit, stratum, worth))), n_groups), np.int64)
    return _support.units_and_strata(group, unit, stratum, worth, out)


def _of_groups(layout: Layout, design_df: Floats, rule: Df, group: Ints, n_groups: int) -> Floats:
    """(S, G), and at most the design's."""
    groups, most = (group, n_groups), usable(design_df)
    if not layout.stages:
        (order,), (bounds,) = order_by(*groups)
        if n_groups > MOST_RANKS and rule is None:
            return np.minimum(np.diff(bounds).clip(1) - 1, most)
        by_domain = np.split(order, bounds[1:])[:-1]
        return np.minimum([[layout.supplied.df_within(x, rule is None) for x in by_domain]], most)

    def df_of(counts: Ints) -> Floats:
        units, strata, of_strata, _ = counts
        df = units - strata if rule else np.minimum(units - 1, np.maximum(of_strata, 1))
        return np.where(units > 0, df, np.inf)

    # A later stage counts where those before it took everything, if the method sees that stage.
    counts, is_reached = np.zeros((4, 1, 1), np.int64), np.ones((1, 1), bool)
    for stage in layout.stages:
        is_counted = stage.by_unit(stage.is_varied & is_reached) & ~stage.is_certain
        stratum, unit = np.where(is_counted, stage.stratum, -1), layout.observed(stage.unit)
        counts = counts + (own := units_and_strata(*groups, unit, stratum, stage.n_uncertain - 1))
        if stage is layout.stages[-1]:
            break
        if stage is layout.first_stage:
            is_seen = design_df > stage.df(layout.weighted) + layout.lonely_centred.sum(axis=1)
        is_reached = stage.by_unit((stage.size > 0) & is_reached) & stage.is_certain
        if not (is_reached := is_reached & is_seen[:, None]).any():
            break
    df = df_of(counts)
    if (phase := layout.phase2) is not None:
        rows, cell = np.arange(group.shape[1])[None], phase.row_cells
        of_cells = df_of(units_and_strata(*groups, rows, cell, phase.second_sizes - 1))
        df = np.where(layout.is_clustered[:, None], np.minimum(df, of_cells), of_cells)
    is_whole = own[3] >= layout.n_weighted[:, None]
    return np.where(is_whole, most, np.minimum(df, most))


@dataclass(frozen=True)
class Reach:
    """The rows on which some outputs rest, so that a function of several can count them all."""

    rows: Callable[[Flags], Flags]  # (S, n), from the outputs that are used (S, O)
    size: int
    df: Callable[[Ints, int], Floats]  # as `_of_groups`
    spent: int = 0  # on a regression's coefficients

    @staticmethod
    def of(estimators: Sequence[Estimator], design_df: Floats, rule: Df) -> "Reach | None":
        """None where the least of the outputs' own df will do."""
        if rule not in (None, "domain") or all([x.domains.group is None for x in estimators]):
            return None
        df = partial(_of_groups, estimators[0].sample.layout, design_df, rule)
        spent = max(int(np.max(x.n_coefficients)) - 1 for x in estimators) if rule else 0
        rows = [partial(_in_domains, x.domains.weighted, x.domains.count) for x in estimators]
        each = [Reach(own, x.size, df, spent) for own, x in zip(rows, estimators, strict=True)]
        return each[0] if len(each) == 1 else Reach.joined(each, [x.size for x in estimators])

    @staticmethod
    def joined(parts: Sequence["Reach | None"], sizes: Sequence[int]) -> "Reach | None":
        """A part with none rests on every row."""
        if not (known := [part for part in parts if part]):
            return None
        rows = partial(_side_by_side, parts, np.cumsum(sizes)[:-1])
        return Reach(rows, sum(sizes), known[0].df, max(part.spent for part in known))

    def take(self, chosen: Ints) -> "Reach":
        return replace(self, rows=partial(_taken, self, chosen), size=len(chosen))

    def through(self, uses: Flags) -> "Reach":
        """That of functions which each use some of the outputs: (S, O', O)."""
        return replace(self, rows=partial(_mapped, self, uses), size=uses.shape[1])

    def of_sample(self, s: int) -> "Reach":
        return replace(self, df=partial(_of_sample, self.df, s))

    def widened(self, uses: Flags, least: Floats) -> Floats:
        """The df (S, O') of such functions, given the `least` of their inputs'."""
        found, known = least.copy(), dict[bytes, Floats]()
        is_wanted = (least < PLENTY) & (uses.sum(axis=2) > 1)
        for k in np.flatnonzero(is_wanted.any(axis=0)).tolist():
            if (key := uses[:, k].tobytes()) not in known:
                known[key] = self.df(self.rows(uses[:, k]) - np.int64(1), 1)[:, 0] - self.spent
            np.maximum(found[:, k], known[key], out=found[:, k], where=is_wanted[:, k])
        return found


def _in_domains(group: Ints, count: int, used: Flags) -> Flags:
    is_used = np.asarray(used.reshape(len(used), -1, count).any(axis=1))
    return np.asarray(pick(is_used, group) & (group >= 0))


def _side_by_side(parts: Sequence[Reach | None], cuts: Ints, used: Flags) -> Flags:
    pairs = zip(parts, np.split(used, cuts, axis=1), strict=True)
    rows: Any = (part.rows(own) if part else own.any(axis=1, keepdims=True) for part, own in pairs)
    return np.asarray(reduce(np.logical_or, rows))


def _taken(reach: Reach, chosen: Ints, used: Flags) -> Flags:
    return reach.rows(group_sums(chosen[None], reach.size, used * 1.0) > 0)


def _mapped(reach: Reach, uses: Flags, used: Flags) -> Flags:
    return reach.rows(np.asarray((used[..., None] & uses).any(axis=1)))


def _of_sample(df: Callable[[Ints, int], Floats], s: int, group: Ints, count: int) -> Floats:
    return of_sample(df(group, count), s)[None]
