"""Model-calibrated distribution functions and quantiles in two phases (Wu and Luan 2003).

For each threshold t: fit g = P(y <= t | x) in the second phase, tilt the second-phase weights until
their mean of g is the first phase's, and read the result off the tilted weights.
"""

from typing import NamedTuple

import numpy as np

from ._jit import (
    Floats,
    Floats2,
    Floats3,
    Floats4,
    Ints,
    Ints2,
    Ints3,
    fused,
    helper,
    in_parallel,
    of_sample,
    reduction,
    span,
)
from ._lanes import LANES, add_up, lanes_of, load, short_dot, store, total
from ._likelihood import likelihood_weights
from ._logistic import CHUNK, Workspace
from ._models import (
    LOGISTIC,
    NO_ROOT,
    UNDEFINED,
    Present,
    Scratch,
    fit_normal,
    fit_probabilities,
)
from ._quantiles import REACHED, first_reaching

SHARE, QUANTILE, LINEAR_TOTAL = range(3)  # what is read off; the last tilts linearly instead
LARGEST = float(np.finfo(np.float64).max)


class Rows(NamedTuple):
    """A first phase of n1 rows, whose first n are the second phase."""

    y: Floats2  # (S, n) sorted, with missing values last as infinity
    order: Ints2  # (S, n) the row of each sorted y
    group: Ints2  # (S, n1) the domain of each row, or -1
    x: Floats3  # (S, P, n1); for a normal model, the last column is the variance's multiplier
    shift_cell: Ints2  # (S, n1) the cell whose shift moves a row's x


class Request(NamedTuple):
    model: int
    reading: int
    fit_at: Floats2  # (S, T) thresholds, or the probabilities of quantiles
    read_at: Floats3  # (S, T, G) where each domain's share is read
    start: Floats3  # (S, T, P + 1) logistic coefficients to start from
    # The full sample's fit serves a replicate that only rescales its second-phase weights.
    full_weights: Floats2  # (S, n); empty for the full sample itself
    full_g: Floats3  # (S, T, n1); the first is NaN where the fit was not sound


@helper
def _arrange(rows: Rows, s: int, second: Floats, first: Floats, shift: Floats, out: Present) -> int:
    """Put the second-phase rows that have weight first. Returns how many; 0 if any is negative."""
    y, order = rows.y[of_sample(rows.y, s)], rows.order[of_sample(rows.y, s)]
    x, n, n_second, is_valid = rows.x[of_sample(rows.x, s)], 0, len(second), True
    for k in range(n_second):
        weight = second[np.uint64(order[k])]
        place = np.uint64(n if weight != 0.0 else n_second - 1 - (k - n))
        out.row[place], out.y[place], out.second[place] = order[k], y[k], weight
        n, is_valid = n + (weight != 0.0), is_valid & (weight >= 0.0)
    _in_order(first, out.row, out.first)
    for p in range(len(x)):
        _in_order(x[p], out.row, out.x[p])
    for p in range(shift.shape[1]):
        for i in span(n_second, len(first)):
            out.x[p, i] += shift[np.uint64(rows.shift_cell[of_sample(rows.shift_cell, s), i]), p]
    return n if is_valid else 0


@helper
def _is_rescaled(weights: Floats, full: Floats) -> bool:
    if len(full) == 0 or not weights[0] > 0.0:
        return False
    for i in span(0, len(full)):
        if not abs(weights[i] * full[0] - full[i] * weights[0]) <= 1e-13 * full[i] * weights[0]:
            return False
    return True


@fused
def _in_order(values: Floats, row: Ints, out: Floats) -> None:
    for k in span(0, len(row)):
        out[k] = values[np.uint64(row[k])]
    for i in range(len(row), len(values), LANES):
        store(out, i, len(values), load(values, i, len(values)))


@reduction
def _tilt_linearly(weights: Floats, g: Floats, target: float, out: Floats) -> None:
    """Weights proportional to 1 + multiple * g, whose total of g is `target`."""
    current = squares = 0.0
    for i in range(len(weights)):
        current += weights[i] * g[i]
        squares += weights[i] * g[i] * g[i]
    multiple = (target - current) / squares if squares > 0.0 else 0.0
    for i in range(len(weights)):
        out[i] = weights[i] * (1.0 + multiple * g[i])


@fused
def _count_up_to(y: Floats, threshold: float) -> int:
    count = 0
    for i in range(len(y)):
        count += y[i] <= threshold
    return count


@helper
def _read_whole(y: Floats, tilted: Floats, reading: int, at: float) -> float:
    if reading == QUANTILE:
        return first_reaching(y, tilted, at * total(tilted) * REACHED)
    below = mass = lanes_of(0.0)
    for i in range(0, len(y), LANES):
        weight = load(tilted, i, len(y))
        below, mass = below + weight * (load(y, i, len(y)) <= at), mass + weight
    return add_up(below) if reading == LINEAR_TOTAL else add_up(below) / add_up(mass)


