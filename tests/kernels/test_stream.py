"""The random stream, as literal values. Version 2 differs from 1 only in large Sampford draws.

Published seeds and stored checkpoints rest on these. If one must change, so must STREAM_VERSION.
"""

import numpy as np
import pytest

import fastboot as fb
from fastboot import kernels

ROW = np.arange(60)
POPULATION = {"row": ROW * 1.0, "h": ROW // 30, "c": ROW // 5, "x": 1.0 + ROW % 7}


def test_counts():
    assert kernels.bernoulli_counts(11, 5, 12, 0.3).tolist() == [1, 0, 1, 0, 2, 2, 0, 0, 2, 2, 2, 0]
    assert kernels.rao_wu_counts(2**64 - 1, 5, 12).tolist() == [1, 2, 1, 0, 1, 0, 0, 1, 0, 3, 2, 0]


@pytest.mark.parametrize(
    ("size", "bernoulli", "rao_wu"),
    [(203, 21641, 21459), (5003, 12439785, 12462277), (70001, 2450971452, 2448836761)],
)
def test_the_positions_drawn_from_large_strata_add_to(size, bernoulli, rao_wu):
    assert kernels.bernoulli_counts(11, 5, size, 0.1) @ np.arange(size) == bernoulli
    assert kernels.rao_wu_counts(11, 5, size) @ np.arange(size) == rao_wu


@pytest.mark.parametrize(
    ("plan", "column", "values"),
    [
        (fb.SurveyPlan(3, strata="h"), "row", [12, 28, 25, 56, 37, 59]),
        (fb.SurveyPlan(3, psu="c", n_within=2), "row", [29, 26, 58, 57, 51, 50]),
        (fb.SurveyPlan(4, size="x"), "row", [5, 34, 24, 40]),
        (fb.SurveyPlan(8, response=0.6), "row", [25, np.nan, np.nan, 53, np.nan, 58, 38, 2]),
        (fb.TwoPhasePlan(9, 2, phase2_strata="h"), "row", [25, 55, 50, 53, 16, 58, 38, 2, 46]),
        (fb.TwoPhasePlan(9, 2, phase2_strata="h"), "_phase2", [0, 0, 0, 0, 1, 1, 1, 1, 0]),
    ],
    ids=repr,
)
def test_samples(plan, column, values):
    study = fb.simulate(POPULATION, plan, fb.Mean("row", dropna=True), [], runs=4, rng=7)
    np.testing.assert_array_equal(study.design(3).data[column], values)


def test_hot_deck_donors():
    y = np.where(np.arange(12) % 3 == 0, np.nan, 2.0 ** np.arange(12))
    design = fb.Survey({"y": y}).impute("y", how="hotdeck", rng=3)
    assert fb.estimate(design, fb.Total("y"), fb.Linearization()).estimate[0] == pytest.approx(6616)
