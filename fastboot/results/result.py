"""What `estimate` returns."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from fastboot import checks, intervals
from fastboot.arrays import Flags, Floats, Ints, Pair
from fastboot.errors import InputError, warn
from fastboot.frozen import lazy
from fastboot.intervals import INTERVALS, is_rounding
from fastboot.methods.fit import composed
from fastboot.on_demand import pl
from fastboot.results import hypotheses
from fastboot.results.compound import derive
from fastboot.results.estimates import Estimates
from fastboot.results.findings import Code, in_words, of_outputs
from fastboot.results.hypotheses import HypothesisTest
from fastboot.results.origin import Origin
from fastboot.statistics.derivations import Derivable, Derivation
from fastboot.text import plain_table

FEW_PSUS = 6
STAR = f"* Under {FEW_PSUS} effective PSUs carry the variance: the interval may be too short."
_OF_MEANS = "is known for means, totals, shares and counts. Leave it out"
# The further columns of a table, and where each has a value.
EXTRA = dict.fromkeys(("n", "n_level", "dfs", "cv", "moe", "p"), "")
EXTRA |= dict.fromkeys(("deff", "deff_replace", "effective_n"), _OF_MEANS)
EXTRA["effective_psus"] = "needs a jackknife or linearisation"
EXTRA["missing_information"] = "needs Plausible or pool"


def _read_only(values: np.ndarray) -> np.ndarray:
    view = values.view()
    view.setflags(write=False)
    return view


@dataclass(frozen=True, eq=False, repr=False)
class Result(Derivable["Result"]):
    """Estimates and standard errors, one for each of `labels`.

    Outputs come statistic by statistic, then column by column, then by domain: in the order
    of a column's categories, or else sorted.

    Attributes
    ----------
    labels, domains
        Each output's name, and its ``{column: level}``.
    estimate, se, n_failed
        One value for each output. `n_failed` counts replicates that were undefined.
    n, n_level, dfs, cv, effective_n, effective_psus, missing_information
        Likewise, and described under their own names.
    cov, replicates
        Outputs x outputs, and replicates x outputs.
    df, method, n_replicates
        The design's degrees of freedom, and how the variance was estimated.
    seed
        Pass it as `rng` to repeat the result. None if it needs none.
    warnings, fallbacks
        The doubts that were raised, and how many fits took a second-best way, by reason.

    Examples
    --------
    >>> design = fb.Survey({"y": [1, 3, 2, 6, 9, 6], "g": list("aaabbb")})
    >>> result = fb.estimate(design, fb.Mean("y", by="g"), fb.Linearization())
    >>> print(result.labels, result.estimate, result.n)
    ['mean(y) | g=a', 'mean(y) | g=b'] [2. 7.] [3 3]
    >>> result.contrast([-1, 1]).test().p.round(4)
    array([0.0047])
    """

    _estimates: Estimates
    df: float
    method: Any
    seed: int | None
    n_replicates: int
    fallbacks: dict[str, int] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    _interval: str | None = None  # the one that the method was given
    _counts: Callable[[], Estimates] | None = None  # of its `Table`, if it has just one
    _resample: "Callable[[], Result] | None" = None  # runs `Woodruff`'s `replicates`
    _origins: tuple[Origin, ...] = ()

    def __getstate__(self) -> dict[str, Any]:
        """With none of the columns that it does not read."""
        return copy.deepcopy(vars(self), dict(each.trimmed() for each in self._origins))

    @lazy
    def labels(self) -> list[str]:
        return self._estimates.labels

    @lazy
    def domains(self) -> list[dict[str, Any]]:
        return [output.domain for output in self._estimates.outputs]

    @property
    def estimate(self) -> Floats:
        return _read_only(self._estimates.estimate[0])

    @property
    def se(self) -> Floats:
        return _read_only(self._estimates.se[0])

    @property
    def n_failed(self) -> Ints:
        return _read_only(self._estimates.n_failed[0])

    @lazy
    def _resampled(self) -> "Result | None":
        return None if self._resample is None else self._resample()

    @lazy
    def replicates(self) -> Floats:
        """(K, outputs), with its stand-in, or NaN, for one that failed. K is 0 if linearised.

        `Woodruff` has none but those of its `replicates`, which the default for quantiles sets.
        """
        if self._resampled is not None:
            return self._resampled.replicates
        if not self.n_replicates:
            return np.empty((0, len(self.labels)))
        values = self._estimates.replicates[0].T + self.estimate
        return np.where(np.isfinite(values), values, np.nan)

    @lazy
    def cov(self) -> Floats:
        """The covariance of the outputs. Its diagonal is always se**2."""
        return self._estimates.cov()

    @property
    def n(self) -> Ints:
        """The rows of each output's domain that were used and have weight.

        For a share these are the denominator's; for a contrast or transform, its inputs' fewest.
        """
        return _whole(self._estimates.support.n)

    @property
    def n_level(self) -> Ints:
        """The rows at the level of each share or count; for other outputs, `n`."""
        return _whole(self._estimates.support.n_level)

    @property
    def dfs(self) -> Floats:
        """The degrees of freedom of each output's t interval and tests."""
        dfs = self._estimates.dfs[0]
        return np.where(np.isinf(dfs) & (self.df == 0), 0.0, dfs)

    @property
    def cv(self) -> Floats:
        """The coefficient of variation, se / abs(estimate)."""
        return _ratio(self.se, np.abs(self.estimate))

    def deff(self, replace: bool | None = None) -> Floats:
        """Design effects: each variance over that of a simple random sample of the same n.

        They are NaN for outputs other than means, totals, shares and counts.

        Parameters
        ----------
        replace
            Whether to compare with sampling with replacement; by default, unless the design has a
            finite population correction. With False, as in R, the weights must add to the size of
            the population, and the design effect is NaN if they add to n or less.

        Examples
        --------
        >>> data = {"y": [1, 2, 5, 6, 3, 4], "psu": [1, 1, 2, 2, 3, 3]}
        >>> fb.estimate(fb.Survey(data, psu="psu"), fb.Mean("y")).deff().round(3)
        array([2.286])
        """
        support = self._estimates.support
        simple = support.simple_variance[0]
        first_stages = (stage for each in self._origins for stage in each.batch.layout.stages[:1])
        is_corrected = any(stage.fraction.any() for stage in first_stages)
        if is_corrected if replace is None else not checks.flag("replace", replace):
            unsampled = 1 - _ratio(support.n, support.weight)[0]
            simple = np.where(unsampled > 1e-9, simple * unsampled, np.nan)
        return _ratio(self.se**2, simple.clip(0))  # negative weights can make that negative

    @property
    def effective_n(self) -> Floats:
        """The size of a simple random sample, with replacement, that would be as precise."""
        simple = self._estimates.support.simple_variance[0]
        return self.n * _ratio(np.where(simple < 0, np.nan, simple), self.se**2)

    @lazy
    def effective_psus(self) -> Floats:
        """1 / sum(share**2) over each PSU's share of the variance.

        It is NaN unless the method is a jackknife or linearisation. Intervals often fall short when
        it is under 6, which the printed table marks; a larger value is no proof that they do not.
        """
        deviations = self._estimates.deviations
        if not deviations.by_unit:
            return np.full(len(self.labels), np.nan)
        squares = np.square(deviations.terms()[0])
        shares = _ratio(squares, squares.sum(axis=1, keepdims=True))
        is_fixed = is_rounding(self.se**2, self.estimate) | np.isnan(self.se)
        return _ratio(np.where(is_fixed, np.nan, 1.0), np.square(shares).sum(axis=1))

    @property
    def missing_information(self) -> Floats:
        """The fraction of information that is lost to imputing; NaN unless pooled."""
        return self._estimates.missing_information[0].copy()

    def confidence_interval(
        self, confidence_level: float = 0.95, *, method: str | None = None
    ) -> Pair:
        """Lower and upper confidence limits.

        Parameters
        ----------
        confidence_level
            Between 0 and 1.
        method
            "t" is estimate +- t * se, or under `Woodruff` a quantile's own limits. "percentile"
            needs one of fastboot's bootstraps. "logit", "beta" and "korn-graubard" are for
            proportions; the last caps the effective n at n. By default, the `interval` that the
            method was given; or else Korn and Graubard's for any proportion, t on the log scale for
            a variance and on Fisher's for a correlation, and t for the rest.

        Examples
        --------
        >>> result = fb.estimate(fb.Survey({"y": [1] + [0] * 19}), fb.Mean("y"))
        >>> np.round(result.confidence_interval(method="logit"), 3).ravel()
        array([0.006, 0.323])
        """
        level = checks.probability("confidence_level", confidence_level)
        interval = self._interval if method is None else checks.choice("method", method, INTERVALS)
        if interval == "percentile" and self._resampled is not None:
            return self._resampled.confidence_interval(level, method=interval)
        lower, upper = self._estimates.limits(level, interval)
        if method is not None:
            self._warn(self._estimates.doubts(interval))
        return lower[0], upper[0]

    def _warn(self, doubts: dict[str, Flags]) -> tuple[str, ...]:
        """Those that it has not raised already."""
        found = in_words(of_outputs(Code.DOUBT, doubts, self._estimates.outputs))
        new = tuple(text for text in found if text not in self.warnings)
        for message in new:
            warn(message)
        return new

    def _derived(self, derivation: Derivation) -> "Result":
        again = partial(Result._derived, derivation=derivation)
        later = self._resample and partial(composed, again, self._resample)
        estimates = derive(self._estimates, derivation)
        derived = replace(self, _estimates=estimates, _counts=None, _resample=later)
        try:
            derived.confidence_interval()
        except InputError:  # a difference of proportions is no proportion
            derived = replace(derived, _interval=None)
        doubts = estimates.notes | estimates.doubts(derived._interval)
        return replace(derived, warnings=self.warnings + derived._warn(doubts))

    def test(self, null: Any = 0) -> HypothesisTest:
        """A two-sided t test of each output: (estimate - null) / se on `dfs`.

        R's svyttest uses one degree of freedom fewer. After `exp`, the test is that of the
        logarithm, where both 0 and 1 stand for no effect.

        Parameters
        ----------
        null
            A number, or one for each output.

        Examples
        --------
        >>> fb.estimate(fb.Survey({"y": [1, 3, 2, 6]}), fb.Mean("y")).test(1)
        t test
        label    statistic  df       p
        mean(y)      1.852   3  0.1612
        """
        return hypotheses.t_test(self._estimates, null)

    def wald(self, weights: Any, *, adjusted: bool = True) -> HypothesisTest:
        """A joint test that q contrasts are 0: their Wald statistic, as an F ratio.

        df counts the PSUs of all the outputs used. Redundant contrasts are dropped.

        Parameters
        ----------
        weights
            As for `contrast`. Or a term of a regression, like "race" or ("race", "sex"), whose
            coefficients are tested; or a `by` column, whose levels are tested for being alike.
            A list of these is their joint test. There is one test for each
            remaining domain and statistic.
        adjusted
            Multiply by (df - q + 1) / df and refer to F(q, df - q + 1). Without that, as in R's
            regTermTest, it rejects far too often unless q is small beside df.

        Examples
        --------
        >>> data = {"y": [1, 3, 2, 6, 9, 6, 4, 5, 3], "g": list("aaabbbccc")}
        >>> fb.estimate(fb.Survey(data), fb.Mean("y", by="g"), fb.Linearization()).wald("g")
        Adjusted Wald F test of g: 11.5 on 2 and 7 df, p = 0.00614
        """
        return hypotheses.wald_test(self._estimates, weights, checks.flag("adjusted", adjusted))

    def independence(self, kind: str = "second_order") -> HypothesisTest:
        """Test that the rows and columns of a `Table` are independent, in each of its domains.

        Empty rows and columns are left out. The p-values are those of R's svychisq.

        Parameters
        ----------
        kind
            Rao and Scott's "second_order" (F) or "first_order" (chi-squared) correction of
            Pearson's statistic; or a "wald" or "adjusted_wald" test on the counts.

        Examples
        --------
        >>> data = {"a": [0] * 20 + [1] * 20, "b": [0] * 15 + [1] * 20 + [0] * 5}
        >>> fb.estimate(fb.Survey(data), fb.Table("a", "b")).independence()
        Rao-Scott F test of independence: 9.75 on 1 and 39 df, p = 0.00337
        """
        checks.choice("kind", kind, hypotheses.INDEPENDENCE)
        if self._counts is None:
            raise InputError(
                "independence needs what `estimate` gives for one Table, not pooled or derived. "
                "For those, test contrasts with `wald`."
            )
        return hypotheses.independence_test(self._counts(), kind)

    def _extra(self, name: str, confidence_level: float) -> np.ndarray:
        if name == "moe":
            return intervals.margin(confidence_level, self.se, self._estimates.dfs[0])
        if name == "p":
            return np.asarray(self.test().p)
        replaces = {"deff": None, "deff_replace": True}
        values = self.deff(replaces[name]) if name in replaces else getattr(self, name)
        if EXTRA[name] and np.isnan(values).all() and (self.se > 0).any():
            raise InputError(f"No output has a value for {name}, which {EXTRA[name]}.")
        return np.asarray(values)

    def to_dict(
        self, confidence_level: float = 0.95, *, method: str | None = None, extra: checks.Names = ()
    ) -> dict[str, list[Any]]:
        """Columns of plain Python values, with one entry for each output.

        Parameters
        ----------
        confidence_level, method
            As for `confidence_interval`.
        extra
            Further columns: "n", "n_level", "cv", "deff", "deff_replace", "effective_n",
            "effective_psus", "missing_information", "moe" (the margin of error, t * se) and "p"
            (of `test`).

        Examples
        --------
        >>> fb.estimate(fb.Survey({"y": [1, 3, 2, 6]}), fb.Mean("y")).to_dict(extra="n")["n"]
        [4]
        """
        asked = [checks.choice("extra", name, EXTRA) for name in checks.several(extra)]
        lower, upper = self.confidence_interval(confidence_level, method=method)
        count = len(self.labels)
        columns: dict[str, list[Any]] = {
            "label": list(self.labels),
            "estimate": self.estimate.tolist(),
            "se": self.se.tolist(),
            "ci_lower": lower.tolist(),
            "ci_upper": upper.tolist(),
            **{name: self._extra(name, confidence_level).tolist() for name in asked},
            "df": self.dfs.tolist(),
            "n_failed": self.n_failed.tolist(),
            "n_replicates": [self.n_replicates] * count,
            "method": [repr(self.method)] * count,
            "seed": [self.seed] * count,
        }
        levels = [output.domain | output.cell for output in self._estimates.outputs]
        for name in dict.fromkeys(name for each in levels for name in each):
            key = f"by_{name}" if name in columns else name
            columns[key] = [each.get(name) for each in levels]
        return columns

    def to_frame(
        self, confidence_level: float = 0.95, *, method: str | None = None, extra: checks.Names = ()
    ) -> "pl.DataFrame":
        """`to_dict` as a Polars data frame."""
        columns = self.to_dict(confidence_level, method=method, extra=extra)
        return pl.DataFrame(columns, strict=False)

    def _printed(
        self, columns: dict[str, list[Any]], extra: checks.Names = ()
    ) -> tuple[dict[str, list[Any]], str]:
        """Those of `columns` that a reader is shown, and a footnote."""
        names = ["label", "estimate", "se", "ci_lower", "ci_upper", *extra]
        names += ["df"] * (len(set(self.dfs)) > 1) + ["n_failed"] * bool(self.n_failed.any())
        shown = {name: columns[name] for name in names}
        # Printing must not set off a second pass over the data.
        few: Any = self.effective_psus < FEW_PSUS - 1e-9 if self._estimates.is_at_hand else []
        return (shown | {" ": ["*" * bool(x) for x in few]}, STAR) if any(few) else (shown, "")

    def _facts(self, confidence_level: float, interval: str | None = None) -> list[str]:
        """How the printed limits were made."""
        kinds = {interval or self._interval or each.interval for each in self._estimates.outputs}
        text = f"{100 * confidence_level:g}% intervals"
        if self._estimates.is_studentized and not (interval or self._interval):
            kinds = {"t"}  # the method's name says what they are
        if "korn-graubard" in kinds:
            text += " (Korn-Graubard" + " for shares" * (len(kinds) > 1) + ")"
        elif kinds - {"t", "percentile", self._interval, *intervals.SCALES} and interval:
            text += f" ({interval})"
        return [*[f"df {self.dfs[0]:g}"] * (len(set(self.dfs)) == 1), text]

    def __repr__(self) -> str:
        columns, note = self._printed(self.to_dict())
        header = ", ".join([repr(self.method), *self._facts(0.95)])
        return "\n".join([header, plain_table(columns), note]).rstrip()


def _whole(counts: Floats) -> Ints:
    return np.nan_to_num(counts[0], posinf=0.0).round().astype(np.int64)


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return top / np.where(bottom == 0, np.nan, bottom)
