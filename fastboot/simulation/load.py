"""Stored runs, read without the request that made them."""

import re

from fastboot.errors import InputError
from fastboot.files.atomic import PathLike
from fastboot.simulation.execution.checkpoint import MANIFEST, Checkpoint
from fastboot.simulation.execution.records import RUNS, TRUTH_RUNS
from fastboot.simulation.grid import StudyGrid
from fastboot.simulation.reporting.study import Study


def load_study(checkpoint: PathLike) -> Study | StudyGrid:
    """Read the runs that a checkpoint holds, up to the first gap.

    Nothing is computed or written, so it is safe while the study is still running.

    Parameters
    ----------
    checkpoint : path
        The folder given to `simulate` or to `simulate_grid`, by any version.

    Returns
    -------
    Study or StudyGrid
        It has no population, so `Study.design` and `Study.rng` are not available. A grid's
        conditions are named after their folders.

    Examples
    --------
    >>> import tempfile
    >>> request = {"y": [float(y) for y in range(100)]}, fb.SurveyPlan(10), fb.Mean("y")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     study = fb.simulate(*request, runs=30, checkpoint=folder)
    ...     fb.load_study(folder).runs
    30
    """
    if (stored := Checkpoint(checkpoint)).manifest:
        return _loaded(stored)
    folders = sorted(path.parent for path in stored.folder.glob(f"*/{MANIFEST}"))
    if not folders:
        raise InputError(f"There is no checkpoint in {checkpoint}.")
    names = [re.sub("-[0-9a-f]{8}$", "", folder.name) for folder in folders]  # less their tags
    names = names if len(set(names)) == len(names) else [folder.name for folder in folders]
    return StudyGrid(dict(zip(names, map(_loaded, map(Checkpoint, folders)), strict=True)))


def _loaded(stored: Checkpoint) -> Study:
    blocks = sorted(stored.blocks(set_aside=False), key=lambda block: block[0])
    records = {}
    for series in (RUNS, TRUTH_RUNS):
        ours = [(span, part) for span, part in blocks if span.series == series]
        size = 0
        for span, _ in ours:
            size = max(size, span.stop) if span.start <= size else size
        records[series] = stored.blank(series, size)
        for span, part in ours:
            records[series].place(span.start, part)
    return Study(records, stored.manifest, stored.manifest["study"])
