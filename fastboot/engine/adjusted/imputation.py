"""Imputation within classes, and its adjustment in each replicate (Rao and Shao 1992).

An imputed value is z'R, where R solves sum(w * h * (y - z'R)) = 0 over the class's respondents. For
a mean z and h are 1; for a ratio z is an auxiliary; in a regression both are 1 and the others.
A hot deck takes a donor's y instead. A replicate moves the value by z'(its own R - R).

A domain may cut across the classes. So its respondents' residuals also stand for those of its
nonrespondents: they count 1 + k times, k being the class's odds of not responding (Haziza and Rao
2005). Over a whole class they add to nothing.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fastboot import arrays
from fastboot.arrays import Flags, Floats, Pair, Words, group_sums, only, pick, times
from fastboot.data.columns import Columns
from fastboot.engine.block import Block, PerBlock, shared
from fastboot.engine.layout.clustering import Clustering, by_cluster
from fastboot.engine.log import note, refuse_where
from fastboot.engine.sample import Influence, Layer, Sample
from fastboot.engine.weights.base import Terms, Weights
from fastboot.engine.weights.scaled import Scaled
from fastboot.frozen import lazy
from fastboot.kernels import _hot_deck
from fastboot.seeds import uniforms

COLLINEAR = 1e-11  # the least eigenvalue of the auxiliaries' scaled cross-products
UNSEEN = 0.05  # the most of a variance that may be due to a class's fit which cannot vary


class Imputation(Layer):
    def __init__(self, asked: Any, sample: Sample, seeds: Words | None) -> None:
        """As an `Impute` has `asked`. It leaves the weights alone. Only a hot deck has `seeds`."""
        self.asked, self.sample, self.donor_seeds = asked, sample, seeds
        self.name, self.rao_shao, self.imputes = asked.column, asked.rao_shao, asked.column
        self.layout, self.weights, self.full = sample.layout, sample.weights, sample.full
        self.fitting = sample.scheme.respondents or sample.weights  # the weights that fit R
        self.y, self.has_weight = sample.columns.numeric(self.name), sample.has_weight
        self.classes, self._ones = sample.columns.labels(asked.classes), self.has_weight * 1.0
        self.codes, self.n_classes = self.classes.codes, len(self.classes.levels)
        too_low = f"Imputed values of {self.name!r} count as observed, so the SE is too low."
        self.cautions = note(not self.rao_shao, too_low)
        self.responded = np.isfinite(self.y) & self.has_weight
        # R is kept less a respondent's values, so that a large mean costs no precision.
        first, is_ratio = self.responded.argmax(axis=1)[:, None], asked.how == "ratio"
        self.origin = np.nan_to_num(pick(self.y, first)) * (not is_ratio)
        aux = [np.where(self.has_weight, sample.columns.numeric(name), 0) for name in asked.aux]
        self.h: list[Floats | None] = [None, *(x - pick(x, first) for x in aux if not is_ratio)]
        self.z: Sequence[Floats | None] = aux if is_ratio else self.h

    def after(self, sample: Sample) -> Sample:
        sample = super().after(sample)
        return sample if self.rao_shao else replace(sample, columns=self.filled(sample.columns))

    def filled(self, columns: Columns) -> Columns:
        """With the completed column, for what cannot carry a NaN to its result."""
        reason = f"an imputation class has too few respondents for {self.name!r}"
        refuse_where(np.isnan(self.completed).any(axis=1), f"There is no estimate: {reason}.")
        return columns.override(self.name, np.where(self.has_weight, self.completed, np.nan))

    def of_values(self, values: Floats) -> "Imputation":
        """The same hot deck, for a function of the completed column such as an indicator."""
        columns = self.sample.columns.override(self.name, np.where(self.responded, values, np.nan))
        return Imputation(self.asked, replace(self.sample, columns=columns), self.donor_seeds)

    def _class_totals(self, weights: Weights, rows: Flags, *values: Floats | None) -> PerBlock:
        return weights.totals(Terms(values, only(rows, self.codes), self.n_classes))

    @lazy
    def _respondent_totals(self) -> PerBlock:
        y = np.where(self.responded, self.y - self.origin, 0.0)
        products = [z if h is None else times(z, h) for h in self.h for z in (y, *self.z)]
        return self._class_totals(self.fitting, self.responded, *products)

    def _solved(self, block: Block, sides: Floats | None = None) -> Floats:
        """R (P, S, C, B), or the same for other right-hand `sides`. NaN where there is none."""
        totals = self._respondent_totals(block)
        totals = totals.reshape(len(self.h), -1, *totals.shape[1:])
        sides = totals[:, 0] if sides is None else sides
        if len(self.h) == 1:
            return np.where(totals[:, 1] == 0, np.nan, sides / totals[:, 1])
        matrix = np.moveaxis(totals[:, 1:], (0, 1), (-2, -1))
        unit = abs(matrix.diagonal(0, -2, -1))[..., None] ** -0.5
        matrix = np.nan_to_num(matrix * unit * unit.swapaxes(-2, -1), posinf=0, neginf=0)
        is_regular = abs(np.linalg.eigvalsh(matrix)).min(axis=-1) > COLLINEAR
        matrix[~is_regular] = np.eye(len(self.h))
        found = unit * np.linalg.solve(matrix, np.moveaxis(sides, 0, -1)[..., None] * unit)
        return np.where(is_regular, np.moveaxis(found[..., 0], -1, 0), np.nan)

    def _on_rows(self, by_class: Floats, columns: Sequence[Floats | None]) -> Floats:
        """Each row's sum of its class's coefficients (P, S, C) times the columns."""
        pairs = zip(by_class, columns, strict=True)
        terms = (pick(each, self.codes) * (1 if x is None else x) for each, x in pairs)
        return np.asarray(sum(terms))

    @lazy
    def _ratios(self) -> Floats:
        found = self._solved(self.full)[..., 0]
        needed = self._class_sums(~self.responded, self._ones) > 0
        lacks = "no respondent" if len(self.h) == 1 else "too few respondents, or collinear aux,"
        for code in np.flatnonzero((is_lost := needed & np.isnan(found[0])).any(axis=0)).tolist():
            reason = f"imputation class {self.classes.levels[code]!r} has {lacks} for {self.name!r}"
            self.full.fail(reason, is_lost[:, code, None])
        return np.where(needed, found, np.nan_to_num(found))

    def _class_sums(self, rows: Flags, weights: Floats, values: Floats | None = None) -> Floats:
        return group_sums(only(rows, self.codes), self.n_classes, weights, values)

    @lazy
    def _base(self) -> Floats:
        return self.fitting.in_full(self.full)

    @lazy
    def _fitted(self) -> Floats:
        return np.where(self.has_weight, self.origin + self._on_rows(self._ratios, self.z), 0.0)

    @lazy
    def completed(self) -> Floats:
        """y with its gaps filled."""
        values = np.where(self.responded, self.y, self._fitted)
        if self.donor_seeds is None:
            return values
        classes = arrays.order_by(self.codes, self.n_classes)
        mass = np.where(self.responded, np.maximum(self._base, 0.0), 0.0)
        is_gap = self.has_weight & ~self.responded & ~np.isnan(values)
        places = uniforms(self.donor_seeds, values.shape[1])
        return _hot_deck.donate(*classes, mass, is_gap, places, values)

    @lazy
    def residuals(self) -> Floats:
        return self.completed - self._fitted

    @lazy
    def _counts(self) -> tuple[PerBlock, PerBlock]:
        """Each class's weight, and that of its respondents."""
        everyone = self._class_totals(self.weights, self.has_weight, None)
        return everyone, self._class_totals(self.fitting, self.responded, None)

    def _odds(self, block: Block) -> Floats:
        """k (1, S, C, B)."""
        everyone, answered = (each(block) for each in self._counts)
        return np.where((answered == 0) | (not self.rao_shao), 0.0, everyone / answered - 1)

    @lazy
    def _row_odds(self) -> Floats:
        return pick(self._odds(self.full)[0, ..., 0], self.codes)

    @lazy
    def expanded(self) -> Floats:
        """What a total adds up: `completed`, and the respondents' residuals k times more."""
        return self.completed + self._row_odds * self.responded * self.residuals

    @property
    def by_chance(self) -> Flags:
        return self._row_odds > 1e-9

    def unsupported(self, groups: Terms, final: Floats) -> dict[str, Flags]:
        """The domains (S, G) whose imputed values have a variance that nothing shows, by reason."""
        gaps, psu = ~self.responded & self.has_weight, self.layout.psu
        group = np.where(self.responded, 0 if groups.group is None else groups.group, -1)
        n_respondents = arrays.group_support(group, groups.n_groups, psu, self._ones, 2)[0]
        n_gaps = replace(groups, values=[None]).sums(gaps * 1.0, len(final))[0]
        found = {f"under two of its rows have a {self.name!r}": (n_respondents < 2) & (n_gaps > 0)}
        is_lone = self._rests_on_one()
        for code in np.flatnonzero(is_lone.any(axis=0)).tolist():
            imputed = gaps & (self.codes == code) & is_lone[:, code, None]
            mass, squares = replace(groups, values=[imputed * 1.0, final]).sums(final, len(final))
            reason = (
                f"the respondents of imputation class {self.classes.levels[code]!r} for "
                f"{self.name!r} all lie in one PSU, or fit exactly. Merge it with another class"
            )
            found[reason] = mass**2 > UNSEEN * squares
        return found

    def _rests_on_one(self) -> Flags:
        """The classes (S, C) that impute from a single sampled PSU, whose fit then cannot vary."""
        respondents, certain = only(self.responded, self.codes), self.layout.certain
        n_rows, psu = arrays.group_support(respondents, self.n_classes, self.layout.psu, self._ones)
        imputes = self._class_sums(~self.responded, self._ones) > 0
        is_exact = self._class_sums(self.responded, self._ones) <= len(self.h)
        return np.asarray(imputes & (n_rows > 0) & ((psu >= 0) & ~pick(certain, psu) | is_exact))

    def _ratio_changes(self, block: Block) -> Floats:
        is_lost = np.isnan(found := self._solved(block))
        emptied = is_lost[0] & ~np.isnan(self._solved(self.full)[0])
        lost = "all its respondents" if len(self.h) == 1 else "too many respondents"
        block.fall_back(f"an imputation class lost {lost} and kept its fit", emptied)
        return np.where(is_lost, 0.0, found - self._ratios[..., None])

    def adjustment(self, final: Weights, groups: Terms, apart: bool) -> PerBlock:
        """What each replicate adds to its totals of `expanded` under `final`: (S, G, B).

        If respondents are resampled `apart`, their residuals count under the weights that fit R.
        """
        change, odds = shared(self._ratio_changes), shared(self._odds)

        def total(weights: Weights, x: Floats) -> PerBlock:
            return weights.totals(replace(groups, values=[x]))

        def by_class(weights: Weights, factors: PerBlock, *x: Floats | None) -> PerBlock:
            scaled = Scaled(weights, factors, self.codes, self.n_classes, x)
            return scaled.totals(replace(groups, values=[None]))

        def moved(weights: Weights, rows: Floats, factors: PerBlock) -> PerBlock:
            return by_class(weights, factors, *(times(z, rows) for z in self.z))

        own, responded = self.fitting if apart else final, self.responded * 1.0
        residuals = self.responded * self.residuals
        gains = [moved(final, 1 - responded * (not apart), change)]
        losses = [total(final, residuals * (self._row_odds + apart))]
        if apart:
            gains.append(total(own, residuals))
            losses.append(moved(own, responded, change))
        is_whole = groups.group is None or ((groups.group == 0) | ~self.has_weight).all()
        if final is not self.weights or not is_whole:
            gains.append(by_class(own, odds, residuals))
            losses.append(moved(own, responded, lambda block: change(block) * odds(block)))
        return lambda at: np.asarray(sum(x(at)[0] for x in gains) - sum(x(at)[0] for x in losses))

    def pull_back(self, z: Influence, sample: Sample, is_robust: bool) -> Floats:
        """The weights also act through R and k, on an output that has a slope in the column."""
        values, odds = z.values, np.where(self.responded, -self._row_odds, 1.0)
        for each, slope in z.imputed.items():
            if each.name == self.name:
                of_ratio, of_odds = each._leverages(slope * sample.final)
                values = values + of_ratio * self.responded * each.residuals + of_odds * odds
        return values

    def _leverages(self, weights: Floats) -> Pair:
        """The slopes of a total under `weights` in R and in k, over those ratios' denominators."""
        signed = weights * np.where(self.responded, -self._row_odds, 1.0)
        slopes = np.stack([self._class_sums(self.has_weight, signed, z) for z in self.z])
        of_ratio = np.nan_to_num(self._solved(self.full, slopes[..., None])[..., 0])
        below = self._class_sums(self.responded, self._base)
        above = self._class_sums(self.responded, weights, self.residuals)
        of_odds = np.where(below == 0, 0.0, above / below)
        return self._on_rows(of_ratio, self.h), pick(of_odds, self.codes)

    def response_deviations(self, weights: Floats, omitted: Floats, apart: bool) -> Floats:
        """Terms (S, R) whose squares restore what a finite population correction took wrongly.

        The correction suits sampling, but response and the choice of donors vary even in a census.
        They are for a total under `weights`, and restore the `omitted` share of a row's variance.
        """
        (of_ratio, of_odds), odds = self._leverages(weights), self._row_odds
        moved = (weights * (1 + odds) + self._base * of_ratio) * self.residuals
        moved = moved - self._base * of_odds * (1 + odds)
        of_response = np.sqrt(omitted * (odds / (1 + odds)).clip(0, 1)) * moved * (not apart)
        terms = by_cluster(of_response * self.responded, self.clustering)
        of_donors = np.sqrt(omitted) * ~self.responded * weights * self.residuals
        terms[:, : weights.shape[1]] += of_donors
        return terms

    @lazy
    def clustering(self) -> Clustering | None:
        return self.layout.clustering(self.responded, self._response_rates, self.has_weight)

    @lazy
    def _response_rates(self) -> Floats:
        everyone = self._class_sums(np.ones_like(self.responded), self._ones)
        return pick(self._class_sums(self.responded, self._ones) / everyone, self.codes)

    def joint_response(self, other: "Imputation") -> Floats:
        """The correlation (S,) of two columns' `response_deviations` in rows that have both.

        It is (1 - p * q / P(both)) / sqrt((1 - p) * (1 - q)) for response rates p and q, pooled
        over the classes: 1 if the columns go missing together, and 0 if independently.
        """
        p, q = self._response_rates, other._response_rates
        both = np.where(self.responded & other.responded, 1 / (p * q), 0.0)
        spread = np.nansum(both * np.sqrt((1 - p) * (1 - q)), axis=1)
        return np.where(spread > 0, (both - self._ones).sum(axis=1) / spread, 0.0).clip(-1, 1)
