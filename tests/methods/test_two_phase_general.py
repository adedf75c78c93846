"""Strata, cells and clusters in two phases."""

import itertools

import numpy as np
import pytest

import fastboot as fb
from tests.helpers import (
    assert_exact,
    bootstrap_tolerance,
    margins,
    quietly,
    survey_data,
    two_phase_data,
    variance,
)
from tests.naive import estimators
from tests.naive import two_phase as naive


@pytest.fixture
def data(rng):
    data = survey_data(rng)
    return data | {"in2": rng.random(len(data["y"])) < 0.5}


@pytest.fixture
def one_stratum(data):
    return data | {"psu": data["h"] * 10 + data["psu"]}


def crossing(data):
    return fb.TwoPhase(
        data,
        phase2="in2",
        strata="h",
        psu="psu",
        weights="w",
        population_size="N",
        phase2_strata="b",
    )


def test_repaired_jackknife_with_crossing_cells_and_unequal_weights(data):
    cell, second, x = data["b"], data["in2"], estimators.with_intercept(data["x"])

    def second_phase_weights(a):
        m, rows, size = np.bincount(cell, second), np.bincount(cell), np.bincount(cell, a)
        moving = np.sqrt((m - 1) * rows / (m * (rows - 1)))
        own = a * (moving * size / np.bincount(cell, a * second))[cell]
        return (data["w"] * (own + ((1 - moving) * size / m)[cell]))[second]

    def statistics(w2, w1):
        y = data["y"][second]
        return [
            w2 @ y,
            estimators.mean(y, w2),
            estimators.mean(x @ estimators.linear(y, x[second], w2), w1),
        ]

    multipliers, coefficients = estimators.jackknife_multipliers(data["h"], data["psu"])
    replicates = [statistics(second_phase_weights(a), data["w"] * a) for a in multipliers]
    base, size = second_phase_weights(np.ones(len(cell))), np.bincount(cell[second])
    for j, g in enumerate(cell[second]):
        q = np.sqrt(0.25 * (1 - size[g] / (cell == g).sum()) * size[g] / (size[g] - 1))
        factor = np.where(cell[second] == g, 1 + q * (1 / size[g] - (np.arange(len(base)) == j)), 1)
        replicates.append(statistics(base * factor, data["w"]))
    coefficients = np.append(0.75 * coefficients, np.ones(len(base)))
    asked = [fb.Total("y"), fb.Mean("y"), fb.Mean("y", model=fb.LinearModel("x"))]
    result = fb.estimate(crossing(data), asked)
    assert result.method == fb.Jackknife()
    assert_exact(result.estimate, statistics(base, data["w"]))
    assert_exact(result.replicates, replicates)
    assert_exact(result.se**2, coefficients @ (replicates - result.estimate) ** 2)


def test_added_replicates_carry_f1_times_the_second_phase_variance(one_stratum):
    data, n = one_stratum, len(set(one_stratum["psu"]))
    design = fb.TwoPhase(data, phase2="in2", psu="psu", population_size=30, phase2_strata="b")
    cells = [(data["b"] == g, data["y"][(data["b"] == g) & data["in2"]]) for g in range(3)]
    second = (30 / n) ** 2 * sum(
        rows.sum() ** 2 * (1 / len(y) - 1 / rows.sum()) * naive.var(y) for rows, y in cells
    )
    result = fb.estimate(design, fb.Total("y"))
    assert_exact(np.square(result.replicates[n:] - result.estimate).sum(), n / 30 * second)


