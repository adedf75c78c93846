"""The choice of donors in a weighted hot deck."""

import numpy as np

from ._jit import Flags2, Floats2, Ints2, Kernel, of_sample
from ._sampling import count_below

MARGIN = 1e-9  # keeps a place off the ends of its class, where rows of no weight may lie


@Kernel
def donate(
    order: Ints2, bounds: Ints2, mass: Floats2, is_gap: Flags2, places: Floats2, out: Floats2
) -> None:
    """Fill each gap in `out` (S, n) from a row of its class, drawn in proportion to `mass`.

    `bounds` (S, C + 1) cuts the rows' `order` into classes. A class's masses are laid end to end,
    and a gap's place in [0, 1) points at its donor. A class with no mass is left as it is.
    """
    scratch = np.empty(out.shape[1])
    for s in range(len(out)):
        t, gaps = of_sample(order, s), is_gap[of_sample(is_gap, s)]
        masses, own = mass[of_sample(mass, s)], places[of_sample(places, s)]
        for c in range(bounds.shape[1] - 1):
            rows = order[t, bounds[t, c] : bounds[t, c + 1]]
            ends, whole = scratch[: len(rows)], 0.0
            for k, i in enumerate(rows):
                whole += masses[i]
                ends[k] = whole
            for i in rows:
                if gaps[i] and whole > 0:
                    place = min(max(own[i], MARGIN), 1 - MARGIN) * whole
                    out[s, i] = out[s, rows[count_below(ends, place, False)]]
