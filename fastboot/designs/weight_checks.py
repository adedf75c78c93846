"""What supplied weights say about themselves: their sums, each column, their scale and rank.

With factor = replicate weight / weight, scale * sum(rscales * (factor - 1)**2) is the variance of
the total of a y that is 1 / weight in one row and 0 elsewhere. Every valid method makes that 1,
less the row's inclusion probability if it corrects for a finite population.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from fastboot import checks
from fastboot.arrays import Flags, Floats, Ints
from fastboot.designs.presets import Convention
from fastboot.designs.replicate_sources import StoredSource, number_in
from fastboot.engine.weights.explicit import Supplied
from fastboot.errors import InputError

SMALL_TABLE = 4_000_000  # weights, up to which reading them all once more costs nothing to speak of
SPREAD_ENTRIES = 20_000
LEAST_TO_JUDGE = 8  # rows, and replicates

# The range of that variance in which a scale passes. Coefficients for each replicate come from
# software that may have folded a first-stage correction into them, so they get more room.
LOWEST, LOWEST_WITH_RSCALES, HIGHEST = 0.6, 0.3, 1.4


def refuse(doubts: Sequence[str]) -> None:
    if doubts:
        raise InputError(f"{' '.join(doubts)} To use them as declared, give trust=True (--trust).")


class Audit:
    """Stored weights, judged by a spread of their rows and by the sums of their columns."""

    def __init__(self, source: StoredSource, full: Floats, trust: bool) -> None:
        self.source, self.total, self.trust = source, float(full.sum()), trust
        weighted = None if full.min() > 0 else np.flatnonzero(full)
        n_weighted = len(full if weighted is None else weighted)
        self.mean = self.total / n_weighted
        weights = source.weights(full)
        rows = _spread(n_weighted, max(SPREAD_ENTRIES // source.n_replicates, 128))
        rows = rows if weighted is None else weighted[rows]
        self.full, self.entries = full[rows], weights.at(rows)
        self.share = np.abs(self.full) / np.abs(self.full).sum()
        self.factors = self.entries / self.full
        self.moves = np.square(self.factors - 1)
        # In how many replicates a typical row moves: one or two in a jackknife, and many otherwise.
        reach = np.nan_to_num(self.moves.sum(axis=0) ** 2 / np.square(self.moves).sum(axis=0))
        self.n_moves = self._quantiles(reach, reach > 0)[1]
        self.is_dense = self.n_moves > max(3.0, source.n_replicates / 10)

        # Large weights that look sound are summed only by the estimate, which reads them anyway.
        ratios = (self.factors * self.share).sum(axis=1)  # BLAS would start threads of its own
        self.is_complete = (
            len(full) * source.n_replicates <= SMALL_TABLE
            or not np.isfinite(ratios).all()
            or abs(ratios.mean() - 1) > 0.1
            or bool((self._foreign(ratios) | (ratios == 0)).any())
        )
        if self.is_complete:
            self.of_sums(weights.sums())

    def of_sums(self, sums: Floats) -> None:
        """Refuse what cannot be replicate weights and, unless they are trusted, what may not be."""
        for k in np.flatnonzero(~np.isfinite(sums)):
            self.source.refuse_gaps(int(k))
        ratios = sums / self.total
        cautions = list[str]()
        if empty := self._naming(ratios == 0):
            cautions.append(f"No row has weight in {empty}, which inflates a total's SE.")
        if (is_foreign := self._foreign(ratios) & (ratios != 0)).any():
            cautions.append(
                f"Unlike the other replicates, {self._naming(is_foreign)} does not follow the full "
                f"weights (it adds to {ratios[is_foreign][0]:.3g} times their sum). If it is a "
                "flag or another variable, the SE is wrong: leave it out of replicates."
            )
        refuse([] if self.trust else [*cautions, *self._of_level(ratios)])

    def _naming(self, where: Flags) -> str:
        return checks.listing([self.source.label(int(k)) for k in np.flatnonzero(where)])

    def _of_level(self, ratios: Floats) -> Iterator[str]:
        ratio, noise = ratios.mean(), ratios.std(ddof=1) / np.sqrt(len(ratios))
        if abs(ratio - 1) > 0.1 + 4 * noise:
            rule = (
                "With factors set, they must be multipliers near 1, or the SE is wrong."
                if self.source.factors
                else "They must be whole weights on the same scale, not multipliers, or the SE is "
                "wrong. For multipliers, set factors (--factors)."
            )
            yield f"The replicate weights add to {ratio:.3g} times the full weights. {rule}"

    def _foreign(self, ratios: Floats) -> Flags:
        """The columns that no replication of these full weights would give."""
        if len(self.full) < LEAST_TO_JUDGE:
            return np.zeros(len(ratios), bool)
        middle = np.median(ratios)
        gap = np.abs(ratios - middle)
        usual = np.sort(gap)[int(0.8 * (len(gap) - 1))]
        # One large PSU can move a sum far, but other rows then stay or move the opposite way.
        is_low = (ratios < middle)[:, None]
        stays = np.where(is_low, self.factors >= 0.9 * middle, self.factors <= 1.1 * middle)
        is_one_sided = ((stays * self.share).sum(axis=1) < 0.02) & (gap > 0.3 * middle + 4 * usual)
        is_wild = (gap > 0.1 * middle + 12 * usual) & (self.is_dense | (ratios > 3 * middle))
        return np.asarray(is_one_sided | is_wild | self._flags())

    def _flags(self) -> Flags:
        """The columns that hold one value, or that and zero, where the full weights vary."""
        is_set = self.entries != 0
        top = np.abs(self.entries).max(axis=1, keepdims=True)
        is_flag = ((self.entries == top) | ~is_set).all(axis=1) & is_set.any(axis=1)
        for k in np.flatnonzero(is_flag):
            is_flag[k] = len(np.unique(self.full[is_set[k]])) >= LEAST_TO_JUDGE
        return np.asarray(is_flag & (is_flag.mean() < 0.5))

    def of_copies(self) -> Iterator[str]:
        """Agencies number their copy of the full weights 0, where a pattern easily catches it."""
        is_copy = self.moves.max(axis=1) < 1e-8
        names = self.source.names
        for k in np.flatnonzero(is_copy[: len(names)]).tolist():
            if number_in(names[k]) in (0, None):
                yield f"{names[k]} repeats the full weights. Leave it out of replicates."

    def of_rows(self) -> list[str]:
        """A row's replicates scatter about its full weight, unless they are another weight's."""
        shift = self.factors.mean(axis=0) - 1
        # Chance gives the shift 1 / K of a row's squared moves, and this is three SEs of that.
        least = max(9 / len(self.factors), 0.1) * self.moves.mean(axis=0)
        is_off = (np.abs(shift) > 0.1) & (shift**2 > least)
        # A few PSUs may be off by chance, but all rows of one are then off alike.
        n_shifts = len(np.unique(shift[is_off].round(2)))
        if (share := self.share[is_off].sum()) < 0.25 or n_shifts < LEAST_TO_JUDGE:
            return []
        return [
            f"In rows with about {share:.0%} of the weight, the replicates do not scatter about "
            "the full weight. If they belong to another weight, or were joined to the wrong rows, "
            "the SE is wrong."
        ]

    def of_scale(self, scale: float, convention: Convention) -> Iterator[str]:
        coefficients, has_rscales = convention.coefficients(), len(convention.rscales or ()) > 1
        variance = scale * (coefficients[:, None] * self.moves).sum(axis=0)
        is_moved = variance > 1e-9 * variance.max()
        is_stated = convention.scale is None and convention.preset in ("scf", "piaac")
        if is_stated or min(is_moved.sum(), len(coefficients)) < LEAST_TO_JUDGE:
            return
        low, typical, high = self._quantiles(variance, is_moved)
        # Random replicates scatter about the right value, the more so the fewer they are.
        room = 1 + 2 / np.sqrt(len(coefficients)) if self.is_dense and high > 1.1 * low else 1.0
        lowest = (LOWEST_WITH_RSCALES if has_rscales else LOWEST) / room
        unsampled = self._unsampled() if convention.may_be_corrected else 1.0
        corrected = self._quantiles(variance / unsampled, is_moved)[2]
        if low <= HIGHEST * room and corrected >= lowest:
            return
        usual = (variance > typical / 4) & (variance < typical * 4)
        typical = np.average(variance[usual], weights=self.share[usual])
        likely, advice = self._nearest(scale / typical, coefficients)
        yield (
            f"The scale {scale:.3g} does not fit how far the replicate weights move, which would "
            f"make the SE {np.sqrt(scale / likely):.2g} times what it should be. The likely scale "
            f"is {likely:.3g}{advice}."
            + " A large finite population correction in the weights would look the same."
            * bool(typical < 1 and convention.may_be_corrected)
        )

    def _unsampled(self) -> Floats:
        """One less each row's inclusion probability, as far as its weight tells that."""
        if self.mean < 1.001 or (self.full < 0.7).mean() > 0.1:  # scaled, as to a mean of 1
            return np.ones(len(self.full))
        return np.maximum(1 - 1 / np.maximum(self.full, 1), 1e-3)

    def _nearest(self, scale: float, coefficients: Floats) -> tuple[float, str]:
        """The usual scale that is near an estimated one, and the arguments that give it."""
        k = len(coefficients)
        if (coefficients != 1).any():
            known = {}
        elif not self.is_dense:
            known = {1.0: "preset='paired-jackknife'", 0.5: "two replicates a zone, as in TIMSS"}
            if np.median(self.factors) > 1 + 0.5 / k:  # deleting one PSU raises all the others
                known = {(k - 1) / k: "preset='jackknife'"}
        elif self.n_moves > 0.8 * k:  # every row moves as far in every replicate
            fay = round(1 - (scale * k) ** -0.5, 1)
            known = {1 / (k * (1 - fay) ** 2): f"fay={fay:g}"} if 0 < fay < 1 else {}
            known[1 / k] = "preset='brr'"
        else:
            draws = max(round(scale * k), 1)
            known = {4 / k: "successive differences, as in the ACS (fay=0.5)"}
            known[1 / k] = "preset='bootstrap'"
            known.setdefault(draws / k, f"preset='mean-bootstrap' with draws={draws}")
        for usual, arguments in known.items():
            if abs(scale / usual - 1) < 0.15:
                return usual, f", that of {arguments}"
        return scale, "" if self.is_dense else "; a stratified jackknife needs its rscales"

    def _quantiles(self, values: Floats, where: Flags) -> Floats:
        """Quartiles over the population, so that certainty rows and tiny weights count little."""
        if not where.any():
            return np.zeros(3)
        order = np.flatnonzero(where)[np.argsort(values[where])]
        cumulated = self.share[order].cumsum()
        return values[order[cumulated.searchsorted(cumulated[-1] * np.array([0.25, 0.5, 0.75]))]]


