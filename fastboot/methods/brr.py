"""Balanced repeated replication, with Fay's variant."""

import numpy as np

from fastboot import checks, limits
from fastboot.arrays import Ints, Words
from fastboot.designs.design import Design
from fastboot.designs.survey import Survey
from fastboot.engine.block import Block
from fastboot.engine.counted import Counted, Counts
from fastboot.engine.sample import Scheme
from fastboot.methods.base import LARGE_FRACTION, ignored_fraction
from fastboot.methods.bootstraps import LONELY_CAUTION
from fastboot.methods.hadamard import hadamard
from fastboot.methods.replication import Replication

LARGEST_STRATUM = 128  # its patterns must fit a byte


class BRR(Replication):
    """Half-samples from a Hadamard matrix: weights times `fay` in one PSU, 2 - `fay` in the other.

    A stratum of n > 2 PSUs takes a column for each, and PSU j gets the multiplier
    1 + (1 - fay) * sqrt(n / (n - 1)) * (its sign - the stratum's mean sign). That keeps the
    variance of a total exact and every degree of freedom; `fay` is then at least 0.5, so that no
    weight is negative. There is no finite population correction.
    """

    fay: float

    def __init__(self, *, fay: float = 0.0, center: str = "estimate") -> None:
        super().__init__(center, fay=checks.fay(fay))

    def _scheme(self, design: Design, seeds: Words) -> Scheme:
        if not isinstance(design, Survey):
            raise self._refuse(design, "Use MeanAdjustedBootstrap or Jackknife().")
        design._check_lonely()
        stage, fay, cautions = design._first_stage, self.fay, []
        adjusted = stage.is_lonely & (design.lonely_psu == "adjust")
        size = np.where(stage.is_varied | adjusted, stage.size, 0)
        if size.max() > LARGEST_STRATUM:
            where = design._name_strata(size > LARGEST_STRATUM)
            raise self._refuse(
                design, f"There are over {LARGEST_STRATUM} PSUs in {where}. Use Jackknife()."
            )
        if size.max() > 2 and fay < 0.5:
            fay = 0.5
            cautions.append(
                f"There are more than two PSUs in {design._name_strata(size > 2)}, so BRR uses "
                "fay=0.5 to keep the weights from going negative."
            )
        largest = stage.fraction[stage.is_varied].max(initial=0.0)
        if largest > LARGE_FRACTION:
            cautions.append(ignored_fraction(repr(self), largest, "Jackknife() or RaoWuBootstrap"))
        if adjusted.any():
            cautions.append(LONELY_CAUTION)

        patterns = _Patterns(size, stage.bounds, len(seeds))
        n = size[stage.stratum]
        slope = 2 * (1 - fay) * np.where(n > 2, (n * (n - 1.0)) ** -0.5, n > 0)
        offset = 1 - slope * np.where(n > 2, n - 1, 0.5)
        n_replicates = len(patterns.table)
        return Scheme(
            Counted(patterns, stage.units, design._base, len(seeds), offset, slope),
            coefficients=np.ones(n_replicates),
            scale=design._lonely_scale / (n_replicates * (1 - fay) ** 2),
            df=design._df + adjusted.sum(),
            n_units=stage.units.n_units,
            omitted=design._omitted(stage.is_whole * 1.0),
            cautions=tuple(cautions),
        )


class _Patterns(Counts):
    """Whether each PSU is in the half-sample; in a larger stratum, its centred sign as a count."""

    def __init__(self, size: Ints, bounds: Ints, n_samples: int) -> None:
        n_columns = np.where(size == 2, 1, size)
        limits.HADAMARD_COLUMNS.check(int(n_columns.sum()))
        chosen = hadamard(int(n_columns.sum())) > 0
        limits.STORED.check(len(chosen) * int(bounds[-1]))
        self.table = np.zeros((len(chosen), bounds[-1]), np.uint8)
        for start, n, column in zip(bounds, size, np.cumsum(n_columns) - n_columns, strict=False):
            if n > 2:
                signs = chosen[:, column : column + n]
                self.table[:, start : start + n] = (
                    n * signs - signs.sum(axis=1, keepdims=True) + n - 1
                )
            elif n > 0:
                self.table[:, start : start + n] = chosen[:, column, None] ^ (np.arange(n) == 1)
        self.n_samples = n_samples

    def _make(self, block: Block) -> np.ndarray:
        return np.repeat(self.table[None, block.replicates], self.n_samples, axis=0)
