"""Imputation within classes, and its adjustment in each replicate (Rao and Shao 1992).

An imputed value is R * z, where z is 1 or an auxiliary and R is the respondents' ratio of y to z;
a hot deck takes a donor's y instead. A replicate moves it by (its own R - R) * z.

A domain may cut across the classes. So its respondents' residuals also stand for those of its
nonrespondents: they count 1 + k times, k being the class's odds of not responding (Haziza and Rao
2005). Over a whole class they add to nothing.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from fastboot import arrays
from fastboot.arrays import Flags, Floats, Ints, for_each_sample, group_sums, pick
from fastboot.checks import Names
from fastboot.engine.block import Block, PerBlock, shared
from fastboot.engine.layout.clustering import Clustering, by_cluster
from fastboot.engine.log import note
from fastboot.engine.sample import Influence, Layer, Sample
from fastboot.engine.weights.base import Terms, Weights
from fastboot.engine.weights.scaled import Scaled
from fastboot.frozen import lazy
from fastboot.seeds import uniforms

UNSEEN = 0.05  # the most of a variance that may be due to a class's fit which cannot vary


class Imputation(Layer):
    def __init__(
        self, name: str, aux: str | None, classes: Names, sample: Sample, seeds: Any, rao_shao: bool
    ) -> None:
        """It leaves the weights as they are. Only a hot deck has `seeds`, for its donors."""
        self.name, self.donor_seeds, self.rao_shao = name, seeds, rao_shao
        self.layout, self.weights, self.full = sample.layout, sample.weights, sample.full
        self.fitting = sample.scheme.respondents or sample.weights  # the weights that fit R
        self.y, self.has_weight = sample.columns.numeric(name), sample.has_weight
        self.z = None if aux is None else np.where(self.has_weight, sample.columns.numeric(aux), 0)
        self.classes, self.imputes = sample.columns.labels(classes), name
        self._ones = self.has_weight * 1.0
        too_low = f"Imputed values of {name!r} count as observed, so the SE is too low."
        self.cautions = note(not rao_shao, too_low)

    @lazy
    def responded(self) -> Flags:
        return np.isfinite(self.y) & self.has_weight

    @lazy
    def size(self) -> Floats:
        return np.ones(self.y.shape) if self.z is None else self.z

    @lazy
    def origin(self) -> Floats:
        """(S, 1): R is kept less this, so that a large mean costs no precision."""
        first = pick(self.y, self.responded.argmax(axis=1)[:, None])
        return np.nan_to_num(first) * (self.z is None)

    def _class_of(self, rows: Flags) -> Ints:
        return np.where(rows, self.classes.codes, -1)

    @lazy
    def _respondent_totals(self) -> PerBlock:
        y = np.where(self.responded, self.y - self.origin, 0.0)
        classes = self._class_of(self.responded)
        return self.fitting.totals(Terms([y, self.z], classes, len(self.classes.levels)))

    @lazy
    def _ratios(self) -> Floats:
        y_total, z_total = self._respondent_totals(self.full)[..., 0]
        needed = self._class_sums(~self.responded, self._ones) > 0
        for code in np.flatnonzero((needed & (z_total == 0)).any(axis=0)).tolist():
            label = self.classes.levels[code]
            reason = f"imputation class {label!r} has no respondent for {self.name!r}"
            self.full.fail(reason, (needed & (z_total == 0))[:, code, None])
        return np.where(z_total == 0, np.where(needed, np.nan, 0.0), y_total / z_total)

    def _class_sums(self, rows: Flags, weights: Floats, values: Floats | None = None) -> Floats:
        return group_sums(self._class_of(rows), len(self.classes.levels), weights, values)

    @lazy
    def _base(self) -> Floats:
        return self.fitting.rows()(self.full)[:, 0]

    @lazy
    def _fitted(self) -> Floats:
        fitted = self.origin + pick(self._ratios, self.classes.codes) * self.size
        return np.where(self.has_weight, fitted, 0.0)

    @lazy
    def completed(self) -> Floats:
        """y with its gaps filled."""
        if self.donor_seeds is None:
            return np.where(self.responded, self.y, self._fitted)
        # Lay the respondents' weights end to end, class by class, and point at a random place.
        mass = np.where(self.responded, np.maximum(self._base, 0.0), 0.0)
        codes = for_each_sample(self.classes.codes, len(mass))
        order = arrays.order_by(codes, len(self.classes.levels))[0]
        ends = np.cumsum(pick(mass, order), axis=1)
        class_mass = self._class_sums(self.responded, mass)
        starts = np.cumsum(class_mass, axis=1) - class_mass
        inside = np.clip(uniforms(self.donor_seeds, mass.shape[1]), 1e-9, 1 - 1e-9)
        places = pick(starts, codes) + inside * pick(class_mass, codes)
        position = arrays.locate(ends, places, inclusive=False)
        lacks_donor = np.isnan(self._fitted) | ~self.has_weight
        donated = pick(self.y, pick(order, position.clip(max=mass.shape[1] - 1)))
        return np.where(self.responded, self.y, np.where(lacks_donor, self._fitted, donated))

    @lazy
    def residuals(self) -> Floats:
        return self.completed - self._fitted

    @lazy
    def _counts(self) -> tuple[PerBlock, PerBlock]:
        """Each class's weight, and that of its respondents."""
        everyone, respondents = (
            Terms([None], self._class_of(rows), len(self.classes.levels))
            for rows in (self.has_weight, self.responded)
        )
        return self.weights.totals(everyone), self.fitting.totals(respondents)

    def _odds(self, block: Block) -> Floats:
        """k (1, S, C, B)."""
        everyone, answered = (each(block) for each in self._counts)
        return np.where((answered == 0) | (not self.rao_shao), 0.0, everyone / answered - 1)

    @lazy
    def _row_odds(self) -> Floats:
        return pick(self._odds(self.full)[0, ..., 0], self.classes.codes)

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
            imputed = gaps & (self.classes.codes == code) & is_lone[:, code, None]
            mass, squares = replace(groups, values=[imputed * 1.0, final]).sums(final, len(final))
            reason = (
                f"the respondents of imputation class {self.classes.levels[code]!r} for "
                f"{self.name!r} all lie in one PSU. Merge it with another class"
            )
            found[reason] = mass**2 > UNSEEN * squares
        return found

    def _rests_on_one(self) -> Flags:
        """The classes (S, C) that impute from a single sampled PSU, whose fit then cannot vary."""
        respondents, certain = self._class_of(self.responded), self.layout.certain
        n_rows, only = arrays.group_support(
            respondents, len(self.classes.levels), self.layout.psu, self._ones
        )
        imputes = self._class_sums(~self.responded, self._ones) > 0
        return np.asarray(
            imputes & (n_rows > 0) & (only >= 0) & (~pick(certain, only) | (n_rows == 1))
        )

    def _ratio_changes(self, block: Block) -> Floats:
        y_total, z_total = self._respondent_totals(block)
        emptied = (z_total == 0) & (self._respondent_totals(self.full)[1] != 0)
        block.fall_back("an imputation class lost all its respondents and kept its fit", emptied)
        return np.where(z_total == 0, 0.0, y_total / z_total - self._ratios[..., None])[None]

    def adjustment(self, final: Weights, groups: Terms, apart: bool) -> PerBlock:
        """What each replicate adds to its totals of `expanded` under `final`: (S, G, B).

        If respondents are resampled `apart`, their residuals count under the weights that fit R.
        """
        change, odds = shared(self._ratio_changes), shared(self._odds)

        def total(weights: Weights, values: Floats, factors: PerBlock | None = None) -> PerBlock:
            if factors is not None:
                weights = Scaled(weights, factors, self.classes.codes, len(self.classes.levels))
            return weights.totals(replace(groups, values=[values]))

        own, size = self.fitting if apart else final, self.responded * self.size
        residuals = self.responded * self.residuals
        gains = [total(final, self.size if apart else self.size - size, change)]
        losses = [total(final, residuals * (self._row_odds + apart))]
        if apart:
            gains, losses = [*gains, total(own, residuals)], [*losses, total(own, size, change)]
        if final is not self.weights or not self._is_whole(groups):
            gains.append(total(own, residuals, odds))
            losses.append(total(own, size, lambda block: change(block) * odds(block)))
        return lambda block: np.asarray(
            sum(x(block)[0] for x in gains) - sum(x(block)[0] for x in losses)
        )

    def _is_whole(self, groups: Terms) -> bool:
        return groups.group is None or bool(((groups.group == 0) | ~self.has_weight).all())

    def pull_back(self, z: Influence, sample: Sample, is_robust: bool) -> Floats:
        """The weights also act through R and k, on an output that has a slope in the column."""
        if self.name not in z.imputed:
            return z.values
        of_ratio, of_odds = self._leverages(z.imputed[self.name] * sample.final)
        odds = np.where(self.responded, -self._row_odds, 1.0)
        return z.values + of_ratio * self.responded * self.residuals + of_odds * odds

    def _leverages(self, weights: Floats) -> tuple[Floats, Floats]:
        """The slopes of a total under `weights` in R and in k, over those ratios' denominators."""

        def over(above: Floats, size: Floats | None) -> Floats:
            below = self._class_sums(self.responded, self._base, size)
            return pick(np.where(below == 0, 0.0, above / below), self.classes.codes)

        signed = weights * np.where(self.responded, -self._row_odds, 1.0)
        of_ratio = self._class_sums(self.has_weight, signed, self.size)
        of_odds = self._class_sums(self.responded, weights, self.residuals)
        return over(of_ratio, self.size), over(of_odds, None)

    def response_deviations(
        self, slope: Floats, final: Floats, omitted: Floats, apart: bool
    ) -> Floats:
        """Terms (S, R) whose squares restore what a finite population correction took wrongly.

        The correction suits sampling, but response and the choice of donors vary even in a census.
        `omitted` is the share of each row's variance that the method left out.
        """
        weights = slope * final
        (of_ratio, of_odds), odds = self._leverages(weights), self._row_odds
        moved = (weights * (1 + odds) + self._base * of_ratio) * self.residuals
        moved = moved - self._base * of_odds * (1 + odds)
        of_response = np.sqrt(omitted * (odds / (1 + odds)).clip(0, 1)) * moved * (not apart)
        terms = by_cluster(of_response * self.responded, self._clustering)
        terms[:, : weights.shape[1]] += (
            np.sqrt(omitted) * ~self.responded * weights * self.residuals
        )
        return terms

    @property
    def n_terms(self) -> int:
        return self.y.shape[1] + (self._clustering.n_units if self._clustering else 0)

    @lazy
    def _clustering(self) -> Clustering | None:
        return self.layout.clustering(self.responded, self._response_rates, self.has_weight)

    @lazy
    def _response_rates(self) -> Floats:
        ones = self._ones
        everyone = self._class_sums(np.ones_like(self.responded), ones)
        return pick(self._class_sums(self.responded, ones) / everyone, self.classes.codes)

    def joint_response(self, other: "Imputation") -> Floats:
        """The correlation (S,) of two columns' `response_deviations` in rows that have both.

        It is (1 - p * q / P(both)) / sqrt((1 - p) * (1 - q)) for response rates p and q, pooled
        over the classes: 1 if the columns go missing together, and 0 if independently.
        """
        p, q = self._response_rates, other._response_rates
        both = np.where(self.responded & other.responded, 1 / (p * q), 0.0)
        spread = np.nansum(both * np.sqrt((1 - p) * (1 - q)), axis=1)
        return np.where(spread > 0, (both - self._ones).sum(axis=1) / spread, 0.0).clip(-1, 1)
