"""Reweighting for unit nonresponse, as a design or a plan asks for it."""

from collections.abc import Collection
from dataclasses import KW_ONLY, field

import numpy as np

from fastboot.arrays import Flags, Floats, for_each_sample, group_counts, standardised
from fastboot.checks import Groups, OptionalNames
from fastboot.data.columns import Columns
from fastboot.data.labels import Labels
from fastboot.data.predictors import predictors
from fastboot.engine import Adjustment, Batch, Layer, Sample, Scheme
from fastboot.engine.adjusted.nonresponse import Logistic, Propensity, Reweighting
from fastboot.engine.log import GroupNames
from fastboot.errors import InputError
from fastboot.rules.table import Fact

RESPONDED = "_responded"  # the column that a plan's sampler adds
NEEDED = "Nonrespondents need it too."


class Nonresponse(Adjustment):
    """Reweight each run's respondents, whom the plan's `response` draws, to stand for its sample.

    Parameters
    ----------
    classes, x
        As in `Survey.adjust_nonresponse`. With neither, the sample is one class.

    Examples
    --------
    >>> fb.SurveyPlan(50, response=0.7, adjust=fb.Nonresponse(classes="region"))
    SurveyPlan(50, response=0.7, adjust=Nonresponse(classes='region'))
    """

    _: KW_ONLY
    classes: Groups = None
    x: OptionalNames = None
    _responded: str | None = field(default=None, init=False)  # a design's own column

    @property
    def _column_names(self) -> list[str]:
        return [*filter(None, [self._responded]), *self.classes, *self.x]

    @property
    def _facts(self) -> Collection[Fact]:
        return [Fact.REWEIGHTED, *[Fact.VISITS_ROWS] * bool(self.x)]

    def _as_call(self) -> str:
        arguments = [repr(self._responded or RESPONDED), *self._arguments()]
        return f"adjust_nonresponse({', '.join(arguments)})"

    def _adds_replicates(self, scheme: Scheme) -> bool:
        return not scheme.is_bootstrap and scheme.omitted is not None and bool(scheme.omitted.any())

    def _respondents(self, columns: Columns, has_weight: Flags) -> Flags:
        name = self._responded or RESPONDED
        values = np.where(has_weight, columns.numeric(name), 0.0)
        columns.require(~np.isnan(values), name, "is missing", "Mark a nonrespondent with 0.")
        return columns.indicator(name, values, "Mark respondents with 1, and all others with 0.")

    def _keeps(self, columns: Columns, has_weight: Flags) -> tuple[Columns, Flags]:
        responded = self._respondents(columns, has_weight)
        rows = np.where(responded, np.arange(columns.n_rows), responded.argmax(axis=1)[:, None])
        return columns.take(for_each_sample(rows, columns.n_samples)), responded

    def _class_labels(self, columns: Columns, has_weight: Flags) -> Labels:
        found = columns.labels(self.classes, NEEDED, has_weight)
        return Labels(np.maximum(found.codes, 0), found.levels)

    def _predictors(self, columns: Columns, has_weight: Flags) -> list[Floats]:
        terms = predictors(columns, self.x)
        found = [columns.finite(name, NEEDED, has_weight, values) for name, _, values in terms]
        return [standardised(values, has_weight)[0] * has_weight for values in found]

    def _check(self, batch: Batch) -> None:
        if any(each._imputes for each in batch.adjustments):
            raise InputError("Adjust for nonresponse first, and impute respondents' gaps after it.")
        columns, has_weight = batch.kept
        responded = self._respondents(columns, has_weight)
        classes = self._class_labels(columns, has_weight)
        self._predictors(columns, has_weight)
        sampled = group_counts(classes.codes, len(classes.levels), has_weight)
        answered = group_counts(classes.codes, len(classes.levels), responded)
        keys = np.arange(len(classes.levels))[None] if self.classes else None
        problem = "Nobody in {} responded." + " Merge classes." * bool(self.classes)
        names = GroupNames(("class", "classes"), keys, classes.levels)
        names.refuse((sampled > 0) & (answered == 0), problem)

    def _apply(self, sample: Sample) -> Layer:
        columns, has_weight = sample.columns, sample.has_weight
        classes, x = self._class_labels(columns, has_weight), self._predictors(columns, has_weight)
        model = (Logistic if x else Propensity)(classes.codes, len(classes.levels), x)
        kept, responded = self._keeps(columns, has_weight)
        return Reweighting(sample, responded, model, kept)
