"""100 strata of 20 PSUs drawn by PPS, and 50 rows drawn from each: a bootstrap of both stages."""

import numpy as np

import fastboot as fb
from benchmarks.engines import Answer, Job
from benchmarks.workloads import Data, Workload

PSUS, ROWS = 20, 50
BLOCK = 2  # replicates drawn at a time, so that NumPy's temporaries stay in the cache


def sample(rows: int) -> Data:
    rng, position = np.random.default_rng(1), np.arange(rows)
    psu, size = position // ROWS, rng.integers(100, 900, rows // ROWS)
    return {
        "stratum": psu // PSUS,
        "psu": psu,
        "p": size[psu] / 1000,
        "size": size[psu] * 1.0,
        "y": rng.lognormal(0, 1, rows),
    }


def with_fastboot(work: Workload, data: Data) -> Job:
    def run() -> Answer:
        design = fb.Survey(
            data,
            strata="stratum",
            psu="psu",
            probability="p",
            sampling="pps",
            population_size=[None, "size"],
        )
        method = fb.RaoWuBootstrap(work.replicates, stages="all")
        result = fb.estimate(design, fb.Mean("y"), method, rng=1, progress=False)
        return Answer(result.estimate, result.se)

    return run


def with_numpy(work: Workload, data: Data) -> Job:
    """It knows that the rows are sorted and the strata and PSUs of one size, and checks nothing.

    A PSU's weights are equal, so only y needs the second stage's draws, and they need no counts.
    """

    def run() -> Answer:
        rng, k = np.random.default_rng(1), work.replicates
        y, p, size = data["y"].reshape(-1, ROWS), data["p"][::ROWS], data["size"][::ROWS]
        c = 1 - p.reshape(-1, PSUS)
        total = c.sum(axis=1, keepdims=True)
        q = c / total
        spread = 1 - (q * q).sum(axis=1, keepdims=True)
        m = np.minimum(PSUS - 1, total * spread / c.max(axis=1, keepdims=True) ** 2).astype(int)
        counts = rng.multinomial(m[:, 0], q, (k, len(q)))
        first = (1 + np.sqrt(total / (spread * m)) * (counts - m * q)).reshape(k, -1)
        step = np.sqrt(p * (1 - ROWS / size) / (1 + (c * (1 - q) / spread).ravel()))

        drawn, starts = np.empty((k, len(y))), np.arange(0, y.size, ROWS)
        places = np.empty((BLOCK, ROWS - 1, len(y)), np.intp)
        values = np.empty(places.shape)
        for start in range(0, k, BLOCK):
            lots = rng.bit_generator.random_raw(-(-places.size // 4)).view(np.uint16)
            within = lots[: places.size].reshape(places.shape) // np.uint16(-(-(2**16) // ROWS))
            np.add(within, starts, out=places)
            y.take(places, out=values, mode="clip")
            values[: k - start].sum(axis=1, out=drawn[start : start + BLOCK])
        means, weight = y.mean(axis=1), size / p
        moved = (1 - step) * means + step / (ROWS - 1) * drawn
        replicates = (first * moved) @ weight / (first @ weight)
        return Answer(np.array([means @ weight / weight.sum()]), replicates.std(ddof=1)[None])

    return run


WORKLOADS = [
    Workload(
        "P1",
        "Bootstrap of both stages of a PPS sample",
        sample,
        rows=100_000,
        replicates=500,
        target=1,
        jobs={"fastboot": with_fastboot, "numpy": with_numpy},
    )
]
