"""Multipliers (S, B, U) of the first stage that reproduce a quadratic form. Task: (s, b)."""

from typing import NamedTuple

from ._jit import (
    Floats,
    Floats2,
    Floats3,
    Ints2,
    in_parallel,
    of_sample,
    reduction,
    span,
)


class Pairs(NamedTuple):
    """Differences (S, D) between two units. A `right` of -1 stands for zero."""

    left: Ints2
    right: Ints2
    load: Floats2  # 0 for padding


@in_parallel("out", 0, 1)
def difference_factors(first: int, last: int, pairs: Pairs, signs: Floats2, out: Floats3) -> None:
    """Each difference takes the next column of `signs` (B, C), starting again when they run out."""
    for task in range(first, last):
        s, b = divmod(task, out.shape[1])
        left, right = pairs.left[of_sample(pairs.left, s)], pairs.right[of_sample(pairs.right, s)]
        load, factors, column = pairs.load[of_sample(pairs.load, s)], out[s, b], 0
        for j in span(0, len(factors)):
            factors[j] = 1.0
        for d in span(0, len(load)):
            step = load[d] * signs[b, column]
            factors[left[d]] += step
            if right[d] >= 0:
                factors[right[d]] -= step
            column = column + 1 if column + 1 < signs.shape[1] else 0


@in_parallel("out", 0, 1)
def block_products(
    first: int, last: int, blocks: Floats3, bounds: Ints2, vectors: Floats3, out: Floats3
) -> None:
    """Add a block-diagonal matrix times each of `vectors` (S, B, U) to `out`.

    Row j of `blocks` (S, U, largest stratum) begins at the first unit of j's stratum.
    """
    n_vectors = out.shape[1]
    for s in range(first // n_vectors, -(-last // n_vectors)):
        rows, ends = blocks[of_sample(blocks, s)], bounds[of_sample(bounds, s)]
        own = vectors[of_sample(vectors, s)]
        for h in range(len(ends) - 1):
            for j in range(ends[h], ends[h + 1]):  # outermost, so that a row is read only once
                for b in range(max(first - s * n_vectors, 0), min(last - s * n_vectors, n_vectors)):
                    out[s, b, j] += _dot(own[b, ends[h] : ends[h + 1]], rows[j])


@reduction
def _dot(left: Floats, right: Floats) -> float:
    total = 0.0
    for k in span(0, len(left)):
        total += left[k] * right[k]
    return total


class Deal(NamedTuple):
    """Units dealt into sets, stratum by stratum."""

    bounds: Ints2  # (S, H + 1)
    dealt_to: Ints2  # (S, U) each unit's set
    step: Floats2  # (S, H)


@in_parallel("out", 0, 1)
def dealt_factors(first: int, last: int, deal: Deal, start: int, out: Floats3) -> None:
    """1 + step * (the set's share of the stratum - whether the unit is in it), from set `start`."""
    for task in range(first, last):
        s, b = divmod(task, out.shape[1])
        ends, dealt_to = deal.bounds[of_sample(deal.bounds, s)], deal.dealt_to[s]
        for h in range(len(ends) - 1):
            size, count = ends[h + 1] - ends[h], 0
            for j in span(ends[h], ends[h + 1]):
                count += dealt_to[j] == start + b
            step, part = deal.step[of_sample(deal.step, s), h], count / size
            for j in span(ends[h], ends[h + 1]):
                out[s, b, j] = 1 + step * (part - (dealt_to[j] == start + b))
        for j in span(ends[-1], out.shape[2]):
            out[s, b, j] = 1.0
