"""R survey's figures for generated data, which make.R writes. They need no R and no other file."""

import json
from pathlib import Path

import numpy as np
import pytest

import fastboot as fb
from tests.helpers import assert_exact, bootstrap_tolerance

R = json.loads(Path(__file__).with_name("figures.json").read_text())
DATA = fb.read_table(Path(__file__).with_name("sample.csv"))
PSUS = {"strata": "stratum", "psu": "psu"}
CLUSTERS = fb.Survey(DATA, weights="w", population_size="n_psus", **PSUS)
PAIRS = fb.Survey(DATA, weights="w", strata="pair", psu="psu")
STAGES = fb.Survey(DATA, strata="stratum", psu="psu", population_size=["n_psus", "n_rows"])
MARGINS = {"a": {0: 3500, 1: 3800}, "b": {0: 2400, 1: 2500, 2: 2400}}
TOTALS = {"totals": {"x": 8000}, "count": 7300}
JACKKNIFE, LINEARISED = fb.Jackknife(), fb.Linearization()

CASES = {
    "linearised": (CLUSTERS, LINEARISED),
    "two stages": (STAGES, LINEARISED),
    "brewer": (
        fb.Survey(DATA, probability="p", sampling="pps", **PSUS),
        fb.Linearization("brewer"),
    ),
    "poisson": (fb.Survey(DATA, probability="p", sampling="poisson"), LINEARISED),
    "jackknife": (CLUSTERS, JACKKNIFE),
    "unstratified jackknife": (fb.Survey(DATA, weights="w", psu="psu"), JACKKNIFE),
    "post-stratified": (CLUSTERS.poststratify({"b": MARGINS["b"]}), JACKKNIFE),
    "raked": (CLUSTERS.rake(MARGINS), JACKKNIFE),
    "calibrated": (CLUSTERS.calibrate(**TOTALS), JACKKNIFE),
    "calibrated, linearised": (CLUSTERS.calibrate(**TOTALS), LINEARISED),
    "logit": (CLUSTERS.calibrate(**TOTALS, distance="logit", bounds=(0.5, 2)), JACKKNIFE),
    "two phases": (fb.TwoPhase(DATA, phase2="in2", population_size=1200), LINEARISED),
    "half-samples": (PAIRS, fb.BRR()),
    "fay": (PAIRS, fb.BRR(fay=0.5)),
}
STATISTICS = {
    "total": fb.Total("y"),
    "mean": fb.Mean("y"),
    "ratio": fb.Ratio("y", "x"),
    "domains": fb.Mean("y", by="b"),
    "shares": fb.Share("b"),
    "linear": fb.Regression("y", "x"),
    "logistic": fb.Regression("event", "x", family="logistic"),
    "median": fb.Quantile("y", 0.5),
}


@pytest.mark.parametrize(
    ("case", "statistic"), [(case, statistic) for case in CASES for statistic in R["figures"][case]]
)
def test_the_figures_are_rs(case, statistic):
    (design, method), wanted = CASES[case], R["figures"][case][statistic]
    method = fb.Woodruff(method) if statistic == "median" else method
    found = fb.estimate(design, STATISTICS[statistic], method)
    # R's logistic SE uses the weights of its last iteration but one.
    rtol = 1e-6 if statistic == "logistic" else 1e-8
    assert_exact([found.estimate, found.se], [wanted["estimate"], wanted["se"]], rtol)


@pytest.mark.parametrize(
    ("case", "method"),
    [
        ("two stages", JACKKNIFE),
        ("poisson", JACKKNIFE),
        ("two phases", fb.LeeKimJackknife()),
        ("half-samples", fb.Jackknife(paired=True)),
    ],
    ids=str,
)
def test_a_jackknife_gives_a_total_rs_closed_form(case, method):
    found = fb.estimate(CASES[case][0], fb.Total("y"), method)
    assert_exact(found.se, R["figures"][case]["total"]["se"], 1e-8)


def test_the_two_phase_jackknife_is_rs_closed_form():

    found = fb.estimate(CASES["two phases"][0], fb.Total("y"), JACKKNIFE)
    assert_exact(found.se, R["figures"]["two phases"]["total"]["se"][0], 1e-8)


@pytest.mark.parametrize(
    ("case", "kind"),
    [
        ("linearised", fb.RaoWuBootstrap),
        ("linearised", fb.BernoulliBootstrap),
        ("two stages", fb.RaoWuBootstrap),
        ("two stages", fb.BernoulliBootstrap),
        ("poisson", fb.RaoWuBootstrap),
        ("two phases", fb.MeanAdjustedBootstrap),
        ("two phases", fb.TwoPhaseBootstrap),
    ],
)
def test_a_bootstrap_gives_it_on_average(case, kind):
    found = fb.estimate(CASES[case][0], fb.Total("y"), kind(20_000), rng=1)
    ratio = (found.se / R["figures"][case]["total"]["se"]) ** 2
    assert abs(ratio - 1) < bootstrap_tolerance(20_000)


def test_rao_and_wus_bootstrap_of_a_mean_is_rs():
    design = fb.Survey(DATA, weights="w", **PSUS)
    found = fb.estimate(design, fb.Mean("y"), fb.RaoWuBootstrap(20_000), rng=1)
    ratio = (found.se / R["figures"]["bootstrap"]["mean"]["se"]) ** 2
    assert abs(ratio - 1) < np.sqrt(2) * bootstrap_tolerance(20_000)  # both are random


def test_rao_and_scotts_test_is_rs():
    found = fb.estimate(CLUSTERS, fb.Table("a", "b"), LINEARISED).independence()
    assert_exact(found.p, R["independence"], 1e-7)
