"""The rescaled and the Bernoulli bootstrap of a stratified sample, at one stage or at all."""

from abc import abstractmethod
from dataclasses import KW_ONLY, replace
from functools import reduce
from typing import ClassVar, Literal

import numpy as np

from fastboot.arrays import Flags, Floats, Ints, Words, pick, spread
from fastboot.checks import Center, Replicates, Stages
from fastboot.engine import Layout, PerBlock, Scheme, Stage, Units, Weights
from fastboot.engine.weights import multiplied
from fastboot.engine.weights.base import Textbook
from fastboot.engine.weights.multiplied import Counted, Counts, Draws, bernoulli, with_replacement
from fastboot.kernels import _rescaling
from fastboot.methods import stage_variance
from fastboot.methods.replication import Replication
from fastboot.methods.stage_variance import StageVariance
from fastboot.seeds import LATER_STAGES, derive

# Counts, and each unit's offset and slope on them. With neither, the counts are the multipliers.
_Factor = tuple[Counts, Floats | None, Floats | None]


class StageBootstrap:
    """Multipliers whose covariance gives a total the variance of the first `n_stages` stages.

    What stands in for lonely units would push some P above 1, and weights below 0. So the largest
    such factor scales the whole variance, and `shares` holds what is left of each P beside it.
    """

    _factor: _Factor
    _above: tuple[Stage, PerBlock] | None = None  # its stage, and the multipliers of its strata

    def __init__(self, layout: Layout, n_stages: int) -> None:
        self.layout, self.levels = layout, stage_variance.replicated_variances(layout, n_stages)
        self.scale = reduce(np.maximum, (level.stand_in for level in self.levels))
        parts = ((level.parent_probability, level.stand_in / self.scale) for level in self.levels)
        self.shares = [reached * left[:, None] for reached, left in parts]

    def _of(self, units: Units, base: Floats) -> Weights:
        """The deepest stage's factor so far, times those above it."""
        counts, offset, slope = self._factor
        inner = Counted(counts, units, base, self.layout.n_samples, offset, slope)
        return inner if self._above is None else multiplied.Nested(inner, *self._above)

    def weights(self, rows: Ints | None, base: Floats) -> Weights:
        """Of all the layout's rows, or of some (S, m), whose design weights are `base`."""
        return self._of(self.levels[-1].stage.units_of(rows), base)

    def scheme(self, n_replicates: int) -> Scheme:
        """Of the first phase, if there are two."""
        *upper, last = (level.stage.width for level in self.levels)
        weights, ones = self.weights(None, self.layout.weights), np.ones((1, n_replicates))
        n_bytes = 9 * sum(upper) + last
        scheme = Scheme(weights, None, ones, self.scale, is_bootstrap=True, replicate_bytes=n_bytes)
        return stage_variance.covering(scheme, self.layout, self.levels)


class RescaledStages(StageBootstrap):
    """Each stratum of each stage draws factors a, with the covariance of its term of the variance.

    A row's multiplier is the product over its stages of 1 + sqrt(P / M) * (a - 1), where M is the
    second moment of the product over the stages before. It is never negative.
    """

    def __init__(self, layout: Layout, n_stages: int, seeds: Words) -> None:
        super().__init__(layout, n_stages)
        moment = self.levels[0].parent_probability  # M (S, H), for the strata of each stage in turn
        for depth, (level, share) in enumerate(zip(self.levels, self.shares, strict=True)):
            stage = level.stage
            key = derive(seeds, LATER_STAGES + depth) if depth else seeds
            is_simple = stage.unequal is None and layout.lonely_psu != "adjust"
            self._factor = (_simple if is_simple else _unequal)(level, key, np.sqrt(share / moment))
            if level is not self.levels[-1]:
                of_units = self._of(Units(stage.numbers, stage.width), np.ones((1, stage.width)))
                self._above = self.levels[depth + 1].stage, of_units.rows()
                scale = stage.by_unit(share / level.deville_denominator)
                moment = stage.by_unit(moment) + level.one_minus_pi * (1 - level.share) * scale


