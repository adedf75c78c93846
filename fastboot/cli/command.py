"""What the commands share."""

import argparse
import sys
from typing import Any

from fastboot.errors import InputError
from fastboot.frozen import arguments
from fastboot.text import printable

SWITCH: dict[str, Any] = {"action": "store_true", "default": None}


class Flags:
    """Parsed flags that remember which were read, so that none is ignored in silence."""

    def __init__(self, options: argparse.Namespace) -> None:
        self._given = {name: value for name, value in vars(options).items() if value is not None}
        self._read = {"run"}

    def __contains__(self, name: str) -> bool:
        return name in self._given

    def get(self, name: str, default: Any = None, is_used: bool = True) -> Any:
        if is_used:
            self._read.add(name)
        return self._given.get(name, default)

    def arguments(self, *names: str) -> dict[str, Any]:
        """Those of `names` that were given."""
        return {name: self.get(name) for name in names if name in self}

    def taken_by(self, kind: type, *but: str) -> dict[str, Any]:
        """Those that are named as its arguments are."""
        return self.arguments(*(each.name for each in arguments(kind) if each.name not in but))

    def require(self, name: str, purpose: str) -> Any:
        if name not in self:
            raise InputError(f"{purpose} needs {spelling(name)}.")
        return self.get(name)

    def refuse_unread(self) -> None:
        if unread := ", ".join(spelling(name) for name in self._given if name not in self._read):
            raise InputError(f"{unread} would have no effect with the other flags given.")


def say(message: str) -> None:
    print(f"fastboot: {printable(message)}", file=sys.stderr, flush=True)


def spelling(name: str) -> str:
    return "--" + name.replace("_", "-")


def add_run_flags(parser: Any, has_format: bool = True) -> None:
    add = parser.add_argument
    if has_format:
        add("--format", choices=("table", "csv", "json"), help="default: table")
    add("--overwrite", **SWITCH, help="let --out replace files that exist")
    add("--seed", "--rng", type=int, metavar="S", help="makes the result repeatable")
    add("--threads", type=int, metavar="N", help="default: all cores")
