"""Imputation, as a design or a plan asks for it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from fastboot import checks
from fastboot.arrays import Ints, Words
from fastboot.checks import Names
from fastboot.data.columns import Columns
from fastboot.data.labels import Labels
from fastboot.engine.adjusted.imputation import Imputation
from fastboot.engine.batch import Adjustment, Batch
from fastboot.engine.layout.layout import Layout
from fastboot.engine.layout.phase import Response
from fastboot.engine.sample import Layer, Sample
from fastboot.errors import InputError
from fastboot.seeds import derive


class Impute(Adjustment):
    """Impute what a plan's `response` has left missing, in each run.

    Parameters
    ----------
    column, how, aux, classes, rao_shao
        As in `Survey.impute`.

    References
    ----------
    Rao and Shao (1992), as given in Rao, *Resampling methods for complex surveys*.

    Examples
    --------
    >>> import fastboot as fb
    >>> fb.SurveyPlan(50, response=0.7, adjust=fb.Impute("y", how="hotdeck"))
    SurveyPlan(50, response=0.7, adjust=Impute('y', how='hotdeck'))
    """

    column: str
    how: str
    aux: str | None
    classes: tuple[str, ...]
    rao_shao: bool
    _handles_nonresponse = True
    _seeds: Words  # for the choice of donors in each sample

    def __init__(
        self,
        column: str,
        *,
        how: str = "mean",
        aux: str | None = None,
        classes: Names | None = None,
        rao_shao: bool = True,
    ) -> None:
        self._set(
            column=checks.name("column", column),
            how=checks.choice("how", how, ("mean", "ratio", "hotdeck")),
            aux=None if aux is None else checks.name("aux", aux),
            classes=checks.optional_names("classes", classes),
            rao_shao=checks.flag("rao_shao", rao_shao),
        )
        if (how == "ratio") != (aux is not None):
            raise InputError("Ratio imputation needs aux, and the other kinds take none.")

    @property
    def _column_names(self) -> Sequence[str]:
        return [self.column, *self.classes, *filter(None, [self.aux])]

    @property
    def _label_names(self) -> Sequence[tuple[str, ...]]:
        return [self.classes] if self.classes else []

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

    def _class_labels(self, columns: Columns) -> Labels:
        if self.classes:
            return columns.labels(self.classes)
        return Labels(np.zeros((1, columns.n_rows), np.int64), ["all"])

    def _check(self, batch: Batch) -> None:
        columns = batch.observed
        columns.require(~np.isinf(columns.numeric(self.column)), self.column, "is infinite")
        self._class_labels(columns)
        if self.aux is not None:
            columns.finite(self.aux)

    def _arranged(self, batch: Batch) -> Layout:
        if batch.layout.kind != "Survey":
            return batch.layout
        responded = np.isfinite(batch.observed.numeric(self.column))
        classes = self._class_labels(batch.observed).codes
        return replace(
            batch.layout, response=Response(self.column, responded, classes, self.aux is not None)
        )

    def _apply(self, sample: Sample) -> Layer:
        columns = sample.columns
        imputation = Imputation(
            self.column,
            columns.numeric(self.column),
            None
            if self.aux is None
            else np.where(sample.has_weight, columns.numeric(self.aux), 0.0),
            self._class_labels(columns),
            sample.has_weight,
            sample.weights,
            sample.scheme.respondents or sample.weights,
            sample.full,
            derive(self._seeds, 1) if self.how == "hotdeck" else None,
            self.rao_shao,
        )
        reason = (
            f"an imputation class has all its respondents for {self.column!r} in one PSU, "
            "so the SE may be too low"
        )
        sample.full.fall_back(
            reason, imputation.rests_on_one(sample.psu, sample.layout.certain)[..., None]
        )
        return imputation
