"""The share of each domain with y at or below each of some thresholds, and its inverse."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fastboot.arrays import Flags, Floats, pick
from fastboot.engine import Block
from fastboot.estimators import of_totals
from fastboot.estimators.base import Domains, Estimator
from fastboot.estimators.ranks.windows import Rule, SortedRows
from fastboot.kernels import _bins, _rules

FEW = 8  # up to this many thresholds, an indicator for each is the quicker way


def shares_up_to(
    names: Sequence[str], domains: Domains, y: Floats, at: Floats, rank: Floats, deck: Any = None
) -> Estimator:
    """Thresholds `at` are (S, T, G), or (1, T, 1) if shared, and rise with `rank` (T,)."""
    if len(names) > FEW and not deck:
        return BinnedShares(names, domains, y, at, rank)
    below = [y <= domains.to_rows(at[:, t]) for t in range(len(names))]
    if deck:
        return of_totals.of_hot_deck(names, domains, deck, below, of_totals.Means)
    return of_totals.Means(names, domains, [each * 1.0 for each in below])


class BinnedShares(of_totals.InCells):
    """Its cells are the bins between thresholds."""

    def __init__(self, names: Sequence[str], domains: Domains, y: Floats, at: Floats, rank: Floats):
        self.y, self.at = y, at
        _, first, self._place = np.unique(rank, return_index=True, return_inverse=True)
        bins = np.empty((max(len(y), len(at), len(domains.codes)), domains.n_rows), np.int64)
        _bins.count_passed(y, domains.codes, at[:, first].swapaxes(1, 2), bins)
        super().__init__(names, domains, bins, len(first) + 1)

    def marks(self, t: int) -> Flags:
        return self.y <= self.domains.to_rows(self.at[:, t])

    def __call__(self, block: Block) -> Floats:
        mass = self.by_cell(self._totals(block)[0])
        cumulated = np.cumsum(mass, axis=1, out=mass)
        out = block.empty(len(cumulated), len(self.names), *cumulated.shape[2:])
        np.take(cumulated, self._place, axis=1, out=out, mode="clip")
        out /= cumulated[:, -1:]
        return out


class Inversion:
    """The full sample's distribution function for each of T quantiles, ready to be inverted."""

    def __init__(
        self, y: Floats, domains: Domains, weights: Floats, p: Floats, rule: Rule, at: Any = None
    ) -> None:
        """`weights` are (T or 1, S, n). The quantiles (S, T, G) are found, unless they are `at`."""
        self.sorted, self.p, self.rule = SortedRows.of(y, domains), p, rule
        self.weights = np.stack([pick(each, self.sorted.rows) for each in weights])[:, :, None]
        reached = np.full((domains.sample.n_samples, len(p), domains.count), p[:, None])
        self.estimate: Floats = self(reached.clip(_rules.LEAST)) if at is None else at

    def is_tied(self) -> Flags:
        """Whether several rows lie on each quantile: (S, T, G)."""
        y, lines = self.sorted.y, self.estimate.swapaxes(1, 2)
        if not (y[:, 1:] == y[:, :-1]).any():
            return np.zeros(self.estimate.shape, bool)
        ones, n_tied = np.ones((len(lines), 1, y.shape[1])), []
        for line in np.split(lines, len(self.p), axis=2):
            at, below = (self.sorted.up_to(ones, x) for x in (line, np.nextafter(line, -np.inf)))
            n_tied.append(at[0, ..., 0] - below[0, ..., 0])
        return np.stack(n_tied, axis=1) > 1

    def __call__(self, probability: Floats) -> Floats:
        """Quantiles at probabilities (S, T, G); NaN outside (0, 1]."""
        found = np.empty(probability.shape)
        for t in range(len(self.p)):
            if t < len(self.weights):  # one set of weights may serve every quantile
                weights = self.weights[t]
                total, _, last = self.sorted.up_to(weights, np.inf)
            at = self.sorted.invert(weights, 0 * total, total, last, probability[:, t], self.rule)
            found[:, t] = at[..., 0]
        return np.where(np.isinf(found) | (probability <= 0), np.nan, found)
