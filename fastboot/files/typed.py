"""Parquet, Stata, SPSS and SAS files, whose columns have types."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import IO, Any

import numpy as np
import polars as pl

from fastboot import checks
from fastboot.arrays import Floats
from fastboot.data import frames, labels
from fastboot.data.labels import Labels
from fastboot.data.table import LABEL, PREDICTOR, no_such_column
from fastboot.errors import InputError, refusing, warn
from fastboot.files.cells import CellTable, Notation
from fastboot.files.decoding import decode
from fastboot.files.headers import Wanted
from fastboot.files.options import ENCODING_REMEDY, FileOptions
from fastboot.files.table import FileTable, is_text
from fastboot.on_demand import Library

Labelled = Mapping[str, Mapping[Any, str]]  # each column's value labels
PARQUET_PASSES = 12
_NO_SLOPE = (
    "has value labels, so it may be no slope. For a term at each level, name it in value_labels "
    "(--value-labels) or in categorical."
)
_NO_ANSWER = "If that is no answer, name it in missing (--missing COLUMN=CODE)."
_STRL = "If a long string (strL) is not UTF-8, leave that column out or recast it to str2045."


class TypedTable(FileTable):
    """A column that is `shown` has its value labels as levels, and still reads as its codes."""

    def __init__(
        self,
        columns: dict[str, pl.Series],
        decimal: str | None,
        labelled: Labelled,
        shown: Collection[str] | bool,
    ) -> None:
        super().__init__(columns)
        self.value_labels, self.decimal, self._shown = labelled, decimal, shown

    def _is_shown(self, name: str) -> bool:
        """True stands for every column in which a labelled code occurs."""
        if self._shown is not True:
            return name in (self._shown or ())
        given = self.value_labels.get(name)
        return given is not None and any(code in given for code in self._codes(name).levels)

    def describe_row(self, row: int) -> str:
        return f"row {row + 1}"

    def _as_cells(self, name: str) -> CellTable:
        cells = {name: self._data[name].cast(pl.String)}
        return CellTable(cells, np.arange(self.n_rows) + 1, Notation(self.decimal), "row")

    def as_numeric(self, name: str) -> Floats:
        if is_text(self._column(name)):
            return self._as_cells(name).numeric(name)
        return super().as_numeric(name)

    def _sure_numbers(self, name: str) -> Floats:
        if is_text(column := self._column(name)):
            return self._as_cells(name)._sure_numbers(name)
        return self.as_numeric(name) if column.dtype.is_numeric() else np.full(self.n_rows, np.nan)

    def holds(self, name: str, codes: Sequence[str]) -> pl.Series:
        """A number always means the stored code, even where it is another code's label."""
        given = self.value_labels.get(name, {})
        known = {label.strip() for label in given.values()}
        words = known.intersection(codes) - {x for x in codes if re.fullmatch(r"-?[\d.]*", x)}
        labelled = [str(code) for code, label in given.items() if label.strip() in words]
        return super().holds(name, [*(code for code in codes if code not in words), *labelled])

    def doubt(self, use: str, name: str) -> str | None:
        given = {k: text for k, text in self.value_labels.get(name, {}).items() if k != str(k)}
        if use == LABEL or not given or not self._column(name).dtype.is_numeric():
            return super().doubt(use, name)
        present = self._codes(name).levels
        plain = [code for code in present if code not in given]
        if use == PREDICTOR:
            is_coded = len(present) > max(2, 2 * len(plain)) and not self._is_shown(name)
            return f"Column {name!r} {_NO_SLOPE}" if is_coded else None
        # A code for no answer is negative, or lies beyond a gap that the answers do not have.
        line = np.array(sorted({*present, *given}))
        step = np.diff(plain).max(initial=1) if plain else np.median(np.diff(line, prepend=line[0]))
        beyond = line[1:][(np.diff(line) > max(step, 1)) & (line[1:] > max(plain or line[:1]))]
        odd = [k for k in present if k in given and not 0 <= k < min(beyond, default=np.inf)]
        held = checks.listing([f"{code} ({given[code]!r})" for code in odd])
        return f"Column {name!r} holds {held}. {_NO_ANSWER}" if odd else None

    def holds_words(self, name: str) -> bool:
        return self._is_shown(name) or super().holds_words(name)

    def _codes(self, name: str) -> Labels:
        raw = self.raw(name)
        return raw if isinstance(raw, Labels) else labels.from_numbers(raw)

    def _names_of_codes(self, name: str) -> dict[Any, str]:
        """In the codes' order. A code with no label stands for itself, and no two codes merge."""
        given = self.value_labels[name]
        names = {code: given.get(code) or str(code) for code in self._codes(name).levels}
        uses = Counter(names.values())
        return names | {code: f"{text} ({code})" for code, text in names.items() if uses[text] > 1}

    def declared_order(self, name: str) -> list[Any] | None:
        if self._is_shown(name):
            return list(self._names_of_codes(name).values())
        return super().declared_order(name)

    def _labels(self, name: str) -> Labels:
        if not self._is_shown(name):
            return super()._labels(name)
        return Labels(self._codes(name).codes, list(self._names_of_codes(name).values()))

    def column(self, name: str) -> np.ndarray:
        return self.labels((name,)).spelt() if self._is_shown(name) else super().column(name)

    def series(self, name: str) -> pl.Series:
        if self._is_shown(name):
            order = pl.Enum(self._names_of_codes(name).values())
            return pl.Series(self.column(name).tolist(), dtype=order)
        column = self._column(name)
        if column.dtype == pl.String and (found := self._as_cells(name).numbers(name)) is not None:
            return found
        return column


