"""Samples and comparisons that several test files use."""

import os
import re
import subprocess
import sys
import textwrap
import warnings
from pathlib import Path

import numpy as np

import fastboot as fb

ROOT = Path(__file__).resolve().parents[1]


def assert_exact(found, wanted, rtol=1e-10):
    np.testing.assert_allclose(
        found, wanted, rtol=rtol, atol=rtol * 1e-3 * np.nanmax(np.abs(wanted))
    )


def quietly(function, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=fb.ResamplingWarning):
        return function(*arguments, **options)


def variance(design, statistic, method=None, rng=1):
    return quietly(fb.estimate, design, statistic, method, rng=rng).se ** 2


def bootstrap_tolerance(n_replicates):
    """Four Monte Carlo standard errors of a variance from near-normal replicates, relative."""
    return 4 * np.sqrt(2 / n_replicates)


def two_phase_data(rng, n=60, n1=200, noise=0.5):
    """Saigo's model, with a second auxiliary. The second phase is the first n rows."""
    x, z = rng.gamma(2.0, size=n1) + 0.3, rng.normal(size=n1)
    y = x + 0.3 * z + np.sqrt(x) * rng.normal(0, noise, n1)
    second = np.arange(n1) < n
    return {"x": x, "z": z, "y": np.where(second, y, np.nan), "in2": second, "d": np.arange(n1) % 2}


def survey_data(rng, n_strata=4, psus=(2, 6), rows=(8, 20)):
    counts = rng.integers(*psus, n_strata)
    sizes = rng.integers(*rows, counts.sum())
    stratum = np.repeat(np.repeat(np.arange(n_strata), counts), sizes)
    psu = np.repeat(np.concatenate([np.arange(count) for count in counts]), sizes)
    n = len(psu)
    x = rng.lognormal(0, 0.4, n)
    y = x * rng.lognormal(0, 0.4, n) + np.repeat(rng.uniform(0, 0.5, len(sizes)), sizes)
    data = {
        "h": stratum,
        "psu": psu,
        "x": x,
        "y": y,
        "w": rng.uniform(1, 3, n),
        "N": (counts * 4)[stratum],
    }
    data |= {name: rng.integers(levels, size=n) for name, levels in (("a", 2), ("b", 3), ("d", 2))}
    data["binary"] = (rng.random(n) < x / (1 + x)) * 1.0
    order = rng.permutation(n)
    return {name: values[order] for name, values in data.items()}


def survey(data, **options):
    return fb.Survey(data, weights="w", strata="h", psu="psu", **options)


def margins(data, *names, growth=1.05):
    """Totals near the sample's own."""
    totals = {}
    for name in names:
        counts = np.bincount(data[name], data["w"]) * (1 + 0.04 * np.arange(data[name].max() + 1))
        totals[name] = dict(enumerate(counts * growth * data["w"].sum() / counts.sum()))
    return totals


def code_blocks(page):
    """(language, code) of each fenced block of a Markdown file."""
    return re.findall(r"^```(\w*)\n(.*?)^```$", page.read_text(), re.DOTALL | re.MULTILINE)


def environment(**variables):
    return {**os.environ, "PYTHONPATH": str(ROOT), **variables}


def run_python(code, *arguments, timeout=300, cwd=None, **variables):
    command = [sys.executable, "-c", textwrap.dedent(code), *map(str, arguments)]
    done = subprocess.run(
        command,
        capture_output=True,
        text=True,
        timeout=timeout,
        env=environment(**variables),
        cwd=cwd,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def variance_ratio(sample, design, statistic, method=None, truth=None, runs=600, allowed=0.05):
    """Assert that the mean variance is the `truth`, or else the estimates', to four Monte Carlo
    SEs and the share `allowed` for terms of a higher order. `design` splits its table by "run".
    """
    rng = np.random.default_rng(1)
    tables = [sample(rng) for _ in range(runs)]
    data = {name: np.concatenate([each[name] for each in tables]) for name in tables[0]}
    data["run"] = np.repeat(np.arange(runs), [len(each["y"]) for each in tables])
    result = quietly(fb.estimate, design(data), statistic, method, rng=1)
    estimates, variances = (each.reshape(runs, -1) for each in (result.estimate, result.se**2))
    error = variances.std(axis=0) / variances.mean(axis=0) / np.sqrt(runs)
    if truth is None:
        truth, error = estimates.var(axis=0), np.hypot(error, np.sqrt(2 / runs))
    ratio = variances.mean(axis=0) / truth
    assert (abs(ratio - 1) < 4 * error + allowed).all(), (ratio, error)
    return result
