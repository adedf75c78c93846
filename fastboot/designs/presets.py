"""The conventions by which agencies turn replicates into a variance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fastboot import checks
from fastboot.arrays import Floats
from fastboot.data.columns import Columns
from fastboot.errors import InputError


@dataclass(frozen=True)
class Preset:
    scale: Callable[[int], float] | None = None  # for K replicates, if that settles it
    fay: float | None = None
    n_replicates: int | None = None  # where all the agency's files are known to have as many
    center: str = "estimate"
    blank_as_zero: bool = False
    per_zone: int | None = None  # replicates, where they can be built from zones
    columns: Sequence[str] = ()  # of the data, from which the scale is read


_FAY_HALF = Preset(fay=0.5)  # successive differences have the same scale, 4 / K
_PAIRED = Preset(lambda _: 1.0, per_zone=1)
_PAIRED_BOTH_WAYS = Preset(lambda _: 0.5, per_zone=2)
_JACKKNIFE = Preset(lambda k: (k - 1) / k)
_BOOTSTRAP = Preset(lambda k: 1 / (k - 1), center="mean")

PRESETS = {
    "brr": Preset(fay=0.0),
    "fay": Preset(),
    "jackknife": _JACKKNIFE,
    "paired-jackknife": _PAIRED,
    "bootstrap": _BOOTSTRAP,
    "mean-bootstrap": Preset(),
    "acs": replace(_FAY_HALF, n_replicates=80),
    "ahs": _FAY_HALF,
    "atus": _FAY_HALF,
    "ce": Preset(fay=0.0, blank_as_zero=True),
    "chis": replace(_PAIRED, n_replicates=80, per_zone=None),
    "cps": replace(_FAY_HALF, n_replicates=160),
    "iccs": replace(_PAIRED, n_replicates=75),
    "icils": replace(_PAIRED, n_replicates=75),
    "naep": replace(_PAIRED, n_replicates=62, per_zone=None),
    "piaac": Preset(columns=("VEMETHODN", "VENREPS", "VEFAYFAC")),
    "pirls": _PAIRED_BOTH_WAYS,
    "pirls-before-2015": replace(_PAIRED, n_replicates=75),
    "pisa": replace(_FAY_HALF, n_replicates=80),
    "recs-2020": replace(_JACKKNIFE, n_replicates=60),
    "scf": replace(_BOOTSTRAP, n_replicates=999, blank_as_zero=True),
    "sipp": _FAY_HALF,
    "talis": replace(_FAY_HALF, n_replicates=100),
    "timss": _PAIRED_BOTH_WAYS,
    "timss-before-2015": replace(_PAIRED, n_replicates=75),
}


def named(preset: Any) -> Preset:
    return Preset() if preset is None else PRESETS[checks.choice("preset", preset, PRESETS)]


class Convention(NamedTuple):
    """What the user said about the variance of K replicates."""

    preset: str | None
    scale: Any
    rscales: tuple[float, ...] | None
    fay: Any
    draws: Any
    n_replicates: int

    def overall_scale(self, columns: Columns) -> Any:
        """A number, or one for each row (1, n)."""
        implied = self._implied_scale()
        if self.scale is not None:
            scale = checks.positive("scale", self.scale)
            if implied is not None and abs(scale / implied - 1) > 1e-3:
                given = f"fay={self.fay}" if self.draws is None else f"draws={self.draws}"
                raise InputError(f"{given} implies another scale than {scale}. Give only one.")
            return scale
        return self._preset_scale(columns) if implied is None else implied

    def _implied_scale(self) -> float | None:
        """The scale that follows from `fay` or `draws`."""
        if self.draws is not None:
            if self.preset not in (None, "mean-bootstrap") or self.fay is not None:
                raise InputError("draws goes only with preset 'mean-bootstrap', and not with fay.")
            return checks.integer("draws", self.draws, 1) / self.n_replicates
        if self.fay is None:
            return None
        fay = checks.fraction("fay", self.fay)
        if self.preset not in (None, "fay", "brr") and fay != named(self.preset).fay:
            raise InputError(f"fay={fay} does not go with preset {self.preset!r}.")
        return _fay_scale(fay, self.n_replicates)

    def _preset_scale(self, columns: Columns) -> Any:
        rule = named(self.preset)
        if self.preset == "fay":
            raise InputError("preset='fay' needs Fay's coefficient, as in fay=0.5.")
        if self.preset == "mean-bootstrap":
            raise InputError(
                "preset='mean-bootstrap' needs the number of bootstrap draws that each column "
                "averages, as in draws=25."
            )
        if self.preset == "piaac":
            return _piaac_scale(columns, self.n_replicates)
        if rule.fay is not None:
            return _fay_scale(rule.fay, self.n_replicates)
        if self.rscales is not None and self.preset in (None, "jackknife"):
            return 1.0
        if rule.scale is None:
            known = ", ".join(PRESETS)
            raise InputError(f"The scale is unknown: give scale, fay or a preset ({known}).")
        return rule.scale(self.n_replicates)

    def coefficients(self) -> Floats:
        given = self.rscales or (1.0,)
        if len(given) not in (1, self.n_replicates) or min(given) < 0 or max(given) == 0:
            count = f"one number or {self.n_replicates}"
            raise InputError(f"rscales must be {count}, none negative and not all zero.")
        return np.array(given) * np.ones(self.n_replicates)

    @property
    def may_be_corrected(self) -> bool:
        """Whether such weights may hold a finite population correction, as an agency's do not."""
        general = None, "jackknife", "bootstrap", "mean-bootstrap"
        return self.fay is None and self.preset in general

    def miscount(self) -> list[str]:
        """A doubt if the preset's files have another number of replicates."""
        expected = named(self.preset).n_replicates
        if expected in (None, self.n_replicates) or self.scale is not None:
            return []
        return [
            f"Preset {self.preset!r} is for {expected} replicates, but {self.n_replicates:,} were "
            "given. Check the columns; if they are right, give the scale yourself."
        ]


