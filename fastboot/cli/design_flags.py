"""From flags to a design, with its adjustments, and to a method."""

import argparse
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import Any, cast, get_args

import numpy as np

import fastboot as fb
from fastboot.checks import Stages, brief
from fastboot.cli.command import SWITCH, Flags, spelling
from fastboot.cli.settings import parse
from fastboot.designs.design import Design
from fastboot.designs.presets import PRESETS
from fastboot.designs.stages import LONELY_POLICIES, SAMPLINGS
from fastboot.designs.survey import TELLTALE_REPLICATES
from fastboot.driver import weights_file as weights
from fastboot.errors import InputError, refusing
from fastboot.files.decoding import decode
from fastboot.files.headers import EVERY_COLUMN, Wanted
from fastboot.files.options import NAMES as READING
from fastboot.files.options import FileOptions
from fastboot.files.read import read_table
from fastboot.frozen import parts, texts
from fastboot.methods.base import Method
from fastboot.rules.choice import DEFAULT_REPLICATES
from fastboot.rules.table import COLUMNS
from fastboot.seeds import resolve_seed

METHODS: dict[str, Any] = {  # those that need no function, as "rao-wu-bootstrap" and the like
    re.sub("(?<=[a-z])(?=[A-Z])", "-", name).lower(): kind
    for names in COLUMNS.values()
    for name in names
    if (kind := getattr(fb, name, None)) and "function" not in kind.__dataclass_fields__
}
_SAMPLING = ("weights", "strata", "psu", "population_size", "probability", "each")
_SECOND_PHASE = ("phase2", "phase2_strata", "phase2_probability")
_SUPPLIED = ("replicates", "zones", "halves")  # any of these declares replicate weights


class InOrder(argparse.Action):
    """Collects (flag, value) pairs, because the order of adjustments and of statistics matters."""

    def __call__(self, parser: Any, namespace: Any, values: Any, flag: str | None = None) -> None:
        name = self.option_strings[0].removeprefix("--").replace("-", "_")
        setattr(namespace, self.dest, [*(getattr(namespace, self.dest) or []), (name, values)])


