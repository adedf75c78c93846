"""The fused pass for quantiles: Woodruff's (1952) method, on the jackknife's SE of the CDF."""

from typing import NamedTuple

import numpy as np

from ._collapsed import Draws, Frame, Sample, collapse, scratch, total_entries
from ._formulas import get
from ._fused import (
    LOWER,
    UPPER,
    VALUE,
    VARIANCE,
    Outputs,
    Sums,
    delete_each,
    sums_for,
    trusted,
)
from ._jit import (
    Floats,
    Floats1,
    Floats2,
    Floats4,
    Ints,
    Ints1,
    Ints3,
    fused,
    helper,
    in_parallel,
    span,
)
from ._lanes import add_up
from ._rules import Rule, quantile

RADIX = 7  # bits


class Quantiles(NamedTuple):
    """The `Outputs` are the ratio of their second column, which arrives as y, to their first."""

    rank: Ints1  # (N,) by domain, and then by y
    rank_bits: int
    p: Floats1  # (T,)
    df: Ints1  # (N_COUNTS,) the sign with which each of a domain's counts adds to its df
    t: Floats2  # (2, df) the multipliers of a 95% interval and of the one wanted; the last repeats


@helper
def _sort(rank: Ints, bits: int, n_rows: int, sample: Sample, keys: Ints, ends: Ints) -> None:
    """A radix sort into keys[0], in which each row is its rank * 2**32 + its k."""
    n_passes = -(-bits // RADIX)
    given, spare = keys[n_passes & 1, :n_rows], keys[~n_passes & 1, :n_rows]
    for k in span(0, n_rows):
        given[k] = rank[np.uint64(sample.place[np.uint64(sample.row[k])])] << 32 | np.int64(k)
    for low in range(32, 32 + bits, RADIX):
        for digit in range(len(ends)):
            ends[digit] = 0
        for key in given:
            ends[np.uint64(key >> low & len(ends) - 1)] += 1
        start = 0
        for digit in range(len(ends)):
            ends[digit], start = start, start + ends[digit]
        for key in given:
            own = np.uint64(key >> low & len(ends) - 1)
            spare[np.uint64(ends[own])] = key
            ends[own] += 1
        given, spare = spare, given


@helper
def _at_share(y: Floats, weights: Floats, total: float, p: float, rule: Rule) -> float:
    return quantile(y, weights, 0.0, total, 0.0, p, rule) if 0.0 < p < 1.0 else np.nan


@fused
def _invert(y: Floats, weights: Floats, rule: Rule, sums: Sums, t: Floats, out: Floats) -> None:
    """From the share at or below the quantile to its VARIANCE, LOWER and UPPER."""
    centre, total = sums.full[0], sums.whole[0]
    error, width = np.sqrt(trusted(add_up(get(sums.squares, 0)), centre)), 0.0
    for k in range(1 + (t[1] != t[0])):
        out[LOWER] = _at_share(y, weights, total, centre - t[k] * error, rule)
        out[UPPER] = _at_share(y, weights, total, centre + t[k] * error, rule)
        width = width + 0.0 * (out[UPPER] - out[LOWER]) if k else out[UPPER] - out[LOWER]
    out[VARIANCE] = trusted((width / (2 * t[0])) ** 2, out[VALUE])


@in_parallel("out_counts", 0)
def woodruff(
    first: int,
    last: int,
    frame: Frame,
    draws: Draws,
    wanted: Outputs,
    quantiles: Quantiles,
    rule: Rule,
    out: Floats4,
    out_counts: Ints3,
) -> None:
    """As `jackknife`, with the limits too: (4, S, T, G). Task: s."""
    n_groups, width = out.shape[3], frame.most_rows
    sample, sums = scratch(frame, draws, 2, n_groups), sums_for(wanted)
    keys, ends = np.empty((2, width), np.int64), np.empty(1 << RADIX, np.int64)
    rows, weights, below = np.empty((3, width)), sample.z[0], sample.z[1]
    y, sorted_y, sorted_weights = rows[0], rows[1], rows[2]
    for s in range(first, last):
        is_usual = collapse(frame, draws, wanted.values, s, sample, out_counts[s])
        bounds = sample.ends[0]
        _sort(quantiles.rank, quantiles.rank_bits, bounds[n_groups], sample, keys, ends)
        for i in span(0, bounds[n_groups]):
            k = np.uint64(keys[0, i] & 0xFFFFFFFF)
            y[i], sorted_y[i], sorted_weights[i] = below[i], below[k], weights[k]
        for t in range(out.shape[2]):
            for g in range(n_groups):
                start, stop, total = bounds[g], bounds[g + 1], 0.0
                for k in span(start, stop):
                    total += weights[k]
                own = sorted_y[start:stop], sorted_weights[start:stop]
                out[VALUE, s, t, g] = value = _at_share(*own, total, quantiles.p[t], rule)
                for k in span(start, stop):
                    below[k] = weights[k] * (y[k] <= value)
            total_entries(below, sample.ends[1, n_groups], sample)
            for g in range(n_groups):
                out[VARIANCE, s, t, g] = 0.0 * out[VALUE, s, t, g]
                if frame.n_stages:
                    delete_each(sample, g, wanted, wanted.known[0], sums)
                    df = 0
                    for c in range(len(quantiles.df)):
                        df += quantiles.df[c] * out_counts[s, g, c]
                    multipliers = quantiles.t[:, min(df, quantiles.t.shape[1] - 1)]
                    own = (
                        sorted_y[bounds[g] : bounds[g + 1]],
                        sorted_weights[bounds[g] : bounds[g + 1]],
                    )
                    _invert(*own, rule, sums, multipliers, out[:, s, t, g])
                if not is_usual:
                    out[VARIANCE, s, t, g] = np.nan
