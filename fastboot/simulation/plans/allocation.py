"""Neyman's allocation, in whole numbers."""

import heapq
from collections.abc import Mapping
from math import sqrt
from typing import Any

from fastboot import checks, limits
from fastboot.errors import InputError


def allocate(
    n: int, sizes: Mapping[Any, int], sds: Mapping[Any, float], *, minimum: int = 2
) -> dict[Any, int]:
    """The sizes that minimise the variance of a stratified total, as a plan takes them.

    Each cell gets `minimum`, or all its rows if it has fewer. Each further row goes to the cell
    that is not full and has the greatest N * S / sqrt(n * (n + 1)) (Wright 2012, 2017).

    Parameters
    ----------
    n
        The rows to draw in all.
    sizes, sds
        {label: N} and {label: S}: each cell's count of rows, and its standard deviation.
    minimum
        With under 2, a cell's variance cannot be estimated.

    Examples
    --------
    >>> fb.allocate(100, {"cases": 30, "others": 900}, {"cases": 20, "others": 1})
    {'cases': 30, 'others': 70}
    """
    if not (hasattr(sizes, "items") and hasattr(sds, "items")) or {*sizes.keys()} != {*sds.keys()}:
        raise InputError("sizes and sds must be like {label: number}, with the same labels.")
    labels, least = list(sizes.keys()), checks.integer("minimum", minimum, 1)
    limits.SAMPLE_ROWS.check(n := checks.integer("n", n, 1))
    counts = [checks.integer(f"The size of {label!r}", sizes[label], 1) for label in labels]
    spreads = [checks.number(f"The SD of {label!r}", sds[label]) for label in labels]
    taken = [min(least, count) for count in counts]
    if not sum(taken) <= n <= sum(counts):
        raise InputError(f"n must be from {sum(taken):,} to {sum(counts):,} here, not {n:,}.")
    if min(spreads) < 0:
        raise InputError("No SD can be negative.")

    def claim(h: int) -> tuple[float, float, int]:
        gain = counts[h] * spreads[h] / sqrt(taken[h] * (taken[h] + 1))
        return -gain, taken[h] / counts[h], h

    claims = sorted(claim(h) for h, count in enumerate(counts) if taken[h] < count)
    for _ in range(n - sum(taken)):
        taken[h := heapq.heappop(claims)[2]] += 1
        if taken[h] < counts[h]:
            heapq.heappush(claims, claim(h))
    return dict(zip(labels, taken, strict=True))
