"""Ctrl-C while the `fastboot` command loads, which is before its `main` can catch anything."""

import os
import signal
import sys
from contextlib import suppress


def _leave(*_: object) -> None:
    # An exception would not do: extension modules turn it into an ImportError, or swallow it.
    os.write(2, b"fastboot: interrupted\n")
    os._exit(130)


def finish() -> None:
    """Let Ctrl-C raise KeyboardInterrupt again, so that files are left in order."""
    if signal.getsignal(signal.SIGINT) is _leave:
        signal.signal(signal.SIGINT, signal.default_int_handler)


# The script or `python -m fastboot`, and no host of the library.
_program = map(os.path.basename, sys.orig_argv[1:][-len(sys.argv) :][:1])
_is_command = not {"fastboot", "fastboot.exe"}.isdisjoint(_program)
if _is_command and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
    with suppress(ValueError):  # not on the main thread
        signal.signal(signal.SIGINT, _leave)
