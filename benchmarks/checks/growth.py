"""Time and memory as one axis of a job grows tenfold, under the default method unless named."""

import resource
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import fastboot as fb
from benchmarks.checks import Check, Row, Settings
from benchmarks.measure import best_time, one_call, patience
from benchmarks.report import duration
from benchmarks.workloads import Data, multistage, two_phase

PATIENCE = 20  # seconds for the larger job
MOST_MEMORY = 8 << 30  # beyond which it fails, and the machine is spared
Request = tuple[Data, Callable[[], Any]]  # the columns that a job reads, and the job


class Axis(NamedTuple):
    title: str
    request: Callable[[int, int], Request]  # from the size and `rows`
    small: int
    rows: int = 0  # where they stay fixed
    is_quadratic: bool = False


def table(rows: int, *names: str, is_clustered: bool = True, **more: np.ndarray) -> Data:
    data = multistage.sample(rows)
    design = ("stratum", "psu") if is_clustered else ()
    return {name: data[name] for name in ("w", "y", *design, *names)} | more


def survey(data: Data) -> fb.Survey:
    design = {"strata": "stratum", "psu": "psu"} if "psu" in data else {}
    return fb.Survey(data, weights="w", **design)


def levels(count: int, rows: int) -> np.ndarray:
    return np.random.default_rng(count).permutation(rows) % count


def margin(data: Data, name: str) -> dict[int, float]:
    counts = np.bincount(data[name], data["w"])
    counts *= np.linspace(0.95, 1.05, len(counts))
    return dict(enumerate((counts * data["w"].sum() / counts.sum()).tolist()))


def _continuous(count: int, rows: int) -> Data:
    return {f"x{k}": x for k, x in enumerate(np.random.default_rng(2).gamma(4, size=(count, rows)))}


def regression_columns(size: int, rows: int) -> Request:
    columns = _continuous(size, rows)
    data = table(rows, **columns)
    return data, lambda: fb.estimate(survey(data), fb.Regression("y", list(columns)))


def regression_rows(size: int, _: int) -> Request:
    states = np.array([f"state {k}" for k in range(51)], object)
    data = table(size, state=states[levels(51, size)])
    return data, lambda: fb.estimate(survey(data), fb.Regression("y", "state"))


def calibration_columns(size: int, rows: int) -> Request:
    columns = _continuous(size, rows)
    data = table(rows, **columns)
    totals = dict.fromkeys(columns, 4 * data["w"].sum())
    return data, lambda: fb.estimate(survey(data).calibrate(totals), fb.Mean("y"))


def thresholds(size: int, rows: int) -> Request:
    data = table(rows)
    statistic = fb.CDF("y", np.quantile(data["y"], np.linspace(0.01, 0.99, size)))
    return data, lambda: fb.estimate(survey(data), statistic)


def raking_levels(size: int, rows: int) -> Request:
    data = table(rows, "b", level=levels(size, rows))
    totals = {name: margin(data, name) for name in ("level", "b")}
    return data, lambda: fb.estimate(survey(data).rake(totals), fb.Mean("y"))


def post_strata(size: int, rows: int) -> Request:
    data = table(rows, is_clustered=False, level=levels(size, rows))
    totals = {"level": margin(data, "level")}
    return data, lambda: fb.estimate(survey(data).poststratify(totals), fb.Mean("y"))


def linearised_domains(size: int, rows: int) -> Request:
    data = table(rows, "c", is_clustered=False, level=levels(size, rows))
    totals, statistic = {"c": margin(data, "c")}, fb.Mean("y", by="level")
    return data, lambda: fb.estimate(
        survey(data).poststratify(totals), statistic, fb.Linearization()
    )


def domains(size: int, _: int) -> Request:
    data = table(50 * size, is_clustered=False, level=levels(size, 50 * size))
    return data, lambda: fb.estimate(survey(data), fb.Mean("y", by="level"))


