"""Hand spans of runs to threads, a process pool or a Dask cluster, a bounded number at a time."""

import concurrent.futures as futures
import os
import threading
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

import cloudpickle

from fastboot.simulation.execution.experiment import Experiment
from fastboot.simulation.execution.records import Check, Records, Span
from fastboot.simulation.execution.runs import compute

Timed = tuple[Records, float] | None  # with the seconds taken; None asks for the experiment

MOST_LOSSES = 3  # of one span

_received: dict[str, Experiment] = {}  # in a worker process, by token
_receiving = threading.Lock()


def _timed(experiment: Experiment, span: Span, check: Check = lambda: None) -> Timed:
    began = time.perf_counter()
    return compute(experiment, span, check), time.perf_counter() - began


def in_worker(token: str, payload: bytes | None, span: Span) -> Timed:
    """Kernels are serial here, as they are wherever threads were not asked for."""
    with _receiving:
        if token not in _received:
            if payload is None:
                return None
            while len(_received) > 2:
                del _received[next(iter(_received))]
            _received[token] = cloudpickle.loads(payload)
        experiment = _received[token]
    return _timed(experiment, span)


class Threads:
    """Workers that share the experiment. Kernels release the GIL."""

    seconds = 0.25  # the aim for one span
    depth = 2  # spans in hand for each worker
    deaths: tuple[type[Exception], ...] = ()  # errors that mean a lost worker, not a faulty study

    def __init__(self, experiment: Experiment, executor: futures.Executor, count: int = 0) -> None:
        self.experiment, self.executor, self._stopped = experiment, executor, False
        self._count = count or getattr(executor, "_max_workers", max(os.cpu_count() or 1, 8))

    def count(self) -> int:
        return int(self._count)

    def _check(self) -> None:
        if self._stopped:
            raise futures.CancelledError

    def _launch(self, *task: Any) -> "futures.Future[Timed]":
        try:
            return self.executor.submit(*task)
        except RuntimeError as error:  # it has been shut down
            raise futures.BrokenExecutor(str(error)) from error

    def submit(self, span: Span, is_repeat: bool) -> "futures.Future[Timed]":
        return self._launch(_timed, self.experiment, span, self._check)

    def stop(self) -> None:
        self._stopped = True


class Processes(Threads):
    """The experiment travels with each worker's first span, and again only if one lacks it."""

    seconds = 0.5

    def __init__(self, experiment: Experiment, executor: futures.Executor, count: int = 0) -> None:
        super().__init__(experiment, executor, count)
        self.token, self.payload = uuid.uuid4().hex, cloudpickle.dumps(experiment.trimmed())
        self._n_submitted = 0

    def submit(self, span: Span, is_repeat: bool) -> "futures.Future[Timed]":
        self._n_submitted += 1
        payload = self.payload if is_repeat or self._n_submitted <= self.count() else None
        return self._launch(in_worker, self.token, payload, span)


class _Queue:
    """The runs still to hand out. Each series advances in step with the other."""

    def __init__(self, gaps: Iterable[Span], size: float = 2.0) -> None:
        self.gaps, self.left = list(gaps), Counter[str]()
        for gap in self.gaps:
            self.left[gap.series] += gap.size
        self.totals = dict(self.left)
        self.sizes = dict.fromkeys(self.left, size)  # the span that would take the time aimed at

    def take(self, n_workers: int) -> Span:
        gap = max(self.gaps, key=lambda each: self.left[each.series] / self.totals[each.series])
        position, size = self.gaps.index(gap), self.sizes[gap.series]
        # The last spans shrink, so that the workers end together.
        size = min(size, max(self.left[gap.series] / n_workers, size / 8))
        span = gap._replace(stop=min(gap.start + max(int(size), 1), gap.stop))
        rest = gap._replace(start=span.stop)
        self.gaps[position : position + 1] = [rest] if rest.size else []
        self.left[gap.series] -= span.size
        return span


def work_through(
    gaps: Iterable[Span], workers: Threads, receive: Callable[[Span, Records], None], size: int = 2
) -> None:
    """Compute the gaps in spans that each take about `workers.seconds`, after a first of `size`."""
    queue, losses = _Queue(gaps, size), Counter[Span]()
    in_flight: dict[futures.Future[Timed], Span] = {}
    depth = 1  # spans for each worker: the first are small, and there to be timed
    try:
        while queue.gaps or in_flight:
            count = workers.count()
            while queue.gaps and len(in_flight) < depth * count:
                span = queue.take(count)
                in_flight[workers.submit(span, False)] = span
            finished, _ = futures.wait(in_flight, 0.2, futures.FIRST_COMPLETED)
            for future in finished | {each for each in in_flight if each.cancelled()}:
                span = in_flight.pop(future)
                is_lost = future.cancelled() or isinstance(future.exception(), workers.deaths)
                losses[span] += is_lost
                if losses[span] >= MOST_LOSSES:
                    raise futures.BrokenExecutor("its workers keep dying, or it cancels tasks")
                if is_lost or (outcome := future.result()) is None:
                    in_flight[workers.submit(span, True)] = span
                    continue
                records, seconds = outcome
                growth = min(workers.seconds / max(seconds, 1e-6), 128.0)
                queue.sizes[span.series], depth = span.size * growth, workers.depth
                receive(span, records)
    finally:
        for future in in_flight:
            future.cancel()
        workers.stop()
