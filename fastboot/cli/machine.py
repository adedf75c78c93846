"""fastboot warmup and fastboot info"""

import argparse
import platform
import time
import warnings
from importlib import metadata
from typing import Any

import numpy as np

import fastboot as fb
from fastboot.cli.command import Command
from fastboot.data import labels
from fastboot.kernels import _jit, _random
from fastboot.progress import reporting
from fastboot.threads import resolve_threads

_VECTOR_FEATURES = ("sse4.2", "avx", "avx2", "fma", "avx512f", "avx512dq", "neon", "sve")


def _requests() -> list[tuple[Any, ...]]:
    """Between them, these reach every kernel."""
    rng = np.random.default_rng(0)
    data: dict[str, Any] = {name: rng.uniform(1, 2, 80) for name in ("x", "y", "w", "r1", "r2")}
    data |= {"a": np.arange(80) % 2, "b": np.arange(80) // 40}
    data["p"], joint = np.full(80, 0.5), 0.25 * (1 + np.eye(80))
    survey = fb.Survey(data, weights="w")
    two_phase = fb.TwoPhase(data, phase2="b")
    cells = fb.Survey({"y": rng.random(4000), "cell": np.arange(4000) % 500})
    margins = {"a": {0: 60, 1: 60}, "b": {0: 60, 1: 60}}
    statistics = [
        fb.Mean("y"),
        fb.Share("a", by="b"),
        fb.LowIncomeProportion("y", by="a"),
        fb.Gini("y"),
        fb.Regression("y", "x"),
        fb.Regression("a", "x", family="logistic"),
    ]
    assisted = [
        fb.CDF("y", 1.5, model=fb.LogisticModel("x")),
        fb.Variance("y", model=fb.LinearModel("x")),
    ]
    data |= {"p": np.full(80, 0.5)}
    staged: dict[str, Any] = {"psu": "a", "probability": ["p", "p"]}
    pps, simple = (fb.Survey(data, **staged, sampling=[kind, "srs"]) for kind in ("pps", "srs"))
    wide = {f"x{k}": rng.random(3000) for k in range(36)}  # too wide to collapse
    large = fb.Survey(wide | {"y": rng.random(3000)})
    return [
        (pps, statistics, fb.RaoWuBootstrap(8, stages="all")),
        (simple, statistics, fb.BernoulliBootstrap(8, stages="all")),
        (survey, statistics, fb.RaoWuBootstrap(8)),
        (survey, fb.Mean("y"), fb.StudentizedBootstrap(99)),
        (survey, fb.Count("a"), fb.Jackknife()),
        (survey.rake(margins), statistics, fb.Jackknife()),
        (survey.calibrate(margins), statistics, fb.Jackknife()),
        (survey.calibrate({"x": 180}, distance="raking").trim(1.9), statistics[0], None),
        (survey.calibrate({"x": 180}), statistics[0], fb.Linearization()),
        (cells.poststratify({"cell": dict.fromkeys(range(500), 9)}), statistics[0], fb.Jackknife()),
        (fb.ReplicateWeights(data, weights="w", replicates="r.", scale=1), statistics, None),
        (large, [fb.Gini("y"), fb.PovertyGap("y")], fb.Linearization()),
        (large, fb.Quantile("y", 0.5), fb.RaoWuBootstrap(8)),
        (large, fb.Regression("y", list(wide)), fb.Jackknife()),
        (fb.Survey(data, order="x"), statistics[0], None),
        (fb.Survey(data, probability="p", sampling="poisson", joint=joint), statistics[0], None),
        (survey, statistics[0], fb.Jackknife(groups=4)),
        (simple.adjust_nonresponse("b", x="x"), statistics[0], fb.RaoWuBootstrap(8)),
        (two_phase, assisted, fb.MeanAdjustedBootstrap(8)),
    ]


def warm_up(options: argparse.Namespace) -> None:
    began = time.perf_counter()
    jobs = [
        (request, threads)
        for threads in sorted({1, resolve_threads(None)})
        for request in _requests()
    ]
    with (
        warnings.catch_warnings(action="ignore", category=fb.ResamplingWarning),
        reporting(None, "Compiling") as report,
    ):
        for done, (request, threads) in enumerate(jobs, start=1):
            fb.estimate(*request, rng=0, threads=threads, progress=False)
            report(done, len(jobs))
        labels.from_objects(["text"] * (labels.FEW_ROWS + 1))
        labels.from_numbers(np.ones(1))
        for draw in (None, "sampford", "poisson"):
            plan = fb.SurveyPlan(9, size=draw and "y", draw=draw)
            fb.simulate(
                {"y": np.arange(1.0, 30)}, plan, fb.Mean("y"), runs=2, rng=0, progress=False
            )
    folder = _jit.cache_folder()
    where = (
        f"cached in {folder}"
        if folder
        else "not cached, as no folder is writable: set NUMBA_CACHE_DIR"
    )
    print(f"Kernels are ready after {time.perf_counter() - began:.0f} s, and {where}")


def machine_facts() -> dict[str, str]:
    from llvmlite import binding

    facts = {"fastboot": fb.__version__, "python": platform.python_version()}
    for package in (
        "numba",
        "llvmlite",
        "numpy",
        "scipy",
        "polars",
        "matplotlib",
        "distributed",
        "pyreadstat",
    ):
        try:
            facts[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            facts[package] = "not installed"
    features = binding.get_host_cpu_features()
    threads = resolve_threads(None)
    with _jit.using_threads(threads):
        layer = _jit.threading_layer()
    return facts | {
        "platform": f"{platform.system()} {platform.machine()}",
        "cpu": binding.get_host_cpu_name(),
        "cpu features": " ".join(name for name in _VECTOR_FEATURES if features.get(name)),
        "threads": str(threads),
        "threading layer": layer or "none (one thread)",
        "cache": _jit.cache_folder() or "none (no writable folder)",
        "random stream": str(_random.STREAM_VERSION),
    }


def show_info(options: argparse.Namespace) -> None:
    for name, value in machine_facts().items():
        print(f"{name:16}{value}")


WARMUP = Command(
    "warmup",
    "Compile every kernel into the cache ahead of time.",
    "example:\n  NUMBA_CACHE_DIR=cache fastboot warmup",
    lambda parser: None,
    warm_up,
)
INFO = Command(
    "info",
    "Print versions, CPU features and the threading layer.",
    "example:\n  fastboot info",
    lambda parser: None,
    show_info,
)
