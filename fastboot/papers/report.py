"""What a reproduced study hands to the command line."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import polars as pl


@dataclass(frozen=True)
class Settings:
    quick: bool = False
    seed: int = 1
    threads: int | None = None

    def size(self, full: int, quick: int) -> int:
        return quick if self.quick else full

    @property
    def run(self) -> dict[str, Any]:
        """Arguments for `simulate`."""
        return {"rng": self.seed, "threads": self.threads}


@dataclass(frozen=True)
class Section:
    """One table. It is saved long; it is shown with the values of `across` as columns."""

    name: str
    title: str
    table: pl.DataFrame
    note: str
    down: Sequence[str]
    across: str
    cells: dict[str, str]  # a row's heading, and the format string for its cells

    def shown(self) -> pl.DataFrame:
        heads = [str(head) for head in self.table[self.across].unique(maintain_order=True)]
        lines = []
        for part in self.table.partition_by(list(self.down), maintain_order=True):
            rows = {str(row[self.across]): row for row in part.iter_rows(named=True)}
            keys = {key: str(part[key][0]) for key in self.down}
            for heading, template in self.cells.items():
                cells = {head: _filled(template, rows.get(head)) for head in heads}
                if any(cells.values()):
                    lines.append(keys | ({" ": heading} if len(self.cells) > 1 else {}) | cells)
                    keys = dict.fromkeys(keys, "")
        return pl.DataFrame(lines)


def _filled(template: str, row: dict[str, Any] | None) -> str:
    try:
        return template.format(**row or {})
    except (KeyError, TypeError):  # no such cell, or no figure in it
        return ""


@dataclass(frozen=True)
class Report:
    sections: list[Section]
    figures: dict[str, Callable[[], Any]] = field(default_factory=dict)


BIAS = "{relative_bias:+6.1f} ({relative_bias_se:.1f})"
ERRORS = "Monte Carlo standard errors are in brackets."
