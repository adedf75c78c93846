"""Estimators of poverty, whose line every replicate finds anew, and of the Lorenz curve."""

import numpy as np

from fastboot.arrays import Flags, Floats, Ints, pick
from fastboot.engine import Block, Influence, PerBlock
from fastboot.estimators.base import OF_SHARES, Domains, Estimator
from fastboot.estimators.ranks.windows import RULES, Rule, SortedRows, Windows, widening
from fastboot.kernels import _inequality

ON_THE_LINE = 1e-15  # rounding must not decide a tie: 0.6 * 3 falls short of 1.8


class Poor:
    """The rows of each domain under a line: `share` times its median, `of` (G,) the `medians`."""

    def __init__(self, medians: Windows, of: Ints, domains: Domains, share: float, strict: bool):
        self.sample, self.y, self.domains = domains.sample, medians.y, domains
        self.share, self.strict, self.of = share, strict, of
        self.medians, self.windows = medians, Windows(self.y, domains, medians.rule)
        self._count = widening(self._at_level)

    def _greatest_poor(self, median: Floats) -> Floats:
        line = self.share * median
        if self.strict:
            return np.nextafter(line * (1 - ON_THE_LINE * np.sign(line)), -np.inf)
        return np.asarray(line * (1 + ON_THE_LINE * np.sign(line)))

    def _at_level(self, level: int) -> PerBlock:
        limits = self.medians.limits(0.5, level)
        around_median = self.medians.between(*limits)
        window = self.windows.between(*(self._greatest_poor(x[:, self.of]) for x in limits))

        def compute(block: Block) -> Floats:
            median = self.medians.quantile_in(around_median, 0.5, block)[:, self.of]
            line = np.where(np.isfinite(median), self._greatest_poor(median), median)
            mass, _, last = window.up_to(block, line)
            parts = median, window.totals(block)[0], mass, last if self.windows.rule.b else mass
            return np.stack(np.broadcast_arrays(*parts))

        return compute

    def __call__(self, block: Block) -> Floats:
        """The median, the domain's weight, that of its poor and of their last row: (4, S, G, B)."""
        return np.asarray(block.once(self, self._count))

    def rate_influence(self) -> tuple[Floats, Floats, Floats]:
        """The rate's with the line held (S, n), its slope in the line (S, G), and the line's."""
        median, total, mass, _ = self(self.sample.full)[..., 0]
        to_rows, everyone = self.domains.to_rows, self.medians.domains
        is_poor = self.y <= to_rows(self._greatest_poor(median))
        held = (is_poor - to_rows(mass / total)) / to_rows(total)
        middle = self.medians.quantile(0.5)(self.sample.full)[..., 0]
        crowding = density(self.medians, middle) * everyone.sums(self.sample.final)
        is_below = self.y <= everyone.to_rows(middle)
        of_line = self.share * (0.5 - is_below) / everyone.to_rows(crowding)
        return held, density(self.windows, self.share * median), finite(of_line)

    def setting_line(self, g: int) -> Flags:
        return np.asarray(self.medians.domains.codes == self.of[g])


def density(windows: Windows, at: Floats) -> Floats:
    """Each domain's weighted Gaussian kernel density at (S, G).

    The bandwidth is min(sd, IQR / 1.34) * (effective n)**(-1/3). The usual power of -1/5 suits
    the density as a whole, but smooths too much for the variance of the gap.
    """
    sample, y, domains = windows.sample, windows.y, windows.domains
    total = domains.sums
    shares = sample.final / domains.to_rows(total(sample.final))
    sd = np.sqrt(total(shares, (y - domains.to_rows(total(shares, y))) ** 2))
    plain = Windows(y, domains, RULES["math"])
    lower, upper = (plain.quantile(p)(sample.full)[..., 0] for p in (0.25, 0.75))
    spread = np.where(upper > lower, np.fmin(sd, (upper - lower) / 1.34), sd)
    bandwidth = spread * np.cbrt(total(shares, shares))
    distance = (y - domains.to_rows(at)) / domains.to_rows(bandwidth)
    return np.asarray(total(shares, np.exp(-0.5 * distance**2)) / (bandwidth * np.sqrt(2 * np.pi)))


class _UnderLine(Estimator):
    is_smooth = is_local = False

    def __init__(self, name: str, poor: Poor) -> None:
        super().__init__([name], poor.domains)
        self.poor = poor


class Rate(_UnderLine):
    interval = OF_SHARES

    def __call__(self, block: Block) -> Floats:
        _, total, mass, _ = self.poor(block)
        return np.asarray(mass / total)[:, None]

    def influence(self) -> list[Influence]:
        held, slope, of_line = self.poor.rate_influence()
        return [Influence(finite(held), shared=(finite(slope), of_line, self.poor.setting_line))]


