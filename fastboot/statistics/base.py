"""A `Statistic` is a request. Prepared on a sample, it becomes an `Estimator` of replicates."""

from abc import abstractmethod
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, field
from typing import Annotated, Any, Literal

import numpy as np

from fastboot import checks
from fastboot.arrays import Flags, Floats, only
from fastboot.data.columns import Columns, are_ordinary, check_magnitude
from fastboot.data.labels import rearranged
from fastboot.engine import Sample
from fastboot.errors import InputError, SampleError
from fastboot.estimators.base import DROPNA_REMEDY, Domains, Estimator
from fastboot.frozen import Value
from fastboot.rules.table import Fact
from fastboot.statistics.derivations import Derivable, Derivation


def _dropna(argument: str, value: Any) -> bool | str:
    if isinstance(value, str):
        return checks.choice(argument, value, ["listwise"])
    return checks.flag(argument, value)


class Statistic(Value, Derivable["Statistic"]):
    """Something to estimate.

    Every statistic takes `by`, one or several columns whose labels form domains, and `dropna`,
    which treats a row with a missing or infinite value as outside the domain of the outputs that
    read it. With "listwise", it is outside that of every output.
    """

    y: Sequence[str] = field(init=False)  # the columns that it is about
    _: KW_ONLY
    by: checks.Groups = None
    dropna: Annotated[Any, _dropna] = False

    _name = ""  # its key, where statistics are given as a dict
    _is_joint = False  # every output reads all of y
    _is_proportion = False  # each output is a share of its domain's rows

    @abstractmethod
    def _prepare(self, sample: Sample) -> Sequence[Estimator]: ...

    @property
    def _facts(self) -> Collection[Fact]:
        """What it declares to the table of rules."""
        return {Fact.NOT_IN_TOTALS}

    @property
    def _outcomes(self) -> Sequence[str]:
        """The columns that a plan's nonrespondents lose."""
        return self.y

    def _least_outputs(self, columns: Columns) -> int:
        """A lower bound, where every domain of the table is reported."""
        n_domains = len(columns.table.labels(self.by).levels) if self.by else 1
        points = self.__dict__.get("at") or self.__dict__.get("p") or (1,)
        return n_domains * len(self.y) * len(points)

    def _apart(self) -> Sequence["Statistic"]:
        """One for each column of y, if a gap in one must not drop the row from the others."""
        if self.dropna is not True or len(self.y) < 2 or self._is_joint:
            return [self]
        return [self._changed(y=(name,)) for name in self.y]

    def _derived(self, derivation: Derivation) -> "Statistic":
        return Derived(self, derivation)

    def _target(self) -> "Statistic":
        """The same quantity, as a census would compute it."""
        return self._changed(model=None, expectation=None)

    def _read(
        self, sample: Sample, names: Sequence[str], linear: bool = False, known: Flags | None = None
    ) -> tuple[list[Floats], Domains]:
        """Numeric columns and the domains. Only a `linear` statistic may read imputed columns."""
        if not linear:
            self._refuse_imputed(sample, names)
        columns = [(name, sample.columns.numeric(name)) for name in names]
        for k, name in enumerate(map(sample.columns.table.actual, names) if sample.layers else ()):
            if name in sample.imputations:
                columns[k] = name, sample.imputations[name].expanded
        return self._observe(sample, columns, known)

    def _refuse_imputed(self, sample: Sample, names: Sequence[str]) -> None:
        for name in set(map(sample.columns.table.actual, names)) & set(sample.imputations):
            if sample.imputations[name].rao_shao:
                raise InputError(
                    f"Column {name!r} is imputed, and the variance due to imputing is known only "
                    "for means, totals and ratios with no working model, and for shares and "
                    f"quantiles after a hot deck, not for {self!r}."
                )

    def _hot_deck(self, sample: Sample, name: str) -> Any:
        """The column's `Imputation`, if it keeps the distribution and is to be allowed for."""
        found = sample.imputations.get(sample.columns.table.actual(name)) if sample.layers else None
        return found if found and found.rao_shao and found.donor_seeds is not None else None

    def _observe(
        self, sample: Sample, columns: Sequence[tuple[str, Floats]], known: Flags | None = None
    ) -> tuple[list[Floats], Domains]:
        """Apply `dropna` and `by`. Rows that do not count lie in no domain; gaps become zeros."""
        cleaned, counted = [], sample.counted
        if counted is not None:
            known = counted if known is None else known & counted
        for name, values in columns:
            if sample.layout.has_weight is not None:
                values = np.where(sample.layout.has_weight, values, 0.0)
            if are_ordinary(values):
                cleaned.append(values)
                continue
            finite = np.isfinite(values)
            used = finite if counted is None else finite & counted
            check_magnitude(name, np.where(used, abs(values), 0.0).max(axis=1))
            if not finite.all() and name not in sample.imputations:
                if not self.dropna:
                    is_fine = finite if counted is None else finite | ~counted
                    sample.columns.require(is_fine, name, "is missing or infinite", DROPNA_REMEDY)
                known = finite if known is None else known & finite
                values = np.where(finite, values, 0.0)
            cleaned.append(values)
        if not self.by:
            return cleaned, Domains.where(sample, known)
        labels = sample.columns.labels(self.by, None if self.dropna else DROPNA_REMEDY, counted)
        if sample.layout.inside is not None or sample.columns.has_own_domains:
            present = labels.among(sample.has_weight if counted is None else counted)
            labels = rearranged(labels.codes, labels.levels, present)
        if not labels.levels:
            raise SampleError(f"No row has a label in {checks.listing(self.by)}.")
        group = labels.codes if known is None else only(known, labels.codes)
        return cleaned, Domains(sample, group, self.by, labels.levels)


