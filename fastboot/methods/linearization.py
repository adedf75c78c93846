"""Taylor linearisation: the variance of each statistic's influence values, over every stage."""

from collections.abc import Iterator, Sequence

import numpy as np

from fastboot import checks
from fastboot.arrays import Flags, Floats, for_each_sample
from fastboot.designs.design import Design
from fastboot.designs.stages import Stage
from fastboot.designs.survey import Survey
from fastboot.designs.two_phase import TwoPhase
from fastboot.engine.calibration import Calibration
from fastboot.engine.collapse import Units
from fastboot.engine.sample import Sample
from fastboot.methods import two_phase_linearization
from fastboot.methods.base import (
    Deviations,
    Job,
    Log,
    Method,
    Variances,
    evaluate,
    origins,
    prepare,
    with_outputs,
)
from fastboot.methods.imputed import add_response_variance
from fastboot.methods.levels import Level, degrees_of_freedom, survey_levels
from fastboot.statistics.base import Domains, Estimator, Influence, Statistic

SURVEY_KINDS = ("robust", "customary")
FEW_DOMAINS = 8  # up to this many, a pass over the rows for each is the quicker way


class Linearization(Method):
    """Closed-form variances. With `kind=None`, the best form that applies.

    On a `Survey`: every stage of sampling. After calibration, "robust" weights the residuals by the
    calibrated weights and "customary" by the design weights.

    On a `TwoPhase` design of simple random samples, for a statistic with a working model: "v0",
    "v1" and "v2" (Wu and Luan 2003; for the ratio estimator, v0 and v1 of Rao and Sitter 1995), and
    the linearised "bootstrap" (Saigo 2007), "proportionate" bootstrap and "jackknife".
    """

    kind: str | None

    def __init__(self, kind: str | None = None) -> None:
        kinds = (*two_phase_linearization.KINDS, *SURVEY_KINDS)
        self._set(kind=None if kind is None else checks.choice("kind", kind, kinds))

    def _levels(self, design: Design) -> list[Level]:
        if isinstance(design, Survey):
            if self.kind not in (None, *SURVEY_KINDS):
                raise self._refuse(
                    design, f"Its kinds are {' and '.join(map(repr, SURVEY_KINDS))}."
                )
            design._check_lonely()
            return survey_levels(design)
        if not isinstance(design, TwoPhase) or not design._is_srs or design._steps:
            raise self._refuse(
                design, "It needs simple random samples and no adjustment. Use Jackknife()."
            )
        if self.kind in SURVEY_KINDS:
            raise self._refuse(design, f"Its kinds are {', '.join(two_phase_linearization.KINDS)}.")
        design._check_lonely()
        size = design._second_sizes  # the two phases together are one simple random sample
        units = Units(np.arange(size[0]), size[0])
        stage = Stage(units, np.zeros(size[0], np.int64), size, design._first_stage.population)
        return [Level(stage, np.ones(1), np.zeros(1, bool))]

    def _variances(self, design: Design, statistics: Sequence[Statistic], job: Job) -> Variances:
        levels = self._levels(design)
        sample = design._sample(design._unreplicated())
        estimators = prepare(statistics, sample)
        estimate = evaluate(estimators, sample.full)[..., 0] + origins(estimators, sample.n_samples)
        variance = np.zeros_like(estimate)
        log = Log(sample.n_samples, sample.cautions)
        log.record(sample.full)
        n_terms = design._columns.n_rows * (len(levels) + len(design._steps))
        keep = job.keeps(estimate.shape[1] * n_terms)
        kept: list[list[Floats]] = [[] for _ in range(estimate.shape[1])]

        for estimator, outputs in with_outputs(estimators):
            if isinstance(design, TwoPhase):
                variance[:, outputs], parts = self._two_phase(
                    design, estimator, sample, levels, keep
                )
            elif estimator.domains.count > FEW_DOMAINS and not sample.layers:
                variance[:, outputs] = _by_sparse_domains(estimator, sample, levels)
                by_output = self._deviations(estimator, sample, levels) if keep else ()
                parts = [terms[0] for terms in by_output]
            else:
                variance[:, outputs], parts = _add_squares(
                    self._deviations(estimator, sample, levels), keep
                )
            for collected, part in zip(kept[outputs], parts, strict=False):
                collected.append(part)
            job.progress(outputs.stop, estimate.shape[1])

        if sample.imputations:
            fractions = np.prod(
                [level.stage.by_row(level.stage.fraction) for level in levels], axis=0
            )
            extra = add_response_variance(variance, estimators, sample, fractions[None], keep)
            for parts, terms in zip(kept, () if extra is None else extra, strict=False):
                parts.append(terms)

        df = design._df if isinstance(design, TwoPhase) else degrees_of_freedom(levels, sample.base)
        found = Variances(sample, estimators, estimate, variance, float(df), log)
        if keep:
            found.deviations = Deviations(np.array([np.concatenate(parts) for parts in kept]))
        found.withhold_unsupported()
        found.withhold("the calibrated variance formula is negative; try kind='v0'", variance < 0)
        found.withhold("its variance is undefined", ~np.isfinite(variance))
        return found

    def _two_phase(
        self,
        design: TwoPhase,
        estimator: Estimator,
        sample: Sample,
        levels: list[Level],
        keep: bool,
    ) -> tuple[Floats, list[Floats]]:
        phases = two_phase_linearization.Phases.of(design)
        if getattr(estimator.statistic, "model", None) is not None:
            return two_phase_linearization.assisted(self.kind, estimator, sample, phases)
        variance, parts = _add_squares(self._deviations(estimator, sample, levels), keep)
        return variance, [phases.split(part) for part in parts]

    def _deviations(
        self, estimator: Estimator, sample: Sample, levels: list[Level]
    ) -> Iterator[Floats]:
        """For each output, terms (S, units of all stages) whose squares add to its variance."""
        calibrations = {
            id(layer): layer.factors_and_slopes(sample.full)
            for layer in sample.layers
            if isinstance(layer, Calibration)
        }
        for influence in estimator.influence():
            for g in range(estimator.domains.count):
                inside = estimator.domains.codes == g
                z = self._through_adjustments(influence, inside, sample, calibrations)
                yield np.concatenate([level.deviations(z, sample.base) for level in levels], axis=1)

    def _through_adjustments(
        self,
        influence: Influence,
        inside: Flags,
        sample: Sample,
        calibrations: dict[int, tuple[Floats, Floats]],
    ) -> Floats:
        """From the derivative in the final weights to that in the design weights."""
        z = influence.values * inside
        for layer in reversed(sample.layers):
            if isinstance(layer, Calibration):
                factor, slope = calibrations[id(layer)]
                z = layer.variables.residuals(z, slope)
                if self.kind != "customary":
                    z = z * factor
            elif layer.name in influence.imputed:
                z = z + layer.influence(influence.imputed[layer.name] * inside, sample.final)
        return z


def _add_squares(outputs: Iterator[Floats], keep: bool) -> tuple[Floats, list[Floats]]:
    variances, kept = [], []
    for terms in outputs:
        variances.append(np.square(terms).sum(axis=1))
        kept += [terms[0]] * keep
    return np.stack(variances, axis=1), kept


def _by_sparse_domains(estimator: Estimator, sample: Sample, levels: list[Level]) -> Floats:
    domains: Domains = estimator.domains
    groups = for_each_sample(domains.codes, sample.n_samples)
    found = [
        [
            sum(level.domain_variances(weighted, group, domains.count) for level in levels)
            for weighted, group in zip(influence.values * sample.base, groups, strict=True)
        ]
        for influence in estimator.influence()
    ]
    return np.concatenate(np.array(found), axis=1)
