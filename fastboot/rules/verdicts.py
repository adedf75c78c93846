"""The table of rules, read for one method on one request."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from fastboot.engine.batch import Adjustment, Batch
from fastboot.errors import InputError
from fastboot.methods.base import Method
from fastboot.rules.conditions import Case
from fastboot.rules.table import COLUMNS, OPTIONS, SYMBOLS, Fact, Option, Verdict
from fastboot.statistics.base import Statistic


class Objection(NamedTuple):
    """A fact that holds, and against which a method is not sound."""

    verdict: Verdict
    fact: Fact
    figure: str  # or the name of a stratum, or the statistic that declared it
    where: Any  # flags (S,), or True
    is_of_statistic: bool


def column_of(method: Method) -> str:
    for kind in type(method).__mro__:
        for column, names in COLUMNS.items():
            if kind.__name__ in names:
                return column
    raise InputError(f"{method!r} has no column in the table of rules.")


def verdicts(column: str, options: Iterable[Option] = ()) -> dict[Fact, Verdict]:
    position = list(COLUMNS).index(column)
    symbols = {fact: fact.value.cells.split()[position] for fact in Fact}
    for option in options:
        symbols |= {fact: symbol for symbol, facts in option.cells.items() for fact in facts}
    return {fact: SYMBOLS[symbol] for fact, symbol in symbols.items()}


@cache
def _options(column: str) -> list[Option]:
    return [option for option in OPTIONS if column in option.columns.split()]


@cache
def _unsound(column: str, chosen: tuple[str, ...], kind: str) -> list[tuple[Verdict, Fact, Any]]:
    """Refusals first, as later conditions may assume that none holds. With the fact it is given."""
    found = verdicts(column, (each for each in _options(column) if each.what in chosen))
    lines = [
        (verdict, fact) for fact, verdict in found.items() if verdict and kind in fact.value.on
    ]
    return [
        (verdict, fact, fact if (given := fact.value.given) is True else given and Fact(given))
        for verdict, fact in sorted(lines, key=lambda line: line[0] < Verdict.REFUSED)
    ]


def objections(
    method: Method,
    batch: Batch,
    statistics: Sequence[Statistic],
    least: Verdict = Verdict.QUADRATIC,
) -> Iterator[Objection]:
    """Those that are at `least` so grave. Only the facts that could be such are looked into."""
    declared: dict[Fact, list[Any]] = {}
    owners: list[Adjustment | Statistic] = [*batch.adjustments, *statistics]
    for owner in owners:
        for fact in method._facts_of(owner):
            declared.setdefault(fact, []).append(owner)
    case, core = Case(batch, statistics, declared), method._core
    column = column_of(core)
    chosen = tuple([option.what for option in _options(column) if option.is_chosen(core)])
    for verdict, fact, given in _unsound(column, chosen, batch.layout.kind):
        if verdict < least or (given and given not in declared):
            continue
        holds = fact.value.holds(case)
        if holds is False or not (isinstance(holds, dict) or np.any(holds)):
            continue
        if given:
            for owner in declared[given]:
                yield Objection(verdict, fact, repr(owner), holds, isinstance(owner, Statistic))
        else:
            for figure, where in holds.items() if isinstance(holds, dict) else [("", holds)]:
                yield Objection(verdict, fact, figure, where, False)


def worst(method: Method, batch: Batch, statistics: Sequence[Statistic]) -> Verdict:
    found = Verdict.SOUND
    for objection in objections(method, batch, statistics):
        if (found := max(found, objection.verdict)) == Verdict.REFUSED:
            break
    return found
