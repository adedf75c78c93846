"""fastboot estimate"""

import argparse
import sys
from pathlib import Path
from typing import Any

import fastboot as fb
from fastboot.cli import design_flags, table_flags
from fastboot.cli.command import Command, Flags, add_format_flag, add_run_flags, say, spelling
from fastboot.cli.design_flags import DesignRequest, InOrder, named_method, with_options
from fastboot.designs.design import samples_of, typical_batch
from fastboot.errors import InputError
from fastboot.estimators.assisted.models import Model
from fastboot.estimators.ranks.windows import RULES
from fastboot.estimators.regression.coefficients import FAMILIES
from fastboot.files.atomic import atomically, refuse_inputs
from fastboot.rules.choice import chosen
from fastboot.statistics.base import Statistic, leaves

EXAMPLE = """examples:
  fastboot estimate schools.csv --phase2 phase2 --population-size 6194 \\
      --mean score --model linear --aux last_score --seed 1
  fastboot estimate survey.csv --strata stratum --psu psu --weights w \\
      --mean income --median income --by region --format json
  fastboot estimate acs.csv --weights PWGTP --replicates 'PWGTP[0-9]+' --preset acs --mean AGEP"""

_MODELS: dict[str, Any] = {
    "ratio": fb.RatioModel,
    "linear": fb.LinearModel,
    "logistic": fb.LogisticModel,
}
_OF_ONE = {"mean": fb.Mean, "total": fb.Total, "variance": fb.Variance}
_OF_TWO = {"ratio": fb.Ratio, "correlation": fb.Correlation}
_OF_INCOMES: dict[str, tuple[Any, tuple[str, ...], str]] = {
    "low_income_proportion": (
        fb.LowIncomeProportion,
        ("share", "strict", "rule"),
        "the share at or below --share of the median",
    ),
    "poverty_gap": (fb.PovertyGap, ("share", "rule"), "how far the median poor fall below it"),
    "quintile_share_ratio": (fb.QuintileShareRatio, ("rule",), "the top fifth over the bottom"),
    "gini": (fb.Gini, (), "Gini's coefficient"),
}


