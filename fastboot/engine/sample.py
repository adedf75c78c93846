"""A method gives a `Scheme` to a design, which gives a `Sample` to statistics."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from fastboot.arrays import Flags, Floats, Ints, for_each_sample
from fastboot.data.columns import Columns
from fastboot.engine.block import Block
from fastboot.engine.calibration import Calibration
from fastboot.engine.first_phase import FirstPhase, Shift
from fastboot.engine.imputation import Imputation
from fastboot.engine.weights import Terms, Weights


@dataclass(frozen=True)
class Scheme:
    """Replicate weights before adjustment. Variance = scale * sum(coefficients * deviation**2)."""

    weights: Weights
    first_phase: Weights | None = None
    coefficients: Floats = field(default_factory=lambda: np.empty(0))
    scale: float = 1.0
    df: float = np.inf
    is_bootstrap: bool = False  # if so, the scale is over (surviving replicates - 1) as well
    is_jackknife: bool = False
    n_units: int = 0  # counts that a replicate holds
    splice: int = 0  # a replicate at which a new block must start
    shift: Shift | None = None
    respondents: Weights | None = None  # where they are resampled apart from nonrespondents
    omitted: Floats | None = None  # each row's share of variance left out as not due to sampling
    cautions: tuple[str, ...] = ()

    @property
    def full_scale(self) -> float:
        return self.scale / (len(self.coefficients) - 1) if self.is_bootstrap else self.scale

    @property
    def spread(self) -> float:
        """The typical deviation of a replicate, in standard errors."""
        mass = self.full_scale * self.coefficients.sum()
        return float(min(mass**-0.5, 2.0)) if mass > 0 else 0.0


@dataclass(frozen=True)
class Sample:
    """The rows in which y is observed, with their final replicate weights."""

    columns: Columns
    weights: Weights
    scheme: Scheme
    base: Floats  # the design weights
    psu: Ints  # (n,) each row's PSU, as far as the design knows it
    certain: Flags  # for each PSU, whether it was sure to be drawn
    subsampled: Flags | None = None  # the rows that a later stage or phase might have missed
    full: Block = field(default_factory=Block)
    first_phase: FirstPhase | None = None
    pairs: "PairDesign | None" = None
    layers: tuple[Calibration | Imputation, ...] = ()
    is_adjusted: bool = False
    cautions: tuple[str, ...] = ()

    @property
    def n_samples(self) -> int:
        return self.weights.n_samples

    @property
    def is_census(self) -> bool:
        return bool(self.certain.all() and (self.subsampled is None or not self.subsampled.any()))

    def sampled_rows(self, groups: Terms) -> Floats:
        """How many rows of each group (S, G) were not sure to be observed."""
        by_chance = ~self.certain[self.psu] | (
            False if self.subsampled is None else self.subsampled
        )
        return np.asarray(groups.sums(by_chance[None] * 1.0, self.n_samples)[0])

    @cached_property
    def final(self) -> Floats:
        """The full-sample weights after every adjustment: (S, n)."""
        if not self.is_adjusted:
            return for_each_sample(self.base, self.n_samples)
        return self.weights.rows()(self.full)[:, 0]

    @property
    def imputations(self) -> dict[str, Imputation]:
        return {layer.name: layer for layer in self.layers if isinstance(layer, Imputation)}


@dataclass(frozen=True)
class PairDesign:
    """What the joint inclusion probabilities of two rows depend on."""

    stratum: Ints  # of each PSU
    size: Ints  # PSUs drawn from each stratum
    psu: Ints  # of each first-phase row
    cell: Ints | None = None  # of each second-phase row
    cell_size: Ints | None = None
    cell_fraction: Floats | None = None

    @property
    def cell_excess(self) -> Floats:
        """By how much a pair inside a cell outweighs the product of its two weights, less one."""
        assert self.cell_size is not None and self.cell_fraction is not None
        return (1 - self.cell_fraction) / np.maximum(self.cell_size - 1, 1)
