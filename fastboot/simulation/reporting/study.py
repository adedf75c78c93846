"""What `simulate` returns."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from fastboot import checks
from fastboot.arrays import Floats, Words
from fastboot.designs.design import Design
from fastboot.errors import InputError
from fastboot.frozen import lazy
from fastboot.methods.base import Method
from fastboot.simulation.execution.experiment import Experiment
from fastboot.simulation.execution.records import RUNS, TRUTH_RUNS, Records, Span
from fastboot.simulation.reporting.measures import Measure, as_columns, squared_error
from fastboot.text import plain_table

if TYPE_CHECKING:
    import polars as pl
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


HEADLINES = (
    "method",
    "relative_bias",
    "relative_bias_se",
    "cv",
    "coverage",
    "coverage_se",
    "failed_runs",
)


def _frame(rows: list[Any], schema: dict[str, type] | None = None) -> "pl.DataFrame":
    import polars as pl

    return pl.DataFrame(rows, schema, orient="row", infer_schema_length=None)


class Study:
    """The runs of a simulation, and the measures of each variance method made from them.

    `simulate` and `load_study` return one. Arrays are read-only, with NaN where a run gave no
    value. Monte Carlo standard errors come from the delta method.

    Attributes
    ----------
    labels, method_names, ancillary_names : list of str
        The names along the arrays' axes.
    runs, truth_runs, seed : int
    confidence_level : float
    estimates : ndarray, shape (runs, outputs)
    variances, n_failed, lower, upper : ndarray, shape (methods, runs, outputs)
        Variance estimates, failed replicates and confidence limits.
    ancillary : ndarray, shape (runs, ancillaries)

    Examples
    --------
    >>> import fastboot as fb
    >>> population = {"y": [float(y) for y in range(101)]}
    >>> study = fb.simulate(population, fb.SurveyPlan(10), fb.Mean("y"), runs=200, rng=1)
    >>> study.summary().select("label", "method", "truth", "failed_runs").row(0)
    ('mean(y)', 'Jackknife()', 50.0, 0)
    """

    def __init__(
        self,
        records: dict[str, Records],
        names: Mapping[str, list[str]],
        settings: Mapping[str, Any],
        remarks: Sequence[str] = (),
        experiment: Experiment | None = None,
    ) -> None:
        """`names` and `settings` are as in a checkpoint's manifest."""
        self._records, self._remarks, self._experiment = records, remarks, experiment
        self.labels, self.method_names = names["labels"], names["methods"]
        self.ancillary_names = names["ancillaries"]
        self.seed, self.confidence_level = settings["seed"], settings["confidence_level"]
        arrays = records[RUNS].arrays
        for array in arrays.values():
            array.setflags(write=False)
        self.estimates = arrays["estimates"]
        self.ancillary = arrays["ancillary"]
        self.variances, self.n_failed, self.lower, self.upper = (
            arrays[name].swapaxes(0, 1) for name in ("variances", "n_failed", "lower", "upper")
        )
        self.runs = len(records[RUNS])
        self.truth_runs = len(records[TRUTH_RUNS])

    def _errors(self, series: str, output: int, runs: Any = ...) -> Floats:
        arrays = self._records[series].arrays
        return np.asarray(arrays["estimates"][runs, output] - arrays["truths"][runs, output])

    def _error_moment(self, output: int, power: int) -> Measure:
        series = TRUTH_RUNS if self.truth_runs else RUNS
        return Measure.mean(self._errors(series, output) ** power, series)

    def _paired_mse(self, mse: Measure, method: int, output: int, runs: Any = ...) -> Measure:
        """`mse`, brought to the runs in which a method gave a variance, as they may be unusual.

        Truth runs have no variances, so the runs themselves give the ratio of the two MSEs.
        """
        squares = self._errors(RUNS, output, runs) ** 2
        paired = np.where(np.isnan(self.variances[method, runs, output]), np.nan, squares)
        if np.isnan(paired).sum() == np.isnan(squares).sum():
            return mse
        return mse.over(Measure.mean(squares, RUNS).over(Measure.mean(paired, RUNS)))

    @lazy
    def truth(self) -> Floats:
        """The true values (outputs,); for generated populations, their mean over the runs."""
        truths = self._records[RUNS].arrays["truths"].T
        known = [values[np.isfinite(values)] for values in truths]
        return np.array([v[0] + (v - v[0]).mean() if len(v) else np.nan for v in known])

    @lazy
    def mse(self) -> Floats:
        """The estimator's mean squared error (outputs,), from the truth runs if there are any."""
        return np.array([self._error_moment(output, 2).value for output in range(len(self.labels))])

    def summary(self, baseline: int | str | Method = 0) -> "pl.DataFrame":
        """One row for each output and method. Each measure has its Monte Carlo SE in `<name>_se`.

        `bias` and `mse` describe the estimator. Of each variance estimator v, `relative_bias` is
        100 * (mean v / mse - 1), `cv` is the root mean of (v - mse)**2 over mse, and
        `relative_efficiency` is the `baseline` method's cv**2 over its own. `coverage`,
        `miss_below` (the truth is below the interval) and `miss_above` are in percent.

        Where some runs have no variance, a method is judged against the MSE of the others.

        Parameters
        ----------
        baseline : int, str or Method, default 0
            The method against which `relative_efficiency` is measured.
        """
        return _frame(list(self._summary_rows(baseline)))

    def _summary_rows(self, baseline: int | str | Method = 0) -> Iterator[dict[str, Any]]:
        first = self._position(baseline) if self.method_names else 0
        for output, label in enumerate(self.labels):
            with np.errstate(all="ignore"):
                mse = self._error_moment(output, 2)
                of_estimator = as_columns({"bias": self._error_moment(output, 1), "mse": mse})
                rows = [self._of_method(m, output, mse, first) for m in range(len(self.variances))]
            failed = {"failed_runs": int(np.isnan(self.estimates[:, output]).sum())}
            for name, row in zip(self.method_names or [""], rows or [failed], strict=True):
                truth = float(self.truth[output])
                yield {"label": label, "method": name, "truth": truth, **of_estimator, **row}

    def _of_intervals(self, method: int, output: int, runs: Any = ...) -> dict[str, Measure]:
        truth = self._records[RUNS].arrays["truths"][runs, output]
        lower, upper = self.lower[method, runs, output], self.upper[method, runs, output]
        is_covered, unknown = (lower <= truth) & (truth <= upper), np.isnan(lower + upper + truth)
        events = {"coverage": is_covered, "miss_below": truth < lower, "miss_above": truth > upper}
        shares = {name: np.where(unknown, np.nan, 100.0 * each) for name, each in events.items()}
        return {
            name: Measure.mean(x, RUNS) for name, x in (shares | {"length": upper - lower}).items()
        }

    def _of_method(self, method: int, output: int, mse: Measure, baseline: int) -> dict[str, Any]:
        variances = self.variances[method, :, output]
        paired = {m: self._paired_mse(mse, m, output) for m in (method, baseline)}
        error = {m: squared_error(self.variances[m, :, output], paired[m], RUNS) for m in paired}
        scale = paired[baseline].over(paired[method])
        measures = {
            "relative_bias": Measure.mean(variances, RUNS).over(paired[method]).percent(less=1),
            "cv": error[method].root().over(paired[method]),
            "relative_efficiency": error[baseline].over(error[method]).over(scale).over(scale),
            **self._of_intervals(method, output),
            "failed_replicates_per_run": Measure.mean(self.n_failed[method, :, output] * 1.0, RUNS),
        }
        return {**as_columns(measures), "failed_runs": int(np.isnan(variances).sum())}

    def conditional(self, groups: int = 20, *, on: Any = 0) -> "pl.DataFrame":
        """The same samples in equal groups, in order of an ancillary statistic.

        `on` is the name or position of an ancillary, or any array with a value for each run
        ({name: array} labels a plot's axis). Gives each group's mean of it, conditional bias and
        `mse`, and each method's `mean_variance`, `relative_bias` and `coverage`.
        """
        values = self._conditioning(on)[1]
        order = np.argsort(values, kind="stable")[: np.isfinite(values).sum()]
        if checks.integer("groups", groups, 1) > len(order) // 2:
            raise InputError(f"{len(order)} runs are too few for {groups} groups.")
        rows, parts = [], enumerate(np.array_split(order, groups))
        cells = product(enumerate(self.labels), enumerate(self.method_names), parts)
        for (output, label), (method, name), (group, runs) in cells:
            errors = self._errors(RUNS, output, runs)
            with np.errstate(all="ignore"):
                mse = Measure.mean(errors**2, RUNS)
                variance = Measure.mean(self.variances[method, runs, output], RUNS)
                measures = {
                    "bias": Measure.mean(errors, RUNS),
                    "mse": mse,
                    "mean_variance": variance,
                    "relative_bias": variance.over(
                        self._paired_mse(mse, method, output, runs)
                    ).percent(less=1),
                    "coverage": self._of_intervals(method, output, runs)["coverage"],
                }
            where = {"group": group, "runs": len(runs), "ancillary": float(values[runs].mean())}
            rows.append({"label": label, "method": name, **where, **as_columns(measures)})
        return _frame(rows)

    def _conditioning(self, on: Any) -> tuple[str, Floats]:
        if isinstance(on, int | str):
            if not self.ancillary_names:
                raise InputError("The study has no ancillary statistic: pass one to simulate.")
            position = _find("ancillary", on, self.ancillary_names)
            return self.ancillary_names[position], self.ancillary[:, position]
        name, values = next(iter(on.items())) if isinstance(on, Mapping) else ("ancillary", on)
        if np.shape(values) != (self.runs,):
            raise InputError(f"on must have one value for each of the {self.runs} runs.")
        return name, np.where(np.isfinite(values), values, np.nan)

    def notes(self) -> "pl.DataFrame":
        """Every caution, fallback and failure: in how many runs it arose, and how often in all."""
        by_text: dict[tuple[int, str], Any] = {}  # stored runs of format 1 have notes with no code
        for event, counts in sorted(self._records[RUNS].events.items()):
            by_text[event[:2]] = by_text.get(event[:2], 0) + counts
        by_text |= {(-1, text): np.ones(self.runs, int) for text in self._remarks}
        rows = [
            ([*self.method_names, ""][method], text, int((counts > 0).sum()), int(counts.sum()))
            for (method, text), counts in by_text.items()
            if counts.any()
        ]
        return _frame(rows, {"method": str, "note": str, "runs": int, "count": int})

    def timings(self) -> "pl.DataFrame":
        """Each method's mean CPU `seconds` for a run, over the `runs` that this call computed.

        Checkpoints hold no times. Work that methods share counts for the first that needs it.
        """
        seconds = self._records[RUNS].seconds
        runs = np.isfinite(seconds).sum(axis=0).tolist()
        totals = np.nansum(seconds, axis=0, dtype=float).tolist()
        means = [total / (count or np.nan) for total, count in zip(totals, runs, strict=True)]
        rows = list(zip(self.method_names, means, runs, strict=True))
        return _frame(rows, {"method": str, "seconds": float, "runs": int})

    def _live(self) -> Experiment:
        if self._experiment is None:
            raise InputError(
                "Runs that were only read from a checkpoint have no population. Call simulate with "
                "that checkpoint, in the version that wrote it."
            )
        return self._experiment

    def _position(self, method: int | str | Method) -> int:
        if isinstance(method, Method):
            known = enumerate(zip(self._live().methods, self._live().asked, strict=True))
            matches = [position for position, forms in known if method in forms]
            return matches[0] if matches else _find("method", repr(method), self.method_names)
        return _find("method", method, self.method_names)

    def _key(self, run: int) -> Words:
        if checks.integer("run", run, 0) >= self.runs:
            raise InputError(f"run must be below {self.runs}, not {run}.")
        return self._live().keys(Span(RUNS, run, run + 1))

    def design(self, run: int) -> Design:
        """The design of one run, with its sample as a dict of columns in `.data`."""
        self._key(run)
        return self._live().design(run)

    def rng(self, run: int, method: int | str | Method = 0) -> int:
        """The seed with which `estimate` repeats a method (position or name) on `design(run)`."""
        return int(self._live().method_keys(self._key(run), self._position(method))[0])

    def plot_bias(self, *, ax: "Axes | None" = None) -> "Figure":
        """Each method's relative bias, with two Monte Carlo SEs either side. Needs Matplotlib.

        It is drawn on `ax` if that is given, or else on a new figure. The figure is returned.
        """
        from fastboot.simulation.reporting import plots

        return plots.by_method(self.summary(), "relative_bias", 0, ax)

    def plot_coverage(self, *, ax: "Axes | None" = None) -> "Figure":
        """Each method's interval coverage, against the nominal level; otherwise as `plot_bias`."""
        from fastboot.simulation.reporting import plots

        return plots.by_method(self.summary(), "coverage", 100 * self.confidence_level, ax)

    def plot_conditional(
        self, groups: int = 20, *, on: Any = 0, labels: Sequence[str] | None = None, ax: Any = None
    ) -> "Figure":
        """How each method's mean variance tracks the conditional MSE, for all or some `labels`.

        Each label has a panel, so `ax` is one Matplotlib axes for each.
        """
        from fastboot.simulation.reporting import plots

        table, name = self.conditional(groups, on=on), self._conditioning(on)[0]
        return plots.tracking(table, among(self.labels, labels), name, ax)

    def __repr__(self) -> str:
        rows = list(self._summary_rows())
        names = HEADLINES if self.method_names else ("bias", "mse")
        columns = {name: [row[name] for row in rows] for name in ("label", *names)}
        return f"Study of {self.runs:,} runs, seed {self.seed}\n{plain_table(columns, digits=4)}"


def among(labels: Sequence[str], chosen: Any) -> list[str]:
    return [labels[_find("label", each, labels)] for each in checks.several(chosen or labels)]


def _find(what: str, key: Any, names: Sequence[str]) -> int:
    if key in names:
        return names.index(key)
    if isinstance(key, int | np.integer) and 0 <= key < len(names):
        return int(key)
    raise InputError(f"There is no {what} {key!r}; the study has {checks.listing(names)}.")
