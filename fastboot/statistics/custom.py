"""A user's own statistic."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import KW_ONLY
from typing import Annotated, Any, Literal

import numpy as np

from fastboot import checks
from fastboot.arrays import Flags, Floats, Ints, for_each_sample, order_by, pick
from fastboot.engine import Block, Sample
from fastboot.errors import InputError, SampleError
from fastboot.estimators.base import Domains, Estimator
from fastboot.kernels import _custom
from fastboot.rules.table import Fact
from fastboot.statistics.base import Statistic


class Custom(Statistic):
    """Your own statistic, computed under the weights of each replicate.

    Parameters
    ----------
    function
        ``function(values, weights)`` returns a number or a 1-D array, with NaN for a replicate that
        is undefined. Both arguments are read-only, and weights may be zero. An ``@njit`` function
        runs inside the parallel loop; any other is called once for each replicate.
    columns
        One name, for `values` of shape (n,), or a list, for (n, p).
    name
        What the results call it; by default the function's name.
    labels
        A label for each value that it returns.
    sort
        Whether the rows arrive in order of the first column. They are sorted only once.
    smooth
        Whether it is differentiable in the weights, as a mean is and a median is not. If so it may
        take the jackknife; otherwise the default is a bootstrap.
    missing
        "keep" passes missing values as NaN, so that the function can impute or model response in
        each replicate. A plan's nonrespondents then lose only the first column.
    by, dropna
        As for `Mean`.

    Examples
    --------
    >>> def ends(y, w):
    ...     return y[w > 0][[0, -1]]
    >>> statistic = fb.Custom(ends, "y", labels=["least", "most"], sort=True)
    >>> result = fb.estimate(fb.Survey({"y": [4, 1, 9, 2]}), statistic)
    >>> print(result.labels, result.estimate)
    ['least', 'most'] [1. 9.]
    """

    function: Callable[[Floats, Floats], Any]
    columns: Annotated[Sequence[str], checks.COLUMNS]  # one name stays text, and gives a vector
    _: KW_ONLY
    name: checks.Text | None = None
    labels: Any = None
    sort: bool = False
    smooth: bool = False
    missing: Literal["keep"] | None = None
    _is_joint = True

    @property
    def _outcomes(self) -> Sequence[str]:
        return self.y[:1] if self.missing else self.y

    @property
    def _facts(self) -> Collection[Fact]:
        steps = () if self.smooth else (Fact.RANKS, Fact.STEPS)
        own = [Fact.OWN_RESPONSE] if self.missing else []
        return Fact.NOT_IN_TOTALS, Fact.NO_DERIVATIVE, Fact.VISITS_ROWS, *steps, *own

    def _settle(self) -> None:
        checks.function("Custom", self.function, "values", "weights")
        y = checks.names("columns", self.columns)
        labels = () if self.labels is None else tuple(map(str, checks.several(self.labels)))
        if len(set(labels)) < len(labels):
            raise InputError(f"labels must all differ, unlike {checks.brief(self.labels)}.")
        self._set(y=y, labels=labels, columns=self.columns if isinstance(self.columns, str) else y)

    def _names(self, shape: tuple[int, ...]) -> list[str]:
        """Of its outputs, when the function returns this shape."""
        name = self.name or f"{getattr(self.function, '__name__', 'custom')}".strip("<>")
        size = math.prod(shape)
        if not self.labels:
            return [f"{name}[{k}]" for k in range(size)] if shape else [name]
        if len(self.labels) != size:
            raise InputError(f"labels has {len(self.labels)} value(s), but {name} returns {size}.")
        return [f"{name}[{label}]" if self.name else label for label in self.labels]

    def _prepare(self, sample: Sample) -> Sequence[Estimator]:
        columns, domains = self._read(sample, () if self.missing else self.y)
        columns = columns or list(map(sample.columns.numeric, self.y))
        return [_CustomEstimator(self, columns, domains)]


class _CustomEstimator(Estimator):
    def __init__(self, statistic: Custom, columns: list[Floats], domains: Domains) -> None:
        sample, self.function, self.parts = domains.sample, statistic.function, []
        is_vector = isinstance(statistic.columns, str)
        by_value = np.argsort(columns[0], axis=1, kind="stable") if statistic.sort else None
        order, bounds = order_by(pick(domains.codes, by_value), domains.count)
        order = order if by_value is None else pick(by_value, order)
        for start, sizes in zip(bounds.T, np.diff(bounds).T, strict=False):
            places = (start[:, None] + np.arange(sizes.max())).clip(max=domains.n_rows - 1)
            rows = by_value if domains.group is None else pick(order, places)
            chosen = [for_each_sample(pick(column, rows), sample.n_samples) for column in columns]
            values = np.array(chosen[0]) if is_vector else np.dstack(chosen)
            values.setflags(write=False)
            sizes = for_each_sample(sizes, sample.n_samples)
            self.parts.append((values, sizes, sample.weights.rows(rows)))
        probe = self._probe(sample.full)
        if probe.ndim > 1 or probe.size == 0:
            raise InputError(f"A Custom must return a number or a 1-D array, not {probe.shape}.")
        self.shape, self.is_smooth = probe.shape, statistic.smooth
        super().__init__(statistic._names(probe.shape), domains)

    def _probe(self, full: Block) -> Floats:
        """What the function returns for the largest domain that has rows and weights."""
        for values, sizes, weigh in sorted(self.parts, key=lambda part: -part[1].max()):
            weights = weigh(full)
            for s in np.flatnonzero(_is_defined(sizes, weights))[:1].tolist():
                return self._call(values, sizes, weights, s, 0)
        reason = full.failures[0][0] if full.failures else "no row is in the domain"
        raise SampleError(f"There is no estimate: in the full sample, {reason}.")

    def _call(self, values: Floats, sizes: Ints, weights: Floats, s: int, b: int) -> Floats:
        own = weights[s, b, : sizes[s]].copy()  # the function may keep it, and blocks are reused
        own.setflags(write=False)
        result = self.function(values[s, : sizes[s]], own)
        if np.asarray(result).dtype.kind not in "iufb":
            raise InputError(f"A Custom function must return numbers, not {checks.brief(result)}.")
        return np.asarray(result, dtype=float)

    def __call__(self, block: Block) -> Floats:
        n_samples = len(self.parts[0][1])
        found = block.filled(np.nan, len(self.parts), n_samples, len(self.names), block.size)
        for out, (values, sizes, weigh) in zip(found, self.parts, strict=True):
            weights = weigh(block)
            left = _is_defined(sizes, weights)
            if _custom.is_compiled(self.function):
                kernel = _custom.custom_kernel(self.function, self.shape == (), values.ndim)
                kernel(values, sizes, weights, out, left)
            # What raised in the kernel is called again from here, so that its exception is seen.
            for s, b in zip(*np.nonzero(left), strict=True):
                out[s, :, b] = self._checked_call(values, sizes, weights, s, b)
        return found.transpose(1, 2, 0, 3)

    def _checked_call(self, values: Floats, sizes: Ints, weights: Floats, s: Any, b: Any) -> Any:
        try:
            result = self._call(values, sizes, weights, s, b)
        except ZeroDivisionError:
            if weights[s, b, : sizes[s]].any():
                raise
            return np.nan  # the replicate has emptied the domain
        if result.shape != self.shape:
            raise InputError(f"A Custom function returned shape {self.shape}, then {result.shape}.")
        return result


def _is_defined(sizes: Ints, weights: Floats) -> Flags:
    """The replicates (S, B) whose domain has rows, and whose adjustments did not fail."""
    return (sizes[:, None] > 0) & ~np.isnan(weights[..., :1]).any(axis=2)
