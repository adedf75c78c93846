"""Rows that share one weight (Lemaitre and Dufour 1987)."""

from collections.abc import Sequence

import numpy as np

from fastboot.arrays import Flags, Floats, for_each_sample, group_sums, pick
from fastboot.data.columns import Columns
from fastboot.data.labels import compress
from fastboot.engine.layout.layout import Layout
from fastboot.engine.log import refuse_where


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
        """Each member's household mean (S, n)."""
        sums = group_sums(self.codes, self.count, np.where(self.has_weight, values, 0.0))
        return np.asarray(pick(sums / np.maximum(self.sizes, 1), self.codes) * self.has_weight)

    def check(self, weights: Floats) -> None:
        """Only the full sample's must be equal: replicates tell members apart where draws did."""
        refuse_where(
            (abs(self.means(weights) - weights) > 1e-6 * abs(weights)).any(axis=1),
            f"The weights differ within {self.what} before calibration, so equal_within cannot "
            "make them equal. Leave it out; or start from one weight for all members, and give "
            "earlier steps only variables that members share.",
        )
