"""Spans of runs on a Dask cluster."""

import concurrent.futures as futures
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from distributed import KilledWorker, WorkerPlugin, get_worker

from fastboot.simulation.execution.executors import Processes, Timed, in_worker
from fastboot.simulation.execution.experiment import Experiment
from fastboot.simulation.execution.records import Span


class _Parcel(WorkerPlugin):
    """The scheduler gives a plugin to every worker, late ones too, and none ever drops it.

    Scattered data would not do: the memory manager keeps one copy, which dies with its worker.
    """

    def __init__(self, payload: bytes) -> None:
        self.payload = payload


def _from_parcel(token: str, span: Span) -> Timed:
    parcel: Any = get_worker().plugins[token]
    return in_worker(token, parcel.payload, span)


class DaskWorkers(Processes):
    deaths = (KilledWorker,)  # Dask repeats a dead worker's task, but only three times
    depth = 24  # an adaptive cluster asks for one worker for every five seconds of queued work

    def __init__(self, experiment: Experiment, client: Any) -> None:
        super().__init__(experiment, client.get_executor(pure=False))
        self.client, self._counted = client, (0.0, 0)
        with self._connected():
            client.register_plugin(_Parcel(self.payload), name=self.token)

    @contextmanager
    def _connected(self) -> Iterator[None]:
        """A client that is closed, or is closing, fails in many different ways."""
        try:
            if self.client.status == "running":
                yield
                return
        except Exception:
            if self.client.status == "running":
                raise
        raise futures.BrokenExecutor("its Dask client is closed, or has lost the scheduler")

    def count(self) -> int:
        with self._connected():
            if time.monotonic() > self._counted[0]:  # a cluster may grow
                self._counted = time.monotonic() + 1, max(sum(self.client.nthreads().values()), 1)
        return self._counted[1]

    def submit(self, span: Span, is_repeat: bool) -> "futures.Future[Timed]":
        with self._connected():
            return self._launch(_from_parcel, self.token, span)

    def stop(self) -> None:
        with suppress(Exception), self._connected():  # tidying must not cost a finished study
            self.client.unregister_worker_plugin(self.token)
