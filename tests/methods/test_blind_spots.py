"""An SE that cannot be estimated is NaN with a reason; one that is truly zero stays zero."""

import numpy as np
import pytest

import fastboot as fb
from tests.helpers import quietly

DATA = {
    "y": [1, 3, 10, 16, 4, 7],
    "p": [1, 1, 2, 2, 3, 3],
    "c": list("aabbbc"),
    "own": list("aabbcc"),
    "N": [3] * 6,
    "M": [50] * 6,
}
DATA |= {
    "one": [5, *[None] * 5],
    "in2": [1, 1, 1, 1, 1, 0],
    "flat": [2] * 6,
    "h": [1, 1, 2, 2, 2, 3],
}
ELEMENTS = fb.Survey(DATA, population_size=100)
BLIND = {
    "post-stratum of one row": (
        ELEMENTS.poststratify({"c": {"a": 20, "b": 30, "c": 50}}),
        fb.Total("y", by="c"),
        -1,
    ),
    "one respondent": (ELEMENTS.impute("one"), fb.Mean("one"), 0),
    "dummies for the PSUs": (
        fb.Survey(DATA, psu="p", population_size=100),
        fb.Regression("y", "own"),
        1,
    ),
    "total of a lonely stratum": (
        fb.Survey(DATA, strata="h", lonely_psu="average"),
        fb.Total("y", by="h"),
        -1,
    ),
    "one row of a certain PSU": (
        fb.Survey(DATA, psu="p", population_size=["N", "M"]),
        fb.Mean("y", by="c"),
        -1,
    ),
}


@pytest.mark.parametrize(
    "method", [fb.Jackknife(), fb.Linearization(), fb.RaoWuBootstrap(50), fb.BRR(fay=0.5)], ids=repr
)
@pytest.mark.parametrize("case", BLIND)
def test_exact_fits(case, method):
    design, statistic, output = BLIND[case]
    if isinstance(method, fb.BRR) and "certain PSU" in case:
        with pytest.raises(fb.InputError, match="inside certainty PSUs"):
            fb.estimate(design, statistic, method)
        return
    result = quietly(fb.estimate, design, statistic, method, rng=1)
    assert np.isfinite(result.estimate).all() and np.isnan(result.se[output])
    assert any("is NaN" in message for message in result.warnings)


def test_subsampled_certainty_clusters():
    design = fb.TwoPhase(DATA, phase2="in2", psu="p", population_size=3)
    assert np.isnan(quietly(fb.estimate, design, fb.Mean("y", by="p")).se).tolist() == [
        False,
        False,
        True,
    ]
    assert np.isnan(
        quietly(fb.estimate, design, fb.Mean("y", by="p"), fb.LeeKimJackknife()).se
    ).all()


def test_woodruff_at_the_largest_value():
    with pytest.warns(fb.ResamplingWarning, match="runs out of data"):
        result = fb.estimate(ELEMENTS, fb.Quantile("y", 0.95), fb.Woodruff(form="survey"))
    assert np.isnan([result.se, *result.confidence_interval()]).all()


@pytest.mark.parametrize("method", [fb.Jackknife(), fb.Linearization()], ids=repr)
def test_true_zeros_are_kept(method):
    certain = fb.Survey(
        {"y": [1, 5, 2, 9], "h": [1, 1, 2, 2], "N": [2, 2, 9, 9]}, strata="h", population_size="N"
    )
    result = fb.estimate(certain, fb.Mean("y", by="h"), method)
    assert (result.se[0], result.df) == (0, 1)
    assert (
        fb.estimate(ELEMENTS.calibrate({"y": 700}), [fb.Total("y"), fb.Mean("flat")], method).se
        < 1e-10
    ).all()


@pytest.mark.parametrize(
    "statistic",
    [
        fb.Mean("y", dropna=True),
        fb.Quantile("y", 0.5, dropna=True),
        fb.LowIncomeProportion("y", dropna=True),
        fb.Regression("y", "p", family="logistic", dropna=True, by="h"),
    ],
    ids=repr,
)
def test_no_observed_value_at_all(statistic):
    with pytest.warns(fb.ResamplingWarning, match="no row"):
        assert np.isnan(
            fb.estimate(fb.Survey(DATA | {"y": [np.nan] * 6}), statistic).estimate
        ).all()


def test_a_level_with_no_observed_y_makes_no_dummy():
    result = fb.estimate(
        fb.Survey(DATA | {"y": [1, 3, 10, 16, 4, None]}), fb.Regression("y", "c", dropna=True)
    )
    assert result.estimate == pytest.approx([2, 8])


def test_percentiles_are_refused_when_replicates_carry_only_part_of_the_variance():
    result = fb.estimate(
        fb.Survey(DATA, strata="h", lonely_psu="average"), fb.Total("y"), fb.RaoWuBootstrap(50)
    )
    with pytest.raises(fb.InputError, match="whole variance"):
        result.confidence_interval(method="percentile")


def test_many_cells_with_one_row_outside_the_second_phase_warn(rng):
    row, x = np.arange(300), rng.normal(size=300)
    design = fb.TwoPhase({"x": x, "h": row // 3, "in2": row % 3 < 2}, phase2="in2", strata="h")
    asked = design, fb.Mean("x", model=fb.LinearModel("x"))
    assert fb.estimate(*asked).method == fb.Jackknife()
    with pytest.warns(fb.ResamplingWarning, match="100 cell.*only one row"):
        fb.estimate(*asked, fb.MeanAdjustedBootstrap(50))


def test_a_threshold_outside_one_domain_is_counted():
    design = fb.Survey({"y": [1, 2, 3, 1, 5, 6], "g": [0, 0, 0, 1, 1, 1]})
    with pytest.warns(fb.ResamplingWarning, match="g=0, the share is 0 or 1"):
        fb.estimate(design, fb.CDF("y", 3.5, by="g"))


@pytest.mark.parametrize("method", [fb.Jackknife(), fb.Linearization(), fb.BRR()], ids=repr)
def test_weightless_strata_add_no_degrees_of_freedom(method, rng):
    row = np.arange(40)
    data = {"y": rng.normal(size=40), "h": row // 4, "psu": row // 2, "w": 10 * (row < 8)}
    design = fb.Survey(data, weights="w", strata="h", psu="psu")
    assert fb.estimate(design, fb.Mean("y"), method).df == 2
