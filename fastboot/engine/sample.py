"""A `Scheme` under a batch's adjustments: the `Sample` that statistics see."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np

from fastboot.arrays import Flags, Floats, Ints, for_each_sample, pick
from fastboot.data.columns import Columns
from fastboot.engine.adjusted.first_phase import FirstPhase
from fastboot.engine.block import Block
from fastboot.engine.layout.layout import Layout
from fastboot.engine.log import Notes
from fastboot.engine.weights.base import Scheme, Terms, Weights
from fastboot.frozen import lazy


@dataclass(frozen=True)
class Influence:
    """The derivative of one output in each row's final weight, for the row's own domain: (S, n)."""

    values: Floats
    imputed: dict[Any, Floats] = field(default_factory=dict)  # the slope in each `Imputation`
    # Where domains share an estimate, such as a poverty line, which every row moves: each
    # domain's slope in its own (S, G), that one's derivative (S, n), and the rows that move it.
    shared: tuple[Floats, Floats, Callable[[int], Flags]] | None = None

    def of_domain(self, group: Ints, g: int) -> "Influence":
        """The derivative of domain g's output in the weight of every row."""
        inside = group == g
        own = Influence(self.values * inside, {k: x * inside for k, x in self.imputed.items()})
        if self.shared is None:
            return own
        slopes, values, rows = self.shared
        return replace(own, values=own.values + slopes[:, g, None] * values * rows(g))


class Layer(ABC):
    """An adjustment that has been applied to a sample."""

    weights: Weights  # after it
    cautions: Notes = {}
    imputes: str | None = None  # the column whose gaps it fills

    @property
    def by_chance(self) -> Flags | bool:
        """The rows (S, n) that might not have responded."""
        return False

    @abstractmethod
    def pull_back(self, z: Influence, sample: "Sample", is_robust: bool) -> Floats:
        """From the derivative in the weights after it, that in the weights before it; or refuse."""

    def after(self, sample: "Sample") -> "Sample":
        return replace(sample, weights=self.weights, layers=(*sample.layers, self))


@dataclass(frozen=True, eq=False)
class Sample:
    """The rows in which y is observed, with their final replicate weights."""

    columns: Columns
    layout: Layout
    scheme: Scheme
    weights: Weights
    first_phase: FirstPhase | None = None
    full: Block = field(default_factory=Block)
    layers: tuple[Layer, ...] = ()
    responded: Flags | None = None  # the rows that keep a weight after nonresponse

    @lazy
    def n_samples(self) -> int:
        return self.layout.n_samples

    @property
    def base(self) -> Floats:
        """The design weights."""
        return self.layout.base

    @property
    def has_adjustments(self) -> bool:
        """Whether any has changed the weights, as imputation does not."""
        return self.weights is not self.scheme.weights

    @property
    def cautions(self) -> Notes:
        notes = self.scheme.cautions | self.layout.cautions
        for layer in self.layers:
            notes |= layer.cautions
        return notes

    @lazy
    def has_weight(self) -> Flags:
        """The rows that may have influence: not padding, nor of weight 0 in every replicate."""
        flags = self.layout.has_weight if self.responded is None else self.responded
        return np.ones((1, self.columns.n_rows), bool) if flags is None else flags

    @lazy
    def counted(self) -> Flags | None:
        """The rows that may belong to a domain, unless all do."""
        flags, inside = self.layout.has_weight, self.layout.inside
        if inside is None:
            return flags if self.responded is None else self.responded
        return self.layout.observed(inside) & self.has_weight

    def sampled_rows(self, groups: Terms) -> Floats:
        """How many rows of each group (S, G) were not sure to be observed."""
        by_chance, later = ~pick(self.layout.certain, self.layout.psu), self.layout.subsampled
        by_chance = by_chance if later is None else by_chance | later
        by_chance = reduce(np.logical_or, (layer.by_chance for layer in self.layers), by_chance)
        return np.asarray(groups.sums(by_chance * 1.0, self.n_samples)[0])

    @lazy
    def final(self) -> Floats:
        """The full-sample weights after every adjustment: (S, n)."""
        if not self.has_adjustments:
            return for_each_sample(self.base, self.n_samples)
        return self.weights.in_full(self.full)

    @lazy
    def imputations(self) -> dict[str, Any]:
        """Each imputed column's `Imputation`."""
        return {layer.imputes: layer for layer in self.layers if layer.imputes is not None}
