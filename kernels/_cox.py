"""Cox's proportional hazards, with Efron's (1977) or Breslow's ties, weighted as by Binder (1992).

Rows are sorted by domain, stratum and falling time, so that a risk set's sums are running ones.
At a time with d events of mean weight v, each k below d has the risk set's total S and its mean m
of x, less k / d of the events' part under Efron's rule.
"""

import math
from typing import NamedTuple

import numpy as np

from ._jit import (
    Flags2,
    Flags3,
    Floats,
    Floats2,
    Floats3,
    Floats4,
    Ints2,
    helper,
    in_parallel,
    worker,
)
from ._lanes import LANES, load, short_dot, store
from ._linalg import solve_symmetric
from ._logistic import NEG_LOG2_E, power_of_two
from ._regression import hold_at_zero

MAX_STEPS = 40  # with the halved ones. A coefficient that runs off to infinity needs more.
CONVERGED = 1e-6  # a step this small leaves an error of about its square


class Problem(NamedTuple):
    x: Floats3  # (S, P, n), centred
    event: Flags2  # (S, n)
    n_tied: Ints2  # (S, n): d at the last row of a time that has events, and elsewhere 0
    starts: Flags2  # (S, n) the first row of each stratum
    bounds: Ints2  # (S, G + 1) the rows of each domain
    aliased: Flags3  # (S, G, 1 + P) held at zero; the first is an intercept that Cox has not
    is_efron: bool


class _Work(NamedTuple):
    """For a domain's n rows, and at most n pairs of a time and a k."""

    risk: Floats  # (n,) r = exp(x'b)
    hazard: Floats  # (n,) the sum of c * v / S over the times at which the row is at risk
    means: Floats  # (P, n) each pair's m
    pairs: Floats  # (4, n) its v, S, k / d, and the last row of its time
    sums: Floats  # (3, P) of w * r * x at risk and among a time's events; the gradient
    scaled: Floats  # (n,)
    information: Floats  # (P, P), upper triangle


@worker
def _workspace(size: int, n: int) -> _Work:
    rows, square = np.empty((3, n)), np.empty((size, size))
    return _Work(
        rows[0],
        rows[1],
        np.empty((size, n)),
        np.empty((4, n)),
        np.empty((3, size)),
        rows[2],
        square,
    )


@helper
def _risk_sets(problem: Problem, s: int, g: int, weights: Floats, work: _Work) -> int:
    """Fills in the pairs. Returns their number, or -1 if some S is not positive."""
    x, start, pairs, sums = problem.x[s], problem.bounds[s, g], work.pairs, work.sums
    total = tied = event_weight = 0.0
    sums.fill(0.0)
    count = 0
    for i in range(start, problem.bounds[s, g + 1]):
        if problem.starts[s, i]:
            total = 0.0
            for j in range(len(x)):
                sums[0, j] = 0.0
        mass = weights[i] * work.risk[i - start]
        total += mass
        for j in range(len(x)):
            sums[0, j] += mass * x[j, i]
        if problem.event[s, i]:
            tied, event_weight = tied + mass, event_weight + weights[i]
            for j in range(len(x)):
                sums[1, j] += mass * x[j, i]
        d = problem.n_tied[s, i]
        if d == 0:
            continue
        for k in range(d if event_weight else 0):
            share = k / d if problem.is_efron else 0.0
            left = total - share * tied
            if not left > 0:
                return -1
            pairs[0, count], pairs[1, count] = event_weight / d, left
            pairs[2, count], pairs[3, count] = share, i
            inverse = 1 / left
            for j in range(len(x)):
                work.means[j, count] = (sums[0, j] - share * sums[1, j]) * inverse
            count += 1
        tied = event_weight = 0.0
        for j in range(len(x)):
            sums[1, j] = 0.0
    return count


@helper
def _accumulate(
    problem: Problem, s: int, g: int, pairs: Floats, terms: Floats, out: Floats
) -> None:
    """For each row, the sum of c * terms * v / S over the pairs at whose time it is at risk."""
    start, k, running, own = problem.bounds[s, g], len(terms) - 1, 0.0, 0.0
    for i in range(problem.bounds[s, g + 1] - 1, start - 1, -1):
        own = 0.0 if problem.n_tied[s, i] else own
        while k >= 0 and pairs[3, k] == i:
            term = terms[k] * pairs[0, k] / pairs[1, k]
            running, own, k = running + term, own + pairs[2, k] * term, k - 1
        out[i - start] = running - own if problem.event[s, i] else running
        running = 0.0 if problem.starts[s, i] else running