def number_label(value: float) -> str:
    return f"{value:.12g}"


class Composite(Statistic):
    """Made from another statistic's estimates, so that it never sees a sample."""

    statistic: Statistic
    by: Sequence[str] = field(init=False)
    dropna: Any = field(init=False)

    def _settle(self) -> None:
        self._set(y=self.statistic.y, by=self.statistic.by, dropna=self.statistic.dropna)

    def _prepare(self, sample: Sample) -> Sequence[Estimator]:
        raise InputError(f"{self!r} serves only `estimate` and `simulate`.")

    def _target(self) -> Statistic:
        return self._changed(statistic=self.statistic._target())


class Derived(Composite):
    derivation: Derivation

    def __repr__(self) -> str:
        return f"{self.statistic!r}.{self.derivation!r}"


def leaves(statistics: Iterable[Statistic]) -> list[Statistic]:
    """The statistics that a method will be asked for."""
    return [
        leaves([each.statistic])[0] if isinstance(each, Composite) else each for each in statistics
    ]


class Plausible(Composite):
    """A statistic of plausible values or multiple imputations, pooled by Rubin's rules.

    It is estimated on the j-th column of every name, with the same replicates. The estimate is the
    mean of the m estimates, and the variance U + (1 + 1/m) B, where U is their mean variance and B
    the variance between them. Degrees of freedom are those of `pool`. Contrasts and transforms are
    taken within each j, and then pooled.

    Parameters
    ----------
    statistic
        Any statistic, with a stand-in name wherever it reads plausible values.
    columns
        ``{name: columns}``, with the same number of columns, two or more, for each name.
    variance_from
        "all", or "first" to take U from the first value alone.

    Examples
    --------
    >>> design = fb.Survey({"pv1": [480, 520, 560, 440], "pv2": [500, 510, 590, 440]})
    >>> result = fb.estimate(design, fb.Plausible(fb.Mean("math"), {"math": ["pv1", "pv2"]}))
    >>> print(result.labels, result.estimate, result.se.round(2))
    ['mean(math)'] [505.] [29.72]
    """

    columns: Mapping[str, Sequence[str]]
    _: KW_ONLY
    variance_from: Literal["all", "first"] = "all"

    def _settle(self) -> None:
        statistic, columns = self.statistic, self.columns
        checks.instance("statistic", statistic, Statistic, "Mean('y')")
        if is_pooled(statistic):
            raise InputError("Plausible cannot be nested. Give all the names to one of them.")
        is_mapping = isinstance(columns, Mapping) and columns
        checks.expect(is_mapping, "columns", "like {'math': ['pv1', 'pv2']}", columns)
        named = {name: list(checks.names("columns", each)) for name, each in columns.items()}
        counts = {len(each) for each in named.values()}
        if len(counts) > 1 or min(counts) < 2:
            raise InputError("Every name needs the same number of plausible values, two or more.")
        for name in named:
            if name not in statistic._column_names:
                raise InputError(f"{statistic!r} does not read {name!r}.")
        self._set(columns=named, by=statistic.by, dropna=statistic.dropna)
        self._set(y=tuple(self._actual(statistic.y)))

    def _actual(self, names: Iterable[str]) -> list[str]:
        return [column for name in names for column in self.columns.get(name, [name])]

    @property
    def _column_names(self) -> list[str]:
        return self._actual(self.statistic._column_names)

    @property
    def _label_names(self) -> list[Sequence[str]]:
        return [
            tuple(draw.get(name, name) for name in names)
            for draw in self._draws
            for names in self.statistic._label_names
        ]

    @property
    def _draws(self) -> list[dict[str, str]]:
        """For each j, the column that stands for each name."""
        draws = zip(*self.columns.values(), strict=True)
        return [dict(zip(self.columns, draw, strict=True)) for draw in draws]


def is_pooled(statistic: Statistic) -> bool:
    while isinstance(statistic, Derived):
        statistic = statistic.statistic
    return isinstance(statistic, Plausible)
