"""Samples that come with their replicate weights."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Annotated, Any

import numpy as np

from fastboot import checks
from fastboot.arrays import Flags, Floats, Ints
from fastboot.checks import Center, Name, Numbers
from fastboot.data.columns import Columns
from fastboot.designs import presets, replicate_sources, weight_checks
from fastboot.designs.design import Design, batch_of
from fastboot.designs.replicate_sources import StoredSource, ZoneSource, known_weights
from fastboot.engine import Batch, Layout, Scheme
from fastboot.engine.weights.explicit import ENTRIES_AT_A_TIME, Supplied
from fastboot.errors import InputError
from fastboot.frozen import lazy

LEAST_CORRECTION = 0.02  # a smaller mean sampling fraction cannot be told from noise


class ReplicateWeights(Design):
    """A sample that comes with replicate weights: variance = scale * sum(rscales * deviation**2).

    Each column, and the scale, is checked against the weights themselves, and what does not fit is
    refused. In a large table that may happen only in `estimate`, which reads the weights once.

    Parameters
    ----------
    data : DataFrame or dict of columns
        The sample. Its columns of weights are read where they lie, without a copy.
    weights : str
        The column of full-sample weights. A negative one needs replicates that scatter about it.
    replicates : list of str, str or array_like, optional
        The columns of replicate weights, a regular expression that matches their whole names, or
        a matrix of rows x K. Give this, or `zones` and `halves`.
    preset : str, optional
        A method: "brr" (scale 1/K), "fay" (with `fay`), "jackknife" ((K-1)/K, or 1 with
        `rscales`), "paired-jackknife" (1), "bootstrap" (1/(K-1)) or "mean-bootstrap" (with
        `draws`). Or a survey: "acs", "ahs", "atus", "ce", "chis", "cps", "iccs", "icils", "naep",
        "piaac", "pirls", "pirls-before-2015", "pisa", "recs-2020", "scf", "sipp", "talis", "timss"
        or "timss-before-2015".
    scale : float, optional
        The overall scale. It replaces the preset's.
    rscales : float or sequence of float, optional
        A coefficient for each replicate.
    fay : float, optional
        Fay's coefficient, which gives the scale 1/(K (1-fay)**2).
    center : {"estimate", "mean"}, optional
        What the replicates deviate from; by default their mean only for "bootstrap" and "scf".
    df : float, optional
        Degrees of freedom; by default the rank of the replicate weights less one, or the number
        of zones. Bootstrap weights that rest on far fewer PSUs get Satterthwaite's.
    factors : bool, default False
        Whether `replicates` multiply the weights, instead of being whole weights.
    blank_as_zero : bool, default False
        Whether a missing weight, full or replicate, means 0. "ce" and "scf" imply it.
    draws : int, optional
        The number of bootstrap draws that each column averages, which gives the scale draws/K.
    multiplicities : list of str or str, optional
        A column for each replicate that multiplies it, as in the Survey of Consumer Finances.
    zones, halves : str, optional
        The columns of each row's jackknife zone and of its half, 0 or 1. A replicate doubles one
        half of a zone and drops the other. There are two for each zone, with the scale 0.5, unless
        the preset has one. They are never stored.
    trust : bool, default False
        Use the weights as declared, even if the columns or the scale seem not to fit them.

    See Also
    --------
    read_weights : The design in a file that fastboot wrote.

    Examples
    --------
    >>> data = {"y": [1, 3, 10, 16], "w": [10] * 4, "zone": [1, 1, 2, 2], "half": [1, 0, 1, 0]}
    >>> halves = [[2, 0, 2, 0], [0, 2, 0, 2], [2, 2, 0, 0], [0, 0, 2, 2]]
    >>> design = fb.ReplicateWeights(
    ...     data, weights="w", replicates=halves, factors=True, preset="brr"
    ... )
    >>> print(fb.estimate(design, fb.Total("y")).se.round(3))
    [63.246]
    >>> design = fb.ReplicateWeights(data, weights="w", zones="zone", halves="half", preset="timss")
    >>> print(fb.estimate(design, fb.Total("y")).se.round(3))
    [63.246]
    """

    _: KW_ONLY
    weights: Name
    replicates: Annotated[Any, checks.COLUMNS] = None  # held as names, of which a matrix has none
    preset: str | None = None
    scale: float | None = None
    rscales: Numbers | None = None
    fay: float | None = None
    center: Center | None = None
    df: Annotated[float, checks.degrees_of_freedom] | None = None
    factors: bool = False
    blank_as_zero: bool = False
    draws: int | None = None
    multiplicities: Annotated[Any, checks.COLUMNS] = None
    zones: Name | None = None
    halves: Name | None = None
    trust: bool = False

    def _settle(self) -> None:
        columns, rule = self._open(), presets.named(self.preset)
        blanks = self.blank_as_zero or rule.blank_as_zero
        is_pattern = replicate_sources.is_pattern(self.replicates)
        source, implied = self._source(columns, blanks)
        names, counts = getattr(source, "names", ()), getattr(source, "multiplicities", ())
        if self.weights in names:
            raise InputError(f"replicates includes the full-sample weight column {self.weights!r}.")
        center = self.center or rule.center
        self._set(replicates=names, multiplicities=counts, center=center)
        stated = self.scale, self.rscales, self.fay, self.draws
        convention = presets.Convention(implied, *stated, source.n_replicates)
        coefficients, scales = convention.coefficients(), convention.overall_scale(columns)
        overall, audit, df = float(np.max(scales)), None, self.df
        with np.errstate(all="ignore"):
            full = known_weights(columns, self.weights, columns.numeric(self.weights), blanks)
            if full.sum() <= 0:
                problem = "do not add to a positive number" if full.any() else "are all zero"
                raise InputError(f"The weights in column {self.weights!r} {problem}.")
            if not self.trust:
                weight_checks.refuse([*_missing_codes(self, columns, source, full[0])])
            row_scale = scales[0] / overall if np.ptp(scales) > 1e-9 else None
            if isinstance(source, ZoneSource):
                doubts = [*source.doubts(overall * float(np.median(coefficients)))]
                df = df or float(source.n_zones)
            else:
                judged = full[0]
                if not (blanks and self.trust) and (lacks := source.lacking(judged)) is not None:
                    source.blank_as_zero, judged = True, judged * ~lacks
                    row_scale = np.where(lacks, np.nan, 1.0 if row_scale is None else row_scale)
                audit = weight_checks.Audit(source, judged, self.trust)
                doubts = [*convention.miscount()]
                if is_pattern:
                    is_ordered = bool(np.ptp(coefficients))
                    doubts += replicate_sources.pattern_slips(source, self.weights, is_ordered)
                of_columns = [*audit.of_copies()] or audit.of_rows()
                doubts += of_columns or audit.of_scale(overall, convention)
            if not self.trust:
                weight_checks.refuse(doubts)
        # The coefficients add to a jackknife's df, to 1 for BRR and to 4 for Fay's usual 0.5.
        is_jackknife = self.preset == "jackknife" or isinstance(source, ZoneSource)
        moves_little = bool(is_jackknife or overall * coefficients.sum() > 4.5)
        variance = center, overall, coefficients, df
        facts = moves_little, convention.may_be_corrected
        supplied = _Replicates(source, full[0], *variance, audit, row_scale, *facts)
        n_rows = np.array([columns.n_rows])
        layout = Layout(1, n_rows, full, supplied=supplied, weighted=supplied.weighted())
        self._set(_batch=Batch(columns, layout))

    def _source(self, columns: Columns, blanks: bool) -> tuple[StoredSource | ZoneSource, Any]:
        """With the preset that holds for it."""
        given = self.replicates, self.multiplicities
        if self.zones is None and self.halves is None:
            if self.replicates is None:
                raise InputError("Give replicates, or the zones and halves to build them from.")
            return StoredSource(columns, *given, self.factors, blanks), self.preset
        implied = self.preset or "timss"
        if self.factors or any(other is not None for other in (*given, self.fay, self.draws)):
            raise InputError(
                "zones and halves build the replicates, so they exclude replicates, "
                "multiplicities, factors, fay and draws."
            )
        if (per_zone := presets.named(implied).per_zone) is None:
            zoned = [name for name, rule in presets.PRESETS.items() if rule.per_zone]
            raise InputError(f"Preset {self.preset!r} has no zones. These do: {', '.join(zoned)}.")
        return ZoneSource(columns, self.zones, self.halves, per_zone), implied

    def _arguments(self) -> list[str]:
        long = ("replicates", "rscales", "multiplicities")
        shown = [text for text in super()._arguments() if not text.startswith(long)]
        if isinstance(source := batch_of(self).layout.supplied.source, StoredSource):
            shown.insert(2, f"replicates=<{source.n_replicates} columns>")
        if self.multiplicities:
            shown.append(f"multiplicities=<{len(self.multiplicities)} columns>")
        return shown


@dataclass(frozen=True, eq=False)
class _Replicates:
    """What the layout holds of supplied weights: called, it gives their scheme."""

    source: StoredSource | ZoneSource
    full: Floats
    center: str
    scale: float
    rscales: Floats
    stated_df: float | None  # by the user, or by the count of zones
    audit: weight_checks.Audit | None
    row_scale: Floats | None  # times `scale`, where rows differ: NaN if one has no replicates
    moves_little: bool  # a replicate lies much less than an SE from the estimate
    may_be_corrected: bool  # no agency's preset speaks for them

    def weights(self) -> Supplied:
        if isinstance(self.source, ZoneSource) or not self.audit or self.audit.is_complete:
            return self.source.weights(self.full)
        return self.source.weights(self.full, self.audit.of_sums)

    def _in_pieces(self, rows: Ints) -> Iterator[tuple[Ints, Floats]]:
        """Some rows, a few at a time, with their replicate weights."""
        weights = self.source.weights(self.full)
        step = max(ENTRIES_AT_A_TIME // weights.n_replicates, 1)
        return ((each, weights.at(each)) for each in np.split(rows, range(step, len(rows), step)))

    def weighted(self) -> Flags | None:
        """The rows that have weight in the full sample or in any replicate, unless all do."""
        if self.full.all():
            return None
        weighted = self.full != 0
        for rows, weights in self._in_pieces(np.flatnonzero(~weighted)):
            weighted[rows] = weights.any(axis=0)
        return weighted[None]

    @lazy
    def df(self) -> float:
        if self.stated_df is not None:
            return self.stated_df
        # Weights that are not finite have no rank, and the estimate will refuse them.
        rank = weight_checks.rank(self.weights())
        df = float((self.source.n_replicates if rank is None else rank) - 1)
        if rank and self.audit and self.audit.is_dense and self.may_be_corrected:
            # Adjusting each replicate raises the rank far above the PSUs that it draws from.
            effective = weight_checks.effective_df(self.weights())
            return effective if effective < df / 3 else df
        return df

    @lazy
    def omitted(self) -> Floats | None:
        """Each row's share (1, n) of variance that the weights leave out: see `weight_checks`."""
        if not (self.audit and self.may_be_corrected):
            return None
        coefficients = self.scale * self.rscales
        if self.audit.share @ (coefficients @ self.audit.moves) > 1 - LEAST_CORRECTION:
            return None
        pieces = self._in_pieces(np.arange(len(self.full)))
        moved = [coefficients @ (weights / self.full[rows] - 1) ** 2 for rows, weights in pieces]
        return np.nan_to_num(1 - np.concatenate(moved)).clip(0, 1)[None]

    def df_within(self, rows: Ints, is_default: bool) -> float:
        """A domain's, which only a rank can tell from the whole sample's."""
        is_given = self.stated_df is not None
        if (not self.may_be_corrected) if is_default else is_given:  # an agency's rule stands
            return self.df
        rank = weight_checks.rank(self.source.weights(self.full), rows) if len(rows) else 1
        return self.df if rank == self.source.n_replicates else float((rank or 1) - 1)

    def __call__(self) -> Scheme:
        variance = self.rscales[None], np.array([self.scale]), np.array([self.df])
        is_sparse = not (self.audit and self.audit.is_dense) and self.row_scale is None
        return Scheme(self.weights(), None, *variance, by_unit=self.moves_little and is_sparse)


def _missing_codes(
    design: ReplicateWeights, columns: Columns, source: StoredSource | ZoneSource, full: Floats
) -> Iterator[str]:
    """Linear calibration gives negative weights too, but their replicates scatter about them."""
    rows = np.flatnonzero(full < 0)[:1000]
    if len(rows):
        own, found = full[rows], source.weights(full).at(rows)
        is_code = ~(abs(found.mean(axis=0) - own) < 0.7 * found.std(axis=0))
        if design.factors or design.zones:  # those follow any weight
            is_code |= own % 1 == 0
        for row in rows[is_code][:1].tolist():
            yield (
                f"Column {design.weights!r} holds {full[row]:g}, like a code for a missing value, "
                f"in {columns.table.describe_row(row)}. Make such weights 0."
            )
