r"""Estimate statistics and their standard errors from a file.

examples:
  fastboot estimate schools.csv --phase2 phase2 --population-size 6194 \
      --mean score --model linear --aux last_score --seed 1
  fastboot estimate survey.csv --strata stratum --psu psu --weights w \
      --mean income --median income --by region --format json
  fastboot estimate acs.csv --weights PWGTP --replicates 'PWGTP[0-9]+' --preset acs --mean AGEP
"""

import argparse
import sys
from pathlib import Path
from typing import Any

import fastboot as fb
from fastboot.cli import design_flags, output
from fastboot.cli.command import SWITCH, Flags, add_run_flags, say, spelling
from fastboot.cli.design_flags import DesignRequest, InOrder, named_method, with_options
from fastboot.designs.design import Design, samples_of, typical_batch
from fastboot.errors import InputError
from fastboot.estimators.assisted.models import Model
from fastboot.estimators.ranks.windows import RULES
from fastboot.estimators.regression.coefficients import FAMILIES
from fastboot.files.atomic import refuse_clashes, write_files
from fastboot.intervals import INTERVALS
from fastboot.results.hypotheses import INDEPENDENCE
from fastboot.results.result import EXTRA
from fastboot.rules.choice import chosen
from fastboot.statistics.base import Statistic, leaves

_MODELS = {"ratio": fb.RatioModel, "linear": fb.LinearModel, "logistic": fb.LogisticModel}
_OF_ONE = {"mean": fb.Mean, "total": fb.Total, "variance": fb.Variance}
_OF_TWO = {"ratio": fb.Ratio, "correlation": fb.Correlation}
_OF_INCOMES = {
    "low_income_proportion": (fb.LowIncomeProportion, "the share up to --share of the median"),
    "poverty_gap": (fb.PovertyGap, "how far the median poor fall below it"),
    "quintile_share_ratio": (fb.QuintileShareRatio, "the top fifth over the bottom"),
    "gini": (fb.Gini, "Gini's coefficient"),
}


def declare(parser: argparse.ArgumentParser) -> None:
    parser.usage = "fastboot estimate FILE [design] statistics [method] [output]"
    add = parser.add_argument_group("statistics").add_argument
    asked: dict[str, Any] = {"action": InOrder, "dest": "statistics"}
    for name in ("mean", "total", "variance", "median"):
        add(f"--{name}", metavar="Y", **asked, help=f"the {name} of a column")
    add("--quantile", metavar="Y", **asked, help="its quantiles at each --p")
    add("--p", type=float, action="append", help="a probability")
    add("--cdf", metavar="Y", **asked, help="its distribution function at each --at")
    add("--at", type=float, action="append", help="a threshold")
    for name, (_, meaning) in _OF_INCOMES.items():
        add(spelling(name), metavar="Y", **asked, help=meaning)
    add("--share", type=float, help="default 0.5, or 0.6 for the gap")
    add("--strict", **SWITCH, help="not those exactly on that line")
    add("--rule", choices=tuple(RULES), metavar="RULE", help=f"of quantiles: {', '.join(RULES)}")
    for name in (*_OF_TWO, "regression"):
        add(f"--{name}", nargs="+", metavar=("Y", "X"), **asked, help=f"the {name} of Y and X")
    add("--cox", nargs="+", metavar=("TIME", "EVENT X"), **asked, help="a Cox model on those X")
    add("--ties", choices=("efron", "breslow"), help="of --cox")
    add("--cox-strata", action="append", metavar="COL", help="with their own baseline hazards")
    add("--x", action="append", metavar="COL", help="another way to give those X")
    add("--family", choices=tuple(FAMILIES), help="of --regression")
    add("--interaction", nargs="+", action="append", metavar="X", help="of these predictors")
    add("--exposure", metavar="COL", help="of a Poisson regression")
    add("--offset", metavar="COL", help="enters a regression with coefficient 1")
    add("--model", choices=tuple(_MODELS), help="a working model in the first phase's --aux")
    add("--model-variance", metavar="COL", help="to which a linear model's is proportional")
    add("--shares", metavar="Y", **asked, help="the share at each level of a column")
    add("--counts", metavar="Y", nargs="?", **asked, help="the size of each level, or domain")
    add("--levels", metavar="LEVEL", action="append", help="those to report; by default all")
    add("--table", nargs=2, metavar=("ROWS", "COLUMNS"), **asked, help="a two-way table")
    add("--values", choices=("cell", "row", "column", "count"), help="of --table; default cell")
    rows = "a subpopulation: rows with a 1, or at any of the levels given for the column"
    add("--where", metavar="COL[=LEVEL]", action="append", help=rows)
    add("--by", action="append", metavar="COL", help="domains")
    add("--dropna", **SWITCH, help="leave out rows with missing values")
    add("--woodruff", **SWITCH, help="quantiles from the method's SE of the CDF")
    add("--form", choices=("bounded", "survey", "saigo"), help="of Woodruff's interval")
    design_flags.declare(parser)
    output = parser.add_argument_group("output")
    add = output.add_argument
    add("--out", type=Path, metavar="FILE", help="write CSV, or JSON, to a file")
    add("--replicates-out", type=Path, metavar="FILE", help="write each replicate's estimates")
    add("--confidence-level", type=float, help="default 0.95")
    add("--interval", choices=INTERVALS, help="default: each statistic's own")
    add("--domain-df", **SWITCH, help="give each output its domain's degrees of freedom")
    add("--extra", choices=tuple(EXTRA), metavar="NAME", action="append", help=", ".join(EXTRA))
    add("--exp", **SWITCH, help="exponentiate, as for odds ratios")
    kind: dict[str, Any] = {"const": "second_order", "choices": INDEPENDENCE, "metavar": "KIND"}
    add("--independence", nargs="?", **kind, help=f"test a --table: {', '.join(INDEPENDENCE)}")
    add_run_flags(output)


