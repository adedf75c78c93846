"""The table that a result came from, and to which it may go back for more."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from fastboot.data.table import Table
from fastboot.errors import InputError

PARTS = 61  # of a column, summed apart so that a sort shows too


@dataclass(eq=False)
class Origin:
    table: Table
    names: Sequence[str]  # the columns that the request reads
    is_corrected: bool = False  # for a finite population
    others: Sequence[str] = ()  # replicate weights: they are read too, but too many to watch
    _seals: dict[str, bytes] = field(default_factory=dict)

    def _seal(self, name: str) -> bytes:
        raw = self.table.raw(name)
        if not isinstance(raw, np.ndarray) or raw.itemsize > 8:  # labels are a copy
            return b""
        bits = raw.view(f"u{raw.itemsize}")
        starts = np.arange(0, len(bits), len(bits) // PARTS + 1)
        return np.add.reduceat(bits, starts, dtype=np.uint64).tobytes()

    def seal(self) -> None:
        """Numeric columns are not copied, so they are watched instead."""
        self._seals = {name: self._seal(name) for name in self.names if name in self.table.names}

    def check(self) -> None:
        for name in (name for name, seal in self._seals.items() if seal != self._seal(name)):
            raise InputError(
                f"Column {name!r} has changed since the estimate, and that needs its old values. "
                "Estimate again, or edit a copy of the data."
            )

    def trimmed(self) -> tuple[int, Table]:
        """For `copy.deepcopy`: what is to take the table's place."""
        return id(self.table), self.table.select([*self.names, *self.others])
