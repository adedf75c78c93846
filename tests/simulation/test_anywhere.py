"""One study gives the same bits however and wherever it is run."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

import fastboot as fb
from fastboot.simulation.execution import executors
from fastboot.simulation.execution.records import RUNS, TRUTH_RUNS, Span
from tests.helpers import ROOT, environment

STUDY = """
import fastboot as fb
from fastboot.papers import populations

def run(runs=1200, **options):
    statistics = [fb.Mean("y", model=fb.RatioModel("x")),
                  fb.CDF("y", 0.7, model=fb.LogisticModel("x"))]
    methods = [fb.MeanAdjustedBootstrap(300), fb.Linearization()]
    return fb.simulate(populations.saigo(1), fb.TwoPhasePlan(800, 200), statistics, methods,
                       runs=runs, truth_runs=100, ancillary="x", rng=5, **options)
"""
scope = {}
exec(STUDY, scope)
run = scope["run"]


@pytest.fixture(scope="module")
def reference():
    return run(threads=1)


def assert_same(study, reference):
    for name in ("estimates", "variances", "lower", "upper", "ancillary", "n_failed", "mse"):
        np.testing.assert_array_equal(getattr(study, name), getattr(reference, name))


def start(code, *arguments):
    command = [sys.executable, "-c", STUDY + code, *map(str, arguments)]
    return subprocess.Popen(
        command,
        env=environment(),
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        cwd=ROOT,
    )


def test_two_threads(reference):
    assert_same(run(threads=2), reference)


def test_process_pool(reference):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert_same(run(executor=pool), reference)


def test_a_broken_pool_loses_nothing(reference):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        killed = []

        def kill_a_worker(done, total):
            if not killed:
                killed.append(next(iter(pool._processes.values())).kill())

        with pytest.warns(fb.ResamplingWarning, match="executor broke"):
            assert_same(run(executor=pool, progress=kill_a_worker), reference)


def test_the_experiment_is_sent_once_and_few_tasks_are_in_flight(reference):
    class Recording(Executor):
        _max_workers, payloads, submitted = 1, 0, 0

        def submit(self, function, token, payload, span):
            self.payloads = self.payloads + (payload is not None)
            self.submitted = self.submitted + 1
            future = Future()
            future.set_result(function(token, payload, span))
            return future

    executor, ahead = Recording(), []
    assert_same(
        run(executor=executor, progress=lambda *_: ahead.append(executor.submitted - len(ahead))),
        reference,
    )
    assert (executor.payloads, max(ahead)) == (1, 2)
    executors._received.clear()


@pytest.mark.parametrize(
    "n_killed", [1, *(pytest.param(n, marks=pytest.mark.slow) for n in (0, 2))]
)
def test_dask_cluster_even_when_workers_are_killed(reference, n_killed):
    distributed = pytest.importorskip("distributed")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with (
        distributed.LocalCluster(worker_dashboard_address="127.0.0.1:0", **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        victims = list(client.run(os.getpid).values())[:n_killed]

        def kill_midway(done, total):
            while victims and done > 120:
                os.kill(victims.pop(), signal.SIGKILL)

        assert_same(run(executor=client, progress=kill_midway), reference)
        assert not victims


@pytest.fixture(scope="module")
def short():
    return run(100, threads=1)


@pytest.fixture
def cluster():
    """Two workers in this process. One death is enough for Dask to give a task up."""
    distributed = pytest.importorskip("distributed")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "processes": False,
        "protocol": "tcp",
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"allowed_failures": 0},
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        yield cluster, client


@pytest.mark.parametrize("when", ["before", "midway"])
def test_a_closed_client_loses_nothing(short, cluster, when):
    client = cluster[1]
    if when == "before":
        client.close()
    with pytest.warns(fb.ResamplingWarning, match="client is closed"):
        assert_same(run(100, executor=client, progress=lambda *_: client.close()), short)


def test_a_pool_that_was_shut_down_loses_nothing(short):
    with ThreadPoolExecutor(1) as pool:
        pass
    with pytest.warns(fb.ResamplingWarning, match="after shutdown"):
        assert_same(run(100, executor=pool), short)


def test_the_memory_manager_drops_no_workers_copy(short, cluster):
    (cluster, client), held = cluster, []

    def copies():
        plugins = [each.plugins.values() for each in cluster.workers.values()]
        return [sum(hasattr(plugin, "payload") for plugin in each) for each in plugins]

    def manage_memory(done, total):
        client.amm.run_once()
        held.append(copies())

    assert_same(run(100, executor=client, progress=manage_memory), short)
    assert (held, copies()) == ([[1, 1]] * len(held), [0, 0])


def test_a_task_that_dask_gives_up_is_repeated(short, cluster, monkeypatch):
    from fastboot.simulation.execution import dask_workers

    cluster, client = cluster
    started, dead, seen = threading.Event(), threading.Event(), []

    def stalling(token, payload, span):
        seen.append(span)
        if span == (RUNS, 0, 2) and not started.is_set():
            victim.append(dask_workers.get_worker().address)
            started.set()
            dead.wait(60)
        return executors.in_worker(token, payload, span)

    def kill(done, total):
        if not dead.is_set() and started.wait(60):
            client.sync(cluster.scheduler.remove_worker, victim[0], stimulus_id="test", close=False)
            dead.set()

    victim = []
    monkeypatch.setattr(dask_workers, "in_worker", stalling)
    assert_same(run(100, executor=client, progress=kill), short)
    assert seen.count((RUNS, 0, 2)) == 2


def test_a_task_that_always_kills_its_worker_is_finished_here(short, cluster, monkeypatch):
    from fastboot.simulation.execution import dask_workers

    def deadly(token, payload, span):
        raise dask_workers.KilledWorker("task", SimpleNamespace(address="a worker"), 3)

    monkeypatch.setattr(dask_workers, "in_worker", deadly)
    with pytest.warns(fb.ResamplingWarning, match="workers keep dying"):
        assert_same(run(100, executor=cluster[1]), short)


def test_resuming_after_kill_9(reference, tmp_path):
    code = """