def declare(parser: argparse.ArgumentParser) -> None:
    column: dict[str, Any] = {"metavar": "COL"}
    listed: dict[str, Any] = {"action": "append"}
    columns = column | listed
    kinds = "CSV, TSV, Parquet, Excel, Stata, SPSS or SAS"
    parser.add_argument("file", metavar="FILE", help=f"{kinds}; - for standard input")

    add = parser.add_argument_group("design (repeat a flag for a list)").add_argument
    add("--weights", **column, help="design weights")
    add("--strata", **columns, help="stratum labels")
    add("--psu", **columns, help="cluster labels, one for each stage")
    add("--population-size", metavar="N|COL", **listed, help="for the correction, 1 - n/N")
    add("--probability", **columns, help="each stage's own; - skips a stage, here or above")
    add("--sampling", choices=SAMPLINGS, **listed, help="how each stage was drawn")
    add("--order", **column, help="by which the frame of a systematic sample was sorted")
    add("--joint", metavar="FILE", help="joint probabilities: a matrix in a CSV with no header")
    add("--lonely-psu", choices=LONELY_POLICIES, help="what to do with a stratum of one PSU")
    add("--each", **column, help="splits the file into independent samples")
    add("--phase2", **column, help="marks the rows of the second phase")
    add("--phase2-strata", **columns, help="the cells in which the second phase was drawn")
    add("--phase2-probability", **column, help="of entering it, where that is unequal")
    add("--phase2-sampling", choices=("poisson", "pps"), help="how it was then drawn")
    add("--replicates", metavar="PATTERN|COL", **listed, help="supplied replicate weights")
    add("--preset", choices=PRESETS, metavar="NAME", help=", ".join(PRESETS))
    add("--scale", type=float, help="their overall scale")
    add("--rscales", type=float, **listed, help="their coefficients")
    add("--df", type=float, help="their degrees of freedom")
    add("--factors", **SWITCH, help="the replicates multiply the weights")
    add("--blank-as-zero", **SWITCH, help="a missing weight means 0")
    add("--draws", type=int, metavar="C", help="averaged in each column of a mean bootstrap")
    add("--multiplicities", metavar="PATTERN|COL", **listed, help="one for each replicate")
    add("--trust", **SWITCH, help="use the weights as declared, although they seem not to fit")
    add("--zones", **column, help="jackknife zones, from which replicates are built")
    add("--halves", **column, help="each row's half of its zone, 0 or 1")

    title = "adjustments, in the order given (TOTALS is JSON, or a JSON or TOML file)"
    add = parser.add_argument_group(title).add_argument
    step: dict[str, Any] = {"action": InOrder, "dest": "adjustments"}
    add("--adjust-nonresponse", **column, **step, help="reweight the respondents, whom it marks")
    add("--response-classes", **columns, help="in which to reweight them")
    add("--response-x", **columns, help="predictors of a logistic propensity to respond")
    add("--poststratify", metavar="TOTALS", **step, help='as in \'{"sex": {"f": 510, "m": 490}}\'')
    add("--rake", metavar="TOTALS", **step, help="several such margins")
    add("--calibrate", metavar="TOTALS", **step, help="margins and totals of numeric columns")
    add("--distance", choices=("linear", "raking", "logit"), help="of a calibration")
    add("--bounds", type=float, nargs="+", action="extend", metavar="B", help="on its factors")
    add("--categorical", **listed, metavar="X[=REFERENCE]", help="take a predictor as levels")
    add("--count", type=float, help="the population size, for --calibrate")
    add("--rescale", **SWITCH, help="scale rounded margins to --count, or to the first")
    add("--totals-cov", metavar="FILE", help="the covariance matrix of estimated totals, as CSV")
    add("--equal-within", **columns, help="households, whose members --calibrate gives one weight")
    add("--trim", type=float, metavar="UPPER", **step, help="cap the weights, and keep their sum")
    add("--calibrate-to-phase1", **column, **step, help="calibrate to the first phase's totals")
    add("--impute", **column, **step, help="fill the gaps of a column")
    add("--how", choices=("mean", "ratio", "regression", "hotdeck"), help="of --impute")
    add("--classes", **columns, help="imputation classes")
    add("--aux", **columns, help="auxiliaries, of --model, or --how ratio or regression")

    title = "method (by default, the first that is sound for the design)"
    add = parser.add_argument_group(title).add_argument
    add("--method", metavar="NAME", help=", ".join([*METHODS, "woodruff"]))
    usual = f"{DEFAULT_REPLICATES} of a bootstrap, 80 of successive-difference"
    add("--n-replicates", type=int, metavar="K", help=f"default: {usual}")
    add("--center", choices=("estimate", "mean"), help="of the replicates")
    add("--fpc", choices=("auto", "none", "naive"), help="of the jackknife, or Rao and Wu's")
    add("--stages", choices=get_args(Stages), help="that the jackknife or a bootstrap resamples")
    add("--groups", type=int, metavar="G", help="of a delete-a-group jackknife")
    add("--paired", **SWITCH, help="a jackknife with one replicate for each pair of PSUs")
    add("--circular", **SWITCH, help="successive differences join the last PSU to the first")
    add("--repair", **SWITCH, help="use the nearest joint probabilities with no negative variance")
    add("--fay", type=float, help="Fay's coefficient, of brr or of supplied weights")
    add("--kind", help="of linearization")
    add("--conditional", **SWITCH, help="hold cell sizes fixed in the mean-adjusted bootstrap")
    add("--widen", action=argparse.BooleanOptionalAction, help="studentised limits, to t's")
    add("--shift-x", **SWITCH, help="the mean adjustment as printed")

    add = parser.add_argument_group("reading the file (rarely needed)").add_argument
    add("--delimiter", metavar="CHAR", help="or 'tab'")
    add("--decimal", metavar="point|comma", help="settles numbers like 1,234")
    add("--encoding", metavar="NAME", help="such as cp1250")
    add("--sheet", metavar="NAME", help="of a workbook")
    codes = "a column's missing code or range; with no COL, it replaces NA and the like"
    add("--missing", metavar="[COL=]CODE", **listed, help=codes)
    add("--value-labels", **SWITCH, help="show the value labels of a Stata or SPSS file")
    add("--as-is", **SWITCH, help="take values and labels as they stand, however doubtful")


