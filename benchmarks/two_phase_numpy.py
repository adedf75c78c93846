"""Saigo's bootstrap in NumPy: 200 replicates at a time, shared draws and warm Newton starts."""

import numpy as np

from benchmarks.engines import Answer, Job
from benchmarks.workloads import Data, Workload, two_phase

BATCH = 200


def _bernoulli(rng: np.random.Generator, size: int, fraction: float) -> np.ndarray:
    keep = np.sqrt(1 - (1 - fraction) / (1 - 1 / size))
    return np.where(
        rng.random((BATCH, size)) < keep, np.arange(size), rng.integers(size, size=(BATCH, size))
    )


def _counts(index: np.ndarray) -> np.ndarray:
    flat = index + index.shape[1] * np.arange(BATCH)[:, None]
    return np.bincount(flat.ravel(), minlength=index.size).reshape(index.shape).astype(float)


def _share(
    x: np.ndarray, below: np.ndarray, second: np.ndarray, first: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The calibrated share under each row of weights, and the logistic coefficients."""
    n, size = len(below), x.shape[1]
    in_a, beta = x[:n], np.tile(start, (len(second), 1))
    products = (in_a[:, :, None] * in_a[:, None]).reshape(n, -1)
    for _ in range(25):
        mean = 1 / (1 + np.exp(-beta @ in_a.T))
        gradient = (second * (below - mean)) @ in_a
        hessian = (second * mean * (1 - mean)) @ products
        step = np.linalg.solve(
            hessian.reshape(-1, size, size) + 1e-10 * np.eye(size), gradient[..., None]
        )[..., 0]
        beta += step
        if (gradient * step).sum(axis=1).max() < 1e-9 * n:
            break
    g = 1 / (1 + np.exp(-beta @ x.T))
    u = g[:, :n] - ((first * g).sum(axis=1) / first.sum(axis=1))[:, None]
    root = np.zeros((len(u), 1))
    for _ in range(25):
        ratio = u / (1 + root * u)
        weighted = second * ratio
        step = weighted.sum(axis=1, keepdims=True) / (weighted * ratio).sum(axis=1, keepdims=True)
        root += step
        if np.abs(step).max() < 1e-4:
            break
    return (second / (1 + root * u)) @ below / n, beta


def prepare(work: Workload, data: Data) -> Job:
    n, n1 = int(data["in2"].sum()), len(data["y"])
    f = n / (2.5 * n1)
    of_b = (n1 - n) / (2.5 * n1 - n)
    y = data["y"][:n]
    batches = range(max(work.replicates // BATCH, 1))
    thresholds = two_phase.thresholds(data)

    def ratio() -> Answer:
        rng, x, replicates = np.random.default_rng(1), data["x"], []
        for _ in batches:
            in_a, in_b = _bernoulli(rng, n, f), _bernoulli(rng, n1 - n, of_b)
            x_a = x[in_a].mean(axis=1)
            x_b = x[n:][in_b].mean(axis=1) + f * (x[:n].mean() - x_a) / (1 - f)
            replicates.append(y[in_a].mean(axis=1) / x_a * (n * x_a + (n1 - n) * x_b) / n1)
        return Answer([y.mean() / x[:n].mean() * x.mean()], [np.std(replicates, ddof=1)])

    def cdf() -> Answer:
        rng = np.random.default_rng(1)
        x = np.column_stack([np.ones(n1), *(data[name] for name in work.aux)])
        below = (y <= thresholds[:, None]) * 1.0
        full = [
            _share(x, each, np.ones((1, n)), np.ones((1, n1)), np.zeros(x.shape[1]))
            for each in below
        ]
        replicates = []
        for _ in batches:
            second = _counts(_bernoulli(rng, n, f))
            first = np.hstack([of_b + (1 - of_b) * second, _counts(_bernoulli(rng, n1 - n, of_b))])
            replicates.append(
                [
                    _share(x, each, second, first, fit[1][0])[0]
                    for each, fit in zip(below, full, strict=True)
                ]
            )
        return Answer([fit[0][0] for fit in full], np.hstack(replicates).std(axis=1, ddof=1))

    return ratio if work.statistics == ("ratio",) else np.errstate(over="ignore")(cdf)
