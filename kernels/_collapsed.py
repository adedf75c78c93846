"""One sample at a time, drawn from a frame and collapsed into scratch that stays in the cache.

Its rows are put in order of domain. An entry is the total of a PSU in a domain, and a segment is a
run of entries, or of rows, that share a stratum. Sums over either are then over neighbours.
"""

from typing import Any, NamedTuple

import numpy as np

from ._jit import (
    Floats,
    Floats1,
    Floats2,
    Ints,
    Ints1,
    Ints2,
    Words1,
    fused,
    helper,
    of_sample,
    pasted,
    span,
    worker,
)
from ._lanes import LANES
from ._sampling import draw_from_deck

# Of a segment. SIZE counts the units of its stratum, and PARENT is the entry that totals its rows.
START, STOP, SIZE, PARENT = range(4)
NO_PARENT, UNEQUAL = -1, -2  # for a segment of PSUs
# Of a domain: its rows and PSUs; the units and strata that give it df; those strata's own df.
ROWS, PSUS, UNITS, STRATA, STRATA_DF = range(5)
N_COUNTS = 5


class Frame(NamedTuple):
    """Rows in order of PSU, and PSUs in order of stratum. A sample is a frame taken whole."""

    bounds: Ints2  # (S, H + 1) of each stratum's PSUs
    take: Ints2  # (S, H)
    probability: Floats2  # (S, U); 0 where there is no correction
    offsets: Ints2  # (S, U + 1) of each PSU's rows; empty if the rows are the PSUs
    rows_taken: Ints2  # (S, U)
    fraction: Floats2  # (S, U) of each PSU's rows; empty unless that is a stage
    group: Ints2  # (S, N) each row's domain, or -1; empty if all are in one
    is_unequal: bool  # the probabilities differ within strata; there is then one domain of all rows
    n_stages: int  # whose variance is wanted
    most_rows: int  # in a sample


class Draws(NamedTuple):
    """What is empty is not left to chance."""

    first_stage: Words1  # (S,) keys
    second_stage: Words1
    units: Ints2  # (S, m) the PSUs, where they were drawn beforehand


class Sample(NamedTuple):
    """Scratch. Its PSUs j and its rows i are numbered as drawn; k is a row's place by domain."""

    unit: Ints1  # of the frame, by j
    stratum: Ints1  # by j
    unit_ends: Ints1  # by stratum
    place: Ints1  # in the frame, by i
    psu: Ints1  # j by i
    row: Ints1  # i by k
    entry_psu: Ints1
    entry_start: Ints1  # its first k
    ends: Ints2  # (3, G + 1) of each domain's rows, entries and segments
    segments: Ints2
    coefficient: Floats1  # of each segment's replicates
    unequal: Floats2  # (3, PSUs) 1 - p, the step of its replicate, and the coefficient
    z: Floats2  # (Q, ...) weighted values by k, and from `shift` on by entry
    shift: int
    deck: Ints1
    swaps: Ints1


@worker
def scratch(frame: Frame, draws: Draws, n_columns: int, n_groups: int) -> Sample:
    n, is_clustered, n_cards = frame.most_rows, frame.offsets.shape[1] > 0, 0
    for h in range(frame.take.shape[1] if len(draws.first_stage) else 0):
        n_cards = max(n_cards, frame.bounds[0, h + 1] - frame.bounds[0, h])
    for j in range(frame.offsets.shape[1] - 1 if len(draws.second_stage) else 0):
        n_cards = max(n_cards, frame.offsets[0, j + 1] - frame.offsets[0, j])
    ints, deck = np.empty((8, n + 1), np.int64), np.empty(n_cards, np.int64)
    for i in range(n):
        ints[3, i] = ints[4, i] = i
    for i in range(n_cards):
        deck[i] = i
    shift, n_segments = n * is_clustered, 2 * n + n_groups
    return Sample(
        ints[0],
        ints[1],
        np.empty(frame.take.shape[1] + 1, np.int64),
        ints[2 * is_clustered],  # a row that is its own PSU is its own entry too
        ints[3],
        ints[4],
        ints[4 + is_clustered],
        ints[6],
        np.empty((3, n_groups + 2), np.int64),
        np.empty((n_segments, 4), np.int64),
        np.empty(n_segments),
        np.zeros((3, n * frame.is_unequal + LANES)),
        np.zeros((n_columns, shift + n + LANES)),
        shift,
        deck,
        ints[7],
    )


@pasted
def _at(array: Any, s: int) -> Any:
    return array[of_sample(array, s)]


