"""More axes of growth: derived results, many samples and classes, studies, files and exports."""

import contextlib
import io
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

import fastboot as fb
from benchmarks.checks import Check, Row, Settings
from benchmarks.checks.growth import Axis, Request, checks_of, levels, margin, survey, table
from benchmarks.measure import best_times, one_call
from benchmarks.report import duration, times
from benchmarks.workloads import multistage
from fastboot.cli.main import main

_FOLDER = tempfile.TemporaryDirectory()


def _path(name: str) -> Path:
    return Path(_FOLDER.name, name)


def _table_of(size: int) -> tuple[dict, fb.Table]:
    answer = np.random.default_rng(1).integers(10, size=size)
    data = table(size, is_clustered=False, state=levels(min(51, size // 200), size), answer=answer)
    return data, fb.Table("state", "answer")


def table_test(size: int, _: int) -> Request:
    data, statistic = _table_of(size)
    return data, lambda: fb.estimate(survey(data), statistic).independence()


def table_contrast(size: int, _: int) -> Request:
    data, statistic = _table_of(size)
    gap = {"share(state=0, answer=0)": 1, "share(state=1, answer=0)": -1}
    return data, lambda: fb.estimate(survey(data), statistic).contrast(gap)


def domain_contrast(size: int, _: int) -> Request:
    data = table(size, is_clustered=False, state=levels(51, size))
    statistic = fb.Mean("y", by="state").contrast([1, -1] + [0] * 49)
    return data, lambda: fb.estimate(survey(data), statistic)


def own_classes(size: int, _: int) -> Request:
    position = np.arange(40 * size)
    data = table(40 * size, is_clustered=False, school=position // 40, form=position // 20)
    design = partial(fb.Survey, data, weights="w", each="school")
    return data, lambda: fb.estimate(design(), fb.Mean("y", by="form"))


def _clustered(statistic: object, size: int, _: int) -> Request:
    data = table(size, "event", "x")
    return data, lambda: fb.estimate(survey(data), statistic)


def ordered_stages(size: int, _: int) -> Request:
    data = table(size, "event", "x", N=np.full(size, 60), M=np.full(size, 200))
    stages = {"strata": "stratum", "psu": "psu", "population_size": ["N", "M"], "order": "psu"}
    return data, lambda: fb.estimate(fb.Survey(data, **stages), LOGISTIC)


def _with_response(rows: int, n_classes: int) -> dict:
    answered = np.random.default_rng(5).random(rows) < 0.7
    data = table(rows, "x", group=levels(n_classes, rows), answered=answered * 1.0)
    return data | {"y": np.where(answered, data["y"], np.nan)}


def response_model(size: int, rows: int) -> Request:
    data = _with_response(rows, size)
    adjusted = lambda: survey(data).adjust_nonresponse("answered", classes="group", x="x")  # noqa: E731
    return data, lambda: fb.estimate(adjusted(), fb.Mean("y"))


def _in_classes(step: str, column: str, size: int, _: int) -> Request:
    data = _with_response(size, size // 100)
    del data["stratum"], data["psu"]
    return data, lambda: fb.estimate(
        getattr(survey(data), step)(column, classes="group"), fb.Mean("y")
    )


def _raked_cdfs(size: int, rows: int) -> tuple[dict, fb.Survey, list]:
    data = table(rows, "b", "c", level=levels(40, rows))
    design = survey(data).rake({name: margin(data, name) for name in "bc"})
    at = np.quantile(data["y"], np.linspace(0.1, 0.9, size))
    return data, design, [fb.CDF("y", each, by="level") for each in at]


def many_requests(size: int, rows: int) -> Request:
    data, design, statistics = _raked_cdfs(size, rows)
    return data, lambda: fb.estimate(design, statistics)


def percentile_rows(size: int, _: int) -> Request:
    data = table(size, is_clustered=False)
    return data, lambda: fb.estimate(survey(data), fb.Quantile("y", np.arange(1, 100) / 100))


def percentiles(size: int, rows: int) -> Request:
    data, p = table(rows, is_clustered=False), np.linspace(0.01, 0.99, size)
    return data, lambda: fb.estimate(survey(data), fb.Quantile("y", p))


def conditions(size: int, rows: int) -> Request:
    data = table(rows, "x")
    plans = {n: {"plan": fb.SurveyPlan(20 + n)} for n in range(size)}
    return data, lambda: fb.simulate_grid(plans, data, None, fb.Mean("y"), runs=100, rng=1)


def file_conditions(size: int, rows: int) -> Request:
    data = table(rows, "x")
    pl.DataFrame(data).write_csv(_path("frame.csv"))
    head = 'runs = 100\npopulation.file = "frame.csv"\nstatistics = {type = "Mean", y = "y"}\n'
    plans = (f'conditions.n{n}.plan = {{type = "SurveyPlan", n = {20 + n}}}\n' for n in range(size))
    (study := _path(f"{size}.toml")).write_text(head + "".join(plans))
    return data, lambda: _command("simulate", study)


def _command(*arguments: object) -> None:
    with contextlib.redirect_stdout(io.StringIO()):
        assert main(list(map(str, arguments))) == 0


def _export(size: int, name: str, rows: int = 50) -> Request:
    data = table(rows, is_clustered=False)
    method = fb.RaoWuBootstrap(max(size, 2))
    whole = data | {"weights": np.empty((rows, size))}
    return whole, lambda: fb.write_weights(survey(data), method, _path(name), rng=1)


def _wide(read: object, size: int, _: int) -> Request:
    data, write = _export(size, f"wide{size}.csv")
    write()
    return data, lambda: read(_path(f"wide{size}.csv"))


def parquet_export(size: int, _: int) -> Request:
    return _export(size, "weights.parquet")


def _long_csv(last_row: str, size: int, _: int) -> Request:
    data, rng = table(size), np.random.default_rng(1)
    others = {f"x{k}": rng.integers(10**5, size=size) for k in range(26)}
    pl.DataFrame(data | others).write_csv(path := _path(f"long{size}.csv"), float_precision=2)
    with path.open("a") as file:
        file.write(last_row)
    flags = "--strata", "stratum", "--psu", "psu", "--weights", "w", "--mean", "y"
    as_read = {"file": np.empty(path.stat().st_size, np.uint8)}
    return as_read, lambda: _command("estimate", path, *flags)


def _large_frame(draw: str, size: int, _: int) -> Request:
    x = np.random.default_rng(1).lognormal(0, 0.7, size)
    data, plan = {"x": x, "y": x + 1}, fb.SurveyPlan(size // 5000 + 2, size="x", draw=draw)
    return data, lambda: fb.simulate(data, plan, fb.Total("y"), runs=1000, rng=1)


def trimmed_export(size: int, rows: int) -> Request:
    data = table(rows)
    design, method = survey(data).trim(140), fb.RaoWuBootstrap(max(size, 2))
    return data | {"weights": np.empty((rows, size))}, lambda: fb.replicate_weights(design, method)


def _poverty(is_even: bool, size: int, _: int = 0) -> Request:
    data = table(size)
    if not is_even:  # a few PSUs hold most of each stratum
        sizes = np.random.default_rng(1).lognormal(0, 1.5, 20).cumsum()
        psu = np.searchsorted(sizes / sizes[-1], (np.arange(size) % 1000 + 0.5) / 1000)
        data["psu"] = 20 * data["stratum"] + psu
        data["y"] = multistage.clustered(data["psu"])
    return data, lambda: fb.estimate(survey(data), fb.PovertyGap("y"))


LOGISTIC = fb.Regression("event", "x", family="logistic")
AXES = {
    "table_test": Axis(
        "Unclustered rows, `independence()` of a 51 x 10 table", table_test, 100_000
    ),
    "table_contrast": Axis("The same, with one contrast", table_contrast, 100_000),
    "domain_contrast": Axis(
        "Unclustered rows, a contrast of 2 of 51 means", domain_contrast, 500_000
    ),
    "own_classes": Axis("Schools in `each=`, by classes of their own", own_classes, 300),
    "clustered_logistic": Axis(
        "Clustered rows, logistic regression", partial(_clustered, LOGISTIC), 20_000
    ),
    "clustered_gini": Axis("Clustered rows, `Gini`", partial(_clustered, fb.Gini("y")), 20_000),
    "ordered_stages": Axis(
        "Rows in two stages with `order`, logistic regression", ordered_stages, 6000
    ),
    "response_model": Axis(
        "Classes beside a response model, 100,000 rows", response_model, 15, 100_000
    ),
    "response_classes": Axis("The same", response_model, 300, 100_000),
    "imputed": Axis("Rows, imputed in classes of 100", partial(_in_classes, "impute", "y"), 30_000),
    "reweighted": Axis(
        "Rows, reweighted in classes of 100",
        partial(_in_classes, "adjust_nonresponse", "answered"),
        30_000,
    ),
    "many_requests": Axis("Raked `CDF`s of 40 domains in one call", many_requests, 4, 100_000),
    "percentile_rows": Axis("Unclustered rows, 99 percentiles", percentile_rows, 100_000),
    "percentiles": Axis("Quantiles of 100,000 unclustered rows", percentiles, 100, 100_000),
    "conditions": Axis("Conditions on one population of 40 MB", conditions, 10, 1_000_000),
    "file_conditions": Axis("The same, from a study file", file_conditions, 10, 1_000_000),
    "wide_weights": Axis(
        "Columns, `read_weights` of 50 rows", partial(_wide, fb.read_weights), 1000
    ),
    "wide_table": Axis("Columns, `read_table` of 50 rows", partial(_wide, fb.read_table), 1000),
    "parquet_export": Axis("Replicates in a Parquet export", parquet_export, 2000),
    "long_csv": Axis(
        "Rows of a CSV, 4 of whose 30 columns are used", partial(_long_csv, ""), 100_000
    ),
    "blank_row": Axis(
        "The same, with a blank last row", partial(_long_csv, "," * 29 + "\n"), 100_000
    ),
    "sampford": Axis(
        "Frame of 1,000 Sampford samples of a 5,000th", partial(_large_frame, "sampford"), 500_000
    ),
    "systematic": Axis("The same, systematic", partial(_large_frame, "systematic"), 500_000),
    "trimmed_export": Axis(
        "`replicate_weights` of 100,000 trimmed rows", trimmed_export, 100, 100_000
    ),
    "poverty_gap": Axis(
        "Rows in very unequal clusters, `PovertyGap`", partial(_poverty, False), 20_000
    ),
}


def _beside(title: str, jobs: list, settings: Settings) -> Row:
    own, other = best_times(jobs, settings.seconds(3))
    measured = f"{duration(own)}, {times(own / other)} its time; {one_call(jobs[0])[2]:,.0f} MB"
    return Row(title, measured, "1.5x", own <= 1.5 * other)


def twins(settings: Settings) -> Iterator[Row]:
    rows = 4000 if settings.tiny else 100_000
    _, design, statistics = _raked_cdfs(40, rows)
    jobs = [
        lambda: fb.estimate(design, statistics),
        lambda: [fb.estimate(design, each) for each in statistics],
    ]
    yield _beside("40 raked `CDF`s in one call, against a loop over them", jobs, settings)
    jobs = [_poverty(is_even, rows)[1] for is_even in (False, True)]
    yield _beside("`PovertyGap` in very unequal clusters, against equal ones", jobs, settings)


CHECKS = [*checks_of(AXES), Check("growth.twins", "Growth", twins)]
