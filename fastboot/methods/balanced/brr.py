"""Balanced repeated replication, with Fay's variant."""

from dataclasses import KW_ONLY, replace
from typing import Annotated

import numpy as np

from fastboot import checks, limits
from fastboot.arrays import Ints, Words, leading
from fastboot.engine import Block, Layout, Scheme, Stage
from fastboot.engine.weights.multiplied import Counted, Counts
from fastboot.methods.balanced.hadamard import hadamard
from fastboot.methods.replication import Replication
from fastboot.methods.stage_variance import first_stage_scheme


class BRR(Replication):
    """Half-samples from a Hadamard matrix: weights times `fay` in one PSU, 2 - `fay` in the other.

    A stratum of n > 2 PSUs takes a column for each, and PSU j gets the multiplier
    1 + (1 - fay) * sqrt(n / (n - 1)) * (its sign - the stratum's mean sign). That keeps the
    variance of a total exact and every degree of freedom; `fay` is then at least 0.5, so that no
    weight is negative. There is no finite population correction. Its source is Rao's *Resampling
    methods for complex surveys*.

    Parameters
    ----------
    fay : float
        Fay's coefficient, from 0 (plain half-samples) up to but not including 1.
    center : {"estimate", "mean"}
        What the replicates' deviations are taken from.

    Examples
    --------
    >>> design = fb.Survey({"y": [1, 3, 10, 16], "h": [1, 1, 2, 2]}, strata="h")
    >>> print((fb.estimate(design, fb.Total("y"), fb.BRR(fay=0.5)).se ** 2).round(9))
    [40.]
    """

    _: KW_ONLY
    fay: Annotated[float, checks.fraction] = 0.0
    _pads = ("Survey",)

    _is_random = False

    def _scheme(self, layout: Layout, seeds: Words) -> Scheme:
        stage, adjusted = layout.first_stage, layout.lonely_centred
        size = stage.size * (stage.is_varied | adjusted)
        raised = "There are more than two PSUs in {}, so BRR uses fay=0.5 to keep weights positive."
        cautions = layout.strata.notes((size > 2) & (self.fay < 0.5), raised.format)
        fay = np.where(size.max(axis=1) > 2, max(self.fay, 0.5), self.fay)
        patterns = _Patterns(size, stage, layout.n_samples)
        n = stage.by_unit(size)
        slope = 2 * (1 - fay[:, None]) * np.where(n > 2, (n * (n - 1.0)) ** -0.5, n > 0)
        offset = 1 - slope * np.where(n > 2, n - 1, 0.5)
        weights = Counted(patterns, stage.units, layout.base, layout.n_samples, offset, slope)
        coefficients = leading(patterns.lengths, patterns.lengths.max()) * 1.0
        scheme = first_stage_scheme(layout, weights, coefficients, stage.is_whole)
        scale = scheme.scale / (patterns.lengths * (1 - fay) ** 2)
        return replace(scheme, scale=scale, replicate_bytes=stage.width, cautions=cautions)


class _Patterns(Counts):
    """Half-samples: one table of bytes, so for at most 128 PSUs in a stratum, for each shape."""

    def __init__(self, size: Ints, stage: Stage, n_samples: int) -> None:
        shapes = np.concatenate(np.broadcast_arrays(size, stage.bounds[:, :-1]), axis=1)
        distinct, which = np.unique(shapes, axis=0, return_inverse=True)
        distinct = distinct.reshape(len(distinct), 2, -1)
        tables = [_half_samples(sizes, starts, stage.width) for sizes, starts in distinct]
        self.lengths = np.array([len(table) for table in tables])[which.ravel()]
        replicates = np.arange(self.lengths.max())
        self.tables = np.stack([table[replicates % len(table)] for table in tables])
        self.which = np.broadcast_to(which.ravel(), n_samples)

    def _make(self, block: Block) -> np.ndarray:
        return self.tables[self.which, block.replicates]


def _half_samples(size: Ints, starts: Ints, n_units: int) -> np.ndarray:
    """Whether each PSU is in each half-sample; in a larger stratum, its centred sign as a count."""
    n_columns = np.where(size == 2, 1, size)
    limits.HADAMARD_COLUMNS.check(int(n_columns.sum()))
    chosen = hadamard(int(n_columns.sum())) > 0
    limits.STORED.check(len(chosen) * n_units)
    table = np.zeros((len(chosen), n_units), np.uint8)
    for start, n, column in zip(starts, size, np.cumsum(n_columns) - n_columns, strict=True):
        if n > 2:
            signs = chosen[:, column : column + n]
            table[:, start : start + n] = n * signs - signs.sum(axis=1, keepdims=True) + n - 1
        elif n > 0:
            table[:, start : start + n] = chosen[:, column, None] ^ (np.arange(n) == 1)
    return table
