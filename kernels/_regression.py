"""Linear, logistic and Poisson fits on a model matrix that holds no dense dummies."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._jit import (
    Flags3,
    Floats,
    Floats2,
    Floats3,
    Floats4,
    Ints1,
    Ints2,
    Kernel,
    Shorts3,
    fused,
    helper,
    in_parallel,
    of_sample,
    span,
)
from ._lanes import LANES, lanes_of, load, short_dot, store, total
from ._linalg import REDUNDANT, solve_symmetric
from ._logistic import (
    CHUNK,
    CONVERGED,
    DECREMENT,
    MAX_STEPS,
    NEG_LOG2_E,
    UNFINISHED,
    Workspace,
    add_cross_products,
    clear,
    logistic,
    newton_step,
    power_of_two,
)

Flags = NDArray[np.bool_]
LINEAR, LOGISTIC, POISSON = range(3)


class Matrix(NamedTuple):
    """The intercept, `n_dense` columns, and F coded terms that have at most one entry in a row.

    A later coded term has later coefficients.
    """

    values: Floats3  # (S, C, n): the dense columns, then those that only carry a coded term
    n_dense: int
    position: Shorts3  # (S, F, n) the coefficient of each entry, or -1 for none
    carrier: Ints1  # (F,) the column of `values` that holds a term's entries, or -1 for ones


class Problem(NamedTuple):
    """A fit in each of G domains, whose rows lie together."""

    family: int
    y: Floats2  # (S, n)
    offset: Floats2  # (S, n), or empty
    bounds: Ints2  # (S, G + 1) the rows of each domain
    aliased: Flags3  # (S, G, P) coefficients that are held at zero


@fused
def entry(x: Matrix, s: int, t: int, i: int) -> float:
    return 1.0 if x.carrier[t] < 0 else x.values[s, x.carrier[t], i]


@fused
def hold_at_zero(k: int, matrix: Floats, right: Floats) -> None:
    for j in range(len(right)):
        matrix[j, k] = matrix[k, j] = 0.0
    matrix[k, k], right[k] = 1.0, 0.0


@helper
def _scores(x: Matrix, offset: Floats, s: int, start: int, at: Floats, out: Floats) -> None:
    """The linear predictor of the rows from `start`."""
    n, stop = len(out), start + len(out)
    for i in range(0, n, LANES):
        score = lanes_of(at[0])
        if len(offset):
            score += load(offset, start + i, stop)
        for k in range(x.n_dense):
            score += at[k + 1] * load(x.values[s, k], start + i, stop)
        store(out, i, n, score)
    for t in range(len(x.carrier)):
        position = x.position[s, t, start:stop]
        for i in range(n):
            if position[i] >= 0:
                out[i] += at[position[i]] * entry(x, s, t, start + i)


@helper
def _add_coded(
    x: Matrix, s: int, start: int, residual: Floats, variance: Floats, work: Workspace
) -> None:
    """What the coded terms add to the gradient and the Hessian."""
    hessian, gradient = work.hessian, work.vectors[0]
    for t in range(len(x.carrier)):
        for i in range(start, start + len(residual)):
            k = x.position[s, t, i]
            if k < 0:
                continue
            value = entry(x, s, t, i)
            scaled = value * variance[i - start]
            gradient[k] += value * residual[i - start]
            hessian[0, k] += scaled
            for j in range(x.n_dense):
                hessian[j + 1, k] += scaled * x.values[s, j, i]
            for u in range(t + 1):
                if x.position[s, u, i] >= 0:
                    hessian[x.position[s, u, i], k] += scaled * entry(x, s, u, i)


@helper
def _derivatives(
    x: Matrix, problem: Problem, s: int, g: int, weights: Floats, at: Floats, work: Workspace
) -> None:
    """The log-likelihood's gradient and the upper triangle of its information."""
    clear(work)
    y, offset = problem.y[s], problem.offset[of_sample(problem.offset, s)]
    for start in range(problem.bounds[s, g], problem.bounds[s, g + 1], CHUNK):
        stop = min(start + CHUNK, problem.bounds[s, g + 1])
        n = stop - start
        residual, variance = work.columns[0, :n], work.columns[1, :n]
        _scores(x, offset, s, start, at, residual)
        for i in range(0, n, LANES):
            mean, slope = load(residual, i, n), lanes_of(1.0)
            if problem.family == LOGISTIC:
                mean = logistic(NEG_LOG2_E * mean)
                slope = mean - mean * mean
            elif problem.family == POISSON:
                top, bottom = power_of_two(-NEG_LOG2_E * mean)
                mean = slope = top / bottom
            weight = load(weights, start + i, stop)
            store(residual, i, n, weight * (load(y, start + i, stop) - mean))
            store(variance, i, n, weight * slope)
        add_cross_products(x.values[s, : x.n_dense], start, residual, variance, work)
        _add_coded(x, s, start, residual, variance, work)
    for k in range(len(at)):
        if problem.aliased[s, g, k]:
            hold_at_zero(k, work.hessian, work.vectors[0])


