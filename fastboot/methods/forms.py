"""The first stage's variance of a total, where the design gives an `order` or a `joint` matrix.

Each is a quadratic form in the PSUs' weighted totals Z (S, U), and serves both linearisation and
replication.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from fastboot import arrays, limits
from fastboot.arrays import Flags, Floats, Ints, for_each_sample, group_sums, pick
from fastboot.engine.block import PerBlock
from fastboot.engine.layout.layout import Layout
from fastboot.engine.weights.base import Scheme
from fastboot.engine.weights.multiplied import Factors
from fastboot.errors import SampleError
from fastboot.kernels import _forms
from fastboot.methods.stage_variance import StageVariance, first_stage_scheme

ROUNDING = 1e-13  # an eigenvalue below this share of the largest is 0
NEGATIVE = 1e-8  # and one below minus this share is not due to rounding


def contributing(layout: Layout) -> tuple[Flags, Ints]:
    """The PSUs (S, U) that add to the first stage's variance, and their count in each stratum."""
    stage = layout.first_stage
    listed = stage.is_varied | layout.lonely_centred
    return stage.by_unit(listed) & stage.is_live & ~stage.is_certain, stage.n_uncertain * listed


class Differences:
    """n / (n - 1) / 2 * the sum of (1 - p) * (Z_j - Z_j+1)**2, over neighbours in a stratum.

    p is the pair's mean probability, and certainty units are passed over. A `circular` sum also
    joins the last unit to the first, in place of n / (n - 1).
    """

    can_be_negative = False

    def __init__(self, layout: Layout, circular: bool = False) -> None:
        assert layout.order is not None
        stage, (is_listed, count) = layout.first_stage, contributing(layout)
        listed = arrays.positions_where(pick(is_listed, layout.order), stage.width)
        unit = pick(layout.order, listed)
        stratum, bounds = arrays.spread(count, stage.width), arrays.bounds_of(count)
        place, first, n = np.arange(stage.width), pick(bounds, stratum), pick(count, stratum)
        is_last = place >= first + n - 1
        following = pick(unit, np.where(is_last, first, place + 1))
        c = 1 - (pick(stage.probability, unit) + pick(stage.probability, following)) / 2
        factor = np.where(n == 1, 1.0, 0.5 if circular else 0.5 * n / np.maximum(n - 1, 1))
        is_used = (place < bounds[:, -1:]) & (~is_last | (n == 1) | circular)
        used = arrays.positions_where(is_used, stage.width)
        self.pairs = _forms.Pairs(
            pick(unit, used),
            pick(np.where(n == 1, -1, following), used),
            pick(np.sqrt(c * factor), used) * arrays.leading(is_used.sum(axis=1), stage.width),
        )

    def terms(self, totals: Floats) -> Floats:
        left, right, load = self.pairs
        return np.asarray(load * (pick(totals, left) - pick(totals, right.clip(0)) * (right >= 0)))


class JointForm:
    """Z' M Z, with Horvitz and Thompson's M = 1 - p_j * p_k / p_jk, stratum by stratum.

    Yates and Grundy's, for a fixed size, takes each row's sum from its diagonal. M may have
    negative eigenvalues, so it is held as root**2 - negative_root**2, both symmetric.
    """

    def __init__(self, layout: Layout, horvitz_thompson: bool = False) -> None:
        stage, n_samples = layout.first_stage, layout.n_samples
        self.bounds, largest = stage.bounds, int(stage.size.max())
        limits.JOINT_STRATUM.check(largest)
        limits.STORED.check(n_samples * stage.width * largest)
        self.root, self.negative_root = np.zeros((2, n_samples, stage.width, largest))
        self.is_indefinite = np.zeros((n_samples, stage.size.shape[1]), bool)
        is_listed, count = contributing(layout)
        size, starts = (for_each_sample(each, n_samples) for each in (stage.size, self.bounds))
        size = size * (count > 0)
        for m in np.unique(size[size > 0]).tolist():
            s, h = np.nonzero(size == m)  # all strata of one size go together
            block = s[:, None], starts[s, h, None] + np.arange(m)
            matrix = _matrices(layout, block, is_listed, horvitz_thompson)
            values, vectors = np.linalg.eigh(matrix)
            scale = abs(values).max(axis=1, keepdims=True)
            values = values * (abs(values) > ROUNDING * scale)
            self.is_indefinite[s, h] = (values < -NEGATIVE * scale).any(axis=1)
            for root, part in ((self.root, values), (self.negative_root, -values)):
                if (part > 0).any():
                    scaled = vectors * np.sqrt(part.clip(0))[:, None]
                    root[*block, :m] = scaled @ vectors.swapaxes(1, 2)

    @property
    def can_be_negative(self) -> bool:
        return bool(self.negative_root.any())

    def times(self, root: Floats, totals: Floats) -> Floats:
        out = np.zeros((len(root), 1, root.shape[1]))
        _forms.block_products(root, self.bounds, totals[:, None], out)
        return out[:, 0]

    def terms(self, totals: Floats) -> Floats:
        return self.times(self.root, totals)


