"""The delete-one jackknife at any stage, and under any probabilities."""

from dataclasses import replace

import numpy as np

from fastboot.arrays import Floats, Ints, leading, pick, positions_where
from fastboot.engine import Layout, Scheme, Weights
from fastboot.engine.weights.base import added, spliced
from fastboot.engine.weights.delete_one import DeleteOne, deletions
from fastboot.methods.stage_variance import StageVariance, covering, replicated_variances


class StageJackknife:
    """One replicate for each unit that was drawn by chance, stage after stage.

    The unit gets 0, and each other unit i of its stratum gets 1 + c_i / (C - c_j), which is
    n / (n - 1) at equal probabilities. In a Poisson sample they keep 1.
    """

    def __init__(self, layout: Layout, n_stages: int) -> None:
        self.layout, self.levels = layout, replicated_variances(layout, n_stages)
        self.stages = [_Deleted(level, layout.n_samples) for level in self.levels]

    def _of(self, rows: Ints | None, base: Floats, scheme: Scheme | None = None) -> Scheme:
        first, *later = self.stages
        if scheme is None:
            scheme = Scheme(first.weights(rows, base, 0), None, first.coefficients, by_unit=True)
        for stage in later:
            if stage.unit.size:
                at = scheme.n_replicates
                weights = spliced(scheme.weights, stage.weights(rows, base, at), at)
                scheme = scheme.followed_by(stage.coefficients)
                scheme = replace(scheme, weights=weights, by_unit=True)
        return scheme

    def weights(self, rows: Ints, base: Floats) -> Weights:
        """Of some of the layout's rows (S, m), whose design weights are `base`."""
        return self._of(rows, base).weights

    def scheme(self, first_stage: Scheme | None = None) -> Scheme:
        """Of the first phase, if there are two. Another method may serve the `first_stage`."""
        return covering(self._of(None, self.layout.weights, first_stage), self.layout, self.levels)


class _Deleted:
    """The replicates of one stage."""

    def __init__(self, level: StageVariance, n_samples: int) -> None:
        self.level, self.n_samples, stage = level, n_samples, level.stage
        count = (stage.n_uncertain * level.is_varied).sum(axis=1)
        is_listed = stage.by_unit(level.is_varied) & stage.is_live
        if stage.unequal is not None:
            is_listed = is_listed & ~stage.is_certain
        self.unit = positions_where(is_listed, count.max())
        self.stratum, is_live = pick(stage.stratum, self.unit), leading(count, count.max())
        scale = level.parent_probability * level.stand_in[:, None]
        if stage.unequal is None:  # the same by stratum, which spares many passes over the units
            kept = np.where(level.lonely_centred, 1.0, 1 - 1 / np.maximum(stage.size, 1))
            self.coefficients = pick(scale * (1 - stage.fraction) * kept, self.stratum) * is_live
            return
        one_minus_pi, share = pick(level.one_minus_pi, self.unit), pick(level.share, self.unit)
        scale = pick(scale / level.deville_denominator, self.stratum)
        self.coefficients = scale * one_minus_pi * (1 - share) ** 2 * is_live
        others = pick(level.total_one_minus_pi, self.stratum) - one_minus_pi
        self.gain = (share > 0) / np.where(share > 0, others, 1.0)  # for each of the others' c

    def weights(self, rows: Ints | None, base: Floats, first: int) -> Weights:
        stage, units = self.level.stage, self.level.stage.units_of(rows)

        def deleting(peers: Floats | float, outside: float, weights: Floats) -> Weights:
            replicates = deletions(self.unit, self.stratum, 0.0, peers, outside)
            return DeleteOne(replicates, units, stage.bounds, weights, self.n_samples, first)

        if stage.unequal is None:
            size = stage.size
            return deleting(pick(size / np.maximum(size - 1, 1), self.stratum), 1.0, base)
        if stage.sampling == "poisson":
            return deleting(1.0, 1.0, base)
        gains = deleting(self.gain, 0.0, base * pick(self.level.one_minus_pi, units.unit))
        return added(deleting(1.0, 1.0, base), gains, lambda block: not block.is_full)
