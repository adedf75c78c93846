"""What a file cannot always say for itself. Flags, study files and `read_table` share these."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

from fastboot import checks
from fastboot.errors import InputError

NAMES = ("delimiter", "decimal", "encoding", "sheet", "missing", "value_labels", "as_is")
ENCODING_REMEDY = "Name its encoding, as in --encoding cp1252 or --encoding cp1251."
_DECIMALS = {"point": ".", "comma": ",", ".": ".", ",": ","}


@dataclass(frozen=True)
class FileOptions:
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    missing: Sequence[str] | None = None  # each is CODE or COLUMN=CODE
    value_labels: bool | Sequence[str] | None = None
    as_is: bool | None = None
    # A code that names no column spares these.
    design: Sequence[str] = ()
    weights: Sequence[str | re.Pattern[str]] = ()

    @staticmethod
    def of(settings: Mapping[str, Any], design: Sequence[str] = ()) -> "FileOptions":
        """From values as Python and TOML give them."""
        given = {key: value for key, value in settings.items() if value is not None}
        missing, labelled = given.pop("missing", None), given.pop("value_labels", False)
        as_is = checks.flag("as_is", given.pop("as_is", False))
        for key, value in given.items():
            if not isinstance(value, str) or "\0" in value:
                raise InputError(f"The option {key} takes only text, not {checks.brief(value)}.")
        if not isinstance(labelled, bool):
            labelled = checks.optional_names("value_labels", labelled)
        codes = None if missing is None else _codes(missing)
        given.update(missing=codes, value_labels=labelled or None, as_is=as_is)
        return FileOptions(**given, design=design)

    def allow(self, kind: str, *names: str) -> None:
        """Refuse the options that this kind of file has no use for."""
        for name in NAMES:
            if getattr(self, name) is not None and name not in ("missing", "as_is", *names):
                raise InputError(f"The option {name} does not apply to {kind}.")

    @property
    def decimal_mark(self) -> str | None:
        mark = self.decimal
        return None if mark is None else _DECIMALS[checks.choice("decimal", mark, _DECIMALS)]

    def is_weight(self, name: str) -> bool:
        return any(x == name if isinstance(x, str) else x.fullmatch(name) for x in self.weights)


def _codes(missing: Any) -> list[str] | None:
    if isinstance(missing, Mapping):
        pairs = [(name, code) for name, each in missing.items() for code in _codes(each) or ()]
        return [f"{name}={code}" for name, code in pairs] or None
    codes = checks.several(missing)
    kinds = "codes, or codes for each column as in {'answer': [8, 9]}"
    checks.expect(all(isinstance(code, str | Real) for code in codes), "missing", kinds, missing)
    return [str(code) for code in codes]
