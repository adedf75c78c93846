"""Samples that were drawn elsewhere, as a plan."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fastboot import checks
from fastboot.arrays import Ints, Words
from fastboot.data.columns import Columns
from fastboot.designs.design import Design, adjusted
from fastboot.designs.stages import Declaration
from fastboot.designs.survey import Survey
from fastboot.engine.batch import Adjustment, Batch
from fastboot.engine.layout.layout import Layout
from fastboot.errors import InputError
from fastboot.seeds import derive
from fastboot.simulation.execution.populations import ONE_AT_A_TIME
from fastboot.simulation.plans.base import FIRST_STAGE, Plan, Sampler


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
            raise InputError(
                "rows must hold each run's row numbers, or be a function of a generator."
            )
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
    if (
        rows.ndim != 1
        or rows.dtype.kind not in "iuf"
        or (rows.dtype.kind == "f" and (rows % 1 != 0).any())
    ):
        raise InputError(
            "Each sample of rows must be a list of whole row numbers (for a mask, use "
            f"np.flatnonzero), not {checks.brief(sample)}."
        )
    return rows.astype(np.int64)


class GivenSamples(Plan):
    """A plan whose samples you supply, for a design that fastboot cannot draw.

    Parameters
    ----------
    rows
        Each run's row numbers in the population, counted from 0: a 2-D array, or a list of unequal
        ones. Or a function of a NumPy generator that returns one sample's, which `truth_runs` need.
        A row that is listed twice is in the sample twice. An empty sample has totals of 0.
    response, adjust
        As in `SurveyPlan`.
    **design
        The keywords of `Survey`, which name columns of the population. `joint` has a row and a
        column for each of its rows.

    Examples
    --------
    >>> import numpy as np
    >>> import fastboot as fb
    >>> frame = {"y": np.arange(100.0), "w": np.full(100, 10)}
    >>> systematic = np.arange(100).reshape(10, 10).T
    >>> study = fb.simulate(frame, fb.GivenSamples(systematic, weights="w"), fb.Total("y"), runs=10)
    >>> print(study.estimates.mean(), study.truth)
    4950.0 [4950.]
    """

    rows: _Rows | Callable[[np.random.Generator], Any]
    _declared: Declaration
    _keywords: dict[str, Any]

    def __init__(
        self,
        rows: Any,
        *,
        response: float | str | None = None,
        adjust: Adjustment | Sequence[Adjustment] | None = None,
        **design: Any,
    ) -> None:
        super().__init__(None, None, response, adjust)
        for name in design.keys() - Declaration.__dataclass_fields__.keys():
            known = ", ".join(Declaration.__dataclass_fields__)
            raise InputError(f"GivenSamples has no keyword {name!r}. A design's are {known}.")
        rows = checks.function("GivenSamples", rows, "rng") if callable(rows) else _Rows.of(rows)
        declared = Declaration.of(**design)
        if declared.joint is not None:
            design["joint"] = declared.joint
        self._set(rows=rows, _declared=declared, _keywords=dict(sorted(design.items())))

    def _arguments(self) -> list[str]:
        named = self._keywords | {
            name: value for name in ("response", "adjust") if (value := getattr(self, name))
        }
        rows = (
            getattr(self.rows, "__name__", "<function>") if callable(self.rows) else repr(self.rows)
        )
        return [rows, *(f"{name}={value!r}" for name, value in named.items())]

    @property
    def _column_names(self) -> list[str]:
        return [*super()._column_names, *self._design_columns]

    @property
    def _design_columns(self) -> list[str]:
        return self._declared.column_names

    @property
    def _most_runs(self) -> int | None:
        return None if callable(self.rows) else len(self.rows.bounds) - 1

    def _sampler(self, populations: Batch, outcomes: Sequence[str], is_finite: bool) -> Sampler:
        return _GivenSampler(self, populations, outcomes, is_finite)


class _GivenSampler(Sampler):
    plan: GivenSamples

    def __init__(
        self, plan: GivenSamples, populations: Batch, outcomes: Sequence[str], is_finite: bool
    ) -> None:
        super().__init__(plan, populations, outcomes, is_finite)
        self.n_rows = populations.layout.n_rows
        self.sizes_vary = callable(plan.rows) or bool(
            plan._declared.psu or np.ptp(np.diff(plan.rows.bounds))
        )

    def _select(self, keys: Words, runs: Ints) -> tuple[Columns, Layout]:
        given, listed = self.plan.rows, runs
        if callable(given):
            generators = map(np.random.default_rng, derive(keys, FIRST_STAGE))
            with ONE_AT_A_TIME:
                given, listed = _Rows.of(map(given, generators)), np.arange(len(keys))
        rows, sizes = given.padded(listed)
        is_outside = (rows < 0) | (rows >= self.n_rows[:, None])
        if is_outside.any():
            s, i = np.argwhere(is_outside)[0]
            last = self.n_rows[min(s, len(self.n_rows) - 1)] - 1
            raise InputError(
                f"Run {runs[s]} has row {rows[s, i]}, but the population's rows are 0 to {last}."
            )
        columns = self._sampled(rows)
        layout = self.plan._declared.layout(columns, sizes.clip(1) if self.sizes_vary else None)
        if not sizes.all():  # one row of weight 0 stands for an empty sample
            weights = layout.weights * (sizes > 0)[:, None]
            layout = replace(layout, weights=weights, weighted=weights != 0)
        return columns, layout

    def _declared(self, data: dict[str, Any]) -> Design:
        return Survey(data, **self.plan._keywords)

    def design(self, batch: Batch) -> Design:
        if not batch.layout.weights.any():
            raise InputError("That run's sample has no row with any weight.")
        joint = self.plan._declared.joint
        if joint is None:
            return super().design(batch)
        assert batch.columns.rows is not None
        rows = batch.columns.rows[0, : batch.layout.n_rows[0]]
        keywords: dict[str, Any] = self.plan._keywords | {"joint": joint.values[np.ix_(rows, rows)]}
        return adjusted(Survey(batch.columns.to_dict(0, len(rows)), **keywords), batch.adjustments)
