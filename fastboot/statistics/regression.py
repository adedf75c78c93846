"""Regression as the user asks for it: its arguments, and the terms that they give on a sample."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import KW_ONLY
from typing import Annotated, Any

import numpy as np

from fastboot import checks, limits
from fastboot.arrays import Flags, Floats
from fastboot.checks import Name, Names
from fastboot.data.columns import Columns
from fastboot.data.predictors import Factor, Term, is_categorical
from fastboot.engine.sample import Sample
from fastboot.errors import InputError
from fastboot.estimators.base import Domains, Estimator, zero_outside
from fastboot.estimators.regression.coefficients import FAMILIES, Coefficients
from fastboot.estimators.regression.model_matrix import ModelMatrix
from fastboot.rules.table import Fact
from fastboot.statistics.base import Statistic

RECODE = "Recode it as 1 for the event and 0 otherwise."


class Regression(Statistic):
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
    by : str or list of str, optional
        Columns whose labels form domains, each with its own fit.
    dropna : bool
        Leave out rows with a missing or infinite value.

    Notes
    -----
    A level with no rows in a domain or sample has a NaN coefficient, and the others are fitted
    without it. Collinear predictors are an error that names them.

    Examples
    --------
    >>> import fastboot as fb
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
        terms = _checked_terms(self.x)
        self._set(x=terms, categorical=_checked_references(self.categorical, terms))
        if self.exposure is not None and self.family != "poisson":
            raise InputError("exposure needs family='poisson'. Other families take an offset.")

    @property
    def _predictors(self) -> list[str]:
        return [name for name in self.x if isinstance(name, str)]

    @property
    def _shifts(self) -> list[str]:
        return [name for name in (self.offset, self.exposure) if name is not None]

    @property
    def _label_names(self) -> list[Sequence[str]]:
        return [*super()._label_names, *((name,) for name in self.categorical or ())]

    @property
    def _facts(self) -> Collection[Fact]:
        return {Fact.NOT_IN_TOTALS, *[Fact.VISITS_ROWS, Fact.REFITS] * (self.family != "linear")}

    def _prepare(self, sample: Sample) -> Sequence[Estimator]:
        columns, references = sample.columns, self.categorical or {}
        names = list(dict.fromkeys([*self.y, *self._predictors, *self._shifts]))
        self._refuse_imputed(sample, names)
        labels = {
            name: columns.labels((name,), None)
            for name in self._predictors
            if name in references or is_categorical(columns, name)
        }
        numeric = [name for name in names if name not in labels or name in (*self.y, *self._shifts)]
        gaps = [
            (name, np.where(found.codes < 0, np.nan, 0.0))
            for name, found in labels.items()
            if found.codes.min() < 0
        ]
        cleaned, domains = self._observe(sample, [(n, columns.numeric(n)) for n in numeric] + gaps)
        values = dict(zip(numeric, cleaned, strict=False))

        used, counted = self._rows_with_levels(domains) if labels else (None, None)
        members: dict[str, Factor | Floats] = values | {
            name: Factor.of(name, found, references.get(name), used, counted)
            for name, found in labels.items()
        }
        terms = [Term({name: members[name] for name in checks.several(each)}) for each in self.x]
        terms = [term for term in terms if term.width]
        self._check_size(terms, domains)
        matrix = ModelMatrix(terms, domains)
        offset = self._offset(columns, domains, values)
        ys = {name: self._y(columns, domains, name, values) for name in self.y}
        return [Coefficients(name, self.family, matrix, y, offset) for name, y in ys.items()]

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
            raise InputError(
                f"{checks.listing(self._predictors)} has a single label, so it explains nothing."
            )
        width = sum(term.width for term in terms)
        limits.MODEL_COLUMNS.check(width)
        limits.OUTPUTS.check(len(self.y) * (width + 1) * domains.count)
        limits.CROSS_PRODUCTS.check((width + 1) ** 2 * domains.count)

    def _y(
        self, columns: Columns, domains: Domains, name: str, values: Mapping[str, Floats]
    ) -> Floats:
        y = zero_outside(domains, values[name])
        if self.family == "logistic":
            columns.require((y >= 0) & (y <= 1), name, "is not between 0 and 1", RECODE)
        if self.family == "poisson":
            columns.require(y >= 0, name, "is negative", "A Poisson fit needs y >= 0.")
        return y

    def _offset(
        self, columns: Columns, domains: Domains, values: Mapping[str, Floats]
    ) -> Floats | None:
        parts = [] if self.offset is None else [values[self.offset]]
        if self.exposure is not None:
            exposure = np.where(domains.codes < 0, 1.0, values[self.exposure])
            remedy = "Rows with no exposure tell nothing: make it missing there, and set dropna."
            columns.require(exposure > 0, self.exposure, "is not positive", remedy)
            parts.append(np.log(exposure))
        return zero_outside(domains, sum(parts[1:], parts[0])) if parts else None


def _checked_terms(x: Any) -> tuple[str | Sequence[str], ...]:
    terms = [checks.names("x", each) for each in checks.several(x) or [x]]
    if len(set(map(frozenset, terms))) < len(terms):
        raise InputError(f"x names a column twice, or an interaction: {checks.brief(x)}.")
    for term in terms:
        if absent := [name for name in term if (name,) not in terms]:
            raise InputError(
                f"The interaction {':'.join(term)} needs its main effects: add "
                f"{checks.listing([repr(name) for name in absent])} to x."
            )
    return tuple(term if len(term) > 1 else term[0] for term in terms)


def _checked_references(categorical: Any, x: Sequence[Any]) -> dict[str, Any] | None:
    if not isinstance(categorical, Mapping):
        categorical = dict.fromkeys(checks.optional_names("categorical", categorical))
    references = {}
    for name, level in categorical.items():
        if checks.name("A key of categorical", name) not in x:
            raise InputError(f"categorical names {name!r}, which is not in x.")
        if checks.several(level) != (level,) or isinstance(level, Mapping):
            raise InputError(
                f"The reference of {name!r} must be one level or None, not {checks.brief(level)}."
            )
        references[name] = level.item() if isinstance(level, np.generic) else level
    return references or None
