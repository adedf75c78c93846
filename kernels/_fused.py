"""The fused pass: draw, collapse, replicate, apply the formula and tally, one sample at a time.

No replicate is stored. A sample that needs any of the facade's care, such as one with a lonely
PSU, a tiny domain, an undefined replicate or an SE lost in rounding, gets NaN and is left to it.
"""

from typing import Any, NamedTuple

import numpy as np

from ._collapsed import (
    PARENT,
    SIZE,
    START,
    STOP,
    UNEQUAL,
    Draws,
    Frame,
    Sample,
    collapse,
    scratch,
)
from ._formulas import get, in_lanes, put
from ._jit import (
    Floats,
    Floats1,
    Floats2,
    Floats3,
    Floats4,
    Ints2,
    Ints3,
    fused,
    helper,
    in_parallel,
    of_sample,
    worker,
)
from ._lanes import LANES, add_up, choose, lanes_of, load_whole, short_dot

VALUE, VARIANCE, LOWER, UPPER = range(4)
DIGITS_LEFT = 1e-5  # a divisor, pivot or SE below this share of its size has lost too many
_RAMP = np.arange(1.0, LANES + 1)


class Outputs(NamedTuple):
    """T formulas in the totals of Q columns.

    With P `known` totals, the columns are the upper triangle of the calibration variables' products
    and then those variables times each column c, whose calibrated total `uses` finds at Q + P + c.
    """

    values: Floats3  # (Q, S, N) weighted
    formula: int
    uses: Ints2  # (T, MOST_TOTALS)
    known: Floats2  # (S, P)


class Sums(NamedTuple):
    """Scratch."""

    whole: Floats1  # (Q,)
    of_segment: Floats1  # (Q,)
    totals: Floats1  # of LANES replicates
    weight: Floats1  # their coefficients
    full: Floats1  # (T,)
    least_divisor: Floats1  # (T,)
    squares: Floats1  # (T,) in lanes


@worker
def sums_for(wanted: Outputs) -> Sums:
    n, t = len(wanted.values), len(wanted.uses)
    totals, weight, squares = np.zeros(3 * n * LANES), np.empty(LANES), np.empty(t * LANES)
    return Sums(np.empty(n), np.empty(n), totals, weight, np.empty(t), np.empty(t), squares)


@fused
def first_lanes(count: int) -> Any:
    """1 in so many lanes, and 0 in the others."""
    return load_whole(_RAMP, 0) <= float(count)


@fused
def total_of(z: Floats, start: int, stop: int) -> float:
    sums = lanes_of(0.0)
    for i in range(start, stop, LANES):
        sums += load_whole(z, i) * first_lanes(stop - i)
    return add_up(sums)


@helper
def calibrate(known: Floats, whole: Floats, t: Floats) -> None:
    """Linear calibration (Deville and Sarndal 1992): b'M^-1 X, by elimination in every lane."""
    size, x = len(known), len(whole)
    b, found = size * (size + 1) // 2, x + size
    n_columns, ii = (x - b) // size, 0
    for i in range(size):
        put(t, x + i, lanes_of(known[i]))
    for c in range(n_columns):
        put(t, found + c, lanes_of(0.0))
    for i in range(size):
        inverse = choose(DIGITS_LEFT * whole[ii] <= get(t, ii), 1.0 / get(t, ii), np.nan)
        for c in range(n_columns):
            put(
                t, found + c, get(t, found + c) + get(t, b + c * size + i) * get(t, x + i) * inverse
            )
        jj = ii + size - i
        for j in range(i + 1, size):
            factor = get(t, ii + j - i) * inverse
            for k in range(size - j):
                put(t, jj + k, get(t, jj + k) - factor * get(t, ii + j - i + k))
            for first in range(b, found, size):  # each column's sums, and then the known totals
                put(t, first + j, get(t, first + j) - factor * get(t, first + i))
            jj += size - j
        ii += size - i


@fused
def deviation(wanted: Outputs, t: int, is_full: bool, sums: Sums) -> Any:
    """Of output t, under the totals in `sums`. The full sample's must come first."""
    uses = wanted.uses[t]
    if is_full:
        sums.least_divisor[t] = DIGITS_LEFT * abs(sums.totals[uses[0] * LANES])
    value = in_lanes(wanted.formula, sums.totals, uses, sums.least_divisor[t], DIGITS_LEFT)
    if is_full:
        sums.full[t] = add_up(value) / LANES
    return value - sums.full[t]


@fused
def trusted(variance: float, value: float) -> float:
    return variance if (DIGITS_LEFT * value) ** 2 < variance < np.inf else np.nan


@fused
def _total_segment(sample: Sample, k: int, out: Floats) -> None:
    z, segment = sample.z, sample.segments[k]
    start, stop = segment[START], segment[STOP]
    for q in range(len(z)):
        if segment[PARENT] >= 0:
            out[q] = z[q, np.uint64(segment[PARENT])]
        elif segment[PARENT] == UNEQUAL:
            out[q] = short_dot(sample.unequal[0, start - sample.shift :], z[q, start:stop])
        else:
            out[q] = total_of(z[q], start, stop)


