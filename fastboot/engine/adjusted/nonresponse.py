"""Respondents' weights over their fitted propensity to respond, refitted in every replicate."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fastboot.arrays import Flags, Floats, Ints, Pair, for_each_sample, order_by, pick
from fastboot.data.columns import Columns
from fastboot.engine.adjusted.calibration import Variables
from fastboot.engine.block import Block
from fastboot.engine.layout.clustering import by_cluster
from fastboot.engine.sample import Influence, Layer, Sample
from fastboot.engine.weights.base import Weights
from fastboot.engine.weights.explicit import Computed
from fastboot.engine.weights.scaled import ratio_adjusted, restricted
from fastboot.engine.weights.thinning import thinning
from fastboot.frozen import lazy
from fastboot.kernels import _response
from fastboot.seeds import LAYERS

MOST_ADDED = 1000  # replicates for the variance of response; they are exported too


class Propensity:
    """A model of response. It solves sum((answered - sampled * propensity) * variables) = 0.

    With classes alone, that gives each one's weighted rate of response.
    """

    def __init__(self, codes: Ints, n_classes: int, x: Sequence[Floats]) -> None:
        self.codes = codes
        self.variables = Variables(codes, np.arange(n_classes)[:, None], n_classes, x)

    def fit(self, sampled: Floats, answered: Floats) -> Floats:
        """Each row's propensity (S, n) in the full sample."""
        classes = self.variables.by_cell([None])
        found, wanted = (classes.sums(each, len(each))[0] for each in (answered, sampled))
        return pick(np.where(wanted == 0, 1.0, found / wanted), self.codes)

    def reweighted(self, sampled: Weights, answered: Weights) -> Weights:
        """`answered` over each replicate's propensity."""
        classes = self.variables.by_cell([None])
        wanted, found = sampled.totals(classes), answered.totals(classes)
        reason = "a response class lost all its respondents (merge classes)"
        return ratio_adjusted(answered, classes, wanted, found, reason)


class Logistic(Propensity):
    """In standardised columns x, with an intercept for each class."""

    def __init__(self, codes: Ints, n_classes: int, x: Sequence[Floats]) -> None:
        super().__init__(codes, n_classes, x)
        self.classes = order, bounds = _response.Classes(*order_by(codes, n_classes))
        own = pick(codes, order)
        first, size = pick(bounds, own), pick(np.diff(bounds), own)
        self.x = np.empty((max(map(len, [codes, *x])), len(x) * codes.shape[1]))
        for k, column in enumerate(x):
            places = first * (len(x) - 1) + k * size + np.arange(codes.shape[1])
            np.put_along_axis(self.x, places, pick(column, order), axis=1)

    def _solve(self, block: Block, sampled: Floats, answered: Floats, start: Floats) -> Pair:
        found = block.empty(*sampled.shape), block.empty(*sampled.shape[:2], start.shape[1])
        _response.fit_propensities(self.x, self.classes, sampled, answered, start, *found)
        return found

    def fit(self, sampled: Floats, answered: Floats) -> Floats:
        start = np.zeros((len(sampled), self.variables.size))
        fitted, coefficients = self._solve(Block(), sampled[:, None], answered[:, None], start)
        # A replicate could not find its way back from a fit that has run off towards infinity.
        intercepts, slopes = np.split(abs(coefficients), [self.variables.n_indicators], axis=2)
        is_far = ~(intercepts.max(axis=2) + slopes.sum(axis=2) < 8)
        self._start = np.where(is_far, 0.0, coefficients[:, 0])
        return fitted[:, 0]

    def reweighted(self, sampled: Weights, answered: Weights) -> Weights:
        of_sampled, of_answered = sampled.rows(), answered.rows()
        reason = "the response model finds rows with no chance of responding (merge levels of x)"

        def compute(block: Block) -> Floats:
            before, kept = of_sampled(block), of_answered(block)
            fitted = self._solve(block, before, kept, self._start)[0]
            block.fail(reason, np.isnan(fitted[..., 0]) & np.isfinite(before[..., 0]))
            return np.divide(kept, fitted, out=fitted)

        return Computed(compute, sampled.n_samples, sampled.n_rows)


class Reweighting(Layer):
    def __init__(self, sample: Sample, responded: Flags, model: Propensity, kept: Columns) -> None:
        """In the `kept` columns, nonrespondents' rows copy a respondent's."""
        self.responded, self.variables, self.columns = responded, model.variables, kept
        self.before = before = for_each_sample(sample.final, sample.n_samples)  # the full sample's
        self.propensity = propensity = model.fit(before, before * responded)
        self.clustering = sample.layout.clustering(responded, propensity, before != 0)
        chance = np.where(responded & (propensity > 0) & (propensity < 1 - 1e-6), propensity, 1.0)
        stream = LAYERS + len(sample.layers)
        # The new scheme has the variance of response restored.
        scheme, thin = thinning(sample.scheme, chance, self.clustering, stream, most=MOST_ADDED)
        answered = thin(restricted(sample.weights, responded), before * responded)
        self.scheme = replace(scheme, weights=thin(scheme.weights, sample.base))
        self.weights = model.reweighted(sample.weights, answered)

    def after(self, sample: Sample) -> Sample:
        sample = super().after(sample)
        return replace(sample, scheme=self.scheme, columns=self.columns, responded=self.responded)

    @lazy
    def chance(self) -> Floats:
        """The propensity of each row that has weight."""
        return np.where((self.before != 0) & (self.propensity > 0), self.propensity, 1.0)

    @property
    def by_chance(self) -> Flags:
        return self.chance < 1 - 1e-6

    def _expanded_and_fitted(self, z: Floats) -> Pair:
        """z * r / p, and its regression on the model's variables with weights p * (1 - p)."""
        p = self.chance
        expanded = np.where(self.responded, z, 0.0) / p
        slope = self.before * p * (1.0 if self.variables.is_partition else 1 - p)
        return expanded, expanded / p - self.variables.residuals(expanded / p, slope)

    def pull_back(self, z: Influence, sample: Sample, is_robust: bool) -> Floats:
        expanded, fitted = self._expanded_and_fitted(z.values)
        return expanded - (self.responded - self.chance) * fitted

    def response_deviations(self, z: Floats, omitted: Floats) -> Floats:
        """Terms (S, R) whose squares restore the `omitted` share of the variance of response."""
        expanded, fitted = self._expanded_and_fitted(z)
        root = np.sqrt(omitted * np.maximum(1 - self.chance, 0.0))
        terms = root * self.before * self.responded * (expanded - fitted)
        return by_cluster(terms, self.clustering)
