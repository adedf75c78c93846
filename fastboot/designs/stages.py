"""From the columns that declare a design to the `Layout` of one sample, or of many."""

import hashlib
from dataclasses import KW_ONLY, dataclass, field, replace
from itertools import zip_longest
from typing import Annotated, Any

import numpy as np

from fastboot import checks
from fastboot.arrays import Flags, Floats, Ints, leading, pick
from fastboot.checks import Name, OptionalNames
from fastboot.data.columns import Columns, are_ordinary, check_magnitude
from fastboot.designs.replicate_sources import known_weights
from fastboot.engine import Layout, Stage
from fastboot.engine.layout.layout import STRATA
from fastboot.engine.layout.stage import Joint, encode_stage
from fastboot.engine.log import GroupNames
from fastboot.errors import InputError, refusing
from fastboot.frozen import Frozen

ROUNDING = 1e-5  # relative: a matrix is often saved to six digits
LONELY_POLICIES = ("fail", "certainty", "remove", "average", "adjust")
SAMPLINGS = ("srs", "replacement", "pps", "poisson")
NEARLY_SURE = 1e-12  # a probability this close to 1 is 1, but for rounding


@dataclass(frozen=True)
class JointMatrix:
    values: Floats = field(compare=False)
    digest: str

    @staticmethod
    def of(argument: str, given: Any) -> "JointMatrix":
        if isinstance(given, JointMatrix):
            return given
        with refusing((TypeError, ValueError), "joint must be a matrix of numbers"):
            values = np.array(given, dtype="<f8", order="C")
        if values.ndim != 2 or values.shape[0] != values.shape[1]:
            raise InputError(f"joint must be a square matrix, but its shape is {values.shape}.")
        _require((values >= 0) & (values <= 1), "is not a probability")
        _require(abs(values - values.T) <= ROUNDING * values, "differs from its mirror image")
        return JointMatrix(values, hashlib.sha256(values.tobytes()).hexdigest()[:16])

    def __repr__(self) -> str:
        return f"<{len(self.values):,} x {len(self.values):,} matrix {self.digest}>"

    def of_units(self, columns: Columns, stage: Stage) -> Joint:
        size, n_rows = len(self.values), columns.table.n_rows
        if size == n_rows:
            index = stage.first_rows
            index = index if columns.rows is None else pick(columns.rows, index)
        elif columns.rows is None and size == stage.width:
            index = stage.first_rows.argsort(axis=1).argsort(axis=1)
        else:
            has_psus = columns.rows is None and stage.width < n_rows
            raise InputError(
                f"joint has {size:,} rows, but the data have {n_rows:,}"
                f"{f' in {stage.width:,} PSUs' * has_psus}."
            )
        own, declared = np.broadcast_arrays(self.values.diagonal()[index], stage.probability)
        differs = (abs(own - declared) > ROUNDING * declared) & stage.is_live
        if differs.any():
            s, j = np.argwhere(differs)[0]
            raise InputError(
                f"joint[{index[s, j]}, {index[s, j]}] is {own[s, j]:g}, but that unit's "
                f"probability is {declared[s, j]:g}. The diagonal must hold the probabilities, in "
                "the order of the rows."
            )
        _check_pairs(joint := Joint(self.values, index), stage)
        return joint


def _check_pairs(joint: Joint, stage: Stage) -> None:
    both, p, q = joint.among(), stage.probability[:, :, None], stage.probability[:, None]
    is_within, product = stage.stratum[:, :, None] == stage.stratum[:, None], p * q
    is_padding = ~(stage.is_live[:, :, None] & stage.is_live[:, None])
    is_independent = abs(both - product) <= 3 * ROUNDING * product
    is_enough = both >= p + q - 1 - 3 * ROUNDING
    too_low = "is below the least that the two units' own probabilities allow"
    across = "joins two strata, so it must be the product of their probabilities (or left at 0)"
    for holds, problem in (
        ((both > 0) | ~is_within, "is 0, yet both units are in the sample"),
        (both <= np.minimum(p, q) * (1 + 2 * ROUNDING), "exceeds one unit's own probability"),
        (is_enough | ~is_within, too_low),
        (is_within | is_independent | (both == 0), across),
    ):
        _require(holds | is_padding, problem, joint.index)


def _require(holds: Flags, problem: str, index: Any = None) -> None:
    if not holds.all():
        place = np.argwhere(~holds)[0]
        j, k = place if index is None else index[min(place[0], len(index) - 1), place[1:]]
        raise InputError(f"joint[{j}, {k}] {problem}.")


