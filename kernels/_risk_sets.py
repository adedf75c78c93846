"""Where the strata and the tied times of a Cox model start and end."""

from ._jit import Flags2, Floats2, Ints2, Kernel

TIED = 1e-10  # relative: times like exit - entry differ by rounding alone


@Kernel
def find_ties(
    time: Floats2,
    event: Floats2,
    stratum: Ints2,
    weights: Floats2,
    bounds: Ints2,
    out_n_tied: Ints2,
    out_starts: Flags2,
) -> None:
    """The `n_tied` and `starts` of a `_cox.Problem`, from rows (S, n) in its order.

    Events of weight 0 are not among the ties, but a time that has only those counts as having one.
    """
    for s in range(len(time)):
        for g in range(bounds.shape[1] - 1):
            start, stop = bounds[s, g], bounds[s, g + 1]
            n_events = n_weighted = 0
            for i in range(start, stop):
                out_starts[s, i] = i == start or stratum[s, i] != stratum[s, i - 1]
                if event[s, i] > 0.0:
                    n_events += 1
                    n_weighted += weights[s, i] != 0.0
                goes_on = i + 1 < stop and stratum[s, i + 1] == stratum[s, i]
                if not (goes_on and time[s, i] - time[s, i + 1] <= TIED * abs(time[s, i + 1])):
                    out_n_tied[s, i] = max(n_weighted, min(n_events, 1))
                    n_events = n_weighted = 0
