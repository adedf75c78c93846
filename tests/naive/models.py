"""Generalised linear models on a dense model matrix, under one explicit vector of weights."""

import numpy as np
from scipy import special

MEANS = {"linear": lambda score: score, "logistic": special.expit, "poisson": np.exp}
SLOPES = {"linear": np.ones_like, "logistic": lambda mu: mu * (1 - mu), "poisson": lambda mu: mu}


def _information(family, x, w, mu):
    return x.T @ ((w * SLOPES[family](mu))[:, None] * x)


def fit(family, y, x, w, offset=0.0):
    beta = np.zeros(x.shape[1])
    for _ in range(2 if family == "linear" else 12):
        mu = MEANS[family](x @ beta + offset)
        beta = beta + np.linalg.solve(_information(family, x, w, mu), x.T @ (w * (y - mu)))
    return beta


def influence(family, y, x, w, offset=0.0):
    """(coefficients, rows)."""
    mu = MEANS[family](x @ fit(family, y, x, w, offset) + offset)
    return np.linalg.solve(_information(family, x, w, mu), x.T * (y - mu))
