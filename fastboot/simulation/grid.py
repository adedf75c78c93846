"""Several named conditions as one study."""

import hashlib
import inspect
import re
from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from fastboot import checks
from fastboot.errors import InputError, refusing
from fastboot.frozen import Frozen
from fastboot.on_demand import mpl, pl
from fastboot.progress import reporting
from fastboot.seeds import resolve_seed
from fastboot.simulation.execution.checkpoint import Checkpoint
from fastboot.simulation.plans.base import Plan
from fastboot.simulation.reporting import plots
from fastboot.simulation.reporting.study import Study, among
from fastboot.simulation.reporting.tables import OF_ESTIMATORS, Report
from fastboot.simulation.simulate import Methods, Simulation, Statistics, reusable, simulate
from fastboot.text import printable


class StudyGrid(Mapping[Any, Study], Report):
    """One `Study` for each condition, by name, with tables and plots across them all.

    `simulate_grid` returns one.

    Examples
    --------
    >>> conditions = {"small": {"plan": fb.SurveyPlan(5)}, "large": {"plan": fb.SurveyPlan(20)}}
    >>> population = {"y": [float(y) for y in range(100)]}
    >>> grid = fb.simulate_grid(conditions, population, statistics=fb.Mean("y"), runs=40, rng=1)
    >>> grid["small"].runs
    40
    >>> grid.conditions.rows(named=True)
    [{'condition': 'small', 'n': 5}, {'condition': 'large', 'n': 20}]
    """

    def __init__(self, studies: dict[Any, Study], columns: dict[str, Any] | None = None) -> None:
        self._studies, self._columns = studies, columns or {}

    def __getitem__(self, name: Any) -> Study:
        return self._studies[name]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._studies)

    def __len__(self) -> int:
        return len(self._studies)

    @property
    def conditions(self) -> "pl.DataFrame":
        """A row for each condition: its name, and what sets it apart. See `simulate_grid`."""
        return pl.DataFrame({"condition": list(map(str, self)), **self._columns}, strict=False)

    def _stacked(self, tables: list["pl.DataFrame"], in_full: bool = False) -> "pl.DataFrame":
        conditions = self.conditions if in_full else self.conditions.select("condition")
        taken = {name for table in tables for name in table.columns}
        conditions = conditions.rename(lambda name: f"condition_{name}" if name in taken else name)
        named = [conditions[[k] * len(x)].hstack(x) for k, x in enumerate(tables) if len(x)]
        return pl.concat(named, how="diagonal_relaxed") if named else tables[0]

    def summary(self, baseline: int | str = 0) -> "pl.DataFrame":
        """`Study.summary` for all conditions, between their names and the rest of `conditions`."""
        table = self._stacked([study.summary(baseline) for study in self.values()], in_full=True)
        names, end = table.columns, 1 + len(self._columns)
        # Last, so that a measure's place does not depend on what the conditions differ in.
        return table[[names[0], *names[end:], *names[1:end]]]

    def estimators(self, baseline: str | None = None) -> "pl.DataFrame":
        """`Study.estimators` for all conditions, after the columns of `conditions`."""
        return self._stacked([study.estimators(baseline) for study in self.values()], in_full=True)

    def differences(self, measure: str, baseline: int | str | None = None) -> "pl.DataFrame":
        """`Study.differences` for all conditions, with their names in a first column."""
        return self._stacked([study.differences(measure, baseline) for study in self.values()])

    def _measures(self, of_estimators: bool) -> "pl.DataFrame":
        return self._stacked([study._measures(of_estimators) for study in self.values()], True)

    def conditional(self, groups: int = 20, *, on: int | str = 0) -> "pl.DataFrame":
        """`Study.conditional` for all conditions, with their names in a first column."""
        return self._stacked([study.conditional(groups, on=on) for study in self.values()])

    def notes(self) -> "pl.DataFrame":
        """`Study.notes` for all conditions, with their names in a first column."""
        return self._stacked([study.notes() for study in self.values()])

    def plot(
        self,
        measure: str,
        x: str | None = None,
        *,
        hue: str | None = None,
        row: str | None = None,
        col: str | None = None,
        labels: checks.Names | None = None,
        ax: Any = None,
    ) -> "mpl.Figure":
        """A measure across the conditions. Needs Matplotlib.

        Parameters
        ----------
        measure : str
            A column of `summary` or `estimators`. Bars reach two Monte Carlo SEs either side.
        x, hue, row, col : str, optional
            What goes along the horizontal axis, has a line each, and has a row or a column of
            panels each: a column of `conditions`, "method", "estimator" or "label". By default `x`
            is the first numeric column that tells the conditions apart, and `hue` the method or
            estimator. Whatever else differs gets panels too. The panels of a row share their scale.
        labels : sequence of str, optional
            The outputs to show; by default, all.
        ax : matplotlib.axes.Axes or sequence of them, optional
            One for each panel. By default a new figure is made.
        """
        table = self._measures(measure in OF_ESTIMATORS)
        known = table["label"].unique(maintain_order=True).to_list()
        table = table.filter(table["label"].is_in(among(known, labels)))
        keys = [*table.columns[: 1 + len(self._columns)], "estimator", "label", "method"]
        levels = sorted({100 * study.confidence_level for study in self.values()})
        ideals = {"coverage": levels, "mse_ratio": [1.0]}.get(measure, [0.0] * ("bias" in measure))
        roles = {"x": x, "hue": hue, "row": row, "col": col}
        return plots.across(table, keys, measure, roles, ideals, ax)

    def plot_bias(
        self, x: str | None = None, *, labels: checks.Names | None = None, ax: Any = None
    ) -> "mpl.Figure":
        """`plot` of each method's relative bias."""
        return self.plot("relative_bias", x, labels=labels, ax=ax)

    def plot_coverage(
        self, x: str | None = None, *, labels: checks.Names | None = None, ax: Any = None
    ) -> "mpl.Figure":
        """`plot` of each method's coverage, against the nominal level."""
        return self.plot("coverage", x, labels=labels, ax=ax)

    def __repr__(self) -> str:
        return "\n\n".join(f"{printable(str(name))}: {study!r}" for name, study in self.items())


