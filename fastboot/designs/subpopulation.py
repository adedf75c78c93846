"""The rows that `Design.where` keeps."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fastboot import checks
from fastboot.arrays import Flags
from fastboot.data.columns import Columns
from fastboot.designs.split import Split
from fastboot.engine.batch import Batch
from fastboot.errors import InputError

REMEDY = "To count such rows as outside, set dropna in `where`."


def kept_to(samples: Batch | Split, condition: Any, dropna: bool) -> Batch | Split:
    has_rows = []

    def keep(batch: Batch) -> Batch:
        inside, has_any = _rows_inside(batch, condition, dropna)
        has_rows.append(has_any)
        return replace(batch, layout=replace(batch.layout, inside=inside))

    kept = keep(samples) if isinstance(samples, Batch) else samples.changed(lambda _, of: keep(of))
    if not any(has_rows):
        raise InputError(f"No row of the sample meets where({checks.brief(condition)}).")
    return kept


def _rows_inside(batch: Batch, condition: Any, dropna: bool) -> tuple[Flags, bool]:
    """The rows that meet this condition and any earlier ones, and whether any is observed."""
    columns, layout = batch.columns, batch.layout
    if isinstance(condition, str):
        values = columns.numeric(condition)
        is_known = np.isfinite(values)
        remedy = f"To keep some of its levels, give {{{condition!r}: levels}}."
        holds = columns.indicator(condition, np.where(is_known, values, 0.0), remedy)
        tests = {condition: (holds, is_known)}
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
    return inside, bool((layout.observed(inside) & needed).any())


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
