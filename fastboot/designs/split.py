"""A table of many independent samples, as `each=` declares it."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastboot.arrays import Ints, Words, order_by
from fastboot.data.columns import Columns
from fastboot.engine import Adjustment, Batch, Held, Layout
from fastboot.engine.layout.layout import rung
from fastboot.errors import SampleError
from fastboot.seeds import derive

ROWS_AT_A_TIME = 60_000
# The layout of samples, given their counts of live rows unless all are: `Declaration.layout`.
LayoutOf = Callable[[Columns, Ints | None], Layout]


@dataclass(frozen=True, eq=False)
class Split:
    """Samples of like size lie together, so that a huge one pads no other."""

    columns: Columns  # the whole table
    column: str
    levels: Sequence[Any]  # a sample's position is that of its level
    parts: Sequence[tuple[Ints, Batch]]  # with their positions. Each awaits `Batch.by_shape`.
    adjustments: tuple[Adjustment, ...] = ()  # as they were asked for
    held: Held | None = None

    def changed(self, change: Callable[[Ints, Batch], Batch]) -> "Split":
        return replace(self, parts=[(each, change(each, batch)) for each, batch in self.parts])

    def then(self, adjustment: Adjustment) -> "Split":
        """With one more adjustment. What is wrong with one sample waits for its estimate."""
        seeds: Words | None = getattr(adjustment, "_seeds", None)

        def adjust(positions: Ints, batch: Batch) -> Batch:
            own = adjustment if seeds is None else adjustment._seeded(derive(seeds, positions))
            batch = batch.then(own)
            with suppress(SampleError):
                own._check(batch.before(-1))
            return batch

        return replace(self.changed(adjust), adjustments=(*self.adjustments, adjustment))

    def hardest(self) -> Batch:
        """Samples whose default method suits all: the largest, unless others are less simple."""
        if self.parts[0][1].layout.phase2 is None:
            return [each for _, each in self.parts[-1][1].by_shape(True)][-1]
        shaped = [each for _, batch in self.parts for _, each in batch.by_shape(True)]
        return min(reversed(shaped), key=lambda each: each.layout.is_stratified_srs)


def samples_in(columns: Columns, layout_of: LayoutOf, each: str | None) -> Batch | Split:
    """A table as one sample or, by the column `each`, as many."""
    if each is None:
        return Batch(columns, layout_of(columns, None))
    labels = columns.labels((each,))
    order, bounds = (part[0] for part in order_by(labels.codes, len(labels.levels)))
    sizes, parts = np.diff(bounds), []
    widths = rung(sizes)
    for width in np.unique(widths[sizes > 0]).tolist():
        alike = np.flatnonzero(widths == width)
        n_parts = min(-(-len(alike) * width // ROWS_AT_A_TIME), len(alike))
        for positions in np.array_split(alike, n_parts):
            own = sizes[positions]
            places = bounds[positions, None] + np.minimum(np.arange(own.max()), own[:, None] - 1)
            part = Columns(columns.table, order.take(places), is_drawn=True)
            with np.errstate(all="ignore"):
                layout = layout_of(part, None if own.min() == own.max() else own)
            parts.append((positions, Batch(part, layout)))
    return Split(columns, each, labels.levels, parts)