@fused
def _fit(
    x: Matrix, problem: Problem, s: int, g: int, weights: Floats, work: Workspace, out: Floats
) -> bool:
    start, stop = problem.bounds[s, g], problem.bounds[s, g + 1]
    if problem.family == POISSON:  # there the information grows with the counts
        tolerance = DECREMENT / 100 * abs(short_dot(weights[start:stop], problem.y[s, start:stop]))
    else:
        tolerance = DECREMENT * abs(total(weights[start:stop]))
    ascent = 0.0
    for _ in range(MAX_STEPS):
        _derivatives(x, problem, s, g, weights, out, work)
        if problem.family == LINEAR:
            return solve_symmetric(work.hessian, work.vectors[0], out) == len(out)
        status, ascent = newton_step(work, tolerance, ascent, out, solve_symmetric)
        if status != UNFINISHED:
            return status == CONVERGED
    return False


@in_parallel("out", 0, 3)
def coefficients(
    first: int,
    last: int,
    x: Matrix,
    problem: Problem,
    weights: Floats3,
    start: Floats3,
    out: Floats4,
) -> None:
    """Coefficients (S, P, G, B) under weights (S, B, n), from `start` (S, G, P). Task: (s, b).

    A linear fit gives their change from `start`. One that is separated, singular or does not
    converge gives NaN.
    """
    size = out.shape[1]
    work = Workspace(np.empty((size, size)), np.zeros((3, size)), np.empty((3, CHUNK)))
    point = np.empty(size)
    for task in range(first, last):
        s, b = divmod(task, out.shape[3])
        for g in range(out.shape[2]):
            for k in range(size):
                point[k] = start[s, g, k]
            converged = _fit(x, problem, s, g, weights[s, b], work, point)
            for k in range(size):
                out[s, k, g, b] = point[k] if converged else np.nan


@helper
def _sweep(matrix: Floats, least: Floats, out_aliased: Flags) -> None:
    size = len(matrix)
    for k in range(size):
        least[k] = REDUNDANT * abs(matrix[k, k])
    for k in range(size):
        pivot = matrix[k, k]
        out_aliased[k] = abs(pivot) <= least[k]
        if out_aliased[k]:
            continue
        matrix[k, k] = 1.0
        for j in span(0, size):
            matrix[k, j] /= pivot
        for i in range(size):
            multiple = matrix[i, k]
            if i != k and multiple != 0.0:
                matrix[i, k] = 0.0
                for j in span(0, size):
                    matrix[i, j] -= multiple * matrix[k, j]


@Kernel
def inverse_information(
    x: Matrix, problem: Problem, weights: Floats2, at: Floats3, out: Floats4, out_aliased: Flags3
) -> None:
    """The information under weights (S, n) at (S, G, P), swept in order: (S, G, P, P).

    A column that those before it explain is aliased, and holds its regression on them. The rows
    and columns of the others hold the inverse.
    """
    size = at.shape[2]
    work = Workspace(np.empty((size, size)), np.zeros((3, size)), np.empty((3, CHUNK)))
    for s in range(out.shape[0]):
        for g in range(out.shape[1]):
            _derivatives(x, problem, s, g, weights[s], at[s, g], work)
            for j in range(size):
                for k in range(j, size):
                    out[s, g, j, k] = out[s, g, k, j] = work.hessian[j, k]
            _sweep(out[s, g], work.vectors[1], out_aliased[s, g])


@Kernel
def predict(x: Matrix, group: Ints2, at: Floats3, out: Floats2) -> None:
    """Each row (S, n) times the coefficients (S, G, P) of its group; 0 outside them all."""
    for s in range(len(out)):
        groups = group[of_sample(group, s)]
        for i in range(out.shape[1]):
            out[s, i] = at[s, groups[i], 0] if groups[i] >= 0 else 0.0
        for k in range(x.n_dense):
            for i in range(out.shape[1]):
                if groups[i] >= 0:
                    out[s, i] += at[s, groups[i], k + 1] * x.values[s, k, i]
        for t in range(len(x.carrier)):
            for i in range(out.shape[1]):
                if groups[i] >= 0 and x.position[s, t, i] >= 0:
                    out[s, i] += at[s, groups[i], x.position[s, t, i]] * entry(x, s, t, i)
