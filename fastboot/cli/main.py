"""The `fastboot` command: results to standard output, everything else to standard error."""

import argparse
import inspect
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NoReturn

from numba.core import event

from fastboot import _startup
from fastboot.cli import estimate, machine, reproduce, simulate, weights
from fastboot.cli.command import say
from fastboot.errors import InputError, ResamplingWarning
from fastboot.version import __version__

# A module with `declare` and `run`, or a function that takes no flags. Its docstring is the help.
COMMANDS: dict[str, Any] = {"estimate": estimate, "weights": weights, "simulate": simulate}
COMMANDS |= {"reproduce": reproduce, "warmup": machine.warm_up, "info": machine.show_info}


class _Once(argparse.Action):
    def __call__(self, parser: Any, namespace: Any, values: Any, flag: str | None = None) -> None:
        if flag and getattr(namespace, self.dest) not in (None, values):
            parser.error(f"{flag} takes one value, but is given twice")
        setattr(namespace, self.dest, values)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)
        self.formatter_class = argparse.RawDescriptionHelpFormatter
        self.register("action", None, _Once)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see '{self.prog} --help')")


class _CompileNotice(event.Listener):
    def __init__(self, say_once: Callable[[str], None]) -> None:
        self.say_once = say_once

    def on_start(self, _: Any) -> None:
        self.say_once(machine.COMPILING)

    on_end = on_start


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="fastboot", description="Survey variance estimation by resampling.")
    parser.epilog = "example:\n  fastboot reproduce saigo --quick"
    parser.add_argument("--version", action="version", version=f"fastboot {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, command in COMMANDS.items():
        summary, _, examples = (inspect.getdoc(command) or "").partition("\n\n")
        added = commands.add_parser(name, help=summary, description=summary, epilog=examples)
        if not callable(command):
            command.declare(added)
        added.set_defaults(run=getattr(command, "run", command))
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    try:
        _startup.finish()
        options = build_parser().parse_args(arguments)
        if hasattr(sys.stdout, "reconfigure"):
            # A table is for this console, but CSV is for a program, and is always UTF-8.
            is_csv = getattr(options, "format", None) == "csv"
            sys.stdout.reconfigure(encoding="utf-8" if is_csv else None, errors="backslashreplace")
        notice = _CompileNotice(say_once := cache(say))
        with warnings.catch_warnings(), event.install_listener("numba:compile", notice):
            warnings.simplefilter("always", ResamplingWarning)
            warnings.showwarning = lambda message, *_, **__: say_once(f"warning: {message}")
            options.run(options)
        sys.stdout.flush()
    except InputError as error:
        say(f"error: {error}")
        return 2
    except MemoryError:
        say("error: there is not enough memory for this request.")
        return 2
    except KeyboardInterrupt:
        say("interrupted")
        return 130
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or exiting fails again
        if isinstance(error, BrokenPipeError):  # the reader, such as head, has all that it wants
            return 141
        say(f"error: {error}")
        return 1
    return 0
