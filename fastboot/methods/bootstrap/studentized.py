"""The studentised bootstrap: the jackknife's SE, with multipliers found by resampling."""

from collections.abc import Callable
from dataclasses import KW_ONLY, replace
from typing import Literal

import numpy as np

from fastboot import limits
from fastboot.arrays import Flags, Floats, Pair, Words
from fastboot.checks import Replicates
from fastboot.engine import Block, Layout, Scheme
from fastboot.engine.weights.multiplied import Draws, with_replacement
from fastboot.estimators.base import Estimator
from fastboot.intervals import Limits, is_rounding, multipliers
from fastboot.kernels import _formulas, _studentized
from fastboot.methods.base import Job, Method, Task
from fastboot.methods.fit import Variances
from fastboot.methods.jackknife.delete_one import Jackknife
from fastboot.methods.replication import blocks, replicated

# From counts (S, B, PSUs) to deviations and variances (2, S, outputs, B), in units of their own.
InnerJackknife = Callable[[Block, np.ndarray], Floats]

FLAT = 1e-12  # a replicate's variance below this share of the sample's is only rounding
MOST_FLAT = 0.025  # the share of such replicates at which there are no limits
FEWEST = 39  # replicates that put one in each tail of a 95% interval

NO_LIMITS = (
    "the studentised limits are NaN, as 2.5% or more of the replicates have no SE of their own. "
    "For a rare proportion use interval='korn-graubard', and otherwise 't'"
)


class StudentizedBootstrap(Method):
    """Confidence limits for skewed data, from the bootstrap distribution of t.

    The estimate, SE, covariances and `replicates` are those of `Jackknife()`. Each bootstrap
    replicate draws n_h PSUs with replacement in each stratum, rescaled for the sampling fraction,
    and divides its deviation by its own jackknife SE. The quantiles of that ratio replace those of
    Student's t, at any confidence level. A replicate costs O(PSUs) for each output.

    It serves means, totals, ratios, variances, correlations, CDFs, shares and counts, in any
    domains, on a `Survey` with no adjustment whose PSUs were drawn with equal probabilities or
    with replacement. Contrasts and tests use t. No interval repairs a tail that the sample missed.

    Parameters
    ----------
    n_replicates
        K. A limit is the replicate of rank (K + 1) * tail, rounded down to at least 1, so 999
        suits 95% and 99%.
    widen
        On each side, take the wider of the studentised limit and t's. False gives the textbook
        interval.
    stages
        It sees only the first. Where later ones matter it is refused, unless given "first".

    Examples
    --------
    >>> design = fb.Survey({"y": [1, 2, 2, 3, 4, 5, 7, 9, 14, 33]})
    >>> result = fb.estimate(design, fb.Mean("y"), fb.StudentizedBootstrap(9999), rng=1)
    >>> np.round(result.confidence_interval(method="t")).ravel()
    array([ 1., 15.])
    >>> np.round(result.confidence_interval()).ravel()
    array([ 1., 27.])
    """

    n_replicates: Replicates
    _: KW_ONLY
    widen: bool = True
    stages: Literal["first"] | None = None
    _pads = ("Survey",)

    def _bind(self, layout: Layout, seeds: Words) -> Scheme:
        return Jackknife()._bind(layout, seeds)

    def _variances(self, task: Task, job: Job) -> Variances:
        waiting = job._replace(progress=lambda done, total: job.progress(0, self.n_replicates))
        found = replicated(task, waiting, False)
        if self.interval is not None:  # no one can ask for the studentised limits
            return found

        ratios, n_flat = self._ratios(found, job)
        is_exact = _is_exact(found)
        is_lost = (n_flat >= MOST_FLAT * self.n_replicates) & ~is_exact
        is_lost &= np.isfinite(found.variance)
        ratios[is_exact], ratios[is_lost] = 0.0, np.nan
        dfs = found.dfs(job.df)
        interval = StudentizedInterval(found, ratios, dfs if self.widen else None, is_lost)
        found.intervals.append((slice(None), interval))
        if self.n_replicates < FEWEST:
            found.log.caution(f"{self!r} has too few replicates for 95% limits. Use 999.")
        return found

    def _prepare(self, estimator: Estimator) -> InnerJackknife:
        request, domains, sample = estimator.in_totals(), estimator.domains, estimator.sample
        stage = sample.layout.first_stage
        n_cells = min(stage.width * domains.count, sample.layout.width)
        limits.STORED.check(len(request.columns) * n_cells)
        terms = replace(domains.terms(request.columns), group=domains.codes)
        shrink = stage.by_row(np.sqrt(1 - stage.fraction) * stage.is_varied)
        table = stage.units.by_group(terms, sample.base * shrink, sample.n_samples)
        whole: Floats
        if request.formula == _formulas.TOTAL:  # a large total would only cost precision
            whole = np.zeros((len(request.columns), sample.n_samples, domains.count))
        else:
            whole = terms.sums(sample.base, sample.n_samples)
        strata = _studentized.Strata(stage.stratum, stage.bounds)
        outputs = _studentized.Formulas(request.uses, whole)

        def compute(block: Block, counts: np.ndarray) -> Floats:
            out = block.empty(2, sample.n_samples, len(request.uses), domains.count, block.size)
            _studentized.studentize(counts, strata, table, request.formula, outputs, out)
            return out.reshape(2, sample.n_samples, -1, block.size)

        return compute

    def _ratios(self, found: Variances, job: Job) -> Pair:
        """Each output's sorted t* (S, O, K), and how many are infinite or 0 for want of an SE."""
        limits.STORED.check(found.variance.shape[1] * self.n_replicates)
        ratios = np.empty((*found.variance.shape, self.n_replicates))
        n_flat = np.zeros(found.variance.shape)
        parts = [self._prepare(estimator) for estimator in found.fit.estimators]
        stage = found.sample.layout.first_stage
        draws = Draws(job.bound.seeds, with_replacement(stage.size, stage.size, stage.is_varied))
        draws.need(stage.width)
        each_once = np.ones((len(ratios), 1, stage.width), np.uint8)
        at_full = np.hstack([part(Block(), each_once)[1] for part in parts])
        rounding = np.where(at_full > 0, FLAT * at_full, np.inf)
        ones = np.ones((1, self.n_replicates))
        scheme = replace(found.sample.scheme, coefficients=ones, replicate_bytes=stage.width)
        for block in blocks(scheme, 16 * n_flat.size, 0.0):
            for part, (_, outputs) in zip(parts, found.fit.parts, strict=True):
                deviation, variance = part(block, draws(block))
                is_flat = ~(variance > rounding[:, outputs])
                if is_flat.any():
                    n_flat[:, outputs] += is_flat.sum(axis=2)
                    has_moved = deviation**2 > rounding[:, outputs]
                    variance[is_flat] = np.where(has_moved, 0.0, np.inf)[is_flat]
                np.divide(deviation, np.sqrt(variance), out=ratios[:, outputs, block.replicates])
            job.progress(block.replicates.stop, self.n_replicates)
        ratios.sort()
        return ratios, n_flat


