"""Simple random sampling at both phases, against naive versions fed the same draws."""

from functools import partial

import numpy as np
import pytest
from scipy import stats

import fastboot as fb
from tests.helpers import assert_exact, bootstrap_tolerance, quietly, two_phase_data, variance
from tests.naive import estimators
from tests.naive import two_phase as naive

N, n, n1 = 400, 60, 200
RATIO, LINEAR, LOGISTIC = fb.RatioModel("x"), fb.LinearModel("x"), fb.LogisticModel("x")
THROUGH_ORIGIN = partial(naive.normal_g, through_origin=True)


@pytest.fixture
def data(rng):
    data = two_phase_data(rng, n, n1, noise=1.0)
    return data | {"high": np.where(data["in2"], data["y"] > 2, np.nan)}


def design_of(data, population=N):
    return fb.TwoPhase(data, phase2="in2", population_size=population)


def calibrated_proportion(y, x, w2, w1):
    g = 1 - naive.logistic_g(y, x, w2, 2)
    w2, w1 = w2 / w2.sum(), w1 / w1.sum()
    return w2 @ (y > 2) + (w2 * g[:n]) @ (y > 2) / (w2 @ g[:n] ** 2) * (w1 @ g - w2 @ g[:n])


CASES = [
    (fb.Mean("y"), "x", lambda y, x, w2, w1: estimators.mean(y, w2)),
    (fb.Mean("y", model=RATIO), "x", naive.ratio),
    (fb.Total("y", model=RATIO), "x", lambda *a: N * naive.ratio(*a)),
    (fb.Mean("y", model=LINEAR), "x", naive.regression),
    (fb.Total("y", model=fb.LinearModel(["x", "z"])), "xz", lambda *a: N * naive.regression(*a)),
    (fb.Mean("high", model=LOGISTIC), "x", calibrated_proportion),
    (fb.CDF("y", 2, model=LOGISTIC), "x", partial(naive.cdf, t=2)),
    (fb.CDF("y", 2, model=fb.LogisticModel(["x", "z"])), "xz", partial(naive.cdf, t=2)),
    (
        fb.CDF("y", 2, model=fb.LinearModel(["x", "z"])),
        "xz",
        partial(naive.cdf, t=2, model=naive.normal_g),
    ),
    (fb.CDF("y", 2, model=RATIO), "x", partial(naive.cdf, t=2, model=THROUGH_ORIGIN)),
    (fb.Quantile("y", 0.4), "x", lambda y, x, w2, w1: estimators.quantile(y, w2, 0.4)),
    (fb.Quantile("y", 0.4, model=LOGISTIC), "x", partial(naive.calibrated_quantile, p=0.4)),
    (
        fb.Quantile("y", 0.4, model=LINEAR),
        "x",
        partial(naive.calibrated_quantile, p=0.4, model=naive.normal_g),
    ),
]
every_case = pytest.mark.parametrize(
    ("statistic", "aux", "formula"), CASES, ids=[repr(case[0]) for case in CASES]
)


@every_case
@pytest.mark.parametrize("shift", [False, True])
def test_mean_adjusted_bootstrap(data, statistic, aux, formula, shift):
    result = fb.estimate(
        design_of(data), statistic, fb.MeanAdjustedBootstrap(25, shift_x=shift), rng=3
    )
    x, y = np.column_stack([data[name] for name in aux]), data["y"][:n]
    wanted = [formula(y, *naive.mean_adjusted(3, r, x, n, N, shift)) for r in range(25)]
    assert_exact(result.estimate, formula(y, x, np.ones(n), np.ones(n1)), 1e-8)
    assert_exact(result.replicates[:, 0], wanted, 1e-8)
    assert_exact(result.se, np.std(wanted, ddof=1), 1e-6)


@every_case
def test_jackknife_deletes_each_first_phase_row(data, statistic, aux, formula):
    result = quietly(fb.estimate, design_of(data), statistic, fb.Jackknife(fpc="none"))
    x, y = np.column_stack([data[name] for name in aux]), data["y"][:n]
    wanted = np.array([formula(y, x, kept[:n], kept) for kept in 1 - np.eye(n1)])
    assert_exact(result.replicates[:, 0], wanted, 1e-8)
    assert_exact(result.se**2, (n1 - 1) / n1 * np.sum((wanted - result.estimate) ** 2), 1e-5)


