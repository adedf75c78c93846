"""Immutable objects: the base of those that describe a request, and attributes found on demand."""

import copy
import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import MISSING, Field, dataclass, field, fields
from functools import cache
from types import UnionType
from typing import (
    Annotated,
    Any,
    Generic,
    Literal,
    Self,
    TypeVar,
    Union,
    dataclass_transform,
    get_args,
    get_origin,
)

from fastboot import checks

T = TypeVar("T")
Check = Callable[[str, Any], Any]  # from an argument's name and value to its normal form


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(field,))
class Frozen:
    """Immutable and picklable; prints as the call that would build it.

    A subclass declares its arguments as a dataclass does, and each annotation says how it is
    checked: `bool`, a `Literal`, or one of the `Annotated` types in `checks`, perhaps "| None".
    """

    def __init_subclass__(cls) -> None:
        dataclass(frozen=True, eq=False, repr=False)(cls)

    def __post_init__(self) -> None:
        values = self.__dict__
        for name, check, is_optional in _checks(type(self)):  # type: ignore[arg-type]
            if values[name] is not None or not is_optional:
                values[name] = check(name, values[name])
        self._settle()

    def _settle(self) -> None:
        """Check the arguments against each other, and `_set` what follows from them."""

    def _set(self, **attributes: Any) -> None:
        self.__dict__.update(attributes)

    def _changed(self, **attributes: Any) -> Self:
        changed = copy.copy(self)
        changed.__dict__.update(attributes)
        return changed

    def _arguments(self) -> list[str]:
        shown = []
        for argument in arguments(type(self)):
            value = getattr(self, argument.name)
            if isinstance(value, tuple):
                value = list(value) if len(value) > 1 else next(iter(value), None)
            if argument.default is MISSING and not argument.kw_only:
                shown.append(_show(value))
            elif value != argument.default:
                shown.append(f"{argument.name}={_show(value)}")
        return shown

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self._arguments())})"


class Value(Frozen):
    """A `Frozen` that equals any other built from the same arguments."""

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and other.__dict__ == self.__dict__

    def __hash__(self) -> int:
        return hash(repr(self))


def arguments(kind: type) -> list[Field[Any]]:
    """Those of a `Frozen`: the positional ones, then its own keywords, then its bases'."""
    declared = [name for base in kind.__mro__ for name in inspect.get_annotations(base)]
    taken = [argument for argument in fields(kind) if argument.init]
    return sorted(taken, key=lambda each: declared.index(each.name) if each.kw_only else -1)


@cache
def _checks(kind: type) -> list[tuple[str, Check, bool]]:
    """Each argument's check, and whether None is exempt from it."""
    found: list[tuple[str, Check, bool]] = []
    for argument in arguments(kind):
        is_optional = get_origin(argument.type) in (Union, UnionType)
        declared: Any = get_args(argument.type)[0] if is_optional else argument.type
        if get_origin(declared) is Literal:
            declared = Annotated[str, checks.one_of(get_args(declared))]
        for check in [checks.flag] if declared is bool else getattr(declared, "__metadata__", ()):
            found.append((argument.name, check, is_optional))
    return found


def parts(value: Any) -> Iterator[Any]:
    """Everything that a request is built from, down to its names, numbers and functions."""
    if isinstance(value, Frozen):
        value = value.__dict__
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, tuple | list):
        for item in value:
            yield from parts(item)
    else:
        yield value


def _show(value: Any) -> str:
    return str(value.__name__) if callable(value) and hasattr(value, "__name__") else repr(value)


class lazy(Generic[T]):
    """`functools.cached_property` without Python 3.11's lock, which all threads would queue for."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self.compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: Any, owner: Any = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        value = instance.__dict__[self.compute.__name__] = self.compute(instance)
        return value
