"""Checks of arguments. Each returns the value in its normal form or raises `InputError`."""

import inspect
import sys
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from numbers import Integral, Real
from typing import Annotated, Any, Literal, TypeVar

import numpy as np

from fastboot import limits
from fastboot.errors import InputError, refusing

T = TypeVar("T")


def several(value: Any) -> tuple[Any, ...]:
    """One value or a collection of them, as a tuple."""
    if isinstance(value, np.ndarray):
        return tuple(value.ravel().tolist())
    if isinstance(value, str | bytes | Mapping) or not isinstance(value, Iterable):
        return (value,)
    return tuple(value)


def expect(holds: Any, argument: str, what: str, value: T) -> T:
    if not holds:
        raise InputError(f"{argument} must be {what}, not {brief(value)}.")
    return value


def names(argument: str, value: Any) -> tuple[str, ...]:
    are_names = (found := several(value)) and all(isinstance(item, str) for item in found)
    expect(are_names, argument, "a column name or a list of names", value)
    if len(set(found)) < len(found):
        raise InputError(f"{argument} names a column twice: {brief(value)}.")
    return found


def optional_names(argument: str, value: Any) -> tuple[str, ...]:
    return () if value is None or several(value) == () else names(argument, value)


def name(argument: str, value: Any) -> str:
    return expect(isinstance(value, str), argument, "one column name", value)


def text(argument: str, value: Any) -> str:
    return expect(isinstance(value, str) and value, argument, "text", value)


def integer(argument: str, value: Any, least: int) -> int:
    is_whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    holds = is_whole and not isinstance(value, bool) and value >= least
    return int(expect(holds, argument, f"a whole number, {least} or more", value))


def number(argument: str, value: Any) -> float:
    is_real, most = isinstance(value, Real) and not isinstance(value, bool), sys.float_info.max
    return float(expect(is_real and abs(value) <= most, argument, "a finite number", value))


def positive(argument: str, value: Any) -> float:
    return expect((found := number(argument, value)) > 0, argument, "positive", found)


def degrees_of_freedom(argument: str, value: Any) -> float:
    return np.inf if isinstance(value, float) and value == np.inf else positive(argument, value)


def probability(argument: str, value: Any) -> float:
    found = number(argument, value)
    return expect(0 < found < 1, argument, "strictly between 0 and 1", found)


def replicates(argument: str, value: Any) -> int:
    limits.REPLICATES.check(integer(argument, value, 2))
    return int(value)


def fraction(argument: str, value: Any) -> float:
    found = number(argument, value)
    return expect(0 <= found < 1, argument, "at least 0 and below 1", found)


def numbers(argument: str, value: Any) -> tuple[float, ...]:
    if not (found := tuple(number(argument, item) for item in several(value))):
        raise InputError(f"{argument} is empty.")
    return found


def flag(argument: str, value: Any) -> bool:
    return bool(expect(isinstance(value, bool | np.bool_), argument, "True or False", value))


def choice(argument: str, value: Any, options: Iterable[str]) -> str:
    if isinstance(value, str) and value in options:
        return value
    raise InputError(f"{argument} must be one of {quoted(options, 99)}, not {brief(value)}.")


def function(owner: str, value: Any, *parameters: str) -> None:
    problem = f"{owner} needs a callable function of ({', '.join(parameters)})"
    with refusing(TypeError, problem), suppress(ValueError):  # a built-in may have no signature
        inspect.signature(getattr(value, "py_func", value)).bind(*parameters)


def instance(argument: str, value: Any, kind: Any, example: str) -> Any:
    return expect(isinstance(value, kind), argument, f"like {example}", value)


def instances(argument: str, value: Any, kind: type, example: str) -> tuple[Any, ...]:
    return tuple(instance(argument, item, kind, example) for item in several(value) or [value])


def brief(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 80 else text[:77] + "..."


def listing(items: Sequence[Any], most: int = 5) -> str:
    shown = ", ".join(map(str, items[:most]))
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def quoted(items: Iterable[Any], most: int = 5) -> str:
    return listing(list(map(repr, items)), most)


# Types for the arguments of a `Frozen`. Where one value or several may be given, a tuple is held.
COLUMNS, CROSSED = "it names columns", "their labels are crossed"
Name = Annotated[str, name, COLUMNS]
Names = Annotated[Sequence[str], names, COLUMNS]
OptionalNames = Annotated[Any, optional_names, COLUMNS]  # None gives an empty tuple
Groups = Annotated[OptionalNames, CROSSED]
Numbers = Annotated[Any, numbers]
Positive = Annotated[float, positive]
Replicates = Annotated[int, replicates]
Text = Annotated[str, text]
Center = Literal["estimate", "mean"]
Stages = Literal["first", "all"]


def one_of(options: Iterable[str]) -> Any:
    """For `Annotated`, where the options are listed elsewhere."""
    return partial(choice, options=options)
