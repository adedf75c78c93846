"""Requests for functions of outputs. Results and statistics take the same ones."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np

from fastboot import checks, limits
from fastboot.arrays import Floats
from fastboot.data.labels import from_objects
from fastboot.errors import InputError
from fastboot.estimators.base import Output, Positions
from fastboot.frozen import Value
from fastboot.statistics.maps import Exponential, Function, Map, Matrix

Made = TypeVar("Made")


class Derivation(Value, ABC):
    @abstractmethod
    def bind(self, outputs: Sequence[Output], estimate: Floats) -> tuple[list[Output], Map]:
        """The new outputs, and the map to them from `outputs`, whose values are (S, O)."""

    def __repr__(self) -> str:
        return f"{type(self).__name__.lower()}({', '.join(self._arguments())})"


class Contrast(Derivation):
    rows: Any  # held as {name: a list of weights, or {label: weight}}

    def _settle(self) -> None:
        rows = self.rows
        if hasattr(rows, "__array__"):  # such as a data frame, or a series with or without labels
            keys = list(rows.keys()) if hasattr(rows, "keys") else [None]
            is_labelled = np.ndim(rows) == 1 and all(isinstance(key, str) for key in keys)
            rows = dict(rows) if is_labelled else np.atleast_1d(rows)
        if isinstance(rows, Mapping):
            is_one = all(np.isscalar(each) for each in rows.values())
            named = {"contrast": rows} if is_one else rows
        elif hasattr(rows, "__len__") and len(rows) and not any(map(np.isscalar, rows)):
            named = {f"contrast[{k}]": row for k, row in enumerate(rows)}
        else:
            named = {"contrast": rows}
        self._set(rows={str(name): _numbers("weights", row) for name, row in named.items()})

    def matrix(self, outputs: Sequence[Output]) -> Floats:
        limits.STORED.check(len(self.rows) * len(outputs))
        found, positions = np.zeros((len(self.rows), len(outputs))), Positions(outputs)
        for weights, (name, row) in zip(found, self.rows.items(), strict=True):
            if isinstance(row, dict):
                weights[[positions[label] for label in row]] = list(row.values())
            elif len(row) == len(outputs):
                weights[:] = row
            else:
                raise InputError(
                    f"{name} has {len(row):,} weight(s), but there are {len(outputs):,} outputs: "
                    f"{checks.listing([repr(output.label) for output in outputs], 3)}."
                )
        return found

    def bind(self, outputs: Sequence[Output], estimate: Floats) -> tuple[list[Output], Map]:
        return [Output.named(name) for name in self.rows], Matrix.of(self.matrix(outputs))


def _numbers(argument: str, given: Any) -> dict[Any, float] | list[float]:
    if not hasattr(given, "keys"):
        return list(checks.numbers(argument, given))
    given = dict(given)  # a series is matched by its index, never by position
    return dict(zip(given, checks.numbers(argument, list(given.values())), strict=True))


class Standardize(Derivation):
    over: checks.Name
    shares: Any

    def _settle(self) -> None:
        self._set(shares=_numbers("shares", self.shares))
        sizes = list(self.shares.values()) if isinstance(self.shares, dict) else self.shares
        if min(sizes) < 0 or max(sizes) == 0:
            raise InputError("shares must not be negative, nor all zero.")

    def bind(self, outputs: Sequence[Output], estimate: Floats) -> tuple[list[Output], Map]:
        groups: dict[str, tuple[Output, dict[Any, int]]] = {}
        for k, output in enumerate(outputs):
            if self.over not in output.domain:
                problem = f"{output.label!r} is not estimated by {self.over!r}"
                raise InputError(f"{problem}. Add that column to `by`.")
            rest = {name: level for name, level in output.domain.items() if name != self.over}
            title = f"standardized {output.name}"
            made = Output.named(title, rest, cell=output.cell, interval=output.interval)
            cells = groups.setdefault(made.label, (made, {}))[1]
            if cells.setdefault(output.domain[self.over], k) != k:
                raise InputError(f"Several outputs have the label {output.label!r}.")
        shares = self._by_level([output.domain[self.over] for output in outputs])
        if not isinstance(self.shares, dict):
            self._require_order(list(shares), [list(cells) for _, cells in groups.values()])
        limits.STORED.check(len(groups) * len(outputs))
        weights = np.zeros((len(groups), len(outputs)))
        for row, (_, cells) in zip(weights, groups.values(), strict=True):
            is_whole = all(level in cells for level, share in shares.items() if share)
            row[list(cells.values())] = [shares[level] if is_whole else np.nan for level in cells]
        return [made for made, _ in groups.values()], Matrix.of(weights / sum(shares.values()))

    def _require_order(self, levels: list[Any], orders: list[list[Any]]) -> None:
        """A list could mean the sorted levels or those shown, so the two must agree."""
        place = {level: k for k, level in enumerate(levels)}
        for shown in orders:
            if shown != sorted(shown, key=place.__getitem__):
                raise InputError(
                    f"The levels of {self.over!r} are not in sorted order here, so a list of "
                    f"shares is ambiguous. Give a dict, like {{{shown[0]!r}: share, ...}}."
                )

    def _by_level(self, seen: list[Any]) -> dict[Any, float]:
        labels = from_objects(seen)
        levels, wanted = labels.levels, self.shares
        but = f"but {self.over!r} has the levels {checks.quoted(levels, 12)}"
        if not isinstance(wanted, dict):
            if len(wanted) != len(levels):
                raise InputError(f"shares has {len(wanted)} value(s), {but}.")
            return dict(zip(levels, wanted, strict=True))
        found = {}
        for (key, share), code in zip(wanted.items(), labels.position(list(wanted)), strict=True):
            if code is not None:
                found[levels[code]] = share
            elif share:
                raise InputError(f"shares has {key!r}, {but}.")
        if lacking := [f"{level!r} of {self.over!r}" for level in levels if level not in found]:
            raise InputError(f"shares lacks the level {lacking[0]}. Give it 0 to leave it out.")
        return found


class Transform(Derivation):
    function: Callable[[Any], Any]
    labels: Any = None

    def _settle(self) -> None:
        checks.function("transform", self.function, "t")
        if self.labels is not None:
            self._set(labels=checks.instances("labels", self.labels, str, "['ratio']"))

    def bind(self, outputs: Sequence[Output], estimate: Floats) -> tuple[list[Output], Map]:
        positions, first = Positions(outputs), estimate[0][:, None]
        names, among_others = self._call(positions, first * [1.0, 0.99, 1.02])
        function = partial(self._values, positions)
        if not np.allclose(among_others[:, :1], function(first), 1e-9, 1e-12, equal_nan=True):
            raise InputError(_MIXES)
        if self.labels is not None and len(self.labels) != len(names):
            raise InputError(f"labels has {len(self.labels)} name(s) for {len(names)} values.")
        return [Output.named(name) for name in self.labels or names], Function(function)

    def _values(self, positions: Positions, values: Floats) -> Floats:
        return self._call(positions, values)[1]

    def _call(self, positions: Positions, values: Floats) -> tuple[list[str], Floats]:
        given = np.array(values, order="C").view(_Labelled)
        given.positions = positions
        try:
            found = self.function(given)
        except (TypeError, ValueError) as error:
            error.add_note("In a transform, t[i] is an array: use NumPy's functions on it.")
            raise
        name = str(getattr(self.function, "__name__", "<lambda>")).replace("<lambda>", "transform")
        if isinstance(found, Mapping):
            names, rows = list(map(str, found)), list(found.values())
        elif isinstance(found, list | tuple) or np.ndim(found) > 1:
            names, rows = [f"{name}[{k}]" for k in range(len(found))], list(found)
        else:
            names, rows = [name], [found]
        if not rows or any(np.shape(row) != values.shape[1:] for row in rows):
            raise InputError(_MIXES)
        return names, np.array(rows, dtype=float)


_MIXES = (
    "In a transform, t[i] is an array over replicates and runs. The function must return one such "
    "array or several, and must not mix their entries: write t.sum(axis=0), not t.sum()."
)


class _Labelled(np.ndarray):
    """Values (O, M) whose rows can be found by label too."""

    positions: Positions | None = None  # what is computed from them has no labels

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str) and self.positions is not None:
            key = self.positions[key]
        return self.view(np.ndarray)[key]


class Exp(Derivation):
    def bind(self, outputs: Sequence[Output], estimate: Floats) -> tuple[list[Output], Map]:
        made = [Output.named(f"exp({each.name})", each.domain, cell=each.cell) for each in outputs]
        return made, Exponential()


class Derivable(ABC, Generic[Made]):
    """On a result these give a result. On a statistic they give a statistic, which `simulate`
    takes, with the same function of the population's values as its truth."""

    @abstractmethod
    def _derived(self, derivation: Derivation) -> Made: ...

    def contrast(self, weights: Any) -> Made:
        """Linear combinations L t of the outputs, with covariance L V L'.

        Each takes the least degrees of freedom of the outputs that it uses.

        Parameters
        ----------
        weights
            A vector with one weight for each output, a matrix with one such row for each
            combination, or ``{name: {label: coefficient}}``.

        Examples
        --------
        >>> design = fb.Survey({"y": [1, 3, 2, 6, 9, 6], "g": list("aaabbb")})
        >>> gap = {"gap": {"mean(y) | g=b": 1, "mean(y) | g=a": -1}}
        >>> fb.estimate(design, fb.Mean("y", by="g")).contrast(gap).estimate
        array([5.])
        """
        return self._derived(Contrast(weights))

    def transform(self, function: Callable[[Any], Any], labels: Any = None) -> Made:
        """A smooth function of the outputs.

        It is applied to each replicate, and one where it is not finite counts as failed. Without
        replicates (linearisation, Woodruff, `combine`, `pool`) the delta method is used.

        Parameters
        ----------
        function
            In ``function(t)``, ``t[i]`` and ``t[label]`` are arrays over replicates and runs. It
            returns one such array, or a list or dict of them.
        labels
            Names for what it returns.

        Examples
        --------
        >>> design = fb.Survey({"y": [1, 3, 2, 6, 9, 6], "g": list("aaabbb")})
        >>> ratio = fb.Mean("y", by="g").transform(lambda t: t[1] / t[0], "b over a")
        >>> fb.estimate(design, ratio).estimate
        array([3.5])
        """
        return self._derived(Transform(function, labels))

    def standardize(self, over: str, shares: Any) -> Made:
        """Average over the levels of one `by` column, with a standard population's shares.

        This is direct standardisation, as R's svystandardize. An empty cell gives NaN.

        Parameters
        ----------
        over
            One of the `by` columns. The others remain as domains.
        shares
            ``{level: share}``, or a list for the sorted levels. They need not add to 1.

        Examples
        --------
        >>> design = fb.Survey({"y": [1, 3, 2, 6, 9, 6], "age": [1, 1, 1, 2, 2, 2]})
        >>> fb.estimate(design, fb.Mean("y", by="age")).standardize("age", {1: 80, 2: 20}).estimate
        array([3.])
        """
        return self._derived(Standardize(over, shares))

    def exp(self) -> Made:
        """The exponential of each output, as for odds ratios and rate ratios.

        The SE is the delta method's. The confidence limits are the exponentials of the input's,
        and tests stay the input's.

        Examples
        --------
        >>> data = {"y": [0, 0, 1, 1, 0, 1, 1, 1], "x": [0, 0, 0, 0, 1, 1, 1, 1]}
        >>> fit = fb.Regression("y", "x", family="logistic")
        >>> fb.estimate(fb.Survey(data), fit, fb.Linearization()).exp().estimate.round(6)
        array([1., 3.])
        """
        return self._derived(Exp())
