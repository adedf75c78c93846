"""Bootstraps of a stratified sample: of its PSUs, or of all its stages."""

from abc import abstractmethod
from dataclasses import KW_ONLY

import numpy as np

from fastboot.arrays import Flags, Floats, Ints, Words, pick, spread
from fastboot.checks import Center, Replicates, Stages
from fastboot.engine.layout.layout import Layout
from fastboot.engine.weights.collapse import Units
from fastboot.engine.weights.counted import Counted, Draws, bernoulli, with_replacement
from fastboot.engine.weights.scheme import Scheme
from fastboot.methods.bootstrap.stages import BernoulliStages, RescaledStages, StageBootstrap
from fastboot.methods.replication import Replication
from fastboot.methods.stage_variance import stages_seen


class Bootstrap(Replication):
    n_replicates: Replicates
    _: KW_ONLY
    center: Center = "mean"


class _PsuBootstrap(Bootstrap):
    _: KW_ONLY
    stages: Stages = "first"
    _pads = ("Survey",)

    @abstractmethod
    def _in_stages(self, layout: Layout, n_stages: int, seeds: Words) -> StageBootstrap: ...

    @abstractmethod
    def _rule(self, size: Ints, fraction: Floats, varied: Flags) -> tuple[Ints, Floats, Floats]:
        """The groups to draw, and each stratum's offset and slope on the counts."""

    def _scheme(self, layout: Layout, seeds: Words) -> Scheme:
        n_stages = stages_seen(layout, self.stages)
        if n_stages > 1 or layout.first_stage.unequal is not None:
            return self._in_stages(layout, n_stages, seeds).scheme(self.n_replicates)
        stage, df = layout.first_stage, layout.df
        units, stratum, size, varied = stage.units, stage.stratum, stage.size, stage.is_varied
        if (
            layout.lonely_centred.any()
        ):  # an empty partner gives a lonely PSU something to differ from
            adjusted = layout.lonely_centred
            size, varied, df = size + adjusted, varied | adjusted, df + adjusted.sum(axis=1)
            stratum = spread(size, stage.width + adjusted.sum(axis=1).max())
            units = Units(
                stage.unit + stage.by_row(adjusted.cumsum(axis=1) - adjusted), stratum.shape[1]
            )

        groups, offset, slope = self._rule(size, stage.fraction, varied)
        offset, slope = (
            pick(np.where(varied, offset, 1.0), stratum),
            pick(np.where(varied, slope, 0.0), stratum),
        )
        return Scheme(
            Counted(Draws(seeds, groups), units, layout.base, layout.n_samples, offset, slope),
            coefficients=np.ones((1, self.n_replicates)),
            scale=layout.lonely_scale,
            df=df,
            is_bootstrap=True,
            replicate_bytes=units.n_units,
            omitted=layout.omitted(stage.fraction),
        )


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
        "first", or "all" to resample the later stages too (Beaumont and Emond 2022), which matters
        when the first-stage fraction is large.

    Examples
    --------
    >>> import fastboot as fb
    >>> data = {"y": [1, 9, 2, 6], "c": [1, 1, 2, 2], "N": [2] * 4, "M": [8] * 4}
    >>> design = fb.Survey(data, psu="c", population_size=["N", "M"])
    >>> method = fb.RaoWuBootstrap(20_000, stages="all")
    >>> print(fb.estimate(design, fb.Total("y"), method, rng=1).se.round(-1))
    [30.]
    """

    def _in_stages(self, layout: Layout, n_stages: int, seeds: Words) -> StageBootstrap:
        return RescaledStages(layout, n_stages, seeds)

    def _rule(self, size: Ints, fraction: Floats, varied: Flags) -> tuple[Ints, Floats, Floats]:
        shrink = np.sqrt(1 - fraction)
        return with_replacement(size, size - 1, varied), 1 - shrink, shrink * size / (size - 1)


class BernoulliBootstrap(_PsuBootstrap):
    """Keep each PSU with a probability set by the sampling fraction, else replace it at random.

    Multipliers are whole numbers, so every replicate is a sample of the original size (Funaoka,
    Saigo, Sitter and Toida 2006). Each stage must be simple random or with replacement.

    Parameters
    ----------
    n_replicates, center
        As in `RaoWuBootstrap`.
    stages
        "first", or "all" to do the same inside each unit that is kept.

    Examples
    --------
    >>> import fastboot as fb
    >>> design = fb.Survey({"y": [1, 3, 10, 16]}, population_size=8)
    >>> print(fb.replicate_weights(design, fb.BernoulliBootstrap(3), rng=1).weights.sum(axis=0))
    [8. 8. 8.]
    """

    def _in_stages(self, layout: Layout, n_stages: int, seeds: Words) -> StageBootstrap:
        return BernoulliStages(layout, n_stages, seeds)

    def _rule(self, size: Ints, fraction: Floats, varied: Flags) -> tuple[Ints, Floats, Floats]:
        return bernoulli(size, fraction, varied), np.zeros(1), np.ones(1)
