"""The variance of a total: one term for each stage of sampling, which every method reproduces."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fastboot.arrays import Flags, Floats, Pair, group_sums, pick
from fastboot.engine import Layout, Scheme, Stage, Terms, Weights, note_each, refuse
from fastboot.engine.weights.base import ONE
from fastboot.frozen import lazy
from fastboot.kernels import _variance


@dataclass(frozen=True, eq=False)
class StageVariance:
    """One stage's term: over its strata, the sum of P * c * (Z - sum(q * Z))**2 / D.

    Z is a unit's weighted total, c is 1 less its probability, q is its share of its stratum's c,
    and D = 1 - sum(q**2). That is Deville's form, and at equal probabilities the textbook one.
    """

    stage: Stage
    parent_probability: Floats  # (S, H) P: each stratum's chance of being drawn
    lonely_centred: Flags  # (S, H) the lonely strata that are centred elsewhere
    stand_in: Floats = field(default_factory=lambda: ONE)  # (S,) makes up for the other lonely ones
    form: str = "deville"

    @lazy
    def is_varied(self) -> Flags:
        """The strata (S, H) that add to the variance."""
        return (self.stage.is_varied | self.lonely_centred) & (self.parent_probability > 0)

    @lazy
    def is_uncentred(self) -> Flags:
        """The strata (S, H) whose units a replicate moves one by one, as in a Poisson sample."""
        return self.lonely_centred | (self.stage.sampling == "poisson")

    @lazy
    def one_minus_pi(self) -> Floats:
        """c (S, U), or 0 where the stratum adds nothing."""
        stage = self.stage
        return (1 - stage.probability) * (stage.by_unit(self.is_varied) & stage.is_live)

    @lazy
    def total_one_minus_pi(self) -> Floats:
        return self.stage.sums(self.one_minus_pi)

    @lazy
    def share(self) -> Floats:
        """q (S, U), or 0 where the units are not centred."""
        inverse = _over(~self.is_uncentred, self.total_one_minus_pi)
        return self.one_minus_pi * self.stage.by_unit(inverse)

    @lazy
    def deville_denominator(self) -> Floats:
        """D (S, H)."""
        return 1 - self.stage.sums(self.share, self.share)

    @lazy
    def terms(self) -> Pair:
        """Each unit's coefficient on its square, and its weight in its stratum's centre."""
        stage, scale = self.stage, self.parent_probability * self.stand_in[:, None]
        n = np.maximum(stage.n_uncertain, 1)
        textbook = scale * np.where(self.is_uncentred, 1.0, _over(n, n - 1))
        if stage.unequal is None:
            by_stratum = textbook * (1 - stage.fraction) * self.is_varied
            return stage.by_unit(by_stratum) * stage.is_live, stage.by_unit(1 / n) * stage.is_live
        scale = scale / self.deville_denominator if self.form == "deville" else textbook
        centre = (self.share > 0) / stage.by_unit(n) if self.form == "brewer" else self.share
        return self.one_minus_pi * stage.by_unit(scale), centre

    def deviations(self, z: Floats, weights: Floats) -> Floats:
        """Terms (S, U) whose squares add to the variance of the weighted total of z."""
        stage, (coefficient, centre) = self.stage, self.terms
        totals = group_sums(stage.unit, stage.width, weights, z)
        means = group_sums(stage.stratum, stage.size.shape[1], centre, totals)
        if self.lonely_centred.any():
            overall = stage.sums(totals).sum(axis=1, keepdims=True) / stage.n_units[:, None]
            means = np.where(self.lonely_centred, overall, means)
        return np.asarray((totals - stage.by_unit(means)) * np.sqrt(coefficient))

    def gradient(self, z: Floats, weights: Floats) -> Floats:
        """For each row (S, n): its weighted total with any values is their covariance with z."""
        stage, (coefficient, centre) = self.stage, self.terms
        pulls = self.deviations(z, weights) * np.sqrt(coefficient)
        sums = stage.sums(pulls)
        overall = (sums * self.lonely_centred).sum(axis=1, keepdims=True) / stage.n_units[:, None]
        of_stratum = centre * stage.by_unit(sums * ~self.lonely_centred)
        return pick(pulls - of_stratum - overall, stage.unit)

    def add_domain_variances(self, z: Terms, weights: Floats, out: Floats) -> None:
        """The same for all domains at once, (S, G), in time that is linear in the rows."""
        units = self.stage.units.by_unit(z, weights, len(out))
        _variance.domain_variances(units, self.stage.bounds, *self.terms, self.lonely_centred, out)


Levels = Sequence[StageVariance]  # from the first stage down


def _over(above: np.ndarray, below: np.ndarray) -> Floats:
    """0 where there is nothing to divide by."""
    return np.asarray(above * (below > 0) / np.where(below > 0, below, 1))


def stages_seen(layout: Layout, stages: str | None) -> int:
    """How many of the stages a method with this option must resample."""
    return len(layout.parent_probabilities) if stages != "first" and layout.stages else 1


def stage_variances(
    layout: Layout, n_stages: int | None = None, form: str = "deville"
) -> list[StageVariance]:
    levels, policy = list[StageVariance](), layout.lonely_psu
    for stage, reached in zip(layout.stages, layout.parent_probabilities[:n_stages], strict=False):
        lonely = stage.is_lonely & (reached > 0)
        n_lonely, depth = lonely.sum(axis=1), len(levels)
        if depth and policy == "fail":
            problem = (
                f"{{}} unit(s) of stage {depth} have only one of their units sampled at stage "
                f"{depth + 1}, so that variance cannot be estimated. "
                f"{'Choose a lonely_psu policy, or' if layout.phase2 is None else 'You can'} leave "
                "the later stages out, with stages='first'."
            )
            refuse(note_each(n_lonely > 0, n_lonely, problem.format))
        stand_in = 1 + _over(n_lonely, stage.is_varied.sum(axis=1)) if policy == "average" else ONE
        levels.append(StageVariance(stage, reached, lonely & (policy == "adjust"), stand_in, form))
    return levels


def replicated_variances(layout: Layout, n_stages: int) -> list[StageVariance]:
    """`stage_variances` as replicates take them: PSUs, not strata, stand in for a lonely PSU."""
    first, *later = stage_variances(layout, n_stages)
    return [replace(first, stand_in=layout.lonely_scale), *later]


def first_stage_scheme(
    layout: Layout, weights: Weights, coefficients: Floats, corrects: Any = True, **facts: Any
) -> Scheme:
    """Of a method that `corrects` for the sampling fraction in all strata, in none or in some.

    A lonely PSU that is to be adjusted must differ from zero in its `weights`.
    """
    omitted, df = None, layout.df + layout.lonely_centred.sum(axis=1)
    if layout.has_adjustments and (stage := layout.first_stage).fraction.any():
        omitted = layout.omitted_share(1) * stage.by_row(corrects & (stage.size > 0))
    return Scheme(weights, None, coefficients, layout.lonely_scale, df, omitted=omitted, **facts)


def covering(scheme: Scheme, layout: Layout, levels: Levels) -> Scheme:
    """`scheme`, with what follows from the stages that it resamples."""
    df = stage_df(layout, len(levels)) + levels[0].lonely_centred.sum(axis=1)
    omitted = layout.omitted_share(len(levels)) if layout.has_adjustments else None
    return replace(scheme, df=df, omitted=omitted)


def stage_df(layout: Layout, n_stages: int | None = None) -> Floats:
    """Units less strata, at the first stage in which each part of the population was sampled."""
    df, is_certain = np.zeros(1), np.ones((1, layout.first_stage.size.shape[1]), bool)
    for stage in layout.stages[:n_stages]:
        df = df + stage.df(layout.weighted, is_certain)
        is_certain = stage.by_unit(is_certain) & stage.is_certain
        if not is_certain.any():
            break
    return df


def design_df(layout: Layout) -> Floats:
    return layout.df if layout.phase2 else stage_df(layout)
