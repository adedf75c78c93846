"""fastboot warmup and fastboot info"""

import argparse
import json
import multiprocessing
import platform
import sys
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from importlib import metadata
from pathlib import Path

from llvmlite import binding

import fastboot as fb
from fastboot.cli.command import say
from fastboot.errors import InputError
from fastboot.kernels import _jit, _random
from fastboot.progress import reporting
from fastboot.threads import resolve_threads

COMPILING = "compiling kernels for this machine; later runs load them from the cache"
MOST_COMPILERS = 8  # each takes about half a gigabyte
_PACKAGES = "numba llvmlite numpy scipy polars matplotlib distributed pyreadstat"
_VECTOR_FEATURES = ("sse4.2", "avx", "avx2", "fma", "avx512f", "avx512dq", "neon", "sve")


def warm_up(options: argparse.Namespace) -> None:
    """Compile every kernel into the cache ahead of time.

    example: NUMBA_CACHE_DIR=cache fastboot warmup
    """
    began, threads, folder = time.perf_counter(), resolve_threads(None), _jit.cache_folder()
    if folder is None:
        raise InputError("No folder is writable, so nothing can be cached. Set NUMBA_CACHE_DIR.")
    _compile(list(_jit.every_kernel()), threads, threads)
    print(f"Kernels are ready after {time.perf_counter() - began:.0f} s, and cached in {folder}")


def _compile(names: list[str], n_processes: int, threads: int) -> None:
    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(min(n_processes, MOST_COMPILERS), context)
    with pool, reporting(None, "Compiling") as report:
        for done, _ in enumerate(pool.map(_jit.warm_up, names, [threads] * len(names)), 1):
            report(done, len(names))


def compile_ahead(wanted: Sequence[str], threads: int | None) -> None:
    """Those of a job's kernels that are not cached, on all its cores. It would use only one."""
    folder, n_processes = _jit.cache_folder(), resolve_threads(threads)
    if folder is None or n_processes < 2:
        return
    kernels = {each.function.__name__: (name, each) for name, each in _jit.every_kernel().items()}
    lacking = [
        name
        for name, kernel in map(kernels.__getitem__, wanted)
        if not any(Path(folder).glob(f"*.{_jit.build(kernel.function).__qualname__}-*"))
    ]
    if len(lacking) > 1:
        say(COMPILING)
        _compile(lacking, n_processes, 1)


def machine_facts() -> dict[str, str]:
    facts = {"fastboot": fb.__version__, "python": platform.python_version()}
    for package in _PACKAGES.split():
        found = next(iter(metadata.distributions(name=package)), None)
        facts[package] = found.version if found else "not installed"
    features = binding.get_host_cpu_features()
    threads = resolve_threads(None)
    with _jit.using_threads(threads):
        layer = _jit.threading_layer()
    return facts | {
        "platform": f"{platform.system()} {platform.machine()}",
        "cpu": binding.get_host_cpu_name(),
        "cpu features": " ".join(name for name in _VECTOR_FEATURES if features.get(name)),
        "threads": str(threads),
        "threading layer": layer or "none (one thread)",
        "cache": _jit.cache_folder() or "none (no writable folder)",
        "random stream": str(_random.STREAM_VERSION),
    }


def show_info(options: argparse.Namespace) -> None:
    """Print versions, CPU features, the threading layer, and the line that installs the R package.

    example: fastboot info
    """
    paths = Path(sys.executable), Path(fb.__file__).with_name("r")
    python, package = (json.dumps(path.as_posix(), ensure_ascii=False) for path in paths)
    line = f"Sys.setenv(FASTBOOT_PYTHON = {python}); "
    line += f'install.packages({package}, repos = NULL, type = "source")'
    for name, value in (machine_facts() | {"R package": line}).items():
        print(f"{name:16}{value}")
