"""Libraries that are slow to import, or optional. Each is loaded when it is first used."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fastboot.errors import InputError


class Library:
    def __init__(self, module: str, extra: str = "") -> None:
        self._module, self._extra = module, extra

    def __getattr__(self, name: str) -> Any:
        try:
            return getattr(import_module(self._module), name)
        except ImportError as error:
            if not self._extra:
                raise
            raise InputError(f"Install fastboot's {self._extra!r} extra: {error}.") from None


special, linalg, nw = Library("scipy.special"), Library("scipy.linalg"), Library("narwhals")
if TYPE_CHECKING:
    import matplotlib.figure as mpl
    import polars as pl
else:
    pl, mpl = Library("polars"), Library("matplotlib.figure", "plot")
