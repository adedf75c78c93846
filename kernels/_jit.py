"""How kernels are compiled, cached and launched. Every JIT option is set here.

Conventions for all kernels:

- Index letters: ``s`` sample, ``b`` replicate within a block, ``h`` stratum, ``j`` unit,
  ``i`` row, ``g`` group, ``q`` column. In shapes the capitals are their counts.
- An input that all samples share has length 1 on its sample axis; see `of_sample`.
- A hot loop is a driver, which holds one ``prange`` over `n_parts` and nothing else, and a serial
  `worker` for a range of tasks (or a `helper`, if it allocates nothing). A task writes only its own
  outputs, so threads change no result.
- Arguments named ``out...`` are written. The others arrive contiguous and read-only. A kernel has
  one signature, which its annotations give: `Floats2` is a float64 array with two axes.
- Kernels never raise, because Numba loses exceptions on worker threads. They write NaN or a status.
"""

import hashlib
import multiprocessing
import os
import pickle
import re
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from types import FunctionType
from typing import Annotated, Any, TypeVar

import numba
import numpy as np
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import register_jitable
from numpy.typing import NDArray

Floats = NDArray[np.floating]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]
Counts = NDArray[np.uint8]
Words = NDArray[np.uint64]
Floats1 = Annotated[Floats, numba.float64, 1]
Floats2 = Annotated[Floats, numba.float64, 2]
Floats3 = Annotated[Floats, numba.float64, 3]
Floats4 = Annotated[Floats, numba.float64, 4]
Floats5 = Annotated[Floats, numba.float64, 5]
Ints1 = Annotated[Ints, numba.int64, 1]
Ints2 = Annotated[Ints, numba.int64, 2]
Ints3 = Annotated[Ints, numba.int64, 3]
Shorts3 = Annotated[NDArray[np.int16], numba.int16, 3]
Flags1 = Annotated[Flags, numba.boolean, 1]
Flags2 = Annotated[Flags, numba.boolean, 2]
Flags3 = Annotated[Flags, numba.boolean, 3]
Counts2 = Annotated[Counts, numba.uint8, 2]
Counts3 = Annotated[Counts, numba.uint8, 3]
Counts4 = Annotated[Counts, numba.uint8, 4]
Words1 = Annotated[Words, numba.uint64, 1]
Words2 = Annotated[Words, numba.uint64, 2]
Function = TypeVar("Function", bound=Callable[..., Any])

OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
# Helpers allocate nothing, so they can drop reference counts, which threads would fight over.
_HELPER = {**OPTIONS, "_nrt": False}


def worker(function: Function) -> Function:
    """The serial body of a driver. Unlike a `helper`, it may allocate its scratch space."""
    return register_jitable(fastmath=False, **OPTIONS)(function)


def helper(function: Function) -> Function:
    """Make a function callable from kernels, with strict floating point."""
    return register_jitable(fastmath=False, **_HELPER)(function)


def fused(function: Function) -> Function:
    """Like `helper`, but always inlined and with fused multiply-adds."""
    return register_jitable(fastmath={"contract"}, forceinline=True, **_HELPER)(function)


def pasted(function: Function) -> Function:
    """Pasted into its one caller. Each level of real calls optimises all below it once more."""
    return numba.njit(function, inline="always", **OPTIONS)


def reduction(function: Function) -> Function:
    """Like `helper`, but sums may be reordered so that they vectorise. NaN checks stay valid."""
    return register_jitable(fastmath={"contract", "reassoc"}, **_HELPER)(function)


@fused
def of_sample(array: NDArray[Any], s: int) -> int:
    """The index of sample s in an array that may be shared by all samples."""
    return min(s, array.shape[0] - 1)


@fused
def span(start: Any, stop: Any) -> Any:
    """An unsigned range. Signed indices carry a wrap-around check that blocks vectorising."""
    return range(np.uint64(start), np.uint64(stop))


