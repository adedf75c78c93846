"""Cox's proportional hazards, with Efron's (1977) or Breslow's ties, weighted as by Binder (1992).

Rows are sorted by domain, stratum and falling time, so that a risk set's sums are running ones.
At a time with d events of mean weight v, each k below d has the risk set's total S and its mean m
of x, less k / d of the events' part under Efron's rule. Each lane fits one replicate.
"""

from typing import Any, NamedTuple

import numpy as np

from ._jit import (
    Flags2,
    Flags3,
    Floats,
    Floats2,
    Floats3,
    Floats4,
    Ints,
    Ints2,
    fused,
    helper,
    in_parallel,
    span,
    worker,
)
from ._lanes import LANES, choose, lanes_of, load_whole, short_dot, store
from ._linalg import solve_symmetric
from ._logistic import NEG_LOG2_E, power_of_two
from ._regression import hold_at_zero

MAX_STEPS = 40  # with the halved ones. A coefficient that runs off to infinity needs more.
CONVERGED = 1e-5  # a step this small leaves an error of about its square


class Problem(NamedTuple):
    x: Floats3  # (S, P, n), centred
    event: Flags2  # (S, n)
    n_tied: Ints2  # (S, n): d at the last row of a time that has events, and elsewhere 0
    starts: Flags2  # (S, n) the first row of each stratum
    bounds: Ints2  # (S, G + 1) the rows of each domain
    aliased: Flags3  # (S, G, 1 + P) held at zero; the first is an intercept that Cox has not
    is_efron: bool


class _Work(NamedTuple):
    """For n rows, and at most n pairs of a time and a k. The last axis of each is the lanes."""

    weights: Floats  # (n,)
    risk: Floats  # (n,) r = exp(x'b)
    rate: Floats  # (n,) each pair's v / S
    at: Floats  # (P,) b
    sums: Floats  # (3, P) of w * r * x at risk, and among a time's events; m
    gradient: Floats  # (P,)
    information: Floats  # (P, P), upper triangle
    lost: Floats  # (P, P) the part of it that is subtracted: the sum of v * m * m'


@worker
def _workspace(size: int, n: int) -> _Work:
    """On cache lines: a sum that straddles two is slow to read back."""
    flat = np.zeros((3 * n + 5 * size + 2 * size * size + 1) * LANES)
    skip = -np.int64(flat.ctypes.data) % 64 // 8
    rows = flat[skip : skip + len(flat) - LANES].reshape((-1, LANES))
    vectors = rows[3 * n : 3 * n + 5 * size].reshape((5, size, LANES))
    squares = rows[3 * n + 5 * size :].reshape((2, size, size, LANES))
    by_row = rows[:n], rows[n : 2 * n], rows[2 * n : 3 * n]
    return _Work(*by_row, vectors[0], vectors[1:4], vectors[4], squares[0], squares[1])


@fused
def _get(array: Floats, k: Any) -> Any:
    return load_whole(array[np.uint64(k)], 0)


@fused
def _put(array: Floats, k: Any, lanes: Any) -> None:
    store(array[np.uint64(k)], 0, LANES, lanes)


@fused
def _add(array: Floats, k: Any, lanes: Any) -> None:
    _put(array, k, _get(array, k) + lanes)


@helper
def _forward(problem: Problem, s: int, g: int, work: _Work, out_means: Floats) -> int:
    """Risks, rates and the gradient, which is NaN if some S is not positive. Returns the pairs.

    Unless it is empty, `out_means` (P, n) takes each pair's m in the first lane.
    """
    x, at_risk, ending, means = problem.x[s], work.sums[0], work.sums[1], work.sums[2]
    event, starts, n_tied = problem.event[s], problem.starts[s], problem.n_tied[s]
    total = tied = event_weight = lanes_of(0.0)
    count = 0
    for i in span(problem.bounds[s, g], problem.bounds[s, g + 1]):
        if starts[i]:
            total = lanes_of(0.0)
            work.sums.fill(0.0)
        score = lanes_of(0.0)
        for j in span(0, len(x)):
            score += _get(work.at, j) * x[j, i]
        top, bottom = power_of_two(-NEG_LOG2_E * score)
        _put(work.risk, i, top / bottom)
        weight = _get(work.weights, i)
        mass = weight * _get(work.risk, i)
        total += mass
        for j in span(0, len(x)):
            _add(at_risk, j, mass * x[j, i])
        if event[i]:
            tied, event_weight = tied + mass, event_weight + weight
            for j in span(0, len(x)):
                _add(ending, j, mass * x[j, i])
                _add(work.gradient, j, weight * x[j, i])
        d = n_tied[i]
        for k in range(d):
            share, v = k / d if problem.is_efron else 0.0, event_weight * (1 / d)
            left = total - share * tied
            inverse = choose(left <= 0.0, choose(v, np.nan, 0.0), 1.0 / left)
            _put(work.rate, count, v * inverse)
            for j in span(0, len(x)):
                _put(means, j, (_get(at_risk, j) - share * _get(ending, j)) * inverse)
                weighted = v * _get(means, j)
                _add(work.gradient, j, -1.0 * weighted)
                for other in span(0, np.int64(j) + 1):
                    _add(work.lost[other], j, weighted * _get(means, other))
            for j in range(len(out_means)):
                out_means[j, count] = means[j, 0]
            count += 1
        if d:
            tied = event_weight = lanes_of(0.0)
            for j in span(0, len(x)):
                _put(ending, j, tied)
    return count


