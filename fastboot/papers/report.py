"""What a reproduced study hands to the command line."""

import tomllib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

import fastboot as fb

PRINTED = tomllib.loads(Path(__file__).with_name("printed.toml").read_text())
BIAS = "{relative_bias:+6.1f} ({relative_bias_se:.1f})"
BIASES = "relative_bias", "relative_bias_se"
ERRORS = "Monte Carlo standard errors are in brackets."


class Settings(NamedTuple):
    quick: bool = False
    seed: int = 1
    threads: int | None = None

    def size(self, full: int, quick: int) -> int:
        return quick if self.quick else full

    def grid(self, *request: Any, **options: Any) -> fb.StudyGrid:
        return fb.simulate_grid(*request, **options, rng=self.seed, threads=self.threads)

    def study(self, *request: Any, **options: Any) -> fb.Study:
        return fb.simulate(*request, **options, rng=self.seed, threads=self.threads)


class Section(NamedTuple):
    """One table. It is saved long; it is shown with the values of `across` as columns."""

    name: str
    title: str
    table: pl.DataFrame
    note: str
    across: str
    down: Sequence[str] = ("method",)
    cells: str | dict[str, str] = BIAS  # a format string, or one for each of several headed rows

    def shown(self) -> pl.DataFrame:
        heads = [str(head) for head in self.table[self.across].unique(maintain_order=True)]
        lines, formats = [], {"": self.cells} if isinstance(self.cells, str) else self.cells
        for part in self.table.partition_by(list(self.down), maintain_order=True):
            rows = {str(row[self.across]): row for row in part.iter_rows(named=True)}
            keys = {key: str(part[key][0]) for key in self.down}
            for heading, template in formats.items():
                cells = {head: _filled(template, rows.get(head)) for head in heads}
                if any(cells.values()):
                    lines.append(keys | ({" ": heading} if len(formats) > 1 else {}) | cells)
                    keys = dict.fromkeys(keys, "")
        return pl.DataFrame(lines)


def _filled(template: str, row: dict[str, Any] | None) -> str:
    try:
        return template.format(**row or {})
    except (KeyError, TypeError):  # no such cell, or no figure in it
        return ""


class Report(NamedTuple):
    sections: list[Section]
    figures: dict[str, Callable[[], Any]] = {}
