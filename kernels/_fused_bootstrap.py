"""The fused pass under Rao and Wu's bootstrap, or the Bernoulli one. A lane is a replicate.

It makes the draws of `draw_counts`, and the multipliers of `RescaledStages`.
"""

from typing import Any, NamedTuple

import numpy as np

from ._collapsed import Draws, Frame, Sample, collapse, scratch
from ._draws import (
    CHUNK,
    KEEP,
    N_DRAWS,
    PACK,
    SIZE,
    START,
    VIA_CANDIDATES,
    Lots,
    bernoulli_rule,
    draw_pack,
)
from ._formulas import get, put
from ._fused import (
    VALUE,
    VARIANCE,
    Outputs,
    Sums,
    calibrate,
    deviation,
    first_lanes,
    sums_for,
    total_of,
    trusted,
)
from ._jit import (
    Counts,
    Counts2,
    Floats,
    Floats4,
    Ints,
    Ints3,
    Words,
    Words2,
    fused,
    in_parallel,
    of_sample,
    span,
)
from ._lanes import LANES, TALLIED, add_up, lanes_of, load_whole, transpose
from ._random import word

OFFSET, SLOPE = range(2)


class Replicates(NamedTuple):
    keys: Words2  # (stages, S)
    n_replicates: int
    is_bernoulli: bool  # which serves one stage
    about_mean: bool
    tallies: Counts2


@fused
def _add_group(k: int, start: int, size: int, out: Ints) -> None:
    group = out[k]
    group[START], group[SIZE], group[N_DRAWS] = start, size, size - 1
    group[KEEP] = group[VIA_CANDIDATES] = 0


@fused
def _list_strata(
    probability: Floats, sample: Sample, is_bernoulli: bool, out: Ints, out_factors: Floats
) -> int:
    """The groups to draw, and each PSU's offset and slope on its count. Returns how many."""
    k = 0
    for h in range(len(sample.unit_ends) - 1):
        start, size = sample.unit_ends[h], sample.unit_ends[h + 1] - sample.unit_ends[h]
        f = probability[sample.unit[start]] if size else 1.0
        shrink = np.sqrt(1.0 - f)
        offset, slope = 1.0 - shrink, shrink * size / max(size - 1, 1)
        _add_group(k, start, size, out)
        if is_bernoulli and f < 1:
            out[k, KEEP], out[k, VIA_CANDIDATES] = bernoulli_rule(size, f)
            out[k, N_DRAWS], offset, slope = size, 0.0, 1.0
        for j in span(start, start + size):
            out_factors[OFFSET, j], out_factors[SLOPE, j] = offset, slope
        k += f < 1
    return k


@fused
def _list_psus(frame: Frame, s: int, sample: Sample, out: Ints, out_factors: Floats) -> int:
    """The same for the rows of each PSU."""
    k = start = 0
    for j in range(sample.unit_ends[-1]):
        unit = sample.unit[j]
        size = frame.rows_taken[of_sample(frame.rows_taken, s), unit]
        p = frame.probability[of_sample(frame.probability, s), unit]
        shrink = np.sqrt(p / (2.0 - p) * (1.0 - frame.fraction[of_sample(frame.fraction, s), unit]))
        out_factors[OFFSET, j] = 1.0 - shrink
        out_factors[SLOPE, j] = shrink * size / max(size - 1, 1)
        _add_group(k, start, size, out)
        k, start = k + (shrink > 0), start + size
    return k


@fused
def _drawn(tile: Counts, unit: Any) -> Any:
    return load_whole(tile, unit * PACK)


@fused
def _replicate(
    sample: Sample, g: int, n_stages: int, factors: Floats, tiles: Counts, lane: int, out: Floats
) -> None:
    """Domain g's totals in LANES replicates: two columns at a time, which share each multiplier."""
    of_psus, of_rows, shift = tiles[0, lane:], tiles[n_stages - 1, lane:], np.uint64(sample.shift)
    for q in range(0, len(sample.z), 2):
        partner = min(q + 1, len(sample.z) - 1)
        y, z, of_y, of_z = sample.z[q], sample.z[partner], lanes_of(0.0), lanes_of(0.0)
        for e in span(sample.ends[1, g], sample.ends[1, g + 1]):
            j = np.uint64(sample.entry_psu[e])
            factor = factors[0, OFFSET, j] + factors[0, SLOPE, j] * _drawn(of_psus, j)
            if n_stages > 1 and factors[1, SLOPE, j] > 0:
                slope, factor = factor * factors[1, SLOPE, j], factor * factors[1, OFFSET, j]
                for k in span(sample.entry_start[e], sample.entry_start[e + np.uint64(1)]):
                    drawn = slope * _drawn(of_rows, sample.row[k])
                    of_y, of_z = of_y + drawn * y[k], of_z + drawn * z[k]
            of_y, of_z = of_y + factor * y[shift + e], of_z + factor * z[shift + e]
        put(out, q, of_y)
        put(out, partner, of_z)


