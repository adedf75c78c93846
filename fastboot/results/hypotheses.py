"""t tests, Wald tests, and Rao and Scott's tests of independence."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastboot import checks
from fastboot.arrays import Floats
from fastboot.errors import InputError, refusing
from fastboot.estimators.base import Output, spelt
from fastboot.intervals import ROUNDING_SE
from fastboot.on_demand import linalg, special
from fastboot.results.estimates import Estimates
from fastboot.statistics.derivations import Contrast
from fastboot.statistics.maps import Function, Matrix
from fastboot.text import plain_table

INDEPENDENCE = {
    "second_order": "Rao-Scott F test of independence",
    "first_order": "Rao-Scott chi-squared test of independence",
    "wald": "Wald F test of independence",
    "adjusted_wald": "Adjusted Wald F test of independence",
}
SINGULAR = 1e-10  # an eigenvalue of a correlation matrix

Ratio = tuple[float, float, float]  # an F statistic and its two degrees of freedom


@dataclass(frozen=True, eq=False, repr=False)
class HypothesisTest:
    """A test's `statistic`, `df` and `p`. For an F test, `df` is a pair.

    They are numbers for one joint test, and otherwise arrays with a value for each of `labels`.
    """

    name: str
    statistic: Any
    df: Any
    p: Any
    labels: list[str] | None = None

    def __repr__(self) -> str:
        dfs = self.df if isinstance(self.df, tuple) else (self.df,)
        if self.labels is None:
            shown = " and ".join(f"{df:.4g}" for df in dfs)
            return f"{self.name}: {self.statistic:.4g} on {shown} df, p = {self.p:.3g}"
        names = ["statistic", *(["df1", "df2"] if len(dfs) > 1 else ["df"]), "p"]
        values = (each.tolist() for each in (self.statistic, *dfs, self.p))
        columns = {"label": self.labels, **dict(zip(names, values, strict=True))}
        return f"{self.name}\n{plain_table(columns, digits=4)}"


def t_test(estimates: Estimates, null: Any) -> HypothesisTest:
    nulls, count = np.array(checks.numbers("null", null)), len(estimates.outputs)
    if len(nulls) not in (1, count):
        raise InputError(f"null has {len(nulls)} values, but there are {count:,} outputs.")
    tested, nulls = estimates.tested(nulls * np.ones((1, count)))
    se, dfs = tested.se[0], tested.dfs[0]
    # An output that cannot vary has an SE of rounding error, which would make any gap significant.
    statistic = (tested.estimate - nulls)[0] / np.where(se > _noise(tested), se, np.nan)
    p = np.where(dfs > 0, 2 * special.stdtr(dfs, -abs(statistic)), np.nan)
    return HypothesisTest("t test", statistic, dfs, p, estimates.labels)


def _noise(estimates: Estimates) -> Floats:
    return ROUNDING_SE * np.abs(estimates.estimate[0])


def wald_test(estimates: Estimates, weights: Any, adjusted: bool) -> HypothesisTest:
    tested = estimates.tested(np.zeros(estimates.estimate.shape))[0]
    given, about = checks.several(weights), ""
    if given and all(isinstance(x, str) for each in given for x in checks.several(each) or [0]):
        given = (weights,) if isinstance(weights, tuple) else given
        names = [":".join(checks.several(each)) for each in given]
        hypotheses, about = _jointly(names, tested), f" of {' and '.join(names)}"
    else:
        hypotheses = {"": Contrast(weights).matrix(estimates.outputs)}
    ratios = {}
    for label, matrix in hypotheses.items():
        rows = _independent_rows(matrix)
        with np.errstate(all="ignore"):
            found = tested.through([Output.named("")] * len(rows), Matrix.of(rows))
        noise = abs(rows) @ np.nan_to_num(_noise(tested))
        with _naming(label, len(hypotheses)):
            ratios[label] = _wald(found.estimate[0], found.cov(), found.joint_df(), adjusted, noise)
    return _f_test(f"{'Adjusted ' * adjusted}Wald F test{about}", ratios)


def _naming(label: str, n_tests: int) -> AbstractContextManager[None]:
    """Say which of several tests is refused."""
    remedy = "To test the others, leave it out with `where`."
    return refusing(InputError if n_tests > 1 else (), f"For {label}", remedy)


def _jointly(names: Sequence[str], estimates: Estimates) -> dict[str, Floats]:
    """Each test's contrasts. A term's coefficient that an empty cell leaves open is not tested."""
    each = [dict(_about(name, estimates.outputs)) for name in names]
    if len(set(map(len, each))) > 1:
        raise InputError(f"{' and '.join(names)} are not in the same fits. Test them one by one.")
    is_open = np.isnan(estimates.estimate[0]) & [bool(x.term) for x in estimates.outputs]
    stacked = map(np.vstack, zip(*(tests.values() for tests in each), strict=True))
    found = {}
    for label, rows in zip(each[0], stacked, strict=True):
        is_lost = (rows @ is_open != 0) & (np.count_nonzero(rows, axis=1) == 1)
        found[label] = rows if is_lost.all() else rows[~is_lost]
    return found


def _about(name: str, outputs: Sequence[Output]) -> Iterator[tuple[str, Floats]]:
    """That a term's coefficients are 0, in each fit; or that a `by` column makes no difference."""
    members = sorted(name.split(":"))
    is_term = [sorted((each.term or "").split(":")) == members for each in outputs]
    groups: dict[Any, list[int]] = {}
    seen: Counter[Any] = Counter()  # fits that differ only in, say, an offset have the same labels
    for k, output in enumerate(outputs):
        seen[output.model, output.label] += 1
        fit = output.model, seen[output.model, output.label]
        if is_term[k]:
            groups.setdefault((fit, spelt(output.domain)), []).append(k)
        elif not any(is_term) and name in output.domain:
            rest = {column: level for column, level in output.domain.items() if column != name}
            groups.setdefault((fit, Output.named(output.name, rest).label), []).append(k)
    if not groups:
        known = dict.fromkeys(one for each in outputs for one in (each.term, *each.domain) if one)
        choices = f"one of {checks.quoted(known, 12)}, or " if known else ""
        raise InputError(f"There is no term or `by` column {name!r}. Give {choices}weights.")
    labels = [outputs[at[0]].label if any(is_term) else key[1] for key, at in groups.items()]
    for g, (label, chosen) in enumerate(zip(labels, groups.values(), strict=True)):
        matrix = np.zeros((len(chosen), len(outputs)))
        matrix[np.arange(len(chosen)), chosen] = 1.0
        distinct = f"{label} #{g}" if label in labels[:g] else label
        yield distinct, matrix if any(is_term) else matrix[1:] - matrix[0]


