"""What every kind of replicate weights can do.

Asking for totals does the work that all replicates share, once, and returns a function of a
`Block` of replicates. Adjustments wrap other weights, so any scheme goes under any adjustment.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

from fastboot.arrays import Floats, Ints, Words, group_sums, pick, side_by_side
from fastboot.engine.block import Block, PerBlock
from fastboot.engine.log import Notes
from fastboot.frozen import lazy

ONE, INFINITY = np.ones(1), np.full(1, np.inf)


@dataclass(frozen=True)
class Terms:
    """Q columns (S, n) to total in G groups. None is a column of ones; group -1 is left out."""

    values: Sequence[Floats | None]
    group: Ints | None = None
    n_groups: int = 1

    def sums(self, weights: Floats, n_samples: int) -> Floats:
        """Totals (Q, S, G) under one set of weights."""
        group = np.zeros((1, weights.shape[1]), np.int64) if self.group is None else self.group
        out = np.empty((len(self.values), n_samples, self.n_groups))
        for column, sums in zip(self.values, out, strict=True):
            sums[:] = group_sums(group, self.n_groups, weights, column)
        return out


class Weights(ABC):
    """The weights of n rows in each replicate of each of S samples."""

    n_samples: int
    n_rows: int

    @abstractmethod
    def totals(self, terms: Terms) -> PerBlock:
        """Weighted totals, (Q, S, G, B). The caller may overwrite them."""

    @abstractmethod
    def rows(self, rows: Ints | None = None) -> PerBlock:
        """The weights themselves, (S, B, rows), of all rows or of the given ones (S, rows)."""

    def in_full(self, full: Block) -> Floats:
        """The full sample's: (S, n)."""
        return self.rows()(full)[:, 0]


class Fixed(Weights):
    """The same weights in every replicate."""

    def __init__(self, base: Floats, n_samples: int) -> None:
        self.base, self.n_samples, self.n_rows = base, n_samples, base.shape[1]

    def totals(self, terms: Terms) -> PerBlock:
        whole = terms.sums(self.base, self.n_samples)
        return lambda block: block.filled(whole[..., None], *whole.shape, block.size)

    def rows(self, rows: Ints | None = None) -> PerBlock:
        base = pick(self.base, rows)
        return lambda block: block.filled(base[:, None], self.n_samples, block.size, base.shape[1])


Write = Callable[[Block, Floats], Any]  # puts a block of replicates in the array that it is given


def writer(kernel: Callable[..., Any], of_block: Callable[[Block], Any], *fixed: Any) -> Write:
    return lambda block, out: kernel(of_block(block), *fixed, out)


def replicated_totals(whole: Floats, write: Write, start: Floats | float | None = None) -> PerBlock:
    """Totals that are `whole` (Q, S, G, 1) in the full sample. `write` may add to a `start`."""

    def compute(block: Block) -> Floats:
        if block.is_full:
            return block.filled(whole, *whole.shape)
        shape = *whole.shape[:3], block.size
        out = block.empty(*shape) if start is None else block.filled(start, *shape)
        write(block, out)
        return out

    return compute


def replicated_rows(base: Floats, n_samples: int, write: Write) -> PerBlock:
    """Weights that are `base` (S, rows) in the full sample."""

    def compute(block: Block) -> Floats:
        if block.is_full:
            return block.filled(base[:, None], n_samples, 1, base.shape[1])
        write(block, out := block.empty(n_samples, block.size, base.shape[1]))
        return out

    return compute


class Combined(Weights):
    """Sets of weights for the same rows, whose totals and rows alike are put together by `join`."""

    def __init__(self, join: Callable[..., PerBlock], *parts: Weights) -> None:
        self.join, self.parts = join, parts
        self.n_samples, self.n_rows = parts[0].n_samples, parts[0].n_rows

    def totals(self, terms: Terms) -> PerBlock:
        return self.join(*(part.totals(terms) for part in self.parts))

    def rows(self, rows: Ints | None = None) -> PerBlock:
        return self.join(*(part.rows(rows) for part in self.parts))


def added(left: Weights, right: Weights, where: Any = lambda block: True) -> Weights:
    """The left weights plus the right, in the blocks `where` that is wanted: by default in all."""

    def compute(one: PerBlock, other: PerBlock, block: Block) -> Floats:
        return np.add(out := other(block), one(block), out=out) if where(block) else one(block)

    return Combined(lambda one, other: partial(compute, one, other), left, right)


def spliced(left: Weights, right: Weights, at: int) -> Weights:
    """Replicates before `at` from the left, the others from the right. No block may straddle it."""
    return Combined(lambda a, b: lambda block: (a if block.start < at else b)(block), left, right)


def _shrunk(step: float, inner: PerBlock) -> PerBlock:
    """Each replicate moves only a `step` of the way from the full sample."""
    full = inner(Block()).copy()
    return lambda block: full + step * (inner(block) - full)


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


class Textbook(NamedTuple):
    """Marks replicates that follow from the stages alone, so that a kernel can make them itself."""

    kind: Literal["jackknife", "rao-wu", "bernoulli"]
    n_stages: int
    corrects: bool = True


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
    textbook: Textbook | None = None
    solved: Any = None  # what a prepared design keeps of its adjustments under these weights
    step: float = 1.0  # of the way that it goes, and that adjustments' own draws must go

    def shrunk(self, step: float) -> "Scheme":
        """Over a small `step`, deviations under this are the linearised ones of the original."""
        inner = {name: getattr(self, name) for name in ("weights", "first_phase", "respondents")}
        moved: Any = {name: x and Combined(partial(_shrunk, step), x) for name, x in inner.items()}
        shift = self.shift and replace(self.shift, gain=self.shift.gain * step)
        moved |= dict.fromkeys(("shared", "textbook", "solved"))
        return replace(self, **moved, shift=shift, step=step)

    def followed_by(self, coefficients: Floats) -> "Scheme":
        """With more replicates, whose weights whoever adds them must supply."""
        joined = side_by_side(self.coefficients, coefficients)
        return replace(self, coefficients=joined, splices=(*self.splices, self.n_replicates))

    @lazy
    def n_replicates(self) -> int:
        return self.coefficients.shape[1]

    @property
    def full_scale(self) -> Floats:
        return self.scale / (self.n_replicates - 1) if self.is_bootstrap else self.scale

    @property
    def typical_deviation(self) -> Floats:
        """The typical deviation (S,) of a replicate, in SEs."""
        # Rounded to float32, so that padding cannot change the quantile window.
        mass = (self.full_scale * self.coefficients.sum(axis=1)).astype(np.float32)
        return np.where(mass > 0, np.maximum(mass, 0.25, dtype=float) ** -0.5, 0.0)
