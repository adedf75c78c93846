"""The replicate loop, and the one place where replicates become a variance."""

import time
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from fastboot import checks, limits
from fastboot.arrays import Floats, Words
from fastboot.designs.design import Design
from fastboot.designs.supplied import ReplicateWeights
from fastboot.designs.survey import StagedDesign
from fastboot.engine.block import Block
from fastboot.engine.explicit import Supplied
from fastboot.engine.sample import Sample, Scheme
from fastboot.kernels import _jit, _variance
from fastboot.methods.base import (
    LARGE_FRACTION,
    Deviations,
    Job,
    Log,
    Method,
    Variances,
    evaluate,
    origins,
    prepare,
    with_outputs,
)
from fastboot.methods.imputed import add_response_variance
from fastboot.statistics.base import Statistic
from fastboot.threads import n_parts

BLOCK_BYTES = 2 << 20  # for each thread: small enough to stay in the cache between stages
LARGEST_BLOCK_BYTES = 48 << 20
BLOCK_SECONDS = 0.1  # a kernel cannot be interrupted


def blocks(scheme: Scheme, n_bytes: float, seconds: float) -> Iterator[Block]:
    """Cut the replicates into blocks, given a first guess at what one replicate costs."""
    start, block = 0, None
    total = len(scheme.coefficients)
    threads = _jit.active_threads()
    n_bytes += scheme.n_units * scheme.weights.n_samples + 1
    while start < total:
        size = max(
            BLOCK_BYTES * threads / n_bytes, min(32 * threads, LARGEST_BLOCK_BYTES / n_bytes)
        )
        size = max(min(size, BLOCK_SECONDS / max(seconds, 1e-9)), threads)
        left = (scheme.splice if start < scheme.splice else total) - start
        block = Block(start, -(-left // max(round(left / size), 1)), after=block)
        began = time.perf_counter()
        yield block
        n_bytes = block.n_bytes / block.size + 1
        seconds = (time.perf_counter() - began) / block.size
        start += block.size


class Replication(Method):
    """A method that re-estimates under replicate weights."""

    center: str

    def __init__(self, center: str, **arguments: object) -> None:
        self._set(center=checks.choice("center", center, ("estimate", "mean")), **arguments)

    @abstractmethod
    def _scheme(self, design: Design, seeds: Words) -> Scheme: ...

    def _checked_scheme(self, design: Design, seeds: Words) -> Scheme:
        scheme = self._scheme(design, seeds)
        if not isinstance(design, StagedDesign) or len(design._stages) == 1:
            return scheme
        later, stage = design._stages[1], design._first_stage
        fraction = stage.fraction[stage.stratum][~later.is_whole].max(initial=0.0)
        if fraction <= LARGE_FRACTION:
            return scheme
        caution = (
            f"{self!r} sees only the first stage, whose sampling fraction reaches {fraction:.2f}, "
            "so the SE may be too low. Linearization() covers every stage of a Survey."
        )
        return replace(scheme, cautions=(*scheme.cautions, caution))

    def _variances(self, design: Design, statistics: Sequence[Statistic], job: Job) -> Variances:
        scheme = self._checked_scheme(design, job.seeds)
        sample = design._sample(scheme)
        estimators = prepare(statistics, sample)
        n_samples = sample.n_samples
        n_replicates = len(scheme.coefficients)
        origin = origins(estimators, n_samples)
        n_outputs = origin.shape[1]
        limits.WORK.check(n_outputs * n_replicates)

        began = time.perf_counter()
        estimate = evaluate(estimators, sample.full)[..., 0].copy()
        seconds = time.perf_counter() - began
        log = Log(n_samples, scheme.cautions + sample.cautions)
        log.record(sample.full)
        is_hopeless = np.logical_or.reduce([*log.fatal.values(), np.zeros(n_samples, bool)]).all()
        kept = np.empty((n_outputs, n_replicates)) if job.keeps(n_outputs * n_replicates) else None
        sums = np.zeros((estimate.size, 5))
        for block in () if is_hopeless else blocks(scheme, sample.full.n_bytes, seconds):
            values = evaluate(estimators, block)
            chosen = block.replicates
            flat = values.reshape(-1, block.size)
            _variance.tally_replicates(
                flat, estimate.ravel(), scheme.coefficients[chosen], n_parts(len(flat)), sums
            )
            if kept is not None:
                np.subtract(values[0], estimate[0, :, None], out=kept[:, chosen])
            log.record(block)
            job.progress(chosen.stop, n_replicates)

        count, plain, mass, linear, squares = sums.T.reshape(5, n_samples, n_outputs)
        centre = np.nan_to_num(plain / count) * (self.center == "mean")
        variance = scheme.scale * np.maximum(squares - centre * (2 * linear - centre * mass), 0.0)
        if scheme.is_bootstrap:
            variance /= count - 1
        n_failed = np.count_nonzero(scheme.coefficients) - count.astype(np.int64)
        found = Variances(
            sample,
            estimators,
            estimate + origin,
            variance,
            scheme.df,
            log,
            n_failed,
            n_replicates,
        )
        extra = add_response_variance(
            variance, estimators, sample, scheme.omitted, kept is not None
        )
        found.has_percentiles = scheme.is_bootstrap and scheme.scale == 1 and extra is None
        if kept is not None:
            found.deviations = _deviations(scheme, kept, centre[0], extra)
        _judge(found, sample, is_flat=squares <= 1e-24 * mass * np.square(estimate))
        return found


def _deviations(scheme: Scheme, kept: Floats, centre: Floats, extra: Floats | None) -> Deviations:
    coefficients = scheme.coefficients
    if extra is not None:
        kept = np.concatenate([kept, extra + centre[:, None]], axis=1)
        scale = scheme.full_scale if len(coefficients) else 1.0
        coefficients = np.concatenate([scale * coefficients, np.ones(extra.shape[1])])
    return Deviations(kept, coefficients, centre[:, None], len(scheme.coefficients))


def _judge(found: Variances, sample: Sample, is_flat: np.ndarray) -> None:
    """Withhold what the replicates cannot tell, and note where they are known to mislead."""
    assert found.n_failed is not None
    scheme, failed = sample.scheme, found.n_failed
    found.withhold_unsupported()
    survivors = np.count_nonzero(scheme.coefficients) - failed
    found.withhold("fewer than two replicates are defined", (failed > 0) & (survivors < 2))
    found.withhold("only the replicates that failed would have moved it", (failed > 0) & is_flat)
    found.withhold("its variance overflows", ~np.isfinite(found.variance))
    for estimator, outputs in with_outputs(found.estimators):
        is_zero = is_flat[:, outputs] & np.isfinite(found.variance[:, outputs])
        if estimator.is_smooth:
            continue
        if scheme.is_jackknife:
            found.log.cautions.append(
                f"The jackknife is not consistent for {estimator.names[0]}, nor are other "
                "replicates that move so little. Use a bootstrap or, for a quantile, Woodruff()."
            )
        elif is_zero.any() and not sample.is_census:
            tied = is_zero.reshape(len(is_zero), len(estimator.names), -1).any(axis=(0, 2))
            names = checks.listing([estimator.names[t] for t in np.flatnonzero(tied)])
            found.log.cautions.append(
                f"An SE of {names} is 0 because ties give every replicate the same value."
            )


class SuppliedWeights(Replication):
    """The method of a `ReplicateWeights` design: its own weights, scale and centre."""

    def __init__(self, *, center: str) -> None:
        super().__init__(center)

    def _scheme(self, design: Design, seeds: Words) -> Scheme:
        if not isinstance(design, ReplicateWeights):
            raise self._refuse(design, "It has no replicate weights of its own.")
        return design._replicated()

    def _variances(self, design: Design, statistics: Sequence[Statistic], job: Job) -> Variances:
        found = super()._variances(design, statistics, job)
        weights, is_alone = found.sample.scheme.weights, []
        assert isinstance(weights, Supplied)
        for estimator in found.estimators:  # rounded weights would give a tiny SE there, not 0
            domains = estimator.domains
            alone = weights.in_one_psu(domains.codes[0], domains.count) & estimator.needs_two_psus
            is_alone.append(np.tile(alone, len(estimator.names)))
        found.withhold("all its rows lie in one PSU", np.concatenate(is_alone)[None])
        return found
