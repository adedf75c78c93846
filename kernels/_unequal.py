"""Drawing without replacement, with unequal probabilities.

A sample's units lie end to end, group by group, between its `bounds` (S, G + 1). Each group has its
own stream, and the positions drawn are written in the order of the frame.
"""

from typing import Any, NamedTuple

import numpy as np

from ._jit import (
    Flags,
    Floats,
    Floats2,
    Ints,
    Ints2,
    Kernel,
    Words,
    Words1,
    fused,
    helper,
    of_sample,
    span,
)
from ._layout import pad
from ._random import index_below, word
from ._sampling import count_below

SAMPFORD, SYSTEMATIC, RANDOM_SYSTEMATIC, PIVOTAL = range(4)
MOST_REPEATS = 4.0  # the sum of the squared odds, which is twice the repeats to be expected
ABREAST = 32  # samples
NEARLY_ONE = 1 - 1e-12


@fused
def _uniform(key: Any, position: Any) -> float:
    return float(np.int64(word(key, position) >> np.uint64(11))) * 2.0**-53


@Kernel
def inclusion_probabilities(size: Floats2, bounds: Ints2, take: Ints2, out: Floats2) -> None:
    """Proportional to `size` (S, N), except for the units that this would put above 1."""
    for s in range(len(out)):
        x, ends, p = size[of_sample(size, s)], bounds[of_sample(bounds, s)], out[s]
        for g in range(take.shape[1]):
            first, stop = ends[g], ends[g + 1]
            _capped_shares(x[first:stop], take[of_sample(take, s), g], p[first:stop])
        for j in range(ends[-1], len(p)):
            p[j] = 1.0


@helper
def _capped_shares(size: Floats, n: int, out: Floats) -> None:
    for j in range(len(out)):
        out[j] = n >= len(out)
    while 0 < n < len(out):
        total, newly_certain = 0.0, 0
        for j in range(len(out)):
            total += size[j] * (out[j] < 1)
        for j in range(len(out)):
            if out[j] < 1:
                out[j] = n * size[j] / total
                if out[j] >= NEARLY_ONE:
                    out[j] = 1.0
                    newly_certain += 1
        if newly_certain == 0:
            break
        n -= newly_certain


@Kernel
def poisson(
    keys: Words1, probability: Floats2, bounds: Ints2, out: Ints2, out_counts: Ints2
) -> None:
    """Each unit by itself. `out_counts` (S, G) is right even where `out` proves too narrow."""
    last = out.shape[1] - 1
    for s in range(len(keys)):
        p, ends = probability[of_sample(probability, s)], bounds[of_sample(bounds, s)]
        done = 0
        for g in range(len(ends) - 1):
            before = done
            for j in span(ends[g], ends[g + 1]):
                out[s, min(done, last)] = j
                done += _uniform(keys[s], j) < p[j]
            out_counts[s, g] = done - before
        pad(out[s], min(done, last))


class Uncertain(NamedTuple):
    """Each group's m units that are not sure to be drawn, at the front of its part of the frame."""

    m: Ints2  # (S, G)
    place: Ints2  # (S, N) in the group; the certain units' follow
    p: Floats2  # (S, N)
    ends: Floats2  # (S, N) the running sums of p
    odds_ends: Floats2  # (S, N) and of its odds
    repeats: Floats2  # (S, G) the sum of the squared odds


@Kernel
def list_uncertain(probability: Floats2, bounds: Ints2, out: Uncertain) -> None:
    for s in range(len(out.m)):
        chance, ends = probability[of_sample(probability, s)], bounds[of_sample(bounds, s)]
        for g in range(len(ends) - 1):
            i, total, odds, squares = ends[g], 0.0, 0.0, 0.0
            for j in range(ends[g], ends[g + 1]):
                if chance[j] < 1:
                    own = chance[j] / (1 - chance[j])
                    total, odds, squares = total + chance[j], odds + own, squares + own * own
                    out.place[s, i], out.p[s, i] = j - ends[g], chance[j]
                    out.ends[s, i], out.odds_ends[s, i], i = total, odds, i + 1
            out.m[s, g], out.repeats[s, g] = i - ends[g], squares
            for j in range(ends[g], ends[g + 1] * (i < ends[g + 1])):
                if not chance[j] < 1:
                    out.place[s, i], i = j - ends[g], i + 1


@Kernel
def fixed_size(
    draw: int, keys: Words1, units: Uncertain, bounds: Ints2, take: Ints2, room: int, out: Ints2
) -> None:
    """Exactly ``take[s, g]`` units. Sampford's tables may have `room` cells, or else it rejects."""
    width, n_cells = units.p.shape[1], 0
    for s in range(max(len(units.m), len(take)) * (draw == SAMPFORD)):
        for g in range(take.shape[1]):
            size = (units.m[of_sample(units.m, s), g] + 1) * (take[of_sample(take, s), g] + 1)
            n_cells = max(n_cells, min(size, room))
    floats = np.empty(width + 1), np.empty((n_cells, 2)), np.empty((2, ABREAST))
    together, done = np.empty((out.shape[1] + 1, ABREAST), np.int64), np.zeros(len(keys), np.int64)
    is_in = np.zeros(width * (draw not in (SAMPFORD, SYSTEMATIC)), np.bool_)
    scratch = floats, (together, done, np.empty(width, np.int64), is_in)
    _draw_groups(draw, keys, units, bounds, take, room, scratch, out)


