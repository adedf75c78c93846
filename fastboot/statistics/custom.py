"""A user's own statistic."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fastboot import checks
from fastboot.arrays import Floats, Ints, for_each_sample, pick
from fastboot.checks import Names
from fastboot.engine.block import Block
from fastboot.engine.sample import Sample
from fastboot.errors import InputError
from fastboot.kernels import _custom
from fastboot.statistics.base import Domains, Estimator, Statistic
from fastboot.threads import n_parts


class Custom(Statistic):
    """``function(values, weights)``, which returns a number or a 1-D array of numbers.

    `values` is (n,) if `columns` is one name and (n, p) if it is a list; both arguments are
    read-only, and weights may be zero. An ``@njit`` function runs inside the parallel loop; any
    other is called once for each replicate. Return NaN for a replicate that is undefined.

    Examples
    --------
    >>> Custom(lambda y, w: np.exp(np.log(y) @ w / w.sum()), "income")
    Custom(<lambda>, 'income')
    """

    function: Callable[[Floats, Floats], Any]
    _is_vector: bool

    def __init__(
        self,
        function: Callable[[Floats, Floats], Any],
        columns: Names,
        *,
        by: Names | None = None,
        dropna: bool = False,
    ) -> None:
        if not callable(function):
            raise InputError(f"function must be callable, not {checks.brief(function)}.")
        names = checks.names("columns", columns)
        is_vector = isinstance(columns, str)
        super().__init__(
            by, dropna, function=function, columns=names, y=names, _is_vector=is_vector
        )

    def _prepare(self, sample: Sample) -> Sequence[Estimator]:
        columns, domains = self._read(sample, self.y)
        return [_CustomEstimator(self.function, columns, self._is_vector, sample, domains)]


class _CustomEstimator(Estimator):
    def __init__(
        self,
        function: Any,
        columns: list[Floats],
        is_vector: bool,
        sample: Sample,
        domains: Domains,
    ) -> None:
        self.function, self.parts = function, []
        for g in range(domains.count):
            rows, sizes = domains.rows_of(g)
            chosen = [pick(column, rows) for column in columns]
            values = np.ascontiguousarray(
                chosen[0] if is_vector else np.stack(chosen, axis=2)
            ).view()
            values.setflags(write=False)
            self.parts.append(
                (values, for_each_sample(sizes, sample.n_samples), sample.weights.rows(rows))
            )
        values, sizes, weights = max(self.parts, key=lambda part: part[1][0])
        probe = self._call(values, sizes, weights(sample.full), 0, 0)
        if probe.ndim > 1 or probe.size == 0:
            raise InputError(
                f"A Custom function must return a number or a 1-D array, not shape {probe.shape}."
            )
        self.shape = probe.shape
        name = f"{getattr(function, '__name__', 'custom')}".strip("<>")
        super().__init__(
            [f"{name}[{k}]" for k in range(probe.size)] if probe.ndim else [name], domains
        )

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
            left = np.ones((n_samples, block.size), np.int64)
            if _custom.is_compiled(self.function):
                kernel = _custom.custom_kernel(self.function, self.shape == (), values.ndim)
                kernel(values, sizes, weights, n_parts(left.size), out, left)
            # What raised in the kernel is called again from here, so that its exception is seen.
            for s, b in zip(*np.nonzero(left), strict=True):
                out[s, :, b] = self._checked_call(values, sizes, weights, s, b)
        return found.transpose(1, 2, 0, 3)

    def _checked_call(self, values: Floats, sizes: Ints, weights: Floats, s: Any, b: Any) -> Any:
        own = weights[s, b, : sizes[s]]
        if sizes[s] == 0 or np.isnan(own[0]):  # an empty domain, or an adjustment that failed
            return np.nan
        try:
            result = self._call(values, sizes, weights, s, b)
        except ZeroDivisionError:
            if own.any():
                raise
            return np.nan  # the replicate has emptied the domain
        if result.shape != self.shape:
            raise InputError(f"A Custom function returned shape {self.shape}, then {result.shape}.")
        return result