@helper
def _derivatives(problem: Problem, s: int, g: int, weights: Floats, at: Floats, work: _Work) -> int:
    """The gradient and the information. Returns the number of pairs, which a fit needs."""
    start, stop = problem.bounds[s, g], problem.bounds[s, g + 1]
    x, n, scaled = problem.x[s], stop - start, work.scaled
    for i in range(0, n, LANES):
        score = at[0] * load(x[0], start + i, stop)
        for j in range(1, len(x)):
            score += at[j] * load(x[j], start + i, stop)
        top, bottom = power_of_two(-NEG_LOG2_E * score)
        store(work.risk, i, n, top / bottom)
    count = _risk_sets(problem, s, g, weights, work)
    if count <= 0:
        return 0
    scaled.fill(1.0)
    _accumulate(problem, s, g, work.pairs, scaled[:count], work.hazard)
    for i in range(n):
        scaled[i] = weights[start + i] * (
            problem.event[s, start + i] - work.risk[i] * work.hazard[i]
        )
    for j in range(len(x)):
        work.sums[2, j] = short_dot(scaled, x[j, start:stop])
    for j in range(len(x)):
        column, own = x[j, start:stop], weights[start:stop]
        for i in range(n):
            scaled[i] = own[i] * work.risk[i] * work.hazard[i] * column[i]
        for other in range(j, len(x)):
            work.information[j, other] = short_dot(scaled, x[other, start:stop])
        whole = work.information[j, j]
        for k in range(count):
            scaled[k] = work.pairs[0, k] * work.means[j, k]
        for other in range(j, len(x)):
            work.information[j, other] -= short_dot(scaled, work.means[other, :count])
        if not abs(work.information[j, j]) > 1e-11 * abs(whole):  # constant in every risk set
            work.information[j, j] = 0.0
    for j in range(len(x)):
        if problem.aliased[s, g, j + 1]:
            hold_at_zero(j, work.information, work.sums[2])
    return count


@helper
def _move(at: Floats, length: float, step: Floats) -> float:
    largest = 0.0
    for j in range(len(at)):
        at[j], largest = at[j] + length * step[j], max(largest, abs(step[j]))
    return largest


@helper
def _are_equal(left: Floats, right: Floats) -> bool:
    i = 0
    while i < len(left) and left[i] == right[i]:
        i += 1
    return i == len(left)


@worker
def _fit(problem: Problem, s: int, g: int, weights: Floats, at: Floats, work: _Work) -> bool:
    """Newton's steps, halved while the slope along one is steeper at its end than at its start."""
    step, gradient, slope, length = np.zeros(len(at)), work.sums[2], np.inf, 1.0
    for _ in range(MAX_STEPS):
        is_defined = _derivatives(problem, s, g, weights, at, work) > 0
        if not (is_defined and short_dot(gradient, step) > -slope / 2):
            if slope == np.inf:
                return False
            length /= 2
            _move(at, -length, step)
            continue
        before = gradient.copy()
        if solve_symmetric(work.information, gradient, step) < len(at):
            return False
        largest = _move(at, 1.0, step)
        slope, length = short_dot(before, step), 1.0
        if largest < CONVERGED:
            return True
    return False


@in_parallel("out", 0, 3)
def cox_coefficients(
    first: int, last: int, problem: Problem, weights: Floats3, start: Floats3, out: Floats4
) -> None:
    """`out` (S, 1 + P, G, B) under weights (S, B, n), from `start` (S, G, 1 + P). Task: (s, b).

    A jackknife of two phases repeats one set of weights for most rows outside the second.
    """
    size = problem.x.shape[1]
    work, at, repeated = _workspace(size, weights.shape[2]), np.empty(size), -1
    for task in range(first, last):
        s, b = divmod(task, out.shape[3])
        for other in (repeated, task - 1):
            is_done = other >= max(first, task - b)
            if is_done and _are_equal(weights[s, b], weights[s, b - task + other]):
                repeated = other
                for g in range(out.shape[2]):
                    for j in range(size + 1):
                        out[s, j, g, b] = out[s, j, g, b - task + other]
                break
        else:
            for g in range(out.shape[2]):
                for j in range(size):
                    at[j] = start[s, g, j + 1]
                is_fit = _fit(problem, s, g, weights[s, b], at, work)
                for j in range(size + 1):
                    out[s, j, g, b] = (at[j - 1] if j else 0.0) if is_fit else math.nan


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
    work = _workspace(out.shape[1], weights.shape[1])
    for s in range(first, last):
        for g in range(at.shape[1]):
            count = _derivatives(problem, s, g, weights[s], at[s, g, 1:], work)
            start, stop = problem.bounds[s, g], problem.bounds[s, g + 1]
            for j in range(out.shape[1] if count else 0):
                for other in range(j, out.shape[1]):
                    out_information[s, g, j, other] = work.information[j, other]
                    out_information[s, g, other, j] = work.information[j, other]
                _accumulate(problem, s, g, work.pairs, work.means[j, :count], work.scaled)
                k, mean = count - 1, 0.0
                for i in range(stop - 1, start - 1, -1):
                    mean = 0.0 if problem.n_tied[s, i] else mean
                    while k >= 0 and work.pairs[3, k] == i:
                        mean, k = mean + work.means[j, k] / problem.n_tied[s, i], k - 1
                    x, r = problem.x[s, j, i], i - start
                    expected = work.risk[r] * (x * work.hazard[r] - work.scaled[r])
                    out[s, j, i] = problem.event[s, i] * (x - mean) - expected
