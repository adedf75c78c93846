"""The rescaled and the Bernoulli bootstrap at every stage of sampling."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np

from fastboot.arrays import Floats, Ints, Words, pick
from fastboot.engine.block import PerBlock
from fastboot.engine.layout.layout import Layout
from fastboot.engine.layout.stage import Stage
from fastboot.engine.weights.base import Weights
from fastboot.engine.weights.collapse import Units
from fastboot.engine.weights.counted import Counted, Counts, Draws, with_replacement
from fastboot.engine.weights.nested import KeptOrReplaced, Nested, UnequalDraws
from fastboot.engine.weights.scheme import Scheme
from fastboot.kernels import _stages
from fastboot.methods.stage_variance import Level, covering, replicated_levels
from fastboot.seeds import derive

LATER_STAGES = 1 << 16  # where their streams start, clear of those that other draws take
MOST_EXPECTED = 64  # draws of one unit, so that its count fits in a byte


class _Factor(NamedTuple):
    """One stage's multiplier on its units: offset + slope * count."""

    counts: Counts
    offset: Floats
    slope: Floats


class StageBootstrap(ABC):
    """Multipliers whose covariance gives a total the variance of the first `n_stages` stages.

    What stands in for lonely units would push some P above 1, and weights below 0. So the largest
    such factor scales the whole variance, and `shares` holds what is left of each P beside it.
    """

    def __init__(self, layout: Layout, n_stages: int) -> None:
        self.layout, self.levels = layout, replicated_levels(layout, n_stages)
        self.scale = reduce(np.maximum, (level.stand_in for level in self.levels))
        self.shares = [each.reach * (each.stand_in / self.scale)[:, None] for each in self.levels]

    @abstractmethod
    def _of(self, units: Units, base: Floats) -> Weights: ...

    def weights(self, rows: Ints | None, base: Floats) -> Weights:
        """Of all the layout's rows, or of some (S, m), whose design weights are `base`."""
        stage = self.levels[-1].stage
        units = stage.units if rows is None else Units(pick(stage.unit, rows), stage.width)
        return self._of(units, base)

    def scheme(self, n_replicates: int) -> Scheme:
        """Of the first phase, if there are two."""
        *upper, last = (level.stage.width for level in self.levels)
        scheme = Scheme(
            self.weights(None, self.layout.weights),
            coefficients=np.ones((1, n_replicates)),
            scale=self.scale,
            is_bootstrap=True,
            replicate_bytes=9 * sum(upper) + last,
        )
        return covering(scheme, self.layout, self.levels)


class RescaledStages(StageBootstrap):
    """Each stratum of each stage draws factors a, with the covariance of its term of the variance.

    A row's multiplier is the product over its stages of 1 + sqrt(P / M) * (a - 1), where M is the
    second moment of the product over the stages before. It is never negative.
    """

    def __init__(self, layout: Layout, n_stages: int, seeds: Words) -> None:
        super().__init__(layout, n_stages)
        self._factors = list[_Factor]()
        for depth, (level, moment) in enumerate(zip(self.levels, self._moments(), strict=False)):
            key = derive(seeds, LATER_STAGES + depth) if depth else seeds
            is_simple = level.stage.unequal is None and layout.lonely_psu != "adjust"
            step = np.sqrt(self.shares[depth] / moment)
            self._factors.append((_simple if is_simple else _unequal)(level, key, step))
        self._above: PerBlock | None = None
        for depth, level in enumerate(self.levels[:-1]):
            each = np.arange(level.stage.width)[None]
            self._above = self._of(Units(each, each.size), np.ones(each.shape), depth).rows()

    def _moments(self) -> Iterator[Floats]:
        """M (S, H) for the strata of each stage, and then for the units of the last."""
        moment = self.levels[0].reach
        for level, share in zip(self.levels, self.shares, strict=True):
            yield moment
            by_unit = level.stage.by_unit
            variance = level.slack * (1 - level.share) * by_unit(share / level.spread)
            moment = by_unit(moment) + variance
        yield moment

    @property
    def second_moment(self) -> Floats:
        """Of each row's multiplier: (S, n)."""
        return pick([*self._moments()][-1], self.levels[-1].stage.unit)

    def _of(self, units: Units, base: Floats, depth: int = -1) -> Weights:
        counts, offset, slope = self._factors[depth]
        inner = Counted(counts, units, base, self.layout.n_samples, offset, slope)
        if self._above is None:
            return inner
        return Nested(inner, self.levels[depth].stage, self._above)


