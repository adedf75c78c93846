"""Imputation within classes, and its adjustment in each replicate (Rao and Shao 1992).

An imputed value is R * z, where z is 1 or an auxiliary and R is the respondents' ratio of y to z;
a hot deck takes a donor's y instead. A replicate moves it by (its own R - R) * z.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from fastboot import arrays
from fastboot.arrays import Flags, Floats, Ints, for_each_sample, group_sums, pick
from fastboot.checks import Names
from fastboot.engine.block import Block, PerBlock
from fastboot.engine.log import note
from fastboot.engine.sample import Influence, Layer, Sample
from fastboot.engine.weights.base import Terms, Weights
from fastboot.engine.weights.scaled import Scaled
from fastboot.frozen import lazy
from fastboot.seeds import uniforms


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

    def rests_on_one(self) -> Flags:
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
        """What each replicate adds to its totals of `completed` under `final`: (S, G, B).

        If respondents are resampled `apart`, their residuals count under the weights that fit R.
        """

        def total(weights: Weights, values: Floats, times_change: bool) -> PerBlock:
            if times_change:
                classes = self.classes
                weights = Scaled(weights, self._ratio_changes, classes.codes, len(classes.levels))
            return weights.totals(replace(groups, values=[values]))

        if not apart:
            moved = total(final, ~self.responded * self.size, True)
            return lambda block: moved(block)[0]
        residuals = self.responded * self.residuals
        gain, kept = total(final, self.size, True), total(self.fitting, residuals, False)
        loss = total(self.fitting, self.responded * self.size, True)
        lost = total(final, residuals, False)
        return lambda block: (gain(block) + kept(block) - loss(block) - lost(block))[0]

    def pull_back(self, z: Influence, sample: Sample, is_robust: bool) -> Floats:
        """The weights also act through R, on an output that has a slope in the completed column."""
        if self.name not in z.imputed:
            return z.values
        leverage = self._leverage(z.imputed[self.name] * sample.final)
        return z.values + leverage * self.responded * self.residuals

    def _leverage(self, weights: Floats) -> Floats:
        imputed = self._class_sums(~self.responded, weights, self.size)
        observed = self._class_sums(self.responded, self._base, self.size)
        return pick(np.where(observed == 0, 0.0, imputed / observed), self.classes.codes)

    def response_deviations(
        self, slope: Floats, final: Floats, omitted: Floats, apart: bool
    ) -> Floats:
        """Terms (S, n) whose squares restore what a finite population correction took wrongly.

        The correction suits sampling, but response and the choice of donors vary even in a census.
        `omitted` is the share of each row's variance that the method left out.
        """
        weights = slope * final
        missing = self._class_sums(~self.responded, self._base, self.size)
        rate = missing / self._class_sums(np.ones_like(self.responded), self._base, self.size)
        share = np.sqrt(np.nan_to_num(pick(rate, self.classes.codes)).clip(0, 1)) * (not apart)
        of_respondents = share * (weights + self._base * self._leverage(weights))
        return np.sqrt(omitted) * np.where(self.responded, of_respondents, weights) * self.residuals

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