class DesignRequest:
    """Reads every design flag at once, so that mistakes are found before the file is opened."""

    def __init__(self, flags: Flags) -> None:
        self.path = flags.get("file")
        self.seed = resolve_seed(flags.get("seed")) if "seed" in flags else None
        self.inputs = [self.path, f"{self.path}.json"]
        self.reading = flags.arguments(*READING)
        self.kind: type[Design] | None = None  # if the file comes with its own design
        is_declared = any(name in flags for name in (*_SAMPLING, "phase2", *_SUPPLIED))
        if not is_declared and weights.is_described(Path(self.path)):
            self.arguments = flags.arguments("center", "df")
        else:
            self.kind = fb.TwoPhase if "phase2" in flags else fb.Survey
            if given := [name for name in _SUPPLIED if name in flags]:
                flags.require("weights", spelling(given[0]))
                self.kind = fb.ReplicateWeights
            self.arguments = flags.taken_by(self.kind)
        if "joint" in self.arguments:
            self.arguments["joint"] = self._matrix(self.arguments["joint"])
        for key in {"population_size", "probability"} & self.arguments.keys():
            self.arguments[key] = [None if each == "-" else each for each in self.arguments[key]]
        sizes = self.arguments.get("population_size", [])
        if len(sizes) == 1 and re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e\+?\d+)?|inf", str(sizes[0])):
            self.arguments["population_size"] = float(sizes[0])
        self.steps: list[tuple[str, Any, dict[str, Any]]] = []
        for name, run in groupby(flags.get("adjustments", []), lambda step: step[0]):
            values = [value for _, value in run]
            for value in [values] if name == "calibrate_to_phase1" else values:
                self.steps.append((name, *self._step(name, value, flags)))

    def _step(self, name: str, value: Any, flags: Flags) -> tuple[Any, dict[str, Any]]:
        """The first argument and the options of the design's method of this name."""
        named = dict(flags.get("adjustments"))
        if name == "trim":
            return value, {}
        if name == "adjust_nonresponse":
            return value, {key: flags.get(f"response_{key}") for key in ("classes", "x")}
        if name == "impute":
            options = flags.arguments("how", "classes")
            if options.get("how") == "hotdeck":  # one seed repeats the donors and the replicates
                self.seed = resolve_seed(self.seed)
                options["rng"] = self.seed + len(self.steps)
            if options.get("how") in ("ratio", "regression"):
                options["aux"] = flags.require("aux", f"--how {options['how']}")
            return value, options
        if name == "calibrate_to_phase1":
            flags.require("phase2", spelling(name))
            is_alone = "rake" not in named and "calibrate" not in named
            options = flags.arguments("distance", "bounds") if is_alone else {}
            return value, options | {"categorical": [x for x in value if x in levelled(flags)]}
        options = {} if name == "poststratify" else flags.arguments("rescale", "bounds")
        if name == "rake" and "calibrate" in named:
            options.pop("bounds", None)  # they are that step's
        if name == "calibrate":
            options |= flags.arguments("distance", "count", "equal_within")
            if "totals_cov" in flags:
                options["cov"] = self._matrix(flags.get("totals_cov"), "--totals-cov")
        return self._totals(name, value), options

    def _matrix(self, path: str, flag: str = "--joint") -> np.ndarray:
        self.inputs.append(path)
        problem = f"{flag} {path} must be a UTF-8 file of numbers between commas, with no header"
        with refusing((OSError, ValueError), problem):
            return np.loadtxt(path, delimiter=",", ndmin=2, encoding="utf-8-sig", quotechar='"')

    def _totals(self, name: str, text: str) -> dict[str, Any]:
        problem = f"{spelling(name)} takes JSON, or a JSON or TOML file, not {brief(text)}"
        with refusing((OSError, ValueError, InputError), problem):
            if not text.lstrip().startswith("{"):
                self.inputs.append(text)
                text = decode(Path(text).read_bytes(), None)
            return parse(text, may_be_json=True)

    def _design_columns(self) -> list[str]:
        keys = (*_SAMPLING, "order", *_SECOND_PHASE, "zones", "halves")
        return texts([self.arguments.get(key) for key in keys])

    def _file_options(self, of_weights: Sequence[Any]) -> FileOptions:
        """With the names and patterns of the columns that hold weights."""
        held = [each for each in parts(of_weights) if isinstance(each, str | re.Pattern)]
        return FileOptions(**self.reading, design=self._design_columns(), weights=held)

    def build(self, other_columns: Sequence[str] | None) -> Design:
        """Read the design's columns and the others (None for all), and declare the design."""
        names, arguments, pattern = self._design_columns(), dict(self.arguments), weights.SIGNS
        for _, value, given in self.steps:
            named = map(given.get, ("aux", "equal_within", "classes", "x"))
            names += texts([list(value) if isinstance(value, dict) else value, *named])
        names += other_columns or ()
        if self.kind is None:
            columns = None if other_columns is None else names
            options = self._file_options([weights.WEIGHT, weights.REPLICATES])
            design: Design = weights.read(Path(self.path), columns, options, **arguments)
        else:
            also = list(PRESETS[arguments["preset"]].columns) if "preset" in arguments else []
            for key in ("replicates", "multiplicities"):
                if len(arguments.get(key, ())) == 1:
                    text = arguments[key][0]
                    arguments[key] = _pattern(text, key)
                    also.append(text)
                else:
                    names += arguments.get(key, ())
            pattern = _pattern("|".join(also)) if also else pattern
            if self.kind is fb.Survey and "weights" in arguments:  # to notice unused replicates
                signs = [f"{re.escape(arguments['weights'])}{k}" for k in TELLTALE_REPLICATES]
                pattern = _pattern("|".join([pattern.pattern, *signs]))
            matched = EVERY_COLUMN if other_columns is None else pattern
            # The whole series is read, to tell if the pattern misses some of it.
            wanted = Wanted(names, (), matched, whole_series=bool(also))
            held = [arguments.get(key) for key in ("weights", "replicates", "multiplicities")]
            table = read_table(self.path, wanted, self._file_options([*held, pattern]))
            if arguments in ({}, {"weights": weights.WEIGHT}):
                weights.refuse_undescribed(table)
            design = self.kind(table, **arguments)
        for name, value, settings in self.steps:
            design = getattr(design, name)(value, **settings)
        return design


