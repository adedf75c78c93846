"""The identities of Rao's paper, and the collapsed path against explicit weights."""

import numpy as np
import pytest

import fastboot as fb
from fastboot.methods.balanced.hadamard import hadamard
from tests.helpers import (
    assert_exact,
    bootstrap_tolerance,
    margins,
    quietly,
    survey,
    survey_data,
    variance,
)
from tests.naive import estimators as naive


@pytest.fixture
def data(rng):
    return survey_data(rng)


def closed_form(data, z):
    return naive.closed_form(z, data["h"], data["psu"])


@pytest.mark.parametrize(
    "method", [fb.Jackknife(), fb.Linearization(), fb.BRR(), fb.BRR(fay=0.9)], ids=repr
)
def test_variance_of_a_total_is_the_closed_form(data, method):
    assert_exact(
        variance(survey(data), fb.Total("y"), method), closed_form(data, data["w"] * data["y"])
    )


@pytest.mark.parametrize("method", [fb.RaoWuBootstrap, fb.BernoulliBootstrap])
@pytest.mark.parametrize("population", [None, "N"])
def test_bootstraps_tend_to_the_closed_form(data, method, population):
    wanted = closed_form(data, data["w"] * data["y"]) * (0.75 if population else 1)
    found = variance(survey(data, population_size=population), fb.Total("y"), method(200_000))
    assert abs(found / wanted - 1) < bootstrap_tolerance(200_000)


def test_jackknife_weights(data):
    multipliers, coefficients = naive.jackknife_multipliers(data["h"], data["psu"])
    exported = fb.replicate_weights(survey(data, population_size="N"), fb.Jackknife())
    assert_exact(exported.weights.T, multipliers * data["w"])
    assert_exact(exported.scale * exported.rscales, 0.75 * coefficients)


@pytest.mark.parametrize("fay", [0, 0.3, 0.999])
def test_half_samples_average_to_the_estimate(rng, fay):
    data = survey_data(rng, 9, (2, 3))
    result = fb.estimate(survey(data), fb.Total("y"), fb.BRR(fay=fay))
    factors = fb.replicate_weights(survey(data), fb.BRR(fay=fay)).weights / data["w"][:, None]
    assert_exact(np.unique(factors.round(12)), [fay, 2 - fay])
    assert_exact(result.replicates.mean(), result.estimate)
    assert_exact(result.se**2, closed_form(data, data["w"] * data["y"]))


def test_fay_tends_to_linearisation(rng):
    design, ratio = survey(survey_data(rng, 9, (2, 3))), fb.Ratio("y", "x")
    assert_exact(
        variance(design, ratio, fb.BRR(fay=1 - 1e-6)),
        variance(design, ratio, fb.Linearization()),
        1e-5,
    )


def test_brr_with_larger_strata_keeps_weights_non_negative_and_says_so(data):
    with pytest.warns(fb.ResamplingWarning, match="fay=0.5"):
        assert fb.replicate_weights(survey(data), fb.BRR()).weights.min() >= 0


def test_brr_warns_of_a_large_fraction(rng):
    with pytest.warns(fb.ResamplingWarning, match="conservative"):
        fb.estimate(
            survey(survey_data(rng, 3, (2, 3)), population_size="N"), fb.Mean("y"), fb.BRR()
        )


@pytest.mark.parametrize("n_columns", [*range(1, 130, 4), 51, 99, 339, 667, 1000, 1500])
def test_hadamard_matrices_are_balanced_and_nearly_minimal(n_columns):
    columns = hadamard(n_columns).astype(float)
    assert (columns.T @ columns == len(columns) * np.eye(n_columns)).all()
    assert not columns.sum(axis=0).any()
    assert len(columns) <= n_columns + 8 + n_columns // 50


def adjustments(data):
    """Each as a function of a design, and as a function of explicit weights."""
    a, b, x = naive.dummies(data["a"]), naive.dummies(data["b"]), data["x"][:, None]
    counts, x_total = margins(data, "a", "b"), 1.07 * data["w"] @ data["x"]
    of_a, of_b = (list(counts[name].values()) for name in "ab")
    mixed = {"b": counts["b"], "x": x_total}
    columns = np.hstack([b, x])
    targets = np.array([*of_b, x_total])

    def post(w):
        return w * (of_a / (w @ a))[data["a"]]

    def both(w, factor=np.exp):
        return naive.calibrate(w, np.hstack([a, b]), np.array(of_a + of_b), factor)

    logit = naive.logit_factor(0.1, 6)
    return {
        "none": (lambda d: d, lambda w: w),
        "post-stratified": (lambda d: d.poststratify({"a": counts["a"]}), post),
        "raked": (lambda d: d.rake(counts), both),
        "two margins": (lambda d: d.calibrate(counts), lambda w: both(w, lambda score: 1 + score)),
        "mixed": (lambda d: d.calibrate(mixed), lambda w: naive.calibrate(w, columns, targets)),
        "no intercept": (
            lambda d: d.calibrate({"x": x_total}),
            lambda w: naive.calibrate(w, x, targets[-1:]),
        ),
        "mixed, raked": (
            lambda d: d.calibrate(mixed, distance="raking"),
            lambda w: naive.calibrate(w, columns, targets, np.exp),
        ),
        "bounded": (
            lambda d: d.calibrate(counts, distance="logit", bounds=(0.1, 6)),
            lambda w: both(w, logit),
        ),
        "post-stratified last": (
            lambda d: d.calibrate(mixed).poststratify({"a": counts["a"]}),
            lambda w: post(naive.calibrate(w, columns, targets)),
        ),
        "post-stratified first": (
            lambda d: d.poststratify({"a": counts["a"]}).calibrate(mixed, distance="raking"),
            lambda w: naive.calibrate(post(w), columns, targets, np.exp),
        ),
    }


