import json

import numpy as np
import pytest

import fastboot as fb
from tests.helpers import assert_exact, margins, quietly, survey, survey_data, two_phase_data
from tests.naive import studentized

AT = np.linspace(0.9, 1.8, 10)


def mean(y, w):
    return y @ w / w.sum()


def correlation(d, w):
    cov = np.cov(d["y"], d["x"], aweights=np.maximum(w, 0))
    return cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1])


def in_domains(function):
    return lambda d, w: np.array([function(d, w * (d["d"] == g)) for g in (0, 1)]).T.ravel()


NAIVE = [
    (fb.Mean(["y", "x"]), lambda d, w: [mean(d["y"], w), mean(d["x"], w)]),
    (fb.Total("y", by="d"), in_domains(lambda d, w: d["y"] @ w)),
    (fb.Ratio("y", "x", by="d"), in_domains(lambda d, w: d["y"] @ w / (d["x"] @ w))),
    (
        fb.Variance(["y", "x"]),
        lambda d, w: [mean((d[y] - mean(d[y], w)) ** 2, w) for y in "yx"],
    ),
    (fb.Correlation("y", "x"), lambda d, w: [correlation(d, w)]),
    (fb.CDF("y", 1.2), lambda d, w: [mean(d["y"] <= 1.2, w)]),
    (fb.CDF("y", AT, by="d"), in_domains(lambda d, w: [mean(d["y"] <= at, w) for at in AT])),
    (fb.Share("b", by="d"), in_domains(lambda d, w: [mean(d["b"] == b, w) for b in range(3)])),
    (fb.Count("a"), lambda d, w: [w @ (d["a"] == a) for a in range(2)]),
]


