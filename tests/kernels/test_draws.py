import numpy as np
import pytest
from scipy import stats

import fastboot as fb
from fastboot import kernels
from fastboot.kernels import _draws, _random, _sampling
from tests.naive import draws


def counts(groups, n_units, n_replicates):
    out = np.empty((1, n_replicates, n_units + _draws.TALLIED), np.uint8)
    _draws.draw_counts(np.array([7], np.uint64), 0, np.array([groups]), _draws.tallies(), out)
    return out[0, :, :n_units]


def test_generator_gives_splitmix64s_known_answers():
    known = [6457827717110365317, 3203168211198807973, 9817491932198370423, 4593380528125082431]
    assert _random.word(np.array([1234567], np.uint64), np.arange(4)).tolist() == known
    assert [draws.word(1234567, k) for k in range(4)] == known


@pytest.mark.parametrize(
    ("size", "fraction"), [(2, 0), (7, 0.05), (7, 0.5), (203, 0.1), (5003, 0.9), (70_001, 0.3)]
)
def test_stream_is_pinned(size, fraction):
    """If this must change, so must STREAM_VERSION."""
    assert _random.STREAM_VERSION == 2
    assert (
        kernels.bernoulli_counts(11, 5, size, fraction) == draws.bernoulli(11, 5, size, fraction)
    ).all()
    assert (kernels.rao_wu_counts(2**64 - 1, 5, size) == draws.rao_wu(2**64 - 1, 5, size)).all()


def test_strata_draw_from_their_own_streams():
    design = fb.Survey({"h": [0] * 5 + [1] * 9}, strata="h")
    weights = fb.replicate_weights(design, fb.RaoWuBootstrap(3), rng=4).weights
    for r in range(3):
        wanted = [*draws.rao_wu(4, r, 5) * 5 / 4, *draws.rao_wu(4, r, 9, group=1) * 9 / 8]
        np.testing.assert_allclose(weights[:, r], wanted)


@pytest.mark.parametrize("size", range(2, _draws.TALLIED + 2))
def test_replicates_that_are_drawn_side_by_side_keep_their_streams(size):
    design = fb.Survey({"h": [0] * size + [1] * 3}, strata="h")
    weights = fb.replicate_weights(design, fb.RaoWuBootstrap(_draws.PACK + 5), rng=4).weights
    for r, found in enumerate(weights.T):
        np.testing.assert_allclose(found[:size], draws.rao_wu(4, r, size) * size / (size - 1))
        np.testing.assert_allclose(found[size:], draws.rao_wu(4, r, 3, group=1) * 3 / 2)


@pytest.mark.parametrize(
    ("size", "fraction"), [(2, 0), (3, 0.1), (5, 0), (5, 0.2), (5, 0.6), (50, 0.001), (50, 0.99)]
)
def test_bernoulli_bootstrap_gives_the_mean_its_variance(size, fraction, rng):
    drawn = counts([[0, size, size, *_draws.bernoulli_rule(size, fraction)]], size, 400_000)
    y = rng.normal(size=size)
    squares = (drawn @ y / size - y.mean()) ** 2
    assert (drawn.sum(axis=1) == size).all()
    assert (
        abs(squares.mean() - (1 - fraction) * y.var(ddof=1) / size) < 4 * stats.sem(squares) + 1e-12
    )


@pytest.mark.parametrize("size", [1, 9])
def test_a_census_keeps_every_unit(size):
    assert (kernels.bernoulli_counts(1, 0, size, 1.0) == 1).all()


@pytest.mark.parametrize("size", [3, 4096, 4097, 65_536, 3_000_001])
def test_every_unit_is_equally_likely(size):
    totals = counts([[0, size, size, 0, 0]], size, 20_000_000 // max(size, 100)).sum(axis=0)
    assert 1e-4 < stats.chisquare(totals).pvalue < 1 - 1e-4


@pytest.mark.parametrize(("size", "n_draws"), [(4097, 4096), (5000, 320), (50_000, 30_000)])
def test_counts_drawn_in_bulk_are_multinomial(size, n_draws):
    drawn = counts([[0, size, n_draws, 0, 0]], size, 30_000_000 // size)
    assert (drawn.sum(axis=1) == n_draws).all()
    wanted = drawn.size * stats.binom.pmf(np.arange(256), n_draws, 1 / size)
    found = sum(np.bincount(row, minlength=256) for row in drawn)
    assert (abs(found - wanted) < 4 * np.sqrt(wanted) + 2).all()
    half = size // 2
    halves = (drawn[:, :half].sum(axis=1) - n_draws * half / size) ** 2
    assert abs(halves.mean() - n_draws / 4) < 4 * stats.sem(halves)


def test_samples_are_uniform_over_ordered_subsets():
    out = np.empty((60_000, 3), np.int64)
    keys = _random.mix(np.arange(len(out), dtype=np.uint64))
    _sampling.simple_random(keys, np.array([[0, 4]]), np.array([[4, 3]]), np.array([[2, 1]]), out)
    _, frequencies = np.unique(out, axis=0, return_counts=True)
    assert (out[:, 0] != out[:, 1]).all()
    assert len(frequencies) == 4 * 3 * 3
    assert stats.chisquare(frequencies).pvalue > 1e-4
