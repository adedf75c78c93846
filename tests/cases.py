"""The table of named cases: a population, a plan, statistics and methods.

`test_contract.py` puts every case through the same checks, so a new design, adjustment, statistic
or method needs only a row here.
"""

from typing import Any, NamedTuple

import numba
import numpy as np

import fastboot as fb
from fastboot.kernels import uniform
from fastboot.papers import populations


class Case(NamedTuple):
    population: Any
    plan: Any
    statistics: list
    methods: list
    has_gaps: bool = False  # whether some of its samples are meant to have no variance


EVEN = populations.clustered(1, 4)
EVEN["kind"] = np.array(["low", "high"])[(EVEN["x"] > 1.1) * 1]
EVEN["poor"] = EVEN["y"] < 1
EVEN["rare"] = np.minimum(np.arange(960) % 120, 1) * (1 + np.arange(960) % 2)
_KEPT = np.random.default_rng(0).random(960) < np.repeat(np.linspace(0.2, 1, 40).tolist() * 4, 6)
UNEVEN = {name: values[_KEPT | (np.arange(960) % 6 == 0)] for name, values in EVEN.items()}

RATIO, LINEAR, LOGISTIC = fb.RatioModel("x"), fb.LinearModel("x"), fb.LogisticModel("x")
ONE_PHASE = [
    fb.Jackknife(),
    fb.BRR(fay=0.5),
    fb.RaoWuBootstrap(20),
    fb.BernoulliBootstrap(20),
    fb.Linearization(),
]
JACKKNIVES = [
    fb.Jackknife(),
    fb.LeeKimJackknife(),
    *(fb.Jackknife(fpc=f) for f in ("none", "naive")),
]
TWO_PHASE = [
    fb.MeanAdjustedBootstrap(20),
    fb.MeanAdjustedBootstrap(20, shift_x=True),
    fb.ProportionateBootstrap(20),
    fb.PostStratifiedBootstrap(20),
    *JACKKNIVES,
]
WOODRUFF = [fb.RaoWuBootstrap(20), fb.Woodruff(fb.Linearization()), fb.Woodruff(fb.Jackknife())]
LINEAR_FORMS = [fb.Mean("y", by="group"), fb.Total("y"), fb.Ratio("y", "x")]
SMOOTH = [*LINEAR_FORMS, fb.Variance("y"), fb.Correlation("y", "x"), fb.CDF("y", [0.9, 1.5])]
FITS = [
    fb.Regression("y", ["x", "kind"]),
    fb.Regression("poor", "x", family="logistic", by="group"),
]
RANKS = [fb.Quantile("y", [0.3, 0.5], by="group"), fb.LowIncomeProportion("y")]
ASSISTED = [
    fb.Mean("y", model=RATIO),
    fb.Total("y", model=LINEAR),
    fb.CDF("y", 1.1, model=LOGISTIC),
]
ALL_ASSISTED = [
    *ASSISTED,
    fb.Mean("y", model=RATIO, by="group"),
    fb.Mean("poor", model=LOGISTIC),
    fb.CDF("y", 1.1, model=LINEAR, by="group"),
    fb.Variance("y", model=LINEAR, by="group"),
    fb.Quantile("y", 0.5, model=LOGISTIC),
]
CLUSTERS = {"strata": "stratum", "psu": "cluster"}
CHAIN = [
    fb.Rake(["kind", "group"]),
    fb.Calibrate("x", margins="kind"),
    fb.Poststratify(["kind", "group"]),
]


@numba.njit
def geometric_mean(y, w):
    return np.exp((np.log(y) * w).sum() / w.sum())


def mean_over_rows(y, w):
    return y @ w / len(y)


OWN = [
    fb.Custom(geometric_mean, "y", by="group"),
    fb.Custom(mean_over_rows, "y"),
    fb.PairTotal("y", np.maximum),
]


def generated(rng):
    x = rng.gamma(2.0, size=300)
    return {"x": x, "y": x + rng.normal(size=300)}


def generated_clusters(rng):
    cluster = np.repeat(np.arange(60), rng.integers(2, 9, 60))
    x = rng.gamma(2.0, size=len(cluster))
    return {
        "stratum": rng.integers(2, size=60)[cluster],
        "cluster": cluster,
        "group": rng.integers(2, size=len(x)),
        "kind": np.where(x > 1.7, "high", "low"),
        "x": x,
        "y": x * rng.lognormal(0, 0.3, len(x)),
    }


