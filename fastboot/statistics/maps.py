"""Functions from O outputs to others, for S samples with R values each: (S, O, R) -> (S, O', R)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastboot import limits
from fastboot.arrays import Flags, Floats

STEP = 1e-4  # of a central difference, in standard errors


@dataclass(frozen=True, eq=False)
class Matrix:
    """An undefined input spoils only the outputs that use it."""

    slopes: Floats  # (S or 1, O', O)
    uses: Flags

    @staticmethod
    def of(weights: Floats) -> "Matrix":
        return Matrix(weights[None], weights[None] != 0)

    def __call__(self, values: Floats) -> Floats:
        is_undefined = ~np.isfinite(values)
        found = self.slopes @ np.ascontiguousarray(np.where(is_undefined, 0.0, values))
        if is_undefined.any():
            found[(self.uses * 1.0) @ is_undefined > 0] = np.nan
        return found

    def least(self, values: Floats) -> Floats:
        """The least of `values` (S, O) that each output uses; infinity if it uses none."""
        return np.where(self.uses, values[:, None], np.inf).min(axis=2)

    def tangent(self, estimate: Floats, se: Floats) -> "Matrix":
        return self

    def change(self, estimate: Floats, deviations: Floats) -> Floats:
        return self(deviations)

    def on(self, inputs: slice) -> "Matrix":
        """The part that is due to some of the inputs."""
        return Matrix(np.ascontiguousarray(self.slopes[..., inputs]), self.uses[..., inputs])


class Function(NamedTuple):
    function: Callable[[Floats], Floats]  # (O, M) -> (O', M), column by column

    def __call__(self, values: Floats) -> Floats:
        n_samples, n_inputs, width = values.shape
        found = self.function(values.swapaxes(0, 1).reshape(n_inputs, -1))
        return np.ascontiguousarray(found.reshape(-1, n_samples, width).swapaxes(0, 1))

    def tangent(self, estimate: Floats, se: Floats) -> Matrix:
        limits.COVARIANCE.check(estimate.shape[1])
        step = np.fmax(STEP * se, 1e-9 * np.abs(estimate))
        step = np.where(step > 0, step, 1e-9)
        is_moved, at = np.eye(estimate.shape[1], dtype=bool), estimate[..., None]
        high, low = estimate + step, estimate - step
        above, below = (self(np.where(is_moved, end[..., None], at)) for end in (high, low))
        centre = self(at)
        uses = (above != centre) | (below != centre)
        slopes = np.where(uses, (above - below) / (high - low)[:, None], 0.0)
        # Where the function is flat, nothing shows which inputs it uses.
        return Matrix(slopes, uses | ~uses.any(axis=2, keepdims=True))

    def change(self, estimate: Floats, deviations: Floats) -> Floats:
        return self(estimate[..., None] + deviations) - self(estimate[..., None])


class Exponential:
    def __call__(self, values: Floats) -> Floats:
        return np.exp(values)

    def tangent(self, estimate: Floats, se: Floats) -> "_Diagonal":
        return _Diagonal(np.exp(estimate))

    def change(self, estimate: Floats, deviations: Floats) -> Floats:
        return np.exp(estimate)[..., None] * deviations


class _Diagonal(NamedTuple):
    slopes: Floats  # (S, O)

    def __call__(self, values: Floats) -> Floats:
        return self.slopes[..., None] * values

    def least(self, values: Floats) -> Floats:
        return values


# A map's `tangent` is its derivative at an estimate (S, O), and its `change` is how far the outputs
# move when the inputs deviate from that.
Map = Matrix | Function | Exponential
Tangent = Matrix | _Diagonal  # linear, and knows which inputs each of its outputs uses
