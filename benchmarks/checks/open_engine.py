"""What it costs to bring your own scheme, samples or statistic."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numba
import numpy as np

import fastboot as fb
from benchmarks import engine_accuracy
from benchmarks.checks import Check, Row, Settings
from benchmarks.measure import best_times
from benchmarks.report import duration, times
from benchmarks.workloads import simulation, two_phase
from fastboot import kernels

N_STRATA, N, SIZE = 10, 20, 10_000  # as in W8
PLAN = fb.SurveyPlan(N, strata="stratum")


@numba.njit
def signs(key, probability, out):
    for j in range(len(out)):
        out[j] = 1 + np.sqrt(1 - probability[j]) * (1 if kernels.uniform(key, j) < 0.5 else -1)


@numba.njit
def _draws_alone(n_calls, probability, out):
    """Every call that a study makes, into 64 rows that stay in the cache."""
    for call in range(n_calls):
        signs(np.uint64(call), probability, out[call & 63])


def _study(population, plan, method, runs: int):
    return fb.simulate(population, plan, fb.Mean("y"), method, runs=runs, rng=1, progress=False)


def custom_bootstrap(settings: Settings) -> Iterator[Row]:
    runs, replicates = (10, 20) if settings.tiny else (300, 500)
    population = simulation.population(N_STRATA * SIZE)
    methods = fb.CustomBootstrap(signs, replicates), fb.RaoWuBootstrap(replicates)
    jobs = [partial(_study, population, PLAN, method, runs) for method in methods]
    buffer = np.empty((64, N))
    jobs.append(partial(_draws_alone, runs * replicates * N_STRATA, np.full(N, N / SIZE), buffer))
    own, ours, draws = best_times(jobs, settings.seconds(6))
    yield Row(
        "A compiled `CustomBootstrap` of random signs, in 300 runs of W8",
        f"{duration(own)}; its draws take {duration(draws)}, and the rest "
        f"{times((own - draws) / ours)} `RaoWuBootstrap`",
        "3x",
        own <= 3 * ours + draws,
    )


@numba.njit
def _calls_alone(function, sample, n_calls, out):
    for call in range(n_calls):
        function(np.uint64(call), sample, out)


def preston(settings: Settings) -> Iterator[Row]:
    page, scope = Path(__file__).parents[2] / "docs" / "your-own.md", {}
    exec(page.read_text(encoding="utf-8").split("```python")[1].split("```")[0], scope)
    runs, replicates = (10, 20) if settings.tiny else (300, 200)
    population, samples = engine_accuracy.population(), []
    plan = fb.SurveyPlan(20, strata="stratum", psu="psu", n_within=5)
    _study(population, plan, fb.CustomMethod(lambda key, sample: samples.append(sample) or 1.0), 1)
    methods = fb.CustomReplicates(scope["preston"], replicates), fb.RaoWuBootstrap(replicates)
    jobs = [partial(_study, population, plan, method, runs) for method in methods]
    jobs.append(
        partial(_calls_alone, scope["preston"], samples[0], runs * replicates, np.empty(400))
    )
    own, ours, draws = best_times(jobs, settings.seconds(6))
    yield Row(
        "The manual's Preston bootstrap, in 300 runs of 80 PSUs of 5 rows",
        f"{duration(own)}; its draws take {duration(draws)}, and the rest "
        f"{times((own - draws) / ours)} `RaoWuBootstrap`",
        "3x",
        own <= 3 * ours + draws,
    )


def given_samples(settings: Settings) -> Iterator[Row]:
    runs, rng = 10 if settings.tiny else 1000, np.random.default_rng(1)
    population = simulation.population(N_STRATA * SIZE) | {"N": np.full(N_STRATA * SIZE, SIZE)}
    strata = [np.flatnonzero(population["stratum"] == h) for h in range(N_STRATA)]
    rows = np.array(
        [
            np.concatenate([rng.choice(each, N, replace=False) for each in strata])
            for _ in range(runs)
        ]
    )
    method = fb.RaoWuBootstrap(200)

    def given():
        plan = fb.GivenSamples(rows, strata="stratum", population_size="N")
        return _study(population, plan, method, runs)

    own, ours = best_times(
        [given, partial(_study, population, PLAN, method, runs)], settings.seconds(1)
    )
    title = "1,000 `GivenSamples` against the same plan built in, K = 200"
    yield Row(title, f"{duration(own)}, {times(own / ours)} the time", "2x", own <= 2 * ours)


@numba.njit
def _own_mean(y, w):
    total = mass = 0.0
    for i in range(len(y)):
        total += w[i] * y[i]
        mass += w[i]
    return total / mass


def custom_mean(settings: Settings) -> Iterator[Row]:
    design = fb.TwoPhase(two_phase.sample(800), phase2="in2", population_size=2000)
    method = fb.MeanAdjustedBootstrap(200 if settings.tiny else 100_000)
    statistics = fb.Custom(_own_mean, "y"), fb.Mean("y")
    jobs = [partial(fb.estimate, design, each, method, progress=False) for each in statistics]
    own, ours = best_times(jobs, settings.seconds(1))
    title = "A compiled `Custom` mean against the built-in one"
    yield Row(title, f"{times(own / ours)} the time", "3x", own <= 3 * ours)


CHECKS = [
    Check(f"open.{run.__name__}", "Your own code and samples", run)
    for run in (custom_bootstrap, preston, given_samples, custom_mean)
]
