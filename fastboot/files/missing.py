"""Codes that mean a missing value, in one column or in all."""

from collections.abc import Sequence

from fastboot import checks
from fastboot.data.table import no_such_column
from fastboot.errors import InputError, warn
from fastboot.files.cells import MISSING
from fastboot.files.headers import folded
from fastboot.files.options import FileOptions
from fastboot.files.table import FileTable, ranges_among


def columns_named(options: FileOptions) -> list[str]:
    return [name for code in options.missing or () if (name := _split(code)[0])]


def _split(text: str) -> tuple[str, str]:
    name, _, code = text.rpartition("=")
    return name.strip(), code.strip()


def usual_marks(options: FileOptions) -> Sequence[str]:
    """NA and the like, unless codes for all columns take their place."""
    for_all = [code for code in options.missing or () if not _split(code)[0]]
    if options.missing is None or (options.missing and not for_all):
        return MISSING
    return [code for code in for_all if code in MISSING]


def apply(table: FileTable, options: FileOptions) -> None:
    """Blank the codes that the options give, and say what a code for all columns did."""
    for_all = []
    for text in options.missing or ():
        name, code = _split(text)
        alike = [each for each in table.names if name and folded(each) == folded(name)]
        if columns := [name] if name in table.names else alike:
            for each in columns:
                _check_single(table, [each], code)
                table.blank(each, table.holds(each, [code]))
        elif name and not any(table.holds(each, [text]).any() for each in table.names):
            raise no_such_column(name, table.names)
        else:
            _check_single(table, table.names, text)
            for_all.append(text)
    if for_all:
        _apply_to_all(table, for_all, options)


def _check_single(table: FileTable, names: Sequence[str], code: str) -> None:
    """A list or a misspelt label that is taken for one code would match nothing."""
    if code in MISSING or ranges_among([code]) or any(table.holds(x, [code]).any() for x in names):
        return
    given = getattr(table, "value_labels", {})
    known = {label.strip() for name in names for label in given.get(name, {}).values()}
    if code not in known and (known or any(map(str.isdigit, code))):
        raise InputError(
            f"No cell holds {code!r}. Give --missing once for each code: a number, a range such "
            "as 7-9, or an exact label."
        )


def _is_spared(name: str, code: str, options: FileOptions) -> bool:
    """9 is a good weight and a good stratum, but -9 or ? is no weight."""
    if options.is_weight(name):
        return any(most >= 0 for _, most in ranges_among([code]))
    return name in options.design and code not in MISSING


def _apply_to_all(table: FileTable, codes: list[str], options: FileOptions) -> None:
    unusual = [code for code in codes if code not in MISSING]
    lost, spared = [], []
    for name in table.names:
        kept = [code for code in codes if _is_spared(name, code, options)]
        if kept and table.holds(name, kept).any():
            spared.append(repr(name))
        if count := table.holds(name, [code for code in unusual if code not in kept]).sum():
            lost.append(f"{count:,} in {name!r}")
        table.blank(name, table.holds(name, [code for code in codes if code not in kept]))
    if not (lost or spared):
        return
    said = f"The missing code {' or '.join(unusual)}"
    remedy = f"--missing COLUMN={unusual[0]}"
    if lost:
        warn(f"{said} blanked {', '.join(lost)}. For one column alone, give {remedy}.")
    if spared:
        said += f" was kept as a value in the design's {checks.listing(spared)}"
        warn(f"{said}. If it means missing there, give {remedy}.")