@helper
def _read_domains(
    present: Present,
    group: Ints,
    tilted: Floats,
    reading: int,
    at: Floats,
    sums: Floats,
    out: Floats,
) -> None:
    for g in range(len(out)):
        sums[0, g], sums[1, g], out[g] = 0.0, 0.0, np.nan
    for i in range(len(tilted)):
        if group[present.row[i]] >= 0:
            sums[0, group[present.row[i]]] += tilted[i]
    for i in range(len(tilted)):
        g = group[present.row[i]]
        if g >= 0 and reading == QUANTILE:
            sums[1, g] += tilted[i]
            if np.isnan(out[g]) and sums[1, g] >= at[g] * sums[0, g] * REACHED:
                out[g] = present.y[i]
        elif g >= 0 and present.y[i] <= at[g]:
            sums[1, g] += tilted[i]
    if reading != QUANTILE:
        for g in range(len(out)):
            out[g] = sums[1, g] if reading == LINEAR_TOTAL else sums[1, g] / sums[0, g]


@helper  # not pasted: in the kernel itself, counting references to its slices costs 60%
def _solve_replicate(
    rows: Rows,
    request: Request,
    s: int,
    n: int,
    is_rescaled: bool,
    scratch: Scratch,
    out: Floats,
    out_status: Ints,
    out_points: Floats,
    out_detail: Floats,
) -> None:
    """Every threshold of the replicate that has been arranged: `out` is (T, G)."""
    present, reading = scratch.present, request.reading
    y = present.y[: _count_up_to(present.y[:n], LARGEST)]
    second, first, g, tilted = present.second[:n], present.first, scratch.g, scratch.tilted[:n]
    usable = len(y) > 0
    if usable and request.model != LOGISTIC:
        usable = fit_normal(scratch, len(y), request.model)
    first_mass, known_mass = total(first), total(second[: len(y)])

    for t in range(len(out)):
        threshold, at = request.fit_at[s, t], request.read_at[s, t]
        if usable and reading == QUANTILE:
            threshold = first_reaching(y, second, threshold * known_mass * REACHED)
        out_status[t], g_total = UNDEFINED, np.nan
        if is_rescaled and not np.isnan(request.full_g[s, t, 0]):
            _in_order(request.full_g[s, t], present.row, g)
            out_status[t], g_total = 0, short_dot(first, g)
        elif usable and not np.isnan(threshold):
            out_status[t], g_total = fit_probabilities(
                scratch, y, request.model, threshold, request.start[s, t], g
            )
        if out_status[t] == UNDEFINED:
            continue

        if reading == LINEAR_TOTAL:
            _tilt_linearly(second, g, g_total, tilted)
        elif not likelihood_weights(second, g, g_total / first_mass, tilted):
            out_status[t] |= NO_ROOT

        if rows.group.shape[1] == 0:
            out[t, 0] = _read_whole(y, tilted[: len(y)], reading, at[0])
        else:
            group = rows.group[of_sample(rows.group, s)]
            _read_domains(present, group, tilted, reading, at, scratch.sums, out[t])
        if out_detail.shape[3]:
            for k in range(len(scratch.point)):
                out_points[s, t, k] = scratch.point[k] if out_status[t] == 0 else 0.0
            for i in range(len(g)):
                row = present.row[i] if i < len(present.row) else i
                out_detail[0, s, t, row] = g[i]
                out_detail[1, s, t, row] = tilted[i] if i < n else 0.0


@in_parallel("out", 0, 3)
def model_distribution(
    first: int,
    last: int,
    rows: Rows,
    request: Request,
    second_weights: Floats3,
    first_weights: Floats3,
    shift: Floats4,
    out: Floats4,
    out_status: Ints3,
    out_points: Floats3,
    out_detail: Floats4,
) -> None:
    """Estimates (S, T, G, B) and status bits (S, T, B) under weights (S, B, n) and (S, B, n1).

    `shift` (S, B, C, P) may have no cells. `out` must arrive as NaN. If they are not empty,
    `out_points` (S, T, P + 1) receives the coefficients and `out_detail` (2, S, T, n1) each row's g
    and tilted weight; ask for those only with B = 1. Task: (s, b).
    """
    n_x, capacity, size = rows.x.shape[1], rows.x.shape[2], request.start.shape[2]
    by_row = np.empty((8, capacity))
    present = Present(
        np.empty(rows.y.shape[1], np.int64),
        np.empty((n_x, capacity)),
        by_row[0],
        by_row[1],
        by_row[2],
    )
    work = Workspace(np.empty((size, size)), np.zeros((3, size)), np.empty((3, CHUNK)))
    point, sums = np.zeros(size), np.empty((2, out.shape[2]))
    scratch = Scratch(
        present, work, point, by_row[3], by_row[4], by_row[5], by_row[6], by_row[7], sums
    )
    for task in range(first, last):
        s, b = divmod(task, out.shape[3])
        n = _arrange(rows, s, second_weights[s, b], first_weights[s, b], shift[s, b], present)
        values, status = out[s, :, :, b], out_status[s, :, b]
        is_rescaled = shift.shape[2] == 0 and _is_rescaled(
            second_weights[s, b], request.full_weights[s]
        )
        _solve_replicate(
            rows, request, s, n, is_rescaled, scratch, values, status, out_points, out_detail
        )