RELEASED = {
    "stratified elements": Case(
        EVEN, fb.SurveyPlan(40, strata="stratum"), SMOOTH + FITS, ONE_PHASE
    ),
    "two stages": Case(EVEN, fb.SurveyPlan(8, n_within=3, **CLUSTERS), SMOOTH, ONE_PHASE),
    "uneven clusters": Case(
        UNEVEN, fb.SurveyPlan({0: 9, 1: 10, 2: 12, 3: 40}, **CLUSTERS), SMOOTH + FITS, ONE_PHASE
    ),
    "two uneven stages": Case(UNEVEN, fb.SurveyPlan(8, n_within=3, **CLUSTERS), SMOOTH, ONE_PHASE),
    "many domains": Case(
        UNEVEN | {"area": np.arange(len(UNEVEN["y"])) % 11},
        fb.SurveyPlan(20, n_within=0.7, **CLUSTERS),
        [fb.Mean("y", by="area")],
        ONE_PHASE,
    ),
    "pps": Case(UNEVEN, fb.SurveyPlan(8, n_within=3, size="x", **CLUSTERS), SMOOTH, ONE_PHASE),
    "quantiles": Case(EVEN, fb.SurveyPlan(0.6), RANKS[:1], WOODRUFF),
    "quantiles in clusters": Case(UNEVEN, fb.SurveyPlan(12, **CLUSTERS), RANKS[:1], WOODRUFF),
    "low incomes": Case(UNEVEN, fb.SurveyPlan(12, **CLUSTERS), RANKS[1:], ONE_PHASE[:4]),
    "adjusted": Case(UNEVEN, fb.SurveyPlan(10, adjust=CHAIN, **CLUSTERS), SMOOTH, ONE_PHASE),
    "raked on a number": Case(
        UNEVEN,
        fb.SurveyPlan(30, psu="cluster", adjust=fb.Calibrate("x", distance="raking")),
        SMOOTH,
        ONE_PHASE,
    ),
    "bounded": Case(
        EVEN,
        fb.SurveyPlan(
            90, adjust=fb.Calibrate(margins=["kind", "group"], distance="logit", bounds=(0.1, 5))
        ),
        LINEAR_FORMS,
        ONE_PHASE,
    ),
    "hot deck": Case(
        UNEVEN,
        fb.SurveyPlan(
            12,
            response="response",
            adjust=fb.Impute("y", how="hotdeck", classes="group"),
            **CLUSTERS,
        ),
        LINEAR_FORMS,
        ONE_PHASE,
    ),
    "nonresponse bootstrap": Case(
        EVEN,
        fb.SurveyPlan(
            45,
            strata="stratum",
            response=0.7,
            adjust=fb.Impute("y", how="ratio", aux="x", classes="group"),
        ),
        LINEAR_FORMS,
        [TWO_PHASE[0], fb.MeanAdjustedBootstrap(20, conditional=True), *ONE_PHASE],
    ),
    "respondents only": Case(
        EVEN,
        fb.SurveyPlan(60, response=0.99),
        [fb.Mean("y", dropna=True), fb.Quantile("y", 0.5, dropna=True)],
        [fb.RaoWuBootstrap(20)],
    ),
    "own statistics": Case(UNEVEN, fb.SurveyPlan(12, psu="cluster"), OWN, ONE_PHASE[:3]),
    "two phases": Case(
        EVEN,
        fb.TwoPhasePlan(300, 90),
        ASSISTED,
        [*TWO_PHASE, *map(fb.Linearization, ("v0", "v1", "v2", None))],
    ),
    "two phases, quantiles": Case(
        EVEN, fb.TwoPhasePlan(300, 90), ALL_ASSISTED[-1:], [TWO_PHASE[0], fb.Woodruff(form="saigo")]
    ),
    "two phases in strata": Case(
        EVEN, fb.TwoPhasePlan(60, 0.5, strata="stratum"), ALL_ASSISTED, TWO_PHASE
    ),
    "two phases in cells": Case(
        EVEN,
        fb.TwoPhasePlan(300, 0.4, phase2_strata="kind"),
        [*ALL_ASSISTED, *SMOOTH, OWN[1]],
        TWO_PHASE,
    ),
    "two phases in rare cells": Case(
        EVEN, fb.TwoPhasePlan(150, 30, phase2_strata="rare"), ASSISTED[:2], TWO_PHASE
    ),
    "two phases in clusters": Case(
        UNEVEN,
        fb.TwoPhasePlan(20, 0.5, psu="cluster", adjust=fb.CalibrateToPhase1("x")),
        SMOOTH,
        JACKKNIVES,
    ),
    "models in clusters": Case(
        UNEVEN,
        fb.TwoPhasePlan(50, 0.6, psu="cluster", phase2_strata="kind"),
        [*ALL_ASSISTED, fb.PairTotal("y", np.maximum, expectation=np.maximum, aux="x")],
        JACKKNIVES,
    ),
    "lonely second phases": Case(
        EVEN,
        fb.TwoPhasePlan(60, {0: 1, 1: 9, 2: 9}, phase2_strata="rare"),
        ASSISTED[:1],
        TWO_PHASE,
        True,
    ),
    "generated": Case(generated, fb.TwoPhasePlan(200, 60), ASSISTED, TWO_PHASE),
    "generated clusters": Case(
        generated_clusters,
        fb.SurveyPlan(0.5, n_within=3, adjust=CHAIN[:2], **CLUSTERS),
        [*SMOOTH, FITS[0]],
        ONE_PHASE,
    ),
    "generated strata": Case(
        generated_clusters, fb.SurveyPlan(0.3, strata="stratum"), SMOOTH + OWN[:2], ONE_PHASE[:4]
    ),
    "generated, two phases": Case(
        generated_clusters, fb.TwoPhasePlan(0.7, 0.5), ASSISTED, [*TWO_PHASE, fb.Linearization()]
    ),
}
_AREAS = UNEVEN | {"area": np.arange(len(UNEVEN["y"])) % 7, "skewed": UNEVEN["y"] ** 2}
_WIDE = ["area", "x", "kind", "group", ("area", "x"), ("kind", "x"), ("group", "x"), "stratum"]
_INCOMES = [
    fb.Gini("skewed", by="group"),
    fb.QuintileShareRatio("skewed", rule="hf7"),
    fb.LowIncomeProportion("skewed", share=0.6, strict=True, rule="upper", by="group"),
    fb.PovertyGap("skewed", rule="hf6", by="group"),
]
MODELS = {
    "models": Case(
        _AREAS,
        fb.SurveyPlan(20, **CLUSTERS),
        [
            fb.Regression("y", _WIDE, categorical={"area": 3, "stratum": None}),
            fb.Regression("y", ["area", "kind"], categorical="area", by="group"),
            fb.Regression("y", "area", family="poisson", categorical="area", exposure="x"),
        ],
        ONE_PHASE,
    ),
    "incomes": Case(
        _AREAS,
        fb.SurveyPlan(34, **CLUSTERS),  # enough rows for windows
        [*_INCOMES, fb.Quantile("y", 0.5, by="group"), fb.Quantile("y", 0.3, rule="pooled")],
        [fb.RaoWuBootstrap(20), *WOODRUFF[1:], fb.Woodruff(fb.BRR())],
    ),
    "incomes in two phases": Case(
        _AREAS,
        fb.TwoPhasePlan(400, 0.6, phase2_strata="kind"),
        [*_INCOMES, fb.CDF("y", np.linspace(0.6, 1.8, 9))],
        [TWO_PHASE[0], fb.Jackknife()],
    ),
}