def _simple(level: Level, seeds: Words, step: Floats) -> _Factor:
    """n - 1 draws with replacement, shrunk by the correction."""
    stage, size = level.stage, level.stage.size
    shrink = step * np.sqrt(1 - stage.fraction) * level.is_varied
    return _Factor(
        Draws(seeds, with_replacement(size, size - 1, level.is_varied)),
        stage.by_unit(1 - shrink),
        stage.by_unit(shrink * size / np.maximum(size - 1, 1)),
    )


def _unequal(level: Level, seeds: Words, step: Floats) -> _Factor:
    """As many draws with the chances q as leave no factor negative.

    Where even one would, a pair of units moves up and down. Poisson units do so one by one.
    """
    stage, total, spread = level.stage, level.total_slack, level.spread
    is_centred = level.is_varied & ~level.is_uncentred
    largest = np.where(is_centred, _largest(stage, level.slack), 1.0)
    most = np.minimum(total * spread / largest**2 + 1e-9, MOST_EXPECTED * total / largest)
    m = np.minimum(stage.n_uncertain - 1, most).astype(np.int64) * is_centred
    is_pair = is_centred & (m == 0)
    n_draws = m + _stages.PAIR * is_pair + _stages.SIGNS * (level.is_varied & level.is_uncentred)

    move = np.sqrt(np.where(is_pair, total / 2, total / (spread * np.maximum(m, 1))))
    expected = np.where(stage.by_unit(is_pair), 1.0, stage.by_unit(m) * level.share)
    is_alone = stage.by_unit(level.is_uncentred)
    slope = np.where(is_alone, 2 * np.sqrt(level.slack), stage.by_unit(move) * (level.slack > 0))
    slope = slope * stage.by_unit(step)
    offset = np.maximum(1 - slope * np.where(is_alone, 0.5, expected), 0.0)  # against rounding
    return _Factor(UnequalDraws(seeds, stage, n_draws, level.share), offset, slope)


def _largest(stage: Stage, per_unit: Floats) -> Floats:
    """In each stratum (S, H), of values that are not negative."""
    stratum, per_unit = np.broadcast_arrays(stage.stratum, per_unit)
    out = np.zeros((len(stratum), stage.size.shape[1]))
    place = stratum + out.shape[1] * np.arange(len(out))[:, None]
    np.maximum.at(out.reshape(-1), place.ravel(), per_unit.ravel())
    return out


class BernoulliStages(StageBootstrap):
    """Each unit is kept, or replaced by another with all its rows. Only kept units go on.

    With G the chance that a stratum's ancestors were all kept, its units are replaced with the
    probability P * (1 - f) / (2 * G * (1 - 1 / n)), which is at most 1 - f.
    """

    def __init__(self, layout: Layout, n_stages: int, seeds: Words) -> None:
        super().__init__(layout, n_stages)
        keep, kept = list[Floats](), self.levels[0].reach
        for level, share in zip(self.levels, self.shares, strict=True):
            stage = level.stage
            wanted = share * (1 - stage.fraction) * stage.size * level.is_varied
            keep.append(1 - wanted / np.where(level.is_varied, 2 * kept * (stage.size - 1), 1.0))
            kept = stage.by_unit(kept * keep[-1])
        self._counts = KeptOrReplaced(seeds, [level.stage for level in self.levels], keep)

    def _of(self, units: Units, base: Floats) -> Weights:
        return Counted(self._counts, units, base, self.layout.n_samples)
