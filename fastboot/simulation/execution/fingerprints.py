"""Hashes that tell one population, or one function, from another."""

import dis
import hashlib
from collections.abc import Iterator
from functools import partial
from numbers import Number
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np

from fastboot.data.table import Table


def of_table(table: Table) -> str:
    digest = hashlib.sha256()
    for name in sorted(table.names, key=str):
        digest.update(repr(name).encode())
        if table.holds_words(name):
            labels = table.labels((name,))
            digest.update(repr(list(labels.levels)).encode() + labels.codes.astype("<i8").tobytes())
        else:
            values = table.numeric(name)
            digest.update(np.where(np.isnan(values), np.nan, values).astype("<f8").tobytes())
    return digest.hexdigest()


def of_function(function: Any) -> str:
    """From its bytecode, so it holds for one Python version, and from the plain values it reads."""
    return hashlib.sha256(repr(list(_pieces(function, set()))).encode()).hexdigest()


def _pieces(value: Any, seen: set[int]) -> Iterator[Any]:
    """Lists, dicts and other objects are left out: they may be counters or caches."""
    value = getattr(value, "py_func", value)
    if isinstance(value, Number | str):
        yield value
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield hashlib.sha256(value.tobytes()).hexdigest()
    elif isinstance(value, tuple):
        for item in value:
            yield from _pieces(item, seen)
    elif isinstance(value, partial):
        yield from _pieces((value.func, value.args, tuple(value.keywords.items())), seen)
    elif isinstance(value, MethodType):
        yield from _pieces(value.__func__, seen)
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_names
        yield from _pieces(value.co_consts, seen)
    elif isinstance(value, FunctionType) and id(value) not in seen:
        seen.add(id(value))
        yield from _pieces((value.__code__, *_values_read(value)), seen)


def _values_read(function: FunctionType) -> Iterator[Any]:
    yield function.__defaults__, tuple((function.__kwdefaults__ or {}).items())
    yield tuple(cell.cell_contents for cell in function.__closure__ or ())
    for name in _names(function.__code__):
        value = function.__globals__.get(name)
        if not callable(value) or getattr(value, "__module__", None) == function.__module__:
            yield value


def _names(code: CodeType) -> Iterator[str]:
    """The globals that some code loads, without the attributes that share `co_names` with them."""
    yield from (step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL")
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
