"""Designs, adjustments, statistics and methods, to be crossed with each other."""

import numpy as np

import fastboot as fb


def _data(n_strata=4, n_psus=8, n_rows=10):
    rng, n = np.random.default_rng(5), n_strata * n_psus * n_rows
    row = np.arange(n)
    psu, x = row // n_rows, rng.lognormal(0, 0.4, n)
    y = x * rng.lognormal(0, 0.5, n) * rng.lognormal(0, 0.15, n // n_rows)[psu]
    p2 = 0.3 + 0.4 * (row % 2)
    data = {
        "row": row,
        "h": psu // n_psus,
        "pair": psu // 2,
        "psu": psu,
        "x": x,
        "y": y,
        "gaps": np.where(rng.random(n) < 0.8, y, np.nan),
        "binary": (rng.random(n) < x / (1 + x)) * 1.0,
        "a": rng.integers(2, size=n),
        "b": rng.integers(3, size=n),
        "responded": (rng.random(n) < 0.8) * 1.0,
        "w": rng.uniform(20, 40, n),
        "p": rng.uniform(0.2, 0.6, n // n_rows)[psu],
        "small_p": rng.uniform(0.01, 0.04, n // n_rows)[psu],
        "some_certain": np.where(psu % n_psus, 0.3, 1.0),
        "half": np.full(n, 0.5),
        "in2": rng.permuted(np.tile(row[: n // n_strata] % 2, (n_strata, 1)), axis=1).ravel(),
        "p2": p2,
        "by_p2": (rng.random(n) < p2) * 1,
        "lonely": np.where(psu == 0, 9, psu // n_psus),
    }
    counts = {"few_psus": 12, "many_psus": 400, "few_rows": 120, "many_rows": 4000, "within": 30}
    return data | {name: np.full(n, count) for name, count in counts.items()} | {"N": 0 * row + 960}


DATA = _data()


def _supplied(method, **options):
    made = fb.replicate_weights(
        fb.Survey(DATA, weights="w", strata="pair", psu="psu"), method, rng=1
    )
    return fb.ReplicateWeights(
        DATA,
        weights="w",
        replicates=made.weights,
        scale=made.scale,
        rscales=made.rscales,
        **options,
    )


def _survey(**options):
    return lambda: fb.Survey(DATA, **options)


def _two_phase(phase2="in2", **options):
    return lambda: fb.TwoPhase(DATA, phase2=phase2, **options)


_PSUS = {"strata": "h", "psu": "psu"}
_PPS = {**_PSUS, "probability": "p", "sampling": "pps"}
_STAGES = {**_PSUS, "population_size": ["few_psus", "within"]}
_BY_P2 = {"phase2": "by_p2", "phase2_probability": "p2", "phase2_sampling": "poisson"}
DESIGNS = {
    "rows": _survey(weights="w"),
    "rows, large fraction": _survey(strata="h", population_size="few_rows"),
    "clusters": _survey(weights="w", **_PSUS),
    "pairs": _survey(weights="w", strata="pair", psu="psu"),
    "clusters, large fraction": _survey(population_size="few_psus", **_PSUS),
    "two stages": _survey(**_STAGES),
    "two stages, small fraction": _survey(population_size=["many_psus", "within"], **_PSUS),
    "pps": _survey(**_PPS),
    "pps, small fraction": _survey(**_PPS | {"probability": "small_p"}),
    "pps with certainty": _survey(**_PPS | {"probability": "some_certain"}),
    "pps, two stages": _survey(population_size=[None, "within"], **_PPS),
    "poisson": _survey(**_PPS | {"sampling": "poisson"}),
    "poisson second stage": _survey(
        population_size=["few_psus"],
        probability=[None, "half"],
        sampling=[None, "poisson"],
        **_PSUS,
    ),
    "order": _survey(strata="h", population_size="many_rows", order="row"),
    "order, two stages": _survey(order="psu", **_STAGES),
    "joint": _survey(psu="psu", probability="half", sampling="pps", joint=0.24 + 0.26 * np.eye(32)),
    "lonely, adjusted": _survey(weights="w", strata="lonely", psu="psu", lonely_psu="adjust"),
    "lonely, averaged": _survey(weights="w", strata="lonely", psu="psu", lonely_psu="average"),
    "two phases": _two_phase(population_size=960),
    "two phases, no correction": _two_phase(),
    "two phases in strata": _two_phase(strata="h", population_size="few_rows"),
    "two phases in cells": _two_phase(population_size=960, phase2_strata="b"),
    "two phases, cells across strata": _two_phase(strata="h", phase2_strata="b"),
    "two phases, unequal weights": _two_phase(weights="w"),
    "two phases in clusters": _two_phase(population_size="few_psus", **_PSUS),
    "two phases, two stages": _two_phase(**_STAGES),
    "two phases, pps first": _two_phase(**_PPS),
    "two phases, poisson second": _two_phase(population_size=960, **_BY_P2),
    "two phases, pps second": _two_phase(phase2_probability="p2", phase2_sampling="pps"),
    "supplied half-samples": lambda: _supplied(fb.BRR()),
    "supplied jackknife": lambda: _supplied(fb.Jackknife()),
}


def _margin(design, name):
    size = fb.estimate(design, fb.Count(), fb.Woodruff(), rng=1).estimate[0]
    return {name: dict.fromkeys(range(DATA[name].max() + 1), size / (DATA[name].max() + 1))}


def _total(design):
    size, x = fb.estimate(design, [fb.Count(), fb.Total("x")], rng=1).estimate
    return {"totals": {"x": 1.02 * x}, "count": size}


def _cap(design):
    return 1.25 * fb.replicate_weights(design, rng=1).full_weights.mean() * 1.02


ADJUSTMENTS = {
    "none": lambda design: design,
    "raked": lambda design: design.rake(_margin(design, "a") | _margin(design, "b")),
    "calibrated": lambda design: design.calibrate(**_total(design)),
    "within bounds": lambda design: design.calibrate(**_total(design), bounds=(0.8, 1.25)),
    "estimated totals": lambda design: design.calibrate(**_total(design), cov=[[25.0]]),
    "trimmed": lambda design: design.trim(_cap(design)),
    "raked, then trimmed": lambda design: design.rake(_margin(design, "a")).trim(_cap(design)),
    "nonresponse": lambda design: design.adjust_nonresponse("responded", classes="a"),
    "imputed": lambda design: design.impute("gaps", classes="a"),
    "imputed by regression": lambda design: design.impute("gaps", how="regression", aux="x"),
    "to the first phase": lambda design: design.calibrate_to_phase1("x"),
    "raked to the first phase": lambda design: design.calibrate_to_phase1("x", distance="raking"),
    "subpopulation": lambda design: design.where({"a": 1}),
}


def weighted_mean(y, w):
    return y @ w / w.sum()


STATISTICS = {
    "mean": fb.Mean("y"),
    "domain totals": fb.Total("y", by="b"),
    "imputed mean": fb.Mean("gaps", dropna=True),
    "table": fb.Table("a", "b"),
    "correlation": fb.Correlation("y", "x"),
    "linear fit": fb.Regression("y", "x"),
    "logistic fit": fb.Regression("binary", "x", family="logistic"),
    "hazards": fb.Cox("y", "binary", "x"),
    "median": fb.Quantile("y", 0.5),
    "median and mean": [fb.Quantile("y", 0.5), fb.Mean("y")],
    "poverty rate": fb.LowIncomeProportion("y"),
    "median and poverty gap": [fb.Quantile("y", 0.5), fb.PovertyGap("y")],
    "gini": fb.Gini("y"),
    "custom": fb.Custom(weighted_mean, "y"),
    "pairs": fb.PairTotal("y", np.maximum),
    "contrast": fb.Mean("y", by="a").contrast([-1, 1]),
    "ratio estimator": fb.Mean("y", model=fb.RatioModel("x")),
    "regression estimator by domain": fb.Mean("y", model=fb.LinearModel("x"), by="a"),
    "calibrated CDF": fb.CDF("y", 1.0, model=fb.LogisticModel("x")),
    "calibrated median": fb.Quantile("y", 0.5, model=fb.LogisticModel("x")),
    "calibrated variance": fb.Variance("y", model=fb.LinearModel("x")),
}


def signs(key, probability, out):
    out[:] = 1 + np.sqrt(1 - probability) * np.random.default_rng(key).choice([-0.9, 0.9], len(out))


def textbook(z, probability):
    return (1 - probability[0]) * len(z) * z.var(ddof=1)


METHODS = [
    fb.Jackknife(),
    fb.Jackknife(stages="all"),
    fb.Jackknife(fpc="none"),
    fb.Jackknife(fpc="naive"),
    fb.Jackknife(center="mean"),
    fb.Jackknife(groups=8),
    fb.Jackknife(paired=True),
    fb.LeeKimJackknife(),
    fb.BRR(fay=0.5),
    fb.SuccessiveDifference(16),
    fb.SuccessiveDifference(16, stages="all"),
    fb.FayReplication(),
    fb.RaoWuBootstrap(20),
    fb.RaoWuBootstrap(20, stages="all"),
    fb.BernoulliBootstrap(20),
    fb.BernoulliBootstrap(20, stages="all"),
    fb.StudentizedBootstrap(39),
    fb.MeanAdjustedBootstrap(20),
    fb.MeanAdjustedBootstrap(20, conditional=True),
    fb.MeanAdjustedBootstrap(20, shift_x=True),
    fb.ProportionateBootstrap(20),
    fb.PostStratifiedBootstrap(20),
    fb.TwoPhaseBootstrap(20),
    fb.TwoPhaseBootstrap(20, stages="first"),
    fb.CustomBootstrap(signs, 5),
    fb.CustomVariance(textbook),
    fb.RaoWuBootstrap(20, fpc="none"),
    *map(fb.Linearization, (None, "customary", "brewer", "horvitz-thompson", "v1", "jackknife")),
    fb.Woodruff(),
    fb.Woodruff(form="saigo"),
    fb.Woodruff(fb.Linearization()),
]
