"""Estimators that read the Lorenz curve: Gini's coefficient and the quintile share ratio."""

import numpy as np

from fastboot.arrays import Floats, group_sums, pick
from fastboot.engine.block import Block, PerBlock
from fastboot.engine.sample import Influence, Sample
from fastboot.estimators.base import Domains, Estimator, zero_outside
from fastboot.estimators.ranks.windows import Rule, SortedRows, Windows, widening
from fastboot.kernels import _inequality

FIFTHS = 0.2, 0.8


class GiniCoefficient(Estimator):
    """The rows are sorted once, and each replicate passes over them."""

    min_rows = 3

    def __init__(self, name: str, sample: Sample, y: Floats, domains: Domains) -> None:
        super().__init__([name], domains)
        self.sample, self.y = sample, zero_outside(domains, y)
        self._sorted = SortedRows.of(self.y, domains, sample.n_samples)
        self._weights = sample.weights.rows(self._sorted.rows)
        self._unit = 1 / group_sums(domains.codes, domains.count, abs(sample.final))

    def __call__(self, block: Block) -> Floats:
        out, rows = block.empty(*self._unit.shape, block.size), self._weights(block)
        _inequality.gini(self._sorted.under(rows), self._unit, len(out) * block.size, out)
        return out[:, None]

    def influence(self) -> list[Influence]:
        domains, final, rows = self.domains, self.sample.final, self._sorted.rows
        distances = np.zeros(final.shape)
        _inequality.gini_distances(self._sorted.under(pick(final, rows)[:, None]), rows, distances)
        mass, total, gini = map(
            domains.to_rows,
            (
                *domains.terms([None, self.y]).sums(final, len(final)),
                self(self.sample.full)[:, 0, :, 0],
            ),
        )
        return [Influence(finite((distances / total - gini * (1 + mass * self.y / total)) / mass))]


class ShareRatio(Estimator):
    is_smooth = False

    def __init__(self, name: str, sample: Sample, y: Floats, domains: Domains, rule: Rule) -> None:
        super().__init__([name], domains)
        self.sample, self.y = sample, zero_outside(domains, y)
        self._windows = Windows(sample, self.y, domains, rule, of_y=True)
        self._fifths = [self._up_to_quantile(p) for p in FIFTHS]

    def _up_to_quantile(self, p: float) -> PerBlock:
        """The quantile, the total of y up to it, and the whole total: (3, S, G, B)."""

        def at_level(level: int) -> PerBlock:
            window = self._windows.around(p, level)

            def compute(block: Block) -> Floats:
                quantile = self._windows.quantile_in(window, p, block)
                return np.stack(
                    [quantile, window.up_to(block, quantile)[1], window.totals(block)[2]]
                )

            return compute

        return widening(at_level)

    def __call__(self, block: Block) -> Floats:
        (_, bottom, _), (_, rest, total) = (fifth(block) for fifth in self._fifths)
        return np.where(bottom > 0, (total - rest) / bottom, np.nan)[:, None]

    def influence(self) -> list[Influence]:
        y, to_rows = self.y, self.domains.to_rows
        low, high = (list(map(to_rows, each(self.sample.full)[..., 0])) for each in self._fifths)
        of_bottom, of_rest = (
            np.minimum(y - quantile, 0.0) + p * quantile
            for p, quantile in zip(FIFTHS, (low[0], high[0]), strict=True)
        )
        ratio = (high[2] - high[1]) / low[1]
        return [Influence(finite((y - of_rest - ratio * of_bottom) / low[1]))]


def finite(values: Floats) -> Floats:
    """An undefined domain's variance is withheld anyway, and its NaN must not reach the others."""
    return np.where(np.isfinite(values), values, 0.0)
