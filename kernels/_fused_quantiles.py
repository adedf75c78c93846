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
    Ints2,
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
    is_bounded: bool  # `Woodruff`'s form
    df: Ints2  # (2, N_COUNTS + 1) its df are the lesser of two sums of a domain's counts, and 1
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


@helper
def _invert(
    y: Floats, weights: Floats, rule: Rule, around: Floats, t: Floats, out: Floats
) -> float:
    """The LOWER and UPPER limits, and the variance, from a (total, centre, error, least share)."""
    total, centre, error, edge, width = around[0], around[1], around[2], around[3], 0.0
    for k in range(1 + (t[1] != t[0])):
        out[LOWER] = _at_share(y, weights, total, centre - t[k] * error, rule)
        out[UPPER] = _at_share(y, weights, total, centre + t[k] * error, rule)
        width = width + 0.0 * (out[UPPER] - out[LOWER]) if k else out[UPPER] - out[LOWER]
    has_data = edge < centre - t[0] * error and centre + t[0] * error < 1 - edge
    return (width / (2 * t[0])) ** 2 if has_data else np.nan


@fused
def _df(forms: Ints, counts: Ints, most: int) -> int:
    for form in forms:
        df = form[-1]
        for c in range(len(counts)):
            df += form[c] * counts[c]
        most = min(most, df)
    return max(most, 0)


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
    around, n_tied = np.empty((n_groups, 4)), np.empty(n_groups, np.int64)
    for s in range(first, last):
        is_usual = collapse(frame, draws, wanted.values, s, sample, out_counts[s])
        bounds = sample.ends[0]
        _sort(quantiles.rank, quantiles.rank_bits, bounds[n_groups], sample, keys, ends)
        for i in span(0, bounds[n_groups]):
            k = np.uint64(keys[0, i] & 0xFFFFFFFF)
            y[i], sorted_y[i], sorted_weights[i] = below[i], below[k], weights[k]
        for t in range(out.shape[2]):
            for g in range(n_groups):
                start, stop, total, count = bounds[g], bounds[g + 1], 0.0, 0
                for k in span(start, stop):
                    total += weights[k]
                own = sorted_y[start:stop], sorted_weights[start:stop]
                out[VALUE, s, t, g] = value = _at_share(*own, total, quantiles.p[t], rule)
                for k in span(start, stop):
                    below[k], count = weights[k] * (y[k] <= value), count + (y[k] == value)
                out[VARIANCE, s, t, g] = 0.0 * value if is_usual else np.nan
                n_tied[g] = count * quantiles.is_bounded
            # The shares up to the quantiles, and then those below the tied ones.
            for is_below in range((1 + (n_tied.max() > 1)) * (is_usual and frame.n_stages > 0)):
                for g in range(n_groups * is_below):
                    for k in span(bounds[g], bounds[g + 1]):
                        below[k] = weights[k] * (y[k] < out[VALUE, s, t, g])
                total_entries(below, sample.ends[1, n_groups], sample)
                for g in range(n_groups):
                    if is_below and n_tied[g] < 2:
                        continue
                    start, stop, at, found = bounds[g], bounds[g + 1], around[g], out[:, s, t, g]
                    delete_each(sample, g, wanted, wanted.known[0], sums)
                    error = np.sqrt(trusted(add_up(get(sums.squares, 0)), sums.full[0]))
                    at[0], at[3] = sums.whole[0], 1.000001 * quantiles.is_bounded / (stop - start)
                    at[1] = quantiles.p[t] if is_below else sums.full[0]
                    at[2] = np.maximum(at[2], error) if is_below else error
                    df = _df(quantiles.df, out_counts[s, g], quantiles.t.shape[1] - 1)
                    own = sorted_y[start:stop], sorted_weights[start:stop]
                    variance = _invert(*own, rule, at, quantiles.t[:, df], found)
                    if is_below and found[VARIANCE] != 0:
                        variance = found[VARIANCE] + 0.0 * variance
                    is_final = is_below or n_tied[g] < 2
                    found[VARIANCE] = trusted(variance, found[VALUE]) if is_final else variance
