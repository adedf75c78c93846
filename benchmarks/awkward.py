"""The default's accuracy where data or domains are awkward. `accuracy` prints it."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

import fastboot as fb

Data = dict[str, np.ndarray]
HEADINGS = ["Case", "Variance's bias", "Coverage, or rejections"]
HOUSEHOLDS = np.random.default_rng(0).normal(0, [[3] * 4, [1] * 4], (500, 2, 4))
HOUSEHOLDS = HOUSEHOLDS[:, 0, :1] + HOUSEHOLDS[:, 1]


class Case(NamedTuple):
    sample: Callable[[np.random.Generator], Data]
    design: Callable[..., Any]
    statistic: Any
    truth: float


def scale(rng: np.random.Generator) -> Data:
    return {"y": rng.choice(5, 300, p=[0.1, 0.2, 0.21, 0.3, 0.19]) + 1.0}


def heaped(rng: np.random.Generator) -> Data:
    return {"y": (rng.lognormal(np.log(32.2), 0.6, 1000) / 5).round() * 5}


def clusters(rng: np.random.Generator) -> Data:
    """15 strata of 2 PSUs of 20 rows."""
    psu = np.arange(600) // 20
    data = {"y": rng.normal(size=600) + rng.normal(0, 0.5, 30)[psu], "psu": psu, "h": psu // 2}
    return data | {"few": psu % 10 == 0, "one": psu < 4, "g": rng.integers(10, size=600)}


def with_gaps(rng: np.random.Generator) -> Data:
    g = rng.integers(2, size=500)
    return {"y": np.where(rng.random(500) < 0.7, rng.normal(2 * g, 3), np.nan), "g": g}


def households(rng: np.random.Generator) -> Data:
    y, r = HOUSEHOLDS[rng.choice(500, 450, replace=False)], (rng.random(450) < 0.6).repeat(4)
    return {"y": np.where(r, y.ravel(), np.nan), "r": r, "psu": np.arange(1800) // 4}


def in_strata(data: Data, **each: Any) -> Any:
    return fb.Survey(data, strata="h", psu="psu", **each)


def reweighted(data: Data, **each: Any) -> Any:
    return fb.Survey(data, psu="psu", population_size=500, **each).adjust_nonresponse("r")


MEDIAN, MEAN = fb.Quantile("y", 0.5), fb.Mean("y")
CASES = {
    "The median of a 1-5 scale, 300 rows": Case(scale, fb.Survey, MEDIAN, 3),
    "The median of incomes to the nearest 5,000, 1,000 rows": Case(heaped, fb.Survey, MEDIAN, 30),
    "The mean of a domain in 3 of 30 PSUs": Case(
        clusters, lambda data, **each: in_strata(data, **each).where("few"), MEAN, 0
    ),
    "The mean of a domain in 2 of 15 strata": Case(
        clusters, lambda data, **each: in_strata(data, **each).where("one"), MEAN, 0
    ),
    "The gap between two imputed domains, 70% response": Case(
        with_gaps,
        lambda data, **each: fb.Survey(data, **each).impute("y"),
        fb.Mean("y", by="g").contrast([-1, 1]),
        2,
    ),
    "A mean of 450 of 500 households, of which 60% respond whole": Case(
        households, reweighted, MEAN, HOUSEHOLDS.mean()
    ),
}


def rows(runs: int) -> Iterator[list[str]]:
    for name, case in CASES.items():
        rng = np.random.default_rng(1)
        tables = [case.sample(rng) for _ in range(runs)]
        data = {key: np.concatenate([each[key] for each in tables]) for key in tables[0]}
        data["run"] = np.arange(runs).repeat(len(tables[0]["y"]))
        result = fb.estimate(case.design(data, each="run"), case.statistic, progress=False)
        (lower, upper), squares = result.confidence_interval(), (result.estimate - case.truth) ** 2
        ratio = np.nanmean(result.se**2) / squares.mean()
        error = np.nanstd(result.se**2 - ratio * squares) / squares.mean() / runs**0.5
        covered = 100 * ((lower <= case.truth) & (case.truth <= upper)).mean()
        yield [name, f"{100 * ratio - 100:+.0f} ± {100 * error:.0f}", f"{covered:.1f}"]
    rng = np.random.default_rng(1)
    means = (fb.estimate(in_strata(clusters(rng)), fb.Mean("y", by="g")) for _ in range(runs))
    rejected = 100 * np.mean([each.wald("g").p < 0.05 for each in means])
    yield ["A 5% Wald test of 10 equal means, on 15 df", "", f"{rejected:.1f}"]
