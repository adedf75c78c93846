"""A user's own bootstrap or variance formula."""

from collections.abc import Callable
from dataclasses import KW_ONLY, field, replace
from typing import Any, Literal

import numpy as np
from numba.core.errors import NumbaError

from fastboot import checks
from fastboot.arrays import Floats, Words, for_each_sample, group_sums
from fastboot.checks import Replicates, Text
from fastboot.engine.block import Block
from fastboot.engine.layout.layout import Layout
from fastboot.engine.layout.stage import Stage
from fastboot.engine.weights.base import Scheme
from fastboot.errors import InputError
from fastboot.estimators.base import Estimator
from fastboot.kernels import _custom
from fastboot.methods.base import Method
from fastboot.methods.bootstrap.one_phase import Bootstrap
from fastboot.methods.forms import factored_scheme
from fastboot.methods.linearization.taylor import Linearization, linearised_values
from fastboot.methods.stage_variance import Levels, StageVariance, stage_variances
from fastboot.seeds import OWN_DRAWS, derive


class _OfFunction(Method):
    function: Any  # first among the arguments


class _Strata:
    """Calls a user's function on each stratum that has a variance, for many tasks at a time."""

    def __init__(
        self, method: "CustomBootstrap | CustomVariance", stage: Stage, n_samples: int
    ) -> None:
        self.method, self.function = method, method.function
        arrays = stage.bounds, stage.is_varied, stage.probability
        self.table = _custom.Strata._make(for_each_sample(x, n_samples).copy() for x in arrays)
        self.table.probability.setflags(write=False)

    def run(self, loop: Callable[..., Any], n_tasks: int, *arguments: Any, out: Floats) -> None:
        """`loop` makes the kernel. What raises there is run again in Python, to be seen."""
        try:
            left = np.ones(n_tasks, bool)
            if _custom.is_compiled(self.function):
                loop(self.function)[0](self.table, *arguments, out, left)
            for task in np.flatnonzero(left).tolist():
                loop(self.function)[1](task, self.table, *arguments, out)
        except Exception as error:
            cause = f"{type(error).__name__}: {error}".rstrip(".")
            if isinstance(error, NumbaError):  # whose own message, in the traceback, fills pages
                cause = "it does not compile (try it without @njit)"
            raise InputError(
                f"The function of {self.method!r} failed: {cause}. {self.method._contract}"
            ) from error


class CustomBootstrap(Bootstrap, _OfFunction):
    """Your own bootstrap of a stratified sample's PSUs, under every adjustment and statistic.

    The variance is that of the replicates, with the divisor K - 1. Certainty strata keep their
    weights.

    Parameters
    ----------
    function
        ``function(key, probability, out)`` fills `out` with the multipliers of one stratum's PSUs,
        for one replicate. `probability` holds their inclusion probabilities, which are 0 with no
        finite population correction. For a result that repeats, draw only by
        ``fastboot.kernels.uniform(key, position)``. An ``@njit`` function runs inside the parallel
        loop; a plain one works too, slowly. `out` arrives as NaN, and a replicate that leaves any
        is counted as failed.
    n_replicates
        K.
    name
        What a study calls it.
    center
        "mean" (of the replicates) or "estimate".
    stages
        It sees only the first. Where later ones matter it is refused, unless given "first".

    Examples
    --------
    >>> import fastboot as fb
    >>> from fastboot.kernels import uniform
    >>> def one_of_two(key, probability, out):
    ...     out[:] = (2, 0) if uniform(key, 0) < 0.5 else (0, 2)
    >>> design = fb.Survey({"y": [1, 3]})
    >>> method = fb.CustomBootstrap(one_of_two, 20, center="estimate")
    >>> print(set(fb.estimate(design, fb.Total("y"), method, rng=1).replicates.flat) == {2, 6})
    True
    """

    function: Callable[[Any, Floats, Floats], None]
    n_replicates: Replicates
    _: KW_ONLY
    name: Text | None = None
    stages: Literal["first"] | None = None
    _pads = ("Survey",)

    def _settle(self) -> None:
        checks.function("CustomBootstrap", self.function, "key", "probability", "out")

    _contract = "It gets a uint64 and a read-only array of floats, and must fill a second array."

    def _scheme(self, layout: Layout, seeds: Words) -> Scheme:
        stage, keys = layout.first_stage, derive(seeds, OWN_DRAWS)
        strata = _Strata(self, stage, layout.n_samples)

        def multipliers(block: Block) -> Floats:
            out = block.empty(layout.n_samples, block.size, stage.width)
            strata.run(
                _custom.bootstrap_loop, layout.n_samples * block.size, keys, block.start, out=out
            )
            block.fail("the function left a multiplier missing or infinite", np.isnan(out[..., 0]))
            return out

        scheme = factored_scheme(layout, multipliers, self.n_replicates)
        return replace(scheme, df=layout.df, is_bootstrap=True)


class CustomVariance(Linearization):
    """Your own variance formula for a total, applied to any smooth statistic by linearisation.

    The strata's variances are added. Later stages that have a population size add their usual
    terms, and correlations between outputs are those of `Linearization`.

    Parameters
    ----------
    function
        ``function(z, probability)`` returns one stratum's variance. `z` holds its PSUs' totals of
        the weighted linearised values, and `probability` their inclusion probabilities, which are
        0 with no finite population correction. An ``@njit`` function runs inside the parallel
        loop; a plain one works too, slowly. A sum that is negative or NaN gives no SE.
    name
        What a study calls it.

    Examples
    --------
    >>> import fastboot as fb
    >>> def textbook(z, probability):
    ...     return (1 - probability[0]) * len(z) * z.var(ddof=1)
    >>> design = fb.Survey({"y": [1, 3, 10, 16], "h": [1, 1, 2, 2]}, strata="h")
    >>> print(fb.estimate(design, fb.Total("y"), fb.CustomVariance(textbook)).se ** 2)
    [40.]
    """

    function: Callable[[Floats, Floats], float]
    kind: None = field(default=None, init=False)
    _: KW_ONLY
    name: Text | None = None

    def _settle(self) -> None:
        checks.function("CustomVariance", self.function, "z", "probability")

    _contract = "It gets two arrays of floats, the second read-only, and must return a number."
    _if_negative = "its variance formula gave a negative value"

    def _bind(self, layout: Layout, seeds: Words) -> list[StageVariance]:
        return stage_variances(layout)

    def _of_estimator(
        self, estimator: Estimator, levels: Levels, keep: bool
    ) -> tuple[Floats, list[Floats]]:
        sample, stage, variances, kept = estimator.sample, levels[0].stage, [], []
        strata = _Strata(self, stage, sample.n_samples)
        for z in linearised_values(estimator, is_robust=True):
            totals = for_each_sample(
                group_sums(stage.unit, stage.width, sample.base, z), sample.n_samples
            )
            variance: Floats = np.empty(sample.n_samples)
            strata.run(_custom.variance_loop, sample.n_samples, totals, out=variance)
            later = [level.deviations(z, sample.base) for level in levels[1:]]
            variances.append(
                variance * levels[0].stand_in + sum(np.square(terms).sum(axis=1) for terms in later)
            )
            if keep:
                kept.append(np.concatenate([levels[0].deviations(z, sample.base), *later], axis=1))
        return np.stack(variances, axis=1), kept
