"""The totals of a table's cells, turned into shares."""

import numpy as np

from ._jit import Floats3, Kernel, span


@Kernel
def to_shares(out: Floats3) -> None:
    """Divide totals (S, cells, M) by their sum over the cells, taken in order whatever M is."""
    whole = np.empty(out.shape[2])
    for s in range(len(out)):
        whole.fill(0.0)
        for k in range(out.shape[1]):
            totals = out[s, k]
            for m in span(0, len(whole)):
                whole[m] += totals[m]
        for k in range(out.shape[1]):
            totals = out[s, k]
            for m in span(0, len(whole)):
                totals[m] /= whole[m]
