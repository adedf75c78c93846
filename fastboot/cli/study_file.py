"""Study files: the arguments of `simulate` in TOML. docs/simulation.md gives the format."""

import inspect
from pathlib import Path
from typing import Any

import fastboot as fb
from fastboot import checks
from fastboot.cli.settings import parse
from fastboot.errors import InputError, refusing
from fastboot.files import options
from fastboot.files.decoding import decode
from fastboot.files.headers import Wanted
from fastboot.files.read import read_table
from fastboot.frozen import Value, texts
from fastboot.papers.populations import EXAMPLES
from fastboot.simulation.plans.base import Plan
from fastboot.statistics.base import Statistic

FORMAT_VERSION = 1
_NUMBERS = ("runs", "truth_runs", "confidence_level", "df")
_OBJECTS = ("plan", "statistics", "methods", "ancillary", "truth")
_DERIVATIONS = ("standardize", "contrast", "exp")  # of a statistic, in the order written

_KEYS = ("population", "seed", *_NUMBERS, *_OBJECTS)
_VALUES = {name: x for name, x in vars(fb).items() if isinstance(x, type) and issubclass(x, Value)}
_OF_CODE = [name for name, kind in _VALUES.items() if "function" in kind.__dataclass_fields__]
_TYPES = {name: kind for name, kind in _VALUES.items() if name not in _OF_CODE}


class StudyFile:
    """`conditions` are those of `simulate_grid`; a file without any has the one named None."""

    def __init__(self, path: Path, overrides: dict[str, Any] | None = None) -> None:
        self.inputs, self._tables = [path], dict[str, Any]()
        with refusing((OSError, InputError), f"Cannot read {path}"):
            text = decode(path.read_bytes(), None)
        with refusing((ValueError, InputError), f"{path} is not valid TOML"):
            content = parse(text)
        if checks.integer("format_version", content.pop("format_version", 1), 1) > FORMAT_VERSION:
            raise InputError(f"{path} has a format that needs a newer fastboot.")
        changes = _table("conditions", content.pop("conditions", {})) or {None: {}}
        self.conditions = {}
        for name, changed in changes.items():
            columns = _table(f"conditions.{name}", changed).pop("columns", None)
            arguments = self._arguments(_merged(content, changed) | (overrides or {}), path.parent)
            self.conditions[name] = arguments | ({} if columns is None else {"columns": columns})

    def _arguments(self, settings: dict[str, Any], folder: Path) -> dict[str, Any]:
        _check_keys("The study", settings, _KEYS)
        for key in ("population", "plan", "statistics", "runs"):
            if key not in settings:
                raise InputError(f"The study has no {key!r}.")
        arguments = {key: settings[key] for key in _NUMBERS if key in settings}
        for key in filter(settings.__contains__, _OBJECTS):
            takes_names = key in ("methods", "statistics")
            arguments[key] = _named(key, settings[key]) if takes_names else _build(settings[key])
        if "seed" in settings:
            arguments["rng"] = settings["seed"]
        population = _table("population", settings["population"])
        return arguments | {"population": self._population(population, arguments, folder)}

    def _population(self, settings: dict[str, Any], arguments: dict[str, Any], folder: Path) -> Any:
        if "example" in settings:
            _check_keys("population", settings, ("example", "seed"))
            make = EXAMPLES[checks.choice("example", settings["example"], EXAMPLES)]
            return make(checks.integer("seed", settings.get("seed", 1), 0))
        _check_keys("population", settings, ("file", "example", *options.NAMES))
        given = dict(settings)
        name = given.pop("file", None)
        if not isinstance(name, str) or "\0" in name:
            raise InputError(
                'population needs file = "..." or example = "...", and takes only text there.'
            )
        plan = arguments["plan"]
        design = list(plan._marked(checks.COLUMNS, nested=False)) if isinstance(plan, Plan) else []
        reading = options.FileOptions.of(given, texts(design))
        self.inputs.append(folder / name)
        # Some strings are options, not columns; one that is neither is reported where it is used.
        request = self.inputs[-1], Wanted(optional=sorted(set(texts(arguments)))), reading
        if repr(request) not in self._tables:  # conditions often share a population
            self._tables[repr(request)] = read_table(*request)
        return self._tables[repr(request)]


def _table(name: str, value: Any) -> dict[Any, Any]:
    if not isinstance(value, dict):
        raise InputError(f"{name} must be a table, as in [{name}].")
    return value


def _check_keys(what: str, settings: dict[str, Any], known: Any) -> None:
    for key in settings.keys() - set(known):
        raise InputError(f"{what} has no setting {key!r}. Its settings are {', '.join(known)}.")


def _merged(shared: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """A condition replaces whole settings, but a plan with no type amends the shared one."""
    plan = changes.get("plan")
    if isinstance(plan, dict) and "type" not in plan and isinstance(shared.get("plan"), dict):
        changes = changes | {"plan": shared["plan"] | plan}
    return shared | changes


def _named(key: str, settings: Any) -> Any:
    """Methods, or statistics: those stay a list unless one has a name."""
    pairs = []
    for each in checks.several(settings):
        arguments = dict(_table(key, each))
        pairs.append((arguments.pop("name", None), _build(arguments)))
    if key == "statistics" and not any(name for name, _ in pairs):
        return [made for _, made in pairs]
    names = [str(name or made) for name, made in pairs]
    for name in (name for name in names if names.count(name) > 1):
        raise InputError(f"The {key[:-1]} {name!r} is listed twice.")
    return {name: made for name, (_, made) in zip(names, pairs, strict=True)}


def _build(value: Any) -> Any:
    """A table with a `type` becomes that object, with its other keys as arguments."""
    if isinstance(value, list):
        return [_build(item) for item in value]
    if not isinstance(value, dict):
        return value
    if not isinstance(value.get("type"), str):
        return {key: _build(item) for key, item in value.items()}
    if value["type"] in _OF_CODE:
        kind_named = f"{value['type']} needs a function"
        raise InputError(f"{kind_named}, but a study file runs no code. Call simulate from Python.")
    kind = _TYPES[checks.choice("type", value["type"], _TYPES)]
    arguments = {key: _build(item) for key, item in value.items() if key != "type"}
    steps = [key for key in arguments if key in _DERIVATIONS and issubclass(kind, Statistic)]
    derivations = {key: arguments.pop(key) for key in steps}
    signature = inspect.signature(kind)
    _check_keys(kind.__name__, arguments, signature.parameters)
    with refusing(TypeError, kind.__name__):
        signature.bind(**arguments)
    made = kind(**arguments)
    for key, setting in derivations.items():
        made = _derived(made, key, setting)
    return made


def _derived(statistic: Any, key: str, setting: Any) -> Statistic:
    if key == "contrast":
        return statistic.contrast(setting)
    if key == "exp":
        return statistic.exp() if checks.flag(key, setting) else statistic
    if not isinstance(setting, dict) or setting.keys() != {"over", "shares"}:
        raise InputError('standardize must be like {over = "age", shares = [30, 50, 20]}.')
    return statistic.standardize(**setting)
