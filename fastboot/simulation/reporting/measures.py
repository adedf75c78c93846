"""Performance measures with Monte Carlo standard errors, by the delta method.

A measure carries its first-order error as one term for each run. Those of a function of measures
follow by the chain rule, so the error in the true MSE, and its correlation with the rest when it
comes from the same runs, are never left out.
"""

from typing import NamedTuple

import numpy as np

from fastboot.arrays import Floats


class Measure(NamedTuple):
    value: float
    terms: dict[str, Floats]  # by series of runs; series are independent

    @staticmethod
    def mean(values: Floats, series: str) -> "Measure":
        """The mean over the runs in which it is defined."""
        is_defined = np.isfinite(values)
        count = int(is_defined.sum())
        mean = values[is_defined].mean() if count else np.float64("nan")
        divisor = np.sqrt(count * (count - 1.0)) if count > 1 else np.nan
        return Measure(mean, {series: np.where(is_defined, values - mean, 0.0) / divisor})

    @staticmethod
    def of(value: float, *slopes: tuple[float, "Measure"]) -> "Measure":
        """A function of other measures, from its value and its derivative in each."""
        terms: dict[str, Floats] = {}
        for slope, measure in slopes:
            for series, values in measure.terms.items():
                terms[series] = terms.get(series, 0.0) + slope * values
        return Measure(value, terms)

    @property
    def se(self) -> float:
        return float(np.sqrt(sum(np.square(values).sum() for values in self.terms.values())))

    def over(self, other: "Measure") -> "Measure":
        ratio = self.value / other.value
        return Measure.of(ratio, (1 / other.value, self), (-ratio / other.value, other))

    def root(self) -> "Measure":
        root = np.sqrt(self.value)
        return Measure.of(root, (0.5 / root, self))

    def percent(self, less: float = 0.0) -> "Measure":
        return Measure.of(100 * (self.value - less), (100, self))


def squared_error(variances: Floats, mse: Measure, series: str) -> Measure:
    """The mean of (variance estimate - true MSE)**2."""
    gaps = variances - mse.value
    squares = Measure.mean(gaps**2, series)
    return Measure.of(squares.value, (1, squares), (-2 * Measure.mean(gaps, series).value, mse))


def as_columns(measures: dict[str, Measure]) -> dict[str, float]:
    pairs = ({name: float(each.value), f"{name}_se": each.se} for name, each in measures.items())
    return {key: value for pair in pairs for key, value in pair.items()}
