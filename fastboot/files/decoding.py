"""The one place where bytes become text."""

import charset_normalizer

from fastboot.errors import InputError

# The library's own ranking takes a small UTF-8 table with a label like "≥65" for Windows-1252.
_PREFERRED = ["utf_32", "utf_16", "ascii", "utf_8"]
_OTHERS = ["cp1252", "utf_16_le", "utf_16_be"]
MOST_CHAOS = 0.6  # the library's measure; its default, made for prose, rejects tables of symbols


def decode(content: bytes, encoding: str | None, remedy: str = "Save it as UTF-8.") -> str:
    """Text in the encoding named, or else in a form of Unicode or in Windows-1252."""
    if encoding is None:
        matches = charset_normalizer.from_bytes(
            content,
            threshold=MOST_CHAOS,
            cp_isolation=_PREFERRED + _OTHERS,
            preemptive_behaviour=False,
        )
        if not matches:
            raise InputError(f"The file's text is not clearly Unicode or Windows-1252. {remedy}")
        encoding = min(matches, key=lambda match: match.encoding not in _PREFERRED).encoding
    try:
        return content.decode(encoding).lstrip("\ufeff")
    except LookupError:
        raise InputError(f"There is no text encoding {encoding!r}.") from None
    except ValueError:
        raise InputError(f"The file's text is not in {encoding}. {remedy}") from None