def two_phase_strata(size: int, _: int) -> Request:
    data = {name: values for name, values in two_phase.sample(40 * size).items() if name in "xy"}
    data |= {"stratum": np.arange(40 * size) // 40, "in2": np.arange(40 * size) % 4 == 0}
    design = partial(fb.TwoPhase, data, phase2="in2", strata="stratum")
    return data, lambda: fb.estimate(design(), fb.Mean("y"), fb.Jackknife())


def logistic_rows(size: int, _: int) -> Request:
    data = table(size, "event", "x", "z", is_clustered=False)
    statistic = fb.Regression("event", ["x", "z"], family="logistic")
    return data, lambda: fb.estimate(survey(data), statistic)


def _weighted_two_phase(statistic: Any, size: int, _: int) -> Request:
    data = {name: values for name, values in two_phase.sample(size).items() if name not in "zv"}
    data |= {"w": np.random.default_rng(2).uniform(50, 150, size), "event": (data["y"] > 1) * 1.0}
    return data, lambda: fb.estimate(fb.TwoPhase(data, phase2="in2", weights="w"), statistic)


_ASSISTED = {
    "variance": ("`Variance`", fb.Variance("y", model=fb.LinearModel("x"))),
    "quantile": ("`Quantile`", fb.Quantile("y", 0.5, model=fb.LogisticModel("x"))),
    "share": ("0/1 `Mean`", fb.Mean("event", model=fb.LogisticModel("x"))),
}
AXES = {
    axis.request.__name__: axis
    for axis in (
        Axis("Regression columns, 20,000 rows", regression_columns, 15, 20_000, True),
        Axis("Rows, regression on a text column of 51 levels", regression_rows, 100_000),
        Axis("Calibration columns, 20,000 rows", calibration_columns, 20, 20_000, True),
        Axis("CDF thresholds, 200,000 rows", thresholds, 100, 200_000),
        Axis("Levels of one of two raking margins, 100,000 rows", raking_levels, 100, 100_000),
        Axis("Post-strata, 100,000 unclustered rows", post_strata, 200, 100_000),
        Axis(
            "Domains in 100,000 post-stratified rows, `Linearization`",
            linearised_domains,
            300,
            100_000,
        ),
        Axis("Domains of 50 unclustered rows", domains, 200),
        Axis("Strata of 40 rows, two-phase `Jackknife`", two_phase_strata, 200),
        Axis("Rows, unclustered logistic regression", logistic_rows, 3000),
    )
} | {
    f"two_phase_{name}": Axis(
        f"Rows, weighted two-phase {title} with a model",
        partial(_weighted_two_phase, statistic),
        2000,
    )
    for name, (title, statistic) in _ASSISTED.items()
}


def _title(axis: Axis) -> str:
    return f"{axis.title}: {axis.small:,} to {10 * axis.small:,}"


def grow(axis: Axis, settings: Settings) -> Iterator[Row]:
    if settings.tiny:
        sizes, rows = (max(axis.small // 20, 2), max(axis.small // 5, 3)), axis.rows // 20
    else:
        sizes, rows = (axis.small, 10 * axis.small), axis.rows
        resource.setrlimit(resource.RLIMIT_DATA, (MOST_MEMORY, MOST_MEMORY))
    (_, small_job), (data, large_job) = (axis.request(size, rows) for size in sizes)
    small_job()
    small = best_time(small_job, settings.seconds(0.3))
    with patience(PATIENCE):
        large, added = one_call(large_job)[1:]
    # The best of a few warm calls, as for the small job: the system's time for new pages varies.
    if large < settings.seconds(PATIENCE / 4):
        large = min(large, best_time(large_job, max(0.5, 1.5 * large)))
    most_time = 150 if axis.is_quadratic else 15
    most_mb = 3 * sum(values.nbytes for values in data.values()) / 2**20 + 200
    yield Row(
        _title(axis),
        f"{duration(small)} to {duration(large)}: {large / small:.1f}x, {added:,.0f} MB",
        f"{most_time}x, {most_mb:,.0f} MB",
        large / small <= most_time and added <= most_mb,
    )


def checks_of(axes: dict[str, Axis]) -> list[Check]:
    return [
        Check(f"growth.{name}", "Growth", partial(grow, axis), _title(axis), is_alone=True)
        for name, axis in axes.items()
    ]


CHECKS = checks_of(AXES)
