"""Totals over pairs of units (Wu and Luan 2003, section 3): O(n**2) time, once, in O(n) memory."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import KW_ONLY, replace
from typing import Any

import numpy as np

from fastboot import limits
from fastboot.arrays import Flags, Floats, Ints, for_each_sample, group_sums, pick
from fastboot.checks import Names, OptionalNames
from fastboot.engine import Block, Influence, Layout, Sample, Terms, Weights
from fastboot.errors import InputError
from fastboot.estimators.assisted.models import first_phase_columns, require_first_phase
from fastboot.estimators.base import Estimator
from fastboot.kernels import _pairs
from fastboot.rules.table import Fact
from fastboot.statistics.base import Statistic

PairFunction = Callable[[Any, Any], Any]
PAIRS_AT_A_TIME = 1 << 18
SOME_ROWS, SOME_PSUS = 500, 40


class PairTotal(Statistic):
    """The sum of ``function(y_i, y_j)`` over population pairs i < j (Wu and Luan 2003, section 3).

    It takes time in the square of the rows, but only once: replicates move the total through each
    row's sum over its pairs.

    Parameters
    ----------
    y
        One column or several.
    function
        Symmetric, on arrays that broadcast. The values of several columns run along the last axis.
    expectation, aux
        On a two-phase design, ``expectation(x_i, x_j)`` may give the function's model expectation
        from the first-phase columns `aux`. The pair weights are then calibrated on it.
    by, dropna
        As in `Mean`. A pair belongs to a domain if both of its rows do.

    Examples
    --------
    >>> census = fb.Survey({"y": [1, 2, 4]}, population_size=3)
    >>> fb.estimate(census, fb.PairTotal("y", lambda a, b: abs(a - b))).estimate.item()
    6.0
    """

    y: Names
    function: PairFunction
    _: KW_ONLY
    expectation: PairFunction | None = None
    aux: OptionalNames = None
    _is_joint = True

    def _settle(self) -> None:
        has_usable_expectation = self.expectation is None or callable(self.expectation)
        if not (callable(self.function) and has_usable_expectation):
            raise InputError("function and expectation must be functions of two arguments.")
        if (self.expectation is None) == bool(self.aux):
            raise InputError("expectation and aux, its first-phase columns, go together.")

    @property
    def _facts(self) -> Collection[Fact]:
        return {Fact.NOT_IN_TOTALS, Fact.NO_DERIVATIVE if self.expectation else Fact.ADJUSTED_PAIRS}

    def _prepare(self, sample: Sample) -> Sequence[Estimator]:
        return [_PairEstimator(self, sample)]


class _Quadratic:
    """Sums over pairs, in a replicate: the full sample's, moved by the rows' changes of weight.

    `sums` is (2, Q, S, n): each row's sum over all its pairs, and over those inside its PSU. A pair
    moves with each of its two rows, but with a PSU that holds both of them only once.
    """

    def __init__(self, sample: Sample, weights: Weights, sums: Floats, groups: Terms) -> None:
        self._totals = weights.totals(replace(groups, values=list(sums[0])))
        self._at_full = self._totals(sample.full) / 2  # every pair is in the sums of two rows
        self._within = None
        if sums[1].any():
            drawn = sample.scheme.first_phase or sample.scheme.weights
            final, base = (each.in_full(sample.full) for each in (weights, drawn))
            others = [(0, 0), (0, base.shape[1] - final.shape[1])]
            share = np.nan_to_num(np.pad(final, others) / base)
            columns = [np.pad(column, others) * share / 2 for column in sums[1]]
            codes = np.zeros(final.shape, np.int64) if groups.group is None else groups.group
            group = np.pad(codes, others, constant_values=-1)
            self._within = drawn.totals(Terms(columns, group, groups.n_groups))
            self._at_full -= self._within(sample.full)

    def __call__(self, block: Block) -> Floats:
        moved = self._totals(block) - self._at_full
        return moved if self._within is None else moved - self._within(block)


class _PairEstimator(Estimator):
    min_rows = 3

    def __init__(self, statistic: PairTotal, sample: Sample) -> None:
        if len((layout := sample.layout).stages) != 1:
            raise InputError("PairTotal needs a Survey or TwoPhase design of one stage.")
        if layout.first_stage.unequal is not None or layout.order is not None or layout.joint:
            raise InputError(
                "PairTotal weights its pairs as in a simple random sample, so it cannot take "
                "order, joint, or sampling 'pps' or 'poisson'."
            )
        if layout.phase2 is not None and layout.phase2.sampling == "pps":
            raise InputError(
                "PairTotal needs the joint probabilities of pairs, which phase2_sampling='pps' "
                "does not give. For a variance, use Variance."
            )
        second, known, n = sample.weights, None, sample.columns.n_rows
        first_base = layout.first_base if layout.phase2 else layout.base
        limits.PAIR_ROWS.check(n)
        if statistic.expectation is not None:
            source = require_first_phase(sample, "An expectation").columns
            limits.PAIR_ROWS.check(source.n_rows)
            named = [(name, source.numeric(name)) for name in statistic.aux]
            x, second, first, known = first_phase_columns(sample, named, statistic.dropna)
            if first.shift is not None:
                raise InputError("shift_x does not apply to PairTotal. Leave it out.")
        y, domains = statistic._read(sample, statistic.y, known=known)
        super().__init__([f"pair_total({', '.join(statistic.y)})"], domains)

        weights = second.in_full(sample.full)
        probabilities = for_each_sample(np.minimum(1.0, 1 / first_base), sample.n_samples)
        groups = for_each_sample(domains.codes, sample.n_samples)
        sums, pairs = np.zeros((2, 4, *weights.shape)), _Pairs(sample.layout)
        for s in range(sample.n_samples):
            for rows, weight in pairs.weights(s, weights[s], probabilities[s], True):
                inside = (groups[s, rows, None] == groups[s]) & (groups[s] >= 0)
                value = _evaluate(statistic.function, _values(y, s), rows, inside & (weight != 0))
                terms = [value]
                if statistic.expectation is not None:
                    u = _evaluate(statistic.expectation, _values(x, s)[:n], rows, weight != 0)
                    terms += [u * value, u, u * u]
                for q, term in enumerate(terms):
                    sums[:, q, s, rows] = pairs.row_sums(s, rows, weight * term)
        self._in_domains = _Quadratic(sample, second, sums[:, :2], domains.terms([]))
        self._slopes = sums[0, 0] - sums[1, 0] / 2
        left = 1 - for_each_sample(np.minimum(1.0, 1 / sample.base), sample.n_samples)
        self.overstated = np.zeros((sample.n_samples, domains.count))
        for s, g in np.ndindex(self.overstated.shape):
            values, w = _values(y, s), weights[s] * (groups[s] == g)
            self.overstated[s, g] = pairs.second_order(s, statistic.function, values, w, left[s])

        self._calibration = None
        if statistic.expectation is not None:
            weights = first.weights.in_full(sample.full)
            first_sums = np.zeros((2, 1, *weights.shape))
            for s in range(sample.n_samples):
                for rows, weight in pairs.weights(s, weights[s], probabilities[s], False):
                    u = _evaluate(statistic.expectation, _values(x, s), rows, weight != 0)
                    first_sums[:, 0, s, rows] = pairs.row_sums(s, rows, weight * u)
            self._calibration = (
                _Quadratic(sample, first.weights, first_sums, Terms([])),
                _Quadratic(sample, second, sums[:, 2:], Terms([])),
            )

    def __call__(self, block: Block) -> Floats:
        total, product = self._in_domains(block)
        if self._calibration is not None:
            (wanted,), (found, squares) = (part(block) for part in self._calibration)
            total = total + np.where(squares == 0, 0.0, (wanted - found) / squares) * product
        return total[:, None]

    def influence(self) -> list[Influence]:
        return [Influence(self._slopes)]


class _Pairs:
    """The joint inclusion probabilities of two rows, in the order of first-phase weights."""

    def __init__(self, layout: Layout) -> None:
        stage, phase = layout.first_stage, layout.phase2
        psu = stage.unit if phase is None else pick(stage.unit, phase.order)
        stratum = pick(stage.stratum, psu)
        cell = np.zeros_like(psu[:1]) if phase is None else phase.row_cells
        excess = np.zeros(cell.shape) if phase is None else phase.of_rows(phase.excess)
        by_row = psu, stratum, pick(stage.size, stratum), cell, excess
        self.by_row = [for_each_sample(each, layout.n_samples) for each in by_row]

    def second_order(self, s: int, of: PairFunction, y: Floats, w: Floats, left: Floats) -> float:
        """The variance that no single PSU explains, which moving them one by one counts twice.

        It is the sum of the squares of the PSUs' pair totals, centred both ways within strata. A
        large sample's is scaled up from some of its PSUs. `left` is 1 less a row's probability.
        """
        psu, stratum = (each[s, : len(w)] for each in self.by_row[:2])
        live = np.flatnonzero(left > 0)
        distinct, unit = np.unique(psu[live], return_inverse=True)
        step = max(min(len(live) // SOME_ROWS + 1, len(distinct) // SOME_PSUS), 1)
        rows, unit = live[unit % step == 0], unit[unit % step == 0] // step
        first = rows[np.unique(unit, return_index=True)[1]]
        rows, unit, totals = rows[w[rows] != 0], unit[w[rows] != 0], np.zeros((len(first),) * 2)
        for part in np.array_split(np.arange(len(rows)), len(rows) ** 2 // PAIRS_AT_A_TIME + 1):
            if len(part):
                terms = _evaluate(of, y[rows], part, unit[part, None] != unit) * w[rows[part], None]
                np.add.at(totals, unit[part], group_sums(unit[None], len(first), terms * w[rows]))
        _, group, sizes = np.unique(stratum[first], return_inverse=True, return_counts=True)
        others = (sizes - (group[:, None] == np.arange(len(sizes)))).clip(1)
        for _ in range(2 * bool(len(rows))):
            totals = (totals - (group_sums(group[None], len(sizes), totals) / others)[:, group]).T
            np.fill_diagonal(totals, 0.0)
        gain = left[first] * (sizes / (sizes - 1).clip(1))[group]
        return float(gain @ np.square(totals) @ gain / 2 * step**2)

    def row_sums(self, s: int, rows: Ints, terms: Floats) -> Floats:
        """Each row's sum over all its pairs, and over those inside its PSU."""
        return _pairs.row_sums(terms, self.by_row[0][s], rows[0], np.empty((2, len(rows))))

    def weights(
        self, s: int, weights: Floats, probability: Floats, in_second_phase: bool
    ) -> Iterator[tuple[Ints, Floats]]:
        """For a few rows i at a time, w_j * pi_i * pi_j / pi_ij against every other row j."""
        n, (psu, stratum, size, cell, excess) = len(weights), (each[s] for each in self.by_row)
        design = _pairs.Rows(psu, stratum, size, np.sqrt(probability), cell, excess)
        for rows in np.array_split(np.arange(n), min(-(-n * n // PAIRS_AT_A_TIME), n)):
            out = np.empty((len(rows), n))
            yield rows, _pairs.pair_weights(design, weights, rows[0], in_second_phase, out)


def _values(columns: Sequence[Floats], s: int) -> Floats:
    return columns[0][s] if len(columns) == 1 else np.stack([c[s] for c in columns], axis=1)


def _evaluate(function: PairFunction, values: Floats, rows: Ints, used: Flags) -> Floats:
    """For `rows` against all."""
    found = np.asarray(function(values[rows, None], values[None]), dtype=float)
    if found.shape != used.shape:
        raise InputError(f"A pair function must give one value for each pair, not {found.shape}.")
    corner = found[:, rows]
    rounding = 1e-12 * np.abs(corner).max()
    if not np.allclose(corner, corner.T, rtol=1e-9, atol=rounding, equal_nan=True):
        raise InputError("A pair function must be symmetric in its two arguments.")
    return np.where(used, found, 0.0)
