"""The array-level interface. Each function checks its arguments when called from Python, and can
also be called from your own ``@njit`` code, where it checks nothing.
"""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import numpy as np
from numba import typeof
from numba.extending import overload, register_jitable

from ._draws import CHUNK, KEEP, N_DRAWS, SIZE, VIA_CANDIDATES, bernoulli_rule, draw_replicate
from ._jit import OPTIONS, Counts, Floats, Function, build, compile_for
from ._lanes import short_dot
from ._likelihood import likelihood_weights
from ._quantiles import REACHED, first_reaching
from ._random import mix, word


def _public(check: Callable[..., tuple[Any, ...]]) -> Callable[[Function], Function]:
    """`check` takes the same arguments and returns them in the one form that gets compiled."""

    def decorate(function: Function) -> Any:
        compiled = cache(lambda: build(function))

        @wraps(function)
        def checked(*arguments: Any, **named: Any) -> Any:
            given, dispatcher = check(*arguments, **named), compiled()
            if not dispatcher.overloads:
                compile_for(dispatcher, tuple(map(typeof, given)))
            return dispatcher(*given)

        typer = wraps(function)(lambda *arguments, **named: function)
        overload(checked, jit_options={**OPTIONS, "fastmath": False}, strict=False)(typer)
        return checked

    return decorate


def _require(holds: Any, message: str) -> None:
    if not holds:
        from fastboot.errors import InputError  # only ever reached from Python

        raise InputError(message)


def _array(name: str, values: Any, ndim: int = 1, length: int | None = None) -> Floats:
    array = np.asarray(values)
    _require(array.dtype.kind in "iufb", f"{name} must be numeric, not of type {array.dtype}.")
    _require(
        array.ndim == ndim and array.size,
        f"{name} must have {ndim} dimension(s) and not be empty, but has shape {array.shape}.",
    )
    _require(length in (None, len(array)), f"{name} must have length {length}, not {len(array)}.")
    _require(np.isfinite(array).all(), f"{name} holds a missing or infinite value.")
    view = np.require(array, np.float64, ["C", "A"]).view()
    view.setflags(write=False)
    return view


def _whole(name: str, value: Any, least: int, beyond: int) -> int:
    is_valid = isinstance(value, int | np.integer) and least <= value < beyond
    _require(
        is_valid, f"{name} must be a whole number from {least} to {beyond - 1:,}, not {value!r}."
    )
    return int(value)


def _stream(seed: Any, replicate: Any) -> tuple[Any, int]:
    return np.uint64(_whole("seed", seed, 0, 2**64)), _whole("replicate", replicate, 0, 2**63)


