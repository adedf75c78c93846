"""Sums along sorted rows, for measures of inequality and poverty."""

import numpy as np

from ._jit import (
    Floats2,
    Floats3,
    Floats4,
    Ints2,
    Kernel,
    in_parallel,
    span,
)
from ._rules import Weighed


@in_parallel("line", 0, 2)
def sums_up_to(first: int, last: int, rows: Weighed, line: Floats3, out: Floats4) -> None:
    """Of the rows with y <= line (S, G, B): the weight, the total of y and the last nonzero weight.

    `out` is (3, S, G, B). Task: (s, b).
    """
    for task in range(first, last):
        s, b = divmod(task, line.shape[2])
        for g in range(line.shape[1]):
            mass = amount = latest = 0.0
            for i in span(rows.bounds[s, g], rows.bounds[s, g + 1]):
                y, weight = rows.y[s, i], rows.weights[s, b, i]
                if not y <= line[s, g, b]:
                    break
                mass += weight
                amount += weight * y
                latest = weight if weight != 0.0 else latest
            out[0, s, g, b], out[1, s, g, b], out[2, s, g, b] = mass, amount, latest


@in_parallel("out", 0, 2)
def gini(first: int, last: int, rows: Weighed, unit: Floats2, out: Floats3) -> None:
    """Gini's coefficient (S, G, B); NaN unless the totals are positive. Task: (s, b).

    Weights times `unit` (S, G) should add to about 1, so that their products cannot overflow.
    """
    for task in range(first, last):
        s, b = divmod(task, out.shape[2])
        for g in range(out.shape[1]):
            start, stop = rows.bounds[s, g], rows.bounds[s, g + 1]
            middle = rows.y[s, (start + stop) // 2] if start < stop else 0.0
            mass = excess = ranked = 0.0  # y is taken from its middle, so equality gives exactly 0
            for i in span(start, stop):
                weight = rows.weights[s, b, i] * unit[s, g]
                amount = weight * (rows.y[s, i] - middle)
                ranked += amount * (2.0 * mass + weight)
                mass += weight
                excess += amount
            total = excess + middle * mass
            is_defined = mass > 0.0 and total > 0.0
            out[s, g, b] = (ranked / mass - excess) / total if is_defined else np.nan


@Kernel
def gini_distances(rows: Weighed, order: Ints2, out: Floats2) -> None:
    """Each row's weighted sum of |y_i - y_j| over its group, put at `order` (S, m) in (S, n)."""
    for s in range(len(out)):
        y, weights = rows.y[s], rows.weights[s, 0]
        for g in range(rows.bounds.shape[1] - 1):
            start, stop = rows.bounds[s, g], rows.bounds[s, g + 1]
            mass = distance = under = 0.0
            for i in range(start, stop):
                mass += weights[i]
                distance += weights[i] * (y[i] - y[start])
            for i in range(start, stop):
                out[s, order[s, i]] = distance
                under += weights[i]
                if i + 1 < stop:
                    distance += (2.0 * under - mass) * (y[i + 1] - y[i])
