"""Parquet, Stata, SPSS and SAS files, whose columns have types."""

import importlib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import IO, Any

import numpy as np
import polars as pl

from fastboot.arrays import Floats
from fastboot.data import frames, labels
from fastboot.data.labels import Labels
from fastboot.data.table import Table, no_such_column
from fastboot.errors import InputError
from fastboot.files.cells import CellTable, Notation, numbers_among
from fastboot.files.decoding import decode
from fastboot.files.headers import Wanted
from fastboot.files.options import ENCODING_REMEDY, FileOptions

ValueLabels = Mapping[Any, str]


class TypedTable(Table):
    """A column in `shown` has its value labels as levels, and still reads as its codes."""

    def __init__(
        self,
        columns: dict[str, pl.Series],
        value_labels: Mapping[str, ValueLabels] | None = None,
        shown: Iterable[str] = (),
        decimal: str | None = None,
    ) -> None:
        super().__init__(columns)
        self.value_labels, self.decimal = value_labels or {}, decimal
        self.shown = set(shown) & set(self.value_labels)

    def describe_row(self, row: int) -> str:
        return f"row {row + 1}"

    def _as_cells(self, name: str) -> CellTable:
        cells = pl.DataFrame({name: self._data[name].cast(pl.String)})
        return CellTable(cells, np.arange(self.n_rows) + 1, Notation(self.decimal), "row")

    def _is_text_type(self, name: str) -> bool:
        self._check_name(name)
        return self._data[name].dtype in (pl.String, pl.Categorical, pl.Enum)

    def _as_numeric(self, name: str) -> Floats:
        if self._is_text_type(name):
            return self._as_cells(name).numeric(name)
        return super()._as_numeric(name)

    def holds(self, name: str, codes: Sequence[str]) -> pl.Series:
        column = self._data[name]
        codes = [*codes, *(code for text in codes for code in self.codes_labelled(name, text))]
        if self._is_text_type(name):
            is_code = column.cast(pl.String).is_in(list(codes)).fill_null(False)
            return is_code | self._as_cells(name).holds(name, codes)
        if not column.dtype.is_numeric():
            return pl.repeat(False, self.n_rows, eager=True)
        return pl.Series(np.isin(self.numeric(name), self.as_stored(name, numbers_among(codes))))

    def codes_labelled(self, name: str, text: str) -> list[str]:
        """A number always means the stored code, even where it is another code's label."""
        given = {} if numbers_among([text]) else self.value_labels.get(name, {})
        return [str(code) for code, label in given.items() if text and label.strip() == text]

    def blank(self, name: str, where: pl.Series) -> None:
        if where.any():
            column = self._data[name]
            self._data[name] = column.zip_with(~where, column.clear(len(column)))
            self._encoded.clear()

    def has_value_labels(self, name: str) -> bool:
        return name in self.value_labels

    def holds_words(self, name: str) -> bool:
        return name in self.shown or super().holds_words(name)

    def _codes(self, name: str) -> Labels:
        raw = self.raw(name)
        return raw if isinstance(raw, Labels) else labels.from_numbers(raw)

    def _names_of_codes(self, name: str) -> dict[Any, str]:
        """In the codes' order. A code with no label stands for itself, and no two codes merge."""
        given = self.value_labels[name]
        names = {code: given.get(code) or str(code) for code in self._codes(name).levels}
        uses = Counter(names.values())
        return {
            code: f"{text} ({code})" if uses[text] > 1 else text for code, text in names.items()
        }

    def declared_order(self, name: str) -> list[Any] | None:
        if name in self.shown:
            return list(self._names_of_codes(name).values())
        return super().declared_order(name)

    def _labels(self, name: str) -> Labels:
        if name not in self.shown:
            return super()._labels(name)
        return Labels(self._codes(name).codes, list(self._names_of_codes(name).values()))

    def column(self, name: str) -> np.ndarray:
        return self.labels((name,)).spelt() if name in self.shown else super().column(name)

    def series(self, name: str) -> pl.Series:
        if name in self.shown:
            order = pl.Enum(self._names_of_codes(name).values())
            return pl.Series(name, self.column(name).tolist(), order)
        column: pl.Series = self._data[name].alias(name)
        if column.dtype == pl.String and (found := self._as_cells(name).numbers(name)) is not None:
            return found
        return column