class TestLeeKim:
    def test_weights_are_the_published_ones(self, one_stratum):
        design = fb.TwoPhase(
            one_stratum, phase2="in2", psu="psu", population_size=30, phase2_strata="b"
        )
        with pytest.warns(fb.ResamplingWarning, match="biased upward"):
            result = fb.estimate(design, fb.Total("y"), fb.LeeKimJackknife())
        weights = naive.lee_kim_weights(
            one_stratum["psu"], one_stratum["b"], one_stratum["in2"], 30
        )
        assert_exact(quietly(fb.replicate_weights, design, fb.LeeKimJackknife()).weights.T, weights)
        assert_exact(
            result.se**2,
            np.sum((weights @ one_stratum["y"][one_stratum["in2"]] - result.estimate) ** 2),
        )

    def test_with_no_subsampling_it_is_the_one_phase_variance(self, one_stratum):
        data = one_stratum | {"in2": np.ones(len(one_stratum["y"])), "own": one_stratum["psu"]}
        design = fb.TwoPhase(data, phase2="in2", psu="psu", population_size=30, phase2_strata="own")
        totals = np.bincount(np.unique(data["psu"], return_inverse=True)[1], data["y"])
        wanted = 30**2 * (1 - len(totals) / 30) * naive.var(totals) / len(totals)
        assert_exact(fb.estimate(design, fb.Total("y"), fb.LeeKimJackknife()).se ** 2, wanted)

    def test_crossing_cells_are_refused(self, data):
        with pytest.raises(fb.InputError, match="does not suit"):
            fb.estimate(crossing(data), fb.Mean("y"), fb.LeeKimJackknife())

    def test_a_lone_certain_cluster_warns_and_the_default_is_right(self):
        design = fb.TwoPhase(
            {"y": [1, 2, 6, None], "in2": [1, 1, 1, 0], "c": [1] * 4},
            phase2="in2",
            psu="c",
            population_size=1,
        )
        assert_exact(fb.estimate(design, fb.Total("y")).se ** 2, 16 * (1 / 3 - 1 / 4) * 7)
        with pytest.warns(fb.ResamplingWarning) as caught:
            fb.estimate(design, fb.Total("y"), fb.LeeKimJackknife())
        assert any("whole second phase" in str(each.message) for each in caught)


@pytest.mark.parametrize("method", [fb.Jackknife(), fb.LeeKimJackknife()], ids=repr)
class TestOpenCases:
    def design(self, in2, cell, cluster=(1, 1, 2, 2, 3, 3)):
        data = {"y": [1, 4, 2, 8, 5, 7], "in2": in2, "cell": cell, "c": cluster}
        return fb.TwoPhase(data, phase2="in2", psu="c", population_size=9, phase2_strata="cell")

    def test_a_cluster_with_no_second_phase_row(self, method):
        result = quietly(
            fb.estimate, self.design([1, 1, 1, 1, 0, 0], [0] * 6), fb.Total("y"), method
        )
        assert result.n_failed == 0
        assert result.replicates[2] == pytest.approx(
            result.estimate
        )  # only the cell's size could move

    def test_one_cluster_holds_a_cells_second_phase(self, method):
        with pytest.warns(fb.ResamplingWarning) as caught:
            fb.estimate(self.design([1, 1, 0, 1, 1, 0], [0, 0, 0, 1, 1, 1]), fb.Total("y"), method)
        assert any("whole second phase" in str(each.message) for each in caught)

    def test_a_subsample_of_one_is_refused(self, method):
        with pytest.raises(fb.InputError, match="only one row in cell 0"):
            fb.estimate(self.design([1, 0, 1, 1, 1, 0], [0, 0, 1, 1, 1, 1]), fb.Total("y"), method)

    def test_a_whole_cell_of_one_loses_nothing(self, method):
        assert np.isfinite(
            variance(self.design([1, 1, 1, 0, 1, 1], [0, 1, 1, 1, 1, 1]), fb.Total("y"), method)
        )

    def test_one_cluster_of_several_is_refused(self, method):
        with pytest.raises(fb.InputError, match="only one PSU"):
            fb.estimate(self.design([1, 1, 1, 0, 1, 0], [0] * 6, [1] * 6), fb.Total("y"), method)


@pytest.mark.parametrize("conditional", [False, True])
def test_strata_formed_from_the_first_phase(rng, conditional):
    data, size, population = two_phase_data(rng, 90, 300), 200_000, 750
    cell = np.digitize(data["x"], [1.5, 2.8])
    share, ys = np.bincount(cell) / 300, [data["y"][(cell == h) & data["in2"]] for h in range(3)]
    means = np.array([y.mean() for y in ys])
    within = sum(
        w**2 * (1 / len(y) - 1 / (population * w)) * naive.var(y)
        for w, y in zip(share, ys, strict=True)
    )
    between = (1 - 300 / population) / 299 * share @ (means - share @ means) ** 2
    # The two resamplings are independent, so their product adds this small term.
    product = sum(
        0.6 / 299 * w * (1 - w) * (1 / len(y) - 1 / (population * w)) * naive.var(y)
        for w, y in zip(share, ys, strict=True)
    )
    design = fb.TwoPhase(
        data | {"cell": cell}, phase2="in2", population_size=population, phase2_strata="cell"
    )
    result = quietly(
        fb.estimate,
        design,
        fb.Mean("y"),
        fb.MeanAdjustedBootstrap(size, conditional=conditional),
        rng=1,
    )
    assert bool(result.warnings) == conditional
    assert abs(
        result.se**2 / (within if conditional else within + between + product) - 1
    ) < bootstrap_tolerance(size)


