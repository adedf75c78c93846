"""Distribution functions, quantiles and the low income proportion."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fastboot import checks, limits
from fastboot.arrays import Floats, for_each_sample, group_sums, pick
from fastboot.checks import Names, Numbers
from fastboot.engine.block import Block, PerBlock
from fastboot.engine.sample import Sample
from fastboot.kernels import _quantiles
from fastboot.statistics import of_totals
from fastboot.statistics.base import Domains, Estimator, Statistic, number_label
from fastboot.statistics.distribution import OUTSIDE, QUANTILE, SHARE, ModelDistribution, with_gaps
from fastboot.statistics.models import Auxiliaries, Model, read_auxiliaries
from fastboot.statistics.smooth import Modelled
from fastboot.statistics.windows import SortedRows, Windows, widening
from fastboot.threads import n_parts


class RankEstimator(Estimator):
    is_smooth = False

    def __init__(self, names: Sequence[str], domains: Domains, outputs: Sequence[PerBlock]) -> None:
        super().__init__(names, domains)
        self.outputs = outputs

    def __call__(self, block: Block) -> Floats:
        return np.stack([output(block) for output in self.outputs], axis=1)


class _OfDistribution(Modelled):
    def _columns(self, sample: Sample) -> tuple[list[Floats], Domains, Auxiliaries | None]:
        if self.model is None:
            return *self._read(sample, self.y), None
        auxiliaries = read_auxiliaries(self.model, sample, self.dropna)
        columns, domains = self._read(sample, self.y, known=auxiliaries.known)
        if domains.group is not None:
            raw = sum(sample.columns.numeric(name) * 0 for name in self.y)
            columns = [with_gaps(y, np.asarray(raw)) for y in columns]
        return columns, domains, auxiliaries

    def _labels(self, name: str, points: Sequence[float]) -> list[str]:
        return [self._label(name, number_label(point)) for point in points]


class CDF(_OfDistribution):
    """The share of the population with y <= each of `at`.

    With a `model`, the empirical-likelihood estimator of Wu and Luan (2003), whose weights are
    built anew at each point; the estimates then need not rise with `at`.
    """

    at: tuple[float, ...]

    def __init__(
        self,
        y: Names,
        at: Numbers,
        *,
        model: Model | None = None,
        by: Names | None = None,
        dropna: bool = False,
    ) -> None:
        super().__init__(y, model=model, by=by, dropna=dropna)
        self._set(at=checks.numbers("at", at))

    def _prepare(self, sample: Sample) -> Sequence[Estimator]:
        limits.STORED.check(len(self.at) * sample.columns.n_rows)
        columns, domains, auxiliaries = self._columns(sample)
        found: list[Estimator] = []
        for name, y in zip(self.y, columns, strict=True):
            names, at = self._labels(name, self.at), np.array([self.at])
            if auxiliaries is None:
                below = [(y <= t) * 1.0 for t in self.at]
                found.append(of_totals.means(names, sample, domains, below))
                size, *counts = domains.terms([None, *below]).sums(np.ones_like(y), len(y))
                outside = np.stack([(size > 0) & ((k == 0) | (k == size)) for k in counts], axis=1)
                sample.full.fall_back(OUTSIDE, outside[..., None])
            else:
                found.append(
                    ModelDistribution(names, domains, auxiliaries, sample.full, y, SHARE, at)
                )
        return found


@dataclass(frozen=True)
class Inversion:
    """The full sample's distribution function for each of T quantiles, ready to be inverted."""

    sorted: SortedRows
    weights: Floats  # (T, S, 1, rows)
    totals: Floats  # (T, S, G, 1)
    estimate: Floats  # (S, T, G)
    p: Floats  # (T,)

    @staticmethod
    def of(
        y: Floats, domains: Domains, weights: Floats, estimate: Floats, p: Floats
    ) -> "Inversion":
        inside = for_each_sample(domains.codes >= 0, len(estimate))
        rows = SortedRows(y, domains.codes, domains.count, inside)
        totals = np.stack([group_sums(domains.codes, domains.count, each) for each in weights])
        ordered = np.stack([pick(each, rows.rows) for each in weights])
        return Inversion(rows, ordered[:, :, None], totals[..., None], estimate, p)

    def __call__(self, probability: Floats) -> Floats:
        """Quantiles at probabilities (S, T, G); NaN outside (0, 1]."""
        found = np.empty(probability.shape)
        for t in range(len(self.p)):
            weights, total = (each[min(t, len(each) - 1)] for each in (self.weights, self.totals))
            found[:, t] = self.sorted.invert(weights, 0 * total, total, probability[:, t])[..., 0]
        return np.where(np.isinf(found), np.nan, found)