@numba.njit
def signs(key, probability, out):
    for j in range(len(out)):
        out[j] = 1 + 0.9 * np.sqrt(1 - probability[j]) * (1 if uniform(key, j) < 0.5 else -1)


@numba.njit
def textbook(z, probability):
    return (1 - probability[0]) * len(z) / (len(z) - 1) * ((z - z.mean()) ** 2).sum()


def drawn_elsewhere(rng):
    return np.flatnonzero((rng.random(160) < 0.4)[UNEVEN["cluster"]])


YOURS = [fb.CustomBootstrap(signs, 20, stages="first"), fb.CustomVariance(textbook)]
_WEIGHTED = UNEVEN | {"w": np.where(np.arange(len(UNEVEN["y"])) % 9 == 4, 0.0, 2.8)}
_LISTED = [drawn_elsewhere(np.random.default_rng(run)) for run in range(40)]
OPEN = {
    "own methods": Case(
        UNEVEN, fb.SurveyPlan(12, n_within=3, adjust=CHAIN, **CLUSTERS), SMOOTH + FITS, YOURS
    ),
    "own methods, imputed": Case(UNEVEN, RELEASED["hot deck"].plan, LINEAR_FORMS, YOURS),
    "own methods, ranks": Case(
        UNEVEN,
        fb.SurveyPlan({0: 5, 1: 9, 2: 6, 3: 40}, **CLUSTERS),
        RANKS[:1],
        [YOURS[0], *map(fb.Woodruff, YOURS)],
    ),
    "given samples": Case(
        _WEIGHTED,
        fb.GivenSamples(_LISTED, weights="w", adjust=CHAIN[:1], **CLUSTERS),
        [*SMOOTH, FITS[0]],
        ONE_PHASE + YOURS,
    ),
    "given rows": Case(
        _WEIGHTED,
        fb.GivenSamples(drawn_elsewhere, weights="w", population_size=2000),
        [*SMOOTH, *OWN],
        [ONE_PHASE[0], ONE_PHASE[2], YOURS[0]],
    ),
    **{
        f"lonely PSUs: {policy}": Case(
            _WEIGHTED,
            fb.GivenSamples(
                lambda rng: np.flatnonzero((rng.random(160) < 0.08)[UNEVEN["cluster"]]),
                lonely_psu=policy,
                weights="w",
                **CLUSTERS,
            ),
            LINEAR_FORMS[1:],
            ONE_PHASE + YOURS * (policy != "adjust"),
        )
        for policy in ("certainty", "remove", "average", "adjust")
    },
}
_STUDENTIZED = [fb.StudentizedBootstrap(39), fb.StudentizedBootstrap(50, widen=False)]
INTERVALS = {
    "studentised": Case(
        UNEVEN,
        fb.SurveyPlan({0: 9, 1: 10, 2: 12, 3: 40}, **CLUSTERS),
        [*SMOOTH, fb.Share("kind", by="group")],
        _STUDENTIZED,
    ),
    "studentised, generated": Case(
        generated_clusters,
        fb.SurveyPlan(0.5, n_within=3, **CLUSTERS),
        SMOOTH,
        [fb.StudentizedBootstrap(39, stages="first")],
    ),
}
_STAGED = UNEVEN | {
    "p": np.minimum(0.25 + UNEVEN["cluster"] % 10 / 11, 1),
    "q": np.where(np.arange(len(UNEVEN["y"])) % 5, 0.7, 1),
    "area": np.arange(len(UNEVEN["y"])) % 11,
    "N": np.full(len(UNEVEN["y"]), 40),
    "M": np.bincount(UNEVEN["cluster"])[UNEVEN["cluster"]],
}
EVERY_STAGE = [
    fb.Jackknife(stages="all"),
    fb.RaoWuBootstrap(20, stages="all"),
    fb.Linearization(),
    fb.BernoulliBootstrap(20, stages="all"),
]