def _matrices(
    layout: Layout, block: tuple[Ints, Ints], is_listed: Flags, horvitz_thompson: bool
) -> Floats:
    """M (blocks, m, m) for the samples and units of each block."""
    stage, joint = layout.first_stage, layout.joint
    assert joint is not None
    by_unit = stage.probability, joint.index, is_listed
    p, index, is_listed = (for_each_sample(each, layout.n_samples)[block] for each in by_unit)
    both, own = joint.matrix[index[:, :, None], index[:, None]], np.arange(p.shape[1])
    both[:, own, own] = p
    is_pair = is_listed[:, :, None] & is_listed[:, None]
    if not (both > 0)[is_pair].all():
        raise SampleError("Two units of the sample have a joint probability of 0.")
    matrix = np.where(is_pair, 1 - p[:, :, None] * p[:, None] / both, 0.0)
    if not horvitz_thompson and stage.sampling != "poisson":
        matrix[:, own, own] -= matrix.sum(axis=2) * (is_listed.sum(axis=1, keepdims=True) > 1)
    return matrix


@dataclass(frozen=True, eq=False)
class FormVariance(StageVariance):
    """The first stage's term in a linearisation, where it is one of these forms."""

    quadratic: Differences | JointForm = field(kw_only=True)

    def _totals(self, z: Floats, weights: Floats) -> Floats:
        totals = group_sums(self.stage.unit, self.stage.width, weights, z)
        return totals * np.sqrt(self.stand_in)[:, None]

    def deviations(self, z: Floats, weights: Floats) -> Floats:
        return self.quadratic.terms(self._totals(z, weights))

    def excess(self, z: Floats, weights: Floats) -> Floats:
        """By how much the squares of the `deviations` add to more than the form: (S,)."""
        assert isinstance(self.quadratic, JointForm)
        terms = self.quadratic.times(self.quadratic.negative_root, self._totals(z, weights))
        return np.asarray(np.square(terms).sum(axis=1))


def with_declared_form(
    level: StageVariance, layout: Layout, horvitz_thompson: bool
) -> StageVariance:
    """The first stage's level, under the design's `order` or `joint` if it has one."""
    if layout.joint is not None:
        quadratic: Differences | JointForm = JointForm(layout, horvitz_thompson)
    elif layout.order is not None:
        quadratic = Differences(layout)
    else:
        return level
    shared = level.stage, level.parent_probability, level.lonely_centred, level.stand_in
    return FormVariance(*shared, quadratic=quadratic)


def factored_scheme(
    layout: Layout, multipliers: PerBlock, n_replicates: int, scale: Floats | float = 1.0
) -> Scheme:
    """Of a method that gives each PSU a real multiplier, and is no bootstrap."""
    stage, ones = layout.first_stage, np.ones((1, n_replicates))
    weights = Factors(multipliers, stage.units, layout.base, layout.n_samples)
    scheme = first_stage_scheme(layout, weights, ones, replicate_bytes=8 * stage.width)
    return replace(scheme, scale=scheme.scale * scale, df=np.minimum(scheme.df, n_replicates - 1))