@fused
def _draw_tile(
    keys: Words, groups: Ints, table: Counts, words: Words, lots: Lots, counts: Counts, out: Counts
) -> None:
    """A pack of replicates, unit by unit."""
    draw_pack(keys, groups, table, words, lots, counts)
    for lane in range(0, len(counts), LANES):
        for j in range(0, counts.shape[1] - TALLIED, TALLIED):
            transpose(counts[lane:], j, out[j * PACK + lane :], PACK)


@fused
def _tally(wanted: Outputs, known: Floats, n_live: int, sums: Sums, out: Floats) -> None:
    """Add the deviations of so many lanes, and their squares. With none, it is the full sample."""
    if len(known):
        calibrate(known, sums.whole, sums.totals)
    for t in range(len(sums.full)):
        d = deviation(wanted, t, n_live == 0, sums) * first_lanes(n_live)
        put(out, 2 * t, get(out, 2 * t) + d)
        put(out, 2 * t + 1, get(out, 2 * t + 1) + d * d)


@in_parallel("out_counts", 0)
def bootstrap(
    first: int,
    last: int,
    frame: Frame,
    draws: Draws,
    wanted: Outputs,
    replicates: Replicates,
    out: Floats4,
    out_counts: Ints3,
) -> None:
    """As `jackknife`, where probabilities are equal within strata. Task: s."""
    (n_outputs, n_groups), n_stages, width = out.shape[2:], frame.n_stages, frame.most_rows
    sample, sums = scratch(frame, draws, len(wanted.values), n_groups), sums_for(wanted)
    groups, factors = np.empty((2, width + 1, 5), np.int64), np.empty((2, 2, width))
    words, keys = np.empty(CHUNK // 4, np.uint64), np.zeros(2 * PACK, np.uint64)
    counts, tiles = (
        np.empty((width + TALLIED) * PACK, np.uint8),
        np.zeros((2, (width + TALLIED) * PACK), np.uint8),
    )
    full, tallies = np.empty((n_groups, 2, n_outputs)), np.empty((n_groups, 2 * n_outputs * LANES))
    lots, count = words.view(np.uint16), replicates.n_replicates
    for s in range(first, last):
        is_usual = collapse(frame, draws, wanted.values, s, sample, out_counts[s])
        probability = frame.probability[of_sample(frame.probability, s)]
        known = wanted.known[of_sample(wanted.known, s)]
        n_listed = (
            _list_strata(probability, sample, replicates.is_bernoulli, groups[0], factors[0]),
            _list_psus(frame, s, sample, groups[1], factors[1]) if n_stages > 1 else 0,
        )
        tallies.fill(0.0)
        for b in range(0, count if is_usual else 0, PACK):
            size = min(PACK, count - b)
            for depth in range(n_stages):
                for k in span(0, PACK):
                    keys[k] = word(replicates.keys[depth, s], np.uint64(b) + k)
                listed, n_units = groups[depth, : n_listed[depth]], sample.unit_ends[-1]
                n_units = n_units if depth == 0 else width
                own = counts[: size * (n_units + TALLIED)].reshape(size, n_units + TALLIED)
                _draw_tile(keys, listed, replicates.tallies, words, lots, own, tiles[depth])
            for g in range(n_groups):
                of_domain = Sums(
                    sums.whole,
                    sums.of_segment,
                    sums.totals,
                    sums.weight,
                    full[g, 0],
                    full[g, 1],
                    sums.squares,
                )
                for q in range(len(sample.z) if b == 0 else 0):
                    z = sample.z[q, sample.shift :]
                    sums.whole[q] = total_of(z, sample.ends[1, g], sample.ends[1, g + 1])
                    put(sums.totals, q, lanes_of(sums.whole[q]))
                for lane in range(-LANES if b == 0 else 0, size, LANES):
                    if lane >= 0:
                        _replicate(sample, g, n_stages, factors, tiles, lane, sums.totals)
                    _tally(wanted, known, size - lane if lane >= 0 else 0, of_domain, tallies[g])
        for g in range(n_groups):
            for t in range(n_outputs):
                moved, squares = add_up(get(tallies[g], 2 * t)), add_up(get(tallies[g], 2 * t + 1))
                variance = (squares - replicates.about_mean * moved * moved / count) / (count - 1)
                out[VALUE, s, t, g] = full[g, 0, t]
                out[VARIANCE, s, t, g] = trusted(variance, full[g, 0, t]) if is_usual else np.nan