class Quantile(_OfDistribution):
    """The smallest y whose cumulated weight reaches each of `p`, with no interpolation.

    With a `model`, the weights are those of `CDF` at the plain second-phase quantile (Saigo 2007).
    """

    p: tuple[float, ...]
    _is_rank_based = True

    def __init__(
        self,
        y: Names,
        p: Numbers,
        *,
        model: Model | None = None,
        by: Names | None = None,
        dropna: bool = False,
    ) -> None:
        super().__init__(y, model=model, by=by, dropna=dropna)
        self._set(p=tuple(checks.probability("p", each) for each in checks.numbers("p", p)))

    def _estimator(
        self,
        sample: Sample,
        name: str,
        y: Floats,
        domains: Domains,
        auxiliaries: Auxiliaries | None,
    ) -> Estimator:
        names, p = self._labels(name, self.p), np.array([self.p])
        if auxiliaries is not None:
            return ModelDistribution(names, domains, auxiliaries, sample.full, y, QUANTILE, p)
        windows = Windows(sample, y, domains)
        return RankEstimator(names, domains, [windows.quantile(each) for each in self.p])

    def _prepare(self, sample: Sample) -> Sequence[Estimator]:
        columns, domains, auxiliaries = self._columns(sample)
        named = zip(self.y, columns, strict=True)
        return [self._estimator(sample, name, y, domains, auxiliaries) for name, y in named]

    def _prepare_shares(self, sample: Sample) -> list[tuple[Estimator, Inversion]]:
        """For Woodruff's method: the CDF at the estimated quantiles, which stay fixed."""
        columns, domains, auxiliaries = self._columns(sample)
        found: list[tuple[Estimator, Inversion]] = []
        for name, y in zip(self.y, columns, strict=True):
            quantiles = self._estimator(sample, name, y, domains, auxiliaries)
            estimate = quantiles(sample.full)[..., 0]
            p = np.array(self.p)
            names = quantiles.names
            weights: Floats
            if isinstance(quantiles, ModelDistribution) and auxiliaries is not None:
                fit_at = _whole_sample_quantiles(y, sample, p) if domains.by else estimate[..., 0]
                shares: Estimator = ModelDistribution(
                    names, domains, auxiliaries, sample.full, y, SHARE, fit_at, estimate
                )
                weights = quantiles.tilted.swapaxes(0, 1)
            else:
                below = [(y <= domains.to_rows(estimate[:, t])) * 1.0 for t in range(len(p))]
                shares = of_totals.means(names, sample, domains, below)
                weights = sample.final[None]
            found.append((shares, Inversion.of(y, domains, weights, estimate, p)))
        return found


def _whole_sample_quantiles(y: Floats, sample: Sample, p: Floats) -> Floats:
    everyone = Domains(y.shape[1], np.isfinite(y) - np.int64(1))
    probability = np.broadcast_to(p[:, None], (sample.n_samples, len(p), 1))
    return Inversion.of(y, everyone, sample.final[None], probability, p)(probability)[..., 0]


class LowIncomeProportion(Statistic):
    """The share with y <= `share` times the median. Domains keep the whole population's median."""

    share: float
    _is_rank_based = True

    def __init__(
        self, y: Names, *, share: float = 0.5, by: Names | None = None, dropna: bool = False
    ) -> None:
        super().__init__(by, dropna, y=checks.names("y", y), share=checks.positive("share", share))

    def _prepare(self, sample: Sample) -> Sequence[Estimator]:
        columns, domains = self._read(sample, self.y)
        names = [f"low_income({y}, {number_label(self.share)})" for y in self.y]
        known = np.logical_and.reduce([np.isfinite(sample.columns.numeric(y)) for y in self.y])
        everyone = Domains(domains.n_rows, None if known.all() else known - np.int64(1))
        outputs = [self._output(sample, y, everyone, domains) for y in columns]
        return [RankEstimator(names, domains, outputs)]

    def _output(self, sample: Sample, y: Floats, everyone: Domains, domains: Domains) -> PerBlock:
        medians = Windows(sample, y, everyone)

        def at_level(level: int) -> PerBlock:
            median = medians.quantile_in(0.5, level)
            possible = medians.around(0.5, level).sorted.y
            lowest = self.share * possible.min(axis=1, keepdims=True, initial=np.inf)
            highest = self.share * possible.max(
                1, keepdims=True, initial=-np.inf, where=possible < np.inf
            )
            undecided = (y > lowest) & (y <= highest) & (domains.codes >= 0)
            rows = SortedRows(y, 0 * domains.codes, 1, undecided)
            group = pick(domains.codes, rows.rows)
            weights = sample.weights.rows(rows.rows)
            totals = sample.weights.totals(domains.terms([None, (y <= lowest) * 1.0]))

            def compute(block: Block) -> Floats:
                line, (total, below) = self.share * median(block), totals(block)
                usable = np.where(np.isfinite(line), line, np.nan)[:, 0]
                _quantiles.add_weight_up_to(
                    rows.y, group, weights(block), usable, n_parts(usable.size), below
                )
                return np.where(np.isfinite(line), below / total, line)

            return compute

        return widening(at_level)
