"""A progress bar on standard error, for terminals and notebooks. Rich loads only if it is shown."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from typing import Any

from fastboot.errors import InputError

Report = Callable[[int, int], None]
PATIENCE = 0.5  # seconds before a bar that nobody asked for appears


def silent(done: int, total: int) -> None:
    return


@contextmanager
def reporting(progress: Any, description: str) -> Iterator[Report]:
    """A function of (done, total). `progress` is True, False, None (if watched) or a function."""
    if callable(progress):
        yield progress
        return
    if progress not in (None, True, False):
        raise InputError("progress must be True, False, None or a function of (done, total).")
    is_watched = "ipykernel" in sys.modules or (sys.stderr and sys.stderr.isatty())
    if not (is_watched if progress is None else progress):
        yield silent
        return
    appears = time.monotonic() + PATIENCE * (progress is None)
    stack = ExitStack()

    @cache
    def bar() -> Callable[..., None]:
        from rich import console
        from rich import progress as bars

        output: Any = {"console": console.Console(stderr=True), "transient": progress is None}
        shown = bars.Progress(**output, redirect_stdout=False, redirect_stderr=False)
        return partial(stack.enter_context(shown).update, shown.add_task(description))

    def report(done: int, total: int) -> None:
        if time.monotonic() >= appears:
            bar()(completed=done, total=total)

    with stack:
        yield report
