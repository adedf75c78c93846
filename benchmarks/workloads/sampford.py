"""Two-stage samples: 10 of each stratum's PSUs by Sampford's method, then 5 rows of each.

The variance of a mean comes from both stages: by the bootstrap, or by the default jackknife.
"""

import numpy as np

import fastboot as fb
from benchmarks.engines import Answer, Job, pooled
from benchmarks.workloads import Data, Workload

STRATA, PSUS, WITHIN = 10, 10, 5


def population(rows: int) -> Data:
    """About so many rows, in PSUs of 10 to 30. None is large enough to be certain."""
    rng, n_psus = np.random.default_rng(1), rows // (20 * STRATA) * STRATA
    psu = np.repeat(np.arange(n_psus), rng.integers(10, 31, n_psus))
    y = rng.normal(size=n_psus)[psu] + rng.gamma(4.0, size=len(psu))
    x = rng.uniform(0.9, 1.1, n_psus)[psu]  # so a PSU's size is close to its count of rows
    return {"stratum": psu * STRATA // n_psus, "psu": psu, "x": x, "y": y}


def with_fastboot(work: Workload, data: Data) -> Job:
    plan = fb.SurveyPlan(
        PSUS, strata="stratum", psu="psu", n_within=WITHIN, size="x", draw="sampford"
    )

    method = None if work.name.endswith("j") else fb.RaoWuBootstrap(work.replicates, stages="all")

    def run() -> Answer:
        study = fb.simulate(data, plan, fb.Mean("y"), method, runs=work.runs, rng=1, progress=False)
        return pooled(study.truth, study.variances[0])

    return run


def sampford(p: np.ndarray, runs: int, rng: np.random.Generator) -> np.ndarray:
    """Units (runs, strata, PSUS) for p (strata, N), each found by bisection in all runs at once."""
    width = p.shape[1] + 1
    odds, c = p / (1 - p), 1 - p
    sums, masses = np.zeros((2, PSUS + 1, STRATA, width))
    sums[0] = 1
    for k in range(1, PSUS + 1):
        fewer, fewer_mass = sums[k - 1, :, 1:], masses[k - 1, :, 1:]
        sums[k, :, -2::-1] = (odds * fewer)[:, ::-1].cumsum(axis=1)
        masses[k, :, -2::-1] = (odds * (fewer_mass + c * fewer))[:, ::-1].cumsum(axis=1)
    place = np.tile(np.arange(STRATA) * width, (runs, 1))
    last, c = place + width - 1, np.pad(c, [(0, 0), (0, 1)])
    taken, out = np.zeros(place.shape), np.empty((runs, STRATA, PSUS), np.int64)
    for k in range(PSUS, 0, -1):
        level = rng.random(place.shape) * (taken * sums[k].take(place) + masses[k].take(place))
        for bit in reversed(range(width.bit_length())):
            trial = np.minimum(place + (1 << bit), last)
            beyond = taken * sums[k].take(trial) + masses[k].take(trial) > level
            place = np.where(beyond, trial, place)
        out[..., PSUS - k] = place - np.arange(STRATA)
        taken, place = taken + c.take(place), place + 1
    return out


def floyd(sizes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Simple random samples (WITHIN, ...) of the positions below `sizes`."""
    out = np.empty((WITHIN, *sizes.shape), np.int64)
    for k in range(WITHIN):
        top = sizes - WITHIN + k
        drawn = (rng.random(sizes.shape) * (top + 1)).astype(np.int64)
        out[k] = np.where((out[:k] == drawn).any(axis=0), top, drawn)
    return out


def jackknife(y: np.ndarray, w: np.ndarray, p: np.ndarray, f: np.ndarray) -> np.ndarray:
    """Of the mean of y (WITHIN, runs, strata, PSUS). The others are given for each PSU."""
    sums, c, count = y.sum(axis=0), 1 - p, WITHIN * w
    total = count.sum(axis=(1, 2), keepdims=True)
    z = w * sums - count * (w * sums).sum(axis=(1, 2), keepdims=True) / total
    slack = c.sum(axis=2, keepdims=True)
    moved_z, moved_count = (
        ((c * each).sum(axis=2, keepdims=True) - c * each) / (slack - c) - each
        for each in (z, count)
    )
    q = c / slack
    first = c * (1 - q) ** 2 / (1 - (q * q).sum(axis=2, keepdims=True))
    first *= (moved_z / (total + moved_count)) ** 2
    # Deleting a row leaves its PSU's weight as it was.
    squares = np.einsum("k...,k...->...", y, y) - sums**2 / WITHIN
    second = p * (1 - f) * WITHIN / (WITHIN - 1) * (w / total) ** 2 * squares
    return (first + second).sum(axis=(1, 2))


def bootstrap(
    y: np.ndarray, w: np.ndarray, p: np.ndarray, f: np.ndarray, k: int, rng: np.random.Generator
) -> np.ndarray:
    """The same, run by run. A PSU's subsample is one of a few hundred, so it is looked up."""
    c, n = 1 - p, STRATA * PSUS
    slack = c.sum(axis=2, keepdims=True)
    q = c / slack
    spread = 1 - (q * q).sum(axis=2, keepdims=True)
    m = np.minimum(PSUS - 1, slack * spread / c.max(axis=2, keepdims=True) ** 2).astype(int)
    slope = np.sqrt(slack / (spread * m))
    offset, ends = 1 - slope * m * q, q.cumsum(axis=2).astype(np.float32)
    step = np.sqrt(p * (1 - f) / (1 + c * (1 - q) / spread))
    draws = np.indices((WITHIN,) * (WITHIN - 1)).reshape(WITHIN - 1, -1)
    moves = (draws == np.arange(WITHIN)[:, None, None]).sum(axis=1) * WITHIN / (WITHIN - 1) - 1
    first = np.arange(0, k * n, PSUS).reshape(k, STRATA).T[:, None]
    variances = np.empty(len(p))
    for r in range(len(p)):
        lots = rng.random((STRATA, PSUS - 1, k), np.float32)
        unit = (lots > ends[r].T[:-1, :, None, None]).sum(axis=0, dtype=np.uint8)
        drawn = (first + unit)[np.arange(PSUS - 1) < m[r]]
        counts = np.bincount(drawn.ravel(), minlength=k * n).reshape(k, STRATA, PSUS)
        a = (offset[r] + slope[r] * counts).reshape(k, n)
        values = (y[:, r] * w[r]).reshape(WITHIN, n)
        totals = values.sum(axis=0)[:, None] + (values * step[r].ravel()).T @ moves
        chosen = rng.integers(moves.shape[1], size=(k, n)) + np.arange(n) * moves.shape[1]
        means = np.einsum("kj,kj->k", a, totals.take(chosen)) / (a @ (WITHIN * w[r].ravel()))
        variances[r] = means.var(ddof=1)
    return variances


def with_numpy(work: Workload, data: Data) -> Job:
    def run() -> Answer:
        rng, rows = np.random.default_rng(1), np.bincount(data["psu"])
        size = np.bincount(data["psu"], data["x"]).reshape(STRATA, -1)
        p = PSUS * size / size.sum(axis=1, keepdims=True)
        units = sampford(p, work.runs, rng)
        p, counts = p.take(units), rows.take(units)
        y = data["y"].take((rows.cumsum() - rows).take(units) + floyd(counts, rng))
        sample = y, counts / (WITHIN * p), p, WITHIN / counts
        if work.name.endswith("j"):
            return pooled(data["y"].mean(), jackknife(*sample))
        return pooled(data["y"].mean(), bootstrap(*sample, work.replicates, rng))

    return run


JOBS = {"fastboot": with_fastboot, "numpy": with_numpy}
SHARED = {"make": population, "rows": 40_000, "target": 1, "runs": 2000, "jobs": JOBS}
WORKLOADS = [
    Workload("W11", "Bootstraps of 2,000 Sampford two-stage samples", replicates=200, **SHARED),
    Workload(
        "W11j",
        "Jackknives of 2,000 Sampford samples",
        replicates=STRATA * PSUS * (1 + WITHIN),
        **SHARED,
    ),
]
