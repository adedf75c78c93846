"""A statistic prepared on a sample: its domains, and its value in any block of replicates."""

import difflib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby, product, zip_longest
from operator import itemgetter
from typing import Any, NamedTuple, TypeVar

import numpy as np

from fastboot import checks, limits
from fastboot.arrays import NO_INDEX, Flags, Floats, Ints, Pair, group_sums, only, pick
from fastboot.engine import Block, Influence, PerBlock, Sample, Terms
from fastboot.errors import InputError
from fastboot.frozen import lazy
from fastboot.kernels import _collapse

Item = TypeVar("Item")
OF_SHARES = "korn-graubard"
DROPNA_REMEDY = "To leave such rows out, set dropna."


class Output(NamedTuple):
    label: str
    name: str  # the label without its domain
    domain: dict[str, Any]  # {column: level}
    cell: dict[str, Any] = {}  # the levels whose share or count it is
    term: str | None = None  # the predictor of a coefficient
    model: tuple[str, ...] = ()  # the names of all the coefficients that were fitted with it
    interval: str = "t"  # the limits that it gets unless others are asked for
    estimator: str = ""  # the name that the user gave to its statistic

    @staticmethod
    def named(name: str, domain: dict[str, Any] | None = None, **others: Any) -> "Output":
        return Output(f"{name} | {spelt(domain)}" if domain else name, name, domain or {}, **others)

    def in_domain(self, domain: dict[str, Any]) -> "Output":
        return self._replace(label=Output.named(self.name, domain).label, domain=domain)


def renamed(outputs: Sequence[Output], name: str) -> list[Output]:
    """By the user's name for their statistic, with their own where that is not enough."""
    is_alone = len({output.name for output in outputs}) == 1

    def new(old: str) -> str:
        return name if is_alone else f"{name}: {old}"

    return [
        each._replace(
            label=new(each.name) + each.label.removeprefix(each.name),
            name=new(each.name),
            model=tuple(map(new, each.model)),
            estimator=name,
        )
        for each in outputs
    ]


def spelt(levels: Mapping[str, Any]) -> str:
    return ", ".join(f"{column}={level}" for column, level in levels.items())


class Positions:
    """Finds outputs by label."""

    def __init__(self, outputs: Sequence[Output]) -> None:
        self._of: dict[str, int | None] = {}
        for k, output in enumerate(outputs):
            self._of[output.label] = None if output.label in self._of else k

    def __getitem__(self, label: Any) -> int:
        if label not in self._of:
            labels = list(self._of)
            near = difflib.get_close_matches(str(label), labels[:1000], 5) or labels
            known = f"The labels include {checks.quoted(near)}"
            raise InputError(f"No output has the label {checks.brief(label)}. {known}.")
        if (position := self._of[label]) is None:
            raise InputError(f"Several outputs have the label {label!r}, so use their positions.")
        return position


