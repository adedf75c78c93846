"""Model-calibrated distribution functions, quantiles and proportions (Wu and Luan 2003)."""

from collections.abc import Sequence

import numpy as np

from fastboot.arrays import NO_INDEX, Floats, for_each_sample, pick
from fastboot.engine.block import Block
from fastboot.estimators.assisted.models import Auxiliaries, LogisticModel
from fastboot.estimators.base import Domains, Estimator
from fastboot.kernels import _distribution, _models

SHARE = _distribution.SHARE
QUANTILE = _distribution.QUANTILE
LINEAR_TOTAL = _distribution.LINEAR_TOTAL

OUTSIDE = "a threshold lies outside the data, where the share is 0 or 1 whatever the weights"
_FALLBACKS = {
    _models.SEPARATION: "the logistic fit met separation and stopped at finite coefficients",
    _models.NO_ROOT: "the empirical likelihood had no root, so the plain weights were used",
    _models.ONE_SIDED: OUTSIDE,
}


class ModelDistribution(Estimator):
    """Weights are built at each of `fit_at` (S, T), then read at `read_at` (S, T, G).

    `y` is infinite where it is missing. For quantiles, both arguments are probabilities.
    """

    def __init__(
        self,
        names: Sequence[str],
        domains: Domains,
        auxiliaries: Auxiliaries,
        full: Block,
        y: Floats,
        reading: int,
        fit_at: Floats,
        read_at: Floats | None = None,
    ) -> None:
        super().__init__(names, domains)
        self.y, self.is_smooth = y, reading != QUANTILE
        self.n_samples = auxiliaries.second.n_samples
        first = auxiliaries.first
        x, model = auxiliaries.scaled(), _models.LOGISTIC
        if not isinstance(auxiliaries.model, LogisticModel):
            auxiliaries.require_positive_variance()
            x = [*x, np.ones_like(x[0]) if auxiliaries.variance is None else auxiliaries.variance]
            has_intercept = auxiliaries.has_intercept
            model = _models.NORMAL if has_intercept else _models.NORMAL_THROUGH_ORIGIN
        n_coefficients = len(x) + (model == _models.LOGISTIC)

        order = np.argsort(y, axis=1, kind="stable")
        group = domains.codes if domains.are_parts else NO_INDEX
        cell = NO_INDEX if first.shift is None else first.shift.cell
        self._rows = _distribution.Rows(pick(y, order), order, group, np.stack(x, axis=1), cell)
        self._shifts = None if first.shift is None else first.shift.of(x)
        self._second = auxiliaries.second.rows()
        self._first = first.weights.rows()

        shape = self.n_samples, len(names)
        self.fit_at = for_each_sample(fit_at, self.n_samples)
        read_at = self.fit_at[..., None] if read_at is None else read_at
        read_at = np.broadcast_to(read_at, (*shape, domains.count))
        start = np.zeros((*shape, n_coefficients))
        unknown = np.empty((self.n_samples, 0)), np.empty((*shape, 0))
        self._request = _distribution.Request(model, reading, self.fit_at, read_at, start, *unknown)
        # The full sample comes first: it gives the replicates their starting point.
        points = np.zeros_like(start)
        detail = np.zeros((2, *shape, first.columns.n_rows))
        self._at_full, status = self._solve(full, points, detail)
        self._request = self._request._replace(
            read_at=np.ascontiguousarray(read_at),
            start=points,
            full_weights=full.once(self._second, self._second)[:, 0],
            full_g=np.where(status == 0, detail[0], np.nan),
        )
        self.fitted = detail[0]  # g over the first phase: (S, T, n1)
        self.tilted = detail[1, ..., : first.n_second]

    def _solve(self, block: Block, points: Floats, detail: Floats) -> tuple[Floats, np.ndarray]:
        shape = self.n_samples, len(self.names)
        out = block.filled(np.nan, *shape, self.domains.count, block.size)
        status = block.empty(*shape, block.size, dtype=np.int64)
        shifts: Floats = np.empty((self.n_samples, block.size, 0, 0))
        if self._shifts is not None:
            shifts = self._shifts(block).transpose(1, 3, 2, 0)
        _distribution.model_distribution(
            self._rows,
            self._request,
            block.once(self._second, self._second),
            block.once(self._first, self._first),
            shifts,
            self.n_samples * block.size,
            out,
            status,
            points,
            detail,
        )
        if status.any():
            for bit, reason in _FALLBACKS.items():
                block.fall_back(reason, status & bit > 0)
            if not block.is_full:
                undefined = (status & _models.UNDEFINED > 0).any(axis=1)
                block.fail("the working model cannot be fitted", undefined)
        return out, status

    def __call__(self, block: Block) -> Floats:
        if block.is_full:
            return self._at_full
        return self._solve(block, np.empty((0, 0, 0)), np.empty((0, 0, 0, 0)))[0]


def with_gaps(y: Floats, raw: Floats) -> Floats:
    """y with infinity where it was missing, as `ModelDistribution` takes it."""
    return np.where(np.isfinite(raw), y, np.inf)
