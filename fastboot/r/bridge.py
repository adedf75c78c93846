"""The Python half of the R package.

Values cross as dicts that name their `kind`. Arrays cross as bytes, which every reticulate carries
whatever the version of NumPy. R is never called back, as it has one thread and a study has several.
"""

import inspect
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import polars as pl

import fastboot as fb
from fastboot.data.extended import Extended
from fastboot.data.table import DOUBTS, PREDICTOR, Table
from fastboot.designs.design import Design, samples_of
from fastboot.errors import InputError
from fastboot.frozen import Frozen

TYPES = {"logical": "i4", "text": "i4", "int32": "i4", "int64": "i8", "float64": "f8"}


class _Wanted(BaseException):
    """A frame and its columns, which R must send before it asks again. No handler takes it."""


class _Sent(dict[str, Any]):
    key: str

    def __missing__(self, name: str) -> Any:
        raise _Wanted(self.key, [name])


class Frame(Table):
    """An R data frame, whose columns cross when they are first used.

    Rows after the first `n_own` stand for the units that a subset lost. R's user never sees them.
    """

    has_doubts = True

    def __init__(self, names: list[str], n_rows: int, n_own: int) -> None:
        super().__init__({"": range(n_rows)})
        self.names, self._data, self.n_own, self._labelled = names, _Sent(), n_own, set[str]()
        self.key = self._data.key = self.token.hex()

    def receive(self, name: str, packed: dict[str, Any]) -> None:
        self._data[name] = _column(packed)
        if packed["is_labelled"]:
            self._labelled.add(name)

    def send_for(self, names: list[str]) -> None:
        if wanted := [name for name in self.names if name in names and name not in self._data]:
            raise _Wanted(self.key, wanted)

    def refuse_doubt(self, use: str, name: str) -> None:
        self.send_for([name])
        if use == PREDICTOR and name in self._labelled:
            raise InputError(
                f"Column {name!r} has value labels, so it may be no slope. Name it in categorical, "
                "or convert it with haven::as_factor or as.numeric."
            )

    def filled(self, column: Any) -> Any:
        if len(column) != self.n_own:
            raise InputError(f"There are {len(column):,} values for {self.n_own:,} rows.")
        return column[np.arange(self.n_rows).clip(0, self.n_own - 1)]


def _column(packed: dict[str, Any]) -> Any:
    values = np.frombuffer(packed["bytes"], TYPES[kind := packed["type"]])
    if kind != "float64" and (is_na := values == np.iinfo(values.dtype).min).any():
        values = np.ma.array(np.where(is_na, 1, values), mask=is_na)
    if kind == "text":
        cells = pl.Series(np.ma.filled(values, 0))
        levels = pl.Series([None, *packed["levels"]], dtype=pl.String)
        return levels.cast(pl.Enum(levels[1:]) if packed["is_factor"] else pl.String).gather(cells)
    return values.astype(bool) if kind == "logical" else values


def _named(names: list[str], values: list[Any]) -> dict[str, Any]:
    if "" in names or len(set(names)) < len(names):
        raise InputError(f"Each element needs a name of its own, or none does: {names[:9]}.")
    return dict(zip(names, values, strict=True))


def _from_r(packed: Any, as_column: bool = False) -> Any:
    if packed is None or packed["kind"] == "object":
        return held.value if isinstance(held := packed and packed["value"], _Held) else held
    if packed["kind"] == "list":
        values = list(map(_from_r, packed["value"]))
    else:
        found = _column(packed)
        if len(packed["shape"]) > 1:
            return np.asanyarray(found).reshape(packed["shape"], order="F")
        if as_column:
            return found
        values = found.to_list() if isinstance(found, pl.Series) else found.tolist()
        if packed["type"] == "float64" and all(x.is_integer() and abs(x) < 2**53 for x in values):
            values = list(map(int, values))  # R writes 200 for a count
        if len(values) == 1 and not packed["names"]:
            return values[0]
    return _named(packed["names"], values) if packed["names"] else values


def _is_plain(value: Any) -> bool:
    return value is None or isinstance(value, str | int | float)


