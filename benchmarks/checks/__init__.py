"""Each file here lists `CHECKS`: measurements of fastboot against itself."""

import importlib
import pkgutil
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple


class Settings(NamedTuple):
    tiny: bool
    baseline: Path | None  # an older checkout

    def seconds(self, seconds: float) -> float:
        return 0 if self.tiny else seconds


class Row(NamedTuple):
    what: str
    measured: str
    aim: str = ""
    is_met: bool = True


class Check(NamedTuple):
    name: str  # "--only growth" takes every "growth.NAME"
    section: str  # the heading of its table
    run: Callable[[Settings], Iterable[Row]]
    title: str = ""  # for its row if it fails
    is_alone: bool = False  # in a fresh process, as it measures memory


def load() -> dict[str, Check]:
    modules = [
        importlib.import_module(f"{__name__}.{each.name}")
        for each in pkgutil.iter_modules(__path__)
    ]
    return {check.name: check for module in modules for check in module.CHECKS}


def run(name: str, settings: Settings) -> list[Row]:
    rows = load()[name].run(settings)
    return [row._replace(is_met=bool(row.is_met)) for row in rows]
