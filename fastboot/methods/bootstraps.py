"""Bootstraps of the PSUs of a stratified sample."""

from abc import abstractmethod

import numpy as np

from fastboot import checks, limits
from fastboot.arrays import (
    Flags,
    Floats,
    Ints,
    Words,
    pick,
    spread,
)
from fastboot.engine.collapse import Units
from fastboot.engine.counted import Counted, Draws, bernoulli, with_replacement
from fastboot.engine.layout import Layout
from fastboot.engine.log import Notes, note
from fastboot.engine.sample import Scheme
from fastboot.methods.replication import Replication

LONELY_CAUTION = (
    "With lonely_psu='adjust', each lonely PSU is centred at zero: the SE is conservative."
)


class Bootstrap(Replication):
    n_replicates: int

    def __init__(self, n_replicates: int, *, center: str = "mean") -> None:
        n_replicates = checks.integer("n_replicates", n_replicates, 2)
        limits.REPLICATES.check(n_replicates)
        super().__init__(center, n_replicates=n_replicates)


class _PsuBootstrap(Bootstrap):
    @abstractmethod
    def _rule(self, size: Ints, fraction: Floats, varied: Flags) -> tuple[Ints, Floats, Floats]:
        """The groups to draw, and each stratum's offset and slope on the counts."""

    def _pads(self, layout: Layout) -> bool:
        return True

    def _scheme(self, layout: Layout, seeds: Words) -> Scheme:
        self._require_one_phase(layout)
        stage, df, cautions = layout.first_stage, layout.df, Notes()
        units, stratum, size, varied = stage.units, stage.stratum, stage.size, stage.is_varied
        if layout.is_adjusted.any():  # an empty partner gives a lonely PSU something to differ from
            adjusted = layout.is_adjusted
            size, varied, df = size + adjusted, varied | adjusted, df + adjusted.sum(axis=1)
            stratum = spread(size, stage.width + adjusted.sum(axis=1).max())
            units = Units(
                stage.unit + stage.by_row(adjusted.cumsum(axis=1) - adjusted), stratum.shape[1]
            )
            cautions = note(adjusted.any(axis=1), LONELY_CAUTION)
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
            cautions=cautions,
        )


class RaoWuBootstrap(_PsuBootstrap):
    """Draw n_h - 1 PSUs with replacement in each stratum (Rao, Wu and Yue 1992).

    A PSU drawn m times has its weight multiplied by 1 - l + l * m * n_h / (n_h - 1), where
    l = sqrt(1 - f_h) is the finite population correction.
    """

    def _rule(self, size: Ints, fraction: Floats, varied: Flags) -> tuple[Ints, Floats, Floats]:
        shrink = np.sqrt(1 - fraction)
        return with_replacement(size, size - 1, varied), 1 - shrink, shrink * size / (size - 1)


class BernoulliBootstrap(_PsuBootstrap):
    """Keep each PSU with a probability set by the sampling fraction, else replace it at random.

    Multipliers are whole numbers, so every replicate is a sample of the original size.
    """

    def _rule(self, size: Ints, fraction: Floats, varied: Flags) -> tuple[Ints, Floats, Floats]:
        return bernoulli(size, fraction, varied), np.zeros(1), np.ones(1)
