"""Means, totals and variances that a working model assists."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fastboot.arrays import Floats, Ints
from fastboot.engine.block import Block
from fastboot.engine.sample import Sample
from fastboot.engine.weights.base import Terms
from fastboot.errors import InputError
from fastboot.estimators import of_totals
from fastboot.estimators.assisted.distribution import LINEAR_TOTAL, ModelDistribution, with_gaps
from fastboot.estimators.assisted.models import Auxiliaries, LinearFit, LogisticModel, RatioModel
from fastboot.estimators.base import Domains, Estimator, Summed
from fastboot.kernels import _variance


def assisted_means(
    names: Sequence[str],
    columns: Sequence[tuple[str, Floats]],
    sample: Sample,
    domains: Domains,
    auxiliaries: Auxiliaries,
    is_total: bool,
) -> list[Estimator]:
    """The ratio, regression or logistic-calibrated estimators of each named column."""
    plain = of_totals.totals if is_total else of_totals.means
    ys = [y for _, y in columns]
    if isinstance(auxiliaries.model, RatioModel):
        return [RatioEstimator(names, sample, domains, ys, auxiliaries, is_total)]
    if isinstance(auxiliaries.model, LogisticModel):
        return [
            LogisticMean(label, column, sample, domains, auxiliaries, is_total)
            for label, column in zip(names, columns, strict=True)
        ]
    auxiliaries.require_positive_variance()
    weights = auxiliaries.first.calibrate(auxiliaries.second, auxiliaries.x, auxiliaries.variance)
    estimator = plain(names, replace(sample, weights=weights), domains, ys)
    estimator.min_rows = 1 if domains.are_parts else len(auxiliaries.x) + 2
    return [estimator]


class RatioEstimator(Estimator):
    """The plain estimate times the first phase's mean (or total) of x over the second phase's."""

    def __init__(
        self,
        names: Sequence[str],
        sample: Sample,
        domains: Domains,
        ys: Sequence[Floats],
        auxiliaries: Auxiliaries,
        is_total: bool,
    ) -> None:
        super().__init__(names, domains)
        self.is_total, self.needs_two_psus = is_total, not is_total
        self.summed = Summed(ys, is_mean=not is_total)
        x = auxiliaries.x[0]
        self._first = auxiliaries.first.totals([x])
        model_terms = [None, x[:, : auxiliaries.n_second]]
        if domains.group is None:  # one pass serves the model and y
            self._second = sample.weights.totals(Terms([*model_terms, *ys]))
        else:
            self._second = auxiliaries.second.totals(Terms(model_terms))
            self._by_domain = sample.weights.totals(domains.terms([None, *ys]))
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
        self,
        label: str,
        column: tuple[str, Floats],
        sample: Sample,
        domains: Domains,
        auxiliaries: Auxiliaries,
        is_total: bool,
    ) -> None:
        super().__init__([label], domains)
        name, y = column
        remedy = "For other outcomes use LinearModel."
        sample.columns.require(
            (y == 0) | (y == 1), name, "must be 0 or 1 for LogisticModel, but is not", remedy
        )
        self.is_total, self.needs_two_psus = is_total, not is_total
        self.summed = Summed([y], is_mean=not is_total)
        outcome = with_gaps(-y, sample.columns.numeric(name))  # y = 1 is the event -y <= -1/2
        if domains.group is not None and not domains.are_parts:
            outcome[domains.group < 0] = np.inf
        self.total = ModelDistribution(
            [label], domains, auxiliaries, sample.full, outcome, LINEAR_TOTAL, np.array([[-0.5]])
        )
        self._first = auxiliaries.first.totals([])
        self._second = auxiliaries.second.totals(Terms([None]))
        self._by_domain = sample.weights.totals(domains.terms([None]))

    def __call__(self, block: Block) -> Floats:
        total = self.total(block)
        if self.is_total:
            return total
        size = self._by_domain(block)[0] * (self._first(block)[0, :, None] / self._second(block)[0])
        return total / size[:, None]


def pair_sums(
    y: Floats,
    mean: Floats,
    variance: Floats,
    weights: Floats,
    base: Floats,
    group: Ints,
    n_groups: int,
) -> Floats:
    """Sums of 1, v, u, u*v and u*u over pairs, in O(n): (5, S, G, B). See the kernel."""
    out = np.empty((5, len(weights), n_groups, weights.shape[1]))
    _variance.pair_sums(y, mean, variance, weights, base, group, out[0, :, 0].size, out)
    return out


class CalibratedVariance(Estimator):
    """Half the mean of (y_i - y_j)**2, with pair weights calibrated on its model expectation."""

    min_rows = 3

    def __init__(
        self,
        label: str,
        y: Floats,
        known: np.ndarray,
        sample: Sample,
        domains: Domains,
        auxiliaries: Auxiliaries,
    ) -> None:
        super().__init__([label], domains)
        if isinstance(auxiliaries.model, LogisticModel):
            raise InputError("Variance takes a RatioModel or a LinearModel.")
        phase = sample.layout.phase2
        if phase is None or len(sample.layout.stages) > 1:
            raise InputError("A model-calibrated variance needs a first phase of one stage.")
        auxiliaries.require_positive_variance()
        if auxiliaries.has_intercept:
            y = Domains(domains.n_rows, known - np.int64(1)).centred(y)[0]
        self.y = y
        self.fit = LinearFit(auxiliaries, y, None if known.all() else known)
        self.cell = sample.layout.observed(phase.cell)
        self.excess = phase.excess
        self._second = auxiliaries.second.rows()
        self._first = auxiliaries.first.weights.rows()
        self._bases = self._second(sample.full)[:, 0], self._first(sample.full)[:, 0]

    def __call__(self, block: Block) -> Floats:
        mean, variance = self.fit(block)
        n, n_cells = self.y.shape[1], self.excess.shape[1]
        second = self.y, mean[..., :n], variance[..., :n], self._second(block), self._bases[0]

        def over_second_phase(group: Ints, n_groups: int) -> Floats:
            pair = np.where(group < 0, -1, group * n_cells + self.cell)
            within = pair_sums(*second, pair, n_groups * n_cells)
            sums = pair_sums(*second, group, n_groups)
            for c, excess in enumerate(self.excess.T):
                sums += excess[:, None, None] * within[:, :, c::n_cells]
            return sums

        everyone = np.zeros((1, mean.shape[2]), np.int64)
        first = pair_sums(
            everyone * 0.0, mean, variance, self._first(block), self._bases[1], everyone, 1
        )
        whole = over_second_phase(everyone[:, :n], 1)
        gap = first[2] / first[0] * whole[0] - whole[2]
        multiple = np.where(whole[4] == 0, 0.0, gap / whole[4])
        domains = self.domains
        part = whole if domains.group is None else over_second_phase(domains.group, domains.count)
        return ((part[1] + multiple * part[3]) / (2 * part[0]))[:, None]
