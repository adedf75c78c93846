"""Two-phase samples: auxiliaries in a large first phase, y in a subsample of it."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, field, replace
from typing import Any, Literal, Self

import numpy as np

from fastboot.adjustments.calibration import CalibrateToPhase1
from fastboot.arrays import Flags, Floats, Ints, group_sums, pick
from fastboot.checks import Name, Names, OptionalNames
from fastboot.data.columns import Columns
from fastboot.designs.design import Design
from fastboot.designs.split import samples_in
from fastboot.designs.stages import Declaration
from fastboot.engine import Layout
from fastboot.engine.layout.layout import CELLS, subsample
from fastboot.engine.layout.stage import number_units
from fastboot.engine.log import GroupNames
from fastboot.errors import InputError


class TwoPhase(Design, Declaration):
    """A first-phase sample, and a subsample of its rows in which y is observed.

    Parameters
    ----------
    data
        One row for each first-phase element. y may be missing outside the second phase.
    phase2
        A 0/1 or boolean column that marks the second phase.
    population_size, strata, psu, weights, probability, sampling, blank_as_zero
        The first phase, as in `Survey`.
    phase2_strata
        The cells in which the second phase was drawn, exactly as labelled; by default `strata`.
        Unless probabilities are given, each cell's subsample is simple random, and a row's weight
        is its first-phase weight times its cell's ratio of row counts.
    phase2_probability
        The column of each row's probability of entering the second phase, given the first.
    phase2_sampling
        Goes with it: "poisson" if rows entered independently, whatever their cells, or "pps" if
        each cell's size was fixed. "pps" needs the probability of every first-phase row.
    each
        A column that splits the table into independent samples, as in `Survey`.

    Examples
    --------
    >>> fb.TwoPhase({"y": [1, 3, None], "in2": [1, 1, 0]}, phase2="in2", population_size=10)
    TwoPhase(<3 rows>, phase2='in2', population_size=10.0)
    """

    _: KW_ONLY
    phase2: Name
    phase2_strata: OptionalNames = None
    phase2_probability: Name | None = None
    phase2_sampling: Literal["poisson", "pps"] | None = None
    each: Name | None = None
    order: None = field(default=None, init=False)
    joint: None = field(default=None, init=False)
    lonely_psu: str = field(default="fail", init=False)

    def _settle(self) -> None:
        super()._settle()
        if (self.phase2_probability is None) != (self.phase2_sampling is None):
            raise InputError(
                "phase2_probability and phase2_sampling go together. The latter is 'poisson' if "
                "rows entered the second phase independently, or 'pps' if its size was fixed."
            )
        self._set(_batch=samples_in(self._open(), self._both_phases, self.each))

    def _both_phases(self, columns: Columns, n_rows: Ints | None) -> Layout:
        layout, is_in = self._layout(columns, n_rows), columns.indicator(self.phase2)
        name, sampling = self.phase2_probability, self.phase2_sampling or "srs"
        p = None if name is None else _probabilities(columns, name, is_in, sampling)
        cells = self.phase2_strata or self.strata
        layout = with_second_phase(layout, columns, is_in, cells, sampling=sampling, probability=p)
        if self.each is None:  # one of several is set aside when it is estimated
            layout.check_cells()
        if sampling == "pps":
            _check_fixed_size(layout)
        return layout

    def calibrate_to_phase1(
        self,
        x: Names,
        *,
        categorical: Names | None = None,
        distance: str = "linear",
        bounds: Sequence[float] | None = None,
    ) -> Self:
        """Calibrate the weights, with an intercept, to each replicate's first-phase totals of x.

        Every statistic, and exported weights, then gain from the auxiliaries.

        Parameters
        ----------
        x
            Columns that the whole first phase has. Text becomes dummies.
        categorical
            Those of x to take as levels although they hold numbers.
        distance, bounds
            As in `calibrate`.

        Examples
        --------
        >>> data = {"x": [1, 2, 4, 5], "y": [2, 3, 9, None], "in2": [1, 1, 1, 0]}
        >>> fb.TwoPhase(data, phase2="in2").calibrate_to_phase1("x")
        TwoPhase(<4 rows>, phase2='in2').calibrate_to_phase1(['x'])
        """
        step = CalibrateToPhase1(x, categorical=categorical, distance=distance, bounds=bounds)
        return self._then(step)


def with_second_phase(
    layout: Layout, columns: Columns, is_in: Flags, cells: Sequence[str], **drawn: Any
) -> Layout:
    """Of the rows flagged (S, n), in the cells that `cells` label. `drawn` are a `Phase`'s."""
    cell, names = np.zeros((1, layout.width), np.int64), GroupNames(CELLS)
    if cells and drawn.get("sampling") != "poisson":
        keys, levels = columns.keys(cells)
        cell, first_row, *_ = number_units(None, keys, layout.n_rows, layout.width)
        names = GroupNames(CELLS, pick(keys, first_row), levels)
    return replace(layout, phase2=replace(subsample(is_in, cell, layout.is_live, names), **drawn))


def _probabilities(columns: Columns, name: str, is_in: Flags, sampling: str) -> Floats:
    p = columns.numeric(name)
    is_unknown = np.isnan(p)
    columns.require(~(is_unknown & is_in), name, "is missing")
    if sampling == "pps":
        remedy = "phase2_sampling='pps' needs it outside the second phase too."
        columns.require(~is_unknown, name, "is missing", remedy)
    remedy = "Every first-phase row needs some chance. For a weight, give its inverse."
    columns.require(is_unknown | (p > 0) & (p <= 1), name, "is not a probability in (0, 1]", remedy)
    columns.require(is_in | (p != 1), name, "is 1 outside the second phase")
    return np.nan_to_num(p)


def _check_fixed_size(layout: Layout) -> None:
    """Probabilities may be rounded, but those of a fixed size add up to it."""
    phase = layout.subsample
    chances = phase.by_row * (phase.by_row < 1)
    expected = group_sums(phase.cell, phase.n_cells, chances, layout.is_live * 1.0)
    is_off = abs(expected - phase.n_uncertain) > 0.02 * phase.n_uncertain
    phase.names.refuse(
        is_off,
        "phase2_probability does not add up to the size of the second phase in {}, as it must for "
        "phase2_sampling='pps'. Name the cells of fixed size in phase2_strata or, if rows entered "
        "independently, use phase2_sampling='poisson'.",
    )