def _simple(level: StageVariance, seeds: Words, step: Floats) -> _Factor:
    """n - 1 draws with replacement, shrunk by the correction."""
    stage, size = level.stage, level.stage.size
    shrink = step * np.sqrt(1 - stage.fraction) * level.is_varied
    draws = Draws(seeds, with_replacement(size, size - 1, level.is_varied))
    slope = shrink * size / np.maximum(size - 1, 1)
    return draws, stage.by_unit(1 - shrink), stage.by_unit(slope)


def _unequal(level: StageVariance, seeds: Words, step: Floats) -> _Factor:
    """As many draws with the chances q as leave no factor negative.

    Where even one would, a pair of units moves up and down. Poisson units do so one by one.
    """
    stage, n_samples = level.stage, max(len(step), len(level.share))
    by_stratum = level.total_one_minus_pi, level.deville_denominator, level.is_uncentred
    term = _rescaling.Deville(stage.bounds, level.one_minus_pi, level.share, *by_stratum)
    n_draws = np.zeros((n_samples, step.shape[1]), np.int64)
    offset, slope = np.ones((n_samples, stage.width)), np.zeros((n_samples, stage.width))
    _rescaling.unequal_factors(term, step, n_draws, offset, slope)
    return multiplied.UnequalDraws(seeds, stage, n_draws, level.share), offset, slope


class BernoulliStages(StageBootstrap):
    """Each unit is kept, or replaced by another with all its rows. Only kept units go on.

    With G the chance that a stratum's ancestors were all kept, its units are replaced with the
    probability P * (1 - f) / (2 * G * (1 - 1 / n)), which is at most 1 - f.
    """

    def __init__(self, layout: Layout, n_stages: int, seeds: Words) -> None:
        super().__init__(layout, n_stages)
        keep, kept = list[Floats](), self.levels[0].parent_probability
        for level, share in zip(self.levels, self.shares, strict=True):
            stage = level.stage
            wanted = share * (1 - stage.fraction) * stage.size * level.is_varied
            keep.append(1 - wanted / np.where(level.is_varied, 2 * kept * (stage.size - 1), 1.0))
            kept = stage.by_unit(kept * keep[-1])
        counts = multiplied.KeptOrReplaced(seeds, [level.stage for level in self.levels], keep)
        self._factor = counts, None, None


class Bootstrap(Replication):
    n_replicates: Replicates
    _: KW_ONLY
    center: Center = "mean"


class _PsuBootstrap(Bootstrap):
    _: KW_ONLY
    stages: Stages | None = None
    _pads = ("Survey",)
    _in_stages: ClassVar[type[RescaledStages | BernoulliStages]]
    _kind: ClassVar[Literal["rao-wu", "bernoulli"]]

    @abstractmethod
    def _rule(self, size: Ints, fraction: Floats, varied: Flags) -> tuple[Ints, Floats, Floats]:
        """The groups to draw, and each stratum's offset and slope on the counts."""

    def _scheme(self, layout: Layout, seeds: Words) -> Scheme:
        n_stages = stage_variance.stages_seen(layout, self.stages)
        if n_stages > 1 or layout.first_stage.unequal is not None:
            scheme = self._in_stages(layout, n_stages, seeds).scheme(self.n_replicates)
            return replace(scheme, textbook=Textbook(self._kind, n_stages))
        stage = layout.first_stage
        units, stratum, size, varied = stage.units, stage.stratum, stage.size, stage.is_varied
        if (adjusted := layout.lonely_centred).any():  # each gets an empty partner to differ from
            size, varied = size + adjusted, varied | adjusted
            stratum = spread(size, stage.width + adjusted.sum(axis=1).max())
            n_partners = stage.by_row(adjusted.cumsum(axis=1) - adjusted)
            units = Units(stage.unit + n_partners, stratum.shape[1])
        groups, offset, slope = self._rule(size, stage.fraction, varied)
        offset = pick(np.where(varied, offset, 1.0), stratum)
        slope = pick(np.where(varied, slope, 0.0), stratum)
        weights = Counted(Draws(seeds, groups), units, layout.base, layout.n_samples, offset, slope)
        ones, textbook = np.ones((1, self.n_replicates)), Textbook(self._kind, 1)
        facts = {"replicate_bytes": units.n_units, "textbook": textbook, "seeds": seeds}
        return stage_variance.first_stage_scheme(layout, weights, ones, is_bootstrap=True, **facts)