@fused
def share(part: Any, n_parts: int, n_tasks: int) -> tuple[Any, Any]:
    """The first task of a part, and the one after its last."""
    k = np.int64(part)
    return k * n_tasks // n_parts, (k + 1) * n_tasks // n_parts


class _Launch(threading.local):
    threads = 1


_launch = _Launch()


def threading_layer() -> str | None:
    """Numba's threading layer, or None while its pool has not started."""
    try:
        return str(numba.threading_layer())
    except ValueError:
        return None


def _after_fork() -> None:
    global _pool_inherited
    _pool_inherited = threading_layer() is not None


# GNU OpenMP kills a forked child that uses its parent's pool.
_pool_inherited = multiprocessing.parent_process() is not None and threading_layer() is not None
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def available_threads() -> int:
    """The threads that Numba may use here, found without starting its pool."""
    if threading_layer() is None or _pool_inherited:
        return int(numba.config.NUMBA_NUM_THREADS)
    return int(numba.get_num_threads())


@contextmanager
def using_threads(threads: int) -> Iterator[None]:
    """Let kernels launched inside use up to `threads`, where Numba's pool is safe to enter.

    Off the main thread they stay serial: the workqueue layer aborts on concurrent launches.
    """
    threads = min(threads, numba.config.NUMBA_NUM_THREADS)
    if threads == 1 or _pool_inherited or threading.current_thread() is not threading.main_thread():
        yield
        return
    start_method = multiprocessing.get_start_method(allow_none=True)
    before = _launch.threads, numba.get_num_threads()
    if start_method is None:  # starting the pool fixed it, which is the host's choice to make
        multiprocessing.set_start_method(None, force=True)
    try:
        _launch.threads = threads
        if threads != before[1]:
            numba.set_num_threads(threads)
        yield
    finally:
        _launch.threads = before[0]
        if threads != before[1]:
            numba.set_num_threads(before[1])


def active_threads() -> int:
    """The threads that a kernel launched now would use."""
    return _launch.threads


@cache
def _stamp(module: str) -> str:
    """A hash of a module and of all that it imports. Numba checks only a kernel's own file."""
    source = Path(__file__).with_name(f"{module}.py").read_text(encoding="utf-8")
    imported = re.findall(r"^from \.(\w+) import", source, re.MULTILINE)
    return hashlib.sha256("".join([source, *map(_stamp, imported)]).encode()).hexdigest()[:8]


def build(function: Any, parallel: bool = False, cache: bool = True) -> Any:
    """A dispatcher under a name of its own, because Numba's cache ignores the options."""
    if numba.config.DISABLE_JIT:
        from fastboot.errors import InputError

        raise InputError("fastboot cannot run without compiling. Unset NUMBA_DISABLE_JIT.")
    twin = FunctionType(
        function.__code__, function.__globals__, None, function.__defaults__, function.__closure__
    )
    stamp = _stamp(function.__module__.rpartition(".")[2])
    twin.__qualname__ = f"{function.__name__}_{'par' if parallel else 'ser'}_{stamp}"
    options = {**OPTIONS, "parallel": parallel, "fastmath": False, "no_cfunc_wrapper": True}
    if cache:
        with suppress(RuntimeError):  # nowhere to write a cache
            return numba.njit(twin, cache=True, **options)
    return numba.njit(twin, **options)


def compile_for(dispatcher: Any, signature: tuple[Any, ...]) -> None:
    try:
        dispatcher.compile(signature)
    except (EOFError, pickle.UnpicklingError):  # a crash or a full disk left the cache damaged
        dispatcher.recompile()  # this empties its index
        dispatcher.compile(signature)


def cache_folder() -> str | None:
    """Where compiled kernels are kept, if anywhere."""
    path = build(active_threads).stats.cache_path
    return None if path is None else str(path)


def _read_only(value: Any) -> Any:
    if not isinstance(value, np.ndarray):
        return value
    view = np.ascontiguousarray(value).view()
    view.setflags(write=False)
    return view


def _bundled(inputs: Any) -> Any:
    return inputs._make(map(_read_only, inputs))


