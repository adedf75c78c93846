"""`each=`: many independent samples in one table."""

import json

import numpy as np
import pytest
from scipy import linalg

import fastboot as fb
from fastboot.seeds import as_keys, derive
from tests.cases import CASES, YOURS, geometric_mean
from tests.helpers import assert_exact, quietly, survey, survey_data
from tests.test_contract import every_case, study_of
from tests.test_invariance import redeclared


def stacked(samples, names=None):
    """With the samples' rows interleaved, each in its own order."""
    sizes = [len(sample["y"]) for sample in samples]
    order = np.concatenate([np.arange(size) for size in sizes]).argsort(kind="stable")
    table = {key: np.concatenate([sample[key] for sample in samples]) for key in samples[0]}
    table["s"] = np.repeat(names or range(len(samples)), sizes)
    return {key: values[order] for key, values in table.items()}


def seed_of(position, seed=1):
    return int(derive(as_keys(seed), position)[0])


def separately(designs, *request):
    return [
        quietly(fb.estimate, design, *request, rng=seed_of(k), threads=1)
        for k, design in enumerate(designs)
    ]


def joined(results, name):
    return np.concatenate([getattr(result, name) for result in results])


@pytest.fixture
def samples(rng):
    return [survey_data(rng, n_strata, rows=(12, 20)) for n_strata in (3, 9, 3, 4, 3)]


@every_case
def test_every_case_is_as_by_separate_calls(name):
    case, study = CASES[name], study_of(name)
    runs = np.isnan(study.variances).sum(axis=(0, 2)).argsort(kind="stable")[:3]
    drawn = [study.design(int(run)) for run in runs]
    if getattr(drawn[0], "joint", None) is not None:
        pytest.skip("each sample has a matrix of its own")
    if "cov=" in repr(drawn[0]):
        with pytest.raises(fb.InputError, match="same estimated totals are not independent"):
            fb.Survey(stacked([each.data for each in drawn]), each="s").calibrate(
                {"x": 9}, cov=[[1]]
            )
        return
    is_random = "hotdeck" in repr(drawn[0])
    designs = [redeclared(drawn[0], each.data) for each in drawn]
    whole = redeclared(drawn[0], stacked([each.data for each in drawn]), each="s")
    for method in case.methods:
        found = quietly(fb.estimate, whole, case.statistics, method, rng=1, threads=1)
        wanted = separately(designs, case.statistics, method)
        assert found.dfs.tolist() == joined(wanted, "dfs").tolist()
        if not is_random:  # each sample's donors have a stream of their own
            assert_exact(found.estimate, joined(wanted, "estimate"), 1e-8)
            assert_exact(found.se**2, joined(wanted, "se") ** 2, 1e-8)


@pytest.mark.parametrize(
    "method", [fb.Jackknife(), fb.RaoWuBootstrap(40, interval="percentile"), YOURS[0]], ids=repr
)
def test_results_are_whole(samples, method):
    asked = [fb.Mean("y", by="d"), fb.Custom(geometric_mean, "y"), fb.Mean("y").exp()]
    found = quietly(fb.estimate, survey(stacked(samples), each="s"), asked, method, rng=1)
    wanted = separately(map(survey, samples), asked, method)
    assert found.labels[4:7] == ["mean(y) | s=1, d=0", "mean(y) | s=1, d=1", "geometric_mean | s=1"]
    assert found.to_dict()["s"] == np.repeat(range(5), 4).tolist()
    assert found.n_replicates == max(each.n_replicates for each in wanted)
    assert found.n.tolist() == joined(wanted, "n").tolist()
    assert_exact(found.cov, linalg.block_diag(*(each.cov for each in wanted)))
    assert_exact(
        found.confidence_interval(0.9), np.hstack([r.confidence_interval(0.9) for r in wanted])
    )
    assert_exact(found.test(1.5).p, np.concatenate([each.test(1.5).p for each in wanted]), 1e-8)
    for k, each in enumerate(wanted):
        own = found.replicates[:, 4 * k : 4 * k + 4]
        assert_exact(own[: each.n_replicates], each.replicates)
        assert np.isnan(own[each.n_replicates :]).all()


def test_contrasts_and_tests_treat_the_samples_as_independent(samples):
    design, designs = survey(stacked(samples), each="s"), [*map(survey, samples)]
    found, each = fb.estimate(design, fb.Mean("y")), separately(designs, fb.Mean("y"))
    wanted = fb.combine(dict(enumerate(each)))
    for name in ("estimate", "se", "dfs"):
        assert_exact(*(getattr(r.contrast([1, -1, 0, 0, 0]), name) for r in (found, wanted)))
        assert_exact(*(getattr(r.exp(), name) for r in (found, wanted)), 1e-6)
    assert_exact(found.wald("s").p, wanted.wald("sample").p)
    assert_exact(found.effective_psus, joined(each, "effective_psus"))
    table = fb.Table("a", "b")
    assert_exact(
        fb.estimate(design, table).independence().p,
        [result.independence().p for result in separately(designs, table)],
    )