@helper
def _derivatives(problem: Problem, s: int, g: int, work: _Work, out_means: Floats) -> int:
    """Goes back over the rows, each of which has the hazard of the times at which it is at risk."""
    work.gradient.fill(0.0)
    work.information.fill(0.0)
    work.lost.fill(0.0)
    count = pair = _forward(problem, s, g, work, out_means)
    event, starts, n_tied = problem.event[s], problem.starts[s], problem.n_tied[s]
    x, hazard, own = problem.x[s], lanes_of(0.0), lanes_of(0.0)
    for row in range(problem.bounds[s, g + 1] - 1, problem.bounds[s, g] - 1, -1):
        i = np.uint64(row)
        d = n_tied[i]
        if d:
            own, pair = lanes_of(0.0), pair - d
        for k in range(d):
            hazard += _get(work.rate, pair + k)
            own += _get(work.rate, pair + k) * (k / d if problem.is_efron else 0.0)
        mass = _get(work.weights, i) * _get(work.risk, i)
        mass = mass * (hazard - own * np.float64(event[i]))
        for j in span(0, len(x)):
            weighted = mass * x[j, i]
            for other in span(0, np.int64(j) + 1):
                _add(work.information[other], j, weighted * x[other, i])
        if starts[i]:
            hazard = lanes_of(0.0)
    return count


@helper
def _equations(work: _Work, lane: int, aliased: Any, out: Floats, out_gradient: Floats) -> None:
    for j in range(len(out)):
        out_gradient[j] = work.gradient[j, lane]
        for other in range(j, len(out)):
            out[j, other] = work.information[j, other, lane] - work.lost[j, other, lane]
            out[other, j] = out[j, other]
        if abs(out[j, j]) <= 1e-11 * abs(work.information[j, j, lane]):
            out[j, j] = 0.0  # x is constant in every risk set
    for j in range(len(out)):
        if aliased[j + 1]:
            hold_at_zero(j, out, out_gradient)


@worker
def _fit(problem: Problem, s: int, g: int, n_lanes: int, work: _Work) -> None:
    """Newton's steps, halved while the slope along one is steeper at its end than at its start.

    A lane that fails ends with NaN.
    """
    size, at = len(work.at), work.at
    steps, information, vectors = (
        np.zeros((LANES, size)),
        np.empty((size, size)),
        np.empty((2, size)),
    )
    slope, length = np.full(LANES, np.inf), np.ones(LANES)  # a length of 0 marks a lane as done
    gradient, before, n_open = vectors[0], vectors[1], n_lanes
    for attempt in range(MAX_STEPS):
        _derivatives(problem, s, g, work, information[:0])
        for lane in range(n_lanes):
            if length[lane] == 0:
                continue
            _equations(work, lane, problem.aliased[s, g], information, gradient)
            step, largest, is_lost = steps[lane], 0.0, attempt == 0
            if short_dot(gradient, step) > -slope[lane] / 2:
                for j in range(size):
                    before[j] = gradient[j]
                is_lost = solve_symmetric(information, gradient, step) < size
                move, slope[lane], length[lane] = 1.0, short_dot(before, step), 1.0
            else:
                length[lane] /= 2
                move = -length[lane]
            for j in range(size):
                at[j, lane], largest = at[j, lane] + move * step[j], max(largest, abs(step[j]))
            has_converged = largest < CONVERGED and not is_lost
            if has_converged or is_lost or attempt == MAX_STEPS - 1:
                length[lane], n_open = 0.0, n_open - 1
                for j in range(0 if has_converged else size):
                    at[j, lane] = np.nan
        if n_open == 0:
            break


