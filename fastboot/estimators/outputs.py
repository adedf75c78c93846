"""What each estimated number is called, and what it is about."""

import difflib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from fastboot import checks
from fastboot.errors import InputError


class Output(NamedTuple):
    label: str
    name: str  # the label without its domain
    domain: dict[str, Any]  # {column: level}
    cell: dict[str, Any] = {}  # the levels whose share or count it is
    term: str | None = None  # the predictor of a coefficient
    model: tuple[str, ...] = ()  # the names of all the coefficients that were fitted with it
    interval: str = "t"  # the limits that it gets unless others are asked for

    @staticmethod
    def named(name: str, domain: dict[str, Any] | None = None, **others: Any) -> "Output":
        label = f"{name} | {spelt(domain)}" if domain else name
        return Output(label, name, domain or {}, **others)


def spelt(levels: Mapping[str, Any]) -> str:
    return ", ".join(f"{column}={level}" for column, level in levels.items())


class Positions:
    """Finds outputs by label."""

    def __init__(self, outputs: Sequence[Output]) -> None:
        self._of: dict[str, int | None] = {}
        for k, output in enumerate(outputs):
            self._of[output.label] = None if output.label in self._of else k

    def __getitem__(self, label: Any) -> int:
        if label not in self._of:
            labels = list(self._of)
            near = difflib.get_close_matches(str(label), labels[:1000], 5) or labels
            raise InputError(
                f"No output has the label {checks.brief(label)}. The labels include "
                f"{checks.listing([repr(each) for each in near])}."
            )
        position = self._of[label]
        if position is None:
            raise InputError(f"Several outputs have the label {label!r}, so use their positions.")
        return position
