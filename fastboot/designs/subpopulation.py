"""The rows of a design that meet the condition of `where`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fastboot import checks
from fastboot.arrays import Flags
from fastboot.data.columns import Columns
from fastboot.designs.split import Split
from fastboot.engine import Batch
from fastboot.errors import InputError

REMEDY = "To count such rows as outside, set dropna in `where`."


def kept_to(samples: Batch | Split, condition: Any, dropna: bool) -> Batch | Split:
    has_rows = []

    def keep(batch: Batch) -> Batch:
        columns, layout, (kept, has_weight) = batch.columns, batch.layout, batch.kept
        possible = inside = layout.is_live if layout.inside is None else layout.inside
        for holds, is_known in (tests := _tests(columns, condition)).values():
            possible, inside = possible & (holds | ~is_known), inside & holds
        needed = layout.observed(possible) & has_weight
        for name, (_, is_known) in () if dropna else tests.items():
            kept.require(layout.observed(is_known) | ~needed, name, "is missing", REMEDY)
        has_rows.append((layout.observed(inside) & needed).any())
        return replace(batch, layout=replace(layout, inside=inside))

    kept = keep(samples) if isinstance(samples, Batch) else samples.changed(lambda _, of: keep(of))
    if not any(has_rows):
        raise InputError(f"No row of the sample meets where({checks.brief(condition)}).")
    return kept


def _tests(columns: Columns, condition: Any) -> dict[str, tuple[Flags, Flags]]:
    """For each of its columns, the rows in which the condition holds, and those with a value."""
    if isinstance(condition, str):
        is_known = np.isfinite(values := columns.numeric(condition))
        remedy = f"To keep some of its levels, give {{{condition!r}: levels}}."
        holds = columns.indicator(condition, np.where(is_known, values, 0.0), remedy)
        return {condition: (holds, is_known)}
    kinds = "a 0/1 column, a Boolean mask or {column: level or levels}"
    checks.expect(isinstance(condition, Mapping) and condition, "where", kinds, condition)
    return {name: _at_levels(columns, name, levels) for name, levels in condition.items()}


def _at_levels(columns: Columns, name: Any, levels: Any) -> tuple[Flags, Flags]:
    labels, wanted = columns.labels((checks.name("where", name),), None), checks.several(levels)
    is_wanted = np.zeros(len(labels.levels) + 1, bool)
    declared = list(map(str, columns.table.declared_order(name) or ()))
    for level, code in zip(wanted, labels.position(wanted), strict=True):
        if code is not None:
            is_wanted[code] = True
        elif not isinstance(levels, range) and str(level) not in declared:
            known = checks.quoted(labels.levels, 12)
            raise InputError(f"Column {name!r} has no level {level!r}. Its levels are {known}.")
    return is_wanted.take(labels.codes), labels.codes >= 0