def _independent_rows(matrix: Floats) -> Floats:
    matrix = matrix[matrix.any(axis=1)]
    if not len(matrix):
        raise InputError("There is nothing to test: every weight is 0, or there is only one level.")
    unit = matrix / np.linalg.norm(matrix, axis=1, keepdims=True)
    triangle, order = linalg.qr(unit.T, mode="r", pivoting=True)
    return matrix[np.sort(order[: np.count_nonzero(abs(np.diag(triangle)) > 1e-10)])]


def _wald(values: Floats, cov: Floats, df: float, adjusted: bool, noise: Floats | float) -> Ratio:
    q, se = len(values), np.sqrt(np.diag(cov))
    _require_defined(cov)
    if q > df:
        raise InputError(
            f"A Wald test of {q:,} contrast(s) needs as many degrees of freedom, but there are "
            f"{df:g}. Test fewer at once."
        )
    if (se <= noise).any() or np.linalg.eigvalsh(cov / np.outer(se, se))[0] < SINGULAR:
        raise InputError(
            "The covariance of the contrasts is singular, as when shares that add to 1 are all "
            "tested, or a cell is empty. Leave one out, or merge levels."
        )
    ratio = float(values / se @ np.linalg.solve(cov / np.outer(se, se), values / se)) / q
    if adjusted and np.isfinite(df):
        return ratio * (df - q + 1) / df, q, df - q + 1
    return ratio, q, df


def _require_defined(cov: Floats) -> None:
    if not np.isfinite(cov).all():
        raise InputError("An output in the test has no SE. The result's warnings give the reason.")