def test_equal_samples_have_their_own_replicates_and_donors(samples):
    sample = samples[0] | {"y": np.where(samples[0]["b"] == 0, np.nan, samples[0]["y"])}
    design = survey(stacked([sample] * 3), each="s").impute("y", how="hotdeck", rng=5)
    assert repr(design).endswith(").impute('y', how='hotdeck', rng=5)")
    found = fb.estimate(design, [fb.Mean("x"), fb.Mean("y")], fb.RaoWuBootstrap(20), rng=1)
    assert len(set(found.se[::2])) == len(set(found.estimate[1::2])) == 3
    alone = survey(sample).impute("y", how="hotdeck", rng=seed_of(2, 5))
    assert_exact(found.estimate[-1], fb.estimate(alone, fb.Mean("y")).estimate)


def test_a_sample_that_cannot_be_estimated_is_nan_with_the_reason(samples):
    samples[0]["psu"] = np.where(samples[0]["h"] == 1, 0, samples[0]["psu"])
    samples[2]["a"][:] = 0
    totals = {"a": {0: 400, 1: 600}}
    design = survey(stacked(samples, list("vwxyz")), each="s").poststratify(totals)
    result = quietly(fb.estimate, design, fb.Mean("y"))
    assert (
        np.isnan([result.estimate, *result.confidence_interval()]).tolist() == [[1, 0, 1, 0, 0]] * 3
    )
    assert_exact(
        result.se[4], fb.estimate(survey(samples[4]).poststratify(totals), fb.Mean("y")).se
    )
    lonely, empty = sorted(result.warnings)
    assert "1 of 5 samples (s = 'v')" in lonely and "only one PSU in stratum 1" in lonely
    assert "(s = 'x')" in empty and "no sampled row" in empty
    assert np.isnan(result.cov).all(axis=0).tolist() == [1, 0, 1, 0, 0]
    assert "mean(y) | s=v" in repr(result)
    with pytest.raises(fb.InputError, match="No sample can be estimated.*only one PSU"):
        fb.estimate(fb.Survey({"y": [1, 2], "s": [1, 2]}, each="s"), fb.Mean("y"))


def test_a_sample_has_only_its_own_domains():
    data = {"y": np.arange(12.0), "s": np.arange(12) // 6, "region": list("ababab" + "cdcdcd")}
    design = fb.Survey(data, each="s")
    result = fb.estimate(design, fb.Mean("y", by="region"))
    assert [tuple(each.values()) for each in result.domains] == [
        (0, "a"),
        (0, "b"),
        (1, "c"),
        (1, "d"),
    ]
    assert (result.estimate.tolist(), result.warnings) == ([2, 3, 8, 9], ())
    kept = quietly(fb.estimate, design.where({"region": "c"}), fb.Mean("y"))
    np.testing.assert_array_equal(kept.estimate, [np.nan, 8])


def test_the_default_suits_every_sample(rng):
    samples = [
        {"y": rng.normal(size=n), "in2": np.arange(n) % 2, "w": np.ones(n)} for n in (12, 40)
    ]
    samples[0]["w"] = rng.uniform(1, 2, 12)
    design = fb.TwoPhase(stacked(samples), phase2="in2", weights="w", each="s")
    assert fb.estimate(design, fb.Mean("y")).method == fb.Jackknife()


def test_samples_are_batched_by_size(monkeypatch, rng):
    sizes, shapes, run = [*rng.integers(17, 21, 500), 5000], [], fb.Jackknife._variances
    data = {"s": np.repeat(np.arange(501), sizes), "y": rng.normal(size=sum(sizes))}

    def watched(method, task, job):
        shapes.append((task.batch.n_samples, task.batch.layout.width))
        return run(method, task, job)

    monkeypatch.setattr(fb.Jackknife, "_variances", watched)
    fb.estimate(fb.Survey(data, each="s"), fb.Mean("y"), fb.Jackknife())
    assert shapes == [(500, 20), (1, 5000)]


def test_mistakes_are_named(samples):
    data = stacked(samples)
    with pytest.raises(fb.InputError, match="each='s'"):
        fb.replicate_weights(survey(data, each="s"))
    with pytest.raises(fb.InputError, match="'s' is missing"):
        survey(data | {"s": np.where(data["s"] == 1, np.nan, data["s"])}, each="s")
    with pytest.raises(fb.InputError, match="No row of the sample meets"):
        survey(data | {"none": data["s"] < 0}, each="s").where("none")


def test_on_the_command_line(command, tmp_path):
    (tmp_path / "a.csv").write_text("y,year\n1,2020\n5,2024\n3,2020\n9,2024\n7,2024\n")
    request = "estimate", tmp_path / "a.csv", "--each", "year", "--mean", "y"
    status, output, errors = command(*request, "--format", "json")
    assert status == 0, errors
    rows = [(row["year"], row["estimate"], row["df"]) for row in json.loads(output)]
    assert rows == [(2020, 2, 1), (2024, 7, 2)]
    assert "mean(y) | year=2024" in command(*request)[1]
