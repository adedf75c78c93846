"""Samples that come with their replicate weights."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fastboot import checks
from fastboot.arrays import Floats
from fastboot.checks import Names
from fastboot.designs import presets, replicate_sources, weight_checks
from fastboot.designs.design import Design
from fastboot.designs.replicate_sources import StoredSource, ZoneSource
from fastboot.engine.explicit import Supplied
from fastboot.engine.sample import Sample, Scheme
from fastboot.engine.weights import Fixed
from fastboot.errors import InputError


class ReplicateWeights(Design):
    """A sample that comes with replicate weights: variance = scale * sum(rscales * deviation**2).

    Each column, and the scale, is checked against the weights themselves; `estimate` warns of
    what does not fit. A blank in a large table may be found only then, in its one pass.

    Parameters
    ----------
    data : DataFrame or dict of columns
        The sample. Columns of float64 are read where they lie, without a copy.
    weights : str
        The column of full-sample weights. Negative ones are accepted, with a warning.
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
        of zones.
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

    See Also
    --------
    read_weights : The design in a file that fastboot wrote.

    Examples
    --------
    >>> import fastboot as fb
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

    preset: str | None
    replicates: tuple[str, ...]  # empty for a matrix or zones
    multiplicities: tuple[str, ...]
    fay: float | None
    draws: int | None
    center: str
    df: float | None
    _source: StoredSource | ZoneSource
    _full: Floats  # (1, n)
    _scale: float
    _rscales: Floats
    _audit: weight_checks.Audit | None = None
    _cautions: tuple[str, ...] = ()
    _doubts: tuple[str, ...] = ()  # of whether the columns and the scale were declared rightly

    def __init__(
        self,
        data: Any,
        *,
        weights: str,
        replicates: Names | ArrayLike | None = None,
        preset: str | None = None,
        scale: float | None = None,
        rscales: float | Sequence[float] | None = None,
        fay: float | None = None,
        center: Any = ...,
        df: float | None = None,
        factors: bool = False,
        blank_as_zero: bool = False,
        draws: int | None = None,
        multiplicities: Names | None = None,
        zones: str | None = None,
        halves: str | None = None,
    ) -> None:
        columns, rule = self._open(data), presets.named(preset)
        factors = checks.flag("factors", factors)
        blanks = checks.flag("blank_as_zero", blank_as_zero) or rule.blank_as_zero
        source: StoredSource | ZoneSource
        implied = preset
        if zones is None and halves is None:
            if replicates is None:
                raise InputError("Give replicates, or the zones and halves to build them from.")
            source = replicate_sources.stored_source(
                columns, replicates, multiplicities, factors, blanks
            )
        else:
            implied = preset or "timss"
            per_zone = presets.named(implied).per_zone
            others = replicates, multiplicities, factors or None, fay, draws
            _refuse_beside_zones(preset, per_zone, *others)
            source = replicate_sources.zone_source(columns, zones, halves, per_zone or 2)
        names = getattr(source, "names", ())
        if checks.name("weights", weights) in names:
            raise InputError(f"replicates includes the full-sample weight column {weights!r}.")
        rscales = None if rscales is None else checks.numbers("rscales", rscales)
        convention = presets.Convention(implied, scale, rscales, fay, draws, source.n_replicates)
        self._set(
            weights=weights,
            replicates=names,
            preset=preset,
            scale=scale,
            rscales=rscales,
            fay=fay,
            center=checks.choice(
                "center", rule.center if center in (..., None) else center, ("estimate", "mean")
            ),
            df=None if df is None else np.inf if df == np.inf else checks.positive("df", df),
            factors=factors,
            blank_as_zero=blank_as_zero,
            draws=draws,
            multiplicities=getattr(source, "multiplicities", ()),
            zones=zones,
            halves=halves,
            _source=source,
            _scale=convention.overall_scale(columns),
            _rscales=convention.coefficients(),
        )
        with np.errstate(all="ignore"):
            cautions = list(self._read_full_weights(weights, blanks))
            if isinstance(source, ZoneSource):
                cautions += source.doubts()
            else:
                self._run_audit(source, convention)
                cautions += convention.miscount()
                if replicate_sources.is_pattern(replicates):
                    is_ordered = bool(np.ptp(self._rscales))
                    cautions += replicate_sources.pattern_slips(source, weights, is_ordered)
        self._set(_cautions=tuple(cautions))

    def _read_full_weights(self, name: str, blank_as_zero: bool) -> Iterator[str]:
        values = self._columns.numeric(name)
        full = replicate_sources.known_weights(self._columns, name, values, blank_as_zero)
        self._set(_full=full)
        if full.min() > 0:
            return
        if not full.any():
            raise InputError(f"Every weight in column {name!r} is zero.")
        if full.sum() <= 0:
            raise InputError(f"The weights in column {name!r} do not add to a positive number.")
        if len(negative := np.flatnonzero(full < 0)):
            yield (
                f"Column {name!r} holds {len(negative):,} negative weight(s), the first in "
                f"{self._columns.table.describe_row(int(negative[0]))}. They are used as they "
                "are, which is right after linear calibration and wrong for a missing-value code."
            )

    def _run_audit(self, source: StoredSource, convention: presets.Convention) -> None:
        audit = weight_checks.Audit(source, self._full[0])
        # A column that is wrong would throw the scale off too.
        doubts = audit.cautions or audit.of_scale(self._scale, convention)
        self._set(_audit=audit, _doubts=(*doubts, *audit.of_copies()))

    def _vouched_for(self) -> Self:
        """The same design, when its columns and scale are known to be the right ones."""
        assert self._audit is not None
        return self._changed(_doubts=tuple(self._audit.cautions))

    def _arguments(self) -> list[str]:
        long = ("replicates", "rscales", "multiplicities")
        shown = [text for text in super()._arguments() if not text.startswith(long)]
        if isinstance(self._source, StoredSource):
            shown.insert(2, f"replicates=<{self._source.n_replicates} columns>")
        if self.multiplicities:
            shown.append(f"multiplicities=<{len(self.multiplicities)} columns>")
        return shown

    def _weight_column(self) -> Floats:
        return self._full

    def _supplied(self) -> Supplied:
        if isinstance(self._source, ZoneSource) or not self._audit or self._audit.is_complete:
            return self._source.weights(self._full[0])
        return self._source.weights(self._full[0], self._audit.of_sums)

    @cached_property
    def _df(self) -> float:
        if self.df is not None:
            return self.df
        if isinstance(self._source, ZoneSource):
            return float(self._source.n_zones)
        # Weights that are not finite have no rank, and the estimate will refuse them.
        rank = weight_checks.rank(self._supplied())
        return float((self._source.n_replicates if rank is None else rank) - 1)

    def _unreplicated(self) -> Scheme:
        return Scheme(Fixed(self._full, 1))

    def _replicated(self) -> Scheme:
        return Scheme(
            self._supplied(),
            coefficients=self._rscales,
            scale=self._scale,
            df=self._df,
            cautions=self._cautions + self._doubts,
            is_jackknife=self._is_like_a_jackknife,
        )

    @property
    def _is_like_a_jackknife(self) -> bool:
        if self.preset == "jackknife" or isinstance(self._source, ZoneSource):
            return True
        # The coefficients add to a jackknife's df, to 1 for BRR and to 4 for Fay's usual 0.5.
        mass = self._scale * self._rscales.sum()
        return self.draws is None and bool(mass > (4.5 if self.fay is None else 30))

    def _unadjusted(self, scheme: Scheme) -> Sample:
        n_rows = self._columns.n_rows
        certain = np.zeros(n_rows, bool)
        return Sample(self._columns, scheme.weights, scheme, self._full, np.arange(n_rows), certain)


def _refuse_beside_zones(preset: str | None, per_zone: int | None, *others: Any) -> None:
    if any(other is not None for other in others):
        raise InputError(
            "zones and halves build the replicates, so they exclude replicates, multiplicities, "
            "factors, fay and draws."
        )
    if per_zone is None:
        zoned = [name for name, rule in presets.PRESETS.items() if rule.per_zone]
        raise InputError(f"Preset {preset!r} has no zones. These do: {', '.join(zoned)}.")