def simulate_grid(
    conditions: Mapping[Any, Mapping[str, Any]],
    population: Any = None,
    plan: Plan | None = None,
    statistics: Statistics | None = None,
    methods: Methods = None,
    *,
    names: Sequence[str] | None = None,
    **options: Any,
) -> StudyGrid:
    """Run `simulate` under each of several named conditions.

    Every condition is tried out before any is run. All use one seed unless they give their own,
    and each has its folder inside `checkpoint`.

    Parameters
    ----------
    conditions : {name: {argument of simulate: value}}
        What each condition changes. Settings that differ, such as a plan's `n2`, become columns
        of the summary. So do the parts of a name that is a tuple, and the items of an entry
        ``"columns": {column: value}``, which can describe a population.
    population, plan, statistics, methods, **options
        The arguments of `simulate`, shared by the conditions that do not replace them.
    names : sequence of str, optional
        The columns for the parts of the conditions' names. By default they are a named tuple's
        fields, or else "condition_1", "condition_2" and so on.

    Examples
    --------
    >>> conditions = {
    ...     (power, n): {"population": {"y": np.arange(200.0) ** power}, "plan": fb.SurveyPlan(n)}
    ...     for power in (1, 4)
    ...     for n in (10, 40)
    ... }
    >>> grid = fb.simulate_grid(conditions, statistics=fb.Mean("y"), names=["power", "n"], runs=50)
    >>> grid.summary().select("power", "n", "failed_runs").rows()
    [(1, 10, 0), (1, 40, 0), (4, 10, 0), (4, 40, 0)]
    """
    listed = conditions.values() if isinstance(conditions, Mapping) else ()
    if not listed or not all(isinstance(each, Mapping) for each in listed):
        raise InputError("conditions must be like {'small': {'plan': SurveyPlan(50)}, ...}.")
    request = {"population": population, "plan": plan, "statistics": statistics, "methods": methods}
    shared = reusable(request | options)
    settings = {name: shared | reusable(changes) for name, changes in conditions.items()}
    for name, arguments in settings.items():
        if options.get("checkpoint") is not None and "checkpoint" not in conditions[name]:
            arguments["checkpoint"] = Path(options["checkpoint"]) / _folder_name(name)
    columns = _columns(settings, names)
    seed = None if options.get("rng") is None else resolve_seed(options["rng"])
    for name, arguments in settings.items():  # a mistake in the last must not waste the others
        rng = arguments["rng"] if "rng" in conditions[name] else seed
        arguments["rng"] = None if rng is None else resolve_seed(rng)  # a generator is asked once
        _try_out(name, arguments)

    def tell(part: int, whole: int) -> None:
        report(1000 * len(studies) + 1000 * part // whole, 1000 * len(settings))

    studies: dict[Any, Study] = {}
    sharing = [name for name in settings if "rng" not in conditions[name]]
    with reporting(options.get("progress"), "Conditions") as report:
        for name, arguments in settings.items():
            if is_unseeded := name in sharing and arguments["rng"] is None:
                # Looked up late, since another job may have begun meanwhile.
                folders = (settings[each].get("checkpoint") for each in [name, *sharing])
                seeds = (Checkpoint(folder).seed for folder in folders if folder)
                arguments["rng"] = next((each for each in seeds if each is not None), seed)
            arguments["progress"] = tell
            studies[name] = simulate(**arguments)
            seed = studies[name].seed if is_unseeded else seed
    return StudyGrid(studies, columns)


def _columns(settings: dict[Any, dict[str, Any]], names: Any) -> dict[str, list[Any]]:
    """What tells the conditions apart, by column. Takes "columns" out of their settings."""
    stated = [
        _name_parts(name, names) | _stated(name, arguments.pop("columns", {}))
        for name, arguments in settings.items()
    ]
    found = _by_key([dict(_settings(arguments)) for arguments in settings.values()])
    derived = {name: values for name, values in found.items() if len(set(map(repr, values))) > 1}
    columns = _by_key(stated)
    columns |= {name: values for name, values in derived.items() if name not in columns}
    return {name: _of_one_type(values) for name, values in columns.items()}


def _by_key(rows: Sequence[Mapping[Any, Any]]) -> dict[Any, list[Any]]:
    keys = dict.fromkeys(key for row in rows for key in row)
    return {key: [row.get(key) for row in rows] for key in keys}


def _of_one_type(values: list[Any]) -> list[Any]:
    plain = [value.item() if isinstance(value, np.generic) else value for value in values]
    if all(value is None or isinstance(value, Real) for value in plain):
        return plain
    return [None if value is None else str(value) for value in plain]


def _name_parts(name: Any, names: Any) -> dict[str, Any]:
    parts = name if isinstance(name, tuple) else (name,)
    if names is not None:
        columns = checks.names("names", names)
        if len(columns) != len(parts):
            raise InputError(f"names must have one entry for each part of the name {name!r}.")
    elif isinstance(name, tuple):
        columns = getattr(name, "_fields", tuple(f"condition_{k + 1}" for k in range(len(name))))
    else:
        return {}
    return _stated(name, dict(zip(columns, parts, strict=True)))


def _stated(name: Any, columns: Any) -> dict[str, Any]:
    if not isinstance(columns, Mapping) or "condition" in columns:
        example = "like {'rho': 0.5}, with none named 'condition'"
        raise InputError(f"Condition {name!r}: columns must be {example}.")
    return {str(key): value for key, value in columns.items()}


def _settings(arguments: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """The settings that a summary's rows do not show already."""
    for name, default in (("runs", None), ("truth_runs", None), ("confidence_level", 0.95)):
        yield name, arguments.get(name, default)
    if isinstance(plan := arguments["plan"], Frozen):
        yield "plan", type(plan).__name__
        for name, value in vars(plan).items():
            if isinstance(value, tuple):
                value = ", ".join(map(str, value)) or None
            if not name.startswith("_") and isinstance(value, Real | str | dict | None):
                yield name, value


def _folder_name(name: Any) -> str:
    tag = hashlib.sha256(repr(name).encode()).hexdigest()[:8]
    return f"{re.sub('[^A-Za-z0-9]+', '-', str(name))[:40].strip('-')}-{tag}"


def _try_out(name: Any, arguments: dict[str, Any]) -> None:
    with refusing(TypeError, f"Condition {name!r}"):
        given = inspect.signature(simulate).bind(**arguments)
    given.apply_defaults()
    with refusing(InputError, f"Condition {name!r}"):
        Simulation(given.arguments)
