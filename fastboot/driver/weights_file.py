"""Files of replicate weights. docs/weights.md gives the format."""

import json
import re
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import IO, Any

import numpy as np
import polars as pl

from fastboot import checks
from fastboot.data.table import Table
from fastboot.designs.supplied import ReplicateWeights, vouched_for
from fastboot.errors import InputError
from fastboot.files.atomic import atomically
from fastboot.files.cells import CellTable
from fastboot.files.headers import Wanted
from fastboot.files.options import FileOptions
from fastboot.files.read import read_table
from fastboot.files.write import csv_text, rearmed
from fastboot.progress import Report

FORMAT_VERSION = 1
ROW = "row"
WEIGHT = "full_weight"
REPLICATES = re.compile(r"rep_[0-9]+")
SIGNS = re.compile(f"{WEIGHT}|rep_1")  # the columns by which such a file is known


def description_path(path: Path) -> Path:
    return Path(f"{path}.json")


def is_described(path: Path) -> bool:
    beside = description_path(path)
    return beside.is_file() and b'"rep_1_sum_of_squares"' in beside.read_bytes()


def refuse_undescribed(table: Table) -> None:
    if {WEIGHT, "rep_1"} <= set(table.names):
        raise InputError(
            "The file holds replicate weights, which would be ignored. Keep its .json file beside "
            "it and give no design flags, or declare them with --weights, --replicates and --scale."
        )


def check_destination(path: Path, keep: Sequence[str]) -> None:
    if path.suffix.lower() not in (".csv", ".parquet"):
        raise InputError(f"A weights file must end in .csv or .parquet, not {path.name!r}.")
    checks.optional_names("keep", keep)
    clashes = [
        name for name in keep if name.lower() in (ROW, WEIGHT) or REPLICATES.fullmatch(name.lower())
    ]
    if clashes:
        raise InputError(
            f"Column {clashes[0]!r} clashes with a weight column. Choose the columns to keep."
        )


def write(stream: Any, table: Table, keep: Sequence[str], path: Path, report: Report) -> None:
    """`stream` is an export's `WeightStream`."""
    names = [f"rep_{k}" for k in range(1, len(stream.rscales) + 1)]
    kept = [_series(name, table.column(name)[stream.rows]) for name in keep]
    leading = pl.DataFrame(
        [pl.Series(ROW, stream.rows), *kept, pl.Series(WEIGHT, stream.full_weights)]
    )
    checksum = 0.0

    def frames() -> Iterator[pl.DataFrame]:
        nonlocal checksum
        for rows, slab in stream.slabs(path.parent):
            checksum += float(np.square(slab[:, 0]).sum())
            yield leading[rows].hstack(pl.DataFrame(slab, names, orient="row"))
            report(rows.stop, len(stream.rows))

    with atomically(path) as file:
        if path.suffix.lower() == ".csv":
            for position, frame in enumerate(frames()):
                file.write(csv_text(frame, header=position == 0).encode())
        else:
            _write_parquet(frames(), file, path)
        description = {
            "format_version": FORMAT_VERSION,
            "weights": WEIGHT,
            "replicates": REPLICATES.pattern,
            "scale": stream.scale,
            "rscales": stream.rscales.tolist(),
            "center": stream.method.center,
            "df": stream.df if 0 < stream.df < np.inf else None,
            "method": repr(stream.method),
            "seed": stream.seed,
            "rep_1_sum_of_squares": checksum,
        }
        with atomically(description_path(path)) as beside:
            beside.write(json.dumps(description, indent=1).encode() + b"\n")


def _series(name: str, values: np.ndarray) -> pl.Series:
    if values.dtype == object:
        cells = values.tolist()
        kinds = set(map(type, cells)) - {type(None)}
        if len(kinds) > 1 or not all(issubclass(kind, int | float | date) for kind in kinds):
            return pl.Series(name, [None if cell is None else str(cell) for cell in cells])
        return pl.Series(name, cells)
    series = pl.Series(name, values, nan_to_null=True)
    is_whole = (
        series.dtype.is_float() and ((series == series.round()) & (series.abs() < 2**53)).all()
    )
    return series.cast(pl.Int64) if is_whole else series


def _write_parquet(frames: Iterator[pl.DataFrame], file: IO[bytes], path: Path) -> None:
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".") as folder:
        try:
            pieces = []
            for position, frame in enumerate(frames):
                pieces.append(Path(folder) / f"{position}.parquet")
                frame.write_parquet(pieces[-1], compression="lz4")
            pl.scan_parquet(pieces, glob=False).sink_parquet(
                file, row_group_size=max(len(frame), 2048)
            )
        except pl.exceptions.PolarsError as error:
            raise OSError(str(error)) from error


def read(
    path: Path, columns: Sequence[str] | None, options: FileOptions, overrides: dict[str, Any]
) -> ReplicateWeights:
    """The design in a file that `write` made, with the given data columns or all of them."""
    beside = description_path(path)
    try:
        stored: dict[str, Any] = json.loads(beside.read_bytes())
        version = stored["format_version"]
        checksum = checks.number("checksum", stored["rep_1_sum_of_squares"])
        if version > FORMAT_VERSION:
            raise InputError(f"it has format {version}, which needs a newer fastboot")
        settings = {key: stored[key] for key in ("scale", "rscales", "center", "df")}
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"Cannot read the weights' description {beside}: {error}.") from None
    wanted = Wanted(
        [WEIGHT, "rep_1", *(columns or ())], (), re.compile(".+") if columns is None else REPLICATES
    )
    table = read_table(path, wanted, replace(options, missing=options.missing or ()))
    if isinstance(table, CellTable):
        table = table.rewritten(rearmed)
    if not np.isclose(np.square(table.numeric("rep_1")).sum(), checksum, rtol=1e-6):
        raise InputError(
            f"{beside.name} describes other weights than {path.name} holds. Declare them by hand."
        )
    replicates = [f"rep_{k}" for k in range(1, len(checks.several(settings["rscales"])) + 1)]
    design = ReplicateWeights(table, weights=WEIGHT, replicates=replicates, **settings | overrides)
    return vouched_for(design)
