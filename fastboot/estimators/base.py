"""A statistic prepared on a sample: its domains, and its value in any block of replicates."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any, NamedTuple, TypeVar

import numpy as np

from fastboot import limits
from fastboot.arrays import NO_INDEX, Floats, Ints, pick, rows_where
from fastboot.engine.block import Block
from fastboot.engine.sample import Influence
from fastboot.engine.weights.base import Terms
from fastboot.estimators.outputs import Output, spelt
from fastboot.frozen import lazy
from fastboot.kernels import _collapse, _studentized

Item = TypeVar("Item")


@dataclass(frozen=True, eq=False)
class Domains:
    """The G groups of rows in which a statistic is computed."""

    n_rows: int
    group: Ints | None = None  # (S, n), -1 outside them all; None is the whole sample
    by: Sequence[str] = ()
    levels: Sequence[Any] = (None,)
    is_subpopulation: bool = False

    @property
    def are_parts(self) -> bool:
        """Whether rows that have the data may lie outside a domain."""
        return bool(self.by) or self.is_subpopulation

    @property
    def count(self) -> int:
        return len(self.levels)

    @lazy
    def codes(self) -> Ints:
        return np.zeros((1, self.n_rows), np.int64) if self.group is None else self.group

    def terms(self, values: Sequence[Floats | None]) -> Terms:
        return Terms(values, self.group, self.count)

    def to_rows(self, per_domain: Floats) -> Floats:
        """Each row's value of its domain (S, G); arbitrary for rows outside them all."""
        return per_domain if self.count == 1 else pick(per_domain, self.codes)

    def rows_of(self, g: int) -> tuple[Ints | None, Ints]:
        """The rows of one domain, as `rows_where` gives them, or None for all."""
        return (
            (None, np.array([self.n_rows])) if self.group is None else rows_where(self.group == g)
        )

    def centred(self, values: Floats) -> tuple[Floats, Floats]:
        """Values less their domain's value nearest to zero, and those origins (S, G).

        A large mean then costs no precision, and a constant becomes exactly zero.
        """
        group = NO_INDEX if self.group is None else self.group
        origin = np.empty((max(len(values), len(group)), self.count))
        _collapse.nearest_to_zero(values, group, origin)
        return (values - self.to_rows(origin) if origin.any() else values), origin

    @lazy
    def named(self) -> list[tuple[dict[str, Any], str]]:
        """Each domain's {column: level}, and what that adds to a label."""
        if not self.by:
            return [({}, "")]
        levels = self.levels if len(self.by) > 1 else [(level,) for level in self.levels]
        keys = [dict(zip(self.by, level, strict=False)) for level in levels]
        return [(key, f" | {spelt(key)}") for key in keys]


class Summed(NamedTuple):
    """The columns whose plain means, or totals, an estimator gives."""

    columns: Sequence[Floats]
    is_mean: bool


class InTotals(NamedTuple):
    """Up to a constant term and factor, each output is a kernel's `formula` of columns' totals."""

    formula: int
    columns: Sequence[Floats | None]  # None is a column of ones
    uses: Ints  # (T, the formula's arguments)

    @staticmethod
    def each(columns: Sequence[Floats | None], is_ratio: bool) -> "InTotals":
        """The total of each column after the first, or its ratio to the first's."""
        later = np.arange(1, len(columns))[:, None]
        if is_ratio:
            return InTotals(_studentized.RATIO, columns, np.hstack([0 * later, later]))
        return InTotals(_studentized.TOTAL, columns, later)


class Estimator(ABC):
    """T named quantities in each of G domains, for any block of replicates."""

    needs_two_psus = True  # a ratio of totals cannot vary inside one PSU, but a total can
    min_rows: int | Ints = 1  # or (S, G); with fewer, the fit is exact and has no variance to show
    is_smooth = True
    is_local = True  # no row moves another domain's outputs, so no `Influence` is `shared`
    cautions: tuple[str, ...] = ()  # doubts that hold under any method
    summed: Summed | None = None  # gives it design effects
    terms: Sequence[str] = ()  # in a regression, the predictor behind each name
    n_coefficients: int | Ints = 1  # or (S, G): a level with no rows costs a fit none
    order: Ints | None = None  # in which its outputs are reported, if not name by name
    inversion: Any = None  # from shares back to the quantiles for which they stand
    statistic: Any  # the request that it answers

    def __init__(self, names: Sequence[str], domains: Domains) -> None:
        self.names, self.domains, self.size = list(names), domains, len(names) * domains.count
        limits.OUTPUTS.check(self.size)
        self.origin: Floats = np.zeros((1, len(names), 1))  # (S, T, G)
        self.has_imputed = False

    @abstractmethod
    def __call__(self, block: Block) -> Floats:
        """Values less `origin`, (S, T, G, B); not finite where they are undefined."""

    def by_output(self, values: Any, n_samples: int) -> np.ndarray:
        """(S, outputs), from (S, G) or (S, T, G), where any axis may have length 1."""
        values = np.asarray(values)
        found = np.empty((n_samples, len(self.names), self.domains.count), values.dtype)
        found[...] = values[:, None] if values.ndim == 2 else values
        return found.reshape(n_samples, -1)

    def describe(self) -> list[Output]:
        model = tuple(self.names) if self.terms else ()
        return [
            Output(name + suffix, name, key, term=term, model=model)
            for name, term in zip_longest(self.names, self.terms)
            for key, suffix in self.domains.named
        ]

    def influence(self) -> Sequence[Influence]:
        raise NotImplementedError("the table of rules refuses a linearisation")

    def in_totals(self) -> "InTotals":
        raise NotImplementedError("the table of rules refuses a formula in totals")


class OnDemand(Sequence[Item]):
    """A list whose items are too large to hold together: item k is `make(k)`, on each reading."""

    def __init__(self, make: Callable[[int], Item], length: int) -> None:
        self._make, self._positions = make, range(length)

    def __len__(self) -> int:
        return len(self._positions)

    def __getitem__(self, index: Any) -> Any:
        chosen = self._positions[index]
        return list(map(self._make, chosen)) if isinstance(chosen, range) else self._make(chosen)


def zero_outside(domains: Domains, values: Floats) -> Floats:
    """Rows outside every domain may hold anything, and must not overflow a product."""
    return values if domains.group is None else np.where(domains.group < 0, 0.0, values)
