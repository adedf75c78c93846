"""Samples that were drawn elsewhere, as a plan."""

import hashlib
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fastboot import checks
from fastboot.arrays import Ints, Words, of_sample
from fastboot.data.columns import Columns
from fastboot.designs.design import Design
from fastboot.designs.stages import Declaration
from fastboot.designs.survey import Survey
from fastboot.engine import Batch, Layout
from fastboot.errors import InputError
from fastboot.frozen import arguments
from fastboot.seeds import FIRST_STAGE, derive
from fastboot.simulation.execution.populations import ONE_AT_A_TIME
from fastboot.simulation.plans.base import Plan, Sampler


@dataclass(frozen=True)
class _Rows:
    """Samples' row numbers, end to end."""

    numbers: Ints = field(compare=False)
    bounds: Ints = field(compare=False)
    digest: str

    @staticmethod
    def of(samples: Any) -> "_Rows":
        if isinstance(samples, str) or not hasattr(samples, "__iter__"):
            samples = ()
        parts = [_row_numbers(each) for each in samples]
        if not parts:
            raise InputError("rows must hold each run's row numbers, or be a function of an rng.")
        numbers, bounds = np.concatenate(parts), np.cumsum([0, *map(len, parts)])
        digest = hashlib.sha256(numbers.astype("<i8").tobytes() + bounds.astype("<i8").tobytes())
        return _Rows(numbers, bounds, digest.hexdigest()[:16])

    def padded(self, runs: Ints) -> tuple[Ints, Ints]:
        """The rows (S, most) of some runs, and their counts. An empty one is padded with row 0."""
        starts, sizes = self.bounds[runs], self.bounds[runs + 1] - self.bounds[runs]
        rows, has_rows = np.zeros((len(runs), max(sizes.max(), 1)), np.int64), sizes > 0
        places = starts[:, None] + np.minimum(np.arange(rows.shape[1]), sizes[:, None] - 1)
        rows[has_rows] = self.numbers.take(places[has_rows])
        return rows, sizes

    def __repr__(self) -> str:
        return f"<{len(self.bounds) - 1:,} samples {self.digest}>"


def _row_numbers(sample: Any) -> Ints:
    try:
        rows = np.asarray(sample)
    except ValueError:  # lists inside it
        rows = np.empty(())
    is_whole = rows.dtype.kind in "iu" or (rows.dtype.kind == "f" and (rows % 1 == 0).all())
    kind = "a list of whole row numbers (for a mask, use np.flatnonzero)"
    checks.expect(rows.ndim == 1 and is_whole, "Each sample of rows", kind, sample)
    return rows.astype(np.int64)


class GivenSamples(Declaration, Plan):
    """A plan whose samples you supply, for a design that fastboot cannot draw.

    Parameters
    ----------
    rows
        Each run's row numbers in the population, counted from 0: a 2-D array, or a list of unequal
        ones. Or a function of a NumPy generator that returns one sample's, which `truth_runs` need.
        A row that is listed twice is in the sample twice. An empty sample has totals of 0.
    response, adjust
        As in `SurveyPlan`.
    weights, strata, psu, population_size, probability, sampling, order, lonely_psu, blank_as_zero
        As in `Survey`, but they name columns of the population.
    joint
        As in `Survey`, with a row and a column for each row of the population.

    Examples
    --------
    >>> frame = {"y": np.arange(100.0), "w": np.full(100, 10)}
    >>> systematic = np.arange(100).reshape(10, 10).T
    >>> study = fb.simulate(frame, fb.GivenSamples(systematic, weights="w"), fb.Total("y"), runs=10)
    >>> print(study.estimates.mean(), study.truth)
    4950.0 [4950.]
    """

    rows: Any

    def _settle(self) -> None:
        super()._settle()
        if callable(self.rows):
            checks.function("GivenSamples", self.rows, "rng")
        else:
            self._set(rows=_Rows.of(self.rows))

    @property
    def _most_runs(self) -> int | None:
        return None if callable(self.rows) else len(self.rows.bounds) - 1

    def _sampler(self) -> type[Sampler]:
        return _GivenSampler


class _GivenSampler(Sampler):
    plan: GivenSamples

    def _settle(self, populations: Batch) -> None:
        plan = self.plan
        self.sizes_vary = callable(plan.rows) or bool(plan.psu or np.ptp(np.diff(plan.rows.bounds)))

    def _select(self, keys: Words, runs: Ints) -> tuple[Columns, Layout]:
        given, listed = self.plan.rows, runs
        if callable(given):
            generators = map(np.random.default_rng, derive(keys, FIRST_STAGE))
            with ONE_AT_A_TIME:
                given, listed = _Rows.of(map(given, generators)), np.arange(len(keys))
        rows, sizes = given.padded(listed)
        n_rows = self.populations.layout.n_rows
        if (is_outside := (rows < 0) | (rows >= n_rows[:, None])).any():
            s, i = np.argwhere(is_outside)[0]
            has = f"the population's rows are 0 to {of_sample(n_rows, s) - 1}"
            raise InputError(f"Run {runs[s]} has row {rows[s, i]}, but {has}.")
        columns = self._sampled(rows)
        layout = self.plan._layout(columns, sizes.clip(1) if self.sizes_vary else None)
        if not sizes.all():  # one row of weight 0 stands for an empty sample
            weights = layout.weights * (sizes > 0)[:, None]
            layout = replace(layout, weights=weights, weighted=weights != 0)
        return columns, layout

    def _declared(self, data: dict[str, Any], batch: Batch) -> Design:
        if not batch.layout.weights.any():
            raise InputError("That run's sample has no row with any weight.")
        keywords = {each.name: getattr(self.plan, each.name) for each in arguments(Declaration)}
        if self.plan.joint is not None and batch.columns.rows is not None:
            rows = batch.columns.rows[0, : batch.layout.n_rows[0]]
            keywords["joint"] = self.plan.joint.values[np.ix_(rows, rows)]
        return Survey(data, **keywords)
