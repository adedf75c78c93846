"""What the schemes share that give each PSU a real multiplier, and are no bootstraps."""

from dataclasses import replace

import numpy as np

from fastboot.arrays import Floats, side_by_side
from fastboot.engine.block import PerBlock
from fastboot.engine.layout.layout import Layout
from fastboot.engine.weights.base import Spliced, Weights
from fastboot.engine.weights.factors import Factors
from fastboot.engine.weights.scheme import Scheme
from fastboot.methods.jackknife.stages import StageJackknife
from fastboot.methods.stage_variance import covering, omitted_share


def first_stage_scheme(
    layout: Layout, weights: Weights, coefficients: Floats, most_df: Floats | float
) -> Scheme:
    """A lonely PSU that is to be adjusted must differ from zero in these `weights`."""
    adjusted = layout.lonely_centred.sum(axis=1)
    return Scheme(
        weights,
        coefficients=coefficients,
        scale=layout.lonely_scale,
        df=np.minimum(layout.df + adjusted, most_df),
        omitted=omitted_share(layout, 1) if layout.has_adjustments else None,
    )


def factored_scheme(
    layout: Layout, multipliers: PerBlock, n_replicates: int, scale: Floats | float
) -> Scheme:
    stage = layout.first_stage
    weights = Factors(multipliers, stage.units, layout.base, layout.n_samples)
    scheme = first_stage_scheme(layout, weights, np.ones((1, n_replicates)), n_replicates - 1)
    return replace(scheme, scale=scheme.scale * scale, replicate_bytes=8 * stage.width)


def with_later_stages(scheme: Scheme, layout: Layout, n_stages: int) -> Scheme:
    """Followed by the jackknife's replicates of the stages after the first."""
    stages = StageJackknife(layout, n_stages).stages
    weights, splices = scheme.weights, list[int]()
    coefficients = scheme.coefficients * scheme.scale[:, None]
    for stage in stages[1:]:
        if stage.unit.size:
            splices.append(at := coefficients.shape[1])
            weights = Spliced(weights, stage.weights(None, layout.base, layout.n_samples, at), at)
            coefficients = side_by_side(coefficients, stage.coefficients)
    whole = Scheme(
        weights,
        coefficients=coefficients,
        by_unit=bool(splices),
        replicate_bytes=scheme.replicate_bytes,
        splices=tuple(splices),
    )
    return covering(whole, layout, [stage.level for stage in stages])
