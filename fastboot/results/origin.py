"""The table that a result came from, and to which it may go back for more."""

from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np

from fastboot.data.table import Table
from fastboot.engine import Batch
from fastboot.errors import InputError

PARTS = 61  # of a column, summed apart so that a sort shows too


class Origin:
    def __init__(self, batch: Batch, design: Any, statistics: Sequence[Any]) -> None:
        # The layout has its own numbers for strata and PSUs, so nothing goes back to those columns.
        self.declared = design._changed(data=None, strata=(), psu=()), *statistics
        self.batch, self.seals = batch, dict[str, bytes]()  # a typical batch

    @property
    def table(self) -> Table:
        return self.batch.columns.table

    @property
    def names(self) -> list[str]:
        """The columns that the request reads."""
        return [x for each in (*self.declared, *self.batch.adjustments) for x in each._column_names]

    def _seal(self, name: str) -> bytes:
        raw = self.table.raw(name)
        if not isinstance(raw, np.ndarray) or raw.itemsize > 8:  # labels are a copy
            return b""
        bits = raw.view(f"u{raw.itemsize}")
        starts = np.arange(0, len(bits), len(bits) // PARTS + 1)
        return np.add.reduceat(bits, starts, dtype=np.uint64).tobytes()

    def seal(self) -> None:
        """Numeric columns are not copied, so they are watched instead."""
        self.seals = {name: self._seal(name) for name in self.names if name in self.table.names}

    def check(self) -> None:
        for name in (name for name, seal in self.seals.items() if seal != self._seal(name)):
            raise InputError(
                f"Column {name!r} has changed since the estimate, and that needs its old values. "
                "Estimate again, or edit a copy of the data."
            )

    def trimmed(self) -> tuple[int, Table]:
        """For `copy.deepcopy`: what is to take the table's place."""
        # Replicate weights are read too, but are too many to watch.
        lists = (getattr(self.declared[0], each, ()) for each in ("replicates", "multiplicities"))
        return id(self.table), self.table.select(chain(self.names, *lists))