import sys, time
def stall(done, total):
    if done > 120:
        print("midway", flush=True)
        time.sleep(60)
run(checkpoint=sys.argv[1], progress=stall)
"""
    with start(code, tmp_path) as child:
        assert child.stdout.readline() == "midway\n"
        child.kill()
    assert 0 < fb.load_study(tmp_path).runs < reference.runs
    assert_same(run(checkpoint=tmp_path), reference)


def test_ctrl_c_stops_a_study_that_would_take_hours():
    code = "run(runs=5_000_000, progress=lambda done, _: done > 200 and print('going', flush=True))"
    with start(code) as child:
        try:
            assert child.stdout.readline() == "going\n"
            time.sleep(0.2)
            child.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in child.communicate(timeout=60)[1]
        finally:
            child.kill()


def test_runs_and_truth_runs_are_handed_out_in_step():
    queue = executors._Queue([Span(RUNS, 0, 40), Span(RUNS, 60, 120), Span(TRUTH_RUNS, 0, 1000)])
    handed = {RUNS: [], TRUTH_RUNS: []}
    while queue.gaps:
        span = queue.take(2)
        handed[span.series] += range(span.start, span.stop)
        assert abs(len(handed[RUNS]) / 100 - len(handed[TRUTH_RUNS]) / 1000) < 0.03
    assert handed == {RUNS: [*range(40), *range(60, 120)], TRUTH_RUNS: [*range(1000)]}


def test_an_adaptive_cluster_grows():
    distributed = pytest.importorskip("distributed")
    addresses = dict.fromkeys(["dashboard_address", "worker_dashboard_address"], "127.0.0.1:0")
    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", **addresses}

    def stop_once_grown(done, total):
        if len(cluster.workers) > 1:
            raise StopIteration

    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        cluster.adapt(minimum=1, maximum=2)
        request = (
            {"y": np.arange(5000.0)},
            fb.SurveyPlan(2000),
            fb.Mean("y"),
            fb.RaoWuBootstrap(2000),
        )
        with pytest.raises(StopIteration):
            fb.simulate(*request, runs=50_000, executor=client, progress=stop_once_grown)


def test_threads_counts_the_workers_of_an_executor_that_does_not_tell():
    class Waiting(Executor):
        submitted = 0

        def submit(self, *task):
            self.submitted += 1
            if self.submitted == 64:
                raise StopIteration
            return Future()

    with pytest.raises(StopIteration):
        run(executor=Waiting(), threads=64)
