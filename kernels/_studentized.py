"""A jackknife inside each bootstrap replicate, for formulas in totals. A lane is a replicate.

Entries hold z, a PSU's total times sqrt(1 - f). In a stratum of n PSUs that were drawn m times,
deleting one copy of a PSU takes the totals from T* to T* + (sum(m z) - n z) / (n - 1).
"""

from typing import Any, NamedTuple

import numpy as np

from ._formulas import CORRELATION, MOST_TOTALS, get, in_lanes, put
from ._jit import (
    Counts,
    Counts3,
    Floats,
    Floats3,
    Floats5,
    Ints2,
    fused,
    in_parallel,
    of_sample,
    span,
)
from ._lanes import LANES, choose, lanes_of, load, store
from ._totals import Entries

VANISHED = 1e-10  # a divisor that falls to this share of the full sample's total is only rounding


class Formulas(NamedTuple):
    uses: Ints2  # (T, the formula's arguments) the columns of each output
    whole: Floats3  # (Q, S, G) the full sample's totals


class Strata(NamedTuple):
    of_unit: Ints2  # (S, U)
    bounds: Ints2  # (S, H + 1)


@fused
def _drawn(by_unit: Counts, j: int) -> Any:
    return load(by_unit, j * LANES, (j + 1) * LANES)


_IN_ORDER = np.arange(MOST_TOTALS)


@fused
def _value(formula: int, totals: Floats, least: float) -> tuple[Any, Any]:
    """The formula, or 0, and 1 in the lanes where it is defined."""
    value = in_lanes(formula, totals, _IN_ORDER, least, VANISHED if formula == CORRELATION else -1)
    is_defined = value - value <= 0.0
    return choose(is_defined, value, 0.0), is_defined


@in_parallel("counts", 0, 1)
def studentize(
    first: int,
    last: int,
    counts: Counts3,
    strata: Strata,
    table: Entries,
    formula: int,
    outputs: Formulas,
    out: Floats5,
) -> None:
    """Fill `out` (2, S, T, G, B) with each replicate's deviation and its own jackknife variance.

    The variance is 0 where it is undefined. `table` is held by group, in order of unit.
    Task: (s, b).
    """
    n_replicates, n_units = counts.shape[1], strata.of_unit.shape[1]
    by_unit = np.zeros(n_units * LANES, np.uint8)
    scratch = np.zeros((3, MOST_TOTALS * LANES))
    for task in range(first, last):
        s, start = divmod(task, n_replicates)
        if start % LANES:  # the first of so many replicates does them all
            continue
        stop = min(start + LANES, n_replicates)
        for b in range(start, stop):
            drawn, lane = counts[s, b], by_unit[b - start :]
            for j in span(0, n_units):
                lane[j * np.uint64(LANES)] = drawn[j]
        for g in range(out.shape[3]):
            for t in range(out.shape[2]):
                deviation, variance = _of_output(
                    s, g, t, by_unit, strata, table, formula, outputs, scratch
                )
                store(out[0, s, t, g], start, stop, deviation)
                store(out[1, s, t, g], start, stop, variance)


@fused
def _of_output(
    s: int,
    g: int,
    t: int,
    by_unit: Counts,
    strata: Strata,
    table: Entries,
    formula: int,
    outputs: Formulas,
    scratch: Floats,
) -> tuple[Any, Any]:
    unit, offsets = table.key[of_sample(table.key, s)], table.offsets[of_sample(table.offsets, s)]
    stratum = strata.of_unit[of_sample(strata.of_unit, s)]
    bounds = strata.bounds[of_sample(strata.bounds, s)]
    uses, start, end = outputs.uses[t], offsets[g], offsets[g + 1]
    replicate, without_none, without_one = scratch[0], scratch[1], scratch[2]

    for k in range(len(uses)):
        whole, z, moved = outputs.whole[uses[k], s, g], table.totals[uses[k], s], lanes_of(0.0)
        for e in span(start, end):
            moved += (_drawn(by_unit, unit[e]) - 1.0) * z[e]
        put(without_none, k, lanes_of(whole))
        put(replicate, k, moved + whole)
    least = VANISHED * abs(outputs.whole[uses[0], s, g])
    estimate, _ = _value(formula, without_none, least)
    value, is_defined = _value(formula, replicate, least)

    variance, n_undefined = lanes_of(0.0), 1.0 - is_defined
    while start < end:
        h, stop = stratum[unit[start]], start
        n = bounds[h + 1] - bounds[h]
        absent = lanes_of(float(n))  # the draws of PSUs that have no row in the domain
        while stop < end and unit[stop] < bounds[h + 1]:
            absent = absent - _drawn(by_unit, unit[stop])
            stop += 1
        step, squares = 1.0 / max(n - 1, 1), lanes_of(0.0)
        for k in range(len(uses)):
            z, total = table.totals[uses[k], s], lanes_of(0.0)
            for e in span(start, stop):
                total += _drawn(by_unit, unit[e]) * z[e]
            put(without_none, k, get(replicate, k) + total * step)
        for e in range(start, stop + (stop - start < n)):  # and once for all the absent
            m = _drawn(by_unit, unit[e]) if e < stop else absent
            for k in range(len(uses)):
                own = table.totals[uses[k], s, e] if e < stop else 0.0
                put(without_one, k, get(without_none, k) - n * step * own)
            deleted, is_kept = _value(formula, without_one, least)
            squares += m * (deleted - value) * (deleted - value)
            n_undefined += m * (1.0 - is_kept)
        variance += squares * ((n - 1) / n)
        start = stop
    return (value - estimate) * is_defined, variance * (n_undefined <= 0.0)
