"""Numba over flat arrays, and nothing else.

The functions in ``__all__`` are public: see docs/kernels.md. The modules are the engine's own.
"""

if __name__ != "fastboot.kernels":
    raise ImportError("Import this package as fastboot.kernels.")

from ._public import (
    bernoulli_counts,
    delete_one_totals,
    empirical_likelihood_weights,
    rao_wu_counts,
    replicate_means,
    uniform,
    weighted_quantile,
)

__all__ = [
    "bernoulli_counts",
    "delete_one_totals",
    "empirical_likelihood_weights",
    "rao_wu_counts",
    "replicate_means",
    "uniform",
    "weighted_quantile",
]
