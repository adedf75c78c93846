"""The known totals of a calibration, and how a sample's rows add to them."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from fastboot import checks, limits
from fastboot.arrays import Flags, Floats, Ints, cut, for_each_sample, group_sums
from fastboot.checks import quoted
from fastboot.data.columns import Columns
from fastboot.data.labels import compress
from fastboot.engine import Batch, Block, PerBlock, Sample, Scheme, shared
from fastboot.engine.adjusted.basis import orthonormalise
from fastboot.engine.adjusted.calibration import Variables
from fastboot.engine.adjusted.households import Households
from fastboot.errors import InputError, SampleError, refusing
from fastboot.seeds import LAYERS, as_keys, derive, normals

Totals = Mapping[str, Mapping[Any, float] | float]
Key = Sequence[str] | str  # of a margin, or of a numeric column

MANY_LEVELS = 16  # a larger margin goes first, where the solvers take it in linear time
MANY_CELLS = 4096  # beyond this, those that do not occur are dropped margin by margin
FIRST_ROWS = 2000
FILL = "Every weighted row needs it: fill it in beforehand, or leave that total out."


@dataclass(frozen=True, eq=False)
class KnownTotals:
    """Each sample's totals, or (1, ...) where all have the same."""

    margins: dict[Sequence[str], tuple[Sequence[Any], Floats]]  # levels, and counts (S, levels)
    sums: dict[str, Floats]  # (S, 1)
    population: Floats | None  # (S, 1); with it, the calibration has an intercept
    # Of estimated totals: G errors (G, levels or 1), whose products add to their covariance.
    errors: dict[Key, Floats] = field(default_factory=dict)
    df: float = np.inf  # of that covariance

    @staticmethod
    def given(totals: Any, count: Any, is_single: bool, rescale: bool, cov: Any) -> "KnownTotals":
        """From a user's mapping. A single margin that `is_single` is solved cell by cell."""
        is_given = isinstance(totals, Mapping) and (totals or count)
        checks.expect(is_given, "totals", "like {column: {level: count} or one number}", totals)
        widths = [len(given) if hasattr(given, "items") else 1 for given in totals.values()]
        _check_size(widths, is_single)
        margins: dict[Sequence[str], tuple[Sequence[Any], Floats]] = {}
        sums, keys = {}, list[Key]()
        for key, given in totals.items():
            what = f"The total of {key!r}"
            if hasattr(given, "items"):
                counts = {level: checks.number(what, value) for level, value in given.items()}
                keys.append(names := checks.names("A key of totals", key))
                margins[names] = list(counts), np.array([[*counts.values()]])
            else:
                keys.append(name := checks.name("A key of totals", key))
                sums[name] = np.array([[checks.number(what, given)]])
        sizes = {", ".join(key): float(counts.sum()) for key, (_, counts) in margins.items()}
        for name in (name for name, size in sizes.items() if size <= 0):
            raise InputError(f"totals has no positive count for {name!r}, or a negative one.")
        if count is not None:
            sizes["count"] = checks.positive("count", count)
        spread = max(sizes.values(), default=0.0) - min(sizes.values(), default=0.0)
        if not rescale and spread > 1e-7 * max(sizes.values(), default=0.0):
            found = "; ".join(f"{key}: {size:.10g}" for key, size in sizes.items())
            goal = "the first" if count is None else "count"
            raise InputError(
                f"The margins add to different population sizes ({found}). If they are rounded, "
                f"rescale=True (--rescale) scales them to {goal}."
            )
        size = [sizes["count"]] if rescale and count is not None else [*sizes.values()][:1]
        known = KnownTotals(margins, sums, np.array([size]) if sizes else None)
        return known if cov is None else known._estimated(keys, cov, count is not None, rescale)

    def _estimated(
        self, keys: Sequence[Key], cov: Any, has_count: bool, rescale: bool
    ) -> "KnownTotals":
        levels = {key: [None] if isinstance(key, str) else self.margins[key][0] for key in keys}
        widths = [len(levels[key]) for key in keys]
        cov, df = matched(cov, [(key, level) for key in keys for level in levels[key]])
        root = covariance_root(cov, sum(widths))
        errors = dict(zip(keys, np.split(root, np.cumsum(widths)[:-1], axis=1), strict=True))
        size_error = np.zeros((len(root), 1)) if has_count else None
        for names, (_, counts) in self.margins.items():
            assert self.population is not None
            own = errors[names] * (self.population / counts.sum())
            size_error = own.sum(axis=1, keepdims=True) if size_error is None else size_error
            excess = own.sum(axis=1, keepdims=True) - size_error
            if not rescale and np.square(excess).sum() > 1e-6 * np.square(own).sum():
                raise InputError(
                    f"By cov, the counts of {quoted(names)} do not add to the same population as "
                    f"{'count, which is known' if has_count else 'the first margin'}. Give the "
                    "covariance of all totals from one sample, or use rescale=True (--rescale)."
                )
            errors[names] = own - excess * counts / counts.sum()
        return replace(self, errors=errors, df=df)

    @property
    def n_errors(self) -> int:
        return len(next(iter(self.errors.values()), ()))

    @staticmethod
    def of(
        populations: Batch, margins: Sequence[Sequence[str]], x: Sequence[str], is_single: bool
    ) -> "KnownTotals":
        columns, w = populations.columns, populations.layout.weights
        labels = {names: columns.labels(names) for names in margins}
        _check_size([len(each.levels) for each in labels.values()] + [1] * len(x), is_single)
        everyone = np.zeros((1, columns.n_rows), np.int64)
        counts = {k: (x.levels, group_sums(x.codes, len(x.levels), w)) for k, x in labels.items()}
        sums = {name: group_sums(everyone, 1, w, columns.finite(name)) for name in x}
        return KnownTotals(counts, sums, populations.layout.n_rows[:, None] * 1.0)

    def of_samples(self, samples: Ints) -> "KnownTotals":
        if self.population is None:  # then they are a user's, for all samples alike
            return self
        margins = {key: (levels, cut(x, samples)) for key, (levels, x) in self.margins.items()}
        sums = {name: cut(total, samples) for name, total in self.sums.items()}
        return replace(self, margins=margins, sums=sums, population=cut(self.population, samples))

    def _goals(self, key: Key, totals: Floats) -> Floats:
        """Totals (S, m), followed by their errors: (S, 1 + G, m)."""
        goals = np.zeros((len(totals), 1 + self.n_errors, totals.shape[1]))
        goals[:, 0], goals[:, 1:] = totals, self.errors.get(key, 0.0)
        return goals

    def encode(
        self, columns: Columns, weights: Floats, has_weight: Flags, households: Households | None
    ) -> tuple[Variables, Floats]:
        """The calibration variables of some samples, and their totals and errors (S, 1 + G, P)."""
        margins = []
        for names, (levels, counts) in self.margins.items():
            assert self.population is not None
            counts = counts * (self.population / counts.sum(axis=1, keepdims=True))
            codes, goals = _match(columns, has_weight, names, levels, self._goals(names, counts))
            margins.append(_Margin(f"the counts of {quoted(names)}", codes, goals))
        margins.sort(key=lambda margin: -max(margin.size, MANY_LEVELS))
        numeric = []
        for name, total in self.sums.items():
            values = columns.finite(name, FILL, has_weight)
            numeric.append((f"the total of {name!r}", values, self._goals(name, total)))
        if self.population is not None and (households is not None or not margins):
            size = margins[0].goals.sum(axis=2, keepdims=True) if margins else None
            limits.STORED.check(columns.n_rows * sum(margin.size for margin in margins))
            numeric += [
                (margin.name, (margin.codes == k) * 1.0, margin.goals[..., k, None])
                for margin in margins
                for k in range(margin.size)
            ]
            goals = self._goals((), self.population) if size is None else size
            margins = [_Margin("the population size", np.zeros((1, columns.n_rows), int), goals)]

        n_samples, sizes = columns.n_samples, [margin.size for margin in margins]
        parts = [margin.goals for margin in margins] + [goals for _, _, goals in numeric]
        goals = np.concatenate([for_each_sample(part, n_samples) for part in parts], axis=2)
        x = np.empty((len(numeric), n_samples, columns.n_rows))
        for column, (_, values, _) in zip(x, numeric, strict=True):
            column[...] = values if households is None else households.means(values)
        if numeric:
            level, n_levels = (margins[0].codes, sizes[0]) if margins else (None, 0)
            orthonormalise(x, weights * has_weight, level, n_levels, goals)
            x *= has_weight
        labels = [margin.name for margin in margins for _ in range(margin.size)]
        labels += [name for name, _, _ in numeric]
        return Variables(*_cells(margins), sum(sizes), x, sizes, labels), goals  # type: ignore[arg-type]


