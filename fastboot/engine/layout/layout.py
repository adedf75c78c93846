"""The structure of a batch of S samples: all that a method sees of a design.

Arrays are (S, ...), or (1, ...) where the samples agree. Live entries come first, in the order
that `estimate` would give them. A padding row copies a live one and has weight 0, so every count
must come from here, never from a shape.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np

from fastboot import arrays
from fastboot.arrays import Flags, Floats, Ints, Pair, cut, group_counts, group_sums, pick
from fastboot.data.labels import compress
from fastboot.engine.layout.clustering import Clustering
from fastboot.engine.layout.phase import Phase, Response
from fastboot.engine.layout.stage import Joint, Stage, number_units
from fastboot.engine.log import GroupNames, Notes
from fastboot.frozen import lazy

STRATA, CELLS = ("stratum", "strata"), ("cell", "cells")
Shape = dict[str, int]  # the length of each axis of a layout


def rung(count: Ints) -> Ints:
    """Sizes rounded up a fixed ladder, of four rungs to each doubling.

    Vector sums round differently at different widths, so a run's width must depend on it alone.
    """
    step = 1 << np.maximum(np.frexp(count)[1].astype(np.int64) - 3, 0)
    return -(-count // step) * step


@dataclass(frozen=True, eq=False)
class Layout:
    n_samples: int
    n_rows: Ints  # (S,) live rows
    weights: Floats  # (S, n) design weights; in two phases, those of the first
    stages: Sequence[Stage] = ()
    strata: GroupNames = GroupNames(STRATA)
    lonely_psu: str = "fail"
    phase2: Phase | None = None
    supplied: Any = None  # replicates that came with the sample: see designs/supplied.py
    weighted: Flags | None = None  # (S, n) the rows that have weight anywhere, unless all do
    inside: Flags | None = None  # (S, n) the subpopulation, if the design is kept to one
    response: Response | None = None
    has_adjustments: bool = False
    is_padded: bool = False
    cautions: Notes = field(default_factory=dict)  # that hold whatever the method
    order: Ints | None = None  # (S, U) a systematic sample's PSUs as drawn, stratum by stratum
    joint: Joint | None = None  # of the PSUs of a sample of one stage

    @property
    def kind(self) -> str:
        """The public name of such a design."""
        return "TwoPhase" if self.phase2 else "Survey" if self.stages else "ReplicateWeights"

    @lazy
    def width(self) -> int:
        """n: the rows, padding included."""
        return self.weights.shape[1]

    @lazy
    def first_stage(self) -> Stage:
        return self.stages[0]

    @lazy
    def is_live(self) -> Flags:
        return arrays.leading(self.n_rows, self.width)

    @lazy
    def row_probability(self) -> Floats:
        """Each row's product of its stages' probabilities (S, n); 0 if one has no correction."""
        return self.omitted_share(len(self.stages))

    def omitted_share(self, n_stages: int) -> Floats:
        """Of each row's own variance (S, n), the share that these stages' corrections take."""
        return reduce(np.multiply, (pick(x.probability, x.unit) for x in self.stages[:n_stages]))

    @lazy
    def parent_probabilities(self) -> list[Floats]:
        """Each stratum's chance (S, H) of being reached, at each stage that adds variance."""
        found: list[Floats] = [np.ones((1, self.first_stage.size.shape[1]))]
        for stage in self.stages[:-1]:
            reached = stage.by_unit(found[-1]) * stage.probability
            if not reached.any():  # nothing counts below a stage with no correction
                break
            found.append(reached)
        return found

    # The rows in which y is observed: all of them, or the second phase.

    def observed(self, by_row: np.ndarray) -> np.ndarray:
        return by_row if self.phase2 is None else pick(by_row, self.phase2.rows)

    @lazy
    def base(self) -> Floats:
        """The design weights of the observed rows."""
        if (phase := self.phase2) is None:
            return self.weights
        first = self.first_base[:, : phase.widths[0]]
        if phase.probability is not None:
            return first / phase.chance
        return first * phase.of_rows(phase.first_sizes / phase.second_sizes)

    @lazy
    def first_base(self) -> Floats:
        """First-phase weights, in `Phase.order`."""
        assert self.phase2 is not None
        ordered = pick(self.weights, self.phase2.order)
        return ordered * self.phase2.is_live if self.is_padded else ordered

    @lazy
    def has_weight(self) -> Flags | None:
        """`weighted`, for the observed rows."""
        return self.weighted if self.weighted is None or self.phase2 is None else self.base != 0

    @lazy
    def n_weighted(self) -> Ints:
        """How many observed rows (S,) have weight."""
        is_all = self.weighted is None and self.phase2 is None
        return self.n_rows if is_all else np.count_nonzero(self.base, axis=1)

    @lazy
    def psu(self) -> Ints:
        """Each observed row's PSU, as far as the design knows it."""
        return self.observed(self.first_stage.unit) if self.stages else np.arange(self.width)[None]

    @lazy
    def certain(self) -> Flags:
        """For each PSU, whether it was sure to be drawn. Padding counts as sure."""
        if not self.stages:
            return np.zeros((1, self.width), bool)
        stage, phase = self.first_stage, self.phase2
        certain = stage.is_certain
        if self.lonely_psu == "certainty":
            certain = certain | stage.by_unit(stage.is_lonely)
        if phase is not None and certain.any():  # a row that is its own PSU may miss the second
            missable = group_sums(stage.unit, stage.width, (phase.by_row < 1) * 1.0)
            certain = certain & ((missable == 0) | self.is_clustered[:, None])
        return certain | ~stage.is_live if self.is_padded else certain

    @lazy
    def subsampled(self) -> Flags | None:
        """The observed rows that a later stage or phase might have missed."""
        found = None if self.phase2 is None else self.observed(self.phase2.by_row < 1)
        for stage in self.stages[1:]:
            in_stage = self.observed(pick(~stage.is_certain, stage.unit))
            found = in_stage if found is None else found | in_stage
        return found

    @lazy
    def phase_clustering(self) -> Clustering | None:
        """For the rows of the second phase."""
        if (phase := self.phase2) is None or not self.is_clustered.any():
            return None
        with np.errstate(invalid="ignore"):  # a sample may lack a cell that others have
            found = Clustering.of(self.stages, None, phase.is_in, phase.by_row, self.is_live)
        return found and found.of_rows(phase.rows)

    def clustering(self, responded: Flags, chance: Floats, counts: Flags) -> Clustering | None:
        """Of response among the observed rows."""
        rows = self.phase2.rows if self.phase2 else None
        return Clustering.of(self.stages, rows, responded, chance, counts)

    @lazy
    def is_census(self) -> Flags:
        is_whole = self.certain.all(axis=1)
        if self.subsampled is None or not is_whole.any():
            return np.asarray(is_whole)
        return np.asarray(is_whole & ~self.subsampled.any(axis=1))

    # What a method may need to know of each sample: (S,).

    @lazy
    def is_clustered(self) -> Flags:
        return self.first_stage.n_units < self.n_rows

    @lazy
    def has_equal_weights(self) -> Flags:
        """Within each stratum."""
        strata, n_strata = self.first_stage.row_strata, self.first_stage.size.shape[1]
        sizes = group_counts(strata, n_strata, self.is_live)
        mean = pick(group_sums(strata, n_strata, self.weights) / sizes, strata)
        return np.asarray(((abs(self.weights - mean) <= 1e-9 * mean) | ~self.is_live).all(axis=1))

    @lazy
    def cell_strata(self) -> Ints:
        """The stratum (S, C) in which each cell lies; -1 for a cell that crosses strata."""
        cells, strata = self.subsample, self.first_stage.row_strata
        return arrays.group_support(cells.cell, cells.n_cells, strata, self.is_live * 1.0)[1]

    @lazy
    def has_nested_cells(self) -> Flags:
        return np.asarray((self.cell_strata >= 0).all(axis=1))

    @lazy
    def is_stratified_srs(self) -> bool:
        """Whether both phases of every sample are simple random, in cells inside strata."""
        return bool(
            self.first_stage.unequal is None
            and (self.phase2 is None or self.phase2.probability is None)
            and not self.is_clustered.any()
            and (self.has_nested_cells & self.has_equal_weights).all()
        )

    @property
    def is_srs(self) -> bool:
        return self.phase2 is not None and self.phase2.n_cells == 1 and self.is_stratified_srs

    @lazy
    def df(self) -> Floats:
        stage, phase = self.first_stage, self.phase2
        if phase is None:
            return stage.df(self.weighted) * 1.0
        sizes = phase.second_sizes
        if self.has_weight is not None:
            sizes = group_counts(phase.row_cells, phase.n_cells, self.has_weight)
        df = np.maximum(sizes - 1, 0).sum(axis=1) * 1.0
        has_psus = self.is_clustered & stage.is_varied.any(axis=1)
        return np.where(has_psus, np.minimum(df, stage.df(self.weighted)), df)

    @lazy
    def lonely_scale(self) -> Floats:
        """The factor by which lonely_psu="average" lets the other PSUs stand in for the lonely."""
        if self.lonely_psu != "average":
            return np.ones(1)
        n_others = ((stage := self.first_stage).n_uncertain * stage.is_varied).sum(axis=1)
        return 1 + stage.is_lonely.sum(axis=1) / np.maximum(n_others, 1)

    @lazy
    def lonely_centred(self) -> Flags:
        """The lonely strata (S, H) that lonely_psu="adjust" centres elsewhere."""
        return self.first_stage.is_lonely & (self.lonely_psu == "adjust")

    def check_cells(self) -> None:
        """Refuse the samples that give no estimate."""
        if (phase := self.phase2) is not None:
            phase.names.refuse(phase.second_sizes == 0, "No row of {} is in the second phase.")

    def check_lonely(self) -> None:
        """Refuse the samples that give no variance."""
        phase = self.phase2
        if self.stages and self.first_stage.is_lonely.any() and self.lonely_psu != "certainty":
            self._check_lonely_strata()
        if phase is not None and phase.sampling != "poisson":
            rows = "row" if phase.probability is None else "row drawn by chance"
            problem = f"The second phase has only one {rows} in {{}}, so its variance cannot be"
            phase.names.refuse(phase.n_uncertain == 1, f"{problem} estimated. Merge cells.")

    def _check_lonely_strata(self) -> None:
        stage, problem = self.first_stage, "There is only one PSU in {}"
        if stage.unequal is not None:
            problem += " that was not sure to be drawn"
        if self.lonely_psu == "fail":
            problem += (
                ", so its variance cannot be estimated. If you deleted rows to keep a "
                "subpopulation, put them back and ask for it as a domain, with by. Otherwise merge "
                f"strata{'' if self.phase2 else ', or choose a lonely_psu policy'}."
            )
            return self.strata.refuse(stage.is_lonely, problem)
        has_others = stage.is_varied.any(axis=1, keepdims=True)
        has_others |= self.lonely_psu == "adjust" and stage.size.shape[1] > 1
        problem += ", and no other stratum has a variance."
        self.strata.refuse(stage.is_lonely & ~has_others, problem)

    @lazy
    def subsample(self) -> Phase:
        """The second phase, or else `response` as one, with each stratum's classes as cells."""
        if self.phase2 is not None:
            return self.phase2
        assert self.response is not None
        strata, responded = self.first_stage.row_strata, self.response.responded & self.is_live
        cell = number_units(strata, self.response.classes, self.n_rows, self.width)[0]
        return subsample(responded, cell, self.is_live, GroupNames(CELLS))

    @lazy
    def part_fractions(self) -> Pair:
        """Saigo's (2007) fractions of each cell's `subsample` (A) and of its other rows (B)."""
        cells = self.subsample
        first = pick(self.first_stage.fraction, self.cell_strata)
        n_others = cells.first_sizes - cells.second_sizes
        of_a = first * cells.second_sizes / cells.first_sizes
        return of_a, np.where(n_others > 0, first * n_others / cells.first_sizes / (1 - of_a), 0.0)

    # Samples of one shape form a batch.

    def _counts(self, padded: bool) -> Iterator[tuple[str, Ints]]:
        """Each axis, with its length in each sample. Strata and cells are never padded."""
        length = rung if padded else lambda count: count
        yield "rows", length(self.n_rows)
        for depth, stage in enumerate(self.stages):
            yield f"units {depth}", length(stage.n_units)
        if self.stages:
            yield "strata", np.count_nonzero(self.first_stage.size, axis=1)
        if self.phase2 is not None:
            if (found := self.phase_clustering) is not None:
                yield "clustering", np.count_nonzero(found.share, axis=1).clip(0, 1)
            yield "cells", np.count_nonzero(self.phase2.first_sizes, axis=1)
            yield from zip(("second", "others"), map(length, self.phase2.counts), strict=True)
        elif self.response is not None and not padded:
            yield "classes", np.count_nonzero(self.subsample.first_sizes, axis=1)

    def shapes(self, padded: bool, among: Flags | None = None) -> Iterator[tuple[Ints, Shape]]:
        """The samples that share each shape: their own, or that rounded up the ladder."""
        if among is not None and not among.any():
            return
        counts, key = dict(self._counts(padded)), np.zeros(self.n_samples, np.int64)
        for count in counts.values():
            if len(count) > 1:
                key = compress(key * (count.max() + 1) + count)[0]
        key = key if among is None else np.where(among, key, -1)
        for k in np.unique(key[key >= 0]).tolist():
            samples = np.flatnonzero(key == k)
            yield (
                samples,
                {axis: int(arrays.of_sample(x, samples[0])) for axis, x in counts.items()},
            )

    @property
    def shape(self) -> Shape:
        shape = {f"units {depth}": stage.width for depth, stage in enumerate(self.stages)}
        if self.stages:
            shape["strata"] = self.first_stage.size.shape[1]
        if (phase := self.phase2) is not None:
            shape |= {"cells": phase.n_cells, "second": phase.widths[0], "others": phase.widths[1]}
        return shape | {"rows": self.width}

    def cut(self, samples: Ints, shape: Shape, padded: bool) -> "Layout":
        """Some of the samples, at another shape."""
        width, n_strata, stages = shape["rows"], shape["strata"], []
        for depth, stage in enumerate(self.stages):
            stages.append(stage.cut(samples, width, n_strata, shape[f"units {depth}"]))
            n_strata = stages[-1].width
        weights, phase = cut(self.weights, samples, width, 0.0), self.phase2
        if phase is not None:
            phase = phase.cut(samples, width, shape["cells"], (shape["second"], shape["others"]))
        if (order := self.order) is not None:
            units = np.arange(stages[0].width)
            order = np.where(stages[0].is_live, cut(order, samples, len(units)), units)
        return replace(
            self,
            order=order,
            joint=self.joint and self.joint.cut(samples, stages[0].width),
            n_samples=len(samples),
            n_rows=self.n_rows if len(self.n_rows) == 1 else self.n_rows[samples],
            weights=weights,
            stages=tuple(stages),
            strata=self.strata.cut(samples, shape["strata"]),
            phase2=phase,
            weighted=weights != 0 if padded or not weights.all() else None,
            inside=None if self.inside is None else cut(self.inside, samples, width),
            response=self.response and self.response.cut(samples, width),
            is_padded=padded,
        )


def subsample(is_in: Flags, cell: Ints, is_live: Flags, names: GroupNames) -> Phase:
    """The phase that takes the rows flagged (S, n) from cells numbered from 0 in each sample."""
    n_cells, is_in = int(cell.max()) + 1, is_in & is_live
    first, second = group_counts(cell, n_cells, is_live), group_counts(cell, n_cells, is_in)
    first = np.broadcast_to(first, second.shape)
    widths = int(second.sum(axis=1).max()), int((first - second).sum(axis=1).max())
    return Phase(is_in, cell, first, second, names, widths)
