"""The totals that each replicate is calibrated to. Those from an independent sample vary too."""

import numpy as np

from fastboot.arrays import Floats
from fastboot.engine.block import Block, PerBlock
from fastboot.engine.sample import Sample
from fastboot.engine.weights.scheme import Scheme
from fastboot.seeds import as_keys, derive

STREAMS = 100  # plus an adjustment's position, under the method's seed


def replicate_targets(sample: Sample, goals: Floats) -> tuple[Scheme, PerBlock]:
    """The scheme, and its targets (P, S, B), from totals followed by G errors: (S, 1 + G, P).

    A bootstrap adds every error with a random sign. Any other method gains a replicate for each.
    """
    scheme, by_column = sample.scheme, np.ascontiguousarray(goals.transpose(2, 0, 1))
    totals, errors = np.ascontiguousarray(by_column[..., :1]), by_column[..., 1:]
    start, n_errors = scheme.n_replicates, errors.shape[2]
    if not n_errors:
        return scheme, lambda block: totals

    def one_each(block: Block) -> Floats:
        first = block.start - start
        return totals + errors[..., first : first + block.size] if 0 <= first < n_errors else totals

    if not scheme.is_bootstrap:
        return scheme.followed_by(np.ones(n_errors) / scheme.scale[:, None]), one_each
    seeds = scheme.seeds if scheme.seeds is not None and len(scheme.seeds) else as_keys(0)
    keys = derive(seeds, STREAMS + len(sample.layers))

    def with_signs(block: Block) -> Floats:
        if block.is_full:
            return totals
        replicates = derive(keys[:, None], block.start + np.arange(block.size))
        targets = totals + np.zeros(block.size)
        for g in range(n_errors):
            sign = 1.0 - 2.0 * (derive(replicates, g) >> np.uint64(63))
            targets += errors[..., g, None] * (sign / np.sqrt(scheme.scale)[:, None])
        return targets

    return scheme, lambda block: block.once(with_signs, with_signs)
