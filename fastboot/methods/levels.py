"""The closed-form variance of a total: one term for each stage of sampling."""

import numpy as np

from fastboot.arrays import Flags, Floats, group_sums
from fastboot.engine.layout import Layout
from fastboot.engine.log import note_each, refuse
from fastboot.engine.sample import ONE
from fastboot.engine.stage import Stage
from fastboot.engine.weights import Terms
from fastboot.kernels import _variance


class Level:
    """One stage's term of the variance. `reach` (S, H) is each stratum's chance of being drawn."""

    def __init__(
        self, stage: Stage, reach: Floats, adjusted: Flags, stand_in: Floats = ONE
    ) -> None:
        self.stage, self.adjusted = stage, adjusted
        self.stand_in = stand_in  # (S,) lets the other strata make up for the lonely
        spread = np.where(stage.size > 1, stage.size / np.maximum(stage.size - 1, 1), adjusted)
        self.coefficient = reach * stand_in[:, None] * (1 - stage.fraction) * spread

    def deviations(self, z: Floats, weights: Floats) -> Floats:
        """Terms (S, U) whose squares add to the variance of the weighted total of z."""
        stage = self.stage
        totals = group_sums(stage.unit, stage.width, weights, z)
        sums = group_sums(stage.stratum, stage.size.shape[1], totals)
        means = sums / np.maximum(stage.size, 1)
        if self.adjusted.any():
            overall = sums.sum(axis=1, keepdims=True) / stage.n_units[:, None]
            means = np.where(self.adjusted, overall, means)
        root = stage.by_unit(np.sqrt(self.coefficient)) * stage.is_live
        return np.asarray((totals - stage.by_unit(means)) * root)

    def add_domain_variances(self, z: Terms, weights: Floats, out: Floats) -> None:
        """The same for all domains at once, (S, G), in time that is linear in the rows."""
        units = self.stage.units.by_unit(z, weights, len(out))
        _variance.domain_variances(units, self.stage.size, self.coefficient, self.adjusted, out)


def survey_levels(layout: Layout) -> list[Level]:
    levels, reach = [], np.ones((1, layout.first_stage.size.shape[1]))
    for depth, stage in enumerate(layout.stages, start=1):
        lonely = stage.is_lonely & (reach > 0)
        n_lonely = lonely.sum(axis=1)
        if depth > 1 and layout.lonely_psu == "fail":
            problem = (
                f"{{}} unit(s) of stage {depth - 1} have only one of their units sampled at stage "
                f"{depth}, so that variance cannot be estimated. Choose a lonely_psu policy."
            )
            refuse(note_each(n_lonely > 0, n_lonely, problem.format))
        stand_in = np.ones(1)
        if layout.lonely_psu == "average":
            n_varied = stage.is_varied.sum(axis=1)
            stand_in = 1 + np.where(n_varied > 0, n_lonely / n_varied, 0.0)
        levels.append(Level(stage, reach, lonely & (layout.lonely_psu == "adjust"), stand_in))
        if depth < len(layout.stages):
            reach = stage.by_unit(reach * stage.fraction)
    return levels


def degrees_of_freedom(layout: Layout) -> Floats:
    """Units less strata, at the first stage in which each part of the population was sampled."""
    df, is_certain = np.zeros(1), np.ones((1, layout.first_stage.size.shape[1]), bool)
    for stage in layout.stages:
        df = df + stage.df(layout.weighted, is_certain)
        is_certain = is_certain & stage.is_whole
        if not is_certain.any():
            break
        is_certain = stage.by_unit(is_certain)
    return df