def _is_exact(found: Variances) -> Flags:
    """The outputs (S, O) that no sample could move: a census's, or totals fixed by design."""
    is_exact = is_rounding(found.variance, found.estimate)
    if is_exact.any():
        for estimator, outputs in found.fit.parts:
            is_certain = found.sample.sampled_rows(estimator.domains.terms([None])) == 0
            is_fixed = (found.estimate[:, outputs] != 0) & (not estimator.needs_two_psus)
            is_exact[:, outputs] &= np.tile(is_certain, len(estimator.names)) | is_fixed
    return np.asarray(is_exact)


class StudentizedInterval:
    """`ratios` (S, O, K) are sorted. Limits are widened to t's on `dfs`, if those are given."""

    is_studentized = True

    def __init__(self, found: Variances, ratios: Floats, dfs: Floats | None, is_lost: Flags):
        self.estimate, self.variance = found.estimate, found.variance  # which may yet be withheld
        self.ratios, self.dfs = ratios, dfs
        self.warnings = {NO_LIMITS: is_lost}

    def __call__(self, confidence_level: float) -> Limits:
        n_replicates = self.ratios.shape[2]
        rank = max(int((n_replicates + 1) * (1 - confidence_level) / 2 + 1e-9), 1)
        below, above = self.ratios[..., -rank], -self.ratios[..., rank - 1]
        if self.dfs is not None:
            t = np.where(self.variance == 0, 0.0, multipliers(confidence_level, self.dfs))
            below, above = np.maximum(below, t), np.maximum(above, t)
        se = np.sqrt(self.variance)
        return self.estimate - se * below, self.estimate + se * above
