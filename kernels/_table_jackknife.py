"""The jackknife of a table's cells, squared and summed without storing a replicate."""

from typing import NamedTuple

import numpy as np

from ._jit import (
    Floats,
    Floats2,
    Floats3,
    Ints,
    Ints2,
    fused,
    in_parallel,
    of_sample,
    reduction,
    span,
    staggered,
)
from ._totals import Deletions

VANISHED = 1e-12  # a domain that falls to this share of its weight has none but rounding
ROUNDING_OF_A_ROW = 1e-15  # or to this for each row that was taken away


class Rows(NamedTuple):
    """Unit by unit. A large table has about as many totals by unit as rows, so none is formed."""

    key: Ints2  # (S, n) domain * C + cell, or -1
    weight: Floats2  # (S, n)
    unit_ends: Ints2  # (S, U + 1)
    stratum_ends: Ints2  # (S, H + 1)


@in_parallel("out_squares", 0)
def tally_deletions(
    first: int,
    last: int,
    deletions: Deletions,
    coefficients: Floats2,
    rows: Rows,
    totals: Floats3,
    is_share: bool,
    out_squares: Floats3,
    out_counts: Floats2,
) -> None:
    """Add a block's c * d**2 to `out_squares` (S, G, C), and count its replicates in `out_counts`.

    d is the deviation of one of the `totals` (S, G, C), or of its share of the domain's, and c the
    coefficient (S, B). A replicate that empties a domain (S, G) is left out of its shares. Task: s.
    """
    n_domains, n_cells = totals.shape[1:]
    by_cell, size = np.zeros((3, staggered(n_domains * n_cells))), np.zeros(n_domains)
    # Totals move `of_stratum` whichever of its units is deleted, and by `own` for that unit.
    p, of_stratum, own, shift = by_cell[0], by_cell[1], by_cell[2], np.zeros(n_domains)
    for s in range(first, last):
        whole, squares = totals[s].ravel(), out_squares[s].ravel()
        for g in range(n_domains):
            size[g] = _sum(whole, g * n_cells, (g + 1) * n_cells)
            for k in span(g * n_cells, (g + 1) * n_cells):
                p[k] = whole[k] / size[g] if is_share else 0.0
        d, known = of_sample(deletions.unit, s), (-1, 0.0, 0.0)
        units = rows.unit_ends[of_sample(rows.unit_ends, s)]
        strata = rows.stratum_ends[of_sample(rows.stratum_ends, s)]
        key, weight = rows.key[of_sample(rows.key, s)], rows.weight[of_sample(rows.weight, s)]
        for b in range(coefficients.shape[1]):
            c = coefficients[of_sample(coefficients, s), b]
            if c <= 0.0:
                continue
            j, h = deletions.unit[d, b], deletions.stratum[d, b]
            peers, outside = deletions.peers[d, b], deletions.outside[d, b]
            if (h, peers, outside) != known:
                known = h, peers, outside
                _copy(whole, outside - 1.0, of_stratum)
                _add(key, weight, strata[h], strata[h + 1], peers - outside, of_stratum)
                for g in range(n_domains):
                    shift[g] = _sum(of_stratum, g * n_cells, (g + 1) * n_cells)
            _add(key, weight, units[j], units[j + 1], deletions.own[d, b] - peers, own)
            vanished = max(VANISHED, ROUNDING_OF_A_ROW * (units[j + 1] - units[j]))
            for g in range(n_domains):
                change = shift[g] + _sum(own, g * n_cells, (g + 1) * n_cells)
                divisor = size[g] + change if is_share else 1.0
                is_defined = not is_share or abs(divisor) > vanished * abs(size[g])
                out_counts[s, g] += is_defined
                scale = c / (divisor * divisor) if is_defined else 0.0
                for k in span(g * n_cells, (g + 1) * n_cells):
                    deviation, own[k] = of_stratum[k] + own[k] - p[k] * change, 0.0
                    squares[k] += scale * deviation * deviation


@fused
def _add(key: Ints, weight: Floats, start: int, stop: int, factor: float, out: Floats) -> None:
    for i in span(start, stop):
        if key[i] >= 0:
            out[np.uint64(key[i])] += factor * weight[i]


@reduction
def _sum(values: Floats, start: int, stop: int) -> float:
    found = 0.0
    for k in span(start, stop):
        found += values[k]
    return found


@fused
def _copy(values: Floats, factor: float, out: Floats) -> None:
    for k in span(0, len(values)):
        out[k] = factor * values[k]
