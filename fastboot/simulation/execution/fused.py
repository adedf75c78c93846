"""A study's usual runs by the fused pass, with no Python and no array for each of their rows.

Statistics are prepared once, on the population, and a kernel draws each sample from their columns.
The runs that it finds unusual are left to the general path, which knows what to say of them.
"""

import copy
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from fastboot.arrays import ONES, Flags, Floats, Ints, Words, pick
from fastboot.driver.fast_paths import fused
from fastboot.driver.request import Bound, Request, in_order
from fastboot.engine import Switch
from fastboot.errors import InputError
from fastboot.estimators.base import Estimator
from fastboot.estimators.ranks.windows import RULES, RankEstimator
from fastboot.intervals import FOR_PROPORTIONS, GivenLimits, multipliers
from fastboot.kernels import _collapsed, _formulas, _fused, _fused_quantiles, _rules
from fastboot.methods.fit import Deviations, Fit
from fastboot.methods.freedom import Df, usable
from fastboot.methods.replication import Replication
from fastboot.methods.support import Support
from fastboot.methods.woodruff import Woodruff
from fastboot.results.estimates import Estimates
from fastboot.results.findings import Code, Finding
from fastboot.simulation.execution.experiment import PILOT_RUNS, Experiment
from fastboot.simulation.execution.records import RUNS, Check, Records, Span
from fastboot.simulation.plans.base import Drawable
from fastboot.statistics.base import Statistic
from fastboot.statistics.quantiles import Quantile

MOST_VALUES = 30_000_000  # in the population's weighted columns, unless those are few
MOST_ROWS = 2_000_000  # that a sample might have, which size the kernel's scratch
AT_A_TIME = 1 << 21  # PSUs that are drawn beforehand, and outputs of all runs


