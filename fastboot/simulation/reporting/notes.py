"""One note for each finding of a study, whatever figures its sentence holds in each run."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from fastboot.arrays import Ints

Note = tuple[int, str, Ints]  # the method's position, the text, and its count in each run
_FIGURE = re.compile(r"\b(\d+(?:,\d{3})*(?:\.\d+)?)\b")


def merged(notes: Iterable[Note]) -> Iterator[Note]:
    alike: dict[Any, list[Any]] = defaultdict(list)
    for method, text, counts in notes:
        if counts.any():
            parts = _FIGURE.split(text)
            alike[method, *parts[::2]].append((parts, counts))
    for (method, *_), found in alike.items():
        sentences, each = zip(*found, strict=True)
        yield method, "".join(map(_spanned, zip(*sentences, strict=True))), np.sum(each, axis=0)


def _spanned(forms: Sequence[str]) -> str:
    """One part of a sentence, in which only a figure can have several forms."""
    if len(forms := list(set(forms))) > 1:
        forms.sort(key=lambda figure: float(figure.replace(",", "")))
    return f"{forms[0]} to {forms[-1]}" if len(forms) > 3 else " or ".join(forms)
