"""The columns of a model's terms."""

from collections.abc import Sequence

import numpy as np

from fastboot import limits
from fastboot.arrays import Flags, Floats
from fastboot.data.columns import Columns


def predictors(
    columns: Columns, names: tuple[str, ...], used: Flags | None = None
) -> list[tuple[str, str, Floats]]:
    """(column, label, values) of model terms. Text makes a dummy for each level but the first.

    Only the levels of the `used` rows count, except in drawn samples, whose terms must agree.
    """
    terms = []
    for name in names:
        if name in columns.overrides or not columns.table.is_text(name):
            terms.append((name, name, columns.numeric(name)))
            continue
        found = columns.labels((name,), None)
        limits.MODEL_COLUMNS.check(len(terms) + len(found.levels) - 1)
        codes: Sequence[int] = range(len(found.levels))
        if used is not None and not columns.is_drawn:
            codes = np.unique(found.codes[used & (found.codes >= 0)]).tolist()
        for code in codes[1:]:
            dummy = np.where(found.codes < 0, np.nan, found.codes == code)
            terms.append((name, f"{name}={found.levels[code]}", dummy))
    limits.MODEL_COLUMNS.check(len(terms))
    return terms