# Seconds that a kernel runs on one thread before compiling its parallel twin is likely to pay.
PATIENCE = 4.0
_SCALARS = {int: numba.int64, float: numba.float64, bool: numba.boolean}


def _numba_type(kind: Any, is_written: bool) -> Any:
    if kind in _SCALARS:
        return _SCALARS[kind]
    if hasattr(kind, "_fields"):
        fields = [_numba_type(field, is_written) for field in kind.__annotations__.values()]
        return numba.types.BaseTuple.from_types(fields, kind)
    return numba.types.Array(*kind.__metadata__, "C", readonly=not is_written)


class Kernel:
    """An ``@njit`` function as the facade calls it: cached safely, and with a serial twin.

    The caller leaves out `n_parts`, which is the number of threads. The twin runs when that is 1,
    as it is wherever Numba's pool is not safe, and until the parallel build is cached or worth
    compiling. Like a ufunc, it returns its first output, unless the function returns something.
    """

    def __init__(self, driver: Any, cache: bool = True) -> None:
        self.function, self.cache = getattr(driver, "py_func", driver), cache
        self.__doc__ = self.function.__doc__
        self.builds: dict[bool, Any] = {}  # by whether they are parallel
        self._waited: float | None = None  # on one thread, when more were allowed
        self._kinds = dict(self.function.__annotations__)
        returns, names = self._kinds.pop("return"), list(self._kinds)
        self.n_parts = names.index("n_parts") if "n_parts" in names else None  # its position
        outputs = [position for position, name in enumerate(names) if name.startswith("out")]
        self._returned = outputs[0] if returns is None else None
        self._inputs = [
            (position, _bundled if hasattr(kind, "_fields") else np.ascontiguousarray)
            for position, kind in enumerate(self._kinds.values())
            if kind not in _SCALARS and position not in outputs
        ]

    def __call__(self, *arguments: Any, most_parts: int = 1 << 30) -> Any:
        given, run = list(arguments), self.builds.get(False)
        if self.n_parts is not None:
            given.insert(self.n_parts, n_parts := min(_launch.threads, most_parts) or 1)
            run = run if n_parts == 1 else self.builds.get(True, self._until_parallel_pays)
        for position, normal in self._inputs:
            given[position] = normal(given[position])
        found = (run or self.compiled(False))(*given)
        return found if self._returned is None else given[self._returned]

    def _until_parallel_pays(self, *given: Any) -> Any:
        if self._waited is None:
            self._waited = PATIENCE * self._is_cached(build(self.function, True, self.cache))
        if self._waited >= PATIENCE:
            return self.compiled(True)(*given)
        serial, began = self.compiled(False), time.perf_counter()
        found = serial(*given)
        self._waited += time.perf_counter() - began
        return found

    @staticmethod
    def _is_cached(dispatcher: Any) -> bool:
        folder = dispatcher.stats.cache_path
        return bool(folder) and any(Path(folder).glob(f"*{dispatcher.py_func.__qualname__}*"))

    def compiled(self, is_parallel: bool) -> Any:
        kinds = self._kinds.items()
        signature = tuple(_numba_type(kind, name.startswith("out")) for name, kind in kinds)
        with global_compiler_lock:
            if is_parallel not in self.builds:
                dispatcher = build(self.function, is_parallel, self.cache)
                compile_for(dispatcher, signature)
                dispatcher.disable_compile()  # a writable array now passes as a read-only one
                self.builds[is_parallel] = dispatcher
        return self.builds[is_parallel]


def every_kernel() -> dict[str, Kernel]:
    found = {}
    for path in sorted(Path(__file__).parent.glob("_[a-z]*.py")):
        for value in vars(import_module(f".{path.stem}", __package__)).values():
            if isinstance(value, Kernel):
                found[f"{value.function.__module__}.{value.function.__name__}"] = value
    return found


def compile_kernel(name: str, is_parallel: bool) -> None:
    """By name, so that another process can be asked to."""
    every_kernel()[name].compiled(is_parallel)