@fused
def _draw_psus(frame: Frame, draws: Draws, s: int, out: Sample) -> int:
    bounds, take, done = _at(frame.bounds, s), _at(frame.take, s), 0
    out.unit_ends[0] = 0
    for h in range(len(take)):
        own = out.unit[done : done + take[h]]
        if len(draws.first_stage):
            start, key = bounds[h], draws.first_stage[s]
            draw_from_deck(key, done, start, bounds[h + 1] - start, out.deck, out.swaps, own)
        else:
            for j in range(len(own)):
                own[j] = draws.units[s, done + j] if draws.units.shape[1] else bounds[h] + j
        for j in span(done, done + take[h]):
            out.stratum[j] = h
        out.unit_ends[h + 1] = done = done + take[h]
    return done


@fused
def _draw_rows(frame: Frame, draws: Draws, s: int, n_psus: int, out: Sample) -> int:
    offsets, taken, done = _at(frame.offsets, s), _at(frame.rows_taken, s), 0
    for j in range(n_psus):
        unit = np.uint64(out.unit[j])
        start, size = offsets[unit], offsets[unit + np.uint64(1)] - offsets[unit]
        own = out.place[done : done + taken[unit]]
        if len(own) < size and len(draws.second_stage):
            draw_from_deck(draws.second_stage[s], done, start, size, out.deck, out.swaps, own)
        else:
            for i in range(len(own)):
                own[i] = start + i
        for i in span(done, done + len(own) * (frame.group.shape[1] > 0)):
            out.psu[i] = j
        out.entry_psu[j], out.entry_start[j] = j, done  # which stand unless there are domains
        done += len(own)
    out.entry_start[n_psus] = done
    return done


@fused
def _weigh_unequal(probability: Floats, start: int, stop: int, out: Sample) -> int:
    """Deville's jackknife of a stratum, as in `StageJackknife`. Returns its uncertain PSUs."""
    c, total, squares, count = out.unequal[0], 0.0, 0.0, 0
    for j in span(start, stop):
        c[j] = 1.0 - probability[np.uint64(out.unit[j])]
        total, squares, count = total + c[j], squares + c[j] * c[j], count + (c[j] > 0)
    for j in span(start, stop):
        out.unequal[1, j] = 1.0 / (total - c[j])
        out.unequal[2, j] = c[j] * (total - c[j]) ** 2 / (total * total - squares)
    return count


@fused
def _is_usual(frame: Frame, draws: Draws, s: int, out: Sample) -> bool:
    """Whether no unit is lonely and, if a drawn second stage is ignored, every stratum has one.

    The table of rules then says the same of every such sample.
    """
    probability, is_usual = _at(frame.probability, s), True
    for h in range(len(out.unit_ends) - 1):
        start, stop = out.unit_ends[h], out.unit_ends[h + 1]
        if frame.is_unequal:
            is_usual &= _weigh_unequal(probability, start, stop, out) != 1
        else:
            is_usual &= stop - start != 1 or probability[out.unit[start]] == 1
        if frame.fraction.shape[1]:
            fraction, taken, n_subsampled = _at(frame.fraction, s), _at(frame.rows_taken, s), 0
            for j in span(start, stop):
                unit = np.uint64(out.unit[j])
                n_subsampled += fraction[unit] < 1
                is_usual &= (fraction[unit] == 1) | (taken[unit] > 1) | (frame.n_stages < 2)
            is_usual &= n_subsampled > 0 or frame.n_stages > 1 or not len(draws.second_stage)
    return is_usual or frame.n_stages == 0


@fused
def _sort_by_domain(group: Ints, n_rows: int, out: Sample) -> None:
    ends = out.ends[0]
    ends[0], ends[1] = 0, n_rows
    if not len(group):
        return
    for g in range(len(ends)):
        ends[g] = 0
    for i in span(0, n_rows):  # `swaps` is free again, and holds each row's domain plus one
        out.swaps[i] = group[np.uint64(out.place[i])] + 1
        ends[np.uint64(out.swaps[i])] += 1
    start = 0
    for g in range(1, len(ends)):
        ends[g], start = start, start + ends[g]
    ends[0] = start  # the rows outside every domain come last
    for i in span(0, n_rows):
        own = np.uint64(out.swaps[i])
        out.row[np.uint64(ends[own])] = i
        ends[own] += 1
    ends[0] = 0


@fused
def _list_entries(start: int, stop: int, first: int, out: Sample) -> Any:
    """Of the rows from start to stop. Returns the entry after their last."""
    if not out.shift:
        return stop
    e, latest = np.uint64(first), -1
    for k in span(start, stop):
        j = out.psu[np.uint64(out.row[k])]
        out.entry_psu[e], out.entry_start[e] = j, k
        e, latest = e + np.uint64(j != latest), j
    out.entry_start[e] = stop
    return np.int64(e)


