"""How many threads a call uses."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any

from fastboot import checks, limits
from fastboot.kernels import _jit


def resolve_threads(threads: Any) -> int:
    """The `threads` argument; else the variable FASTBOOT_THREADS; else all that Numba may use."""
    name = "threads"
    if threads is None:
        name, text = "FASTBOOT_THREADS", os.environ.get("FASTBOOT_THREADS", "").strip()
        if not text:
            return _jit.available_threads()
        threads = int(text) if text.isdecimal() else text
    limits.THREADS.check(count := checks.integer(name, threads, 1))
    return count


def interruptibly(job: Callable[[], Any]) -> None:
    """Do one long compiled call on another thread, so that this one still hears Ctrl-C."""
    outcome = Future[Any]()

    def work() -> None:
        try:
            outcome.set_result(job())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    while not wait([outcome], 0.1).done:
        pass
    outcome.result()
