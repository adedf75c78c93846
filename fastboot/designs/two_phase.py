"""Two-phase samples: auxiliaries in a large first phase, y in a subsample of it."""

from typing import Any, Self

from fastboot import checks
from fastboot.adjustments.first_phase import CalibrateToPhase1
from fastboot.checks import Names
from fastboot.designs.design import Design
from fastboot.designs.stages import ByStage, Declaration, PopulationSize, with_second_phase
from fastboot.engine.batch import Batch


class TwoPhase(Design):
    """A first-phase sample, and a simple random subsample of its rows in each cell.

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
        A row's weight is its first-phase weight times its cell's ratio of row counts, so
        second-phase probabilities must be equal within a cell.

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
    ) -> None:
        declared = Declaration.of(
            weights, strata, psu, population_size, "fail", blank_as_zero, probability, sampling
        )
        cells = checks.optional_names("phase2_strata", phase2_strata)
        columns = self._open(data)
        layout = declared.layout(columns)
        is_in = columns.indicator(checks.name("phase2", phase2))
        layout = with_second_phase(layout, columns, is_in, cells or declared.strata)
        layout.check_cells()
        self._set(
            **vars(declared), phase2=phase2, phase2_strata=cells, _batch=Batch(columns, layout)
        )

    def calibrate_to_phase1(self, x: Names) -> Self:
        """Calibrate the weights, with an intercept, to each replicate's first-phase totals of x.

        Every statistic, and exported weights, then gain from the auxiliaries.
        """
        return self._then(CalibrateToPhase1(x))
