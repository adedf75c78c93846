"""The variance of response and of donors, which a finite population correction must not shrink."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from fastboot.arrays import Floats, side_by_side
from fastboot.engine import Sample
from fastboot.engine.adjusted.imputation import Imputation
from fastboot.engine.adjusted.nonresponse import Reweighting
from fastboot.methods.fit import Fit


def add_squares(variance: Floats, terms: Iterator[tuple[int, Floats]], keep: bool) -> Floats | None:
    """Add them to `variance` (S, O). If there are any, returns the terms (S, O, R) to `keep`."""
    kept = None
    for output, own in terms:
        variance[:, output] += np.square(own).sum(axis=1)
        if kept is None:
            kept = np.zeros((*variance.shape, own.shape[1] if keep else 0))
        kept[:, output] = own[:, : kept.shape[2]]
    return kept


def imputation_terms(fit: Fit, omitted: Floats | None) -> Iterator[tuple[int, Floats]]:
    """Outputs, each with terms (S, imputed columns x n) whose squares add to its variance."""
    if omitted is None or not fit.sample.imputations or not omitted.any():
        return
    sample, imputations = fit.sample, fit.sample.imputations
    n_clusters = max(x.clustering.n_units if x.clustering else 0 for x in imputations.values())
    apart = sample.scheme.respondents is not None
    loadings = dict(zip(imputations, _loadings(list(imputations.values())), strict=True))
    for estimator, outputs in fit.parts:
        domains = estimator.domains
        for t, influence in enumerate(estimator.influence() if estimator.has_imputed else ()):
            for g in range(domains.count if influence.imputed else 0):
                inside = domains.codes == g
                mixed = np.zeros((sample.n_samples, len(imputations), domains.n_rows + n_clusters))
                for each, slope in influence.imputed.items():
                    own = each.response_deviations(slope * inside * sample.final, omitted, apart)
                    mixed[..., : own.shape[1]] += loadings[each.name][..., None] * own[:, None]
                yield outputs.start + t * domains.count + g, mixed.reshape(len(mixed), -1)


def _loadings(imputations: Sequence[Imputation]) -> Floats:
    """A square root (columns, S, columns) of the correlations between the columns' responses."""
    size = len(imputations)
    correlations = np.ones((len(imputations[0].y), size, size))
    for a, b in combinations(range(size), 2):
        joint = imputations[a].joint_response(imputations[b])
        correlations[:, a, b] = correlations[:, b, a] = joint
    values, vectors = np.linalg.eigh(correlations)
    root = vectors * np.sqrt(values.clip(0))[:, None]
    return np.asarray(root / np.linalg.norm(root, axis=2, keepdims=True)).swapaxes(0, 1)


def omitted_shares(sample: Sample) -> list[Floats]:
    """Each row's chance (S, n) of having weight before each adjustment, and after the last."""
    shares = [sample.layout.row_probability]
    for layer in sample.layers:
        shares.append(shares[-1] * layer.chance if isinstance(layer, Reweighting) else shares[-1])
    return shares


def nonresponse_terms(fit: Fit, is_robust: bool) -> Iterator[tuple[int, Floats]]:
    """Outputs, each with terms (S, steps x n) whose squares add to its variance."""
    sample = fit.sample
    if sample.responded is None or not sample.layout.row_probability.any():
        return
    steps = list(zip(sample.layers, omitted_shares(sample), strict=False))
    influences = (z for estimator in fit.estimators for z in estimator.by_domain())
    for output, z in enumerate(influences):
        terms = []
        for layer, omitted in reversed(steps):
            if isinstance(layer, Reweighting):
                terms.append(layer.response_deviations(z.values, omitted))
            z = replace(z, values=layer.pull_back(z, sample, is_robust))
        yield output, side_by_side(*terms)
