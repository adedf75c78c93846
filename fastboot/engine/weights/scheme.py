"""What a method gives: replicate weights, and the coefficients that make a variance of them."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from fastboot.arrays import Floats, Ints, Words, side_by_side
from fastboot.engine.block import Block, PerBlock
from fastboot.engine.log import Notes
from fastboot.engine.weights.base import Terms, Weights

ONE, INFINITY = np.ones(1), np.full(1, np.inf)


@dataclass(frozen=True)
class Shift:
    """Saigo's literal adjustment: x outside the second phase moves by gain * (xbar - xbar*)."""

    cell: Ints  # (S, n1)
    gain: Floats  # (S, C) f / (1 - f)
    counts: Weights  # the second phase's plain bootstrap counts, over the size of their cell

    def of(self, columns: Sequence[Floats]) -> PerBlock:
        """The shift of each column in each cell: (P, S, C, B)."""
        n = self.counts.n_rows
        second = Terms([x[:, :n] for x in columns], self.cell[:, :n], self.gain.shape[1])
        means = self.counts.totals(second)
        observed = means(Block())
        return lambda block: self.gain[..., None] * (observed - means(block))


@dataclass(frozen=True, eq=False)
class Scheme:
    """Replicate weights before adjustment. Variance = scale * sum(coefficients * deviation**2)."""

    weights: Weights
    first_phase: Weights | None = None
    coefficients: Floats = field(default_factory=lambda: np.empty((1, 0)))  # (S, K); 0 for padding
    scale: Floats = field(default_factory=lambda: ONE)  # (S,)
    df: Floats = field(default_factory=lambda: INFINITY)  # (S,)
    is_bootstrap: bool = False  # if so, the scale is over (surviving replicates - 1) as well
    by_unit: bool = False  # each replicate is due to one unit, so there may be very many
    replicate_bytes: int = 0  # of one sample's counts or factors, to size the first block
    splices: tuple[int, ...] = ()  # replicates at which a new block must start
    shared: tuple[Hashable, int] | None = None  # schemes with this key agree in so many replicates
    shift: Shift | None = None
    respondents: Weights | None = None  # where they are resampled apart from nonrespondents
    omitted: Floats | None = None  # each row's share of variance left out as not due to sampling
    cautions: Notes = field(default_factory=dict)
    seeds: Words | None = None  # of a random method, for adjustments that draw too

    def followed_by(self, coefficients: Floats) -> "Scheme":
        """With more replicates, whose weights whoever adds them must supply."""
        return replace(
            self,
            coefficients=side_by_side(self.coefficients, coefficients),
            splices=(*self.splices, self.n_replicates),
        )

    @property
    def n_replicates(self) -> int:
        return self.coefficients.shape[1]

    @property
    def full_scale(self) -> Floats:
        return self.scale / (self.n_replicates - 1) if self.is_bootstrap else self.scale

    @property
    def spread(self) -> Floats:
        """The typical deviation (S,) of a replicate, in SEs; too coarse to feel padding."""
        mass = (self.full_scale * self.coefficients.sum(axis=1)).astype(np.float32)
        return np.where(mass > 0, np.maximum(mass, 0.25, dtype=float) ** -0.5, 0.0)
