"""The share of each domain with y at or below each of some thresholds, and its inverse."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastboot.arrays import Flags, Floats, pick
from fastboot.engine.block import Block
from fastboot.engine.sample import Influence
from fastboot.engine.weights.base import Terms
from fastboot.estimators import of_totals
from fastboot.estimators.base import Domains, Estimator, InTotals, OnDemand
from fastboot.estimators.ranks.windows import Rule, SortedRows
from fastboot.kernels import _formulas, _rules

FEW = 8  # up to this many thresholds, an indicator for each is the quicker way


def shares_up_to(
    names: Sequence[str],
    domains: Domains,
    y: Floats,
    at: Floats,
    rank: Floats,
    hot_deck: Any = None,
) -> Estimator:
    """Thresholds `at` are (S, T, G), or (1, T, 1) if shared, and rise with `rank` (T,)."""
    if len(names) > FEW and not hot_deck:
        return BinnedShares(names, domains, y, at, rank)
    below = [y <= domains.to_rows(at[:, t]) for t in range(len(names))]
    if hot_deck:
        return of_totals.of_hot_deck(names, domains, hot_deck, below, of_totals.means)
    return of_totals.means(names, domains, [each * 1.0 for each in below])


class BinnedShares(Estimator):
    """The bins between thresholds are totalled as groups, so a row costs the same for any T."""

    def __init__(
        self, names: Sequence[str], domains: Domains, y: Floats, at: Floats, rank: Floats
    ) -> None:
        super().__init__(names, domains)
        self.y, self.at = y, at
        _, first, self._place = np.unique(rank, return_index=True, return_inverse=True)
        if at.size == len(rank):
            n_passed = np.searchsorted(at.ravel()[first], y)
        else:
            n_passed = np.zeros((len(at), domains.n_rows), np.int64)
            for t in first:
                n_passed += y > domains.to_rows(at[:, t])
        slot = np.where(domains.codes < 0, -1, n_passed * domains.count + domains.codes)
        n_slots = (len(first) + 1) * domains.count
        self._totals = self.sample.weights.totals(Terms([None], slot, n_slots))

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

    def in_totals(self) -> InTotals:
        def column(q: int) -> Floats | None:
            return (self.y <= self.domains.to_rows(self.at[:, q - 1])) * 1.0 if q else None

        return InTotals(_formulas.RATIO, OnDemand(column, len(self.names) + 1))

    def influence(self) -> Sequence[Influence]:
        cumulated, domains = self._cumulated(self.sample.full)[..., 0], self.domains
        total = np.where(cumulated[:, -1] == 0, np.inf, cumulated[:, -1])

        def of_output(t: int) -> Influence:
            share = domains.to_rows(cumulated[:, self._place[t]] / total)
            is_below = self.y <= domains.to_rows(self.at[:, t])
            return Influence((is_below - share) / domains.to_rows(total))

        return OnDemand(of_output, len(self.names))


@dataclass(frozen=True)
class Inversion:
    """The full sample's distribution function for each of T quantiles, ready to be inverted."""

    sorted: SortedRows
    weights: Floats  # (T, S, 1, rows)
    estimate: Floats  # (S, T, G)
    p: Floats  # (T,)
    rule: Rule

    @staticmethod
    def of(
        y: Floats, domains: Domains, weights: Floats, p: Floats, rule: Rule, estimate: Any = None
    ) -> "Inversion":
        rows = SortedRows.of(y, domains)
        ordered = np.stack([pick(each, rows.rows) for each in weights])
        found = Inversion(rows, ordered[:, :, None], estimate, p, rule)
        if estimate is None:
            shape = domains.sample.n_samples, len(p), domains.count
            estimate = found(np.broadcast_to(p.clip(_rules.LEAST)[:, None], shape))
        return replace(found, estimate=estimate)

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
