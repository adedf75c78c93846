"""The two-phase jackknife of Lee and Kim (2002)."""

import numpy as np

from fastboot.arrays import Floats, Words, group_sums, pick
from fastboot.engine.block import Block
from fastboot.engine.layout.layout import Layout
from fastboot.engine.layout.phase import Phase
from fastboot.engine.weights.base import Added, Weights
from fastboot.engine.weights.delete_one import Deletions, deletions
from fastboot.engine.weights.scaled import Scaled
from fastboot.engine.weights.scheme import Scheme
from fastboot.methods.jackknife.two_phase import PhaseRows
from fastboot.methods.replication import Replication


class LeeKimJackknife(Replication):
    """The two-phase jackknife of Lee and Kim (2002), as published: one replicate for each cluster.

    It overestimates when y is clustered and the first-phase fraction is large (by 117% in one case
    at 0.8), and when clusters hold uneven shares of a cell. `Jackknife()` repairs both.
    It needs equal first-phase weights in each stratum, and cells inside strata.

    Parameters
    ----------
    center
        "estimate", or the "mean" of the replicates.

    References
    ----------
    Lee and Kim (2002), *Jackknife variance estimation for two-phase samples with high sampling
    fractions*, equations (5) to (10).

    Examples
    --------
    >>> import fastboot as fb
    >>> data = {"y": [1, 3, 8, None, None, None], "in2": [1, 1, 1, 0, 0, 0]}
    >>> design = fb.TwoPhase(data, phase2="in2", population_size=12)
    >>> round(fb.estimate(design, fb.Mean("y"), fb.LeeKimJackknife()).se.item(), 3)
    1.803
    """

    _is_random, _pads = False, ("TwoPhase",)

    def _scheme(self, layout: Layout, seeds: Words) -> Scheme:
        phase = layout.subsample
        stage, size = layout.first_stage, phase.second_sizes[..., None]
        everyone, subsample = (
            PhaseRows(layout, phase, phase.order),
            PhaseRows(layout, phase, phase.rows),
        )
        unit, stratum, n = np.arange(stage.width)[None], stage.stratum, stage.by_unit(stage.size)
        delta = 1 - np.sqrt((1 - stage.probability) * (n - 1) / n)
        replicates = deletions(unit, stratum, delta, (n - delta) / np.maximum(n - 1, 1))
        growth = everyone.cell_sizes(replicates, 1 / phase.first_sizes)

        inside = deletions(unit, stratum, 1.0, 0.0, 0.0)
        outside = deletions(unit, stratum, 0.0, 1.0)
        held = subsample.cell_sizes(inside, np.ones((1, phase.n_cells)))
        squared_odds = _cluster_odds(subsample, phase)
        sampled = pick(stage.fraction, layout.cell_strata) * phase.fraction

        def factors(block: Block) -> tuple[Floats, Floats]:
            """Equation (10), for the rows inside and outside the replicate's cluster."""
            grown, own = growth(block), held(block)
            if block.is_full:  # both parts then hold every row
                return grown, np.zeros_like(grown)
            rest = size - own
            others = squared_odds[..., None] - (own / rest) ** 2
            damped = np.where(rest == 0, 1.0, 1 - np.sqrt((1 - sampled[..., None]) / (1 + others)))
            raised = np.where(rest == 0, 1.0, (size - damped * own) / rest)
            return grown * damped, grown * raised

        def part(which: Deletions, index: int) -> Weights:
            return Scaled(
                subsample.weights(which, layout.base),
                lambda block: block.once(factors, factors)[index],
                subsample.cells.group,
                phase.n_cells,
            )

        return Scheme(
            Added(part(inside, 0), part(outside, 1)),
            everyone.weights(replicates, layout.first_base),
            stage.is_live * 1.0,
            df=layout.df,
            by_unit=True,
            omitted=phase.of_rows(sampled),
        )


def _cluster_odds(subsample: PhaseRows, phase: Phase) -> Floats:
    """For each cell, the sum of its clusters' squared odds."""
    pairs = subsample.units.by_unit(subsample.cells, subsample.is_live * 1.0, subsample.n_samples)
    count, size = pairs.totals[0], pick(phase.second_sizes, pairs.key)
    odds = np.where(count == size, 0.0, count / np.maximum(size - count, 1))
    return group_sums(pairs.key, phase.n_cells, odds, odds)
