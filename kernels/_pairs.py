"""Weights of pairs of rows in one sample (Wu and Luan 2003, section 3), a few rows at a time."""

from typing import NamedTuple

from ._jit import Floats1, Floats2, Ints1, Kernel, span


class Rows(NamedTuple):
    """What a row's joint probabilities depend on. The last two cover only the second phase."""

    psu: Ints1
    stratum: Ints1
    size: Ints1  # PSUs drawn from its stratum
    root: Floats1  # of its first-phase probability
    cell: Ints1
    excess: Floats1  # by how much a pair inside its cell outweighs the product of weights, less one


@Kernel
def pair_weights(rows: Rows, weights: Floats1, first: int, in_second: bool, out: Floats2) -> None:
    """w_j * pi_i * pi_j / pi_ij for the rows i from `first` on, against every other row j."""
    for k in range(len(out)):
        i = first + k
        for j in span(0, len(weights)):
            fraction, ratio = rows.root[i] * rows.root[j], 1.0
            if rows.psu[i] == rows.psu[j]:
                ratio = fraction
            elif rows.stratum[i] == rows.stratum[j]:
                ratio = (rows.size[j] - fraction) / max(rows.size[j] - 1, 1)
            if in_second and rows.cell[i] == rows.cell[j]:
                ratio *= 1.0 + rows.excess[j]
            out[k, j] = ratio * weights[j]
        out[k, i] = 0.0


@Kernel
def row_sums(terms: Floats2, psu: Ints1, first: int, out: Floats2) -> None:
    """For the rows from `first` on, the sum of their `terms`, and that inside their own PSU."""
    for k in range(len(terms)):
        whole = inside = 0.0
        for j in span(0, terms.shape[1]):
            whole += terms[k, j]
            inside += terms[k, j] if psu[j] == psu[first + k] else 0.0
        out[0, k], out[1, k] = whole, inside
