"""Where supplied replicate weights come from: named columns, a matrix, or jackknife zones."""

import re
from collections.abc import Callable, Iterator, Sequence
from string import digits
from typing import Any

import numpy as np

from fastboot import checks, limits
from fastboot.arrays import Flags, Floats
from fastboot.data.columns import Columns
from fastboot.engine.weights.explicit import Stored, Zoned, is_storable
from fastboot.errors import InputError, refusing

BLANK_REMEDY = "If a blank weight means 0, set blank_as_zero (--blank-as-zero)."


def known_weights(columns: Columns, name: str, values: Floats, blank_as_zero: bool) -> Floats:
    """Weights (1, n) with no gap: a blank is 0 or an error."""
    if np.isfinite(values).all():
        return values
    is_blank = np.isnan(values)
    if blank_as_zero:
        values = np.where(is_blank, 0.0, values)
    remedy = BLANK_REMEDY if is_blank.any() and not blank_as_zero else ""
    return columns.finite(name, remedy, values=values)


class StoredSource:
    """Replicate weights in named columns, or else in the columns of a matrix."""

    def __init__(
        self, columns: Columns, replicates: Any, multiplicities: Any, factors: bool, blanks: bool
    ) -> None:
        self.columns, self.factors, self.blank_as_zero = columns, factors, blanks
        available = columns.table.names
        self.matrix = matrix = _matrix(replicates, columns.n_rows)
        self.names = _named("replicates", replicates, available) if matrix is None else ()
        self.n_replicates = len(self.names) if matrix is None else matrix.shape[1]
        self.multiplicities: Sequence[str] = ()
        if multiplicities is None:
            return
        if factors:
            raise InputError("multiplicities multiply whole weights, so they exclude factors.")
        counts = _named("multiplicities", multiplicities, available)
        if len(counts) != self.n_replicates or set(counts) & set(self.names):
            raise InputError(
                f"Each of the {self.n_replicates} replicates needs a column of multiplicities of "
                f"its own, but multiplicities gives {checks.listing(counts)}."
            )
        has_pattern = is_pattern(replicates) or is_pattern(multiplicities)
        self.multiplicities = _paired(self.names, counts) if has_pattern else counts

    def label(self, k: int) -> str:
        return self.names[k] if self.matrix is None else f"replicates[:, {k}]"

    def _column(self, k: int) -> Floats:
        return self._named(self.names[k]) if self.matrix is None else self.matrix[:, k]

    def _named(self, name: str) -> Any:
        table = self.columns.table
        raw = table.typed(name)
        return raw if is_storable(raw) else table.numeric(name)

    def weights(self, full: Floats, check: Callable[[Floats], None] | None = None) -> Stored:
        stored = [self._column(k) for k in range(self.n_replicates)]
        multipliers = list(map(self._named, self.multiplicities))
        if self.factors:
            multipliers = [np.ascontiguousarray(full)] * self.n_replicates
        return Stored(full, stored, multipliers, self.blank_as_zero, check)

    def lacking(self, full: Floats) -> Flags | None:
        """The rows that have weight but no replicate at all, as in a year that had none."""
        rows = np.flatnonzero(np.isnan(self._column(0)))
        for k in range(1, self.n_replicates if len(rows) else 0):
            rows = rows[np.isnan(self._column(k)[rows])]
        if not 0 < np.count_nonzero(full[rows]) < np.count_nonzero(full):
            return None
        lacks = np.bincount(rows, minlength=len(full)) > 0
        for k in range(0 if self.blank_as_zero else self.n_replicates):
            others = np.where(lacks, 0, self._column(k))
            known_weights(self.columns, self.label(k), others[None], False)
        return lacks

    def refuse_gaps(self, k: int) -> None:
        known_weights(self.columns, self.label(k), self._column(k)[None], self.blank_as_zero)
        for name in self.multiplicities[k : k + 1]:
            known_weights(self.columns, name, self.columns.numeric(name), self.blank_as_zero)


def is_pattern(value: Any) -> bool:
    return isinstance(value, str | re.Pattern)


def _matrix(replicates: Any, n_rows: int) -> Floats | None:
    """`replicates` as an array, if it is a table of numbers and not a choice of columns."""
    is_nested = isinstance(replicates, list | tuple) and any(map(np.ndim, replicates[:1]))
    if not is_nested and len(getattr(replicates, "shape", ())) != 2:
        return None
    with refusing((TypeError, ValueError), "A matrix of replicates must hold numbers only"):
        if hasattr(replicates, "isna"):  # NumPy cannot convert pandas' NA
            replicates = replicates.astype(np.float64)
        matrix = replicates if is_storable(replicates) else np.asarray(replicates, np.float64)
    if np.ma.is_masked(replicates):
        matrix = np.where(replicates.mask, np.nan, matrix)
    if matrix.ndim != 2 or len(matrix) != n_rows or matrix.shape[1] < 2:
        raise InputError(
            f"A matrix of replicates needs the data's {n_rows:,} rows and two or more columns, "
            f"but its shape is {matrix.shape}." + " Transpose it." * (matrix.shape[1:] == (n_rows,))
        )
    return matrix


