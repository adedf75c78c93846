"""Studies that version 0.1.0 ran to write tests/fixtures/released. Never change or rerun them.

For each, it left a checkpoint of STORED runs, and the arrays of EXTENDED runs in NAME.npz.
"""

import numpy as np

import fastboot as fb

STORED, EXTENDED = 6, 12
ARRAYS = ("estimates", "variances", "lower", "upper", "n_failed", "mse")

_cluster = np.repeat(np.arange(40), 2 + np.arange(40) ** 2 % 13)
_row = np.arange(len(_cluster))
POPULATION = {
    "cluster": _cluster,
    "stratum": _cluster % 2,
    "cell": _row * 7 % 3,
    "x": 1.0 + _row * 31 % 17 + _cluster % 5,
    "y": _row**2 % 53 / 4 + _row * 31 % 17 + _cluster % 7 + _row / 1000,
}
_two_stage = fb.SurveyPlan(6, strata="stratum", psu="cluster", n_within=4)
_cells = fb.TwoPhasePlan(
    90, 15, phase2_strata="cell", response=0.8, adjust=fb.Impute("y", how="ratio", aux="x")
)
STUDIES = {
    "unequal_clusters": (
        _two_stage,
        [fb.Mean("y"), fb.Total("y")],
        [fb.RaoWuBootstrap(30), fb.BernoulliBootstrap(30), fb.Jackknife(), fb.Woodruff()],
    ),
    "cells_and_nonresponse": (_cells, fb.Mean("y"), [fb.MeanAdjustedBootstrap(30), fb.Jackknife()]),
    "default_for_a_median": (_two_stage, [fb.Quantile("y", 0.5), fb.Mean("y")], None),
}


def run(name, runs, checkpoint=None):
    options = {"runs": runs, "truth_runs": runs // 2, "rng": 3, "threads": 1}
    return fb.simulate(POPULATION, *STUDIES[name], checkpoint=checkpoint, **options)