def _model(flags: Flags) -> Model | None:
    if "model" not in flags:
        return None
    kind = _MODELS[flags.get("model")]
    options = {"variance": flags.get("model_variance")} if kind is fb.LinearModel else {}
    return kind(flags.require("aux", "--model"), **options)


def _reference(text: str, x: list[str]) -> tuple[str, str | None]:
    """A predictor and its reference level. Either may itself hold an equals sign."""
    name = max((each for each in x if f"{text}=".startswith(f"{each}=")), key=len, default=text)
    return name, text[len(name) + 1 :] or None


def _statistic(flags: Flags, name: str, value: Any) -> Statistic:
    shared = flags.arguments("by", "dropna")
    if name == "table":
        return fb.Table(value[0], value[1], **flags.arguments("values"), **shared)
    if name in ("shares", "counts"):
        levels = flags.arguments("levels") if value else {}
        return (fb.Share if name == "shares" else fb.Count)(value, **levels, **shared)
    if name in _OF_ONE:
        return _OF_ONE[name](value, model=_model(flags), **shared)
    if name in ("median", "quantile"):
        p = 0.5 if name == "median" else flags.require("p", "--quantile")
        return fb.Quantile(value, p, model=_model(flags), **flags.arguments("rule"), **shared)
    if name == "cdf":
        return fb.CDF(value, flags.require("at", "--cdf"), model=_model(flags), **shared)
    if name in _OF_INCOMES:
        return (kind := _OF_INCOMES[name][0])(value, **flags.taken_by(kind))
    y, x = value[0], value[1:] or flags.require("x", spelling(name))
    if name == "cox":
        event, x = x[0], x[1:] or flags.require("x", "--cox")
    if name in ("regression", "cox"):
        terms: Any = [*x, *map(tuple, flags.get("interaction", ()))]
        references = dict(_reference(text, x) for text in flags.get("categorical", ()))
        for column in set(design_flags.levelled(flags)) - set(x):
            references.pop(column, None)
        if name == "cox":
            fitting = flags.arguments("ties") | {"strata": flags.get("cox_strata")}
            return fb.Cox(y, event, terms, categorical=references, **fitting, **shared)
        fitting = flags.arguments("family", "exposure", "offset")
        return fb.Regression(y, terms, categorical=references, **fitting, **shared)
    return _OF_TWO[name](y, x[0] if len(x) == 1 else x, **shared)


def _format_for(flag: str, path: Path, given: str | None = None) -> str:
    format_ = given or ("json" if path.suffix.lower() == ".json" else "csv")
    if format_ == "table" or path.suffix.lower() not in ("", f".{format_}", ".txt"):
        raise InputError(f"{flag} writes csv or json, to a file with that ending or .txt.")
    return format_