def _f_test(name: str, ratios: dict[str, Ratio], as_chi_squared: bool = False) -> HypothesisTest:
    statistic, top, bottom = np.array(list(ratios.values()), float).T
    limit = special.chdtrc(top, top * statistic)
    p = np.where(np.isinf(bottom), limit, special.fdtrc(top, bottom, statistic))
    columns = [statistic * top if as_chi_squared else statistic, top, bottom, p]
    statistic, top, bottom, p = [each.item() for each in columns] if len(ratios) == 1 else columns
    df = top if as_chi_squared else (top, bottom)
    return HypothesisTest(name, statistic, df, p, list(ratios) if len(ratios) > 1 else None)


def independence_test(counts: Estimates, kind: str) -> HypothesisTest:
    """`counts` are those of a `Table`, which gets one test for each of its domains."""
    cells = [tuple(output.cell.values()) for output in counts.outputs]
    shape = [len(set(side)) for side in zip(*cells, strict=True)]
    ratios, by_domain = {}, defaultdict[str, list[int]](list)
    for k, output in enumerate(counts.outputs):
        by_domain[spelt(output.domain)].append(k)
    for label, positions in by_domain.items():
        table = np.reshape(positions, shape)
        is_filled = abs(counts.estimate[0, table]) > 0
        table = table[is_filled.any(axis=1)][:, is_filled.any(axis=0)]
        if min(table.shape) < 2:
            raise InputError(
                f"The table{f' for {label}' * bool(label)} has rows of the sample in fewer than "
                "two of its rows or columns, so there is nothing to test."
            )
        with np.errstate(all="ignore"), _naming(label, len(by_domain)):
            test = _wald_on_counts if kind.endswith("wald") else _rao_scott
            ratios[label] = test(counts.take(table.ravel()), len(table), len(table.T), kind)
    return _f_test(INDEPENDENCE[kind], ratios, as_chi_squared=kind == "first_order")


def _wald_on_counts(counts: Estimates, n_rows: int, n_columns: int, kind: str) -> Ratio:
    def departures(values: Floats) -> Floats:
        table = values.reshape(n_rows, n_columns, -1)
        expected = table.sum(axis=1)[:, None] * table.sum(axis=0) / values.sum(axis=0)
        return np.asarray(table - expected)[1:, 1:].reshape(-1, values.shape[1])

    slopes = Function(departures).tangent(counts.estimate, counts.se).slopes[0]
    values, cov = departures(counts.estimate.T)[:, 0], slopes @ counts.cov() @ slopes.T
    return _wald(values, cov, counts.joint_df(), kind == "adjusted_wald", _noise(counts).sum())


def _rao_scott(counts: Estimates, n_rows: int, n_columns: int, kind: str) -> Ratio:
    shares = counts.through(counts.outputs, Function(lambda values: values / values.sum(axis=0)))
    table, cov = shares.estimate.reshape(n_rows, n_columns), shares.cov()
    _require_defined(cov)
    if (table < 0).any():
        raise InputError(
            "Negative weights give the table a negative cell, which Rao and Scott's tests cannot "
            "take. Use the kind 'wald', or merge levels."
        )
    expected = np.outer(table.sum(axis=1), table.sum(axis=0))
    pearson = ((table - expected) ** 2 / expected).sum()  # over n, like the design effects below
    contrasts = np.kron(*(np.vstack([-np.ones(k - 1), np.eye(k - 1)]) for k in table.shape))
    weighted = contrasts.T * np.where(table > 0, 1 / table, 0.0).ravel()
    information, q, df = weighted @ contrasts, len(weighted), counts.dfs.min()
    if np.linalg.matrix_rank(information, hermitian=True) < q:
        raise InputError("The table has too many empty cells to be tested. Merge levels.")
    effects = np.linalg.solve(information, weighted @ cov @ weighted.T)
    if df <= 0 or np.trace(effects) < 1e-20:
        raise InputError("The table has no sampling variance or degrees of freedom to test it by.")
    ratio, d = pearson / np.trace(effects), np.trace(effects) ** 2 / (effects * effects.T).sum()
    return (ratio, q, np.inf) if kind == "first_order" else (ratio, d, d * df)