@helper
def _are_equal(left: Floats, right: Floats) -> bool:
    n_unequal = 0
    for i in span(0, len(left)):
        n_unequal += left[i] != right[i]
    return n_unequal == 0


@helper
def _distinct(weights: Floats, first: int, last: int, out_like: Ints, out: Ints) -> int:
    """A jackknife of two phases repeats one set of weights for most rows outside the second."""
    count, repeated = 0, first
    for b in range(first, last):
        out_like[b] = b
        for other in (repeated, b - 1):
            if first <= other < b and _are_equal(weights[b], weights[other]):
                out_like[b] = repeated = out_like[other]
                break
        if out_like[b] == b:
            out[count], count = b, count + 1
    return count


@in_parallel("out", 0, 3)
def cox_coefficients(
    first: int, last: int, problem: Problem, weights: Floats3, start: Floats3, out: Floats4
) -> None:
    """`out` (S, 1 + P, G, B) under weights (S, B, n), from `start` (S, G, 1 + P). Task: (s, b)."""
    size, n_replicates = problem.x.shape[1], out.shape[3]
    work, positions = _workspace(size, weights.shape[2]), np.empty((2, n_replicates), np.int64)
    like, distinct = positions[0], positions[1]
    for s in range(first // n_replicates, (last - 1) // n_replicates + 1):
        low, high = max(first - s * n_replicates, 0), min(last - s * n_replicates, n_replicates)
        count = _distinct(weights[s], low, high, like, distinct)
        for begin in range(0, count, LANES):
            some = distinct[begin : min(begin + LANES, count)]
            for lane in range(len(some)):
                own = weights[s, some[lane]]
                for i in span(0, len(own)):
                    work.weights[i, lane] = own[i]
            for g in range(out.shape[2]):
                for j in range(size):
                    _put(work.at, j, lanes_of(start[s, g, j + 1]))
                _fit(problem, s, g, len(some), work)
                for lane in range(len(some)):
                    out[s, 0, g, some[lane]] = 0.0 * work.at[0, lane]
                    for j in range(size):
                        out[s, j + 1, g, some[lane]] = work.at[j, lane]
        for j in range(size + 1):
            for g in range(out.shape[2]):
                for b in range(low, high):
                    out[s, j, g, b] = out[s, j, g, like[b]]


@in_parallel("out", 0)
def cox_scores(
    first: int,
    last: int,
    problem: Problem,
    weights: Floats2,
    at: Floats3,
    out: Floats3,
    out_information: Floats4,
) -> None:
    """Each row's score (S, P, n) and the information (S, G, P, P), at `at` (S, G, 1 + P)."""
    size, n = out.shape[1:]
    work, means, gradient = _workspace(size, n), np.empty((size, n)), np.empty(size)
    for s in range(first, last):
        for i in range(n):
            work.weights[i, 0] = weights[s, i]
        for g in range(at.shape[1]):
            for j in range(size):
                work.at[j, 0] = at[s, g, j + 1]
            count = _derivatives(problem, s, g, work, means)
            _equations(work, 0, problem.aliased[s, g], out_information[s, g], gradient)
            for j in range(size):
                # Over the pairs at risk, the sums of v / S and of m * v / S; and an event's part.
                pair, hazard, moment, own, own_moment, mean = count, 0.0, 0.0, 0.0, 0.0, 0.0
                for i in range(problem.bounds[s, g + 1] - 1, problem.bounds[s, g] - 1, -1):
                    d, x = problem.n_tied[s, i], problem.x[s, j, i]
                    if d:
                        pair, own, own_moment, mean = pair - d, 0.0, 0.0, 0.0
                    for k in range(d):
                        rate, m = work.rate[pair + k, 0], means[j, pair + k]
                        share = k / d if problem.is_efron else 0.0
                        hazard, moment, mean = hazard + rate, moment + rate * m, mean + m / d
                        own, own_moment = own + share * rate, own_moment + share * rate * m
                    out[s, j, i] = -work.risk[i, 0] * (x * hazard - moment)
                    if problem.event[s, i]:
                        out[s, j, i] += x - mean + work.risk[i, 0] * (x * own - own_moment)
                    if problem.starts[s, i]:
                        hazard = moment = 0.0
