"""The adjustments of a design: checked when they are declared, applied to each scheme's weights."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fastboot import checks, limits
from fastboot.arrays import Floats, Ints, Words, for_each_sample, standardised
from fastboot.data.columns import Columns
from fastboot.data.labels import Labels, compress
from fastboot.data.predictors import predictors
from fastboot.engine import calibration
from fastboot.engine.calibration import Calibration, Variables
from fastboot.engine.imputation import Imputation
from fastboot.engine.sample import Sample
from fastboot.errors import InputError, SampleError
from fastboot.seeds import derive


class Step(ABC):
    @abstractmethod
    def check(self, columns: Columns, earlier: Sequence["Step"]) -> None:
        """Raise `InputError` if the step does not fit the data."""

    @abstractmethod
    def apply(self, sample: Sample) -> Sample: ...


class CalibrationStep(Step):
    def __init__(self, call: str, totals: Any, distance: str, bounds: Any, count: Any) -> None:
        if not isinstance(totals, Mapping) or not (totals or count):
            raise InputError(
                "totals must map each column to {level: count} or to one number, "
                f"not {checks.brief(totals)}."
            )
        self.call = call
        self.distance = checks.choice("distance", distance, ("linear", "raking", "logit"))
        self.bounds = _bounds(distance, bounds)
        self.count = None if count is None else checks.positive("count", count)
        n_columns = sum(len(given) if hasattr(given, "items") else 1 for given in totals.values())
        is_single = len(totals) == 1 and distance != "logit"
        (limits.POST_STRATA if is_single else limits.CALIBRATION_COLUMNS).check(n_columns)
        self.margins: dict[tuple[str, ...], dict[Any, float]] = {}
        self.sums: dict[str, float] = {}
        for key, given in totals.items():
            what = f"The total of {key!r}"
            if hasattr(given, "items"):
                counts = {level: checks.number(what, value) for level, value in given.items()}
                self.margins[checks.names("A key of totals", key)] = counts
            else:
                self.sums[checks.name("A key of totals", key)] = checks.number(what, given)
        if call == "poststratify" and (self.sums or len(self.margins) != 1):
            raise InputError(
                "poststratify takes one column with {level: count}. For several margins use rake, "
                "and for numeric totals use calibrate."
            )
        self._check_margins_agree()

    def _check_margins_agree(self) -> None:
        sizes = {", ".join(key): sum(counts.values()) for key, counts in self.margins.items()}
        if self.count is not None:
            sizes["count"] = self.count
        self.population = next(iter(sizes.values()), None)
        if sizes and max(sizes.values()) - min(sizes.values()) > 1e-7 * max(sizes.values()):
            found = "; ".join(f"{key}: {size:.10g}" for key, size in sizes.items())
            raise InputError(f"The margins add to different population sizes ({found}).")

    def __repr__(self) -> str:
        names = [name for key in self.margins for name in key] + list(self.sums)
        distance = f", distance={self.distance!r}" if self.call == "calibrate" else ""
        return f"{self.call}(<totals of {', '.join(names)}>{distance})"

    def check(self, columns: Columns, earlier: Sequence[Step]) -> None:
        _refuse_imputed([*self.sums, *(name for key in self.margins for name in key)], earlier)
        self._encoded = self._encode(columns)

    def _encode(self, columns: Columns) -> tuple[Variables, Floats]:
        cell: Ints | None = None
        index = np.zeros((1, 0), np.int64)
        targets: list[float] = []
        for names, counts in self.margins.items():
            codes, wanted = _match(columns, names, counts)
            assert self.population is not None
            if cell is None:
                cell, keys = codes, np.arange(len(wanted))
            else:
                cell, keys = compress(cell * len(wanted) + codes)
            index = np.column_stack([index[keys // len(wanted)], len(targets) + keys % len(wanted)])
            targets.extend(wanted * (self.population / wanted.sum()))  # absorbs rounding
        if not self.margins and self.count is not None:
            index, targets = np.zeros((1, 1), np.int64), [self.count]
        goals = [for_each_sample(np.array([targets]), columns.n_samples)]
        numeric = []
        for name, total in self.sums.items():
            values = columns.finite(name)
            goal = np.full((columns.n_samples, 1), total)
            if self.population is not None:  # with an intercept, centring changes only the rounding
                values, centre, spread = standardised(values)
                goal = (goal - centre * self.population) / spread
            numeric.append(values)
            goals.append(goal)
        return Variables(cell, index, len(targets), numeric), np.concatenate(goals, axis=1)

    def apply(self, sample: Sample) -> Sample:
        variables, targets = self._encoded
        before, bounds = sample.weights, self.bounds
        if variables.is_partition and self.distance != "logit":
            after = calibration.poststratified(before, variables, targets)
            bounds = None
        elif bounds is None:
            wanted = np.ascontiguousarray(targets.T[..., None])
            after = calibration.linearly_calibrated(before, variables, lambda _: wanted)
        else:
            after = calibration.iteratively_calibrated(
                before, variables, targets, bounds, sample.full
            )
        layer = Calibration(variables, before, after, bounds)
        return replace(sample, weights=after, layers=(*sample.layers, layer), is_adjusted=True)


def _bounds(distance: str, bounds: Any) -> tuple[float, float] | None:
    if distance != "logit":
        if bounds is not None:
            raise InputError("bounds need distance='logit'.")
        return (0.0, np.inf) if distance == "raking" else None
    found = () if bounds is None else checks.numbers("bounds", bounds)
    if len(found) != 2 or not found[0] < 1 < found[1]:
        raise InputError(
            f"distance='logit' needs bounds=(lower, upper) on either side of 1, not {bounds!r}."
        )
    return found[0], found[1]


def _match(
    columns: Columns, names: tuple[str, ...], counts: dict[Any, float]
) -> tuple[Ints, Floats]:
    """Each row's level, and the count wanted for each level."""
    labels, what = columns.labels(names), ", ".join(map(repr, names))
    wanted = np.full(len(labels.levels), np.nan)
    for (level, count), code in zip(counts.items(), labels.position(list(counts)), strict=True):
        if count < 0:
            raise InputError(f"The count of level {level!r} of {what} is negative.")
        if code is None and count > 0:
            raise SampleError(f"Level {level!r} of {what} has a total but no sampled row.")
        if code is not None:
            if not np.isnan(wanted[code]):
                raise InputError(f"Level {level!r} of {what} is given twice.")
            wanted[code] = count
    lacking = ~(wanted > 0)
    if lacking.any():
        sampled = np.bincount(labels.codes.ravel(), minlength=len(wanted)) > 0
        absent = [repr(labels.levels[code]) for code in np.flatnonzero(lacking & sampled).tolist()]
        if absent:
            raise InputError(
                f"totals has no positive count for {checks.listing(absent)} of {what}."
            )
    return labels.codes, np.nan_to_num(wanted)


