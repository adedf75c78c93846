"""The linearised variances of all the cells of a table, in time that is linear in its rows."""

from collections.abc import Sequence

import numpy as np

from fastboot.arrays import Floats, Ints, group_sums, pick
from fastboot.engine.layout.stage import number_units
from fastboot.engine.weights.base import Terms
from fastboot.estimators.levels import LevelTotals
from fastboot.methods.stage_variance import Level


def table_variances(table: LevelTotals, levels: Sequence[Level]) -> Floats:
    """(S, outputs), with no adjustment and no lonely PSU that is centred elsewhere.

    A share p = A / B has the variance (V(A) - 2 p C(A, B) + p**2 V(B)) / B**2.
    """
    weights, n_samples = table.sample.base, table.sample.n_samples

    def variances(terms: Terms) -> Floats:
        found = np.zeros((n_samples, terms.n_groups))
        for level in levels:
            level.add_domain_variances(terms, weights, found)
        return found

    found = table.by_cell(variances(table.groups))
    if table.is_share:
        domains = Terms([None], table.domains.codes, table.domains.count)
        size = domains.sums(weights, n_samples)[0][:, None]
        p = table.by_cell(table.groups.sums(weights, n_samples)[0]) / size
        pull = sum(_pull(level, table.domains.codes, weights) for level in levels)
        products = Terms([np.asarray(pull)], table.groups.group, table.groups.n_groups)
        squares = found + p**2 * variances(domains)[:, None]
        found = squares - 2 * p * table.by_cell(products.sums(weights, n_samples)[0])
        found = np.where(found < 1e-13 * squares, 0.0, found) / size**2
    return found[:, : len(table.names)].reshape(n_samples, -1)


def _pull(level: Level, domain: Ints, weights: Floats) -> Floats:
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
