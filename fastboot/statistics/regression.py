"""Linear and logistic regression coefficients, refitted in every replicate."""

from collections.abc import Sequence

import numpy as np

from fastboot import checks
from fastboot.arrays import Floats, for_each_sample, group_sums, pick, upper_products
from fastboot.checks import Names
from fastboot.data.predictors import predictors
from fastboot.engine.block import Block, PerBlock
from fastboot.engine.sample import Sample
from fastboot.errors import InputError
from fastboot.kernels import _logistic
from fastboot.statistics.base import Domains, Estimator, Influence, Statistic
from fastboot.statistics.least_squares import least_squares, solve
from fastboot.threads import n_parts


class Regression(Statistic):
    """The coefficients of y on an intercept and x, the intercept first.

    `family` is "linear" or "logistic". A text x gets a dummy for each level but the first.
    """

    x: tuple[str, ...]
    family: str

    def __init__(
        self,
        y: Names,
        x: Names,
        *,
        family: str = "linear",
        by: Names | None = None,
        dropna: bool = False,
    ) -> None:
        family = checks.choice("family", family, ("linear", "logistic"))
        super().__init__(by, dropna, y=checks.names("y", y), x=checks.names("x", x), family=family)

    def _prepare(self, sample: Sample) -> Sequence[Estimator]:
        self._refuse_imputed(sample, [*self.y, *self.x])
        known = np.logical_and.reduce([np.isfinite(sample.columns.numeric(y)) for y in self.y])
        terms = predictors(sample.columns, self.x, known)
        named = [(y, sample.columns.numeric(y)) for y in self.y] + [
            (name, x) for name, _, x in terms
        ]
        if not terms:
            raise InputError(
                f"{checks.listing(self.x)} has a single label, so it explains nothing."
            )
        columns, domains = self._observe(sample, named)
        ys, xs, found = columns[: len(self.y)], columns[len(self.y) :], []
        for name, y in zip(self.y, ys, strict=True):
            if self.family == "logistic":
                sample.columns.require((y >= 0) & (y <= 1), name, "is not between 0 and 1")
            terms_named = ["intercept", *(label for _, label, _ in terms)]
            names = [f"{self.family}({name}: {term})" for term in terms_named]
            found.append(Coefficients(names, sample, domains, y, xs, self.family == "logistic"))
        return found


class Coefficients(Estimator):
    """Fits on x standardised in each domain, and reports on the original scale."""

    def __init__(
        self,
        names: Sequence[str],
        sample: Sample,
        domains: Domains,
        y: Floats,
        x: Sequence[Floats],
        is_logistic: bool,
    ) -> None:
        super().__init__(names, domains)
        self.sample = sample
        self.is_logistic = is_logistic
        self.min_rows = len(names) + 1
        standard = [self._standardised(column) for column in x]
        self.x, self.centres, self.spreads = ([each[k] for each in standard] for k in range(3))
        if is_logistic:
            self.y = y
            fits = [self._logistic_fit(g) for g in range(domains.count)]
            self._fit: PerBlock = lambda block: np.stack([fit(block) for fit in fits], axis=2)
        else:
            self.y, origin = domains.centred(y)
            self.origin = origin[:, None] * (np.arange(len(names)) == 0)[:, None]
            terms = domains.terms([None, *self.x])
            self._fit = least_squares(sample.weights, terms, self.y, full_rank=True)

    def _standardised(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        domains, ones = self.domains, np.ones((1, x.shape[1]))
        x, origin = domains.centred(x)
        count = group_sums(domains.codes, domains.count, ones).clip(1)
        mean = group_sums(domains.codes, domains.count, x) / count
        x = x - domains.to_rows(mean)
        spread = np.sqrt(group_sums(domains.codes, domains.count, x, x) / count)
        spread[spread == 0] = 1.0
        return x / domains.to_rows(spread), (origin + mean)[..., None], spread[..., None]

    def _logistic_fit(self, g: int) -> PerBlock:
        sample, (rows, sizes) = self.sample, self.domains.rows_of(g)
        y = pick(self.y, rows)
        sizes = for_each_sample(sizes, sample.n_samples)
        x = np.stack([pick(column, rows) for column in self.x], axis=1)
        weights = sample.weights.rows(rows)
        start = np.zeros((sample.n_samples, len(self.names)))

        def fit(block: Block) -> Floats:
            out = block.empty(*start.shape, block.size)
            _logistic.logistic_coefficients(
                x, y, sizes, weights(block), start, n_parts(out[:, 0].size), out
            )
            return out.swapaxes(0, 1)

        start = np.nan_to_num(fit(sample.full)[..., 0].T)
        return fit

    def _unstandardised(self, coefficients: Floats) -> Floats:
        found = coefficients.copy()
        for k, (centre, spread) in enumerate(zip(self.centres, self.spreads, strict=True), start=1):
            found[k] /= spread
            found[0] -= found[k] * centre
        return found

    def __call__(self, block: Block) -> Floats:
        coefficients = self._fit(block)
        reason = "the regression is singular" + (" or separated" if self.is_logistic else "")
        if not (block.is_full and self.domains.by):
            block.fail(reason, np.isnan(coefficients[0]).any(axis=1))
        return self._unstandardised(coefficients).swapaxes(0, 1)

    def influence(self) -> list[Influence]:
        domains, sample = self.domains, self.sample
        basis = [np.ones_like(self.y), *self.x]
        fit = np.nan_to_num(self._fit(sample.full)[..., 0])
        mean = sum(domains.to_rows(b) * column for b, column in zip(fit, basis, strict=True))
        slope = None
        if self.is_logistic:
            mean = 1 / (1 + np.exp(-mean))
            slope = mean * (1 - mean)
        information = domains.terms(upper_products(basis, slope)).sums(
            sample.final, sample.n_samples
        )
        ones = np.ones(information.shape[1:])
        inverse = np.stack(
            [solve(information, unit[:, None, None] * ones, True) for unit in np.eye(len(basis))],
            axis=3,
        )
        inverse = np.nan_to_num(self._unstandardised(inverse))
        return [
            Influence(
                (self.y - mean)
                * sum(domains.to_rows(row[..., k]) * column for k, column in enumerate(basis))
            )
            for row in inverse
        ]
