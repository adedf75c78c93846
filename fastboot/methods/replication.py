"""The replicate loop, and the one place where replicates become a variance."""

import time
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import KW_ONLY, field, replace

import numpy as np

from fastboot import checks, limits
from fastboot.adjustments.calibration import ToTotals
from fastboot.arrays import Flags, Floats, Words
from fastboot.engine import Block, Layout, Log, Notes, Scheme, general, note_each
from fastboot.kernels import _draws, _jit, _variance
from fastboot.methods.base import Job, Method, Task
from fastboot.methods.fit import Deviations, Fit, Variances, are_too_many
from fastboot.methods.response import add_squares, imputation_terms
from fastboot.methods.stand_ins import StandIns

BLOCK_BYTES = 2 << 20  # for each thread: small enough to stay in the cache between stages
LARGEST_BLOCK_BYTES = 48 << 20
BLOCK_SECONDS = 0.1  # a kernel cannot be interrupted
MOST_SHARED = 8_000_000  # replicate values that are held for a later method


def blocks(scheme: Scheme, n_bytes: float, seconds: float, start: int = 0) -> Iterator[Block]:
    """Cut the replicates into blocks, given a first guess at what one replicate costs."""
    block, threads = None, _jit.active_threads()
    n_bytes += scheme.replicate_bytes * scheme.weights.n_samples + 1
    for stop in (*scheme.splices, scheme.n_replicates):
        while start < stop:
            a_pack_each = min(_draws.PACK * threads, LARGEST_BLOCK_BYTES / n_bytes)
            size = max(BLOCK_BYTES * threads / n_bytes, a_pack_each)
            size = max(min(size, BLOCK_SECONDS / max(seconds, 1e-9)), threads)
            left = stop - start
            size = -(-left // max(round(left / size), 1))
            if size > _draws.PACK * 3 // 4:  # whole packs of replicates leave no lane idle
                size = min(-(-size // _draws.PACK) * _draws.PACK, left)
            block = Block(start, size, after=block)
            began = time.perf_counter()
            yield block
            n_bytes = block.n_bytes / block.size + 1
            seconds = (time.perf_counter() - began) / block.size
            start += block.size


class Tally:
    """Running sums (S, O) of the replicates' deviations d, with their coefficients c."""

    def __init__(self, estimate: Floats) -> None:
        self._estimate, self._sums = estimate, np.zeros((5, *estimate.shape))
        self.count, self._d, self.c, self._cd, self.cdd = self._sums

    def add(self, values: Floats, coefficients: Floats) -> None:
        _variance.tally_replicates(values, self._estimate, coefficients, self._sums)

    def squares(self, about_mean: bool) -> Floats:
        """The sum of c * (d - centre)**2, where the centre is 0 or the mean of d."""
        if not about_mean:
            return self.cdd
        centre = self._d / np.maximum(self.count, 1)
        return np.maximum(self.cdd - centre * (2 * self._cd - centre * self.c), 0.0)


class Replication(Method):
    """A method that re-estimates under replicate weights."""

    _: KW_ONLY
    center: checks.Center = "estimate"

    @abstractmethod
    def _scheme(self, layout: Layout, seeds: Words) -> Scheme: ...

    def _bind(self, layout: Layout, seeds: Words) -> Scheme:
        scheme = self._scheme(layout, seeds)
        return scheme if scheme.seeds is seeds else replace(scheme, seeds=seeds)

    def _variances(self, task: Task, job: Job) -> Variances:
        found = replicated(task, job, self.center == "mean")
        dfs = (step._known.df for step in task.batch.adjustments if isinstance(step, ToTotals))
        if task.batch.adjustments and (df := min(dfs, default=np.inf)) < np.inf:
            # With no replicates of the sample's own, only estimated totals vary.
            alone = replicated.function(task, Job(task.batch.without_replicates()), False)
            found.outside = np.nan_to_num(alone.variance / found.variance).clip(0, 1), df
        return found


def _replicates(fit: Fit, task: Task, job: Job) -> Iterator[tuple[Block, Floats]]:
    """Each block with its values (S, O, B). An earlier method may have the first ones."""
    scheme = fit.sample.scheme
    name, n_shared = scheme.shared or (None, 0)
    yield from (held := task.held.get(name, []))
    holds = job.holds and not held and 0 < n_shared * fit.origin.size <= MOST_SHARED
    for block in blocks(scheme, fit.sample.full.n_bytes, fit.seconds, n_shared if held else 0):
        values = fit(block)
        if holds and block.start < n_shared:
            held.append((block.events(), values.copy()))
        yield block, values
    if holds:
        task.held[name] = held


@general
def replicated(task: Task, job: Job, about_mean: bool) -> Variances:
    fit = Fit(task.batch, task.statistics, job.bound)
    scheme = fit.sample.scheme  # an adjustment may have added replicates
    n_values = fit.origin.shape[1] * scheme.n_replicates
    limits.WORK.check(n_values)
    if job.must_keep:
        limits.STORED.check(n_values * len(fit.origin))
    tally, log = Tally(fit.at_full), fit.log()
    kept = np.empty((*fit.origin.shape, scheme.n_replicates)) if 0 < job.keep >= n_values else None
    is_hopeless = log.fatal and np.any([*log.fatal.values()], axis=0).all()
    stand_ins = StandIns(fit, task.batch, job.bound)
    for block, given in () if is_hopeless else _replicates(fit, task, job):
        values = stand_ins.put_in(block, given)
        coefficients = scheme.coefficients[:, block.replicates]
        tally.add(values, coefficients)
        log.record(block, coefficients)
        if kept is not None:
            np.subtract(values, fit.at_full[..., None], out=kept[..., block.replicates])
        job.progress(block.replicates.stop, scheme.n_replicates)
    found = variances_of(fit, tally, log, about_mean, kept)
    found.n_failed += stand_ins.count
    return found


def in_pieces(task: Task, scheme: Scheme) -> Iterator[Deviations]:
    """Of a fixed size, so that sums over them repeat to the bit."""
    fit, block, start = Fit(task.batch, task.statistics, scheme), None, 0
    stand_ins, scheme = StandIns(fit, task.batch, scheme), fit.sample.scheme
    size = BLOCK_BYTES // (8 * fit.origin.size + fit.sample.full.n_bytes) + 1
    for stop in (*scheme.splices, scheme.n_replicates):
        while start < stop:
            block = Block(start, min(size, stop - start), after=block)
            coefficients = scheme.coefficients[:, block.replicates] * scheme.scale[:, None]
            values = stand_ins.put_in(block, fit(block)) - fit.at_full[..., None]
            yield Deviations(values, coefficients, by_unit=True)
            start += block.size


def variances_of(
    fit: Fit, tally: Tally, log: Log, about_mean: bool, kept: Floats | None
) -> Variances:
    """From the sums of the replicates' deviations and, if they were `kept`, those (S, O, K)."""
    scheme = fit.sample.scheme
    variance = scheme.scale[:, None] * tally.squares(about_mean)
    if scheme.is_bootstrap:
        variance /= tally.count - 1
    found = Variances(fit, variance, scheme.df, log)
    found.n_failed = (scheme.coefficients > 0).sum(axis=1)[:, None] - tally.count.astype(np.int64)
    extra = add_squares(variance, imputation_terms(fit, scheme.omitted), kept is not None)
    found.has_percentiles = scheme.is_bootstrap and extra is None and all(scheme.scale == 1)
    if kept is not None:
        values = kept if extra is None else np.concatenate([kept, extra], axis=2)
        coefficients = scheme.coefficients * scheme.full_scale[:, None]
        kind = about_mean, scheme.is_bootstrap, scheme.by_unit
        found.deviations = Deviations(values, coefficients, *kind)
    _judge(found, tally)
    return found


def _judge(found: Variances, tally: Tally) -> None:
    """Withhold what the replicates cannot tell, and note where ties have hidden a variance."""
    found.finish()
    if found.n_failed.any():
        found.withhold(
            "replicates fail that may carry much of its variance, and nothing can stand in for "
            "them. Merge small domains, cells or classes",
            are_too_many(found.n_failed, tally.count.astype(int), found.sample.scheme.is_bootstrap),
        )
    found.withhold("its variance overflows", ~np.isfinite(found.variance))
    for estimator, outputs in found.fit.parts:
        if estimator.is_smooth or found.sample.scheme.by_unit:
            continue
        is_flat = tally.cdd <= 1e-24 * tally.c * np.square(found.fit.at_full)
        if (is_zero := (is_flat & np.isfinite(found.variance))[:, outputs]).any():
            tied = is_zero.reshape(len(is_zero), len(estimator.names), -1).any(axis=2)
            tied = tied & ~found.sample.layout.is_census[:, None]
            found.log.cautions |= _ties(estimator.names, tied)


def _ties(names: list[str], tied: Flags) -> Notes:
    def word(which: Flags) -> str:
        listed = checks.listing([names[t] for t in np.flatnonzero(which)])
        return f"An SE of {listed} is 0 because ties give every replicate the same value."

    return note_each(tied.any(axis=1), tied, word)


class SuppliedWeights(Replication):
    """The method of a `ReplicateWeights` design: its own weights, scale and centre."""

    center: checks.Center = field(kw_only=True)
    _is_random = False

    def _scheme(self, layout: Layout, seeds: Words) -> Scheme:
        omitted = layout.supplied.omitted if layout.has_adjustments else None
        return replace(layout.supplied(), omitted=omitted)

    def _variances(self, task: Task, job: Job) -> Variances:
        found, weights = super()._variances(task, job), job.bound.weights
        if (row_scale := found.sample.layout.supplied.row_scale) is not None:
            _scale_by_rows(found, row_scale)
        for estimator in found.fit.estimators:  # rounded weights would give a tiny SE there, not 0
            group, count = estimator.domains.group, estimator.domains.count
            group = np.broadcast_to(0, weights.n_rows) if group is None else group[0]
            alone = weights.in_one_psu(group, count) & estimator.needs_two_psus
            found.withhold_of(estimator, "all its rows lie in one PSU", alone[None])
        return found


def _scale_by_rows(found: Variances, row_scale: Floats) -> None:
    """Each output takes the scale that its rows share. An adjustment rests on them all."""
    for estimator, outputs in found.fit.parts:
        domains, has_weight = estimator.domains, found.sample.base[0] != 0
        is_local = estimator.is_local and not found.sample.layers
        group = np.where(has_weight, domains.codes[0] * is_local, -1)
        least, most = np.full((2, 1, domains.count + 1), [[[np.inf]], [[0.0]]])
        np.minimum.at(least[0], group, row_scale)
        np.maximum.at(most[0], group, row_scale)
        least, most = (x[:, np.arange(domains.count) * is_local] for x in (least, most))
        found.withhold_of(estimator, "it rests on rows that have no replicates", np.isnan(most))
        reason = "its rows' replicates differ in scale, so estimate one country at a time"
        found.withhold_of(estimator, reason, most > least)
        found.scale(outputs, estimator.by_output(np.nan_to_num(most)))
        found.n_failed[:, outputs] *= ~estimator.by_output(np.isnan(most))