def parquet(file: IO[bytes], wanted: Wanted, options: FileOptions) -> TypedTable:
    options.allow("Parquet", "decimal")
    errors = pl.exceptions.PolarsError, pl.exceptions.PanicException
    with refusing(errors, "The Parquet file cannot be read"):
        header = list(pl.read_parquet_schema(file))
        positions = wanted.positions(header)
        frame, used = dict[str, pl.Series](), sorted(set(positions.values()))
        # A few at a time, as joining a column's pieces copies it.
        for some in np.array_split(used, min(len(used), PARQUET_PASSES)):
            file.seek(0)
            frame |= pl.read_parquet(file, columns=some.tolist()).rechunk().to_dict()
        frame |= _in_declared_order(file, frame)
    columns = {name: frame[header[k]] for name, k in positions.items()}
    return TypedTable(columns, options.decimal_mark, {}, ())


def _in_declared_order(file: IO[bytes], frame: dict[str, pl.Series]) -> Iterator[Any]:
    """Polars forgets the order of a dictionary. One that it wrote itself never had any."""
    for name in [name for name, column in frame.items() if column.dtype == pl.Categorical]:
        stored = Library("pyarrow.parquet", "formats").ParquetFile(file).read([name])
        is_unordered = any(key.startswith(b"_PL_") for key in stored.field(0).metadata or ())
        if not is_unordered and (order := frames.categories(stored[0])):
            yield name, frame[name].alias("").cast(pl.String).cast(pl.Enum(order))


