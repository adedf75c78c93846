"""Array types and small operations on batches.

Everything behind the public interface works on a batch of S samples: row arrays are (S, n), or
(1, n) where the samples agree. `estimate` is a batch of one.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastboot.kernels import _collapse, _layout

Floats = NDArray[np.floating]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]
Words = NDArray[np.uint64]
Pair = tuple[Floats, Floats]

ONES = np.empty((1, 0))  # how kernels are told that a column is constant
NO_INDEX = np.empty((1, 0), dtype=np.int64)


def group_sums(group: Ints, n_groups: int, weights: Floats, values: Floats | None = None) -> Floats:
    """Sums of weights * values by group: (S, G). Rows of group -1 are left out."""
    values = ONES if values is None else values
    out = np.zeros((max(len(group), len(weights), len(values)), n_groups))
    return _collapse.accumulate(group, weights, values, out)


def group_counts(group: Ints, n_groups: int, counted: Flags | None = None) -> Ints:
    """How many rows of each group are `counted`: (S, G)."""
    ones = np.ones((1, group.shape[1])) if counted is None else counted * 1.0
    return group_sums(group, n_groups, ones).astype(np.int64)


def group_support(
    group: Ints | None, n_groups: int, unit: Ints, weights: Floats, enough: int = 2
) -> tuple[Ints, Ints]:
    """Each group's count of weighted rows, up to `enough`, and its only unit or -1: (S, G)."""
    group = NO_INDEX if group is None else group
    n_rows, only = np.zeros((2, max(len(group), len(unit), len(weights)), n_groups), np.int64)
    _collapse.group_support(group, unit, weights, enough, n_rows, only)
    return n_rows, only


def pick(values: np.ndarray, index: Ints | None) -> np.ndarray:
    """values[s, index[s]] for each sample s; None picks every row."""
    if index is None:
        return values
    if len(values) == 1:
        return values[0].take(index)
    if values.itemsize != 8:
        return np.take_along_axis(values, index, 1)
    out = np.empty((len(values), index.shape[1]), np.int64)
    _layout.gather(values.view(np.int64), index, out)
    return out.view(values.dtype)


def pick_lightly(values: Floats, index: Ints) -> Floats:
    """The same, not to be written to: a large array of one value takes no memory."""
    if index.size > 100_000 and (values == values[0, 0]).all():
        return np.broadcast_to(values[0, 0], (max(len(values), len(index)), index.shape[1]))
    return pick(values, index)


def cut(values: NDArray, samples: Ints, width: int | None = None, fill: Any = None) -> NDArray:
    """Some samples' arrays, cut or padded to `width` with `fill`, or else with their last entry."""
    if width is not None and width < values.shape[1]:
        values = values[:, :width]
    values = values if len(values) == 1 else values[samples]
    if width is None or width == values.shape[1]:
        return np.ascontiguousarray(values)
    wider = np.empty((len(values), width), values.dtype)
    wider[:, : values.shape[1]] = values
    wider[:, values.shape[1] :] = values[:, -1:] if fill is None else fill
    return wider


def only(rows: Flags, group: Ints) -> Ints:
    """Other rows get the group -1. `np.where` would guess a branch for each, and often wrongly."""
    return group | (rows.view(np.int8) - np.int8(1))


def or_zeros(group: Ints | None, n_rows: int) -> Ints:
    """Each row's group, where None stands for one group of all."""
    return np.zeros((1, n_rows), np.int64) if group is None else group


def crossed(group: Ints | None, cell: Ints, n_cells: int) -> Ints:
    """Each row's cell within its group; -1 outside every group. None is one group."""
    return cell if group is None else only(group >= 0, group * n_cells + cell)


def leading(counts: Ints, width: int) -> Flags:
    """The first counts[s] of `width` places: the live ones."""
    return np.arange(width) < counts[:, None]


def bounds_of(sizes: np.ndarray) -> np.ndarray:
    """Where groups that lie end to end start, and where the last ends: (S, G + 1)."""
    bounds = np.zeros((len(sizes), sizes.shape[1] + 1), sizes.dtype)
    sizes.cumsum(axis=1, out=bounds[:, 1:])
    return bounds


def spread(sizes: Ints, width: int | None = None) -> Ints:
    """The group of each place (S, width), for groups that lie end to end."""
    out = np.empty((len(sizes), sizes.sum(axis=1).max() if width is None else width), np.int64)
    return _layout.spread(sizes, out)


def positions_where(mask: Flags, width: int) -> Ints:
    """Where each sample's mask holds, padded to `width` with the last such position."""
    return _layout.positions_where(mask, np.empty((len(mask), width), np.int64))


def times(left: Floats | None, right: Floats | None) -> Floats | None:
    """The product of two columns, where None is a column of ones."""
    return right if left is None else left if right is None else left * right


def upper_products(x: Sequence[Floats | None], factor: Floats | None = None) -> list[Floats | None]:
    """The columns factor * x_j * x_k for j <= k, row by row."""
    rows = [times(factor, column) for column in x]
    return [times(row, other) for j, row in enumerate(rows) for other in x[j:]]


def of_sample(values: np.ndarray, s: int) -> Any:
    return values[min(s, len(values) - 1)]


def for_each_sample(values: np.ndarray, n_samples: int) -> np.ndarray:
    return values if len(values) == n_samples else np.repeat(values, n_samples, axis=0)


def side_by_side(*parts: np.ndarray) -> np.ndarray:
    """Arrays (S, m) or (1, m), joined along their second axis."""
    n_samples = max(map(len, parts))
    return np.concatenate([for_each_sample(part, n_samples) for part in parts], axis=1)


def order_by(group: Ints, n_groups: int, out_rank: Ints = NO_INDEX) -> tuple[Ints, Ints]:
    """Rows in a stable order of their groups, and each group's range in it. Group -1 comes last."""
    offsets, order = np.empty((len(group), n_groups + 2), np.int64), np.empty(group.shape, np.int64)
    _layout.order_by_group(group, offsets, order, out_rank)
    return order, offsets[:, :-1]


def rank_by(group: Ints, n_groups: int) -> Ints:
    """Each row's position in `order_by`."""
    order_by(group, n_groups, rank := np.empty(group.shape, np.int64))
    return rank


def standardised(values: Floats, used: Flags) -> tuple[Floats, Floats, Floats]:
    """(values - centre) / spread, with the two (S, 1) constants, which come from the `used` rows.

    `used` may cover only the first rows. A constant column comes out as exact zeros.
    """
    out = np.empty((max(len(values), len(used)), values.shape[1]))
    constants = np.empty((2, len(out)))
    _collapse.standardise(values, used, out, constants)
    return out, constants[0, :, None], constants[1, :, None]
