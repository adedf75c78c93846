"""The known totals of a calibration, and how a sample's rows add to them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastboot import checks, limits
from fastboot.arrays import Flags, Floats, Ints, cut, for_each_sample, group_sums, standardised
from fastboot.data.columns import Columns
from fastboot.data.labels import compress
from fastboot.engine.batch import Batch
from fastboot.engine.calibration import Variables
from fastboot.errors import InputError, SampleError

Totals = Mapping[str, Mapping[Any, float] | float]


@dataclass(frozen=True, eq=False)
class KnownTotals:
    """Each sample's totals, or (1, ...) where all have the same."""

    margins: dict[tuple[str, ...], tuple[Sequence[Any], Floats]]  # levels, and counts (S, levels)
    sums: dict[str, Floats]  # (S, 1)
    population: Floats | None  # (S, 1); with it, the calibration has an intercept

    @staticmethod
    def given(totals: Any, count: Any, is_single: bool) -> "KnownTotals":
        """From a user's mapping. A single margin that `is_single` is solved cell by cell."""
        if not isinstance(totals, Mapping) or not (totals or count):
            raise InputError(
                "totals must map each column to {level: count} or to one number, "
                f"not {checks.brief(totals)}."
            )
        _check_size(
            [len(given) if hasattr(given, "items") else 1 for given in totals.values()], is_single
        )
        margins: dict[tuple[str, ...], tuple[Sequence[Any], Floats]] = {}
        sums = {}
        for key, given in totals.items():
            what = f"The total of {key!r}"
            if hasattr(given, "items"):
                counts = {level: checks.number(what, value) for level, value in given.items()}
                margins[checks.names("A key of totals", key)] = (
                    list(counts),
                    np.array([[*counts.values()]]),
                )
            else:
                sums[checks.name("A key of totals", key)] = np.array([[checks.number(what, given)]])
        sizes = {", ".join(key): float(counts.sum()) for key, (_, counts) in margins.items()}
        if count is not None:
            sizes["count"] = checks.positive("count", count)
        if sizes and max(sizes.values()) - min(sizes.values()) > 1e-7 * max(sizes.values()):
            found = "; ".join(f"{key}: {size:.10g}" for key, size in sizes.items())
            raise InputError(f"The margins add to different population sizes ({found}).")
        return KnownTotals(margins, sums, np.array([[*sizes.values()][:1]]) if sizes else None)

    @staticmethod
    def of(
        populations: Batch, margins: Sequence[tuple[str, ...]], x: Sequence[str], is_single: bool
    ) -> "KnownTotals":
        columns, ones = populations.columns, populations.layout.weights
        labels = {names: columns.labels(names) for names in margins}
        _check_size([len(each.levels) for each in labels.values()] + [1] * len(x), is_single)
        everyone = np.zeros((1, columns.n_rows), np.int64)
        return KnownTotals(
            {
                names: (each.levels, group_sums(each.codes, len(each.levels), ones))
                for names, each in labels.items()
            },
            {name: group_sums(everyone, 1, ones, columns.finite(name)) for name in x},
            populations.layout.n_rows[:, None] * 1.0,
        )

    def of_samples(self, samples: Ints) -> "KnownTotals":
        if self.population is None:  # then they are a user's, for all samples alike
            return self
        return replace(
            self,
            margins={
                names: (levels, cut(counts, samples))
                for names, (levels, counts) in self.margins.items()
            },
            sums={name: cut(total, samples) for name, total in self.sums.items()},
            population=cut(self.population, samples),
        )

    def encode(self, columns: Columns, has_weight: Flags | None) -> tuple[Variables, Floats]:
        """The calibration variables of some samples, and their targets (S, P)."""
        return columns.once(self, lambda _: self._encode(columns, has_weight))

    def _encode(self, columns: Columns, has_weight: Flags | None) -> tuple[Variables, Floats]:
        cell: Ints | None = None
        index, goals, n_indicators = np.zeros((1, 0), np.int64), [], 0
        for names, margin in self.margins.items():
            codes, wanted = _match(columns, names, *margin)
            n_levels = wanted.shape[1]
            cell, keys = (
                (codes, np.arange(n_levels)) if cell is None else compress(cell * n_levels + codes)
            )
            index = np.column_stack([index[keys // n_levels], n_indicators + keys % n_levels])
            goals.append(
                wanted * (self.population / wanted.sum(axis=1, keepdims=True))
            )  # absorbs rounding
            n_indicators += n_levels
        if not self.margins and self.population is not None:
            index, goals, n_indicators = np.zeros((1, 1), np.int64), [self.population], 1
        numeric = []
        for name, goal in self.sums.items():
            values = columns.finite(name)
            if self.population is not None:  # with an intercept, centring changes only the rounding
                used = np.ones((1, columns.n_rows), bool) if has_weight is None else has_weight
                values, centre, spread = standardised(values, used)
                goal = (goal - centre * self.population) / spread
            numeric.append(values if has_weight is None else np.where(has_weight, values, 0.0))
            goals.append(goal)
        targets = np.concatenate(
            [for_each_sample(goal, columns.n_samples) for goal in goals], axis=1
        )
        return Variables(cell, index, n_indicators, numeric), targets


def _check_size(n_columns: list[int], is_single: bool) -> None:
    is_single = is_single and len(n_columns) == 1
    (limits.POST_STRATA if is_single else limits.CALIBRATION_COLUMNS).check(sum(n_columns))


def _match(
    columns: Columns, names: tuple[str, ...], levels: Sequence[Any], counts: Floats
) -> tuple[Ints, Floats]:
    """Each row's level, and the count wanted for each level."""
    labels, what = columns.labels(names), ", ".join(map(repr, names))
    if levels is labels.levels:
        return labels.codes, counts
    wanted = np.full((len(counts), len(labels.levels)), np.nan)
    for level, count, code in zip(levels, counts.T, labels.position(list(levels)), strict=True):
        if count[0] < 0:
            raise InputError(f"The count of level {level!r} of {what} is negative.")
        if code is None and count[0] > 0:
            raise SampleError(f"Level {level!r} of {what} has a total but no sampled row.")
        if code is not None:
            if not np.isnan(wanted[0, code]):
                raise InputError(f"Level {level!r} of {what} is given twice.")
            wanted[:, code] = count
    lacking = ~(wanted[0] > 0)
    if lacking.any():
        sampled = np.bincount(labels.codes.ravel(), minlength=len(lacking)) > 0
        absent = [repr(labels.levels[code]) for code in np.flatnonzero(lacking & sampled).tolist()]
        if absent:
            raise InputError(
                f"totals has no positive count for {checks.listing(absent)} of {what}."
            )
    return labels.codes, np.nan_to_num(wanted)
