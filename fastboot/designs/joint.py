"""A user's matrix of joint inclusion probabilities, and whether it fits the sample."""

import hashlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fastboot import checks
from fastboot.arrays import Flags, Floats, pick
from fastboot.data.columns import Columns
from fastboot.engine.layout.stage import Joint, Stage
from fastboot.errors import InputError

ROUNDING = 1e-5  # relative: a matrix is often saved to six digits


@dataclass(frozen=True)
class JointMatrix:
    values: Floats = field(compare=False)
    digest: str

    @staticmethod
    def of(argument: str, given: Any) -> "JointMatrix":
        if isinstance(given, JointMatrix):
            return given
        try:
            values = np.array(given, dtype="<f8", order="C")
        except (TypeError, ValueError):
            raise InputError(
                f"joint must be a matrix of numbers, not {checks.brief(given)}."
            ) from None
        if values.ndim != 2 or values.shape[0] != values.shape[1]:
            raise InputError(f"joint must be a square matrix, but its shape is {values.shape}.")
        _require((values >= 0) & (values <= 1), "is not a probability")
        _require(abs(values - values.T) <= ROUNDING * values, "differs from its mirror image")
        return JointMatrix(values, hashlib.sha256(values.tobytes()).hexdigest()[:16])

    def __repr__(self) -> str:
        return f"<{len(self.values):,} x {len(self.values):,} matrix {self.digest}>"

    def of_units(self, columns: Columns, stage: Stage) -> Joint:
        size, n_rows = len(self.values), columns.table.n_rows
        if size == n_rows:
            index = stage.first_rows
            index = index if columns.rows is None else pick(columns.rows, index)
        elif columns.rows is None and size == stage.width:
            index = stage.first_rows.argsort(axis=1).argsort(axis=1)
        else:
            has_psus = columns.rows is None and stage.width < n_rows
            raise InputError(
                f"joint has {size:,} rows, but the data have {n_rows:,}"
                f"{f' in {stage.width:,} PSUs' * has_psus}."
            )
        own, declared = np.broadcast_arrays(self.values.diagonal()[index], stage.probability)
        differs = (abs(own - declared) > ROUNDING * declared) & stage.is_live
        if differs.any():
            s, j = np.argwhere(differs)[0]
            raise InputError(
                f"joint[{index[s, j]}, {index[s, j]}] is {own[s, j]:g}, but that unit's "
                f"probability is {declared[s, j]:g}. The diagonal must hold the probabilities, in "
                "the order of the rows."
            )
        joint = Joint(self.values, index)
        _check_pairs(joint, stage)
        return joint


def _check_pairs(joint: Joint, stage: Stage) -> None:
    both, p, q = joint.among(), stage.probability[:, :, None], stage.probability[:, None]
    is_within, product = stage.stratum[:, :, None] == stage.stratum[:, None], p * q
    is_padding = ~(stage.is_live[:, :, None] & stage.is_live[:, None])
    is_independent = abs(both - product) <= 3 * ROUNDING * product
    for holds, problem in (
        ((both > 0) | ~is_within, "is 0, yet both units are in the sample"),
        (both <= np.minimum(p, q) * (1 + 2 * ROUNDING), "exceeds one unit's own probability"),
        (
            (both >= p + q - 1 - 3 * ROUNDING) | ~is_within,
            "is below the least that the two units' own probabilities allow",
        ),
        (
            is_within | is_independent | (both == 0),
            "joins two strata, so it must be the product of their probabilities (or left at 0)",
        ),
    ):
        _require(holds | is_padding, problem, joint.index)


def _require(holds: Flags, problem: str, index: Any = None) -> None:
    if not holds.all():
        place = np.argwhere(~holds)[0]
        j, k = place if index is None else index[min(place[0], len(index) - 1), place[1:]]
        raise InputError(f"joint[{j}, {k}] {problem}.")
