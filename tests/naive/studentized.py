"""The studentised bootstrap on row weights, with every inner replicate computed in full."""

import numpy as np

from tests.naive import draws


def ratios(statistic, stratum, psu, weights, fraction, seed, n_replicates):
    """t* (K, outputs) of `statistic(weights)`. `fraction` is each row's."""
    strata = [np.flatnonzero(stratum == h) for h in np.unique(stratum)]
    strata = [rows for rows in strata if fraction[rows[0]] < 1]
    units = [np.unique(psu[rows], return_inverse=True)[1] for rows in strata]

    def value(counts):
        """A stratum's draws, however many, stand for its n PSUs."""
        moved = weights.copy()
        for rows, unit, m in zip(strata, units, counts, strict=True):
            moved[rows] *= 1 + np.sqrt(1 - fraction[rows]) * (m[unit] * len(m) / m.sum() - 1)
        return np.asarray(statistic(moved))

    found = []
    for replicate in range(n_replicates):
        key = draws.replicate_key(seed, replicate)
        counts = [
            draws.with_replacement(draws.word(key, 2 * h), n, n)
            for h, n in enumerate(len(set(unit)) for unit in units)
        ]
        centre, variance = value(counts), 0.0
        for h, m in enumerate(counts):
            for j in np.repeat(np.arange(len(m)), m):
                fewer = [*counts[:h], m - (np.arange(len(m)) == j), *counts[h + 1 :]]
                variance += (value(fewer) - centre) ** 2 * (len(m) - 1) / len(m)
        found.append((centre - statistic(weights)) / np.sqrt(variance))
    return np.array(found)
