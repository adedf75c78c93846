"""The replicate loop, and the one place where replicates become a variance."""

import time
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from fastboot import checks, limits
from fastboot.arrays import Flags, Floats, Words, pick
from fastboot.engine.batch import Batch
from fastboot.engine.block import Block
from fastboot.engine.layout.layout import Layout
from fastboot.engine.log import Notes, note_each
from fastboot.engine.weights.base import Spliced
from fastboot.engine.weights.explicit import Supplied
from fastboot.engine.weights.scheme import Scheme
from fastboot.kernels import _draws, _jit, _variance
from fastboot.methods.base import Fit, Job, Method, Variances, at_large_fraction, with_outputs
from fastboot.methods.deviations import Deviations
from fastboot.methods.response import add_response_variance
from fastboot.statistics.base import Statistic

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
            size = max(
                BLOCK_BYTES * threads / n_bytes,
                min(_draws.PACK * threads, LARGEST_BLOCK_BYTES / n_bytes),
            )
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
        self.count, self._d, self._c, self._cd, self._cdd = self._sums

    def add(self, values: Floats, coefficients: Floats) -> None:
        _variance.tally_replicates(
            values, self._estimate, coefficients, self._estimate.size, self._sums
        )

    def mean(self) -> Floats:
        return self._d / np.maximum(self.count, 1)

    def squares(self, centre: Floats | None) -> Floats:
        """The sum of c * (d - centre)**2."""
        if centre is None:
            return self._cdd
        return np.maximum(self._cdd - centre * (2 * self._cd - centre * self._c), 0.0)

    def is_flat(self) -> Flags:
        return np.asarray(self._cdd <= 1e-24 * self._c * np.square(self._estimate))


class Replication(Method):
    """A method that re-estimates under replicate weights."""

    center: str

    def __init__(self, center: str, **arguments: object) -> None:
        self._set(center=checks.choice("center", center, ("estimate", "mean")), **arguments)

    @abstractmethod
    def _scheme(self, layout: Layout, seeds: Words) -> Scheme: ...

    def _checked_scheme(self, layout: Layout, seeds: Words) -> Scheme:
        if not layout.stages and not isinstance(self, SuppliedWeights):
            raise self._refuse(layout, "")
        cautions = self._unheeded(layout) | self._unseen_stages(layout)
        scheme = self._scheme(layout, seeds if self._is_random else seeds[:0])
        if layout.phase2 is not None and scheme.first_phase is None:
            self._require_one_phase(layout)
        return replace(scheme, seeds=seeds, cautions=scheme.cautions | cautions)

    def _unseen_stages(self, layout: Layout) -> Notes:
        if len(layout.stages) <= self._stages_covered(layout):
            return {}
        first = layout.first_stage
        is_subsampled = reduce(
            np.logical_or, (pick(~each.is_certain, each.unit) for each in layout.stages[1:])
        )
        others = "" if layout.phase2 else ", as do RaoWuBootstrap with it, and Linearization()"
        return at_large_fraction(
            pick(first.probability, first.unit) * is_subsampled,
            lambda largest: (
                f"{self!r} sees only the first stage, whose sampling fraction reaches {largest}, "
                f"so the SE may be too low. Jackknife(stages='all') covers every stage{others}."
            ),
        )

    def _replicates(self, fit: Fit, job: Job) -> Iterator[tuple[Block, Floats]]:
        """Each block with its values (S, O, B). An earlier method may have the first ones."""
        scheme = fit.sample.scheme
        name, n_shared = scheme.shared or (None, 0)
        key = name, fit.sample.layout, *map(id, fit.statistics)
        _, held = job.shared.get(key, (None, []))
        yield from held
        is_wanted = any(type(each._core) is type(self) for each in job.later)
        holds = is_wanted and not held and 0 < n_shared * fit.origin.size <= MOST_SHARED
        for block in blocks(scheme, fit.sample.full.n_bytes, fit.seconds, n_shared if held else 0):
            values = fit(block)
            if holds and block.start < n_shared:
                held.append((block.events(), values.copy()))
            yield block, values
        if holds:
            job.shared[key] = fit.statistics, held  # while those live, their ids stay theirs

    def _variances(self, batch: Batch, statistics: Sequence[Statistic], job: Job) -> Variances:
        fit = Fit(batch, statistics, self._checked_scheme(batch.layout, job.seeds))
        scheme = fit.sample.scheme  # an adjustment may have added replicates
        shape = fit.origin.shape[1], scheme.n_replicates
        limits.WORK.check(shape[0] * shape[1])
        tally, log = Tally(fit.at_full), fit.log()
        kept = np.empty((batch.n_samples, *shape)) if job.keeps(shape[0] * shape[1]) else None
        is_hopeless = log.fatal and np.any([*log.fatal.values()], axis=0).all()
        for block, values in () if is_hopeless else self._replicates(fit, job):
            coefficients = scheme.coefficients[:, block.replicates]
            tally.add(values, coefficients)
            log.record(block, coefficients)
            if kept is not None:
                np.subtract(values, fit.at_full[..., None], out=kept[..., block.replicates])
            job.progress(block.replicates.stop, scheme.n_replicates)

        centre = tally.mean() if self.center == "mean" else None
        variance = scheme.scale[:, None] * tally.squares(centre)
        if scheme.is_bootstrap:
            variance /= tally.count - 1
        n_failed = (scheme.coefficients > 0).sum(axis=1, keepdims=True) - tally.count.astype(
            np.int64
        )
        found = Variances(
            fit.sample,
            fit.estimators,
            fit.estimate,
            variance,
            scheme.df,
            log,
            n_failed,
            scheme.n_replicates,
        )
        extra = add_response_variance(
            variance, fit.estimators, fit.sample, scheme.omitted, kept is not None
        )
        found.has_percentiles = scheme.is_bootstrap and extra is None and all(scheme.scale == 1)
        if kept is not None:
            found.deviations = Deviations(
                kept if extra is None else np.concatenate([kept, extra], axis=2),
                scheme.coefficients * scheme.full_scale[:, None],
                about_mean=centre is not None,
                is_bootstrap=scheme.is_bootstrap,
                by_unit=scheme.is_jackknife,
            )
        _judge(found, tally)
        return found


