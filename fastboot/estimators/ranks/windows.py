"""Weighted quantiles in every replicate, without sorting the sample or visiting most of its rows.

A replicate's quantile lies near the full sample's. So only the rows in a window around it are
sorted and weighed; those below enter as one collapsed total. A replicate that misses the window
takes its value from the next wider one, so no result depends on a window.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Annotated, Any, NamedTuple

import numpy as np

from fastboot import checks
from fastboot.arrays import Floats, Ints, Pair, for_each_sample, pick
from fastboot.engine import Block, PerBlock, general, shared
from fastboot.estimators.base import Domains, Estimator
from fastboot.frozen import lazy
from fastboot.kernels import _inequality, _rules, _windows

FIRST_REACH = 4.5  # the first window's half-width, in standard errors under independent sampling
WIDENING = 4.0
FEW_ROWS = 512  # with fewer, one window holds them all

Rule = _rules.Rule
_PLACES = {4: (0, 0), 5: (1 / 2, 0), 6: (0, 1), 7: (1, -1), 8: (1 / 3, 1 / 3), 9: (3 / 8, 1 / 4)}
RULES = {"math": Rule(_rules.LOWER), "upper": Rule(_rules.UPPER), "school": Rule(_rules.MIDDLE)}
RULES |= {"pooled": Rule(_rules.POOLED), "hf1": RULES["math"], "hf2": RULES["school"]}
RULES |= {f"hf{k}": Rule(_rules.INTERPOLATED, float(a), float(b)) for k, (a, b) in _PLACES.items()}
RuleName = Annotated[str, checks.one_of(RULES)]


class SortedRows(NamedTuple):
    """Chosen rows in a stable order of group and y, padded to one width."""

    rows: Ints  # (S, m)
    y: Floats
    bounds: Ints  # (S, G + 1)

    @staticmethod
    def between(
        y: Floats, domains: Domains, low: Floats, high: Floats, mark: Floats, is_stable: bool = True
    ) -> tuple["SortedRows", Floats]:
        """The rows from low to high (S, G), and an indicator (S, n) of those under the mark."""
        shape = len(low), domains.n_rows
        below, rows = np.empty(shape), np.empty(shape, np.int64)
        bounds, counts = np.zeros((len(low), domains.count + 1), np.int64), np.zeros(low.shape, int)
        _windows.cut(y, domains.index, low, high, mark, below, rows, counts)
        sizes = counts.cumsum(axis=1, out=bounds[:, 1:])[:, -1:]
        is_padding = np.arange(sizes.max()) >= sizes
        rows = np.where(is_padding, 0, rows[:, : sizes.max()])
        keys = [np.where(is_padding, np.inf, pick(y, rows))]
        if domains.count > 1:
            group = np.where(is_padding, domains.count, pick(domains.codes, rows))
            keys.append(group.astype(np.min_scalar_type(domains.count)))
        is_free = len(keys) == 1 and not is_stable
        order = keys[0].argsort(axis=1) if is_free else np.lexsort(keys, axis=1)
        return SortedRows(pick(rows, order), pick(keys[0], order), bounds), below

    @staticmethod
    def of(y: Floats, domains: Domains) -> "SortedRows":
        """Every row of every domain."""
        highest = np.full((domains.sample.n_samples, domains.count), np.inf)
        return SortedRows.between(y, domains, -highest, highest, highest)[0]

    def under(self, weights: Floats) -> _rules.Weighed:
        """The rows as kernels take them, under weights (S, B, m)."""
        return _rules.Weighed(self.y, self.bounds, weights)

    def invert(
        self, weights: Floats, below: Floats, total: Floats, last: Floats, p: Any, rule: Rule
    ) -> Floats:
        """Quantiles (S, G, B) at p (S, G); infinity outside the rows. See `_rules.quantiles`."""
        out, p = np.empty(total.shape), np.full(total.shape[:2], p)
        return _rules.quantiles(self.under(weights), below, total, last, p, rule, out)

    def up_to(self, weights: Floats, line: Floats | float) -> Floats:
        """The weight, the total of y and the last weight of rows with y <= line: (3, S, G, B)."""
        line = np.full((len(weights), self.bounds.shape[1] - 1, weights.shape[1]), line)
        return _inequality.sums_up_to(self.under(weights), line, np.empty((3, *line.shape)))


class Window:
    """The rows with y from low to high (S, G) one by one, and those below as totals."""

    def __init__(self, y: Floats, domains: Domains, low: Floats, high: Floats, of_y: bool) -> None:
        self.sorted, below = SortedRows.between(y, domains, low, high, low)
        columns = [None, below, y, y * below] if of_y else [None, below]
        # The whole weight and that below the window; with `of_y`, then the same for y.
        self.totals = shared(domains.totals(columns))
        self.weights = shared(domains.sample.weights.rows(self.sorted.rows))

    def up_to(self, block: Block, line: Floats | float) -> Floats:
        """As `SortedRows.up_to`, with the rows below. A line that is not finite is handed on."""
        found, totals = self.sorted.up_to(self.weights(block), line), self.totals(block)
        found[: len(totals) // 2] += totals[1::2]
        found[2][(found[2] == 0) & (totals[1] != 0)] = np.inf
        return np.where(np.isfinite(line), found, line)


class Windows:
    """Ever wider windows around the quantiles of y, cut from a histogram of the full sample."""

    def __init__(self, y: Floats, domains: Domains, rule: Rule, of_y: bool = False) -> None:
        self.sample, self.y, self.domains = domains.sample, y, domains
        self.rule, self.of_y = rule, of_y
        self._windows: dict[bytes, Window] = {}

    @lazy
    def histogram(self) -> tuple[Floats, Floats, Floats, Floats]:
        """The bins' start and width (S, 1), cumulated shares (S, G, bins) and 1 / effective n."""
        y, domains, n_samples = self.y, self.domains, self.sample.n_samples
        n_bins = min(max(domains.n_rows // (4 * domains.count), 1), 4096)
        spaced = np.sort(for_each_sample(y[:, :: domains.n_rows // FEW_ROWS], n_samples), axis=1)
        low, high = spaced[:, spaced.shape[1] // 200], spaced[:, -1 - spaced.shape[1] // 200]
        width = np.where(high - low > 1e-290, (high - low) / n_bins, 1.0)
        mass = np.zeros((n_samples, domains.count, n_bins))
        squares = np.zeros(mass.shape[:2])
        _windows.histogram(y, domains.index, self.sample.final, low, width, mass, squares)
        cumulated = mass.cumsum(axis=2)
        inverse_size = np.fmin(squares / cumulated[..., -1] ** 2, 1.0)
        return low[:, None], width[:, None], cumulated / cumulated[..., -1:], inverse_size

    def limits(self, p: Floats | float, level: float) -> Pair:
        """The least and greatest y (S, G) of a window."""
        if self.domains.n_rows < FEW_ROWS:
            highest = np.full((self.sample.n_samples, self.domains.count), np.inf)
            return -highest, highest
        low, width, shares, inverse_size = self.histogram
        error = self.sample.scheme.typical_deviation[:, None] * np.sqrt(p * (1 - p) * inverse_size)
        reach = (FIRST_REACH * error + 2 * inverse_size) * WIDENING**level
        first = (shares[..., :-1] < (p - reach)[..., None]).sum(axis=2)
        last = (shares[..., :-1] < (p + reach)[..., None]).sum(axis=2)
        is_open = (first == 0) | (reach >= 1), (last == shares.shape[2] - 1) | (reach >= 1)
        return (  # with a margin, as tied values often lie on the edge of a bin
            np.where(is_open[0], -np.inf, low + (first - 0.01) * width),
            np.where(is_open[1], np.inf, low + (last + 1.01) * width),
        )

    def between(self, low: Floats, high: Floats) -> Window:
        low, high = np.broadcast_arrays(low, high, np.empty(self.domains.count))[:2]
        key = low.tobytes() + high.tobytes()
        if key not in self._windows:
            self._windows[key] = Window(self.y, self.domains, low, high, self.of_y)
        return self._windows[key]

    def around(self, p: Floats | float, level: int) -> Window:
        return self.between(*self.limits(p, level))

    @lazy
    def _last_weight(self) -> PerBlock:
        def at_level(level: int) -> PerBlock:
            window = self.around(1.0, level)
            return lambda block: window.up_to(block, np.finfo(float).max)[2]

        return widening(at_level)

    def quantile_in(self, window: Window, p: float, block: Block) -> Floats:
        total, below = window.totals(block)[:2]
        last = block.once(self, self._last_weight) if self.rule.b else total
        return window.sorted.invert(window.weights(block), below, total, last, p, self.rule)

    def quantile(self, p: float) -> PerBlock:
        """(S, G, B)."""
        return widening(partial(in_window, self, p))


@general
def in_window(windows: Windows, p: float, level: int) -> PerBlock:
    return partial(windows.quantile_in, windows.around(p, level), p)


def widening(at_level: Callable[[int], PerBlock]) -> PerBlock:
    """Each value from the narrowest window that holds it; infinity marks a miss."""
    prepared = cache(at_level)

    def compute(block: Block) -> Floats:
        values = prepared(0)(block)
        for level in range(1, 17):  # the last is wider than any sample
            missed = np.isinf(values)
            if not missed.any():
                break
            values = np.where(missed, prepared(level)(block), values)
        return values

    return compute


class RankEstimator(Estimator):
    is_smooth = False

    def __init__(self, names: Sequence[str], windows: Windows, ps: Sequence[float]) -> None:
        super().__init__(names, windows.domains)
        self.y, self.outputs = windows.y, [windows.quantile(p) for p in ps]

    def __call__(self, block: Block) -> Floats:
        return np.stack([output(block) for output in self.outputs], axis=1)
