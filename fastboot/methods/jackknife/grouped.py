"""Jackknives of the first stage with fewer replicates than PSUs."""

import numpy as np

from fastboot.arrays import (
    Floats,
    Words,
    bounds_of,
    leading,
    pick,
    positions_where,
    rank_by,
    side_by_side,
)
from fastboot.engine.block import Block
from fastboot.engine.layout.layout import Layout
from fastboot.engine.weights.collapse import Units
from fastboot.engine.weights.delete_one import DeleteOne, deletions
from fastboot.engine.weights.scheme import Scheme
from fastboot.kernels import _forms
from fastboot.methods.factored import factored_scheme, first_stage_scheme
from fastboot.methods.forms import contributing
from fastboot.seeds import derive, uniforms


def delete_a_group(layout: Layout, n_sets: int, seeds: Words, corrects: bool) -> Scheme:
    """PSUs are shuffled within strata and dealt, in one run, into sets; each is a replicate.

    With r the set's share of a stratum, a PSU gets 1 + step * (r - whether it is in the set). The
    step, sqrt((1 - f) / (1 - sum of r**2)), makes this unbiased whatever the stratum's size.
    """
    stage, (is_listed, n) = layout.first_stage, contributing(layout)
    lots = uniforms(derive(seeds, 0), stage.width)
    shuffled = np.lexsort(np.broadcast_arrays(lots, stage.stratum, ~is_listed), axis=1)
    dealt_to = np.empty_like(shuffled)
    np.put_along_axis(dealt_to, shuffled, np.arange(stage.width) % n_sets, axis=1)
    least, left_over = np.divmod(n, n_sets)
    squares = (n_sets * least**2 + left_over * (2 * least + 1)) / np.maximum(n, 1) ** 2
    step = np.sqrt((n > 0) * (1 - stage.fraction * corrects) / np.where(n > 1, 1 - squares, 1.0))
    deal = _forms.Deal(stage.bounds, dealt_to, step)

    def multipliers(block: Block) -> Floats:
        out = block.empty(layout.n_samples, block.size, stage.width)
        _forms.dealt_factors(deal, block.start, layout.n_samples * block.size, out)
        return out

    return factored_scheme(layout, multipliers, n_sets, 1.0)


def delete_one_of_each_pair(layout: Layout, corrects: bool) -> Scheme:
    """A replicate for each stratum: 1 - sqrt(1 - f) for its first PSU, 1 + that for the other."""
    stage, (is_listed, n) = layout.first_stage, contributing(layout)

    # Certainty PSUs keep their weights, so they move to a stratum of their own at the end.
    unit = rank_by(np.where(is_listed, stage.stratum, -1), n.shape[1])
    bounds, count = side_by_side(bounds_of(n), np.array([[stage.width]])), (n > 0).sum(axis=1)
    stratum = positions_where(n > 0, count.max())
    c = stage.sums(is_listed * (1 - stage.probability * corrects)) / np.maximum(n, 1)
    step = pick(np.sqrt(c), stratum)
    weights = DeleteOne(
        deletions(pick(bounds, stratum).clip(max=stage.width - 1), stratum, 1 - step, 1 + step),
        Units(pick(unit, stage.unit), stage.width),
        bounds,
        layout.base,
        layout.n_samples,
    )
    return first_stage_scheme(layout, weights, leading(count, count.max()) * 1.0, np.inf)
