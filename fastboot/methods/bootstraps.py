"""Bootstraps of the PSUs of a stratified sample."""

from abc import abstractmethod

import numpy as np

from fastboot import checks, limits
from fastboot.arrays import Floats, Ints, Words
from fastboot.designs.design import Design
from fastboot.designs.survey import Survey
from fastboot.engine.collapse import Units
from fastboot.engine.counted import Counted, Draws, bernoulli, with_replacement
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
    def _rule(self, start: Ints, size: Ints, fraction: Floats) -> tuple[Ints, Floats, Floats]:
        """The groups to draw, and each stratum's offset and slope on the counts."""

    def _scheme(self, design: Design, seeds: Words) -> Scheme:
        if not isinstance(design, Survey):
            raise self._refuse(design, "Use MeanAdjustedBootstrap or Jackknife().")
        design._check_lonely()
        stage, units = design._first_stage, design._first_stage.units
        adjusted = stage.is_lonely & (design.lonely_psu == "adjust")
        size = stage.size + adjusted
        stratum = stage.stratum
        varied = stage.is_varied | adjusted
        if adjusted.any():  # an empty partner gives a lonely PSU something to differ from
            stratum = np.repeat(np.arange(len(size)), size)
            units = Units(units.unit + stage.by_row(np.cumsum(adjusted) - adjusted), len(stratum))
        offset = np.ones(len(size))
        slope = np.zeros(len(size))
        start = np.cumsum(size) - size
        groups, offset[varied], slope[varied] = self._rule(
            start[varied], size[varied], stage.fraction[varied]
        )
        return Scheme(
            Counted(
                Draws(seeds, groups),
                units,
                design._base,
                len(seeds),
                offset[stratum],
                slope[stratum],
            ),
            coefficients=np.ones(self.n_replicates),
            scale=design._lonely_scale,
            df=design._df + adjusted.sum(),
            is_bootstrap=True,
            n_units=units.n_units,
            omitted=design._omitted(stage.fraction),
            cautions=(LONELY_CAUTION,) if adjusted.any() else (),
        )


class RaoWuBootstrap(_PsuBootstrap):
    """Draw n_h - 1 PSUs with replacement in each stratum (Rao, Wu and Yue 1992).

    A PSU drawn m times has its weight multiplied by 1 - l + l * m * n_h / (n_h - 1), where
    l = sqrt(1 - f_h) is the finite population correction.
    """

    def _rule(self, start: Ints, size: Ints, fraction: Floats) -> tuple[Ints, Floats, Floats]:
        shrink = np.sqrt(1 - fraction)
        return with_replacement(start, size, size - 1), 1 - shrink, shrink * size / (size - 1)


class BernoulliBootstrap(_PsuBootstrap):
    """Keep each PSU with a probability set by the sampling fraction, else replace it at random.

    Multipliers are whole numbers, so every replicate is a sample of the original size.
    """

    def _rule(self, start: Ints, size: Ints, fraction: Floats) -> tuple[Ints, Floats, Floats]:
        return bernoulli(start, size, fraction), np.zeros(len(size)), np.ones(len(size))