def _by_stage(argument: str, value: Any) -> tuple[str | None, ...]:
    """Column names, with None for a stage that has none. One column may serve two stages."""
    listed = [] if value is None else list(checks.several(value))
    while listed and listed[-1] is None:
        listed.pop()
    are_names = all(isinstance(each, str | None) for each in listed)
    checks.expect(are_names, argument, "a column name or a list of names", value)
    return tuple(listed)


def _population_sizes(argument: str, value: Any) -> tuple[Any, ...]:
    """The first stage's may be a number."""
    first, *later = checks.several(value) or (None,)
    if first is None or isinstance(first, str):
        return _by_stage(argument, value)
    if first == np.inf:
        return _by_stage(argument, [None, *later])
    return checks.positive(argument, first), *_by_stage(argument, later)


def _samplings(argument: str, value: Any) -> tuple[str | None, ...]:
    listed = () if value is None else checks.several(value)
    return tuple(None if x is None else checks.choice(argument, x, SAMPLINGS) for x in listed)


class Declaration(Frozen):
    """The arguments that say how a (first-phase) sample was drawn."""

    _: KW_ONLY
    weights: Name | None = None
    strata: OptionalNames = None
    psu: OptionalNames = None
    # These three are held with an entry, or None, for each stage.
    population_size: Annotated[Any, _population_sizes, checks.COLUMNS] = None
    probability: Annotated[Any, _by_stage, checks.COLUMNS] = None
    sampling: Annotated[Any, _samplings] = None
    order: Name | None = None
    joint: Annotated[Any, JointMatrix.of] | None = None
    lonely_psu: Annotated[str, checks.one_of(LONELY_POLICIES)] = "fail"
    blank_as_zero: bool = False

    @property
    def _stages(self) -> list[tuple[Any, ...]]:
        """Each stage's label, population size, probability and sampling."""
        listed = self.psu or (None,), self.population_size, self.probability, self.sampling
        return list(zip_longest(*listed))

    def _settle(self) -> None:
        for argument in ("population_size", "probability", "sampling"):
            if (count := len(getattr(self, argument))) > len(self.psu) + 1:
                raise InputError(f"{argument} lists {count} stages but psu lists {len(self.psu)}.")
        is_known = []
        for number, (_, size, probability, sampling) in enumerate(self._stages, start=1):
            is_known.append(size is not None or probability is not None)
            if size is not None and probability is not None:
                raise InputError(
                    f"Stage {number} has both a population_size and a probability. Give one, and "
                    "None in the other's list."
                )
            if probability is not None and sampling is None:
                raise InputError(
                    f"Stage {number} has a probability, so sampling must say how it was drawn: "
                    f"{', '.join(map(repr, SAMPLINGS))}. Give a list for several stages."
                )
            if probability is None and sampling in ("pps", "poisson"):
                raise InputError(
                    f"Stage {number} has sampling={sampling!r}, so it needs a probability."
                )
        if self.weights is None and any(is_known) and not all(is_known):
            given = "probability or population_size" if self.probability else "population_size"
            raise InputError(
                f"psu lists {len(is_known)} stages but {given} only {sum(is_known)}, so the "
                "weights cannot be worked out. Give weights, or a population size or probability "
                "for every stage."
            )
        self._check_first_stage()

    def _check_first_stage(self) -> None:
        _, size, probability, sampling = self._stages[0]
        if self.order is not None and (sampling == "poisson" or self.joint is not None):
            raise InputError(
                "order marks a systematic sample, so it goes with neither joint nor "
                "sampling='poisson'."
            )
        if self.joint is not None and (
            len(self._stages) > 1 or sampling == "replacement" or (size or probability) is None
        ):
            raise InputError(
                "joint needs a sample of one stage, drawn without replacement, with its "
                "probability or population_size."
            )

    def _layout(self, columns: Columns, n_rows: Ints | None = None) -> Layout:
        """Of samples that have `n_rows` (S,) live rows each. If so, it awaits `Batch.by_shape`."""
        width = columns.n_rows
        is_live = None if n_rows is None else leading(n_rows, width)
        n_rows = np.array([width]) if n_rows is None else n_rows
        keys, levels = columns.keys(self.strata) if self.strata else (None, None)
        names, stages = GroupNames(STRATA), list[Stage]()
        implied = np.ones((1, width * (self.weights is None)))
        for psu, size, probability, sampling in self._stages:
            label = None if psu is None else columns.keys((psu,))[0]
            above = stages[-1].unit if stages else keys
            stage, first_row = encode_stage(above, label, n_rows, width, not columns.is_drawn)
            if not stages and keys is not None:
                names = GroupNames(STRATA, pick(keys, first_row), levels)
            if size is not None:
                population = _population(columns, size, stage, first_row, sampling)
                stage = replace(stage, population=population)
            elif probability is not None:
                stage = _with_probability(columns, probability, stage, first_row, sampling)
            if self.weights is None and probability is not None:
                implied = implied / columns.numeric(probability)
            elif self.weights is None and size is not None:
                implied = implied * stage.by_row(stage.population / np.maximum(stage.size, 1))
            stages.append(_replaced(stage) if sampling == "replacement" else stage)
        weights, weighted = self._weights(columns, implied, is_live)
        order = None if self.order is None else _order(columns, self.order, stages[0])
        joint = self.joint and self.joint.of_units(columns, stages[0])
        plain = columns.n_samples, n_rows, weights, tuple(stages), names, self.lonely_psu
        return Layout(*plain, weighted=weighted, order=order, joint=joint)

    def _weights(
        self, columns: Columns, implied: Floats, is_live: Flags | None
    ) -> tuple[Floats, Flags | None]:
        """With the rows that have any, unless all do."""
        has_zeros = is_live is not None
        weights = implied if self.weights is None else columns.numeric(self.weights)
        if self.weights is not None and not are_ordinary(weights, as_weights=True):
            weights = known_weights(columns, self.weights, weights, self.blank_as_zero)
            has_zeros = True
            columns.require(weights >= 0, self.weights, "is negative")
            check_magnitude(self.weights, weights.max(axis=1))
            if not columns.is_drawn and not weights.any():
                raise InputError(f"Every weight in column {self.weights!r} is zero.")
        if is_live is not None:
            weights = weights * is_live
        return weights, weights != 0 if has_zeros else None


