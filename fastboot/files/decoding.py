"""The one place where bytes become text."""

import math

import charset_normalizer

from fastboot.errors import InputError

# Offered every encoding, the detector takes Windows-1252 for its neighbours. Its own ranking takes
# valid UTF-8 for Windows-1252 when a small table has labels like "≥65", so this order is used.
_DETECTED = ["utf_32", "utf_16", "ascii", "utf_8", "cp1252", "utf_16_le", "utf_16_be"]
MOST_CHAOS = 0.4  # by the detector's measure; almost any bytes are valid Windows-1252


def _is_plausible(match: charset_normalizer.CharsetMatch) -> bool:
    if match.encoding == "cp1252" and match.chaos > MOST_CHAOS:
        return False
    text = str(match)
    is_unmarked = match.encoding in ("utf_16_le", "utf_16_be")
    return 10 * text.count("\0") <= len(text) and (not is_unmarked or "\n" in text or "\r" in text)


def decode(content: bytes, encoding: str | None, remedy: str = "Save it as UTF-8.") -> str:
    """Text in the encoding named, or else in a form of Unicode or in Windows-1252."""
    if encoding is None:
        matches = charset_normalizer.from_bytes(content, cp_isolation=_DETECTED, threshold=math.inf)
        ranked = sorted(matches, key=lambda match: _DETECTED.index(match.encoding))
        for match in filter(_is_plausible, ranked):
            return str(match).lstrip("\ufeff")
        raise InputError(f"The file's text is not clearly Unicode or Windows-1252. {remedy}")
    try:
        return content.decode(encoding).lstrip("\ufeff")
    except LookupError:
        raise InputError(f"There is no text encoding {encoding!r}.") from None
    except ValueError:
        raise InputError(f"The file's text is not in {encoding}. {remedy}") from None
