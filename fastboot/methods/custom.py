"""A user's own replicates or variance formula: of the whole sample, or stratum by stratum."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, field, replace
from typing import Any, ClassVar, Literal

import numpy as np

from fastboot import checks
from fastboot.arrays import Floats, Ints, Words, group_sums, pick
from fastboot.checks import OptionalNames, Positive, Replicates, Text
from fastboot.engine import Batch, Block, Layout, PerBlock, Scheme, Units, Weights, shared
from fastboot.engine.weights.multiplied import Factors
from fastboot.errors import UnsuitedError
from fastboot.estimators.base import Estimator
from fastboot.intervals import GivenLimits
from fastboot.kernels import _hooks
from fastboot.methods import hooks
from fastboot.methods.base import Job, Method, Task
from fastboot.methods.bootstrap.one_phase import Bootstrap
from fastboot.methods.fit import Variances
from fastboot.methods.forms import factored_scheme
from fastboot.methods.linearization.taylor import Linearization, linearised_values
from fastboot.methods.linearization.two_phase import WithTerms
from fastboot.methods.stage_variance import Levels, StageVariance, design_df, stage_variances
from fastboot.seeds import OWN_DRAWS, derive


class _OfFunction(Method):
    function: Any  # first among the arguments
    _parameters: ClassVar[Sequence[str]]  # of the function

    def _settle(self) -> None:
        checks.function(type(self).__name__, self.function, *self._parameters)


def _multipliers(
    method: Any, hook: Any, samples: _hooks.Samples, seeds: Words, *shape: int
) -> PerBlock:
    """(S, B, phases x places), from a hook that fills that `shape`."""
    keys = derive(seeds, OWN_DRAWS)

    def compute(block: Block) -> Floats:
        out = block.empty(len(keys), block.size, *shape)
        hooks.call(method, hook, samples, keys, block.start, out)
        block.fail("the function left a multiplier missing or infinite", np.isnan(out[..., 0, 0]))
        return out.reshape(len(keys), block.size, -1)

    return shared(compute)


class CustomReplicates(Bootstrap, _OfFunction):
    """Your own replicates of the whole sample, in one phase or two. Adjustments are redone in each.

    Parameters
    ----------
    function
        ``function(key, sample, out)`` fills one replicate's multipliers of the rows' base weights.
        `out` is (rows,); in two phases it is (2, rows), for the first-phase and the final weights.
        It arrives as NaN, and a replicate that leaves any is counted as failed. `sample` is as for
        `CustomMethod`. For a result that repeats, draw only by
        ``fastboot.kernels.uniform(key, position)``. An ``@njit`` function runs inside the parallel
        loop; a plain one gives the same result, slowly.
    n_replicates
        K.
    columns
        Those that the function finds in ``sample.values``.
    scale
        Times the replicates' sum of squares, it gives the variance. By default 1 / (K - 1).
    name
        What a study calls it.
    center
        "mean" (of the replicates) or "estimate".

    Examples
    --------
    >>> from fastboot.kernels import uniform
    >>> def one_of_two(key, sample, out):
    ...     out[:] = 2 * (sample.unit[0] == int(2 * uniform(key, 0)))
    >>> method = fb.CustomReplicates(one_of_two, 20, scale=1 / 20, center="estimate")
    >>> print(fb.estimate(fb.Survey({"y": [1, 3]}), fb.Total("y"), method).se.round(6))
    [2.]
    """

    function: Callable[[Any, Any, Floats], None]
    n_replicates: Replicates
    _: KW_ONLY
    columns: OptionalNames = None
    scale: Positive | None = None
    name: Text | None = None
    _pads = ("Survey", "TwoPhase")
    _parameters = "key", "sample", "out"
    _contract = "It gets a uint64 and a read-only sample, and must fill an array of floats."

    def _scheme(self, layout: Layout, seeds: Words) -> Scheme:
        raise NotImplementedError("it needs the rows")

    def _bind_rows(self, batch: Batch, seeds: Words) -> Scheme:
        layout, (samples, place) = batch.layout, hooks.of_rows(batch, self.columns)
        phase, n, omitted = layout.phase2, layout.width, layout.observed(layout.row_probability)
        n_phases = 1 if phase is None else 2
        found = _multipliers(self, (_hooks.multipliers, n_phases), samples, seeds, n_phases, n)

        def weights(places: Ints, base: Floats) -> Weights:
            return Factors(found, Units(places, n_phases * n), base, layout.n_samples)

        scale = 1.0 if self.scale is None else self.scale * (self.n_replicates - 1)
        second = weights(layout.observed(place) + (n_phases - 1) * n, layout.base)
        first = weights(pick(place, phase.order), layout.first_base) if phase else None
        variance = np.ones((1, self.n_replicates)), scale * layout.lonely_scale, design_df(layout)
        scheme = Scheme(second, first, *variance, is_bootstrap=True, replicate_bytes=16 * n)
        return replace(scheme, omitted=omitted * phase.chance if phase else omitted, seeds=seeds)


class CustomMethod(_OfFunction):
    """Your own variances, and perhaps limits, from the whole sample. It may call any other engine.

    Parameters
    ----------
    function
        ``function(key, sample)`` returns each output's variance, as a number or (outputs,); or
        (3, outputs) for the variance and the lower and upper limits, which are at a study's
        confidence level or else at 95%. A variance that is NaN or negative gives no SE.

        `sample` is a named tuple of read-only arrays, sorted by stratum and unit. `weight` (final),
        `base_weight` and `row` (its number in the table) are (rows,). `stratum`, `unit` and
        `probability` are (stages, rows): codes from 0, and the unit's chance, 0 with no correction.
        `values` is (rows, columns), with NaN for what is missing and codes for text. `phase2`,
        `cell` and `phase2_probability` are (rows,); with them, `base_weight` is the first phase's.
    columns, name
        As in `CustomReplicates`.

    Examples
    --------
    >>> def textbook(key, sample):
    ...     return sample.values[:, 0].var(ddof=1) / len(sample.row)
    >>> method = fb.CustomMethod(textbook, columns="y")
    >>> print(fb.estimate(fb.Survey({"y": [1, 3]}), fb.Mean("y"), method).se)
    [1.]
    """

    function: Callable[[Any, Any], Any]
    _: KW_ONLY
    columns: OptionalNames = None
    name: Text | None = None
    _pads = ("Survey", "TwoPhase")
    _takes_any_statistic = False
    _parameters = "key", "sample"
    _contract = "It gets a uint64 and a read-only sample, and must return ({1},) or (3, {1})."

    def _bind(self, layout: Layout, seeds: Words) -> Words:
        return derive(seeds, OWN_DRAWS)

    def _variances(self, task: Task, job: Job) -> Variances:
        if job.must_keep:
            raise UnsuitedError(f"{self!r} gives no covariances. Use CustomReplicates for those.")
        batch, fit = task.batch, task.fit
        samples = hooks.of_rows(batch, self.columns)[0]
        out = np.full((batch.n_samples, 1, 3, len(fit.outputs)), np.nan)
        hooks.call(self, [_hooks.variances], samples, job.bound, 0, out)
        out = out[:, 0].swapaxes(0, 1)
        out = out if fit.order is None else out[..., fit.order.argsort()]
        found = Variances(fit, out[0], design_df(batch.layout))
        found.n_replicates = 0  # although estimated totals have some of their own
        found.withhold_unsupported()
        found.withhold("the function gave no variance", ~(np.isfinite(out[0]) & (out[0] >= 0)))
        if not np.isnan(out[1:]).all():
            limits = np.where(np.isnan(found.variance), np.nan, out[1:])
            level = None if batch.columns.is_drawn else 0.95
            found.intervals.append((slice(None), GivenLimits(limits, level=level)))
        return found


class CustomBootstrap(Bootstrap, _OfFunction):
    """Your own bootstrap of a stratified sample's PSUs, under every adjustment and statistic.

    The variance is that of the replicates, with the divisor K - 1. Certainty strata keep their
    weights.

    Parameters
    ----------
    function
        ``function(key, probability, out)`` fills `out` with the multipliers of one stratum's PSUs,
        for one replicate. `probability` holds their inclusion probabilities, which are 0 with no
        finite population correction. Draws, ``@njit`` and NaN are as in `CustomReplicates`.
    n_replicates, name, center
        As in `CustomReplicates`.
    stages
        It sees only the first. Where later ones matter it is refused, unless given "first".

    Examples
    --------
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
    _parameters = "key", "probability", "out"
    _contract = "It gets a uint64 and a read-only array of floats, and must fill a second array."

    def _scheme(self, layout: Layout, seeds: Words) -> Scheme:
        stage, hook = layout.first_stage, [_hooks.multipliers_by_stratum]
        found = _multipliers(self, hook, hooks.of_psus(stage), seeds, 1, stage.width)
        scheme = factored_scheme(layout, found, self.n_replicates)
        return replace(scheme, df=layout.df, is_bootstrap=True)


class CustomVariance(Linearization, _OfFunction):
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
    _parameters = "z", "probability"
    _contract = "It gets two arrays of floats, the second read-only, and must return a number."
    _if_negative = "its variance formula gave a negative value"

    def _bind(self, layout: Layout, seeds: Words) -> list[StageVariance]:
        return stage_variances(layout)

    def _of_estimator(self, estimator: Estimator, levels: Levels, keep: bool) -> WithTerms:
        sample, stage, variances, kept = estimator.sample, levels[0].stage, [], []
        keys = np.zeros(sample.n_samples, np.uint64)
        for z in linearised_values(estimator, is_robust=True):
            psus = hooks.of_psus(stage, group_sums(stage.unit, stage.width, sample.base, z))
            out = np.empty((sample.n_samples, 1, 1, 1))
            hooks.call(self, [_hooks.variance_by_stratum], psus, keys, 0, out)
            later = [level.deviations(z, sample.base) for level in levels[1:]]
            of_later = sum(np.square(terms).sum(axis=1) for terms in later)
            variances.append(out.ravel() * levels[0].stand_in + of_later)
            if keep:
                kept.append(np.concatenate([levels[0].deviations(z, sample.base), *later], axis=1))
        return np.stack(variances, axis=1), kept
