"""Tables on standard output and in folders."""

import hashlib
import io
import json
import shutil
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import polars as pl

from fastboot.cli.command import say
from fastboot.errors import InputError
from fastboot.files.atomic import PathLike, make_folder, refuse_clashes, sha256, write_files
from fastboot.files.write import csv_text, json_text
from fastboot.results.result import Result
from fastboot.text import plain_table, printable

MANIFEST = ".fastboot.json"


def as_text(table: pl.DataFrame, format_: str) -> str:
    return csv_text(table) if format_ == "csv" else json_text(table)


def stacked(key: str, tables: Mapping[str, pl.DataFrame]) -> pl.DataFrame:
    """Tables end to end, with their names in a first column."""
    named = (table.select(pl.lit(name).alias(key), pl.all()) for name, table in tables.items())
    return pl.concat(named, how="diagonal_relaxed")


def replicates(result: Result) -> pl.DataFrame:
    """A row for each replicate and a column for each output, with null where it is undefined."""
    if not len(result.replicates):
        raise InputError(f"{result.method!r} has no replicates. Use a bootstrap, jackknife or BRR.")
    columns = dict(zip(result.labels, result.replicates.T, strict=True))
    return pl.DataFrame(columns, nan_to_null=True)


def show(table: pl.DataFrame, title: str = "", note: str = "", digits: int = 8) -> None:
    """No cell is cut or read as markup."""
    width = min(shutil.get_terminal_size().columns, 100)
    above, below = (textwrap.fill(printable(text), width) for text in (title, note))
    rows = plain_table(table.to_dict(as_series=False), len(table), digits)
    print(f"{above}\n{rows}\n\n{below}".strip("\n"))


class Folder:
    """Where --out puts its files. A manifest has the hashes of those that fastboot wrote."""

    def __init__(
        self, path: Path, names: Iterable[str], overwrite: bool, inputs: Sequence[PathLike]
    ) -> None:
        """A clash with any of the `names` that may be written is refused before the work."""
        self.path, self.overwrite, self.inputs = make_folder(path), overwrite, inputs
        refuse_clashes([path / name for name in (MANIFEST, *names)], self._may_replace, inputs)

    def _listed(self) -> list[list[str]] | None:
        try:
            pairs = json.loads((self.path / MANIFEST).read_bytes())["written_by_fastboot"]
            return [[name, digest] for name, digest in pairs]
        except (OSError, ValueError, KeyError, TypeError, RecursionError):
            return None

    def _is_ours(self, path: Path) -> bool:
        digests = [digest for name, digest in self._listed() or () if name == path.name]
        return bool(digests) and path.is_file() and sha256(path) in digests

    def _may_replace(self, path: Path) -> bool:
        is_ours = self._listed() is not None if path.name == MANIFEST else self._is_ours(path)
        return self.overwrite or is_ours

    def save(
        self, tables: Mapping[str, pl.DataFrame], figures: Mapping[str, Any], **texts: str
    ) -> None:
        """NAME.csv for each table and, with Matplotlib, NAME.png from each figure's function."""
        contents = {f"{name}.csv": csv_text(table).encode() for name, table in tables.items()}
        contents |= {name: text.encode() for name, text in texts.items()}
        if figures and find_spec("matplotlib") is None:
            say("figures need the 'plot' extra, so only the tables were saved")
            figures = {}
        for name, draw in figures.items():
            draw().savefig(image := io.BytesIO(), format="png", dpi=150)
            contents[f"{name}.png"] = image.getvalue()
        # The manifest comes first and lists old and new, so that it is true if the rest is cut off.
        earlier = sorted(filter(self._is_ours, self.path.iterdir()))
        listed = [[path.name, sha256(path)] for path in earlier]
        listed += [[name, hashlib.sha256(each).hexdigest()] for name, each in contents.items()]
        contents = {MANIFEST: json.dumps({"written_by_fastboot": listed}).encode(), **contents}
        stale = [path for path in earlier if path.name not in contents]
        files = {self.path / name: content for name, content in contents.items()}
        refuse_clashes([*files, *stale], self._may_replace, self.inputs)
        write_files(files, may_replace=self._may_replace)
        for path in stale:  # it would pass for part of these results
            path.unlink(missing_ok=True)
        if stale:
            say(f"removed an earlier study's {', '.join(path.name for path in stale)}")
