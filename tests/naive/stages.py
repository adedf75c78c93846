"""The variance of a multistage total as a matrix: v = z' S z, for weighted values z."""

import numpy as np


def group_form(p, sampling, form="deville"):
    """Of one stratum's units, whose probabilities are p."""
    c = 1 - np.asarray(p, float)
    n = np.count_nonzero(c)
    if sampling == "poisson":
        return np.diag(c)
    if n < 2:
        return np.zeros((len(c), len(c)))
    q = c / c.sum()
    centred = np.eye(len(c)) - ((c > 0) / n if form == "brewer" else q)
    factor = 1 / (1 - q @ q) if form == "deville" else n / (n - 1)
    return factor * centred.T @ np.diag(c) @ centred


def total_form(strata, stages, form="deville", lonely_as_poisson=False):
    """`stages` lists each one's labels, probabilities and sampling; the first two by row."""
    matrix = np.zeros((len(strata), len(strata)))

    def add(rows, depth, reach):
        if depth == len(stages):
            return
        labels, p, sampling = stages[depth]
        _, first, unit = np.unique(labels[rows], return_index=True, return_inverse=True)
        p = p[rows][first]
        if lonely_as_poisson and np.count_nonzero(p < 1) == 1:
            sampling = "poisson"
        matrix[np.ix_(rows, rows)] += reach * group_form(p, sampling, form)[np.ix_(unit, unit)]
        for j in range(len(p)):
            add(rows[unit == j], depth + 1, reach * p[j])

    for stratum in np.unique(strata):
        add(np.flatnonzero(strata == stratum), 0, 1.0)
    return matrix
