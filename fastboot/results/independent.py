"""The estimates of many independent samples, computed in batches and given as one row."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fastboot import limits
from fastboot.arrays import Flags, Floats, Ints, of_sample
from fastboot.estimators.base import Output
from fastboot.frozen import lazy
from fastboot.intervals import Limits
from fastboot.methods.fit import Deviations, padded
from fastboot.methods.support import Support
from fastboot.results.compound import Exponentiated, Pooled, SideBySide, Stacked, pooling_rule
from fastboot.results.estimates import Estimates, figures
from fastboot.statistics.maps import Map


class Part(NamedTuple):
    """Some samples that were estimated together."""

    positions: Ints  # (S,)
    estimates: Estimates
    is_reported: Flags  # (S, O); a sample has no output for a domain that it lacks


class Independent(SideBySide):
    """Outputs come sample by sample. Labels are made only when they are asked for."""

    def __init__(self, column: str, levels: Sequence[Any], parts: Sequence[Part]) -> None:
        self.column, self.levels = column, levels
        self._positions, self.parts, self._reported = zip(*parts, strict=True)
        samples = np.concatenate([part.positions[part.is_reported.nonzero()[0]] for part in parts])
        limits.OUTPUTS.check(len(samples))
        self._order = samples.argsort(kind="stable")
        self._sample = samples[self._order]  # of each output
        gathered = figures(self._gather, self.parts)
        self.estimate, self.variance, self.dfs, self.n_failed, self.support = gathered
        self.source, self.notes = self._deviations, {}

    def _gather(self, by_part: Sequence[np.ndarray]) -> np.ndarray:
        """From each part's values (S, O, ...), those reported: (1, outputs, ...)."""
        found = [values[where] for values, where in zip(by_part, self._reported, strict=True)]
        return np.concatenate(found)[None, self._order]

    def _scatter(self, values: Floats) -> list[Floats]:
        ends = np.cumsum([where.sum() for where in self._reported])
        reported = np.split(values[0, self._order.argsort()], ends[:-1])
        by_part = [np.zeros(where.shape) for where in self._reported]
        for found, where, own in zip(by_part, self._reported, reported, strict=True):
            found[where] = own
        return by_part

    def _ragged(self, of: Callable[[Estimates], Floats], fill: float) -> Floats:
        """The same for values (S, O, R) whose R differs between parts: (outputs, most)."""
        found = [of(part) for part in self.parts]
        limits.STORED.check(len(self._sample) * max(each.shape[2] for each in found))
        return self._gather(padded(found, fill))[0]

    @lazy
    def _origins(self) -> Ints:
        """Each output's part, and its sample and output there: (3, outputs)."""
        found = [np.argwhere(is_reported) for is_reported in self._reported]
        parts = np.repeat(np.arange(len(found)), [len(each) for each in found])
        return np.column_stack([parts, np.concatenate(found)])[self._order].T

    @lazy
    def outputs(self) -> Sequence[Output]:
        outputs = []
        for (part, _, k), s in zip(self._origins.T.tolist(), self._sample.tolist(), strict=True):
            own = self.parts[part].outputs[k]
            outputs.append(own.in_domain({self.column: self.levels[s]} | own.domain))
        return outputs

    @property
    def replicates(self) -> Floats:
        def without_padding(estimates: Estimates) -> Floats:
            is_padding = estimates.deviations.coefficients[:, None] == 0
            order = is_padding.argsort(axis=2, kind="stable")[..., : (~is_padding).sum(2).max()]
            return np.take_along_axis(np.where(is_padding, np.nan, estimates.replicates), order, 2)

        return self._ragged(without_padding, np.nan)[None]

    @lazy
    def _terms(self) -> Floats:
        """Each output's terms (outputs, R) within its own sample."""
        return self._ragged(lambda each: each.terms().values, 0.0)

    def _products(self) -> Floats:
        return np.where(self._sample[:, None] == self._sample, self._terms @ self._terms.T, 0.0)

    def _deviations(self) -> Deviations:
        terms, n_outputs = self._terms, len(self._sample)
        limits.STORED.check(terms.size * len(self.levels))
        values = np.zeros((n_outputs, len(self.levels), terms.shape[1]))
        values[np.arange(n_outputs), self._sample] = terms
        by_unit = all(part.deviations.by_unit for part in self.parts)
        return Deviations(values.reshape(1, n_outputs, -1), by_unit=by_unit)

    def through(self, outputs: Sequence[Output], function: Map) -> Estimates:
        starts = np.diff(self._sample).nonzero()[0] + 1
        each = [self._of_one(own) for own in np.split(np.arange(len(self._sample)), starts)]
        return Stacked(each).through(outputs, function)

    def _of_one(self, chosen: Ints) -> Estimates:
        """One sample's outputs. Plausible values stay apart, to be pooled after a function."""
        given = self.parts[self._origins[0, chosen[0]]]
        if isinstance(given, Exponentiated) or not (each := given.imputations):
            return self.take(chosen)
        return Pooled([self._within(one, chosen) for one in each], first_only=pooling_rule(given))

    def _within(self, given: Estimates, chosen: Ints) -> Estimates:
        """`chosen`, which are of one sample, from estimates that are laid out like its part's."""
        _, (s, *_), outputs = self._origins[:, chosen]
        at, terms = np.ix_([s], outputs), given.deviations
        coefficients = of_sample(terms.coefficients, s)[None]
        own = replace(terms, values=terms.values[at], coefficients=coefficients)
        reach = given.reach and given.reach.take(outputs).of_sample(s)
        found = figures(lambda x: x[0][at], [given])
        return Estimates([self.outputs[k] for k in chosen], *found, own, reach=reach)

    def take(self, chosen: Ints) -> Estimates:
        """Outputs that are all of one sample."""
        return self._within(self.parts[self._origins[0, chosen[0]]], chosen)

    def _of(self, parts: Sequence[Estimates]) -> Estimates:
        placed = list(map(Part, self._positions, parts, self._reported))
        return Independent(self.column, self.levels, placed)


class Unknown(Estimates):
    """The outputs of samples that cannot be estimated."""

    def __init__(self, outputs: Sequence[Output], n_samples: int) -> None:
        unknown = np.full((n_samples, len(outputs)), np.nan)
        none, support = np.zeros(unknown.shape, np.int64), Support.blank(unknown.shape)
        terms = Deviations(np.empty((*unknown.shape, 0)), by_unit=True)
        super().__init__(outputs, unknown, unknown, unknown, none, support, terms)

    def limits(self, confidence_level: float, interval: str | None) -> Limits:
        return self.estimate, self.estimate