def _population(
    columns: Columns, given: str | float, stage: Stage, first_row: Ints, sampling: str | None
) -> Floats:
    least = np.minimum(stage.size, 1) if sampling == "replacement" else stage.size
    if not isinstance(given, str):
        if stage.size.shape[1] > 1:
            raise InputError(
                "With strata, population_size must be a column that holds each stratum's count."
            )
        if given < least.max():
            sampled = f"the {stage.size.max():,} units sampled"
            raise InputError(f"population_size is {given:g}, below {sampled}.")
        return np.array([[given]])
    values = columns.finite(given)
    population = pick(values, first_row)
    columns.require(values == stage.by_row(population), given, "changes within its stratum")
    if (population < least).any():
        problem = "is below the number of units sampled"
        remedy = "population_size is a count of units, not a sampling fraction."
        columns.require(stage.by_row(population >= least), given, problem, remedy)
    return population


def _with_probability(
    columns: Columns, name: str, stage: Stage, first_row: Ints, sampling: str
) -> Stage:
    values = columns.finite(name)
    is_valid = (values > 0) & (values <= 1 + NEARLY_SURE)
    remedy = "A unit that was sure to be drawn has 1. Weights go in weights."
    columns.require(is_valid, name, "is not a probability in (0, 1]", remedy)
    remedy = "Give each stage's own probability, conditional on the stages before."
    by_unit = _of_units(columns, name, stage, remedy)
    by_unit = np.where(by_unit < 1 - NEARLY_SURE, by_unit, 1.0)
    if sampling in ("pps", "poisson"):
        return replace(stage, sampling=sampling, unequal=by_unit)
    values = pick(by_unit, stage.unit)
    fraction = pick(values, first_row)
    if sampling == "srs":
        remedy = "Unequal probabilities need sampling='pps' or 'poisson'."
        is_constant = values == stage.by_row(fraction)
        columns.require(is_constant, name, "changes within its stratum", remedy)
    return replace(stage, population=np.where(stage.size > 0, stage.size / fraction, np.inf))


def _of_units(columns: Columns, name: str, stage: Stage, remedy: str) -> Floats:
    """A column that must have one value in each unit: (S, U)."""
    values = columns.finite(name)
    by_unit = pick(values, stage.first_rows)
    columns.require(values == pick(by_unit, stage.unit), name, "changes within its unit", remedy)
    return by_unit


def _replaced(stage: Stage) -> Stage:
    """Drawn with replacement: there is no correction, unless there was only one unit to draw."""
    is_only = (stage.population == 1) & (stage.size > 0)
    return replace(stage, population=np.where(is_only, stage.size, np.inf))


def _order(columns: Columns, name: str, stage: Stage) -> Ints:
    """Units that tie keep the order of their rows."""
    place = _of_units(columns, name, stage, "order is the place of each PSU in the frame.")
    keys = np.broadcast_arrays(stage.first_rows, place, stage.stratum, ~stage.is_live)
    return np.lexsort(keys, axis=1)
