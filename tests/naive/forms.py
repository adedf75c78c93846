"""Variances of a total that are quadratic forms in one stratum's weighted values z."""

from itertools import combinations

import numpy as np


def horvitz_thompson(z, joint):
    p = joint.diagonal()
    return z @ (1 - np.outer(p, p) / joint) @ z


def yates_grundy(z, joint):
    return sum(
        (joint[j, j] * joint[k, k] / joint[j, k] - 1) * (z[j] - z[k]) ** 2
        for j, k in combinations(range(len(z)), 2)
    )


def successive_differences(z, p, circular=False):
    z, p = z[p < 1], p[p < 1]
    terms = (1 - (p + np.roll(p, -1)) / 2) * (z - np.roll(z, -1)) ** 2 / 2
    return terms.sum() if circular else terms[:-1].sum() * len(z) / (len(z) - 1)


def sampford(p):
    """Every sample as a row of 0 and 1, its probability, and the joint probabilities."""
    chosen = list(combinations(range(len(p)), round(p.sum())))
    samples = np.array([np.isin(range(len(p)), each) for each in chosen])
    mass = samples @ (1 - p) * np.where(samples, p / (1 - p), 1).prod(axis=1)
    mass /= mass.sum()
    return samples, mass, samples.T * mass @ samples
