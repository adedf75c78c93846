"""The samplers without replacement, against the designs' own probabilities."""

from itertools import combinations
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from fastboot.kernels import _unequal
from fastboot.seeds import as_keys, derive
from fastboot.simulation.plans import unequal
from fastboot.simulation.plans.unequal import FIXED_SIZE

SIZE = np.array([[3.0, 1, 4, 1, 5, 9, 2, 6]])
P = 3 * SIZE[0] / SIZE.sum()
SAMPLES = list(combinations(range(8), 3))


def proportional(draw, keys, size, bounds, take, is_fixed=False):
    p = unequal.inclusion_probabilities(size, bounds, take)
    fixed = unequal.uncertain_units(p, bounds) if is_fixed else None
    drawn = unequal.proportional(draw, keys, p, bounds, take, fixed)
    return SimpleNamespace(**drawn._asdict(), probability=p)


def keys(count):
    return derive(as_keys(7), np.arange(count))


def sampford_design(p=P):
    mass = np.array([(1 - p[[*s]]).sum() * (p / (1 - p))[[*s]].prod() for s in SAMPLES])
    return mass / mass.sum()


def capped(size, n):
    certain = np.zeros(len(size), bool)
    while not certain.all():
        p = np.where(certain, 1, (n - certain.sum()) * size / size[~certain].sum())
        if not (p[~certain] >= 1).any():
            return p
        certain |= p >= 1
    return np.ones(len(size))


def test_sampford_paths_have_the_designs_probabilities():
    tables = np.empty((4 * 9, 2))
    assert _unequal.sampford_tables(P, 3, np.empty(9), tables)
    chance, mass = tables.T.reshape(2, 4, 9)

    def path(sample):
        found, k, taken = 1.0, 3, 0.0
        for j in range(sample[-1] + 1):
            passed = taken * chance[k, j + 1] + mass[k, j + 1]
            passed /= taken * chance[k, j] + mass[k, j]
            found *= 1 - passed if j in sample else passed
            k, taken = k - (j in sample), taken + (1 - P[j]) * (j in sample)
        return found

    np.testing.assert_allclose([path(s) for s in SAMPLES], sampford_design(), rtol=1e-12)


@pytest.mark.parametrize(
    ("room", "size"),
    [(0, SIZE), (0, SIZE + 8), (100, SIZE)],
    ids=["rejective", "with replacement", "tables"],
)
def test_sampford_draws_each_sample_as_often_as_it_should(room, size, monkeypatch):
    monkeypatch.setattr(unequal, "OWN_TABLES", room)
    drawn = proportional("sampford", keys(200_000), size, np.array([[0, 8]]), np.array([[3]]))
    seen = np.bincount((1 << drawn.positions).sum(axis=1), minlength=256)
    seen = seen[[sum(1 << j for j in s) for s in SAMPLES]]
    assert stats.chisquare(seen, 200_000 * sampford_design(3 * size[0] / size.sum())).pvalue > 1e-4


@pytest.mark.parametrize("draw", [*FIXED_SIZE, "poisson"])
def test_inclusion_frequencies(draw):
    size = np.random.default_rng(0).lognormal(0, 1.3, (1, 130))
    bounds, take, runs = np.array([[0, 90, 90, 93, 100, 128]]), np.array([[25, 2, 5, 0, 1]]), 40_000
    drawn = proportional(draw, keys(runs), size, bounds, take, True)
    p = np.r_[capped(size[0, :90], 25), 1, 1, 1, np.zeros(7), capped(size[0, 100:128], 1)]
    assert (p[:90] == 1).sum() > 1
    np.testing.assert_allclose(drawn.probability[0, :128], p, rtol=1e-12)
    live = np.arange(drawn.positions.shape[1]) < drawn.counts.sum(axis=1, keepdims=True)
    live = np.broadcast_to(live, drawn.positions.shape)
    assert (np.diff(drawn.positions) > 0)[live[:, 1:]].all()
    seen = np.bincount(drawn.positions[live], minlength=128) / runs
    assert (abs(seen - p) <= 4.5 * np.sqrt(p * (1 - p) / runs)).all()
    if draw == "poisson":
        assert drawn.counts[:, 0].var() == pytest.approx((p * (1 - p))[:90].sum(), rel=0.035)
    else:
        assert drawn.counts.tolist() == [[25, 0, 3, 0, 1]]


@pytest.mark.parametrize("draw", [*FIXED_SIZE, "poisson"])
def test_a_draw_does_not_depend_on_its_batch(draw):
    rng = np.random.default_rng(1)
    size, take = rng.lognormal(size=(9, 400)), rng.integers(1, 60, (9, 2))
    bounds = np.c_[np.zeros(9, int), rng.integers(5, 200, (9, 2)).cumsum(axis=1)]
    together = proportional(draw, keys(9), size, bounds, take)
    for s in range(9):
        alone = proportional(draw, keys(9)[[s]], size[[s]], bounds[[s]], take[[s]])
        assert (alone.counts[0] == together.counts[s]).all()
        assert (alone.positions[0] == together.positions[s, : alone.counts.sum()]).all()


def test_systematic_samples_are_evenly_spaced_unless_shuffled():
    frame = keys(50), np.ones((1, 60)), np.array([[0, 60]]), np.array([[6]])
    assert (np.diff(proportional("systematic", *frame).positions) == 10).all()
    assert (proportional("pivotal", *frame).positions // 10 == np.arange(6)).all()
    assert (np.diff(proportional("random_systematic", *frame).positions) != 10).any(axis=1).all()