def fill_usual(experiment: Experiment, span: Span, records: Records, check: Check) -> Ints:
    """Returns the positions in the span of the runs that are left."""
    if Switch.fast_paths == "never":
        return np.arange(span.size)
    if span.series not in experiment.passes:
        experiment.passes[span.series] = _Study.of(experiment, span.series)
    left = np.ones(span.size, bool)
    if study := experiment.passes[span.series]:
        step = max(AT_A_TIME // (study.n_drawn + 16 * len(experiment.labels)), 1)
        keys = experiment.keys(span)
        for start in range(0, span.size, step):
            check()
            runs = slice(start, min(start + step, span.size))
            left[runs] = ~study.fill(records, runs, keys[runs])
    return np.flatnonzero(left)


class _Part(NamedTuple):
    """One estimator, as the kernels take it."""

    estimator: Estimator
    group: Ints
    outputs: _fused.Outputs
    rank: Ints | None  # of a quantile's rows


def _is_plain(statistic: Statistic) -> bool:
    """In totals, or a quantile with a rule that does not depend on the order of tied rows."""
    if not isinstance(statistic, Quantile):
        return fused.is_in_totals(statistic)
    is_inside = statistic.model is None and not {0, 1} & {*statistic.p}
    return is_inside and RULES[statistic.rule].kind != _rules.INTERPOLATED


class _Study:
    def __init__(self, experiment: Experiment, drawable: Drawable, fit: Fit, parts: list[_Part]):
        self.truth = experiment.fixed[1]
        self.experiment = copy.copy(experiment)  # the original holds this, and a cycle would linger
        self.drawable, self.fit, self.parts = drawable, fit, parts
        self.n_drawn = int(drawable.frame.take.sum()) * bool(getattr(experiment.plan, "size", None))
        self.methods: list[Bound] = []  # each as it was bound to a usual sample

    @staticmethod
    def of(experiment: Experiment, series: str) -> "_Study | None":
        """None unless the pass serves all that this series needs."""
        requests = experiment.requests if series == RUNS else []
        if callable(experiment.population) or (experiment.ancillaries and series == RUNS):
            return None
        if not (all(map(_is_plain, experiment.statistics)) and all(map(_serves, requests))):
            return None
        with suppress(InputError):  # the general path tells of it, in the runs where it matters
            study = _Study._prepared(experiment)
            return study if study and study._bind(experiment, requests) else None
        return None

    @staticmethod
    def _prepared(experiment: Experiment) -> "_Study | None":
        population = (sampler := experiment.fixed[0]).populations
        if (drawable := sampler.drawable()) is None or drawable.frame.most_rows > MOST_ROWS:
            return None
        calibrated = fused.calibration_of(replace(population, adjustments=(*sampler.chains[0],)))
        if calibrated is None:
            return None
        fit, parts = Fit(population, experiment.statistics), []
        frame, order, weights, _ = drawable
        for estimator in fit.estimators:
            group = fused.in_domains(frame, estimator, order).group
            if isinstance(estimator, RankEstimator):
                if calibrated[0] or (group.size and frame.is_unequal):
                    return None
                y, uses = pick(estimator.y, order), np.array([[0, 1, 1, 1, 1, 1]])
                outputs = _fused.Outputs(np.array([weights, y]), _formulas.RATIO, uses, ONES)
                rank = np.lexsort([y[0], *group] if group.size else y).argsort()
                parts.append(_Part(estimator, group, outputs, rank))
                continue
            n_columns = len(estimator.in_totals().columns) * (1 + len(calibrated[0]))
            is_large = (n_columns - 4) * order.size > MOST_VALUES
            if is_large or not fused.fits(estimator, frame, calibrated):
                return None
            outputs = fused.outputs_of(estimator, calibrated, weights, order)
            parts.append(_Part(estimator, group, outputs, None))
        return _Study(experiment, drawable, fit, parts)

    def _bind(self, experiment: Experiment, requests: list[Request]) -> bool:
        """To the first usual sample, of which the table of rules says what it would of any."""
        frame = self.drawable.frame
        span, has_stage = experiment.first_runs(PILOT_RUNS), frame.fraction.size > 0
        for position in range(span.size if requests else 0):
            (drawn,) = experiment.draw(span, np.array([position]))
            with suppress(InputError):
                self.methods = [request.bind(drawn.batch, drawn.keys) for request in requests]
                for textbook in (each.scheme.textbook for each in self.methods):
                    if textbook is None or not fused.suits(frame, textbook):
                        return False
                    if has_stage and textbook.n_stages == 1 and frame.is_unequal:
                        return False  # its warning would quote each sample's own probabilities
                if self.fill(experiment.blank(RUNS, 1), slice(0, 1), drawn.keys)[0]:
                    return True
        return not requests

    def fill(self, records: Records, runs: slice, keys: Words) -> Flags:
        """Returns which runs are usual. What it stores of the others must be written again."""
        arrays, draws = records.arrays, self.drawable.draws(keys)
        is_usual = np.ones(len(keys), bool)
        for position, bound in enumerate(self.methods or [None]):
            began, seeds = time.thread_time(), self.experiment.method_keys(keys, position)
            found = self._estimates(bound, draws, seeds)
            if np.isnan(found.variance.sum()):
                is_usual &= ~np.isnan(found.variance).any(axis=1)
            if position == 0:
                arrays["estimates"][runs], arrays["truths"][runs] = found.estimate, self.truth
            if bound is not None:
                level, interval = self.experiment.confidence_level, bound.request.interval
                arrays["variances"][runs, position] = found.variance
                limits = found.limits(level, interval)
                arrays["lower"][runs, position], arrays["upper"][runs, position] = limits
                for where in found.doubts(interval).values():
                    is_usual &= ~where.any(axis=1)
                records.seconds[runs, position] = (time.thread_time() - began) / len(keys)
        if not is_usual.all():
            for name in arrays.keys() - {"n_failed"}:
                arrays[name][runs][~is_usual] = np.nan
        for position, bound in enumerate(self.methods):
            for text in bound.cautions | bound.layout.cautions:
                records.note(position, Finding(Code.CAUTION, text, is_usual), runs)
        return is_usual

    def _estimates(self, bound: Bound | None, draws: _collapsed.Draws, seeds: Words) -> Estimates:
        """With no method, their variances only mark the unusual runs."""
        frame, replicates, n_runs = self.drawable.frame, None, len(seeds)
        if bound is not None:
            about_mean = getattr(bound.request.method._core, "center", "") == "mean"
            frame = fused.under(frame, bound.scheme.textbook)
            replicates = fused.replicates_of(bound.scheme, seeds, about_mean)
        found, own_limits = [], []
        for part, (_, outputs) in zip(self.parts, self.fit.parts, strict=True):
            request = frame._replace(group=part.group), draws, part.outputs
            if part.rank is None:
                found.append(fused.run(part.estimator, request, replicates, n_runs))
                continue
            values, counts = fused.results_for(part.estimator, n_runs, 4)
            rule = RULES[part.estimator.statistic.rule]
            _fused_quantiles.woodruff(*request, self._quantiles(part, bound), rule, values, counts)
            found.append((values[0], values[1], counts))
            limits = GivenLimits(values[2:].reshape(2, n_runs, -1), answers=(None, "t"))
            own_limits.append((outputs, limits))

        def by_output(of: Callable[[Floats, Floats, Ints], np.ndarray]) -> np.ndarray:
            full = (np.broadcast_to(of(*each), each[0].shape) for each in found)
            shaped = [each.reshape(n_runs, -1) for each in full]
            return shaped[0] if len(shaped) == 1 else np.hstack(shaped)

        estimate, variance = (by_output(lambda *each, k=k: each[k]) for k in range(2))
        (forms, most), support = _df_rule(bound, self.experiment.df), Support.blank(estimate.shape)
        dfs = np.broadcast_to(most, estimate.shape)
        if len(forms) and any(part.group.size for part in self.parts):
            dfs = by_output(lambda _, __, counts: _least(forms, counts, most)[:, None])
        if any(output.interval in FOR_PROPORTIONS for output in self.fit.outputs):
            n_rows = by_output(lambda _, __, counts: counts[:, None, :, _collapsed.ROWS] * 1.0)
            yes = ~support.is_mean
            support = support._replace(n=n_rows, is_proportion=yes, is_sampled=yes)
        none = Deviations(np.empty((*estimate.shape, 0)))  # a request that needs any is not served
        rest = dfs, np.broadcast_to(0, estimate.shape), support, none, False, own_limits
        return in_order(Estimates(self.fit.outputs, estimate, variance, *rest), self.fit)

    def _quantiles(self, part: _Part, bound: Bound | None) -> _fused_quantiles.Quantiles:
        statistic, (forms, most) = part.estimator.statistic, _df_rule(bound, self.experiment.df)
        forms = forms[: len(forms) * bool(part.group.size)]
        dfs, level = np.arange(most + 1) if len(forms) else [most], self.experiment.confidence_level
        t = np.array([multipliers(each, np.array(dfs)) for each in (0.95, level)])
        is_bounded = bound is not None and getattr(bound.request.method, "form", "") == "bounded"
        assert part.rank is not None
        ranks = part.rank, len(part.rank).bit_length()
        return _fused_quantiles.Quantiles(*ranks, np.array(statistic.p), is_bounded, forms, t)


def _serves(request: Request) -> bool:
    method, core = request.method, request.method._core
    if not isinstance(core, Replication) or request.interval not in (None, "t"):
        return False
    has_quantiles = any(isinstance(each, Quantile) for each in request.statistics)
    is_jackknife = not hasattr(core, "n_replicates")
    is_woodruff = isinstance(method, Woodruff) and method.form != "saigo" and is_jackknife
    return (is_woodruff or not has_quantiles) and not (is_jackknife and core.center == "mean")


def _df_rule(bound: Bound | None, rule: Df) -> tuple[Ints, float]:
    """The sums of a domain's counts, and 1, that limit its df in `freedom`; and the design's."""
    count, one = np.split(np.eye(_collapsed.N_COUNTS + 1, dtype=np.int64), [-1])
    if bound is None or not isinstance(rule, str | None):
        return count[:0], np.inf if bound is None else float(rule or 0)
    units, strata = count[[_collapsed.UNITS]], count[[_collapsed.STRATA]]
    forms = {None: np.vstack([units - one, count[_collapsed.STRATA_DF]]), "domain": units - strata}
    return forms.get(rule, count[:0]), usable(bound.scheme.df).item()


def _least(forms: Ints, counts: Ints, most: float) -> Floats:
    sums = (sum((counts[..., k] * x for k, x in enumerate(f[:-1]) if x), f[-1]) for f in forms)
    return np.asarray(reduce(np.minimum, sums, most))
