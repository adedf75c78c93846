"""Whether a checkpoint is a given study's, and whether today's code gives its runs again."""

import dis
import hashlib
import json
import re
import sys
from collections.abc import Callable, Container, Iterator, Mapping
from functools import partial
from numbers import Number
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np

from fastboot import checks
from fastboot.data.table import Table
from fastboot.frozen import Frozen, arguments, parts
from fastboot.simulation.execution.experiment import Experiment
from fastboot.simulation.execution.records import Records, Span
from fastboot.simulation.execution.runs import compute

PYTHON = str(sys.implementation.cache_tag)  # for which a function's hash holds
OBJECTS = ("plan", "statistics", "methods", "ancillary")  # which format 1 holds as they printed


def describe(experiment: Experiment, as_stored: Callable[[Any], Any]) -> dict[str, Any]:
    """What makes one study differ from another. The numbers of runs do not."""
    return {
        "population": hash_of_table(experiment.trimmed().table(0)),
        "plan": as_stored(experiment.plan),
        "statistics": list(map(as_stored, experiment.statistics)),
        "methods": list(map(as_stored, experiment.methods)),
        "ancillary": ["function" if callable(a) else as_stored(a) for a in experiment.ancillaries],
        "truth": [*(experiment.truth or map(as_stored, experiment.targets))] or None,
        "confidence_level": experiment.confidence_level,
        "df": str(experiment.df),
        "seed": experiment.seed,
    }


def as_data(value: Any, known: Mapping[str, Container[str]] | None = None) -> Any:
    """For JSON, with every argument: a default that changes is then seen to.

    An argument that a stored study's types have not `known` is left out if it has its default.
    """
    if isinstance(value, Frozen):
        given = {"type": (kind := type(value).__name__)}
        for each in arguments(type(value)):
            own = as_data(getattr(value, each.name), known)
            is_new = known and kind in known and each.name not in known[kind]
            given |= {} if is_new and own in (each.default, []) else {each.name: own}
        return given
    if isinstance(value, Mapping):  # whose keys need not be text
        return as_data(list(value.items()), known)
    if isinstance(value, tuple | list):
        return [as_data(each, known) for each in value]
    if isinstance(value, str | int | float | None):
        return value
    return getattr(value, "__name__", "function") if callable(value) else str(value)


def _functions(experiment: Experiment) -> list[Any]:
    e = experiment
    request = [e.population, e.statistics, e.ancillaries, e.plan, e.asked, e.targets]
    return list(filter(callable, parts(request)))


def functions(experiment: Experiment) -> list[str]:
    """Hashes of their bytecode, so for one Python version, and of the plain values they read."""
    each = (_pieces(function, set()) for function in _functions(experiment))
    return [_hash(piece for piece in pieces if not isinstance(piece, _Contents)) for pieces in each]


class _Contents(str):
    """The hash of a list or a dict."""


def contents(experiment: Experiment) -> list[str]:
    """Of each list and dict that its functions read."""
    pieces = _pieces(tuple(_functions(experiment)), set())
    return [str(piece) for piece in pieces if isinstance(piece, _Contents)]


def _words(printed: Any) -> list[list[list[str]]]:
    """Of objects as they print, whatever their brackets and the order of their keywords."""
    calls = [re.split(r"\b(?=\w+=)", text) for text in checks.several(printed)]
    return [sorted(re.findall(r"[\w.+-]+", keyword) for keyword in call) for call in calls]


def compare(manifest: dict[str, Any], experiment: Experiment) -> tuple[list[str], bool]:
    """What sets the two studies apart, and whether what both left open now gets other methods."""
    is_text = manifest["format_version"] == 1
    known: dict[Any, Any] = {}
    text = json.dumps(manifest)
    json.loads(text, object_hook=lambda each: known.setdefault(each.get("type"), each))
    as_stored: Any = repr if is_text else partial(as_data, known=known)
    normal: Any = _words if is_text else json.dumps
    held, study = {"df": "design"} | manifest["study"], describe(experiment, as_stored)
    # The default was "design" when format 1 was written, and differs from it only in domains.
    was_default = is_text and held["df"] == "design" and experiment.df is None
    held["df"] = study["df"] if was_default else held["df"]
    differing = [key for key in study if key not in OBJECTS and held[key] != study[key]]
    differing += [key for key in OBJECTS if normal(held[key]) != normal(study[key])]
    ours = functions(experiment)
    settings = zip(manifest.get("settings", {}).get(PYTHON, ()), contents(experiment), strict=False)
    is_changed = any(stored not in (None, now) for stored, now in settings)
    differing += ["functions"] * (is_changed or manifest["functions"].get(PYTHON, ours) != ours)
    differing = differing or ["outputs"] * (manifest["labels"] != list(experiment.labels))
    if differing != ["methods"] or len(held["methods"]) != len(study["methods"]):
        has_domains = any(each.by or each.dropna for each in experiment.statistics)
        return differing, was_default and has_domains and not differing
    # The earliest manifests do not say which methods were left open.
    asked = zip(held["methods"], experiment.asked, experiment.methods, strict=True)
    as_asked = [stored if given != used else as_stored(given) for stored, given, used in asked]
    if "methods_asked" in manifest:
        as_asked = list(map(as_stored, experiment.asked))
        held["methods"] = manifest["methods_asked"]
    is_asked_alike = normal(as_asked) == normal(held["methods"])
    return ([], True) if is_asked_alike else (differing, False)


def unrepeated(experiment: Experiment, records: dict[str, Records]) -> str | None:
    """The first array that today's code gives otherwise, in the first two runs of each series.

    A function or a method can change in ways that no description shows. Rounding varies by version
    and CPU, and goes with the size of the estimate: a calibrated total's SE is nothing else.
    """
    for series, stored in records.items():
        for run in np.flatnonzero(stored.is_placed)[:2].tolist():
            fresh = compute(experiment, Span(series, run, run + 1)).arrays
            held = {name: values[run : run + 1] for name, values in stored.arrays.items()}
            size = np.nan_to_num(np.fmax(abs(held["estimates"]), abs(held["truths"])))
            for name in held:
                old, new = held[name], fresh[name]
                if name == "variances":
                    old, new = np.sqrt(abs(old)), np.sqrt(abs(new))
                slack = 1e-12 + (0 if name in ("ancillary", "n_failed") else 1e-9 * size)
                if not np.allclose(old, new, 1e-7, slack, equal_nan=True):
                    return name
    return None


def hash_of_table(table: Table) -> str:
    digest = hashlib.sha256()
    for name in sorted(table.names, key=str):
        digest.update(repr(name).encode())
        if table.holds_words(name):
            labels = table.labels((name,))
            digest.update(repr(list(labels.levels)).encode() + labels.codes.astype("<i8").tobytes())
        else:
            values = table.as_numeric(name)
            digest.update(np.where(np.isnan(values), np.nan, values).astype("<f8").tobytes())
    return digest.hexdigest()


def _hash(pieces: Iterator[Any]) -> str:
    return hashlib.sha256(repr(list(pieces)).encode()).hexdigest()


def _pieces(value: Any, seen: set[int]) -> Iterator[Any]:
    """Objects of other kinds are left out."""
    value = getattr(value, "py_func", value)
    if isinstance(value, Number | str):
        yield value
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield hashlib.sha256(value.tobytes()).hexdigest()
    elif isinstance(value, tuple):
        for item in value:
            yield from _pieces(item, seen)
    elif isinstance(value, list | dict) and id(value) not in seen:
        items = tuple(value.items() if isinstance(value, dict) else value)
        yield _Contents(_hash(_pieces(items, {*seen, id(value)})))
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