def optional(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError("This kind of file needs fastboot's 'formats' extra.") from None


def parquet(file: IO[bytes], wanted: Wanted, options: FileOptions) -> TypedTable:
    options.allow("Parquet", "decimal")
    try:
        header = list(pl.read_parquet_schema(file))
        positions = wanted.positions(header)
        file.seek(0)
        frame = pl.read_parquet(file, columns=sorted(set(positions.values())))
        if pl.Categorical in frame.dtypes:
            frame = frame.with_columns(_in_declared_order(file, frame))
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        raise InputError(f"The Parquet file cannot be read: {error}") from None
    columns = {name: frame.get_column(header[k]) for name, k in positions.items()}
    return TypedTable(columns, decimal=options.decimal_mark)


def _in_declared_order(file: IO[bytes], frame: pl.DataFrame) -> Iterator[pl.Series]:
    """Polars forgets the order of a dictionary. One that it wrote itself never had any."""
    names = [column.name for column in frame if column.dtype == pl.Categorical]
    stored = optional("pyarrow.parquet").ParquetFile(file).read(names)
    for name in names:
        is_unordered = any(key.startswith(b"_PL_") for key in stored.field(name).metadata or ())
        if not is_unordered and (order := frames.categories(stored[name])):
            yield frame[name].cast(pl.String).cast(pl.Enum(order))


def statistical(file: IO[bytes], kind: str, wanted: Wanted, options: FileOptions) -> TypedTable:
    options.allow("a Stata, SPSS or SAS file", "encoding", "decimal", "value_labels")
    pyreadstat = optional("pyreadstat")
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
            is_text = isinstance(error, UnicodeError) or "encoding" in str(error)
            remedy = ENCODING_REMEDY if is_text else ""
            raise InputError(f"The file cannot be read: {error}. {remedy}".strip()) from None

    about = read(metadataonly=True)[1]
    stored = about.column_names
    header = _decoded(stored, stored, options) if is_bytes else {}
    positions = wanted.positions([header.get(name, name) for name in stored])
    sources = {name: stored[k] for name, k in positions.items()}
    values = read(usecols=list(set(sources.values())))[0]
    columns = {
        name: _series(values[source], about.readstat_variable_types.get(source))
        for name, source in sources.items()
    }
    value_labels = {
        name: about.variable_value_labels[source]
        for name, source in sources.items()
        if source in about.variable_value_labels
    }
    shown = _shown(options, list(columns), value_labels)
    if is_bytes:
        text = {name: column for name, column in columns.items() if column.dtype == pl.String}
        words = [word for column in text.values() for word in column.drop_nulls().unique().sort()]
        words += [word for name in shown for word in value_labels[name].values()]
        if spelling := _decoded(words, stored, options):
            columns |= {name: column.replace(spelling) for name, column in text.items()}
            for name in shown:
                value_labels[name] = {
                    spelling.get(code, code): spelling.get(word, word)
                    for code, word in value_labels[name].items()
                }
    columns = {name: _without_blanks(column) for name, column in columns.items()}
    return TypedTable(columns, value_labels, shown, options.decimal_mark)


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
    text = list(dict.fromkeys([*words, *names]))
    content = "\n".join(word.replace("\n", "\r") for word in text).encode("latin-1")
    found = decode(content, options.encoding, ENCODING_REMEDY).split("\n")
    if len(found) != len(text):
        raise InputError(f"The file's text is in an unknown encoding. {ENCODING_REMEDY}")
    return {word: true.replace("\r", "\n") for word, true in zip(text, found, strict=True)}


def _shown(
    options: FileOptions, names: list[str], value_labels: Mapping[str, ValueLabels]
) -> Sequence[str]:
    if not isinstance(options.value_labels, Sequence):
        return list(value_labels) if options.value_labels else []
    for name in options.value_labels:
        if name not in names:
            raise no_such_column(name, names)
        if name not in value_labels:
            raise InputError(f"Column {name!r} has no value labels.")
    return options.value_labels
