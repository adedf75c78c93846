"""Generated populations."""

from collections.abc import Callable

import numpy as np

Population = dict[str, np.ndarray]
Generator = Callable[[np.random.Generator], Population]


def saigo(seed: int) -> Population:
    """2,000 units with x ~ Gamma(1, 1) and y = x + sqrt(x) * Normal(0, 0.5**2)."""
    rng = np.random.default_rng(seed)
    x = rng.gamma(1.0, size=2000)
    return {"x": x, "y": x + np.sqrt(x) * rng.normal(0, 0.5, len(x))}


def households(seed: int) -> Population:
    """2,396 households whose spending y is linear in size and income, with R**2 near 0.76."""
    rng = np.random.default_rng(seed)
    size = 1.0 + rng.poisson(1.7, 2396)
    income = rng.gamma(3.0, 12 + 2 * size)
    mean = 4 + 2 * size + 0.55 * income
    y = mean + rng.normal(0, mean.std() * (0.24 / 0.76) ** 0.5, len(mean))
    return {"size": size, "income": income, "y": y}


def clustered(seed: int, n_strata: int = 31) -> Population:
    """Strata of 40 clusters of 6 people, with lognormal incomes x and y and two groups."""
    rng = np.random.default_rng(seed)
    cluster = np.repeat(np.arange(40 * n_strata), 6)
    stratum, n = cluster // 40, len(cluster)
    group = (rng.random(n) < rng.beta(4, 4, 40 * n_strata)[cluster]).astype(int)
    level = rng.normal(0, 0.2, n_strata)[stratum] + rng.normal(0, 0.2, 40 * n_strata)[cluster]
    x = np.exp(level + 0.3 * group + rng.normal(0, 0.5, n))
    y, response = x * np.exp(rng.normal(0, 0.3, n)), np.where(group == 1, 0.6, 0.8)
    labels = {"stratum": stratum, "cluster": cluster, "group": group}
    return labels | {"x": x, "y": y, "response": response, "one": np.ones(n)}


EXAMPLES = {"saigo": saigo, "households": households, "clustered": clustered}
