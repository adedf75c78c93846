"""Tables on standard output and in folders."""

import shutil
import textwrap
from collections.abc import Iterable, Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import polars as pl

from fastboot.cli.command import say
from fastboot.errors import InputError
from fastboot.files.atomic import PathLike, atomically, refuse_inputs
from fastboot.files.write import csv_text, json_text
from fastboot.results.result import Result
from fastboot.text import plain_table, printable


def as_text(table: pl.DataFrame, format_: str) -> str:
    return csv_text(table) if format_ == "csv" else json_text(table)


def replicates(result: Result) -> pl.DataFrame:
    """A row for each replicate and a column for each output, with null where it is undefined."""
    if not len(result.replicates):
        raise InputError(
            f"{result.method!r} has no replicates to write. Choose a bootstrap, jackknife or BRR."
        )
    columns = dict(zip(result.labels, result.replicates.T, strict=True))
    return pl.DataFrame(columns, nan_to_null=True)


def show(table: pl.DataFrame, title: str = "", note: str = "", digits: int = 8) -> None:
    """No cell is cut or read as markup."""
    width = min(shutil.get_terminal_size().columns, 100)
    above, below = (textwrap.fill(printable(text), width) for text in (title, note))
    rows = plain_table(table.to_dict(as_series=False), len(table), digits)
    print(f"{above}\n{rows}\n\n{below}".strip("\n"))


def save(
    folder: Path,
    tables: Mapping[str, pl.DataFrame],
    figures: Mapping[str, Any],
    inputs: Iterable[PathLike],
) -> None:
    """Write NAME.csv for each table and, with Matplotlib, NAME.png from each figure's function."""
    paths = {name: folder / f"{name}.csv" for name in tables}
    for path in paths.values():
        refuse_inputs(path, inputs)
    for name, path in paths.items():
        with atomically(path) as file:
            file.write(csv_text(tables[name]).encode())
    if figures and find_spec("matplotlib") is None:
        say("figures need the 'plot' extra, so only the tables were saved")
        return
    for name, draw in figures.items():
        figure = draw()
        with atomically(folder / f"{name}.png") as file:
            figure.savefig(file, format="png", dpi=150)