@register_jitable(fastmath=False, **OPTIONS)
def _draw(
    seed: int, replicate: int, size: int, n_draws: int, keep: Any, via_candidates: Any
) -> Counts:
    """The counts that `estimate` draws, with this seed, for a design of one stratum."""
    groups = np.zeros((1, 5), np.int64)
    groups[0, SIZE], groups[0, N_DRAWS] = size, n_draws
    groups[0, KEEP], groups[0, VIA_CANDIDATES] = keep, via_candidates
    words, counts = np.empty(CHUNK // 4, np.uint64), np.empty(size, np.uint8)
    key = word(word(mix(np.uint64(seed)), 0), replicate)
    draw_replicate(key, groups, words, words.view(np.uint16), counts)
    return counts


def _check_bernoulli(seed: Any, replicate: Any, size: Any, fraction: Any) -> tuple[Any, ...]:
    _require(0 <= fraction <= 1, f"fraction must lie between 0 and 1, not {fraction!r}.")
    return (
        *_stream(seed, replicate),
        _whole("size", size, 1 + int(fraction < 1), 2**31),
        float(fraction),
    )


@_public(_check_bernoulli)
def bernoulli_counts(seed: int, replicate: int, size: int, fraction: float) -> Counts:
    """How often each of `size` units appears in one replicate of the Bernoulli bootstrap (uint8).

    The counts add to `size`, and give a mean the variance (1 - fraction) * s2 / size.

    Parameters
    ----------
    seed, replicate : int
        They name the stream. The counts are those that `estimate` draws for one stratum.
    size : int
        The units of the sample.
    fraction : float
        The sampling fraction; 0 for an infinite population.

    References
    ----------
    Saigo (2007), *Mean-adjusted bootstrap for two-phase sampling*.

    Examples
    --------
    >>> from fastboot.kernels import bernoulli_counts
    >>> bernoulli_counts(11, 5, 12, 0.3).tolist()
    [1, 0, 1, 0, 2, 2, 0, 0, 2, 2, 2, 0]
    """
    keep, via_candidates = bernoulli_rule(size, fraction)
    return _draw(seed, replicate, size, size, keep, via_candidates)


def _check_uniform(key: Any, position: Any) -> tuple[Any, ...]:
    return np.uint64(_whole("key", key, 0, 2**64)), _whole("position", position, 0, 2**63)


@_public(_check_uniform)
def uniform(key: int, position: int) -> float:
    """A uniform number in [0, 1) that is a function of its arguments alone.

    Parameters
    ----------
    key : int
        Names a stream, as the key that `CustomBootstrap` hands to its function does.
    position : int
        Counts that stream's numbers, from 0.

    References
    ----------
    Steele, Lea and Flood (2014), *Fast splittable pseudorandom number generators*.

    Examples
    --------
    >>> from fastboot.kernels import uniform
    >>> round(uniform(1234567, 0), 6)
    0.35008
    """
    return np.int64(word(np.uint64(key), position) >> np.uint64(11)) * 2.0**-53


def _check_rao_wu(seed: Any, replicate: Any, size: Any) -> tuple[Any, ...]:
    return *_stream(seed, replicate), _whole("size", size, 2, 2**31)


@_public(_check_rao_wu)
def rao_wu_counts(seed: int, replicate: int, size: int) -> Counts:
    """How often each of `size` units appears among size - 1 draws with replacement (uint8).

    Parameters
    ----------
    seed, replicate : int
        They name the stream. The counts are those that `estimate` draws for one stratum.
    size : int
        The units of the sample, at least 2.

    References
    ----------
    Rao, Wu and Yue (1992), as given in Rao, *Resampling methods for complex surveys*.

    Examples
    --------
    >>> from fastboot.kernels import rao_wu_counts
    >>> int(rao_wu_counts(1, 0, 12).sum())
    11
    """
    return _draw(seed, replicate, size, size - 1, np.int64(0), np.int64(0))


def _check_means(multipliers: Any, weights: Any, y: Any) -> tuple[Any, ...]:
    multipliers = _array("multipliers", multipliers, 2)
    size = multipliers.shape[1]
    return multipliers, _array("weights", weights, 1, size), _array("y", y, 1, size)


@_public(_check_means)
def replicate_means(multipliers: Floats, weights: Floats, y: Floats) -> Floats:
    """The mean of y (n,) under weights (n,) times each row of multipliers (K, n); NaN if all 0.

    Parameters
    ----------
    multipliers : array (K, n)
        A row for each replicate.
    weights, y : array (n,)
        The design weights and the values.

    Examples
    --------
    >>> from fastboot.kernels import replicate_means
    >>> replicate_means([[2, 0], [1, 1]], [1, 3], [10, 20]).tolist()
    [10.0, 17.5]
    """
    plain, weighted = weights.astype(np.float64), np.empty(len(y))
    means = np.empty(len(multipliers))
    for i in range(len(y)):
        weighted[i] = weights[i] * (y[i] - y[0])
    for r in range(len(means)):
        row = multipliers[r].astype(np.float64)
        means[r] = y[0] + short_dot(row, weighted) / short_dot(row, plain)
    return means


def _check_delete_one(totals: Any, offsets: Any) -> tuple[Any, ...]:
    totals, offsets = _array("totals", totals), _array("offsets", offsets)
    is_valid = offsets[0] == 0 and offsets[-1] == len(totals) and (offsets % 1 == 0).all()
    _require(is_valid, f"offsets must be whole numbers that run from 0 to {len(totals)}.")
    _require((np.diff(offsets) >= 2).all(), "offsets must give every stratum at least two units.")
    return totals, offsets.astype(np.int64)


@_public(_check_delete_one)
def delete_one_totals(totals: Floats, offsets: np.ndarray) -> Floats:
    """The grand total with each unit deleted and the rest of its stratum scaled up by n / (n - 1).

    Parameters
    ----------
    totals : array (U,)
        Each unit's weighted total, stratum by stratum.
    offsets : array (H + 1,)
        Stratum h holds ``totals[offsets[h]:offsets[h + 1]]``.

    References
    ----------
    Rao, *Resampling methods for complex surveys*.

    Examples
    --------
    >>> from fastboot.kernels import delete_one_totals
    >>> delete_one_totals([1, 3, 10, 16], [0, 2, 4]).tolist()
    [32.0, 28.0, 36.0, 24.0]
    """
    whole, replicates = totals.sum(), np.empty(len(totals))
    for h in range(len(offsets) - 1):
        inside, size = totals[offsets[h] : offsets[h + 1]].sum(), offsets[h + 1] - offsets[h]
        for j in range(offsets[h], offsets[h + 1]):
            replicates[j] = (whole - inside) + size / (size - 1) * (inside - totals[j])
    return replicates


def _check_likelihood(weights: Any, g: Any, target: Any) -> tuple[Any, ...]:
    weights = _array("weights", weights)
    _require((weights > 0).all(), "weights must be positive.")
    return weights, _array("g", g, 1, len(weights)), float(_array("target", [target])[0])


@_public(_check_likelihood)
def empirical_likelihood_weights(weights: Floats, g: Floats, target: float) -> Floats:
    """The probabilities p that maximise sum(weights * log p) with sum(p * g) = target.

    All are NaN if `target` is not strictly inside the range of g.

    Parameters
    ----------
    weights : array (n,)
        Positive design weights.
    g : array (n,)
        The variable to calibrate on.
    target : float
        Its known mean.

    References
    ----------
    Wu and Luan (2003), *Optimal calibration estimators under two-phase sampling*.

    Examples
    --------
    >>> from fastboot.kernels import empirical_likelihood_weights
    >>> empirical_likelihood_weights([1, 1], [0, 1], 0.75).round(6).tolist()
    [0.25, 0.75]
    """
    tilted = np.empty(len(weights))
    has_root = likelihood_weights(
        weights.astype(np.float64), g.astype(np.float64), float(target), tilted
    )
    mass = tilted.sum() if has_root else np.nan
    for i in range(len(tilted)):
        tilted[i] /= mass
    return tilted


def _check_quantile(sorted_y: Any, weights: Any, p: Any) -> tuple[Any, ...]:
    y = _array("sorted_y", sorted_y)
    _require((y[1:] >= y[:-1]).all(), "sorted_y must be in increasing order.")
    _require(0 < p <= 1, f"p must be above 0 and at most 1, not {p!r}.")
    return y, _array("weights", weights, 1, len(y)), float(p)


@_public(_check_quantile)
def weighted_quantile(sorted_y: Floats, weights: Floats, p: float) -> float:
    """The smallest y whose cumulated share of the weight reaches p; NaN if there is no weight.

    Parameters
    ----------
    sorted_y, weights : array (n,)
        The values in increasing order, and their weights.
    p : float
        In (0, 1].

    Examples
    --------
    >>> from fastboot.kernels import weighted_quantile
    >>> weighted_quantile([1, 2, 5], [1, 1, 3], 0.5)
    5.0
    """
    needed = p * weights.sum() * REACHED
    return first_reaching(sorted_y, weights, needed) if needed > 0 else np.nan