@dataclass(frozen=True, eq=False)
class Domains:
    """The G groups of a sample's rows in which a statistic is computed."""

    sample: Sample
    group: Ints | None = None  # (S, n), -1 outside them all; None is the whole sample
    by: Sequence[str] = ()
    levels: Sequence[Any] = (None,)

    @staticmethod
    def where(sample: Sample, known: Flags | None) -> "Domains":
        """One domain, of all the rows or of those flagged (S, n)."""
        return Domains(sample, None if known is None else known - np.int64(1))

    @property
    def index(self) -> Ints:
        """`group`, as kernels take it."""
        return NO_INDEX if self.group is None else self.group

    @property
    def n_rows(self) -> int:
        return self.sample.columns.n_rows

    @property
    def are_parts(self) -> bool:
        """Whether rows that have the data may lie outside a domain."""
        return bool(self.by) or self.sample.layout.inside is not None

    @lazy
    def count(self) -> int:
        return len(self.levels)

    @lazy
    def codes(self) -> Ints:
        return np.zeros((1, self.n_rows), np.int64) if self.group is None else self.group

    @lazy
    def weighted(self) -> Ints:
        """`codes`, without the rows that an adjustment has left no weight."""
        sample = self.sample
        return only(sample.final != 0, self.codes) if sample.has_adjustments else self.codes

    def terms(self, values: Sequence[Floats | None]) -> Terms:
        return Terms(values, self.group, self.count)

    def totals(self, values: Sequence[Floats | None]) -> PerBlock:
        """In each replicate: (Q, S, G, B)."""
        return self.sample.weights.totals(self.terms(values))

    def sums(self, weights: Floats, values: Floats | None = None) -> Floats:
        return group_sums(self.codes, self.count, weights, values)

    def to_rows(self, per_domain: Floats) -> Floats:
        """Each row's value of its domain (S, G); arbitrary for rows outside them all."""
        return per_domain if per_domain.shape[1] == 1 else pick(per_domain, self.codes)

    def zero_outside(self, values: Floats) -> Floats:
        """Rows outside every domain may hold anything, and must not overflow a product."""
        return values if self.group is None else np.where(self.group < 0, 0.0, values)

    def crossed(self, cell: Ints) -> Ints:
        """Each row's group (S, n), where every `cell` holds all G domains in turn."""
        return cell if self.group is None else only(self.group >= 0, cell * self.count + self.group)

    def centred(self, values: Floats) -> Pair:
        """Values less their domain's value nearest to zero, and those origins (S, G).

        A large mean then costs no precision, and a constant becomes exactly zero.
        """
        origin = np.empty((max(len(values), len(self.index)), self.count))
        _collapse.nearest_to_zero(values, self.index, origin)
        return (values - self.to_rows(origin) if origin.any() else values), origin

    @lazy
    def named(self) -> list[tuple[dict[str, Any], str]]:
        """Each domain's {column: level}, and what that adds to a label."""
        return _named(self.by, self.levels)


def _named(by: Sequence[str], levels: Sequence[Any]) -> list[tuple[dict[str, Any], str]]:
    if not by:
        return [({}, "")]
    keys = [dict(zip(by, level if len(by) > 1 else [level], strict=False)) for level in levels]
    return [(key, f" | {spelt(key)}") for key in keys]


class Summed(NamedTuple):
    """The columns whose plain means, or totals, an estimator gives."""

    columns: Sequence[Floats]
    is_mean: bool


class InTotals(NamedTuple):
    """Each output is origin + unit * a kernel's `formula` of some columns' totals."""

    formula: int
    columns: Sequence[Floats | None]  # None is a column of ones
    arguments: Sequence[int | slice] = (0, slice(1, None))  # a column for all outputs, or for each
    origin: Floats | float = 0.0  # (S, T, G)
    unit: Floats | float = 1.0  # (S, T, G)

    @property
    def uses(self) -> Ints:
        """The columns (T, arguments) of each output."""
        columns = np.arange(len(self.columns))
        return np.column_stack(np.broadcast_arrays(*(columns[k] for k in self.arguments)))


