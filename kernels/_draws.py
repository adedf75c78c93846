"""Bootstrap draws, as the number of times that each unit is drawn.

Every bootstrap here is a list of groups. A group of m units makes N_DRAWS draws with replacement.
In the Bernoulli bootstrap, each unit is first kept with some probability, and only the others are
drawn: directly, or through m - 1 random candidates.
"""

import math
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._jit import (
    Counts,
    Counts2,
    Counts3,
    Flags1,
    Flags2,
    Floats2,
    Floats3,
    Ints,
    Ints2,
    Ints3,
    Kernel,
    Words,
    Words1,
    fused,
    helper,
    in_parallel,
    of_sample,
    span,
)
from ._lanes import TALLIED, empty_tally, store_tally, tally_up
from ._random import GAMMA, halves_of, index_below, mix, narrow_product, wide_product, word

Lots = NDArray[np.uint16]

# Columns of the table of groups. KEEP is a probability times 2**32.
START, SIZE, N_DRAWS, KEEP, VIA_CANDIDATES = range(5)

CHUNK = 2048  # units that take their lots, of 16 bits each, at a time
PACK, PACK_BYTES = 32, 1 << 18  # replicates that are drawn together, and their counts
IN_TURNS = 128  # units of a group, up to which its draws often fall on the same count
SMALL_GROUP = 1 << 12  # up to this size, one word holds four draws


@helper
def bernoulli_rule(size: int, fraction: float) -> tuple[int, int]:
    """KEEP and VIA_CANDIDATES that give a mean the variance (1 - fraction) * s2 / size."""
    if size < 2 or fraction >= 1.0:
        return 1 << 32, 0
    replaced = (1.0 - fraction) / (1.0 - 1.0 / size)
    if replaced <= 1.0:
        return round(math.sqrt(1.0 - replaced) * 2.0**32), 0
    return round((1.0 - replaced / 2.0) * 2.0**32), 1


@Kernel
def list_groups(size: Ints2, n_draws: Ints2, fraction: Floats2, listed: Flags2, out: Ints3) -> None:
    """The table (S, G, 5) of the `listed` ones among groups that lie end to end. It arrives as 0.

    A group's stream is its place in the table, so each sample's own are packed to the front. With
    an empty `fraction` the draws are plain; otherwise they are those of the Bernoulli bootstrap.
    """
    for s in range(len(out)):
        start = g = 0
        for h in range(size.shape[1]):
            n = size[of_sample(size, s), h]
            if listed[of_sample(listed, s), h]:
                group = out[s, g]
                group[START], group[SIZE], group[N_DRAWS] = (
                    start,
                    n,
                    n_draws[of_sample(n_draws, s), h],
                )
                if fraction.shape[1]:
                    group[KEEP], group[VIA_CANDIDATES] = bernoulli_rule(
                        n, fraction[of_sample(fraction, s), h]
                    )
                g += 1
            start += n


@Kernel
def keeps_total(groups: Ints3, values: Floats2, out: Flags1) -> None:
    """Whether counts times values (S, U) have one total: a group's counts have a fixed sum."""
    for s in range(len(out)):
        is_even = True
        for group in groups[of_sample(groups, s)]:
            start, stop = group[START], group[START] + group[SIZE]
            for j in range(start + 1, min(stop, values.shape[1])):
                is_even &= values[s, j] == values[s, start]
            if start < values.shape[1] < stop:
                is_even &= values[s, start] == 0.0
            if not is_even:
                break
        out[s] = is_even


@fused
def _next_words(state: Any, count: int, out: Words) -> Any:
    """Write the generator's next `count` words, and return its state after them."""
    ahead = state
    for k in span(0, (count + 31) & ~31):  # spare words cost less than a vector loop's remainder
        ahead += GAMMA
        out[k] = mix(ahead)
    return state + np.uint64(count) * GAMMA


