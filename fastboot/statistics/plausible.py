"""A statistic of plausible values."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY
from typing import Literal

from fastboot import checks
from fastboot.errors import InputError
from fastboot.statistics.base import Composite, Derived, Statistic


class Plausible(Composite):
    """A statistic of plausible values or multiple imputations, pooled by Rubin's rules.

    It is estimated on the j-th column of every name, with the same replicates. The estimate is the
    mean of the m estimates, and the variance U + (1 + 1/m) B, where U is their mean variance and B
    the variance between them. Degrees of freedom are those of `pool`. Contrasts and transforms are
    taken within each j, and then pooled.

    Parameters
    ----------
    statistic
        Any statistic, with a stand-in name wherever it reads plausible values.
    columns
        ``{name: columns}``, with the same number of columns, two or more, for each name.
    variance_from
        "all", or "first" to take U from the first value alone.

    Examples
    --------
    >>> import fastboot as fb
    >>> design = fb.Survey({"pv1": [480, 520, 560, 440], "pv2": [500, 510, 590, 440]})
    >>> result = fb.estimate(design, Plausible(fb.Mean("math"), {"math": ["pv1", "pv2"]}))
    >>> print(result.labels, result.estimate, result.se.round(2))
    ['mean(math)'] [505.] [29.72]
    """

    columns: Mapping[str, Sequence[str]]
    _: KW_ONLY
    variance_from: Literal["all", "first"] = "all"

    def _settle(self) -> None:
        statistic, columns = self.statistic, self.columns
        checks.instance("statistic", statistic, Statistic, "Mean('y')")
        if is_pooled(statistic):
            raise InputError("Plausible cannot be nested. Give all the names to one of them.")
        if not isinstance(columns, Mapping) or not columns:
            raise InputError(
                f"columns must be like {{'math': ['pv1', 'pv2']}}, not {checks.brief(columns)}."
            )
        named = {name: list(checks.names("columns", each)) for name, each in columns.items()}
        counts = {len(each) for each in named.values()}
        if len(counts) > 1 or min(counts) < 2:
            raise InputError("Every name needs the same number of plausible values, two or more.")
        for name in named:
            if name not in statistic._column_names:
                raise InputError(f"{statistic!r} does not read {name!r}.")
        self._set(columns=named, by=statistic.by, dropna=statistic.dropna)
        self._set(y=tuple(self._actual(statistic.y)))

    def _actual(self, names: Iterable[str]) -> list[str]:
        return [column for name in names for column in self.columns.get(name, [name])]

    @property
    def _column_names(self) -> list[str]:
        return self._actual(self.statistic._column_names)

    @property
    def _label_names(self) -> list[Sequence[str]]:
        return [
            tuple(draw.get(name, name) for name in names)
            for draw in self._draws
            for names in self.statistic._label_names
        ]

    @property
    def _draws(self) -> list[dict[str, str]]:
        """For each j, the column that stands for each name."""
        draws = zip(*self.columns.values(), strict=True)
        return [dict(zip(self.columns, draw, strict=True)) for draw in draws]


def is_pooled(statistic: Statistic) -> bool:
    while isinstance(statistic, Derived):
        statistic = statistic.statistic
    return isinstance(statistic, Plausible)
