"""Drawing samples from a population."""

from typing import Any

import numpy as np

from ._jit import Floats, Floats2, Ints, Ints2, Kernel, Words1, fused, of_sample, span
from ._layout import pad
from ._random import index_below, word


@fused
def draw_from_deck(
    key: Any, position: int, start: int, size: int, deck: Ints, swaps: Ints, out: Ints
) -> None:
    """Fill `out` from the `size` positions from `start`. The `deck` counts from 0, and stays so."""
    for i in span(0, len(out)):
        j = i + index_below(np.uint64(size) - i, word(key, np.uint64(position) + i))
        out[i] = start + deck[j]
        deck[j], swaps[i] = deck[i], j
    for i in span(0, len(out)):  # restoring the deck costs the sample, not the population
        deck[np.uint64(swaps[i])] = swaps[i]


@Kernel
def simple_random(keys: Words1, starts: Ints2, sizes: Ints2, take: Ints2, out: Ints2) -> None:
    """Simple random samples without replacement, in the order drawn.

    For each key (S,), takes ``take[s, g]`` of the ``sizes[s, g]`` positions from ``starts[s, g]``
    and writes them, group after group, to `out` (S, width).
    """
    largest: Any = 0
    for size in sizes.flat:
        largest = max(largest, size)
    deck = np.empty(largest, np.int64)
    for i in range(largest):
        deck[i] = i
    swaps = np.empty(out.shape[1], np.int64)
    for s in range(len(keys)):
        done = 0
        for g in range(take.shape[1]):
            start, size = starts[of_sample(starts, s), g], sizes[of_sample(sizes, s), g]
            count = take[of_sample(take, s), g]
            draw_from_deck(keys[s], done, start, size, deck, swaps, out[s, done : done + count])
            done += count
        pad(out[s], done)


@fused
def count_below(ends: Floats, place: float, inclusive: bool) -> int:
    low, high = 0, len(ends)
    while low < high:
        middle = (low + high) // 2
        if ends[middle] < place or (inclusive and ends[middle] == place):
            low = middle + 1
        else:
            high = middle
    return low


@Kernel
def locate(ends: Floats2, places: Floats2, inclusive: bool, out: Ints2) -> None:
    """How many of each sample's rising `ends` lie below (or at) each of its `places` (S, n)."""
    for s in range(len(out)):
        for i in range(out.shape[1]):
            out[s, i] = count_below(ends[of_sample(ends, s)], places[s, i], inclusive)
