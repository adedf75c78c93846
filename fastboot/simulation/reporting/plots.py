"""Plots of a study. Labels are drawn as they are written, never as mathematics."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from fastboot import checks
from fastboot.errors import InputError
from fastboot.text import printable

try:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
except ImportError as error:
    raise InputError("Plots need Matplotlib: install fastboot with its 'plot' extra.") from error

MARKERS = "osD^v<>PX"
MOST_PANELS = 36
VERBATIM: dict[str, Any] = {"parse_math": False, "usetex": False}
TITLES = {
    "relative_bias": "Relative bias of the variance (%)",
    "coverage": "Coverage (%)",
    "cv": "CV of the variance",
}
BARS = "two Monte Carlo SEs either side"


class _Canvas:
    """The panels of a plot: the user's axes, or those of a new figure."""

    def __init__(self, ax: Any, n_panels: int, size: tuple[float, float] | None = None) -> None:
        if n_panels > MOST_PANELS:
            raise InputError(f"A plot has at most {MOST_PANELS} panels: choose fewer `labels`.")
        self.is_ours = ax is None
        if self.is_ours:
            n_columns = 2 if n_panels == 4 else min(n_panels, 3)
            n_rows = -(-n_panels // n_columns)
            size = size or (max(4.5 * n_columns, 7), 3.4 * n_rows + 1)
            figure = Figure(figsize=size, layout="constrained")
            ax = [figure.add_subplot(n_rows, n_columns, k + 1) for k in range(n_panels)]
        self.panels = list(np.array(ax, object).ravel())
        if len(self.panels) != n_panels or not all(isinstance(a, Axes) for a in self.panels):
            raise InputError(f"ax must be {n_panels} Matplotlib axes, one for each panel.")

    def finished(self, handles: Sequence[Any], names: Sequence[str]) -> Figure:
        """Add the legend. On a user's figure it stays inside the axes given."""
        figure: Figure = self.panels[0].figure.figure  # the outer one, if this is a subfigure
        blanks = ["name"] * len(names)  # a leading _ would hide an entry
        if self.is_ours:
            legend = figure.legend(
                handles, blanks, loc="outside lower center", ncols=2, frameon=False
            )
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


def by_method(summary: pl.DataFrame, measure: str, ideal: float, ax: Any) -> Figure:
    if measure not in summary.columns:
        raise InputError("The study has no methods to plot.")
    parts = summary.partition_by("method", maintain_order=True)
    labels = [printable(label) for label in parts[0]["label"]]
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


def tracking(conditional: pl.DataFrame, labels: Sequence[str], ancillary: str, ax: Any) -> Figure:
    if conditional.is_empty():
        raise InputError("A conditional plot needs a method.")
    canvas = _Canvas(ax, len(labels))
    for axes, label in zip(canvas.panels, labels, strict=True):
        parts = conditional.filter(pl.col("label") == label).partition_by(
            "method", maintain_order=True
        )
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


def _layout(conditions: pl.DataFrame, x: str | None) -> tuple[str, list[str]]:
    """The column along the horizontal axis, and those that split conditions among panels."""

    def n_distinct(*names: str) -> int:
        return conditions.n_unique(list(dict.fromkeys(names)))

    others = conditions.columns[1:]
    if x is None:
        numeric = (name for name in others if conditions[name].dtype.is_numeric())
        x = next((name for name in numeric if n_distinct(name) == len(conditions)), "condition")
    checks.choice("x", x, conditions.columns)
    splits: list[str] = []
    for name in [*others, "condition"]:
        if n_distinct(x, *splits, name) > n_distinct(x, *splits):
            splits.append(name)
    return x, splits


def across(
    summary: pl.DataFrame,
    measure: str,
    x: str | None,
    labels: Sequence[str],
    ideals: Sequence[float],
    ax: Any,
) -> Figure:
    """A grid's summary, whose columns before `label` describe the conditions."""
    first = summary.columns.index("label")
    checks.choice("measure", measure, summary.columns[first + 2 :])
    conditions = summary.select(summary.columns[:first]).unique(maintain_order=True)
    x, splits = _layout(conditions, x)
    values = conditions[x].unique(maintain_order=True).to_list()
    is_scale = conditions[x].dtype.is_numeric() and None not in values
    place = {value: value if is_scale else k for k, value in enumerate(values)}
    ticks = sorted(place.values())
    width = min(0.4 * min(np.diff(ticks), default=1), 0.06 * (ticks[-1] - ticks[0] or 1))
    methods = summary["method"].unique(maintain_order=True).to_list()
    panels = [
        panel
        for label in labels
        for panel in summary.filter(pl.col("label") == label).partition_by("label", *splits)
    ]
    canvas, handles = _Canvas(ax, len(panels)), {}
    has_bars = f"{measure}_se" in summary.columns
    for axes, panel in zip(canvas.panels, panels, strict=True):
        for part in (panel.sort(x) if is_scale else panel).partition_by("method"):
            k = methods.index(part["method"][0])
            handles[methods[k]] = axes.errorbar(
                [place[value] + width * _offset(k, len(methods)) for value in part[x]],
                part[measure].to_numpy(),
                2 * part[f"{measure}_se"].to_numpy() if has_bars else None,
                ls="-" if is_scale else "",
                lw=1,
                **_style(k),
            )
        for ideal in ideals:
            axes.axhline(ideal, color="0.4", linewidth=0.8)
        if not is_scale:
            names = [printable(str(value)) for value in values]
            slant = {"rotation": 30, "ha": "right"} if len("".join(names)) > 30 else {}
            axes.set_xticks(ticks, names, **slant, **VERBATIM)
        elif len(ticks) <= 6:
            axes.set_xticks(ticks)
        where = [f"{name} = {panel[name][0]}" for name in splits]
        axes.set_title(printable(", ".join([panel["label"][0], *where])), **VERBATIM)
        axes.set_xlabel(printable(x), **VERBATIM)
        axes.set_ylabel(TITLES.get(measure, measure))
    return canvas.finished(list(handles.values()), list(handles))