class Gap(_UnderLine):
    def __init__(self, name: str, poor: Poor) -> None:
        super().__init__(name, poor)
        _, total, mass, _ = poor(poor.sample.full)[..., 0]
        self._position = finite(mass / total / 2).clip(0, 1)
        self._median_of_poor = widening(self._at_level)

    def _at_level(self, level: int) -> PerBlock:
        windows = self.poor.windows
        window = windows.around(self._position, level)

        def compute(block: Block) -> Floats:
            (*_, mass, last), below = self.poor(block), window.totals(block)[1]
            return window.sorted.invert(window.weights(block), below, mass, last, 0.5, windows.rule)

        return compute

    def __call__(self, block: Block) -> Floats:
        line = self.poor.share * self.poor(block)[0]
        return np.where(line > 0, 1 - self._median_of_poor(block) / line, np.nan)[:, None]

    def influence(self) -> list[Influence]:
        poor, to_rows = self.poor, self.domains.to_rows
        held, slope, of_line = poor.rate_influence()
        median, total, *_ = poor(poor.sample.full)[..., 0]
        line, middle = poor.share * median, self._median_of_poor(poor.sample.full)[..., 0]
        crowding = density(poor.windows, middle) * line
        under = ((poor.y <= to_rows(middle)) - to_rows(self._position)) / to_rows(total)
        slope = middle / line / line - slope / (2 * crowding)
        own = (under - held / 2) / to_rows(crowding)
        return [Influence(finite(own), shared=(finite(slope), of_line, poor.setting_line))]


FIFTHS = 0.2, 0.8


class GiniCoefficient(Estimator):
    """The rows are sorted once, and each replicate passes over them."""

    min_rows = 3

    def __init__(self, name: str, y: Floats, domains: Domains) -> None:
        super().__init__([name], domains)
        self.y = domains.zero_outside(y)
        self._sorted = SortedRows.of(self.y, domains)
        self._weights = self.sample.weights.rows(self._sorted.rows)
        self._unit = 1 / domains.sums(abs(self.sample.final))

    def __call__(self, block: Block) -> Floats:
        out, rows = block.empty(*self._unit.shape, block.size), self._weights(block)
        _inequality.gini(self._sorted.under(rows), self._unit, out)
        return out[:, None]

    def influence(self) -> list[Influence]:
        domains, final, rows = self.domains, self.sample.final, self._sorted.rows
        distances = np.zeros(final.shape)
        _inequality.gini_distances(self._sorted.under(pick(final, rows)[:, None]), rows, distances)
        mass, total = map(domains.to_rows, domains.terms([None, self.y]).sums(final, len(final)))
        gini = domains.to_rows(self(self.sample.full)[:, 0, :, 0])
        return [Influence(finite((distances / total - gini * (1 + mass * self.y / total)) / mass))]


class ShareRatio(Estimator):
    """With no rule, the Lorenz curve is interpolated: rows on a quantile are split across it."""

    interval = "log"

    def __init__(self, name: str, y: Floats, domains: Domains, rule: Rule | None) -> None:
        super().__init__([name], domains)
        self.y, self.is_smooth = domains.zero_outside(y), rule is None
        self._windows = Windows(self.y, domains, rule or RULES["math"], of_y=True)
        self._fifths = [self._up_to_quantile(p) for p in FIFTHS]
        # Its SE varies as one from an outer fifth of the rows would, by Kish's (1965) count.
        final = self.sample.final
        shares = final / domains.to_rows(domains.sums(final))
        self.most_df = np.fmax(np.floor(FIFTHS[0] / domains.sums(shares, shares) + 1e-6), 2)

    def _up_to_quantile(self, p: float) -> PerBlock:
        """The quantile, the total of y up to it, and the whole total: (3, S, G, B)."""

        def at_level(level: int) -> PerBlock:
            window = self._windows.around(p, level)

            def compute(block: Block) -> Floats:
                quantile = self._windows.quantile_in(window, p, block)
                (mass, amount, _), totals = window.up_to(block, quantile), window.totals(block)
                if self.is_smooth:
                    beyond = np.where(np.isinf(quantile), 0.0, quantile * (mass - p * totals[0]))
                    amount = amount - beyond
                return np.stack([quantile, amount, totals[2]])

            return compute

        return widening(at_level)

    def __call__(self, block: Block) -> Floats:
        (_, bottom, _), (_, rest, total) = (fifth(block) for fifth in self._fifths)
        return np.where(bottom > 0, (total - rest) / bottom, np.nan)[:, None]

    def influence(self) -> list[Influence]:
        y, to_rows = self.y, self.domains.to_rows
        low, high = (list(map(to_rows, each(self.sample.full)[..., 0])) for each in self._fifths)
        of_bottom = np.minimum(y - low[0], 0.0) + FIFTHS[0] * low[0]
        of_rest = np.minimum(y - high[0], 0.0) + FIFTHS[1] * high[0]
        ratio = (high[2] - high[1]) / low[1]
        return [Influence(finite((y - of_rest - ratio * of_bottom) / low[1]))]


def finite(values: Floats) -> Floats:
    """An undefined domain's variance is withheld anyway, and its NaN must not reach the others."""
    return np.where(np.isfinite(values), values, 0.0)
