"""Samples that come with their replicate weights."""

import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from string import digits
from typing import Any

import numpy as np

from fastboot import checks
from fastboot.arrays import Floats
from fastboot.checks import Names
from fastboot.designs.design import Design
from fastboot.engine.block import Block
from fastboot.engine.explicit import Supplied
from fastboot.engine.sample import Sample, Scheme
from fastboot.engine.weights import Fixed, Terms
from fastboot.errors import InputError
from fastboot.threads import threads_for

PRESETS = ("acs", "cps", "pisa", "brr", "fay", "jackknife", "bootstrap")
_FAY = {"acs": 0.5, "cps": 0.5, "pisa": 0.5, "brr": 0.0}  # successive differences: 4 / K as well


class ReplicateWeights(Design):
    """A sample with columns of replicate weights: variance = scale * sum(rscales * deviation**2).

    Parameters
    ----------
    weights
        The column of full-sample weights.
    replicates
        A list of columns, or a regular expression that must match a whole name. They hold whole
        weights, not multipliers.
    preset
        For K columns: "acs", "cps" and "pisa" (scale 4/K), "brr" (1/K), "fay" (with `fay`),
        "jackknife" ((K-1)/K, or 1 with `rscales`) or "bootstrap" (1/(K-1)).
    scale, rscales, fay
        The overall scale, one coefficient for each replicate, and Fay's coefficient, which gives
        the scale 1/(K (1-fay)**2). A `scale` replaces the preset's.
    center
        "estimate" or "mean" (of the replicates); the latter by default only for "bootstrap".
    df
        Degrees of freedom; by default the rank of the replicate weights less one.
    """

    preset: str | None
    replicates: tuple[str, ...]
    fay: float | None
    center: str
    df: float | None
    _scale: float
    _rscales: Floats
    _sums: Floats | None = None  # of the replicate columns, once they have been checked
    _cautions: tuple[str, ...]

    def __init__(
        self,
        data: Any,
        *,
        weights: str,
        replicates: Names,
        preset: str | None = None,
        scale: float | None = None,
        rscales: float | Sequence[float] | None = None,
        fay: float | None = None,
        center: Any = ...,
        df: float | None = None,
    ) -> None:
        table = self._open(data).table
        names = replicate_columns(replicates, table.names)
        if checks.name("weights", weights) in names:
            raise InputError(f"replicates includes the full-sample weight column {weights!r}.")
        if center in (..., None):
            center = "mean" if preset == "bootstrap" else "estimate"
        self._set(
            weights=weights,
            replicates=names,
            preset=None if preset is None else checks.choice("preset", preset, PRESETS),
            scale=scale,
            rscales=None if rscales is None else checks.numbers("rscales", rscales),
            fay=fay,
            center=checks.choice("center", center, ("estimate", "mean")),
            df=None if df is None else np.inf if df == np.inf else checks.positive("df", df),
            _scale=_scale(preset, scale, fay, rscales is not None, len(names)),
            _rscales=_coefficients(rscales, len(names)),
        )
        cautions = list(self._check_columns())
        if isinstance(replicates, str | re.Pattern):
            cautions += self._check_matches()
        self._set(_cautions=tuple(cautions))

    def _arguments(self) -> list[str]:
        shown = [text for text in super()._arguments() if not text.startswith("rscales")]
        return [*shown[:2], f"replicates=<{len(self.replicates)} columns>", *shown[3:]]

    def _supplied(self) -> Supplied:
        columns = [self._columns.table.numeric(name) for name in self.replicates]
        return Supplied(self._weight_column()[0], columns, self._sums)

    def _check_columns(self) -> Iterator[str]:
        """Refuse what cannot be replicate weights, and give cautions about what may not be."""
        with threads_for(None, self._columns.n_rows * len(self.replicates)):
            sums = self._supplied().totals(Terms([None]))(Block(0, len(self.replicates)))
        self._set(_sums=sums.ravel())
        for position in np.flatnonzero(~np.isfinite(sums)):
            self._columns.finite(self.replicates[position])
        ratios = sums.ravel() / self._weight_column().sum()
        ratio, noise = ratios.mean(), ratios.std(ddof=1) / np.sqrt(len(ratios))
        if abs(ratio - 1) > 0.1 + 4 * noise:
            problem = (
                f"The replicate weights add to {ratio:.3g} times the full weights. They must be "
                "whole weights on the same scale, not multipliers, or the SE is wrong."
            )
            if not 1 / 3 < ratio < 3:
                raise InputError(problem)
            yield problem
        empty = [self.replicates[position] for position in np.flatnonzero(ratios == 0)]
        if empty:
            yield f"No row has weight in {checks.listing(empty)}, which inflates a total's SE."

    def _check_matches(self) -> Iterator[str]:
        """The slips that a pattern can make among numbered columns."""
        names, taken = self.replicates, {*self.replicates, self.weights}
        stems = {name.rstrip(digits) for name in names}
        if len(stems) > 1:
            return
        if np.ptp(self._rscales) and list(names) != sorted(sorted(names), key=len):
            raise InputError(
                f"The columns {checks.listing(names)} are out of numeric order, so it is unclear "
                "which of rscales each takes. Give replicates as a list."
            )
        like = re.compile(re.escape(stems.pop()) + r"0*[1-9]\d*")
        missed = [name for name in self._columns.table.names if like.fullmatch(str(name))]
        if missed := [name for name in missed if name not in taken]:
            yield f"The pattern of replicates leaves out {checks.listing(missed)}."

    @cached_property
    def _df(self) -> float:
        if self.df is not None:
            return self.df
        columns = [self._columns.table.numeric(name) for name in self.replicates]
        # A spread of rows usually shows full rank already, which saves a pass over them all.
        step = max(1, len(columns[0]) // (8 * len(columns)))
        rank = _rank([column[::step] for column in columns])
        return float((rank if rank == len(columns) or step == 1 else _rank(columns)) - 1)

    def _unreplicated(self) -> Scheme:
        return Scheme(Fixed(self._weight_column(), 1))

    def _replicated(self) -> Scheme:
        return Scheme(
            self._supplied(),
            coefficients=self._rscales,
            scale=self._scale,
            df=self._df,
            cautions=self._cautions,
            is_jackknife=self._is_like_a_jackknife,
        )

    @property
    def _is_like_a_jackknife(self) -> bool:
        # The coefficients add to a jackknife's df, to 1 for BRR and to 4 for Fay's usual 0.5.
        mass = self._scale * self._rscales.sum()
        return self.preset == "jackknife" or bool(mass > (4.5 if self.fay is None else 30))

    def _unadjusted(self, scheme: Scheme) -> Sample:
        n_rows = self._columns.n_rows
        base = self._columns.numeric(str(self.weights))
        certain = np.zeros(n_rows, bool)
        return Sample(self._columns, scheme.weights, scheme, base, np.arange(n_rows), certain)


def replicate_columns(replicates: Any, available: Sequence[str]) -> tuple[str, ...]:
    if isinstance(replicates, str | re.Pattern):
        try:
            pattern = re.compile(replicates)
        except re.error as error:
            raise InputError(f"replicates is not a regular expression: {error}.") from None
        names = tuple(
            name for name in available if isinstance(name, str) and pattern.fullmatch(name)
        )
    else:
        names = checks.names("replicates", replicates)
    if len(names) < 2:
        raise InputError(
            f"replicates={checks.brief(replicates)} gives {len(names)} column(s); two or more are "
            "needed. A pattern must match whole names, as 'PWGTP[0-9]+' does."
        )
    return names


def _scale(preset: str | None, scale: Any, fay: Any, has_rscales: bool, n_replicates: int) -> float:
    if fay is not None:
        fay = checks.fay(fay)
        if preset not in (None, "fay", "brr") and fay != _FAY.get(str(preset)):
            raise InputError(f"fay={fay} does not go with preset {preset!r}.")
    if scale is not None:
        scale = checks.positive("scale", scale)
        if fay is not None and abs(scale * n_replicates * (1 - fay) ** 2 - 1) > 1e-3:
            raise InputError(f"fay={fay} implies another scale than {scale}. Give one of the two.")
        return float(scale)
    fay = _FAY.get(str(preset)) if fay is None else fay
    if fay is not None:
        return float(1 / (n_replicates * (1 - fay) ** 2))
    if preset == "bootstrap":
        return 1 / (n_replicates - 1)
    if preset == "fay":
        raise InputError("preset='fay' needs Fay's coefficient, as in fay=0.5.")
    if has_rscales:
        return 1.0
    if preset == "jackknife":
        return (n_replicates - 1) / n_replicates
    raise InputError(f"The weights' scale is unknown: give scale, fay or a preset {PRESETS}.")


def _coefficients(rscales: Any, n_replicates: int) -> Floats:
    found = np.array((1.0,) if rscales is None else checks.numbers("rscales", rscales))
    if len(found) not in (1, n_replicates) or found.min() < 0 or found.max() == 0:
        raise InputError(
            f"rscales must be one number or {n_replicates}, none negative and not all zero."
        )
    return found * np.ones(n_replicates)


def _rank(columns: Sequence[Floats]) -> int:
    n_rows, n_columns = len(columns[0]), len(columns)
    if n_rows < n_columns:
        columns, n_rows = list(np.column_stack(columns)), n_columns
    gram = np.zeros((len(columns), len(columns)))
    for start in range(0, n_rows, 8192):
        piece = np.array([column[start : start + 8192] for column in columns])
        gram += piece @ piece.T
    eigenvalues = np.linalg.eigvalsh(gram)
    # Contrasts are judged against each other: weights that were rounded add tiny false ones.
    floor = max(1e-14 * eigenvalues[-1], 1e-10 * eigenvalues[-2:][0])
    return int((eigenvalues > floor).sum())
