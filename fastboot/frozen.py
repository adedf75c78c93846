"""Immutable objects: the base of those that describe a request, and attributes found on demand."""

import copy
import inspect
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from typing import Any, Generic, Self, TypeVar


class Frozen:
    """Immutable and picklable; prints as the call that would build it.

    A subclass stores each argument of its ``__init__`` under the same name, with `_set`.
    """

    def _set(self, **attributes: Any) -> None:
        self.__dict__.update(attributes)

    def _changed(self, **attributes: Any) -> Self:
        changed = copy.copy(self)
        changed._set(**attributes)
        return changed

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable.")

    def _arguments(self) -> list[str]:
        shown = []
        for name, parameter in _parameters(type(self)).items():  # type: ignore[arg-type]
            value = self.__dict__[name]
            if isinstance(value, tuple):
                value = list(value) if len(value) > 1 else next(iter(value), None)
            if parameter.default is parameter.empty and parameter.kind != parameter.KEYWORD_ONLY:
                shown.append(_show(value))
            elif value != parameter.default:
                shown.append(f"{name}={_show(value)}")
        return shown

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self._arguments())})"


class Value(Frozen):
    """A `Frozen` that equals any other built from the same arguments."""

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and other.__dict__ == self.__dict__

    def __hash__(self) -> int:
        return hash(repr(self))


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


@cache
def _parameters(kind: type) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(kind).parameters


def _show(value: Any) -> str:
    return str(value.__name__) if callable(value) and hasattr(value, "__name__") else repr(value)


T = TypeVar("T")


class lazy(Generic[T]):
    """`functools.cached_property` without Python 3.11's lock, which all threads would queue for."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self.compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: Any, owner: Any = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        value = instance.__dict__[self.compute.__name__] = self.compute(instance)
        return value
