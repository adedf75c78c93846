"""How a fast path takes the place of general code, and the one switch that turns them all off.

The fast paths themselves lie in driver/fast_paths.
"""

from collections.abc import Callable
from typing import Generic, Literal, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Found = TypeVar("Found")


class Switch:
    fast_paths: Literal["never", "where they pay", "always"] = "where they pay"


def pays(is_large: bool) -> bool:
    """A fast path's judgement of a job's size, which the switch can overrule."""
    return is_large or Switch.fast_paths == "always"


class general(Generic[Arguments, Found]):
    """Marks a function that is right in every case. Its fast paths are asked first."""

    def __init__(self, function: Callable[Arguments, Found]) -> None:
        self.function, self.fast_paths = function, list[Callable[Arguments, Found | None]]()

    def fast_path(self, function: Callable[Arguments, Found | None]) -> None:
        """Register a function of the same arguments, which gives None where it does not apply."""
        self.fast_paths.append(function)

    def __call__(self, *given: Arguments.args, **named: Arguments.kwargs) -> Found:
        for fast_path in self.fast_paths if Switch.fast_paths != "never" else ():
            if (found := fast_path(*given, **named)) is not None:
                return found
        return self.function(*given, **named)