def _named(argument: str, chosen: Any, available: Sequence[str]) -> Sequence[str]:
    if is_pattern(chosen):
        with refusing(re.error, f"{argument} is not a regular expression"):
            pattern = re.compile(chosen)
        names = tuple(x for x in available if isinstance(x, str) and pattern.fullmatch(x))
    else:
        names = checks.names(argument, chosen)
    if len(names) < 2:
        shown = checks.brief(getattr(chosen, "pattern", chosen))
        raise InputError(
            f"{argument}={shown} gives {len(names)} column(s); two or more are "
            "needed. A pattern must match whole names, as 'PWGTP[0-9]+' does."
        )
    return names


def number_in(name: str) -> int | None:
    """The number that ends a column's name."""
    ending = name[len(name.rstrip(digits)) :]
    return int(ending) if ending else None


def _paired(names: Sequence[str], counts: Sequence[str]) -> Sequence[str]:
    """The multiplicities in the order of the replicates, whatever their order in the file."""
    numbers = [number_in(name) for name in names] or list(range(1, len(counts) + 1))
    by_number = {number_in(name): name for name in counts}
    if len(by_number) < len(counts) or set(by_number) != set(numbers):
        raise InputError(
            "The replicates and the multiplicities are not numbered alike, so it is unclear which "
            "go together. Give both as lists."
        )
    return tuple(by_number[number] for number in numbers)


def pattern_slips(source: StoredSource, weights: str, is_ordered: bool) -> Iterator[str]:
    """The slips that a pattern can make among numbered columns."""
    names, taken = source.names, {*source.names, weights}
    stems = {name.rstrip(digits) for name in names}
    if len(stems) > 1:
        return
    if is_ordered and list(names) != sorted(sorted(names), key=len):
        raise InputError(
            f"The columns {checks.listing(names)} are out of numeric order, so it is unclear "
            "which of rscales each takes. Give replicates as a list."
        )
    like = re.compile(re.escape(stems.pop()) + r"0*[1-9]\d*")
    missed = [name for name in source.columns.table.names if like.fullmatch(str(name))]
    if missed := [name for name in missed if name not in taken]:
        yield f"The pattern of replicates leaves out {checks.listing(missed)}."


class ZoneSource:
    """Replicate weights that follow from each row's zone and its half of that zone."""

    def __init__(self, columns: Columns, zones: Any, halves: Any, per_zone: int) -> None:
        if zones is None or halves is None:
            raise InputError("zones and halves go together, as in zones='JKZONE', halves='JKREP'.")
        found = columns.labels((zones,))
        self.sign = 2.0 * columns.indicator(halves)[0] - 1
        present, self.zone = np.unique(found.codes[0], return_inverse=True)
        if len(present) < 2:
            raise InputError(f"Column {zones!r} holds one zone; two or more are needed.")
        self.n_zones, self.per_zone = len(present), per_zone
        self.n_replicates = self.n_zones * per_zone
        limits.REPLICATES.check(self.n_replicates)

    def weights(self, full: Floats) -> Zoned:
        return Zoned(full, self.zone, self.n_zones, self.sign, self.per_zone)

    def doubts(self, scale: float) -> Iterator[str]:
        """`scale` is a typical replicate's, with its coefficient."""
        if not 0.6 <= scale * self.per_zone <= 1.4:
            yield (
                f"The scale {scale:.3g} does not fit {self.per_zone} replicate(s) for each zone, "
                f"which would make the SE {np.sqrt(scale * self.per_zone):.2g} times what it "
                f"should be. The likely scale is {1 / self.per_zone:g}. The preset sets the "
                "number: two for 'timss', and one for 'timss-before-2015'."
            )
        # An extract may well lack a few halves, and the agency's rule then applies as it stands.
        is_whole = np.abs(np.bincount(self.zone, self.sign)) < np.bincount(self.zone)
        if is_whole.mean() < 0.5:
            yield (
                f"Only {is_whole.sum():,} of {self.n_zones:,} zones have rows in both halves. "
                "Check that zones and halves name the right columns."
            )