@fused
def _draw_groups(
    draw: int,
    keys: Words,
    units: Uncertain,
    bounds: Ints,
    take: Ints,
    room: int,
    scratch: Any,
    out: Ints,
) -> None:
    """Apart from its scratch, so that no slice of a group counts references."""
    (passed, tables, taken), (together, done, deck, is_in) = scratch
    is_shared = len(units.p) == len(bounds) == len(take) == 1
    has_tables = False
    for g in range(take.shape[1]):
        for s in range(len(keys)):
            first, stop = bounds[of_sample(bounds, s), g], bounds[of_sample(bounds, s), g + 1]
            u, key = of_sample(units.p, s), word(keys[s], g)
            m = units.m[u, g]
            n = take[of_sample(take, s), g] - (stop - first - m)
            place, p = units.place[u, first:stop], units.p[u, first : first + m]
            ends = units.ends[u, first : first + m]
            if s == 0 or not is_shared:
                has_tables = draw == SAMPFORD and (m + 1) * (n + 1) <= room
                has_tables = has_tables and sampford_tables(p, n, passed, tables)
            if n == 0:
                pass
            elif draw == PIVOTAL:
                _pivotal(key, p, n, deck)
            elif draw == SYSTEMATIC:
                _systematic(key, ends, n, deck)
            elif draw == RANDOM_SYSTEMATIC:
                _shuffled_systematic(key, p, n, deck)
            elif has_tables:
                lane = s % ABREAST * is_shared
                if lane == 0:
                    abreast = keys[s : s + 1 + (ABREAST - 1) * is_shared]
                    _sampford(abreast, g, p, n, tables, taken, together)
                for k in range(n):
                    deck[k] = together[k + 1, lane]
            elif units.repeats[u, g] < MOST_REPEATS:
                _with_replacement(key, ends, units.odds_ends[u, first : first + m], n, deck)
            else:
                _rejective(key, p, n, deck)
            if draw not in (SAMPFORD, SYSTEMATIC):  # which draw in order
                _put_in_order(deck[:n], is_in[:m])
            done[s] += _merge(first, place, deck[:n], place[m:], out[s, done[s] :])
    for s in range(len(keys)):
        pad(out[s], done[s])


@helper
def _merge(first: int, place: Ints, drawn: Ints, sure: Ints, out: Ints) -> int:
    k = 0
    for i in range(len(drawn) + len(sure)):
        is_drawn = k < len(drawn) and (i - k == len(sure) or place[drawn[k]] < sure[i - k])
        out[i] = first + (place[drawn[k]] if is_drawn else sure[i - k])
        k += is_drawn
    return len(drawn) + len(sure)


@helper
def _put_in_order(drawn: Ints, is_in: Flags) -> None:
    """Through flags, which arrive and leave clear."""
    for k in range(len(drawn)):
        is_in[drawn[k]] = True
    count = 0
    for j in range(len(is_in)):
        if is_in[j]:
            drawn[count], is_in[j], count = j, False, count + 1


# Each of these writes n of the uncertain units to the front of `out`.


@helper
def _count_up_to(ends: Floats, place: float, guess: int) -> int:
    """By interpolation first: in a large frame, each step of a bisection would miss the cache."""
    last, per_unit = len(ends) - 1, len(ends) / ends[-1]
    for _ in range(3):
        guess = min(max(guess + int((place - ends[guess]) * per_unit), 0), last)
    low, high, step = guess, guess, 4
    while (low > 0 and ends[low - 1] > place) or (high <= last and ends[high] <= place):
        low, high, step = max(guess - step, 0), min(guess + step, last + 1), 4 * step
    return low + count_below(ends[low:high], place, True)


@helper
def _systematic(key: Any, ends: Floats, n: int, out: Ints) -> None:
    start, j = _uniform(key, 0), -1
    for k in range(n):  # rounding must not leave it short
        out[k] = j = min(max(_count_up_to(ends, start + k, max(j, 0)), j + 1), len(ends) - n + k)


@helper
def _shuffled_systematic(key: Any, p: Floats, n: int, out: Ints) -> None:
    m = len(p)
    for j in range(m):
        out[j] = j
    start, reached, count = _uniform(key, 0), 0.0, 0
    for j in range(m):
        other = j + np.int64(index_below(m - j, word(key, j + 1)))
        unit, out[other] = out[other], out[j]
        reached += p[unit]
        if reached > start + count or m - j == n - count:  # rounding must not leave it short
            out[count] = unit
            count += 1
            if count == n:
                break


