"""Rows of one cluster that respond, or enter a second phase, together."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastboot.arrays import Flags, Floats, Ints, group_sums, pick, side_by_side
from fastboot.engine.layout.stage import Stage
from fastboot.kernels import _clustering


class Clustering(NamedTuple):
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
        stage = clustered[-1]
        unit = pick(stage.unit, rows)
        share = np.empty((max(map(len, [unit, is_in, chance, counts])), unit.shape[1]))
        if not _clustering.shares(unit, stage.width, is_in, chance, counts, share):
            return None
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
