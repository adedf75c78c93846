"""Rows that share one weight (Lemaitre and Dufour 1987)."""

from collections.abc import Sequence

import numpy as np

from fastboot.arrays import Flags, Floats, for_each_sample, group_sums, pick
from fastboot.data.columns import Columns
from fastboot.data.labels import compress
from fastboot.engine.block import Block
from fastboot.engine.layout.layout import Layout
from fastboot.engine.log import refuse_where
from fastboot.engine.sample import Sample
from fastboot.engine.weights.base import Weights
from fastboot.engine.weights.explicit import Computed


class Households:
    """Their labels are nested in PSUs. A row of weight 0 is no member."""

    def __init__(
        self, names: Sequence[str], columns: Columns, layout: Layout, has_weight: Flags
    ) -> None:
        self.what, self.has_weight = ", ".join(map(repr, names)), has_weight
        labels = columns.labels(names, "", has_weight)
        keys = for_each_sample(np.maximum(labels.codes, 0), layout.n_samples)
        if layout.stages:
            keys = keys + len(labels.levels) * layout.psu * layout.is_clustered[:, None]
        codes, distinct = compress(keys)
        codes = compress(codes + len(distinct) * np.arange(len(codes))[:, None])[0]
        self.codes = codes - codes.min(axis=1, keepdims=True)
        self.count = int(self.codes.max()) + 1
        self.sizes = group_sums(self.codes, self.count, has_weight * 1.0)
        if layout.stages:
            refuse_where(
                ~layout.is_clustered & (self.sizes.max(axis=1) > 1),
                f"The rows of one {self.what} share a weight, so they were not drawn one by "
                f"one. Declare psu={self.what}.",
            )

    def means(self, values: Floats) -> Floats:
        """Each member's household mean, for values (S, n), or (S x B, n) sample by sample."""
        repeats = max(len(values) // len(self.codes), 1)

        def spread(each: np.ndarray) -> np.ndarray:
            return each if len(each) == 1 else each.repeat(repeats, axis=0)

        codes, sizes, members = map(spread, (self.codes, self.sizes, self.has_weight))
        sums = group_sums(codes, self.count, np.where(members, values, 0.0))
        return np.asarray(
            pick(sums / np.maximum(sizes, 1), for_each_sample(codes, len(sums))) * members
        )

    def shared(self, sample: Sample) -> Weights:
        """The sample's weights, averaged wherever a replicate might tell members apart."""
        full, layout = sample.final, sample.layout
        refuse_where(
            (abs(self.means(full) - full) > 1e-6 * abs(full)).any(axis=1),
            f"The weights differ within {self.what} before calibration, so equal_within cannot "
            "make them equal. Give members one weight, which earlier steps must keep.",
        )
        if len(layout.stages) == 1 and layout.phase2 is None and not sample.has_adjustments:
            return sample.weights
        rows = sample.weights.rows()

        def compute(block: Block) -> Floats:
            weights = rows(block)
            block.n_bytes += 4 * weights.nbytes
            return self.means(weights.reshape(-1, weights.shape[2])).reshape(weights.shape)

        return Computed(compute, sample.n_samples, full.shape[1])
