"""Two-phase samples: auxiliaries in a large first phase, y in a subsample of it."""

from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from fastboot import checks
from fastboot.arrays import Flags, Floats, Ints, per_group
from fastboot.checks import Names
from fastboot.data.columns import Columns
from fastboot.designs.stages import PopulationSize, present_labels
from fastboot.designs.steps import FirstPhaseStep
from fastboot.designs.survey import StagedDesign
from fastboot.engine.first_phase import FirstPhase
from fastboot.engine.sample import Sample, Scheme
from fastboot.engine.weights import Fixed
from fastboot.errors import SampleError


class TwoPhase(StagedDesign):
    """A first-phase sample, and a simple random subsample of its rows in each cell.

    Parameters
    ----------
    data
        One row for each first-phase element. y may be missing outside the second phase.
    phase2
        A 0/1 or boolean column that marks the second phase.
    population_size, strata, psu, weights
        The first phase, as in `Survey`.
    phase2_strata
        The cells in which the second phase was drawn, exactly as labelled; by default `strata`.
        A row's weight is its first-phase weight times its cell's ratio of row counts, so
        second-phase probabilities must be equal within a cell.

    Examples
    --------
    >>> TwoPhase({"y": [1, 3, None], "in2": [1, 1, 0]}, phase2="in2", population_size=10)
    TwoPhase(<3 rows>, phase2='in2', population_size=10.0)
    """

    phase2_strata: tuple[str, ...]
    _in_second: Flags
    _cell: Ints  # of each row
    _cell_labels: list[Any]
    _first_sizes: Ints  # rows of each cell in the first phase
    _second_sizes: Ints
    _second_rows: Ints
    _row_order: Ints  # the second phase, then the other rows: the order of first-phase weights

    def __init__(
        self,
        data: Any,
        *,
        phase2: str,
        population_size: PopulationSize = None,
        strata: Names | None = None,
        psu: Names | None = None,
        weights: str | None = None,
        phase2_strata: Names | None = None,
    ) -> None:
        self._encode(data, weights, strata, psu, population_size)
        cells = checks.optional_names("phase2_strata", phase2_strata)
        in_second = self._columns.indicator(checks.name("phase2", phase2))[0]
        cell, labels = present_labels(self._columns, cells or self.strata)
        second_rows = np.flatnonzero(in_second)
        self._set(
            phase2=phase2,
            phase2_strata=cells,
            _in_second=in_second,
            _cell=cell,
            _cell_labels=labels,
            _first_sizes=np.bincount(cell),
            _second_sizes=np.bincount(cell[second_rows], minlength=len(labels)),
            _second_rows=second_rows,
            _row_order=np.concatenate([second_rows, np.flatnonzero(~in_second)]),
        )
        if not self._second_sizes.all():
            where = self._name_cells(self._second_sizes == 0)
            raise SampleError(f"No row of {where} is in the second phase (column {phase2!r}).")

    def calibrate_to_phase1(self, x: Names) -> Self:
        """Calibrate the weights, with an intercept, to each replicate's first-phase totals of x.

        Every statistic, and exported weights, then gain from the auxiliaries.
        """
        step = FirstPhaseStep(checks.names("x", x))
        step.auxiliaries(self._columns)
        return self._then(step)

    def _name_cells(self, which: Flags) -> str:
        if self._cell_labels == [None]:
            return "the sample"
        labels = [repr(self._cell_labels[c]) for c in np.flatnonzero(which)]
        return f"{'cell' if len(labels) == 1 else 'cells'} {checks.listing(labels)}"

    def _check_lonely(self) -> None:
        super()._check_lonely()
        lonely = (self._second_sizes == 1) & (self._first_sizes > 1)
        if lonely.any():
            raise SampleError(
                f"The second phase has only one row in {self._name_cells(lonely)}, so its variance "
                "cannot be estimated. Merge cells."
            )

    @property
    def _observed(self) -> Columns:
        return self._columns.take(self._second_rows)

    @cached_property
    def _first_weights(self) -> Floats:
        return self._base.take(self._row_order, axis=1)

    @cached_property
    def _second_weights(self) -> Floats:
        ratio = (self._first_sizes / self._second_sizes)[self._cell[self._second_rows]]
        return self._base.take(self._second_rows, axis=1) * ratio

    @cached_property
    def _has_nested_cells(self) -> bool:
        return per_group(self._row_strata, self._cell, len(self._cell_labels))[1] is None

    @property
    def _is_stratified_srs(self) -> bool:
        return not self._is_clustered and self._has_nested_cells and self._has_equal_weights

    @property
    def _is_srs(self) -> bool:
        return self._is_stratified_srs and len(self._cell_labels) == 1

    @property
    def _df(self) -> float:
        stage = self._first_stage
        sizes = np.bincount(self._cell[self._second_rows][self._second_weights[0] > 0])
        df = int((sizes - 1).clip(0).sum())
        if self._is_clustered and stage.is_varied.any():
            df = min(df, stage.df(self._base))
        return float(df)

    def _unreplicated(self) -> Scheme:
        n_samples = self._columns.n_samples
        return Scheme(Fixed(self._second_weights, n_samples), Fixed(self._first_weights, n_samples))

    def _unadjusted(self, scheme: Scheme) -> Sample:
        assert scheme.first_phase is not None
        stage, rows = self._first_stage, self._second_rows
        certain = stage.is_whole[stage.stratum]
        subsampled = (self._first_sizes > self._second_sizes)[self._cell]
        in_stages = self._subsampled()
        if not self._is_clustered:
            certain[stage.units.unit] &= ~subsampled
        pairs = self._pair_design()
        if pairs is not None:
            pairs = replace(
                pairs,
                psu=pairs.psu[self._row_order],
                cell=self._cell[rows],
                cell_size=self._second_sizes,
                cell_fraction=self._second_sizes / self._first_sizes,
            )
        columns = self._columns.take(self._row_order)
        return Sample(
            self._observed,
            scheme.weights,
            scheme,
            self._second_weights,
            stage.units.unit[rows],
            certain,
            (subsampled if in_stages is None else subsampled | in_stages)[rows],
            first_phase=FirstPhase(columns, scheme.first_phase, len(rows), scheme.shift),
            pairs=pairs,
        )
