"""The refusal of columns whose squares would underflow or overflow."""

from fastboot.arrays import Floats
from fastboot.engine.log import note, refuse
from fastboot.kernels import _collapse
from fastboot.limits import MAGNITUDES


def are_ordinary(values: Floats, as_weights: bool = False) -> bool:
    """Whether one pass shows that a column (S, n) needs no closer look."""
    return bool(_collapse.are_ordinary(values, *MAGNITUDES, as_weights))


def check_magnitude(name: str, largest: Floats) -> None:
    """`largest` (S,) is each sample's largest absolute value."""
    least, most = MAGNITUDES
    refuse(
        note(
            (largest > most) | ((largest < least) & (largest > 0)),
            f"The largest value of column {name!r} is beyond the limits of {least:g} and {most:g} "
            "in size. Rescale the column or, if that value is a code, mark it as missing.",
        )
    )
