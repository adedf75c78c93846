"""Linearised variances of many domains after a calibration, with no pass over the rows for each.

A domain's residuals u - X b reach every row, but their variance is V(u) - 2 b'C(X, u) + b'V(X) b,
in which u is zero outside the domain.
"""

from collections.abc import Sequence

import numpy as np

from fastboot.adjustments.calibration import Calibration
from fastboot.arrays import Floats
from fastboot.engine.sample import Sample
from fastboot.estimators.base import Estimator
from fastboot.methods.stage_variance import Level

CANCELLED = 1e-6  # of V(u): a smaller variance has lost its digits, and is found row by row


def suits(estimator: Estimator, sample: Sample, levels: Sequence[Level]) -> bool:
    layer = sample.layers[0] if len(sample.layers) == 1 else None
    return (
        isinstance(layer, Calibration)
        and layer.averaged is None
        and 2 * layer.variables.size < estimator.domains.count
        and all(type(level) is Level for level in levels)
    )


def variances(
    estimator: Estimator, sample: Sample, levels: Sequence[Level], is_robust: bool
) -> Floats:
    """(S, outputs)."""
    layer, domains, n_samples = sample.layers[0], estimator.domains, sample.n_samples
    assert isinstance(layer, Calibration)
    variables, (factor, slope) = layer.variables, layer.regression(sample)
    weights = sample.base * factor if is_robust else sample.base
    influences = list(estimator.influence())
    u = domains.terms([each.values for each in influences])
    by_column = []
    for x in variables.columns(sample.columns.n_rows):
        gradient = weights * sum(level.gradient(x, weights) for level in levels)
        by_column.append(
            [variables.totals(each, n_samples) for each in (slope * x, gradient)]
            + [np.hstack([*u.sums(each, n_samples)]) for each in (slope * x, gradient)]
        )
    moments, of_x, right, with_u = (np.stack(each, axis=1) for each in zip(*by_column, strict=True))
    unit = np.sqrt(abs(moments.diagonal(axis1=1, axis2=2)))[..., None]
    unit[~(unit > 0)] = 1.0
    scaled = np.nan_to_num(moments / unit / unit.swapaxes(1, 2))
    b = np.linalg.pinv(scaled, 1e-10, hermitian=True) @ (right / unit) / unit

    of_u = np.zeros((len(influences), n_samples, domains.count))
    for influence, out in zip(influences, of_u, strict=True):
        for level in levels:
            level.add_domain_variances(domains.terms([influence.values]), weights, out)
    plain = np.hstack([*of_u])
    found = plain + (b * (of_x @ b - 2 * with_u)).sum(axis=1)
    is_lost = found < CANCELLED * plain
    for output in np.flatnonzero(is_lost.any(axis=0)).tolist():
        t, g = divmod(output, domains.count)
        z = layer.pull_back(influences[t].of_domain(domains.codes, g), sample, is_robust)
        direct = sum(np.square(level.deviations(z, sample.base)).sum(axis=1) for level in levels)
        np.copyto(found[:, output], direct, where=is_lost[:, output])
    return np.asarray(found)