def _refuse_imputed(names: Sequence[str], earlier: Sequence[Step]) -> None:
    for step in earlier:
        if isinstance(step, ImputationStep) and step.column in names:
            raise InputError(f"Column {step.column!r} is imputed, so no later step can use it.")


class ImputationStep(Step):
    def __init__(
        self, column: str, how: str, aux: str | None, classes: Any, seeds: Words, rao_shao: bool
    ) -> None:
        self.column, self.seeds = checks.name("column", column), seeds
        self.classes = checks.optional_names("classes", classes)
        self.rao_shao = checks.flag("rao_shao", rao_shao)
        self.how = checks.choice("how", how, ("mean", "ratio", "hotdeck"))
        if (how == "ratio") != (aux is not None):
            raise InputError("Ratio imputation needs aux, and the other kinds take none.")
        self.aux = None if aux is None else checks.name("aux", aux)

    def __repr__(self) -> str:
        seed = f", rng={self.seeds[0]}" if self.how == "hotdeck" else ""
        return f"impute({self.column!r}, how={self.how!r}{seed})"

    def check(self, columns: Columns, earlier: Sequence[Step]) -> None:
        _refuse_imputed([self.column, self.aux or "", *self.classes], earlier)
        columns.require(~np.isinf(columns.numeric(self.column)), self.column, "is infinite")
        self.class_labels(columns)
        if self.aux is not None:
            columns.finite(self.aux)

    def class_labels(self, columns: Columns) -> Labels:
        if self.classes:
            return columns.labels(self.classes)
        return Labels(np.zeros((1, columns.n_rows), np.int64), ["all"])

    def apply(self, sample: Sample) -> Sample:
        columns = sample.columns
        imputation = Imputation(
            self.column,
            columns.numeric(self.column),
            None if self.aux is None else columns.numeric(self.aux),
            self.class_labels(columns),
            sample.scheme.respondents or sample.weights,
            sample.full,
            derive(self.seeds, 1) if self.how == "hotdeck" else None,
            self.rao_shao,
        )
        reason = (
            f"an imputation class has all its respondents for {self.column!r} in one PSU, "
            "so the SE may be too low"
        )
        sample.full.fall_back(
            reason, imputation.rests_on_one(sample.psu, sample.certain)[..., None]
        )
        if not self.rao_shao:
            caution = f"Imputed values of {self.column!r} count as observed, so the SE is too low."
            sample = replace(sample, cautions=(*sample.cautions, caution))
        return replace(sample, layers=(*sample.layers, imputation))


class FirstPhaseStep(Step):
    def __init__(self, x: tuple[str, ...]) -> None:
        self.x = x

    def __repr__(self) -> str:
        return f"calibrate_to_phase1({list(self.x)})"

    def check(self, columns: Columns, earlier: Sequence[Step]) -> None:
        _refuse_imputed(self.x, earlier)

    def auxiliaries(self, first_phase: Columns) -> list[Floats]:
        terms = predictors(first_phase, self.x)
        for name, _, values in terms:
            first_phase.require(np.isfinite(values), name, "is missing or infinite")
        return [values for _, _, values in terms]

    def apply(self, sample: Sample) -> Sample:
        assert sample.first_phase is not None
        x = self.auxiliaries(sample.first_phase.columns)
        weights = sample.first_phase.calibrate(sample.weights, x)
        return replace(sample, weights=weights, is_adjusted=True)
