"""How kernels are compiled, cached and launched. Every JIT option is set here.

Conventions for all kernels:

- Index letters: ``s`` sample, ``b`` replicate within a block, ``h`` stratum, ``j`` unit,
  ``i`` row, ``g`` group, ``q`` column. In shapes the capitals are their counts.
- An input that all samples share has length 1 on its sample axis; see `of_sample`.
- A hot loop is a kernel `in_parallel`. It does a range of tasks, and `_drive` gives each thread
  one. A task writes only its own outputs, so threads change no result.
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
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from types import FunctionType
from typing import Annotated, Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic, register_jitable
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
    """Like `helper`, but it may allocate scratch space."""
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
def staggered(length: int) -> int:
    """A length for rows of scratch. If a multiple of 4 KB apart, they stall each other's loads."""
    return (length | 511) + 129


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
    global_compiler_lock.release()


# GNU OpenMP kills a forked child that uses its parent's pool.
_pool_inherited = multiprocessing.parent_process() is not None and threading_layer() is not None
if hasattr(os, "register_at_fork"):
    # A child would wait for ever for the lock of a thread that was loading a kernel.
    os.register_at_fork(
        before=global_compiler_lock.acquire,
        after_in_parent=global_compiler_lock.release,
        after_in_child=_after_fork,
    )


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


def build(function: Any, cache: bool = True, owner: Any = None, **options: Any) -> Any:
    """A dispatcher that is cached under its `owner`'s name, with a hash of that one's sources."""
    if numba.config.DISABLE_JIT:
        from fastboot.errors import InputError

        raise InputError("fastboot cannot run without compiling. Unset NUMBA_DISABLE_JIT.")
    twin = FunctionType(
        function.__code__, function.__globals__, None, function.__defaults__, function.__closure__
    )
    owner = owner or function
    stamp = _stamp(owner.__module__.rpartition(".")[2])
    twin.__qualname__ = f"{owner.__name__}_{'ser' if owner is function else 'par'}_{stamp}"
    options = {**OPTIONS, "fastmath": False, "no_cfunc_wrapper": True, **options}
    if cache:
        with suppress(RuntimeError):  # nowhere to write a cache
            return numba.njit(twin, cache=True, **options)
    return numba.njit(twin, **options)


def compile_for(dispatcher: Any, signature: tuple[Any, ...]) -> Any:
    try:
        dispatcher.compile(signature)
    except (EOFError, pickle.UnpicklingError):  # a crash or a full disk left the cache damaged
        dispatcher.recompile()  # this empties its index
        dispatcher.compile(signature)
    except OSError:  # it is compiled before it is saved, so a full disk costs only the cache
        if not dispatcher.overloads:
            raise
    return dispatcher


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


def bundled(inputs: Any) -> Any:
    return inputs._make(map(_read_only, inputs))


PATIENCE = 1.0  # seconds that a kernel runs on one thread before a driver is worth compiling
_SCALARS = {int: numba.int64, float: numba.float64, bool: numba.boolean}


def _numba_type(kind: Any, is_written: bool) -> Any:
    if kind in _SCALARS:
        return _SCALARS[kind]
    if hasattr(kind, "_fields"):
        fields = [_numba_type(field, is_written) for field in kind.__annotations__.values()]
        return numba.types.BaseTuple.from_types(fields, kind)
    return numba.types.Array(*kind.__metadata__, "C", readonly=not is_written)


class Kernel:
    """An ``@njit`` function as the facade calls it: with one signature, and cached safely.

    Like a ufunc, it returns its first output, unless the function returns something.
    """

    def __init__(self, function: Any, cache: bool = True, **options: Any) -> None:
        self.function, self.cache, self.options = function, cache, options
        self.__doc__, self.dispatcher = function.__doc__, cast(Any, None)
        self._kinds = dict(function.__annotations__)
        returns, names = self._kinds.pop("return"), list(self._kinds)
        outputs = [position for position, name in enumerate(names) if name.startswith("out")]
        self._returned = outputs[0] if returns is None else None
        self._inputs = [
            (position, bundled if hasattr(kind, "_fields") else np.ascontiguousarray)
            for position, kind in enumerate(self._kinds.values())
            if kind not in _SCALARS and position not in outputs
        ]

    def __call__(self, *arguments: Any) -> Any:
        given = list(arguments)
        for position, normal in self._inputs:
            given[position] = normal(given[position])
        found = (self.dispatcher or self.compiled())(*given)
        return found if self._returned is None else given[self._returned]

    @property
    def signature(self) -> tuple[Any, ...]:
        return tuple(
            _numba_type(kind, name.startswith("out")) for name, kind in self._kinds.items()
        )

    def compiled(self) -> Any:
        with global_compiler_lock:
            if self.dispatcher is None:
                dispatcher = build(self.function, self.cache, **self.options)
                # A writable array then passes as a read-only one.
                compile_for(dispatcher, self.signature).disable_compile()
                self.dispatcher = dispatcher
        return self.dispatcher

    def warm_up(self, threads: int) -> None:
        self.compiled()


