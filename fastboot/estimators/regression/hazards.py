"""Cox's coefficients. They share a regression's terms, aliasing and failures, but no intercept."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastboot.arrays import Floats, Ints, for_each_sample, order_by, pick
from fastboot.engine import Influence
from fastboot.estimators.base import OnDemand
from fastboot.estimators.regression.coefficients import Coefficients
from fastboot.estimators.regression.model_matrix import ModelMatrix
from fastboot.frozen import lazy
from fastboot.kernels import _cox, _regression, _risk_sets


class Survival(NamedTuple):
    time: Floats
    event: Floats
    stratum: Ints
    is_efron: bool


class Hazards(Coefficients):
    def __init__(self, name: str, event: str, matrix: ModelMatrix, survival: Survival) -> None:
        self.survival, self._event_name, matrix.shown = survival, event, matrix.shown[1:]
        super().__init__(name, "cox", matrix, survival.event, None)

    def _fit_full_sample(self, name: str) -> None:
        has_none = (self.domains.sums(abs(self.sample.final), self.y) == 0) & ~self._has_failed
        self._fail("the Cox model has no events", has_none)
        self._has_failed = self._has_failed | has_none
        super()._fit_full_sample(self._event_name)

    def _in_order(self) -> tuple[Ints, Ints]:
        domains, (time, _, stratum, _) = self.domains, self.survival
        last = np.where(domains.codes < 0, domains.count, domains.codes)
        rows = np.lexsort(np.broadcast_arrays(-time, stratum, last), axis=1)
        _, bounds = order_by(domains.codes, domains.count)
        return for_each_sample(rows, self.sample.n_samples), bounds

    @lazy
    def _risk_sets(self) -> _cox.Problem:
        matrix, rows, survival = self.matrix, self._rows, self.survival
        time, event, stratum = (pick(each, rows) for each in survival[:3])
        n_tied, starts = np.zeros(time.shape, np.int64), np.zeros(time.shape, bool)
        _risk_sets.find_ties(time, event, stratum, self._final, self.problem.bounds, n_tied, starts)
        units = np.eye(matrix.size)[1:, None, None] + 0 * self._start
        x = np.stack([pick(matrix.times(unit), rows) for unit in units], axis=1)
        shared = self.problem.bounds, self.problem.aliased, survival.is_efron
        return _cox.Problem(x, event > 0, n_tied, starts, *shared)

    def _solve(self, problem: _regression.Problem, weights: Floats, out: Floats) -> Floats:
        risk_sets = self._risk_sets._replace(aliased=problem.aliased)
        return _cox.cox_coefficients(risk_sets, weights, self._start, out)

    def influence(self) -> Sequence[Influence]:
        """H**-1 u (Binder 1983)."""
        matrix, at, domains = self.matrix, self._solution, self.domains
        scores, size = np.zeros(self._risk_sets.x.shape), matrix.size - 1
        information = np.zeros((*at.shape[:2], size, size))
        _cox.cox_scores(self._risk_sets, self._final, at, scores, information)
        assert self._rows is not None
        np.put_along_axis(scores, self._rows[:, None], np.nan_to_num(scores), axis=2)
        is_held = self.problem.aliased[..., 1:]
        information[is_held[..., None] | is_held[:, :, None] | ~np.isfinite(information)] = 0.0
        inverse = np.zeros((len(at), matrix.size, domains.count, size))
        inverse[:, 1:] = np.linalg.pinv(information, hermitian=True).swapaxes(1, 2)
        inverse = np.where(self._is_undefined[..., None], 0.0, matrix.unstandardise(inverse))

        def of_output(t: int) -> Influence:
            slopes = inverse[:, matrix.shown[t]]
            terms = (domains.to_rows(slopes[..., j]) * scores[:, j] for j in range(size))
            return Influence(np.asarray(sum(terms)))

        return OnDemand(of_output, size)
