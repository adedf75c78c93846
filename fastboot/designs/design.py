"""What all designs share: their data, their design weights and their chain of adjustments."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import field, replace
from typing import Any, ClassVar, Self

import numpy as np

from fastboot import checks
from fastboot.adjustments.calibration import Calibrate, Poststratify, Rake
from fastboot.adjustments.imputation import How, Impute
from fastboot.adjustments.nonresponse import Nonresponse
from fastboot.adjustments.totals import Totals
from fastboot.adjustments.trimming import Trim
from fastboot.checks import Names
from fastboot.data.columns import Columns
from fastboot.data.extended import Extended
from fastboot.data.table import Table
from fastboot.designs.split import Split
from fastboot.designs.subpopulation import kept_to
from fastboot.engine import Adjustment, Batch, Held
from fastboot.errors import InputError
from fastboot.frozen import Frozen, texts
from fastboot.seeds import Rng, as_keys, resolve_seed

MASK = "<mask>"


class Design(Frozen):
    """How a sample was drawn. An adjustment gives a new design, and is redone in each replicate."""

    data: Any
    _batch: Batch | Split = field(init=False)
    _conditions: Sequence[str] = field(default=(), init=False)  # calls of `where`, as they print
    _prepare: ClassVar[Callable[..., Held]]  # the driver's, which lies above

    def _open(self) -> Columns:
        data = self.data
        self._set(data=None if isinstance(data, Table) else data)
        return Columns(Table.of(data))

    def _then(self, adjustment: Adjustment) -> Self:
        if self._conditions:
            raise InputError("An adjustment is of the whole sample. Adjust first, then `where`.")
        if self._batch.held is not None:
            raise InputError("A prepared design's weights are solved. Adjust first, then prepare.")
        with np.errstate(all="ignore"):
            batch = self._batch.then(adjustment)
            if isinstance(batch, Batch):
                adjustment._check(batch.before(-1))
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
        >>> data = {"y": [1, 3, None, 10, 16], "r": [1, 1, 0, 1, 1], "c": [1, 1, 1, 2, 2]}
        >>> design = fb.Survey(data).adjust_nonresponse("r", classes="c")
        >>> fb.estimate(design, fb.Total("y")).estimate.item()
        32.0
        """
        marks = checks.name("responded", responded)
        return self._then(Nonresponse(classes=classes, x=x)._changed(_responded=marks))

    def poststratify(self, totals: Totals) -> Self:
        """Scale the weights in each post-stratum to its known count.

        Parameters
        ----------
        totals
            ``{column: {level: count}}``. For crossed post-strata, give a tuple of columns and
            tuples of levels.

        Examples
        --------
        >>> design = fb.Survey({"sex": list("ffmm"), "y": [1, 3, 4, 8]})
        >>> fb.estimate(design.poststratify({"sex": {"f": 30, "m": 10}}), fb.Mean("y")).estimate
        array([3.])
        """
        adjustment = Poststratify._to(totals)
        if adjustment.x or len(adjustment._label_names) != 1:
            raise InputError(
                "poststratify takes one column with {level: count}. For several margins use rake, "
                "and for numeric totals use calibrate."
            )
        return self._then(adjustment)

    def rake(
        self, totals: Totals, *, rescale: bool = False, bounds: Sequence[float] | None = None
    ) -> Self:
        """Scale the weights to the known counts of several margins (Deville and Sarndal 1992).

        Parameters
        ----------
        totals
            ``{column: {level: count}}``, for each margin.
        rescale
            Scale every margin to the sum of the first, as rounded ones need.
        bounds
            The least and the greatest factor on a weight.

        Examples
        --------
        >>> design = fb.Survey({"sex": list("ffmm") * 2, "old": [0, 1] * 4})
        >>> raked = design.rake({"sex": {"f": 60, "m": 20}, "old": {0: 40, 1: 40}})
        >>> fb.replicate_weights(raked).full_weights[:4]
        array([15., 15.,  5.,  5.])
        """
        return self._then(Rake._to(totals, rescale=rescale, bounds=bounds))

    def calibrate(
        self,
        totals: Totals,
        *,
        distance: str = "linear",
        bounds: Sequence[float] | None = None,
        count: float | None = None,
        rescale: bool = False,
        cov: Any = None,
        equal_within: Names | None = None,
    ) -> Self:
        """Calibrate the weights to counts of levels and totals of numeric columns.

        Every total is checked after solving. A miss is an error in the full sample, and a failed
        replicate elsewhere.

        Parameters
        ----------
        totals
            Maps a column to ``{level: count}``, or a numeric column to its total.
        distance
            "linear" (GREG), "raking" or "logit".
        bounds
            The least and the greatest factor on a weight. "logit" needs them and nears them
            smoothly; the others are clipped at them.
        count
            The population size, which adds an intercept. It is taken as known.
        rescale
            Scale every margin to `count`, or else to the sum of the first.
        cov
            If the totals are estimates from an independent sample: their covariance matrix, in the
            order of `totals`, or the `Result` that gave them, which is matched by label and lends
            its degrees of freedom. It needs a replication method.
        equal_within
            A household's labels. Its members, who must start with one weight, keep one (Lemaitre
            and Dufour 1987).

        References
        ----------
        Deville and Sarndal (1992), *Calibration estimators in survey sampling*.

        Examples
        --------
        >>> design = fb.Survey({"x": [1, 2, 3, 4, 6], "y": [2, 4, 6, 8, 12]})
        >>> result = fb.estimate(design.calibrate({"x": 160}, count=50, cov=[[9]]), fb.Total("y"))
        >>> print(result.estimate.round(6), result.se.round(6))
        [320.] [6.]
        """
        if cov is not None and isinstance(self._batch, Split):
            raise InputError(
                "Samples calibrated to the same estimated totals are not independent, as each= "
                "takes them to be. Declare each sample by itself, with its own `cov`."
            )
        households = checks.optional_names("equal_within", equal_within)
        options = {"distance": distance, "bounds": bounds, "equal_within": households}
        return self._then(Calibrate._to(totals, count, rescale, cov, **options))

    def trim(self, upper: float) -> Self:
        """Cap the weights, and scale up the others to keep their sum.

        In a replicate the cap applies to a weight without its multiplier. Totals that an earlier
        step met are then met no longer.

        Parameters
        ----------
        upper
            The largest weight. It must not be below the mean weight.

        Examples
        --------
        >>> design = fb.Survey({"w": [1, 2, 3, 10]}, weights="w")
        >>> fb.replicate_weights(design.trim(7)).full_weights
        array([1.5, 3. , 4.5, 7. ])
        """
        return self._then(Trim(upper))

    def impute(
        self,
        column: str,
        *,
        how: How = "mean",
        aux: Names | None = None,
        classes: Names | None = None,
        rng: Rng = None,
        rao_shao: bool = True,
    ) -> Self:
        """Fill the gaps of a column.

        Means, totals and ratios of the column then include the variance due to imputing (Rao and
        Shao 1992). After a hot deck, so do its shares, distribution function and quantiles.

        Parameters
        ----------
        column
            A numeric column with missing values.
        how
            The class "mean", a "ratio" to `aux`, a weighted "regression" on it in each class, or
            a weighted random "hotdeck".
        aux
            A numeric column with no gaps; for "regression", one or several.
        classes
            Columns of labels, within which response is assumed to be uniform.
        rng
            Seeds the choice of donors.
        rao_shao
            If False, imputed values count as observed, in any statistic, which understates the SE.

        Examples
        --------
        >>> design = fb.Survey({"y": [1, 2, None, 6]}).impute("y")
        >>> fb.estimate(design, fb.Total("y")).estimate
        array([12.])
        """
        adjustment = Impute(column, how=how, aux=aux, classes=classes, rao_shao=rao_shao)
        return self._then(adjustment._seeded(as_keys(resolve_seed(rng))))

    def where(self, condition: Any, *, dropna: bool = False) -> Self:
        """The design for a subpopulation. The other rows stay in it, and may lack values.

        Deleting those rows instead would give wrong standard errors. As for a `by` domain, a
        poverty line or a working model still comes from every row that has the data.

        Parameters
        ----------
        condition
            A 0/1 column, a Boolean for each row, or ``{column: level or levels}``, all of which
            must hold.
        dropna
            Count a row as outside if a missing value leaves the condition undecided.

        Examples
        --------
        >>> design = fb.Survey({"y": [None, 3, 10, 16], "age": ["child", "young", "old", "old"]})
        >>> fb.estimate(design.where({"age": ["young", "old"]}), fb.Total("y")).estimate
        array([29.])
        """
        samples = self._batch
        if hasattr(condition, "__len__") and not isinstance(condition, str | Mapping):
            samples, condition = self.with_columns(**{MASK: condition})._batch, MASK
        batch = kept_to(samples, condition, checks.flag("dropna", dropna))
        call = f".where({condition!r}{', dropna=True' * dropna})"
        return self._changed(_batch=batch, _conditions=(*self._conditions, call))

    def with_columns(self, /, **arrays: Any) -> Self:
        """The same design with columns added or replaced, in the order of the data's rows.

        None may be one that the design or an adjustment reads. `data` stays as it was given.

        Examples
        --------
        >>> design = fb.Survey({"y": [1, 3, 8]}).with_columns(z=[2, 6, 16])
        >>> fb.estimate(design.where([True, True, False]), fb.Total("z")).estimate
        array([8.])
        """
        samples, index = self._batch, getattr(self.data, "index", None)
        read = design_columns(self) + texts([each._column_names for each in samples.adjustments])
        for name, values in arrays.items():
            if name in read:
                raise InputError(f"The design or an adjustment reads {name!r}. Use another name.")
            both_have_index = hasattr(index, "equals") and hasattr(values, "reindex")
            if both_have_index and not values.index.equals(index):
                raise InputError(
                    f"{name!r} has another index than the data. Reindex it, or give an array."
                )
        table = Extended(samples.columns.table, arrays) if arrays else samples.columns.table

        def extended(part: Any) -> Any:
            return replace(part, columns=replace(part.columns, table=table))

        if isinstance(samples, Split):
            samples = samples.changed(lambda _, batch: extended(batch))
        return self._changed(_batch=extended(samples))

    def prepare(self, method: Any = None, *, rng: Rng = None, memory: int = 2**30) -> Self:
        """The same design, holding its method, draws and solved adjustments for many requests.

        `estimate` then needs no method, and gives what it would with this `method` and `rng`. It
        can be shared between threads. A pickled one solves its adjustments again when first used.

        Parameters
        ----------
        method, rng
            As in `estimate`.
        memory
            The most bytes for each replicate's final weights, which are kept where that is quicker.

        Examples
        --------
        >>> ready = fb.Survey({"y": [1, 3, 8, 4]}).prepare(fb.RaoWuBootstrap(200), rng=1)
        >>> fb.estimate(ready, fb.Mean("y")).method
        RaoWuBootstrap(200)
        """
        plain = self._changed(_batch=replace(self._batch, held=None))
        held = Design._prepare(plain, method, rng, checks.integer("memory", memory, 0))
        return self._changed(_batch=replace(self._batch, held=held))

    def _arguments(self) -> list[str]:
        _, *others = Frozen._arguments(self._changed(data=None))
        return [f"<{self._batch.columns.table.n_rows:,} rows>", *others]

    def __repr__(self) -> str:
        calls = [f".{each._as_call()}" for each in self._batch.adjustments]
        held = [f".prepare({self._batch.held.method or ''})"] if self._batch.held else []
        return "".join([super().__repr__(), *calls, *self._conditions, *held])


def design_columns(design: Design) -> list[str]:
    """Those that declare it, without its adjustments'."""
    return texts(list(design._marked(checks.COLUMNS, nested=False)))


def samples_of(design: Any) -> Batch | Split:
    """All that the rest of the package sees of a design."""
    if not isinstance(design, Design):
        kind = type(design).__name__
        raise InputError(f"design must be a Survey, TwoPhase or ReplicateWeights, not {kind}.")
    return design._batch


def batch_of(design: Any) -> Batch:
    """The same, for what needs a single sample."""
    samples = samples_of(design)
    if isinstance(samples, Split):
        raise InputError(
            f"That needs a single sample, but each={samples.column!r} declares several, with their "
            "own replicates. Declare one of them by itself."
        )
    return samples


def typical_batch(design: Any) -> Batch:
    """What decides its default method."""
    samples = samples_of(design)
    return samples.hardest() if isinstance(samples, Split) else samples


def adjusted(design: Design, adjustments: Iterable[Adjustment]) -> Design:
    """A design under a plan's adjustments, which know their totals and seeds."""
    for adjustment in adjustments:
        design = design._then(adjustment)
    return design
