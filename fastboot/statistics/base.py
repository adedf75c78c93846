"""A `Statistic` is a request; prepared on a sample, it becomes an `Estimator` of replicates."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from fastboot import checks, limits
from fastboot.arrays import NO_INDEX, Flags, Floats, Ints, pick, rows_where
from fastboot.data.labels import Labels
from fastboot.engine.block import Block
from fastboot.engine.magnitude import are_ordinary, check_magnitude
from fastboot.engine.sample import Influence, Sample
from fastboot.engine.weights import Terms
from fastboot.errors import InputError, SampleError, UnsuitedError
from fastboot.frozen import Value, parts
from fastboot.kernels import _collapse
from fastboot.lazy import lazy
from fastboot.statistics.derivations import Derivable, Derivation
from fastboot.statistics.outputs import Output, spelt

DROPNA_REMEDY = "To leave such rows out, set dropna."


@dataclass(frozen=True, eq=False)
class Domains:
    """The G groups of rows in which a statistic is computed."""

    n_rows: int
    group: Ints | None = None  # (S, n), -1 outside them all; None is the whole sample
    by: tuple[str, ...] = ()
    levels: Sequence[Any] = (None,)
    is_subpopulation: bool = False

    @property
    def are_parts(self) -> bool:
        """Whether rows that have the data may lie outside a domain."""
        return bool(self.by) or self.is_subpopulation

    @property
    def count(self) -> int:
        return len(self.levels)

    @lazy
    def codes(self) -> Ints:
        return np.zeros((1, self.n_rows), np.int64) if self.group is None else self.group

    def terms(self, values: Sequence[Floats | None]) -> Terms:
        return Terms(values, self.group, self.count)

    def to_rows(self, per_domain: Floats) -> Floats:
        """Each row's value of its domain (S, G); arbitrary for rows outside them all."""
        return per_domain if self.count == 1 else pick(per_domain, self.codes)

    def rows_of(self, g: int) -> tuple[Ints | None, Ints]:
        """The rows of one domain, as `rows_where` gives them, or None for all."""
        return (
            (None, np.array([self.n_rows])) if self.group is None else rows_where(self.group == g)
        )

    def centred(self, values: Floats) -> tuple[Floats, Floats]:
        """Values less their domain's value nearest to zero, and those origins (S, G).

        A large mean then costs no precision, and a constant becomes exactly zero.
        """
        group = NO_INDEX if self.group is None else self.group
        origin = np.empty((max(len(values), len(group)), self.count))
        _collapse.nearest_to_zero(values, group, origin)
        return (values - self.to_rows(origin) if origin.any() else values), origin

    def keys(self) -> list[dict[str, Any]]:
        levels = self.levels if len(self.by) > 1 else [(level,) for level in self.levels]
        return [dict(zip(self.by, level, strict=False)) for level in levels]


class Summed(NamedTuple):
    """The columns whose plain means, or totals, an estimator gives."""

    columns: Sequence[Floats]
    is_mean: bool


class Estimator(ABC):
    """T named quantities in each of G domains, for any block of replicates."""

    needs_two_psus = True  # a ratio of totals cannot vary inside one PSU, but a total can
    min_rows: int | Ints = 1  # or (S, G); with fewer, the fit is exact and has no variance to show
    is_smooth = True
    is_local = True  # no row moves another domain's outputs, so no `Influence` is `shared`
    cautions: tuple[str, ...] = ()  # doubts that hold under any method
    summed: Summed | None = None  # gives it design effects
    terms: Sequence[str] = ()  # in a regression, the predictor behind each name
    n_coefficients: int | Ints = 1  # or (S, G): a level with no rows costs a fit none
    order: Ints | None = None  # in which its outputs are reported, if not name by name
    statistic: "Statistic"  # the request that it answers

    def __init__(self, names: Sequence[str], domains: Domains) -> None:
        limits.OUTPUTS.check(len(names) * domains.count)
        self.names, self.domains = list(names), domains
        self.origin: Floats = np.zeros((1, len(names), 1))  # (S, T, G)
        self.has_imputed = False

    @abstractmethod
    def __call__(self, block: Block) -> Floats:
        """Values less `origin`, (S, T, G, B); not finite where they are undefined."""

    def describe(self) -> list[Output]:
        keys = [(key, f" | {spelt(key)}" if key else "") for key in self.domains.keys()]  # noqa: SIM118
        model = tuple(self.names) if self.terms else ()
        return [
            Output(name + suffix, name, key, term=term, model=model)
            for name, term in zip_longest(self.names, self.terms)
            for key, suffix in keys
        ]

    def influence(self) -> Sequence[Influence]:
        raise self.no_linearisation()

    def no_linearisation(self) -> InputError:
        return UnsuitedError(
            f"{self.names[0]} has no linearisation here. Use a replication method or, for a "
            "quantile, Woodruff(Linearization())."
        )


