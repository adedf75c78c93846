"""Imputation, as a design or a plan asks for it."""

from dataclasses import KW_ONLY, field, replace
from typing import Literal, Self

import numpy as np

from fastboot import limits
from fastboot.arrays import Ints, Words
from fastboot.checks import Groups, Name, OptionalNames
from fastboot.engine import Adjustment, Batch, Layer, Layout, Sample
from fastboot.engine.adjusted.imputation import Imputation
from fastboot.engine.layout.phase import Response
from fastboot.errors import InputError
from fastboot.seeds import DONORS, derive

How = Literal["mean", "ratio", "regression", "hotdeck"]


class Impute(Adjustment):
    """Impute what a plan's `response` has left missing, in each run.

    Parameters
    ----------
    column, how, aux, classes, rao_shao
        As in `Survey.impute`.

    Examples
    --------
    >>> fb.SurveyPlan(50, response=0.7, adjust=fb.Impute("y", how="hotdeck"))
    SurveyPlan(50, response=0.7, adjust=Impute('y', how='hotdeck'))
    """

    column: Name
    _: KW_ONLY
    how: How = "mean"
    aux: OptionalNames = None
    classes: Groups = None
    rao_shao: bool = True
    _seeds: Words = field(init=False)  # for the choice of donors in each sample

    def _settle(self) -> None:
        if len(self.aux) > 1 and self.how == "ratio":
            raise InputError("Ratio imputation takes one aux. For several, use regression.")
        if (self.how in ("ratio", "regression")) != bool(self.aux):
            raise InputError("Ratio or regression imputation needs aux; the other kinds take none.")
        limits.MODEL_COLUMNS.check(len(self.aux))

    @property
    def _imputes(self) -> str:
        return self.column

    def _seeded(self, seeds: Words) -> Self:
        return self._changed(_seeds=seeds)

    def _of_samples(self, samples: Ints) -> Self:
        return self._seeded(self._seeds[samples])

    def _as_call(self) -> str:
        seed = f", rng={self._seeds[0]}" if self.how == "hotdeck" else ""
        return f"impute({self.column!r}, how={self.how!r}{seed})"

    def _check(self, batch: Batch) -> None:
        columns = batch.observed
        columns.require(~np.isinf(columns.numeric(self.column)), self.column, "is infinite")
        columns.labels(self.classes)
        for name in self.aux:
            columns.finite(name)

    def _annotated_layout(self, batch: Batch) -> Layout:
        if batch.layout.kind != "Survey":
            return batch.layout
        responded = np.isfinite(batch.observed.numeric(self.column))
        classes = batch.observed.labels(self.classes).codes
        return replace(batch.layout, response=Response(responded, classes, bool(self.aux)))

    def _apply(self, sample: Sample) -> Layer:
        seeds = derive(self._seeds, DONORS) if self.how == "hotdeck" else None
        return Imputation(self, sample, seeds)
