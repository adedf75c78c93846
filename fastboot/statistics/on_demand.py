"""A list whose items are too large to hold together."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

Item = TypeVar("Item")


class OnDemand(Sequence[Item]):
    """Item k is `make(k)`, computed each time that it is read."""

    def __init__(self, make: Callable[[int], Item], length: int) -> None:
        self._make, self._positions = make, range(length)

    def __len__(self) -> int:
        return len(self._positions)

    def __getitem__(self, index: Any) -> Any:
        chosen = self._positions[index]
        return list(map(self._make, chosen)) if isinstance(chosen, range) else self._make(chosen)
