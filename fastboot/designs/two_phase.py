"""Two-phase samples: auxiliaries in a large first phase, y in a subsample of it."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from fastboot import checks
from fastboot.adjustments.first_phase import CalibrateToPhase1
from fastboot.arrays import Flags, Floats, Ints, group_sums
from fastboot.checks import Names
from fastboot.data.columns import Columns
from fastboot.designs.design import Design
from fastboot.designs.split import samples_in
from fastboot.designs.stages import ByStage, Declaration, PopulationSize, with_second_phase
from fastboot.engine.layout.layout import Layout
from fastboot.engine.log import refuse
from fastboot.errors import InputError


class TwoPhase(Design):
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

    References
    ----------
    Wu and Luan (2003), *Optimal calibration estimators under two-phase sampling*.

    Examples
    --------
    >>> TwoPhase({"y": [1, 3, None], "in2": [1, 1, 0]}, phase2="in2", population_size=10)
    TwoPhase(<3 rows>, phase2='in2', population_size=10.0)
    """

    strata: tuple[str, ...]
    psu: tuple[str, ...]
    population_size: tuple[Any, ...]
    phase2_strata: tuple[str, ...]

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
        blank_as_zero: bool = False,
        probability: ByStage = None,
        sampling: ByStage = None,
        phase2_probability: str | None = None,
        phase2_sampling: str | None = None,
        each: str | None = None,
    ) -> None:
        declared = Declaration.of(
            weights, strata, psu, population_size, "fail", blank_as_zero, probability, sampling
        )
        cells = checks.optional_names("phase2_strata", phase2_strata)
        if (phase2_probability is None) != (phase2_sampling is None):
            raise InputError(
                "phase2_probability and phase2_sampling go together. The latter is 'poisson' if "
                "rows entered the second phase independently, or 'pps' if its size was fixed."
            )
        if phase2_sampling is not None:
            checks.choice("phase2_sampling", phase2_sampling, ("poisson", "pps"))

        def layout_of(columns: Columns, n_rows: Ints | None) -> Layout:
            layout = declared.layout(columns, n_rows)
            is_in = columns.indicator(checks.name("phase2", phase2))
            if phase2_probability is None or phase2_sampling is None:
                layout = with_second_phase(layout, columns, is_in, cells or declared.strata)
            else:
                name = checks.name("phase2_probability", phase2_probability)
                p = _probabilities(columns, name, is_in, phase2_sampling)
                layout = with_unequal_phase(
                    layout, columns, is_in, cells or declared.strata, p, phase2_sampling
                )
            if each is None:  # one of several is set aside when it is estimated
                layout.check_cells()
            if phase2_sampling == "pps":
                _check_fixed_size(layout, name)
            return layout

        batch = samples_in(self._open(data), layout_of, each)
        self._set(phase2_probability=phase2_probability, phase2_sampling=phase2_sampling)
        self._set(**vars(declared), phase2=phase2, phase2_strata=cells, each=each, _batch=batch)

    def calibrate_to_phase1(self, x: Names) -> Self:
        """Calibrate the weights, with an intercept, to each replicate's first-phase totals of x.

        Every statistic, and exported weights, then gain from the auxiliaries.

        Parameters
        ----------
        x
            Columns that the whole first phase has. Text becomes dummies.

        Examples
        --------
        >>> data = {"x": [1, 2, 4, 5], "y": [2, 3, 9, None], "in2": [1, 1, 1, 0]}
        >>> TwoPhase(data, phase2="in2").calibrate_to_phase1("x")
        TwoPhase(<4 rows>, phase2='in2').calibrate_to_phase1(['x'])
        """
        return self._then(CalibrateToPhase1(x))


def with_unequal_phase(
    layout: Layout, columns: Columns, is_in: Flags, cells: tuple[str, ...], p: Floats, sampling: str
) -> Layout:
    """With a second phase that took the rows flagged (S, n) with probabilities `p`."""
    phase = with_second_phase(layout, columns, is_in, () if sampling == "poisson" else cells).phase2
    assert phase is not None
    return replace(layout, phase2=replace(phase, sampling=sampling, probability=p))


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


def _check_fixed_size(layout: Layout, name: str) -> None:
    """Probabilities may be rounded, but those of a fixed size add up to it."""
    phase = layout.phase2
    assert phase is not None
    expected = group_sums(
        phase.cell, phase.n_cells, phase.by_row * (phase.by_row < 1), layout.is_live * 1.0
    )
    is_off = abs(expected - phase.n_uncertain) > 0.02 * phase.n_uncertain
    refuse(
        phase.names.notes(
            is_off,
            lambda where: (
                f"Column {name!r} does not add up to the size of the second phase in {where}, as "
                "it must for phase2_sampling='pps'. Name the cells of fixed size in phase2_strata "
                "or, if rows entered independently, use phase2_sampling='poisson'."
            ),
        )
    )