def run(options: argparse.Namespace) -> None:
    flags = Flags(options)
    if "statistics" not in flags:
        raise InputError("Name a statistic, as in --mean COLUMN (see 'fastboot estimate --help').")
    statistics = [_statistic(flags, name, value) for name, value in flags.get("statistics")]
    request, name = DesignRequest(flags), flags.get("method", "")
    is_woodruff = flags.get("woodruff") or name.lower() == "woodruff"
    method = named_method(flags, name) if name and name.lower() != "woodruff" else None
    path, replicates, threads = map(flags.get, ("out", "replicates_out", "threads"))
    format_ = flags.get("format", None if path else "table")
    format_ = _format_for("--out", path, format_) if path else format_
    of_replicates = replicates and _format_for("--replicates-out", replicates)
    level = flags.get("confidence_level", 0.95)
    interval, extra = flags.get("interval"), flags.get("extra", [])
    df, is_exp = "domain" if flags.get("domain_df") else None, flags.get("exp")
    independence = flags.get("independence")
    if independence and [name for name, _ in flags.get("statistics")].count("table") != 1:
        raise InputError("--independence needs one --table.")
    if path and replicates and path.resolve() == replicates.resolve():
        raise InputError("--out and --replicates-out need different files.")
    paths = list(filter(None, [replicates, path]))
    overwrite = bool(paths and flags.get("overwrite"))
    refuse_clashes(paths, lambda path: overwrite, request.inputs)

    columns = [column for each in statistics for column in each._column_names]
    design = _subpopulation(flags, request, columns)
    asked = fb.Woodruff(method, **flags.arguments("form")) if is_woodruff else method
    if method is None:
        default = chosen(asked, batch := typical_batch(design), leaves(statistics))
        core = default._core  # some flags ask for a method that takes them
        if "fpc" in flags and isinstance(core, fb.RaoWuBootstrap | fb.TwoPhaseBootstrap):
            core = fb.Jackknife()
        needs_replicates = replicates or "circular" in flags or "n_replicates" in flags
        if needs_replicates and batch.layout.order is not None and core == fb.Linearization():
            core = fb.SuccessiveDifference()
        changed = core if default is default._core else default._changed(method=core)
        changed = with_options(flags, changed)
        asked = None if asked is None and changed == default else changed
    flags.refuse_unread()
    result = fb.estimate(design, statistics, asked, df=df, rng=request.seed, threads=threads)
    test = repr(result.independence(independence)).splitlines() if independence else []
    result = result.exp() if is_exp else result

    table = result.to_frame(level, method=interval, extra=extra)
    files = {} if path is None else {path: output.as_text(table, format_).encode()}
    if replicates is not None:
        files[replicates] = output.as_text(output.replicates(result), of_replicates).encode()
    if files:
        write_files(files, may_replace=lambda path: overwrite)
    if format_ == "table":
        shown, marks = result._printed(table.to_dict(as_series=False), extra)
        output.show(type(table)(shown), note=_footer(design, result, level, interval))
        for line in [marks] * bool(marks) + test:
            print(line)
    else:
        sys.stdout.write("" if path else output.as_text(table, format_))
        for line in test:  # standard output holds only the table
            say(line)


def _footer(design: Any, result: fb.Result, level: float, interval: str | None) -> str:
    facts = [repr(result.method), *result._facts(level, interval)]
    steps = samples_of(design).adjustments
    if isinstance(design, fb.ReplicateWeights):
        facts.insert(1, f"{result.n_replicates} replicates")
    elif not (design.weights or design.population_size or design.probability or steps):
        facts.append("unweighted" + " first phase" * isinstance(design, fb.TwoPhase))
    draws = any(isinstance(step, fb.Impute) and step.how == "hotdeck" for step in steps)
    if draws or (result.method._core._is_random or result._resample):
        facts.append(f"seed {result.seed}")
    return "; ".join(facts)


def _subpopulation(flags: Flags, request: DesignRequest, columns: list[str]) -> Design:
    """The design, read with those columns and kept to the rows of --where."""
    levels: dict[str, list[str]] = {}
    indicators: list[Any] = []
    for text in flags.get("where", []):
        column, has_level, level = text.partition("=")
        if has_level:
            levels.setdefault(column, []).append(level)
        else:
            indicators.append(column)
    design = request.build([*columns, *levels, *indicators])
    for condition in [levels, *indicators] if levels else indicators:
        design = design.where(condition, **flags.arguments("dropna"))
    return design
