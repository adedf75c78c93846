"""Working models, which bring a two-phase design's first-phase auxiliaries into an estimate."""

from collections.abc import Sequence
from dataclasses import field, replace
from typing import NamedTuple

import numpy as np

from fastboot.arrays import NO_INDEX, Flags, Floats, Pair, pick, times, upper_products
from fastboot.checks import Name, Names
from fastboot.data.predictors import predictors
from fastboot.engine import Block, Sample, Terms, Weights
from fastboot.engine.adjusted.first_phase import FirstPhase
from fastboot.engine.weights.scaled import restricted
from fastboot.errors import InputError
from fastboot.estimators.base import DROPNA_REMEDY
from fastboot.frozen import Value
from fastboot.kernels import _fitted, _linalg


class Model(Value):
    x: Names
    variance: str | None = field(default=None, init=False)


class RatioModel(Model):
    """y is proportional to one auxiliary x, with a variance proportional to x.

    As the `model` of a mean or total, it gives the two-phase ratio estimator (Rao and Sitter 1995).

    Parameters
    ----------
    x
        A numeric column that the whole first phase has.

    Examples
    --------
    >>> data = {"x": [1, 2, 3, 4, 5, 9], "y": [2, 5, 5, 8, None, None], "in2": [1, 1, 1, 1, 0, 0]}
    >>> design = fb.TwoPhase(data, phase2="in2")
    >>> mean = fb.Mean("y", model=fb.RatioModel("x"))
    >>> round(fb.estimate(design, mean, fb.Jackknife()).estimate.item(), 3)
    8.0
    """

    def _settle(self) -> None:
        if len(self.x) > 1:
            raise InputError("RatioModel takes one auxiliary; for several, use LinearModel.")


class LinearModel(Model):
    """y is linear in x, with an intercept (Wu and Luan 2003).

    As the `model` of a mean or total, it gives the two-phase regression estimator.

    Parameters
    ----------
    x
        Columns that the whole first phase has. Text becomes dummies.
    variance
        A positive column to which the variance of y is proportional. Without it, that is constant.

    Examples
    --------
    >>> data = {"x": [1, 2, 3, 4, 5, 9], "y": [2, 5, 5, 8, None, None], "in2": [1, 1, 1, 1, 0, 0]}
    >>> design = fb.TwoPhase(data, phase2="in2")
    >>> mean = fb.Mean("y", model=fb.LinearModel("x"))
    >>> round(fb.estimate(design, mean, fb.Jackknife()).estimate.item(), 3)
    7.7
    """

    variance: Name | None = field(default=None, kw_only=True)


class LogisticModel(Model):
    """The log odds of y <= t, or of a 0/1 y, are linear in x.

    The estimate is calibrated on the fitted probabilities (Wu and Luan 2003).

    Parameters
    ----------
    x
        Columns that the whole first phase has. Text becomes dummies.

    Examples
    --------
    >>> data = {"x": [1, 2, 3] * 6, "y": [0, 0, 1, 1] * 3 + [None] * 6, "in2": [1] * 12 + [0] * 6}
    >>> design = fb.TwoPhase(data, phase2="in2")
    >>> mean = fb.Mean("y", model=fb.LogisticModel("x"))
    >>> round(fb.estimate(design, mean, fb.Jackknife()).estimate.item(), 3)
    0.5
    """


class Auxiliaries(NamedTuple):
    """A model's columns over the first phase (S, n1), and the weights of both phases."""

    model: Model
    x: list[Floats]
    variance: Floats | None
    second: Weights
    first: FirstPhase
    known: Flags | None  # second-phase rows that have every auxiliary, if some lack one

    @property
    def has_intercept(self) -> bool:
        return not isinstance(self.model, RatioModel)

    def scaled(self) -> list[Floats]:
        """x on a scale that suits a fit, which changes no fitted value."""
        if isinstance(self.model, LinearModel):
            return self.first.orthonormal(self.second, self.x)
        return [self.first.standardised(x) for x in self.x] if self.has_intercept else self.x

    def require_positive_variance(self) -> None:
        name = self.model.variance or self.model.x[0]
        if self.variance is not None:
            remedy = "The model's variance is proportional to it."
            self.first.columns.require(self.variance > 0, name, "is not positive", remedy)


