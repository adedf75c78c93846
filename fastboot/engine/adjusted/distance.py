"""How a calibration's factor follows from x'lambda (Deville and Sarndal 1992)."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from fastboot import checks
from fastboot.arrays import Floats
from fastboot.errors import InputError
from fastboot.kernels import _calibration

KINDS = {"linear": _calibration.LINEAR, "raking": _calibration.RAKING, "logit": _calibration.LOGIT}


def check_bounds(argument: str, value: Any) -> tuple[float, float]:
    found = checks.several(value)
    if len(found) != 2 or not (all(isinstance(x, Real) for x in found) and found[0] < 1 < found[1]):
        raise InputError(f"{argument} must be (lower, upper) on either side of 1, not {value!r}.")
    return float(found[0]), float(found[1])


class Distance(NamedTuple):
    name: str
    bounds: tuple[float, float] | None = None  # on the factor

    @staticmethod
    def of(name: Any, bounds: Any) -> "Distance":
        bounds = None if bounds is None else check_bounds("bounds", bounds)
        if checks.choice("distance", name, KINDS) == "logit" and np.isinf(bounds or np.inf).any():
            raise InputError("distance='logit' needs bounds=(lower, upper), both finite.")
        return Distance(name, bounds)

    @property
    def for_kernel(self) -> tuple[int, float, float]:
        return KINDS[self.name], *(self.bounds or (0.0, np.inf))

    def slope(self, factor: Floats) -> Floats:
        """Up to a constant. It is 0 in a row at a bound."""
        lower, upper = self.bounds or (-np.inf, np.inf)
        if self.name == "logit":
            return (factor - lower) * (upper - factor)
        is_free = (factor > lower + 1e-12) & (factor < upper - 1e-12)
        return np.asarray(is_free * (factor if self.name == "raking" else 1.0))


LINEAR, RAKING = Distance("linear"), Distance("raking")
