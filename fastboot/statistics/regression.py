"""Models as the user asks for them: their arguments, and the terms that those give on a sample."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import KW_ONLY, field
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np

from fastboot import checks, limits
from fastboot.arrays import Flags, Floats
from fastboot.checks import Groups, Name, Names
from fastboot.data.predictors import Factor, Term, is_categorical
from fastboot.engine import Sample
from fastboot.errors import InputError
from fastboot.estimators.base import DROPNA_REMEDY, Domains, Estimator
from fastboot.estimators.regression.coefficients import FAMILIES, Coefficients
from fastboot.estimators.regression.hazards import Hazards, Survival
from fastboot.estimators.regression.model_matrix import ModelMatrix
from fastboot.rules.table import Fact
from fastboot.statistics.base import Statistic

RECODE = "Recode it as 1 for the event and 0 otherwise."


class _OfTerms(Statistic):
    """A model in predictors x, of which some may be `categorical`."""

    if TYPE_CHECKING:  # each model declares them, in the order of its own arguments
        x: Sequence[Any] = field(init=False)
        categorical: Any = field(init=False)

    def _settle(self) -> None:
        terms = _checked_terms(self.x)
        self._set(x=terms, categorical=_checked_references(self.categorical, terms))

    def _matrix(
        self, sample: Sample, others: Sequence[str], known: Flags | None = None
    ) -> tuple[ModelMatrix, dict[str, Floats]]:
        """With the values of the numeric columns, among which are the `others`."""
        columns, references = sample.columns, self.categorical or {}
        names = list(dict.fromkeys([*others, *self._predictors]))
        self._refuse_imputed(sample, names)
        labels = {
            name: columns.labels((name,), None)
            for name in self._predictors
            if name in references or is_categorical(columns, name)
        }
        numeric = [name for name in names if name not in labels or name in others]
        codes = [(name, found.codes) for name, found in labels.items() if found.codes.min() < 0]
        gaps = [(name, np.where(each < 0, np.nan, 0.0)) for name, each in codes]
        read = [(name, columns.numeric(name)) for name in numeric]
        cleaned, domains = self._observe(sample, read + gaps, known)
        values = dict(zip(numeric, cleaned, strict=False))

        used, counted = self._rows_with_levels(domains) if labels else (None, None)
        members: dict[str, Factor | Floats] = values | {
            name: Factor.of(name, found, references.get(name), used, counted)
            for name, found in labels.items()
        }
        terms = [Term({name: members[name] for name in checks.several(each)}) for each in self.x]
        terms = [term for term in terms if term.width]
        self._check_size(terms, domains)
        return ModelMatrix(terms, domains), values

    @property
    def _predictors(self) -> list[str]:
        return [name for name in self.x if isinstance(name, str)]

    @property
    def _label_names(self) -> list[Sequence[str]]:
        return [*super()._label_names, *((name,) for name in self.categorical or ())]

    def _rows_with_levels(self, domains: Domains) -> tuple[Flags | None, Flags | None]:
        """The rows whose levels are outputs, and those whose levels may be the default reference.

        The outputs of drawn samples must agree, so there every level of the population counts.
        """
        if (sample := domains.sample).columns.is_drawn:
            return None, None
        used = np.logical_and.reduce([np.isfinite(sample.columns.numeric(y)) for y in self.y])
        if sample.layout.inside is not None:
            used = used & sample.counted
        return used, (domains.codes >= 0) & (sample.base != 0)

    def _check_size(self, terms: Sequence[Term], domains: Domains) -> None:
        if not terms:
            raise InputError(f"{checks.listing(self._predictors)} has a single label: drop it.")
        width = sum(term.width for term in terms)
        limits.MODEL_COLUMNS.check(width)
        limits.OUTPUTS.check(len(self.y) * (width + 1) * domains.count)
        limits.CROSS_PRODUCTS.check((width + 1) ** 2 * domains.count)


class Regression(_OfTerms):
    """The coefficients of y on an intercept and x, the intercept first.

    They solve ``sum(w * x * (y - mu)) = 0``, where mu is the inverse link of ``x'b + offset``, and
    are refitted in every replicate. No dispersion or small-sample factor enters their variance.

    Parameters
    ----------
    y : str or list of str
        The response. Several give one fit each.
    x : str or list
        The predictors. Text and categorical columns get a dummy for each level but the reference.
        A tuple of names in the list is their interaction; list its members too.
    family : {"linear", "logistic", "poisson"}
        "logistic" needs y from 0 to 1. "poisson" needs y >= 0, not whole numbers, so a 0/1 y gives
        the logarithms of prevalence ratios.
    categorical : dict or list of str, optional
        Columns of x to fit as levels even if they hold numbers, each with its reference level.
        None, or a plain list, takes the first level, as declared or else as sorted.
    exposure : str, optional
        A positive column whose logarithm joins the offset of a Poisson fit.
    offset : str, optional
        A column that enters the linear predictor with coefficient 1.
    by, dropna
        As for `Mean`. Each domain has its own fit.

    Notes
    -----
    A level with no rows in a domain or sample has a NaN coefficient, and the others are fitted
    without it. Collinear predictors are an error that names them.

    Examples
    --------
    >>> data = {"visits": [1, 3, 6, 10], "years": [1, 1, 2, 2], "plan": [1, 1, 2, 2]}
    >>> rates = fb.Regression(
    ...     "visits", "plan", family="poisson", categorical={"plan": 2}, exposure="years"
    ... )
    >>> result = fb.estimate(fb.Survey(data), rates)
    >>> result.labels, result.estimate.round(3).tolist()
    (['poisson(visits: intercept)', 'poisson(visits: plan=1)'], [1.386, -0.693])
    """

    y: Names
    x: Annotated[Sequence[Any], checks.COLUMNS]  # names, and tuples of them
    _: KW_ONLY
    family: Annotated[str, checks.one_of(FAMILIES)] = "linear"
    categorical: Any = None
    exposure: Name | None = None
    offset: Name | None = None

    def _settle(self) -> None:
        super()._settle()
        if self.exposure is not None and self.family != "poisson":
            raise InputError("exposure needs family='poisson'. Other families take an offset.")

    @property
    def _facts(self) -> Collection[Fact]:
        return {Fact.NOT_IN_TOTALS, *[Fact.VISITS_ROWS, Fact.REFITS] * (self.family != "linear")}

    def _prepare(self, sample: Sample) -> Sequence[Estimator]:
        shifts = [name for name in (self.offset, self.exposure) if name is not None]
        matrix, values = self._matrix(sample, [*self.y, *shifts])
        offset = self._offset(matrix.domains, values)
        ys = {name: self._y(matrix.domains, name, values[name]) for name in self.y}
        return [Coefficients(name, self.family, matrix, y, offset) for name, y in ys.items()]

    def _y(self, domains: Domains, name: str, values: Floats) -> Floats:
        columns, y = domains.sample.columns, domains.zero_outside(values)
        if self.family == "logistic":
            columns.require((y >= 0) & (y <= 1), name, "is not between 0 and 1", RECODE)
        if self.family == "poisson":
            columns.require(y >= 0, name, "is negative", "A Poisson fit needs y >= 0.")
        return y

    def _offset(self, domains: Domains, values: Mapping[str, Floats]) -> Floats | None:
        parts = [] if self.offset is None else [values[self.offset]]
        if self.exposure is not None:
            exposure = np.where(domains.codes < 0, 1.0, values[self.exposure])
            remedy = "Rows with no exposure tell nothing: make it missing there, and set dropna."
            domains.sample.columns.require(exposure > 0, self.exposure, "is not positive", remedy)
            parts.append(np.log(exposure))
        return domains.zero_outside(sum(parts[1:], parts[0])) if parts else None


class Cox(_OfTerms):
    """The log hazard ratios of a proportional hazards model, refitted in every replicate.

    Parameters
    ----------
    time, event : str
        The columns of the time observed, and of whether it ended in the event (1) or not (0).
    x, categorical, by, dropna
        As in `Regression`. There is no intercept.
    ties : {"efron", "breslow"}
        A row that a replicate deletes still counts among Efron's ties.
    strata : str or list of str, optional
        Columns whose labels have their own baseline hazards. They need not be the design's.

    References
    ----------
    Binder (1992), *Fitting Cox's proportional hazards models from survey data*.

    Examples
    --------
    >>> data = {"t": [1, 2, 3, 4, 5, 6, 7, 8], "died": [1] * 8, "x": [1, 0, 1, 1, 0, 1, 0, 0]}
    >>> result = fb.estimate(fb.Survey(data), fb.Cox("t", "died", "x"), fb.Linearization())
    >>> print(result.labels, result.exp().estimate.round(2))
    ['cox(t: x)'] [3.1]
    """

    time: Name
    event: Name
    x: Annotated[Sequence[Any], checks.COLUMNS]
    _: KW_ONLY
    ties: Literal["efron", "breslow"] = "efron"
    strata: Groups = None
    categorical: Any = None
    _facts = Fact.NOT_IN_TOTALS, Fact.VISITS_ROWS, Fact.REFITS

    def _settle(self) -> None:
        super()._settle()
        self._set(y=(self.time,))

    def _prepare(self, sample: Sample) -> Sequence[Estimator]:
        self._refuse_imputed(sample, self.strata)
        remedy = None if self.dropna else DROPNA_REMEDY
        stratum = sample.columns.labels(self.strata, remedy, sample.counted).codes
        known = stratum >= 0 if stratum.min() < 0 else None
        matrix, values = self._matrix(sample, [self.time, self.event], known)
        time, event = (matrix.domains.zero_outside(values[x]) for x in (self.time, self.event))
        sample.columns.indicator(self.event, event, RECODE)
        survival = Survival(time, event, stratum, self.ties == "efron")
        return [Hazards(self.time, self.event, matrix, survival)]


def _checked_terms(x: Any) -> tuple[str | Sequence[str], ...]:
    terms = [checks.names("x", each) for each in checks.several(x) or [x]]
    if len(set(map(frozenset, terms))) < len(terms):
        raise InputError(f"x names a column twice, or an interaction: {checks.brief(x)}.")
    for term in terms:
        if absent := [name for name in term if (name,) not in terms]:
            needs = f"needs its main effects: add {checks.quoted(absent)} to x"
            raise InputError(f"The interaction {':'.join(term)} {needs}.")
    return tuple(term if len(term) > 1 else term[0] for term in terms)


def _checked_references(categorical: Any, x: Sequence[Any]) -> dict[str, Any] | None:
    if not isinstance(categorical, Mapping):
        categorical = dict.fromkeys(checks.optional_names("categorical", categorical))
    references = {}
    for name, level in categorical.items():
        if checks.name("A key of categorical", name) not in x:
            raise InputError(f"categorical names {name!r}, which is not in x.")
        is_one = checks.several(level) == (level,) and not isinstance(level, Mapping)
        checks.expect(is_one, f"The reference of {name!r}", "one level or None", level)
        references[name] = level.item() if isinstance(level, np.generic) else level
    return references or None
