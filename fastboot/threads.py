"""How many threads a call uses."""

import os
from contextlib import AbstractContextManager
from typing import Any

from fastboot import checks
from fastboot.kernels import _jit

SMALL_JOB = 200_000  # rows x replicates below which waking other threads costs more than it saves


def resolve_threads(threads: Any) -> int:
    """The `threads` argument; else the variable FASTBOOT_THREADS; else all that Numba may use."""
    if threads is not None:
        return checks.integer("threads", threads, 1)
    text = os.environ.get("FASTBOOT_THREADS", "").strip()
    if text:
        return checks.integer("FASTBOOT_THREADS", int(text) if text.isdecimal() else text, 1)
    return _jit.available_threads()


def threads_for(threads: Any, work: float) -> AbstractContextManager[None]:
    count = resolve_threads(threads)
    return _jit.using_threads(1 if threads is None and work < SMALL_JOB else count)
