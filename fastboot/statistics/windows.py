"""Weighted quantiles in every replicate, without sorting the sample or visiting most of its rows.

A replicate's quantile lies near the full sample's. So only the rows in a window around it are
sorted and weighed; those below enter as one collapsed total. A replicate that misses the window
takes its value from the next wider one, so no result depends on a window.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from fastboot.arrays import Flags, Floats, Ints, for_each_sample, group_sums, pick, rows_where
from fastboot.engine.block import Block, PerBlock
from fastboot.engine.sample import Sample
from fastboot.kernels import _quantiles
from fastboot.statistics.base import Domains
from fastboot.threads import n_parts

FIRST_REACH = 4.5  # the first window's half-width, in standard errors under independent sampling
WIDENING = 4.0


class SortedRows:
    """Selected rows in order of group and y, padded to one width with y = infinity."""

    def __init__(self, y: Floats, group: Ints, n_groups: int, selected: Flags) -> None:
        rows, sizes = rows_where(selected)
        is_padding = np.arange(rows.shape[1]) >= sizes[:, None]
        y = np.where(is_padding, np.inf, pick(y, rows))
        group = np.where(is_padding, n_groups, pick(group, rows))
        order = np.lexsort((y, group), axis=1)
        self.rows = np.take_along_axis(rows, order, 1)
        self.y = np.take_along_axis(y, order, 1)
        counts = group_sums(group, n_groups + 1, np.ones((1, rows.shape[1]))).astype(np.int64)
        self.offsets = np.cumsum(counts, axis=1) - counts

    def invert(self, weights: Floats, below: Floats, total: Floats, probability: Floats) -> Floats:
        """Quantiles (S, G, B) under weights (S, B, rows); infinity outside the selected rows."""
        out: Floats = np.empty(total.shape)
        probability = np.broadcast_to(probability, total.shape[:2])
        n_tasks = len(out) * out.shape[2]
        _quantiles.invert_window(
            self.y, self.offsets, weights, below, total, probability, n_parts(n_tasks), out
        )
        return out


class Window:
    """`state` (S, n) is -1 for rows below the window, 0 inside it and 1 for all others."""

    def __init__(self, sample: Sample, y: Floats, domains: Domains, state: np.ndarray) -> None:
        self.sorted = SortedRows(y, domains.codes, domains.count, state == 0)
        self._totals = sample.weights.totals(domains.terms([None, (state < 0).astype(float)]))
        self._weights = sample.weights.rows(self.sorted.rows)

    def _weigh(self, block: Block) -> tuple[Floats, Floats, Floats]:
        total, below = self._totals(block)
        return self._weights(block), below, total

    def weigh(self, block: Block) -> tuple[Floats, Floats, Floats]:
        """The weights of the window's rows, the weight below it and the whole weight."""
        return tuple(block.once(self, self._weigh))


class Windows:
    """Ever wider windows around the quantiles of y, cut from a histogram of the full sample."""

    def __init__(self, sample: Sample, y: Floats, domains: Domains) -> None:
        self.sample, self.y, self.domains = sample, y, domains
        n_samples, n_rows = sample.n_samples, domains.n_rows
        self.n_bins = 1 if n_rows < 512 else int(np.clip(n_rows // (4 * domains.count), 1, 4096))
        spaced = np.sort(for_each_sample(y[:, :: max(1, n_rows // 512)], n_samples), axis=1)
        low = spaced[:, spaced.shape[1] // 200]
        high = spaced[:, -1 - spaced.shape[1] // 200]
        width = np.where(high - low > 1e-290, (high - low) / self.n_bins, 1.0)
        self.slot = np.empty((n_samples, n_rows), np.int64)
        _quantiles.bin_rows(y, domains.codes, low, width, self.n_bins, self.slot)
        mass = group_sums(self.slot, domains.count * self.n_bins, sample.final)
        cumulated = mass.reshape(n_samples, domains.count, self.n_bins).cumsum(axis=2)
        self.shares = cumulated / cumulated[..., -1:]
        squares = group_sums(domains.codes, domains.count, sample.final, sample.final)
        self.inverse_size = np.nan_to_num(squares / cumulated[..., -1] ** 2, nan=1.0, posinf=1.0)
        self._windows: dict[bytes, Window] = {}

    def around(self, p: float, level: int) -> Window:
        error = self.sample.scheme.spread * np.sqrt(p * (1 - p) * self.inverse_size)
        reach = ((FIRST_REACH * error + 2 * self.inverse_size) * WIDENING**level)[..., None]
        bins = np.arange(self.n_bins)
        first = np.where(
            reach >= 1, 0, (self.shares[..., :-1] < p - reach).sum(axis=2, keepdims=True)
        )
        last = np.where(
            reach >= 1, self.n_bins, (self.shares < p + reach).sum(axis=2, keepdims=True)
        )
        key = first.tobytes() + np.minimum(last, self.n_bins - 1).tobytes()
        if key not in self._windows:
            state = (bins > last).astype(np.int8) - (bins < first)
            state = np.pad(state.reshape(len(state), -1), [(0, 0), (0, 1)], constant_values=1)
            self._windows[key] = Window(self.sample, self.y, self.domains, pick(state, self.slot))
        return self._windows[key]

    def quantile_in(self, p: float, level: int) -> PerBlock:
        window = self.around(p, level)
        return lambda block: window.sorted.invert(*window.weigh(block), np.array(p))

    def quantile(self, p: float) -> PerBlock:
        """(S, G, B)."""
        return widening(lambda level: self.quantile_in(p, level))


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
