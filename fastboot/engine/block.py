"""A run of replicates that goes through the kernels together."""

import math
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from fastboot.arrays import Flags, Floats


class Block:
    """Replicates start, ..., start + size - 1, or the full sample, and what is known of them.

    It takes over the memory of the block that it comes `after`, whose arrays must be done with.
    Fresh pages can cost more than the kernel that fills them, above all on a Dask worker.
    """

    def __init__(self, start: int = -1, size: int = 1, after: "Block | None" = None) -> None:
        self.start, self.size = start, size
        self.is_full = start < 0
        self.n_bytes = 0  # a guide to the size of the next block
        self.failures: list[tuple[str, Flags]] = []  # why replicates (S, B) are undefined
        self.fallbacks: list[tuple[str, Flags]] = []  # fits (S, ..., B) that took a second-best way
        self._known: dict[Hashable, Any] = {}
        self._buffers: list[np.ndarray] = []
        self._spare: list[np.ndarray] = [] if after is None else after._buffers[::-1]

    @property
    def replicates(self) -> slice:
        return slice(self.start, self.start + self.size)

    def empty(self, *shape: int, dtype: Any = np.float64) -> np.ndarray:
        n_bytes = math.prod(shape) * np.dtype(dtype).itemsize
        buffer = self._spare.pop() if self._spare else None  # blocks ask in the same order
        if buffer is None or len(buffer) < n_bytes:
            buffer = np.empty(n_bytes, np.uint8)
        self._buffers.append(buffer)
        self.n_bytes += n_bytes
        return np.ndarray(shape, dtype, buffer)

    def filled(self, value: Any, *shape: int) -> Floats:
        array = self.empty(*shape)
        array[...] = value
        return array

    def once(self, key: Hashable, compute: Callable[["Block"], Any]) -> Any:
        """compute(self), shared by all who ask with the same key."""
        if key not in self._known:
            self._known[key] = compute(self)
        return self._known[key]

    def events(self) -> "Block":
        """A copy with what has befallen these replicates so far, and none of their arrays."""
        copy = Block(self.start, self.size)
        copy.failures, copy.fallbacks = self.failures.copy(), self.fallbacks.copy()
        return copy

    def fail(self, reason: str, where: Flags) -> None:
        if where.any():
            self.failures.append((reason, where))

    def fall_back(self, reason: str, where: Flags) -> None:
        if where.any():
            self.fallbacks.append((reason, where))


PerBlock = Callable[[Block], Floats]


def shared(compute: PerBlock) -> PerBlock:
    """The same, computed once for each block however many ask."""
    return lambda block: block.once(compute, compute)
