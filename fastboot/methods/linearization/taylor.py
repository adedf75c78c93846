"""Taylor linearisation: the variance of each statistic's influence values, over every stage."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Annotated, cast

import numpy as np

from fastboot import checks
from fastboot.arrays import Floats, Words
from fastboot.engine import Layout, Stage, general
from fastboot.estimators.base import Estimator
from fastboot.methods import response
from fastboot.methods.base import Job, Method, Task
from fastboot.methods.fit import Deviations, Variances
from fastboot.methods.forms import FormVariance, with_declared_form
from fastboot.methods.linearization import two_phase
from fastboot.methods.linearization.two_phase import WithTerms
from fastboot.methods.second_phase import BothPhases
from fastboot.methods.stage_variance import Levels, StageVariance, design_df, stage_variances
from fastboot.rules.table import ONE_PHASE_KINDS, PPS_KINDS, TWO_PHASE_KINDS, Fact

Term = StageVariance | FormVariance | BothPhases  # of the variance of a total


class Linearization(Method):
    """Closed-form variances. With `kind=None`, the best form that applies.

    Parameters
    ----------
    kind
        On a `Survey`, where every stage is covered: after calibration, "robust" weights the
        residuals by the calibrated weights and "customary" by the design weights, scaled to the
        same sum. Both take Deville's variance of a PPS stage, as "deville" does; "hajek" and
        "brewer" are the other approximations, with robust residuals. Unless one of those three is
        named, a design with an `order` takes successive differences, and one with `joint`
        probabilities Yates and Grundy's form, or Horvitz and Thompson's for a Poisson sample or
        with "horvitz-thompson".

        On a `TwoPhase` design of simple random samples, for a statistic with a working model: "v0",
        "v1" and "v2" (Wu and Luan 2003; for the ratio estimator, v0 and v1 of Rao and Sitter 1995),
        and the linearised "bootstrap" (Saigo 2007), "proportionate" bootstrap and "jackknife".

    Examples
    --------
    >>> design = fb.Survey({"y": [1, 3], "p": [0.5, 0.2]}, probability="p", sampling="poisson")
    >>> print(fb.estimate(design, fb.Total("y"), fb.Linearization()).se ** 2)
    [182.]
    """

    kind: Annotated[str, checks.one_of(TWO_PHASE_KINDS + ONE_PHASE_KINDS)] | None = None
    _pads = ("Survey",)  # the papers' formulas for two phases are written for plain arrays

    _is_random = False
    _if_negative = "the calibrated variance formula is negative; try kind='v0'"

    def _bind(self, layout: Layout, seeds: Words) -> Sequence[Term]:
        if self.kind in PPS_KINDS:
            return stage_variances(layout, form=self.kind)
        if layout.phase2 is None:
            first, *later = stage_variances(layout)
            return [with_declared_form(first, layout, self.kind == "horvitz-thompson"), *later]
        if not layout.is_srs:
            return [BothPhases(layout)]
        unit = np.arange(layout.base.shape[1])[None]  # the two phases make one simple sample
        size, population = layout.phase2.second_sizes, layout.first_stage.population
        stage = Stage(unit, np.zeros_like(unit), size, population)
        return [StageVariance(stage, np.ones((1, 1)), np.zeros((1, 1), bool))]

    def _variances(self, task: Task, job: Job) -> Variances:
        layout, levels, fit = task.batch.layout, job.bound, task.fit
        sample, variance = fit.sample, np.zeros(fit.origin.shape)
        n_outputs = len(variance.T)
        keep = job.keep >= n_outputs * layout.width * (len(levels) + len(sample.layers))
        kept = list[Floats]()
        for estimator, outputs in fit.parts:
            variance[:, outputs], terms = self._of_estimator(estimator, levels, keep)
            kept += terms
            job.progress(outputs.stop, n_outputs)
        omitted = response.omitted_shares(sample)[-1] if sample.imputations else None
        of_units = response.nonresponse_terms(fit, self.kind != "customary")
        lacking = of_units, response.imputation_terms(fit, omitted)
        extra = [response.add_squares(variance, each, keep) for each in lacking]
        found = Variances(fit, variance, design_df(layout))
        if keep:
            values = np.dstack([np.stack(kept, axis=1), *(x for x in extra if x is not None)])
            found.deviations = Deviations(values, by_unit=layout.phase2 is None)
        found.finish(by_strata=True)
        if layout.joint is not None:
            found.withhold("the joint probabilities give it a negative variance", variance < 0)
        found.withhold(self._if_negative, variance < 0)
        found.withhold("its variance is undefined", ~np.isfinite(variance))
        return found

    def _of_estimator(self, estimator: Estimator, levels: Levels, keep: bool) -> WithTerms:
        sample, is_robust = estimator.sample, self.kind != "customary"
        if sample.layout.phase2 is not None and Fact.MODEL in estimator.statistic._facts:
            return two_phase.assisted(self.kind, estimator)
        if keep:
            terms = list(_deviations(estimator, levels, is_robust))
            variance = np.stack([np.square(each).sum(axis=1) for each in terms], axis=1)
        else:
            variance, terms = linearised_variances(estimator, levels, is_robust), []
        if isinstance(first := levels[0], FormVariance) and first.negative:
            variance -= linearised_variances(estimator, cast(Levels, [first.negative]), is_robust)
        if sample.layout.is_srs:
            terms = list(map(two_phase.Phases(sample.layout).split, terms))
        return variance, terms


def linearised_values(estimator: Estimator, is_robust: bool) -> Iterator[Floats]:
    """Each output's derivative (S, n) in the design weights, through every adjustment."""
    for z in estimator.by_domain():
        for layer in reversed(estimator.sample.layers):
            z = replace(z, values=layer.pull_back(z, estimator.sample, is_robust))
        yield z.values


def _deviations(estimator: Estimator, levels: Levels, is_robust: bool) -> Iterator[Floats]:
    """For each output, terms (S, units of all stages) whose squares add to its variance."""
    base = estimator.sample.base
    for z in linearised_values(estimator, is_robust):
        yield np.concatenate([level.deviations(z, base) for level in levels], axis=1)


@general
def linearised_variances(estimator: Estimator, levels: Levels, is_robust: bool) -> Floats:
    """(S, outputs), by a pass over the rows for each."""
    terms = _deviations(estimator, levels, is_robust)
    return np.stack([np.square(each).sum(axis=1) for each in terms], axis=1)
