"""The public functions that touch files. They load Polars only when called."""

from pathlib import Path
from typing import Any

from fastboot import checks
from fastboot.checks import Names
from fastboot.designs.design import Design
from fastboot.designs.supplied import ReplicateWeights
from fastboot.estimation.estimate import check_design
from fastboot.estimation.export import WeightStream
from fastboot.files.atomic import PathLike
from fastboot.methods.base import Method
from fastboot.progress import reporting
from fastboot.seeds import Rng


def write_weights(
    design: Design,
    method: Method | None,
    path: PathLike,
    *,
    keep: Names | None = None,
    rng: Rng = None,
    threads: int | None = None,
    progress: Any = None,
) -> None:
    """Stream `replicate_weights` to a .csv or .parquet file, beside the `keep` columns (or all).

    The scale, coefficients, centre and degrees of freedom go to the same name plus ".json".
    """
    from fastboot.estimation import weights_file as weights

    check_design(design)
    table = design._columns.table
    skipped = getattr(design, "replicates", ())
    names = (
        [name for name in table.names if name not in skipped]
        if keep is None
        else checks.optional_names("keep", keep)
    )
    weights.check_destination(Path(path), names)
    stream = WeightStream(design, method, rng, threads)
    with reporting(progress, "Rows") as report:
        weights.write(stream, table, names, Path(path), report)


def read_weights(path: PathLike) -> ReplicateWeights:
    """The design in a file that `write_weights` or ``fastboot weights`` wrote."""
    from fastboot.estimation import weights_file as weights
    from fastboot.files.read import FileOptions

    return weights.read(Path(path), None, FileOptions(), {})