class _Margin(NamedTuple):
    name: str
    codes: Ints  # (S, n)
    goals: Floats  # (S, 1 + G, levels)

    @property
    def size(self) -> int:
        return self.goals.shape[2]


def _cells(margins: Sequence[_Margin]) -> tuple[Ints | None, Ints]:
    """Each row's combination of levels, and the positions of each combination's levels."""
    if not margins:
        return None, np.zeros((1, 0), np.int64)
    cell, start = margins[0].codes, margins[0].size
    index = np.arange(start)[:, None]
    for margin in margins[1:]:
        cell = cell * margin.size
        cell += margin.codes
        if len(index) * margin.size > MANY_CELLS or margin is margins[-1]:
            cell, keys = compress(cell)
        else:
            keys = np.arange(len(index) * margin.size)
        index = np.column_stack([index[keys // margin.size], start + keys % margin.size])
        start += margin.size
    return cell, index


def matched(cov: Any, totals: Sequence[tuple[Key, Any]]) -> tuple[Any, float]:
    """A result's covariance of the totals (each a key and its level), and its df; or a matrix."""
    if not (hasattr(cov, "estimate") and hasattr(cov, "cov")):
        return cov, np.inf
    outputs, places = cov._estimates.outputs, list[int]()
    levels = [{k: str(x) for k, x in (each.domain | each.cell).items()} for each in outputs]
    for key, level in totals:
        free = [k for k in range(len(outputs)) if k not in places]
        if isinstance(key, str) or not any(levels):
            found = [k for k in free if not levels[k]]
            # A column may have another name in the other sample, and a level may be a column.
            found = [k for k in found if outputs[k].name == f"total({key})"] or [
                k for k in found if all(outputs[k].name != f"total({x})" for x, _ in totals)
            ][:1]
        else:
            own = dict(zip(key, map(str, level if len(key) > 1 else [level]), strict=False))
            found = [k for k in free if levels[k] == own]
            found = found or [k for k in free if [*levels[k].values()] == [*own.values()]]
        if len(found) != 1:
            what = repr(key) if isinstance(key, str) else f"{level!r} of {quoted(key)}"
            raise InputError(
                f"cov has {len(found) or 'no'} outputs that could be the total for {what}. Give a "
                "result of Count and Total with those labels, or a matrix in the order of totals."
            )
        places += found
    return cov.cov[np.ix_(places, places)], float(cov._estimates.dfs[0, places].max().clip(1))


def covariance_root(cov: Any, size: int) -> Floats:
    """Rows (rank, size) whose products add to a user's covariance matrix."""
    with refusing(
        (TypeError, ValueError), f"cov must be a matrix or a Result, not {type(cov).__name__}"
    ):
        matrix = np.atleast_2d(np.asarray(cov, float))
    if matrix.shape != (size, size):
        raise InputError(
            f"cov is {' x '.join(map(str, matrix.shape))}, but there are {size} totals. It needs a "
            "row and a column for each level and numeric total, in their order, and none for count."
        )
    if not np.isfinite(matrix).all() or (matrix.diagonal() < 0).any():
        raise InputError("cov must be finite, with no negative variance.")
    se = np.sqrt(matrix.diagonal())
    unit = np.where(se > 0, se, se.max() or 1.0)
    correlation = matrix / unit / unit[:, None]
    values, vectors = np.linalg.eigh(correlation)
    if abs(correlation - correlation.T).max() > 1e-6 or values[0] < -1e-4 * values[-1]:
        raise InputError(
            "cov is no covariance matrix: it must be symmetric and positive semidefinite. "
            "Check its order, and give it with more digits."
        )
    vectors *= np.sign(vectors[(abs(vectors) > 1e-8).argmax(axis=0), np.arange(size)])
    kept = values > 1e-10 * values[-1]
    return np.asarray((vectors[:, kept] * np.sqrt(values[kept])).T * se)


def _check_size(n_columns: list[int], is_single: bool) -> None:
    is_single = is_single and len(n_columns) == 1
    (limits.POST_STRATA if is_single else limits.CALIBRATION_COLUMNS).check(sum(n_columns))


def _match(
    columns: Columns, has_weight: Flags, names: Sequence[str], levels: Sequence[Any], goals: Floats
) -> tuple[Ints, Floats]:
    """Each row's level, and the goals in the order of the column's own levels."""
    labels, what = columns.labels(names, FILL, has_weight), quoted(names)
    is_whole = has_weight.all()
    codes = labels.codes if is_whole else np.maximum(labels.codes, 0)
    if levels is labels.levels:
        return codes, goals
    weighted = codes.ravel() if is_whole else codes[np.broadcast_to(has_weight, codes.shape)]
    for seen in (weighted[:FIRST_ROWS], weighted):  # the first rows usually show every level
        is_sampled = np.bincount(seen, minlength=len(labels.levels)) > 0
        if is_sampled.all():
            break
    wanted, is_given = np.zeros((*goals.shape[:2], len(is_sampled))), np.zeros_like(is_sampled)
    for k, code in enumerate(labels.position(list(levels))):
        level, count = f"{levels[k]!r} of {what}", goals[0, 0, k]
        if count < 0:
            raise InputError(f"The count of level {level} is negative.")
        if count > 0 and (code is None or not is_sampled[code]):
            rows = "no sampled row" if code is None else "no sampled row that has weight"
            raise SampleError(f"Level {level} has a total but {rows}. Merge it with another.")
        if code is not None:
            if is_given[code]:
                raise InputError(f"Level {level} is given twice.")
            wanted[..., code], is_given[code] = goals[..., k], True
    if absent := list(itertools.compress(labels.levels, is_sampled & ~(wanted[0, 0] > 0))):
        raise InputError(f"totals has no positive count for {quoted(absent)} of {what}.")
    return codes, wanted


def replicate_targets(sample: Sample, goals: Floats) -> tuple[Scheme, PerBlock]:
    """The scheme, and its targets (P, S, B), from totals followed by G errors: (S, 1 + G, P).

    A bootstrap adds every error times a normal number. Any other method gains a replicate for each.
    """
    scheme, by_column = sample.scheme, np.ascontiguousarray(goals.transpose(2, 0, 1))
    totals, errors = np.ascontiguousarray(by_column[..., :1]), by_column[..., 1:] * scheme.step
    start, n_errors = scheme.n_replicates, errors.shape[2]
    if not n_errors:
        return scheme, lambda block: totals

    def one_each(block: Block) -> Floats:
        first = block.start - start
        return totals + errors[..., first : first + block.size] if 0 <= first < n_errors else totals

    if not scheme.is_bootstrap:
        return scheme.followed_by(np.ones(n_errors) / scheme.scale[:, None]), one_each
    seeds = scheme.seeds if scheme.seeds is not None and len(scheme.seeds) else as_keys(0)
    keys = derive(seeds, LAYERS + len(sample.layers))

    def with_errors(block: Block) -> Floats:
        if block.is_full:
            return totals
        replicates = derive(keys[:, None], block.start + np.arange(block.size))
        normal = normals(replicates.ravel(), n_errors).reshape(*replicates.shape, n_errors)
        targets = totals + np.zeros(block.size)
        for g in range(n_errors):
            targets += errors[..., g, None] * (normal[..., g] / np.sqrt(scheme.scale)[:, None])
        return targets

    return scheme, shared(with_errors)
