"""A prepared design answers as the plain one does, whatever is asked and whoever asks."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import fastboot as fb
from fastboot.driver import estimate as driver
from fastboot.driver.one_call import OneCall
from fastboot.kernels import _calibration, _raking
from tests.helpers import assert_exact, margins, quietly, survey, survey_data
from tests.rules import grid


def outcome(*arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as raised:
        try:
            result = fb.estimate(*arguments, **options)
            spread = result.cov, result.replicates
        except fb.InputError as error:
            return str(error), []
    words = result.labels, repr(result.method), result.warnings, [str(w.message) for w in raised]
    figures = result.estimate, result.se, result.dfs, result.n, *result.confidence_interval()
    return words, [*figures, result.deff(), result.effective_psus, *spread]


def assert_same(ready, plain, statistics, method):
    assert_alike(outcome(ready, statistics), outcome(plain, statistics, method, rng=3))


def assert_alike(found, wanted):
    assert found[0] == wanted[0]
    for ours, theirs in zip(found[1], wanted[1], strict=True):
        scale = np.abs(np.nan_to_num(theirs, posinf=0)).max(initial=0)
        np.testing.assert_allclose(ours, theirs, rtol=1e-10, atol=1e-11 * scale)


@pytest.mark.parametrize("adjustment", grid.ADJUSTMENTS)
def test_any_design_method_and_statistic(adjustment):
    rng, n_compared = np.random.default_rng(len(adjustment)), 0
    statistics = [*grid.STATISTICS.values()]
    for declare in grid.DESIGNS.values():
        method = [None, *grid.METHODS][rng.integers(len(grid.METHODS)) * rng.integers(2)]
        try:
            plain = quietly(lambda: grid.ADJUSTMENTS[adjustment](declare()))  # noqa: B023
            ready = plain.prepare(method, rng=3)
        except (fb.InputError, AttributeError):  # only two phases calibrate to the first
            continue
        for k in (0, 2, *rng.choice(len(statistics), 2)):
            assert_same(ready, plain, statistics[k], method)
        n_compared += 1
    assert n_compared >= 3


@pytest.fixture
def data(rng):
    data = survey_data(rng, 6, (3, 6))
    return data | {"responded": rng.random(len(data["y"])) < 0.8}


def weighted(data):
    design = survey(data).adjust_nonresponse("responded", x="x").rake(margins(data, "a", "b"))
    return design.trim(3.6)


@pytest.mark.parametrize(
    "method",
    [None, fb.RaoWuBootstrap(30), fb.BernoulliBootstrap(30), fb.Jackknife(center="mean")],
    ids=str,
)
@pytest.mark.parametrize("is_sorted", [False, True])
def test_the_plainest_requests_take_one_call(data, method, is_sorted, monkeypatch, fast_paths):
    order = np.lexsort((data["psu"], data["h"])) if is_sorted else slice(None)
    data = {name: values[order] for name, values in data.items()}
    y, first = data["y"], (data["h"] == 0) & (data["psu"] == 0)
    usual = {"y": y, "negative": -y, "whole": data["b"] + 2}
    odd = {"share": data["a"], "fixed": 0 * y + 3, "far": 1e9 + y, "tiny": 1e-200 * y}
    odd |= {
        "gap": np.where(first, np.nan, y),
        "one PSU": first * y,
        "part": y / y.max(),
        "huge": 1e200 * y,
    }
    plain = survey(data | usual | odd)
    ready, served, call = quietly(plain.prepare, method, rng=3), [], OneCall.__call__
    monkeypatch.setattr(OneCall, "__call__", lambda *a: served.append(call(*a)) or served[-1])
    for name in usual | odd:
        for statistic in fb.Mean(name), fb.Total(name), fb.Ratio(name, "x"), fb.Ratio("x", name):
            fast_paths("never")
            wanted = outcome(plain, statistic, method, rng=3)
            fast_paths("where they pay")
            served.clear()
            assert_alike(outcome(ready, statistic), wanted)
            assert_alike(outcome(plain, statistic, method, rng=3), wanted)
            assert name in odd or sum(map(bool, served)) == 2


@pytest.mark.parametrize("is_sorted", [False, True])
def test_a_large_table_takes_two_kernels(rng, is_sorted, monkeypatch, fast_paths):
    data = survey_data(rng, 12, (4, 7))
    order = np.lexsort((data["psu"], data["h"])) if is_sorted else slice(None)
    data = {name: values[order] for name, values in data.items()}
    a, b, first = data["a"], data["b"], np.arange(len(data["a"])) == 0
    usual = {"b": b, "text": np.array(list("xyz"))[b], "apart": 10 * b - 3}
    odd = {"empty cell": b + first * 5, "gap": np.where(first, np.nan, b), "same": a}
    odd["declared"] = pd.Categorical(usual["text"], list("zyxw"))
    design, served, large_table = survey(data | usual | odd), [], driver.large_table
    monkeypatch.setattr(
        driver, "large_table", lambda *x: served.append(large_table(*x)) or served[-1]
    )
    monkeypatch.setattr(driver, "KEPT_AT_ONCE", 0)
    for name in usual | odd:
        fast_paths("never")
        wanted = outcome(design, fb.Table("a", name))
        fast_paths("always")
        assert_alike(outcome(design, fb.Table("a", name)), wanted)
        assert bool(served[-1]) == (name in usual)
    tests = [pickle.loads(pickle.dumps(fb.estimate(design, fb.Table("a", "b")))).independence().p]
    fast_paths("never")
    assert_exact(tests[0], fb.estimate(design, fb.Table("a", "b")).independence().p)


def test_nothing_is_solved_again_unless_the_weights_do_not_fit(data, monkeypatch):
    plain, method = weighted(data), fb.RaoWuBootstrap(30)
    ready, lean = (plain.prepare(method, rng=3, memory=size) for size in (2**30, 100))
    assert_same(lean, plain, fb.Mean("y"), method)
    wanted = fb.estimate(plain.where({"d": 1}), fb.Total("y"), method, rng=3)
    for module in _calibration, _raking:
        for name in [x for x in vars(module) if x.endswith("factors")]:
            monkeypatch.setattr(module, name, None)
    found = fb.estimate(ready.with_columns(z=2 * data["y"]).where(data["d"] == 1), fb.Total("z"))
    assert_exact(found.replicates, 2 * wanted.replicates)
    with pytest.raises(TypeError):
        fb.estimate(lean, fb.Mean("y"))


def test_another_method_or_seed_is_obeyed(data):
    plain = weighted(data)
    ready = plain.prepare(fb.RaoWuBootstrap(30), rng=3)
    for method, rng in (fb.RaoWuBootstrap(30), 4), (fb.Jackknife(), 3), (fb.RaoWuBootstrap(9), 3):
        found, wanted = (fb.estimate(x, fb.Mean("y"), method, rng=rng) for x in (ready, plain))
        assert_exact(found.replicates, wanted.replicates)
    exported = fb.replicate_weights(plain, fb.RaoWuBootstrap(30), rng=3)
    assert_exact(fb.replicate_weights(ready).weights, exported.weights)
    with pytest.raises(fb.InputError, match="Adjust first, then prepare"):
        ready.trim(3)


def test_it_keeps_its_draws_without_a_seed_and_through_a_pickle(data):
    ready = weighted(data).prepare(fb.RaoWuBootstrap(30))
    first = fb.estimate(ready, fb.Mean("y"))
    for again in ready, pickle.loads(pickle.dumps(ready)):
        assert_exact(fb.estimate(again, fb.Mean("y")).replicates, first.replicates)


@pytest.mark.parametrize("declare", [survey, weighted])
def test_threads_share_one(data, declare):
    ready = declare(data).prepare(fb.RaoWuBootstrap(60), rng=3)
    ready = ready if declare is survey else pickle.loads(pickle.dumps(ready))  # to race its solving
    statistics = [fb.Mean("z"), fb.Gini("z"), fb.Regression("z", "x"), fb.Total("z", by="b")]

    def ask(k):
        return fb.estimate(ready.with_columns(z=data["y"] + k), statistics[k % 4]).se.tolist()

    with ThreadPoolExecutor(6) as pool:
        assert list(pool.map(ask, range(48))) == list(map(ask, range(48)))


def test_columns_are_added_or_replaced_in_a_copy(data):
    design, new = weighted(data), {"y": data["y"] ** 2, "g": np.where(data["d"], "u", "v")}
    before, statistic = fb.estimate(design, fb.Mean("y")), fb.Mean("y", by="g")
    found = fb.estimate(design.with_columns(y=new["y"]).with_columns(g=new["g"]), statistic)
    assert_exact(found.cov, fb.estimate(weighted(data | new), statistic).cov)
    assert_exact(fb.estimate(design, fb.Mean("y")).estimate, before.estimate)
    assert_exact(pickle.loads(pickle.dumps(found)).replicates, found.replicates)
    for name in "w", "h", "psu", "responded", "x", "a":
        with pytest.raises(fb.InputError, match=f"reads '{name}'"):
            design.with_columns(**{name: data[name]})
    with pytest.raises(fb.InputError, match="'z' has 2 values"):
        design.with_columns(z=[1, 2])


def test_a_mask_is_a_column_of_the_same_rows(data):
    frame = pd.DataFrame(data)
    for design in survey(frame), survey(frame, each="a"):
        found = quietly(fb.estimate, design.where(frame.d == 1).where(frame.b > 0), fb.Mean("y"))
        wanted = quietly(fb.estimate, design.where({"d": 1, "b": [1, 2]}), fb.Mean("y"))
        assert_exact(found.se, wanted.se)
    for mask, cause in (frame.sort_values("y").d == 1, "index"), (data["b"], "0"), ([True], "1 v"):
        with pytest.raises(fb.InputError, match=cause):
            survey(frame).where(mask)