def test_jackknife_corrections(data):
    none, shrunk, repaired = (
        variance(design_of(data), fb.Mean("y"), fb.Jackknife(fpc=f))
        for f in ("none", "naive", "auto")
    )
    assert_exact(shrunk, (1 - n1 / N) * none)
    assert_exact(repaired, (1 / n - 1 / N) * naive.var(data["y"][:n]))


@pytest.mark.parametrize(("fpc", "message"), [("none", "conservative"), ("naive", "too low")])
def test_biased_corrections_warn(data, fpc, message):
    with pytest.warns(fb.ResamplingWarning, match=message):
        fb.estimate(design_of(data), fb.Mean("y"), fb.Jackknife(fpc=fpc))


@pytest.mark.parametrize("shift", [False, True])
class TestMeanAdjustment:
    """Each of these fails if the adjustment is left out."""

    def first_phase_means(self, data, population, shift, size=200):
        method = fb.MeanAdjustedBootstrap(size, shift_x=shift)
        twice = data | {"y": 2 * data["x"]}
        found = fb.estimate(
            design_of(twice, population), [fb.Mean("y", model=RATIO), fb.Mean("x")], method, rng=1
        )
        return found.replicates[:, 0] / 2, found.replicates[:, 1]

    def test_a_first_phase_census_keeps_its_mean(self, data, shift):
        assert_exact(self.first_phase_means(data, n1, shift)[0], np.full(200, data["x"].mean()))

    def test_proportional_y_gives_the_first_phase_means(self, data, shift):
        replicates = [naive.mean_adjusted(1, r, data["x"], n, N, True) for r in range(20)]
        assert_exact(
            self.first_phase_means(data, N, shift, 20)[0], [w1 @ x / n1 for x, _, w1 in replicates]
        )

    def test_the_two_parts_covary_as_in_the_population(self, data, shift):
        whole, in_a = self.first_phase_means(data, N, shift, 200_000)
        in_b = (n1 * whole - n * in_a) / (n1 - n)
        products = (in_a - in_a.mean()) * (in_b - in_b.mean())
        assert abs(products.mean() + naive.var(data["x"][:n]) / N) < 4 * stats.sem(products)


@pytest.mark.parametrize("model", [RATIO, LINEAR, fb.LinearModel(["x", "z"])], ids=repr)
@pytest.mark.parametrize("cells", [None, "d"])
def test_shift_and_multipliers_agree_where_x_enters_linearly(data, model, cells):
    design = fb.TwoPhase(data, phase2="in2", population_size=N, phase2_strata=cells)
    found = [
        fb.estimate(
            design, fb.Mean("y", model=model), fb.MeanAdjustedBootstrap(50, shift_x=s), rng=1
        )
        for s in (False, True)
    ]
    assert_exact(found[0].replicates, found[1].replicates)


@pytest.mark.parametrize("population", [N, np.inf])
def test_ratio_formulas(data, population):
    for kind, wanted in naive.ratio_formulas(data["y"][:n], data["x"], population).items():
        assert_exact(
            variance(
                design_of(data, population), fb.Mean("y", model=RATIO), fb.Linearization(kind)
            ),
            wanted,
        )


def test_ratio_formulas_coincide_when_the_phases_agree(data):
    x = data["x"][:n]
    stretch = np.sqrt((2 * n - 1) / (n - 1) - 1)
    x = np.concatenate([x, x.mean() + stretch * (x - x.mean())])  # the same mean and variance
    design = design_of({"x": x, "y": data["y"][: 2 * n], "in2": data["in2"][: 2 * n]}, None)
    v0, v1, vjl = (
        variance(design, fb.Mean("y", model=RATIO), fb.Linearization(kind))
        for kind in ("v0", "v1", "jackknife")
    )
    assert_exact([v1, vjl], [v0, v0])


