"""The default method, and each method's own defaults, give the right SE or refuse."""

import numpy as np
import pytest

import fastboot as fb
from tests.helpers import assert_exact, quietly, variance_ratio

RNG = np.random.default_rng


def two_stages(n_psus=40, of=45):
    psu = np.arange(5 * n_psus) // 5
    sizes = {"N": np.full(len(psu), of), "M": np.full(len(psu), 50)}
    data = {"y": RNG(1).normal(size=len(psu)), "psu": psu, **sizes}
    return fb.Survey(data, psu="psu", population_size=["N", "M"])


@pytest.mark.parametrize("design", [two_stages(), two_stages(30, 30)])
def test_a_named_method_covers_every_stage_or_is_refused(design):
    wanted = fb.estimate(design, fb.Total("y"), fb.Linearization()).se
    assert_exact(fb.estimate(design, fb.Total("y"), fb.Jackknife()).se, wanted)
    for method in (fb.RaoWuBootstrap(5000), fb.BernoulliBootstrap(5000)):
        found = fb.estimate(design, fb.Total("y"), method, rng=1).se
        assert found == pytest.approx(wanted, rel=4 / np.sqrt(2 * 5000))
    for method in (fb.Jackknife(groups=10), fb.StudentizedBootstrap(99)):
        with pytest.raises(fb.InputError, match=r"later stages.*Use Jackknife\(\)"):
            fb.estimate(design, fb.Total("y"), method)


