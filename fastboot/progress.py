"""A progress bar on standard error, for terminals and notebooks. Rich loads only if it is shown."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from fastboot.errors import InputError

Report = Callable[[int, int], None]
PATIENCE = 0.5  # seconds before a bar that nobody asked for appears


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
        yield lambda done, total: None
        return
    appears = time.monotonic() + PATIENCE * (progress is None)
    with ExitStack() as stack:
        shown: list[Any] = []

        def report(done: int, total: int) -> None:
            if not shown and time.monotonic() >= appears:
                shown.append(stack.enter_context(_bar(transient=progress is None)))
                shown.append(shown[0].add_task(description, total=total, completed=done))
            if shown:
                shown[0].update(shown[1], completed=done, total=total)

        yield report


def _bar(transient: bool) -> Any:
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    return Progress(
        console=console, transient=transient, redirect_stdout=False, redirect_stderr=False
    )
