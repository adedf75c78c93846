"""What must not move the result of any named case: rows of weight 0, and changes of units."""

import inspect

import numpy as np
import pytest

import fastboot as fb
from fastboot.designs.design import adjusted, batch_of
from tests.cases import CASES
from tests.helpers import assert_exact, quietly
from tests.test_contract import every_case, study_of, usable_design

WILD = [99_999_999, -1e30, 1e-30, 0, 1e200]
PROPORTIONAL = fb.Mean, fb.Total, fb.Ratio, fb.Variance, fb.Correlation, fb.Quantile, fb.Gini


def redeclared(design, data, is_adjusted=True, **changes):
    named = [name for name in inspect.signature(type(design)).parameters if name != "data"]
    arguments = {name: value for name in named if (value := getattr(design, name)) != ()}
    if any(isinstance(size, float) for size in design.population_size):
        (arguments["population_size"],) = design.population_size
    found = type(design)(data, **arguments | changes)
    return adjusted(found, batch_of(design).adjustments) if is_adjusted else found


def results(design, statistics, methods):
    """Each method's estimates and SEs, or None where it refuses the design."""
    for method in methods:
        try:
            result = quietly(fb.estimate, design, statistics, method, rng=1, threads=1)
            yield np.array([result.estimate, result.se])
        except fb.InputError as error:
            if "does not suit" not in str(error):
                raise
            yield None


def assert_alike(found, wanted, rtol=1e-8):
    pairs = [pair for pair in zip(found, wanted, strict=True) if pair[1] is not None]
    assert pairs
    for (estimate, se), (wanted_estimate, wanted_se) in pairs:
        assert_exact(estimate, wanted_estimate, rtol)
        np.testing.assert_allclose(se, wanted_se, rtol, 1e-11 * np.nanmax(abs(wanted_estimate)))


@every_case
def test_rows_of_weight_zero_have_no_influence(name, rng):
    """Such a row is a sampled unit of the last stage or phase, so it is added inside a PSU.

    Where a design counts rows, the comparison is with the same rows holding ordinary values.
    """
    case, design = CASES[name], usable_design(name)
    data, weights = dict(design.data), design.weights or "_w"
    data.setdefault(weights, batch_of(design).layout.weights[0])
    layout = batch_of(design).layout
    counts_rows = layout.phase2 is not None or len(layout.stages) > 1 or not design.psu
    n_rows = len(data[weights])
    extra = rng.choice(n_rows, len(WILD), replace=False)
    if counts_rows:
        data[weights] = np.where(np.isin(np.arange(n_rows), extra), 0.0, data[weights])
        wild = {key: values.copy() for key, values in data.items()}
    else:
        wild = {key: np.concatenate([values, values[extra]]) for key, values in data.items()}
        extra = n_rows + np.arange(len(WILD))
        wild[weights][extra] = 0
    for column in {"y", "x", "skewed"} & wild.keys() - {getattr(design, "order", None)}:
        wild[column][extra] = np.where(np.isnan(wild[column][extra]), np.nan, rng.permutation(WILD))
    found, wanted = (
        results(redeclared(design, each, weights=weights), case.statistics, case.methods)
        for each in (wild, data)
    )
    assert_alike(found, wanted)


def proportional(case):
    """Its statistics whose SE and estimate take the same factor from a change of units."""
    asked = [each for each in case.statistics if isinstance(each, PROPORTIONAL)]
    asked += [each for each in case.statistics if getattr(each, "family", "") == "linear"]
    return asked or [fb.Mean("y", dropna=True)]


def factors(rng, count):
    """Powers of two from 1e-30 to 1e30, which move no tie."""
    return 2.0 ** (rng.choice([-1, 1], count) * rng.integers(50, 100, count))


def assert_rescaled(found, wanted, units):
    """Each output's factor must be a product of small powers of the units."""
    powers = np.stack(np.meshgrid(*[np.arange(-2, 3)] * len(units)), -1).reshape(-1, len(units))
    possible = powers @ np.log2(units)
    pairs = [pair for pair in zip(found, wanted, strict=True) if pair[1] is not None]
    for scaled, plain in pairs:
        gap = np.nan_to_num(np.log2(abs(scaled[0] / plain[0]) + (plain[0] == 0)))
        factor = 2 ** possible[abs(gap[:, None] - possible).argmin(axis=1)]
        assert_alike([scaled / factor], [plain], 1e-6)
    assert pairs