@helper
def _with_replacement(key: Any, ends: Floats, odds_ends: Floats, n: int, out: Ints) -> None:
    """Sampford's own way: one unit by p and the others by its odds, until all differ."""
    position, count, last = 0, 0, len(ends) - 1
    while count < n:
        special = min(count_below(ends, _uniform(key, position) * ends[last], True), last)
        position, count, latest, left, is_placed = position + 1, 0, -1, 1.0, False
        for k in range(n - 1, -1, -1):
            j = last + 1
            if k:  # the least of k uniform numbers, so that the units come in order
                left *= (1.0 - _uniform(key, position)) ** (1.0 / k)
                j = min(
                    _count_up_to(odds_ends, (1.0 - left) * odds_ends[last], max(latest, 0)), last
                )
                position += 1
            if j in (latest, special):
                count = 0
                break
            if j > special and not is_placed:
                out[count], count, is_placed = special, count + 1, True
            if k:
                out[count], count, latest = j, count + 1, j


@helper
def _pivotal(key: Any, p: Floats, n: int, out: Ints) -> None:
    held, residue, count = 0, p[0], 0
    for j in range(1, len(p)):
        residue += p[j]
        if residue < 1:
            if _uniform(key, j) * residue < p[j]:
                held = j
        else:
            if _uniform(key, j) * (2 - residue) < 1 - p[j]:
                out[count], held = held, j
            else:
                out[count] = j
            count, residue = count + 1, residue - 1
    if count < n:  # the last residue fell short of 1 by rounding
        out[count] = held


@helper
def sampford_tables(p: Floats, n: int, passed: Floats, out: Floats) -> bool:
    """Row k * (m + 1) + j: under Poisson sampling, the chance of none of the units before j and of
    exactly k from it on, and that times the mean sum of their 1 - p. False if those underflow.
    """
    m, passed[0] = len(p), 1e300
    for j in range(m):
        passed[j + 1] = passed[j] * (1 - p[j])
    if passed[m] < 1e-20:
        return False
    for k in range(n + 1):
        row = k * (m + 1)
        chance, mass = 1.0 * (k == 0), 0.0
        out[row + m, 0], out[row + m, 1] = chance, mass
        for j in range(m - 1, -1, -1):
            c = 1 - p[j]
            chance, mass = c * chance, c * mass
            if k:
                fewer, fewer_mass = out[row - m + j, 0], out[row - m + j, 1]
                chance, mass = chance + p[j] * fewer, mass + p[j] * (fewer_mass + c * fewer)
            if chance < 1e-280:  # never reached, and subnormal numbers are slow
                chance = mass = 0.0
            out[row + j, 0], out[row + j, 1] = chance, mass
    for k in range(n + 1):
        for j in range(m + 1):
            out[k * (m + 1) + j, 0] *= passed[j]
            out[k * (m + 1) + j, 1] *= passed[j]
    return True


@helper
def _sampford(
    keys: Words, g: int, p: Floats, n: int, tables: Floats, scratch: Floats, out: Ints
) -> None:
    """Sampford (1967), into `out[1:]`. A uniform number decides how many units are passed over.

    Several samples bisect side by side, so that none waits for its own last step.
    """
    m, taken, level = len(p), scratch[0], scratch[1]  # `taken` sums 1 - p over those taken
    for b in range(len(keys)):
        out[0, b], taken[b] = -1, 0.0
    for k in range(n, 0, -1):
        row, found, step = tables[k * (m + 1) :], out[n - k + 1], 1
        for b in span(0, len(keys)):
            found[b] = j = out[n - k, b] + 1
            level[b] = _uniform(word(keys[b], g), k) * (taken[b] * row[j, 0] + row[j, 1])
        while 2 * step <= m:
            step *= 2
        while step:
            for b in span(0, len(keys)):
                i = np.uint64(min(found[b] + step, m - k))
                is_passed = taken[b] * row[i, 0] + row[i, 1] > level[b]
                found[b] += is_passed * (np.int64(i) - found[b])
            step //= 2
        for b in span(0, len(keys)):
            taken[b] += 1 - p[np.uint64(found[b])]


@helper
def _rejective(key: Any, p: Floats, n: int, out: Ints) -> None:
    """The same design: a Poisson sample of size n, kept in proportion to its sum of 1 - p."""
    m, largest, total = len(p), 0.0, 0.0
    for j in range(m):
        largest, total = max(largest, 1 - p[j]), total + (1 - p[j])
    most, position = min(n * largest, total), 0
    while True:
        count = 0
        for j in range(m):
            out[count] = j
            count += _uniform(key, position + j) < p[j]
        position += m + 1
        if count == n:
            taken = 0.0
            for k in range(n):
                taken += 1 - p[out[k]]
            if _uniform(key, position - 1) * most < taken:
                return
