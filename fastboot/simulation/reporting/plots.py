"""Plots of a study. Labels are drawn as they are written, never as mathematics."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import starmap
from typing import Any

import numpy as np

from fastboot import checks
from fastboot.arrays import Floats
from fastboot.errors import InputError
from fastboot.on_demand import mpl, pl
from fastboot.simulation.reporting import tables
from fastboot.text import printable

MARKERS = "osD^v<>PX"
MOST_PANELS = 36
VERBATIM: dict[str, Any] = {"parse_math": False, "usetex": False}
TITLES = tables.TITLES | {"cv": "CV of the variance"}
TITLES["relative_bias"] = "Relative bias of the variance (%)"
BOXES: dict[str, Any] = {"whis": (2.5, 97.5), "showfliers": False, "medianprops": {"color": "C0"}}
BOXES |= {"showmeans": True, "meanprops": {"marker": "o", "ms": 4, "mfc": "black", "mec": "black"}}
KEYS = ("condition", "estimator", "label", "method")
BARS = "two Monte Carlo SEs either side"


class _Canvas:
    """The panels of a plot: the user's axes, or those of a new figure."""

    def __init__(
        self, ax: Any, n_panels: int, size: tuple[float, float] | None = None, n_columns: int = 0
    ) -> None:
        if n_panels > MOST_PANELS:
            raise InputError(f"A plot has at most {MOST_PANELS} panels: choose fewer `labels`.")
        self.is_ours = ax is None
        if self.is_ours:
            n_columns = n_columns or (2 if n_panels == 4 else min(n_panels, 3))
            n_rows = -(-n_panels // n_columns)
            size = size or (max(3.7 * n_columns, 6), 3 * n_rows + 0.8)
            figure = mpl.Figure(figsize=size, layout="constrained")
            ax = [figure.add_subplot(n_rows, n_columns, k + 1) for k in range(n_panels)]
        self.panels = list(np.array(ax, object).ravel())
        if len(self.panels) != n_panels or not all(hasattr(a, "errorbar") for a in self.panels):
            raise InputError(f"ax must be {n_panels} Matplotlib axes, one for each panel.")
        for axes in self.panels if self.is_ours else ():
            axes.spines[["top", "right"]].set_visible(False)

    def finished(self, handles: Sequence[Any], names: Sequence[str]) -> mpl.Figure:
        """Add the legend. On a user's figure it stays inside the axes given."""
        figure: mpl.Figure = self.panels[0].figure.figure  # the outer one, if this is a subfigure
        if not any(names):
            return figure
        blanks = ["name"] * len(names)  # a leading _ would hide an entry
        if self.is_ours:
            n_across = max(int(10 * figure.get_figwidth() / (max(map(len, names)) + 6)), 1)
            below: Any = {"loc": "outside lower center", "ncols": n_across, "frameon": False}
            legend = figure.legend(handles, blanks, **below)
        else:
            legend = self.panels[0].legend(handles, blanks, fontsize="small")
        for text, name in zip(legend.get_texts(), names, strict=True):
            text.set(text=printable(name), **VERBATIM)
        return figure


def _style(k: int) -> dict[str, Any]:
    return {"marker": MARKERS[k % len(MARKERS)], "color": f"C{k}", "ms": 4}


def _offset(k: int, n_methods: int) -> float:
    """Spreads methods over a unit width, so that their bars do not hide each other."""
    return (k + 0.5) / n_methods - 0.5


def by_method(
    summary: pl.DataFrame, labels: Sequence[str], measure: str, ideal: float, ax: Any
) -> mpl.Figure:
    if measure not in summary.columns:
        raise InputError("The study has no methods to plot.")
    parts = summary.partition_by("method", maintain_order=True)
    labels = list(map(printable, labels))
    height = 1.6 + 0.15 * len(parts) + len(labels) * (0.2 + 0.12 * len(parts))
    canvas = _Canvas(ax, 1, (8, min(height, 60)))
    axes, handles = canvas.panels[0], []
    for k, part in enumerate(parts):
        heights = np.arange(len(labels)) + 0.7 * _offset(k, len(parts))
        reach = 2 * part[f"{measure}_se"].to_numpy()
        handles.append(axes.errorbar(part[measure], heights, xerr=reach, ls="", **_style(k)))
    axes.axvline(ideal, color="0.4", linewidth=0.8)
    axes.set_yticks(range(len(labels)), labels, **VERBATIM)
    title = TITLES[measure] + f", with {BARS}" * canvas.is_ours
    axes.set(xlabel=title, ylim=(len(labels) - 0.5, -0.5))
    return canvas.finished(handles, [part["method"][0] for part in parts])


def tracking(
    conditional: pl.DataFrame, labels: Sequence[str], ancillary: str, ax: Any
) -> mpl.Figure:
    if conditional.is_empty():
        raise InputError("A conditional plot needs a method.")
    canvas = _Canvas(ax, len(labels))
    for axes, label in zip(canvas.panels, labels, strict=True):
        parts = conditional.filter(label=label).partition_by("method", maintain_order=True)
        at, mse, error = (parts[0][name].to_numpy() for name in ("ancillary", "mse", "mse_se"))
        axes.fill_between(at, mse - 2 * error, mse + 2 * error, color="0.88", linewidth=0)
        handles = axes.plot(at, mse, color="black", linewidth=2)
        for k, part in enumerate(parts):
            handles += axes.plot(part["ancillary"], part["mean_variance"], lw=1, **_style(k))
        axes.set_title(printable(label), **VERBATIM)
        axes.set_xlabel(printable(ancillary), **VERBATIM)
        axes.set_ylabel("Variance")
    names = ["Conditional MSE, with two SEs either side", *(part["method"][0] for part in parts)]
    return canvas.finished(handles, names)


def boxes(errors: Mapping[str, Mapping[str, Floats]], ax: Any) -> mpl.Figure:
    """By target and estimator."""
    canvas = _Canvas(ax, len(errors))
    for axes, (label, rivals) in zip(canvas.panels, errors.items(), strict=True):
        finite = [each[np.isfinite(each)] for each in rivals.values()]
        axes.boxplot(finite, positions=range(len(rivals)), **BOXES)
        axes.axhline(0, color="0.4", linewidth=0.8)
        _name_ticks(axes, list(rivals))
        axes.set_title(printable(label), **VERBATIM)
        axes.set_ylabel("Error (dot: mean; whiskers: 95%)")
    return canvas.finished([], [])


def _name_ticks(axes: Any, values: Sequence[Any]) -> None:
    names = [printable(str(value)) for value in values]
    slant = {"rotation": 30, "ha": "right"} if len("".join(names)) > 30 else {}
    axes.set_xticks(range(len(names)), names, **slant, **VERBATIM)


def _layout(keys: pl.DataFrame, roles: dict[str, Any]) -> tuple[str, str, list[str], list[str]]:
    """The columns for x and hue, and those for rows and for columns of panels.

    Whatever else tells two points apart splits the panels too.
    """

    def n_distinct(*names: str) -> int:
        return keys.n_unique(list(dict.fromkeys(names)))

    given = [checks.choice(role, name, keys.columns) for role, name in roles.items() if name]
    if len(set(given)) < len(given):
        raise InputError("x, hue, row and col must all differ.")
    free = [name for name in ("method", "estimator") if name not in given]
    hue = roles["hue"] or next((x for x in free if n_distinct(x) > 1), (free or ["label"])[0])
    others = [name for name in keys.columns if name not in (*given, *KEYS)]
    numeric = (name for name in others if keys[name].dtype.is_numeric())
    telling = (x for x in numeric if n_distinct(x, *given) == n_distinct("condition", *given))
    x = roles["x"] or next(telling, "condition")
    rows, columns = ([roles[role]] if roles[role] else [] for role in ("row", "col"))
    for name in ["label", "estimator", "method", *others, "condition"]:
        if n_distinct(x, hue, *rows, *columns, name) > n_distinct(x, hue, *rows, *columns):
            (rows if roles["col"] and not roles["row"] else columns).append(name)
    return x, hue, rows, columns


def across(
    table: pl.DataFrame,
    keys: Sequence[str],
    measure: str,
    roles: dict[str, Any],
    ideals: Sequence[float],
    ax: Any,
) -> mpl.Figure:
    """A grid's measures, whose `keys` describe the conditions, outputs and methods."""
    checks.choice("measure", measure, [name for name in table.columns if name not in keys])
    x, hue, down, along = _layout(pl.DataFrame(table[name] for name in keys), roles)
    points = table.rows(named=True)

    def levels(*names: str) -> list[tuple[Any, ...]]:
        return list(dict.fromkeys(tuple(point[name] for name in names) for point in points))

    values, lines = ([each for (each,) in levels(name)] for name in (x, hue))
    is_scale = table[x].dtype.is_numeric() and None not in values
    place = {value: value if is_scale else k for k, value in enumerate(values)}
    ticks = sorted(place.values())
    width = 0.5
    if is_scale:
        width = min(0.4 * min(np.diff(ticks), default=1), 0.04 * (ticks[-1] - ticks[0] or 1))
    n_columns = len(levels(*along)) if roles["row"] or roles["col"] else 0
    panels = [(*row, *column) for row in levels(*down) for column in levels(*along)]
    canvas, handles = _Canvas(ax, len(panels), n_columns=n_columns), {}
    for number, axes in enumerate(canvas.panels):
        if n_columns and (place_in_row := number % n_columns):
            axes.sharey(canvas.panels[number - place_in_row])
            axes.tick_params(labelleft=False)
        else:
            axes.set_ylabel(TITLES.get(measure, measure))
    for axes, panel in zip(canvas.panels, panels, strict=True):
        where = dict(zip([*down, *along], panel, strict=True))
        own = sorted((p for p in points if where.items() <= p.items()), key=lambda p: place[p[x]])
        for k, line in enumerate(lines):
            if part := [p for p in own if p[hue] == line]:
                figures = [(place[p[x]], p[measure], p.get(f"{measure}_se")) for p in part]
                at, y, se = np.array(figures, float).T
                at += width * _offset(k, len(lines))
                handles[line] = axes.errorbar(at, y, 2 * se, ls="-" * is_scale, lw=1, **_style(k))
        for ideal in ideals:
            axes.axhline(ideal, color="0.4", linewidth=0.8)
        if not is_scale:
            _name_ticks(axes, values)
        elif len(ticks) <= 6:
            axes.set_xticks(ticks)
        where = ({"label": points[0]["label"]} if len(levels("label")) == 1 else {}) | where
        title = ", ".join(starmap(_spelt, where.items()))
        axes.set_title(printable(title), size="medium", **VERBATIM)
        axes.set_xlabel(printable(x), **VERBATIM)
    return canvas.finished(list(handles.values()), [_spelt(hue, line) for line in handles])


def _spelt(name: str, value: Any) -> str:
    return str(value) if name in KEYS else f"{name} = {value}"