class RaoWuBootstrap(_PsuBootstrap):
    """Draw n_h - 1 PSUs with replacement in each stratum (Rao, Wu and Yue 1992).

    A PSU drawn m times has its weight multiplied by 1 - l + l * m * n_h / (n_h - 1), where
    l = sqrt(1 - f_h) is the finite population correction. A PPS stage draws with unequal chances,
    so that a total's variance is Deville's, and a Poisson stage moves each unit up or down. No
    weight is ever negative.

    Parameters
    ----------
    n_replicates
        K. The SE has a Monte Carlo error near 1 / sqrt(2K).
    center
        "mean" (of the replicates) or "estimate".
    stages
        As in `Jackknife`. Later stages are resampled as by Beaumont and Emond (2022).
    fpc
        "none" takes the PSUs as drawn with replacement, which is conservative.

    Examples
    --------
    >>> data = {"y": [1, 9, 2, 6], "c": [1, 1, 2, 2], "N": [2] * 4, "M": [8] * 4}
    >>> design = fb.Survey(data, psu="c", population_size=["N", "M"])
    >>> print(fb.estimate(design, fb.Total("y"), fb.RaoWuBootstrap(20_000), rng=1).se.round(-1))
    [30.]
    """

    _: KW_ONLY
    fpc: Literal["auto", "none"] = "auto"
    _in_stages = RescaledStages
    _kind = "rao-wu"

    def _bind(self, layout: Layout, seeds: Words) -> Scheme:
        if self.fpc == "auto":
            return super()._bind(layout, seeds)
        # A certainty PSU that is alone has no other to be drawn with, so its later stages stand.
        first, *later = layout.stages
        size = np.where(first.is_whole & (first.size == 1), 1.0, np.inf)
        first = replace(first, population=size, sampling="srs", unequal=None)
        return replace(super()._bind(replace(layout, stages=(first, *later)), seeds), textbook=None)

    def _rule(self, size: Ints, fraction: Floats, varied: Flags) -> tuple[Ints, Floats, Floats]:
        shrink = np.sqrt(1 - fraction)
        return with_replacement(size, size - 1, varied), 1 - shrink, shrink * size / (size - 1)


class BernoulliBootstrap(_PsuBootstrap):
    """Keep each PSU with a probability set by the sampling fraction, else replace it at random.

    Multipliers are whole numbers, so every replicate is a sample of the original size (Funaoka,
    Saigo, Sitter and Toida 2006). Each stage must be simple random or with replacement.

    Parameters
    ----------
    n_replicates, center, stages
        As in `RaoWuBootstrap`. A later stage does the same inside each unit that is kept.

    Examples
    --------
    >>> design = fb.Survey({"y": [1, 3, 10, 16]}, population_size=8)
    >>> print(fb.replicate_weights(design, fb.BernoulliBootstrap(3), rng=1).weights.sum(axis=0))
    [8. 8. 8.]
    """

    _in_stages = BernoulliStages
    _kind = "bernoulli"

    def _rule(self, size: Ints, fraction: Floats, varied: Flags) -> tuple[Ints, Floats, Floats]:
        return bernoulli(size, fraction, varied), np.zeros(1), np.ones(1)
