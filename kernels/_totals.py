"""Replicate totals and weights from unit totals. Totals are (Q, S, G, B), weights (S, B, rows)."""

from typing import NamedTuple

import numpy as np

from ._jit import (
    Counts,
    Counts3,
    Flags2,
    Floats,
    Floats2,
    Floats3,
    Floats4,
    Ints,
    Ints1,
    Ints2,
    Kernel,
    fused,
    in_parallel,
    of_sample,
    span,
)


class Entries(NamedTuple):
    """A sparse table of totals, held by unit and keyed by group, or the other way round."""

    offsets: Ints2  # (S, U + 1) the range of entries that each holds
    key: Ints2  # (S, E)
    totals: Floats3  # (Q, S, E)


class Deletions(NamedTuple):
    """Delete-one replicates: the multiplier of one unit, of its stratum's others, of the rest.

    Each is (S, B).
    """

    unit: Ints2
    stratum: Ints2
    own: Floats2
    peers: Floats2
    outside: Floats2


@Kernel
def deletion_factors(
    size: Ints2, fraction: Floats2, adjusted: Flags2, by_strata: bool, out: Floats3
) -> tuple[int, int, bool]:
    """`out` (3, S, H) takes what deleting one of a stratum's n units gives its others, n / (n - 1),
    what it gives other strata, and its coefficient: 0 if the stratum has no replicates.

    An `adjusted` stratum is deleted whole, and the other units make up for it, which centres it on
    the mean unit. `by_strata` centres it on the mean stratum, as R does, which overstates a total's
    variance without bound. Returns the fewest and the most replicates of a sample, and whether all
    strata have the same multipliers.
    """
    fewest, most, are_alike = 1 << 62, 0, True
    for s in range(out.shape[1]):
        n, f = size[of_sample(size, s)], fraction[of_sample(fraction, s)]
        n_units = count = 0
        for h in range(len(n)):
            n_units += n[h]
        gain = 1 + 1 / max((len(n) if by_strata else n_units) - 1, 1)
        for h in range(len(n)):
            is_adjusted = adjusted[of_sample(adjusted, s), h]
            is_listed = is_adjusted or (n[h] > 1 and f[h] < 1)
            peers, outside = n[h] / max(n[h] - 1, 1), gain if is_adjusted else 1.0
            stretch = peers * outside * (1.0 if by_strata else outside)
            out[0, s, h], out[1, s, h] = peers, outside
            out[2, s, h] = (1 - f[h]) / stretch if is_listed else 0.0
            are_alike &= peers == out[0, 0, 0] and outside == out[1, 0, 0]
            count += n[h] * is_listed
        fewest, most = min(fewest, count), max(most, count)
    return fewest, most, are_alike


@Kernel
def split_affine(offset: Floats2, slope: Floats2, out_table: Floats3, out_sums: Floats4) -> None:
    """Ready unit totals (Q, S, U) for the multipliers offset + slope * count, each (S, U).

    The table is multiplied by the slopes. `out_sums` (2, Q, S, 1) gets its plain total, and the
    part of a replicate's total that no count changes.
    """
    for q in range(len(out_table)):
        for s in range(out_table.shape[1]):
            totals, whole, constant = out_table[q, s], 0.0, 0.0
            offsets, slopes = offset[of_sample(offset, s)], slope[of_sample(slope, s)]
            for j in span(0, len(totals)):
                whole, constant = whole + totals[j], constant + offsets[j] * totals[j]
                totals[j] *= slopes[j]
            out_sums[0, q, s, 0], out_sums[1, q, s, 0] = whole, constant


@Kernel
def split_affine_by_group(
    offset: Floats2,
    slope: Floats2,
    bounds: Ints2,
    unit: Ints2,
    out_table: Floats3,
    out_sums: Floats4,
) -> None:
    """The same for the `Entries` of a table that is held by group; `out_sums` is (2, Q, S, G)."""
    for q in range(len(out_table)):
        for s in range(out_table.shape[1]):
            totals, t = out_table[q, s], of_sample(unit, s)
            offsets, slopes = offset[of_sample(offset, s)], slope[of_sample(slope, s)]
            for g in range(out_sums.shape[3]):
                whole = constant = 0.0
                for e in span(bounds[t, g], bounds[t, g + 1]):
                    j = np.uint64(unit[t, e])
                    whole, constant = whole + totals[e], constant + offsets[j] * totals[e]
                    totals[e] *= slopes[j]
                out_sums[0, q, s, g], out_sums[1, q, s, g] = whole, constant


@in_parallel("out", 0, 1, allocates=False)
def counted_weights(
    first: int,
    last: int,
    counts: Counts3,
    unit: Ints2,
    offset: Floats2,
    slope: Floats2,
    out: Floats3,
) -> None:
    """Weights offset + slope * count of the rows whose units are `unit` (S, rows). Task: (s, b)."""
    for task in range(first, last):
        s, b = divmod(task, counts.shape[1])
        _affine(
            counts[s, b],
            unit[of_sample(unit, s)],
            offset[of_sample(offset, s)],
            slope[of_sample(slope, s)],
            out[s, b],
        )


@fused
def _affine(counts: Counts, unit: Ints, offset: Floats, slope: Floats, out: Floats) -> None:
    if len(unit) == 0:  # the rows are the first units, in order
        for i in range(len(out)):
            out[i] = offset[i] + slope[i] * counts[i]
    else:
        for i in range(len(out)):
            out[i] = offset[i] + slope[i] * counts[np.uint64(unit[i])]