class Estimator(ABC):
    """T named quantities in each of G domains, for any block of replicates."""

    needs_two_psus = True  # a ratio of totals cannot vary inside one PSU, but a total can
    min_rows: int | Ints = 1  # or (S, G); with fewer, the fit is exact and has no variance to show
    is_smooth = True
    is_local = True  # no row moves another domain's outputs, so no `Influence` is `shared`
    interval = "t"  # the limits that its outputs get unless others are asked for
    are_shares: Sequence[bool] = ()  # the names that get a share's limits instead
    withheld: dict[str, Flags] = {}  # why domains (S, G) or outputs (S, T, G) can have no SE
    overstated: Floats | None = None  # (S, G) by how much every method overstates the variance
    summed: Summed | None = None  # gives it design effects
    terms: Sequence[str] = ()  # in a regression, the predictor behind each name
    levels: dict[str, Sequence[Any]] = {}  # of a table's columns, which its names cross
    n_coefficients: int | Ints = 1  # or (S, G): a level with no rows costs a fit none
    most_df: Floats | None = None  # (S, G) by default, if few of its rows carry its variance
    order: Ints | None = None  # in which its outputs are reported, if not name by name
    inversion: Any = None  # from shares back to the quantiles for which they stand
    statistic: Any  # the request that it answers

    def __init__(self, names: Sequence[str], domains: Domains) -> None:
        self.names, self.domains, self.size = list(names), domains, len(names) * domains.count
        limits.OUTPUTS.check(self.size)
        self.origin: Floats = np.zeros((1, len(names), 1))  # (S, T, G)
        self.sample, self.has_imputed = domains.sample, False

    @abstractmethod
    def __call__(self, block: Block) -> Floats:
        """Values less `origin`, (S, T, G, B); not finite where they are undefined."""

    def by_output(self, values: Any) -> np.ndarray:
        """(S, outputs), from (S, G) or (S, T, G), where any axis may have length 1."""
        values = np.asarray(values)
        found = np.empty((self.sample.n_samples, len(self.names), self.domains.count), values.dtype)
        found[...] = values[:, None] if values.ndim == 2 else values
        return found.reshape(len(found), -1)

    def describe(self) -> Callable[[], list[Output]]:
        """Holds no part of the sample, so that a result can keep it."""
        are_shares = self.are_shares or [False] * len(self.names)
        kinds = [OF_SHARES if is_share else self.interval for is_share in are_shares]
        by = self.domains.by, self.domains.levels
        return partial(described, self.names, self.levels, self.terms, kinds, by)

    def influence(self) -> Sequence[Influence]:
        raise NotImplementedError("the table of rules refuses a linearisation")

    def by_domain(self) -> Iterator[Influence]:
        """Each output's influence, in the weight of every row."""
        codes, count = self.domains.codes, self.domains.count
        return (each.of_domain(codes, g) for each in self.influence() for g in range(count))

    def in_totals(self) -> "InTotals":
        raise NotImplementedError("the table of rules refuses a formula in totals")


def described(names: list[str], levels: Any, terms: Any, kinds: Any, by: Any) -> list[Output]:
    model, columns = tuple(names) if terms else (), levels.keys()
    cells = [dict(zip(columns, cell, strict=True)) for cell in product(*levels.values())]
    domains = _named(*by)
    return [
        Output._make((name + suffix, name, key, cell or {}, term, model, kind, ""))
        for name, cell, term, kind in zip_longest(names, cells, terms, kinds)
        for key, suffix in domains
    ]


class Outputs(Sequence[Output]):
    """A large table's labels take as long as its SEs, so they are made when first read."""

    def __init__(self, parts: Sequence[tuple[str, Callable[[], list[Output]]]], size: int) -> None:
        self._parts, self._size = parts, size  # each with the user's name for its statistic

    @lazy
    def _all(self) -> list[Output]:
        found = list[Output]()
        for name, parts in groupby(self._parts, itemgetter(0)):
            outputs = [output for _, describe in parts for output in describe()]
            found += renamed(outputs, name) if name else outputs
        return found

    def __len__(self) -> int:
        return self._size

    def __iter__(self) -> Iterator[Output]:
        return iter(self._all)

    def __getitem__(self, index: Any) -> Any:
        return self._all[index]


class Linearised(Estimator):
    """Another's estimate, moved in each replicate by the total of its influence values."""

    def __init__(self, inner: Estimator) -> None:
        super().__init__(inner.names, inner.domains)
        self.interval, self.is_local, full = inner.interval, inner.is_local, self.sample.full
        self.origin, self.most_df = inner.origin + inner(full)[..., 0], inner.most_df
        self._totals = self.sample.weights.totals(Terms([z.values for z in inner.by_domain()]))
        self._at_full = self._totals(full).copy()

    def __call__(self, block: Block) -> Floats:
        moved = (self._totals(block) - self._at_full)[:, :, 0].swapaxes(0, 1)
        return moved.reshape(len(moved), len(self.names), self.domains.count, block.size)


class OnDemand(Sequence[Item]):
    """A list whose items are too large to hold together: item k is `make(k)`, on each reading."""

    def __init__(self, make: Callable[[int], Item], length: int) -> None:
        self._make, self._positions = make, range(length)

    def __len__(self) -> int:
        return len(self._positions)

    def __getitem__(self, index: Any) -> Any:
        chosen = self._positions[index]
        return list(map(self._make, chosen)) if isinstance(chosen, range) else self._make(chosen)