ADJUSTMENTS = list(adjustments(survey_data(np.random.default_rng(0))))
METHODS = [fb.Jackknife(), fb.BRR(fay=0.5), fb.RaoWuBootstrap(12), fb.BernoulliBootstrap(12), None]


def smooth_statistics(by):
    return [
        fb.Mean(["y", "x"], by=by),
        fb.Total("y", by=by),
        fb.Ratio("y", "x", by=by),
        fb.Variance("y", by=by),
        fb.Correlation("y", "x", by=by),
        fb.CDF("y", [1, 2], by=by),
        fb.Regression("y", ["x", "a"], by=by),
        fb.Regression("binary", "x", family="logistic", by=by),
    ]


def explicitly(data, weights, by):
    line, found = 0.6 * naive.quantile(data["y"], weights, 0.5), []
    for inside in [data[by] == level for level in (0, 1)] if by else [slice(None)]:
        y, x, a, binary, w = (
            column[inside] for column in (data["y"], data["x"], data["a"], data["binary"], weights)
        )
        found.append(
            [
                *(naive.mean(y, w), naive.mean(x, w), w @ y, w @ y / (w @ x)),
                *(
                    naive.variance(y, w),
                    naive.correlation(y, x, w),
                    naive.mean(y <= 1, w),
                    naive.mean(y <= 2, w),
                ),
                *naive.linear(y, naive.with_intercept(np.column_stack([x, a])), w),
                *naive.logistic(binary, naive.with_intercept(x), w),
                *(naive.quantile(y, w, 0.1), naive.quantile(y, w, 0.5), naive.mean(y <= line, w)),
            ]
        )
    return np.transpose(found).ravel()


@pytest.mark.parametrize("which", ADJUSTMENTS)
@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_collapsed_path_equals_explicit_weights(method, which):
    """With no method, the replicates are supplied."""
    seed = METHODS.index(method) * len(ADJUSTMENTS) + ADJUSTMENTS.index(which)
    rng = np.random.default_rng(seed)
    data = survey_data(rng, rng.integers(3, 7), rows=[(12, 25), (50, 90)][rng.integers(2)])
    design, by = survey(data, population_size=rng.choice([None, "N"])), rng.choice([None, "d"])
    plain = quietly(fb.replicate_weights, design, method or fb.RaoWuBootstrap(12), rng=seed)
    if method is None:
        columns = {f"r{k}": column for k, column in enumerate(plain.weights.T)}
        design = fb.ReplicateWeights(
            data | columns, weights="w", replicates=r"r\d+", preset="bootstrap"
        )
    adjust, adjust_explicitly = adjustments(data)[which]
    asked = [
        *smooth_statistics(by),
        fb.Quantile("y", [0.1, 0.5], by=by),
        fb.LowIncomeProportion("y", share=0.6, by=by),
    ]
    result = quietly(fb.estimate, adjust(design), asked, method, rng=seed)
    replicates = np.array([explicitly(data, adjust_explicitly(w), by) for w in plain.weights.T])
    if isinstance(method, fb.BRR):  # Fay's replicates go to the poverty rate's influence values
        is_poverty = np.char.startswith(result.labels, "low_income")
        replicates[:, is_poverty] = result.replicates[:, is_poverty]
    deviations = replicates - (
        replicates.mean(axis=0) if plain.center == "mean" else result.estimate
    )
    assert_exact(result.estimate, explicitly(data, adjust_explicitly(data["w"]), by), 1e-7)
    np.testing.assert_allclose(result.replicates, replicates, rtol=1e-7, atol=1e-7)
    np.testing.assert_allclose(
        result.cov, plain.scale * (deviations.T * plain.rscales) @ deviations, rtol=1e-5, atol=1e-6
    )
    exported = quietly(fb.replicate_weights, adjust(design), method, rng=seed)
    assert_exact(exported.weights[:, 0], adjust_explicitly(plain.weights[:, 0]), 1e-8)


