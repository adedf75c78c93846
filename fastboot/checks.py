"""Checks of arguments. Each returns the value in its normal form or raises `InputError`."""

import inspect
import sys
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from numbers import Integral, Real
from typing import Annotated, Any, Literal

import numpy as np

from fastboot import limits
from fastboot.errors import InputError


def several(value: Any) -> tuple[Any, ...]:
    """One value or a collection of them, as a tuple."""
    if isinstance(value, np.ndarray):
        return tuple(value.ravel().tolist())
    if isinstance(value, str | bytes | Mapping) or not isinstance(value, Iterable):
        return (value,)
    return tuple(value)


def names(argument: str, value: Any) -> tuple[str, ...]:
    found = several(value)
    if not found or not all(isinstance(item, str) for item in found):
        raise InputError(
            f"{argument} must be a column name or a list of names, not {brief(value)}."
        )
    if len(set(found)) < len(found):
        raise InputError(f"{argument} names a column twice: {brief(value)}.")
    return found


def optional_names(argument: str, value: Any) -> tuple[str, ...]:
    return () if value is None or several(value) == () else names(argument, value)


def name(argument: str, value: Any) -> str:
    if not isinstance(value, str):
        raise InputError(f"{argument} must be one column name, not {brief(value)}.")
    return value


def text(argument: str, value: Any) -> str:
    if not (isinstance(value, str) and value):
        raise InputError(f"{argument} must be text, not {brief(value)}.")
    return value


def integer(argument: str, value: Any, least: int) -> int:
    is_whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not is_whole or value < least:
        raise InputError(f"{argument} must be a whole number, {least} or more, not {brief(value)}.")
    return int(value)


def number(argument: str, value: Any) -> float:
    is_real = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_real and abs(value) <= sys.float_info.max):
        raise InputError(f"{argument} must be a finite number, not {brief(value)}.")
    return float(value)


def positive(argument: str, value: Any) -> float:
    if number(argument, value) <= 0:
        raise InputError(f"{argument} must be positive, not {value}.")
    return float(value)


def degrees_of_freedom(argument: str, value: Any) -> float:
    return np.inf if isinstance(value, float) and value == np.inf else positive(argument, value)


def probability(argument: str, value: Any) -> float:
    if not 0 < number(argument, value) < 1:
        raise InputError(f"{argument} must lie strictly between 0 and 1, not {value}.")
    return float(value)


def replicates(argument: str, value: Any) -> int:
    limits.REPLICATES.check(integer(argument, value, 2))
    return int(value)


def fraction(argument: str, value: Any) -> float:
    if not 0 <= number(argument, value) < 1:
        raise InputError(f"{argument} must be at least 0 and below 1, not {value}.")
    return float(value)


def numbers(argument: str, value: Any) -> tuple[float, ...]:
    found = tuple(number(argument, item) for item in several(value))
    if not found:
        raise InputError(f"{argument} is empty.")
    return found


def flag(argument: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{argument} must be True or False, not {brief(value)}.")
    return bool(value)


def choice(argument: str, value: Any, options: Iterable[str]) -> str:
    if not isinstance(value, str) or value not in options:
        listed = ", ".join(map(repr, options))
        raise InputError(f"{argument} must be one of {listed}, not {brief(value)}.")
    return value


def function(owner: str, value: Any, *parameters: str) -> Any:
    try:
        inspect.signature(getattr(value, "py_func", value)).bind(*parameters)
    except TypeError:
        raise InputError(
            f"{owner} needs a callable function of ({', '.join(parameters)}), not {brief(value)}."
        ) from None
    except ValueError:  # a built-in that does not tell its signature
        pass
    return value


def instance(argument: str, value: Any, kind: Any, example: str) -> Any:
    if not isinstance(value, kind):
        raise InputError(f"{argument} must be like {example}, not {brief(value)}.")
    return value


def instances(argument: str, value: Any, kind: type, example: str) -> tuple[Any, ...]:
    return tuple(instance(argument, item, kind, example) for item in several(value) or [value])


def brief(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 80 else text[:77] + "..."


def listing(items: Sequence[Any], most: int = 5) -> str:
    shown = ", ".join(map(str, items[:most]))
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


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