@in_parallel("out", 1, 3, allocates=False)
def delete_one_totals(
    first: int,
    last: int,
    deletions: Deletions,
    units: Entries,
    parent: Ints2,
    strata: Entries,
    whole: Floats3,
    out: Floats4,
) -> None:
    """Totals of delete-one replicates, by updating the `whole` totals (Q, S, G). Task: (s, b).

    `parent` (S, E) is the entry of `strata` that holds each entry of `units`. The differences are
    grouped so that a group lying inside the deleted unit comes to exactly zero.
    """
    n_columns, _, n_groups, n_replicates = out.shape
    while first < last:
        s, start = divmod(first, n_replicates)
        stop = min(n_replicates, start + last - first)
        d, t, u = of_sample(deletions.unit, s), of_sample(parent, s), of_sample(units.key, s)
        unit, stratum = deletions.unit[d], deletions.stratum[d]
        own, peers, outside = deletions.own[d], deletions.peers[d], deletions.outside[d]
        unit_ends, unit_key = units.offsets[u], units.key[u]
        stratum_ends, stratum_key, parents = strata.offsets[t], strata.key[t], parent[t]
        for q in range(n_columns):
            by_unit, by_stratum, totals, found = (
                units.totals[q, s],
                strata.totals[q, s],
                whole[q, s],
                out[q, s],
            )
            for g in span(0, n_groups):
                for b in span(start, stop):
                    found[g, b] = outside[b] * totals[g]
            for b in span(start, stop):
                j, h, one = np.uint64(unit[b]), np.uint64(stratum[b]), np.uint64(1)
                e = np.uint64(stratum_ends[h])
                while e < np.uint64(stratum_ends[h + one]):  # as a range, too short to vectorise
                    g, inside = np.uint64(stratum_key[e]), by_stratum[e]
                    found[g, b] = outside[b] * (totals[g] - inside) + peers[b] * inside
                    e += one
                e = np.uint64(unit_ends[j])
                while e < np.uint64(unit_ends[j + one]):
                    g, inside = np.uint64(unit_key[e]), by_stratum[np.uint64(parents[e])]
                    rest = outside[b] * (totals[g] - inside) + peers[b] * (inside - by_unit[e])
                    found[g, b] = rest + own[b] * by_unit[e]
                    e += one
        first += stop - start


@in_parallel("out", 0, 1, allocates=False)
def delete_one_weights(
    first: int,
    last: int,
    deletions: Deletions,
    unit: Ints2,
    stratum: Ints2,
    base: Floats2,
    out: Floats3,
) -> None:
    """Weights of delete-one replicates for rows with the given unit and stratum. Task: (s, b)."""
    for task in range(first, last):
        s, b = divmod(task, out.shape[1])
        units, strata = unit[of_sample(unit, s)], stratum[of_sample(stratum, s)]
        weights, d = base[of_sample(base, s)], of_sample(deletions.unit, s)
        j, h = deletions.unit[d, b], deletions.stratum[d, b]
        own, peers, outside = deletions.own[d, b], deletions.peers[d, b], deletions.outside[d, b]
        for i in span(0, out.shape[2]):
            multiplier = peers if strata[i] == h else outside
            out[s, b, i] = weights[i] * (own if units[i] == j else multiplier)


@in_parallel("out", 1, 3, allocates=False)
def scale_totals(
    first: int,
    last: int,
    totals: Floats4,
    factors: Floats4,
    group: Ints1,
    cell: Ints1,
    out: Floats4,
) -> None:
    """Add up totals by (group, cell) pair, each times its cell's factors. Task: (s, b).

    `totals` is (F * Q, S, pairs, B) and `factors` (F, S, C, B); `out` must arrive as zeros.
    """
    n_columns, _, _, n_replicates = out.shape
    while first < last:
        s, start = divmod(first, n_replicates)
        stop = min(n_replicates, start + last - first)
        for pair in range(len(group)):
            for f in range(len(factors)):
                for q in range(n_columns):
                    _add_products(
                        factors[f, s, cell[pair], start:stop],
                        totals[f * n_columns + q, s, pair, start:stop],
                        out[q, s, group[pair], start:stop],
                    )
        first += stop - start


@fused
def _add_products(left: Floats, right: Floats, out: Floats) -> None:
    for i in range(len(out)):
        out[i] += left[i] * right[i]


@in_parallel("out", 0, 1)
def scale_weights(
    first: int,
    last: int,
    weights: Floats3,
    factors: Floats4,
    cell: Ints2,
    basis: Floats3,
    out: Floats3,
) -> None:
    """Weights times the sum over f of factors[f, s, cell, b] * basis[f, s, row]. Task: (s, b).

    A basis with no rows stands for ones.
    """
    by_cell = np.empty(factors.shape[2])
    for task in range(first, last):
        s, b = divmod(task, out.shape[1])
        t, v = of_sample(cell, s), min(s, basis.shape[1] - 1)
        for f in range(len(factors)):
            for c in span(0, len(by_cell)):
                by_cell[c] = factors[f, s, c, b]
            for i in span(0, out.shape[2]):
                term = weights[s, b, i] * by_cell[np.uint64(cell[t, i])]
                term = term * basis[f, v, i] if basis.shape[2] else term
                out[s, b, i] = term if f == 0 else out[s, b, i] + term
