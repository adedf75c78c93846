"""What fastboot raises and warns."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import takewhile
from traceback import walk_stack
from typing import Any

from fastboot.text import printable


class _Printable(Exception):
    """A message may quote a label, whose escape codes a terminal must not obey."""

    def __str__(self) -> str:
        return printable(super().__str__())


class InputError(_Printable, ValueError):
    """The data or the request cannot give a right answer. The message names the cause.

    Examples
    --------
    >>> try:
    ...     fb.Survey({"w": [2, -1]}, weights="w")
    ... except fb.InputError as error:
    ...     print(str(error).partition(" in ")[0])
    Column 'w' is negative
    """


class SampleError(InputError):
    """An `InputError` due to the sample drawn, which a simulation counts as a failed run.

    `reasons` flags the samples of a batch that are at fault. Without it, each is tried alone.
    """

    def __init__(self, message: str, reasons: dict[str, Any] | None = None) -> None:
        super().__init__(message)
        self.reasons = reasons


class UnsuitedError(InputError):
    """A method cannot serve one statistic. A simulation goes on with the other pairs."""


class ResamplingWarning(_Printable, UserWarning):
    """A doubt about a result: failed replicates, a fallback, or a method known to be biased.

    A result keeps its own in `warnings`. To stop at any, make them errors, as below.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=fb.ResamplingWarning):
    ...     fb.estimate(fb.Survey({"y": [1, 3, 5]}), fb.Total("y")).warnings
    ()
    """


@contextmanager
def refusing(errors: Any, problem: str, remedy: str = "") -> Iterator[None]:
    """Raise those `errors` as an `InputError` that gives the problem, its cause and a remedy.

    One that is an `InputError` already passes as it is, unless `errors` names that class.
    """
    try:
        yield
    except errors as error:
        named = errors if isinstance(errors, tuple) else (errors,)
        if isinstance(error, InputError) and InputError not in named:
            raise
        cause = getattr(error, "strerror", None) or str(error).removesuffix(".")
        stop = "" if cause.endswith("?") else "."
        raise InputError(f"{problem}: {cause}{stop} {remedy}".strip()) from None


def warn(message: str) -> None:
    """As from the user's own line, however deep in the package the doubt arose."""
    frames = (frame.f_globals.get("__name__", "") for frame, _ in walk_stack(sys._getframe()))
    depth = sum(1 for _ in takewhile(lambda name: name.startswith("fastboot."), frames))
    warnings.warn(message, ResamplingWarning, stacklevel=depth + 1)
