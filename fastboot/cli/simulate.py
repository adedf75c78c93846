r"""Run a simulation study from a TOML file.

example:
  fastboot simulate --example > study.toml
  fastboot simulate study.toml --checkpoint progress --out results
"""

import argparse
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import fastboot as fb
from fastboot.cli import output
from fastboot.cli.command import Flags, add_run_flags, say
from fastboot.cli.study_file import StudyFile
from fastboot.errors import refusing
from fastboot.on_demand import Library
from fastboot.simulation.reporting.plots import VERBATIM
from fastboot.simulation.reporting.study import HEADLINES, PAIRED
from fastboot.text import printable

PAPER_TABLES = {"table.md": "markdown", "table.tex": "latex"}
MOST_LABELS = 12  # in a plot that has a panel for each


def declare(parser: argparse.ArgumentParser) -> None:
    which = parser.add_mutually_exclusive_group()
    which.add_argument("study", type=Path, nargs="?", metavar="STUDY.toml", help="the study file")
    which.add_argument("--example", action="store_true", help="print a commented study file")
    add = parser.add_argument
    add("--runs", type=int, help="instead of the file's")
    uses = "keep finished runs, and resume from them; with no study file, only read them"
    add("--checkpoint", type=Path, metavar="DIR", help=uses)
    add("--scheduler", metavar="ADDRESS", help="a Dask scheduler, as in tcp://127.0.0.1:8786")
    add("--out", type=Path, metavar="DIR", help="save the tables and plots")
    add_run_flags(parser)


def _cluster(address: str | None) -> AbstractContextManager[Any]:
    if address is None:
        return nullcontext()
    with refusing((OSError, ValueError), f"Cannot reach a Dask scheduler at {address}"):
        return Library("distributed", "dask").Client(address, timeout=10, set_as_default=False)


def _folder(options: argparse.Namespace, has_ancillary: list[bool], inputs: list[Path]) -> Any:
    """For conditions that each have an ancillary or not. None without --out."""
    if options.out is None:
        return None
    tables = ["summary", "notes", "estimators", "differences"]
    plots = ["bias", "coverage", "errors"]
    if all(has_ancillary):
        tables, plots = [*tables, "conditional"], [*plots, "conditional"]
    numbers = [f"-{k + 1}" for k in range(len(has_ancillary)) if len(has_ancillary) > 1]
    names = [f"{name}{number}.png" for name in plots for number in ("", *numbers)]
    names += [*(f"{name}.csv" for name in tables), *PAPER_TABLES]
    return output.Folder(options.out, names, bool(options.overwrite), inputs)


def _simulated(options: argparse.Namespace) -> tuple[fb.Study | fb.StudyGrid, Any]:
    file = StudyFile(options.study, Flags(options).arguments("runs", "seed"))
    has_ancillary = ["ancillary" in each for each in file.conditions.values()]
    folder = _folder(options, has_ancillary, file.inputs)
    with _cluster(options.scheduler) as executor:
        shared = Flags(options).arguments("checkpoint", "threads") | {"executor": executor}
        if None in file.conditions:
            return fb.simulate(**file.conditions[None], **shared), folder
        return fb.simulate_grid(file.conditions, **shared), folder


def _loaded(options: argparse.Namespace) -> tuple[fb.Study | fb.StudyGrid, Any]:
    flags = Flags(options)
    checkpoint = flags.require("checkpoint", "With no study file, simulate")
    flags.arguments("example", "format", "out", "overwrite")
    flags.refuse_unread()
    found = fb.load_study(checkpoint)
    studies = found.values() if isinstance(found, fb.StudyGrid) else [found]
    return found, _folder(options, [bool(each.ancillary_names) for each in studies], [])


def run(options: argparse.Namespace) -> None:
    if options.example:
        sys.stdout.write(Path(__file__).with_name("example_study.toml").read_text())
        return
    result, folder = (_simulated if options.study else _loaded)(options)
    conditions: Any = result if isinstance(result, fb.StudyGrid) else {None: result}
    studies = list(conditions.values())

    tables = {"summary": result.summary(), "notes": result.notes()}
    if options.format in ("csv", "json"):
        sys.stdout.write(output.as_text(tables["summary"], options.format))
    else:
        wanted = "condition", "estimator", "label", "method", *HEADLINES
        shown = [name for name in wanted if name in tables["summary"]]
        seeds = ", ".join(dict.fromkeys(str(study.seed) for study in studies))
        truths = ", ".join(dict.fromkeys(study.truth_name for study in studies))
        table = tables["summary"].select(shown if "coverage" in shown else "*")
        output.show(table, note=f"seed {seeds}; truth: {truths}", digits=4)
    for row in tables["notes"].iter_rows(named=True):
        where = [row.get("condition"), row["method"], f"in {row['runs']:,} runs"]
        say(f"note: {', '.join(filter(None, where))}: {row['note']}")
    if folder is not None:
        _save(folder, result, conditions, tables)


def _save(folder: Any, result: Any, conditions: Any, tables: dict[str, Any]) -> None:
    studies = list(conditions.values())
    n_methods = min(len(study.method_names) for study in studies)
    groups = min(20, min(study.runs for study in studies) // 25)
    if groups > 1 and n_methods and all(study.ancillary_names for study in studies):
        tables["conditional"] = result.conditional(groups)
    if has_rivals := "estimator" in tables["summary"]:
        tables["estimators"] = result.estimators()
    if n_methods > 1:
        differences = {measure: result.differences(measure) for measure in PAIRED}
        tables["differences"] = output.stacked("measure", differences)
    figures: dict[str, Callable[[], Any]] = {}
    for number, (condition, study) in enumerate(conditions.items(), start=1):
        plots = {"bias": study.plot_bias, "coverage": study.plot_coverage}
        plots = plots if study.method_names else {}
        if has_rivals:
            plots["errors"] = partial(study.plot_errors, labels=_first_labels(study))
        if "conditional" in tables:
            labels = study.labels[:MOST_LABELS]
            plots["conditional"] = partial(study.plot_conditional, groups, labels=labels)
        suffix = f"-{number}" if len(studies) > 1 else ""
        for name, plot in plots.items():
            figures[name + suffix] = partial(_titled, plot, condition)
    if len(studies) > 1 and "coverage" in tables["summary"]:
        figures["bias"] = partial(result.plot_bias, labels=_first_labels(result))
        figures["coverage"] = partial(result.plot_coverage, labels=_first_labels(result))
    measures = ["percent_bias", "rmse", "mse_ratio"] * (has_rivals or not n_methods)
    measures += ["relative_bias", "coverage"] * bool(n_methods)
    texts = {name: result.table(measures, format=kind) for name, kind in PAPER_TABLES.items()}
    folder.save(tables, figures, **texts)


def _first_labels(result: Any) -> list[str]:
    table = result.estimators()
    most = max(MOST_LABELS // table["estimator"].n_unique(), 1)
    return list(dict.fromkeys(table["label"]))[:most]


def _titled(plot: Callable[[], Any], condition: str | None) -> Any:
    figure = plot()
    if condition is not None:
        figure.suptitle(printable(condition), **VERBATIM)
    return figure
