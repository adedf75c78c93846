"""Immutable objects: the base of those that describe a request, and attributes found on demand."""

import inspect
import typing
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import MISSING, Field, dataclass, field, fields
from functools import cache
from types import UnionType
from typing import Annotated, Any, Generic, Literal, Self, Union, dataclass_transform

from fastboot import checks
from fastboot.checks import T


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
        for name, check, is_optional in _marks(type(self)):  # type: ignore[arg-type]
            if callable(check) and (values[name] is not None or not is_optional):
                values[name] = check(name, values[name])
        self._settle()

    def _settle(self) -> None:
        """Check the arguments against each other, and `_set` what follows from them."""

    def _set(self, **attributes: Any) -> None:
        self.__dict__.update(attributes)

    def _changed(self, **attributes: Any) -> Self:
        changed = object.__new__(type(self))
        changed.__dict__.update(self.__dict__, **attributes)
        return changed

    def _marked(self, mark: str, nested: bool = True) -> Iterator[Any]:
        """The arguments whose types have this mark: its own, then those of its parts."""
        marks = _marks(type(self))  # type: ignore[arg-type]
        yield from (getattr(self, name) for name, own, _ in marks if own is mark)
        for value in vars(self).values() if nested else ():
            for part in value if isinstance(value, tuple) else [value]:
                if isinstance(part, Frozen):
                    yield from part._column_names if mark is checks.COLUMNS else part._label_names

    @property
    def _column_names(self) -> list[str]:
        """The columns that it reads."""
        return texts(list(self._marked(checks.COLUMNS)))

    @property
    def _label_names(self) -> list[Sequence[str]]:
        """The columns, or crossed ones, whose levels it takes from a population."""
        return list(filter(None, self._marked(checks.CROSSED)))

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
def _marks(kind: type) -> list[tuple[str, Any, bool]]:
    """The checks and other marks on each argument's type, and whether that type admits None."""
    found: list[tuple[str, Any, bool]] = []
    for argument in arguments(kind):
        is_optional = typing.get_origin(argument.type) in (Union, UnionType)
        declared: Any = typing.get_args(argument.type)[0] if is_optional else argument.type
        if typing.get_origin(declared) is Literal:
            declared = Annotated[str, checks.one_of(typing.get_args(declared))]
        for mark in [checks.flag] if declared is bool else getattr(declared, "__metadata__", ()):
            found.append((argument.name, mark, is_optional))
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


def texts(value: Any) -> list[str]:
    return [part for part in parts(value) if isinstance(part, str)]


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