def some_rows_of_some_clusters(rng):
    is_drawn = (rng.random(160) < 0.3)[UNEVEN["cluster"]]
    return np.flatnonzero(is_drawn & (rng.random(len(is_drawn)) < _STAGED["q"]))


STAGES = {
    "every stage": Case(
        _STAGED,
        fb.SurveyPlan({0: 9, 1: 10, 2: 12, 3: 40}, n_within=3, adjust=CHAIN[0], **CLUSTERS),
        [*SMOOTH, FITS[0]],
        EVERY_STAGE,
    ),
    "quantiles of every stage": Case(
        _STAGED,
        fb.SurveyPlan(25, n_within=3, **CLUSTERS),
        RANKS[:1],
        [fb.Woodruff(EVERY_STAGE[0]), *EVERY_STAGE[1::2]],
    ),
    "two stages by size": Case(
        _STAGED,
        fb.SurveyPlan(16, n_within=2, size="x", draw="sampford", **CLUSTERS),
        [*LINEAR_FORMS, fb.Mean("y", by="area")],
        [*EVERY_STAGE[:3], fb.RaoWuBootstrap(20), fb.Linearization("brewer")],
    ),
    "pps, then Poisson": Case(
        _STAGED,
        fb.GivenSamples(
            some_rows_of_some_clusters,
            probability=["p", "q"],
            sampling=["pps", "poisson"],
            **CLUSTERS,
        ),
        LINEAR_FORMS,
        EVERY_STAGE[:3],
    ),
    **{
        f"lonely later units, {policy}": Case(
            _STAGED,
            fb.GivenSamples(
                some_rows_of_some_clusters,
                population_size=["N", "M"],
                lonely_psu=policy,
                **CLUSTERS,
            ),
            LINEAR_FORMS,
            EVERY_STAGE[:n_methods],
        )
        for policy, n_methods in (("average", 4), ("adjust", 3))
    },
}
BY_SIZE = {"phase2_size": "x", "phase2_draw": "poisson"}
ANY_PHASES = [fb.Jackknife(), fb.TwoPhaseBootstrap(20)]
SUBSAMPLES = {
    "response classes": Case(
        UNEVEN,
        fb.SurveyPlan(
            12, response=0.7, adjust=[fb.Nonresponse(classes="group"), CHAIN[0]], **CLUSTERS
        ),
        SMOOTH,
        ONE_PHASE,
    ),
    "response propensity": Case(
        EVEN,
        fb.SurveyPlan(90, response=0.6, adjust=fb.Nonresponse(x=["x", "kind"])),
        LINEAR_FORMS,
        [ONE_PHASE[0], *ONE_PHASE[2:]],
    ),
    "poisson second phase": Case(
        EVEN, fb.TwoPhasePlan(200, 70, **BY_SIZE), ALL_ASSISTED, ANY_PHASES
    ),
    "pps second phase": Case(
        UNEVEN,
        fb.TwoPhasePlan(50, 0.5, psu="cluster", phase2_strata="kind", phase2_size="x"),
        LINEAR_FORMS,
        [*ANY_PHASES, fb.Linearization()],
    ),
    "nonresponse in a second phase": Case(
        UNEVEN,
        fb.TwoPhasePlan(15, 0.6, response=0.8, adjust=fb.Nonresponse(), **CLUSTERS),
        LINEAR_FORMS,
        ANY_PHASES,
    ),
}
WEIGHTING = {
    "trimmed": Case(
        UNEVEN,
        fb.SurveyPlan(8, n_within=3, size="x", adjust=fb.Trim(14), **CLUSTERS),
        SMOOTH,
        ONE_PHASE,
    ),
    "estimated totals": Case(
        UNEVEN,
        fb.SurveyPlan(
            12,
            response=0.8,
            adjust=[
                fb.Nonresponse(classes="group"),
                fb.Calibrate("x", margins="kind", distance="raking", cov=[[25]]),
                fb.Trim(7),
            ],
            **CLUSTERS,
        ),
        LINEAR_FORMS,
        ONE_PHASE[:4],
    ),
    "households": Case(
        UNEVEN,
        fb.SurveyPlan(
            12, adjust=fb.Calibrate("x", margins="kind", equal_within="cluster"), **CLUSTERS
        ),
        SMOOTH,
        ONE_PHASE,
    ),
    "calibrated domains": Case(
        UNEVEN | {"area": np.arange(len(UNEVEN["y"])) % 11},
        fb.SurveyPlan(20, adjust=fb.Calibrate("x", margins="kind"), **CLUSTERS),
        [fb.Mean("y", by="area")],
        ONE_PHASE[-1:],
    ),
}
# fixtures/results_v1.npz holds the results of the RELEASED cases, so those must stay as they are.
_POISSON = fb.SurveyPlan(12, size="x", draw="poisson", **CLUSTERS)
_CERTAIN = fb.SurveyPlan(25, n_within=3, size="x", draw="sampford", **CLUSTERS)
_BY_SIZE = [fb.Jackknife(stages="all"), fb.RaoWuBootstrap(20, stages="all"), fb.Linearization()]
_IN_ORDER = [fb.SuccessiveDifference(16, stages="all"), fb.Linearization()]
_LIKELY = {"p": np.full(60, 0.5), **{name: EVEN[name][::16] for name in ("y", "x", "group")}}
_HALVES = [np.flatnonzero(each) for each in np.random.default_rng(0).random((40, 60)) < 0.5]
FORMS = {
    "sampford with certainty units": Case(UNEVEN, _CERTAIN, LINEAR_FORMS, _BY_SIZE),
    "poisson plan": Case(UNEVEN, _POISSON, LINEAR_FORMS, _BY_SIZE),
    "systematic plan": Case(UNEVEN, _CERTAIN._changed(draw="systematic"), LINEAR_FORMS, _IN_ORDER),
    "generated, pivotal": Case(
        generated_clusters,
        fb.SurveyPlan(0.4, size="x", draw="pivotal", **CLUSTERS),
        LINEAR_FORMS,
        [fb.SuccessiveDifference(circular=True), fb.Linearization()],
    ),
    "joint probabilities": Case(
        _LIKELY,
        fb.GivenSamples(_HALVES, probability="p", sampling="pps", joint=0.24 + 0.26 * np.eye(60)),
        LINEAR_FORMS[1:],
        [fb.FayReplication(), fb.Linearization()],
    ),
    "pairs and groups": Case(
        UNEVEN,
        fb.SurveyPlan({0: 2, 1: 2, 2: 40, 3: 2}, **CLUSTERS),
        LINEAR_FORMS[1:],
        [fb.Jackknife(paired=True), fb.Jackknife(groups=4)],
    ),
}


