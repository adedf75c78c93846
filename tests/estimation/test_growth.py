"""The ways by which large requests save time or memory give what the plain ways give."""

import numpy as np
import pytest

import fastboot as fb
from fastboot.driver import estimate as driver
from fastboot.driver import export
from fastboot.methods import replication
from tests.helpers import assert_exact, quietly


def rows(n=400):
    rng = np.random.default_rng(3)
    data = {"y": rng.normal(size=n), "x": rng.normal(size=n), "w": rng.uniform(1, 3, n)}
    return data | {"a": rng.integers(4, size=n), "b": rng.integers(3, size=n)}


def test_deviations_in_pieces_give_the_same_contrasts_and_tests(monkeypatch):
    def figures():
        design = fb.Survey(rows(), weights="w")
        means, table = (fb.estimate(design, s) for s in (fb.Mean("y", by="a"), fb.Table("a", "b")))
        gap = means.contrast([1, -1, 0, 0])
        return [*means.cov.ravel(), *gap.se, means.wald("a").p, table.independence().p]

    held = figures()
    monkeypatch.setattr(driver, "KEPT_AT_ONCE", 1)
    monkeypatch.setattr(replication, "BLOCK_BYTES", 4000)
    assert_exact(figures(), held, 1e-10)


def test_a_response_model_with_many_classes_solves_its_equations():
    data = rows(3000)
    data["c"] = np.arange(3000) % 60
    data["r"] = np.random.default_rng(4).random(3000) < 1 / (1 + np.exp(-0.5 - data["x"]))
    design = fb.Survey(data, weights="w").adjust_nonresponse("r", classes="c", x="x")
    final = fb.replicate_weights(design, fb.RaoWuBootstrap(2), rng=1).full_weights
    x, r = np.c_[np.eye(60)[data["c"]], data["x"]], data["r"]
    logits = -np.log(final[r] / data["w"][r] - 1)
    fitted = 1 / (1 + np.exp(-x @ np.linalg.lstsq(x[r], logits)[0]))
    np.testing.assert_allclose((data["w"] * (r - fitted)) @ x, 0, atol=1e-6)


def test_samples_with_their_own_domains_equal_separate_calls():
    data = rows(1600)
    data["school"], data["class"] = np.arange(1600) // 16, np.arange(1600) // 8
    together = fb.estimate(fb.Survey(data, each="school"), fb.Mean("y", by="class"))
    assert len(together.labels) == 200
    for school in (0, 57, 99):
        own = {name: column[data["school"] == school] for name, column in data.items()}
        alone = fb.estimate(fb.Survey(own), fb.Mean("y", by="class"))
        assert_exact(together.se[2 * school : 2 * school + 2], alone.se, 1e-10)


@pytest.mark.parametrize("name", ["w.csv", "w.parquet"])
def test_an_export_in_slabs_holds_the_same_weights(name, tmp_path, monkeypatch):
    monkeypatch.setattr(export, "VALUES_AT_A_TIME", 1000)
    design, method = fb.Survey(rows(), weights="w"), fb.RaoWuBootstrap(30)
    fb.write_weights(design, method, tmp_path / name, rng=1)
    back = quietly(fb.replicate_weights, fb.read_weights(tmp_path / name))
    assert_exact(back.weights, fb.replicate_weights(design, method, rng=1).weights, 1e-14)
