"""The products of counts and totals, against NumPy's, at sizes that straddle lanes and tiles."""

import numpy as np
import pytest

from fastboot.kernels import _products, _totals

SIZES = pytest.mark.parametrize(
    ("n_replicates", "n_units"), [(1, 1), (3, 31), (16, 32), (17, 97), (33, 1030), (50, 2100)]
)


@SIZES
@pytest.mark.parametrize("n_columns", [1, 2, 3])
@pytest.mark.parametrize("n_spare", [0, 32])
def test_a_dense_table(n_replicates, n_units, n_columns, n_spare, rng):
    counts = rng.integers(256, size=(2, n_replicates, n_units + n_spare), dtype=np.uint8)
    table = rng.integers(-99, 99, size=(n_columns, 2, n_units)) * 1.0  # so sums are exact
    out = np.ones((n_columns, 2, 1, n_replicates))
    _products.counted_totals(counts, table, out)
    wanted = 1 + np.einsum("sbj,qsj->qsb", counts[..., :n_units], table)
    np.testing.assert_array_equal(out[:, :, 0], wanted)


@SIZES
@pytest.mark.parametrize("n_columns", [1, 2, 3])
@pytest.mark.parametrize("density", [0.02, 0.5, 1])
def test_a_sparse_table(n_replicates, n_units, n_columns, density, rng):
    counts = rng.integers(256, size=(2, n_replicates, n_units), dtype=np.uint8)
    occurs = rng.random((5, n_units)) < density
    table = rng.integers(-99, 99, size=(n_columns, 2, 5, n_units)) * 1.0 * occurs
    offsets = np.append(0, occurs.sum(axis=1).cumsum())
    entries = _totals.Entries(offsets[None], occurs.nonzero()[1][None], table[..., occurs])
    out = np.ones((n_columns, 2, 5, n_replicates))
    _products.counted_group_totals(counts, entries, out)
    np.testing.assert_array_equal(out, 1 + np.einsum("sbj,qsgj->qsgb", counts, table))
