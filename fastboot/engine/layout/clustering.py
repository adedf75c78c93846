"""Rows of one cluster that respond, or enter a second phase, together."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fastboot.arrays import Flags, Floats, Ints, group_sums, pick, side_by_side
from fastboot.engine.layout.stage import Stage

SURE = 4.0  # standard errors by which the pairs must differ from independent ones


@dataclass(frozen=True)
class Clustering:
    """A row's term u in the variance of response counts as (1 - share) * u**2 by itself, and as
    sqrt(share) * u in its cluster's total. The share is (1 - p**2 / p2) / (1 - p), where p2 is the
    rate at which two rows of a cluster both respond.
    """

    unit: Ints  # (S, n)
    n_units: int
    share: Floats  # (S, n)

    @staticmethod
    def of(
        stages: Sequence[Stage], rows: Ints | None, is_in: Flags, chance: Floats, counts: Flags
    ) -> "Clustering | None":
        """Among those `rows` that count. None unless it shows, and a correction hides it."""
        clustered = [each for each in stages if each.width < each.unit.shape[1]]
        if not clustered or not stages[0].probability.any():
            return None
        stage, chance = clustered[-1], np.where(is_in & (chance > 0), chance, 1.0)
        unit = pick(stage.unit, rows)

        def over_pairs(values: Floats) -> Floats:
            sums, squares = (group_sums(unit, stage.width, x) for x in (values, values**2))
            return np.asarray((sums**2 - squares).cumsum(axis=1)[:, -1:])

        odds = np.maximum(1 / chance - 1, 0.0) * counts
        together, most = over_pairs(odds - (counts & ~is_in)), over_pairs(np.sqrt(odds / chance))
        is_clear = (together > SURE * np.sqrt(2 * abs(over_pairs(odds / chance)))) & (most > 0)
        if not is_clear.any():
            return None
        share = np.minimum(together / most.clip(1e-300), 1.0)
        share = np.where(is_clear, share, 0.0) * np.ones(unit.shape)
        for below in stages[len(clustered) :]:  # two rows are both drawn less often than one
            share = share * pick(pick(below.probability, below.unit), rows)
        return Clustering(unit, stage.width, share)

    def of_rows(self, rows: Ints) -> "Clustering":
        return Clustering(pick(self.unit, rows), self.n_units, pick(self.share, rows))


def by_cluster(terms: Floats, clustering: Clustering | None) -> Floats:
    """From terms (S, n) whose squares would add to the variance if rows were independent."""
    if clustering is None:
        return terms
    totals = group_sums(clustering.unit, clustering.n_units, terms, np.sqrt(clustering.share))
    return side_by_side(np.sqrt(1 - clustering.share) * terms, totals)