@fused
def _add_segment(
    k: int, start: int, stop: int, size: int, parent: int, share: float, out: Sample
) -> None:
    """`share` is the stratum's chance of being reached, times its correction."""
    segment = out.segments[k]
    segment[START], segment[STOP], segment[SIZE], segment[PARENT] = start, stop, size, parent
    out.coefficient[k] = share * (size - 1) / size


@fused
def _count(n_units: int, size: int, out: Ints) -> None:
    out[UNITS] += n_units
    out[STRATA] += 1
    out[STRATA_DF] += size - 1


@fused
def _list_segments(frame: Frame, s: int, g: int, out: Sample, out_counts: Ints) -> int:
    """Domain g's: one that deletes nothing, then each stage's. Returns the one after the last."""
    first, last, k = out.ends[1, g], out.ends[1, g + 1], out.ends[2, g]
    probability, e = _at(frame.probability, s), first
    _add_segment(k, 0, 0, 2, NO_PARENT, 0.0, out)
    k += 1
    while e < last and frame.n_stages:
        h, p = out.stratum[out.entry_psu[e]], probability[out.unit[out.entry_psu[e]]]
        size = out.unit_ends[h + 1] - out.unit_ends[h]
        stop = e if frame.group.shape[1] else e + size
        while stop < last and out.entry_psu[stop] < out.unit_ends[h + 1]:
            stop += 1
        _add_segment(k, out.shift + e, out.shift + stop, size, NO_PARENT, 1.0 - p, out)
        n_units = (stop - e) * (p < 1)
        if frame.is_unequal:
            out.segments[k, PARENT], out.coefficient[k], n_units = UNEQUAL, 0.0, 0
            for j in span(e, stop):
                out.coefficient[k] += out.unequal[0, j]
                n_units += out.unequal[0, j] > 0
            size = n_units
        if n_units:
            _count(n_units, size, out_counts)
        k, e = k + (n_units > 0), stop
    for e in range(first, last if frame.n_stages > 1 else first):
        unit = np.uint64(out.unit[np.uint64(out.entry_psu[e])])
        p, f = probability[unit], _at(frame.fraction, s)[unit]
        start, stop, size = (
            out.entry_start[e],
            out.entry_start[e + 1],
            _at(frame.rows_taken, s)[unit],
        )
        _add_segment(k, start, stop, size, out.shift + e, p * (1.0 - f), out)
        if p == 1 and f < 1:
            _count(stop - start, size, out_counts)
        k += out.coefficient[k] > 0
    return k


@helper
def total_entries(z: Floats, n_entries: int, sample: Sample) -> None:
    """From one column's rows."""
    totals = z[sample.shift :]
    for e in span(0, n_entries if sample.shift else 0):
        k, total = np.uint64(sample.entry_start[e]), 0.0
        while k < np.uint64(sample.entry_start[e + np.uint64(1)]):  # too short to vectorise
            total, k = total + z[k], k + np.uint64(1)
        totals[e] = total


@helper
def collapse(
    frame: Frame, draws: Draws, values: Floats, s: int, out: Sample, out_counts: Ints
) -> bool:
    """Draw sample s of weighted `values` (Q, S, N), and count (G, N_COUNTS). False if unusual."""
    n_rows = _draw_psus(frame, draws, s, out)
    if out.shift:
        n_rows = _draw_rows(frame, draws, s, n_rows, out)
    is_usual, n_groups = _is_usual(frame, draws, s, out), len(out_counts)
    _sort_by_domain(_at(frame.group, s), n_rows, out)
    rows, entries, segments = out.ends[0], out.ends[1], out.ends[2]
    entries[0] = segments[0] = 0
    for g in range(n_groups):
        entries[g + 1] = out.unit_ends[-1]
        if frame.group.shape[1]:
            entries[g + 1] = _list_entries(rows[g], rows[g + 1], entries[g], out)
        counts = out_counts[g]
        counts[ROWS], counts[PSUS] = rows[g + 1] - rows[g], entries[g + 1] - entries[g]
        counts[UNITS] = counts[STRATA] = counts[STRATA_DF] = 0
        segments[g + 1] = _list_segments(frame, s, g, out, counts)
        is_usual &= counts[ROWS] > 2 and counts[PSUS] > 1
    for q in range(len(values)):
        column, z = values[q, min(s, values.shape[1] - 1)], out.z[q]
        for k in span(0, rows[n_groups]):
            z[k] = column[np.uint64(out.place[np.uint64(out.row[k])])]
        total_entries(z, entries[n_groups], out)
    return is_usual
