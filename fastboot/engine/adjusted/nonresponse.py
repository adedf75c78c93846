"""Respondents' weights over their fitted propensity to respond, refitted in every replicate."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fastboot.arrays import Flags, Floats, Ints, for_each_sample, order_by, pick
from fastboot.data.columns import Columns
from fastboot.engine.adjusted.calibration import Variables
from fastboot.engine.block import Block
from fastboot.engine.layout.clustering import Clustering, by_cluster
from fastboot.engine.sample import Influence, Layer, Sample
from fastboot.engine.weights.base import Scheme, Terms, Weights
from fastboot.engine.weights.explicit import Computed
from fastboot.engine.weights.scaled import ratio_adjusted, restricted
from fastboot.engine.weights.thinning import thinning
from fastboot.frozen import lazy
from fastboot.kernels import _response
from fastboot.seeds import LAYERS

MOST_ADDED = 1000  # replicates for the variance of response; they are exported too


class Propensity(ABC):
    """A model of response. It solves sum((answered - sampled * propensity) * variables) = 0."""

    variables: Variables

    @abstractmethod
    def fit(self, sampled: Floats, answered: Floats) -> Floats:
        """Each row's propensity (S, n) in the full sample."""

    @abstractmethod
    def reweighted(self, sampled: Weights, answered: Weights) -> Weights:
        """`answered` over each replicate's propensity."""


class ByClasses(Propensity):
    def __init__(self, codes: Ints, n_classes: int) -> None:
        self.codes, self.classes = codes, Terms([None], codes, n_classes)
        self.variables = Variables(codes, np.arange(n_classes)[:, None], n_classes)

    def fit(self, sampled: Floats, answered: Floats) -> Floats:
        found, wanted = (self.classes.sums(each, len(each))[0] for each in (answered, sampled))
        return pick(np.where(wanted == 0, 1.0, found / wanted), self.codes)

    def reweighted(self, sampled: Weights, answered: Weights) -> Weights:
        wanted, found = sampled.totals(self.classes), answered.totals(self.classes)
        reason = "a response class lost all its respondents (merge classes)"
        return ratio_adjusted(answered, self.classes, wanted, found, reason)


class Logistic(Propensity):
    """In standardised columns x, with an intercept for each class."""

    def __init__(self, x: Sequence[Floats], codes: Ints, n_classes: int) -> None:
        self.variables = Variables(codes, np.arange(n_classes)[:, None], n_classes, x)
        self.classes = order, bounds = _response.Classes(*order_by(codes, n_classes))
        own = pick(codes, order)
        first, size = pick(bounds, own), pick(np.diff(bounds), own)
        self.x = np.empty((max(map(len, [codes, *x])), len(x) * codes.shape[1]))
        for k, column in enumerate(x):
            places = first * (len(x) - 1) + k * size + np.arange(codes.shape[1])
            np.put_along_axis(self.x, places, pick(column, order), axis=1)

    def _solve(
        self, block: Block, sampled: Floats, answered: Floats, start: Floats
    ) -> tuple[Floats, Floats]:
        found = block.empty(*sampled.shape), block.empty(*sampled.shape[:2], start.shape[1])
        _response.fit_propensities(self.x, self.classes, sampled, answered, start, *found)
        return found

    def fit(self, sampled: Floats, answered: Floats) -> Floats:
        start, n_classes = (
            np.zeros((len(sampled), self.variables.size)),
            self.variables.n_indicators,
        )
        fitted, coefficients = self._solve(Block(), sampled[:, None], answered[:, None], start)
        # A replicate could not find its way back from a fit that has run off towards infinity.
        intercepts, slopes = np.split(abs(coefficients), [n_classes], axis=2)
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


@dataclass(frozen=True, eq=False)
class Reweighting(Layer):
    weights: Weights
    scheme: Scheme  # with the variance of response restored
    columns: Columns  # in which nonrespondents' rows copy a respondent's
    responded: Flags
    before: Floats  # the full sample's weights
    propensity: Floats
    variables: Variables
    clustering: Clustering | None

    @staticmethod
    def of(sample: Sample, responded: Flags, model: Propensity, columns: Columns) -> "Reweighting":
        before, scheme = for_each_sample(sample.final, sample.n_samples), sample.scheme
        propensity = model.fit(before, before * responded)
        chance = np.where(responded & (propensity > 0) & (propensity < 1 - 1e-6), propensity, 1.0)
        clustering = sample.layout.clustering(responded, propensity, before != 0)
        stream = LAYERS + len(sample.layers)
        scheme, thin = thinning(scheme, chance, clustering, stream, most=MOST_ADDED)
        answered = thin(restricted(sample.weights, responded), before * responded)
        scheme = replace(scheme, weights=thin(scheme.weights, sample.base))
        weights = model.reweighted(sample.weights, answered)
        fitted = before, propensity, model.variables, clustering
        return Reweighting(weights, scheme, columns, responded, *fitted)

    def after(self, sample: Sample) -> Sample:
        changes = {"scheme": self.scheme, "columns": self.columns, "responded": self.responded}
        return replace(super().after(sample), **changes)  # type: ignore[arg-type]

    @lazy
    def chance(self) -> Floats:
        """The propensity of each row that has weight."""
        return np.where((self.before != 0) & (self.propensity > 0), self.propensity, 1.0)

    @property
    def by_chance(self) -> Flags:
        return self.chance < 1 - 1e-6

    def _expanded_and_fitted(self, z: Floats) -> tuple[Floats, Floats]:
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
