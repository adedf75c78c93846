"""Taylor linearisation: the variance of each statistic's influence values, over every stage."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from fastboot import checks
from fastboot.arrays import Floats, for_each_sample
from fastboot.driver.fast_paths import domains as calibrated_domains
from fastboot.driver.fast_paths.table_variances import table_variances
from fastboot.engine.batch import Batch
from fastboot.engine.layout.layout import Layout
from fastboot.engine.layout.stage import Stage
from fastboot.engine.sample import Sample
from fastboot.errors import UnsuitedError
from fastboot.estimators.base import Estimator
from fastboot.estimators.levels import LevelTotals
from fastboot.methods.base import Fit, Job, Method, Variances, with_outputs
from fastboot.methods.deviations import Deviations
from fastboot.methods.forms import FormLevel, with_declared_form
from fastboot.methods.heeding import ANY_PROBABILITIES, features
from fastboot.methods.linearization import two_phase
from fastboot.methods.response import add_response_variance, nonresponse_terms, omitted_shares
from fastboot.methods.second_phase import BothPhases
from fastboot.methods.stage_variance import (
    LONELY_CAUTION,
    PPS_FORMS,
    Level,
    degrees_of_freedom,
    survey_levels,
)
from fastboot.statistics.base import Statistic

SURVEY_KINDS = ("robust", "customary", *PPS_FORMS, "horvitz-thompson")
FEW_DOMAINS = 8  # up to this many, a pass over the rows for each is the quicker way


class Linearization(Method):
    """Closed-form variances. With `kind=None`, the best form that applies.

    Parameters
    ----------
    kind
        On a `Survey`, where every stage is covered: after calibration, "robust" weights the
        residuals by the calibrated weights and "customary" by the design weights. Both take
        Deville's variance of a PPS stage, as "deville" does; "hajek" and "brewer" are the
        other approximations, with robust residuals. Unless one of those three is named, a design
        with an `order` takes successive differences, and one with `joint` probabilities Yates and
        Grundy's form, or Horvitz and Thompson's for a Poisson sample or with "horvitz-thompson".

        On a `TwoPhase` design of simple random samples, for a statistic with a working model: "v0",
        "v1" and "v2" (Wu and Luan 2003; for the ratio estimator, v0 and v1 of Rao and Sitter 1995),
        and the linearised "bootstrap" (Saigo 2007), "proportionate" bootstrap and "jackknife".

    Examples
    --------
    >>> import fastboot as fb
    >>> design = fb.Survey({"y": [1, 3], "p": [0.5, 0.2]}, probability="p", sampling="poisson")
    >>> print(fb.estimate(design, fb.Total("y"), fb.Linearization()).se ** 2)
    [182.]
    """

    kind: str | None
    _is_random = False
    _if_negative = "the calibrated variance formula is negative; try kind='v0'"

    def __init__(self, kind: str | None = None) -> None:
        kinds = (*two_phase.KINDS, *SURVEY_KINDS)
        self._set(kind=None if kind is None else checks.choice("kind", kind, kinds))

    def _pads(self, layout: Layout) -> bool:
        return layout.phase2 is None  # the papers' formulas are written for plain arrays

    def _stages_covered(self, layout: Layout) -> int:
        return len(layout.stages)

    def _heeds(self, layout: Layout) -> frozenset[str]:
        is_simple = layout.phase2 is not None and layout.phase2.probability is None
        if is_simple:
            return frozenset()
        return ANY_PROBABILITIES | (set() if self.kind in PPS_FORMS else {"order", "joint"})

    def _levels(self, layout: Layout) -> list[Level]:
        if layout.kind == "Survey":
            if self.kind not in (None, *SURVEY_KINDS):
                raise self._refuse(layout, f"Its kinds are {', '.join(map(repr, SURVEY_KINDS))}.")
            layout.check_lonely()
            if self.kind in PPS_FORMS:
                return survey_levels(layout, form=self.kind)
            is_ht = self.kind == "horvitz-thompson"
            if (
                is_ht
                and layout.joint is None
                and features(layout, len(layout.stages)) - {"poisson"}
            ):
                raise self._refuse(layout, "Declare the joint probabilities, with joint.")
            first, *later = survey_levels(layout)
            return [with_declared_form(first, layout, is_ht), *later]
        if layout.phase2 is not None and layout.phase2.probability is not None:
            if self.kind is not None or layout.n_adjustments:
                needs = "With unequal probabilities it takes no kind and no adjustment."
                raise self._refuse(layout, f"{needs} Use Jackknife().")
            layout.check_lonely()
            return [cast(Level, BothPhases(layout))]
        if layout.phase2 is None or not layout.is_srs or layout.n_adjustments:
            raise self._refuse(
                layout, "It needs simple random samples and no adjustment. Use Jackknife()."
            )
        if self.kind in SURVEY_KINDS:
            raise self._refuse(layout, f"Its kinds are {', '.join(two_phase.KINDS)}.")
        layout.check_lonely()
        unit = np.arange(layout.base.shape[1])[None]  # the two phases make one simple sample
        stage = Stage(
            unit, np.zeros_like(unit), layout.phase2.second_sizes, layout.first_stage.population
        )
        return [Level(stage, np.ones((1, 1)), np.zeros((1, 1), bool))]

    def _variances(self, batch: Batch, statistics: Sequence[Statistic], job: Job) -> Variances:
        layout = batch.layout
        levels = self._levels(layout)
        fit = Fit.plain(batch, statistics, job.shared)
        sample, variance = fit.sample, np.zeros(fit.origin.shape)
        n_outputs = fit.origin.shape[1]
        keep = job.keeps(n_outputs * layout.width * (len(levels) + layout.n_adjustments))
        kept: list[list[Floats]] = [[] for _ in range(n_outputs * keep)]

        for estimator, outputs in with_outputs(fit.estimators):
            variance[:, outputs], parts = self._of_estimator(estimator, sample, levels, keep)
            for collected, part in zip(kept[outputs], parts, strict=False):
                collected.append(part)
            job.progress(outputs.stop, n_outputs)

        for output, lacking in nonresponse_terms(fit.estimators, sample, self.kind != "customary"):
            variance[:, output] += np.square(lacking).sum(axis=1)
            if keep:
                kept[output].append(lacking)
        if sample.imputations:
            fractions = omitted_shares(sample)[-1]
            extra = add_response_variance(variance, fit.estimators, sample, fractions, keep)
            for parts, terms in zip(
                kept, () if extra is None else extra.swapaxes(0, 1), strict=False
            ):
                parts.append(terms)

        df = layout.df if layout.phase2 else degrees_of_freedom(layout)
        found = Variances(sample, fit.estimators, fit.estimate, variance, df, fit.log())
        if keep:
            terms = [
                np.hstack([for_each_sample(each, len(variance)) for each in parts])
                for parts in kept
            ]
            found.deviations = Deviations(np.stack(terms, axis=1), by_unit=layout.phase2 is None)
        found.withhold_unsupported()
        if isinstance(levels[0], FormLevel):
            found.log.caution(LONELY_CAUTION, levels[0].adjusted.any(axis=1))
            found.withhold("the joint probabilities give it a negative variance", variance < 0)
        found.withhold(self._if_negative, variance < 0)
        found.withhold("its variance is undefined", ~np.isfinite(variance))
        return found

    def _of_estimator(
        self, estimator: Estimator, sample: Sample, levels: list[Level], keep: bool
    ) -> tuple[Floats, list[Floats]]:
        """Its variances (S, outputs), and the terms (S, R) of each, to `keep`."""
        if isinstance(levels[0], BothPhases):
            if getattr(estimator.statistic, "model", None) is not None:
                raise UnsuitedError(
                    "The linearisation of a working model needs equal probabilities in the second "
                    "phase. Use Jackknife() or TwoPhaseBootstrap."
                )
            return _add_squares(self._deviations(estimator, sample, levels), keep)
        if sample.layout.phase2 is not None:
            phases = two_phase.Phases.of(sample.layout)
            if getattr(estimator.statistic, "model", None) is not None:
                return two_phase.assisted(self.kind, estimator, sample, phases)
            variance, parts = _add_squares(self._deviations(estimator, sample, levels), keep)
            return variance, [phases.split(part) for part in parts]
        if isinstance(first := levels[0], FormLevel):
            variance, parts = _add_squares(self._deviations(estimator, sample, levels), keep)
            if first.quadratic.can_be_negative:
                values = linearised_values(estimator, sample, self.kind != "customary")
                variance -= np.stack([first.excess(z, sample.base) for z in values], axis=1)
            return variance, parts
        terms = self._deviations(estimator, sample, levels) if keep else ()
        is_large = len(estimator.names) > FEW_DOMAINS and sample.layout.lonely_psu != "adjust"
        if isinstance(estimator, LevelTotals) and is_large and not sample.layers:
            return table_variances(estimator, levels), list(terms)
        if estimator.domains.count > FEW_DOMAINS and estimator.is_local and not sample.layers:
            return _by_sparse_domains(estimator, sample, levels), list(terms)
        is_many = estimator.domains.count > FEW_DOMAINS and estimator.is_local
        if is_many and calibrated_domains.suits(estimator, sample, levels):
            is_robust = self.kind != "customary"
            return calibrated_domains.variances(estimator, sample, levels, is_robust), list(terms)
        return _add_squares(self._deviations(estimator, sample, levels), keep)

    def _deviations(
        self, estimator: Estimator, sample: Sample, levels: list[Level]
    ) -> Iterator[Floats]:
        """For each output, terms (S, units of all stages) whose squares add to its variance."""
        for z in linearised_values(estimator, sample, self.kind != "customary"):
            yield np.concatenate([level.deviations(z, sample.base) for level in levels], axis=1)


def linearised_values(estimator: Estimator, sample: Sample, is_robust: bool) -> Iterator[Floats]:
    """Each output's derivative (S, n) in the design weights, through every adjustment."""
    for influence in estimator.influence():
        for g in range(estimator.domains.count):
            z = influence.of_domain(estimator.domains.codes, g)
            for layer in reversed(sample.layers):
                z = replace(z, values=layer.pull_back(z, sample, is_robust))
            yield z.values


def _add_squares(outputs: Iterator[Floats], keep: bool) -> tuple[Floats, list[Floats]]:
    variances, kept = [], []
    for terms in outputs:
        variances.append(np.square(terms).sum(axis=1))
        kept += [terms] * keep
    return np.stack(variances, axis=1), kept


def _by_sparse_domains(estimator: Estimator, sample: Sample, levels: list[Level]) -> Floats:
    found = np.zeros((len(estimator.names), sample.n_samples, estimator.domains.count))
    for influence, variances in zip(estimator.influence(), found, strict=True):
        for level in levels:
            level.add_domain_variances(
                estimator.domains.terms([influence.values]), sample.base, variances
            )
    return np.concatenate(found, axis=1)
