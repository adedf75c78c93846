"""Bootstrap draws at any stage of sampling, and multipliers that multiply down the stages.

A group is a stratum of the first stage, or the sampled units inside one unit of the stage before.
`bounds` (S, H + 1) cuts a stage's units into its groups.
"""

from typing import Any, NamedTuple

import numpy as np

from ._jit import (
    Counts,
    Counts3,
    Counts4,
    Floats,
    Floats2,
    Floats3,
    Floats4,
    Ints,
    Ints2,
    Kernel,
    Words1,
    fused,
    helper,
    in_parallel,
    of_sample,
    span,
)
from ._lanes import LANES, add_up, lanes_of, load
from ._random import GAMMA, index_below, mix, wide_product, word

SIGNS, PAIR = -1, -2  # in place of a group's number of draws
CHUNK = 2048  # units whose totals stay in the cache while replicates pass over them


class Groups(NamedTuple):
    """Groups whose units are drawn with unequal chances."""

    bounds: Ints2
    n_draws: Ints2  # (S, H); SIGNS gives each unit 0 or 1, and PAIR moves a count between two
    chance: Floats2  # (S, U) adds to 1 in each group
    cutoff: Floats2  # (S, U) Walker's alias table: a draw lands on a unit, and stays there
    alias: Ints2  # with the probability `cutoff`; otherwise it goes to this unit


@fused
def _fraction(bits: Any) -> Any:
    return np.int64(bits >> np.uint64(11)) * 2.0**-53


@Kernel
def alias_tables(bounds: Ints2, chance: Floats2, out_cutoff: Floats2, out_alias: Ints2) -> None:
    """The last two fields of `Groups`, from the first and the third."""
    stack = np.empty(chance.shape[1], np.int64)  # the poor from its start, the rich from its end
    for s in range(len(chance)):
        ends, cutoff, alias = bounds[of_sample(bounds, s)], out_cutoff[s], out_alias[s]
        for h in range(len(ends) - 1):
            size = ends[h + 1] - ends[h]
            n_poor, first_rich = 0, size
            for j in range(ends[h], ends[h + 1]):
                cutoff[j], alias[j] = size * chance[s, j], j
                if cutoff[j] < 1.0:
                    stack[n_poor], n_poor = j, n_poor + 1
                else:
                    first_rich -= 1
                    stack[first_rich] = j
            while n_poor > 0 and first_rich < size:
                poor, rich = stack[n_poor - 1], stack[first_rich]
                alias[poor] = rich
                cutoff[rich] -= 1.0 - cutoff[poor]
                if cutoff[rich] < 1.0:
                    stack[n_poor - 1], first_rich = rich, first_rich + 1
                else:
                    n_poor -= 1


@in_parallel("out", 0, 1)
def draw_unequal(
    first: int, last: int, keys: Words1, first_replicate: int, groups: Groups, out: Counts3
) -> None:
    """Fill `out` (S, B, U) from each sample's key (S,). Task: (s, b)."""
    for task in range(first, last):
        s, b = divmod(task, out.shape[1])
        _draw_groups(word(keys[s], first_replicate + b), groups, s, out[s, b])


@helper
def _draw_groups(key: Any, groups: Groups, s: int, out: Counts) -> None:
    ends, t = groups.bounds[of_sample(groups.bounds, s)], of_sample(groups.chance, s)
    n_draws = groups.n_draws[of_sample(groups.n_draws, s)]
    cutoff, alias = groups.cutoff[t], groups.alias[t]
    for j in span(0, len(out)):
        out[j] = 0
    for h in range(len(n_draws)):
        start, stop, state = ends[h], ends[h + 1], word(key, h)
        if n_draws[h] == SIGNS:
            _draw_signs(state, out[start:stop])
        elif n_draws[h] == PAIR:
            _draw_pair(state, groups.chance[t, start:stop], out[start:stop])
        for _ in range(n_draws[h]):
            state += GAMMA
            place, rest = wide_product(mix(state), np.uint64(stop - start))
            j = np.uint64(start) + place
            other = np.uint64(alias[j])
            out[j if _fraction(rest) < cutoff[j] else other] += 1


@fused
def _draw_signs(key: Any, out: Counts) -> None:
    for first in range(0, len(out), 64):
        bits, piece = word(key, first), out[first : first + 64]
        for j in span(0, len(piece)):
            piece[j] = (bits >> j) & np.uint64(1)


@fused
def _draw_pair(key: Any, chance: Floats, out: Counts) -> None:
    """Counts of 1, but 2 and 0 for two units. A pair's chance is the product of theirs."""
    mass = 0.0
    for j in range(len(out)):
        out[j] = 1
        mass += chance[j] * (1.0 - chance[j])
    left, up = mass * _fraction(word(key, 0)), 0
    for j in range(len(out)):
        if left >= 0.0 and chance[j] > 0.0:
            up, left = j, left - chance[j] * (1.0 - chance[j])
    left, down = (1.0 - chance[up]) * _fraction(word(key, 1)), 0
    for j in range(len(out)):
        if left >= 0.0 and chance[j] > 0.0 and j != up:
            down, left = j, left - chance[j]
    out[up], out[down] = 2, 0