def declare(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("statistics").add_argument
    asked: dict[str, Any] = {"action": InOrder, "dest": "statistics"}
    for name in ("mean", "total", "variance", "median"):
        add(f"--{name}", metavar="Y", **asked, help=f"the {name} of a column")
    add("--quantile", metavar="Y", **asked, help="its quantiles at each --p")
    add("--p", type=float, action="append", help="a probability")
    add("--cdf", metavar="Y", **asked, help="its distribution function at each --at")
    add("--at", type=float, action="append", help="a threshold")
    for name, (_, _, meaning) in _OF_INCOMES.items():
        add(spelling(name), metavar="Y", **asked, help=meaning)
    add("--share", type=float, help="default 0.5, or 0.6 for the gap")
    add("--strict", action="store_true", default=None, help="not those exactly on that line")
    add("--rule", choices=tuple(RULES), metavar="RULE", help=f"of quantiles: {', '.join(RULES)}")
    for name in (*_OF_TWO, "regression"):
        add(f"--{name}", nargs="+", metavar=("Y", "X"), **asked, help=f"the {name} of Y and X")
    add("--x", action="append", metavar="COL", help="another way to give those X")
    add("--family", choices=tuple(FAMILIES), help="of --regression")
    add(
        "--categorical",
        action="append",
        metavar="X[=LEVEL]",
        help="fit a predictor as levels, perhaps naming the reference",
    )
    add("--interaction", nargs="+", action="append", metavar="X", help="of these predictors")
    add("--exposure", metavar="COL", help="of a Poisson regression")
    add("--offset", metavar="COL", help="enters a regression with coefficient 1")
    add("--model", choices=tuple(_MODELS), help="a working model in the first phase's --aux")
    add(
        "--model-variance",
        metavar="COL",
        help="what the linear model's variance is proportional to",
    )
    table_flags.declare_statistics(add, asked)
    add("--by", action="append", metavar="COL", help="domains")
    add("--dropna", action="store_true", default=None, help="leave out rows with missing values")
    add(
        "--woodruff",
        action="store_true",
        default=None,
        help="quantiles from the method's SE of the CDF",
    )
    add("--form", choices=("survey", "saigo"), help="of Woodruff's interval")
    design_flags.declare(parser)
    output = parser.add_argument_group("output")
    add_format_flag(output)
    output.add_argument("--out", type=Path, metavar="FILE", help="write CSV, or JSON, to a file")
    output.add_argument(
        "--replicates-out", type=Path, metavar="FILE", help="write each replicate's estimates"
    )
    output.add_argument("--confidence-level", type=float, help="default 0.95")
    table_flags.declare_output(output.add_argument)
    add_run_flags(output)


def _model(flags: Flags) -> Model | None:
    if "model" not in flags:
        return None
    name, aux = flags.get("model"), flags.require("aux", "--model")
    return (
        fb.LinearModel(aux, variance=flags.get("model_variance"))
        if name == "linear"
        else _MODELS[name](aux)
    )


def _reference(text: str, x: list[str]) -> tuple[str, str | None]:
    """A predictor and its reference level. Either may itself hold an equals sign."""
    name = max((each for each in x if f"{text}=".startswith(f"{each}=")), key=len, default=text)
    return name, text[len(name) + 1 :] or None


def _statistic(flags: Flags, name: str, value: Any) -> Statistic:
    if name in table_flags.STATISTICS:
        return table_flags.statistic(flags, name, value)
    shared = flags.arguments("by", "dropna")
    if name in _OF_ONE:
        return _OF_ONE[name](value, model=_model(flags), **shared)
    if name in ("median", "quantile"):
        p = 0.5 if name == "median" else flags.require("p", "--quantile")
        return fb.Quantile(value, p, model=_model(flags), **flags.arguments("rule"), **shared)
    if name == "cdf":
        return fb.CDF(value, flags.require("at", "--cdf"), model=_model(flags), **shared)
    if name in _OF_INCOMES:
        kind, options, _ = _OF_INCOMES[name]
        return kind(value, **flags.arguments(*options), **shared)
    y, x = value[0], value[1:] or flags.require("x", spelling(name))
    if name == "regression":
        terms = [*x, *map(tuple, flags.get("interaction", ()))]
        references = dict(_reference(text, x) for text in flags.get("categorical", ()))
        fitting = flags.arguments("family", "exposure", "offset")
        return fb.Regression(y, terms, categorical=references, **fitting, **shared)
    return _OF_TWO[name](y, x[0] if len(x) == 1 else x, **shared)


def _format_of(path: Path) -> str:
    return "json" if path.suffix.lower() == ".json" else "csv"


def _check_destination(flag: str, path: Path, format_: str, request: DesignRequest) -> None:
    refuse_inputs(path, request.inputs)
    if format_ == "table" or path.suffix.lower() not in ("", f".{format_}", ".txt"):
        raise InputError(f"{flag} writes csv or json, to a file with that ending or .txt.")


def run(options: argparse.Namespace) -> None:
    from fastboot.cli import output

    flags = Flags(options)
    if "statistics" not in flags:
        raise InputError("Name a statistic, as in --mean COLUMN (see 'fastboot estimate --help').")
    statistics = [_statistic(flags, name, value) for name, value in flags.get("statistics")]
    request, name = DesignRequest(flags), flags.get("method", "")
    is_woodruff = flags.get("woodruff") or name.lower() == "woodruff"
    method = named_method(flags, name) if name and name.lower() != "woodruff" else None
    path, threads = flags.get("out"), flags.get("threads")
    format_ = flags.get("format", "table" if path is None else _format_of(path))
    level = flags.get("confidence_level", 0.95)
    interval, extra = flags.get("interval"), flags.get("extra", [])
    df, is_exp = "domain" if flags.get("domain_df") else "design", flags.get("exp")
    kept_to, independence = table_flags.Subpopulation(flags), flags.get("independence")
    if independence and [name for name, _ in flags.get("statistics")].count("table") != 1:
        raise InputError("--independence needs one --table.")
    if path is not None:
        _check_destination("--out", path, format_, request)
    if (replicates := flags.get("replicates_out")) is not None:
        _check_destination("--replicates-out", replicates, _format_of(replicates), request)
        if path is not None and path.resolve() == replicates.resolve():
            raise InputError("--out and --replicates-out need different files.")

    columns = [column for each in statistics for column in each._column_names]
    design = kept_to.of(request.build([*columns, *kept_to.columns]))
    asked = fb.Woodruff(method, **flags.arguments("form")) if is_woodruff else method
    if method is None:
        asked = chosen(asked, typical_batch(design), leaves(statistics))
        if "fpc" in flags and isinstance(asked._core, fb.RaoWuBootstrap | fb.TwoPhaseBootstrap):
            jackknife = fb.Jackknife(stages=asked._core.stages)  # which that flag asks for
            asked = jackknife if asked is asked._core else asked._changed(method=jackknife)
        asked = with_options(flags, asked)
    flags.refuse_unread()
    result = fb.estimate(design, statistics, asked, df=df, rng=request.seed, threads=threads)
    test = repr(result.independence(independence)).splitlines() if independence else []
    result = result.exp() if is_exp else result

    table = result.to_frame(level, method=interval, extra=extra)
    if replicates is not None:
        with atomically(replicates) as file:
            file.write(output.as_text(output.replicates(result), _format_of(replicates)).encode())
    if path is not None:
        with atomically(path) as file:
            file.write(output.as_text(table, format_).encode())
    elif format_ != "table":
        sys.stdout.write(output.as_text(table, format_))
    else:
        shown, marks = result._printed(table.to_dict(as_series=False), extra)
        output.show(type(table)(shown), note=_footer(design, result, level, interval))
        for line in [marks] * bool(marks) + test:
            print(line)
        return
    for line in test:  # standard output holds only the table
        say(line)


def _footer(design: Any, result: fb.Result, level: float, interval: str | None) -> str:
    facts = [repr(result.method), *result._facts(level, interval)]
    if isinstance(design, fb.ReplicateWeights):
        facts.insert(1, f"{result.n_replicates} replicates")
    elif (
        design.weights is None and not design.population_size and not samples_of(design).adjustments
    ):
        facts.append("unweighted" + " first phase" * isinstance(design, fb.TwoPhase))
    if "Bootstrap" in repr(result.method) or "hotdeck" in repr(design):
        facts.append(f"seed {result.seed}")
    return "; ".join(facts)


ESTIMATE = Command(
    "estimate",
    "Estimate statistics and their standard errors from a file.",
    EXAMPLE,
    declare,
    run,
    "fastboot estimate FILE [design] statistics [method] [output]",
)
