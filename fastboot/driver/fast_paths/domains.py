"""Linearised variances of many domains or cells, with no pass over the rows for each."""

from collections.abc import Iterable
from typing import cast

import numpy as np

from fastboot.adjustments.calibration import Calibration
from fastboot.arrays import Floats, Ints, group_sums, pick
from fastboot.engine import Influence, Terms, pays
from fastboot.engine.layout.stage import number_units
from fastboot.estimators.base import Domains, Estimator
from fastboot.estimators.of_totals import LevelTotals
from fastboot.methods.linearization.taylor import linearised_variances
from fastboot.methods.stage_variance import Levels, StageVariance

FEW_DOMAINS = 8  # up to this many, a pass over the rows for each is the quicker way
CANCELLED = 1e-6  # of V(u): a smaller variance has lost its digits, and is found row by row


def _has_many(count: int, levels: Levels) -> bool:
    return pays(count > FEW_DOMAINS) and all(type(level) is StageVariance for level in levels)


def _of_groups(z: Terms, weights: Floats, levels: Levels, n_samples: int) -> Floats:
    """The variance (S, G) of each group's total."""
    found = np.zeros((n_samples, z.n_groups))
    for level in levels:
        level.add_domain_variances(z, weights, found)
    return found


def _of_each(z: Iterable[Influence], domains: Domains, weights: Floats, levels: Levels) -> Floats:
    columns = (influence.values for influence in z)
    return np.hstack([_of_groups(domains.terms([x]), weights, levels, len(x)) for x in columns])


@linearised_variances.fast_path
def calibrated_domains(estimator: Estimator, levels: Levels, is_robust: bool) -> Floats | None:
    """A domain's residuals u - X b reach every row, but their variance is
    V(u) - 2 b'C(X, u) + b'V(X) b, in which u is zero outside the domain.
    """
    sample, domains = estimator.sample, estimator.domains
    layer = sample.layers[:1] and sample.layers[0]
    if not isinstance(layer, Calibration) or len(sample.layers) > 1:
        return None
    is_many = _has_many(domains.count, levels) and pays(2 * layer.variables.size < domains.count)
    if not (is_many and estimator.is_local):
        return None
    variables, (factor, slope) = layer.variables, layer.regression(sample, is_robust)
    weights, influences = sample.base * factor, list(estimator.influence())
    u = domains.terms([each.values for each in influences])
    by_column, n_samples = [], sample.n_samples
    for x in variables.columns(sample.columns.n_rows):
        gradient = weights * sum(level.gradient(x, weights) for level in levels)
        with_x = [variables.totals(each, n_samples) for each in (slope * x, gradient)]
        with_outputs = [np.hstack([*u.sums(each, n_samples)]) for each in (slope * x, gradient)]
        by_column.append(with_x + with_outputs)
    moments, of_x, right, with_u = (np.stack(each, axis=1) for each in zip(*by_column, strict=True))
    unit = np.sqrt(abs(moments.diagonal(axis1=1, axis2=2)))[..., None]
    unit[~(unit > 0)] = 1.0
    scaled = np.nan_to_num(moments / unit / unit.swapaxes(1, 2))
    b = np.linalg.pinv(scaled, 1e-10, hermitian=True) @ (right / unit) / unit

    plain = _of_each(influences, domains, weights, levels)
    found = plain + (b * (of_x @ b - 2 * with_u)).sum(axis=1)
    is_lost = found < CANCELLED * plain
    for output in np.flatnonzero(is_lost.any(axis=0)).tolist():
        t, g = divmod(output, domains.count)
        z = layer.pull_back(influences[t].of_domain(domains.codes, g), sample, is_robust)
        direct = sum(np.square(level.deviations(z, sample.base)).sum(axis=1) for level in levels)
        np.copyto(found[:, output], direct, where=is_lost[:, output])
    return np.asarray(found)


@linearised_variances.fast_path
def unadjusted(estimator: Estimator, levels: Levels, is_robust: bool) -> Floats | None:
    sample = estimator.sample
    if sample.layers or sample.layout.phase2 is not None or not estimator.is_local:
        return None
    is_table = isinstance(estimator, LevelTotals) and sample.layout.lonely_psu != "adjust"
    if is_table and _has_many(len(estimator.names), levels):
        return _of_cells(cast(LevelTotals, estimator), levels)
    if _has_many(estimator.domains.count, levels):
        return _of_each(estimator.influence(), estimator.domains, sample.base, levels)
    return None


def _of_cells(table: LevelTotals, levels: Levels) -> Floats:
    """A share p = A / B has the variance (V(A) - 2 p C(A, B) + p**2 V(B)) / B**2."""
    weights, n_samples = table.sample.base, table.sample.n_samples
    found = table.by_cell(_of_groups(table.groups, weights, levels, n_samples))
    if table.is_share:
        domains = Terms([None], table.domains.codes, table.domains.count)
        size = domains.sums(weights, n_samples)[0][:, None]
        p = table.by_cell(table.groups.sums(weights, n_samples)[0]) / size
        pull = sum(_pull(level, table.domains.codes, weights) for level in levels)
        products = Terms([np.asarray(pull)], table.groups.group, table.groups.n_groups)
        squares = found + p**2 * _of_groups(domains, weights, levels, n_samples)[:, None]
        found = squares - 2 * p * table.by_cell(products.sums(weights, n_samples)[0])
        found = np.where(found < 1e-13 * squares, 0.0, found) / size**2
    return found[:, : len(table.names)].reshape(n_samples, -1)


def _pull(level: StageVariance, domain: Ints, weights: Floats) -> Floats:
    """What each row (S, n) adds, for a unit of its weight, to its cell's C(A, B)."""
    stage, width = level.stage, domain.shape[1]
    coefficient, centre = (pick(each, stage.unit) for each in level.terms)

    def with_its_domain_in(group: Ints, *factors: Floats) -> list[Floats]:
        entry = number_units(group, domain, np.array([width]), width)[0]
        return [pick(group_sums(entry, width, weights, each), entry) for each in factors]

    (own,) = with_its_domain_in(stage.unit, coefficient)
    mean, pulled = with_its_domain_in(stage.row_strata, centre, coefficient)
    unbalanced = pulled - mean * stage.by_row(stage.sums(level.terms[0]))  # 0 but in Brewer's form
    return np.asarray(own - coefficient * mean - centre * unbalanced)