@pytest.fixture
def data(rng):
    """One stratum is taken whole, and domain 1 misses some PSUs and a stratum."""
    data = survey_data(rng, n_strata=5, psus=(3, 8))
    data["N"] = np.where(data["h"] == 1, data["N"] // 4, data["N"])
    data["d"] = data["d"] * (data["psu"] != 1) * (data["h"] != 3)
    return data


@pytest.mark.parametrize("has_fpc", [False, True])
def test_limits_are_the_naive_ones_at_every_level(data, has_fpc):
    design = survey(data, population_size="N" if has_fpc else None)
    statistics, k = [statistic for statistic, _ in NAIVE], 39
    ratios = studentized.ratios(
        lambda w: np.concatenate([naive(data, w) for _, naive in NAIVE]),
        *(data[name] for name in ("h", "psu", "w")),
        np.where(data["h"] == 1, 1, 0.25) * has_fpc,
        seed=7,
        n_replicates=k,
    )
    ratios.sort(axis=0)
    jackknife = fb.estimate(design, statistics, fb.Jackknife())
    plain, wide = (
        fb.estimate(design, statistics, fb.StudentizedBootstrap(k, widen=widen), rng=7)
        for widen in (False, True)
    )
    assert "Korn" not in str(wide)
    assert (wide.estimate == jackknife.estimate).all() and (wide.se == jackknife.se).all()
    for rank in range(1, 20):
        level = 1 - 2 * rank / (k + 1)
        lower, upper = plain.confidence_interval(level)
        assert_exact((plain.estimate - lower) / plain.se, ratios[-rank], 1e-7)
        assert_exact((plain.estimate - upper) / plain.se, ratios[rank - 1], 1e-7)
        t = jackknife.confidence_interval(level, method="t")
        assert_exact(wide.confidence_interval(level), [np.fmin(lower, t[0]), np.fmax(upper, t[1])])
        assert_exact(wide.confidence_interval(level, method="t"), t)


def limits(design, statistic, **options):
    method = fb.StudentizedBootstrap(199)
    return np.array(fb.estimate(design, statistic, method, rng=1, **options).confidence_interval())


def test_a_domain_is_the_same_however_it_is_asked_for(data):
    design = survey(data)
    assert_exact(
        limits(design.where({"d": 1}), fb.Mean("y")), limits(design, fb.Mean("y", by="d"))[:, 1:]
    )
    by_row = limits(design, fb.Table("d", "b", values="row"))
    assert_exact(by_row[:, 3:], limits(design.where({"d": 1}), fb.Share("b")))


def test_threads_change_no_bit(data):
    one, two = (limits(survey(data), fb.Ratio("y", "x", by="d"), threads=n) for n in (1, 2))
    assert (one == two).all()


@pytest.mark.parametrize("statistic", [fb.Mean("y"), fb.Total("y")], ids=repr)
def test_limits_follow_the_level_and_scale_of_y(statistic, rng):
    y, size = rng.lognormal(size=40), 40 if isinstance(statistic, fb.Total) else 1
    wanted = limits(fb.Survey({"y": y}), statistic)
    assert_exact(limits(fb.Survey({"y": y + 1e8}), statistic) - 1e8 * size, wanted, 1e-6)
    assert_exact(limits(fb.Survey({"y": y * -1e-30}), statistic)[::-1] * -1e30, wanted)


def test_a_variance_in_any_units(rng):
    y = rng.lognormal(size=40)
    small, large = (limits(fb.Survey({"y": y * unit}), fb.Variance("y")) for unit in (1e-9, 1e9))
    assert_exact(small * 1e36, large)


@pytest.mark.parametrize("n_events", [0, 2])
def test_a_rare_proportion_gets_no_limits_but_a_remedy(n_events):
    design = fb.Survey({"y": np.arange(50) < n_events, "x": np.arange(50.0)})
    with pytest.warns(fb.ResamplingWarning, match=r"mean\(y\), the studentised.*korn-graubard"):
        found = limits(design, fb.Mean(["y", "x"]))
    assert np.isnan(found[:, 0]).all() and np.isfinite(found[:, 1]).all()
    method = fb.StudentizedBootstrap(199, interval="korn-graubard")
    lower, upper = quietly(fb.estimate, design, fb.Mean("y"), method).confidence_interval()
    assert 0 <= lower <= n_events / 50 < upper


def test_a_domain_that_replicates_lose_gets_no_limits(rng):
    design = fb.Survey({"y": rng.normal(size=60), "d": np.arange(60) < 3})
    with pytest.warns(fb.ResamplingWarning, match="d=True, the studentised limits are NaN"):
        found = limits(design, fb.Mean("y", by="d"))
    assert np.isnan(found).all(axis=0).tolist() == [False, True]


def test_what_cannot_vary_has_exact_limits():
    data = {"y": [1.0, 2, 6, 3]}
    assert (limits(fb.Survey(data, population_size=4), fb.Mean("y")) == 3).all()
    assert_exact(limits(fb.Survey(data, population_size=10), fb.Count()), [[10], [10]])


def test_too_few_replicates(data):
    with pytest.warns(fb.ResamplingWarning, match="too few replicates"):
        fb.estimate(survey(data), fb.Mean("y"), fb.StudentizedBootstrap(20))


def test_derived_results_say_that_they_use_t(data):
    design, means, method = survey(data), fb.Mean("y", by="d"), fb.StudentizedBootstrap(99)
    wanted = fb.estimate(design, means.contrast([1, -1]), fb.Jackknife()).confidence_interval()
    result = fb.estimate(design, means, method, rng=1)
    for derive in (
        lambda: result.contrast([1, -1]),
        lambda: fb.estimate(design, means.contrast([1, -1]), method, rng=1),
    ):
        with pytest.warns(fb.ResamplingWarning, match="not studentised"):
            assert_exact(derive().confidence_interval(), wanted)
    assert_exact(result.exp().confidence_interval(), np.exp(result.confidence_interval()))


def test_refusals(data, rng):
    method, design = fb.StudentizedBootstrap(99), survey(data)
    for statistic in (fb.Quantile("y", 0.5), fb.Regression("y", "x"), fb.Gini("y")):
        with pytest.raises(fb.InputError, match="formula in totals"):
            fb.estimate(design, statistic, method)
    with pytest.raises(fb.InputError, match="formula in totals"):
        fb.estimate(design, fb.Quantile("y", 0.5), fb.Woodruff(method))
    for other, reason in (
        (design.rake(margins(data, "a")), "adjustment"),
        (fb.TwoPhase(two_phase_data(rng), phase2="in2"), "two phases"),
        (fb.Survey(data | {"p": 1 / data["w"]}, probability="p", sampling="pps"), "equal prob"),
        (survey(data | {"psu": data["psu"] * (data["h"] > 0)}, lonely_psu="adjust"), "average"),
        (fb.ReplicateWeights(data, weights="w", replicates=["x", "y"], scale=1), "supplied"),
    ):
        with pytest.raises(fb.InputError, match=reason):
            fb.estimate(other, fb.Mean("y"), method)
    with pytest.raises(fb.InputError, match="no replicate weights"):
        fb.replicate_weights(design, method)


def test_command_line_and_study_file(command, tmp_path, rng):
    y, path = rng.lognormal(size=60), tmp_path / "y.csv"
    path.write_text("\n".join(["y", *map(str, y.tolist())]))
    method = fb.StudentizedBootstrap(99, widen=False)
    flags = "--mean y --method studentized-bootstrap --n-replicates 99 --no-widen --seed 1"
    status, out, err = command("estimate", path, *flags.split(), "--format", "json")
    assert status == 0, err
    wanted = fb.estimate(fb.Survey({"y": y}), fb.Mean("y"), method, rng=1).confidence_interval()
    assert all(json.dumps(limit[0])[:12] in out for limit in wanted)
    (tmp_path / "study.toml").write_text(
        'population = {file = "y.csv"}\nruns = 20\nseed = 1\nplan = {type = "SurveyPlan", n = 20}\n'
        'statistics = [{type = "Mean", y = "y"}]\n'
        'methods = [{type = "StudentizedBootstrap", n_replicates = 99, widen = false}]\n'
    )
    status, out, err = command("simulate", tmp_path / "study.toml", "--format", "json")
    assert status == 0 and repr(method) in out, err


def coverage(population, plan, statistic, runs=4000):
    """Of t and of the widened interval, in percent, and the ratio of their median lengths."""
    methods = [fb.Jackknife(), fb.StudentizedBootstrap(999)]
    study = quietly(fb.simulate, population, plan, statistic, methods, runs=runs, rng=1, threads=1)
    covered = (study.lower <= study.truth) & (study.truth <= study.upper)
    length = np.median(study.upper - study.lower, axis=(1, 2))
    return *(100 * covered.mean(axis=(1, 2))), length[1] / length[0]


API, TAX = fb.Mean("api00"), fb.Mean("RMT85")
SCHOOLS = fb.SurveyPlan({"E": 100, "H": 50, "M": 50}, strata="stype")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "plan", "statistic", "wanted", "points"),
    [
        ("apipop", SCHOOLS, API, (94.5, 95.1, 1.02), 1.5),
        ("apipop", fb.SurveyPlan(15, psu="dnum"), API, (88.3, 92.2, 1.32), 1.5),
        ("mu284_population", fb.SurveyPlan(0.5, strata="REG"), TAX, (83.8, 87.3, 1.84), 2),
        (
            "mu284_population",
            fb.SurveyPlan(8, strata="REG"),
            fb.Ratio("RMT85", "P85"),
            (53.9, 54.4, 1.89),
            3,
        ),
    ],
)
def test_coverage_on_real_populations(name, plan, statistic, wanted, points, reference_data):
    found = coverage(reference_data(f"{name}.csv"), plan, statistic)
    assert found[:2] == pytest.approx(wanted[:2], abs=points)
    assert found[2] == pytest.approx(wanted[2], rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"n_within": 5}, {"size": "x"}, {"size": "x", "n_within": 5}])
def test_coverage_with_a_second_stage_or_draws_by_size(options, rng):
    """On normal cluster effects it must reach its level, and on skewed ones beat t."""
    cluster, plan = np.repeat(np.arange(2000), 20), fb.SurveyPlan(30, psu="cluster", **options)
    frame = {"cluster": cluster, "x": rng.uniform(1, 2, 2000)[cluster]}
    effect, noise = rng.normal(size=2000)[cluster], rng.normal(size=len(cluster))
    error = 4 * 100 * np.sqrt(0.95 * 0.05 / 4000)
    assert abs(coverage(frame | {"y": effect + noise}, plan, fb.Mean("y"))[1] - 95.5) < 0.5 + error
    t, widened, _ = coverage(frame | {"y": np.exp(effect) + noise}, plan, fb.Mean("y"))
    assert widened > t + error
