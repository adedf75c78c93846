"""The rows that `Design.where` keeps."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fastboot import checks
from fastboot.arrays import Flags
from fastboot.data.columns import Columns
from fastboot.engine.batch import Batch
from fastboot.errors import InputError

REMEDY = "To count such rows as outside, set dropna in `where`."


def rows_inside(batch: Batch, condition: Any, dropna: bool) -> Flags:
    """The rows that meet this condition and any earlier ones."""
    columns, layout = batch.columns, batch.layout
    if isinstance(condition, str):
        values = columns.numeric(condition)
        is_known = np.isfinite(values)
        columns.require(
            ~is_known | (values == 0) | (values == 1),
            condition,
            "must be 0 or 1, but is not",
            f"To keep some of its levels, give {{{condition!r}: levels}}.",
        )
        tests = {condition: (values == 1, is_known)}
    elif isinstance(condition, Mapping) and condition:
        tests = {name: _at_levels(columns, name, levels) for name, levels in condition.items()}
    else:
        raise InputError(
            "where takes the name of a 0/1 column, or {column: level or levels}, not "
            f"{checks.brief(condition)}."
        )
    possible = inside = layout.is_live if layout.inside is None else layout.inside
    for holds, is_known in tests.values():
        possible, inside = possible & (holds | ~is_known), inside & holds
    with np.errstate(all="ignore"):
        sample = batch.sample()
    needed = layout.observed(possible) & sample.has_weight
    for name, (_, is_known) in () if dropna else tests.items():
        sample.columns.require(layout.observed(is_known) | ~needed, name, "is missing", REMEDY)
    if not (layout.observed(inside) & needed).any():
        raise InputError(f"No row of the sample meets where({checks.brief(condition)}).")
    return inside


def _at_levels(columns: Columns, name: Any, levels: Any) -> tuple[Flags, Flags]:
    labels, wanted = columns.labels((checks.name("where", name),), None), checks.several(levels)
    is_wanted = np.zeros(len(labels.levels) + 1, bool)
    declared = list(map(str, columns.table.declared_order(name) or ()))
    for level, code in zip(wanted, labels.position(wanted), strict=True):
        if code is not None:
            is_wanted[code] = True
        elif not isinstance(levels, range) and str(level) not in declared:
            raise InputError(
                f"Column {name!r} has no level {level!r}. Its levels are "
                f"{checks.listing([repr(each) for each in labels.levels], 12)}."
            )
    return is_wanted.take(labels.codes), labels.codes >= 0
