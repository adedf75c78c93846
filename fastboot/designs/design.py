"""What all designs share: their data, their design weights and their chain of adjustments."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from fastboot import checks
from fastboot.adjustments.calibration import Calibrate, Poststratify, Rake
from fastboot.adjustments.imputation import Impute
from fastboot.adjustments.nonresponse import Nonresponse
from fastboot.adjustments.totals import Totals
from fastboot.checks import Names
from fastboot.data.columns import Columns
from fastboot.data.table import Table
from fastboot.designs.subpopulation import rows_inside
from fastboot.engine.batch import Adjustment, Batch
from fastboot.errors import InputError
from fastboot.frozen import Frozen
from fastboot.seeds import Rng, as_keys, resolve_seed


class Design(Frozen):
    """How a sample was drawn. An adjustment gives a new design, and is redone in each replicate."""

    weights: str | None
    _batch: Batch
    _conditions: tuple[str, ...] = ()  # the calls of `where`, as they print

    def _open(self, data: Any) -> Columns:
        self._set(data=None if isinstance(data, Table) else data)
        return Columns(Table.of(data))

    def _then(self, adjustment: Adjustment) -> Self:
        if self._conditions:
            raise InputError(
                "An adjustment is of the whole sample. Adjust first, then use `where`."
            )
        with np.errstate(all="ignore"):
            batch = self._batch.then(adjustment)
            adjustment._check(batch)
        return self._changed(_batch=batch)

    def adjust_nonresponse(
        self, responded: str, *, classes: Names | None = None, x: Names | None = None
    ) -> Self:
        """Divide respondents' weights by their propensity to respond, and give the others none.

        The propensity is a weighted fit, redone in every replicate. The SE includes the variance
        of response, which a finite population correction does not shrink. Nonrespondents need
        `classes` and `x`; whatever a statistic or a later adjustment reads may be missing.

        Parameters
        ----------
        responded
            A 0/1 or boolean column.
        classes
            Columns of labels, in each combination of which the propensity is the weighted response
            rate. With neither this nor `x`, the sample is one class.
        x
            The predictors of a logistic model, with an intercept for each class. Text becomes
            dummies.

        Examples
        --------
        >>> import fastboot as fb
        >>> data = {"y": [1, 3, None, 10, 16], "r": [1, 1, 0, 1, 1], "c": [1, 1, 1, 2, 2]}
        >>> design = fb.Survey(data).adjust_nonresponse("r", classes="c")
        >>> fb.estimate(design, fb.Total("y")).estimate.item()
        32.0
        """
        return self._then(Nonresponse(classes=classes, x=x)._marked_by(responded))

    def poststratify(self, totals: Totals) -> Self:
        """Scale the weights to known counts: ``{column: {level: count}}``.

        For crossed post-strata, give a tuple of columns and tuples of levels.
        """
        adjustment = Poststratify._to(totals)
        if adjustment.x or len(adjustment._label_names) != 1:
            raise InputError(
                "poststratify takes one column with {level: count}. For several margins use rake, "
                "and for numeric totals use calibrate."
            )
        return self._then(adjustment)

    def rake(self, totals: Totals) -> Self:
        """Scale the weights to the known counts of several margins."""
        return self._then(Rake._to(totals))

    def calibrate(
        self,
        totals: Totals,
        *,
        distance: str = "linear",
        bounds: Sequence[float] | None = None,
        count: float | None = None,
    ) -> Self:
        """Calibrate the weights to known counts of levels and totals of numeric columns.

        `distance` is "linear" (GREG), "raking" or "logit"; the last keeps the factor on each
        weight within `bounds`. `count` is the population size, which adds an intercept.
        """
        return self._then(Calibrate._to(totals, count, distance=distance, bounds=bounds))

    def impute(
        self,
        column: str,
        *,
        how: str = "mean",
        aux: str | None = None,
        classes: Names | None = None,
        rng: Rng = None,
        rao_shao: bool = True,
    ) -> Self:
        """Fill the gaps of a column by its class "mean", a "ratio" to `aux`, or a "hotdeck".

        Means, totals and ratios of the column then include the variance due to imputing, assuming
        that response is uniform within `classes`. `rng` seeds the choice of donors. With
        `rao_shao=False` imputed values count as observed, which understates the SE.
        """
        adjustment = Impute(column, how=how, aux=aux, classes=classes, rao_shao=rao_shao)
        return self._then(adjustment._seeded(as_keys(resolve_seed(rng))))

    def where(self, condition: str | Mapping[str, Any], *, dropna: bool = False) -> Self:
        """The design for a subpopulation. The other rows stay in it, and may lack values.

        Deleting those rows instead would give wrong standard errors. As for a `by` domain, a
        poverty line or a working model still comes from every row that has the data.

        Parameters
        ----------
        condition
            A 0/1 column, or ``{column: level or levels}``, all of which must hold.
        dropna
            Count a row as outside if a missing value leaves the condition undecided.

        Examples
        --------
        >>> import fastboot as fb
        >>> design = fb.Survey({"y": [None, 3, 10, 16], "age": ["child", "young", "old", "old"]})
        >>> fb.estimate(design.where({"age": ["young", "old"]}), fb.Total("y")).estimate
        array([29.])
        """
        batch, dropna = self._batch, checks.flag("dropna", dropna)
        layout = replace(batch.layout, inside=rows_inside(batch, condition, dropna))
        call = f".where({condition!r}{', dropna=True' * dropna})"
        return self._changed(
            _batch=replace(batch, layout=layout), _conditions=(*self._conditions, call)
        )

    def _arguments(self) -> list[str]:
        return [f"<{self._batch.columns.table.n_rows:,} rows>", *super()._arguments()[1:]]

    def __repr__(self) -> str:
        calls = [f".{each._as_call()}" for each in self._batch.adjustments]
        return "".join([super().__repr__(), *calls, *self._conditions])


def batch_of(design: Any) -> Batch:
    """All that the rest of the package sees of a design."""
    if not isinstance(design, Design):
        raise InputError(
            f"design must be a Survey, TwoPhase or ReplicateWeights, not {type(design).__name__}."
        )
    return design._batch


def adjusted(design: Design, adjustments: Iterable[Adjustment]) -> Design:
    """A design under a plan's adjustments, which know their totals and seeds."""
    for adjustment in adjustments:
        design = design._then(adjustment)
    return design
