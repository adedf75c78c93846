"""A user's own method inside the parallel loop.

`loop` calls a *hook*, ``hook(key, sample, out)``, for each sample and replicate. The functions
below it make a hook of each kind of user's function. All of it runs as plain Python too.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from ._custom import is_compiled
from ._jit import (
    OPTIONS,
    Flags,
    Flags1,
    Flags2,
    Floats,
    Floats2,
    Floats3,
    Floats4,
    Ints,
    Ints1,
    Ints2,
    Ints3,
    Kernel,
    Words,
    Words1,
    fused,
    in_parallel,
    of_sample,
    reduction,
    span,
    worker,
)
from ._random import word

Hook = Callable[[Any, "Sample", Floats], None]


class Sample(NamedTuple):
    """As a user's function sees it. docs/your-own.md describes the fields."""

    weight: Floats
    base_weight: Floats
    row: Ints
    stratum: Ints
    unit: Ints
    probability: Floats
    values: Floats
    phase2: Flags
    cell: Ints
    phase2_probability: Floats


class Samples(NamedTuple):
    """The same with a sample axis, and padded."""

    n_rows: Ints1
    weight: Floats2
    base_weight: Floats2
    row: Ints2
    stratum: Ints3
    unit: Ints3
    probability: Floats3
    values: Floats3
    phase2: Flags2
    cell: Ints2
    phase2_probability: Floats2


@worker
def _own(array: Any, s: int) -> Any:
    return array[of_sample(array, s)]


@worker
def _one(given: Samples, s: int) -> Sample:
    n = _own(given.n_rows, s)
    return Sample(
        _own(given.weight, s)[:n],
        _own(given.base_weight, s)[:n],
        _own(given.row, s)[:n],
        np.ascontiguousarray(_own(given.stratum, s)[:, :n]),
        np.ascontiguousarray(_own(given.unit, s)[:, :n]),
        np.ascontiguousarray(_own(given.probability, s)[:, :n]),
        _own(given.values, s)[:n],
        _own(given.phase2, s)[:n],
        _own(given.cell, s)[:n],
        _own(given.phase2_probability, s)[:n],
    )


@lru_cache(maxsize=32)
def loop(make_hook: Any, function: Any, *options: Any) -> tuple[Kernel | None, Any]:
    """A kernel around the hook if `function` is compiled, and one task of it in plain Python."""
    hook = make_hook(function, *options)

    def task(t: int, given: Samples, keys: Words, first_replicate: int, out: Floats) -> None:
        s, b = divmod(t, out.shape[1])
        hook(np.uint64(word(keys[s], first_replicate + b)), _one(given, s), out[s, b])

    if not is_compiled(function):
        return None, task
    compiled = njit(hook, inline="always", **OPTIONS)

    @in_parallel("out_raised", 0, cache=False)
    def custom_method(
        first: int,
        last: int,
        given: Samples,
        keys: Words1,
        first_replicate: int,
        out: Floats4,
        out_raised: Flags1,
    ) -> None:
        """`out` is (S, B, ...). Task: (s, b)."""
        size = out.shape[1]
        for s in range(first // size, -(-last // size)):
            sample = _one(given, s)
            for b in range(max(first - s * size, 0), min(last - s * size, size)):
                try:
                    compiled(word(keys[s], first_replicate + b), sample, out[s, b])
                    out_raised[s * size + b] = False
                except Exception:
                    out_raised[s * size + b] = True

    return custom_method, task


def multipliers(function: Any, n_phases: int) -> Hook:
    """Of the rows, (phases, n). They are all NaN if any that counts is not finite."""

    def in_one_phase(key: Any, sample: Sample, out: Floats) -> None:
        _blank(out, len(sample.row))
        function(key, sample, out[0][: len(sample.row)])
        if not _is_finite(out[0]):
            _blank(out, out.shape[1])

    def in_two_phases(key: Any, sample: Sample, out: Floats) -> None:
        _blank(out, len(sample.row))
        function(key, sample, out[:, : len(sample.row)])
        for i in range(len(sample.row)):
            out[1, i] = out[1, i] if sample.phase2[i] else 1.0
        if not (_is_finite(out[0]) and _is_finite(out[1])):
            _blank(out, out.shape[1])

    return in_one_phase if n_phases == 1 else in_two_phases


def variances(function: Any) -> Hook:
    """`out` (3, outputs) takes the variances and, if they are given, the limits."""

    def hook(key: Any, sample: Sample, out: Floats) -> None:
        found = np.atleast_2d(np.asarray(function(key, sample)))
        if found.shape == (1, out.shape[1]):
            out[0] = found[0]
        elif found.shape == out.shape or (found.shape == (1, 3) and out.size == 3):
            out[:] = found.copy().reshape(out.shape)
        else:
            raise ValueError("it returned the wrong shape")

    return hook


# In the samples of the two below, each row is a PSU. Its `cell` is the end of its stratum, and its
# first value says whether that has a variance.


def multipliers_by_stratum(function: Any) -> Hook:
    def hook(key: Any, psus: Sample, out: Floats) -> None:
        _blank(out, len(psus.row))
        stop = 0
        while (start := stop) < len(psus.row):
            stop = psus.cell[start]
            if psus.values[start, 0]:
                own = np.uint64(word(key, psus.stratum[0, start]))
                function(own, psus.probability[0][start:stop], out[0][start:stop])
            else:
                for j in span(start, stop):
                    out[0, j] = 1.0
        if not _is_finite(out[0]):
            _blank(out, out.shape[1])

    return hook


def variance_by_stratum(function: Any) -> Hook:
    """The second value is the PSU's total."""

    def hook(key: Any, psus: Sample, out: Floats) -> None:
        out[0, 0], stop = 0.0, 0
        while (start := stop) < len(psus.row):
            stop = psus.cell[start]
            if psus.values[start, 0]:
                chance = psus.probability[0][start:stop]
                out[0, 0] += float(function(psus.values[start:stop, 1].copy(), chance))

    return hook


@fused
def _blank(out: Floats, n_rows: int) -> None:
    for phase in range(len(out)):
        for i in span(0, out.shape[1]):
            out[phase, i] = np.nan if i < n_rows else 1.0


@reduction
def _is_finite(values: Floats) -> bool:
    zero = 0.0
    for i in range(len(values)):
        zero += values[i] * 0.0
    return zero == 0.0
