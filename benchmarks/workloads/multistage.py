"""100 strata of 20 PSUs of 50 rows. The X workloads are those that collapsing helps least."""

from functools import partial

import numpy as np

from benchmarks.workloads import Data, Workload

MARGINS = {"a": 2, "b": 5, "c": 8}
CONTINUOUS = ("x", "z", "v")


def clustered(psu: np.ndarray) -> np.ndarray:
    """Skewed like an income: its logarithm has an SD of 0.5 within PSUs, and 0.15 between."""
    rng = np.random.default_rng(4)
    return np.exp(6 + rng.normal(0, 0.15, psu.max() + 1)[psu] + rng.normal(0, 0.5, len(psu)))


def sample(rows: int) -> Data:
    rng, position = np.random.default_rng(1), np.arange(rows)
    data = {"stratum": position // 1000, "psu": position // 50, "w": rng.uniform(50, 150, rows)}
    data |= {name: rng.lognormal(0, 1, rows) for name in CONTINUOUS}
    data["y"] = clustered(data["psu"])
    data |= {
        name: rng.integers(levels, size=rows) for name, levels in (MARGINS | {"domain": 50}).items()
    }
    return data | {"event": (rng.random(rows) < 1 / (1 + np.exp(1 - 0.3 * data["x"]))) * 1.0}


def heaped(rows: int) -> Data:
    data = sample(rows)
    return data | {"y": data["y"].round()}


def shuffled(rows: int) -> Data:
    order = np.random.default_rng(2).permutation(rows)
    return {name: values[order] for name, values in sample(rows).items()}


def with_text_labels(rows: int) -> Data:
    data = sample(rows)
    for name in ("stratum", "psu", "domain"):  # a string for each row, as a file reader gives
        data[name] = np.array([f"{name} {code:05d}" for code in data[name].tolist()], object)
    return data


def margins(rows: int) -> dict[str, dict[int, float]]:
    return {
        name: dict(enumerate((np.linspace(0.85, 1.15, levels) * 100 * rows / levels).tolist()))
        for name, levels in MARGINS.items()
    }


def totals(rows: int) -> dict[str, float]:
    return dict.fromkeys(CONTINUOUS, 168.0 * rows)


workload = partial(
    Workload,
    make=sample,
    rows=100_000,
    replicates=500,
    method="rao-wu",
    statistics=("mean",),
)
jackknife = partial(workload, method="jackknife", replicates=0, statistics=("ratio",), target=0.6)
WORKLOADS = [
    workload("W1", "Rao-Wu bootstrap of a mean", target=2.5),
    workload("W1s", "W1, rows shuffled", make=shuffled, target=2.5),
    workload("W2", "Rao-Wu bootstrap of a median", statistics=("median",), target=3),
    workload("W2h", "W2, with y in whole numbers", make=heaped, statistics=("median",), target=2.5),
    workload("W3", "Raked mean", adjust="rake", target=1.5, two_threads=1.7),
    workload("W4", "50 domain means", by="domain", target=1.7, two_threads=1.7),
    jackknife("W5", "Jackknife of a ratio"),
    jackknife("W5p", "W5 on a prepared design", target=2, is_prepared=True),
    jackknife("W5s", "W5, rows shuffled", make=shuffled),
    workload("X1", "W1 with no clusters", psu=None),
    workload("X2", "Logistic regression", statistics=("logistic",), aux=CONTINUOUS, replicates=100),
    workload(
        "X3",
        "Medians in 50 domains after raking",
        statistics=("median",),
        by="domain",
        adjust="rake",
    ),
    workload("X4", "GREG on three continuous variables", adjust="greg"),
    workload("X6", "W4 with text labels", make=with_text_labels, by="domain", target=2),
]
