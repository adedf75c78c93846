"""What `simulate` returns."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np

from fastboot import checks
from fastboot.arrays import Floats
from fastboot.designs.design import Design
from fastboot.errors import InputError, refusing
from fastboot.frozen import lazy
from fastboot.intervals import t_limits
from fastboot.methods.base import Method
from fastboot.on_demand import mpl, pl
from fastboot.simulation.execution.experiment import OWN_TRUTH, RUN, Experiment, Role
from fastboot.simulation.execution.records import RUNS, TRUTH_RUNS, Records, Span
from fastboot.simulation.reporting import plots
from fastboot.simulation.reporting.measures import Measure, as_columns, squared_error
from fastboot.simulation.reporting.notes import merged
from fastboot.simulation.reporting.tables import Report
from fastboot.text import plain_table, printable

Which = int | str | Method  # a study's method, by its position or name or itself
HEADLINES = ("relative_bias", "relative_bias_se", "cv", "coverage", "coverage_se", "failed_runs")
PAIRED = ("relative_bias", "coverage", "length", "cv")


def _frame(rows: list[Any], schema: dict[str, type] | None = None) -> "pl.DataFrame":
    return pl.DataFrame(rows, schema, orient="row", infer_schema_length=None)


class Study(Report):
    """The runs of a simulation, and the measures of each variance method made from them.

    `simulate` and `load_study` return one. Arrays are read-only, with NaN where a run gave no
    value. Monte Carlo standard errors come from the delta method.

    Attributes
    ----------
    labels, method_names, ancillary_names : list of str
        The names along the arrays' axes.
    runs, truth_runs, seed : int
    confidence_level : float
    truth_name : str
        What the estimates are judged against.
    estimates : ndarray, shape (runs, outputs)
    variances, n_failed, lower, upper : ndarray, shape (methods, runs, outputs)
        Variance estimates, failed replicates and confidence limits.
    ancillary : ndarray, shape (runs, ancillaries)

    Examples
    --------
    >>> population = {"y": [float(y) for y in range(101)]}
    >>> study = fb.simulate(population, fb.SurveyPlan(10), fb.Mean("y"), runs=200, rng=1)
    >>> study.summary().select("label", "method", "truth", "failed_runs").row(0)
    ('mean(y)', 'Jackknife()', 50.0, 0)
    """

    def __init__(
        self,
        records: dict[str, Records],
        names: Mapping[str, Any],
        settings: Mapping[str, Any],
        remarks: Sequence[str] = (),
        experiment: Experiment | None = None,
    ) -> None:
        """`names` and `settings` are as in a checkpoint's manifest."""
        self._records, self._remarks, self._experiment = records, remarks, experiment
        self._names, self._settings = names, settings
        self.labels, self.method_names = distinct(names["labels"]), names["methods"]
        self._roles = [Role(*each) for each in names.get("roles", ())]
        if not any(role.estimator for role in self._roles):
            self._roles = [Role("", label, label) for label in self.labels]
        self.truth_name = names.get("truth", "as given" if settings["truth"] else OWN_TRUTH)
        self.ancillary_names = names["ancillaries"]
        self.seed, self.confidence_level = settings["seed"], settings["confidence_level"]
        arrays = records[RUNS].arrays
        for array in arrays.values():
            array.setflags(write=False)
        self.estimates, self.ancillary = arrays["estimates"], arrays["ancillary"]
        of_methods = (arrays[x].swapaxes(0, 1) for x in ("variances", "n_failed", "lower", "upper"))
        self.variances, self.n_failed, self.lower, self.upper = of_methods
        self.runs, self.truth_runs = len(records[RUNS]), len(records[TRUTH_RUNS])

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

    def summary(self, baseline: Which = 0) -> "pl.DataFrame":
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

    def _summary_rows(self, baseline: Which = 0) -> Iterator[dict[str, Any]]:
        first = self._position(baseline) if self.method_names else 0
        for output, role in enumerate(self._roles):
            with np.errstate(all="ignore"):
                bias, mse = (self._error_moment(output, power) for power in (1, 2))
                of_estimator = as_columns({"bias": bias, "mse": mse})
                rows = list(map(as_columns, self._of_methods(output, mse, first))) or [{}]
            truth = float(self.truth[output])
            results = self.variances if self.method_names else [self.estimates]
            for name, row, values in zip(self.method_names or [""], rows, results, strict=True):
                row["failed_runs"] = int(np.isnan(values[:, output]).sum())
                yield {**_keys(role), "method": name, "truth": truth, **of_estimator, **row}

    def estimators(self, baseline: str | None = None) -> "pl.DataFrame":
        """One row for each estimator and output. Each measure has its Monte Carlo SE.

        `label` is what is estimated. `mse_ratio` is the MSE over that of `baseline` (by default the
        first estimator) for the same target, with an SE that pairs their runs.

        Examples
        --------
        >>> frame = {"x": [float(x) for x in range(100)], "y": [x + x % 7 for x in range(100)]}
        >>> plan = fb.SurveyPlan(20, adjust={"HT": None, "GREG": fb.Calibrate("x")})
        >>> table = fb.simulate(frame, plan, fb.Total("y"), [], runs=200, rng=1).estimators()
        >>> table["estimator"].to_list(), table["mse_ratio"][1] < 0.01
        (['HT', 'GREG'], True)
        """
        outputs: dict[str, list[int]] = defaultdict(list)
        for output, role in enumerate(self._roles):
            outputs[role.estimator].append(output)
        names, rows = list(outputs), []
        theirs = outputs[names[_find("estimator", baseline or 0, names)]]
        by_target = {self._roles[output].target: output for output in theirs}
        for name, own in outputs.items():
            for place, output in enumerate(own):
                target, truth = self._roles[output].target, self.truth[output]
                rival = by_target.get(target, theirs[place] if len(own) == len(theirs) else None)
                with np.errstate(all="ignore"):
                    bias, mse = (self._error_moment(output, power) for power in (1, 2))
                    share = Measure.of(bias.value / truth, (1 / truth, bias))
                    measures = {"bias": bias, "percent_bias": share.percent(), "rmse": mse.root()}
                    measures["mse_ratio"] = Measure.of(np.nan, (np.nan, mse))
                    if rival is not None:
                        measures["mse_ratio"] = mse.over(self._error_moment(rival, 2))
                keys = {"estimator": name, "label": target, "truth": float(truth)}
                rows.append(keys | as_columns(measures))
        return _frame(rows)

    def differences(self, measure: str, baseline: Which | None = None) -> "pl.DataFrame":
        """Each other method's measure less that of `baseline`, by default the first.

        `measure` is "relative_bias", "coverage", "length" or "cv". `difference_se` pairs the runs,
        so it is far below the SEs of the two rows of `summary`.
        """
        checks.choice("measure", measure, PAIRED)
        first, rows = self._position(baseline or 0), []
        for output, role in enumerate(self._roles):
            with np.errstate(all="ignore"):
                mse = self._error_moment(output, 2)
                found = [each[measure] for each in self._of_methods(output, mse, first)]
            for name, own in zip(self.method_names, found, strict=True):
                if own is not (base := found[first]):
                    gap = Measure.of(own.value - base.value, (1, own), (-1, base))
                    rows.append({**_keys(role), "method": name, **as_columns({"difference": gap})})
        if not rows:
            raise InputError("differences needs two or more methods.")
        return _frame(rows)

    def _measures(self, of_estimators: bool) -> "pl.DataFrame":
        if of_estimators:
            table = self.estimators()
            rmse, se = table["rmse"], table["rmse_se"]
            no_method = table["label"].str.head(0)
            return table.with_columns(mse=rmse**2, mse_se=2 * rmse * se, method=no_method)
        table = self.summary()
        keys = [(x.estimator, x.target) for x in self._roles for _ in self.method_names or [""]]
        return table.with_columns(_frame(keys, {"estimator": str, "label": str}))

    def with_method(
        self,
        name: str,
        variances: Any,
        *,
        lower: Any = None,
        upper: Any = None,
        seconds: Any = None,
    ) -> "Study":
        """This study with one more method, whose results on `samples` were computed elsewhere.

        Parameters
        ----------
        name : str
        variances, lower, upper : array_like, shape (runs, outputs), or (runs,) for one output
            In the order of the runs, with NaN where one failed. Without limits, the intervals are
            t's on the design's degrees of freedom, or normal in a study that was only loaded.
        seconds : float or array_like of shape (runs,), optional
            The time that a run took.

        Examples
        --------
        >>> frame = {"y": [float(y) for y in range(100)]}
        >>> study = fb.simulate(frame, fb.SurveyPlan(10), fb.Mean("y"), runs=50, rng=1)
        >>> theirs = study.samples().group_by("run", maintain_order=True).agg("y")["y"].list.var()
        >>> study.with_method("textbook", theirs * 0.9 / 10).method_names
        ['Jackknife()', 'textbook']
        """
        if checks.text("name", name) in self.method_names:
            raise InputError(f"The study has a method named {name!r} already.")
        if (lower is None) != (upper is None):
            raise InputError("Give both lower and upper, or neither.")
        shape, held = self.estimates.shape, self._records[RUNS]
        variances = _shaped("variances", variances, shape)
        is_usable = np.isfinite(variances) & (variances >= 0) & np.isfinite(self.estimates)
        variances[~is_usable] = np.nan
        if lower is None:
            df = np.array(np.inf if self._experiment is None else self._experiment.design_df())
            lower, upper = t_limits(self.confidence_level, self.estimates, np.sqrt(variances), df)
        added = {"variances": variances, "n_failed": np.zeros(shape, np.int32)}
        for key, limit in (("lower", lower), ("upper", upper)):
            added[key] = np.where(np.isnan(variances), np.nan, _shaped(key, limit, shape))
        more = {key: np.hstack([held.arrays[key], x[:, None]]) for key, x in added.items()}
        records = Records(held.arrays | more, held.events)
        seconds = seconds if np.ndim(seconds) else np.full(self.runs, seconds)
        records.seconds = np.hstack([held.seconds, _shaped("seconds", seconds, (self.runs, 1))])
        names = {**self._names, "methods": [*self.method_names, name]}
        rest = self._settings, self._remarks, self._experiment
        return Study({**self._records, RUNS: records}, names, *rest)

    def samples(self, runs: Any = None) -> "pl.DataFrame":
        """The samples as drawn, in one long table: those of all runs, or of a run or list of runs.

        It has `run`, `_row` (in the population), the population's columns, and those that declare
        the design: `_weight` and, where they apply, `_psu`, `_N`, `_N_within`, `_probability`,
        `_order`, `_phase2`, `_phase2_probability` and `_responded`. Nothing is adjusted yet.
        """
        from fastboot.files.write import as_frame

        chosen = range(self.runs) if runs is None else checks.several(runs) or [None]
        numbers = np.unique([self._checked(run) for run in chosen])
        with np.errstate(all="ignore"):
            parts = list(self._live().samples(numbers))
        columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        return as_frame(columns).sort(RUN, maintain_order=True)

    def _of_intervals(self, method: int, output: int, runs: Any = ...) -> dict[str, Measure]:
        truth = self._records[RUNS].arrays["truths"][runs, output]
        lower, upper = self.lower[method, runs, output], self.upper[method, runs, output]
        is_covered, unknown = (lower <= truth) & (truth <= upper), np.isnan(lower + upper + truth)
        events = {"coverage": is_covered, "miss_below": truth < lower, "miss_above": truth > upper}
        values = {name: np.where(unknown, np.nan, 100.0 * each) for name, each in events.items()}
        values["length"] = upper - lower
        return {name: Measure.mean(each, RUNS) for name, each in values.items()}

    def _of_methods(self, output: int, mse: Measure, baseline: int) -> Iterator[dict[str, Measure]]:
        variances = self.variances[..., output]
        paired = [self._paired_mse(mse, m, output) for m in range(len(variances))]
        errors = [squared_error(*each, RUNS) for each in zip(variances, paired, strict=True)]
        for m, error in enumerate(errors):
            scale = paired[baseline].over(paired[m])
            yield {
                "relative_bias": Measure.mean(variances[m], RUNS).over(paired[m]).percent(less=1),
                "cv": error.root().over(paired[m]),
                "relative_efficiency": errors[baseline].over(error).over(scale).over(scale),
                **self._of_intervals(m, output),
                "failed_replicates_per_run": Measure.mean(self.n_failed[m, :, output] * 1.0, RUNS),
            }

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
                relative = variance.over(self._paired_mse(mse, method, output, runs))
                measures = {"bias": Measure.mean(errors, RUNS), "mse": mse}
                measures |= {"mean_variance": variance, "relative_bias": relative.percent(less=1)}
                measures["coverage"] = self._of_intervals(method, output, runs)["coverage"]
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
        arisen = sorted(self._records[RUNS].events.items())
        events = [(event.method, event.text, counts) for event, counts in arisen]
        events += [(-1, text, np.ones(self.runs, int)) for text in self._remarks]
        names = [*self.method_names, ""]
        rows = [(names[m], text, int((x > 0).sum()), int(x.sum())) for m, text, x in merged(events)]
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

    def _position(self, method: Which) -> int:
        if isinstance(method, Method):
            known = enumerate(zip(self._live().methods, self._live().asked, strict=True))
            matches = [position for position, forms in known if method in forms]
            return matches[0] if matches else _find("method", repr(method), self.method_names)
        return _find("method", method, self.method_names)

    def _checked(self, run: Any) -> int:
        if checks.integer("run", run, 0) >= self.runs:
            raise InputError(f"run must be below {self.runs}, not {run}.")
        return int(run)

    def design(self, run: int, chain: int | str = 0) -> Design:
        """The design of one run under one of the plan's chains. Its sample is in `.data`."""
        names = [each.name for each in self._live().plan._chains]
        return self._live().design(self._checked(run), _find("chain", chain, names))

    def rng(self, run: int, method: Which = 0) -> int:
        """The seed with which `estimate` repeats a method (position or name) on `design(run)`."""
        key = self._live().keys(Span(RUNS, self._checked(run), run + 1))
        return int(self._live().method_keys(key, self._position(method))[0])

    def plot_bias(self, *, ax: Any = None) -> "mpl.Figure":
        """Each method's relative bias, with two Monte Carlo SEs either side. Needs Matplotlib.

        It is drawn on `ax` if that is given, or else on a new figure. The figure is returned.
        """
        return plots.by_method(self.summary(), self.labels, "relative_bias", 0, ax)

    def plot_coverage(self, *, ax: Any = None) -> "mpl.Figure":
        """Each method's interval coverage, against the nominal level; otherwise as `plot_bias`."""
        nominal = 100 * self.confidence_level
        return plots.by_method(self.summary(), self.labels, "coverage", nominal, ax)

    def plot_errors(self, *, labels: Sequence[str] | None = None, ax: Any = None) -> "mpl.Figure":
        """The estimators' errors side by side, in a panel for each target, or those of `labels`."""
        errors: dict[str, dict[str, Floats]] = defaultdict(dict)
        for output, role in enumerate(self._roles):
            errors[role.target][role.estimator] = self._errors(RUNS, output)
        return plots.boxes({label: errors[label] for label in among(list(errors), labels)}, ax)

    def plot_conditional(
        self, groups: int = 20, *, on: Any = 0, labels: Sequence[str] | None = None, ax: Any = None
    ) -> "mpl.Figure":
        """How each method's mean variance tracks the conditional MSE, for all or some `labels`.

        Each label has a panel, so `ax` is one Matplotlib axes for each.
        """
        table, name = self.conditional(groups, on=on), self._conditioning(on)[0]
        return plots.tracking(table, among(self.labels, labels), name, ax)

    def __repr__(self) -> str:
        rows = list(self._summary_rows())
        names = ("method", *HEADLINES) if self.method_names else ("bias", "mse")
        columns = {name: [row[name] for row in rows] for name in (*_keys(self._roles[0]), *names)}
        title = f"Study of {self.runs:,} runs, seed {self.seed}; truth: {self.truth_name}"
        return f"{printable(title)}\n{plain_table(columns, digits=4)}"


def _keys(role: Role) -> dict[str, str]:
    return ({"estimator": role.estimator} if role.estimator else {}) | {"label": role.label}


def _shaped(argument: str, values: Any, shape: tuple[int, ...]) -> Floats:
    with refusing((TypeError, ValueError), f"{argument} must hold numbers"):
        found = np.array(values, float)
    if found.shape not in (shape, shape[: 2 - (shape[1] == 1)]):
        raise InputError(f"{argument} must have the shape {shape}, not {found.shape}.")
    return found.reshape(shape)


def distinct(names: Sequence[str]) -> list[str]:
    first = {name: k for k, name in reversed(list(enumerate(names)))}
    return [name if first[name] == k else f"{name} #{k}" for k, name in enumerate(names)]


def among(labels: Sequence[str], chosen: Any) -> list[str]:
    return [labels[_find("label", each, labels)] for each in checks.several(chosen or labels)]


def _find(what: str, key: Any, names: Sequence[str]) -> int:
    if key in names:
        return names.index(key)
    if isinstance(key, int | np.integer) and 0 <= key < len(names):
        return int(key)
    raise InputError(f"There is no {what} {key!r}; the study has {checks.listing(names)}.")