@in_parallel("out", 1, 2)
def keep_or_replace(
    first: int,
    last: int,
    keys: Words1,
    first_replicate: int,
    bounds: Ints2,
    keep: Floats2,
    above: Counts4,
    out: Counts4,
) -> None:
    """One stage of the Bernoulli bootstrap. Task: (s, b).

    `out` (2, S, B, U) gets how often each unit is in the replicate, and whether it is there as
    itself, for the next stage to resample. `above` is the same for the groups, and `keep` (S, H)
    is the chance that a unit stays.
    """
    for task in range(first, last):
        s, b = divmod(task, out.shape[2])
        key, ends = word(keys[s], first_replicate + b), bounds[of_sample(bounds, s)]
        counts, kept, chance = out[0, s, b], out[1, s, b], keep[of_sample(keep, s)]
        for h in range(len(chance)):
            start, stop, is_open = ends[h], ends[h + 1], above[1, s, b, h]
            for j in span(start, stop):
                counts[j], kept[j] = above[0, s, b, h], is_open
            if is_open and chance[h] < 1.0:
                _replace_some(word(key, h), chance[h], counts[start:stop], kept[start:stop])
        for j in span(ends[-1], len(counts)):
            counts[j] = kept[j] = 0


@helper
def _replace_some(key: Any, keep: float, counts: Counts, kept: Counts) -> None:
    """A unit that goes is replaced by one of n - 1 candidates, which are drawn with replacement."""
    size, n_gone = len(counts), 0
    for j in span(0, size):
        goes = np.uint8(_fraction(word(key, j)) >= keep)
        counts[j] -= goes
        kept[j] -= goes
        n_gone += int(goes)
    for k in range(n_gone):
        candidate = index_below(size - 1, word(key, size + k))
        counts[index_below(size, word(~key, candidate))] += 1


@in_parallel("out", 0, 1)
def scale_by_group(first: int, last: int, above: Floats3, group: Ints2, out: Floats3) -> None:
    """Multiply `out` (S, B, m) by the multiplier (S, B, H) of each one's group. Task: (s, b)."""
    for task in range(first, last):
        s, b = divmod(task, out.shape[1])
        by_group, groups, values = above[s, b], group[of_sample(group, s)], out[s, b]
        for i in span(0, len(values)):
            values[i] *= by_group[np.uint64(groups[i])]


@in_parallel("out", 1, 3)
def nested_totals(
    first: int,
    last: int,
    counts: Counts3,
    above: Floats3,
    bounds: Ints2,
    table: Floats3,
    out: Floats4,
) -> None:
    """Add a dense table (Q, S, U), times the counts (S, B, U) and their groups' multipliers
    (S, B, H), to `out` (Q, S, 1, B). No unit's multiplier is ever formed. Task: (s, b).
    """
    while first < last:
        s, start = divmod(first, out.shape[3])
        stop, ends = min(out.shape[3], start + last - first), bounds[of_sample(bounds, s)]
        low = 0
        for high in range(1, len(ends)):
            if ends[high] - ends[low] < CHUNK and high < len(ends) - 1:
                continue
            for q in range(0, len(table), 2):
                partner = min(q + 1, len(table) - 1)
                for b in range(start, stop):
                    left, right = _nested_dots(
                        counts[s, b],
                        above[s, b, low:high],
                        ends[low : high + 1],
                        table[q, s],
                        table[partner, s],
                    )
                    out[q, s, 0, b] += left
                    if partner > q:
                        out[partner, s, 0, b] += right
            low = high
        first += stop - start


@helper
def _nested_dots(
    counts: Counts, above: Floats, ends: Ints, left: Floats, right: Floats
) -> tuple[float, float]:
    left_sums = right_sums = lanes_of(0.0)
    left_rest = right_rest = 0.0
    for h in range(len(above)):
        stop = ends[h + 1]
        if stop - ends[h] < LANES:  # loading part of a vector of bytes is slow without AVX-512
            one = other = 0.0
            for j in span(ends[h], stop):
                one, other = one + counts[j] * left[j], other + counts[j] * right[j]
            left_rest, right_rest = left_rest + above[h] * one, right_rest + above[h] * other
            continue
        for i in range(ends[h], stop, LANES):
            weight = load(counts, i, stop) * above[h]
            left_sums += weight * load(left, i, stop)
            right_sums += weight * load(right, i, stop)
    return add_up(left_sums) + left_rest, add_up(right_sums) + right_rest
