"""What takes the place of a replicate that fails, which is often the one that carries the variance.

It is the linearised deviation. No derivative is needed: the same replicate is fitted again with
its weights moved only a small step, and its deviation divided by that step.
"""

import math

import numpy as np

from fastboot.arrays import Floats, Ints
from fastboot.engine import Batch, Block, Scheme
from fastboot.frozen import lazy
from fastboot.methods.fit import Fit, Variances

STEP = 2.0**-13  # the error is of this order, and rounding is magnified by its inverse


class StandIns:
    """For a `fit` of a batch under a scheme. `count` (S, O) is of those that it has put in."""

    def __init__(self, fit: Fit, batch: Batch, scheme: Scheme) -> None:
        self.fit, self.batch, self.scheme = fit, batch, scheme
        self.count: Ints = np.zeros(fit.origin.shape, np.int64)

    @lazy
    def _is_wanted(self) -> np.ndarray:
        """The smooth outputs (S, O) that have an SE to give."""
        fit = self.fit
        found = Variances(fit, np.zeros(fit.origin.shape), self.scheme.df)
        found.withhold_unsupported()
        is_smooth = np.hstack([each.by_output(each.is_smooth) for each in fit.estimators])
        return np.asarray(is_smooth & ~np.isnan(found.variance))

    @lazy
    def _shrunk(self) -> Fit:
        return Fit(self.batch, self.fit.statistics, self.scheme.shrunk(STEP))

    def put_in(self, block: Block, values: Floats) -> Floats:
        """`values` (S, O, B) of the fit, with as few undefined as can be."""
        if math.isfinite(values.sum()):
            return values
        counts = self.fit.sample.scheme.coefficients[:, None, block.replicates] > 0
        is_lost = ~np.isfinite(values) & self._is_wanted[..., None] & counts
        if not is_lost.any():
            return values
        shrunk = self._shrunk
        moved = (shrunk(Block(block.start, block.size)) - shrunk.at_full[..., None]) / STEP
        self.count += (is_lost & np.isfinite(moved)).sum(axis=2)
        return np.where(is_lost, self.fit.at_full[..., None] + moved, values)
