"""What a prepared design keeps between requests."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fastboot.arrays import Flags, Floats
from fastboot.engine.block import Block
from fastboot.engine.sample import Sample
from fastboot.engine.weights.explicit import Computed


@dataclass(eq=False)
class Held:
    """The request that it was prepared for, and whatever has been solved for that."""

    method: Any  # as it was given
    rng: int | None
    memory: int
    core: Any  # the method that does the work, for a total
    seed: int
    known: dict[str, Any] = field(default_factory=dict, init=False)
    _lock: Any = field(default_factory=threading.RLock, init=False)

    def or_given(self, method: Any, rng: Any) -> tuple[Any, Any]:
        return self.method if method is None else method, self.rng if rng is None else rng

    def once(self, key: str, compute: Callable[[], Any]) -> Any:
        if key not in self.known:
            with self._lock:
                if key not in self.known:
                    self.known[key] = compute()
        return self.known[key]

    def __reduce__(self) -> Any:
        return Held, (self.method, self.rng, self.memory, self.core, self.seed)


class Solved:
    """A sample after its first `n_steps` adjustments, with every replicate's weights kept."""

    def __init__(self, sample: Sample, n_steps: int, blocks: Any) -> None:
        self.sample, self.n_steps, size = sample, n_steps, sample.scheme.n_replicates
        self._weights, rows = np.empty((1, 1 + size, sample.weights.n_rows)), sample.weights.rows()
        self._weights[:, 0] = rows(sample.full)[:, 0]
        self._failures: dict[str, Flags] = {}
        for block in blocks:
            self._weights[:, 1:][:, block.replicates] = rows(block)
            for reason, where in block.failures:
                failed = self._failures.setdefault(reason, np.zeros((1, size), bool))
                failed[:, block.replicates] |= where
        self._weights.setflags(write=False)

    def _rows(self, block: Block) -> Floats:
        for reason, where in () if block.is_full else self._failures.items():
            block.fail(reason, where[:, block.replicates])
        return self._weights[:, 1 + block.start :][:, : block.size]

    def of(self, batch: Any) -> Sample:
        """For a batch that differs from the first in its table and subpopulation alone."""
        sample, first = self.sample, self.sample.first_phase
        if first is not None:
            first = replace(first, columns=batch.columns.take(batch.layout.phase2.order))
        weights = Computed(self._rows, 1, sample.weights.n_rows)
        columns = replace(sample.columns, table=batch.columns.table)
        own = {"columns": columns, "layout": batch.layout, "full": sample.full.events()}
        return replace(sample, weights=weights, first_phase=first, **own)