@every_case
def test_units_of_y_and_x_change_only_the_units_of_results(name, rng):
    case, units = CASES[name], factors(rng, 2)
    if "cov=" in repr(case.plan):  # which is in the units of x
        units[1] = 1

    def rescaled(data):
        return dict(data) | {"y": data["y"] * units[0], "x": data["x"] * units[1]}

    given, asked = case.population, proportional(case)
    population = (lambda rng: rescaled(given(rng))) if callable(given) else rescaled(given)
    run = int(np.isnan(study_of(name).variances).sum(axis=(0, 2)).argmin())
    design = quietly(fb.simulate, population, case.plan, asked, [], runs=run + 1, rng=1).design(run)
    with np.errstate(all="ignore"):
        found, wanted = (
            results(each, asked, case.methods) for each in (design, usable_design(name))
        )
        assert_rescaled(found, wanted, units)


@every_case
def test_units_of_the_weights_change_only_the_units_of_results(name, rng):
    """Known totals are in the weights' units, so adjustments are left out."""
    case, design, units = CASES[name], usable_design(name), factors(rng, 1)
    weights = batch_of(design).layout.weights[0]
    asked = [each._changed(dropna=True) for each in proportional(case)]
    found, wanted = (
        results(
            redeclared(design, design.data | {"_w": w}, False, weights="_w"), asked, case.methods
        )
        for w in (weights * units[0], weights)
    )
    with np.errstate(all="ignore"):
        assert_rescaled(found, wanted, units)


def test_a_row_of_weight_zero_does_not_spoil_a_variance(rng):
    y = 1e8 + rng.normal(size=200)
    data = {"y": np.r_[y, 0], "w": np.r_[np.ones(200), 0], "psu": np.r_[np.arange(200), 0]}
    for method in (fb.Jackknife(), fb.Linearization()):
        result = fb.estimate(fb.Survey(data, weights="w", psu="psu"), fb.Variance("y"), method)
        assert_exact(result.estimate, y.var(ddof=1))
        assert_exact(result.se, fb.estimate(fb.Survey({"y": y}), fb.Variance("y"), method).se)


@pytest.mark.parametrize("method", [fb.Jackknife(), fb.Linearization()], ids=repr)
@pytest.mark.parametrize(
    ("y", "w"), [(1e-80, 1), (1, 1e-110), (1e-119, 1e-119), (1e118, 1e118), (1e-119, 1e118)]
)
def test_extreme_scales_give_the_scaled_result_or_say_why_not(y, w, method, rng):
    """Integers that add to 0 leave a total with no scale of its own."""
    data = {"y": np.arange(-20.0, 21), "x": rng.lognormal(size=41), "w": np.ones(41)}
    asked = [fb.Mean("x"), fb.Total("x"), fb.Variance("y"), fb.Correlation("y", "x"), fb.Mean("y")]
    scaled = {"y": data["y"] * 2 ** np.log2(y).round(), "x": data["x"] * y, "w": data["w"] * w}
    found, plain = (
        quietly(fb.estimate, fb.Survey(each, weights="w"), asked, method) for each in (scaled, data)
    )
    unit = 2 ** np.log2(y).round()
    factor = np.array([y, y * w, unit**2, 1, unit])
    np.testing.assert_allclose(found.estimate / factor, plain.estimate, 1e-9, 1e-12)
    is_beyond = (plain.se * factor < 1e-140) | (plain.se * factor > 1e154)
    np.testing.assert_allclose(found.se / factor, np.where(is_beyond, np.nan, plain.se), 1e-9)
    assert bool(found.warnings) == is_beyond.any()


@pytest.mark.parametrize(
    ("column", "factor"), [("y", 1e-170), ("y", 1e160), ("w", 1e-130), ("w", 1e130)]
)
def test_scales_past_the_limit_are_refused(column, factor):
    data = {"y": np.arange(4.0), "w": np.ones(4)}
    data[column] = data[column] * factor
    with pytest.raises(fb.InputError, match=f"column '{column}' is beyond the limits"):
        fb.estimate(fb.Survey(data, weights="w"), fb.Mean("y"))
