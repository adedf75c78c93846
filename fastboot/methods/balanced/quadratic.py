"""Replicates that reproduce a quadratic form, through the columns of a Hadamard matrix."""

from dataclasses import KW_ONLY, replace

import numpy as np

from fastboot import checks, limits
from fastboot.arrays import Floats, Words
from fastboot.engine import Block, Layout, Scheme
from fastboot.engine.weights.base import ONE
from fastboot.errors import InputError
from fastboot.kernels import _forms
from fastboot.methods.balanced.hadamard import hadamard
from fastboot.methods.forms import JointForm, differences, factored_scheme
from fastboot.methods.jackknife.stages import StageJackknife
from fastboot.methods.replication import Replication
from fastboot.methods.stage_variance import stages_seen
from fastboot.seeds import OWN_DRAWS, as_keys, derive, uniforms


class SuccessiveDifference(Replication):
    """Successive-difference replication, for a systematic sample that declares its `order`.

    The variance of a total is n / (n - 1) * (1 - f) / 2 times the sum of the squared differences
    between neighbouring PSUs of a stratum. Under unequal probabilities, f is each pair's mean.
    That is exact with fewer differences than replicates. With more, they share the columns of a
    Hadamard matrix under random signs, and it holds on average.

    A systematic sample has no unbiased variance estimator. This one credits the gain from a trend
    in the frame, and is blind to a cycle.

    Parameters
    ----------
    n_replicates
        The order of a Hadamard matrix: most multiples of 4.
    circular
        Whether the last PSU is also compared with the first. A trend then inflates the variance.
    center
        "estimate" or "mean" (of the replicates).
    stages
        As in `Jackknife`, whose replicates the later stages get.

    Examples
    --------
    >>> design = fb.Survey({"y": [1, 2, 4, 6], "place": [1, 2, 3, 4]}, order="place")
    >>> print(fb.estimate(design, fb.Total("y"), fb.SuccessiveDifference()).se ** 2)
    [6.]
    """

    n_replicates: int = 80
    _: KW_ONLY
    circular: bool = False
    stages: checks.Stages | None = None
    _pads = ("Survey",)

    def _settle(self) -> None:
        self._set(n_replicates=checks.integer("n_replicates", self.n_replicates, 4))
        limits.HADAMARD_COLUMNS.check(self.n_replicates)
        if (order := len(hadamard(self.n_replicates - 1))) != self.n_replicates:
            raise InputError(
                f"n_replicates must be the order of a Hadamard matrix. The next is {order}."
            )
        if self.stages == "all" and self.center == "mean":
            raise InputError("With stages='all', the replicates must be centred on the estimate.")

    def _scheme(self, layout: Layout, seeds: Words) -> Scheme:
        pairs, signs = differences(layout, self.circular), hadamard(self.n_replicates - 1)
        width = layout.first_stage.width
        half = np.where(uniforms(derive(seeds, OWN_DRAWS), width) < 0.5, 0.5, -0.5)
        pairs = pairs._replace(load=pairs.load * half)

        def multipliers(block: Block) -> Floats:
            out = block.empty(layout.n_samples, block.size, width)
            return _forms.difference_factors(pairs, signs[block.replicates] * 1.0, out)

        scheme = factored_scheme(layout, multipliers, len(signs), 4 / len(signs))
        n_stages = stages_seen(layout, self.stages)
        if n_stages == 1:
            return scheme
        coefficients = scheme.coefficients * scheme.scale[:, None]
        scheme = replace(scheme, coefficients=coefficients, scale=ONE)
        return StageJackknife(layout, n_stages).scheme(scheme)


class FayReplication(Replication):
    """Fay's generalised replication, for a sample that declares its `joint` probabilities.

    The variance of a total is exactly Yates and Grundy's or, under Poisson sampling, Horvitz and
    Thompson's. Each replicate multiplies a row of a Hadamard matrix by the symmetric square root of
    that form, shrunk until no weight is negative. There are a few more replicates than PSUs.
    Shrinking harms quantiles: see `Woodruff`.

    Parameters
    ----------
    repair
        A form that is negative for some data has no square root, and is refused. True sets its
        negative eigenvalues to 0 instead, which can only raise the variance.
    center
        "estimate" or "mean" (of the replicates).

    Examples
    --------
    >>> data, joint = {"y": [1, 4], "p": [0.5, 0.8]}, [[0.5, 0.32], [0.32, 0.8]]
    >>> design = fb.Survey(data, probability="p", sampling="pps", joint=joint)
    >>> print(fb.estimate(design, fb.Total("y"), fb.FayReplication()).se)
    [1.5]
    """

    _: KW_ONLY
    repair: bool = False

    _is_random = False

    def _scheme(self, layout: Layout, seeds: Words) -> Scheme:
        limits.HADAMARD_COLUMNS.check(layout.first_stage.width)
        form, signs = JointForm(layout), hadamard(layout.first_stage.width)
        problem = "The joint probabilities of {} give some data a negative variance"
        if not self.repair:
            problem += (
                ", so no replicates can reproduce it. Use FayReplication(repair=True), which is "
                "conservative, or a linearisation."
            )
            layout.strata.refuse(form.is_indefinite, problem)
        # A hair over the largest row sum, lest rounding leave a weight just below 0.
        largest = abs(form.root).cumsum(axis=2)[..., -1].max(axis=1)
        shrinkage = np.maximum(largest * (1 + 1e-12), 1.0)
        root = form.root / shrinkage[:, None, None]
        # A Hadamard row can be all +1, which would put most of a Poisson total's variance into one
        # replicate, too far out for a nonlinear statistic. Arbitrary signs spread it evenly.
        signs = np.where(uniforms(as_keys(0), signs.shape[1]) < 0.5, -signs, signs)

        def multipliers(block: Block) -> Floats:
            out = block.filled(1.0, layout.n_samples, block.size, root.shape[1])
            rows = signs[None, block.replicates] * 1.0
            return _forms.block_products(root, form.bounds, rows, out)

        scheme = factored_scheme(layout, multipliers, len(signs), shrinkage**2 / len(signs))
        problem += ". That was repaired, so the SE is erratic, and too high on average."
        repaired = layout.strata.notes(form.is_indefinite, problem.format)
        return replace(scheme, cautions=scheme.cautions | repaired)