def first_phase_columns(
    sample: Sample, columns: Sequence[tuple[str, Floats]], dropna: bool
) -> tuple[list[Floats], Weights, FirstPhase, Flags | None]:
    """Checked first-phase columns. With `dropna`, a row that lacks one leaves both phases."""
    first = sample.first_phase
    assert first is not None
    if first.has_weight is not None:  # a row of weight 0 may hold anything
        stand_in = first.has_weight.argmax(axis=1)[:, None]
        columns = [(name, np.where(first.has_weight, x, pick(x, stand_in))) for name, x in columns]
    known = np.logical_and.reduce([np.isfinite(values) for _, values in columns])
    if known.all():
        return [values for _, values in columns], sample.weights, first, None
    if not dropna or first.shift is not None:
        for name, values in columns:
            remedy = "shift_x needs every auxiliary." if dropna else DROPNA_REMEDY
            first.columns.require(np.isfinite(values), name, "is missing or infinite", remedy)
    stand_in = known.argmax(axis=1)[:, None]
    filled = [np.where(known, x, np.take_along_axis(x, stand_in, 1)) for _, x in columns]
    in_second = known[:, : first.n_second]
    first = replace(first, weights=restricted(first.weights, known))
    return filled, restricted(sample.weights, in_second), first, in_second


def require_first_phase(sample: Sample, what: str) -> FirstPhase:
    if sample.first_phase is None:
        raise InputError(
            f"{what} needs a TwoPhase design. With known population totals, use design.calibrate."
        )
    if sample.has_adjustments:
        raise InputError(
            f"{what} would undo the design's adjustments. Leave it out, and use "
            "design.calibrate_to_phase1(x) before the other adjustments."
        )
    return sample.first_phase


def read_auxiliaries(model: Model, sample: Sample, dropna: bool) -> Auxiliaries:
    source = require_first_phase(sample, repr(model)).columns
    if isinstance(model, RatioModel):
        columns = [(model.x[0], source.numeric(model.x[0]))]
    else:
        columns = [(name, values) for name, _, values in predictors(source, model.x)]
    if model.variance is not None:
        columns.append((model.variance, source.numeric(model.variance)))
    if not columns:
        raise InputError(f"The auxiliary of {model!r} has a single label.")
    x, second, first, known = first_phase_columns(sample, columns, dropna)
    variance = x.pop() if model.variance else x[0] if isinstance(model, RatioModel) else None
    return Auxiliaries(model, x, variance, second, first, known)


class LinearFit:
    """A ratio or linear model, refitted in each replicate and evaluated on the first phase."""

    def __init__(self, auxiliaries: Auxiliaries, y: Floats, used: Flags | None) -> None:
        x, variance, n = auxiliaries.scaled(), auxiliaries.variance, auxiliaries.first.n_second
        self.y, self.used = y, np.ones((1, n)) if used is None else used * 1.0
        columns = [*x, np.ones_like(x[0]) if variance is None else variance]
        self.columns = np.stack(np.broadcast_arrays(*columns), axis=1)
        self.shift = auxiliaries.first.shift
        self.shifts = None if self.shift is None else self.shift.of(columns)
        self.weights = auxiliaries.second.rows()
        group = None if used is None else used - np.int64(1)
        second = [column[:, :n] for column in x]
        if auxiliaries.has_intercept:
            precision = None if variance is None else 1 / variance[:, :n]
            regressors, response = [None, *second], times(precision, y)
            # The two sides of the normal equations, whose solution is (P, S, 1, B).
            right = [times(response, column) for column in regressors]
            left = upper_products(regressors, precision)
            sums, n_left = auxiliaries.second.totals(Terms([*left, *right], group)), len(left)
            self.coefficients = lambda block: solve(*np.split(sums(block), [n_left]))
        else:
            sums = auxiliaries.second.totals(Terms([y, *second], group))
            self.coefficients = lambda block: np.divide(*sums(block))[None]

    def __call__(self, block: Block) -> Pair:
        """Each first-phase row's fitted mean and variance: (S, B, n1)."""
        weights = self.weights(block)
        out = block.empty(2, *weights.shape[:2], self.columns.shape[2])
        shifts = np.empty((0, 0, 0, 0)) if self.shifts is None else self.shifts(block)
        cell = NO_INDEX if self.shift is None else self.shift.cell
        fit = self.coefficients(block)[:, :, 0]
        _fitted.linear_moments(self.columns, shifts, cell, fit, self.y, self.used, weights, out)
        return out[0], out[1]


def solve(upper: Floats, right: Floats) -> Floats:
    """Solve symmetric systems along the first axis; see `solve_many`."""
    out = np.empty(right.shape)
    flat = upper.reshape(len(upper), -1), right.reshape(len(right), -1)
    _linalg.solve_many(*flat, out.reshape(len(out), -1))
    return out