def _fay_scale(fay: float, n_replicates: int) -> float:
    return 1 / (n_replicates * (1 - fay) ** 2)


def _piaac_scale(columns: Columns, n_replicates: int) -> Floats:
    """Each country has its own method, and may use fewer replicates than the file has columns."""
    remedy = "Preset 'piaac' reads the scale from VEMETHODN, VENREPS and VEFAYFAC; or give scale."
    spelt = {str(name).upper(): name for name in columns.table.names}  # Stata files use lower case

    def read(name: str) -> Floats:
        if name not in spelt:
            raise InputError(f"There is no column {name!r}. {remedy}")
        if name == "VEMETHODN" and columns.table.holds_words(spelt[name]):  # as "JK1 - Jackknife 1"
            found, codes = columns.labels((spelt[name],)), {"JK1": 1, "JK2": 2, "BRR": 3, "FAY": 4}
            return np.take([codes.get(x[:3].upper(), 0.0) for x in found.levels], found.codes)
        return columns.numeric(spelt[name])

    method, used = read("VEMETHODN"), read("VENREPS")
    columns.require(np.isin(method, (1, 2, 3, 4)), "VEMETHODN", "is not 1, 2, 3 or 4", remedy)
    problem = f"is not between 2 and the {n_replicates} replicates given"
    columns.require((used >= 2) & (used <= n_replicates), "VENREPS", problem)
    fay: Floats = np.zeros(method.shape)
    if (method == 4).any():
        fay = np.where(method == 4, read("VEFAYFAC"), 0.0)
        columns.require((fay >= 0) & (fay < 1), "VEFAYFAC", "is not at least 0 and below 1", remedy)
    return np.select([method == 1, method == 2], [1 - 1 / used, 1.0], 1 / (used * (1 - fay) ** 2))
