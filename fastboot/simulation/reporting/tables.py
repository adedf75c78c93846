"""Tables for a paper, in Markdown or LaTeX. Labels stay text in both."""

import re
from abc import ABC, abstractmethod
from itertools import product
from typing import Any

import numpy as np

from fastboot import checks
from fastboot.checks import Names
from fastboot.on_demand import pl
from fastboot.text import printable

OF_ESTIMATORS = {
    "bias": "Bias",
    "percent_bias": "Bias (%)",
    "mse": "MSE",
    "rmse": "RMSE",
    "mse_ratio": "MSE ratio",
}
TITLES = OF_ESTIMATORS | {
    "relative_bias": "Relative bias (%)",
    "cv": "CV",
    "relative_efficiency": "Relative efficiency",
    "coverage": "Coverage (%)",
    "miss_below": "Truth below (%)",
    "miss_above": "Truth above (%)",
    "length": "Length",
    "failed_replicates_per_run": "Failed replicates",
    "failed_runs": "Failed runs",
}
_IN_LATEX = {"\\": "backslash", "~": "asciitilde", "^": "asciicircum", "<": "less", ">": "greater"}
_IN_LATEX = {mark: rf"\text{name}{{}}" for mark, name in (_IN_LATEX | {"|": "bar"}).items()}
_IN_LATEX |= {mark: rf"\{mark}" for mark in "&%$#_{}"} | {mark: f"{{{mark}}}" for mark in "[]*-"}


class Report(ABC):
    """What a study and a grid share."""

    @abstractmethod
    def _measures(self, of_estimators: bool) -> "pl.DataFrame":
        """With `estimator`, `label` (the target's) and `method`, and any `condition`."""

    def table(self, measures: Names, *, format: str = "markdown", digits: int | None = None) -> str:
        """Methods or estimators by outputs, with Monte Carlo SEs in brackets.

        Parameters
        ----------
        measures : str or list of str
            Columns of `summary` or of `estimators`.
        format : {"markdown", "latex"}
            LaTeX needs the package booktabs.
        digits : int, optional
            Decimals. By default a column has those that its SEs justify.
        """
        for measure in (measures := checks.names("measures", measures)):
            checks.choice("measures", measure, TITLES)
        writers = {"markdown": _markdown, "latex": _latex}
        write = writers[checks.choice("format", format, writers)]
        digits = None if digits is None else checks.integer("digits", digits, 0)
        frames = {kind: self._measures(kind) for kind in {x in OF_ESTIMATORS for x in measures}}
        rows = frames[min(frames)]
        keys = [x for x in ("condition", "estimator", "method") if x in rows and any(rows[x])]
        labels = rows["label"].unique(maintain_order=True).to_list()
        heads = dict.fromkeys(tuple(row[x] for x in keys) for row in rows.iter_rows(named=True))
        columns = [[key.capitalize(), *(head[k] for head in heads)] for k, key in enumerate(keys)]
        figures = []
        for label, measure in product(labels, measures):
            frame = frames[measure in OF_ESTIMATORS]
            checks.choice("With no methods, measures", measure, [x for x in TITLES if x in frame])
            own = [k for k, x in enumerate(keys) if x != "method" or measure not in OF_ESTIMATORS]
            found = frame.filter(frame["label"] == label).iter_rows(named=True)
            known = {tuple(row[keys[k]] for k in own): row for row in found}
            cells = [known.get(tuple(head[k] for k in own), {}) for head in heads]
            pairs = np.array([[x.get(measure), x.get(f"{measure}_se")] for x in cells], float)
            figures.append(_rounded(pairs, digits))
        return write(columns, labels, [TITLES[each] for each in measures], figures)


def _rounded(pairs: Any, digits: int | None) -> list[tuple[str, str]]:
    """Values and SEs (rows, 2), so that a typical SE shows from 3 to 29 in the last place."""
    if digits is None:
        errors = pairs[pairs[:, 1] > 1e-12 * abs(pairs[:, 0]), 1]
        digits = int(-np.floor(np.log10(np.median(errors) / 3))) if len(errors) else 0

    def text(value: float) -> str:
        return f"{round(value, digits) + 0.0:.{max(digits, 0)}f}" if np.isfinite(value) else ""

    return [(text(value), f" ({text(se)})" if np.isfinite(se) else "") for value, se in pairs]


def _markdown(keys: list[list[str]], labels: list[str], titles: list[str], figures: Any) -> str:
    def escaped(text: str) -> str:
        return re.sub(r"[][\\`*_<>|&~$]", r"\\\g<0>", printable(text))

    columns = [(list(map(escaped, column)), str.ljust) for column in keys]
    for (label, title), cells in zip(product(labels, titles), figures, strict=True):
        columns.append(([escaped(f"{label}: {title}"), *map("".join, cells)], str.rjust))
    lines = []
    for (head, *cells), align in columns:
        width = max(map(len, [head, *cells, "---"]))
        rule = align(":", width, "-")
        lines.append([align(head, width), rule, *(align(cell, width) for cell in cells)])
    return "\n".join(f"| {' | '.join(row)} |" for row in zip(*lines, strict=True)) + "\n"


def _latex(keys: list[list[str]], labels: list[str], titles: list[str], figures: Any) -> str:
    def escaped(text: str) -> str:
        return re.sub(r"[][\\~^<>|&%$#_{}*]|-(?=-)", lambda m: _IN_LATEX[m[0]], printable(text))

    def line(*cells: str) -> str:
        return " & ".join(cells) + r" \\"

    n, columns = len(titles), [list(map(escaped, column)) for column in keys]
    for title, cells in zip([*titles] * len(labels), figures, strict=True):
        columns.append([escaped(title), *(f"${x}${se}" if x else "" for x, se in cells)])
    head, *body = (line(*row) for row in zip(*columns, strict=True))
    starts = range(len(keys) + 1, len(columns) + 1, n)
    begin = rf"\begin{{tabular}}{{{'l' * len(keys)}{'r' * len(figures)}}}"
    over = line(*[""] * len(keys), *(rf"\multicolumn{{{n}}}{{c}}{{{escaped(x)}}}" for x in labels))
    rules = " ".join(rf"\cmidrule(lr){{{start}-{start + n - 1}}}" for start in starts)
    lines = begin, r"\toprule", over, rules, head, r"\midrule", *body, r"\bottomrule"
    return "\n".join([*lines, r"\end{tabular}", ""])