def test_first_phase_strata_add_their_variances(rng):
    data, size = two_phase_data(rng), 200_000
    data["N"] = np.where(data["d"], 150, 1000)
    design = fb.TwoPhase(data, phase2="in2", strata="d", population_size="N")
    wanted = sum(
        count**2 * (1 / 30 - 1 / count) * naive.var(data["y"][d:60:2])
        for d, count in enumerate((1000, 150))
    )
    assert abs(
        variance(design, fb.Total("y"), fb.MeanAdjustedBootstrap(size)) / wanted - 1
    ) < bootstrap_tolerance(size)


@pytest.mark.parametrize("conditional", [False, True])
def test_nonresponse_has_all_three_parts(rng, conditional):
    n, population, size = 1500, 5000, 20_000
    stratum, kind = np.repeat([0, 1], n), rng.integers(2, size=2 * n)
    y = np.where(rng.random(2 * n) < 0.6, 2 * stratum + 2 * kind + rng.normal(size=2 * n), np.nan)
    parts, w = np.zeros(3), population / n
    for h, k in itertools.product((0, 1), repeat=2):
        cell, rate = y[(stratum == h) & (kind == k)], np.isfinite(y[kind == k]).mean()
        seen = cell[np.isfinite(cell)]
        overall = sum(
            np.nanmean(y[(stratum == h) & (kind == j)]) * (kind[stratum == h] == j).mean()
            for j in (0, 1)
        )
        parts += [
            (w * len(seen) / rate) ** 2 * (1 / len(seen) - 1 / (w * len(cell))) * naive.var(seen),
            w**2 * (1 - n / population) * len(cell) * (seen.mean() - overall) ** 2,
            w**2 * len(cell) * (1 - rate) / rate * (seen.mean() - np.nanmean(y[kind == k])) ** 2,
        ]
    data = {"h": stratum, "kind": kind, "y": y, "N": np.full(2 * n, population)}
    design = fb.Survey(data, strata="h", population_size="N").impute("y", classes="kind")
    found = variance(design, fb.Total("y"), fb.MeanAdjustedBootstrap(size, conditional=conditional))
    assert abs(found / (parts[0] if conditional else parts.sum()) - 1) < bootstrap_tolerance(size)


def test_calibrating_to_the_first_phase_is_the_regression_estimator(data):
    direct = fb.estimate(crossing(data).calibrate_to_phase1(["x", "a"]), fb.Mean("y", by="d"))
    assisted = fb.estimate(crossing(data), fb.Mean("y", model=fb.LinearModel(["x", "a"]), by="d"))
    assert_exact(direct.replicates, assisted.replicates)


def test_adjustments_follow_on_the_final_weights(data):
    totals = margins(data, "a")
    design = crossing(data).calibrate_to_phase1("x").poststratify(totals)
    result = fb.estimate(design, fb.Total("a"))
    assert_exact(result.replicates, np.full(result.replicates.shape, totals["a"][1]))
    with pytest.raises(fb.InputError, match="calibrate_to_phase1"):
        fb.estimate(design, fb.Mean("y", model=fb.RatioModel("x")))


@pytest.mark.parametrize(
    "method",
    [fb.MeanAdjustedBootstrap(9), fb.RaoWuBootstrap(9), fb.BRR()],
    ids=repr,
)
def test_methods_that_cannot_honour_clusters_refuse(data, method):
    with pytest.raises(fb.InputError, match="Jackknife"):
        fb.estimate(crossing(data), fb.Mean("y"), method)


def test_quantiles_of_a_clustered_design_go_through_woodruff(data):
    assert fb.estimate(crossing(data), fb.Quantile("y", 0.5)).method == fb.Woodruff(fb.Jackknife())
