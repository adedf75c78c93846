"""The one place where bytes become text."""

from bs4 import UnicodeDammit

from fastboot.errors import InputError


def decode(content: bytes, encoding: str | None, remedy: str = "Save it as UTF-8.") -> str:
    """Text in the encoding named, or else in a form of Unicode or in Windows-1252."""
    if encoding is None:
        found = UnicodeDammit(content, user_encodings=["utf-8", "windows-1252"])
        # A replaced character could merge two labels.
        if found.contains_replacement_characters and found.unicode_markup:
            raise InputError(f"The file's text is neither Unicode nor Windows-1252. {remedy}")
        return found.unicode_markup or ""
    try:
        return content.decode(encoding).lstrip("\ufeff")
    except LookupError:
        raise InputError(f"There is no text encoding {encoding!r}.") from None
    except ValueError:
        raise InputError(f"The file's text is not in {encoding}. {remedy}") from None
