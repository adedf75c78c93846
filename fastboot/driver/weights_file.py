"""Files of replicate weights. docs/weights.md gives the format."""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np
import polars as pl

from fastboot import checks
from fastboot.data.table import Table
from fastboot.designs.supplied import ReplicateWeights
from fastboot.errors import InputError, refusing
from fastboot.files.atomic import Consent, locked, refuse_clashes, sha256, writing
from fastboot.files.cells import CellTable
from fastboot.files.headers import EVERY_COLUMN, Wanted
from fastboot.files.options import FileOptions
from fastboot.files.read import read_table
from fastboot.files.write import as_frame, csv_text, rearmed
from fastboot.progress import Report
from fastboot.threads import interruptibly

FORMAT_VERSION = 1
ROW, WEIGHT, PLAIN = "row", "full_weight", FileOptions()
REPLICATES = re.compile(r"rep_[0-9]+")
SIGNS = re.compile(f"{WEIGHT}|rep_1")  # the columns by which such a file is known


def description_path(path: Path) -> Path:
    return Path(f"{path}.json")


def is_described(path: Path) -> bool:
    beside = description_path(path)
    return beside.is_file() and b'"rep_1_sum_of_squares"' in beside.read_bytes()


def is_export(path: Path) -> bool:
    """Whether the file is as fastboot wrote it, or its description is all that is left."""
    try:
        if not (is_described(path) and path.exists()):
            return is_described(path)
        if (stored := json.loads(description_path(path).read_bytes()).get("sha256")) is None:
            return bool(read(path, ()))  # which checks what there is to check
        return bool(stored == sha256(path))
    except (OSError, ValueError, AttributeError, RecursionError):
        return False


def refuse_undescribed(table: Table) -> None:
    if {WEIGHT, "rep_1"} <= set(table.names):
        raise InputError(
            "The file holds replicate weights, which would be ignored. Keep its .json file beside "
            "it and give no design flags, or declare them with --weights, --replicates and --scale."
        )


def check_destination(path: Path, keep: Sequence[str], overwrite: bool) -> Consent:
    """Returns the test of whether the file or its description may be replaced."""
    if path.suffix.lower() not in (".csv", ".parquet"):
        raise InputError(f"A weights file must end in .csv or .parquet, not {path.name!r}.")
    checks.optional_names("keep", keep)
    for name in keep:
        if name.lower() in (ROW, WEIGHT) or REPLICATES.fullmatch(name.lower()):
            raise InputError(f"Column {name!r} clashes with a weight's. Choose which to keep.")

    def may_replace(file: Path) -> bool:
        return overwrite or (is_export if file == path else is_described)(path)

    with locked(path.parent):
        refuse_clashes([path, description_path(path)], may_replace)
    return may_replace


def write(
    stream: Any, table: Table, keep: Sequence[str], path: Path, may_replace: Consent, report: Report
) -> None:
    """`stream` is an export's `WeightBlocks`."""
    names = [f"rep_{k}" for k in range(1, len(stream.rscales) + 1)]
    kept = {name: table.column(name)[stream.rows] for name in keep}
    leading = as_frame({ROW: stream.rows, **kept}).hstack([pl.Series(WEIGHT, stream.weights)])
    checksum = 0.0

    def frames() -> Iterator[pl.DataFrame]:
        nonlocal checksum
        for rows, slab in stream._slabs(path.parent):
            checksum += float(np.square(slab[:, 0]).sum())
            yield leading[rows].hstack(pl.DataFrame(slab, names, orient="row"))
            report(rows.stop, len(stream.rows))

    with writing([path, description_path(path)], may_replace) as (file, beside):
        if path.suffix.lower() == ".csv":
            for position, frame in enumerate(frames()):
                file.write(csv_text(frame, header=position == 0).encode())
        else:
            _write_parquet(frames(), file)
        file.flush()
        description = {
            "format_version": FORMAT_VERSION,
            "weights": WEIGHT,
            "replicates": REPLICATES.pattern,
            "scale": stream.scale,
            "rscales": stream.rscales.tolist(),
            "center": stream.center,
            "df": stream.df if 0 < stream.df < np.inf else None,
            "method": repr(stream.method),
            "seed": stream.seed,
            "text_columns": [each.name for each in leading if each.dtype == pl.String],
            "rep_1_sum_of_squares": checksum,
            "sha256": sha256(file.name),
        }
        beside.write(json.dumps(description, indent=1).encode() + b"\n")


def _write_parquet(frames: Iterator[pl.DataFrame], file: IO[bytes]) -> None:
    try:
        pieces = []
        for position, frame in enumerate(frames):
            pieces.append(Path(file.name).with_name(f"{position}.parquet"))
            frame.write_parquet(pieces[-1], compression="lz4")
        joined = pl.scan_parquet(pieces, glob=False)
        interruptibly(lambda: joined.sink_parquet(file, row_group_size=max(len(frame), 2048)))
    except pl.exceptions.PolarsError as error:
        raise OSError(str(error)) from error


def read(
    path: Path, columns: Sequence[str] | None = None, options: FileOptions = PLAIN, **overrides: Any
) -> ReplicateWeights:
    """The design in a file that `write` made, with the given data columns or all of them."""
    beside = description_path(path)
    errors = OSError, ValueError, KeyError, TypeError, RecursionError
    with refusing(errors, f"Cannot read the weights' description {beside}"):
        stored: dict[str, Any] = json.loads(beside.read_bytes())
        if (version := stored["format_version"]) > FORMAT_VERSION:
            raise InputError(f"{beside} has format {version}, which needs a newer fastboot.")
        checksum = checks.number(f"The checksum in {beside}", stored["rep_1_sum_of_squares"])
        settings = {key: stored[key] for key in ("scale", "rscales", "center", "df")}
        texts = set(stored.get("text_columns", ()))
    pattern = EVERY_COLUMN if columns is None else REPLICATES
    wanted = Wanted([WEIGHT, "rep_1", *(columns or ())], pattern=pattern)
    table = read_table(path, wanted, replace(options, missing=options.missing or (), as_is=True))
    if isinstance(table, CellTable):
        table = table.rewritten(rearmed)
        table.texts = texts
    if not np.isclose(np.square(table.numeric("rep_1")).sum(), checksum, rtol=1e-6):
        raise InputError(
            f"{beside.name} describes other weights than {path.name} holds. Declare them by hand."
        )
    replicates = [f"rep_{k}" for k in range(1, len(checks.several(settings["rscales"])) + 1)]
    settings |= overrides
    return ReplicateWeights(table, weights=WEIGHT, replicates=replicates, trust=True, **settings)
