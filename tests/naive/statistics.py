"""A statistic's outputs under one vector of weights, from its type's name and its arguments."""

import numpy as np

from tests.naive import estimators


def _regression(y, x, w, asked):
    fit = estimators.logistic if asked["family"] == "logistic" else estimators.linear
    return list(fit(y, estimators.with_intercept(x), w))


FORMULAS = {
    "Mean": lambda y, x, w, asked: [estimators.mean(y, w)],
    "Total": lambda y, x, w, asked: [w @ y],
    "Ratio": lambda y, x, w, asked: [w @ y / (w @ x)],
    "Variance": lambda y, x, w, asked: [estimators.variance(y, w)],
    "Correlation": lambda y, x, w, asked: [estimators.correlation(y, x, w)],
    "CDF": lambda y, x, w, asked: [estimators.mean(y <= at, w) for at in asked["at"]],
    "Quantile": lambda y, x, w, asked: [estimators.quantile(y, w, p) for p in asked["p"]],
    "Regression": _regression,
}


def outputs(kind, asked, data, weights):
    """`asked` names one y, and at most one x and one `by`. A missing y is outside every domain."""
    y, x = (data[np.ravel(asked.get(name, asked["y"]))[0]] * 1.0 for name in ("y", "x"))
    group = data[asked["by"][0]] if asked["by"] else np.zeros(len(y))
    domains = [(group == level) & np.isfinite(y) for level in np.unique(group)]
    found = [FORMULAS[kind](y[rows], x[rows], weights[rows], asked) for rows in domains]
    return np.transpose(found).ravel()