def _pattern(text: str, flag: str = "replicates") -> re.Pattern[str]:
    with refusing(re.error, f"--{flag} is not a regular expression"):
        return re.compile(text, re.IGNORECASE)


def _letters(name: str) -> str:
    return re.sub("[^a-z]", "", name.lower()).removesuffix("bootstrap")


def named_method(flags: Flags, name: str) -> Method:
    """The method of this name, which may be spelt as its class is, with the flags that it takes."""
    for known, kind in METHODS.items():
        if _letters(name) in (_letters(known), _letters(known).removesuffix("jackknife") or known):
            defaults = {"n_replicates": DEFAULT_REPLICATES} if known.endswith("bootstrap") else {}
            return cast(Method, kind(**defaults | flags.taken_by(kind, "interval")))
    listed = ", ".join(METHODS)
    raise InputError(f"There is no method {name!r}. The methods are {listed} and woodruff.")


def with_options(flags: Flags, default: Any) -> Any:
    """A default method, changed by the flags that it takes."""
    if isinstance(default, fb.Woodruff):
        method, replicates = (with_options(flags, m) for m in (default.method, default.replicates))
        return default._changed(method=method, replicates=replicates)
    if type(default) not in METHODS.values():
        return default
    return replace(default, **flags.taken_by(type(default), "interval"))  # that is the output's


def levelled(flags: Flags) -> list[str]:
    """The columns of --calibrate-to-phase1 that --categorical names."""
    x = [value for name, value in flags.get("adjustments", ()) if name == "calibrate_to_phase1"]
    named = [f"{text}=" for text in flags.get("categorical", (), is_used=False)]
    found = [name for name in x if any(text.startswith(f"{name}=") for text in named)]
    flags.get("categorical", is_used=bool(found))
    return found