def _judge(found: Variances, tally: Tally) -> None:
    """Withhold what the replicates cannot tell, and note where they are known to mislead."""
    assert found.n_failed is not None
    found.withhold_unsupported()
    if found.n_failed.any():
        failed = found.n_failed > 0
        found.withhold("fewer than two replicates are defined", failed & (tally.count < 2))
        found.withhold(
            "only the replicates that failed would have moved it", failed & tally.is_flat()
        )
    found.withhold("its variance overflows", ~np.isfinite(found.variance))
    for estimator, outputs in with_outputs(found.estimators):
        if estimator.is_smooth:
            continue
        if found.sample.scheme.is_jackknife:
            found.log.caution(
                f"The jackknife is not consistent for {estimator.names[0]}, nor are other "
                "replicates that move so little. Use a bootstrap or, for a quantile, Woodruff()."
            )
            continue
        is_zero = tally.is_flat()[:, outputs] & np.isfinite(found.variance[:, outputs])
        if is_zero.any():
            tied = is_zero.reshape(len(is_zero), len(estimator.names), -1).any(axis=2)
            found.log.cautions |= _ties(
                estimator.names, tied & ~found.sample.layout.is_census[:, None]
            )


def _ties(names: list[str], tied: Flags) -> Notes:
    def word(which: Flags) -> str:
        listed = checks.listing([names[t] for t in np.flatnonzero(which)])
        return f"An SE of {listed} is 0 because ties give every replicate the same value."

    return note_each(tied.any(axis=1), tied, word)


class SuppliedWeights(Replication):
    """The method of a `ReplicateWeights` design: its own weights, scale and centre."""

    _is_random = False

    def __init__(self, *, center: str) -> None:
        super().__init__(center)

    def _scheme(self, layout: Layout, seeds: Words) -> Scheme:
        if layout.supplied is None:
            raise self._refuse(layout, "It has no replicate weights of its own.")
        return layout.supplied()

    def _variances(self, batch: Batch, statistics: Sequence[Statistic], job: Job) -> Variances:
        found = super()._variances(batch, statistics, job)
        weights, is_alone = found.sample.scheme.weights, []
        while isinstance(weights, Spliced):  # an adjustment has added replicates
            weights = weights.left
        assert isinstance(weights, Supplied)
        for caution in weights.late_cautions:
            found.log.caution(caution)
        for estimator in found.estimators:  # rounded weights would give a tiny SE there, not 0
            domains = estimator.domains
            alone = weights.in_one_psu(domains.codes[0], domains.count) & estimator.needs_two_psus
            is_alone.append(np.tile(alone, len(estimator.names)))
        found.withhold("all its rows lie in one PSU", np.concatenate(is_alone)[None])
        return found
