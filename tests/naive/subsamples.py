"""Nonresponse and unequal second phases, a replicate at a time."""

import numpy as np


def by_classes(w, answered, classes):
    """`answered` is the response indicator, perhaps times a factor."""
    return w * answered * (np.bincount(classes, w) / np.bincount(classes, w * answered))[classes]


def propensity(w, answered, x):
    x = np.column_stack([np.ones(len(w)), x])
    beta = np.zeros(x.shape[1])
    for _ in range(30):
        p = 1 / (1 + np.exp(-x @ beta))
        beta += np.linalg.solve(x.T @ (x * (w * p * (1 - p))[:, None]), x.T @ (w * (answered - p)))
    return p


def by_propensity(w, answered, x):
    return w * answered / propensity(w, answered, x)


def deletions(strata, psu, fraction):
    """The multipliers and the coefficient of each replicate of the stratified jackknife."""
    for h in np.unique(strata):
        inside = strata == h
        n = len(np.unique(psu[inside]))
        for unit in np.unique(psu[inside]):
            multipliers = np.where(inside, (psu != unit) * n / (n - 1), 1.0)
            yield multipliers, (1 - fraction[inside][0]) * (n - 1) / n


def at_fixed_size(b, a, p, is_in, cells):
    b = b * is_in
    for cell in np.unique(cells):
        rows = (cells == cell) & (p < 1)
        b[rows] *= 1 + (1 - p[rows]) * (a[rows] @ p[rows] - b[rows].sum()) / (
            b[rows] @ (1 - p[rows])
        )
    return b


def two_phase_jackknife(estimate, first, fraction, p, is_in, cells=None):
    """`estimate(a, b)` takes both phases' multipliers. Without `cells` the second is Poisson."""
    ones, damping = np.ones(len(p)), np.ones(len(p))
    for cell in () if cells is None else np.unique(cells):
        rows = (cells == cell) & (p < 1)
        m, size = (rows & is_in).sum(), rows.sum()
        damping[rows] = np.sqrt((m - 1) * size / (m * (size - 1)))

    def deviation(a, b):
        if cells is not None:
            moved, unmoved = (at_fixed_size(each, a, p, is_in, cells) for each in (b, ones))
            b = damping * moved + (1 - damping) * unmoved
        b = b * is_in
        return estimate(a, b) - estimate(ones, is_in * 1.0)

    variance = sum(coefficient * deviation(a, a) ** 2 for a, coefficient in first)
    for j in np.flatnonzero(is_in & (p < 1)):
        coefficient = fraction[j] * (1 - p[j]) / damping[j] ** 2
        if cells is not None:
            total = (1 - p)[is_in & (cells == cells[j])]
            coefficient *= (1 - (1 - p[j]) / total.sum()) ** 2 / (
                1 - total @ total / total.sum() ** 2
            )
        variance += coefficient * deviation(ones, ones * (np.arange(len(p)) != j)) ** 2
    return variance
