"""Data files as Polars frames. Polars is loaded only when one is read."""

import os
from collections.abc import Mapping, Sequence
from itertools import product

from fastboot import checks
from fastboot.data.table import DOUBTS, USES
from fastboot.files.atomic import PathLike
from fastboot.files.headers import EVERY_COLUMN, Wanted
from fastboot.files.options import NAMES, FileOptions
from fastboot.on_demand import pl

Codes = str | float | Sequence[str | float]


def read_table(
    path: PathLike,
    columns: checks.Names | None = None,
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    missing: Codes | Mapping[str, Codes] | None = None,
    value_labels: bool | checks.Names = False,
    as_is: bool = False,
) -> "pl.DataFrame":
    """Read a CSV, Parquet, Excel, Stata, SPSS or SAS file as the command line does.

    Text becomes numbers unless that would change a label: a column that holds ``01`` stays text.

    Parameters
    ----------
    path : str or path
        The file, which may be compressed. Its kind is told from its content.
    columns : str or list of str, optional
        The columns to read; by default, all. Naming them helps to find a header below titles.
    delimiter : str, optional
        One character, or "tab".
    decimal : {"point", "comma"}, optional
        Settles numbers like 1,234.
    encoding : str, optional
        Needed for text that is neither Unicode nor Windows-1252.
    sheet : str, optional
        The sheet of a workbook.
    missing : dict, code or list of codes, optional
        A dict gives each column's missing codes, or ranges like "7-9", beside NA. Bare codes
        replace those marks in every column, weights and strata too, and warn of what each lost.
    value_labels : bool, str or list of str, default False
        Give all labelled columns of a Stata or SPSS file, or those named, as Enums of their labels.
    as_is : bool, default False
        Take the file as it stands. Otherwise rows of totals are refused, and so is a doubtful use
        of a column of this frame, such as the mean of codes that are labelled "No answer".

    Returns
    -------
    polars.DataFrame
        With null for a missing value.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "answers.csv")
    ...     _ = path.write_text("age;answer;w\\n9;1;1,5\\n30;9;2,5\\n")
    ...     fb.read_table(path, missing={"answer": 9}).rows()
    [(9, 1, 1.5), (30, None, 2.5)]
    """
    from fastboot.files import read

    checks.expect(isinstance(path, str | os.PathLike), "path", "the name of a file", path)
    names = () if columns is None else checks.names("columns", columns)
    given = delimiter, decimal, encoding, sheet, missing, value_labels, as_is
    options = FileOptions.of(dict(zip(NAMES, given, strict=True)))
    table = read.read_table(path, Wanted(names, pattern=None if names else EVERY_COLUMN), options)
    frame = pl.DataFrame({name: table.series(name) for name in names or table.names})
    uses = () if as_is else product(USES, frame.columns)
    setattr(frame, DOUBTS, {use: found for use in uses if (found := table.doubt(*use))})
    return frame
