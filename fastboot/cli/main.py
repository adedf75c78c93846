"""The `fastboot` command: results to standard output, everything else to standard error."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from functools import cache
from typing import Any, NoReturn

from numba.core import event

from fastboot import _startup
from fastboot.cli import estimate, machine, reproduce, simulate, weights
from fastboot.cli.command import say
from fastboot.errors import InputError, ResamplingWarning
from fastboot.version import __version__

COMMANDS = (
    estimate.ESTIMATE,
    weights.WEIGHTS,
    simulate.SIMULATE,
    reproduce.REPRODUCE,
    machine.WARMUP,
    machine.INFO,
)


class _Once(argparse.Action):
    def __call__(
        self, parser: Any, namespace: Any, values: Any, option_string: str | None = None
    ) -> None:
        if option_string and getattr(namespace, self.dest) not in (None, values):
            parser.error(f"{option_string} takes one value, but is given twice")
        setattr(namespace, self.dest, values)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.register("action", None, _Once)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see '{self.prog} --help')")


class _CompileNotice(event.Listener):
    is_shown = False

    def on_start(self, _: Any) -> None:
        if not self.is_shown:
            self.is_shown = True
            say("compiling kernels for this machine; later runs load them from the cache")

    def on_end(self, _: Any) -> None:
        return


def build_parser() -> argparse.ArgumentParser:
    style: dict[str, Any] = {
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }
    parser = _Parser(
        prog="fastboot",
        description="Survey variance estimation by resampling.",
        epilog="example:\n  fastboot reproduce saigo --quick",
        **style,
    )
    parser.add_argument("--version", action="version", version=f"fastboot {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for command in COMMANDS:
        added = commands.add_parser(
            command.name,
            usage=command.usage,
            help=command.summary,
            description=command.summary,
            epilog=command.example,
            **style,
        )
        command.declare(added)
        added.set_defaults(run=command.run)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    try:
        _startup.finish()
        options = build_parser().parse_args(arguments)
        if hasattr(sys.stdout, "reconfigure"):
            # A table is for this console, but CSV is for a program, and is always UTF-8.
            is_csv = getattr(options, "format", None) == "csv"
            sys.stdout.reconfigure(encoding="utf-8" if is_csv else None, errors="backslashreplace")
        with warnings.catch_warnings(), event.install_listener("numba:compile", _CompileNotice()):
            warnings.simplefilter("always", ResamplingWarning)
            say_once = cache(say)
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