@numba.njit
def signs_of_units(key, sample, out):
    for i, unit in enumerate(sample.unit[0]):
        out[..., i] = 0.5 + (uniform(key, unit) < 0.5)


def spread_of_values(key, sample):
    return np.nanvar(sample.values[:, 0] * sample.weight / sample.weight.sum()) * (
        1 + uniform(key, 0)
    )


def imputed_mean(values, w):
    y, x = values.T
    return np.nansum(w * y) / (w @ (x * np.isfinite(y))) * (w @ x) / w.sum()


_HOOKS = [
    fb.CustomReplicates(signs_of_units, 20, scale=0.2),
    fb.CustomMethod(spread_of_values, columns="y"),
]
_BY_REGRESSION = fb.Impute("y", how="regression", aux=["x", "cluster"], classes="group")
ARENA = {
    "own methods": Case(
        UNEVEN, fb.SurveyPlan(9, adjust=CHAIN[:1], **CLUSTERS), [fb.Mean("y")], _HOOKS
    ),
    "own methods in two phases": Case(
        UNEVEN, fb.TwoPhasePlan(12, 0.5, **CLUSTERS), ASSISTED[:1], _HOOKS
    ),
    "own imputation": Case(
        EVEN,
        fb.SurveyPlan(20, strata="stratum", response=0.7),
        [fb.Custom(imputed_mean, ["y", "x"], missing="keep")],
        [fb.RaoWuBootstrap(20, fpc="none"), fb.RaoWuBootstrap(20)],
    ),
    "regression imputation": Case(
        UNEVEN,
        fb.SurveyPlan(10, response=0.7, adjust=_BY_REGRESSION, **CLUSTERS),
        LINEAR_FORMS,
        ONE_PHASE,
    ),
    "a hot deck's distribution": Case(
        UNEVEN,
        fb.SurveyPlan(
            12, response=0.7, adjust=fb.Impute("y", how="hotdeck", classes="group"), **CLUSTERS
        ),
        [fb.CDF("y", 1.1, by="kind"), fb.Quantile("y", 0.5, by="group")],
        WOODRUFF[1:],
    ),
}
_TIMED = UNEVEN | {"time": np.ceil(8 * UNEVEN["y"]), "event": np.arange(len(UNEVEN["y"])) % 4 > 0}
_HAZARDS = [
    fb.Cox("time", "event", ["x", "kind"]),
    fb.Cox("time", "event", "x", ties="breslow", strata="kind", by="group"),
]
_TO_PHASE1 = fb.CalibrateToPhase1(["x", "group"], categorical="group", distance="raking")
COHORTS = {
    "hazards": Case(_TIMED, fb.SurveyPlan(12, **CLUSTERS), _HAZARDS, ONE_PHASE),
    "case-cohort": Case(
        _TIMED,
        fb.TwoPhasePlan(300, {False: 1.0, True: 0.4}, phase2_strata="event"),
        [_HAZARDS[0], *LINEAR_FORMS],
        [TWO_PHASE[0], *ANY_PHASES, fb.Linearization()],
    ),
    "raked to the first phase": Case(
        _TIMED,
        fb.TwoPhasePlan(300, 120, adjust=_TO_PHASE1),
        [_HAZARDS[0], *LINEAR_FORMS],
        ANY_PHASES,
    ),
    "clipped factors": Case(
        UNEVEN,
        fb.SurveyPlan(
            200,
            adjust=[
                fb.Rake(["kind", "group"], bounds=(0.6, 1.5)),
                fb.Calibrate("x", margins="kind", bounds=(0.8, 1.2)),
            ],
        ),
        LINEAR_FORMS,
        [ONE_PHASE[0], ONE_PHASE[2], ONE_PHASE[4]],
        True,  # the bounds are infeasible in some
    ),
}
CASES = (
    RELEASED | COHORTS | ARENA | FORMS | WEIGHTING | SUBSAMPLES | STAGES | INTERVALS | MODELS | OPEN
)
