"""One result from several: of independent samples, or of one sample imputed several times."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from fastboot import checks
from fastboot.errors import InputError
from fastboot.results.compound import Stacked, pooled
from fastboot.results.estimates import Estimates
from fastboot.results.result import Result


def combine(results: Mapping[Any, Result]) -> Result:
    """The results of independent samples side by side, ready for contrasts between them.

    The covariance is block diagonal, and a contrast gets Satterthwaite's degrees of freedom. That
    is wrong for years that share PSUs: put those in one design, and estimate `by` year.

    Parameters
    ----------
    results
        ``{name: result}``. The names become the levels of a domain called "sample".

    Examples
    --------
    >>> before = fb.estimate(fb.Survey({"y": [1, 3, 2, 6]}), fb.Mean("y"))
    >>> after = fb.estimate(fb.Survey({"y": [5, 9, 7]}), fb.Mean("y"))
    >>> both = fb.combine({2020: before, 2024: after})
    >>> both.labels
    ['mean(y) | sample=2020', 'mean(y) | sample=2024']
    >>> change = both.contrast([-1, 1])
    >>> print(change.estimate, change.se.round(3), change.dfs.round(2))
    [4.] [1.581] [4.66]
    """
    checks.instance("results", results, Mapping, "{'2020': result, '2024': result}")
    each = _checked(results.values())
    tokens = [token for x in each for token in {origin.table.token for origin in x._origins}]
    if len(set(tokens)) < len(tokens):
        raise InputError(
            "Two of the results come from one sample, so they are not independent. Estimate them "
            "in one call, with by= or a list of statistics, and take the contrast of that."
        )
    column = "sample"
    while any(column in domain for result in each for domain in result.domains):
        column += "_"
    outputs = [
        output.in_domain(output.domain | {column: name})
        for name, result in results.items()
        for output in result._estimates.outputs
    ]
    return _made_of(each, Stacked([result._estimates for result in each], outputs), 0)


def pool(results: Sequence[Result], *, df: float | None = None) -> Result:
    """Rubin's rules, for the results of m separately imputed tables.

    The estimate is their mean, and the variance V = U + (1 + 1/m) B, where U is their mean variance
    and B the variance between them. With g = 1 - U/V and u = U/(U + B), the degrees of freedom are
    those of R's mitools: 1/df = g**2/(m - 1) + (k + 3)/((k + 1) k u). Contrasts and transforms are
    taken in each result, and then pooled. For columns of plausible values, see `Plausible`.

    Parameters
    ----------
    results
        Two or more, with the same labels.
    df
        The complete-data degrees of freedom k; by default the results' own `dfs`. Infinity drops
        the second term, and is mitools' default.

    Examples
    --------
    >>> tables = [{"y": [1, 3, 2, 6]}, {"y": [1, 3, 2, 8]}, {"y": [1, 3, 2, 4]}]
    >>> result = fb.pool([fb.estimate(fb.Survey(data), fb.Mean("y")) for data in tables])
    >>> print(result.estimate, result.se.round(3))
    [3.] [1.291]
    """
    each = _checked(results.values() if isinstance(results, Mapping) else results)
    if df is not None:
        df = checks.degrees_of_freedom("df", df)
    estimates = pooled([result._estimates for result in each], df=df)
    return _made_of(each, estimates, max(result.n_replicates for result in each))


def _checked(results: Iterable[Any]) -> tuple[Result, ...]:
    each = checks.several(results)
    if len(each) < 2 or not all(isinstance(result, Result) for result in each):
        raise InputError("results must be two or more of what `estimate` returns.")
    if len(set(map(id, each))) < len(each):
        raise InputError("The same result is given twice.")
    return each


def _made_of(results: Sequence[Result], estimates: Estimates, n_replicates: int) -> Result:
    methods, seeds, intervals = (
        list(dict.fromkeys(getattr(result, name) for result in results))
        for name in ("method", "seed", "_interval")
    )
    fallbacks = dict(sum((Counter(result.fallbacks) for result in results), Counter[str]()))
    is_lost = intervals == ["percentile"] and estimates.imputations
    method = methods[0] if len(methods) == 1 else tuple(methods)
    how = float(estimates.dfs.min()), method, seeds[0] if len(seeds) == 1 else None, n_replicates
    warnings = tuple(dict.fromkeys(message for result in results for message in result.warnings))
    interval = intervals[0] if len(intervals) == 1 and not is_lost else None
    origins = tuple(origin for result in results for origin in result._origins)
    return Result(estimates, *how, fallbacks, warnings, interval, _origins=origins)
