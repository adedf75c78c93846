"""The variance of a Poisson subsample of rows that a finite population correction leaves out.

Replicates of a sample see 1 - P of it, where P is a row's chance of being sampled. A row that is
then kept with probability p still lacks P * (1 - p) times the square of its weighted value.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from fastboot.arrays import Floats, Ints, Words, group_counts, group_sums, leading, pick
from fastboot.engine.block import Block, PerBlock
from fastboot.engine.layout.clustering import Clustering
from fastboot.engine.weights.base import Scheme, Terms, Weights, added
from fastboot.engine.weights.collapse import Units
from fastboot.engine.weights.delete_one import DeleteOne, deletions
from fastboot.engine.weights.explicit import Computed
from fastboot.frozen import lazy
from fastboot.kernels import _response
from fastboot.seeds import as_keys, derive, uniforms

LARGEST_STEP = 0.95  # of a weight, so that no replicate is left with nothing of a small class

Thinning = Callable[[Weights, Floats], Weights]  # of some weights, given the full sample's


def thinning(
    scheme: Scheme,
    chance: Floats,
    clustering: Clustering | None,
    stream: int,
    gain: Floats | float = 1.0,
    most: int | None = None,
) -> tuple[Scheme, Thinning]:
    """How to restore it, times `gain`, for rows kept with a `chance` (S, n); with the new scheme.

    A bootstrap moves every weight up or down at random. Any other method gains a replicate for each
    row, which deletes it; with more than `most` rows, they share so many replicates. Where rows are
    kept together, their clusters move likewise.
    """
    if scheme.omitted is None or not scheme.omitted.any():
        return scheme, lambda weights, full: weights
    omitted, scale, thins = scheme.omitted, scheme.scale[:, None], list[Thinning]()
    whole = omitted * (1 - chance) * gain / scale
    parts: list[tuple[Floats, Clustering | None]] = [(whole, None)]
    if clustering is not None:
        parts = [(whole * (1 - clustering.share), None), (whole * clustering.share, clustering)]
    scheme = replace(scheme, omitted=omitted * chance)
    mean_square = 1 + (1 - omitted) / scale  # of the multipliers so far
    for lacking, units in parts:
        if not scheme.is_bootstrap:
            scheme, thin = _by_deleting(scheme, lacking, units, most)
            thins.append(thin)
            continue
        assert scheme.seeds is not None
        keys, step = derive(scheme.seeds, stream), np.sqrt(lacking / mean_square)
        if not isinstance(gain, float):
            step = np.minimum(step, np.maximum(step / np.sqrt(gain), LARGEST_STEP))
        keys, mean_square = derive(keys, 0) if units else keys, mean_square + lacking
        thins.append(partial(_Jittered, keys, step * scheme.step, units.unit if units else None))
    return scheme, lambda weights, full: reduce(lambda x, thin: thin(x, full), thins, weights)


def _by_deleting(
    scheme: Scheme, lacking: Floats, clusters: Clustering | None, most: int | None
) -> tuple[Scheme, Thinning]:
    is_moved = lacking > 0
    has_part = group_counts(clusters.unit, clusters.n_units, is_moved) > 0 if clusters else is_moved
    count = has_part.sum(axis=1)
    rank = pick(has_part.cumsum(axis=1) - 1, clusters.unit if clusters else None)
    if not count.any():
        return scheme, lambda weights, full: weights
    width = int(count.max() if most is None else min(count.max(), most))
    replicate = np.where(is_moved, rank % width, width)
    change, coefficients = -1.0 * is_moved, group_sums(replicate, width + 1, lacking)[:, :width]
    if count.max() > width or clusters:  # arbitrary signs make a replicate's parts uncorrelated
        is_shared = (count[:, None] > width) | bool(clusters)
        sign = np.where(uniforms(as_keys(0), has_part.shape[1]) < 0.5, -1.0, 1.0)
        sign = pick(sign, clusters.unit) * LARGEST_STEP if clusters else sign
        change = np.where(is_shared, sign * np.sqrt(lacking), change)
        coefficients = np.where(is_shared, LARGEST_STEP**-2 if clusters else 1.0, coefficients)
    start, change, units = scheme.n_replicates, change * scheme.step, Units(replicate, width + 1)
    each = np.arange(width)[None]  # is a stratum of its own, so that it costs only its own rows

    def thin(weights: Weights, full: Floats) -> Weights:
        bounds, only = np.arange(width + 2)[None], deletions(each, each, 1.0, 0.0, 0.0)
        changes = DeleteOne(only, units, bounds, full * change, weights.n_samples, start)
        return added(weights, changes, lambda block: start <= block.start < start + width)

    scheme = scheme.followed_by(coefficients * leading(count, width))
    return replace(scheme, by_unit=True), thin


class _Jittered(Weights):
    """Each weight times 1 + step or 1 - step, with a random sign for each row or `unit`."""

    def __init__(
        self, keys: Words, step: Floats, unit: Ints | None, inner: Weights, _: Floats
    ) -> None:
        self.inner, self.keys, self.step, self.unit = inner, keys, step, unit
        self.n_samples, self.n_rows = inner.n_samples, inner.n_rows

    @lazy
    def _everywhere(self) -> Computed:
        return Computed(self.rows(np.arange(self.n_rows)[None]), self.n_samples, self.n_rows)

    def totals(self, terms: Terms) -> PerBlock:
        return self._everywhere.totals(terms)

    def rows(self, rows: Ints | None = None) -> PerBlock:
        if rows is None:
            return self._everywhere.rows()
        inner, step, keys = self.inner.rows(rows), pick(self.step, rows), self.keys
        signs, n_samples = rows if self.unit is None else pick(self.unit, rows), self.n_samples

        def compute(block: Block) -> Floats:
            if block.is_full:
                return inner(block)
            out = block.empty(n_samples, block.size, rows.shape[1])
            return _response.jitter_weights(keys, block.start, signs, step, inner(block), out)

        return compute