@pytest.mark.parametrize("which", ADJUSTMENTS)
def test_linearisation_is_the_limit_of_small_perturbations(data, which):
    design, asked = adjustments(data)[which][0](survey(data)), smooth_statistics("d")
    linearised, limit = (
        fb.estimate(design, asked, method) for method in (fb.Linearization(), fb.BRR(fay=1 - 1e-4))
    )
    np.testing.assert_allclose(linearised.se, limit.se, rtol=1e-3, atol=1e-7)
    np.testing.assert_allclose(
        linearised.cov, limit.cov, atol=1e-7 + 1e-3 * np.outer(limit.se, limit.se).max()
    )


def test_greg_and_its_two_linearisations(data):
    x, w, y = naive.with_intercept(data["x"]), data["w"], data["y"]
    targets = np.array([1.05, 1.1]) * (w @ x)
    design = survey(data).calibrate({"x": targets[1]}, count=targets[0])
    residual = y - x @ naive.linear(y, x, w)
    assert_exact(
        variance(design, fb.Total("y"), fb.Linearization("customary")),
        closed_form(data, 1.05 * w * residual),
    )
    assert_exact(
        variance(design, fb.Total("y"), fb.Linearization()),
        closed_form(data, naive.calibrate(w, x, targets) * residual),
    )
    reached = fb.replicate_weights(design, fb.Jackknife()).weights.T @ x
    assert_exact(reached, np.broadcast_to(targets, reached.shape))


def test_greg_on_indicators_is_post_stratification(data):
    totals = margins(data, "b")
    redundant = survey(data | {"twin": data["b"]}).calibrate(totals | {"twin": totals["b"]})
    assert_exact(
        *(
            fb.replicate_weights(each, fb.Jackknife()).weights
            for each in (redundant, survey(data).poststratify(totals))
        )
    )


@pytest.mark.parametrize("policy", ["remove", "average", "adjust"])
def test_many_domains_are_linearised_like_a_few(rng, policy):
    data = survey_data(rng, 12, (1, 4))
    # A domain that lacked a stratum would average over fewer.
    data["many"] = rng.integers(12, size=len(data["y"]))
    if policy == "average":
        data = {name: np.tile(values, 12) for name, values in data.items()}
        data["many"] = (data["many"] + np.arange(12).repeat(len(data["y"]) // 12)) % 12
        data["y"] = data["y"] + rng.normal(size=len(data["y"]))
    design = survey(data, population_size="N", lonely_psu=policy)
    together = variance(design, fb.Total("y", by="many"), fb.Linearization())
    apart = survey(
        data | {f"y{g}": data["y"] * (data["many"] == g) for g in range(12)},
        population_size="N",
        lonely_psu=policy,
    )
    assert_exact(
        together, variance(apart, fb.Total([f"y{g}" for g in range(12)]), fb.Linearization())
    )


def test_two_stages(data):
    data["M"] = 25 + data["psu"]
    design = fb.Survey(data, strata="h", psu="psu", population_size=["N", "M"])
    within, z = 0.0, np.zeros(len(data["y"]))
    for h, j in set(zip(data["h"], data["psu"], strict=True)):
        rows = (data["h"] == h) & (data["psu"] == j)
        z[rows] = 4 * (25 + j) / rows.sum() * data["y"][rows]
        within += 4 * (25 + j) ** 2 * (1 / rows.sum() - 1 / (25 + j)) * data["y"][rows].var(ddof=1)
    assert_exact(
        variance(design, fb.Total("y"), fb.Linearization()), 0.75 * closed_form(data, z) + within
    )
    with pytest.warns(fb.ResamplingWarning, match="only the first stage.*Use Jackknife"):
        fb.estimate(design, fb.Total("y"), fb.Jackknife(stages="first"))


def test_quantiles_that_leave_their_window_are_still_right(rng):
    data = survey_data(rng, 2, (3, 4), (900, 1000))
    data["y"] += 3 * data["psu"]  # so clustered that most replicates miss the first window
    asked = [fb.Quantile("y", 0.5, by="d"), fb.LowIncomeProportion("y")]
    result = fb.estimate(survey(data), asked, fb.RaoWuBootstrap(30), rng=1)
    for found, w in zip(
        result.replicates,
        fb.replicate_weights(survey(data), result.method, rng=1).weights.T,
        strict=True,
    ):
        medians = [
            naive.quantile(data["y"][data["d"] == d], w[data["d"] == d], 0.5) for d in (0, 1)
        ]
        assert_exact(
            found, [*medians, naive.mean(data["y"] <= naive.quantile(data["y"], w, 0.5) / 2, w)]
        )


def test_the_jackknife_of_a_quantile_warns_and_the_default_avoids_it(data):
    with pytest.warns(fb.ResamplingWarning, match="not consistent"):
        fb.estimate(survey(data), fb.Quantile("y", 0.5), fb.Jackknife())
    assert fb.estimate(survey(data), [fb.Mean("y"), fb.LowIncomeProportion("y")]).method == (
        fb.RaoWuBootstrap(2000),
        fb.Jackknife(),
    )
    with pytest.raises(fb.InputError, match="Woodruff"):
        fb.estimate(survey(data), fb.Quantile("y", 0.5), fb.Linearization())