class Statistic(Value, Derivable["Statistic"]):
    """Something to estimate.

    Every statistic takes `by`, one or several columns whose labels form domains, and `dropna`,
    which treats rows with a missing or infinite value as outside every domain.
    """

    by: tuple[str, ...]
    dropna: bool
    y: tuple[str, ...]
    _is_rank_based = False
    _is_proportion = False  # each output is a share of its domain's rows

    def __init__(self, by: Any, dropna: Any, **arguments: Any) -> None:
        self._set(
            by=checks.optional_names("by", by), dropna=checks.flag("dropna", dropna), **arguments
        )

    @abstractmethod
    def _prepare(self, sample: Sample) -> Sequence[Estimator]: ...

    @property
    def _column_names(self) -> list[str]:
        """The columns that it reads."""
        roles = [self.__dict__.get(role) for role in ("y", "x", "aux", "model", "by")]
        return [part for part in parts(roles) if isinstance(part, str)]

    @property
    def _label_names(self) -> list[tuple[str, ...]]:
        """The columns, or crossed ones, whose levels shape its outputs, text predictors aside."""
        return [self.by] if self.by else []

    @property
    def _least_names(self) -> int:
        """A lower bound on its outputs in each domain."""
        return len(self.y) * len(self.__dict__.get("at") or self.__dict__.get("p") or (1,))

    def _derived(self, derivation: Derivation) -> "Statistic":
        from fastboot.statistics.composite import Derived  # which is itself a statistic

        return Derived(self, derivation)

    def _target(self) -> "Statistic":
        """The same quantity, as a census would compute it."""
        return self._changed(model=None, expectation=None)

    def _read(
        self,
        sample: Sample,
        names: Sequence[str],
        *,
        linear: bool = False,
        known: Flags | None = None,
    ) -> tuple[list[Floats], Domains]:
        """Numeric columns and the domains. Only a `linear` statistic may read imputed columns."""
        if not linear:
            self._refuse_imputed(sample, names)
        imputed = sample.imputations
        columns = [
            (name, imputed[name].completed if name in imputed else sample.columns.numeric(name))
            for name in names
        ]
        return self._observe(sample, columns, known)

    def _refuse_imputed(self, sample: Sample, names: Sequence[str]) -> None:
        for name in set(names) & set(sample.imputations):
            raise InputError(
                f"Column {name!r} is imputed, and the variance due to imputing is known only for "
                f"means, totals and ratios with no working model, not for {self!r}."
            )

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
        n_rows = sample.columns.n_rows
        if not self.by:
            group = None if known is None else known - np.int64(1)
            return cleaned, Domains(
                n_rows, group, is_subpopulation=sample.layout.inside is not None
            )
        labels = sample.columns.labels(self.by, None if self.dropna else DROPNA_REMEDY, counted)
        if counted is not None and sample.layout.inside is not None:
            labels = _among(labels, counted)
        if not labels.levels:
            raise SampleError(f"No row has a label in {checks.listing(self.by)}.")
        group = labels.codes if known is None else np.where(known, labels.codes, -1)
        return cleaned, Domains(n_rows, group, self.by, labels.levels)


def check_outputs(statistics: Sequence[Statistic], sample: Sample) -> None:
    """Refuse, before any is prepared, statistics that are sure to have too many between them."""
    if len(statistics) > 1 and sample.layout.inside is None:
        count = 0
        for each in statistics:
            n_domains = len(sample.columns.table.labels(each.by).levels) if each.by else 1
            count += n_domains * each._least_names
        limits.OUTPUTS.check(count)


def _among(labels: Labels, rows: Flags) -> Labels:
    """With only the levels that those rows have."""
    present = np.unique(labels.codes[rows & (labels.codes >= 0)])
    recode = np.full(len(labels.levels) + 1, -1)
    recode[present] = np.arange(len(present))
    return Labels(recode.take(labels.codes), [labels.levels[code] for code in present])


def number_label(value: float) -> str:
    return f"{value:.12g}"