@pytest.mark.parametrize("origin", [(0, 0), (10, 20), (10, -20)])
def test_regression_formulas_at_any_origin(data, origin):
    moved = data | {"x": data["x"] + origin[0], "y": data["y"] + origin[1]}
    for kind, wanted in naive.regression_formulas(data["y"][:n], data["x"], N).items():
        assert_exact(
            variance(design_of(moved), fb.Mean("y", model=LINEAR), fb.Linearization(kind)), wanted
        )
        assert_exact(
            variance(design_of(moved), fb.Total("y", model=LINEAR), fb.Linearization(kind)),
            N**2 * wanted,
        )


@pytest.mark.parametrize(
    ("model", "function"),
    [
        (RATIO, lambda x, y, xy, xx, b: y / x * (n * x + (n1 - n) * b) / n1),
        (LINEAR, lambda x, y, xy, xx, b: y + (xy - x * y) / (xx - x * x) * (n1 - n) / n1 * (b - x)),
    ],
)
def test_linearised_bootstrap_is_the_delta_method(data, model, function):
    wanted = naive.delta_method(function, data["y"][:n], data["x"], N)
    assert_exact(
        variance(design_of(data), fb.Mean("y", model=model), fb.Linearization("bootstrap")), wanted
    )


@pytest.mark.parametrize("kind", ["v0", "v1", "v2"])
@pytest.mark.parametrize(
    ("model", "probabilities"), [(LOGISTIC, naive.logistic_g), (LINEAR, naive.normal_g)]
)
def test_analytical_variance_of_the_cdf(data, kind, model, probabilities):
    x, y, c1, c2 = data["x"][:, None], data["y"][:n], 1 / n1 - 1 / N, 1 / n - 1 / n1
    g, below = probabilities(y, x, np.ones(n), 2), (y <= 2) * 1.0
    residual = below - np.cov(g[:n], below)[0, 1] / naive.var(g[:n]) * g[:n]
    share = naive.cdf(y, x, np.ones(n), np.ones(n1), 2, probabilities)
    first = {
        "v0": naive.var(below),
        "v1": naive.calibrated_variance(below, g, g * (1 - g)),
        "v2": N / (N - 1) * share * (1 - share),
    }
    second = (
        naive.var(residual)
        if kind == "v0"
        else naive.calibrated_variance(residual, 0 * g, g * (1 - g))
    )
    assert_exact(
        variance(design_of(data), fb.CDF("y", 2, model=model), fb.Linearization(kind)),
        c1 * first[kind] + c2 * second,
        1e-7,
    )


@pytest.mark.parametrize("kind", ["v0", "v1", "v2"])
def test_variance_of_the_model_calibrated_mean(data, kind):
    x, y, slope = data["x"], data["y"][:n], 1.0 if kind == "v2" else None
    mu, a = naive.normal_fit(y, estimators.with_intercept(x), x, np.ones(n))
    parts = [
        naive.calibrated_variance(y, mu, a, slope=slope),
        naive.calibrated_variance(y - mu[:n], 0 * mu, a, slope=slope),
    ]
    first, second = [naive.var(y), naive.var(y - mu[:n])] if kind == "v0" else parts
    result = fb.estimate(
        design_of(data),
        fb.Mean("y", model=fb.LinearModel("x", variance="x")),
        fb.Linearization(kind),
    )
    assert_exact(result.estimate, y.mean() + mu.mean() - mu[:n].mean())
    assert_exact(result.se**2, (1 / n1 - 1 / N) * first + (1 / n - 1 / n1) * second)


def test_constant_model_variance_leaves_the_residual_variance(data):
    x, y = data["x"], data["y"][:n]
    mu, a = naive.normal_fit(y, estimators.with_intercept(x), np.ones(n1), np.ones(n))
    first = fb.estimate(design_of(data), fb.Variance("y", model=LINEAR), rng=1).estimate
    wanted = (1 / n1 - 1 / N) * first + (1 / n - 1 / n1) * naive.var(y - mu[:n])
    assert_exact(first, naive.calibrated_variance(y, mu, a))
    assert_exact(
        variance(design_of(data), fb.Mean("y", model=LINEAR), fb.Linearization("v1")), wanted
    )


