"""Stratified multistage samples."""

from functools import cached_property
from typing import Any

import numpy as np

from fastboot import checks
from fastboot.arrays import Flags, Floats, Ints
from fastboot.checks import Names
from fastboot.designs.design import Design
from fastboot.designs.stages import (
    PopulationSize,
    Stage,
    encode_stages,
    population_sizes,
    present_labels,
)
from fastboot.engine.sample import PairDesign, Sample, Scheme
from fastboot.engine.weights import Fixed
from fastboot.errors import SampleError

LONELY_POLICIES = ("fail", "certainty", "remove", "average", "adjust")
TELLTALE_REPLICATES = (1, 2, 20)


class StagedDesign(Design):
    """A design whose (first-phase) sample is drawn in stages from strata."""

    strata: tuple[str, ...]
    psu: tuple[str, ...]
    lonely_psu: str = "fail"
    _stages: list[Stage]
    _stratum_labels: list[Any]
    _base: Floats  # (S, rows) first-phase design weights

    def _encode(self, data: Any, weights: Any, strata: Any, psu: Any, population_size: Any) -> None:
        columns = self._open(data)
        sizes = population_sizes(population_size)
        self._set(
            weights=None if weights is None else checks.name("weights", weights),
            strata=checks.optional_names("strata", strata),
            psu=checks.optional_names("psu", psu),
            population_size=sizes,
        )
        stratum, labels = present_labels(columns, self.strata)
        stages = encode_stages(columns, stratum, len(labels), self.psu, sizes)
        if weights is None:
            base: Floats = np.ones((1, columns.n_rows))
            for stage in stages[: len(sizes)]:
                base *= stage.by_row(stage.population / stage.size)
        else:
            base = self._weight_column()
        self._set(_stages=stages, _stratum_labels=labels, _base=base)

    @property
    def _first_stage(self) -> Stage:
        return self._stages[0]

    @property
    def _is_clustered(self) -> bool:
        return self._first_stage.units.n_units < self._columns.n_rows

    @cached_property
    def _row_strata(self) -> Ints:
        return self._first_stage.stratum[self._first_stage.units.unit]

    @cached_property
    def _has_equal_weights(self) -> bool:
        shared = np.zeros((len(self._base), len(self._stratum_labels)))
        shared[:, self._row_strata] = self._base
        return bool(np.allclose(self._base, shared[:, self._row_strata], rtol=1e-9, atol=0))

    def _name_strata(self, which: np.ndarray) -> str:
        if not self.strata:
            return "the sample"
        labels = [repr(self._stratum_labels[h]) for h in np.flatnonzero(which)]
        return f"{'stratum' if len(labels) == 1 else 'strata'} {checks.listing(labels)}"

    def _check_lonely(self) -> None:
        stage = self._first_stage
        if not stage.is_lonely.any():
            return
        problem = f"There is only one PSU in {self._name_strata(stage.is_lonely)}"
        if self.lonely_psu == "fail":
            policy = ", or choose a lonely_psu policy" if isinstance(self, Survey) else ""
            raise SampleError(
                f"{problem}, so its variance cannot be estimated. Merge strata{policy}."
            )
        can_adjust = self.lonely_psu == "adjust" and len(stage.size) > 1
        if not (stage.is_varied.any() or can_adjust or self.lonely_psu == "certainty"):
            raise SampleError(f"{problem}, and no other stratum has a variance.")

    def _subsampled(self) -> Flags | None:
        later = [~stage.by_row(stage.is_whole) for stage in self._stages[1:]]
        return np.logical_or.reduce(later) if later else None

    def _pair_design(self) -> PairDesign | None:
        stage = self._first_stage
        if len(self._stages) > 1:
            return None
        return PairDesign(stage.stratum, stage.size, stage.units.unit)


class Survey(StagedDesign):
    """A stratified multistage sample.

    Parameters
    ----------
    data
        A pandas, Polars or Arrow table, or a dict of columns. It is never modified.
    weights
        The column of design weights. Without it they follow from `population_size`, or are 1.
    strata, psu
        Columns of labels. PSU labels are nested in strata; a list of `psu` gives several stages.
    population_size
        A number, or the column of each stratum's count of units (a list for several stages).
        None means no finite population correction.
    lonely_psu
        What to do with a sampled stratum of one PSU: "fail", "certainty" or "remove" (it adds no
        variance), "average" (it adds as much as the others) or "adjust" (conservative).

    Examples
    --------
    >>> Survey({"y": [1, 3, 10, 16], "h": [1, 1, 2, 2]}, strata="h")
    Survey(<4 rows>, strata='h')
    """

    def __init__(
        self,
        data: Any,
        *,
        weights: str | None = None,
        strata: Names | None = None,
        psu: Names | None = None,
        population_size: PopulationSize = None,
        lonely_psu: str = "fail",
    ) -> None:
        self._set(lonely_psu=checks.choice("lonely_psu", lonely_psu, LONELY_POLICIES))
        self._encode(data, weights, strata, psu, population_size)

    @property
    def _df(self) -> float:
        return float(self._first_stage.df(self._base))

    @property
    def _lonely_scale(self) -> float:
        """The factor by which lonely_psu="average" lets the other PSUs stand in for the lonely."""
        stage = self._first_stage
        if self.lonely_psu != "average" or not stage.is_lonely.any():
            return 1.0
        return float(1 + stage.is_lonely.sum() / stage.size[stage.is_varied].sum())

    def _omitted(self, fraction: Floats) -> Floats | None:
        """Each row's fraction, from each stratum's, if imputation needs it."""
        return self._first_stage.by_row(fraction)[None] if self._steps else None

    def _unreplicated(self) -> Scheme:
        return Scheme(Fixed(self._base, self._columns.n_samples))

    def _unadjusted(self, scheme: Scheme) -> Sample:
        stage = self._first_stage
        certain = stage.is_whole | (stage.is_lonely & (self.lonely_psu == "certainty"))
        return Sample(
            self._columns,
            scheme.weights,
            scheme,
            self._base,
            stage.units.unit,
            certain[stage.stratum],
            self._subsampled(),
            pairs=self._pair_design(),
            cautions=self._unused_replicates(),
        )

    def _unused_replicates(self) -> tuple[str, ...]:
        """An agency's file withholds its strata and PSUs, and gives numbered weights instead."""
        if self.weights is None or self.strata or self.psu:
            return ()
        names = {str(name).casefold() for name in self._columns.table.names}
        if not {f"{self.weights.casefold()}{k}" for k in TELLTALE_REPLICATES} <= names:
            return ()
        return (
            f"Columns like {self.weights}1 look like replicate weights, but are not used, so the "
            "SE ignores the design. Declare them with ReplicateWeights or --replicates.",
        )
