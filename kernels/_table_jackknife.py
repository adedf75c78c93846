"""The jackknife of a table's cells, squared and summed without storing a replicate."""

from typing import NamedTuple

import numpy as np
from numba import njit, prange

from ._jit import OPTIONS, Floats, Ints, Kernel, fused, of_sample, share, span, worker
from ._totals import Deletions, Entries

VANISHED = 1e-12  # a domain that falls to this share of its weight has none but rounding


class Cells(NamedTuple):
    """C cells in each of G domains, held domain by domain."""

    domain: Ints  # (G * C,) of each key of the entries
    place: Ints  # (G * C,) likewise
    whole: Floats  # (S, G, C) the full sample's totals


@Kernel
@njit(parallel=True, **OPTIONS)
def tally_deletions(
    deletions: Deletions,
    coefficients: Floats,
    units: Entries,
    strata: Entries,
    cells: Cells,
    is_share: bool,
    n_parts: int,
    out_squares: Floats,
    out_counts: Floats,
) -> None:
    """Add a block's c * d**2 to `out_squares` (S, G, C), and count its replicates in `out_counts`.

    d is the deviation of a cell's total, or of its share of the domain's, and c the coefficient
    (S, B). A replicate that empties a domain (S, G) is left out of its shares. Task: s.
    """
    for part in prange(n_parts):
        first, last = share(part, n_parts, len(out_squares))
        _tally_deletions(
            first,
            last,
            deletions,
            coefficients,
            units,
            strata,
            cells,
            is_share,
            out_squares,
            out_counts,
        )


@fused
def _add(
    table: Entries, s: int, j: int, factor: float, cells: Cells, out: Floats, by_domain: Floats
) -> None:
    t, totals = of_sample(table.key, s), table.totals[0, s]
    for e in span(table.offsets[t, j], table.offsets[t, j + 1]):
        key = np.uint64(table.key[t, e])
        out[np.uint64(cells.place[key])] += factor * totals[e]
        by_domain[np.uint64(cells.domain[key])] += factor * totals[e]


@fused
def _copy(values: Floats, factor: float, out: Floats) -> None:
    for k in span(0, len(out)):
        out[k] = factor * values[k]


@worker
def _tally_deletions(
    first: int,
    last: int,
    deletions: Deletions,
    coefficients: Floats,
    units: Entries,
    strata: Entries,
    cells: Cells,
    is_share: bool,
    out_squares: Floats,
    out_counts: Floats,
) -> None:
    n_domains, n_cells = cells.whole.shape[1:]
    by_cell, by_domain = np.zeros((3, n_domains * n_cells)), np.zeros((3, n_domains))
    # Totals move `of_stratum` whichever of its units is deleted, and by `moved` in all.
    p, of_stratum, moved = by_cell[0], by_cell[1], by_cell[2]
    size, size_of_stratum, size_moved = by_domain[0], by_domain[1], by_domain[2]
    for s in range(first, last):
        whole, squares = cells.whole[s].ravel(), out_squares[s].ravel()
        for g in range(n_domains):
            size[g] = 0.0
            for k in span(g * n_cells, (g + 1) * n_cells):
                size[g] += whole[k]
            for k in span(g * n_cells, (g + 1) * n_cells):
                p[k] = whole[k] / size[g] if is_share else 0.0
        d, known = of_sample(deletions.unit, s), (-1, 0.0, 0.0)
        for b in range(coefficients.shape[1]):
            c = coefficients[of_sample(coefficients, s), b]
            if c <= 0.0:
                continue
            h, peers, outside = (
                deletions.stratum[d, b],
                deletions.peers[d, b],
                deletions.outside[d, b],
            )
            if (h, peers, outside) != known:
                known = h, peers, outside
                _copy(whole, outside - 1.0, of_stratum)
                _copy(size, outside - 1.0, size_of_stratum)
                _add(strata, s, h, peers - outside, cells, of_stratum, size_of_stratum)
            _copy(of_stratum, 1.0, moved)
            _copy(size_of_stratum, 1.0, size_moved)
            _add(
                units,
                s,
                deletions.unit[d, b],
                deletions.own[d, b] - peers,
                cells,
                moved,
                size_moved,
            )
            for g in range(n_domains):
                change, divisor = size_moved[g], size[g] + size_moved[g] if is_share else 1.0
                if is_share and abs(divisor) <= VANISHED * abs(size[g]):
                    continue
                out_counts[s, g] += 1.0
                weight = c / (divisor * divisor)
                for k in span(g * n_cells, (g + 1) * n_cells):
                    deviation = moved[k] - p[k] * change
                    squares[k] += weight * deviation * deviation