@fused
def _delete_some(sample: Sample, k: int, i: int, sums: Sums) -> None:
    """The totals and coefficients of the LANES deletions from i on, in segment k."""
    segment, coefficient = sample.segments[k], sample.coefficient[k]
    n_present, size = segment[STOP] - segment[START], float(segment[SIZE])
    spare = coefficient * (size - n_present) / (LANES - n_present % LANES)
    is_live, step = first_lanes(segment[STOP] - i), lanes_of(1.0 / (size - 1))
    weight = choose(is_live, coefficient, spare)
    if segment[PARENT] == UNEQUAL:  # 1 - p counts for each unit, and `coefficient` is their sum
        step = choose(is_live, load_whole(sample.unequal[1], i - sample.shift), 0.0)
        weight = choose(is_live, load_whole(sample.unequal[2], i - sample.shift), 0.0)
        size = coefficient
    put(sums.weight, 0, weight)
    for q in range(len(sample.z)):
        moved = sums.of_segment[q] - size * is_live * load_whole(sample.z[q], i)
        put(sums.totals, q, sums.whole[q] + step * moved)


@fused
def _is_short(sample: Sample, k: int, room: int) -> bool:
    """Whether a PSU's rows, all in the domain, fit in so many lanes."""
    segment = sample.segments[k]
    return segment[PARENT] >= 0 and segment[SIZE] == segment[STOP] - segment[START] <= room


@fused
def _delete_in_several(sample: Sample, k: int, last: int, sums: Sums) -> int:
    """The same for as many short segments as fill the lanes. Returns the one after them."""
    z, lane = sample.z, 0
    put(sums.weight, 0, lanes_of(0.0))
    for q in range(len(z)):
        put(sums.totals, q, lanes_of(sums.whole[q]))
    while k < last and _is_short(sample, k, LANES - lane):
        segment = sample.segments[k]
        size, parent = segment[SIZE], np.uint64(segment[PARENT])
        step = 1.0 / (size - 1)
        for q in range(len(z)):
            i, at = np.uint64(segment[START]), np.uint64(q * LANES + lane)
            while i < np.uint64(segment[STOP]):  # too short to vectorise
                sums.totals[at] = sums.whole[q] + step * (z[q, parent] - size * z[q, i])
                sums.weight[at & np.uint64(LANES - 1)] = sample.coefficient[k]
                i, at = i + np.uint64(1), at + np.uint64(1)
        k, lane = k + 1, lane + size
    return k


@helper
def delete_each(sample: Sample, g: int, wanted: Outputs, known: Floats, sums: Sums) -> None:
    """Leaves domain g's `full` values in `sums`, and the `squares` that add to their variances.

    Deleting one of n units takes a total T to T + (Z - n z) / (n - 1), where Z is its stratum's.
    Units outside the domain all have z = 0, as the spare lanes do, so those stand for them.
    """
    z, first, last = sample.z, sample.ends[2, g], sample.ends[2, g + 1]
    for q in range(len(z)):
        sums.whole[q] = total_of(z[q, sample.shift :], sample.ends[1, g], sample.ends[1, g + 1])
    for t in range(len(sums.full)):
        put(sums.squares, t, lanes_of(0.0))
    k, done = first, 0
    while k < last:
        is_full, segment = k == first, sample.segments[k]
        if _is_short(sample, k, LANES // 2):
            k = _delete_in_several(sample, k, last, sums)
        else:
            if not done:
                _total_segment(sample, k, sums.of_segment)
            _delete_some(sample, k, segment[START] + done, sums)
            done += LANES
            if done >= min(segment[STOP] - segment[START] + 1, segment[SIZE]):
                k, done = k + 1, 0
        if len(known):
            calibrate(known, sums.whole, sums.totals)
        for t in range(len(sums.full)):
            d = deviation(wanted, t, is_full, sums)
            put(sums.squares, t, get(sums.squares, t) + get(sums.weight, 0) * d * d)


@in_parallel("out_counts", 0)
def jackknife(
    first: int,
    last: int,
    frame: Frame,
    draws: Draws,
    wanted: Outputs,
    out: Floats4,
    out_counts: Ints3,
) -> None:
    """Each output's VALUE and VARIANCE (2, S, T, G), and the domains' counts. Task: s."""
    sample, sums = scratch(frame, draws, len(wanted.values), out.shape[3]), sums_for(wanted)
    for s in range(first, last):
        is_usual = collapse(frame, draws, wanted.values, s, sample, out_counts[s])
        for g in range(out.shape[3]):
            delete_each(sample, g, wanted, wanted.known[of_sample(wanted.known, s)], sums)
            for t in range(out.shape[2]):
                value, variance = sums.full[t], add_up(get(sums.squares, t))
                variance = trusted(variance, value) if frame.n_stages else variance
                out[VALUE, s, t, g] = value
                out[VARIANCE, s, t, g] = variance if is_usual else np.nan
