"""A `Statistic` is a request. Prepared on a sample, it becomes an `Estimator` of replicates."""

from abc import abstractmethod
from collections.abc import Collection, Iterable, Sequence
from dataclasses import KW_ONLY, field

import numpy as np

from fastboot import checks, limits
from fastboot.arrays import Flags, Floats
from fastboot.checks import Groups
from fastboot.data.columns import are_ordinary, check_magnitude
from fastboot.data.labels import Labels
from fastboot.engine.sample import Sample
from fastboot.errors import InputError, SampleError
from fastboot.estimators.base import Domains, Estimator
from fastboot.frozen import Value
from fastboot.rules.table import Fact
from fastboot.statistics.derivations import Derivable, Derivation

DROPNA_REMEDY = "To leave such rows out, set dropna."


class Statistic(Value, Derivable["Statistic"]):
    """Something to estimate.

    Every statistic takes `by`, one or several columns whose labels form domains, and `dropna`,
    which treats rows with a missing or infinite value as outside every domain.
    """

    y: Sequence[str] = field(init=False)  # the columns that it is about
    _: KW_ONLY
    by: Groups = None
    dropna: bool = False

    _is_proportion = False  # each output is a share of its domain's rows

    @abstractmethod
    def _prepare(self, sample: Sample) -> Sequence[Estimator]: ...

    @property
    def _facts(self) -> Collection[Fact]:
        """What it declares to the table of rules."""
        return {Fact.NOT_IN_TOTALS}

    @property
    def _least_names(self) -> int:
        """A lower bound on its outputs in each domain."""
        return len(self.y) * len(self.__dict__.get("at") or self.__dict__.get("p") or (1,))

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
        if not self.by:
            return cleaned, Domains.where(sample, known)
        labels = sample.columns.labels(self.by, None if self.dropna else DROPNA_REMEDY, counted)
        if counted is not None and sample.layout.inside is not None:
            labels = _among(labels, counted)
        if not labels.levels:
            raise SampleError(f"No row has a label in {checks.listing(self.by)}.")
        group = labels.codes if known is None else np.where(known, labels.codes, -1)
        return cleaned, Domains(sample, group, self.by, labels.levels)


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


class Composite(Statistic):
    """Made from another statistic's estimates, so that it never sees a sample."""

    statistic: Statistic
    by: Sequence[str] = field(init=False)
    dropna: bool = field(init=False)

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
