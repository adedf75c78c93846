"""What the schemes share that give each PSU a real multiplier, and are no bootstraps."""

from dataclasses import replace

import numpy as np

from fastboot.arrays import Floats, pick
from fastboot.engine.block import PerBlock
from fastboot.engine.factors import Factors
from fastboot.engine.layout import Layout
from fastboot.engine.log import note
from fastboot.engine.sample import Scheme
from fastboot.engine.weights import Weights
from fastboot.methods.bootstraps import LONELY_CAUTION


def first_stage_scheme(
    layout: Layout, weights: Weights, coefficients: Floats, most_df: Floats | float
) -> Scheme:
    """A lonely PSU that is to be adjusted must differ from zero in these `weights`."""
    stage, adjusted = layout.first_stage, layout.is_adjusted.sum(axis=1)
    return Scheme(
        weights,
        coefficients=coefficients,
        scale=layout.lonely_scale,
        df=np.minimum(layout.df + adjusted, most_df),
        omitted=pick(stage.probability, stage.unit) if layout.n_adjustments else None,
        cautions=note(adjusted > 0, LONELY_CAUTION),
    )


def factored_scheme(
    layout: Layout, multipliers: PerBlock, n_replicates: int, scale: Floats | float
) -> Scheme:
    stage = layout.first_stage
    weights = Factors(multipliers, stage.units, layout.base, layout.n_samples)
    scheme = first_stage_scheme(layout, weights, np.ones((1, n_replicates)), n_replicates - 1)
    return replace(scheme, scale=scheme.scale * scale, replicate_bytes=8 * stage.width)
