"""The bin of each row among the thresholds of its domain."""

from ._jit import Floats2, Floats3, Ints2, Kernel, of_sample, span


@Kernel
def count_passed(y: Floats2, group: Ints2, at: Floats3, out: Ints2) -> None:
    """How many of its group's rising thresholds (S, G or 1, T) each y (S, n) lies above."""
    for s in range(len(out)):
        ys, groups = y[of_sample(y, s)], group[of_sample(group, s)]
        thresholds = at[of_sample(at, s)]
        for i in span(0, len(ys)):
            g, passed, left = min(max(groups[i], 0), len(thresholds) - 1), 0, at.shape[2]
            while left > 1:
                half = left // 2
                passed += half * (ys[i] > thresholds[g, passed + half - 1])
                left -= half
            out[s, i] = passed + (ys[i] > thresholds[g, passed])