@intrinsic
def _address_of(typing_context: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.ptrtoint(cgutils.alloca_once_value(builder, values[0]), cgutils.intp_t)

    return numba.intp(value), generate


@intrinsic
def _arguments_at(typing_context: Any, address: Any, kernel: Any) -> Any:
    kind = numba.types.BaseTuple.from_types(kernel.signature.args[2:])

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = builder.inttoptr(values[0], ir.PointerType())
        found = builder.load(pointer, typ=context.get_value_type(kind))
        context.nrt.incref(builder, kind, found)
        return found

    return kind(address, kernel), generate


@numba.njit(parallel=True, **OPTIONS)
def _drive(kernel: Any, n_parts: int, n_tasks: int, arguments: Any) -> None:
    """The parallel loop of every kernel. It calls through a pointer, so none is compiled twice."""
    address = _address_of(arguments)  # a `prange` cannot take in nested tuples
    for part in numba.prange(n_parts):
        k = np.int64(part)
        kernel(
            k * n_tasks // n_parts, (k + 1) * n_tasks // n_parts, *_arguments_at(address, kernel)
        )


class ParallelKernel(Kernel):
    """Its caller leaves out the first two arguments: a range of tasks.

    It stays on one thread wherever Numba's pool is not safe, and until its driver is cached or
    worth compiling.
    """

    def __init__(self, function: Any, tasks: str, axes: tuple[int, ...], **options: Any) -> None:
        super().__init__(function, no_cfunc_wrapper=False, **options)
        self._tasks, self._axes = list(self._kinds).index(tasks), axes
        self.driver: Any = None
        self._waited: float | None = None  # on one thread, when more were allowed

    def __call__(self, *arguments: Any, most_parts: int = 1 << 30) -> Any:
        given: list[Any] = [0, 1, *arguments]
        for position, normal in self._inputs:
            given[position] = normal(given[position])
        for axis in self._axes:
            given[1] *= given[self._tasks].shape[axis]
        if (n_parts := min(_launch.threads, most_parts, given[1])) < 2:
            (self.dispatcher or self.compiled())(*given)
        elif self.driver or self._has_waited(given):
            for position, _ in self._inputs:
                given[position] = _read_only(given[position])
            self.driver(self._pointer, n_parts, given[1], tuple(given[2:]))
        return given[self._returned or 0]

    def _has_waited(self, given: list[Any]) -> bool:
        """If not, it does the work itself."""
        if self._waited is None:
            driver = build(_drive.py_func, self.cache, self.function)
            folder, name = driver.stats.cache_path, driver.py_func.__qualname__
            self._waited = PATIENCE * bool(folder and any(Path(folder).glob(f"*.{name}-*")))
        if self._waited >= PATIENCE:
            self.warm_up(_launch.threads)
            return True
        serial, began = self.compiled(), time.perf_counter()
        serial(*given)
        self._waited += time.perf_counter() - began
        return False

    def warm_up(self, threads: int) -> None:
        (built,), types = self.compiled().overloads.values(), numba.types
        if threads > 1:
            self._pointer = types.CompileResultWAP(built)
            self._pointer._numba_type_ = kind = types.FunctionType(built.signature)
            signature = kind, numba.intp, numba.intp, types.Tuple(built.signature.args[2:])
            driver = build(_drive.py_func, self.cache, self.function, parallel=True)
            compile_for(driver, signature).disable_compile()
            self.driver = driver


def in_parallel(
    tasks: str, *axes: int, allocates: bool = True, cache: bool = True
) -> Callable[[Any], ParallelKernel]:
    """There is a task for each place on those `axes` of the argument named `tasks`."""
    options = {} if allocates else _HELPER
    return partial(ParallelKernel, tasks=tasks, axes=axes, cache=cache, **options)


def every_kernel() -> dict[str, Kernel]:
    found = {}
    for path in sorted(Path(__file__).parent.glob("_[a-z]*.py")):
        for value in vars(import_module(f".{path.stem}", __package__)).values():
            if isinstance(value, Kernel):
                found[f"{value.function.__module__}.{value.function.__name__}"] = value
    return found


def warm_up(name: str, threads: int) -> None:
    """By name, so that another process can be asked to."""
    every_kernel()[name].warm_up(threads)
