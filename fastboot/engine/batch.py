"""Samples as the engine takes them: columns, a layout, and the adjustments of their weights."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fastboot.arrays import Flags, Ints, Words
from fastboot.checks import T
from fastboot.data.columns import Columns
from fastboot.engine.adjusted.first_phase import FirstPhase
from fastboot.engine.held import Held
from fastboot.engine.layout.layout import Layout, Shape
from fastboot.engine.sample import Layer, Sample
from fastboot.engine.weights.base import Fixed, Scheme, spliced
from fastboot.errors import InputError, SampleError
from fastboot.frozen import Value, lazy


class Adjustment(Value, ABC):
    """A change to the weights or the data, redone in every replicate.

    One class serves both a design's method, as in ``design.rake(totals)``, and a plan's `adjust`.
    """

    @property
    def _facts(self) -> Collection[Any]:
        """What it declares to the table of rules."""
        return ()

    @property
    def _imputes(self) -> str | None:
        return None

    @abstractmethod
    def _apply(self, sample: Sample) -> Layer: ...

    def _check(self, batch: "Batch") -> None:
        """Raise `InputError` if it does not fit the batch that the steps before it leave."""
        return

    def _annotated_layout(self, batch: "Batch") -> Layout:
        """The layout, with whatever a method must know of this adjustment."""
        return batch.layout

    def _keeps(self, columns: Columns, has_weight: Flags) -> tuple[Columns, Flags]:
        """The columns and weighted rows that it leaves. A row that it drops copies another."""
        return columns, has_weight

    def _adds_replicates(self, scheme: Scheme) -> bool:
        """If so, replicates beyond the method's reach it with the full sample's weights."""
        return False

    def _with_population_totals(self, populations: "Batch") -> Self:
        """In a plan: with what it takes as known of the population, or of each run's."""
        return self

    def _seeded(self, seeds: Words) -> Self:
        """In a plan: with each run's seed, if it draws anything."""
        return self

    def _of_samples(self, samples: Ints) -> Self:
        """With the totals or seeds of these samples only."""
        return self

    def _as_call(self) -> str:
        """How a design prints it."""
        return repr(self)


@dataclass(frozen=True, eq=False)
class Batch:
    columns: Columns
    layout: Layout
    adjustments: tuple[Adjustment, ...] = ()
    held: Held | None = None  # of a prepared design

    @property
    def n_samples(self) -> int:
        return self.layout.n_samples

    @property
    def observed(self) -> Columns:
        """The rows in which y is observed, as the adjustments leave them."""
        return self.kept[0] if self.adjustments else self._last_phase

    @lazy
    def kept(self) -> tuple[Columns, Flags]:
        """`observed`, and those of its rows that have weight."""
        columns, has_weight = self._last_phase, self.layout.has_weight
        if has_weight is None:
            has_weight = np.ones((1, columns.n_rows), bool)
        for adjustment in self.adjustments:
            columns, has_weight = adjustment._keeps(columns, has_weight)
        return columns, has_weight

    @property
    def _last_phase(self) -> Columns:
        if (phase := self.layout.phase2) is None:
            return self.columns
        return self.columns.once(phase, lambda columns: columns.take(phase.rows))

    def then(self, adjustment: Adjustment) -> "Batch":
        """With one more adjustment, unchecked."""
        for earlier in self.adjustments:
            if earlier._imputes in adjustment._column_names:
                raise InputError(f"{earlier._imputes!r} is imputed, so no later step can use it.")
        layout = adjustment._annotated_layout(self)
        if not layout.has_adjustments:  # a layout that many batches share stays the same object
            layout = replace(layout, has_adjustments=True)
        return Batch(self.columns, layout, (*self.adjustments, adjustment))

    def check(self) -> None:
        self.layout.check_cells()
        for position, adjustment in enumerate(self.adjustments):
            adjustment._check(self.before(position))

    def before(self, position: int) -> "Batch":
        """As the adjustment in that position finds it."""
        return replace(self, adjustments=self.adjustments[:position])

    def without_replicates(self) -> Scheme:
        layout = self.layout
        first = Fixed(layout.first_base, layout.n_samples) if layout.phase2 else None
        return Scheme(Fixed(layout.base, layout.n_samples), first)

    def sample(self, scheme: Scheme | None = None) -> Sample:
        """The sample under a scheme of replicates, or under none, after every adjustment."""
        solved = scheme and scheme.solved
        sample = solved.of(self) if solved else self._unadjusted(scheme)
        for adjustment in self.adjustments[solved.n_steps if solved else 0 :]:
            sample = adjustment._apply(sample).after(sample)
        return sample

    def _unadjusted(self, scheme: Scheme | None) -> Sample:
        layout, phase, first = self.layout, self.layout.phase2, None
        if scheme is None:
            scheme = self.without_replicates()
        elif any(each._adds_replicates(scheme) for each in self.adjustments):
            # Any replicate after the scheme's own has the design weights.
            end, fixed, drawn = scheme.n_replicates, self.without_replicates(), scheme.first_phase
            drawn = drawn and fixed.first_phase and spliced(drawn, fixed.first_phase, end)
            weights = spliced(scheme.weights, fixed.weights, end)
            scheme = replace(scheme, weights=weights, first_phase=drawn)
        if phase is not None:
            assert scheme.first_phase is not None
            columns = self.columns.once((phase, "all"), lambda columns: columns.take(phase.order))
            has_weight = None if layout.weighted is None else layout.first_base != 0
            n_second = phase.widths[0]
            first = FirstPhase(columns, scheme.first_phase, n_second, has_weight, scheme.shift)
        return Sample(self._last_phase, layout, scheme, scheme.weights, first)

    def cut(self, samples: Ints, shape: Shape, padded: bool) -> "Batch":
        columns = self.columns.cut(samples, shape["rows"])
        adjustments = tuple(adjustment._of_samples(samples) for adjustment in self.adjustments)
        return Batch(columns, self.layout.cut(samples, shape, padded), adjustments)

    def select(self, samples: Ints) -> "Batch":
        return self.cut(samples, self.layout.shape, self.layout.is_padded)

    def by_shape(self, padded: bool, among: Flags | None = None) -> Iterator[tuple[Ints, "Batch"]]:
        """Batches of the samples that share a shape: their own, or that rounded up the ladder."""
        layout = self.layout
        for samples, shape in layout.shapes(padded, among):
            is_whole = len(samples) == self.n_samples
            is_as_is = is_whole and shape == layout.shape and padded == layout.is_padded
            yield samples, self if is_as_is else self.cut(samples, shape, padded)

    def attempt(
        self, compute: Callable[[Ints, "Batch"], T], on_refusal: Callable[[Ints, str], Any]
    ) -> Iterator[tuple[Ints, "Batch", T]]:
        """Results for the samples that `compute` takes. A `SampleError` sets others aside."""
        pending = [(np.arange(self.n_samples), self)]
        while pending:
            samples, batch = pending.pop()
            try:
                found = compute(samples, batch)
            except SampleError as error:
                if error.reasons is None and len(samples) > 1:
                    alone = np.arange(len(samples))[:, None]
                    pending += [(samples[s], batch.select(s)) for s in alone]
                    continue
                is_left = np.ones(len(samples), bool)
                for text, where in (error.reasons or {str(error): True}).items():
                    on_refusal(samples[is_left & where], text)
                    is_left &= ~np.asarray(where)
                if is_left.any():
                    pending.append((samples[is_left], batch.select(np.flatnonzero(is_left))))
            else:
                yield samples, batch, found
