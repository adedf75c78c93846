"""The public functions that touch files. They load Polars only when called."""

from pathlib import Path
from typing import Any

from fastboot import checks, limits
from fastboot.checks import Names
from fastboot.designs.design import Design, batch_of
from fastboot.designs.supplied import ReplicateWeights
from fastboot.driver.export import WeightStream, export_request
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
    """Write a design's replicate weights, after every adjustment, to a file for other software.

    The weights are those of `replicate_weights`, streamed so that they are never all in memory.
    The scale, coefficients, centre and degrees of freedom go to the same name plus ".json".

    Parameters
    ----------
    design : Survey, TwoPhase or ReplicateWeights
        A two-phase design gives its second-phase rows. One with imputation is refused.
    method : Method or None
        A jackknife, BRR or a bootstrap; None for the design's default.
    path : str or Path
        A name that ends in .csv or .parquet. A file that exists is replaced only on success.
    keep : str or list of str, optional
        The data columns to write beside the weights; by default all but supplied replicates.
    rng : int or numpy.random.Generator, optional
        With the same seed, `estimate` uses the same replicates.
    threads : int, optional
        By default all cores.
    progress : bool or callable, optional
        Whether to show a bar, or a function to call with (done, total).

    See Also
    --------
    read_weights, replicate_weights

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import fastboot as fb
    >>> design = fb.Survey({"y": [1, 3], "w": [10, 10]}, weights="w")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "weights.csv")
    ...     fb.write_weights(design, fb.Jackknife(), path, keep="y")
    ...     print(path.read_text().strip())
    row,y,full_weight,rep_1,rep_2
    0,1,10.0,0.0,20.0
    1,3,10.0,20.0,0.0
    """
    from fastboot.driver import weights_file as weights

    table = batch_of(design).columns.table
    skipped = (
        {*design.replicates, *design.multiplicities} if isinstance(design, ReplicateWeights) else ()
    )
    names = (
        [name for name in table.names if name not in skipped]
        if keep is None
        else checks.optional_names("keep", keep)
    )
    weights.check_destination(Path(path), names)
    stream = WeightStream(design, export_request(design, method, threads), rng, limits.WORK)
    with reporting(progress, "Rows") as report:
        weights.write(stream, table, names, Path(path), report)


def read_weights(path: PathLike) -> ReplicateWeights:
    """Read the design in a file that `write_weights` or ``fastboot weights`` wrote.

    Parameters
    ----------
    path : str or Path
        The .csv or .parquet file. Its description, of the same name plus ".json", must lie beside
        it, and is refused if it belongs to other weights.

    Returns
    -------
    ReplicateWeights
        All the file's columns, with the stored scale, coefficients, centre and degrees of freedom.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import fastboot as fb
    >>> data = {"y": [1, 3, 10, 16], "h": [1, 1, 2, 2], "w": [10] * 4}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "weights.csv")
    ...     fb.write_weights(fb.Survey(data, weights="w", strata="h"), fb.Jackknife(), path)
    ...     design = fb.read_weights(path)
    >>> print(fb.estimate(design, fb.Total("y")).se.round(3))
    [63.246]
    """
    from fastboot.driver import weights_file as weights
    from fastboot.files.options import FileOptions

    return weights.read(Path(path), None, FileOptions(), {})
