r"""Run the simulation study of one of the five papers.

examples:
  fastboot reproduce saigo --quick
  fastboot reproduce wu-luan --population schools.csv --y score --x meals --x parents --out wl
"""

import argparse
import importlib
import sys
from pathlib import Path

from fastboot import checks
from fastboot.cli import output
from fastboot.cli.command import Flags, add_run_flags, say
from fastboot.cli.machine import compile_ahead
from fastboot.papers.report import Settings

STUDIES = ("saigo", "two-phase-ratio", "wu-luan", "lee-kim", "rao")


def declare(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("study", choices=STUDIES)
    add("--quick", action="store_true", help="a small version, with larger Monte Carlo errors")
    add("--out", type=Path, metavar="DIR", help="save the tables and figures")
    add("--population", type=Path, metavar="FILE", help="for wu-luan, instead of a generated one")
    add("--y", metavar="COL", help="its study variable; default api00")
    add("--x", metavar="COL", action="append", help="its auxiliaries; default meals and grad.sch")
    add_run_flags(parser)


def run(options: argparse.Namespace) -> None:
    flags = Flags(options)
    name = flags.get("study")
    out = flags.get("out")
    overwrite = out is not None and flags.get("overwrite", False)
    format_ = flags.get("format", "table")
    seed = checks.integer("--seed", flags.get("seed", 1), 0)
    settings = Settings(flags.get("quick"), seed, flags.get("threads"))
    has_own = name == "wu-luan" and "population" in flags
    own = flags.arguments("population", "y", "x") if has_own else {}
    flags.refuse_unread()
    study = importlib.import_module(f"fastboot.papers.{name.replace('-', '_')}")
    folder = out and output.Folder(out, study.FILES, overwrite, [own["population"]] if own else [])
    compile_ahead(getattr(study, "KERNELS", ()), flags.get("threads"))
    report = study.reproduce(settings, **own)
    tables = {section.name: section.table for section in report.sections}

    if format_ == "table":
        for section in report.sections:
            output.show(section.shown(), section.title, section.note)
            print()
    else:
        sys.stdout.write(output.as_text(output.stacked("table", tables), format_))
        for section in report.sections:
            say(f"{section.name}: {section.title}. {section.note}")
    if folder is not None:
        folder.save(tables, report.figures)
