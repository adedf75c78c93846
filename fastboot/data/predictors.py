"""The terms of a model: numeric columns, categorical ones and their interactions."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fastboot import checks, limits
from fastboot.arrays import Flags, Floats, Ints
from fastboot.data.columns import Columns
from fastboot.data.labels import Labels, rearranged
from fastboot.data.table import PREDICTOR
from fastboot.errors import InputError
from fastboot.frozen import lazy


class Factor(NamedTuple):
    """A categorical predictor. Level 0 is the reference, and the others keep their order."""

    codes: Ints  # (S, n), -1 where it is missing
    levels: Sequence[Any]

    @staticmethod
    def of(
        name: str, found: Labels, reference: Any, used: Flags | None, counted: Flags | None
    ) -> "Factor":
        """Only the levels of the `used` rows are kept; by default a `counted` row's is the first.

        Rows with any other level must lie outside the fit.
        """
        kept = found.among(used)
        if reference is None:
            first = next(iter(found.among(counted) or kept), None)
        elif (first := found.position([reference])[0]) not in kept:
            shown = checks.quoted((found.levels[code] for code in kept), 12)
            raise InputError(
                f"The reference {checks.brief(reference)} is not a level of {name!r} in the rows "
                f"used. Its levels are {shown}."
            )
        kept.sort(key=lambda code: code != first)
        ordered = rearranged(found.codes, found.levels, kept, others=0)
        return Factor(ordered.codes, ordered.levels)


@dataclass(frozen=True, eq=False)
class Term:
    """The products of its members' columns. A factor has one for each level but its reference."""

    members: Mapping[str, Factor | Floats]

    @property
    def name(self) -> str:
        return ":".join(self.members)

    @lazy
    def factors(self) -> dict[str, Factor]:
        return {name: each for name, each in self.members.items() if isinstance(each, Factor)}

    @property
    def width(self) -> int:
        return math.prod(max(len(each.levels) - 1, 0) for each in self.factors.values())

    def cells(self, first: int = 1) -> list[dict[str, Any]]:
        """The levels of each column; from `first=0`, of every combination of levels."""
        levels = itertools.product(*(each.levels[first:] for each in self.factors.values()))
        return [dict(zip(self.factors, cell, strict=True)) for cell in levels]

    def cell_of_rows(self, first: int = 1) -> Ints:
        """Each row's place in `cells`, or -1: (S, n), or (1, 1) if the term has no factor."""
        place, is_outside = np.zeros((1, 1), np.int64), np.zeros((1, 1), bool)
        for factor in self.factors.values():
            place = place * (len(factor.levels) - first) + (factor.codes - first)
            is_outside = is_outside | (factor.codes < first)
        return np.where(is_outside, -1, place)

    def label(self, cell: Mapping[str, Any]) -> str:
        return ":".join(f"{name}={cell[name]}" if name in cell else name for name in self.members)

    def values(self) -> Floats | None:
        """The product of the numeric members, if there is any."""
        numeric = [each for each in self.members.values() if not isinstance(each, Factor)]
        return math.prod(numeric[1:], start=numeric[0]) if numeric else None


def is_categorical(columns: Columns, name: str) -> bool:
    if name in columns.overrides:
        return False
    columns.table.refuse_doubt(PREDICTOR, name)
    return columns.table.is_text(name)


def predictors(
    columns: Columns, names: Sequence[str], categorical: Sequence[str] = ()
) -> list[tuple[str, str, Floats]]:
    """(column, label, values) of a working model. Text makes a dummy for all levels but one."""
    terms = []
    for name in names:
        if name not in categorical and not is_categorical(columns, name):
            terms.append((name, name, columns.numeric(name)))
            continue
        found = columns.labels((name,), None)
        limits.MODEL_COLUMNS.check(len(terms) + len(found.levels) - 1)
        for code in range(1, len(found.levels)):
            dummy = np.where(found.codes < 0, np.nan, found.codes == code)
            terms.append((name, f"{name}={found.levels[code]}", dummy))
    limits.MODEL_COLUMNS.check(len(terms))
    return terms
