"""What a working model assists: distribution functions, means, totals and variances."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fastboot.arrays import NO_INDEX, Floats, Ints, crossed, for_each_sample, pick
from fastboot.engine import Block, Terms
from fastboot.errors import InputError
from fastboot.estimators import of_totals
from fastboot.estimators.assisted.models import Auxiliaries, LinearFit, LogisticModel, RatioModel
from fastboot.estimators.base import Domains, Estimator, Summed
from fastboot.kernels import _distribution, _models, _variance

SHARE, QUANTILE = _distribution.SHARE, _distribution.QUANTILE
LINEAR_TOTAL = _distribution.LINEAR_TOTAL

OUTSIDE = "a threshold lies outside the data, where the share is 0 or 1 whatever the weights"
_FALLBACKS = {
    _models.SEPARATION: "the logistic fit met separation and stopped at finite coefficients",
    _models.NO_ROOT: "the empirical likelihood had no root, so the plain weights were used",
    _models.ONE_SIDED: OUTSIDE,
}


class ModelDistribution(Estimator):
    """Weights are built at each of `fit_at` (S, T), then read at `read_at` (S, T, G).

    `y` is infinite where it is missing. For quantiles, both arguments are probabilities.
    """

    def __init__(
        self,
        names: Sequence[str],
        domains: Domains,
        auxiliaries: Auxiliaries,
        y: Floats,
        reading: int,
        fit_at: Floats,
        read_at: Floats | None = None,
    ) -> None:
        super().__init__(names, domains)
        self.y, self.is_smooth = y, reading != QUANTILE
        self.n_samples, full, first = self.sample.n_samples, self.sample.full, auxiliaries.first
        x, model = auxiliaries.scaled(), _models.LOGISTIC
        if not isinstance(auxiliaries.model, LogisticModel):
            auxiliaries.require_positive_variance()
            x = [*x, np.ones_like(x[0]) if auxiliaries.variance is None else auxiliaries.variance]
            model = _models.NORMAL if auxiliaries.has_intercept else _models.NORMAL_THROUGH_ORIGIN
        n_coefficients = len(x) + (model == _models.LOGISTIC)

        order = np.argsort(y, axis=1, kind="stable")
        group = domains.codes if domains.are_parts else NO_INDEX
        cell = NO_INDEX if first.shift is None else first.shift.cell
        self._rows = _distribution.Rows(pick(y, order), order, group, np.stack(x, axis=1), cell)
        self._shifts = None if first.shift is None else first.shift.of(x)
        self._second, self._first = auxiliaries.second.rows(), first.weights.rows()

        shape = self.n_samples, len(names)
        self.fit_at = for_each_sample(fit_at, self.n_samples)
        read_at = self.fit_at[..., None] if read_at is None else read_at
        read_at = np.ascontiguousarray(np.broadcast_to(read_at, (*shape, domains.count)))
        start = np.zeros((*shape, n_coefficients))
        unknown = np.empty((self.n_samples, 0)), np.empty((*shape, 0))
        self._request = _distribution.Request(model, reading, self.fit_at, read_at, start, *unknown)
        # The full sample comes first: it gives the replicates their starting point.
        points, detail = np.zeros_like(start), np.zeros((2, *shape, first.columns.n_rows))
        self._at_full, status = self._solve(full, points, detail)
        g = np.where(status == 0, detail[0], np.nan)
        known = points, full.once(self._second, self._second)[:, 0], g
        self._request = _distribution.Request(model, reading, self.fit_at, read_at, *known)
        self.fitted = detail[0]  # g over the first phase: (S, T, n1)
        self.tilted = detail[1, ..., : first.n_second]

    def _solve(self, block: Block, points: Floats, detail: Floats) -> tuple[Floats, np.ndarray]:
        shape = self.n_samples, len(self.names)
        out = block.filled(np.nan, *shape, self.domains.count, block.size)
        status = block.empty(*shape, block.size, dtype=np.int64)
        shifts: Floats = np.empty((self.n_samples, block.size, 0, 0))
        if self._shifts is not None:
            shifts = self._shifts(block).transpose(1, 3, 2, 0)
        weights = block.once(self._second, self._second), block.once(self._first, self._first)
        outputs = out, status, points, detail
        _distribution.model_distribution(self._rows, self._request, *weights, shifts, *outputs)
        if status.any():
            for bit, reason in _FALLBACKS.items():
                block.fall_back(reason, status & bit > 0)
            if not block.is_full:
                undefined = (status & _models.UNDEFINED > 0).any(axis=1)
                block.fail("the working model cannot be fitted", undefined)
        return out, status

    def __call__(self, block: Block) -> Floats:
        if block.is_full:
            return self._at_full
        return self._solve(block, np.empty((0, 0, 0)), np.empty((0, 0, 0, 0)))[0]


def with_gaps(y: Floats, raw: Floats) -> Floats:
    """y with infinity where it was missing, as `ModelDistribution` takes it."""
    return np.where(np.isfinite(raw), y, np.inf)


def assisted_means(
    names: dict[str, str], summed: Summed, domains: Domains, auxiliaries: Auxiliaries
) -> list[Estimator]:
    """The ratio, regression or logistic-calibrated estimators. `names` is {label: column}."""
    plain, ys = of_totals.Means if summed.is_mean else of_totals.Totals, summed.columns
    if isinstance(auxiliaries.model, RatioModel):
        return [RatioEstimator(list(names), domains, summed, auxiliaries)]
    if isinstance(auxiliaries.model, LogisticModel):
        each = zip(names, names.values(), (Summed([y], summed.is_mean) for y in ys), strict=True)
        return [LogisticMean(*column, domains, auxiliaries) for column in each]
    auxiliaries.require_positive_variance()
    weights = auxiliaries.first.calibrate(auxiliaries.second, auxiliaries.x, auxiliaries.variance)
    calibrated = replace(domains.sample, weights=weights)
    estimator = plain(list(names), replace(domains, sample=calibrated), ys)
    estimator.sample, estimator.domains = domains.sample, domains
    estimator.min_rows = 1 if domains.are_parts else len(auxiliaries.x) + 2
    return [estimator]


class RatioEstimator(Estimator):
    """The plain estimate times the first phase's mean (or total) of x over the second phase's."""

    def __init__(self, names: list[str], domains: Domains, y: Summed, auxiliaries: Auxiliaries):
        super().__init__(names, domains)
        self.summed, self.is_total, self.needs_two_psus = y, not y.is_mean, y.is_mean
        x, ys = auxiliaries.x[0], y.columns
        self._first = auxiliaries.first.totals([x])
        model_terms = [None, x[:, : auxiliaries.first.n_second]]
        if domains.group is None:  # one pass serves the model and y
            self._second = self.sample.weights.totals(Terms([*model_terms, *ys]))
        else:
            self._second = auxiliaries.second.totals(Terms(model_terms))
            self._by_domain = domains.totals([None, *ys])
        self._reason = f"the second-phase total of {auxiliaries.model.x[0]!r} is zero"

    def __call__(self, block: Block) -> Floats:
        second = self._second(block)
        size, x_total = self._first(block)[:, :, None]
        block.fail(self._reason, second[1, :, 0] == 0)
        factor = x_total / second[1] if self.is_total else x_total / (size * second[1])
        if self.domains.group is None:
            return (second[2:] * factor).swapaxes(0, 1)
        sums = self._by_domain(block)
        if not self.is_total:
            factor = factor * (second[0] / sums[0])
        return (sums[1:] * factor).swapaxes(0, 1)


class LogisticMean(Estimator):
    """The model-calibrated mean or total of a 0/1 variable."""

    def __init__(
        self, label: str, name: str, summed: Summed, domains: Domains, auxiliaries: Auxiliaries
    ) -> None:
        super().__init__([label], domains)
        (y,), columns = summed.columns, self.sample.columns
        columns.indicator(name, y, "LogisticModel needs that. Otherwise use LinearModel.")
        self.summed, self.is_total, self.needs_two_psus = summed, not summed.is_mean, summed.is_mean
        outcome = with_gaps(-y, columns.numeric(name))  # y = 1 is the event -y <= -1/2
        if domains.group is not None and not domains.are_parts:
            outcome[domains.group < 0] = np.inf
        request = [label], domains, auxiliaries, outcome, LINEAR_TOTAL, np.array([[-0.5]])
        self.total = ModelDistribution(*request)
        self._first = auxiliaries.first.totals([])
        self._second = auxiliaries.second.totals(Terms([None]))
        self._by_domain, self._size = domains.totals([None]), None
        if domains.are_parts and not self.is_total:  # a domain's size under the same weights
            everyone = np.full((self.sample.n_samples, 1, domains.count), 0.5)
            self._size = ModelDistribution(*request, read_at=everyone)

    def __call__(self, block: Block) -> Floats:
        total = self.total(block)
        if self.is_total:
            return total
        if self._size is not None:
            return (total / self._size(block)).clip(0, 1)  # a calibrated weight may be negative
        size = self._by_domain(block)[0] * (self._first(block)[0, :, None] / self._second(block)[0])
        return total / size[:, None]


def pair_sums(
    model: Sequence[Floats], weights: Floats, base: Floats, group: Ints, n_groups: int
) -> Floats:
    """Sums of 1, v, u, u*v and u*u over pairs: (5, S, G, B). `model` is y, mean and variance."""
    out = np.empty((5, len(weights), n_groups, weights.shape[1]))
    return _variance.pair_sums(*model, weights, base, group, out)


class CalibratedVariance(Estimator):
    """Half the mean of (y_i - y_j)**2, with pair weights calibrated on its model expectation."""

    min_rows, interval = 3, "log"

    def __init__(
        self, label: str, name: str, y: Floats, domains: Domains, auxiliaries: Auxiliaries
    ) -> None:
        super().__init__([label], domains)
        if isinstance(auxiliaries.model, LogisticModel):
            raise InputError("Variance takes a RatioModel or a LinearModel.")
        phase = self.sample.layout.phase2
        if phase is None or len(self.sample.layout.stages) > 1:
            raise InputError("A model-calibrated variance needs a first phase of one stage.")
        auxiliaries.require_positive_variance()
        known = np.isfinite(self.sample.columns.numeric(name)) & self.sample.has_weight
        if auxiliaries.has_intercept:
            y = Domains.where(self.sample, known).centred(y)[0]
        self.y, self.fit = y, LinearFit(auxiliaries, y, None if known.all() else known)
        self.cell, self.excess = phase.row_cells, phase.excess
        self._second, self._first = auxiliaries.second.rows(), auxiliaries.first.weights.rows()
        self._bases = self._second(self.sample.full)[:, 0], self._first(self.sample.full)[:, 0]

    def __call__(self, block: Block) -> Floats:
        mean, variance = self.fit(block)
        n, n_cells = self.y.shape[1], self.excess.shape[1]
        second = (self.y, mean[..., :n], variance[..., :n]), self._second(block), self._bases[0]

        def over_second_phase(group: Ints, n_groups: int) -> Floats:
            within = pair_sums(*second, crossed(group, self.cell, n_cells), n_groups * n_cells)
            sums = pair_sums(*second, group, n_groups)
            for c, excess in enumerate(self.excess.T):
                sums += excess[:, None, None] * within[:, :, c::n_cells]
            return sums

        no_y, everyone = np.zeros((1, mean.shape[2])), np.zeros((1, mean.shape[2]), np.int64)
        first = pair_sums((no_y, mean, variance), self._first(block), self._bases[1], everyone, 1)
        whole = over_second_phase(everyone[:, :n], 1)
        gap = first[2] / first[0] * whole[0] - whole[2]
        multiple = np.where(whole[4] == 0, 0.0, gap / whole[4])
        domains = self.domains
        part = whole if domains.group is None else over_second_phase(domains.group, domains.count)
        return ((part[1] + multiple * part[3]) / (2 * part[0]))[:, None]