def test_a_two_valued_g_post_stratifies(data):
    d, below = data["d"], data["y"][:n] <= 2
    wanted = sum((d == level).mean() * below[d[:n] == level].mean() for level in (0, 1))
    uneven = data | {"d": np.where(np.arange(n1) > 150, 1, d)}
    tilted = sum((uneven["d"] == level).mean() * below[d[:n] == level].mean() for level in (0, 1))
    for table, share in ((data, wanted), (uneven, tilted)):
        assert_exact(
            fb.estimate(
                design_of(table), fb.CDF("y", 2, model=fb.LogisticModel("d")), fb.Linearization()
            ).estimate,
            share,
        )


@pytest.mark.parametrize("form", ["saigo", "survey"])
def test_woodruff(data, form):
    x, y, design = data["x"][:, None], data["y"][:n], design_of(data)
    p = naive.tilted(y, x, np.ones(n), np.ones(n1), estimators.quantile(y, np.ones(n), 0.5))
    median = estimators.quantile(y, p, 0.5)
    share = fb.estimate(design, fb.CDF("y", median, model=LOGISTIC), fb.Linearization())
    centre, z = (0.5, 1.96) if form == "saigo" else (share.estimate[0], stats.t.ppf(0.975, n - 1))
    limits = [estimators.quantile(y, p, centre + sign * z * share.se[0]) for sign in (-1, 1)]
    result = fb.estimate(
        design, fb.Quantile("y", 0.5, model=LOGISTIC), fb.Woodruff(fb.Linearization(), form=form)
    )
    assert result.estimate == median
    assert_exact(np.ravel(result.confidence_interval()), limits)
    assert_exact(result.se, (limits[1] - limits[0]) / (2 * z))


@pytest.mark.parametrize("method", [fb.ProportionateBootstrap, fb.PostStratifiedBootstrap])
def test_bootstraps_without_correction(data, method):
    """Given how many draws land in A, the mean's bootstrap variance is known exactly."""
    size, drawn = 200_000, np.arange(1, n1)
    inverse = (
        1 / n
        if method is fb.ProportionateBootstrap
        else stats.binom.pmf(drawn, n1, n / n1) @ (1 / drawn)
    )
    design = design_of(data, None)
    found = fb.estimate(design, fb.Mean("y"), method(size), rng=1)
    assert abs(found.se**2 / (data["y"][:n].var() * inverse) - 1) < bootstrap_tolerance(size)
    weights = fb.replicate_weights(design, method(50), rng=1).weights
    assert_exact(weights.sum(axis=0), np.full(50, n1))
    about_mean = fb.estimate(design, fb.Mean("y", model=RATIO), method(50), rng=1)
    about_estimate = variance(design, fb.Mean("y", model=RATIO), method(50, center="estimate"))
    assert_exact(about_estimate, np.sum((about_mean.replicates - about_mean.estimate) ** 2) / 49)


def test_post_stratified_bootstrap_draws_again_when_a_part_is_empty():
    design = design_of({"y": [1, 2, None], "x": [1, 3, 2], "in2": [1, 1, 0]}, None)
    with pytest.warns(fb.ResamplingWarning, match="underestimates"):
        result = fb.estimate(
            design, fb.Mean("y", model=RATIO), fb.PostStratifiedBootstrap(500), rng=1
        )
    assert result.n_failed == 0
    assert len(np.unique(result.replicates.round(9))) == 3


def test_uncorrected_bootstraps_warn_at_a_large_fraction(data):
    with pytest.warns(fb.ResamplingWarning, match="conservative"):
        fb.estimate(design_of(data), fb.Mean("y"), fb.ProportionateBootstrap(20))


def test_rao_sitter_is_rao_shao_with_ratio_imputation(data):
    imputed = fb.Survey(data).impute("y", how="ratio", aux="x")
    assert_exact(
        variance(imputed, fb.Mean("y")),
        variance(design_of(data, None), fb.Mean("y", model=RATIO), fb.Jackknife(fpc="none")),
    )
