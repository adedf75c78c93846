"""Samples as a user's own method sees them, and the calls of its function."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numba.core.errors import NumbaError

from fastboot.arrays import Floats, Ints, Words, group_sums, order_by, pick, rank_by
from fastboot.data.columns import Columns
from fastboot.engine import Batch, Stage
from fastboot.errors import InputError
from fastboot.kernels import _hooks, _jit

Samples = _hooks.Samples


def of_rows(batch: Batch, names: Sequence[str]) -> tuple[Samples, Ints]:
    """With the place (S, n) that each row takes among them."""
    layout, phase, stages = batch.layout, batch.layout.phase2, batch.layout.stages
    key = np.where(layout.is_live, stages[-1].unit, stages[-1].width)
    order, final = order_by(key, stages[-1].width + 1)[0], batch.sample().final
    second = [layout.is_live, np.zeros(key.shape, np.int64), np.ones(key.shape)]
    if phase is not None:
        final = group_sums(phase.rows, layout.width, final)
        second = [phase.is_in, phase.cell, phase.by_row]

    def stacked(arrays: Sequence[np.ndarray], axis: int = 1) -> np.ndarray:
        return np.stack(np.broadcast_arrays(*(pick(each, order) for each in arrays)), axis)

    values = [_as_numbers(batch.columns, name) for name in names]
    found = [
        layout.n_rows,
        *(pick(each, order) for each in (final, layout.weights, batch.columns.numbers)),
        stacked([stage.row_strata for stage in stages]),
        stacked([stage.unit for stage in stages]),
        stacked([pick(stage.probability, stage.unit) for stage in stages]),
        stacked(values, 2) if values else np.empty((1, layout.width, 0)),
        *(pick(each, order) for each in second),
    ]
    return _jit.bundled(Samples._make(found)), rank_by(key, stages[-1].width + 1)


def _as_numbers(columns: Columns, name: str) -> Floats:
    if name in columns.overrides or not columns.table.holds_words(name):
        return columns.numeric(name)
    codes = columns.labels((name,), None).codes
    return np.where(codes < 0, np.nan, codes)


def of_psus(stage: Stage, *totals: Floats) -> Samples:
    """Each PSU as a row. Its values are whether its stratum has a variance, and then `totals`."""
    number, ones = np.arange(stage.width)[None], np.ones((1, stage.width))
    values = np.dstack(np.broadcast_arrays(stage.by_unit(stage.is_varied) * 1.0, *totals))
    of_stage = (each[:, None] for each in (stage.stratum, number, stage.probability))
    rest = values, ones > 0, stage.by_unit(stage.bounds[:, 1:]), ones
    return _jit.bundled(Samples._make([stage.n_units, ones, ones, number, *of_stage, *rest]))


def call(method: Any, hook: Any, samples: Samples, keys: Words, first: int, out: Floats) -> None:
    """Fill `out` (S, B, ...). `hook` is one of `_hooks`, and then its options.

    What raises in the kernel is run again in Python, to be seen.
    """
    make, *options = hook
    kernel, task = _hooks.loop(make, method.function, *options)
    left = np.ones(out.shape[0] * out.shape[1], bool)
    try:
        if kernel is not None:
            kernel(samples, keys, first, out, left)
        for t in np.flatnonzero(left).tolist():
            task(t, samples, keys, first, out)
    except Exception as error:
        cause = f"{type(error).__name__}: {error}".rstrip(".")
        if isinstance(error, NumbaError):  # whose own message, in the traceback, fills pages
            cause = "it does not compile (try it without @njit)"
        contract = method._contract.format(*out.shape[2:])
        raise InputError(f"The function of {method!r} failed: {cause}. {contract}") from error