@pytest.mark.parametrize("n_groups", [7, 4])
def test_wald_is_adjusted(n_groups):
    i = np.arange(600)
    data = {"psu": i // 50, "h": i // 100, "g": i % n_groups, "y": np.sin(i**2)}
    result = fb.estimate(fb.Survey(data, strata="h", psu="psu"), fb.Mean("y", by="g"))
    test, plain, q = result.wald("g"), result.wald("g", adjusted=False), n_groups - 1
    assert test.df == (q, 7 - q) and "of g" in repr(test)
    assert test.statistic == pytest.approx(plain.statistic * (7 - q) / 6)
    assert n_groups != 7 or test.p == pytest.approx(0.446, abs=5e-4)


def paired_incomes(rng):
    psu = np.arange(600) // 10
    return fb.Survey(
        {"y": rng.lognormal(3, 0.5, 600), "psu": psu, "h": psu // 2}, strata="h", psu="psu"
    )


@pytest.mark.parametrize("statistic", [fb.LowIncomeProportion("y", share=0.6), fb.PovertyGap("y")])
@pytest.mark.parametrize("fay", [0.5, 0.9])
def test_replicates_that_move_little_go_to_the_influence_values(statistic, fay, tmp_path):
    design = paired_incomes(RNG(2))
    wanted = fb.estimate(design, statistic, fb.Linearization())
    fb.write_weights(design, fb.BRR(fay=fay), tmp_path / "w.csv")
    for found in (
        fb.estimate(design, statistic, fb.BRR(fay=fay)),
        fb.estimate(fb.read_weights(tmp_path / "w.csv"), statistic),
    ):
        assert_exact([found.estimate, found.se], [wanted.estimate, wanted.se], 1e-9)


def delete_one(y):
    n = len(y)
    replicates = (1 - np.eye(n)) * n / (n - 1)
    data = {"y": y, "w": np.ones(n)}
    return fb.ReplicateWeights(data, weights="w", replicates=replicates, preset="jackknife")


@pytest.mark.parametrize(("y", "se"), [([1, 2, 3, 4, 5] * 8, 0.2472), (range(100), 4.7878)])
def test_a_quantile_on_supplied_jackknife_weights(y, se):
    assert fb.estimate(delete_one(list(y)), fb.Quantile("y", 0.5)).se == pytest.approx(se, abs=1e-4)


@pytest.mark.parametrize("p", [0.5, 0.25])
def test_a_custom_is_not_taken_as_smooth(p):
    def quantile(y, w):
        return y[np.searchsorted(w.cumsum(), p * w.sum() * (1 - 1e-12))]

    y = RNG(3).normal(50, 10, 300).round()
    found = fb.estimate(fb.Survey({"y": y}), fb.Custom(quantile, "y", sort=True))
    wanted = fb.estimate(fb.Survey({"y": y}), fb.Quantile("y", p), found.method, rng=found.seed)
    assert found.method == fb.RaoWuBootstrap(2000) and found.se == wanted.se > 0.3
    with pytest.raises(fb.InputError, match="smooth=True"):
        fb.estimate(delete_one(y), fb.Custom(quantile, "y", sort=True))
    mean = fb.Custom(lambda y, w: y @ w / w.sum(), "y", smooth=True)
    assert_exact(fb.estimate(delete_one(y), mean).se, y.std(ddof=1) / np.sqrt(300))


def test_the_default_is_not_noisy():
    data = {"y": RNG(4).normal(size=300), "in2": np.arange(300) % 3 == 0, "k": np.arange(300)}
    design = fb.TwoPhase(data, phase2="in2")
    assert len({fb.estimate(design, fb.Mean("y")).se[0] for _ in range(3)}) == 1
    assert len({fb.replicate_weights(design).weights.tobytes() for _ in range(2)}) == 1
    assert fb.estimate(fb.Survey(data, order="k"), fb.Mean("y")).method == fb.Linearization()


@pytest.mark.parametrize("each", [None, "half"])
@pytest.mark.parametrize("other", [fb.Quantile("y", 0.5), fb.LowIncomeProportion("y")])
def test_an_se_does_not_depend_on_what_else_is_asked_for(other, each):
    psu = np.arange(600) // 15
    data = {"y": RNG(5).lognormal(size=600), "psu": psu, "g": np.arange(600) % 3, "half": psu % 2}
    design, mean = fb.Survey(data, psu="psu", each=each), fb.Mean("y", by="g")
    both = fb.estimate(design, [mean, other])
    for alone in (fb.estimate(design, mean), fb.estimate(design, other)):
        places = [both.labels.index(label) for label in alone.labels]
        assert_exact(both.se[places], alone.se)
        assert_exact(np.array(both.confidence_interval())[:, places], alone.confidence_interval())
    weights = np.arange(len(both.se)) == 0
    assert both.contrast(weights * 1.0).se == pytest.approx(both.se[0])


@pytest.mark.parametrize(("rows", "taken"), [(3, 2), (10, 2), (10, 3)])
def test_tiny_cells_in_strata_have_the_textbook_variance(rows, taken):
    n = 100 * rows
    data = {
        "y": RNG(6).normal(size=n),
        "h": np.arange(n) // rows,
        "in2": np.arange(n) % rows < taken,
    }
    y = data["y"][data["in2"]].reshape(100, taken)
    result = fb.estimate(fb.TwoPhase(data, phase2="in2", strata="h"), fb.Mean("y"), fb.Jackknife())
    assert_exact(result.se**2, y.var(axis=1, ddof=1).sum() / taken / 100**2)


@pytest.mark.parametrize("taken", [2, 3])
def test_tiny_cells_that_cross_strata(taken):
    def sample(rng):
        i = np.arange(600)
        is_in = (rng.random((60, 10)).argsort(axis=1) < taken).ravel()
        return {"y": rng.normal(size=600), "h": i % 2, "cell": i // 10, "in2": is_in}

    def design(data):
        return fb.TwoPhase(data, phase2="in2", strata="h", phase2_strata="cell", each="run")

    variance_ratio(sample, design, fb.Mean("y"), truth=1 / (60 * taken), runs=100)


@pytest.mark.parametrize("draw", ["systematic", "pivotal"])
def test_a_systematic_second_phase_of_clusters_has_no_default(draw):
    population = {"y": RNG(7).normal(size=1600), "psu": np.arange(1600) // 20, "x": np.ones(1600)}
    plan = fb.TwoPhasePlan(70, 280, psu="psu", phase2_size="x", phase2_draw=draw)
    with pytest.raises(fb.InputError, match="well mixed"):
        fb.simulate(population, plan, fb.Mean("y"), runs=2)
    named = fb.simulate(population, plan, fb.Mean("y"), fb.Jackknife(), runs=2)
    assert "well mixed" in named.notes()["note"][0]


def test_export_takes_the_default_of_estimate():
    design = fb.Survey({"y": np.ones(6000), "w": RNG(8).uniform(1, 9, 6000)}, weights="w").trim(8)
    assert fb.replicate_weights(design).method == quietly(fb.estimate, design, fb.Total("w")).method


@pytest.mark.parametrize("sizes", [(1, 50, 100), (1, 1, 7, 2)])
def test_an_adjusted_lonely_psu_is_centred_on_the_mean_psu(rng, sizes):
    h = np.repeat(np.arange(len(sizes)), sizes)
    y = rng.normal(650, 100, len(h))
    parts = [y[h == k] for k in range(len(sizes))]
    wanted = sum(len(z) * z.var(ddof=1) if len(z) > 1 else (z[0] - y.mean()) ** 2 for z in parts)
    design = fb.Survey({"y": y, "h": h}, strata="h", lonely_psu="adjust")
    assert fb.estimate(design, fb.Total("y")).se[0] ** 2 == pytest.approx(wanted, rel=1e-10)
