"""A model's terms as the kernels take them, and the way back to the user's coefficients."""

from collections.abc import Sequence

import numpy as np

from fastboot.arrays import Flags, Floats, Ints, crossed, group_sums
from fastboot.data.predictors import Term
from fastboot.estimators.base import Domains
from fastboot.kernels import _regression

# A few dummies are quicker as dense columns, which vectorise, where their memory is no concern.
NARROW = 4
FEW_ROWS = 250_000


class ModelMatrix:
    """Numbers are standardised in each domain, and the terms ordered to suit the kernels.

    `places` gives each term's coefficients in that order, and `shown` the order of the outputs.
    """

    def __init__(self, terms: Sequence[Term], domains: Domains) -> None:
        self.domains, self.n_samples = domains, domains.sample.n_samples
        widest_dense = NARROW if domains.n_rows <= FEW_ROWS else 1
        ordered = sorted(terms, key=lambda t: (t.width > widest_dense, len(t.members), t.width))
        self.places: dict[Term, range] = {}
        self.labels = ["intercept"]
        for term in ordered:
            self.places[term] = range(len(self.labels), len(self.labels) + term.width)
            self.labels += map(term.label, term.cells())
        self.size = len(self.labels)
        self.shown = np.array([0, *(k for term in terms for k in self.places[term])])

        # A number may be centred where the model has the same dummy without it to take up the mean.
        self._plain: dict[frozenset[object], int] = {frozenset(): 0}
        self._plain |= {
            frozenset(cell.items()): k
            for term in terms
            if len(term.factors) == len(term.members)
            for k, cell in zip(self.places[term], term.cells(), strict=True)
        }
        self._scalings: list[tuple[int, int, Floats, Floats]] = []
        dense = [term for term in ordered if term.width <= widest_dense]
        self.coded = ordered[len(dense) :]
        self.x = self._filled(dense)

    def _filled(self, dense: Sequence[Term]) -> _regression.Matrix:
        n_dense, n_rows = sum(term.width for term in dense), self.domains.n_rows
        is_carried = np.array([len(t.factors) < len(t.members) for t in self.coded], bool)
        x = _regression.Matrix(
            np.empty((self.n_samples, n_dense + is_carried.sum(), n_rows)),
            n_dense,
            np.empty((self.n_samples, len(self.coded), n_rows), np.int16),
            np.where(is_carried, n_dense + is_carried.cumsum() - 1, -1),
        )
        for term in dense:
            values, cell = self._standardised(term), term.cell_of_rows()
            for code, k in enumerate(self.places[term]):
                x.values[:, k - 1] = np.where(cell == code, values, 0.0) if term.factors else values
        for t, term in enumerate(self.coded):
            cell = term.cell_of_rows()
            x.position[:, t] = np.where(cell < 0, -1, cell + self.places[term].start)
            if is_carried[t]:
                x.values[:, x.carrier[t]] = self._standardised(term)
        return x

    def _standardised(self, term: Term) -> Floats | float:
        values, domains = term.values(), self.domains
        if values is None:
            return 1.0
        parents = [self._plain.get(frozenset(cell.items())) for cell in term.cells()]
        count = domains.sums(np.ones((1, domains.n_rows))).clip(1)
        centre = np.zeros_like(count)
        if None not in parents:
            values, origin = domains.centred(values)
            mean = domains.sums(values) / count
            values, centre = values - domains.to_rows(mean), origin + mean
        spread = domains.sums(abs(values)) / count
        spread[spread == 0] = 1.0
        for k, parent in zip(self.places[term], parents, strict=True):
            self._scalings.append((k, parent or 0, centre[..., None], spread[..., None]))
        return domains.zero_outside(values / domains.to_rows(spread))

    def unstandardise(self, coefficients: Floats) -> Floats:
        """Put coefficients (S, P, G, any) on the scale of the data, in place."""
        for k, parent, centre, spread in self._scalings:
            coefficients[:, k] /= spread
            coefficients[:, parent] -= coefficients[:, k] * centre
        return coefficients

    def moved_by(self, directions: Floats) -> Flags:
        """The coefficients of the data's scale that each of `directions` (S, P, G, any) changes."""
        directions = np.where(abs(directions) > 1e-6, directions, 0.0)
        reach = abs(directions)
        for k, parent, centre, spread in self._scalings:
            reach[:, k] /= spread
            reach[:, parent] += reach[:, k] * abs(centre)
        return np.asarray(abs(self.unstandardise(directions)) > 1e-6 * reach)

    def times(self, coefficients: Floats) -> Floats:
        """Each row times the coefficients (S, G, P) of its domain: (S, n)."""
        out = np.empty((self.n_samples, self.domains.n_rows))
        return _regression.predict(self.x, self.domains.codes, coefficients, out)

    def of_rows(self, rows: Ints | None) -> _regression.Matrix:
        if rows is None:
            return self.x

        def chosen(each: np.ndarray) -> np.ndarray:
            if len(rows) == 1:
                return each.take(rows[0], axis=2)
            return np.take_along_axis(each, rows[:, None], axis=2)

        return self.x._replace(values=chosen(self.x.values), position=chosen(self.x.position))

    def cell_totals(self, term: Term, values: Floats) -> Floats:
        """Totals of `values` in each combination of a term's levels: (S, G, cells)."""
        group, cell, n_cells = self.domains.codes, term.cell_of_rows(0), len(term.cells(0))
        slot = np.where(cell < 0, -1, crossed(group, cell, n_cells))
        sums = group_sums(slot, self.domains.count * n_cells, values)
        return sums.reshape(len(sums), -1, n_cells)
