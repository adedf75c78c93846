"""A regression's coefficients in every replicate, and why some cannot be had."""

import weakref
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from fastboot import checks
from fastboot.arrays import ONES, Flags, Floats, Ints, for_each_sample, order_by, pick
from fastboot.engine import Block, Influence, PerBlock, general
from fastboot.estimators.base import Estimator, OnDemand
from fastboot.estimators.regression.model_matrix import ModelMatrix
from fastboot.frozen import lazy
from fastboot.kernels import _regression

Problem = _regression.Problem
NO_REFERENCE = (
    "the reference level of {!r} has no rows, so what is measured from it is NaN; choose another "
    "in categorical"
)
NO_LEVEL = "a level of {!r} has no rows, so the coefficients that need it are NaN"
FAMILIES = {name: getattr(_regression, name.upper()) for name in ("linear", "logistic", "poisson")}


class Coefficients(Estimator):
    """Replicates start from the full sample's fit. One that loses a level fits the rest."""

    def __init__(
        self, name: str, family: str, matrix: ModelMatrix, y: Floats, offset: Floats | None
    ) -> None:
        domains, sample = matrix.domains, matrix.domains.sample
        super().__init__([f"{family}({name}: {matrix.labels[k]})" for k in matrix.shown], domains)
        term_at = {k: term.name for term, places in matrix.places.items() for k in places}
        self.terms = [term_at.get(k, "intercept") for k in matrix.shown]  # of each coefficient
        self.matrix, self.family = matrix, family
        self.y, self.offset, level = self._centred(y, offset)
        self.origin = level[:, None] * (matrix.shown == 0)[:, None]
        self._unfit = "the regression is singular" + " or separated" * (family != "linear")

        self._rows, bounds = self._in_order()
        self._x = matrix.of_rows(self._rows)
        self._start = np.zeros((sample.n_samples, domains.count, matrix.size))
        y = for_each_sample(pick(self.y, self._rows), sample.n_samples)
        offset = ONES if self.offset is None else pick(self.offset, self._rows)
        kind, aliased = FAMILIES.get(family, _regression.LINEAR), np.zeros(self._start.shape, bool)
        self.problem = Problem(kind, y, offset, for_each_sample(bounds, sample.n_samples), aliased)
        self._final = pick(sample.final, self._rows)
        self._is_undefined, self._has_failed = self._find_aliased()
        n_fitted = len(matrix.shown) - self.problem.aliased.sum(axis=2)
        self.n_coefficients, self.min_rows = n_fitted.clip(1), n_fitted + 1
        self._fit_full_sample(name)
        proxy: Any = weakref.proxy(self)  # a cycle would keep its arrays
        self._refit = refit(proxy)

    def _in_order(self) -> tuple[Ints | None, Ints]:
        """The rows (S, m) domain by domain, or None for all in their order, and their bounds."""
        if (domains := self.domains).group is None:
            return None, np.array([[0, domains.n_rows]])
        rows, bounds = order_by(domains.group, domains.count)
        return rows[:, : max(bounds[:, -1].max(), 1)], bounds

    def _centred(self, y: Floats, offset: Floats | None) -> tuple[Floats, Floats | None, Floats]:
        """y and the offset brought near to where a fit starts, and what the intercept is owed."""
        domains = self.domains
        level: Floats = np.zeros((1, domains.count))
        if self.family == "linear":
            y, level = domains.centred(y if offset is None else y - offset)
            return domains.zero_outside(y), None, level
        if offset is not None:
            offset, origin = domains.centred(offset)
            offset, level = domains.zero_outside(offset), -origin
        if self.family == "poisson":
            observed = domains.sums(self.sample.final, y)
            expected = domains.sums(self.sample.final, None if offset is None else np.exp(offset))
            rate = np.where((observed > 0) & (expected > 0), observed / expected, 1.0)
            y, level = y / domains.to_rows(rate), level + np.log(rate)
        return y, offset, level

    def _swept(self, problem: Problem, at: Floats, weights: Floats) -> tuple[Floats, Flags]:
        swept, aliased = np.empty((*at.shape, self.matrix.size)), np.empty(at.shape, bool)
        _regression.inverse_information(self._x, problem, weights, at, swept, aliased)
        return swept, aliased

    def _find_aliased(self) -> tuple[Flags, Flags]:
        """The coefficients (S, P, G) that the data leave open, and the fits (S, G) that fail.

        A term may lose a column for each combination of its levels that has no rows. Any further
        loss is collinearity, which the user must resolve.
        """
        matrix, problem = self.matrix, self.problem._replace(family=_regression.LINEAR)
        swept, aliased = self._swept(problem, self._start, self._final)
        self.problem = self.problem._replace(aliased=aliased)
        if not aliased.any():
            return aliased.swapaxes(1, 2), aliased[..., 0]
        is_empty, collinear = aliased[..., 0], aliased & ~aliased[..., :1]
        for term, places in matrix.places.items():
            is_absent = matrix.cell_totals(term, abs(self.sample.final)) == 0
            n_lost = aliased[..., places].sum(axis=2)
            is_excused = (n_lost <= is_absent.sum(axis=2)) & ~is_empty
            collinear[..., places] &= ~is_excused[..., None]
            if len(term.members) == 1:
                self._note(NO_REFERENCE.format(term.name), is_excused & is_absent[..., 0])
                is_excused &= ~is_absent[..., 0]
            self._note(NO_LEVEL.format(term.name), is_excused & (n_lost > 0))
        moved = self._left_open(swept, aliased)
        involved = np.take((moved & collinear[:, None]).any(axis=3), matrix.shown, 1).swapaxes(1, 2)
        for names, where in _patterns(involved, [matrix.labels[k] for k in matrix.shown]):
            fault = "are collinear" if len(names) > 1 else "is always zero"
            self._fail(f"the regression is singular, as {checks.listing(names, 8)} {fault}", where)
        if not self.domains.by:
            self._fail("the regression has no rows", is_empty)
        return np.asarray(moved.any(axis=3)), is_empty | collinear.any(axis=2)

    def _left_open(self, swept: Floats, aliased: Flags) -> Flags:
        """The coefficients (S, P, G, k) that can move with each aliased one, and keep the fit."""
        null = np.where(aliased[..., None], np.eye(self.matrix.size), -swept) * aliased[:, :, None]
        return self.matrix.moved_by(null.swapaxes(1, 2))

    def _fit_full_sample(self, name: str) -> None:
        fit = self._fit(Block(), self._final[:, None])[..., 0].swapaxes(1, 2)
        self._start = np.nan_to_num(fit)
        is_unfit = np.isnan(fit[..., 0]) & ~self._has_failed
        self._has_failed = self._has_failed | is_unfit
        self._is_undefined = self._is_undefined | self._has_failed[:, None]
        if self.family != "linear" and is_unfit.any():
            labels, is_pure = self._pure_levels()
            for names, where in _patterns(is_pure & is_unfit[..., None], labels):
                always = "0 or always 1" if self.family == "logistic" else "0"
                cause = f"{name} is always {always} for {checks.listing(names)}"
                self._fail(f"the regression is separated, as {cause}", where)
            is_unfit &= ~is_pure.any(axis=2)
        self._fail(self._unfit, is_unfit)

    def _pure_levels(self) -> tuple[list[str], Flags]:
        """Every level's label, and whether y sits on a bound in all its rows: (S, G, levels)."""
        matrix, weights = self.matrix, abs(self.sample.final)
        labels: list[str] = []
        flags = [np.zeros((*self._has_failed.shape, 0), bool)]
        for term in matrix.places:
            if len(term.factors) == len(term.members):
                mass, events = (matrix.cell_totals(term, weights * y) for y in (1.0, self.y))
                is_pure = (events == 0) | ((events == mass) & (self.family == "logistic"))
                labels += map(term.label, term.cells(0))
                flags.append(is_pure & (mass > 0))
        return labels, np.concatenate(flags, axis=2)

    def _note(self, reason: str, where: Flags) -> None:
        self.sample.full.fall_back(reason, where[..., None])

    def _fail(self, reason: str, where: Flags) -> None:
        """One domain's failure leaves the others their estimates."""
        if self.domains.by:
            self._note(reason, where)
        else:
            self.sample.full.fail(reason, where)

    def _fit(self, block: Block, weights: Floats) -> Floats:
        n_samples, n_groups, size = self._start.shape
        out = block.empty(n_samples, size, n_groups, block.size)
        return self._solve(self.problem, weights, out)

    def _solve(self, problem: Problem, weights: Floats, out: Floats) -> Floats:
        return _regression.coefficients(self._x, problem, weights, self._start, out)

    def _standard(self, block: Block) -> Floats:
        found = self._refit(block)
        if self.family == "linear":
            found += self._start.swapaxes(1, 2)[..., None]
        return found

    def __call__(self, block: Block) -> Floats:
        found = self._standard(block)
        is_lost = np.isnan(found[:, 0]) & ~self._has_failed[..., None] & (not block.is_full)
        self.matrix.unstandardise(found)
        if is_lost.any():
            block.fail(self._unfit, np.asarray(is_lost.any(axis=1)))
            has_levels = any(term.factors for term in self.matrix.places)
            for b in np.flatnonzero(is_lost.any(axis=(0, 1)) & has_levels).tolist():
                rest = self._without_lost_levels(Block(block.start + b))
                np.copyto(found[..., b], rest, where=is_lost[:, None, :, b])
        found[self._is_undefined] = np.nan
        shown = block.empty(len(found), len(self.names), *found.shape[2:])
        return np.take(found, self.matrix.shown, axis=1, out=shown, mode="clip")

    @lazy
    def _weights(self) -> PerBlock:
        return self.sample.weights.rows(self._rows)

    def _without_lost_levels(self, one: Block) -> Floats:
        """One replicate's coefficients (S, P, G), with NaN for those that it leaves open."""
        weights, linear = self._weights(one), self.problem._replace(family=_regression.LINEAR)
        swept, aliased = self._swept(linear, self._start, weights[:, 0])
        found = np.empty((*self._is_undefined.shape, 1))
        self._solve(self.problem._replace(aliased=aliased), weights, found)
        found += self._start.swapaxes(1, 2)[..., None] * (self.family == "linear")
        is_open = self._left_open(swept, aliased).any(axis=3)
        return np.where(is_open, np.nan, self.matrix.unstandardise(found)[..., 0])

    @lazy
    def _solution(self) -> Floats:
        """The full sample's coefficients (S, G, P). One more step from the start polishes them."""
        if self.family == "linear":
            return self._start
        return np.nan_to_num(self._standard(self.sample.full)[..., 0].swapaxes(1, 2))

    @lazy
    def residuals(self) -> Floats:
        score = self.matrix.times(self._solution)
        if self.family != "linear":
            score += 0.0 if self.offset is None else self.offset
            score = np.exp(score) if self.family == "poisson" else 1 / (1 + np.exp(-score))
        return self.domains.zero_outside(self.y - score)

    def influence(self) -> Sequence[Influence]:
        inverse, is_lost = self._swept(self.problem, self._solution, self._final)
        is_held = self.problem.aliased
        inverse = np.where(is_held[..., None] | is_held[:, :, None], 0.0, inverse).swapaxes(1, 2)
        inverse = self.matrix.unstandardise(inverse)
        inverse[self._is_undefined | np.expand_dims(is_lost.any(axis=2), 1)] = 0.0

        def of_output(t: int) -> Influence:
            return Influence(self.residuals * self.matrix.times(inverse[:, self.matrix.shown[t]]))

        return OnDemand(of_output, self.matrix.size)


@general
def refit(fit: Coefficients) -> PerBlock:
    """The standardised coefficients (S, P, G, B); of a linear fit, less the full sample's."""
    weights = fit._weights
    return lambda block: fit._fit(block, weights(block))


def _patterns(flags: Flags, names: Sequence[str]) -> Iterator[tuple[list[str], Flags]]:
    """Each set of names that some fit flags (S, G, names), and the fits (S, G) that do."""
    for pattern in np.unique(flags[flags.any(axis=2)], axis=0) if flags.any() else ():
        yield [names[k] for k in np.flatnonzero(pattern).tolist()], (flags == pattern).all(axis=2)