def statistical(file: IO[bytes], kind: str, wanted: Wanted, options: FileOptions) -> TypedTable:
    options.allow("a Stata, SPSS or SAS file", "encoding", "decimal", "value_labels")
    pyreadstat = Library("pyreadstat", "formats")
    if kind == "xport":
        _check_transport(file.read())
    # These files do not say their encoding. As Latin-1 their bytes arrive whole, for `decode`.
    is_bytes = kind != "por" and bool(
        options.encoding or kind in ("old dta", "xport") or b"<release>117" in file.read(64)
    )
    settings = {"output_format": "dict"} | ({"encoding": "ISO-8859-1"} if is_bytes else {})

    def read(**more: Any) -> Any:
        file.seek(0)
        source = name if isinstance(name := getattr(file, "name", None), str) else file
        try:
            return getattr(pyreadstat, f"read_{kind.split()[-1]}")(source, **settings, **more)
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, ValueError) as error:
            is_of_text = isinstance(error, UnicodeError) or "encoding" in str(error)
            remedies = [ENCODING_REMEDY] * (not is_bytes) + [_STRL] * (kind == "dta")
            said = [f"The file cannot be read: {error}.", *remedies * is_of_text]
            raise InputError(" ".join(said)) from None

    about = read(metadataonly=True)[1]
    stored = about.column_names
    header = _decoded(stored, stored, options) if is_bytes else {}
    positions = wanted.positions([header.get(name, name) for name in stored])
    sources = {name: stored[k] for name, k in positions.items()}
    used = list(set(sources.values()))
    try:
        values = read(usecols=used)[0]
    except OverflowError:
        warn("A date lies outside the calendar, so dates are given as the numbers stored.")
        values = read(usecols=used, disable_datetime_conversion=True)[0]
    types = about.readstat_variable_types
    columns = {name: _series(values[own], types.get(own)) for name, own in sources.items()}
    for name in [name for name in columns if columns[name].dtype == pl.Time and "dta" not in kind]:
        stored_times = read(usecols=[sources[name]], disable_datetime_conversion=True)[0]
        seconds = _series(stored_times[sources[name]], None)
        if not seconds.is_between(0, 86400, "left").all():  # a length of time, which would wrap
            columns[name] = (seconds * 1e6).cast(pl.Int64).cast(pl.Duration("us"))
    labelled = about.variable_value_labels
    value_labels = {name: labelled[own] for name, own in sources.items() if own in labelled}
    shown = _shown(options, list(columns), value_labels)
    if is_bytes:
        text = {name: column for name, column in columns.items() if column.dtype == pl.String}
        words = [word for column in text.values() for word in column.drop_nulls().unique().sort()]
        words += [word for name in shown for word in value_labels[name].values()]
        if spelling := _decoded(words, stored, options):
            columns |= {name: column.replace(spelling) for name, column in text.items()}
            for name in shown:
                pairs = value_labels[name].items()
                value_labels[name] = {spelling.get(k, k): spelling.get(x, x) for k, x in pairs}
    columns = {name: _without_blanks(column) for name, column in columns.items()}
    shows_all = options.value_labels is True
    return TypedTable(columns, options.decimal_mark, value_labels, shows_all or shown)


def _check_transport(content: bytes) -> None:
    """The format has no count of rows, and a second data set would be read as rows of the first."""
    if len(content) % 80:
        raise InputError("The SAS transport file is cut short: its length is no multiple of 80.")
    if content.count(b"HEADER RECORD*******MEMB") > 1:
        raise InputError("The SAS transport file has several members. Save one by itself.")


def _series(values: Sequence[Any], stored_as: str | None) -> pl.Series:
    column = pl.Series(values, strict=False, nan_to_null=True)
    if column.dtype == pl.Null:
        return column.cast(pl.Float64)
    return column.cast(pl.Float32) if stored_as == "float" and column.dtype.is_float() else column


def _without_blanks(column: pl.Series) -> pl.Series:
    """These formats store missing text as an empty string."""
    return column.str.strip_chars().replace("", None) if column.dtype == pl.String else column


def _decoded(words: list[str], names: list[str], options: FileOptions) -> dict[str, str]:
    """The true spelling of words read as Latin-1, judged together with the columns' names."""
    if all(map(str.isascii, words)):
        return {}
    # A long string (strL) arrives decoded.
    text = [word for word in dict.fromkeys([*words, *names]) if max(word, default="") <= "\xff"]
    content = "\n".join(word.replace("\n", "\r") for word in text).encode("latin-1")
    found = decode(content, options.encoding, ENCODING_REMEDY).split("\n")
    if len(found) != len(text):
        raise InputError(f"The file's text is in an unknown encoding. {ENCODING_REMEDY}")
    return {word: true.replace("\r", "\n") for word, true in zip(text, found, strict=True)}


def _shown(options: FileOptions, names: list[str], value_labels: Labelled) -> Sequence[str]:
    if not isinstance(options.value_labels, Sequence):
        return list(value_labels) if options.value_labels else []
    for name in options.value_labels:
        if name not in names:
            raise no_such_column(name, names)
        if name not in value_labels:
            raise InputError(f"Column {name!r} has no value labels.")
    return options.value_labels
