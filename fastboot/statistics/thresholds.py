"""The share of each domain with y at or below each of some thresholds."""

from collections.abc import Sequence

import numpy as np

from fastboot.arrays import Floats
from fastboot.engine.block import Block
from fastboot.engine.sample import Sample
from fastboot.engine.weights import Terms
from fastboot.statistics import of_totals
from fastboot.statistics.base import Domains, Estimator, Influence
from fastboot.statistics.on_demand import OnDemand

FEW = 8  # up to this many thresholds, an indicator for each is the quicker way


def shares_up_to(
    names: Sequence[str], sample: Sample, domains: Domains, y: Floats, at: Floats, rank: Floats
) -> Estimator:
    """Thresholds `at` are (S, T, G), or (1, T, 1) if shared, and rise with `rank` (T,)."""
    if len(names) > FEW:
        return BinnedShares(names, sample, domains, y, at, rank)
    below = [(y <= _of_rows(domains, at[:, t])) * 1.0 for t in range(len(names))]
    return of_totals.means(names, sample, domains, below)


def _of_rows(domains: Domains, threshold: Floats) -> Floats:
    return threshold if threshold.shape[1] == 1 else domains.to_rows(threshold)


class BinnedShares(Estimator):
    """The bins between thresholds are totalled as groups, so a row costs the same for any T."""

    def __init__(
        self,
        names: Sequence[str],
        sample: Sample,
        domains: Domains,
        y: Floats,
        at: Floats,
        rank: Floats,
    ) -> None:
        super().__init__(names, domains)
        self.sample, self.y, self.at = sample, y, at
        _, first, self._place = np.unique(rank, return_index=True, return_inverse=True)
        if at.size == len(rank):
            n_passed = np.searchsorted(at.ravel()[first], y)
        else:
            n_passed = np.zeros((len(at), domains.n_rows), np.int64)
            for t in first:
                n_passed += y > _of_rows(domains, at[:, t])
        slot = np.where(domains.codes < 0, -1, n_passed * domains.count + domains.codes)
        self._totals = sample.weights.totals(Terms([None], slot, (len(first) + 1) * domains.count))

    def _cumulated(self, block: Block) -> Floats:
        mass = self._totals(block)[0]
        mass = mass.reshape(len(mass), -1, self.domains.count, block.size)
        return np.cumsum(mass, axis=1, out=mass)

    def __call__(self, block: Block) -> Floats:
        cumulated = self._cumulated(block)
        out = block.empty(len(cumulated), len(self.names), *cumulated.shape[2:])
        np.take(cumulated, self._place, axis=1, out=out, mode="clip")
        out /= cumulated[:, -1:]
        return out

    def influence(self) -> Sequence[Influence]:
        cumulated, domains = self._cumulated(self.sample.full)[..., 0], self.domains
        total = np.where(cumulated[:, -1] == 0, np.inf, cumulated[:, -1])

        def of_output(t: int) -> Influence:
            share = domains.to_rows(cumulated[:, self._place[t]] / total)
            is_below = self.y <= _of_rows(domains, self.at[:, t])
            return Influence((is_below - share) / domains.to_rows(total))

        return OnDemand(of_output, len(self.names))
