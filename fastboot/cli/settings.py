"""Settings in TOML or JSON: study files, and totals."""

import json
import re
import tomllib
import unicodedata
from collections import Counter
from itertools import accumulate
from typing import Any

from fastboot import limits

_TEXT = re.compile(r'"""(?s:.*?)"""|"(?:[^"\\\n]|\\.)*"|' + r"'{3}(?s:.*?)'{3}|'[^'\n]*'|#.*")


def parse(text: str, may_be_json: bool = False) -> dict[str, Any]:
    """Raises `ValueError`. The parsers recurse, so the depth is checked first."""
    bare = _TEXT.sub("_", text)
    depths = accumulate(1 if mark in "[{" else -1 for mark in re.findall(r"[][{}]", bare))
    dotted = (key.count(".") for key in re.findall(r"[\w \t.-]+", bare))
    limits.NESTING.check(max(0, 0, *depths, *dotted))
    try:
        if may_be_json and text.lstrip().startswith("{"):
            return dict(json.loads(text, object_pairs_hook=_without_repeats))
        return tomllib.loads(text)
    except (json.JSONDecodeError, tomllib.TOMLDecodeError) as error:
        if (place := re.search(r"line (\d+),? column (\d+)", str(error))) is None:
            raise
        line, at = text.split("\n")[int(place[1]) - 1].rstrip("\r"), int(place[2]) - 1
        named = unicodedata.name(line[at], "").lower() if line[at:] else "the line's end"
        shown = line[max(at - 60, 0) : at + 20]
        raise ValueError(f"{error}, at {line[at : at + 1]!r} ({named}) in {shown!r}") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    key, count = next(iter(Counter(key for key, _ in pairs).most_common(1)), ("", 0))
    if count > 1:
        raise ValueError(f"{key!r} is given twice")
    return dict(pairs)
