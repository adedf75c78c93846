"""The first stage's variance of a total, where the design gives an `order` or a `joint` matrix.

Each is a quadratic form in the PSUs' weighted totals Z (S, U), and serves both linearisation and
replication.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fastboot import limits
from fastboot.arrays import Flags, Floats, Ints, for_each_sample, group_sums, pick
from fastboot.engine import Layout, PerBlock, Scheme
from fastboot.engine.weights.multiplied import Factors
from fastboot.errors import SampleError
from fastboot.kernels import _first_forms, _forms
from fastboot.methods.stage_variance import StageVariance, first_stage_scheme

ROUNDING = 1e-13  # an eigenvalue below this share of the largest is 0
NEGATIVE = 1e-8  # and one below minus this share is not due to rounding


def contributing(layout: Layout) -> tuple[Flags, Ints]:
    """The PSUs (S, U) that add to the first stage's variance, and their count in each stratum."""
    stage = layout.first_stage
    listed = stage.is_varied | layout.lonely_centred
    return stage.by_unit(listed) & stage.is_live & ~stage.is_certain, stage.n_uncertain * listed


def differences(layout: Layout, circular: bool = False) -> _forms.Pairs:
    """n / (n - 1) / 2 * the sum of (1 - p) * (Z_j - Z_j+1)**2, over neighbours in a stratum.

    p is the pair's mean probability, and certainty units are passed over. A `circular` sum also
    joins the last unit to the first, in place of n / (n - 1).
    """
    assert layout.order is not None
    stage, (is_listed, count) = layout.first_stage, contributing(layout)
    given = layout.order, is_listed, count, stage.probability
    shape = max(map(len, given)), stage.width
    pairs = _forms.Pairs(np.zeros(shape, np.int64), np.zeros(shape, np.int64), np.zeros(shape))
    return _first_forms.pair_neighbours(*given, circular, pairs)


def _differenced(pairs: _forms.Pairs, totals: Floats) -> Floats:
    left, right, load = pairs
    return np.asarray(load * (pick(totals, left) - pick(totals, right.clip(0)) * (right >= 0)))


class JointForm:
    """Z' M Z, with Horvitz and Thompson's M = 1 - p_j * p_k / p_jk, stratum by stratum.

    Yates and Grundy's, for a fixed size, takes each row's sum from its diagonal. M may have
    negative eigenvalues, so it is held as root**2 - negative_root**2, both symmetric.
    """

    def __init__(self, layout: Layout, horvitz_thompson: bool = False) -> None:
        stage, joint, n_samples = layout.first_stage, layout.joint, layout.n_samples
        assert joint is not None
        self.bounds, largest = stage.bounds, int(stage.size.max())
        limits.JOINT_STRATUM.check(largest)
        limits.STORED.check(n_samples * stage.width * largest)
        self.root, self.negative_root = np.zeros((2, n_samples, stage.width, largest))
        self.is_indefinite = np.zeros((n_samples, stage.size.shape[1]), bool)
        is_listed, count = contributing(layout)
        size, starts = (for_each_sample(each, n_samples) for each in (stage.size, self.bounds))
        size = size * (count > 0)
        of_units = joint.matrix, joint.index, stage.probability, is_listed
        yates_grundy = not horvitz_thompson and stage.sampling != "poisson"
        for m in np.unique(size[size > 0]).tolist():
            s, h = np.nonzero(size == m)  # all strata of one size go together
            first, matrix = starts[s, h], np.zeros((len(s), m, m))
            if not _first_forms.joint_forms(*of_units, s, first, yates_grundy, matrix):
                raise SampleError("Two units of the sample have a joint probability of 0.")
            values, vectors = np.linalg.eigh(matrix)
            scale = abs(values).max(axis=1, keepdims=True)
            values = values * (abs(values) > ROUNDING * scale)
            self.is_indefinite[s, h] = (values < -NEGATIVE * scale).any(axis=1)
            for root, part in ((self.root, values), (self.negative_root, -values)):
                if (part > 0).any():
                    scaled = vectors * np.sqrt(part.clip(0))[:, None]
                    root[s[:, None], first[:, None] + np.arange(m), :m] = scaled @ vectors.mT

    def times(self, root: Floats, totals: Floats) -> Floats:
        out = np.zeros((len(root), 1, root.shape[1]))
        return _forms.block_products(root, self.bounds, totals[:, None], out)[:, 0]


class FormVariance(NamedTuple):
    """One of these forms in a linearisation, in place of the first stage's own `level`."""

    level: StageVariance
    root: Callable[[Floats], Floats]  # from Z to terms whose squares add to the form
    negative: "FormVariance | None" = None  # what must then be taken from that sum

    def deviations(self, z: Floats, weights: Floats) -> Floats:
        totals = group_sums(self.level.stage.unit, self.level.stage.width, weights, z)
        return self.root(totals * np.sqrt(self.level.stand_in)[:, None])


def with_declared_form(
    level: StageVariance, layout: Layout, horvitz_thompson: bool
) -> StageVariance | FormVariance:
    """The first stage's level, under the design's `order` or `joint` if it has one."""
    if layout.joint is not None:
        form = JointForm(layout, horvitz_thompson)
        negative = FormVariance(level, partial(form.times, form.negative_root))
        root = partial(form.times, form.root)
        return FormVariance(level, root, negative if form.negative_root.any() else None)
    if layout.order is not None:
        return FormVariance(level, partial(_differenced, differences(layout)))
    return level


def factored_scheme(
    layout: Layout, factors: PerBlock, n_replicates: int, scale: Floats | float = 1
) -> Scheme:
    """Of a method that gives each PSU a real multiplier, and is no bootstrap."""
    stage, ones = layout.first_stage, np.ones((1, n_replicates))
    weights = Factors(factors, stage.units, layout.base, layout.n_samples)
    scheme = first_stage_scheme(layout, weights, ones, replicate_bytes=8 * stage.width)
    return replace(scheme, scale=scheme.scale * scale, df=np.minimum(scheme.df, n_replicates - 1))