@fused
def _keep_some(key: Any, keep: int, words: Words, lots: Lots, out: Counts) -> int:
    """Set each count of the group to 1 with probability `keep`, else 0. Returns how many are 1."""
    # Rounding the threshold at random makes the probability exact although lots have 16 bits.
    threshold = (keep + np.int64(mix(key) >> np.uint64(48))) >> 16
    if threshold == 0:
        return 0
    state, highest, n_kept = key, np.uint16(threshold - 1), 0
    for first in range(0, len(out), CHUNK):
        chunk, in_chunk = out[first : first + CHUNK], np.uint16(0)
        state = _next_words(state, (len(chunk) + 3) // 4, words)
        for i in range(len(chunk)):  # all in 16 bits, to fill the vectors
            chunk[i] = lots[i] <= highest
            in_chunk = np.uint16(in_chunk + chunk[i])
        n_kept += int(in_chunk)
    return n_kept


@cache
def tallies() -> Counts:
    """The counts that one draw adds, and then those of each pair of draws from 1, 2, ... units."""
    single = np.eye(TALLIED, dtype=np.uint8)
    pairs = [(single[:n, None] + single[:n]).reshape(-1, TALLIED) for n in range(1, TALLIED + 1)]
    rows = np.concatenate([single, *pairs])
    spare = np.empty(rows.size + 64, np.uint8)
    aligned = spare[-spare.ctypes.data % 64 :][: rows.size].reshape(rows.shape)
    aligned[:] = rows
    return aligned


_FIRST_PAIR = TALLIED + np.cumsum(np.arange(-1, TALLIED).clip(0) ** 2)  # its row, by size


@fused
def _draw_from_word(bits: Any, count: int, out: Counts) -> None:
    """Up to four draws. What is left of a word after one index is still uniform."""
    for place in range(4):
        j, bits = wide_product(bits, np.uint64(len(out)))
        out[j] += place < count


@fused
def _draw_directly(state: Any, n_draws: int, out: Counts) -> None:
    # At most 48 bits of a word are spent, which keeps every probability within 2e-5 of itself.
    if len(out) <= SMALL_GROUP:
        for _ in range(n_draws >> 2):
            state += GAMMA
            _draw_from_word(mix(state), 4, out)
        _draw_from_word(mix(state + GAMMA), n_draws & 3, out)
    else:
        for _ in range(n_draws):
            state += GAMMA
            out[index_below(len(out), mix(state))] += 1


@helper
def _draw_in_bulk(key: Any, n_draws: int, words: Words, lots: Lots, out: Counts) -> int:
    """Make nearly all the draws in one sweep, with no random access. Returns how many were made.

    Given their sum, independent Poisson counts are multinomial. The sum's mean is put eight
    standard deviations below `n_draws`, so that it stays below.
    """
    mean = (n_draws - 8 * math.sqrt(n_draws)) / len(out)
    state, chance_of_none, n_made = key, math.exp(-mean), 0
    for first in range(0, len(out), CHUNK):
        chunk = out[first : first + CHUNK]
        rounding = np.int64(word(~key, first) >> np.uint64(32)) / 2.0**32  # as in `_keep_some`
        state = _next_words(state, (len(chunk) + 3) // 4, words)
        chance = cumulated = chance_of_none
        for count in range(1, 17):  # add one to each unit whose lot reaches this count
            threshold = int(cumulated * 2.0**16 + rounding)
            if threshold >= 1 << 16:
                break
            lowest, in_chunk = np.uint16(threshold), np.uint16(0)
            for i in range(len(chunk)):
                reaches = lots[i] >= lowest
                chunk[i] += reaches
                in_chunk = np.uint16(in_chunk + reaches)
            n_made += int(in_chunk)
            chance *= mean / count
            cumulated += chance
    return n_made


@fused
def _draw_via_candidates(key: Any, n_draws: int, out: Counts) -> None:
    for k in range(n_draws):
        candidate = index_below(len(out) - 1, word(key, k))
        out[index_below(len(out), word(~key, candidate))] += 1


@helper
def _draw_group(key: Any, groups: Ints, g: Any, words: Words, lots: Lots, out: Counts) -> None:
    """Add group g's draws in one replicate to its counts `out`, which arrive as zeros."""
    n_draws, draw_key = groups[g, N_DRAWS], word(key, 2 * g)
    if groups[g, KEEP] > 0:
        n_draws -= _keep_some(word(key, 2 * g + 1), groups[g, KEEP], words, lots, out)
    if groups[g, VIA_CANDIDATES]:
        _draw_via_candidates(draw_key, n_draws, out)
        return
    if len(out) > SMALL_GROUP and 16 * n_draws > len(out):
        n_draws -= _draw_in_bulk(mix(draw_key), n_draws, words, lots, out)
    _draw_directly(draw_key, n_draws, out)


@helper
def draw_replicate(key: Any, groups: Ints, words: Words, lots: Lots, out: Counts) -> None:
    """Overwrite `out` (U,) with one replicate. `lots` views the scratch `words` (CHUNK / 4,)."""
    for j in span(0, len(out)):
        out[j] = 0
    for g in range(len(groups)):
        start, stop = groups[g, START], groups[g, START] + groups[g, SIZE]
        if start < stop <= len(out):  # others are padding, or units that no statistic needs
            _draw_group(key, groups, g, words, lots, out[start:stop])


@fused
def _pick_side_by_side(states: Words, left: Any, right: Any, out: Words) -> None:
    """From each replicate's next word, an index below `left` and then one below `right`."""
    for b in span(0, PACK):
        states[b] += GAMMA
        first, bits = narrow_product(halves_of(mix(states[b])), left)
        out[b], out[b + np.uint64(PACK)] = first, narrow_product(bits, right)[0]


@helper
def _draw_group_in_tallies(
    keys: Words, groups: Ints, g: int, table: Counts, picks: Words, out: Counts
) -> None:
    """The draws of `_draw_directly` for a group whose counts fit a register, in PACK replicates.

    Two indices in turn from a word are the two digits of one index below size**2. It writes zeros
    beyond the group's end.
    """
    start, size, n_draws = groups[g, START], np.uint64(groups[g, SIZE]), groups[g, N_DRAWS]
    states, pairs, n_pairs = keys[PACK:], table[np.uint64(_FIRST_PAIR[size]) :], n_draws >> 1
    for b in span(0, PACK):
        states[b] = word(keys[b], 2 * g)
    for k in range(0, (n_draws + 1) >> 1, 2):
        left, right = size * size if k < n_pairs else size, size * size if k + 1 < n_pairs else size
        _pick_side_by_side(states, left, right, picks[k * PACK :])
    for b in span(0, len(out)):
        tally, place = empty_tally(), b
        for _ in range(n_pairs):
            tally, place = tally_up(tally, pairs, picks[place]), place + np.uint64(PACK)
        store_tally(out[b], start, tally_up(tally, table, picks[place]) if n_draws & 1 else tally)


@helper
def _draw_group_in_turns(keys: Words, groups: Ints, g: int, picks: Words, out: Counts) -> None:
    """The same for a larger group. Replicates take turns, so that no count waits for its last."""
    start, size, n_draws = (
        np.uint64(groups[g, START]),
        np.uint64(groups[g, SIZE]),
        groups[g, N_DRAWS],
    )
    states = keys[PACK:]
    for b in span(0, PACK):
        states[b] = word(keys[b], 2 * g)
    for first in range(0, n_draws, 4):
        for b in span(0, PACK):
            states[b] += GAMMA
            bits = halves_of(mix(states[b]))
            for k in range(4):
                j, bits = narrow_product(bits, size)
                picks[np.uint64(k * PACK) + b] = start + j
        for k in range(min(n_draws - first, 4)):
            own = picks[k * PACK :]
            for b in span(0, len(out)):
                out[b, own[b]] += 1


@in_parallel("out", 0, 1)
def draw_counts(
    first: int,
    last: int,
    keys: Words1,
    first_replicate: int,
    groups: Ints3,
    table: Counts2,
    out: Counts3,
) -> None:
    """Fill `out` (S, B, U + TALLIED) from each sample's key and groups (S, G, 5). Task: (s, b).

    `table` is `tallies()`. A group that ends beyond U is not drawn: no statistic needs it.
    """
    words, pack_keys = np.empty(CHUNK // 4, np.uint64), np.zeros(2 * PACK, np.uint64)
    lots, are_small = words.view(np.uint16), out.shape[2] <= TALLIED * (groups.shape[1] + 1)
    most = PACK if are_small else max(min(PACK, PACK_BYTES // out.shape[2]), 1)
    while first < last:
        s, start = divmod(first, out.shape[1])
        stop = min(start + most, out.shape[1], start + last - first)
        key = keys[s]
        for b in span(0, PACK):
            pack_keys[b] = word(key, np.uint64(first_replicate + start) + b)
        draw_pack(pack_keys, groups[of_sample(groups, s)], table, words, lots, out[s, start:stop])
        first += stop - start


@helper
def draw_pack(
    keys: Words, groups: Ints, table: Counts, words: Words, lots: Lots, out: Counts
) -> None:
    """A few replicates, group by group, so that they take the same branches."""
    for b in span(0, len(out)):
        for j in span(0, out.shape[1]):
            out[b, j] = 0
    for g in range(len(groups)):
        start, stop = groups[g, START], groups[g, START] + groups[g, SIZE]
        if not start < stop <= out.shape[1] - TALLIED:
            continue
        is_plain = groups[g, KEEP] | groups[g, VIA_CANDIDATES] == 0 and len(out) >= PACK // 8
        if is_plain and max(stop - start, groups[g, N_DRAWS]) <= TALLIED:
            _draw_group_in_tallies(keys, groups, g, table, words, out)
        elif is_plain and stop - start <= IN_TURNS:
            _draw_group_in_turns(keys, groups, g, words, out)
        else:
            for b in range(len(out)):
                _draw_group(keys[b], groups, g, words, lots, out[b, start:stop])


@in_parallel("out", 0, 1)
def draw_both_parts(
    first: int,
    last: int,
    keys: Words1,
    first_replicate: int,
    groups: Ints3,
    in_first: Ints2,
    out: Counts3,
    out_factors: Floats3,
) -> None:
    """Like `draw_counts`, but a group that misses its `in_first` (S, G) units, or all its others,
    is drawn again. `out_factors` (S, 2 * G, B) gets each part's size over its draws. Task: (s, b).
    """
    words = np.empty(CHUNK // 4, np.uint64)
    lots = words.view(np.uint16)
    for task in range(first, last):
        s, b = divmod(task, out.shape[1])
        table = groups[of_sample(groups, s)]
        out[s, b].fill(0)
        for g in range(len(table)):
            size, cut = table[g, SIZE], in_first[of_sample(in_first, s), g]
            counts = out[s, b, table[g, START] : table[g, START] + size]
            key, attempt, drawn = keys[s], 0, 0
            while drawn == 0 or drawn == size > cut:
                counts.fill(0)
                _draw_group(word(key, first_replicate + b), table, g, words, lots, counts)
                attempt, drawn = attempt + 1, 0
                for j in range(cut):
                    drawn += counts[j]
                key = word(mix(keys[s]), attempt)
            out_factors[s, 2 * g, b] = cut / drawn
            out_factors[s, 2 * g + 1, b] = (size - cut) / max(size - drawn, 1)