def _spread(n_rows: int, count: int) -> Ints:
    """About `count` rows, at uneven steps so that no period in the file shows."""
    if n_rows <= count:
        return np.arange(n_rows)
    return np.unique((np.arange(count) * (5**0.5 - 1) / 2 % 1 * n_rows).astype(np.int64))


def rank(weights: Supplied, rows: Ints | None = None) -> int | None:
    """The rank of the replicate weights, or of some rows of them; None if they are not finite."""
    n_rows = weights.n_rows if rows is None else len(rows)
    # A few rows usually show full rank already, which saves a pass over them all.
    for count in (2 * weights.n_replicates, 8 * weights.n_replicates, n_rows):
        step = max(1, n_rows // count)
        found = _rank(weights, np.arange(0, n_rows, step) if rows is None else rows[::step].copy())
        if found in (None, weights.n_replicates) or step == 1:
            break
    return found


def _rank(weights: Supplied, rows: Ints) -> int | None:
    unit = np.abs(weights.full[rows]).max() or 1.0
    if len(rows) < weights.n_replicates:
        piece = weights.at(rows) / unit
        gram = piece.T @ piece
    else:
        gram = np.zeros((weights.n_replicates,) * 2)
        for start in range(0, len(rows), 8192):
            piece = weights.at(rows[start : start + 8192]) / unit
            gram += piece @ piece.T
    if not np.isfinite(gram).all():
        return None
    eigenvalues = np.linalg.eigvalsh(gram)
    # Contrasts are judged against each other: weights that were rounded add tiny false ones.
    floor = max(1e-14 * eigenvalues[-1], 1e-10 * eigenvalues[-2:][0])
    return int((eigenvalues > floor).sum())


def effective_df(weights: Supplied) -> float:
    """Satterthwaite's tr(G)**2 / tr(G**2), for the Gram matrix G of a spread of the deviations."""
    rows = _spread(weights.n_rows, max(SMALL_TABLE // 4 // weights.n_replicates, 1000))
    moved = (weights.at(rows) - weights.full[rows]) / (np.abs(weights.full[rows]).max() or 1.0)
    gram = moved @ moved.T if len(moved) < len(rows) else moved.T @ moved
    return float(np.trace(gram) ** 2 / np.square(gram).sum())
