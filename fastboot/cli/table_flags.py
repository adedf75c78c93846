"""The flags of `fastboot estimate` for tables, subpopulations and what is reported of them."""

from typing import Any

import fastboot as fb
from fastboot.cli.command import Flags
from fastboot.designs.design import Design
from fastboot.intervals import INTERVALS
from fastboot.results.hypotheses import INDEPENDENCE
from fastboot.results.result import EXTRA
from fastboot.statistics.base import Statistic

STATISTICS = ("shares", "counts", "table")
_SWITCH: dict[str, Any] = {"action": "store_true", "default": None}


def declare_statistics(add: Any, asked: dict[str, Any]) -> None:
    add("--shares", metavar="Y", **asked, help="the share at each level of a column")
    add("--counts", metavar="Y", nargs="?", **asked, help="the size of each level, or domain")
    add("--levels", metavar="LEVEL", action="append", help="those to report; by default all")
    add("--table", nargs=2, metavar=("ROWS", "COLUMNS"), **asked, help="a two-way table")
    add("--values", choices=("cell", "row", "column", "count"), help="of --table; default cell")
    add(
        "--where",
        metavar="COL[=LEVEL]",
        action="append",
        help="a subpopulation: rows with a 1, or at any of the levels given for the column",
    )


def declare_output(add: Any) -> None:
    add("--interval", choices=INTERVALS, help="default: korn-graubard for shares, else t")
    add("--domain-df", **_SWITCH, help="give each output its domain's degrees of freedom")
    add("--extra", choices=tuple(EXTRA), metavar="NAME", action="append", help=", ".join(EXTRA))
    add("--exp", **_SWITCH, help="exponentiate, as for odds ratios")
    add(
        "--independence",
        nargs="?",
        const="second_order",
        choices=tuple(INDEPENDENCE),
        metavar="KIND",
        help=f"test a --table: {', '.join(INDEPENDENCE)}",
    )


def statistic(flags: Flags, name: str, value: Any) -> Statistic:
    shared = flags.arguments("by", "dropna")
    if name == "table":
        return fb.Table(value[0], value[1], **flags.arguments("values"), **shared)
    kind = fb.Share if name == "shares" else fb.Count
    return kind(value, **flags.arguments(*["levels"] * bool(value)), **shared)


class Subpopulation:
    def __init__(self, flags: Flags) -> None:
        self._levels: dict[str, list[str]] = {}
        self._indicators = []
        for text in flags.get("where", []):
            column, has_level, level = text.partition("=")
            if has_level:
                self._levels.setdefault(column, []).append(level)
            else:
                self._indicators.append(column)
        self.columns = [*self._levels, *self._indicators]
        self._options = flags.arguments("dropna") if self.columns else {}

    def of(self, design: Design) -> Design:
        conditions: list[Any] = [self._levels] * bool(self._levels) + self._indicators
        for condition in conditions:
            design = design.where(condition, **self._options)
        return design