def _to_r(value: Any) -> dict[str, Any]:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, int) and abs(value) >= 2**31:  # a seed, kept whole as Python's
        return {"kind": "number", "value": _Held(value)}
    if _is_plain(value):
        return {"kind": "plain", "value": value}
    if isinstance(value, pl.Series):
        if value.dtype.is_numeric():
            return _to_r(value.to_numpy())
        levels = value.dtype.categories.to_list() if isinstance(value.dtype, pl.Enum) else None
        cells = value if value.dtype == pl.Boolean else value.cast(pl.String)
        return {"kind": "vector", "value": cells.to_list(), "levels": levels}
    if isinstance(value, np.ndarray):
        if value.dtype.kind not in "fiub":
            return _to_r(value.tolist())
        kind, dtype = ("logical", "i4") if value.dtype == bool else ("double", "f8")
        data = bytearray(value.astype(dtype, copy=False).tobytes("F"))
        return {"kind": "array", "type": kind, "bytes": data, "shape": list(value.shape)}
    if isinstance(value, pl.DataFrame) and not getattr(value, DOUBTS, None):
        return _to_r(value.to_dict()) | {"kind": "frame"}
    if isinstance(value, Mapping):
        return {"kind": "list", "value": [*map(_to_r, value.values())], "names": [*map(str, value)]}
    if type(value) in (list, tuple):
        if value and all(map(_is_plain, value)):
            return {"kind": "vector", "value": list(value), "levels": None}
        return {"kind": "list", "value": list(map(_to_r, value)), "names": None}
    if inspect.isroutine(value) or inspect.isclass(value):
        return {"kind": "function", "value": _Held(value), "name": value.__name__}
    return {"kind": type(value).__name__.lower(), "value": _Held(value)}


class _Held:
    """So that reticulate converts nothing of it."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _parts(value: Any) -> Iterator[Any]:
    for each in value.values() if isinstance(value, dict) else value:
        yield from _parts(each) if isinstance(each, dict | list) else [each]


def _frame_of(value: Any) -> Any:
    table = samples_of(value).columns.table if isinstance(value, Design) else value
    return table._base if isinstance(table, Extended) else table


def _call(function: Any, packed: dict[str, Any]) -> Any:
    owner, called = getattr(function, "__self__", None), function.__name__
    given = []
    for each in packed["value"]:
        is_column = called == "with_columns" or (called == "where" and _is_mask(each))
        value, frame = _from_r(each, is_column), _frame_of(owner)
        given.append(frame.filled(value) if is_column and isinstance(frame, Frame) else value)
    parts = [owner, *_parts(given)]
    frames = [each for each in map(_frame_of, parts) if isinstance(each, Frame)]
    # Finding a column missing only when it is read would waste whatever was solved before.
    used = [x for each in parts if isinstance(each, Frozen) for x in each._column_names]
    for frame in frames:
        frame.send_for(used + [each for each in parts if isinstance(each, str)])
    pairs = list(zip(packed["names"] or [""] * len(given), given, strict=True))
    found = function(*(x for name, x in pairs if not name), **{k: x for k, x in pairs if k})
    return found[: frames[0].n_own] if function is fb.influence and frames else found


def _is_mask(packed: Any) -> bool:
    return bool(packed) and packed.get("type") == "logical" and len(packed["bytes"]) > 4


def invoke(owner: Any, name: str, arguments: Any) -> dict[str, Any]:
    """The value of an attribute or a call, or its error, with its warnings; or what is `wanted`."""
    reply: dict[str, Any] = {}
    with warnings.catch_warnings(record=True) as met:
        warnings.simplefilter("always", fb.ResamplingWarning)
        try:
            found = _from_r(owner)
            found = fb if found is None else found
            found = getattr(found, name) if name else found
            reply["value"] = _to_r(found if arguments is None else _call(found, arguments))
        except _Wanted as wanted:
            return dict(zip(("key", "wanted"), wanted.args, strict=True))
        except (InputError, AttributeError, TypeError, OSError) as error:
            reply["error"] = str(error)
    return reply | {"warnings": [str(each.message) for each in met]}


def variables(design: Design) -> dict[str, Any]:
    """The R data frame that a design is of, and the columns that it has from elsewhere."""
    table, frame = samples_of(design).columns.table, _frame_of(design)
    key, others = getattr(frame, "key", None), {}
    for name in table.names if key is None else () if table is frame else table._data:
        others[name] = pl.Series(table.column(name).tolist())
        if levels := table.declared_order(name):
            others[name] = others[name].cast(pl.String).cast(pl.Enum(map(str, levels)))
    return {"key": key, "others": others}
